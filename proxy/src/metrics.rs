//! What `/metrics` shows. The names are a released interface.

use std::time::Duration;

use colorstore::Reason;
use prometheus::core::Collector;
use prometheus::{
    Gauge, GaugeVec, Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts,
    Registry, TextEncoder,
};

use crate::config::Config;
use crate::region::Region;
use crate::shapes::Cause;
use crate::transaction::Failure;
use crate::verify::Record;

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
    registry: Registry,
    /// Gauges by region are made anew for each page, so that those of a region that left go.
    rendering: parking_lot::Mutex<()>,
    commits: IntCounterVec,
    commit_path_seconds: HistogramVec,
    pub round_trips: IntCounterVec,
    pub max_connections: IntGauge,
    pub refused_connections: IntCounter,
    apply_lag_seconds: Gauge,
    has_leader: IntGaugeVec,
    peer_up: IntGaugeVec,
    peer_round_trip: GaugeVec,
    pub commit_seconds: Histogram,
    pub key_wait_seconds: Histogram,
    pub freshness_wait_seconds: Histogram,
    pub statements: IntCounterVec,
    pub reruns: IntCounter,
    pub failures: IntCounterVec,
    recolorings: IntCounter,
    handovers: IntCounterVec,
    statistics: IntGauge,
    narrow_leases: IntGauge,
    pub copied_bytes: IntCounter,
    pub verifying: Record,
    pub verify_failures: IntCounter,
    verify_differences: IntGauge,
    verify_age_seconds: IntGauge,
    connections: IntGauge,
    ready: IntGauge,
    alarm: IntGauge,
    labels: IntGauge,
    leads: IntGaugeVec,
    term: IntGaugeVec,
    read_lease: IntGaugeVec,
    committed: IntGaugeVec,
    apply_lag: IntGaugeVec,
    log_bytes: IntGaugeVec,
}

fn register<M: Collector + Clone + 'static>(registry: &Registry, metric: prometheus::Result<M>) -> M {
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
    pub fn new(config: &Config) -> Self {
        let registry = Registry::new();
        let options = |name: &str, help: &str| Opts::new(name, help).namespace("rowhome");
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
        let by_color = |name, help| register(&registry, IntGaugeVec::new(options(name, help), &["color"]));
        let info = options("info", "Always 1. Its labels say which sidecar this is.");
        register(&registry, IntGaugeVec::new(info, &["region", "engine", "version"]))
            .with_label_values(&[&config.region[..], config.backend.engine(), env!("CARGO_PKG_VERSION")])
            .set(1);
        gauge("log_retention_bytes", "The setting log_retention_mb.").set((config.log_retention_mb << 20) as i64);
        let interval = config.verify.interval.unwrap_or_default().as_secs();
        gauge("verify_interval_seconds", "The setting verify_interval_seconds, or 0.").set(interval as i64);
        let paths = Path::ALL.map(Path::name);
        let by_path = options("commit_path_seconds", "A transaction's waits for keys, and its commit.");
        let by_path =
            register(&registry, HistogramVec::new(HistogramOpts::from(by_path).buckets(SECONDS.into()), &["path"]));
        paths.iter().for_each(|path| drop(by_path.with_label_values(&[path])));
        let reasons: Vec<_> = (0..).map_while(|it| Reason::try_from(it).ok()).filter_map(reason_name).collect();
        let causes: Vec<_> = Cause::ALL.into_iter().filter(|it| *it != Cause::Commit).map(Cause::name).collect();
        Self {
            rendering: Default::default(),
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
            apply_lag_seconds: register(
                &registry,
                Gauge::with_opts(options("apply_lag_seconds", "How long committed entries wait to be applied.")),
            ),
            has_leader: by_color("has_leader", "1 if this region knows a leader of the color."),
            peer_up: register(&registry, IntGaugeVec::new(options("peer_up", "1 if the peer is heard."), &["peer"])),
            peer_round_trip: register(
                &registry,
                GaugeVec::new(options("peer_round_trip_seconds", "The round trip to the peer."), &["peer"]),
            ),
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
            statistics: gauge("statistics_keys", "Keys and prefixes whose heat is known."),
            narrow_leases: gauge("narrow_leases", "Read leases that are on some tables only."),
            connections: gauge("connections", "Open client connections."),
            ready: gauge("ready", "1 if the region takes writes and serves fresh reads."),
            alarm: gauge("alarm", "1 if the region is stopped until an operator acts."),
            labels: gauge("labels", "Boundaries in the label map."),
            leads: by_color("leads", "1 if this region leads the color."),
            term: by_color("term", "The color's Raft term, which each election raises."),
            read_lease: by_color("read_lease", "1 if reads need no round trip to the color's leader."),
            committed: by_color("committed_entries", "Length of the color's committed log."),
            apply_lag: by_color("apply_lag_entries", "Committed entries that the database has yet to apply."),
            log_bytes: by_color("log_bytes", "Size of the color's stored log."),
            copied_bytes: counter("copied_bytes_total", "Bytes of copies that this region has taken."),
            verifying: Record::default(),
            verify_failures: counter("verify_failures_total", "Comparisons in the background that did not finish."),
            verify_differences: gauge(
                "verify_differences",
                "Tables and other definitions that differed when last compared.",
            ),
            verify_age_seconds: gauge(
                "verify_age_seconds",
                "Time since a comparison finished, or the sidecar started.",
            ),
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

    pub fn render(&self, region: &Region) -> String {
        let _alone = self.rendering.lock();
        let Self { leads, term, read_lease, committed, apply_lag, log_bytes, has_leader, peer_up, .. } = self;
        [leads, term, read_lease, committed, apply_lag, log_bytes, has_leader, peer_up]
            .iter()
            .for_each(|it| it.reset());
        self.peer_round_trip.reset();
        let roster = region.log.roster();
        for peer in roster.seated().iter().filter(|peer| *peer != region.number) {
            let (name, is_heard) = ([roster.name(peer)], region.mesh.news(peer).is_some_and(|(_, is_heard)| is_heard));
            self.peer_up.with_label_values(&name).set(is_heard.into());
            if let Some(time) = region.look(|core, _| core.node().round_trip(peer)).filter(|_| is_heard) {
                self.peer_round_trip.with_label_values(&name).set(time.as_secs_f64());
            }
        }
        let compared = self.verifying.last();
        self.verify_differences.set(compared.differences.unwrap_or(0) as i64);
        self.verify_age_seconds.set(compared.at.elapsed().as_secs() as i64);
        self.alarm.set(region.alarm.lock().is_some().into());
        self.ready.set(region.unreadiness(false).is_none().into());
        region.look(|core, now| {
            self.labels.set(core.store().labels().count() as i64);
            self.apply_lag_seconds.set(core.apply_lag().as_secs_f64());
            self.narrow_leases.set(core.node().narrow_leases() as i64);
            self.statistics.set(core.store().statistics() as i64);
            for (color, name) in core.node().roster().seats.iter().map(|seat| &seat.name).enumerate() {
                self.log_bytes.with_label_values(&[name]).set(core.node().stored_bytes(color) as i64);
                let (committed, applied) = (core.node().committed(color), core.applied().map_or(0, |it| it[color]));
                self.leads.with_label_values(&[name]).set(core.store().is_leading(color).into());
                self.has_leader.with_label_values(&[name]).set(core.node().leader(color).is_some().into());
                self.term.with_label_values(&[name]).set(core.node().term(color) as i64);
                self.read_lease.with_label_values(&[name]).set(core.node().holds_read_lease(color, now).into());
                self.committed.with_label_values(&[name]).set(committed as i64);
                self.apply_lag.with_label_values(&[name]).set(if region.is_witness {
                    0
                } else {
                    committed.saturating_sub(applied) as i64
                });
            }
        });
        TextEncoder::new().encode_to_string(&self.registry.gather()).unwrap_or_default()
    }
}
