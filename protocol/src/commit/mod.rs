//! The commit: a transaction's way from its last statement to its acknowledgement.
//!
//! The driver hands in the first [`Part`] of the changes. From then on it only carries out the [`Step`] that it is
//! told, and reports back. [`record`] has the phases, [`chunks`] what travels ahead of the entry, and each [`Path`] has
//! a file of its own.

mod chunks;
mod executed;
mod ordered;
mod record;

use bytes::Bytes;
use colorstore::{TableId, TxnId};
use consensus::{Position, Time};

use self::chunks::{Sending, Stagers};
pub(crate) use self::record::Transactions;
use self::record::{Phase, Queue, Sealed};
use crate::{Core, Entry, Event, Features, follow};

/// What the driver of a commit must do next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// Read the next part of the changes, pin its keys, and [`Core::hand_in`] it.
    Drain,
    /// It has changed nothing, and needs no entry. Commit it in the database, and tell the client.
    CommitUnlogged,
    /// Have the database show that the transaction is alive and can commit. Then call [`Core::confirmed`].
    Confirm,
    /// The same, but the database need not be asked if it has shown that since [`Core::watch`].
    ConfirmUnasked,
    /// The log has it. Commit it in the database with its marker, then call [`Core::committed_locally`].
    CommitLocally,
    /// It has its place in the log and no pins any more, so the session may begin its next. Another step follows.
    MoveOn,
    /// Every later fresh read will see it. Tell the client.
    Acknowledge,
    /// It was proposed, and another leader's entry has taken its place. Roll it back.
    RollBack,
}

/// Some of a transaction's changes, in its adapter's encoding. The transaction pins their keys, and at least one.
#[derive(Clone, Debug, Default)]
pub struct Part {
    pub changes: Bytes,
    /// What a region must know in order to apply them.
    pub features: Features,
    /// Changes of over twice this travel in fragments. `None` unless every member knows [`Features::FRAGMENTS`].
    pub fragment_bytes: Option<usize>,
    /// `None` if more parts follow.
    pub seal: Option<Seal>,
}

/// What is known of a transaction once all its changes are.
#[derive(Clone, Debug)]
pub struct Seal {
    pub path: Path,
    /// Tells its connection from others, to placement.
    pub client: u64,
}

#[derive(Clone, Debug)]
pub enum Path {
    /// It has run in its database, and waits there with its locks until the log has it.
    Executed {
        alters_schema: bool,
        /// It changes more than the rows whose keys it pins, so every read must wait for it.
        concerns_all: bool,
        /// It took long here, so the other regions get time to apply it aside.
        is_slow: bool,
    },
    /// It is logged first. Then the applier runs it, in its own region too.
    Ordered {
        /// Only reads of these wait for it. `None` means every table.
        tables: Option<Vec<TableId>>,
    },
}

impl Core {
    /// Starts a transaction. `wall_micros` only orders it in the queue for keys.
    pub fn begin(&mut self, wall_micros: u64) -> TxnId {
        self.transactions.begin(self.me, wall_micros)
    }

    /// What the database must store in the same transaction as the rows, to show that it has this one's entry.
    pub fn marker(&self, txn: TxnId) -> u64 {
        self.transactions.marker(txn)
    }

    /// Begins a commit, or answers [`Step::Drain`]. A step follows, or [`Event::Doomed`].
    pub fn hand_in(&mut self, txn: TxnId, part: Part) {
        assert!(!self.store.has_ventures(txn), "invariant 3: {txn:?} commits with a venture that is open");
        match self.transactions.phase(txn) {
            Phase::Over => self.effects.events.push((txn, Event::Doomed)),
            _ => {
                let sending = Sending::of(part, !self.transactions.record(txn).chunks.is_empty());
                self.transactions.enter(txn, Phase::Sending(Box::new(sending)));
            }
        }
    }

    /// Forgets a transaction, in any phase. Tells whether that leaves anything to flush.
    pub fn end(&mut self, txn: TxnId) -> bool {
        let was_committing = self.transactions.phase(txn).is_committing();
        if self.transactions.phase(txn).in_flight().is_some() {
            // The log may have it while the database does not, and later transactions could build on rows that it
            // replaced. So the database counts as lost, and recovery writes the entry from the log.
            self.lose_database();
        }
        let has_abandoned = self.transactions.forget(txn);
        self.store.release(txn);
        was_committing || has_abandoned || !self.store.is_still()
    }

    /// It has lost its pins, or a venture. That is its end, unless it is proposed already: then the log decides.
    pub(crate) fn doom(&mut self, txn: TxnId, event: Event) {
        if self.transactions.is_known(txn) && !self.transactions.phase(txn).is_proposed() {
            self.transactions.abort(txn);
            self.store.release(txn);
            self.effects.events.push((txn, event));
        }
    }

    /// A pin ties a transaction to this term, since the loss of the term dooms all that have one.
    fn has_pin(&self, txn: TxnId) -> bool {
        self.store.has_pins(txn)
    }

    fn instruct(&mut self, txn: TxnId, phase: Phase, step: Step) {
        self.transactions.enter(txn, phase);
        self.effects.events.push((txn, Event::Step(step)));
    }

    /// Takes each commit as far as it can go without its driver.
    pub(crate) fn advance_commits(&mut self, now: Time) {
        self.log_abandoned(now);
        for txn in self.transactions.unproposed() {
            if let Phase::Sending(_) = self.transactions.phase(txn) {
                self.send_ahead(txn, now);
            }
            self.advance_executed(txn, now);
            self.advance_ordered(txn, now);
        }
        let (term, committed) = (self.node.term(self.me), self.node.committed(self.me));
        let has_fate = |its_term, index| its_term != term || index <= committed;
        for txn in self.transactions.first_in(Queue::Proposed, has_fate) {
            self.advance_executed(txn, now);
        }
        for txn in self.transactions.first_in(Queue::Ordered, has_fate) {
            self.advance_ordered(txn, now);
        }
        let applied = self.applied().map_or(0, |applied| applied[self.me]);
        for txn in self.transactions.first_in(Queue::Applying, |_, index| index <= applied) {
            self.advance_ordered(txn, now);
        }
        // An entry on no table waits for the fewest holders, so none past that can be acknowledged.
        let most = std::cell::LazyCell::new(|| self.node.acknowledgeable(Some(&[]), now));
        for txn in self.transactions.first_in(Queue::Acknowledging, |_, index| index <= *most) {
            if let Phase::Acknowledging(index) = *self.transactions.phase(txn)
                && index <= self.node.acknowledgeable(self.transactions.record(txn).tables.as_deref(), now)
            {
                self.instruct(txn, Phase::Over, Step::Acknowledge);
            }
        }
    }

    pub fn commits_in_flight(&self) -> usize {
        self.transactions.commits_in_flight()
    }

    /// All else has gone ahead, and `changes` is what the entry itself will hold.
    fn seal(&mut self, txn: TxnId, changes: Bytes, Seal { path, client }: Seal, now: Time) {
        let (has_pin, marker) = (self.has_pin(txn), self.marker(txn));
        let record = self.transactions.record(txn);
        if changes.is_empty() && record.chunks.is_empty() {
            return self.instruct(txn, Phase::Running, Step::CommitUnlogged);
        } else if !has_pin {
            return self.doom(txn, Event::Doomed);
        }
        let is_complete = matches!(path, Path::Executed { alters_schema: false, concerns_all: false, .. });
        record.usage = Some(self.store.usage(txn, client, is_complete)).filter(|it| is_complete || !it.keys.is_empty());
        let entry = Entry {
            changes,
            marker,
            chunks: record.chunks.clone(),
            usage: record.usage.clone(),
            features: record.features.names(),
            ..Entry::default()
        };
        let stagers = Stagers::among(self.node.peers(), &entry, now);
        let mut sealed = Box::new(Sealed { entry, stagers, rivals: Default::default() });
        match path {
            Path::Executed { alters_schema, concerns_all, .. } => {
                sealed.entry.alters_schema = alters_schema;
                self.seal_executed(txn, sealed, alters_schema || concerns_all);
            }
            Path::Ordered { tables } => self.seal_ordered(txn, sealed, tables),
        }
    }

    /// Whether nothing that both paths wait for holds it back.
    fn may_propose(&self, sealed: &Sealed, now: Time) -> bool {
        self.pauses == 0 && sealed.stagers.are_done(now)
    }

    /// Gives its place in the log, or else dooms it.
    fn propose_sealed(&mut self, txn: TxnId, now: Time) -> Option<Position> {
        assert!(self.has_pin(txn), "invariant 3: {txn:?} is proposed with no pin");
        let record = self.transactions.record(txn);
        let (mut entry, tables) = (record.take_entry(), record.tables.clone());
        entry.recolorings = self.store.departures(txn);
        // From here on its chunks are the entry's, and the log need not keep them for another's sake.
        let chunks = std::mem::take(&mut self.transactions.record(txn).chunks);
        let position = self.try_to_propose(self.me, &mut entry, tables.as_deref(), now);
        if let Some(Position { term, index }) = position {
            follow!(entry.marker, term, index, handed_over = entry.recolorings.len(), "is proposed");
        } else {
            self.transactions.record(txn).chunks = chunks;
            self.stop_leading(self.me);
        }
        position
    }
}
