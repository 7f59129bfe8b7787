//! Gives up a log's oldest entries, and keeps those that a follower is still fetching.

use super::Group;
use crate::Time;
use crate::convert::raft_id;
use crate::storage::StorageError;

/// How far past its limit a log may grow for a follower that is catching up.
const GRACE_BYTES: u64 = 256 << 20;

impl Group {
    /// Gives up entries that are applied, up to `through` at most, while more than `kept_bytes` are stored.
    pub fn compact(&mut self, through: u64, kept_bytes: u64, now: Time) -> Result<(), StorageError> {
        let (log, before) = (&self.raft.raft.raft_log, self.log().state.cut_index);
        let has_grace = self.log().state.bytes < kept_bytes.saturating_add(GRACE_BYTES);
        let fetched = self.slowest_follower(now).filter(|_| has_grace).unwrap_or(u64::MAX);
        let through = through.min(log.applied).min(log.persisted).min(fetched);
        self.raft.mut_store().compact(through, kept_bytes)?;
        self.is_unsaved |= self.log().state.cut_index != before;
        Ok(())
    }

    /// One that was just sent the cut would otherwise find it moved on, again and again.
    fn slowest_follower(&self, now: Time) -> Option<u64> {
        let heard = self.peers().filter(|peer| self.leadership.as_ref().is_some_and(|it| it.hears(*peer, now)));
        heard.filter_map(|peer| Some(self.raft.raft.prs().get(raft_id(peer))?.matched)).min()
    }
}
