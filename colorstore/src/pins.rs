//! Which local transactions hold which keys here. Pins are counts: the database locks between local transactions.

use std::collections::{BTreeMap, BTreeSet};

use crate::interval::IntervalMap;
use crate::{KeyRange, Need, TxnId};

/// What one transaction may have of sparse pins. Its further ones take their whole ranges.
const SPARSE_PINS_MAX: usize = 64;
const SPARSE_BYTES_MAX: usize = 16 << 20;

/// Those that are not shared sort first, as a key may have thousands that are.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Pin {
    shared: bool,
    txn: TxnId,
}

fn has(pins: &[Pin], txn: TxnId, may_be_shared: bool) -> bool {
    let has = |shared| pins.binary_search(&Pin { shared, txn }).is_ok();
    has(false) || may_be_shared && has(true)
}

#[derive(Debug, Default)]
pub struct Pins {
    by_key: IntervalMap<Vec<Pin>>,
    /// These are not in `by_key`.
    sparse: Vec<(TxnId, Need)>,
    /// In the order taken, so that a savepoint can give back the newest.
    by_txn: BTreeMap<TxnId, Vec<Need>>,
    /// Its ventures' pins are at the front of those. They come at any time, so a savepoint tells them by these: the
    /// number of each one's request.
    staked: BTreeMap<TxnId, Vec<u64>>,
}

impl Pins {
    pub fn transactions(&self) -> impl Iterator<Item = TxnId> {
        self.by_txn.keys().copied()
    }

    pub fn of(&self, txn: TxnId) -> &[Need] {
        self.by_txn.get(&txn).map_or(&[], Vec::as_slice)
    }

    /// Those that it has taken after its first `kept`, but for its ventures'.
    pub fn since(&self, txn: TxnId, kept: usize) -> &[Need] {
        self.of(txn).get(self.staked(txn) + kept..).unwrap_or_default()
    }

    fn staked(&self, txn: TxnId) -> usize {
        self.staked.get(&txn).map_or(0, Vec::len)
    }

    fn sparse_of(&self, txn: TxnId) -> impl Iterator<Item = &Need> {
        self.sparse.iter().filter(move |(holder, _)| *holder == txn).map(|(_, pin)| pin)
    }

    pub fn has_room_for_sparse(&self, txn: TxnId) -> bool {
        self.sparse_of(txn).count() < SPARSE_PINS_MAX
            && self.sparse_of(txn).map(|pin| pin.picks.len()).sum::<usize>() < SPARSE_BYTES_MAX
    }

    pub fn holders<'a>(&'a self, need: &'a Need) -> impl Iterator<Item = TxnId> + 'a {
        let sparse = self.sparse.iter().filter(|(_, pin)| pin.meets(need)).map(|(holder, _)| *holder);
        self.by_key.touched(need).flatten().map(|pin| pin.txn).chain(sparse)
    }

    /// Where pins begin and end, in and around this range.
    pub fn edges<'a>(&'a self, range: &KeyRange) -> impl Iterator<Item = &'a [u8]> {
        let sparse = self.sparse.iter().flat_map(|(_, pin)| [&pin.range.start[..], &pin.range.end[..]]);
        self.by_key.boundaries_at(range).map(|(key, _)| key).chain(sparse)
    }

    pub fn holds(&self, txn: TxnId, need: &Need) -> bool {
        self.has(txn, need, true)
    }

    /// As `holds`, and not merely shared where the need is not.
    pub fn covers(&self, txn: TxnId, need: &Need) -> bool {
        self.has(txn, need, need.shared)
    }

    fn has(&self, txn: TxnId, need: &Need, may_be_shared: bool) -> bool {
        let is_pinned = |pins: &Vec<Pin>| has(pins, txn, may_be_shared);
        self.by_key.touched(need).all(is_pinned) || {
            let sparse = Vec::from_iter(self.sparse_of(txn).filter(|pin| may_be_shared || !pin.shared));
            need.is_within(&sparse, |gap| self.by_key.values(gap).all(is_pinned))
        }
    }

    pub fn add(&mut self, txn: TxnId, need: &Need) {
        if !self.covers(txn, need) {
            self.insert(txn, need, self.of(txn).len());
        }
    }

    /// A venture's pin, which must outlast any later one of the same key.
    pub fn stake(&mut self, txn: TxnId, need: &Need, request: u64) {
        assert!(!need.is_sparse(), "sparse pins leave in the order of their coming");
        let numbers = self.staked.entry(txn).or_default();
        let place = numbers.partition_point(|number| *number <= request);
        numbers.insert(place, request);
        self.insert(txn, need, place);
    }

    fn insert(&mut self, txn: TxnId, need: &Need, place: usize) {
        let new = Pin { txn, shared: need.shared };
        if need.is_sparse() {
            self.sparse.push((txn, need.clone()));
        } else {
            self.by_key.update(&need.range, |pins| pins.insert(pins.partition_point(|pin| *pin < new), new));
        }
        self.by_txn.entry(txn).or_default().insert(place, need.clone());
    }

    /// Drops what [`Self::since`] gives, and the pins of its ventures that were asked for after `request`.
    pub fn truncate(&mut self, txn: TxnId, kept: usize, request: u64) {
        let staked = self.staked(txn);
        let Some(needs) = self.by_txn.get_mut(&txn) else { return };
        let numbers = self.staked.remove(&txn).into_iter().flatten();
        let numbers = Vec::from_iter(numbers.take_while(|number| *number <= request));
        let mut dropped = needs.split_off((staked + kept).min(needs.len()));
        dropped.extend(needs.drain(numbers.len()..staked));
        if !numbers.is_empty() {
            self.staked.insert(txn, numbers);
        }
        for need in dropped {
            if need.is_sparse() {
                let newest = self.sparse.iter().rposition(|(holder, _)| *holder == txn);
                self.sparse.remove(newest.expect("each sparse pin is listed"));
                continue;
            }
            self.by_key.update(&need.range, |pins| {
                if let Ok(at) = pins.binary_search(&Pin { txn, shared: need.shared }) {
                    pins.remove(at);
                }
            });
        }
        if needs.is_empty() {
            self.by_txn.remove(&txn);
        }
    }

    /// The other transactions that pin a key of this one, where at least one of the two may change it.
    pub fn rivals(&self, txn: TxnId) -> BTreeSet<TxnId> {
        let mut rivals = BTreeSet::new();
        for need in self.of(txn) {
            let pins =
                self.by_key.touched(need).flat_map(|pins| pins.iter().take_while(|pin| !(pin.shared && need.shared)));
            let sparse = self.sparse.iter().filter(|(_, pin)| !(pin.shared && need.shared) && pin.meets(need));
            rivals.extend(pins.map(|pin| pin.txn).chain(sparse.map(|(holder, _)| *holder)));
        }
        rivals.remove(&txn);
        rivals
    }
}
