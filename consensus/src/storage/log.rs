//! One group's log as Raft sees it: the newest entries in memory, the rest on disk.

use std::cell::Cell;
use std::collections::VecDeque;
use std::sync::Arc;

use raft::eraftpb::{ConfState, Entry, HardState, Snapshot};
use raft::{GetEntriesContext, RaftState};

use super::{Disk, StorageError};
use crate::convert::{entry_in, raft_id};
use crate::{Color, proto};

/// Entries that are not on disk yet stay in memory beyond this.
const TAIL_BYTES_MAX: usize = 4 << 20;
/// What catching a follower up may read from disk in one tick, so that it starves nothing else.
const READ_BYTES_PER_TICK: usize = 4 << 20;

pub struct Log {
    disk: Arc<dyn Disk>,
    color: Color,
    regions: usize,
    opened: proto::GroupState,
    last_index: u64,
    tail: VecDeque<Entry>,
    tail_bytes: usize,
    read_budget: Cell<usize>,
}

fn weight(entry: &Entry) -> usize {
    size_of::<Entry>() + entry.data.len()
}

impl Log {
    pub fn open(disk: Arc<dyn Disk>, color: Color, regions: usize) -> Result<Self, StorageError> {
        let opened = disk.state(color)?;
        let last_index = opened.last_index;
        let tail: VecDeque<_> = match last_index {
            0 => VecDeque::new(),
            _ => [entry_in(disk.entry(color, last_index)?)].into(),
        };
        let tail_bytes = tail.iter().map(weight).sum();
        Ok(Self { disk, color, regions, opened, last_index, tail, tail_bytes, read_budget: Cell::new(0) })
    }

    pub fn opened_state(&self) -> proto::GroupState {
        self.opened
    }

    pub fn renew_read_budget(&mut self) {
        self.read_budget.set(READ_BYTES_PER_TICK);
    }

    pub fn append(&mut self, entries: Vec<Entry>) {
        for entry in entries {
            while let Some(overruled) = self.tail.pop_back_if(|last| last.index >= entry.index) {
                self.tail_bytes -= weight(&overruled);
            }
            self.last_index = entry.index;
            self.tail_bytes += weight(&entry);
            self.tail.push_back(entry);
        }
    }

    pub fn trim(&mut self, persisted: u64) {
        while self.tail_bytes > TAIL_BYTES_MAX
            && let Some(old) = self.tail.pop_front_if(|first| first.index < persisted)
        {
            self.tail_bytes -= weight(&old);
        }
    }

    fn in_tail(&self, index: u64) -> Option<&Entry> {
        self.tail.get(index.checked_sub(self.tail.front()?.index)? as usize)
    }

    pub fn entry(&self, index: u64) -> Result<Entry, StorageError> {
        match self.in_tail(index) {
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
        let proto::GroupState { term, vote, commit, .. } = self.opened;
        Ok(RaftState::new(
            HardState { term, vote, commit, ..Default::default() },
            ConfState { voters: (0..self.regions).map(raft_id).collect(), ..Default::default() },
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
        if from_disk && context.can_async() && self.read_budget.get() == 0 {
            // Raft asks again when the follower next answers.
            return Err(raft::StorageError::LogTemporarilyUnavailable.into());
        }
        let max_size = max_size.into().unwrap_or(u64::MAX);
        let (mut entries, mut size) = (Vec::new(), 0);
        for index in low..high {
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
            0 => Ok(0),
            _ if index > self.last_index => Err(raft::StorageError::Unavailable.into()),
            _ => self.entry(index).map(|entry| entry.term).map_err(for_raft),
        }
    }

    fn first_index(&self) -> raft::Result<u64> {
        Ok(1)
    }

    fn last_index(&self) -> raft::Result<u64> {
        Ok(self.last_index)
    }

    /// Logs are kept whole, so no follower needs one.
    fn snapshot(&self, _: u64, _: u64) -> raft::Result<Snapshot> {
        Err(raft::StorageError::SnapshotTemporarilyUnavailable.into())
    }
}
