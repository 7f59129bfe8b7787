//! Which local transactions hold which keys here. Pins are counts: the database locks between local transactions.

use std::collections::{BTreeMap, BTreeSet};

use crate::interval::IntervalMap;
use crate::{KeyRange, Need, TxnId};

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
    /// In the order taken, so that a savepoint can give back the newest.
    by_txn: BTreeMap<TxnId, Vec<Need>>,
}

impl Pins {
    pub fn transactions(&self) -> impl Iterator<Item = TxnId> {
        self.by_txn.keys().copied()
    }

    pub fn of(&self, txn: TxnId) -> &[Need] {
        self.by_txn.get(&txn).map_or(&[], Vec::as_slice)
    }

    pub fn holders<'a>(&'a self, range: &'a KeyRange) -> impl Iterator<Item = TxnId> + 'a {
        self.by_key.values(range).flatten().map(|pin| pin.txn)
    }

    /// Those that nobody but `own` pins.
    pub fn free_parts(&self, range: &KeyRange, own: Option<TxnId>) -> impl Iterator<Item = KeyRange> + use<> {
        self.by_key
            .pieces(range)
            .into_iter()
            .filter(move |(_, pins)| pins.iter().all(|pin| Some(pin.txn) == own))
            .map(|(part, _)| part)
    }

    pub fn holds(&self, txn: TxnId, range: &KeyRange) -> bool {
        self.by_key.values(range).all(|pins| has(pins, txn, true))
    }

    /// As `holds`, and not merely shared where the need is not.
    pub fn covers(&self, txn: TxnId, need: &Need) -> bool {
        self.by_key.values(&need.range).all(|pins| has(pins, txn, need.shared))
    }

    pub fn add(&mut self, txn: TxnId, need: &Need) {
        let new = Pin { txn, shared: need.shared };
        if !self.covers(txn, need) {
            self.by_key.update(&need.range, |pins| pins.insert(pins.partition_point(|pin| *pin < new), new));
            self.by_txn.entry(txn).or_default().push(need.clone());
        }
    }

    /// Drops all but a transaction's first `kept` pins.
    pub fn truncate(&mut self, txn: TxnId, kept: usize) {
        let Some(needs) = self.by_txn.get_mut(&txn) else { return };
        for need in needs.drain(kept.min(needs.len())..) {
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
            let pins = self
                .by_key
                .values(&need.range)
                .flat_map(|pins| pins.iter().take_while(|pin| !(pin.shared && need.shared)));
            rivals.extend(pins.map(|pin| pin.txn).filter(|other| *other != txn));
        }
        rivals
    }
}
