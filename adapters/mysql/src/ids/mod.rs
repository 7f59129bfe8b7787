//! A table's AUTO_INCREMENT ids as keys, and what a region knows of its server's counter.
//!
//! Nothing here keeps ids unique: each is claimed as a key like any other value. This only sees to it that two regions do
//! not draw the same one, which would fail a statement that one server would have served.

mod counter;
mod mode;

use std::ops::Range;

use colorstore::{Color, KeyRange, Lane};
pub use mode::Mode;
use parking_lot::Mutex;
use sidecar::engine::keys::{INDEX_PREFIX_BYTES, int_part};

use crate::capture::keys::KeySpace;
use crate::catalog::Table;

/// It lasts as long as its table's definition, since only a schema change can lower the counter.
#[derive(Debug, Default)]
pub struct Memory(pub Mutex<Known>);

#[derive(Debug, Default)]
pub struct Known {
    /// The counter is at least this. It is 0 until that has been read.
    pub floor: i64,
    /// Blocks that this region's statements have asked for end here.
    pub blocks_end: i64,
    /// How far the other regions' counters have lately been ahead.
    pub lead: i64,
    /// The region has tried to become the table's home.
    pub has_applied: bool,
}

/// The ids of a table in which a unique index begins with them.
pub struct Ids<'a> {
    pub table: &'a Table,
    pub column: String,
    /// No id is as great.
    pub limit: i64,
    prefix: Vec<u8>,
}

impl<'a> Ids<'a> {
    pub fn of(table: &'a Table) -> Option<Self> {
        let mut spaces = table.uniques.iter().map(|index| KeySpace::of(table, index));
        let KeySpace { prefix, parts, .. } = spaces.find(|space| space.id_part() == Some(0))?;
        let declared = &parts[0].column.declared;
        let sizes = [("tiny", 8), ("small", 16), ("medium", 24), ("int", 32)];
        let bits = sizes.into_iter().find(|(name, _)| declared.starts_with(name)).map(|(_, bits)| bits);
        let limit = bits.map_or(i64::MAX, |bits| 1 << (bits - u32::from(!declared.contains("unsigned"))));
        Some(Self { table, column: parts[0].column.name.clone(), limit, prefix })
    }

    /// A range that reaches [`Self::limit`] has no end.
    pub fn keys(&self, stripe: Color, ids: Range<i64>) -> KeyRange {
        let at = |id| Lane::Stripe(stripe).range(&[&self.prefix[..], &int_part(id)].concat()).start;
        let end = if ids.end < self.limit { at(ids.end) } else { Lane::Stripe(stripe).range(&self.prefix).end };
        KeyRange { start: at(ids.start), end }
    }

    /// Those that have a key in this part of a range that [`Self::keys`] gave.
    pub fn within(&self, keys: &KeyRange) -> Range<i64> {
        let id = |key: &[u8]| {
            let rest = key.get(INDEX_PREFIX_BYTES..).filter(|_| key[1..].starts_with(&self.prefix))?;
            let bytes = std::array::from_fn(|at| rest.get(at).copied().unwrap_or(0));
            Some((i64::from_be_bytes(bytes) ^ i64::MIN, rest.len() > bytes.len()))
        };
        let end = id(&keys.end).map_or(self.limit, |(id, is_past)| id.saturating_add(is_past.into()));
        id(&keys.start).map_or(0, |(id, _)| id)..end.min(self.limit)
    }
}

#[test]
fn ids_and_keys_map_onto_each_other() {
    use crate::catalog::Part;
    use crate::values::{Class, Column};
    let table = |declared: &str, index: &[&str]| {
        let column = |name: &str| Column {
            name: name.into(),
            class: Class::Integer,
            declared: declared.into(),
            is_auto_increment: name == "id",
            ..Column::default()
        };
        let parts = index.iter().map(|name| Part { column: name.to_string(), prefix: None });
        Table { columns: vec![column("id"), column("tenant")], uniques: vec![parts.collect()], ..Table::default() }
    };
    assert!(Ids::of(&table("int", &["tenant", "id"])).is_none());
    for (declared, limit) in [("tinyint(4)", 128), ("int unsigned", 1 << 32), ("bigint unsigned", i64::MAX)] {
        let table = table(declared, &["id", "tenant"]);
        let ids = Ids::of(&table).unwrap();
        assert_eq!(ids.within(&ids.keys(2, 7..90)), 7..90);
        assert_eq!(ids.within(&ids.keys(2, 7..i64::MAX)), 7..limit);
        let row = KeySpace::rows_of(&table).of_integers(&[8, 1]);
        assert_eq!(ids.within(&KeyRange::prefix(row)), 8..9);
    }
}
