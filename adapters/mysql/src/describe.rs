//! An entry's changes as SQL, for an operator who has made it void.

use prost::Message as _;

use super::catalog::{Table, quote};
use super::changes::{Changes, RowChange, SchemaChange};
use super::packing::unpacked;
use super::values::{Class, Column};
use super::{Catalog, json};

/// Text stays readable where quotes can hold it in any `sql_mode`.
fn value(column: &Column, image: Option<&[u8]>) -> Option<String> {
    if image.is_some_and(|image| column.is_empty_shape(image)) {
        return Some("/* an empty shape */ null".into());
    }
    let is_text = column.class == Class::Json || column.charset().starts_with("utf8");
    let is_printed = matches!(column.class, Class::Temporal | Class::Printed);
    let text = image.filter(|_| is_text || is_printed).and_then(|image| std::str::from_utf8(image).ok());
    match text.filter(|text| !text.contains(|it: char| it == '\\' || it.is_control())) {
        Some(text) => Some(format!("'{}'", text.replace('\'', "''"))),
        None => column.literal(image),
    }
}

fn values(columns: &[&Column], packed: &[u8]) -> Option<Vec<String>> {
    columns.iter().zip(unpacked(packed, columns.len())?).map(|(column, image)| value(column, image)).collect()
}

fn pairs(columns: &[&Column], sign: &str, values: &[String]) -> Vec<String> {
    columns.iter().zip(values).map(|(column, value)| format!("{} {sign} {value}", quote(&column.name))).collect()
}

fn statement(table: &Table, row: &RowChange) -> Option<String> {
    let (name, columns, keys) = (table.name.quoted(), Vec::from_iter(table.stored_columns()), table.locator_columns());
    let Some(image) = row.image() else {
        let found = pairs(&keys, "<=>", &values(&keys, &row.locator)?).join(" and ");
        return Some(format!("delete from {name} where {found} limit {};\n", row.copies.unsigned_abs().max(1)));
    };
    let mut new = values(&columns, image)?;
    json::restore(&mut new, &row.scalars)?;
    if row.old.is_some() {
        let found = pairs(&keys, "=", &values(&keys, &row.locator)?).join(" and ");
        return Some(format!("update {name} set {} where {found};\n", pairs(&columns, "=", &new).join(", ")));
    }
    let names: Vec<_> = columns.iter().map(|column| quote(&column.name)).collect();
    let times = if row.copies > 1 { format!("-- {} times:\n", row.copies) } else { String::new() };
    Some(format!("{times}insert into {name} ({}) values ({});\n", names.join(", "), new.join(", ")))
}

fn schema_change(change: &SchemaChange) -> String {
    let about = format!("-- in the database {:?}, with {:?}", change.database, change.settings);
    match std::str::from_utf8(&change.statement) {
        Ok(statement) => format!("{about}\n{statement}\n;\n"),
        Err(_) => format!("{about}\n-- in hex: {}\n", hex::encode(&change.statement)),
    }
}

pub(super) fn describe(catalog: &Catalog, bytes: &[u8]) -> String {
    let Some(changes) = Changes::read(bytes) else {
        return format!("-- changes that this release cannot read, in hex: {}\n", hex::encode(bytes));
    };
    let mut text: String = changes.schema.iter().map(schema_change).collect();
    text.extend(changes.positions.iter().map(|position| position.sql() + ";\n"));
    for changes in &changes.tables {
        let table = catalog.tables.get(&changes.table).filter(|table| table.derived().layout == changes.layout);
        for row in &changes.rows {
            text += &table.and_then(|table| statement(table, row)).unwrap_or_else(|| {
                let (name, bytes) = (changes.table.to_string(), hex::encode(row.encode_to_vec()));
                format!("-- a row of {name:?}, which has other columns here, in hex: {bytes}\n")
            });
        }
    }
    text
}

#[test]
fn changes_read_as_sql_and_nothing_is_left_out() {
    use super::changes::TableChanges;
    use super::packing::packed;
    let text = Class::of("text", "utf8mb4".into(), String::new(), 9, super::Flavor::MariaDb).unwrap();
    let column = |name: &str, class| Column { name: name.into(), class, ..Column::default() };
    let table = Table {
        name: super::Name::new("app", "t"),
        columns: vec![column("id", Class::Integer), column("v", text)],
        uniques: vec![vec![super::catalog::Part { column: "id".into(), prefix: None }]],
        ..Table::default()
    };
    let row = |old: bool, new: Option<&[u8]>| RowChange {
        locator: packed([Some(&b"7"[..])]),
        old: old.then(Vec::new),
        new: new.map(|value| packed([Some(&b"7"[..]), Some(value)])),
        ..RowChange::default()
    };
    let rows = vec![row(false, Some(b"it's")), row(true, Some(b"a\\")), row(true, None)];
    let tables = vec![TableChanges { table: table.name.clone(), layout: table.derived().layout.clone(), rows }];
    let (bytes, mut catalog) = (Changes { tables, ..Changes::default() }.encode_to_vec(), Catalog::default());
    assert_eq!(describe(&catalog, &bytes).matches("has other columns here").count(), 3);
    assert!(describe(&catalog, &bytes).contains(&hex::encode("it's")));
    catalog.tables.insert(table.name.clone(), table.into());
    let right = "insert into `app`.`t` (`id`, `v`) values (7, 'it''s');\n\
        update `app`.`t` set `id` = 7, `v` = _utf8mb4 x'615c' where `id` = 7;\n\
        delete from `app`.`t` where `id` <=> 7 limit 1;\n";
    assert_eq!(describe(&catalog, &bytes), right);
    assert!(describe(&catalog, b"\xff").ends_with("ff\n"));
}
