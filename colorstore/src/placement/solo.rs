//! Notices a table whose rows only this region writes, in no order, and asks for ever more of their neighbours.

use std::collections::BTreeMap;

use crate::{KeyRange, SPACE_BYTES, TableId, table_of};

const TABLES_MAX: usize = 1024;
/// So many rows are fetched one by one first.
const FETCHES_MIN: u32 = 64;
/// No other region may have written the table for this long.
pub(super) const QUIET_MS: u64 = 60_000;
const FIRST_EXTENT: u64 = 16;
const FETCHES_PER_DOUBLING: u32 = 4;
const DOUBLINGS_MAX: u32 = 12;

#[derive(Debug, Default)]
struct Solo {
    shared_until: u64,
    fetches: u32,
}

#[derive(Debug, Default)]
pub struct Solos(BTreeMap<TableId, Solo>);

impl Solos {
    fn of(&mut self, key: &[u8]) -> Option<&mut Solo> {
        let table = table_of(key)?;
        if self.0.len() >= TABLES_MAX && !self.0.contains_key(&table) {
            self.0.clear();
        }
        Some(self.0.entry(table).or_default())
    }

    /// Another region has written this key.
    pub fn share(&mut self, key: &[u8], now: u64) {
        self.of(key).into_iter().for_each(|solo| *solo = Solo { shared_until: now + QUIET_MS, fetches: 0 });
    }

    pub fn is_alone(&mut self, key: &[u8], now: u64) -> bool {
        self.of(key).is_some_and(|solo| now >= solo.shared_until)
    }

    /// For a key that this region needs and lacks, and that nobody is known to have written. The extent lies below
    /// it, so it takes none of the ids that another region will generate.
    pub fn extent(&mut self, key: &[u8], now: u64) -> Option<KeyRange> {
        let is_integer =
            |(head, number): &(&[u8], &[u8; 8])| head.len() >= SPACE_BYTES && number.starts_with(&[0x80, 0]);
        let (head, number) = key.split_last_chunk().filter(is_integer)?;
        let solo = self.of(key).filter(|solo| now >= solo.shared_until)?;
        solo.fetches = solo.fetches.saturating_add(1);
        let doublings = (solo.fetches.checked_sub(FETCHES_MIN)? / FETCHES_PER_DOUBLING).min(DOUBLINGS_MAX);
        let first = u64::from_be_bytes(*number) - (FIRST_EXTENT << doublings);
        Some(KeyRange { start: [head, &first.to_be_bytes()].concat(), end: key.into() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sole_writer_takes_growing_extents_until_another_writes() {
        let key = |table: u8, id: u64| [&[0x80][..], &[table; 12], &(id | 1 << 63).to_be_bytes()].concat();
        let (mut solos, needed) = (Solos::default(), key(1, 1_000_000));
        let starts = Vec::from_iter((0..200).map(|_| solos.extent(&needed, 0).map(|extent| extent.start)));
        assert_eq!([&starts[62], &starts[63], &starts[199]], [&None, &Some(key(1, 999_984)), &Some(key(1, 934_464))]);
        solos.share(&key(2, 1), 0);
        assert_eq!(solos.extent(&needed, 0).unwrap().end, needed);
        solos.share(&key(1, 1), 0);
        assert!((0..200).all(|_| solos.extent(&needed, QUIET_MS - 1).is_none()));
        assert_eq!((0..64).filter_map(|_| solos.extent(&needed, QUIET_MS)).count(), 1);
    }
}
