//! What a copy, which goes by SHOW CREATE and by images, would lose.

use sidecar::engine::Finding;

use crate::catalog::quote;
use crate::connect::{Fault, Link, literal};
use crate::{Catalog, Name, json};

/// The catalog shows a character of four bytes as `?`. Only a row made from the real definition tells which it is.
async fn has_hidden_characters(link: &mut Link, table: &Name, column: &str, declared: &str) -> Result<bool, Fault> {
    let (probe, column) = (Name::new(&table.database, "rowhome_probe").quoted(), quote(column));
    let members = 1..=declared.matches("','").count() + 1;
    let rows: Vec<_> = match declared.split('(').next() {
        Some("enum") => members.map(|number| format!("({number})")).collect(),
        Some("set") => members.map(|number| format!("({})", 1u64 << (number - 1).min(63))).collect(),
        _ => vec!["(default)".into()],
    };
    let sql = format!(
        "create temporary table {probe} select {column} from {} limit 0; insert ignore into {probe} values {};
        select 1 from {probe} where hex({column}) <> hex(convert({column} using utf8mb3)) and hex(concat({column})) rlike '^(..)*F[0-4]'; drop temporary table {probe}",
        table.quoted(),
        rows.join(", ")
    );
    Ok(link.sets(sql).await?.iter().any(|rows| !rows.is_empty()))
}

pub async fn losses(link: &mut Link, catalog: &Catalog) -> Result<Vec<Finding>, Fault> {
    let mut findings = Vec::new();
    for database in &catalog.databases {
        let suspects = format!(
            "select table_name, column_name, column_type from information_schema.columns
            where table_schema = {} and character_set_name = 'utf8mb4' and concat(column_type, ifnull(column_default, '')) like '%?%'",
            literal(database)
        );
        for row in link.rows(suspects).await? {
            let (table, column) = (Name::new(database, &row.text(0)), row.text(1));
            if catalog.tables.contains_key(&table) && has_hidden_characters(link, &table, &column, &row.text(2)).await?
            {
                let what = format!(
                    "the definition of {table}.{column} has a character of four bytes, which a copy would lose"
                );
                findings.push(Finding::new(
                    true,
                    what,
                    "Use VARCHAR, and set such a default from the client or a trigger.",
                ));
            }
        }
        let packages =
            "select routine_name from information_schema.routines where routine_type = 'PACKAGE' and routine_schema =";
        for row in link.rows(format!("{packages} {}", literal(database))).await? {
            findings.push(Finding::new(
                true,
                format!("the package {} cannot be replicated", row.text(0)),
                "Use plain routines.",
            ));
        }
    }
    for table in catalog.tables.values() {
        for (_, column) in table.documents() {
            let (name, is_opaque) = (&table.name, json::is_opaque(&column.of("t")));
            if !link.rows(format!("select 1 from {} t where {is_opaque} limit 1", name.quoted())).await?.is_empty() {
                let what = format!(
                    "a value in the JSON column {name}.{} has no exact text, and a copy would change it",
                    column.name
                );
                findings.push(Finding::new(true, what, "Set the column to CAST(CAST(value AS CHAR) AS JSON)."));
            }
        }
    }
    Ok(findings)
}
