//! Transactions that are logged first and run afterwards, by the applier, in their own region as in the others.
//!
//! The log's order is all that they rest on. So they wait for no rival, and their pins end as they are proposed: a
//! later write or recoloring of their keys comes later in the same log.

use bytes::Bytes;
use colorstore::{PinMark, TableId, TxnId};
use consensus::{Fate, Position, Time};

use super::commit::Phase;
use super::{Core, Event, Seal};

impl Core {
    /// Takes a transaction that pins every key it needs, and at least one. Only reads of `tables` will wait for it.
    ///
    /// [`Event::Proposed`] or `Doomed` follows, and then `Acknowledged` or `Lost`.
    pub fn submit(&mut self, txn: TxnId, changes: Bytes, tables: Option<Vec<TableId>>, seal: Seal, now: Time) {
        self.seal(txn, changes, seal, now);
        if let (Some(Phase::Sealed(sealed)), Some(written)) = (self.phases.get_mut(&txn), self.written.get_mut(&txn)) {
            (sealed.confirmed, written.is_ordered, written.tables) = (true, true, tables);
            sealed.rivals.clear();
        }
    }

    pub(super) fn order(&mut self, txn: TxnId, position: Position) {
        self.last_ordered = position.index;
        self.store.unpin(txn, PinMark::default());
        self.enter(txn, Phase::Ordered(position), Event::Proposed);
    }

    /// A region's own reads count on its database having all that it has acknowledged.
    pub(super) fn advance_ordered(&mut self, txn: TxnId) {
        let applied = self.applied().map_or(0, |applied| applied[self.me]);
        let Some(phase) = self.phases.get_mut(&txn) else { return };
        if let Phase::Ordered(position) = *phase {
            match self.node.fate(self.me, position) {
                Fate::Open => {}
                Fate::Committed => *phase = Phase::Applying(position.index),
                Fate::Lost => return self.enter(txn, Phase::Over, Event::Lost),
            }
        }
        if let Phase::Applying(index) = *phase
            && index <= applied
        {
            *phase = Phase::Acknowledging(index);
        }
    }

    /// Whether such a transaction is committed, and waits to be run.
    pub(super) fn has_ordered_to_apply(&self) -> bool {
        self.applied().is_some_and(|applied| applied[self.me] < self.last_ordered.min(self.node.committed(self.me)))
    }
}
