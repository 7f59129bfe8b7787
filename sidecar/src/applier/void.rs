//! Passes over void entries, and keeps what was in them.

use std::io::Write as _;
use std::os::unix::fs::DirBuilderExt;

use bytes::Bytes;
use consensus::storage::StorageError;
use protocol::{Batch, Due};

use super::Life;
use super::parts::Parts;
use crate::region::{EntryId, Region};

/// Their recolorings stand, since later entries rest on those.
pub(super) async fn empty(life: &Life, batch: &mut Batch) -> Result<(), StorageError> {
    let voids = life.region.voids(true);
    for due in batch.entries.iter_mut().filter(|due| due.has_changes() && voids.contains(&due.id())) {
        keep(life, due).await?;
        tracing::warn!("the entry {} is void, and is passed over", life.region.entry_name(due.id()));
        (due.entry.changes, due.entry.chunks, due.entry.abandoned) = (Bytes::new(), Vec::new(), true);
    }
    Ok(())
}

/// Returns once the entry's changes are in its file, on disk.
pub(super) async fn keep(life: &Life, due: &Due) -> Result<(), StorageError> {
    let (mut file, mut parts) = (KeptFile::begin(&life.region, due.id())?, Parts::of(&life.region, due));
    while let Some(part) = parts.next().await? {
        file.write(&life.database.describe(&part))?;
    }
    Ok(file.finish()?)
}

/// It has its name only once it is whole.
pub struct KeptFile {
    file: std::fs::File,
    path: std::path::PathBuf,
}

impl KeptFile {
    pub fn begin(region: &Region, entry: EntryId) -> std::io::Result<Self> {
        std::fs::DirBuilder::new().recursive(true).mode(0o700).create(&region.voids.folder)?;
        let path = region.void_file(entry);
        let mut kept = Self { file: std::fs::File::create(path.with_extension("new"))?, path };
        kept.write(&format!("The entry {} is void. It would have done this:", region.entry_name(entry)))?;
        Ok(kept)
    }

    pub fn write(&mut self, lines: &str) -> std::io::Result<()> {
        writeln!(self.file, "{}", lines.strip_suffix('\n').unwrap_or(lines))
    }

    pub fn finish(self) -> std::io::Result<()> {
        self.file.sync_all()?;
        std::fs::rename(self.path.with_extension("new"), &self.path)?;
        self.path.ancestors().skip(1).take(2).try_for_each(|folder| std::fs::File::open(folder)?.sync_all())
    }
}
