//! Pins that a session takes by name and keeps from one transaction to the next: table locks and named locks.

use std::sync::Arc;
use std::time::Duration;

use colorstore::{Need, Patience, TxnId};

use super::wait::Pinning;
use super::{Activity, Failure, Presence, Transaction};
use crate::engine::Plan;
use crate::region::Region;

/// Keeps its keys in this region until it is dropped.
pub struct Hold {
    region: Arc<Region>,
    presence: Arc<Presence>,
    pub id: TxnId,
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.presence.remove_id(self.id);
        self.region.end(self.id);
    }
}

impl Hold {
    /// For the length of one statement, if the keys are here and nobody has asked for them. Its session is not told
    /// when the region loses them.
    pub fn if_free(region: &Arc<Region>, presence: &Arc<Presence>, needs: &[Need]) -> Option<Self> {
        let id = region.begin(tokio::sync::mpsc::unbounded_channel().0);
        presence.add_id(id);
        let hold = Self { region: region.clone(), presence: presence.clone(), id };
        region.pin_if_free(id, needs).then_some(hold)
    }
}

impl Transaction {
    /// Returns once these keys have been here, and keeps none of them.
    pub async fn await_keys(&mut self, needs: Vec<Need>) -> Result<(), Failure> {
        let mark = self.mark();
        self.pin(needs, Patience::Wait, Activity::Waiting).await?;
        self.unpin(mark);
        Ok(())
    }

    /// Brings keys here, and tells whether they came. They stay pinned only if they would go back otherwise.
    pub async fn fetch(&mut self, needs: Vec<Need>, patience: Patience) -> Result<bool, Failure> {
        let mark = self.mark();
        let is_borrowed = needs.iter().any(|need| need.borrow);
        let have_come = self.pin(needs, patience, Activity::Waiting).await? == Pinning::Pinned;
        if !is_borrowed && !self.id.is_some_and(|id| self.region.has_borrowed_since(id, mark)) {
            self.unpin(mark);
        }
        Ok(have_come)
    }

    /// Pins keys until the transaction ends. Those that are borrowed go back with its entry, and need none of their own.
    pub async fn keep(&mut self, needs: Vec<Need>) -> Result<(), Failure> {
        self.rely_on_pins()?;
        self.pin(needs, Patience::Wait, Activity::Waiting).await.map(drop)
    }

    pub async fn hold(&mut self, needs: Vec<Need>) -> Result<Arc<Hold>, Failure> {
        let hold = Arc::new(Hold { region: self.region.clone(), presence: self.presence.clone(), id: self.new_id() });
        self.holds.retain(|hold| hold.strong_count() > 0);
        self.holds.push(Arc::downgrade(&hold));
        match self.ask(hold.id, needs, Patience::Wait, Activity::Waiting).await? {
            Some(Pinning::Pinned) => Ok(hold),
            _ => Err(Failure::Conflict),
        }
    }

    /// Pins an advisory lock, unless another region holds it for longer than `patience`. No patience is no limit.
    pub async fn try_lock(&mut self, lock: &Need, patience: Option<Duration>) -> Result<bool, Failure> {
        let before = self.advisory_locks();
        if before.contains(lock) {
            return Ok(true);
        }
        // The time that a free lock takes to travel is no wait for its holder.
        let usual = self.preferences.lock_timeout.take();
        let mut outcome = self.pin_lock(lock, &Plan { tries_locks: true, ..Plan::default() }, Activity::Waiting).await;
        if matches!(outcome, Ok(Pinning::Refused(_))) && patience != Some(Duration::ZERO) {
            self.preferences.lock_timeout = patience;
            outcome = self.pin_lock(lock, &Plan::default(), Activity::Waiting).await;
        }
        self.preferences.lock_timeout = usual;
        match outcome {
            Ok(pinning) => Ok(pinning == Pinning::Pinned),
            Err(failure) => {
                self.retain_locks(&before);
                if matches!(failure, Failure::LockTimeout) { Ok(false) } else { Err(failure) }
            }
        }
    }
}
