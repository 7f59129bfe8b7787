//! Gives a client on the scratch databases just the privileges that it has on the real ones, so that the server itself
//! decides whether the client may make its change.

use std::collections::BTreeMap;

use sidecar::engine::Refusal;

use crate::catalog::quote;
use crate::connect::{Fault, Link};
use crate::pattern::matches;
use crate::statement::{Dialect, Encoding, Tokens};
use crate::{Row, SCRATCH_PREFIX, Trouble};

/// It lists those of the session's roles too.
pub const SHOW_GRANTS: &str = "show grants";

/// `user@host`, as an account is written in SQL.
pub fn account(name: &str) -> String {
    let (user, host) = name.rsplit_once('@').unwrap_or((name, "%"));
    format!("{}@{}", quote(user), quote(host))
}

/// The statements that copy `lines` of SHOW GRANTS from one database to another.
fn mirrored(lines: &[Row], dialect: Dialect, real: &str, scratch: &str, to: &str) -> Result<Vec<String>, Refusal> {
    let (mut statements, mut on_database) = (Vec::new(), BTreeMap::new());
    for line in lines {
        let tokens = Tokens::all(line.bytes(0), dialect);
        let text = |span| String::from_utf8_lossy(&tokens.text[tokens.place(span)]).into_owned();
        let (on, grantee) = (tokens.find(0..tokens.count(), "on"), tokens.find(0..tokens.count(), "to from"));
        let at = tokens.skip(on + 1, "table procedure function");
        let Some(database) = tokens.name(at).filter(|_| tokens.is(at + 1, ".")) else { continue };
        let object = tokens.name(at + 2).map_or("*".into(), |name| quote(&name));
        // MySQL lists a global privilege that is withheld on one database as a REVOKE.
        let statement = format!("{} {}.{object} {} {to}", text(0..at), quote(scratch), text(grantee..grantee + 1));
        if tokens.is_name(at + 2) || tokens.is(0, "revoke") {
            statements.extend((database == real).then_some(statement));
        } else if matches(&database, real) {
            // Of several patterns, the server goes by the most specific one.
            let fixed =
                if database.replace('\\', "") == real { usize::MAX } else { database.find(['%', '_']).unwrap_or(0) };
            let best = on_database.entry(text(grantee + 1..grantee + 3)).or_insert((fixed, statement.clone()));
            *best = best.clone().max((fixed, statement));
        }
        if !tokens.is_name(at + 2) && matches(&database, scratch) && !matches(&database, real) {
            let reason = format!("this account's privileges on `{database}` would count where its change is rehearsed");
            return Err(Refusal::new(reason, "Grant them on a pattern that does not match rowhome_rehearsal_00."));
        }
    }
    Ok(on_database.into_values().map(|(_, statement)| statement).chain(statements).collect())
}

/// Gives the statements that take it all back, unless that needs [`revoke_all`].
pub async fn mirror(
    link: &mut Link,
    lines: &[Row],
    real: &str,
    scratch: &str,
    to: &str,
) -> Result<Option<Vec<String>>, Trouble> {
    let dialect =
        Dialect { version: link.version, encoding: Encoding::Utf8, backslash_escapes: false, ansi_quotes: true };
    let (to, on_all) = (account(to), format!(" {}.* ", quote(scratch)));
    let statements = mirrored(lines, dialect, real, scratch, &to).map_err(Trouble::Refused)?;
    for statement in &statements {
        // One on a table that was not copied fails, and is not needed.
        link.attempt(&statement[..]).await?;
    }
    let revoking = (!statements.is_empty()).then(|| format!("revoke all privileges on{on_all}from {to}"));
    Ok(statements.iter().all(|it| it.starts_with("GRANT ") && it.contains(&on_all)).then(|| Vec::from_iter(revoking)))
}

/// Privileges outlive their objects, and the next rehearsal is another client's.
pub async fn revoke_all(link: &mut Link) -> Result<(), Fault> {
    let scratch = format!("where left(db, {}) = '{SCRATCH_PREFIX}'", SCRATCH_PREFIX.len());
    let sql = format!(
        "select user, host, db, null, '' from mysql.db {scratch};
        select user, host, db, table_name, '' from mysql.tables_priv {scratch};
        select user, host, db, routine_name, routine_type from mysql.procs_priv {scratch}"
    );
    for row in link.sets(sql).await?.concat() {
        let (object, from) = (
            row.get(3).map_or("*".into(), |_| quote(&row.text(3))),
            account(&format!("{}@{}", row.text(0), row.text(1))),
        );
        link.run(format!("revoke all privileges on {} {}.{object} from {from}", row.text(4), quote(&row.text(2))))
            .await?;
    }
    Ok(())
}
