//! Changes that travel ahead of their entry. They mean nothing until it names them, but the other regions apply them
//! aside meanwhile, which is called staging.

use std::collections::BTreeMap;

use bytes::Bytes;
use colorstore::TxnId;
use consensus::{Fate, Region, Regions, Time};

use super::record::Phase;
use super::{Part, Path, Seal, Step};
use crate::{Core, Entry, Features, Staging};

/// Bounds what a large transaction has in memory, and what a small one queues behind.
const UNLOGGED_CHUNKS_MAX: usize = 16;
/// A region that says nothing of a transaction's chunks for this long is not waited for.
const STAGING_SILENCE_MAX: Time = Time::from_millis(1000);

/// What is left of a part.
pub(super) struct Sending {
    rest: Bytes,
    features: Features,
    /// `None` if it travels whole.
    fragment_bytes: Option<usize>,
    /// Its end is a chunk too. Otherwise the entry holds that.
    goes_ahead: bool,
    seal: Option<Seal>,
}

impl Sending {
    pub fn of(Part { changes, mut features, fragment_bytes, seal }: Part, follows_chunks: bool) -> Self {
        // Whole, it would hold up every other entry, and each lease.
        let fragment_bytes = fragment_bytes.filter(|bytes| changes.len() > 2 * bytes);
        if fragment_bytes.is_some() {
            features |= Features::FRAGMENTS;
        }
        let goes_ahead = match seal.as_ref().map(|seal| &seal.path) {
            None => true,
            Some(Path::Executed { is_slow, .. }) => *is_slow || follows_chunks || fragment_bytes.is_some(),
            // It must run in the log's order, so nothing of it can be staged.
            Some(Path::Ordered { .. }) => false,
        };
        Self { rest: changes, features, fragment_bytes, goes_ahead, seal }
    }

    /// The length of the next chunk, or 0 if there is none.
    fn next_length(&self) -> usize {
        match self.fragment_bytes {
            Some(bytes) if self.rest.len() > bytes => bytes,
            _ if self.goes_ahead => self.rest.len(),
            _ => 0,
        }
    }
}

/// The regions that are still staging a transaction's chunks, and when each was last heard. All that is logged after
/// the entry would wait for them there, so the entry waits for them here.
pub(super) struct Stagers(BTreeMap<Region, Time>);

impl Stagers {
    pub fn among(peers: Regions, entry: &Entry, now: Time) -> Self {
        Self(peers.iter().filter(|_| !entry.chunks.is_empty()).map(|region| (region, now)).collect())
    }

    pub fn are_done(&self, now: Time) -> bool {
        self.0.values().all(|heard| now >= *heard + STAGING_SILENCE_MAX)
    }
}

impl Core {
    /// Sends one chunk at most, since each is copied while all else waits. Its write to the disk brings the next flush.
    pub(super) fn send_ahead(&mut self, txn: TxnId, now: Time) {
        let record = self.transactions.record(txn);
        while record.unlogged.pop_front_if(|chunk| self.node.fate(self.me, *chunk) == Fate::Committed).is_some() {}
        let features = record.sending().features;
        record.features |= features;
        if record.unlogged.len() >= UNLOGGED_CHUNKS_MAX {
            return;
        } else if record.sending().next_length() > 0 && !self.send_chunk(txn, now) {
            return self.doom(txn, crate::Event::Doomed);
        }
        let sending = self.transactions.record(txn).sending();
        if sending.next_length() == 0 {
            match (std::mem::take(&mut sending.rest), sending.seal.take()) {
                (rest, Some(seal)) => self.seal(txn, rest, seal, now),
                (_, None) => self.instruct(txn, Phase::Running, Step::Drain),
            }
        }
    }

    /// Tells whether it could be proposed.
    fn send_chunk(&mut self, txn: TxnId, now: Time) -> bool {
        if !self.has_pin(txn) {
            return false;
        }
        let (marker, record) = (self.marker(txn), self.transactions.record(txn));
        let is_sequel = record.features.contains(Features::FRAGMENTS) && !record.chunks.is_empty();
        let (features, sending) = (record.features.names(), record.sending());
        let chunk = sending.rest.split_to(sending.next_length());
        let is_continued = !sending.rest.is_empty();
        let is_last = !is_continued && sending.seal.is_some();
        let mut entry = Entry { chunk, is_continued, is_sequel, is_last, marker, features, ..Entry::default() };
        let Some(position) = self.propose(self.me, &mut entry, Some(&[]), now) else { return false };
        let record = self.transactions.record(txn);
        record.chunks.push(position.index);
        record.unlogged.push_back(position);
        true
    }

    pub(crate) fn hear_staging(&mut self, from: Region, Staging { marker, through }: Staging, now: Time) {
        let Some(sealed) = self.transactions.by_marker(self.me, marker).and_then(|it| it.sealed()) else { return };
        if sealed.entry.chunks.last().is_some_and(|last| through < *last) {
            sealed.stagers.0.entry(from).and_modify(|heard| *heard = now);
        } else {
            sealed.stagers.0.remove(&from);
        }
    }

    pub(super) fn log_abandoned(&mut self, now: Time) {
        while self.store.is_leading(self.me)
            && let Some(&marker) = self.transactions.abandoned.last()
        {
            if self.propose(self.me, &mut Entry { marker, abandoned: true, ..Entry::default() }, None, now).is_some() {
                self.transactions.abandoned.pop();
            }
        }
    }
}
