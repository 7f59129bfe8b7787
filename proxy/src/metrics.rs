//! What `/metrics` shows. The names are a released interface.

use colorstore::Reason;
use prometheus::core::Collector;
use prometheus::{
    Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry, TextEncoder,
};

use crate::region::Region;

const SECONDS: [f64; 14] = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.15, 0.25, 0.5, 1.0, 2.5, 10.0];

pub struct Metrics {
    registry: Registry,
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
    pub fn new() -> Self {
        let registry = Registry::new();
        let options = |name: &str, help: &str| Opts::new(name, help).namespace("rowhome");
        let seconds = |name, help| {
            register(&registry, Histogram::with_opts(HistogramOpts::from(options(name, help)).buckets(SECONDS.into())))
        };
        let counter = |name, help| register(&registry, IntCounter::with_opts(options(name, help)));
        let counters = |name, help, label| register(&registry, IntCounterVec::new(options(name, help), &[label]));
        let gauge = |name, help| register(&registry, IntGauge::with_opts(options(name, help)));
        let by_color = |name, help| register(&registry, IntGaugeVec::new(options(name, help), &["color"]));
        Self {
            commit_seconds: seconds(
                "commit_seconds",
                "Time from COMMIT to its acknowledgement, for transactions that wrote.",
            ),
            key_wait_seconds: seconds("key_wait_seconds", "Waits for keys that were not at hand."),
            freshness_wait_seconds: seconds(
                "freshness_wait_seconds",
                "Waits for other regions' commits to be applied.",
            ),
            statements: counters("statements_total", "Clients' statements, by the path that they took.", "path"),
            reruns: counter("reruns_total", "Statements that were rolled back and run again with their keys."),
            failures: counters("failures_total", "Errors that the sidecar itself gave to clients.", "cause"),
            recolorings: counter("recolorings_total", "Ranges that changed color, anywhere in the cluster."),
            handovers: counters("handovers_total", "The same, by why they did.", "reason"),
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
            registry,
        }
    }

    pub fn count_recoloring(&self, reason: Reason) {
        if reason != Reason::Rule {
            self.recolorings.inc();
            self.handovers.with_label_values(&[format!("{reason:?}").to_lowercase()]).inc();
        }
    }

    pub fn count_connection(&self) -> Counted {
        self.connections.inc();
        Counted(self.connections.clone())
    }

    pub fn render(&self, region: &Region) -> String {
        self.alarm.set(region.alarm.lock().is_some().into());
        self.ready.set(region.unreadiness().is_none().into());
        region.look(|core, now| {
            self.labels.set(core.store().labels().count() as i64);
            self.narrow_leases.set(core.node().narrow_leases() as i64);
            self.statistics.set(core.store().statistics() as i64);
            for (color, name) in core.node().roster().seats.iter().map(|seat| &seat.name).enumerate() {
                self.log_bytes.with_label_values(&[name]).set(core.node().stored_bytes(color) as i64);
                let (committed, applied) = (core.node().committed(color), core.applied().map_or(0, |it| it[color]));
                self.leads.with_label_values(&[name]).set(core.store().is_leading(color).into());
                self.term.with_label_values(&[name]).set(core.node().term(color) as i64);
                self.read_lease.with_label_values(&[name]).set(core.node().holds_read_lease(color, now).into());
                self.committed.with_label_values(&[name]).set(committed as i64);
                self.apply_lag.with_label_values(&[name]).set(committed.saturating_sub(applied) as i64);
            }
        });
        TextEncoder::new().encode_to_string(&self.registry.gather()).unwrap_or_default()
    }
}
