//! Finds the keys that an operator's order names.

use colorstore::Lane;
use colorstore::placement::rules::Member;
use sidecar::engine::RowKeys;

use super::connect::describe;
use super::keys::stripe;
use super::side::Connection;
use crate::Fault;

const FIND: &str = "select keys.* from pg_rowhome.tables t join pg_class c on c.oid = rel join pg_index on indrelid = rel and indisprimary,
    lateral pg_rowhome.row_keys(rel, $2) keys
    where relkind = 'r' and case cardinality(parse_ident($1)) when 1 then relname = (parse_ident($1))[1] else rel = to_regclass($1) end";

pub(super) async fn find(client: &Connection, table: &str, values: &[String]) -> Result<RowKeys, String> {
    let found =
        client.query(&client.side.sql(FIND), &[&table, &values]).await.map_err(|Fault(error)| describe(&error))?;
    let row = match &found[..] {
        [row] => row,
        [] => return Err(format!("{table} is no table with a primary key; of a partitioned one, name a partition")),
        _ => return Err(format!("several schemas have a table {table}; name one")),
    };
    let (is_striped, forms): (bool, Vec<String>) = (row.get(1), row.get(2));
    if values.len() > forms.len() {
        return Err(format!("the primary key of {table} has only {} columns", forms.len()));
    }
    let first_form = forms.first().cloned().unwrap_or_default();
    let width = match &first_form[..] {
        "int" | "hash" => 8,
        "uuid" => 16,
        _ => 0,
    };
    let lane =
        if is_striped { values.first().and_then(|id| id.trim().parse().ok()).map(stripe) } else { Some(Lane::Plain) };
    Ok(RowKeys {
        table: Member { space: row.get(0), width, is_striped },
        parts: row.get(3),
        lane,
        first_form,
        is_uuid: forms == ["uuid"],
    })
}
