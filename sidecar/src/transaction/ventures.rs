//! Optimistic writes: a statement runs while its keys travel, and the commit waits for them. The color store says
//! which ventures stand.

use std::time::Instant;

use colorstore::Need;

use super::statement::needs;
use super::{Activity, Failure, Transaction};
use crate::engine::{Basis, Plan, Purpose, RowWait};
use crate::settings::Writes;

type Keys = Vec<(Basis, Need)>;

/// Such a check leaves no lock behind, so its keys must have been here before it.
fn has_check(keys: &[(Basis, Need)]) -> bool {
    keys.iter().any(|(basis, _)| *basis == Basis::Check)
}

impl Transaction {
    /// A statement that does not wait for locks must know who has them.
    pub(super) fn may_venture(&self, plan: &Plan) -> bool {
        self.preferences.writes.unwrap_or(self.region.writes_mode) == Writes::Optimistic
            && !(plan.never_ventures || self.is_wary || plan.tries_locks || has_check(&plan.keys))
            && plan.row_wait == RowWait::Wait
    }

    /// Takes those of a statement's keys that it need not wait for, if any of them is elsewhere.
    pub(super) fn take_venturable(&self, keys: &mut Keys) -> Keys {
        let is_absent =
            |(_, need): &(Basis, Need)| Purpose::is_narrow(need) && !self.region.has_all([need].into_iter());
        if has_check(keys) || !keys.iter().any(is_absent) {
            return Vec::new();
        }
        self.unpinned(keys.extract_if(.., |(_, need)| Purpose::is_narrow(need)).collect(), &[])
    }

    /// Asks for keys of the statement that is being watched. Gives them back if it must wait for them after all.
    pub(super) fn venture(&mut self, keys: Keys) -> Keys {
        let id = self.id();
        if keys.is_empty() || !self.region.venture(id, needs(keys.iter().cloned())) {
            return keys;
        }
        self.has_ventured = true;
        self.presence.set_venturing(true);
        Vec::new()
    }

    /// Of the keys that a statement has turned out to need, gives those that it must have before its result stands.
    pub(super) fn venture_found(&mut self, mut keys: Keys) -> Keys {
        let venturable = self.take_venturable(&mut keys);
        keys.extend(self.venture(venturable));
        keys
    }

    /// Returns once all its ventures stand. That comes before its commit, and before a statement's error, which a stale
    /// row may have caused.
    pub async fn settle(&mut self) -> Result<(), Failure> {
        let (began, mut has_waited) = (Instant::now(), false);
        while self.has_ventured && self.id.is_some_and(|id| self.region.has_ventures(id)) {
            self.presence.set_activity(Activity::Waiting);
            let heard = Box::pin(self.hear_event()).await;
            self.presence.set_activity(Activity::Other);
            has_waited = heard.map(|()| true)?;
        }
        if has_waited {
            self.charge_ventures(began.elapsed());
        }
        self.check()
    }
}
