//! The path of a transaction that has run in its database, and waits there with its locks until the log has it.
//!
//! The database's locks order it among local transactions on the same rows. But a connection may die at any time, which
//! frees those rows though the log may yet commit what was written to them. Two rules keep a later transaction from
//! building on the old rows:
//!
//! 1. When it is sealed, it notes its rivals: the sealed transactions that share a key with it, and that the database
//!    has not committed. It is proposed only once each of those has committed there or can never be logged. If a
//!    rival's connection dies after its proposal, the database counts as lost, which ends this one too.
//! 2. After it is sealed, the database confirms that it is alive. So it still had its locks then, and whoever gets its
//!    rows later is sealed later, and has it for a rival.
//!
//! The answer that gave its changes shows the same, if no rival was sealed from before that was asked for until now.
//! Whoever has got its rows meanwhile is then yet to be sealed. So the driver says when it asks, by [`Core::watch`].

use colorstore::TxnId;
use consensus::{Fate, Time};

use super::Step;
use super::record::{Phase, Sealed};
use crate::Core;

impl Core {
    pub(super) fn seal_executed(&mut self, txn: TxnId, mut sealed: Box<Sealed>, concerns_all: bool) {
        sealed.rivals = self.store.rivals(txn);
        for rival in sealed.rivals.iter().filter(|rival| self.transactions.is_known(**rival)).collect::<Vec<_>>() {
            self.transactions.record(*rival).watched = None;
        }
        sealed.rivals.retain(|rival| self.is_undecided(*rival));
        // A rival on a key that it has pinned since could not have been told from others.
        let watched = self.transactions.record(txn).watched.take();
        let is_alive = watched.is_some_and(|mark| !self.store.pins_tables_since(txn, mark));
        let tables = self.store.tables(txn);
        self.transactions.record(txn).tables = Some(tables).filter(|tables| !concerns_all && !tables.is_empty());
        self.instruct(txn, Phase::Confirming(sealed), if is_alive { Step::ConfirmUnasked } else { Step::Confirm });
    }

    /// The driver is about to ask the database for what may be the transaction's last answer.
    pub fn watch(&mut self, txn: TxnId) {
        if self.transactions.is_running(txn) {
            self.transactions.record(txn).watched = Some(self.store.mark(txn));
        }
    }

    /// It has given pins back, so the watch covers none.
    pub(crate) fn end_watch(&mut self, txn: TxnId) {
        self.transactions.record(txn).watched = None;
    }

    /// Answers [`Step::Confirm`]. From here on the client must not hear "rolled back", unless the driver is told so.
    pub fn confirmed(&mut self, txn: TxnId) {
        if !matches!(self.transactions.phase(txn), Phase::Over) {
            self.transactions.confirm(txn);
        }
    }

    /// Answers [`Step::CommitLocally`].
    pub fn committed_locally(&mut self, txn: TxnId) {
        // It was forgotten with a lost database, whose recovery finds the marker.
        if !self.transactions.is_known(txn) {
            return;
        }
        let index = self.transactions.phase(txn).in_flight().unwrap_or_default();
        self.transactions.enter(txn, Phase::Acknowledging(index));
        let marker = self.marker(txn);
        self.database.as_mut().expect("a lost database leaves no transaction").markers.insert(marker);
        // The client's next statement may well come before the applier has passed this entry.
        if let Some(usage) = &self.transactions.record(txn).usage {
            self.store.used(self.me, usage);
        }
        self.store.release(txn);
    }

    /// It may yet be logged, and the database has not committed it.
    fn is_undecided(&self, txn: TxnId) -> bool {
        matches!(
            self.transactions.phase(txn),
            Phase::Confirming(_) | Phase::Confirmed(_) | Phase::Proposed(_) | Phase::Committed(_)
        )
    }

    pub(super) fn advance_executed(&mut self, txn: TxnId, now: Time) {
        match self.transactions.phase(txn) {
            Phase::Confirmed(sealed) => {
                if self.may_propose(sealed, now)
                    && !sealed.rivals.iter().any(|rival| self.is_undecided(*rival))
                    && let Some(position) = self.propose_sealed(txn, now)
                {
                    self.transactions.enter(txn, Phase::Proposed(position));
                }
            }
            &Phase::Proposed(position) => match self.node.fate(self.me, position) {
                Fate::Open => {}
                Fate::Committed => self.instruct(txn, Phase::Committed(position.index), Step::CommitLocally),
                Fate::Lost => self.instruct(txn, Phase::Over, Step::RollBack),
            },
            _ => {}
        }
    }
}
