//! What stands in the way of adopting a database, or will work otherwise than before.

use crate::Finding;
use crate::mysql::capture::triggers::{self, PREFIX};
use crate::mysql::connect::{Fault, Link, literal};
use crate::mysql::statement::Hazards;
use crate::mysql::{Catalog, is_internal, is_system};

const OLDEST_MARIADB: u32 = 101_100;
const OLDEST_MYSQL: u32 = 80_030;
/// The applier's statements are about 2 MB at most, apart from large values.
const PACKET_BYTES_MIN: usize = 4 << 20;

/// Those of a database's owner, which the sidecar must have to lend them for a rehearsal; and seeing other sessions.
const PRIVILEGES: &str = "SELECT, INSERT, UPDATE, DELETE, CREATE, DROP, REFERENCES, INDEX, ALTER, CREATE TEMPORARY TABLES, \
    LOCK TABLES, EXECUTE, CREATE VIEW, SHOW VIEW, CREATE ROUTINE, ALTER ROUTINE, EVENT, TRIGGER, PROCESS";

async fn missing_privileges(link: &mut Link) -> Result<Vec<&'static str>, Fault> {
    let lines: Vec<_> = link
        .rows("show grants")
        .await?
        .iter()
        .map(|row| row.text(0))
        .filter(|line| line.contains(" ON *.* "))
        .collect();
    let lists = lines.iter().filter_map(|line| line.strip_prefix("GRANT ")?.split(" ON ").next());
    let held: Vec<_> = lists.flat_map(|list| list.split(',').map(str::trim)).collect();
    let definer = if link.version.number >= 80_200 { "SET_ANY_DEFINER" } else { "SET_USER_ID" };
    let own = link
        .version
        .pick(["DELETE HISTORY", "CONNECTION ADMIN", "SET USER"], ["SHOW DATABASES", "CONNECTION_ADMIN", definer]);
    let is_held = |privilege: &&str| {
        held.contains(privilege)
            || held.contains(&"ALL PRIVILEGES")
            || own[1..].contains(privilege) && held.contains(&"SUPER")
    };
    let option = (!lines.iter().any(|line| line.contains("WITH GRANT OPTION"))).then_some("GRANT OPTION");
    Ok(PRIVILEGES.split(", ").chain(own).filter(|privilege| !is_held(privilege)).chain(option).collect())
}

pub(in crate::mysql) async fn check_server(link: &mut Link) -> Result<Vec<Finding>, Fault> {
    let (missing, mut findings) = (missing_privileges(link).await?.join(", "), Vec::new());
    let about = link.row("select @@max_allowed_packet, version(), @@read_only + 0, current_user()").await?;
    let mut blocker =
        |is_so: bool, what: String, fix: &str| findings.extend(is_so.then(|| Finding::new(true, what, fix)));
    let is_old = link.version.number < link.version.pick(OLDEST_MARIADB, OLDEST_MYSQL);
    blocker(is_old, format!("{} is too old", about.text(1)), "Use MariaDB 10.11, MySQL 8.0.30 or later.");
    blocker(
        about.number(0) < Some(PACKET_BYTES_MIN),
        "max_allowed_packet is under 4M".into(),
        "Raise it, to the same in every region.",
    );
    let grant = format!("Run GRANT {missing} ON *.* TO {}.", crate::mysql::schema::account(&about.text(3)));
    blocker(!missing.is_empty(), "the account in `backend` lacks privileges".into(), &grant);
    findings.extend(
        (about.bytes(2) == b"1").then(|| Finding::new(false, "the server is read-only", "Turn read_only off.")),
    );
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
    for table in catalog.tables.values() {
        let (name, refusal) = (&table.name, triggers::wanted(table, &catalog, true).err());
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
        code.extend(table.triggers.iter().map(|trigger| (format!("the trigger {}", trigger.name), &trigger.body)));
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
