//! A transaction's changes as its adapter made them, put together again from the entries that carried them.

use bytes::Bytes;
use consensus::storage::StorageError;
use protocol::{Due, Entry};

use crate::region::Region;

/// The fragments of a part whose end has yet to come.
#[derive(Default)]
pub(super) struct Fragments(Vec<Bytes>);

impl Fragments {
    /// Gives the part that this chunk ends, if it ends one.
    pub fn add(&mut self, entry: Entry) -> Option<Bytes> {
        if entry.is_continued {
            self.0.push(entry.chunk);
            return None;
        }
        Some(self.end_with(entry.chunk))
    }

    pub fn end_with(&mut self, last: Bytes) -> Bytes {
        if self.0.is_empty() {
            return last;
        }
        self.0.push(last);
        std::mem::take(&mut self.0).concat().into()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

pub(super) struct Parts<'a> {
    region: &'a Region,
    due: &'a Due,
    chunks: std::slice::Iter<'a, u64>,
    last: Option<Bytes>,
}

impl<'a> Parts<'a> {
    pub fn of(region: &'a Region, due: &'a Due) -> Self {
        Self { region, due, chunks: due.entry.chunks.iter(), last: Some(due.entry.changes.clone()) }
    }

    /// The last may be empty.
    pub async fn next(&mut self) -> Result<Option<Bytes>, StorageError> {
        let mut fragments = Fragments::default();
        for index in &mut self.chunks {
            if let Some(part) = fragments.add(self.region.entry(self.due.color, *index).await?) {
                return Ok(Some(part));
            }
        }
        Ok(self.last.take().map(|last| fragments.end_with(last)))
    }
}
