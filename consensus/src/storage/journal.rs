//! Looks at the store's files before the store opens them, and tells what a crash may leave from damage.
//!
//! The store would fail for good on a write with a page missing, and on the files of a first start that was killed. And
//! it would drop, in silence, all that follows a hole in the middle of a journal.

use std::fs::File;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use bytes::Buf;

use super::StorageError;

// A write is a start, its items, and an end with their checksum. This is version 3 of the store's format.
const START: u8 = 1;
const ITEM: u8 = 2;
const END: u8 = 3;
const MAGIC: &[u8] = b"FJL\x03";

fn skip(bytes: &mut &[u8], count: usize) -> Option<()> {
    bytes.split_off(..count).map(drop)
}

/// The length and the sequence number of the write that these bytes begin with, if it is whole.
fn whole_write(bytes: &[u8]) -> Option<(usize, u64)> {
    let mut rest = bytes.strip_prefix(&[START])?;
    let (count, number) = (rest.try_get_u32_le().ok()?, rest.try_get_u64_le().ok()?);
    let items = rest;
    for _ in 0..count {
        rest = rest.strip_prefix(&[ITEM])?;
        // Its kind, compression and keyspace.
        skip(&mut rest, 10)?;
        let key = rest.try_get_u16_le().ok()?;
        // Its value's length before compression.
        skip(&mut rest, 4)?;
        let value = rest.try_get_u32_le().ok()?;
        skip(&mut rest, usize::from(key) + value as usize)?;
    }
    let items = &items[..items.len() - rest.len()];
    rest = rest.strip_prefix(&[END])?;
    let checksum = rest.try_get_u64_le().ok()?;
    rest = rest.strip_prefix(MAGIC)?;
    (checksum == xxhash_rust::xxh3::xxh3_64(items)).then_some((bytes.len() - rest.len(), number))
}

enum Tail {
    Clean,
    /// One write that is not whole. Each is on disk before the next begins, so nobody has counted on it.
    Torn,
    /// Whole writes follow one that is not.
    Holed,
}

/// How many bytes of a journal are whole writes, and what follows them.
fn survey(journal: &[u8]) -> (usize, Tail) {
    let (mut whole, mut newest) = (0, 0);
    while let Some((length, number)) = whole_write(&journal[whole..]) {
        (whole, newest) = (whole + length, number);
    }
    let is_later_write = |at: usize| whole_write(&journal[at..]).is_some_and(|(_, number)| number > newest);
    let tail = match () {
        () if journal[whole..].iter().fold(0, |any, byte| any | byte) == 0 => Tail::Clean,
        () if (whole..journal.len()).any(is_later_write) => Tail::Holed,
        () => Tail::Torn,
    };
    (whole, tail)
}

fn children(folder: &Path) -> std::io::Result<Vec<PathBuf>> {
    match folder.read_dir() {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
        listing => listing?.map(|child| Ok(child?.path())).collect(),
    }
}

/// Oldest first.
pub(super) fn journals(folder: &Path) -> std::io::Result<Vec<PathBuf>> {
    let numbered = |path: PathBuf| Some((path.file_name()?.to_str()?.strip_suffix(".jnl")?.parse::<u64>().ok()?, path));
    let mut journals: Vec<_> = children(folder)?.into_iter().filter_map(numbered).collect();
    journals.sort();
    Ok(journals.into_iter().map(|(_, path)| path).collect())
}

/// Keyspace 0 is the store's own.
fn has_tables(folder: &Path) -> std::io::Result<bool> {
    for keyspace in children(&folder.join("keyspaces"))?.iter().filter(|it| !it.ends_with("0")) {
        if !children(&keyspace.join("tables"))?.is_empty() {
            return Ok(true);
        }
    }
    Ok(false)
}

fn lock(path: &Path) -> Result<File, StorageError> {
    let file = File::open(path)?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(std::fs::TryLockError::WouldBlock) => Err(StorageError::Disk(fjall::Error::Locked)),
        Err(std::fs::TryLockError::Error(error)) => Err(error.into()),
    }
}

/// Leaves a folder that the store can open with every whole write. Gives a lock that keeps other processes from this.
pub(super) fn mend(folder: &Path) -> Result<File, StorageError> {
    std::fs::create_dir_all(folder)?;
    let own_lock = lock(folder)?;
    // A release that does not lock the folder still holds the store's own lock.
    let _stores_lock = folder.join("lock").try_exists()?.then(|| lock(&folder.join("lock"))).transpose()?;
    let (journals, mut was_written) = (journals(folder)?, has_tables(folder)?);
    for (place, path) in journals.iter().enumerate() {
        let (whole, tail) = survey(&std::fs::read(path)?);
        was_written |= whole > 0 || !path.ends_with("0.jnl");
        match tail {
            Tail::Clean => {}
            Tail::Torn if place + 1 == journals.len() => {
                tracing::warn!("the log's last write was torn, and is dropped");
                let file = File::options().write(true).open(path)?;
                file.set_len(whole as u64).and_then(|()| file.sync_all())?;
            }
            Tail::Torn | Tail::Holed => {
                let path = path.display();
                return Err(StorageError::Damaged(format!(
                    "{path} cannot be read at byte {whole}, before later writes"
                )));
            }
        }
    }
    if was_written && (journals.is_empty() || !folder.join("version").try_exists()?) {
        return Err(StorageError::Damaged(format!("files are missing from {}", folder.display())));
    } else if !was_written {
        // Not even its identity was stored, so nobody has heard of this log.
        for path in journals.into_iter().chain(["version", "lock", "keyspaces"].map(|name| folder.join(name))) {
            match if path.is_dir() { std::fs::remove_dir_all(path) } else { std::fs::remove_file(path) } {
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                removed => removed?,
            }
        }
    }
    Ok(own_lock)
}
