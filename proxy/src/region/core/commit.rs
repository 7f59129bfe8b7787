//! A transaction's way from its last statement to its acknowledgement.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use adapters::Features;
use bytes::Bytes;
use colorstore::{PinMark, TableId, TxnId, Usage};
use consensus::{Fate, Position, Region, Time};

use super::{Core, Event};
use crate::region::entry::{Entry, Staging};

/// A region that says nothing of a transaction's chunks for this long is not waited for.
const STAGING_SILENCE_MAX: Duration = Duration::from_millis(1000);

/// What is known of a transaction beside its changes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Seal {
    pub alters_schema: bool,
    /// It changes more than rows whose keys it pins, so every region's reads must wait for it.
    pub concerns_all: bool,
    /// Tells its connection from others.
    pub client: u64,
    pub features: Features,
}

pub(super) struct Written {
    /// Only the holders of leases on these must have it. Nothing stands for all.
    pub tables: Option<Vec<TableId>>,
    usage: Option<Usage>,
    /// The applier runs it, here too.
    pub is_ordered: bool,
}

#[derive(Debug)]
pub(super) enum Phase {
    Running {
        chunks: Vec<u64>,
        unlogged: VecDeque<Position>,
    },
    Sealed(Box<Sealed>),
    Proposed(Position),
    Committed(u64),
    /// These two are `Proposed` and `Committed` for one that the applier runs.
    Ordered(Position),
    Applying(u64),
    Acknowledging(u64),
    Over,
}

#[derive(Debug)]
pub(super) struct Sealed {
    entry: Entry,
    /// The database has shown, since the seal, that it still holds the transaction's locks.
    pub confirmed: bool,
    /// Its rows may rest on theirs, so it waits to hear that the database did commit them.
    pub rivals: BTreeSet<TxnId>,
    /// The regions that are still applying its chunks, and when each was last heard. All that is logged after the entry
    /// would wait for them there, so the entry waits for them here.
    staging: BTreeMap<Region, Time>,
}

impl Default for Phase {
    fn default() -> Self {
        Self::Running { chunks: Vec::new(), unlogged: VecDeque::new() }
    }
}

impl Phase {
    /// The index of an entry that is, or may come to be, in the log, and is not yet in the database.
    pub(super) fn in_flight(&self) -> Option<u64> {
        match self {
            Self::Proposed(Position { index, .. }) | Self::Committed(index) => Some(*index),
            _ => None,
        }
    }

    /// The first of its chunks that no entry names yet.
    pub(super) fn first_chunk(&self) -> Option<u64> {
        match self {
            Self::Running { chunks, .. } => chunks.first().copied(),
            Self::Sealed(sealed) => sealed.entry.chunks.first().copied(),
            _ => None,
        }
    }
}

impl Core {
    /// What the database must store in the same transaction as the rows, to show that it has this one's entry.
    pub fn marker(&self, txn: TxnId) -> u64 {
        txn.born.wrapping_add(self.marker_offset)
    }

    /// Logs part of a large transaction ahead of it. The transaction must hold a pin, which ties it to this term.
    pub fn send_chunk(&mut self, txn: TxnId, chunk: Bytes, is_continued: bool, features: Features, now: Time) {
        let mut entry =
            Entry { chunk, is_continued, marker: self.marker(txn), features: features.names(), ..Entry::default() };
        let position = (self.store.mark(txn) != PinMark::default())
            .then(|| self.propose(self.me, &mut entry, Some(&[]), now))
            .flatten();
        match (position, self.phases.get_mut(&txn)) {
            (Some(position), Some(Phase::Running { chunks, unlogged })) => {
                chunks.push(position.index);
                unlogged.push_back(position);
                self.committing.insert(txn);
            }
            _ => self.doom(txn),
        }
    }

    /// Takes the changes of a transaction that pins every key it needs, and at least one.
    ///
    /// A connection may die at any time, and free its rows for another transaction. From here on such a rival waits
    /// for this one's fate. To rule out an earlier one, the caller asks the database once more, then [`Core::confirm`]s.
    pub fn seal(&mut self, txn: TxnId, changes: Bytes, seal: Seal, now: Time) {
        let (alters_schema, tables) = (seal.alters_schema, self.store.tables(txn));
        let usage = Some(self.store.usage(txn, seal.client)).filter(|usage| !usage.keys.is_empty());
        let (marker, mut rivals) = (self.marker(txn), self.store.rivals(txn));
        rivals.retain(|rival| self.is_undecided(*rival));
        match self.phases.get_mut(&txn) {
            Some(Phase::Running { chunks, .. }) if self.store.mark(txn) != PinMark::default() => {
                let stagers = self.node.peers().iter().filter(|_| !chunks.is_empty());
                let staging = stagers.map(|region| (region, now)).collect();
                let (chunks, features) = (std::mem::take(chunks), seal.features.names());
                let entry = Entry { changes, chunks, alters_schema, marker, usage, features, ..Entry::default() };
                let tables = Some(tables).filter(|tables| !(alters_schema || seal.concerns_all || tables.is_empty()));
                self.written.insert(txn, Written { tables, usage: entry.usage.clone(), is_ordered: false });
                self.phases.insert(txn, Phase::Sealed(Box::new(Sealed { entry, confirmed: false, rivals, staging })));
                self.committing.insert(txn);
            }
            _ => self.doom(txn),
        }
    }

    /// Proposes a sealed transaction. [`Event::Committed`], [`Event::Lost`] or [`Event::Doomed`] follows.
    pub fn confirm(&mut self, txn: TxnId) {
        if let Some(Phase::Sealed(sealed)) = self.phases.get_mut(&txn) {
            sealed.confirmed = true;
        }
    }

    pub(super) fn hear_staging(&mut self, from: Region, Staging { marker, through }: Staging, now: Time) {
        let txn = TxnId { born: marker.wrapping_sub(self.marker_offset), region: self.me as u32 };
        if let Some(Phase::Sealed(sealed)) = self.phases.get_mut(&txn) {
            if sealed.entry.chunks.last().is_some_and(|last| through < *last) {
                sealed.staging.entry(from).and_modify(|heard| *heard = now);
            } else {
                sealed.staging.remove(&from);
            }
        }
    }

    /// The database has committed the transaction together with its marker. [`Event::Acknowledged`] follows.
    pub fn committed_locally(&mut self, txn: TxnId) {
        let marker = self.marker(txn);
        if let (Some(&Phase::Committed(index)), Some(database)) = (self.phases.get(&txn), &mut self.database) {
            database.markers.insert(marker);
            // The client's next statement may well come before the applier has passed this entry.
            self.written
                .get(&txn)
                .and_then(|it| it.usage.as_ref())
                .into_iter()
                .for_each(|usage| self.store.used(self.me, usage));
            self.phases.insert(txn, Phase::Acknowledging(index));
            self.store.unpin(txn, PinMark::default());
        }
    }

    /// Forgets a transaction. If the log may have it and the database does not, later transactions could build on
    /// rows that it replaced: so the database counts as lost, and recovery writes the entry from the log.
    ///
    /// Tells whether that leaves anything to flush.
    pub fn end(&mut self, txn: TxnId) -> bool {
        let was_committing = self.committing.remove(&txn) && !matches!(self.phases.get(&txn), Some(Phase::Over));
        self.written.remove(&txn);
        match self.phases.remove(&txn) {
            Some(phase) if phase.in_flight().is_some() => self.lose_database(),
            Some(phase) => self.abandon_chunks(txn, &phase),
            None => {}
        }
        self.store.withdraw(txn);
        self.store.unpin(txn, PinMark::default());
        was_committing || !self.store.is_still()
    }

    /// Other regions may have staged them, and hold their locks until the log says that they are void.
    pub(super) fn abandon_chunks(&mut self, txn: TxnId, phase: &Phase) {
        if phase.first_chunk().is_some() {
            self.abandoned.push(self.marker(txn));
        }
    }

    /// It may yet be logged, and the database has not committed it.
    fn is_undecided(&self, txn: TxnId) -> bool {
        matches!(self.phases.get(&txn), Some(Phase::Sealed(_) | Phase::Proposed(_) | Phase::Committed(_)))
    }

    pub(super) fn doom(&mut self, txn: TxnId) {
        if let Some(phase @ (Phase::Running { .. } | Phase::Sealed(_) | Phase::Over)) = self.phases.get_mut(&txn) {
            let phase = std::mem::replace(phase, Phase::Over);
            self.abandon_chunks(txn, &phase);
            self.store.withdraw(txn);
            self.store.unpin(txn, PinMark::default());
            self.effects.events.push((txn, Event::Doomed));
        }
    }

    fn may_propose(&self, sealed: &Sealed, now: Time) -> bool {
        sealed.confirmed
            && self.pauses == 0
            && !sealed.rivals.iter().any(|rival| self.is_undecided(*rival))
            && sealed.staging.values().all(|heard| now >= *heard + STAGING_SILENCE_MAX)
    }

    pub(super) fn advance_commits(&mut self, now: Time) {
        while self.store.is_leading(self.me)
            && let Some(&marker) = self.abandoned.last()
        {
            if self.propose(self.me, &mut Entry { marker, abandoned: true, ..Entry::default() }, None, now).is_some() {
                self.abandoned.pop();
            }
        }
        for txn in self.committing.iter().copied().collect::<Vec<_>>() {
            self.advance_ordered(txn);
            match self.phases.get(&txn) {
                Some(Phase::Running { .. }) => self.advance_chunks(txn),
                Some(Phase::Sealed(sealed)) if self.may_propose(sealed, now) => self.propose_sealed(txn, now),
                Some(Phase::Proposed(position)) => match self.node.fate(self.me, *position) {
                    Fate::Open => {}
                    Fate::Committed => self.enter(txn, Phase::Committed(position.index), Event::Committed),
                    Fate::Lost => self.enter(txn, Phase::Over, Event::Lost),
                },
                Some(Phase::Acknowledging(index))
                    if *index
                        <= self
                            .node
                            .acknowledgeable(self.written.get(&txn).and_then(|it| it.tables.as_deref()), now) =>
                {
                    self.enter(txn, Phase::Over, Event::Acknowledged);
                }
                _ => {}
            }
        }
    }

    pub(super) fn enter(&mut self, txn: TxnId, phase: Phase, event: Event) {
        self.phases.insert(txn, phase);
        self.effects.events.push((txn, event));
    }

    fn advance_chunks(&mut self, txn: TxnId) {
        let Some(Phase::Running { unlogged, .. }) = self.phases.get_mut(&txn) else { return };
        while unlogged.pop_front_if(|position| self.node.fate(self.me, *position) == Fate::Committed).is_some() {
            self.effects.events.push((txn, Event::ChunkLogged));
        }
    }

    fn propose_sealed(&mut self, txn: TxnId, now: Time) {
        let Some(Phase::Sealed(mut sealed)) = self.phases.remove(&txn) else { return };
        sealed.entry.recolorings = self.store.departures(txn);
        let tables = self.written.get(&txn).and_then(|written| written.tables.clone());
        match self.propose(self.me, &mut sealed.entry, tables.as_deref(), now) {
            Some(position) if self.written.get(&txn).is_some_and(|it| it.is_ordered) => self.order(txn, position),
            Some(position) => drop(self.phases.insert(txn, Phase::Proposed(position))),
            None => {
                self.abandon_chunks(txn, &Phase::Sealed(sealed));
                self.enter(txn, Phase::Over, Event::Doomed);
            }
        }
    }
}
