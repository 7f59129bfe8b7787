//! Stored code as statements that make it again, each with the settings that it was made under.

use mysql_async::prelude::Queryable;
use prost::Message as _;

use crate::catalog::{Table, Trigger, quote};
use crate::changes::SchemaChange;
use crate::connect::{Fault, Link, literal};
use crate::disguise::{TRIGGER_CLOSING, TRIGGER_OPENING, unwrapped};
use crate::statement::{Dialect, Encoding, Tokens, body_start};
use crate::{Backend, Name, Row, schema};

/// No setting: a routine or a trigger keeps the collation that its database had when it was made.
const DATABASE_COLLATION: &str = "database collation";
/// The row of `rowhome.intent` that holds a table's triggers while they are made again.
const REWRAP_INTENT: u8 = 2;

/// From a row of SHOW CREATE, given where it has the text. The character set and the collation follow that.
pub fn definition(name: &Name, row: &Row, text: usize) -> SchemaChange {
    let sql_mode = if text == 2 { row.text(1) } else { String::new() };
    let settings = [
        ("sql_mode", sql_mode),
        ("character_set_client", row.text(text + 1)),
        ("collation_connection", row.text(text + 2)),
    ];
    let own = (text == 2).then(|| (DATABASE_COLLATION, row.text(text + 3)));
    let settings = settings.into_iter().chain(own).map(|(name, value)| (name.to_string(), value)).collect();
    SchemaChange {
        statement: row.bytes(text).to_vec(),
        database: name.database.clone(),
        settings,
        ..SchemaChange::default()
    }
}

pub async fn define(link: &mut Link, mut definition: SchemaChange) -> Result<(), Fault> {
    let (mut back, database) = (None, quote(&definition.database));
    if let Some(wanted) = definition.settings.remove(DATABASE_COLLATION) {
        let sql = format!(
            "select default_collation_name from information_schema.schemata where schema_name = {}",
            literal(&definition.database)
        );
        back = Some(link.row(sql).await?.text(0)).filter(|usual| *usual != wanted);
        if back.is_some() {
            link.run(format!("unlock tables; alter database {database} collate {}", quote(&wanted))).await?;
        }
    }
    let mut made = schema::run_statement(link, &definition).await;
    // With no definer it would fail at its first use, and that may be the applier's.
    if let Some(warning) = link.rows("show warnings").await?.iter().find(|row| row.bytes(1) == b"1449") {
        made = made.and(Err(Fault { code: Some(1449), message: format!("{}; create that account", warning.text(2)) }));
    }
    if let Some(usual) = back {
        link.run(format!("set names utf8mb4; alter database {database} collate {}", quote(&usual))).await?;
    }
    made
}

/// A user's trigger, made to skip the applier's writes or not; and whether it does so now.
pub async fn trigger(
    link: &mut Link,
    table: &Table,
    trigger: &Trigger,
    wraps: bool,
) -> Result<(SchemaChange, bool), Fault> {
    let name = Name::new(&table.name.database, &trigger.name);
    let row = link.row(format!("show create trigger {}", name.quoted())).await?;
    let (mut definition, plain) = (definition(&name, &row, 2), unwrapped(row.bytes(2)));
    let tokens = Tokens::all(&plain, Dialect::new(link.version, Encoding::of(&row.text(3)), &row.text(1)));
    let unreadable = || Fault { code: Some(1235), message: format!("the trigger {name} cannot be read") };
    let body = body_start(&tokens).ok_or_else(unreadable)?;
    // MySQL keeps the semicolon after one that was made in a batch.
    let end = tokens.count() - usize::from(tokens.bytes(tokens.count() - 1) == b";");
    let [definer, keyword, timing] = ["definer", "trigger", "before after"].map(|words| tokens.find(0..body, words));
    let row_end = tokens.outer(0..body).find(|at| tokens.are(*at, "for each row")).ok_or_else(unreadable)? + 3;
    let text = |span| &tokens.text[tokens.place(span)];
    // It is made last among its kind, so that doing this for all in their order keeps the order.
    let (opening, closing) = if wraps { (TRIGGER_OPENING, TRIGGER_CLOSING) } else { ("", "") };
    let (verb, named) = (link.version.pick("create or replace ", "create "), text(timing - 1..row_end));
    let parts = [
        verb.as_bytes(),
        text(definer.min(keyword)..keyword + 1),
        b" ",
        named,
        b" ",
        opening.as_bytes(),
        text(body..end),
        closing.as_bytes(),
    ];
    definition.statement = parts.concat();
    Ok((definition, plain.len() < row.bytes(2).len()))
}

/// Makes all of a table's triggers skip the applier's writes, or fire for every write again.
pub async fn rewrap_triggers(backend: &Backend, link: &mut Link, table: &Table, wraps: bool) -> Result<(), Fault> {
    let mut definitions = Vec::new();
    for it in &table.triggers {
        definitions.push((it, trigger(link, table, it, wraps).await?));
    }
    if definitions.iter().all(|(_, (_, is_wrapped))| *is_wrapped == wraps) {
        return Ok(());
    }
    // Nothing is stored that is bound to fail, since it would later undo what an operator mends.
    let orphans = format!(
        "select definer from information_schema.triggers where event_object_schema = {} and event_object_table = {}
        and cast(definer as binary) not in (select cast(concat(user, '@', host) as binary) from mysql.user) limit 1",
        literal(&table.name.database),
        literal(&table.name.name)
    );
    if let Some(orphan) = link.attempt(orphans).await?.filter(|row| row.get(0).is_some()) {
        let message =
            format!("a trigger of {} has the unknown definer {}; create that account", table.name, orphan.text(0));
        return Err(Fault { code: Some(1449), message });
    }
    // MySQL cannot replace a trigger in one step, and a table's triggers keep their order only if all are made again.
    let mut entry = Vec::new();
    for (trigger, (definition, _)) in definitions {
        let created = vec![Name::new(&table.name.database, &trigger.name)];
        entry.extend(
            SchemaChange { objects: vec![table.name.clone()], created, ..definition }.encode_length_delimited_to_vec(),
        );
    }
    let sql = format!("insert into rowhome.intent (id, entry) values ({REWRAP_INTENT}, ?)");
    link.run("begin").await?;
    link.connection.exec_drop(sql, (entry,)).await?;
    link.run_durably("commit").await?;
    finish_rewrapping(backend, link).await
}

/// Makes the triggers that are stored as an intent, whichever of them a crash or a failure has left in place.
pub async fn finish_rewrapping(backend: &Backend, link: &mut Link) -> Result<(), Fault> {
    let stored = format!("from rowhome.intent where id = {REWRAP_INTENT}");
    let Some(intent) = link.attempt(format!("select entry {stored}")).await? else { return Ok(()) };
    let mut entry = intent.bytes(0);
    while !entry.is_empty() {
        let definition = SchemaChange::decode_length_delimited(&mut entry).unwrap_or_default();
        let ([table], [trigger]) = (&definition.objects[..], &definition.created[..]) else {
            return Err(Fault { code: Some(1235), message: "rowhome.intent is damaged".into() });
        };
        let exists = format!(
            "select 1 from information_schema.tables where table_schema = {} and table_name = {}",
            literal(&table.database),
            literal(&table.name)
        );
        if link.rows(exists).await?.is_empty() {
            break;
        }
        let mut runner = Link::open(backend).await?;
        runner.run(format!("use {}; lock tables {} write", quote(&table.database), table.quoted())).await?;
        if !runner.version.is_mariadb() {
            runner.run(format!("drop trigger if exists {}", trigger.quoted())).await?;
        }
        define(&mut runner, definition).await?;
    }
    link.run(format!("delete {stored}")).await
}
