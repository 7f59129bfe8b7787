//! A transaction's changes in words, for the operator who has made its entry void.

use prost::Message as _;

use crate::changes::{Action, DatabaseChange, Row, Steps};

/// A row is written as a literal of its table's type, which `select (LITERAL::TABLE).*` reads.
fn row(table: &str, row: &Row) -> String {
    let literal = |image: &str| format!("'{}'", image.replace('\'', "''"));
    match (&row.old, &row.new) {
        (Some(old), Some(new)) => format!("update {table}\n  from {}\n  to {}\n", literal(old), literal(new)),
        (Some(old), None) => format!("delete from {table}\n  {}\n", literal(old)),
        (None, Some(new)) => format!("insert into {table}\n  {}\n", literal(new)),
        (None, None) => String::new(),
    }
}

pub(crate) fn describe(changes: &[u8]) -> String {
    let steps = Steps::decode(changes).ok();
    let Some(actions) = steps.and_then(|it| it.steps.into_iter().map(|step| step.action).collect::<Option<Vec<_>>>())
    else {
        return format!("changes that this release cannot read: {}\n", hex::encode(changes));
    };
    let words = |action| match action {
        Action::Rows(rows) => rows.rows.iter().map(|it| row(&rows.table, it)).collect(),
        Action::Statement(it) => format!("as {}, with the settings {}\n  {}\n", it.role, it.settings, it.sql),
        Action::Truncate(table) => format!("truncate {table}\n"),
        Action::Clear(table) => format!("delete all rows of {table}\n"),
        Action::SetSequence(it) => format!("the sequence {} goes on from {}\n", it.name, it.value),
        Action::FollowSequence(it) => format!("the sequence {} has given {}\n", it.name, it.value),
        Action::LargeObject(it) => format!("the large object {} gets {}\n", it.name, it.value),
        Action::Database(DatabaseChange { name, options: Some(options), .. }) => {
            format!("create database {} {options}\n", name.unwrap_or_default())
        }
        other => format!("{other:?}\n"),
    };
    actions.into_iter().map(words).collect()
}
