//! The logs of all groups in one folder, so that one fsync serves them all.

use std::path::Path;

use fjall::{Database, Keyspace, KeyspaceCreateOptions, PersistMode};
use prost::Message as _;

use super::{Disk, StorageError, Write};
use crate::{Color, FORMAT, Region, proto};

const CACHE_BYTES: u64 = 8 << 20;
const MEMTABLE_BYTES: u64 = 16 << 20;
const IDENTITY_KEY: &[u8] = b"identity";

pub struct DurableLog {
    database: Database,
    entries: Keyspace,
    meta: Keyspace,
    identity: proto::Identity,
}

fn entry_key(color: Color, index: u64) -> Vec<u8> {
    [&[color as u8][..], &index.to_be_bytes()].concat()
}

fn state_key(color: Color) -> String {
    format!("state/{color}")
}

impl DurableLog {
    /// Opens or makes the log of one region of one cluster. Refuses a log that was made for another.
    pub fn open(folder: &Path, regions: &[String], region: Region) -> Result<Self, StorageError> {
        let database = Database::builder(folder).cache_size(CACHE_BYTES).worker_threads(1).open()?;
        let options = || KeyspaceCreateOptions::default().max_memtable_size(MEMTABLE_BYTES);
        let (entries, meta) = (database.keyspace("entries", options)?, database.keyspace("meta", options)?);
        let identity = match meta.get(IDENTITY_KEY)? {
            Some(stored) => proto::Identity::decode(&*stored)?,
            None => {
                let (regions, region) = (regions.to_vec(), region as u32);
                let identity = proto::Identity { format: FORMAT, regions, region, log_id: rand::random() };
                meta.insert(IDENTITY_KEY, identity.encode_to_vec())?;
                database.persist(PersistMode::SyncAll)?;
                identity
            }
        };
        if identity.format > FORMAT {
            return Err(StorageError::NewerFormat(identity.format));
        }
        if identity.regions != regions || identity.region as usize != region {
            let owner = identity.regions.get(identity.region as usize).map_or("?", String::as_str);
            return Err(StorageError::Foreign(format!("region {owner} of {}", identity.regions.join(", "))));
        }
        Ok(Self { database, entries, meta, identity })
    }

    pub fn identity(&self) -> &proto::Identity {
        &self.identity
    }

    /// Stores any number of writes atomically, with one fsync.
    pub fn commit(&self, writes: &[Write]) -> Result<(), StorageError> {
        // A batch gives all its items one sequence number, so each key may stand in it only once.
        let (mut entries, mut states) = (std::collections::BTreeMap::new(), std::collections::BTreeMap::new());
        for write in writes {
            entries.extend(write.entries.iter().map(|entry| ((write.color, entry.index), entry)));
            states.insert(write.color, write.state);
        }
        let mut batch = self.database.batch().durability(Some(PersistMode::SyncData));
        for ((color, index), entry) in entries {
            batch.insert(&self.entries, entry_key(color, index), entry.encode_to_vec());
        }
        for (color, state) in states {
            batch.insert(&self.meta, state_key(color), state.encode_to_vec());
        }
        Ok(batch.commit()?)
    }

    /// Whether a peer still has the log that it had at first contact. One that lost it must not vote again.
    pub fn recognizes(&self, peer: Region, log_id: u64) -> Result<bool, StorageError> {
        let key = format!("peer/{peer}");
        if let Some(known) = self.meta.get(&key)? {
            return Ok(*known == log_id.to_be_bytes());
        }
        self.meta.insert(key, log_id.to_be_bytes())?;
        self.database.persist(PersistMode::SyncData)?;
        Ok(true)
    }
}

impl Disk for DurableLog {
    fn state(&self, color: Color) -> Result<proto::GroupState, StorageError> {
        Ok(proto::GroupState::decode(self.meta.get(state_key(color))?.as_deref().unwrap_or_default())?)
    }

    fn entry(&self, color: Color, index: u64) -> Result<proto::Entry, StorageError> {
        let missing = || StorageError::Damaged(format!("entry {index} of color {color} is missing"));
        Ok(proto::Entry::decode(&*self.entries.get(entry_key(color, index))?.ok_or_else(missing)?)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn names() -> Vec<String> {
        ["eu", "us"].map(String::from).to_vec()
    }

    fn write(term: u64, indexes: std::ops::RangeInclusive<u64>) -> Write {
        let state = proto::GroupState { term, vote: 1, commit: 0, last_index: *indexes.end() };
        let entries = indexes.map(|index| proto::Entry { term, index, data: "x".into() }).collect();
        Write { color: 1, number: 0, state, entries }
    }

    #[test]
    fn a_later_write_overrules_an_earlier_one_across_a_reopening() {
        let folder = tempfile::tempdir().unwrap();
        DurableLog::open(folder.path(), &names(), 0).unwrap().commit(&[write(1, 1..=5), write(2, 3..=4)]).unwrap();
        let log = DurableLog::open(folder.path(), &names(), 0).unwrap();
        assert_eq!(log.state(1).unwrap().last_index, 4);
        assert_eq!([2, 3, 4].map(|index| log.entry(1, index).unwrap().term), [1, 2, 2]);
        assert_eq!(log.state(0).unwrap(), proto::GroupState::default());
    }

    #[test]
    fn another_regions_log_and_a_replaced_peer_are_refused() {
        let folder = tempfile::tempdir().unwrap();
        assert!(DurableLog::open(folder.path(), &names(), 0).unwrap().recognizes(1, 7).unwrap());
        let refusal = DurableLog::open(folder.path(), &names(), 1).err().unwrap().to_string();
        assert!(refusal.contains("region eu of eu, us"), "{refusal}");
        let log = DurableLog::open(folder.path(), &names(), 0).unwrap();
        assert_eq!([7, 8].map(|log_id| log.recognizes(1, log_id).unwrap()), [true, false]);
    }
}
