//! An object's definition as text, to tell whether a statement has changed it.

use crate::Name;
use crate::catalog::{digest, quote};
use crate::connect::{Fault, Link, literal};

/// The statement that creates a table or a view, if there is one of this name.
pub async fn creation(link: &mut Link, name: &Name) -> Result<Option<Vec<u8>>, Fault> {
    Ok(link.attempt(format!("show create table {}", name.quoted())).await?.map(|row| row.bytes(1).to_vec()))
}

pub async fn creation_of_sequence(link: &mut Link, name: &Name) -> Result<Vec<u8>, Fault> {
    Ok(link.row(format!("show create sequence {}", name.quoted())).await?.bytes(1).to_vec())
}

/// What [`fingerprint`] gives with `keeps_code`, for a name that nothing has.
pub fn fingerprint_of_nothing() -> Vec<u8> {
    digest(b"")
}

/// Covers whatever has this name, and its triggers. Those tell apart two tables of one shape that swapped names. With
/// `keeps_code` it leaves out triggers and routines.
pub async fn fingerprint(link: &mut Link, name: &Name, keeps_code: bool) -> Result<Vec<u8>, Fault> {
    if name.name.is_empty() {
        let created = link.attempt(format!("show create database {}", quote(&name.database))).await?;
        return Ok(digest(created.unwrap_or_default().bytes(1)));
    }
    // A restart may move the next id, which stands on a line with the engine.
    let created = String::from_utf8_lossy(&creation(link, name).await?.unwrap_or_default()).into_owned();
    let mut text: Vec<u8> =
        created.split(' ').filter(|word| !word.starts_with("AUTO_INCREMENT=")).collect::<String>().into();
    if created.contains("`next_not_cached_value`") && link.version.is_mariadb() {
        let sequence = link.attempt(format!("show create sequence {}", name.quoted())).await?;
        text.extend(sequence.unwrap_or_default().bytes(1));
    }
    if keeps_code {
        return Ok(digest(&text));
    }
    let (database, name) = (literal(&name.database), literal(&name.name));
    let sql = format!(
        "select trigger_name, action_order, action_statement from information_schema.triggers
        where event_object_schema = {database} and event_object_table = {name} order by 1;
        select routine_type, routine_definition, routine_comment, security_type, sql_data_access from information_schema.routines
        where routine_schema = {database} and routine_name = {name} order by 1"
    );
    text.extend(link.sets(sql).await?.into_iter().flatten().flat_map(|row| row.0).flatten().flatten());
    Ok(digest(&text))
}
