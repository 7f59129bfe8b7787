//! The tables on which a region reads beyond its own rows, and so wants read leases.

use std::collections::BTreeMap;

use crate::{TableId, Time};

const FIRST_PATIENCE: Time = Time::from_secs(1);
const PATIENCE_MAX: Time = Time::from_secs(300);
/// With more than these, it wants a lease on everything.
const TABLES_MAX: usize = 256;

#[derive(Debug)]
struct Habit {
    read_at: Time,
    patience: Time,
}

impl Habit {
    fn lasts(&self, now: Time) -> bool {
        now < self.read_at + self.patience
    }
}

/// Nothing stands for all tables.
#[derive(Debug, Default)]
pub struct Interest(BTreeMap<Option<TableId>, Habit>);

impl Interest {
    /// Tells whether the scope has grown. The read then pays a round trip, so the lease is kept longer next time.
    pub fn note(&mut self, tables: Option<&[TableId]>, now: Time) -> bool {
        let mut grows = false;
        for table in tables.map_or(vec![None], |tables| tables.iter().copied().map(Some).collect()) {
            let is_held = [None, table].iter().any(|it| self.0.get(it).is_some_and(|habit| habit.lasts(now)));
            let habit = self.0.entry(table).and_modify(|habit| {
                habit.patience = if is_held { habit.patience } else { (4 * habit.patience).min(PATIENCE_MAX) };
            });
            habit.or_insert(Habit { read_at: now, patience: FIRST_PATIENCE }).read_at = now;
            grows |= !is_held;
        }
        grows
    }

    pub fn scope(&mut self, now: Time) -> Option<Vec<TableId>> {
        self.0.retain(|_, habit| now < habit.read_at + 2 * PATIENCE_MAX);
        let wanted = self.0.iter().filter(|(_, habit)| habit.lasts(now)).map(|(table, _)| *table);
        wanted.collect::<Option<Vec<_>>>().filter(|tables| tables.len() <= TABLES_MAX)
    }
}
