//! What a region does beside transactions: it tells the others how it is, cuts its logs, and stops in order.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use consensus::proto::Beacon;
use consensus::storage::StorageError;
use consensus::{COLORS, Regions, Time};
use protocol::Core;

use super::common_time::CommonTime;
use super::{Region, wall_clock};
use crate::engine::Features;

const BEACON_GAP: Duration = Duration::from_millis(100);
const DISK_LOOK_GAP: Duration = Duration::from_secs(1);
const DISK_STALL_MAX: Duration = Duration::from_secs(20);
const LOOK_GAP: Duration = Duration::from_millis(5);
/// A transfer takes a few round trips. With nobody to take the lead, it is not waited for any longer.
const HANDOVER_TIME_MAX: Duration = Duration::from_secs(3);

pub(super) struct Upkeep {
    due_at: Time,
    warned_bytes: u64,
    clocks: CommonTime,
}

impl Upkeep {
    pub fn new(region: &Region) -> Self {
        Self { due_at: Time::ZERO, warned_bytes: region.retained_bytes, clocks: CommonTime::default() }
    }
}

impl Region {
    pub(super) fn keep_up(&self, Upkeep { due_at, warned_bytes, clocks }: &mut Upkeep) -> Result<(), StorageError> {
        if self.now() < *due_at {
            return Ok(());
        }
        *due_at = self.now() + BEACON_GAP;
        let own = self.health.recorded();
        let reported =
            |region| self.mesh.news(region).map(|(beacon, _)| beacon.recorded).filter(|recorded| !recorded.is_empty());
        let recorded: Vec<_> =
            (0..COLORS).map(|region| if region == self.number { own.clone() } else { reported(region) }).collect();
        let known = self.log.roster();
        let (kept_bytes, awaits_database) = (self.kept_bytes(), self.awaits_database());
        let (roster, peers, bytes) = self.with(|core, now| {
            core.learn(&known);
            core.compact(&recorded, awaits_database, kept_bytes, now)?;
            let (node, bytes) = (core.node(), (0..COLORS).map(|color| core.node().stored_bytes(color)).sum::<u64>());
            if node.is_forked() { Err(StorageError::Forked) } else { Ok((node.roster().clone(), node.peers(), bytes)) }
        })?;
        if bytes > 2 * *warned_bytes {
            *warned_bytes = bytes;
            tracing::warn!("the logs hold {} MB, since too few databases have applied them to cut them", bytes >> 20);
        }
        self.mesh.note_roster(&roster)?;
        let (recorded, is_ready) = (own.unwrap_or_default(), self.unreadiness(false).is_none());
        let (kind, wall_ms) = (self.health.kind(), wall_clock().as_millis() as u64);
        let (is_witness, features, voids) = (self.is_witness, Features::all().names(), self.log.notes().voids);
        let is_stopped = self.health.obstacle().is_some();
        let beacon =
            Beacon { kind, recorded, is_ready, is_witness, wall_ms, features, voids, is_stopped, ..Beacon::default() };
        self.mesh.beckon(peers, beacon);
        self.reckon_features();
        self.compare_clocks(clocks, peers);
        Ok(())
    }

    /// Whether the logs are cut past the database, so that only a copy can bring it up to date.
    pub fn has_outrun_database(&self) -> bool {
        let recorded = self.health.recorded();
        self.look(|core, _| {
            let position = core.applied().or(recorded.as_ref());
            position.is_some_and(|it| it.iter().enumerate().any(|(color, index)| *index < core.node().cut(color)))
        })
    }

    fn awaits_database(&self) -> bool {
        if self.look(|core, _| core.is_applying()) {
            self.health.hold_logs();
        }
        !self.is_witness && self.health.holds_logs(Instant::now())
    }

    /// Whether another region's database was of another kind when that region was last heard.
    pub fn has_unlike_peer(&self) -> bool {
        let own = self.health.kind();
        self.log
            .roster()
            .seated()
            .iter()
            .filter_map(|peer| self.mesh.news(peer))
            .any(|(it, _)| !it.kind.is_empty() && it.kind != own)
    }

    /// Of each color's log.
    fn kept_bytes(&self) -> u64 {
        self.retained_bytes / self.log.roster().seated().count().max(1) as u64
    }

    /// Whether a log is well past its size, and this region's database has more of it than it has on disk.
    pub fn has_overgrown_log(&self) -> bool {
        let (most, recorded) = (self.kept_bytes() / 2 * 3, self.health.recorded().unwrap_or_default());
        self.look(|core, _| {
            let is_ahead = |color: usize| core.applied().is_some_and(|it| it.get(color) > recorded.get(color));
            (0..COLORS).any(|color| core.node().stored_bytes(color) > most && is_ahead(color))
        })
    }

    fn compare_clocks(&self, clocks: &mut CommonTime, peers: Regions) {
        let ahead = |wall_ms: u64| (wall_ms as i64).saturating_sub(self.now().as_millis() as i64);
        for peer in peers.iter() {
            let way = self.look(|core, _| core.node().round_trip(peer)).unwrap_or_default().as_millis() as u64 / 2;
            self.mesh.wall_ms(peer).into_iter().for_each(|said| clocks.hear(peer, ahead(said.saturating_add(way))));
        }
        self.common_ahead.store(clocks.ahead(ahead(wall_clock().as_millis() as u64), peers.iter()), Relaxed);
    }

    /// Returns if a write to the log hangs. Heartbeats need no disk, so the region would keep its keys for ever.
    pub(super) async fn watch_disk(&self) -> StorageError {
        let (mut seen, mut waited) = (None, Duration::ZERO);
        while waited < DISK_STALL_MAX {
            tokio::time::sleep(DISK_LOOK_GAP).await;
            let writing = self.is_writing.load(Relaxed).then(|| self.log.writes());
            waited = if writing.is_some() && writing == seen { waited + DISK_LOOK_GAP } else { Duration::ZERO };
            seen = writing;
        }
        StorageError::Stalled(DISK_STALL_MAX)
    }

    /// Why it cannot serve, if it cannot. A witness serves by voting. An alarm's own words may quote a row.
    pub fn unreadiness(&self, shows_rows: bool) -> Option<String> {
        let is_seated = self
            .log
            .roster()
            .seats
            .get(self.number)
            .is_some_and(|seat| !seat.is_vacated && seat.since == self.log.identity().since);
        let state = self.look(|core, now| match core.applied() {
            _ if !is_seated => Some("this region was removed from the cluster"),
            _ if self.is_draining() => Some("shutting down"),
            _ if core.node().is_forgetful() => {
                Some("its log is new or was rolled back; waiting to hear from every other region")
            }
            _ if self.is_witness => (0..COLORS)
                .any(|color| core.node().leader(color).is_none())
                .then_some("waiting for a majority of regions"),
            None => Some("waiting for the database"),
            Some(_) => (!core.is_ready(now)).then_some("waiting for a majority of regions, or catching up with them"),
        });
        self.health.trouble(state, shows_rows)
    }

    /// Returns when the state machine is so. For what is rare, and need not be prompt.
    pub(crate) async fn until(&self, is_so: impl Fn(&Core) -> bool) {
        while !self.look(|core, _| is_so(core)) {
            tokio::time::sleep(LOOK_GAP).await;
        }
    }

    pub fn is_draining(&self) -> bool {
        self.is_draining.load(Relaxed)
    }

    /// Lets open transactions finish, for up to `patience`, and then hands its leads on.
    pub async fn drain(&self, patience: Duration) {
        self.is_draining.store(true, Relaxed);
        let _ = tokio::time::timeout(patience, self.until(|core| !core.has_transactions())).await;
        self.with(|core, _| core.retire());
        let is_done = |core: &Core| {
            core.node().peers().count() == 0
                || (0..COLORS).all(|color| core.node().leader(color).is_some_and(|it| it != self.number))
        };
        let _ = tokio::time::timeout(HANDOVER_TIME_MAX, self.until(is_done)).await;
    }
}
