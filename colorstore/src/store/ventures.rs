//! Ventures: requests for keys whose statement does not wait for them.
//!
//! Such a statement runs on rows that another region may be writing. Its result stands if the database has applied no
//! entry on those keys from before it ran until they are here: each region's entries on a key come before the one that
//! hands it on. An entry counts by all that its transaction pinned, since a lock or a child's share is a conflict too.
//!
//! A venture waits for keys to travel and never for a transaction, so it closes no cycle. A refusal is a loss.

use std::collections::{BTreeMap, BTreeSet};

use super::{Action, Answer, Patience, Store};
use crate::{KeyRange, Need, TableId, Time, TxnId, Usage, table_of};

/// For one venture, and the open ventures of one transaction. Past either, a statement waits for its keys.
const KEYS_MAX: usize = 256;
const OPEN_MAX: usize = 256;
/// A watch that has seen more counts as having seen every key.
const WATCHED_MAX: usize = 4096;
/// For so long after a loss, statements on its keys wait for them.
const CONTESTED_MS: u64 = 60_000;
const CONTESTED_MAX: usize = 10_000;

/// The keys of some entries' transactions.
#[derive(Debug, Default)]
struct Touched {
    ranges: Vec<KeyRange>,
    tables: BTreeSet<TableId>,
    is_all: bool,
}

impl Touched {
    fn of(usage: Option<&Usage>) -> Self {
        let Some(usage) = usage.filter(|usage| usage.is_complete) else {
            return Self { is_all: true, ..Self::default() };
        };
        let ranges = usage.keys.iter().cloned().map(KeyRange::prefix).chain(usage.others.iter().cloned()).collect();
        Self { ranges, tables: usage.tables.iter().copied().collect(), is_all: false }
    }

    fn add(&mut self, other: &Self) {
        self.is_all |= other.is_all || self.ranges.len() + self.tables.len() > WATCHED_MAX;
        if !self.is_all {
            self.ranges.extend_from_slice(&other.ranges);
            self.tables.extend(&other.tables);
        }
    }

    fn meets(&self, need: &Need) -> bool {
        self.is_all
            || table_of(&need.range.start).is_some_and(|table| self.tables.contains(&table))
            || self.ranges.iter().any(|range| range.overlaps(&need.range))
    }
}

#[derive(Debug, Default)]
pub(super) struct Ventures {
    /// By the id of each request: whose it is.
    owners: BTreeMap<TxnId, TxnId>,
    /// What has been applied since each transaction's latest statement began.
    watches: BTreeMap<TxnId, Touched>,
    /// By key: until when.
    contested: BTreeMap<Vec<u8>, u64>,
}

impl Ventures {
    /// The transaction that a request is for.
    pub fn owner(&self, request: TxnId) -> TxnId {
        self.owners.get(&request).copied().unwrap_or(request)
    }

    fn of(&self, txn: TxnId) -> impl Iterator<Item = TxnId> {
        self.owners.iter().filter(move |(_, owner)| **owner == txn).map(|(request, _)| *request)
    }
}

impl Store {
    /// Comes before a statement that may venture.
    pub fn watch_writes(&mut self, txn: TxnId) {
        self.ventures.watches.insert(txn, Touched::default());
    }

    /// Asks for keys of the statement that is being watched, before or after it has run. `request` is a new id. An
    /// [`Action::Settled`] follows. Gives false, and does nothing, if the statement must wait for its keys instead.
    pub fn venture(&mut self, txn: TxnId, request: TxnId, mut needs: Vec<Need>, now: Time) -> bool {
        let Ventures { watches, contested, .. } = &self.ventures;
        let is_contested = |need: &Need| contested.get(&need.range.start).is_some_and(|end| self.placement.now < *end);
        let is_safe =
            |touched: &Touched| needs.iter().all(|it| !(it.is_sparse() || touched.meets(it) || is_contested(it)));
        let open = Vec::from_iter(self.ventures.of(txn).filter_map(|request| self.requests.get(&request)));
        if needs.len() > KEYS_MAX || open.len() >= OPEN_MAX || !watches.get(&txn).is_some_and(is_safe) {
            return false;
        }
        // An earlier venture has been watching these for longer.
        let asked = || open.iter().flat_map(|request| &request.ask.needs);
        needs.retain(|need| !asked().any(|it| it.range == need.range && (need.shared || !it.shared)));
        if !needs.is_empty() {
            self.ventures.owners.insert(request, txn);
            self.request(request, needs, Patience::Refuse, now);
        }
        true
    }

    /// Whether one is open, or has an end that [`Store::poll`] has yet to give.
    pub fn has_ventures(&self, txn: TxnId) -> bool {
        let is_its = |action: &Action| matches!(action, Action::Settled { txn: owner, .. } if *owner == txn);
        self.ventures.of(txn).next().is_some() || self.actions.iter().any(is_its)
    }

    /// An entry of a transaction that the database lacked is about to be applied. Those that it overtakes lose now, so
    /// that their locks keep it waiting no longer than they must.
    pub fn foresee(&mut self, usage: Option<&Usage>) {
        if self.ventures.owners.is_empty() {
            return;
        }
        let touched = Touched::of(usage);
        let open = self.ventures.owners.keys().filter_map(|request| self.requests.get(request));
        let overtaken = open.filter(|request| request.ask.needs.iter().any(|need| touched.meets(need)));
        for request in Vec::from_iter(overtaken.map(|request| request.ask.txn)) {
            self.answer(request, Answer::Refused(Vec::new()));
        }
    }

    /// The database has applied such an entry. This comes before its recolorings.
    pub fn touched(&mut self, usage: Option<&Usage>) {
        self.foresee(usage);
        if !self.ventures.watches.is_empty() {
            let touched = Touched::of(usage);
            self.ventures.watches.values_mut().for_each(|watch| watch.add(&touched));
        }
    }

    /// What to do about the answer to a request that is still queued.
    pub(super) fn conclude(&mut self, request: TxnId, answer: Answer) -> Action {
        let Some(txn) = self.ventures.owners.remove(&request) else { return Action::Answer(request, answer) };
        let (contested, stands) = (&mut self.ventures.contested, answer == Answer::Pinned);
        if let Some(lost) = self.requests.get(&request).filter(|_| !stands) {
            if contested.len() >= CONTESTED_MAX {
                contested.clear();
            }
            let end = self.placement.now + CONTESTED_MS;
            contested.extend(lost.ask.needs.iter().map(|need| (need.range.start.clone(), end)));
        }
        Action::Settled { txn, stands }
    }

    pub(super) fn end_ventures(&mut self, txn: TxnId) {
        self.ventures.watches.remove(&txn);
        self.actions.retain(|action| !matches!(action, Action::Settled { txn: owner, .. } if *owner == txn));
    }

    /// Those that were asked for after the request of this number.
    pub(super) fn withdraw_ventures(&mut self, txn: TxnId, number: u64) {
        let is_later = |request: &TxnId| self.requests.get(request).is_none_or(|it| it.ask.number > number);
        for request in Vec::from_iter(self.ventures.of(txn).filter(is_later)) {
            self.ventures.owners.remove(&request);
            self.withdraw(request);
        }
    }
}
