//! Writes one table's changes, set by set, after checking that each old row is as the origin saw it.

use std::collections::HashMap;

use mysql_async::prelude::Queryable;
use sidecar::engine::ApplyError;

use super::insert::{check, insert};
use crate::catalog::{Table, digest};
use crate::changes::RowChange;
use crate::connect::{Fault, Link};

const ROWS_PER_STATEMENT: usize = 1000;
/// Of images. Their literals are twice as long.
pub const STATEMENT_BYTES_GOAL: usize = 512 << 10;

pub enum Failure {
    Fault(Fault),
    Apply(ApplyError),
    /// Its generated columns came out otherwise than at the origin.
    Miscomputed(String),
}

impl From<Fault> for Failure {
    fn from(fault: Fault) -> Self {
        Self::Fault(fault)
    }
}

impl From<Failure> for ApplyError {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Fault(fault) => fault.into(),
            Failure::Apply(error) => error,
            Failure::Miscomputed(what) => Self::Stuck(what),
        }
    }
}

pub fn damaged(table: &Table) -> Failure {
    Failure::Apply(ApplyError::Stuck(format!("an image does not fit the columns of {}", table.name)))
}

fn unexpected(table: &Table, locator: &[u8], state: &str) -> Failure {
    Failure::Apply(ApplyError::Stuck(format!("the row {} of {} is {state}", table.show(locator), table.name)))
}

/// Cuts rows into the sets that one statement takes.
pub fn sets(rows: Vec<&RowChange>, weight: fn(&RowChange) -> usize) -> Vec<Vec<&RowChange>> {
    let (mut sets, mut bytes) = (Vec::<Vec<_>>::new(), 0);
    for row in rows {
        bytes += weight(row);
        match sets.last_mut().filter(|set| set.len() < ROWS_PER_STATEMENT && bytes <= STATEMENT_BYTES_GOAL) {
            Some(set) => set.push(row),
            None => {
                bytes = weight(row);
                sets.push(vec![row]);
            }
        }
    }
    sets
}

/// The locators of the rows that are `wanted`, in sets.
fn locators(rows: &[RowChange], wanted: fn(&RowChange) -> bool) -> Vec<Vec<&[u8]>> {
    let sets = sets(rows.iter().filter(|row| wanted(row)).collect(), |row| row.locator.len());
    sets.into_iter().map(|set| set.into_iter().map(|row| &row.locator[..]).collect()).collect()
}

pub async fn apply(link: &mut Link, table: &Table, rows: &[RowChange]) -> Result<(), Failure> {
    if table.identity().is_none() {
        return apply_copies(link, table, rows).await;
    }
    let olds: HashMap<_, _> = rows.iter().filter_map(|row| Some((&row.locator[..], row.old.as_deref()?))).collect();
    for set in locators(rows, |row| row.old.is_some()) {
        let found = digests(link, table, &set).await?;
        if let Some(locator) =
            set.iter().find(|locator| found.get(**locator).map(Vec::as_slice) != olds.get(**locator).copied())
        {
            return Err(unexpected(
                table,
                locator,
                if found.contains_key(*locator) { "not as in the other regions" } else { "missing" },
            ));
        }
    }
    for set in locators(rows, |row| row.old.is_some() && row.new.is_none()) {
        link.run(table.deletion(set.into_iter(), link.version).ok_or_else(|| damaged(table))?).await?;
    }
    // Changed in place, a row takes no lock in the indexes that stay as they are.
    for updates in [true, false] {
        let new = rows.iter().filter(|row| row.old.is_some() == updates && row.new.is_some());
        insert(link, table, new.collect(), updates).await?;
    }
    check(link, table, rows).await
}

/// Locks these rows, and gives the digest of each one's image by its locator.
async fn digests(link: &mut Link, table: &Table, locators: &[&[u8]]) -> Result<HashMap<Vec<u8>, Vec<u8>>, Failure> {
    let rows = table.rows_at(locators.iter().copied()).ok_or_else(|| damaged(table))?;
    let mut result = link
        .connection
        .query_iter(format!("select {} from {rows} for update", table.images()))
        .await
        .map_err(Fault::from)?;
    let digested = result.map(|row| {
        let (locator, image) = table.split(&row.into());
        (locator, digest(&image))
    });
    Ok(digested.await.map_err(Fault::from)?.into_iter().collect())
}

/// Equal rows cannot be told apart. So all of them go, and those that should stay come back.
async fn apply_copies(link: &mut Link, table: &Table, rows: &[RowChange]) -> Result<(), Failure> {
    let mut stays = HashMap::<_, i64>::new();
    for set in locators(rows, |row| row.copies < 0) {
        let found = table.rows_at(set.iter().copied()).ok_or_else(|| damaged(table))?;
        let counts = link
            .rows(format!("select {}, count(*) from {found} group by 1 for update", table.image_digest("t")))
            .await?;
        let counts: HashMap<_, i64> = counts.iter().map(|row| (row.bytes(0), row.number(1).unwrap_or(0))).collect();
        link.run(format!("delete t from {found}")).await?;
        if link.connection.affected_rows() as i64 != counts.values().sum::<i64>() {
            return Err(Failure::Apply(ApplyError::Transient("an equal row was committed meanwhile".into())));
        }
        let count = |image| (image, counts.get(&table.digest_of(image)[..]).copied().unwrap_or(0));
        stays.extend(set.into_iter().map(count));
    }
    let mut again = Vec::new();
    for row in rows.iter().filter(|row| row.copies < 0) {
        match stays.get(&row.locator[..]).unwrap_or(&0) + row.copies {
            ..0 => return Err(unexpected(table, &row.locator, "missing")),
            0 => {}
            copies => again.push(RowChange { copies, ..row.clone() }),
        }
    }
    let new = rows.iter().chain(&again).flat_map(|row| std::iter::repeat_n(row, row.copies.max(0) as usize));
    insert(link, table, new.collect(), false).await
}
