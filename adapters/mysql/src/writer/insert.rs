//! Stores images, and reads back those that took an unusual way.

use std::collections::HashMap;

use sidecar::engine::ApplyError;

use super::rows::{Failure, STATEMENT_BYTES_GOAL, damaged, sets};
use crate::catalog::{Table, quote};
use crate::changes::RowChange;
use crate::connect::Link;
use crate::json;
use crate::packing::unpacked;

/// In a row that is larger than a statement, a value above this travels apart.
const LITERAL_BYTES_MAX: usize = 512;

/// SQL for a row's values. It names each variable that it sets in `variables`.
async fn values(
    link: &mut Link,
    table: &Table,
    row: &RowChange,
    variables: &mut Vec<String>,
) -> Result<String, Failure> {
    let (image, columns) = (row.image().unwrap_or_default(), Vec::from_iter(table.stored_columns()));
    let mut values = Vec::new();
    for (column, value) in columns.iter().zip(unpacked(image, columns.len()).ok_or_else(|| damaged(table))?) {
        values.push(match value {
            Some(large) if image.len() > STATEMENT_BYTES_GOAL && large.len() > LITERAL_BYTES_MAX => {
                let variable = format!("@rowhome_value_{}", values.len());
                link.set_variable(&variable, large).await?;
                variables.push(variable.clone());
                format!("convert({variable} using {})", column.charset())
            }
            Some(shape) if column.is_empty_shape(shape) => "null".into(),
            _ => column.literal(value).ok_or_else(|| damaged(table))?,
        });
    }
    json::restore(&mut values, &row.scalars).ok_or_else(|| damaged(table))?;
    Ok(format!("({})", values.join(",")))
}

async fn store(link: &mut Link, table: &Table, rows: &[&RowChange], verb: &str, ending: &str) -> Result<(), Failure> {
    let names: Vec<_> = table.stored_columns().map(|column| quote(&column.name)).collect();
    let (mut lists, mut variables) = (Vec::new(), Vec::new());
    for row in rows {
        lists.push(values(link, table, row, &mut variables).await?);
    }
    let (name, names, lists) = (table.name.quoted(), names.join(", "), lists.join(","));
    link.run_long(format!("{verb} into {name} ({names}) values {lists} {ending}")).await?;
    if !variables.is_empty() {
        link.run(format!("set {} = null", variables.join(" = null, "))).await?;
    }
    Ok(())
}

/// With `updates`, the rows are there already.
pub async fn insert(link: &mut Link, table: &Table, rows: Vec<&RowChange>, updates: bool) -> Result<(), Failure> {
    let assignment = |name: String| format!("{name} = values({name})");
    let assignments: Vec<_> = table.stored_columns().map(|column| assignment(quote(&column.name))).collect();
    let ending = if updates { format!("on duplicate key update {}", assignments.join(", ")) } else { String::new() };
    let (shapeless, plain) = rows.into_iter().partition(|row| table.has_empty_shape(row.image().unwrap_or_default()));
    for set in sets(plain, RowChange::weight) {
        store(link, table, &set, "insert", &ending).await?;
    }
    // Only a null that IGNORE lets pass makes an empty shape.
    for set in sets(shapeless, RowChange::weight) {
        if updates {
            let old = table.deletion(set.iter().map(|row| &row.locator[..]), link.version);
            link.run(old.ok_or_else(|| damaged(table))?).await?;
        }
        store(link, table, &set, "insert ignore", "").await?;
        if set.iter().all(|row| row.weight() <= STATEMENT_BYTES_GOAL)
            && link.connection.affected_rows() != set.len() as u64
        {
            return Err(Failure::Apply(ApplyError::Collision(format!(
                "a new row of {} has a key that is taken",
                table.name
            ))));
        }
    }
    Ok(())
}

/// Of rows that have an identity and were just stored: the large must be whole, and generated columns as at the origin.
pub async fn check(link: &mut Link, table: &Table, rows: &[RowChange]) -> Result<(), Failure> {
    let is_in_doubt =
        |row: &&RowChange| row.new.is_some() && (!row.computed.is_empty() || row.weight() > STATEMENT_BYTES_GOAL);
    for set in sets(rows.iter().filter(is_in_doubt).collect(), |row| row.locator.len()) {
        let found = table.rows_at(set.iter().map(|row| &row.locator[..])).ok_or_else(|| damaged(table))?;
        let sql = format!("select {}, {} from {found}", table.image_digest("t"), table.computed_digest("t"));
        let stored = link.rows(sql).await?;
        let stored: HashMap<_, _> = stored.iter().map(|row| (row.bytes(0), row.bytes(1))).collect();
        for row in set {
            let what = || format!("the row {} of {} comes out otherwise here", table.show(&row.locator), table.name);
            match stored.get(&table.digest_of(row.image().unwrap_or_default())[..]) {
                None => return Err(Failure::Apply(ApplyError::Stuck(what()))),
                Some(computed) if row.computed.is_empty() || *computed == row.computed => {}
                Some(_) => return Err(Failure::Miscomputed(format!("a generated column in {}", what()))),
            }
        }
    }
    Ok(())
}
