//! Notices an index in which only this region makes new keys, whatever their type and order.

use std::collections::BTreeMap;

use super::solo::QUIET_MS;
use crate::{KeyRange, Lane, SPACE_BYTES};

const INDEXES_MAX: usize = 1024;
/// So many requests fetch new keys one by one first.
const REQUESTS_MIN: u32 = 8;

#[derive(Debug, Default)]
struct Index {
    shared_until: u64,
    requests: u32,
    /// The number of the last, which may be for many keys.
    last_request: u64,
}

#[derive(Debug, Default)]
pub struct Makers(BTreeMap<Vec<u8>, Index>);

impl Makers {
    /// Generated ids have lanes of their own, and are left to those.
    fn of(&mut self, key: &[u8]) -> Option<&mut Index> {
        let space = key.get(..SPACE_BYTES).filter(|space| space[0] == Lane::Plain.byte())?;
        if self.0.len() >= INDEXES_MAX && !self.0.contains_key(space) {
            self.0.clear();
        }
        Some(self.0.entry(space.into()).or_default())
    }

    /// Another region has written this key, and nobody was known to have before.
    pub fn share(&mut self, key: &[u8], now: u64) {
        self.of(key).into_iter().for_each(|index| *index = Index { shared_until: now + QUIET_MS, ..Index::default() });
    }

    /// For a new key that this region lacks. Gives its whole index, once this region has proved to be alone there.
    pub fn extent(&mut self, key: &[u8], request: u64, now: u64) -> Option<KeyRange> {
        let index = self.of(key).filter(|index| now >= index.shared_until && index.last_request != request)?;
        (index.requests, index.last_request) = ((index.requests + 1) % REQUESTS_MIN, request);
        (index.requests == 0).then(|| KeyRange::prefix(key[..SPACE_BYTES].into()))
    }
}
