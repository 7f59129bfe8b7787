//! One group's log as Raft sees it: the newest entries in memory, the rest on disk.

use std::cell::Cell;
use std::collections::VecDeque;
use std::sync::Arc;

use raft::eraftpb::{Entry, HardState, Snapshot};
use raft::{GetEntriesContext, RaftState};

use super::concerns::Concerns;
use super::{Disk, StorageError, WINDOW_BYTES_MAX, read_record};
use crate::convert::{cut_in, entry_in, members_in, members_of};
use crate::{Color, proto};

/// Entries that are not yet committed and on disk stay in memory beyond this.
const TAIL_BYTES_MAX: usize = 4 << 20;
/// What catching a follower up may read from disk in one tick, so that it starves nothing else.
const READ_BYTES_PER_TICK: usize = 4 << 20;
/// What one step of compaction may read.
const COMPACTED_BYTES_MAX: u64 = 2 * WINDOW_BYTES_MAX;

pub struct Log {
    disk: Arc<dyn Disk>,
    color: Color,
    /// Its term, vote and commit index are as they were at the opening. Raft has the current ones.
    pub state: proto::GroupState,
    pub concerns: Concerns,
    tail: VecDeque<Entry>,
    tail_bytes: usize,
    read_budget: Cell<usize>,
}

fn weight(entry: &Entry) -> usize {
    size_of::<Entry>() + entry.data.len()
}

impl Log {
    /// `founders` are the members until an entry says otherwise.
    pub fn open(disk: Arc<dyn Disk>, color: Color, founders: proto::Members) -> Result<Self, StorageError> {
        let mut state = disk.state(color)?;
        if state.members.is_none() {
            (state.members, state.members_index) = (Some(founders), state.commit);
        }
        let last = (state.last_index > state.cut_index).then(|| disk.entry(color, state.last_index)).transpose()?;
        let tail: VecDeque<_> = last.map(entry_in).into_iter().collect();
        let tail_bytes = tail.iter().map(weight).sum();
        Ok(Self {
            disk,
            color,
            concerns: Concerns::after(state.last_index),
            state,
            tail,
            tail_bytes,
            read_budget: Cell::new(0),
        })
    }

    /// Drops some of the oldest entries, up to `through` at most, while more than `kept_bytes` are stored.
    pub fn compact(&mut self, through: u64, kept_bytes: u64) -> Result<(), StorageError> {
        let goal = kept_bytes.max(self.state.bytes.saturating_sub(COMPACTED_BYTES_MAX));
        while self.state.cut_index < through
            && self.state.bytes > goal
            && self.is_at_hand(self.state.cut_index + 1, self.state.bytes - kept_bytes)
        {
            let oldest = self.entry(self.state.cut_index + 1)?;
            self.state.bytes = self.state.bytes.saturating_sub(weight(&oldest) as u64);
            (self.state.cut_index, self.state.cut_term) = (oldest.index, oldest.term);
            self.tail_bytes -= self.tail.pop_front_if(|first| first.index == oldest.index).as_ref().map_or(0, weight);
        }
        Ok(())
    }

    /// Drops all, and goes on from where the leader says.
    pub fn restart_at(&mut self, cut: &proto::Cut) {
        (self.state.cut_index, self.state.cut_term, self.state.last_index) = (cut.index, cut.term, cut.index);
        (self.state.members_index, self.state.bytes, self.tail_bytes) = (cut.index, 0, 0);
        self.state.members_floor = cut.members_index;
        self.concerns = Concerns::after(cut.index);
        self.tail.clear();
    }

    pub fn renew_read_budget(&mut self) {
        self.read_budget.set(READ_BYTES_PER_TICK);
    }

    pub fn append(&mut self, entries: Vec<Entry>) {
        for entry in entries {
            while let Some(overruled) = self.tail.pop_back_if(|last| last.index >= entry.index) {
                self.tail_bytes -= weight(&overruled);
                self.state.bytes = self.state.bytes.saturating_sub(weight(&overruled) as u64);
            }
            let record = members_of(&entry).is_none().then(|| read_record(entry.data.clone()).ok()).flatten();
            self.concerns.note(entry.index, record.and_then(|record| record.scope));
            self.state.last_index = entry.index;
            self.state.bytes += weight(&entry) as u64;
            self.tail_bytes += weight(&entry);
            self.tail.push_back(entry);
        }
    }

    pub fn trim(&mut self, persisted: u64) {
        while self.tail_bytes > TAIL_BYTES_MAX
            && let Some(old) = self.tail.pop_front_if(|first| first.index < persisted.min(self.state.members_index))
        {
            self.tail_bytes -= weight(&old);
        }
    }

    fn in_tail(&self, index: u64) -> Option<&Entry> {
        self.tail.get(index.checked_sub(self.tail.front()?.index)? as usize)
    }

    /// Whether [`Log::entry`] would wait for no disk. If it would, about `bytes` from there on are fetched meanwhile.
    pub fn is_at_hand(&self, index: u64, bytes: u64) -> bool {
        // Later ones might yet be overruled. Only a restart leaves any of those on disk alone.
        let last = self.tail.front().map_or(0, |first| first.index - 1).min(self.state.members_index);
        index <= self.state.cut_index || index > last || self.disk.is_at_hand(self.color, index..=last, bytes)
    }

    pub fn entry(&self, index: u64) -> Result<Entry, StorageError> {
        match self.in_tail(index) {
            _ if index <= self.state.cut_index => Err(StorageError::Compacted),
            Some(entry) => Ok(entry.clone()),
            None => self.disk.entry(self.color, index).map(entry_in),
        }
    }
}

fn for_raft(error: StorageError) -> raft::Error {
    raft::StorageError::Other(error.into()).into()
}

impl raft::Storage for Log {
    fn initial_state(&self) -> raft::Result<RaftState> {
        let proto::GroupState { term, vote, commit, .. } = self.state;
        Ok(RaftState::new(
            HardState { term, vote, commit, ..Default::default() },
            self.state.members.as_ref().map(members_in).unwrap_or_default(),
        ))
    }

    fn entries(
        &self,
        low: u64,
        high: u64,
        max_size: impl Into<Option<u64>>,
        context: GetEntriesContext,
    ) -> raft::Result<Vec<Entry>> {
        let from_disk = self.in_tail(low).is_none();
        let can_wait = |index| context.can_async() && !self.is_at_hand(index, WINDOW_BYTES_MAX);
        if from_disk && context.can_async() && self.read_budget.get() == 0 || can_wait(low) {
            // Raft asks again when the follower next answers.
            return Err(raft::StorageError::LogTemporarilyUnavailable.into());
        }
        let max_size = max_size.into().unwrap_or(u64::MAX);
        let (mut entries, mut size) = (Vec::new(), 0);
        for index in (low..high).take_while(|index| *index == low || !can_wait(*index)) {
            let entry = self.entry(index).map_err(for_raft)?;
            size += weight(&entry);
            if size as u64 > max_size && !entries.is_empty() {
                break;
            }
            entries.push(entry);
        }
        if from_disk {
            self.read_budget.set(self.read_budget.get().saturating_sub(size));
        }
        Ok(entries)
    }

    fn term(&self, index: u64) -> raft::Result<u64> {
        match index {
            _ if index < self.state.cut_index => Err(raft::StorageError::Compacted.into()),
            _ if index == self.state.cut_index => Ok(self.state.cut_term),
            _ if index > self.state.last_index => Err(raft::StorageError::Unavailable.into()),
            _ => match self.in_tail(index) {
                Some(entry) => Ok(entry.term),
                None => self.entry(index).map(|entry| entry.term).map_err(for_raft),
            },
        }
    }

    fn first_index(&self) -> raft::Result<u64> {
        Ok(self.state.cut_index + 1)
    }

    fn last_index(&self) -> raft::Result<u64> {
        Ok(self.state.last_index)
    }

    /// It carries no rows, and every stored entry follows it. A database that is behind it is copied from another.
    fn snapshot(&self, _: u64, _: u64) -> raft::Result<Snapshot> {
        let state = &self.state;
        let (members, members_index) = (state.members.clone(), state.members_index.max(state.members_floor));
        Ok(cut_in(proto::Cut { index: state.cut_index, term: state.cut_term, members, members_index }))
    }
}
