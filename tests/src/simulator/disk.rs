//! Models of what survives a sidecar: its log and its database.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Mutex;

use colorstore::{KeyRange, Labels, Lane, TxnId};
use consensus::storage::{Disk, StorageError, Write};
use consensus::{Color, Vector, proto};

#[derive(Default)]
pub struct MemoryDisk {
    logs: Mutex<BTreeMap<Color, (proto::GroupState, Vec<proto::Entry>)>>,
}

impl MemoryDisk {
    pub fn store(&self, write: Write) {
        let mut logs = self.logs.lock().unwrap();
        let (state, entries) = logs.entry(write.color).or_default();
        *state = write.state;
        for entry in write.entries {
            entries.truncate(entry.index as usize - 1);
            entries.push(entry);
        }
    }
}

impl Disk for MemoryDisk {
    fn state(&self, color: Color) -> Result<proto::GroupState, StorageError> {
        Ok(self.logs.lock().unwrap().get(&color).map(|log| log.0).unwrap_or_default())
    }

    fn entry(&self, color: Color, index: u64) -> Result<proto::Entry, StorageError> {
        Ok(self.logs.lock().unwrap()[&color].1[index as usize - 1].clone())
    }
}

pub const ROWS: usize = 12;

pub fn key(row: usize) -> KeyRange {
    Lane::Plain.range(&[row as u8])
}

/// Each row is a counter, so a lost, repeated or misordered write shows as a wrong version.
pub type Versions = [u64; ROWS];

/// A simulated transaction's changes.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Changes {
    #[prost(message, required, tag = 1)]
    pub txn: TxnId,
    /// The version that each written row gets.
    #[prost(btree_map = "uint32, uint64", tag = 2)]
    pub writes: BTreeMap<u32, u64>,
    /// The whole database as the transaction could last have seen it.
    #[prost(uint64, repeated, tag = 3)]
    pub saw: Vec<u64>,
}

#[derive(Clone)]
pub struct Database {
    pub rows: Versions,
    pub applied: Vector,
    pub markers: BTreeSet<u64>,
    pub labels: Labels,
}

impl Database {
    pub fn new(regions: usize) -> Self {
        Self { rows: [0; ROWS], applied: vec![0; regions], markers: BTreeSet::new(), labels: Labels::initial(regions) }
    }

    pub fn write(&mut self, changes: &Changes) {
        let has_all_it_saw = changes.saw.iter().zip(&self.rows).all(|(saw, has)| saw <= has);
        assert!(has_all_it_saw, "invariant 4: {:?} is applied before something that it saw", changes.txn);
        for (row, version) in &changes.writes {
            let stored = &mut self.rows[*row as usize];
            assert_eq!(*stored + 1, *version, "invariant 5: row {row} misses or repeats a write, at {:?}", changes.txn);
            *stored = *version;
        }
    }
}
