//! Turns what a statement can see into what it must wait for, and holds it back until the database has that.

use std::collections::BTreeMap;

use colorstore::Sight;
use consensus::{Barrier, COLORS, Node, Time, Vector};

use crate::Core;
use crate::delivery::Database;

/// What a read waits for.
#[derive(Debug)]
pub enum Freshness {
    /// All that was acknowledged before it began.
    Acknowledged(Barrier),
    /// A position that the client brought along.
    Position(Vector),
}

impl Freshness {
    fn is_reached(&mut self, node: &mut Node, database: Option<&Database>, now: Time) -> bool {
        database.is_some_and(|database| match self {
            Self::Acknowledged(barrier) => database.has_caught_up() && node.is_open(barrier, &database.applied, now),
            Self::Position(position) => position.iter().zip(&database.applied).all(|(wanted, has)| wanted <= has),
        })
    }
}

/// Those that wait, by their numbers.
#[derive(Default)]
pub(crate) struct Reads {
    waiting: BTreeMap<u64, Freshness>,
    count: u64,
}

impl Reads {
    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }
}

impl Core {
    /// Whether its read leases follow what its statements can see.
    pub fn narrows_leases(&self) -> bool {
        self.store.policy().leases && self.node.is_far()
    }

    /// Whether a read of all tables would now wait for entries that another read might skip.
    pub fn has_backlog(&self) -> bool {
        let lacks = |applied: &Vector| (0..COLORS).any(|it| it != self.me && applied[it] < self.node.last_index(it));
        self.store.policy().leases && self.applied().is_some_and(lacks)
    }

    /// For a read that takes the database as it is, but for `after`. It never sees less than an earlier one did.
    pub fn local_freshness(&self, after: Option<&Vector>) -> Freshness {
        let part = |vector: Option<&Vector>, color: usize| vector.and_then(|it| it.get(color)).copied().unwrap_or(0);
        let shown = Some(&self.shown).filter(|_| !self.database.as_ref().is_some_and(|database| database.is_stuck));
        Freshness::Position((0..COLORS).map(|color| part(after, color).max(part(shown, color))).collect())
    }

    pub fn freshness(&mut self, sight: &Sight, now: Time) -> Freshness {
        // The database has the newest version of a row that is here, and under the leader lease it is nowhere else.
        let is_here = |row| self.store.owns(row) && self.node.leading(self.me, now).is_some();
        let tables = match sight {
            Sight::All => None,
            Sight::Tables { rows: Some(rows), .. } if rows.iter().all(is_here) => Some(&[][..]),
            Sight::Tables { tables, .. } => Some(&tables[..]),
        };
        if self.narrows_leases() && self.interest.note(tables, now) {
            self.node.set_scope(self.interest.scope(now).as_deref());
        }
        Freshness::Acknowledged(Barrier::new(now, tables))
    }

    /// Gives `None` if the read may run at once, or else a number that [`crate::Effects::fresh`] will name.
    pub fn read(&mut self, mut freshness: Freshness, now: Time) -> Option<u64> {
        if freshness.is_reached(&mut self.node, self.database.as_ref(), now) {
            return None;
        }
        self.reads.count += 1;
        self.reads.waiting.insert(self.reads.count, freshness);
        Some(self.reads.count)
    }

    /// Whether it has no lease to go by, and so costs a round trip.
    pub fn asks_leader(&self, read: u64) -> bool {
        matches!(self.reads.waiting.get(&read), Some(Freshness::Acknowledged(barrier)) if barrier.asks_leader())
    }

    pub fn forget_read(&mut self, read: u64) {
        self.reads.waiting.remove(&read);
    }

    pub(crate) fn release_reads(&mut self, now: Time) {
        let (node, database) = (&mut self.node, self.database.as_ref());
        let fresh = self.reads.waiting.extract_if(.., |_, freshness| freshness.is_reached(node, database, now));
        self.effects.fresh.extend(fresh.map(|(read, _)| read));
    }
}
