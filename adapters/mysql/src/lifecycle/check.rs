//! What stands in the way of adopting a database, or will work otherwise than before.

use sidecar::engine::Finding;

use crate::capture::triggers::{self, PREFIX};
use crate::catalog::Table;
use crate::connect::{Fault, Link, PACKET_BYTES_MIN, literal};
use crate::reserve::{ALLOWED, CONNECTIONS_MIN};
use crate::schema::account;
use crate::statement::Hazards;
use crate::{Catalog, Version, is_internal, is_system};

const OLDEST_MARIADB: u32 = 101_100;
const OLDEST_MYSQL: u32 = 80_030;

/// Those of a database's owner, which the sidecar must have to lend them for a rehearsal; and seeing other sessions.
const PRIVILEGES: &str = "SELECT, INSERT, UPDATE, DELETE, CREATE, DROP, REFERENCES, INDEX, ALTER, CREATE TEMPORARY TABLES, \
    LOCK TABLES, EXECUTE, CREATE VIEW, SHOW VIEW, CREATE ROUTINE, ALTER ROUTINE, EVENT, TRIGGER, PROCESS";

/// What the sidecar's account may do on every database.
async fn held_privileges(link: &mut Link) -> Result<Vec<String>, Fault> {
    let mut held = Vec::new();
    for line in link.rows("show grants").await?.iter().map(|row| row.text(0)) {
        if let Some((list, rest)) = line.strip_prefix("GRANT ").and_then(|line| line.split_once(" ON *.* ")) {
            held.extend(list.split(',').map(|privilege| privilege.trim().to_string()));
            held.extend(rest.contains("WITH GRANT OPTION").then(|| "GRANT OPTION".into()));
        }
    }
    Ok(held)
}

/// Those that SUPER stands in for: ending others' connections, making code in their names, and taking on their settings.
fn administrative_privileges(version: Version) -> &'static [&'static str] {
    match version.number {
        _ if version.is_mariadb() => &["CONNECTION ADMIN", "SET USER"],
        ..80_200 => &["CONNECTION_ADMIN", "SESSION_VARIABLES_ADMIN", "SET_USER_ID"],
        _ => &["CONNECTION_ADMIN", "SESSION_VARIABLES_ADMIN", "SET_ANY_DEFINER", "ALLOW_NONEXISTENT_DEFINER"],
    }
}

pub(crate) async fn check_server(link: &mut Link) -> Result<Vec<Finding>, Fault> {
    let (held, version, mut findings) = (held_privileges(link).await?, link.version, Vec::new());
    let holds = |privilege: &str| held.iter().any(|it| it == privilege || it == "ALL PRIVILEGES");
    let ordinary = PRIVILEGES.split(", ").chain([version.pick("DELETE HISTORY", "SHOW DATABASES")]);
    let administrative = administrative_privileges(version).iter().copied().filter(|_| !holds("SUPER"));
    let option = (!held.iter().any(|it| it == "GRANT OPTION")).then_some("GRANT OPTION");
    let missing: Vec<_> = ordinary.chain(administrative).filter(|it| !holds(it)).chain(option).collect();
    let about = link
        .row(
            "select @@max_allowed_packet, version(), @@read_only + 0, current_user(),
            @@log_bin and not @@log_bin_trust_function_creators, @@log_bin and @@binlog_format = 'STATEMENT'",
        )
        .await?;
    // Not every release has these.
    let mut is_true = async |test: &str| {
        Ok::<_, Fault>(link.attempt(format!("select {test}")).await?.is_some_and(|row| row.bytes(0) == b"1"))
    };
    let detaches = is_true("@@global.xa_detach_on_prepare + 0").await?;
    let cascades_in_sql = is_true("not @@innodb_native_foreign_keys").await?;
    let is_cramped = is_true(&format!("{ALLOWED} <= {CONNECTIONS_MIN}")).await?;
    let hides_waits = !version.is_mariadb() && is_true("not @@performance_schema").await?;
    let is_new = link.attempt("select 1 from rowhome.state").await?.is_none();
    let grant = |privileges: &str| format!("Run GRANT {privileges} ON *.* TO {}.", account(&about.text(3)));
    let mut find = |is_so: bool, is_blocker: bool, what: &str, fix: &str| {
        findings.extend(is_so.then(|| Finding::new(is_blocker, what, fix)));
    };
    let is_old = version.number < version.pick(OLDEST_MARIADB, OLDEST_MYSQL);
    find(is_old, true, &format!("{} is too old", about.text(1)), "Use MariaDB 10.11, MySQL 8.0.30 or later.");
    let is_small = about.number(0) < Some(PACKET_BYTES_MIN);
    find(is_small, true, "max_allowed_packet is under 4M", "Raise it, to the same in every region.");
    find(!missing.is_empty(), true, "the account in `backend` lacks privileges", &grant(&missing.join(", ")));
    find(
        cascades_in_sql,
        true,
        "the server keeps the cascades of a row that IGNORE skips, and no trigger sees them",
        "Start it with innodb_native_foreign_keys = ON.",
    );
    find(
        is_cramped,
        is_new,
        &format!("the sidecar needs {CONNECTIONS_MIN} connections of its own, which leaves clients none"),
        "Raise max_connections, or the account's max_user_connections.",
    );
    find(about.bytes(2) == b"1", false, "the server is read-only", "Turn read_only off.");
    find(detaches, false, "clients will not be able to use temporary tables", "Turn xa_detach_on_prepare off.");
    find(
        hides_waits,
        false,
        "the sidecar cannot see who waits for a lock, so a deadlock across regions lasts until a wait times out",
        "Start the server with performance_schema = ON.",
    );
    // A region that has these runs until it meets what they forbid, and then raises the alarm.
    find(
        !version.is_mariadb() && !holds("SYSTEM_USER"),
        is_new,
        "the account in `backend` can neither end an administrator's transaction nor make code in its name",
        &grant("SYSTEM_USER"),
    );
    find(
        about.bytes(4) == b"1" && !holds("SUPER"),
        is_new,
        "with the binary log on, the account in `backend` may not create triggers and functions",
        &format!("Turn log_bin_trust_function_creators on, or the binary log off. Or: {}", grant("SUPER")),
    );
    find(about.bytes(5) == b"1", is_new, "the applier cannot write with binlog_format STATEMENT", "Set it to ROW.");
    Ok(findings)
}

pub async fn check_contents(link: &mut Link, databases: Vec<String>) -> Result<Vec<Finding>, Fault> {
    let (catalog, mut findings) = (Catalog::of_databases(link, databases).await?, Vec::new());
    findings.extend(super::losses::losses(link, &catalog).await?);
    let others: Vec<_> = link.rows("show databases").await?.iter().map(|row| row.text(0)).collect();
    let is_outside = |name: &String| {
        others.contains(name) && !catalog.databases.contains(name) && !is_system(name) && !is_internal(name)
    };
    let mut code: Vec<_> =
        catalog.views.iter().chain(&catalog.routines).map(|(name, body)| (name.to_string(), &**body)).collect();
    let is_adopted = crate::install::state(link).await.is_ok_and(|state| state.is_some());
    for found in catalog.tables.values() {
        let mut table = Table::clone(found);
        if let Some(engine) = table.other_engine.take_if(|_| !is_adopted && found.conversion().is_some()) {
            let what =
                format!("{} is in {engine}, and will be copied into InnoDB, since no other can roll back", table.name);
            findings.push(Finding::new(false, what, "To choose the time, run ALTER TABLE … ENGINE = InnoDB yourself."));
        }
        let table = &table;
        let (name, refusal) =
            (&table.name, triggers::needed(table, &catalog, true).err().or_else(|| table.zoned_formula.clone()));
        findings.extend(refusal.map(|refusal| Finding::new(true, refusal.reason, refusal.way_out)));
        if table.identity().is_none() {
            findings.push(Finding::new(
                false,
                format!("{name} has no primary key, so regions will take turns to update and delete in it"),
                "Add one.",
            ));
        }
        for taken in table.capture_triggers.iter().filter(|trigger| !triggers::is_capture(trigger.as_bytes())) {
            findings.push(Finding::new(true, format!("the trigger {taken} begins with {PREFIX}"), "Rename it."));
        }
        code.extend(found.triggers.iter().map(|trigger| (format!("the trigger {}", trigger.name), &trigger.body)));
    }
    for (name, body) in code {
        if let Some(outside) = body.tables.keys().chain(&body.routines).find(|used| is_outside(&used.database)) {
            findings.push(Finding::new(
                true,
                format!("{name} uses {outside}, which will not be replicated"),
                "Move that into this database.",
            ));
        }
        if body.hazards.intersects(Hazards::COMMITS | Hazards::NAMED_LOCKS) {
            let what =
                format!("{name} commits, changes the schema or takes named locks, so running it will be refused");
            findings.push(Finding::new(false, what, "Do that from the client."));
        }
    }
    for database in &catalog.databases {
        for event in link
            .rows(format!(
                "select event_name from information_schema.events where event_schema = {}",
                literal(database)
            ))
            .await?
        {
            findings.push(Finding::new(
                true,
                format!("the event {} would write behind the proxy", event.text(0)),
                "Schedule it outside the database.",
            ));
        }
    }
    Ok(findings)
}
