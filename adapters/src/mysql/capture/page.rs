//! Turns notes on some rows of one table into their net changes, by reading the rows as they were and as they are.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{ADDED, CASCADED, REMOVED, Trouble, damaged};
use crate::Refusal;
use crate::mysql::catalog::{Table, digest};
use crate::mysql::changes::{RowChange, TableChanges};
use crate::mysql::connect::Link;
use crate::mysql::values::Class;
use crate::mysql::{Catalog, Row};

#[derive(Default)]
pub struct Noted {
    pub cascaded: bool,
    copies: i64,
}

type Locators = BTreeMap<Vec<u8>, Noted>;

pub struct Page {
    pub table: Arc<Table>,
    /// By place, the locators that the index may call equal.
    places: Vec<(Vec<u8>, Locators)>,
}

/// What a query gives with the transaction's writes, and without them.
pub async fn both_views(link: &mut Link, sql: &str) -> Result<[Vec<Row>; 2], Trouble> {
    let sets = link.sets(format!("{sql}; set transaction isolation level read committed; {sql}")).await?;
    sets.try_into().map_err(|_| damaged())
}

impl Page {
    pub fn new(table: Arc<Table>) -> Self {
        Self { table, places: Vec::new() }
    }

    pub fn count(&self) -> usize {
        self.places.len()
    }

    pub fn ends_with(&self, place: &[u8]) -> bool {
        self.places.last().is_some_and(|(last, _)| last == place)
    }

    pub fn add(&mut self, place: &[u8], kind: &[u8], locator: &[u8]) {
        if !self.ends_with(place) {
            self.places.push((place.to_vec(), BTreeMap::new()));
        }
        if let Some((_, locators)) = self.places.last_mut() {
            let (noted, is) = (locators.entry(locator.to_vec()).or_default(), |wanted| kind == [wanted as u8]);
            noted.cascaded |= is(CASCADED);
            noted.copies += i64::from(is(ADDED)) - i64::from(is(REMOVED));
        }
    }

    fn noted(&self) -> impl Iterator<Item = (&Vec<u8>, &Noted)> + Clone {
        self.places.iter().flat_map(|(_, locators)| locators)
    }

    /// What follows FROM to find the rows that are `wanted`, if any are.
    pub fn rows(&self, wanted: impl Fn(&Noted) -> bool) -> Result<Option<String>, Trouble> {
        let locators = self.noted().filter(|(_, noted)| wanted(noted)).map(|(locator, _)| &locator[..]);
        locators.clone().next().map(|_| self.table.rows_at(locators).ok_or_else(damaged)).transpose()
    }

    /// Gives the second half, if the rows are too large to read at once.
    pub async fn split_if_large(&mut self, link: &mut Link, bytes_max: usize) -> Result<Option<Self>, Trouble> {
        let large = self.table.stored_columns().filter(|column| column.is_large());
        let lengths: Vec<_> = large.map(|column| format!("ifnull(length({}), 0)", column.of("t"))).collect();
        let is_in_doubt = self.places.len() > 1 && !lengths.is_empty() && self.table.identity().is_some();
        let Some(rows) = self.rows(|_| true)?.filter(|_| is_in_doubt) else { return Ok(None) };
        let sizes = both_views(link, &format!("select sum({}) from {rows}", lengths.join(" + "))).await?;
        let is_large = sizes.iter().flatten().any(|size| size.number::<usize>(0) > Some(bytes_max));
        Ok(is_large.then(|| Self { table: self.table.clone(), places: self.places.split_off(self.places.len() / 2) }))
    }

    pub async fn changes(&self, link: &mut Link, catalog: &Catalog) -> Result<TableChanges, Trouble> {
        if self.table.columns.iter().any(|column| column.class == Class::Json) {
            self.check_json(link).await?;
        }
        let rows = if self.table.identity().is_some() {
            self.versions(link).await?
        } else {
            self.copies(link, catalog).await?
        };
        Ok(TableChanges { table: self.table.name.clone(), layout: self.table.layout(), rows })
    }

    async fn versions(&self, link: &mut Link) -> Result<Vec<RowChange>, Trouble> {
        let (table, rows) = (&self.table, self.rows(|_| true)?.ok_or_else(damaged)?);
        let [new, old] = both_views(link, &format!("select {} from {rows}", table.images())).await?;
        let mut changes = BTreeMap::<_, RowChange>::new();
        for (locator, image) in old.iter().map(|row| table.split(row)) {
            changes.entry(locator).or_default().old = Some(digest(&image));
        }
        for (locator, image) in new.iter().map(|row| table.split(row)) {
            changes.entry(locator).or_default().new = Some(image);
        }
        let changed = changes.into_iter().filter(|(_, change)| change.old != change.new.as_deref().map(digest));
        Ok(changed.map(|(locator, change)| RowChange { locator, ..change }).collect())
    }

    async fn check_json(&self, link: &mut Link) -> Result<(), Trouble> {
        let rows = self.rows(|_| true)?.ok_or_else(damaged)?;
        for (column, lossy) in self.table.columns.iter().filter_map(|column| Some((column, column.lossy("t")?))) {
            if !link.rows(format!("select 1 from {rows} and {lossy} limit 1")).await?.is_empty() {
                let reason = format!(
                    "a value in the JSON column {}.{} has no exact text, as with a date, a decimal or some computed doubles",
                    self.table.name, column.name
                );
                return Err(Trouble::Refused(Refusal::new(reason, "Store CAST(CAST(value AS CHAR) AS JSON).")));
            }
        }
        Ok(())
    }

    /// With no identity, triggers say how many rows came and went. Those that a cascade met are locked, and are counted.
    async fn copies(&self, link: &mut Link, catalog: &Catalog) -> Result<Vec<RowChange>, Trouble> {
        let is_in_doubt = |noted: &Noted| noted.copies < 0 && self.table.may_skip_updates(catalog);
        let mut counted = BTreeMap::<Vec<u8>, i64>::new();
        if let Some(rows) = self.rows(|noted| noted.cascaded || is_in_doubt(noted))? {
            let views =
                both_views(link, &format!("select {}, count(*) from {rows} group by 1", self.table.image_digest("t")))
                    .await?;
            for (rows, sign) in views.iter().zip([1, -1]) {
                rows.iter().for_each(|row| {
                    *counted.entry(row.bytes(0).to_vec()).or_default() += sign * row.number(1).unwrap_or(0)
                });
            }
        }
        let mut changes = Vec::new();
        for (image, noted) in self.noted() {
            let count = counted.get(&digest(image)).copied().unwrap_or(0);
            // UPDATE IGNORE fires triggers for the rows that it skips, which are then still there.
            if !noted.cascaded && is_in_doubt(noted) && count > noted.copies {
                let reason = format!(
                    "{} has no primary key, and a row that was updated or deleted in it is still there",
                    self.table.name
                );
                return Err(Trouble::Refused(Refusal::new(reason, "Add a primary key, or leave out IGNORE.")));
            }
            let copies = if noted.cascaded { count } else { noted.copies };
            changes.extend((copies != 0).then(|| RowChange { locator: image.clone(), copies, ..RowChange::default() }));
        }
        Ok(changes)
    }
}
