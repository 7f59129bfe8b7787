//! Keys and ranges of them.
//!
//! A key's first byte is its lane, which decides its color until it is first recolored. So a new table needs no
//! labels, and a region starts out owning its own stripe of generated ids and its own share of every shared lock.

use bytes::Bytes;

use crate::{Color, Reason};

/// Generated ids are dealt out modulo this, which is therefore the most regions that a cluster can have.
pub const STRIDE: usize = 5;

/// A key begins with its lane, eight bytes for its table and four for its index. Those name its key space.
pub const SPACE_BYTES: usize = 13;

/// The eight bytes that name a table.
pub type TableId = u64;

/// The names below are those of keys that belong to no table.
const FIRST_TABLE: TableId = 0x100;

pub fn table_of(key: &[u8]) -> Option<TableId> {
    Some(u64::from_be_bytes(*key.get(1..)?.first_chunk()?)).filter(|table| *table >= FIRST_TABLE)
}

/// Whether it stands for a row, a unique value or a prefix of those.
pub fn is_row(key: &[u8]) -> bool {
    key.len() >= SPACE_BYTES && table_of(key).is_some() && Lane::of_rows().any(|lane| lane.byte() == key[0])
}

/// Whether a table's key stands for its schema, of which each reader and writer has a share.
pub fn is_schema(key: &[u8]) -> bool {
    Lane::is_share(key) && key.get(9..SPACE_BYTES).is_none_or(|index| index == [0; 4])
}

/// What a statement can see, as far as the catalog proves it.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Sight {
    #[default]
    All,
    /// The schema and these tables. With `rows`, it sees only those of them.
    Tables { tables: Vec<TableId>, rows: Option<Vec<KeyRange>> },
}

impl Sight {
    pub const SCHEMA: Self = Self::Tables { tables: Vec::new(), rows: None };
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    /// The generated ids of one region.
    Stripe(Color),
    /// One region's copy of a shared lock. Holding every region's copy is the exclusive lock.
    Share(Color),
    /// Everything else. It starts in the bootstrap region, whose number is 0.
    Plain,
}

impl Lane {
    pub fn byte(self) -> u8 {
        match self {
            Self::Stripe(region) => region as u8,
            Self::Share(region) => 0x40 + region as u8,
            Self::Plain => 0x80,
        }
    }

    pub fn is_share(key: &[u8]) -> bool {
        (0..STRIDE).any(|region| key.first() == Some(&Self::Share(region).byte()))
    }

    /// Those that rows and unique values are in.
    pub fn of_rows() -> impl Iterator<Item = Self> + Clone {
        (0..STRIDE).map(Self::Stripe).chain([Self::Plain])
    }

    /// The keys of all tables. The lane's first keys are locks, and show that a region has taken its lanes over.
    pub fn tables(self) -> KeyRange {
        KeyRange { start: self.range(&FIRST_TABLE.to_be_bytes()).start, end: self.range(&[]).end }
    }

    /// The keys of this lane that begin with `prefix`.
    pub fn range(self, prefix: &[u8]) -> KeyRange {
        KeyRange::prefix([&[self.byte()], prefix].concat())
    }
}

/// The keys from `start` up to, but not including, `end`.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash, prost::Message)]
pub struct KeyRange {
    #[prost(bytes = "vec", tag = 1)]
    pub start: Vec<u8>,
    #[prost(bytes = "vec", tag = 2)]
    pub end: Vec<u8>,
}

impl KeyRange {
    /// A key and all that begin with it, so that consecutive integers are neighbours and their labels merge.
    pub fn prefix(start: Vec<u8>) -> Self {
        let mut end = start.clone();
        while end.pop_if(|byte| *byte == 0xff).is_some() {}
        if let Some(last) = end.last_mut() {
            *last += 1;
        }
        Self { start, end }
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        self.start < other.end && other.start < self.end
    }

    /// Its pieces between those of these keys that lie inside it.
    pub(crate) fn cut<'a>(&self, keys: impl Iterator<Item = &'a [u8]>) -> Vec<Self> {
        let mut edges = Vec::from_iter(keys.filter(|key| *self.start < **key && **key < *self.end).map(Vec::from));
        edges.extend([self.start.clone(), self.end.clone()]);
        edges.sort();
        edges.dedup();
        let pieces = edges.windows(2).map(|pair| Self { start: pair[0].clone(), end: pair[1].clone() });
        pieces.filter(|_| self.start < self.end).collect()
    }
}

/// Keys that a transaction must pin.
#[derive(Clone, PartialEq, Eq, prost::Message)]
pub struct Need {
    #[prost(message, required, tag = 1)]
    pub range: KeyRange,
    /// If they come from elsewhere, they go back there afterwards.
    #[prost(bool, tag = 2)]
    pub borrow: bool,
    /// The transaction changes nothing under these keys, so its commit need not wait for others like it.
    #[prost(bool, tag = 3)]
    pub shared: bool,
    /// Why they are wanted here. Placement decides whether to borrow, unless this says something already.
    #[prost(enumeration = "Reason", tag = 4)]
    pub reason: i32,
    /// It is for a row that is being inserted. Only its own region's placement reads this.
    #[prost(bool, tag = 5)]
    pub is_new: bool,
    /// If there are any, it is sparse: it stands for only these keys of its range. See [`crate::sparse`].
    #[prost(bytes = "bytes", tag = 6)]
    pub picks: Bytes,
}

impl Need {
    pub fn own(range: KeyRange) -> Self {
        Self { range, ..Self::default() }
    }

    pub fn borrow(range: KeyRange) -> Self {
        Self { borrow: true, ..Self::own(range) }
    }

    pub fn share(range: KeyRange) -> Self {
        Self { shared: true, ..Self::own(range) }
    }

    pub fn because(self, reason: Reason) -> Self {
        Self { reason: reason.into(), ..self }
    }

    /// The same need for every key of its key space, in its lane.
    pub fn widened(&self) -> Self {
        let space = KeyRange::prefix(self.space().to_vec());
        Self { borrow: !self.shared, shared: self.shared, ..Self::own(space) }
    }

    pub(crate) fn space(&self) -> &[u8] {
        &self.range.start[..self.range.start.len().min(SPACE_BYTES)]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prefix_range_carries_over_full_bytes() {
        assert_eq!(KeyRange::prefix(vec![1, 0xff, 0xff]).end, [2]);
        assert_eq!(KeyRange::prefix(vec![1, 2]).end, [1, 3]);
    }
}
