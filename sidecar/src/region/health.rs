//! How the region's database is: what it has on disk, what keeps it from serving, and whether it is to be replaced.
//!
//! The keeper, the applier and copies report here. Beacons, probes, metrics and clients' errors read it.

use std::time::{Duration, Instant};

use consensus::{Color, Vector};
use parking_lot::Mutex;
use protocol::EntryId;
use tokio::sync::Notify;

use crate::engine::OpenError;

/// The logs wait this long for a database that takes no entries. Then they are cut without it, and it will be copied.
const ABSENCE_MAX: Duration = Duration::from_secs(10);

/// Who is to give the copy that replaces the database.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Giver {
    Any,
    /// An operator has named it.
    Region(Color),
}

pub struct Health {
    state: Mutex<State>,
    repair_ordered: Notify,
}

struct State {
    /// Why an operator is needed.
    alarm: Option<String>,
    /// The entry that the database cannot apply.
    obstacle: Option<EntryId>,
    /// What keeps the database from serving, while that takes its time.
    progress: Option<String>,
    /// Why the last attempt to open it failed. It may quote a row.
    fault: Option<String>,
    /// What it is known to have on disk. `None` if it cannot be trusted.
    recorded: Option<Vector>,
    /// See [`crate::engine::Found::kind`]. Empty until the database is the cluster's.
    kind: String,
    wanted_copy: Option<Giver>,
    /// Why the copy that an operator asked for last was given up.
    repair_fault: Option<String>,
    is_copying: bool,
    /// When the logs last had a reason to wait for the database.
    held_at: Instant,
}

/// Keeps the logs from being cut past the database, until it is dropped.
pub struct Copying<'a>(&'a Health);

impl Drop for Copying<'_> {
    fn drop(&mut self) {
        self.0.state.lock().is_copying = false;
    }
}

impl Copying<'_> {
    /// The old database is about to be destroyed.
    pub fn give_up_database(&self) {
        let mut state = self.0.state.lock();
        (state.recorded, state.alarm) = (None, None);
    }

    /// The new database has yet to be opened, and the logs give it time for that.
    pub fn finish(self) {
        let mut state = self.0.state.lock();
        (state.wanted_copy, state.progress, state.held_at) = (None, None, Instant::now());
    }
}

impl Default for Health {
    fn default() -> Self {
        let state = State {
            alarm: None,
            obstacle: None,
            progress: None,
            fault: None,
            recorded: None,
            kind: String::new(),
            wanted_copy: None,
            repair_fault: None,
            is_copying: false,
            held_at: Instant::now(),
        };
        Self { state: Mutex::new(state), repair_ordered: Notify::new() }
    }
}

impl Health {
    /// A life begins, with this much on disk.
    pub fn opened(&self, recorded: Vector) {
        let mut state = self.state.lock();
        (state.recorded, state.alarm, state.fault) = (Some(recorded), None, None);
    }

    /// A life has ended, or has failed to begin with this error.
    pub fn closed(&self, error: Option<&OpenError>) {
        error.into_iter().for_each(|error| self.report_fault(error));
        let mut state = self.state.lock();
        state.progress = None;
        state.alarm = error.filter(|error| matches!(error, OpenError::Stuck(_))).map(OpenError::to_string);
    }

    /// Shows why there is no database, in the place of how far it had got.
    pub fn report_fault(&self, error: &OpenError) {
        let fault = if let OpenError::Unavailable(fault) = error { fault.clone() } else { error.to_string() };
        let mut state = self.state.lock();
        (state.progress, state.fault) = (None, Some(fault));
    }

    pub fn set_progress(&self, progress: Option<String>) {
        self.state.lock().progress = progress;
    }

    /// Tells whether the alarm is another than before.
    pub fn set_alarm(&self, alarm: Option<String>, obstacle: Option<EntryId>) -> bool {
        let mut state = self.state.lock();
        let has_changed = state.alarm != alarm;
        (state.alarm, state.obstacle) = (alarm, obstacle);
        has_changed
    }

    pub fn alarm(&self) -> Option<String> {
        self.state.lock().alarm.clone()
    }

    pub fn set_obstacle(&self, obstacle: Option<EntryId>) {
        self.state.lock().obstacle = obstacle;
    }

    pub fn obstacle(&self) -> Option<EntryId> {
        self.state.lock().obstacle
    }

    /// Why the region cannot serve, given what the protocol `awaits`. Alarms and faults may quote a row.
    pub fn trouble(&self, awaits: Option<&str>, shows_rows: bool) -> Option<String> {
        let State { alarm, progress, fault, .. } = &*self.state.lock();
        match (alarm, progress, fault) {
            (Some(alarm), ..) if shows_rows => Some(alarm.clone()),
            (Some(_), ..) => Some("stopped by an alarm, which its log explains".into()),
            (None, Some(progress), _) => Some(progress.clone()),
            (None, None, Some(fault)) if shows_rows => awaits.map(|awaits| format!("{awaits}: {fault}")),
            (None, None, _) => awaits.map(String::from),
        }
    }

    pub fn record(&self, recorded: Option<Vector>) {
        self.state.lock().recorded = recorded;
    }

    /// The database counts this entry as applied and lacks it. Other regions must not take it for having got past it.
    pub fn record_lack_of(&self, entry: EntryId) {
        if let Some(index) = self.state.lock().recorded.as_mut().and_then(|recorded| recorded.get_mut(entry.color)) {
            *index = (*index).min(entry.index - 1);
        }
    }

    pub fn recorded(&self) -> Option<Vector> {
        self.state.lock().recorded.clone()
    }

    pub fn set_kind(&self, kind: &str) {
        self.state.lock().kind = kind.into();
    }

    pub fn kind(&self) -> String {
        self.state.lock().kind.clone()
    }

    pub fn want_copy(&self, giver: Giver) {
        self.state.lock().wanted_copy = Some(giver);
    }

    pub fn wanted_copy(&self) -> Option<Giver> {
        self.state.lock().wanted_copy
    }

    /// Ends the database's life, so that a copy from that region replaces it.
    pub fn order_repair(&self, giver: Color, name: &str) {
        let mut state = self.state.lock();
        (state.wanted_copy, state.repair_fault) = (Some(Giver::Region(giver)), None);
        state.progress = Some(format!("about to be copied from {name}"));
        self.repair_ordered.notify_waiters();
    }

    pub async fn repair_ordered(&self) {
        self.repair_ordered.notified().await;
    }

    pub fn give_up_repair(&self, error: &OpenError) {
        let mut state = self.state.lock();
        (state.wanted_copy, state.repair_fault) = (None, Some(error.to_string()));
    }

    pub fn repair_fault(&self) -> Option<String> {
        self.state.lock().repair_fault.clone()
    }

    pub fn begin_copy(&self) -> Copying<'_> {
        self.state.lock().is_copying = true;
        Copying(self)
    }

    /// For a while from now, the logs are not cut past the database.
    pub fn hold_logs(&self) {
        self.state.lock().held_at = Instant::now();
    }

    pub(super) fn holds_logs(&self, now: Instant) -> bool {
        let state = self.state.lock();
        state.is_copying || now < state.held_at + ABSENCE_MAX
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_gravest_trouble_is_shown_and_rows_only_to_who_may_see_them() {
        let health = Health::default();
        let shown = || [true, false].map(|shows_rows| health.trouble(Some("waiting"), shows_rows).unwrap());
        health.closed(Some(&OpenError::Unavailable("row 7".into())));
        assert_eq!(shown(), ["waiting: row 7", "waiting"]);
        health.set_progress(Some("copying".into()));
        assert_eq!(shown(), ["copying", "copying"]);
        health.closed(Some(&OpenError::Stuck("row 7".into())));
        assert_eq!(shown(), ["this region is stopped, since row 7", "stopped by an alarm, which its log explains"]);
        health.opened(vec![3]);
        assert_eq!((health.trouble(None, true), health.recorded()), (None, Some(vec![3])));
    }

    #[test]
    fn the_logs_wait_for_a_copy_however_long_it_takes() {
        let health = Health::default();
        health.order_repair(1, "us");
        let (copying, later) = (health.begin_copy(), Instant::now() + 2 * ABSENCE_MAX);
        assert!(health.holds_logs(later) && health.wanted_copy() == Some(Giver::Region(1)));
        copying.finish();
        assert!(!health.holds_logs(later) && health.wanted_copy().is_none());
    }
}
