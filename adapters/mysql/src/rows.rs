//! Finds the keys that an operator's order names, and says how to read keys back.

use colorstore::Lane;
use colorstore::placement::rules::Member;
use sidecar::engine::keys::{int_part, stripe};
use sidecar::engine::legend::Form;
use sidecar::engine::{Legend, RowKeys};

use super::capture::keys::KeySpace;
use super::connect::{Link, literal};
use super::values::{Class, Column};
use super::{Catalog, Name};

/// SQL for a value as its column would hold it.
fn typed(column: &Column, value: &str) -> Result<String, String> {
    let text = format!("convert({} using utf8mb4)", literal(value));
    match &column.class {
        Class::Text { charset, collation, .. } => Ok(format!("convert({text} using {charset}) collate {collation}")),
        Class::Printed => Ok(format!("cast({text} as {})", column.declared)),
        Class::Bytes => {
            Ok(format!("x'{}'", hex::encode(hex::decode(value).map_err(|_| format!("give {} in hex", column.name))?)))
        }
        _ => Err(format!("values of {} cannot be named, only integers, text, UUIDs and bytes", column.name)),
    }
}

/// `database` is the one that a bare name is in.
pub(super) async fn find(
    link: &mut Link,
    catalog: &Catalog,
    database: &str,
    table: &str,
    values: &[String],
) -> Result<RowKeys, String> {
    let name = Name::of(&table.splitn(2, '.').map(String::from).collect::<Vec<_>>(), database, link.version);
    let found = name.and_then(|name| catalog.tables.get(&name)).map(|table| KeySpace::rows_of(table));
    let space =
        found.filter(|space| !space.parts.is_empty()).ok_or(format!("{table} is no table with a primary key"))?;
    if values.len() > space.parts.len() {
        return Err(format!("the primary key of {table} has only {} columns", space.parts.len()));
    }
    let (mut parts, mut lane) = (Vec::new(), space.id_part().is_none().then_some(Lane::Plain));
    for (place, (part, value)) in space.parts.iter().zip(values).enumerate() {
        if part.column.is_integer() {
            let number = value.trim().parse().map_err(|_| format!("{} takes an integer", part.column.name))?;
            lane = lane.or((space.id_part() == Some(place)).then(|| stripe(number)));
            parts.extend(int_part(number));
        } else {
            let sql = format!("select {}", part.column.key_part(&typed(&part.column, value)?, part.prefix).0);
            let row = link.row(sql).await.map_err(|fault| fault.to_string())?;
            parts.extend(
                Some(row.bytes(0))
                    .filter(|bytes| !bytes.is_empty())
                    .ok_or(format!("that is no value of {}", part.column.name))?,
            );
        }
    }
    let first = &space.parts[0].column;
    let first_form = if first.is_integer() { "int".into() } else { format!("{:?}", first.class) };
    let table = Member {
        space: space.prefix.clone(),
        width: first.key_part("", None).1 as u8,
        is_striped: space.id_part().is_some(),
    };
    Ok(RowKeys { table, parts, lane, first_form, is_uuid: space.is_uuid() })
}

pub(super) fn legends(catalog: &Catalog) -> Vec<Legend> {
    let form =
        |column: &Column| if column.is_integer() { Form::Integer } else { Form::Digest(column.key_part("", None).1) };
    let spaces = catalog.tables.iter().map(|(name, table)| (name, KeySpace::rows_of(table)));
    let legend = |(name, space): (&Name, KeySpace)| Legend {
        name: name.to_string(),
        is_striped: space.id_part().is_some(),
        forms: space.parts.iter().map(|part| form(&part.column)).collect(),
        space: space.prefix,
    };
    spaces.filter(|(_, space)| !space.parts.is_empty()).map(legend).collect()
}
