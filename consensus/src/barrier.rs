//! What a fresh read waits for.

use crate::group::Group;
use crate::{COLORS, Position, Tables, Time};

/// Opens when everything on its tables that was acknowledged before it began is applied. See [`crate::Node::is_open`].
#[derive(Debug)]
pub struct Barrier {
    began: Time,
    tables: Option<Vec<u64>>,
    targets: [Option<Position>; COLORS],
}

impl Barrier {
    pub fn new(began: Time, tables: Tables) -> Self {
        Self { began, tables: tables.map(Vec::from), targets: [None; COLORS] }
    }

    /// Whether no lease covers it, so that a leader must say how far its log goes.
    pub fn asks_leader(&self) -> bool {
        self.targets.iter().any(Option::is_none)
    }

    pub(crate) fn poll(&mut self, groups: &mut [Group], applied: &[u64], now: Time) -> bool {
        let mut open = true;
        for ((target, group), applied) in self.targets.iter_mut().zip(groups).zip(applied) {
            // A new leader may drop the entries that an older target counted on.
            if target.is_none_or(|target| target.index > *applied && target.term != group.term()) {
                *target = group.read_position(self.began, self.tables.as_deref(), now);
            }
            open &= target.is_some_and(|target| target.index <= *applied);
        }
        open
    }
}
