//! Tries new rows that are not known to be safe. The applier's own code writes them to a temporary table like theirs, with
//! the applier's settings, and they must come out as the writer stored them.

use std::collections::{HashMap, HashSet};

use sidecar::engine::Refusal;

use super::Trouble;
use crate::catalog::Table;
use crate::changes::RowChange;
use crate::connect::{Fault, Link};
use crate::statement::{Dialect, Encoding, Span, Tokens};
use crate::values::Column;
use crate::writer::{Failure, insert};
use crate::{Name, Row, SIDE_DATABASE, schema};

/// From here, a formula's result or MySQL's form of a document may meet `max_allowed_packet`.
const BULKY_BYTES: usize = 256 << 10;

fn is_bulky(table: &Table, row: &RowChange) -> bool {
    row.weight() > BULKY_BYTES && (table.has_formulas || table.documents().next().is_some())
}

fn is_known_safe(table: &Table, row: &RowChange, packet_bytes_max: usize) -> bool {
    let Some(image) = row.image() else { return true };
    let is_odd = |column: &Column, value: &[u8]| {
        !column.is_known_safe(value)
            || table.has_formulas && column.is_odd_date(value)
            || value.len() >= packet_bytes_max
    };
    !table.needs_trial
        && !is_bulky(table, row)
        && !table.has_value(image, is_odd)
        && row.scalars.iter().all(|scalar| scalar.is_number())
}

/// What follows the name in CREATE TABLE, without all that a temporary table cannot have.
fn plain_definition(tokens: &Tokens) -> Vec<u8> {
    let inside = tokens.inside(tokens.find(0..tokens.count(), "("));
    let is_kept = |item: &Span| match tokens.bytes(item.start).first() {
        Some(b'`') => true,
        _ if tokens.dialect.version.is_mariadb() => false,
        _ => tokens.is(item.start, "primary unique key") || tokens.is(item.start + 2, "check"),
    };
    let text = |item: &Span| {
        let counter = tokens.find(item.clone(), "auto_increment");
        [item.start..counter, (counter + 1).min(item.end)..item.end]
            .map(|part| &tokens.text[tokens.place(part)])
            .concat()
    };
    let items: Vec<_> = tokens.items(inside.clone()).iter().filter(|item| is_kept(item)).map(text).collect();
    let options = (inside.end..tokens.count()).filter(|at| tokens.are(*at, "charset|collate ="));
    let options: Vec<_> = options.map(|at| &tokens.text[tokens.place(at..at + 3)]).collect();
    [&b"("[..], &items.join(&b", "[..]), b") engine = InnoDB ", &options.join(&b' ')].concat()
}

async fn create(link: &mut Link, table: &Table) -> Result<Table, Fault> {
    let name = Name::new(SIDE_DATABASE, "trial");
    let create = format!("create temporary table {} ", name.quoted());
    if link.attempt(format!("{create} like {}", table.name.quoted())).await?.is_none() {
        let creation = schema::creation(link, &table.name).await?.unwrap_or_default();
        let tokens = Tokens::all(&creation, Dialect::new(link.version, Encoding::Utf8, ""));
        link.run([create.into_bytes(), plain_definition(&tokens)].concat()).await?;
    }
    Ok(Table { name, ..table.clone() })
}

fn refusal(reason: String, way_out: &str) -> Trouble {
    Trouble::Refused(Refusal::new(reason, way_out))
}

/// Gives the digest of each row's generated columns, by that of its image.
async fn write(link: &mut Link, table: &Table, rows: &[&RowChange]) -> Result<HashMap<Vec<u8>, Vec<u8>>, Trouble> {
    let failed = |failure| match failure {
        Failure::Fault(fault) if fault.is_fatal() || fault.is_transient() => Trouble::Fault(fault),
        failure => refusal(
            format!(
                "other regions could not store a row of {}: {}",
                table.name,
                sidecar::engine::ApplyError::from(failure)
            ),
            "Store another value.",
        ),
    };
    let copy = create(link, table).await.map_err(|fault| failed(fault.into()))?;
    insert(link, &copy, rows.to_vec(), false).await.map_err(failed)?;
    let from = format!("from {} t", copy.name.quoted());
    if rows.iter().flat_map(|row| &row.scalars).any(|scalar| !scalar.is_number()) {
        let stored = link.rows(format!("select {} {from}", table.derived().selection)).await?;
        let stored: HashSet<_> = stored.iter().filter_map(|row| table.scalars(row)).collect();
        if !rows.iter().all(|row| stored.contains(&row.scalars)) {
            let reason = format!("a date in a JSON column of {} would be another in other regions", table.name);
            return Err(refusal(reason, crate::json::WAY_OUT));
        }
    }
    let digests =
        link.rows(format!("select {}, {} {from}", table.image_digest("t"), table.computed_digest("t"))).await?;
    Ok(digests.iter().map(|row| (row.bytes(0).to_vec(), row.bytes(1).to_vec())).collect())
}

/// Each row that is tried learns what its generated columns must be. `packet_bytes_max` is what this life began with,
/// and so what other regions' appliers have.
pub async fn try_rows(
    link: &mut Link,
    table: &Table,
    rows: &mut [RowChange],
    packet_bytes_max: usize,
) -> Result<(), Trouble> {
    let mut tried: Vec<_> = rows.iter_mut().filter(|row| !is_known_safe(table, row, packet_bytes_max)).collect();
    if tried.is_empty() {
        return Ok(());
    } else if link.packet_bytes_max > packet_bytes_max && tried.iter().any(|row| is_bulky(table, row)) {
        return Err(refusal(
            format!(
                "max_allowed_packet was raised, and a large row of {} cannot be tried as others would store it",
                table.name
            ),
            "Raise it on every server, and restart the sidecars.",
        ));
    }
    // Whatever ends this early leaves the temporary table behind.
    let was_spoiled = std::mem::replace(&mut link.is_spoiled, true);
    link.run("set session transaction read write").await?;
    let computed = write(link, table, &tried.iter().map(|row| &**row).collect::<Vec<_>>()).await;
    link.run(format!("drop temporary table if exists {SIDE_DATABASE}.trial; set session transaction read only"))
        .await?;
    link.is_spoiled = was_spoiled || computed.is_err() && tried.iter().any(|row| row.weight() > BULKY_BYTES);
    let computed = computed?;

    for row in &mut tried {
        let stored = computed.get(&table.digest_of(row.image().unwrap_or_default())).ok_or_else(|| {
            let reason = format!(
                "a value in the row {} of {} would be another in other regions",
                table.show(&row.locator),
                table.name
            );
            refusal(reason, "Store a valid value of its type.")
        })?;
        row.computed = if table.identity().is_some() { stored.clone() } else { Vec::new() };
    }
    let own = table.computed_columns().next().and_then(|_| table.rows_at(tried.iter().map(|row| &row.locator[..])));
    let Some(own) = own else { return Ok(()) };
    let own =
        link.rows(format!("select {}, {} from {own}", table.image_digest("t"), table.computed_digest("t"))).await?;
    let differs = |row: &Row| computed.get(row.bytes(0)).is_some_and(|tried| tried != row.bytes(1));
    if own.iter().any(differs) {
        return Err(refusal(
            format!("other regions would compute a generated column of {} otherwise", table.name),
            "Write valid values, with the server's own settings. On MySQL, FLUSH TABLES drops those of other sessions.",
        ));
    }
    Ok(())
}
