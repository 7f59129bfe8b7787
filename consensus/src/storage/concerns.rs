//! Where the newest entry on each table stands in a log, so that a read need not wait for those on other tables.

use std::collections::BTreeMap;

use crate::proto::Scope;

/// Past this many, all that is logged counts as being on every table.
const TABLES_MAX: usize = 10_000;

/// An index that was overruled stays, which only makes a read wait for more.
pub struct Concerns {
    all: u64,
    by_table: BTreeMap<u64, u64>,
}

impl Concerns {
    /// Nothing is known of the entries up to this one.
    pub fn after(index: u64) -> Self {
        Self { all: index, by_table: BTreeMap::new() }
    }

    /// The log ends with this entry now.
    pub fn note(&mut self, index: u64, scope: Option<Scope>) {
        match scope.filter(|_| self.by_table.len() < TABLES_MAX) {
            Some(scope) => self.by_table.extend(scope.tables.into_iter().map(|table| (table, index))),
            None => *self = Self::after(index),
        }
    }

    /// No entry after this one is on any of these tables.
    pub fn newest(&self, tables: &[u64]) -> u64 {
        tables.iter().filter_map(|table| self.by_table.get(table)).copied().fold(self.all, u64::max)
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn it_misses_no_entry_of_a_log_that_is_overruled_at_times() {
        let (mut dice, mut concerns) = (rand::rngs::StdRng::seed_from_u64(1), Concerns::after(0));
        let (mut log, mut skipped) = (Vec::<Option<u64>>::new(), 0);
        for _ in 0..3000 {
            log.truncate(log.len().saturating_sub(if dice.random_bool(0.1) { dice.random_range(1..6) } else { 0 }));
            let table = dice.random_bool(0.95).then(|| dice.random_range(0..4));
            log.push(table);
            concerns.note(log.len() as u64, table.map(|table| Scope { tables: vec![table] }));
            let read = dice.random_range(0..4);
            let right = log.iter().rposition(|table| table.is_none_or(|it| it == read)).map_or(0, |at| at + 1);
            assert!(concerns.newest(&[read]) >= right as u64);
            skipped += usize::from(concerns.newest(&[read]) < log.len() as u64);
        }
        assert!(skipped > 1000, "{skipped}");
    }
}
