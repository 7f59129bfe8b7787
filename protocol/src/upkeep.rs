//! What an operator and the passing of time ask of a region: members, compaction, pauses, and an orderly end.

use consensus::proto::Roster;
use consensus::storage::StorageError;
use consensus::{COLORS, Color, Time, Vector};

use crate::{Core, Entry};

impl Core {
    pub fn learn(&mut self, roster: &Roster) {
        self.node.learn(roster);
    }

    /// See [`consensus::Node::wish`].
    pub fn wish(&mut self, roster: Roster, now: Time) {
        self.node.wish(roster, now);
    }

    /// Cuts the logs down toward `kept_bytes` each, given what each region's database has on disk.
    ///
    /// An entry goes only when so many databases have it that every majority of regions includes one of them, and
    /// when this region's own has it, unless it has no database to wait for.
    pub fn compact(
        &mut self,
        recorded: &[Option<Vector>],
        has_database: bool,
        kept_bytes: u64,
        now: Time,
    ) -> Result<(), StorageError> {
        let seated = self.node.roster().seated();
        for color in 0..COLORS {
            let position = |region: usize| recorded.get(region)?.as_ref()?.get(color).copied();
            let mut positions: Vec<_> = seated.iter().filter_map(position).collect();
            positions.sort_by(|one, other| other.cmp(one));
            let own = if has_database { position(self.me).unwrap_or(0) } else { u64::MAX };
            let safe = positions
                .get(seated.count() - seated.majority())
                .map_or(0, |safe| own.min(*safe).min(self.node.committed(color)));
            if safe > self.node.cut(color) && self.node.stored_bytes(color) > kept_bytes {
                // A database that stands there may yet need the chunks of a transaction that was open there.
                self.node.compact(color, self.oldest_needed(color, safe)? - 1, kept_bytes, now)?;
            }
        }
        Ok(())
    }

    fn oldest_needed(&self, color: Color, position: u64) -> Result<u64, StorageError> {
        // Raft's own entries say nothing of chunks.
        for index in (self.node.cut(color) + 1..=position).rev() {
            let payload = self.node.payload(color, index)?;
            if !payload.is_empty() {
                return Ok(Some(Entry::read(payload)?.oldest_chunk).filter(|chunk| *chunk > 0).unwrap_or(index));
            }
        }
        Ok(1)
    }

    /// While the database does not answer, another region takes care of this one's keys.
    pub fn set_hung(&mut self, is_hung: bool) {
        if let Some(database) = &mut self.database {
            database.is_hung = is_hung;
        }
        self.tell_fitness();
    }

    /// Whether the database takes entries.
    pub fn is_applying(&self) -> bool {
        self.database.as_ref().is_some_and(|database| !database.is_stuck && !database.is_hung)
    }

    pub(crate) fn tell_fitness(&mut self) {
        self.node.set_fit(self.is_applying() && !self.is_retiring);
    }

    /// Holds back every transaction that is not yet proposed, or takes back one such pause.
    pub fn pause(&mut self, pauses: bool) {
        self.pauses = if pauses { self.pauses + 1 } else { self.pauses.saturating_sub(1) };
    }

    /// Whether the applied position tells all that the database has of this region's own transactions.
    pub fn is_quiet(&self) -> bool {
        let logged =
            self.node.committed(self.me).max(self.transactions.last_ordered.min(self.node.last_index(self.me)));
        self.transactions.first_in_flight().is_none()
            && self.applied().is_some_and(|applied| applied[self.me] >= logged)
    }

    pub fn has_transactions(&self) -> bool {
        !self.transactions.is_empty()
    }

    /// Hands every lead on, and takes none again.
    pub fn retire(&mut self) {
        self.is_retiring = true;
        self.tell_fitness();
    }
}
