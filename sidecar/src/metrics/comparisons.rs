//! What a sidecar knows of comparisons, whoever has led them.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

#[derive(Clone, Copy)]
pub struct Last {
    /// When the last one finished, or else when the sidecar started.
    pub at: Instant,
    /// Nothing until one has finished.
    pub differences: Option<u64>,
    /// The snapshots that this region holds for comparisons, and when it last gave one up.
    open: usize,
    closed_at: Option<Instant>,
}

pub struct Record(Mutex<Last>);

/// Counts a snapshot until it is dropped.
pub struct Part<'a>(&'a Record);

impl Drop for Part<'_> {
    fn drop(&mut self) {
        let mut last = self.0.0.lock();
        (last.open, last.closed_at) = (last.open - 1, Some(Instant::now()));
    }
}

impl Default for Record {
    fn default() -> Self {
        Self(Mutex::new(Last { at: Instant::now(), differences: None, open: 0, closed_at: None }))
    }
}

impl Record {
    pub fn last(&self) -> Last {
        *self.0.lock()
    }

    pub fn take_part(&self) -> Part<'_> {
        self.0.lock().open += 1;
        Part(self)
    }

    pub fn note(&self, differences: u64) {
        let mut last = self.0.lock();
        (last.at, last.differences) = (Instant::now(), Some(differences));
    }
}

impl Last {
    /// How long this region has had no part in one, finished or not.
    pub fn rested(&self) -> Duration {
        if self.open > 0 { Duration::ZERO } else { self.closed_at.unwrap_or(self.at).elapsed() }
    }
}
