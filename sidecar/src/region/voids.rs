//! The entries that an operator has made void. Beacons spread them, and no region ever forgets one.
//!
//! A region has **heeded** one once it knows that its database lacks that entry. From then on its applier passes over
//! it. A database that has the entry is replaced by a copy from a region that has heeded it.

use std::convert::Infallible;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use consensus::COLORS;
use consensus::proto::{Notes, Void};
use consensus::storage::StorageError;
use parking_lot::Mutex;
use protocol::EntryId;

use super::Region;

/// Each is in every beacon.
pub const VOIDS_MAX: usize = 1000;
const LOOK_GAP: Duration = Duration::from_millis(200);
const ASKING_TIME_MAX: Duration = Duration::from_secs(1);

pub struct Voids {
    /// Where what was in them is kept.
    pub folder: PathBuf,
    /// What an operator asks for. Only the applier can make it so, between two attempts.
    pub wish: Mutex<Option<EntryId>>,
}

fn add(notes: &mut Notes, entry: EntryId, is_heeded: bool) {
    match notes.voids.iter_mut().find(|void| EntryId::from(&**void) == entry) {
        Some(known) => known.is_heeded |= is_heeded,
        None => notes.voids.push(Void { color: entry.color as u32, index: entry.index, is_heeded }),
    }
}

impl Region {
    /// As an operator writes it.
    pub fn entry_name(&self, entry: EntryId) -> String {
        format!("{}:{}", self.log.roster().name(entry.color), entry.index)
    }

    pub fn void_file(&self, entry: EntryId) -> PathBuf {
        self.voids.folder.join(format!("{}-{}.txt", entry.color, entry.index))
    }

    pub fn voids(&self, are_heeded: bool) -> Vec<EntryId> {
        self.log.note_lazily(|it| it.voids.iter().filter(|it| it.is_heeded == are_heeded).map(EntryId::from).collect())
    }

    /// The entry is void, whether or not the database has it.
    pub fn declare_void(&self, entry: EntryId) -> Result<(), StorageError> {
        self.log.note(|notes| add(notes, entry, false))
    }

    /// The database lacks these entries, and is never to have them.
    pub fn heed(&self, entries: &[EntryId]) -> Result<(), StorageError> {
        self.log.note(|notes| entries.iter().for_each(|entry| add(notes, *entry, true)))
    }

    /// A copy that lacks these entries has replaced the database.
    pub fn heed_by_copy(&self, entries: &[EntryId]) -> Result<(), StorageError> {
        let heeded = self.voids(true);
        if entries.iter().any(|entry| !heeded.contains(entry)) {
            let end = self.look(|core, _| core.node().last_index(self.number));
            self.log.note(|notes| notes.purged_at = end)?;
        }
        self.heed(entries)
    }

    /// Those that a database at this position of the region's own color may have.
    pub fn doubtful_voids(&self, position: u64) -> Vec<EntryId> {
        let notes = self.log.notes();
        notes
            .voids
            .iter()
            .filter(|void| !void.is_heeded || notes.purged_at > 0 && position <= notes.purged_at)
            .map(EntryId::from)
            .collect()
    }

    pub fn voids_heeded_by(&self, peer: usize) -> Vec<EntryId> {
        let theirs = self.mesh.news(peer).map(|(beacon, _)| beacon.voids).unwrap_or_default();
        theirs.iter().filter(|void| void.is_heeded).map(EntryId::from).filter(|entry| entry.color < COLORS).collect()
    }

    /// Whether a copy from that region would have none of the void entries that are known here.
    pub fn is_heeded_by(&self, peer: usize) -> bool {
        let theirs = self.voids_heeded_by(peer);
        self.log.notes().voids.iter().all(|void| theirs.contains(&void.into()))
    }

    pub(super) async fn learn_voids(&self) -> Result<Infallible, StorageError> {
        loop {
            self.pause(LOOK_GAP).await;
            self.note_voids()?;
        }
    }

    fn note_voids(&self) -> Result<(), StorageError> {
        let heard = (0..COLORS).filter_map(|peer| self.mesh.news(peer)).flat_map(|(beacon, _)| beacon.voids);
        let heard: Vec<_> = heard.map(|void| EntryId::from(&void)).filter(|entry| entry.color < COLORS).collect();
        if !heard.is_empty() {
            self.log.note(|notes| heard.iter().for_each(|entry| add(notes, *entry, false)))?;
        }
        Ok(())
    }

    /// Comes before a database is served, which may have an entry that was made void while its sidecar was away. A region
    /// that hears from nobody can serve only local reads.
    pub async fn ask_for_voids(&self) -> Result<(), StorageError> {
        let (peers, began) = (self.log.roster().seated().without(self.number), Instant::now());
        while peers.count() > 0
            && peers.iter().all(|peer| self.mesh.news(peer).is_none())
            && began.elapsed() < ASKING_TIME_MAX
        {
            tokio::time::sleep(LOOK_GAP / 10).await;
        }
        self.note_voids()
    }

    /// Returns when there is one that is not heeded.
    pub async fn new_void(&self) {
        while self.voids(false).is_empty() {
            self.pause(LOOK_GAP).await;
        }
    }
}
