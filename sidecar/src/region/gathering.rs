//! Lets the commits of a busy region go to the log together. They then share one flush, one write to the disk, and one
//! message to each peer. A commit that is alone waits for nothing.

use std::time::{Duration, Instant};

use colorstore::TxnId;

use super::{Inner, Region};

/// With fewer commits under way, only those that are ready at once go together.
const BUSY_COMMITS_MIN: usize = 4;
const GAP_PER_COMMIT: Duration = Duration::from_micros(200);
const GAP_MAX: Duration = Duration::from_millis(4);

#[derive(Default)]
pub(super) struct Gathering {
    /// The session of the first proposes them all.
    confirmed: Vec<TxnId>,
    proposed_at: Option<Instant>,
}

/// Proposes what has gathered, however the wait ends.
struct Departure<'a>(&'a Region);

impl Drop for Departure<'_> {
    fn drop(&mut self) {
        self.0.propose_gathered(&mut self.0.inner.lock());
    }
}

fn gap(commits: usize) -> Duration {
    if commits < BUSY_COMMITS_MIN { Duration::ZERO } else { GAP_MAX.min(GAP_PER_COMMIT * commits.min(1000) as u32) }
}

impl Region {
    /// How far apart steps that commits can share should now be. It is zero unless the region is busy.
    pub fn gathering_gap(&self) -> Duration {
        gap(self.look(|core, _| core.commits_in_flight()))
    }

    fn propose_gathered(&self, inner: &mut Inner) {
        inner.gathering.confirmed.drain(..).for_each(|txn| inner.core.confirmed(txn));
        inner.gathering.proposed_at = Some(Instant::now());
        self.flush(inner, self.clock.now());
    }

    /// See [`protocol::Core::confirmed`].
    pub async fn confirmed(&self, txn: TxnId) {
        let due = {
            let inner = &mut *self.inner.lock();
            inner.gathering.confirmed.push(txn);
            match inner.core.commits_in_flight() {
                _ if inner.gathering.confirmed.len() > 1 => return,
                ..=1 => return self.propose_gathered(inner),
                commits => inner.gathering.proposed_at.map(|last| last + gap(commits)),
            }
        };
        let _departure = Departure(self);
        match due.filter(|due| *due > Instant::now()) {
            Some(due) => tokio::time::sleep_until(due.into()).await,
            None => tokio::task::yield_now().await,
        }
    }
}
