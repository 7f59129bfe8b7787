//! Turns notes on some rows of one table into their net changes, by reading the rows as they were and as they are.

use std::collections::BTreeMap;
use std::sync::Arc;

use sidecar::engine::Refusal;

use super::forms::fits_first;
use super::{ADDED, CASCADED, REMOVED, Trouble, damaged};
use crate::catalog::{Table, digest};
use crate::changes::{RowChange, Scalar, TableChanges};
use crate::connect::Link;
use crate::{Catalog, Row, json};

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

/// The same for a query that reads images. The new ones come last, since only that statement's warnings are kept.
async fn both_images(link: &mut Link, sql: &str) -> Result<[Vec<Row>; 2], Trouble> {
    let sets = link.sets(format!("set transaction isolation level read committed; {sql}; {sql}")).await?;
    link.heed_warnings().await?;
    let [old, new] = sets.try_into().map_err(|_| damaged())?;
    Ok([new, old])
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

    /// Also tells whether each image, old or new, fits the first form. `images` are its rows', if they have been read.
    pub async fn changes(
        &self,
        link: &mut Link,
        catalog: &Catalog,
        packet_bytes_max: usize,
        images: Option<[Vec<Row>; 2]>,
    ) -> Result<(TableChanges, bool), Trouble> {
        let (table, mut all_fit) = (&self.table, true);
        let mut measure = |image: &[u8]| all_fit &= fits_first(table, image, packet_bytes_max);
        let rows = if table.identity().is_some() {
            self.versions(link, images, measure).await?
        } else {
            let mut rows = self.copies(link, catalog).await?;
            rows.iter().for_each(|row| measure(&row.locator));
            self.add_scalars(link, &mut rows).await?;
            rows
        };
        Ok((TableChanges { table: table.name.clone(), layout: table.derived().layout.clone(), rows }, all_fit))
    }

    fn opaque(&self) -> Trouble {
        let reason = format!("a JSON value in {} holds bytes or bits, or too many dates and decimals", self.table.name);
        Trouble::Refused(Refusal::new(reason, json::WAY_OUT))
    }

    async fn versions(
        &self,
        link: &mut Link,
        images: Option<[Vec<Row>; 2]>,
        mut measure: impl FnMut(&[u8]),
    ) -> Result<Vec<RowChange>, Trouble> {
        let table = &self.table;
        let [new, old] = match images {
            Some(images) => images,
            None => {
                let rows = self.rows(|_| true)?.ok_or_else(damaged)?;
                both_images(link, &format!("select {} from {rows}", table.derived().selection)).await?
            }
        };
        let mut olds = BTreeMap::new();
        for row in old {
            let (locator, image) = table.exactly(&row)?;
            measure(&image);
            olds.insert(locator, (digest(&image), table.scalars(&row)));
        }
        let mut changes = Vec::new();
        for row in new {
            let ((locator, image), scalars) = (table.exactly(&row)?, table.scalars(&row));
            let old = olds.remove(&locator);
            if old.as_ref().is_none_or(|old| old.1 != scalars || old.0 != digest(&image)) {
                measure(&image);
                let (old, scalars) = (old.map(|old| old.0), scalars.ok_or_else(|| self.opaque())?);
                changes.push(RowChange { locator, old, new: Some(image), scalars, ..RowChange::default() });
            }
        }
        let gone = |(locator, (old, _))| RowChange { locator, old: Some(old), ..RowChange::default() };
        changes.extend(olds.into_iter().map(gone));
        changes.sort_by(|one, other| one.locator.cmp(&other.locator));
        Ok(changes)
    }

    /// With no identity, rows are told apart by their text alone. So those of one text must have the same scalars.
    async fn add_scalars(&self, link: &mut Link, changes: &mut [RowChange]) -> Result<(), Trouble> {
        let table = &self.table;
        if table.documents().next().is_none() {
            return Ok(());
        }
        let rows = self.rows(|_| true)?.ok_or_else(damaged)?;
        let mut found = BTreeMap::<_, Vec<Scalar>>::new();
        for row in
            both_images(link, &format!("select {} from {rows}", table.derived().selection)).await?.iter().flatten()
        {
            let scalars = table.scalars(row).ok_or_else(|| self.opaque())?;
            if *found.entry(table.exactly(row)?.0).or_insert_with(|| scalars.clone()) != scalars {
                let reason = format!("rows of {} would differ in nothing but the types inside their JSON", table.name);
                return Err(Trouble::Refused(Refusal::new(reason, "Add a primary key.")));
            }
        }
        changes.iter_mut().for_each(|row| row.scalars = found.remove(&row.locator).unwrap_or_default());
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
            let count = counted.get(&self.table.digest_of(image)).copied().unwrap_or(0);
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
