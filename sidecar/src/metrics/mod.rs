//! What `/metrics` counts. The gauges that are read off the region are in `admin/gauges.rs`.
//! The names are a released interface.

mod comparisons;

use std::time::Duration;

use colorstore::Reason;
use prometheus::core::Collector;
use prometheus::{
    Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry,
};

use self::comparisons::Record;
use crate::engine::Failure;
use crate::settings::Settings;
use crate::shapes::Cause;

const SECONDS: [f64; 14] = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.15, 0.25, 0.5, 1.0, 2.5, 10.0];

/// How a transaction came by its keys. The dearest way counts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Path {
    #[default]
    Home,
    Recolor,
    Borrow,
}

impl Path {
    pub const ALL: [Self; 3] = [Self::Home, Self::Recolor, Self::Borrow];

    pub fn name(self) -> &'static str {
        match self {
            Self::Home => "home",
            Self::Recolor => "recolor",
            Self::Borrow => "borrow",
        }
    }
}

/// All but that of a rule, which is no handover.
fn reason_name(reason: Reason) -> Option<String> {
    (reason != Reason::Rule).then(|| format!("{reason:?}").to_lowercase())
}

pub struct Metrics {
    pub registry: Registry,
    commits: IntCounterVec,
    commit_path_seconds: HistogramVec,
    pub round_trips: IntCounterVec,
    pub max_connections: IntGauge,
    pub refused_connections: IntCounter,
    pub commit_seconds: Histogram,
    pub key_wait_seconds: Histogram,
    pub freshness_wait_seconds: Histogram,
    pub statements: IntCounterVec,
    pub reruns: IntCounter,
    pub failures: IntCounterVec,
    recolorings: IntCounter,
    handovers: IntCounterVec,
    pub copied_bytes: IntCounter,
    pub verifying: Record,
    pub verify_failures: IntCounter,
    connections: IntGauge,
    waiting_sessions: IntGauge,
}

pub fn options(name: &str, help: &str) -> Opts {
    Opts::new(name, help).namespace("rowhome")
}

pub fn register<M: Collector + Clone + 'static>(registry: &Registry, metric: prometheus::Result<M>) -> M {
    let metric = metric.expect("the metric's name is valid");
    registry.register(Box::new(metric.clone())).expect("the metric's name is its own");
    metric
}

/// Counts a client until it is dropped.
pub struct Counted(IntGauge);

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.dec();
    }
}

impl Metrics {
    pub fn new(settings: &Settings) -> Self {
        let registry = Registry::new();
        let seconds = |name, help| {
            register(&registry, Histogram::with_opts(HistogramOpts::from(options(name, help)).buckets(SECONDS.into())))
        };
        let counter = |name, help| register(&registry, IntCounter::with_opts(options(name, help)));
        // A series that appears with its first event would hide that event from `rate`.
        let counters = |name, help, label, values: &[&str]| {
            let counters = register(&registry, IntCounterVec::new(options(name, help), &[label]));
            values.iter().for_each(|value| drop(counters.with_label_values(&[value])));
            counters
        };
        let gauge = |name, help| register(&registry, IntGauge::with_opts(options(name, help)));
        let info = options("info", "Always 1. Its labels say which sidecar this is.");
        register(&registry, IntGaugeVec::new(info, &["region", "engine", "version"]))
            .with_label_values(&[&settings.region[..], settings.engine, env!("CARGO_PKG_VERSION")])
            .set(1);
        gauge("log_retention_bytes", "The setting log_retention_mb.").set((settings.log_retention_mb << 20) as i64);
        let interval = settings.verify.interval.unwrap_or_default().as_secs();
        gauge("verify_interval_seconds", "The setting verify_interval_seconds, or 0.").set(interval as i64);
        let paths = Path::ALL.map(Path::name);
        let by_path = options("commit_path_seconds", "A transaction's waits for keys, and its commit.");
        let by_path =
            register(&registry, HistogramVec::new(HistogramOpts::from(by_path).buckets(SECONDS.into()), &["path"]));
        paths.iter().for_each(|path| drop(by_path.with_label_values(&[path])));
        let reasons: Vec<_> = (0..).map_while(|it| Reason::try_from(it).ok()).filter_map(reason_name).collect();
        let causes: Vec<_> = Cause::ALL.into_iter().filter(|it| *it != Cause::Commit).map(Cause::name).collect();
        Self {
            commits: counters(
                "commits_total",
                "Transactions that wrote, by how they came by their keys.",
                "path",
                &paths,
            ),
            commit_path_seconds: by_path,
            round_trips: counters("round_trips_total", "Waits for other regions, beside commits.", "cause", &causes),
            max_connections: gauge("max_connections", "The most client connections that are let in."),
            refused_connections: counter("refused_connections_total", "Connections that came past max_connections."),
            commit_seconds: seconds(
                "commit_seconds",
                "Time from COMMIT to its acknowledgement, for transactions that wrote.",
            ),
            key_wait_seconds: seconds("key_wait_seconds", "Waits for keys that were not at hand."),
            freshness_wait_seconds: seconds(
                "freshness_wait_seconds",
                "Waits for other regions' commits to be applied.",
            ),
            statements: counters(
                "statements_total",
                "Clients' statements, by the path that they took.",
                "path",
                &["read", "fast", "safe"],
            ),
            reruns: counter("reruns_total", "Statements that were rolled back and run again with their keys."),
            failures: counters(
                "failures_total",
                "Errors that the sidecar itself gave to clients.",
                "cause",
                &Failure::CAUSES,
            ),
            recolorings: counter("recolorings_total", "Ranges that changed color, anywhere in the cluster."),
            handovers: counters(
                "handovers_total",
                "Ranges that changed color, by why they did.",
                "reason",
                &Vec::from_iter(reasons.iter().map(String::as_str)),
            ),
            connections: gauge("connections", "Open client connections."),
            waiting_sessions: gauge(
                "waiting_sessions",
                "Sessions that wait in the sidecar: for keys, freshness or a lock.",
            ),
            copied_bytes: counter("copied_bytes_total", "Bytes of copies that this region has taken."),
            verifying: Record::default(),
            verify_failures: counter("verify_failures_total", "Comparisons in the background that did not finish."),
            registry,
        }
    }

    pub fn count_recoloring(&self, reason: Reason) {
        if let Some(name) = reason_name(reason) {
            self.recolorings.inc();
            self.handovers.with_label_values(&[name]).inc();
        }
    }

    pub fn count_commit(&self, path: Path, took: Duration) {
        self.commits.with_label_values(&[path.name()]).inc();
        self.commit_path_seconds.with_label_values(&[path.name()]).observe(took.as_secs_f64());
    }

    pub fn commits(&self, path: Path) -> u64 {
        self.commits.with_label_values(&[path.name()]).get()
    }

    pub fn connections(&self) -> i64 {
        self.connections.get()
    }

    pub fn count_connection(&self) -> Counted {
        self.connections.inc();
        Counted(self.connections.clone())
    }

    pub fn count_wait(&self) -> Counted {
        self.waiting_sessions.inc();
        Counted(self.waiting_sessions.clone())
    }
}
