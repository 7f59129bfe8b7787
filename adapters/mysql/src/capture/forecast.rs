//! The rows that a transaction's statements were expected to write. If they are few, their images and the notes are all
//! read in one trip. The notes still say what was written, and images that do not match them are read again.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::source::{self, CONNECTION_COLUMN};
use super::{Cursor, NOTES_PER_READ};
use crate::connect::{Fault, Link};
use crate::packing::packed;
use crate::{Catalog, Name, Row};

const NOTES_MAX: usize = 32;
/// The notes of so many transactions fit one read.
pub const TOGETHER_MAX: usize = NOTES_PER_READ / NOTES_MAX;

type Locators = BTreeSet<Vec<u8>>;

#[derive(Default)]
pub struct Forecast {
    rows: BTreeMap<Name, Locators>,
    /// The most that it can have.
    notes: usize,
    is_void: bool,
    /// How long its read may wait for others to share it.
    pub patience: Duration,
}

/// For each table: its rows as they are, and as they were.
pub type Images = BTreeMap<Name, [Vec<Row>; 2]>;

/// A transaction's notes, and its images if all came as expected.
pub type Reading = (Vec<Row>, Option<Images>);

impl Forecast {
    /// Call this for each run of a statement that may write.
    pub fn add(&mut self, written: Option<&(Name, Vec<Vec<i64>>)>) {
        self.notes += written.map_or(0, |(_, rows)| rows.len());
        self.is_void |= written.is_none() || self.notes > NOTES_MAX;
        if let Some((table, rows)) = written.filter(|_| !self.is_void) {
            let locator = |row: &Vec<i64>| {
                let texts = Vec::from_iter(row.iter().map(i64::to_string));
                packed(texts.iter().map(|text| Some(text.as_bytes())))
            };
            self.rows.entry(table.clone()).or_default().extend(rows.iter().map(locator));
        }
    }

    pub fn tables(&self) -> impl Iterator<Item = &Name> {
        self.rows.keys()
    }

    /// For how many such transactions one read is fit: none, one, or [`TOGETHER_MAX`].
    pub fn room(&self, catalog: &Catalog) -> usize {
        let room = |(name, rows): (_, &Locators)| match catalog.tables.get(name) {
            Some(table) if !table.stored_columns().any(|column| column.is_large()) => TOGETHER_MAX,
            Some(_) if rows.len() == 1 => 1,
            _ => 0,
        };
        self.rows.iter().map(room).min().filter(|_| !self.is_void && self.notes > 0).unwrap_or(0)
    }

    fn holds(&self, notes: &[Row], catalog: &Catalog) -> bool {
        let noted = BTreeSet::from_iter(notes.iter().map(|note| (note.bytes(0), note.bytes(6))));
        let space = |name| catalog.tables.get(name).map_or(&[][..], |table| &table.derived().space);
        let expected = self.rows.iter().flat_map(|(name, rows)| rows.iter().map(move |row| (space(name), &row[..])));
        notes.len() == self.notes && noted == expected.collect()
    }
}

/// Reads for several transactions at once. Gives nothing if they have more notes than one read takes.
///
/// A rollback takes the newest note away first, and frees the locks last. The notes are read after the images, so if
/// none is missing, the transaction was whole and had its locks until then.
pub async fn read(
    link: &mut Link,
    catalog: &Catalog,
    all: &[(Forecast, Cursor)],
) -> Result<Option<Vec<Reading>>, Fault> {
    let mut wanted = BTreeMap::<_, BTreeSet<_>>::new();
    for (name, rows) in all.iter().flat_map(|(forecast, _)| &forecast.rows) {
        wanted.entry(name).or_default().extend(rows.iter().map(Vec::as_slice));
    }
    let (mut sql, mut tables) = (String::new(), Vec::new());
    for (name, rows) in &wanted {
        let Some(table) = catalog.tables.get(*name) else { return Ok(None) };
        let Some(from) = table.rows_at(rows.iter().copied()) else { return Ok(None) };
        let images = format!("select {} from {from}", table.derived().selection);
        sql += &format!("set transaction isolation level read committed; {images}; {images}; ");
        tables.push(table);
    }
    // A query that touches no partition does not use up the level that was set for it.
    if tables.iter().any(|table| table.is_partitioned) {
        sql += "set transaction isolation level read uncommitted; ";
    }
    let mut sets = link.sets(sql + &source::first_read(all.iter().map(|(_, cursor)| *cursor))).await?;
    let Some(mut notes) = sets.pop().filter(|notes| notes.len() < NOTES_PER_READ) else { return Ok(None) };
    let is_sound = !link.has_warned && sets.len() == 2 * tables.len();
    let mut sets = sets.into_iter();
    let mut found = BTreeMap::new();
    for table in tables {
        let by_locator = |rows: Vec<Row>| BTreeMap::from_iter(rows.into_iter().map(|row| (table.split(&row).0, row)));
        let [old, new] = [(); 2].map(|()| by_locator(sets.next().unwrap_or_default()));
        found.insert(&table.name, [new, old]);
    }
    let reading = |(forecast, cursor): &(Forecast, Cursor)| {
        let is_own = |note: &mut Row| note.number(CONNECTION_COLUMN) == Some(cursor.connection);
        let notes = Vec::from_iter(notes.extract_if(.., is_own));
        let own = |(name, rows): (&Name, &Locators)| {
            let views =
                found[name].each_ref().map(|view| rows.iter().filter_map(|row| view.get(row)).cloned().collect());
            (name.clone(), views)
        };
        let images = (is_sound && forecast.holds(&notes, catalog)).then(|| forecast.rows.iter().map(own).collect());
        (notes, images)
    };
    Ok(Some(all.iter().map(reading).collect()))
}
