//! The rows that a transaction's statements were expected to write. If they are few, their images and the notes are all
//! read in one trip. The notes still say what was written, and images that do not match them are read again.

use std::collections::{BTreeMap, BTreeSet};

use super::Trouble;
use crate::connect::Link;
use crate::packing::packed;
use crate::{Catalog, Name, Row};

const NOTES_MAX: usize = 32;

type Locators = BTreeSet<Vec<u8>>;

#[derive(Default)]
pub struct Forecast {
    rows: BTreeMap<Name, Locators>,
    /// The most that it can have.
    notes: usize,
    is_void: bool,
}

/// For each table: its rows as they are, and as they were.
pub type Images = BTreeMap<Name, [Vec<Row>; 2]>;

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

    fn queries(&self, catalog: &Catalog) -> Option<String> {
        let query = |(name, rows): (_, &Locators)| {
            let table = catalog.tables.get(name)?;
            (rows.len() == 1 || !table.stored_columns().any(|column| column.is_large())).then_some(())?;
            let sql = format!("select {} from {}", table.selection(), table.rows_at(rows.iter().map(Vec::as_slice))?);
            Some(format!("set transaction isolation level read committed; {sql}; {sql}; "))
        };
        self.rows.iter().map(query).collect::<Option<_>>().filter(|_| !self.is_void && self.notes > 0)
    }

    /// Gives the notes that `notes_sql` reads, and the images if all came as expected. Nothing if there is no forecast.
    ///
    /// A rollback takes the newest note away first, and frees the locks last. The notes are read after the images, so if
    /// none is missing, the transaction was whole and had its locks until then.
    pub async fn read(
        &self,
        link: &mut Link,
        catalog: &Catalog,
        notes_sql: &str,
    ) -> Result<Option<(Vec<Row>, Option<Images>)>, Trouble> {
        let Some(queries) = self.queries(catalog) else { return Ok(None) };
        // A query that touches no partition does not use up the level that was set for it.
        let mut sets =
            link.sets(format!("{queries}set transaction isolation level read uncommitted; {notes_sql}")).await?;
        let notes = sets.pop().unwrap_or_default();
        let noted = BTreeSet::from_iter(notes.iter().map(|note| (note.bytes(0).to_vec(), note.bytes(6))));
        let expected = self.rows.iter().flat_map(|(name, rows)| rows.iter().map(|row| (name.space(), &row[..])));
        let holds = notes.len() == self.notes
            && noted == expected.collect()
            && !link.has_warned
            && sets.len() == 2 * self.rows.len();
        let mut sets = sets.into_iter();
        let mut both = || [(); 2].map(|()| sets.next().unwrap_or_default());
        let images = holds.then(|| {
            self.rows.keys().map(|name| (name.clone(), both())).map(|(name, [old, new])| (name, [new, old])).collect()
        });
        Ok(Some((notes, images)))
    }
}
