//! The logs of all groups in one folder, so that one fsync serves them all.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use fjall::{Database, Keyspace, KeyspaceCreateOptions, PersistMode};
use parking_lot::{Mutex, MutexGuard};
use prost::Message as _;

use super::{Disk, StorageError, Write};
use crate::proto::{Acquaintance, Base, Identity, Notes, Roster};
use crate::{COLORS, Color, FORMAT, proto};

const CACHE_BYTES: u64 = 8 << 20;
const MEMTABLE_BYTES: u64 = 16 << 20;
/// Its few keys are written with every commit, and each version stays in memory until this is full.
const META_MEMTABLE_BYTES: u64 = 1 << 20;
/// One more than there are keyspaces. A worker that seals a memtable waits for room in the workers' own queue, so another
/// must be free to empty that. Otherwise nothing is ever flushed again, and memory grows with the log.
const WORKERS: usize = 3;
/// Entries before a cut go with later writes, this many at a time.
const REMOVALS_PER_COMMIT: usize = 16_384;
const IDENTITY_KEY: &str = "identity";
const NOTES_KEY: &str = "notes";
const WRITES_KEY: &str = "writes";

pub struct DurableLog {
    database: Database,
    entries: Keyspace,
    meta: Keyspace,
    identity: Identity,
    notes: Mutex<Notes>,
    /// Counts commits. Peers remember it, and so notice when an older copy of this folder is put back.
    writes: AtomicU64,
    /// For each color, the index up to which no entry is stored any more.
    removed: Mutex<[u64; COLORS]>,
    /// What is stored is for the next process, and this one must not overwrite it.
    is_retired: AtomicBool,
}

fn entry_key(color: Color, index: u64) -> Vec<u8> {
    [&[color as u8][..], &index.to_be_bytes()].concat()
}

fn state_key(color: Color) -> String {
    format!("state/{color}")
}

fn number(bytes: &[u8]) -> u64 {
    bytes.last_chunk().map_or(0, |bytes| u64::from_be_bytes(*bytes))
}

impl DurableLog {
    /// Opens the log of the region `name`. If there is none, makes one for a cluster of these founders.
    pub fn open(folder: &Path, name: &str, founded: &Roster) -> Result<Self, StorageError> {
        let database = Database::builder(folder).cache_size(CACHE_BYTES).worker_threads(WORKERS).open()?;
        let options = |bytes| move || KeyspaceCreateOptions::default().max_memtable_size(bytes);
        let entries = database.keyspace("entries", options(MEMTABLE_BYTES))?;
        let meta = database.keyspace("meta", options(META_MEMTABLE_BYTES))?;
        let stored = meta.get(IDENTITY_KEY)?.map(|stored| Identity::decode(&*stored)).transpose()?;
        let (identity, notes) = match stored {
            Some(identity) if identity.format > FORMAT => return Err(StorageError::NewerFormat(identity.format)),
            Some(identity) if identity.format == 1 => from_format_1(identity, &meta)?,
            Some(identity) => (identity, Notes::decode(meta.get(NOTES_KEY)?.as_deref().unwrap_or_default())?),
            None => {
                let region = founded.region(name).unwrap_or_default() as u32;
                let identity = Identity {
                    format: FORMAT,
                    region,
                    log_id: rand::random(),
                    name: name.into(),
                    ..Identity::default()
                };
                (identity, Notes { roster: Some(founded.clone()), is_blank: true, ..Notes::default() })
            }
        };
        if identity.name != name {
            return Err(StorageError::Foreign(format!("region {}", identity.name)));
        }
        let writes = meta.get(WRITES_KEY)?.map_or(0, |bytes| number(&bytes)).into();
        let log = Self {
            database,
            entries,
            meta,
            identity,
            notes: Mutex::new(notes),
            writes,
            removed: Mutex::default(),
            is_retired: false.into(),
        };
        log.store(&log.identity, &log.notes.lock())?;
        Ok(log)
    }

    fn store(&self, identity: &Identity, notes: &Notes) -> Result<(), StorageError> {
        let mut batch = self.database.batch().durability(Some(PersistMode::SyncAll));
        batch.insert(&self.meta, IDENTITY_KEY, identity.encode_to_vec());
        batch.insert(&self.meta, NOTES_KEY, notes.encode_to_vec());
        Ok(batch.commit()?)
    }

    pub fn identity(&self) -> &Identity {
        &self.identity
    }

    pub fn notes(&self) -> Notes {
        self.notes.lock().clone()
    }

    pub fn roster(&self) -> Roster {
        self.notes.lock().roster.clone().unwrap_or_default()
    }

    pub fn writes(&self) -> u64 {
        self.writes.load(Relaxed)
    }

    fn writable(&self) -> Result<MutexGuard<'_, Notes>, StorageError> {
        Some(self.notes.lock()).filter(|_| !self.is_retired.load(Relaxed)).ok_or(StorageError::Retired)
    }

    /// Returns once the change is on disk.
    pub fn note(&self, change: impl FnOnce(&mut Notes)) -> Result<(), StorageError> {
        let mut notes = self.writable()?;
        let mut changed = notes.clone();
        change(&mut changed);
        if changed != *notes {
            self.meta.insert(NOTES_KEY, changed.encode_to_vec())?;
            self.database.persist(PersistMode::SyncData)?;
            *notes = changed;
        }
        Ok(())
    }

    /// For what is no harm to lose. It is stored with the next commit.
    pub fn note_lazily<T>(&self, change: impl FnOnce(&mut Notes) -> T) -> T {
        change(&mut self.notes.lock())
    }

    /// Stores what the log is to be from the next start on. This process may write no more, and must end.
    pub fn become_other(&self, identity: &Identity, roster: Option<Roster>) -> Result<(), StorageError> {
        let mut notes = self.writable()?;
        if let Some(roster) = roster {
            // Whatever a blank log has heard, it heard from others that were as new.
            (notes.roster, notes.acquaintances) = (Some(roster), Default::default());
            (0..COLORS).try_for_each(|color| self.meta.remove(state_key(color)))?;
        }
        self.store(identity, &notes)?;
        self.is_retired.store(true, Relaxed);
        Ok(())
    }

    /// Stores any number of writes atomically, with one fsync.
    pub fn commit(&self, writes: &[Write]) -> Result<(), StorageError> {
        // A batch gives all its items one sequence number, so each key may stand in it only once.
        let (mut entries, mut states) = (BTreeMap::new(), BTreeMap::new());
        for write in writes {
            entries.extend(write.entries.iter().map(|entry| ((write.color, entry.index), entry)));
            states.insert(write.color, &write.state);
        }
        let mut batch = self.database.batch();
        for ((color, index), entry) in
            entries.into_iter().filter(|((color, index), _)| *index > states[color].cut_index)
        {
            batch.insert(&self.entries, entry_key(color, index), entry.encode_to_vec());
        }
        for (color, state) in states {
            batch.insert(&self.meta, state_key(color), state.encode_to_vec());
            self.obsolete(color, state.cut_index)?.into_iter().for_each(|key| batch.remove(&self.entries, key));
        }
        let (notes, count) = (self.writable()?, self.writes() + 1);
        batch.insert(&self.meta, NOTES_KEY, notes.encode_to_vec());
        batch.insert(&self.meta, WRITES_KEY, count.to_be_bytes());
        batch.commit()?;
        drop(notes);
        self.database.persist(PersistMode::SyncData)?;
        self.writes.store(count, Relaxed);
        Ok(())
    }

    fn obsolete(&self, color: Color, cut: u64) -> Result<Vec<fjall::Slice>, StorageError> {
        let removed = &mut self.removed.lock()[color];
        if *removed >= cut {
            return Ok(Vec::new());
        }
        let stored = self.entries.range(entry_key(color, *removed + 1)..=entry_key(color, cut));
        let keys: Vec<_> = stored.take(REMOVALS_PER_COMMIT).map(fjall::Guard::key).collect::<Result<_, _>>()?;
        *removed = keys.get(REMOVALS_PER_COMMIT - 1).map_or(cut, |last| number(last));
        Ok(keys)
    }
}

/// Format 1 had fixed members, each known by its log's id alone, and began with empty databases.
fn from_format_1(identity: Identity, meta: &Keyspace) -> Result<(Identity, Notes), StorageError> {
    let regions: Vec<_> = identity.regions.iter().map(|name| (name.clone(), String::new())).collect();
    let mut notes = Notes { roster: Some(Roster::founded(&regions)), base: Base::Empty.into(), ..Notes::default() };
    for peer in 0..regions.len() as u32 {
        let known =
            meta.get(format!("peer/{peer}"))?.map(|id| Acquaintance { log_id: number(&id), ..Acquaintance::default() });
        notes.acquaintances.extend(known.map(|known| (peer, known)));
    }
    let name = identity.regions.get(identity.region as usize).cloned().unwrap_or_default();
    Ok((Identity { format: FORMAT, regions: Vec::new(), name, ..identity }, notes))
}

impl Disk for DurableLog {
    fn state(&self, color: Color) -> Result<proto::GroupState, StorageError> {
        Ok(proto::GroupState::decode(self.meta.get(state_key(color))?.as_deref().unwrap_or_default())?)
    }

    fn entry(&self, color: Color, index: u64) -> Result<proto::Entry, StorageError> {
        match self.entries.get(entry_key(color, index))? {
            Some(stored) => Ok(proto::Entry::decode(&*stored)?),
            None if index <= self.state(color)?.cut_index => Err(StorageError::Compacted),
            None => Err(StorageError::Damaged(format!("entry {index} of color {color} is missing"))),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn open(folder: &Path, name: &str) -> Result<DurableLog, StorageError> {
        DurableLog::open(folder, name, &Roster::founded(&["eu", "us"].map(|name| (name.into(), String::new()))))
    }

    fn write(term: u64, indexes: std::ops::RangeInclusive<u64>, cut_index: u64) -> Write {
        let state = proto::GroupState { term, last_index: *indexes.end(), cut_index, ..Default::default() };
        let entries = indexes.map(|index| proto::Entry { term, index, data: "x".into(), members: None }).collect();
        Write { color: 1, number: 0, state, entries }
    }

    #[test]
    fn later_writes_overrule_and_cut_earlier_ones_across_a_reopening() {
        let folder = tempfile::tempdir().unwrap();
        let log = open(folder.path(), "eu").unwrap();
        log.commit(&[write(1, 1..=5, 0), write(2, 3..=4, 0)]).unwrap();
        log.commit(&[write(2, 4..=4, 1)]).unwrap();
        drop(log);
        let log = open(folder.path(), "eu").unwrap();
        assert_eq!((log.state(1).unwrap().last_index, log.writes()), (4, 2));
        assert_eq!([2, 3, 4].map(|index| log.entry(1, index).unwrap().term), [1, 2, 2]);
        assert!(matches!(log.entry(1, 1), Err(StorageError::Compacted)));
        assert_eq!(log.state(0).unwrap(), proto::GroupState::default());
    }

    #[test]
    fn another_regions_log_and_a_newer_format_are_refused() {
        let folder = tempfile::tempdir().unwrap();
        drop(open(folder.path(), "eu").unwrap());
        assert!(open(folder.path(), "us").err().unwrap().to_string().contains("belongs to region eu"));
        let log = open(folder.path(), "eu").unwrap();
        log.store(&Identity { format: 3, ..log.identity.clone() }, &Notes::default()).unwrap();
        drop(log);
        assert!(open(folder.path(), "eu").err().unwrap().to_string().contains("has format 3"));
    }

    #[test]
    fn a_torn_tail_loses_only_the_write_that_was_torn() {
        let folder = tempfile::tempdir().unwrap();
        let log = open(folder.path(), "eu").unwrap();
        let mut torn = write(1, 3..=3, 0);
        torn.entries[0].data = "the torn one".into();
        log.commit(&[write(1, 1..=2, 0)]).and(log.commit(&[torn])).unwrap();
        drop(log);
        let journal = folder
            .path()
            .read_dir()
            .unwrap()
            .flatten()
            .map(|it| it.path())
            .find(|it| it.extension().is_some_and(|it| it == "jnl"))
            .unwrap();
        let bytes = std::fs::read(&journal).unwrap();
        std::fs::write(&journal, &bytes[..bytes.windows(8).position(|it| it == b"torn one").unwrap()]).unwrap();
        let log = open(folder.path(), "eu").unwrap();
        assert_eq!((log.state(1).unwrap().last_index, log.writes()), (2, 1));
        log.commit(&[write(2, 3..=3, 0)]).unwrap();
    }
}
