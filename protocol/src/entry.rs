//! What a log entry holds, and what regions send besides. Field numbers are a released format: add, never reuse.

use bytes::Bytes;
use colorstore::{Note, Recoloring, Usage};
use consensus::storage::StorageError;
use prost::Message as _;

use crate::Features;

#[derive(Clone, PartialEq, prost::Message)]
pub struct Entry {
    /// They take effect after the changes.
    #[prost(message, repeated, tag = 1)]
    pub recolorings: Vec<Recoloring>,
    /// A transaction's changes, or the last of them, in its adapter's encoding.
    #[prost(bytes = "bytes", tag = 2)]
    pub changes: Bytes,
    /// The indexes, in this log, of the chunks that come before `changes`.
    #[prost(uint64, repeated, tag = 3)]
    pub chunks: Vec<u64>,
    /// Changes that travel ahead of their transaction, and mean nothing until its entry names them.
    #[prost(bytes = "bytes", tag = 4)]
    pub chunk: Bytes,
    /// It changes the schema, so it is applied in a database transaction of its own.
    #[prost(bool, tag = 5)]
    pub alters_schema: bool,
    /// Names the transaction that the entry or the chunk belongs to. Its origin's database commits this with it.
    #[prost(fixed64, tag = 6)]
    pub marker: u64,
    /// The transaction was rolled back, after sending chunks.
    #[prost(bool, tag = 7)]
    pub abandoned: bool,
    /// The oldest chunk before it that a later entry may still name, or 0. The log cannot be cut past that.
    #[prost(uint64, tag = 8)]
    pub oldest_chunk: u64,
    #[prost(message, optional, tag = 9)]
    pub usage: Option<Usage>,
    /// The names of what a region must know in order to read it.
    #[prost(string, repeated, tag = 10)]
    pub features: Vec<String>,
    /// Its chunk is a fragment, which the transaction's next chunk goes on from, or else its `changes`.
    #[prost(bool, tag = 11)]
    pub is_continued: bool,
    /// Its chunk may go on from a fragment, and then begins inside a client's value. It must not be read by itself.
    #[prost(bool, tag = 12)]
    pub is_sequel: bool,
    /// Its chunk ends the transaction's changes, so a stage need put off nothing. Only a hint.
    #[prost(bool, tag = 13)]
    pub is_last: bool,
}

/// All that is read of an entry whose other fields may be of a later release.
#[derive(prost::Message)]
struct Needs {
    #[prost(string, repeated, tag = 10)]
    features: Vec<String>,
}

/// Comes before an entry that needs features. No message begins so, and so a release that knows of none stops there.
const MARK: u8 = 0;

impl Entry {
    pub fn to_payload(&self) -> Bytes {
        let mut payload = Vec::with_capacity(1 + self.encoded_len());
        payload.extend(self.features.first().map(|_| MARK));
        self.encode(&mut payload).expect("a vector grows");
        payload.into()
    }

    pub fn read(mut payload: Bytes) -> Result<Self, StorageError> {
        if payload.first() == Some(&MARK) {
            payload = payload.slice(1..);
            let Needs { features } = Needs::decode(payload.clone())?;
            if let Some(unknown) = features.into_iter().find(|name| Features::named(name).is_none()) {
                return Err(StorageError::UnknownFeature(unknown));
            }
        }
        Ok(Self::decode(payload)?)
    }

    pub fn is_transaction(&self) -> bool {
        !self.changes.is_empty() || !self.chunks.is_empty()
    }
}

/// How far a region has got with applying a transaction's chunks ahead of its entry.
#[derive(Clone, Copy, PartialEq, prost::Message)]
pub struct Staging {
    #[prost(fixed64, tag = 1)]
    pub marker: u64,
    /// The index of the last chunk that it has applied, or the greatest number if it has given up.
    #[prost(uint64, tag = 2)]
    pub through: u64,
}

#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Letter {
    #[prost(message, optional, tag = 1)]
    pub note: Option<Note>,
    #[prost(message, optional, tag = 2)]
    pub staging: Option<Staging>,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entry_stops_a_reader_that_lacks_what_it_needs() {
        let plain = Entry { changes: "rows".into(), ..Entry::default() };
        assert_eq!(plain.to_payload(), b"\x12\x04rows"[..]);
        let known = Entry { features: Features::all().names(), ..plain.clone() };
        assert_eq!(Entry::read(known.to_payload()).unwrap(), known);
        // This is how format 2 was first read.
        assert!(Entry::decode(known.to_payload()).is_err());
        let later = Entry { features: vec!["void".into(), "teleport".into()], ..plain };
        assert!(Entry::read(later.to_payload()).unwrap_err().to_string().contains("needs the feature \"teleport\""));
    }
}
