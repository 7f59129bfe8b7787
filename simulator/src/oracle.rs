//! Sees all regions at once, and checks the design's invariants and promises against them.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hash, Hasher};

use colorstore::{Labels, Reason, TxnId};
use consensus::{COLORS, Color, Region};
use protocol::{Core, Due, Entry};

use crate::disk::{Changes, Database, ROWS, Versions, key};

/// What a run did, so that a test can tell that it was not an idle one.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    pub acknowledged: Vec<u64>,
    pub reads: u64,
    pub recolorings: u64,
    /// Those that no transaction needed.
    pub unasked: u64,
    /// Ticks that a dozing region took.
    pub dozed: u64,
    pub chunked: u64,
    pub ordered: u64,
    pub doomed: u64,
    pub lost: u64,
    pub deadlocks: u64,
    pub refused: u64,
    /// Ventures that stood, and those that lost.
    pub ventured: u64,
    pub overtaken: u64,
    /// Own entries that a region had to write from the log.
    pub replayed: u64,
    /// Databases that were replaced by a copy, logs that were lost or rolled back, and changes of members.
    pub copies: u64,
    pub forgotten: u64,
    pub rosters: u64,
    /// Of the logs, entry by entry.
    pub fingerprint: u64,
}

pub struct Oracle {
    logs: Vec<Vec<Entry>>,
    labels: Labels,
    rows: Versions,
    acknowledged: Versions,
    logged: BTreeMap<TxnId, (Color, u64)>,
    rolled_back: BTreeSet<TxnId>,
    /// What those that were logged before they ran must write, in every region.
    results: BTreeMap<TxnId, BTreeMap<u32, u64>>,
    pub tally: Tally,
}

impl Oracle {
    pub fn new(regions: usize) -> Self {
        Self {
            logs: vec![Vec::new(); COLORS],
            labels: Labels::initial(regions),
            rows: [0; ROWS],
            acknowledged: [0; ROWS],
            logged: BTreeMap::new(),
            rolled_back: BTreeSet::new(),
            results: BTreeMap::new(),
            tally: Tally { acknowledged: vec![0; COLORS], ..Tally::default() },
        }
    }

    /// Called for each entry that any region is given. The first to get it defines the one true history.
    pub fn delivered(&mut self, due: &Due, changes: Option<&Changes>) {
        if let Some(known) = self.logs[due.color].get(due.index as usize - 1) {
            assert_eq!(
                *known, due.entry,
                "invariant 5: regions disagree on entry {} of color {}",
                due.index, due.color
            );
            return;
        }
        assert_eq!(self.logs[due.color].len() as u64 + 1, due.index, "invariant 4: a log is delivered out of order");
        let committed = |(index, log): (&u64, &Vec<Entry>)| *index <= log.len() as u64;
        assert!(due.dependencies.iter().zip(&self.logs).all(committed), "invariant 4: a dependency is not committed");
        self.logs[due.color].push(due.entry.clone());

        if let Some(changes) = changes {
            let txn = changes.txn;
            assert_eq!(txn.color(), due.color, "invariant 2: {txn:?} is in another region's log");
            assert_eq!(self.logged.insert(txn, (due.color, due.index)), None, "invariant 2: {txn:?} is logged twice");
            assert!(!self.rolled_back.contains(&txn), "invariant 5: {txn:?} was reported as rolled back");
            if changes.writes.values().all(|version| *version == 0) {
                self.results
                    .insert(txn, changes.writes.keys().map(|row| (*row, self.rows[*row as usize] + 1)).collect());
                self.tally.ordered += 1;
            }
            for (row, version) in
                self.resolved(changes).writes.into_iter().map(|(row, version)| (row as usize, version))
            {
                assert!(self.labels.is_all(&key(row), due.color), "invariant 3: {txn:?} wrote another color's row");
                assert_eq!(self.rows[row] + 1, version, "invariant 3: {txn:?} lost an update of row {row}");
                self.rows[row] = version;
            }
            self.tally.chunked += u64::from(!due.entry.chunks.is_empty());
        }
        for recoloring in &due.entry.recolorings {
            assert!(self.labels.is_all(&recoloring.range, due.color), "invariant 1: a color gave away another's keys");
            self.labels.recolor(recoloring);
            self.tally.recolorings += 1;
            self.tally.unasked +=
                u64::from(matches!(recoloring.reason(), Reason::Correlation | Reason::Forecast | Reason::Budget));
        }
        let mut hasher = DefaultHasher::new();
        (self.tally.fingerprint, due.color, &due.dependencies, &due.entry.changes).hash(&mut hasher);
        self.tally.fingerprint = hasher.finish();
    }

    pub fn resolved(&self, changes: &Changes) -> Changes {
        Changes { writes: self.results.get(&changes.txn).unwrap_or(&changes.writes).clone(), ..changes.clone() }
    }

    pub fn rolled_back(&mut self, txn: TxnId) {
        assert!(!self.logged.contains_key(&txn), "invariant 5: {txn:?} is logged, yet reported as rolled back");
        self.rolled_back.insert(txn);
    }

    pub fn acknowledge(&mut self, changes: &Changes) {
        self.tally.acknowledged[changes.txn.color()] += 1;
        for (row, version) in &self.resolved(changes).writes {
            self.acknowledged[*row as usize] = self.acknowledged[*row as usize].max(*version);
        }
    }

    /// What a fresh read that begins now must see.
    pub fn acknowledged(&self) -> Versions {
        self.acknowledged
    }

    pub fn check_owners<'a>(&self, running: impl Iterator<Item = (Region, &'a Core)>, rows: usize) {
        let (mut leaders, mut owners) = (vec![None; self.logs.len()], [None; ROWS]);
        for (region, core) in running {
            let store = core.store();
            for color in (0..self.logs.len()).filter(|color| store.is_leading(*color)) {
                assert_eq!(leaders[color].replace(region), None, "invariant 3: two regions lead color {color}");
            }
            for row in (0..rows).filter(|row| store.owns(&key(*row))) {
                assert_eq!(owners[row].replace(region), None, "invariant 1: two regions own row {row}");
            }
        }
    }

    pub fn check_final(&self, database: &Database) {
        assert!(self.acknowledged.iter().zip(&self.rows).all(|(told, has)| told <= has), "promise 1: a commit is lost");
        assert_eq!(database.rows, self.rows, "invariant 5: a database lacks committed entries");
        assert_eq!(database.labels, self.labels, "invariant 1: a side table differs from the logs");
    }
}
