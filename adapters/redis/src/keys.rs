//! Gives each Redis key its key in the color store.
//!
//! What stands before its first colon is its table, and the other parts are its primary key, so that `cart:7:items`
//! is placed as a row would be. Two Redis keys that get one key only share a home.

use colorstore::placement::rules::Member;
use colorstore::{KeyRange, Lane, Need, TableId, table_of};
use sha2::{Digest, Sha256};
use sidecar::engine::keys::int_part;
use sidecar::engine::legend::Form;
use sidecar::engine::{Legend, RowKeys};

use super::Key;

/// Keeps the names of tables above those that are no table's.
const MARK: u8 = b'R';
const PARTS_BYTES_MAX: usize = 96;
/// Tables are too many to lease one by one, so those of a database are dealt into this many.
const SCOPES: u64 = 16;

fn space(database: u32, table: &[u8]) -> Vec<u8> {
    [&[MARK, database as u8], &Sha256::digest(table)[..6], &[0; 4]].concat()
}

fn parts<'a>(values: impl Iterator<Item = &'a [u8]>) -> Vec<u8> {
    let mut parts = Vec::new();
    for value in values {
        let digits = std::str::from_utf8(value).ok().filter(|_| value.iter().all(u8::is_ascii_digit));
        match digits.and_then(|digits| digits.parse().ok()) {
            Some(number) => parts.extend(int_part(number)),
            None => parts.extend([value, &[0]].concat()),
        }
    }
    if parts.len() > PARTS_BYTES_MAX {
        let digest = Sha256::digest(&parts);
        parts.splice(PARTS_BYTES_MAX - 8.., digest[..8].iter().copied());
    }
    parts
}

impl Key {
    /// Its table, which is empty if it has no colon, and the rest.
    pub(super) fn split(&self) -> (&[u8], &[u8]) {
        let colon = self.name.iter().position(|byte| *byte == b':');
        colon.map_or((&[], &self.name), |at| (&self.name[..at], &self.name[at + 1..]))
    }

    pub fn range(&self) -> KeyRange {
        let (table, rest) = self.split();
        Lane::Plain.range(&[space(self.database, table), parts(rest.split(|byte| *byte == b':'))].concat())
    }
}

/// Every key of a database.
pub fn database_need(database: u32) -> Need {
    Need::borrow(Lane::Plain.range(&[MARK, database as u8]))
}

/// The names under which entries and reads of these keys find each other.
pub fn scope<'a>(ranges: impl IntoIterator<Item = &'a KeyRange>) -> Vec<TableId> {
    let tables = ranges.into_iter().filter_map(|range| table_of(&range.start));
    std::collections::BTreeSet::from_iter(tables.map(|table| (table >> 48 << 48) | (table % SCOPES)))
        .into_iter()
        .collect()
}

/// An operator names a table `TABLE` or `DATABASE/TABLE`. `-` is that of keys with no colon.
pub(super) fn row_keys(name: &str, values: &[String], databases: u32) -> Result<RowKeys, String> {
    let numbered = name.split_once('/').and_then(|(database, table)| Some((database.parse().ok()?, table)));
    let (database, table) = numbered.unwrap_or((0, name));
    if database >= databases {
        return Err(format!("there is no database {database}"));
    } else if table.contains(':') {
        return Err("give the parts of a key apart: cart 7 for cart:7".into());
    }
    let space = space(database, if table == "-" { b"" } else { table.as_bytes() });
    Ok(RowKeys {
        table: Member { space, width: 0, is_striped: false },
        parts: parts(values.iter().flat_map(|value| value.split(':')).map(str::as_bytes)),
        lane: Some(Lane::Plain),
        first_form: String::new(),
        is_uuid: false,
    })
}

pub(super) fn legend(database: u32, table: &[u8]) -> Legend {
    let name = if table.is_empty() { "-".into() } else { String::from_utf8_lossy(table) };
    Legend {
        name: if database == 0 { name.into() } else { format!("{database}/{name}") },
        space: space(database, table),
        is_striped: false,
        forms: vec![Form::Either; PARTS_BYTES_MAX],
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_are_placed_by_their_parts() {
        let range = |database, name: &str| Key { database, name: name.to_string().into() }.range();
        let long = "x".repeat(500);
        assert_eq!(range(0, "cart:7").end, range(0, "cart:8").start);
        assert!(range(0, "cart:7").overlaps(&range(0, "cart:7:items")));
        assert!(!range(0, "cart").overlaps(&range(0, "cart:7")) && !range(0, "a").overlaps(&range(0, "ab")));
        assert!(!range(0, &format!("{long}a")).overlaps(&range(0, &format!("{long}b"))));
        assert!(database_need(3).range.overlaps(&range(3, "")) && !database_need(3).range.overlaps(&range(2, "")));
        assert_eq!(legend(0, b"cart").describe(&range(0, "cart:7:items").start), "7, items");
        let named = row_keys("2/cart", &["7".into()], 15).unwrap();
        assert_eq!(Vec::from_iter(named.table.ranges(&named.parts)), [range(2, "cart:7")]);
    }
}
