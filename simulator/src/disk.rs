//! Models of what survives a sidecar: its log and its database.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Mutex;

use colorstore::{KeyRange, Labels, Lane, TableId, TxnId};
use consensus::storage::{Disk, StorageError, Write};
use consensus::{COLORS, Color, Vector, proto};

type Logs = BTreeMap<Color, (proto::GroupState, BTreeMap<u64, proto::Entry>)>;

#[derive(Default)]
pub struct MemoryDisk(Mutex<Logs>);

impl MemoryDisk {
    pub fn store(&self, write: Write) {
        let mut logs = self.0.lock().unwrap();
        let (state, entries) = logs.entry(write.color).or_default();
        entries.extend(write.entries.into_iter().map(|entry| (entry.index, entry)));
        while let Some(obsolete) = entries.first_entry().filter(|first| *first.key() <= write.state.cut_index) {
            obsolete.remove();
        }
        *state = write.state;
    }

    pub fn backup(&self) -> Self {
        Self(Mutex::new(self.0.lock().unwrap().clone()))
    }
}

impl Disk for MemoryDisk {
    fn state(&self, color: Color) -> Result<proto::GroupState, StorageError> {
        Ok(self.0.lock().unwrap().get(&color).map(|log| log.0.clone()).unwrap_or_default())
    }

    fn entry(&self, color: Color, index: u64) -> Result<proto::Entry, StorageError> {
        self.0.lock().unwrap()[&color].1.get(&index).cloned().ok_or(StorageError::Compacted)
    }
}

pub const ROWS: usize = 12;

const TABLES: usize = 3;

pub fn table(row: usize) -> TableId {
    0x100 + (row * TABLES / ROWS) as u64
}

pub fn key(row: usize) -> KeyRange {
    Lane::Plain.range(&[&table(row).to_be_bytes()[..], &[0; 4], &(row as u64 ^ 1 << 63).to_be_bytes()].concat())
}

/// Each row is a counter, so a lost, repeated or misordered write shows as a wrong version.
pub type Versions = [u64; ROWS];

/// A simulated transaction's changes.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Changes {
    #[prost(message, required, tag = 1)]
    pub txn: TxnId,
    /// The version that each written row gets, or 0 if that follows from its place in the logs.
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
        Self { rows: [0; ROWS], applied: vec![0; COLORS], markers: BTreeSet::new(), labels: Labels::initial(regions) }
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
