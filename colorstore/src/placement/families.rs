//! Notices new keys that begin with an id which this region has just generated, as those of a row's children do. It
//! asks for the keys under its next ids, which no other region will generate.

use std::collections::{BTreeMap, VecDeque};

use crate::{Color, KeyRange, Lane, SPACE_BYTES, STRIDE};

const IDS_MAX: usize = 256;
const INDEXES_MAX: usize = 1024;
/// How many ids ahead. It doubles with each request.
const FIRST_EXTENT: usize = 16;
const EXTENT_MAX: usize = 128;

#[derive(Debug, Default)]
pub struct Families {
    /// Of this region's newest rows, in any table.
    ids: VecDeque<u64>,
    /// By the children's table and index.
    extents: BTreeMap<Vec<u8>, usize>,
}

/// A key's space, and its first part if that is an integer.
fn split(key: &[u8], lane: Lane) -> Option<(&[u8], u64)> {
    let (space, parts) = key.split_at_checked(SPACE_BYTES).filter(|(space, _)| space[0] == lane.byte())?;
    Some((space, u64::from_be_bytes(*parts.first_chunk()?)))
}

impl Families {
    /// This region makes a row with this key.
    pub fn note(&mut self, key: &[u8], me: Color) {
        if let Some((_, id)) = split(key, Lane::Stripe(me)).filter(|(_, id)| self.ids.back() != Some(id)) {
            self.ids.drain(..self.ids.len().saturating_sub(IDS_MAX - 1));
            self.ids.push_back(id);
        }
    }

    /// What should come along with a new key that this region lacks.
    pub fn extents(&mut self, key: &[u8]) -> Vec<KeyRange> {
        let Some((space, id)) = split(key, Lane::Plain).filter(|(_, id)| self.ids.contains(id)) else {
            return Vec::new();
        };
        if self.extents.len() >= INDEXES_MAX {
            self.extents.clear();
        }
        let grow = |extent: &mut usize| *extent = EXTENT_MAX.min(2 * *extent);
        let extent = *self.extents.entry(space.into()).and_modify(grow).or_insert(FIRST_EXTENT);
        let ids = (id..u64::MAX).step_by(STRIDE).take(extent);
        ids.map(|id| KeyRange::prefix([space, &id.to_be_bytes()].concat())).collect()
    }
}
