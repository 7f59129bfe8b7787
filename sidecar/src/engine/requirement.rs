//! What a statement or a transaction needs from the color store, in terms that hold for every engine.

use std::collections::BTreeMap;

use bytes::Bytes;
use colorstore::{Color, KeyRange, Lane, Need, NeedSet, Sight};

/// Why something cannot be done right, and the way out.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Refusal {
    pub reason: String,
    pub way_out: String,
}

impl Refusal {
    pub fn new(reason: impl Into<String>, way_out: impl Into<String>) -> Self {
        Self { reason: reason.into(), way_out: way_out.into() }
    }
}

/// What a statement's result rests on, which says whether its keys may come after it has run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Basis {
    /// A new value in an immediate index. A rival write could not be applied past it, so the key may come after.
    Claim,
    /// A row that it wrote or locked. The key may come after only if the statement cannot be run again.
    Row,
    /// As `Row`, for a shared lock that NOWAIT and SKIP LOCKED do not apply to.
    Share,
    /// A check that left no lock behind, such as that a row has no children. The key must have been here all along.
    Check,
}

#[derive(Clone, Debug, Default)]
pub struct Requirements {
    keys: BTreeMap<Basis, NeedSet>,
    /// Every advisory lock that the session holds, if that was looked at.
    pub advisory: Option<Vec<Need>>,
}

impl Requirements {
    pub fn add(&mut self, basis: Basis, need: Need) {
        self.keys.entry(basis).or_default().insert(need);
    }

    pub fn to_vec(&self) -> Vec<(Basis, Need)> {
        self.keys.iter().flat_map(|(basis, set)| set.to_vec().into_iter().map(|need| (*basis, need))).collect()
    }
}

impl Extend<(Basis, Need)> for Requirements {
    fn extend<I: IntoIterator<Item = (Basis, Need)>>(&mut self, keys: I) {
        keys.into_iter().for_each(|(basis, need)| self.add(basis, need));
    }
}

/// What a statement does about a row that another transaction holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum RowWait {
    #[default]
    Wait,
    Fail,
    Skip,
}

/// What a statement's text tells before it runs.
#[derive(Clone, Debug, Default)]
pub struct Plan {
    pub keys: Vec<(Basis, Need)>,
    /// These are all that it can need.
    pub exact: bool,
    pub row_wait: RowWait,
    /// Its advisory locks are only tried, never waited for.
    pub tries_locks: bool,
    pub sight: Sight,
    /// It would save nothing by a venture, being its transaction's last, or it may fail on a check of stale rows.
    pub never_ventures: bool,
    /// The key space of a primary key of UUIDs, if it inserts there and expects no duplicate.
    pub new_uuids: Option<Vec<u8>>,
}

/// The next piece of a transaction's changes, with the keys that they need.
#[derive(Debug, Default)]
pub struct Part {
    pub changes: Bytes,
    pub keys: Vec<(Basis, Need)>,
    /// What a region must know in order to apply them.
    pub features: crate::engine::Features,
}

/// What is known of a transaction once all its parts are read.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sealed {
    pub alters_schema: bool,
    pub sets_sequence: bool,
}

/// Key spaces are named by eight bytes. These few are no table's.
pub fn fixed_space(number: u64) -> [u8; 8] {
    number.to_be_bytes()
}

/// The key of a lock that is known by its name alone.
pub fn named_lock_key(digest: &[u8]) -> Need {
    Need::own(Lane::Plain.range(&[&fixed_space(2)[..], &[0; 4], digest].concat()))
}

/// Every SERIALIZABLE transaction pins this, so that one database's own checks see them all.
pub fn serial_key() -> Need {
    Need::share(Lane::Plain.range(&fixed_space(1)))
}

/// The rules of placement change only in the region that has this.
pub fn rules_key() -> Need {
    Need::own(Lane::Plain.range(&fixed_space(4)))
}

/// A key that never leaves its region. Pinning it waits until the region leads its color.
pub fn region_key(region: Color) -> Need {
    Need::share(Lane::Share(region).range(&fixed_space(3)))
}

/// A statement holds this while it may draw from a sequence that counts in its region. `sequence` may be a prefix.
pub fn drawing_key(home: Color, sequence: &[u8]) -> KeyRange {
    Lane::Share(home).range(&[&fixed_space(5), sequence].concat())
}

/// One region's share of one of a server's databases. Every commit there pins it, so whoever has all can drop or copy it.
pub fn database_key(region: Color, database: u32) -> KeyRange {
    Lane::Share(region).range(&[&fixed_space(6)[..], &database.to_be_bytes()].concat())
}

/// The colors of these two say which regions generate a table's ids, on an engine whose tables count for themselves.
pub fn numbering_keys(space: &[u8]) -> [KeyRange; 2] {
    [0, 1].map(|lane| Lane::Share(lane).range(&[&fixed_space(7), space].concat()))
}
