//! The one record of each transaction, and the phases that it may pass through.
//!
//! ```text
//!                     ┌─► Confirming ─► Confirmed ─► Proposed ─► Committed ─┐      the executed path
//! Running ◄─► Sending ┤                                                     ├─► Acknowledging ─► Over
//!                     └─► Submitted ───────────────► Ordered ──► Applying ──┘      the ordered path
//! ```
//!
//! Until the log has committed it, it can also go straight to `Over`.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use colorstore::{PinMark, TableId, TxnId, Usage};
use consensus::{Position, Region};

use super::chunks::{Sending, Stagers};
use crate::{Entry, Features, follow};

#[derive(Default)]
pub(super) enum Phase {
    /// It may take pins and give them back.
    #[default]
    Running,
    /// A part of its changes is on its way into the log, as chunks.
    Sending(Box<Sending>),
    /// The driver asks the database whether it is alive.
    Confirming(Box<Sealed>),
    /// It waits for its turn to be proposed.
    Confirmed(Box<Sealed>),
    Proposed(Position),
    /// The log has it at this index, and the driver commits it in the database.
    Committed(u64),
    /// It waits for its turn to be proposed.
    Submitted(Box<Sealed>),
    Ordered(Position),
    /// The log has it at this index, and the applier will run it.
    Applying(u64),
    /// The database has it. Some holder of a read lease may not have its entry yet.
    Acknowledging(u64),
    Over,
}

/// Those in a phase that has an index wait in its order, so a flush looks only at the ones whose turn has come.
#[derive(Clone, Copy)]
pub(super) enum Queue {
    Proposed,
    Committed,
    Ordered,
    Applying,
    Acknowledging,
}

/// An entry that is ready but for what it waits for.
pub(super) struct Sealed {
    pub entry: Entry,
    pub stagers: Stagers,
    /// Earlier transactions on its keys, which the database had not committed when it was sealed.
    pub rivals: BTreeSet<TxnId>,
}

impl Phase {
    fn name(&self) -> &'static str {
        match self {
            Self::Running => "running",
            Self::Sending(_) => "sending",
            Self::Confirming(_) => "confirming",
            Self::Confirmed(_) => "confirmed",
            Self::Proposed(_) => "proposed",
            Self::Committed(_) => "committed",
            Self::Submitted(_) => "submitted",
            Self::Ordered(_) => "ordered",
            Self::Applying(_) => "applying",
            Self::Acknowledging(_) => "acknowledging",
            Self::Over => "over",
        }
    }

    fn leads_to(&self, next: &Self) -> bool {
        use Phase::*;
        match self {
            Running => matches!(next, Sending(_) | Over),
            Sending(_) => matches!(next, Running | Confirming(_) | Submitted(_) | Over),
            Confirming(_) => matches!(next, Confirmed(_) | Over),
            Confirmed(_) => matches!(next, Proposed(_) | Over),
            Proposed(_) => matches!(next, Committed(_) | Over),
            Submitted(_) => matches!(next, Ordered(_) | Over),
            Ordered(_) => matches!(next, Applying(_) | Over),
            Committed(_) | Applying(_) => matches!(next, Acknowledging(_)),
            Acknowledging(_) | Over => matches!(next, Over),
        }
    }

    pub fn is_committing(&self) -> bool {
        !matches!(self, Self::Running | Self::Over)
    }

    pub fn is_proposed(&self) -> bool {
        matches!(
            self,
            Self::Proposed(_) | Self::Committed(_) | Self::Ordered(_) | Self::Applying(_) | Self::Acknowledging(_)
        )
    }

    /// The queue that it waits in, and its place there.
    fn place(&self) -> Option<(Queue, u64, u64)> {
        Some(match *self {
            Self::Proposed(Position { term, index }) => (Queue::Proposed, term, index),
            Self::Ordered(Position { term, index }) => (Queue::Ordered, term, index),
            Self::Committed(index) => (Queue::Committed, 0, index),
            Self::Applying(index) => (Queue::Applying, 0, index),
            Self::Acknowledging(index) => (Queue::Acknowledging, 0, index),
            _ => return None,
        })
    }

    /// The index of an entry that its own connection is to commit in the database, and has not yet.
    pub fn in_flight(&self) -> Option<u64> {
        match self {
            Self::Proposed(Position { index, .. }) | Self::Committed(index) => Some(*index),
            _ => None,
        }
    }
}

#[derive(Default)]
pub(super) struct Record {
    phase: Phase,
    /// The indexes of its chunks, until an entry names them.
    pub chunks: Vec<u64>,
    /// Those of them that are not known to be committed.
    pub unlogged: VecDeque<Position>,
    /// What all its parts so far need of their readers.
    pub features: Features,
    /// Only holders of leases on these must have it before it is acknowledged. `None` means every table.
    pub tables: Option<Vec<TableId>>,
    pub usage: Option<Usage>,
    /// The pins that it had when its driver began to watch. `None` once a rival has been sealed since.
    pub watched: Option<PinMark>,
}

impl Record {
    pub fn sending(&mut self) -> &mut Sending {
        match &mut self.phase {
            Phase::Sending(sending) => sending,
            other => panic!("a transaction that is {} has no part to send", other.name()),
        }
    }

    pub fn sealed(&mut self) -> Option<&mut Sealed> {
        match &mut self.phase {
            Phase::Confirming(sealed) | Phase::Confirmed(sealed) | Phase::Submitted(sealed) => Some(sealed),
            _ => None,
        }
    }

    pub fn take_entry(&mut self) -> Entry {
        std::mem::take(&mut self.sealed().expect("only a sealed transaction is proposed").entry)
    }
}

/// All of a region's own transactions, from their beginning until their drivers end them.
pub(crate) struct Transactions {
    records: BTreeMap<TxnId, Record>,
    /// Those that have handed in a part, and are not proposed yet.
    unproposed: BTreeSet<TxnId>,
    /// By term and index.
    queues: [BTreeSet<(u64, u64, TxnId)>; 5],
    /// The markers of those that sent chunks and will have no entry, until that is logged.
    pub(super) abandoned: Vec<u64>,
    /// The index of the newest entry of the ordered path.
    pub last_ordered: u64,
    last_born: u64,
    /// Keeps this process's markers apart from an earlier one's, whatever the wall clock did between them.
    marker_offset: u64,
}

impl Transactions {
    pub fn new(marker_offset: u64) -> Self {
        let (records, unproposed, queues) = Default::default();
        Self { records, unproposed, queues, abandoned: Vec::new(), last_ordered: 0, last_born: 0, marker_offset }
    }

    pub fn new_id(&mut self, region: Region, wall_micros: u64) -> TxnId {
        self.last_born = wall_micros.max(self.last_born + 1);
        TxnId { born: self.last_born, region: region as u32 }
    }

    pub(super) fn begin(&mut self, region: Region, wall_micros: u64) -> TxnId {
        let txn = self.new_id(region, wall_micros);
        self.records.insert(txn, Record::default());
        txn
    }

    pub fn marker(&self, txn: TxnId) -> u64 {
        txn.born.wrapping_add(self.marker_offset)
    }

    pub(super) fn by_marker(&mut self, region: Region, marker: u64) -> Option<&mut Record> {
        self.records.get_mut(&TxnId { born: marker.wrapping_sub(self.marker_offset), region: region as u32 })
    }

    pub fn is_empty(&self) -> bool {
        self.records.is_empty()
    }

    pub(super) fn is_known(&self, txn: TxnId) -> bool {
        self.records.contains_key(&txn)
    }

    pub fn is_running(&self, txn: TxnId) -> bool {
        matches!(self.phase(txn), Phase::Running)
    }

    /// One that was forgotten with a lost database is over, though its driver may not know yet.
    pub(super) fn phase(&self, txn: TxnId) -> &Phase {
        self.records.get(&txn).map_or(&Phase::Over, |record| &record.phase)
    }

    pub(super) fn record(&mut self, txn: TxnId) -> &mut Record {
        self.records.get_mut(&txn).expect("a transaction that is not over has a record")
    }

    pub(super) fn unproposed(&self) -> Vec<TxnId> {
        self.unproposed.iter().copied().collect()
    }

    /// The first in a queue, for as long as their term and index are `due`.
    pub(super) fn first_in(&self, queue: Queue, due: impl Fn(u64, u64) -> bool) -> Vec<TxnId> {
        self.queues[queue as usize].iter().take_while(|(term, index, _)| due(*term, *index)).map(|it| it.2).collect()
    }

    pub fn commits_in_flight(&self) -> usize {
        self.unproposed.len() + self.queues.iter().map(BTreeSet::len).sum::<usize>()
    }

    fn leave_queue(&mut self, txn: TxnId) {
        if let Some((queue, term, index)) = self.phase(txn).place() {
            self.queues[queue as usize].remove(&(term, index, txn));
        }
    }

    /// The only way in which a phase changes.
    fn change(&mut self, txn: TxnId, change: impl FnOnce(Phase) -> Phase) {
        self.leave_queue(txn);
        let marker = self.marker(txn);
        let phase = &mut self.record(txn).phase;
        *phase = change(std::mem::replace(phase, Phase::Over));
        follow!(marker, phase = phase.name());
        match (phase.place(), &phase) {
            (Some((queue, term, index)), _) => {
                self.unproposed.remove(&txn);
                self.queues[queue as usize].insert((term, index, txn));
            }
            (None, Phase::Over) => drop(self.unproposed.remove(&txn)),
            (None, _) => drop(self.unproposed.insert(txn)),
        }
    }

    pub(super) fn enter(&mut self, txn: TxnId, next: Phase) {
        let present = self.phase(txn);
        assert!(present.leads_to(&next), "{txn:?} is {}, and cannot become {}", present.name(), next.name());
        self.change(txn, |_| next);
    }

    pub(super) fn confirm(&mut self, txn: TxnId) {
        let present = self.phase(txn);
        assert!(matches!(present, Phase::Confirming(_)), "{txn:?} is {}, and cannot become confirmed", present.name());
        self.change(txn, |phase| if let Phase::Confirming(sealed) = phase { Phase::Confirmed(sealed) } else { phase });
    }

    /// It will have no entry.
    pub(super) fn abort(&mut self, txn: TxnId) {
        self.enter(txn, Phase::Over);
        self.abandon_chunks(txn);
    }

    /// Other regions may have staged its chunks, and hold their locks until the log says that no entry follows.
    fn abandon_chunks(&mut self, txn: TxnId) -> bool {
        let has_chunks = self.records.get_mut(&txn).is_some_and(|it| !std::mem::take(&mut it.chunks).is_empty());
        if has_chunks {
            self.abandoned.push(self.marker(txn));
        }
        has_chunks
    }

    /// Tells whether it has left chunks behind.
    pub(super) fn forget(&mut self, txn: TxnId) -> bool {
        let has_chunks = self.abandon_chunks(txn);
        self.leave_queue(txn);
        self.unproposed.remove(&txn);
        self.records.remove(&txn);
        has_chunks
    }

    pub fn forget_all(&mut self) -> Vec<TxnId> {
        let all: Vec<_> = self.records.keys().copied().collect();
        for txn in &all {
            self.forget(*txn);
        }
        all
    }

    /// The first of this region's entries that the applier must leave to its own connection.
    pub fn first_in_flight(&self) -> Option<u64> {
        let (proposed, committed) = (&self.queues[Queue::Proposed as usize], &self.queues[Queue::Committed as usize]);
        // One of an earlier term may stand later in the log.
        let first_of_term = |term| proposed.range((term, 0, TxnId::default())..).next();
        let firsts = std::iter::successors(first_of_term(0), |(term, ..)| first_of_term(term + 1));
        firsts.chain(committed.first()).map(|(_, index, _)| *index).min()
    }

    /// The first chunk that a later entry may still name.
    pub fn first_open_chunk(&self) -> Option<u64> {
        self.unproposed.iter().filter_map(|txn| self.records.get(txn)?.chunks.first().copied()).min()
    }
}
