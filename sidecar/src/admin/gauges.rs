//! The page `/metrics`, with the gauges that are read off the region for it. The names are a released interface.

use prometheus::{Gauge, GaugeVec, IntGauge, IntGaugeVec, Registry, TextEncoder};

use crate::metrics::{options, register};
use crate::region::Region;

pub struct Gauges {
    /// Gauges by region are made anew for each page, so that those of a region that left go.
    rendering: parking_lot::Mutex<()>,
    apply_lag_seconds: Gauge,
    has_leader: IntGaugeVec,
    peer_up: IntGaugeVec,
    peer_round_trip: GaugeVec,
    statistics: IntGauge,
    narrow_leases: IntGauge,
    verify_differences: IntGauge,
    verify_age_seconds: IntGauge,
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

impl Gauges {
    pub fn new(registry: &Registry) -> Self {
        let gauge = |name, help| register(registry, IntGauge::with_opts(options(name, help)));
        let by_color = |name, help| register(registry, IntGaugeVec::new(options(name, help), &["color"]));
        Self {
            rendering: Default::default(),
            apply_lag_seconds: register(
                registry,
                Gauge::with_opts(options("apply_lag_seconds", "How long committed entries wait to be applied.")),
            ),
            has_leader: by_color("has_leader", "1 if this region knows a leader of the color."),
            peer_up: register(registry, IntGaugeVec::new(options("peer_up", "1 if the peer is heard."), &["peer"])),
            peer_round_trip: register(
                registry,
                GaugeVec::new(options("peer_round_trip_seconds", "The round trip to the peer."), &["peer"]),
            ),
            statistics: gauge("statistics_keys", "Keys and prefixes whose heat is known."),
            narrow_leases: gauge("narrow_leases", "Read leases that are on some tables only."),
            verify_differences: gauge(
                "verify_differences",
                "Tables and other definitions that differed when last compared.",
            ),
            verify_age_seconds: gauge(
                "verify_age_seconds",
                "Time since a comparison finished, or the sidecar started.",
            ),
            ready: gauge("ready", "1 if the region takes writes and serves fresh reads."),
            alarm: gauge("alarm", "1 if the region is stopped until an operator acts."),
            labels: gauge("labels", "Boundaries in the label map."),
            leads: by_color("leads", "1 if this region leads the color."),
            term: by_color("term", "The color's Raft term, which each election raises."),
            read_lease: by_color("read_lease", "1 if reads need no round trip to the color's leader."),
            committed: by_color("committed_entries", "Length of the color's committed log."),
            apply_lag: by_color("apply_lag_entries", "Committed entries that the database has yet to apply."),
            log_bytes: by_color("log_bytes", "Size of the color's stored log."),
        }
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
        let compared = region.metrics.verifying.last();
        self.verify_differences.set(compared.differences.unwrap_or(0) as i64);
        self.verify_age_seconds.set(compared.at.elapsed().as_secs() as i64);
        self.alarm.set(region.health.alarm().is_some().into());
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
        TextEncoder::new().encode_to_string(&region.metrics.registry.gather()).unwrap_or_default()
    }
}
