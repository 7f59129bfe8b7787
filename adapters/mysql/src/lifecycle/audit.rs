//! Reads rows for `verify` in a way of its own: bare columns, as the binary protocol gives them. No SQL function and no
//! text of a number stands between a stored value and its digest, and the columns are the server's, not the catalog's.

use mysql_async::Value;
use mysql_async::prelude::Queryable;
use sha2::{Digest, Sha256};
use sidecar::engine::Pace;

use crate::catalog::{Table, quote};
use crate::connect::{Fault, Link, literal};
use crate::weighing;

const SHOWN_BYTES_MAX: usize = 200;

/// What tells values apart that the protocol shows alike: members by their numbers, and the types inside MySQL's JSON.
fn unseen(column: &str, data_type: &[u8]) -> Vec<String> {
    let types = |path| {
        format!(
            "(select sum(crc32(concat(place, json_type(node)))) from json_table(json_array({column}), '{path}'
            columns (place for ordinality, node json path '$')) rowhome_audit)"
        )
    };
    match data_type {
        b"enum" | b"set" => vec![format!("{column} | 0")],
        b"json" => vec![types("$**[*]"), types("$**.*")],
        _ => Vec::new(),
    }
}

fn shown(value: &Value) -> String {
    match value {
        Value::NULL => "null".into(),
        Value::Bytes(bytes) => {
            let start = &bytes[..bytes.len().min(SHOWN_BYTES_MAX)];
            match std::str::from_utf8(start) {
                Err(fault) if fault.error_len().is_some() => format!("0x{}", hex::encode(start)),
                _ => String::from_utf8_lossy(start).into(),
            }
        }
        Value::Int(number) => number.to_string(),
        Value::UInt(number) => number.to_string(),
        Value::Float(number) => format!("{number:e}"),
        Value::Double(number) => format!("{number:e}"),
        Value::Date(year, month, day, hour, minute, second, micros) => {
            format!("{year:04}-{month:02}-{day:02} {hour:02}:{minute:02}:{second:02}.{micros:06}")
        }
        Value::Time(is_negative, days, hour, minute, second, micros) => {
            let (sign, hours) = (if *is_negative { "-" } else { "" }, u64::from(*days) * 24 + u64::from(*hour));
            format!("{sign}{hours:02}:{minute:02}:{second:02}.{micros:06}")
        }
    }
}

fn digest(values: &[Value]) -> Vec<u8> {
    let mut hasher = Sha256::new();
    for value in values {
        let mut add = |kind: u8, bytes: &[u8]| {
            hasher.update([kind]);
            hasher.update((bytes.len() as u64).to_be_bytes());
            hasher.update(bytes);
        };
        match value {
            Value::Bytes(bytes) => add(0, bytes),
            value => add(1, shown(value).as_bytes()),
        }
    }
    hasher.finalize()[..16].to_vec()
}

pub async fn audit(
    link: &mut Link,
    table: &Table,
    pace: &mut Pace,
    visit: &mut (dyn for<'a> FnMut(&'a str, &'a [u8]) + Send),
) -> Result<(), Fault> {
    let stored = format!(
        "select column_name, data_type from information_schema.columns where table_schema = {} and table_name = {}
        and extra not like '%VIRTUAL GENERATED%' order by ordinal_position",
        literal(&table.name.database),
        literal(&table.name.name)
    );
    let columns = link.rows(stored).await?;
    let mut list: Vec<_> = columns.iter().map(|column| format!("t.{}", quote(&column.text(0)))).collect();
    list.extend(columns.iter().zip(list.clone()).flat_map(|(column, name)| unseen(&name, column.bytes(1))));
    let place = |name: &String| columns.iter().position(|column| column.text(0) == *name);
    let key: Vec<_> = table.locator_columns().iter().filter_map(|column| place(&column.name)).collect();

    let sql = format!("select {} from {} t", list.join(", "), table.name.quoted());
    let mut result = link.connection.exec_iter(sql, ()).await?;
    while let Some(row) = result.next().await? {
        let values = row.unwrap();
        let bytes = values.iter().map(|value| if let Value::Bytes(bytes) = value { bytes.len() } else { 8 }).sum();
        let key: Vec<_> = key.iter().filter_map(|at| values.get(*at)).map(shown).collect();
        visit(&format!("({})", key.join(", ")), &weighing(bytes, || digest(&values)));
        pace.after_row(bytes).await;
    }
    Ok(())
}
