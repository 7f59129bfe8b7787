//! The logs of all groups in one folder, so that one fsync serves them all.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use fjall::{Database, Keyspace, KeyspaceCreateOptions, OwnedWriteBatch, PersistMode};
use parking_lot::{Mutex, MutexGuard};
use prost::Message as _;

use super::windows::Windows;
use super::{Disk, StorageError, Write, journal};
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
/// The store would keep many more open, and take them from clients.
const OPEN_TABLES_MAX: usize = 64;
/// The store's tables may take twice what their entries need, and this much, before they are written anew.
const SLACK_BYTES: u64 = 32 << 20;
const IDENTITY_KEY: &str = "identity";
const NOTES_KEY: &str = "notes";
const WRITES_KEY: &str = "writes";

pub struct DurableLog {
    database: Database,
    entries: Keyspace,
    meta: Keyspace,
    identity: Identity,
    /// Never held while the disk is waited for, since every beacon needs it.
    notes: Mutex<Notes>,
    /// Held from a write until it is on disk. So a crash can tear the last write only, and any other fault is damage.
    writing: Mutex<()>,
    windows: Windows,
    /// Counts commits. Peers remember it, and so notice when an older copy of this folder is put back.
    writes: AtomicU64,
    /// For each color, the index up to which no entry is stored any more.
    removed: Mutex<[u64; COLORS]>,
    /// What is stored is for the next process, and this one must not overwrite it.
    is_retired: AtomicBool,
    /// What `writes` was when the tables were last written anew.
    reclaimed_at: AtomicU64,
    _lock: std::fs::File,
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
        let lock = journal::mend(folder)?;
        let database = Database::builder(folder)
            .cache_size(CACHE_BYTES)
            .worker_threads(WORKERS)
            .max_cached_files(Some(OPEN_TABLES_MAX))
            .open()?;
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
            writing: Mutex::default(),
            windows: Windows::default(),
            reclaimed_at: 0.into(),
            _lock: lock,
        };
        log.store(log.database.batch(), &log.identity, &log.notes())?;
        Ok(log)
    }

    fn store(&self, batch: OwnedWriteBatch, identity: &Identity, notes: &Notes) -> Result<(), StorageError> {
        let mut batch = batch.durability(Some(PersistMode::SyncAll));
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

    fn writable(&self) -> Result<MutexGuard<'_, ()>, StorageError> {
        Some(self.writing.lock()).filter(|_| !self.is_retired.load(Relaxed)).ok_or(StorageError::Retired)
    }

    /// Returns once the change is on disk, and only then do others see it. `change` is called several times.
    pub fn note(&self, change: impl Fn(&mut Notes)) -> Result<(), StorageError> {
        let changed = || {
            let (before, mut notes) = self.note_lazily(|notes| (notes.clone(), notes.clone()));
            change(&mut notes);
            Some(notes).filter(|notes| *notes != before)
        };
        if changed().is_none() && !self.is_retired.load(Relaxed) {
            return Ok(());
        }
        let _writing = self.writable()?;
        if let Some(notes) = changed() {
            self.store(self.database.batch(), &self.identity, &notes)?;
            self.note_lazily(change);
        }
        Ok(())
    }

    /// For what is no harm to lose. It is stored with the next commit.
    pub fn note_lazily<T>(&self, change: impl FnOnce(&mut Notes) -> T) -> T {
        change(&mut self.notes.lock())
    }

    /// Stores what the log is to be from the next start on. This process may write no more, and must end.
    pub fn become_other(&self, identity: &Identity, roster: Option<Roster>) -> Result<(), StorageError> {
        let (_writing, mut notes, mut batch) = (self.writable()?, self.notes(), self.database.batch());
        if let Some(roster) = roster {
            // Whatever a blank log has heard, it heard from others that were as new.
            (notes.roster, notes.acquaintances) = (Some(roster), Default::default());
            (0..COLORS).for_each(|color| batch.remove(&self.meta, state_key(color)));
        }
        self.store(batch, identity, &notes)?;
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
        let (_writing, count) = (self.writable()?, self.writes() + 1);
        batch.insert(&self.meta, NOTES_KEY, self.note_lazily(|notes| notes.encode_to_vec()));
        batch.insert(&self.meta, WRITES_KEY, count.to_be_bytes());
        batch.commit()?;
        self.database.persist(PersistMode::SyncData)?;
        self.writes.store(count, Relaxed);
        Ok(())
    }

    /// Waits a while for something that [`Disk::is_at_hand`] has asked for, and reads it. Tells whether it has.
    pub fn read_ahead(&self) -> bool {
        self.windows.fill(|color, index| self.entry(color, index).ok())
    }

    /// Gives the room of cut entries back to the disk. The store alone would keep hundreds of megabytes of them.
    pub fn reclaim(&self) -> Result<(), StorageError> {
        // A full journal goes once all that it holds is in tables.
        if self.database.journal_count() > 1 {
            self.entries.rotate_memtable()?;
            self.meta.rotate_memtable()?;
        }
        let needed = (0..COLORS).map(|color| Ok(self.state(color)?.bytes)).sum::<Result<u64, StorageError>>()?;
        let is_bloated = self.entries.disk_space() > 2 * needed + SLACK_BYTES;
        if is_bloated && self.reclaimed_at.swap(self.writes(), Relaxed) != self.writes() {
            self.entries.rotate_memtable_and_wait()?;
            self.entries.major_compact()?;
            // The old tables' files go with the first flush after a later write.
            self.writable().and_then(|_writing| self.store(self.database.batch(), &self.identity, &self.notes()))?;
            self.meta.rotate_memtable()?;
        }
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
        if let Some(entry) = self.windows.entry(color, index) {
            return Ok(entry);
        }
        match self.entries.get(entry_key(color, index))? {
            Some(stored) => Ok(proto::Entry::decode(&*stored)?),
            None if index <= self.state(color)?.cut_index => Err(StorageError::Compacted),
            None => Err(StorageError::Damaged(format!("entry {index} of color {color} is missing"))),
        }
    }

    fn is_at_hand(&self, color: Color, indexes: RangeInclusive<u64>, bytes: u64) -> bool {
        self.windows.is_at_hand(color, indexes, bytes)
    }
}

#[cfg(test)]
#[path = "durable_tests.rs"]
mod tests;
