//! The text of a schema change on its way into the log, and out of it.

use sidecar::engine::Refusal;

use super::kind::{Kind, classify};
use super::server::database_names;
use super::tokens::{Source, Tokens};
use super::{Dialect, is_alone, portable, split};
use crate::changes::Statement;
use crate::connect::identifier;

fn dialect(statement: &Statement) -> Dialect {
    let settings: serde_json::Value = serde_json::from_str(&statement.settings).unwrap_or_default();
    Dialect { utf8: true, standard_strings: settings["standard_conforming_strings"] != "off" }
}

fn read(text: &[u8], dialect: Dialect) -> (Source, Tokens, Kind) {
    let source = Source::new(text, dialect);
    let tokens = source.tokens().filter(|tokens| is_alone(&source, tokens));
    let kind = tokens.as_ref().map_or(Kind::Unreadable, |tokens| classify(&source, tokens, ""));
    (source, tokens.unwrap_or_default(), kind)
}

/// Checks a captured statement. If a function ran it, its text comes from a call stack, and is that of the whole
/// EXECUTE. Then `piece` counts the schema changes that this text has made before.
pub(crate) fn to_log(captured: Statement, first_database: &str) -> Result<Statement, Refusal> {
    if captured.sql.is_empty() {
        return Ok(captured);
    }
    let (dialect, mut changes) = (dialect(&captured), Vec::new());
    let pieces = split(captured.sql.as_bytes(), dialect);
    for piece in &pieces {
        match read(&piece.text, dialect) {
            (_, _, Kind::Refused(refusal)) => return Err(refusal),
            (source, tokens, Kind::Schema { .. }) => changes.push((source, tokens)),
            (source, tokens, Kind::Roles) if pieces.len() == 1 => changes.push((source, tokens)),
            _ => {}
        }
    }
    let settings: serde_json::Value = serde_json::from_str(&captured.settings).unwrap_or_default();
    let number = settings["piece"].as_u64().or((pieces.len() == 1).then_some(0));
    let picked = number.and_then(|number| changes.get((number as usize).checked_rem(changes.len())?));
    let is_tagged = |tokens: &Tokens| captured.tag.to_ascii_lowercase().starts_with(tokens.word(0));
    let Some((source, tokens)) = picked.filter(|(_, tokens)| pieces.len() == 1 || is_tagged(tokens)) else {
        let reason = "the proxy cannot tell which statement of this EXECUTE made a schema change";
        return Err(Refusal::new(reason, "Give each its own EXECUTE."));
    };
    let first_database = (!database_names(tokens).is_empty()).then(|| first_database.into());
    let bounds = settings["bounds"].as_str().filter(|_| portable::bounds(tokens).count() == 1);
    if bounds.is_none() && portable::computed_bounds(tokens).is_some() {
        let way_out = "Write them as literals, with format('%L') if they are computed.";
        return Err(Refusal::new("each region would compute these partition bounds for itself", way_out));
    }
    Ok(Statement { sql: portable::text(source, tokens, bounds.unwrap_or_default()), first_database, ..captured })
}

/// Its text, with another name for a database.
pub(crate) fn with_database(logged: &Statement, old: &str, new: &str) -> String {
    let (source, tokens, _) = read(logged.sql.as_bytes(), dialect(logged));
    let mut text = source.text;
    for at in database_names(&tokens).into_iter().rev().filter(|at| tokens.name(*at) == Some(old)) {
        text.replace_range(tokens.0[at].span.clone(), &identifier(new));
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    fn logged(sql: &str, tag: &str, piece: &str) -> Result<Statement, Refusal> {
        let settings = format!(r#"{{"piece": {piece}}}"#);
        to_log(Statement { sql: sql.into(), settings, tag: tag.into(), ..Statement::default() }, "app")
    }

    #[test]
    fn each_schema_change_of_one_execute_gets_its_own_text() {
        let sql = "create table a (v text default ';'); insert into a default values; create role r; drop table a";
        let text = |tag, piece| logged(sql, tag, piece).map(|it| it.sql.trim().to_string());
        assert_eq!(text("CREATE TABLE", "2").unwrap(), "create table a (v text default ';')");
        assert_eq!(text("DROP TABLE", "1").unwrap(), "drop table a");
        assert!(text("DROP TABLE", "0").is_err() && text("CREATE TABLE", "null").is_err());
    }

    #[test]
    fn only_the_first_databases_name_is_replaced() {
        let grant = logged("grant connect on database App, other, \"app\" to app", "ROLES", "null").unwrap();
        assert_eq!(grant.first_database.as_deref(), Some("app"));
        assert_eq!(with_database(&grant, "app", "a\"b"), r#"grant connect on database "a""b", other, "a""b" to app"#);
        assert_eq!(logged("grant app to b", "ROLES", "null").unwrap().first_database, None);
    }
}
