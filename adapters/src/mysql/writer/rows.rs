//! Writes one table's changes, set by set, after checking that each old row is as the origin saw it.

use std::collections::HashMap;

use mysql_async::prelude::Queryable;

use crate::ApplyError;
use crate::mysql::catalog::{Table, digest, quote};
use crate::mysql::changes::RowChange;
use crate::mysql::connect::{Fault, Link};
use crate::mysql::values::unpacked;

const ROWS_PER_STATEMENT: usize = 1000;
/// Of images. Their literals are twice as long.
const STATEMENT_BYTES_GOAL: usize = 512 << 10;
/// In a row that is larger than a statement, a value above this travels apart.
const LITERAL_BYTES_MAX: usize = 512;

pub enum Failure {
    Fault(Fault),
    Apply(ApplyError),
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
        }
    }
}

fn damaged(table: &Table) -> Failure {
    Failure::Apply(ApplyError::Stuck(format!("an image does not fit the columns of {}", table.name)))
}

fn unexpected(table: &Table, locator: &[u8], state: &str) -> Failure {
    Failure::Apply(ApplyError::Stuck(format!("the row {} of {} is {state}", table.show(locator), table.name)))
}

/// Cuts strings into the sets that one statement takes.
fn sets<'a>(strings: impl IntoIterator<Item = &'a [u8]>) -> Vec<Vec<&'a [u8]>> {
    let (mut sets, mut bytes) = (Vec::<Vec<_>>::new(), 0);
    for string in strings {
        bytes += string.len();
        match sets.last_mut().filter(|set| set.len() < ROWS_PER_STATEMENT && bytes <= STATEMENT_BYTES_GOAL) {
            Some(set) => set.push(string),
            None => {
                bytes = string.len();
                sets.push(vec![string]);
            }
        }
    }
    sets
}

pub async fn apply(link: &mut Link, table: &Table, rows: &[RowChange]) -> Result<(), Failure> {
    if table.identity().is_none() {
        return apply_copies(link, table, rows).await;
    }
    let olds: HashMap<_, _> = rows.iter().filter_map(|row| Some((&row.locator[..], row.old.as_deref()?))).collect();
    let locators = |wanted: fn(&RowChange) -> bool| {
        sets(rows.iter().filter(|row| row.old.is_some() && wanted(row)).map(|row| &row.locator[..]).collect::<Vec<_>>())
    };
    for set in locators(|_| true) {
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
    for set in locators(|row| row.new.is_none()) {
        link.run(format!("delete t from {}", table.rows_at(set.into_iter()).ok_or_else(|| damaged(table))?)).await?;
    }
    // Changed in place, a row takes no lock in the indexes that stay as they are.
    for updates in [true, false] {
        let images: Vec<_> =
            rows.iter().filter(|row| row.old.is_some() == updates).filter_map(|row| row.new.as_deref()).collect();
        insert(link, table, images, updates).await?;
    }
    Ok(())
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

async fn insert(link: &mut Link, table: &Table, images: Vec<&[u8]>, updates: bool) -> Result<(), Failure> {
    let columns: Vec<_> = table.stored_columns().collect();
    let names: Vec<_> = columns.iter().map(|column| quote(&column.name)).collect();
    let assignments: Vec<_> = names.iter().map(|name| format!("{name} = values({name})")).collect();
    let ending = if updates { format!("on duplicate key update {}", assignments.join(", ")) } else { String::new() };
    for set in sets(images) {
        let (mut rows, mut cleanup) = (Vec::new(), String::new());
        for image in set {
            let mut values = Vec::new();
            for (column, value) in columns.iter().zip(unpacked(image, columns.len()).ok_or_else(|| damaged(table))?) {
                match value.filter(|value| image.len() > STATEMENT_BYTES_GOAL && value.len() > LITERAL_BYTES_MAX) {
                    Some(large) => {
                        let variable = format!("@rowhome_value_{}", values.len());
                        link.connection
                            .exec_drop(format!("set {variable} = cast(? as binary)"), (large,))
                            .await
                            .map_err(Fault::from)?;
                        values.push(format!("convert({variable} using {})", column.charset()));
                        cleanup += &format!("; set {variable} = null");
                    }
                    None => values.push(column.literal(value).ok_or_else(|| damaged(table))?),
                }
            }
            rows.push(format!("({})", values.join(",")));
        }
        link.run(format!(
            "insert into {} ({}) values {} {ending}{cleanup}",
            table.name.quoted(),
            names.join(", "),
            rows.join(",")
        ))
        .await?;
    }
    Ok(())
}

/// Equal rows cannot be told apart. So all of them go, and those that should stay come back.
async fn apply_copies(link: &mut Link, table: &Table, rows: &[RowChange]) -> Result<(), Failure> {
    let mut copies = HashMap::<_, i64>::new();
    rows.iter().for_each(|row| *copies.entry(&row.locator[..]).or_default() += row.copies);
    for set in sets(rows.iter().filter(|row| row.copies < 0).map(|row| &row.locator[..]).collect::<Vec<_>>()) {
        let found = table.rows_at(set.iter().copied()).ok_or_else(|| damaged(table))?;
        let counts = link
            .rows(format!("select {}, count(*) from {found} group by 1 for update", table.image_digest("t")))
            .await?;
        let counts: HashMap<_, i64> = counts.iter().map(|row| (row.bytes(0), row.number(1).unwrap_or(0))).collect();
        link.run(format!("delete t from {found}")).await?;
        if link.connection.affected_rows() as i64 != counts.values().sum::<i64>() {
            return Err(Failure::Apply(ApplyError::Transient("an equal row was committed meanwhile".into())));
        }
        for image in set {
            let left = copies.entry(image).or_default();
            *left += counts.get(&digest(image)[..]).copied().unwrap_or(0);
            if *left < 0 {
                return Err(unexpected(table, image, "missing"));
            }
        }
    }
    let count = |copies: Option<i64>| copies.unwrap_or(0).max(0) as usize;
    let images =
        rows.iter().flat_map(|row| std::iter::repeat_n(&row.locator[..], count(copies.remove(&row.locator[..]))));
    insert(link, table, images.collect(), false).await
}
