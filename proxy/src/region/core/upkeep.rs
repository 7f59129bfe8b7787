//! What an operator and the passing of time ask of a region: members, compaction, pauses, and an orderly end.

use consensus::proto::Roster;
use consensus::storage::StorageError;
use consensus::{COLORS, Time, Vector};
use prost::Message as _;

use super::Core;
use super::commit::Phase;
use crate::region::entry::Entry;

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
    /// when this region's own has it, unless it has no database.
    pub fn compact(
        &mut self,
        recorded: &[Option<Vector>],
        has_database: bool,
        kept_bytes: u64,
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
                let oldest_chunk = Entry::decode(self.node.payload(color, safe)?)?.oldest_chunk;
                self.node.compact(color, if oldest_chunk == 0 { safe } else { oldest_chunk } - 1, kept_bytes)?;
            }
        }
        Ok(())
    }

    /// Holds back every transaction that is not yet proposed, or takes back one such pause.
    pub fn pause(&mut self, pauses: bool) {
        self.pauses = if pauses { self.pauses + 1 } else { self.pauses.saturating_sub(1) };
    }

    /// Whether the applied position tells all that the database has of this region's own transactions.
    pub fn is_quiet(&self) -> bool {
        self.phases.values().all(|phase| Phase::in_flight(phase).is_none())
            && self.applied().is_some_and(|applied| applied[self.me] >= self.node.committed(self.me))
    }

    pub fn has_transactions(&self) -> bool {
        !self.phases.is_empty()
    }

    /// Hands every lead on, and takes none again.
    pub fn retire(&mut self) {
        self.is_retiring = true;
        self.node.set_fit(false);
    }
}
