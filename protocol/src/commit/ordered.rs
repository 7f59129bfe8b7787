//! The path of a transaction that is logged first and run afterwards, by the applier, in its own region as in the others.
//!
//! The log's order is all that it rests on. So it waits for no rival, and its pins end as it is proposed: a later write
//! or recoloring of its keys comes later in the same log.

use colorstore::{TableId, TxnId};
use consensus::{Fate, Time};

use super::Step;
use super::record::{Phase, Sealed};
use crate::Core;

impl Core {
    pub(super) fn seal_ordered(&mut self, txn: TxnId, sealed: Box<Sealed>, tables: Option<Vec<TableId>>) {
        self.transactions.record(txn).tables = tables;
        self.transactions.enter(txn, Phase::Submitted(sealed));
    }

    pub(super) fn advance_ordered(&mut self, txn: TxnId, now: Time) {
        match self.transactions.phase(txn) {
            Phase::Submitted(sealed) => {
                if self.may_propose(sealed, now)
                    && let Some(position) = self.propose_sealed(txn, now)
                {
                    self.transactions.last_ordered = position.index;
                    self.store.release(txn);
                    self.instruct(txn, Phase::Ordered(position), Step::MoveOn);
                }
            }
            &Phase::Ordered(position) => match self.node.fate(self.me, position) {
                Fate::Open => {}
                Fate::Committed => self.transactions.enter(txn, Phase::Applying(position.index)),
                Fate::Lost => self.instruct(txn, Phase::Over, Step::RollBack),
            },
            _ => {}
        }
        // A region's own reads count on its database having all that it has acknowledged.
        if let Phase::Applying(index) = *self.transactions.phase(txn)
            && self.applied().is_some_and(|applied| index <= applied[self.me])
        {
            self.transactions.enter(txn, Phase::Acknowledging(index));
        }
    }

    /// Whether such a transaction is committed, and waits to be run.
    pub(crate) fn has_ordered_to_apply(&self) -> bool {
        let last = self.transactions.last_ordered.min(self.node.committed(self.me));
        self.applied().is_some_and(|applied| applied[self.me] < last)
    }
}
