//! The capture triggers that a table needs. Each has its own digest in its name, by which it is known.

use std::collections::{BTreeMap, BTreeSet};

use sidecar::engine::Refusal;

use super::cascade::{self, PATHS_MAX, Path};
use super::keys::{KeySpace, list};
use super::{ADDED, CASCADED, REMOVED, WRITTEN};
use crate::Catalog;
use crate::catalog::{Action, ORDINARY, Table, digest, quote};
use crate::connect::{Fault, Link, SQL_MODE};
use crate::packing::pack;
use crate::statement::Use;

pub const PREFIX: &str = "rowhome_";

const INSERT_NOTE: &str = "insert into rowhome.capture (connection, n, marker, tbl, kind, place, locator, needs)";

pub fn is_capture(name: &[u8]) -> bool {
    name.strip_prefix(PREFIX.as_bytes()).is_some_and(|rest| rest.len() == 32 && rest.iter().all(u8::is_ascii_hexdigit))
}

/// The values of a note on `row`.
fn note(table: &Table, kind: char, row: &str, needs: Vec<String>) -> String {
    let place =
        if table.identity().is_some() { KeySpace::rows_of(table).key_for(row) } else { table.noted_digest(row) };
    let (space, locator) = (hex::encode(table.name.space()), pack(table.locator_columns(), row));
    format!("connection_id(), uuid_short(), @rowhome_marker, x'{space}', '{kind}', {place}, {locator}, {}", list(needs))
}

/// SQL for whether an update leaves these columns as they were, byte for byte.
fn unchanged(table: &Table, names: &[String]) -> String {
    let same = |name: &String| {
        table.column(name).map(|it| format!("{} <=> {}", it.short_image(&it.of("old")), it.short_image(&it.of("new"))))
    };
    let terms = names.iter().map(same).collect::<Option<Vec<_>>>().filter(|terms| !terms.is_empty());
    terms.map_or("false".into(), |terms| format!("({})", terms.join(" and ")))
}

struct Author<'a> {
    table: &'a Table,
    catalog: &'a Catalog,
    expects_children: bool,
}

impl Author<'_> {
    /// With `if_changed`, only the keys that an update changed.
    fn new_keys(&self, row: &str, if_changed: bool) -> Vec<String> {
        let entry = |(kind, space, columns): (u8, KeySpace, Vec<String>)| {
            let values: Vec<_> = columns.iter().map(|name| format!("{row}.{}", quote(name))).collect();
            let skips = [
                (kind == b'h').then(|| "not @@foreign_key_checks".into()),
                if_changed.then(|| unchanged(self.table, &columns)),
            ];
            let skips: Vec<String> = skips.into_iter().flatten().collect();
            let entry = space.entry(kind, &values);
            if skips.is_empty() { entry } else { format!("if({}, x'', {entry})", skips.join(" or ")) }
        };
        KeySpace::of_new_row(self.table, self.catalog).into_iter().map(entry).collect()
    }

    /// Taking a referenced value away rests on a look at its children, which leaves no lock that stops the applier.
    fn old_keys(&self, row: &str, if_changed: bool) -> Vec<String> {
        let mut referenced = KeySpace::referenced(self.table, self.catalog);
        if self.expects_children && self.table.identity().is_some() && !referenced.iter().any(|space| space.is_rows) {
            referenced.push(KeySpace::rows_of(self.table));
            referenced.sort_by(|one, other| one.prefix.cmp(&other.prefix));
        }
        let entry = |space: &KeySpace| match if_changed {
            true => format!(
                "if({}, {}, {})",
                unchanged(self.table, &space.columns()),
                space.entry_for(b'r', row),
                space.entry_for(b'c', row)
            ),
            false => space.entry_for(b'c', row),
        };
        let own =
            (!referenced.iter().any(|space| space.is_rows)).then(|| KeySpace::rows_of(self.table).entry_for(b'r', row));
        referenced.iter().map(entry).chain(own).collect()
    }

    fn write_note(&self, kind: char, row: &str, needs: Vec<String>) -> String {
        let kind = if self.table.identity().is_some() { WRITTEN } else { kind };
        format!("{INSERT_NOTE} values ({});", note(self.table, kind, row, needs))
    }

    fn after_update(&self) -> String {
        let (table, new_keys) = (self.table, self.new_keys("new", true));
        let old = self.write_note(REMOVED, "old", [self.old_keys("old", true), new_keys].concat());
        let Some(identity) = table.identity() else {
            let plain = old + &self.write_note(ADDED, "new", Vec::new());
            let others: Vec<_> =
                table.stored_columns().filter(|column| !column.is_stamped).map(|column| column.name.clone()).collect();
            if others.len() == table.stored_columns().count() {
                return plain;
            }
            // An update that changes nothing shows a new time, which it does not store. So such rows are counted.
            let counted = self.write_note(CASCADED, "old", self.old_keys("old", false))
                + &self.write_note(CASCADED, "new", self.new_keys("new", true));
            return format!(
                "if {} then {counted} else {plain} end if;",
                if others.is_empty() { "true".into() } else { unchanged(table, &others) }
            );
        };
        // UPDATE IGNORE fires this for rows that it skipped. So the new identity counts only if a row has it, and is locked.
        let names: Vec<_> = identity.iter().map(|part| part.column.clone()).collect();
        let found: Vec<_> = names.iter().map(|name| format!("rowhome_1.{0} = new.{0}", quote(name))).collect();
        format!(
            "{old} if not {} then {INSERT_NOTE} select {} from {} rowhome_1 {} where {} lock in share mode; end if;",
            unchanged(table, &names),
            note(table, WRITTEN, "rowhome_1", Vec::new()),
            table.name.quoted(),
            table.index_hint(names.iter()),
            found.join(" and ")
        )
    }

    /// Notes and locks the rows at the end of each path. A path is followed only as far as there are rows.
    fn cascades(&self, paths: &[Path], row: &str, is_update: bool) -> String {
        let (mut sql, mut depth) = (String::new(), 0);
        for path in paths {
            sql += &"end if; ".repeat(depth + 1 - path.0.len());
            depth = path.0.len();
            let condition = match (depth, is_update) {
                (1, true) => {
                    format!("@@foreign_key_checks and not {}", unchanged(self.table, &path.root().parent_columns))
                }
                (1, false) => "@@foreign_key_checks".into(),
                _ => format!("found_{}", depth - 1),
            };
            let (child, (alias, from, joined)) =
                (Author { table: path.table(), expects_children: false, ..*self }, path.locking_joins(row));
            let needs = if row == "old" { child.old_keys(&alias, false) } else { child.new_keys(&alias, false) };
            let values = note(path.table(), CASCADED, &alias, needs);
            sql += &format!(
                "if {condition} then {INSERT_NOTE} select {values} from {from} where {joined} lock in share mode;
                set found_{depth} = row_count() > 0;"
            );
        }
        let deepest = paths.iter().map(|path| path.0.len()).max().unwrap_or(0);
        let variables: String = (1..=deepest).map(|depth| format!("declare found_{depth} int; ")).collect();
        if paths.is_empty() { sql } else { format!("begin {variables}{sql}{} end;", "end if; ".repeat(depth)) }
    }

    fn paths(&self, how: Use) -> Result<Vec<Path<'_>>, Refusal> {
        let name = &self.table.name;
        let paths = cascade::paths(self.table, how, self.catalog).ok_or_else(|| {
            let reason = format!("a change to {name} could cascade along more than {PATHS_MAX} chains of foreign keys");
            Refusal::new(reason, "Make some of them RESTRICT.")
        })?;
        let is_blind = |path: &&Path| {
            let (last, before) = (path.last(), &path.0[..path.0.len() - 1]);
            last.table.identity().is_none() && last.action == Action::SetNull
                || before.iter().any(|step| step.table.identity().is_none())
        };
        match paths.iter().find(is_blind) {
            None => Ok(paths),
            Some(path) => Err(Refusal::new(
                format!(
                    "a cascade from {name} to {} meets a table with no primary key, where it cannot be followed",
                    path.table().name
                ),
                "Give that table a primary key.",
            )),
        }
    }
}

/// What each trigger's name begins with, and what follows that name in CREATE TRIGGER.
pub type Triggers = BTreeMap<String, String>;

/// The least that a table needs. Where a schema change alters these, it must close the table in every region.
pub fn needed(table: &Table, catalog: &Catalog, is_mariadb: bool) -> Result<Triggers, Refusal> {
    written(Author { table, catalog, expects_children: false }, is_mariadb)
}

/// Those that are [`needed`], if it has just them. Others take its rows for parents already, since making them again for a
/// first child costs more than the child. [`super::keys::of_note`] leaves out what is not needed yet.
pub fn wanted(table: &Table, catalog: &Catalog, is_mariadb: bool) -> Result<Triggers, Refusal> {
    match !table.capture_triggers.is_empty() && has_least(table, catalog, is_mariadb) {
        true => needed(table, catalog, is_mariadb),
        false => written(Author { table, catalog, expects_children: true }, is_mariadb),
    }
}

pub fn has_least(table: &Table, catalog: &Catalog, is_mariadb: bool) -> bool {
    needed(table, catalog, is_mariadb).is_ok_and(|needed| are_installed(table, &needed))
}

fn written(author: Author, is_mariadb: bool) -> Result<Triggers, Refusal> {
    let Author { table, catalog, .. } = author;
    let of_engine = |engine| Refusal::new(format!("its engine is {engine}, and only InnoDB can roll back"), ORDINARY);
    // Without it, the applier could update the table's rows, and insert none.
    let missing = table.sequences.iter().find(|name| !catalog.sequences.contains_key(name));
    let of_sequence = |name| {
        Refusal::new(format!("a default of it needs the sequence {name}"), "Drop that default, or the table, first.")
    };
    let fault = table.fault.clone().or(table.other_engine.as_ref().map(of_engine)).or(missing.map(of_sequence));
    if let Some(fault) = fault {
        let reason = format!("the table {} cannot be replicated: {}", table.name, fault.reason);
        return Err(Refusal { reason, ..fault });
    }
    let (deletes, updates) = (author.paths(Use::DELETE)?, author.paths(Use::UPDATE)?);
    let moved: Vec<_> =
        updates.iter().filter(|path| path.0.iter().all(|step| step.action == Action::Cascade)).cloned().collect();
    let bodies = [
        (false, "insert", Use::INSERT, author.write_note(ADDED, "new", author.new_keys("new", false))),
        (false, "update", Use::UPDATE, author.after_update() + &author.cascades(&moved, "new", true)),
        (false, "delete", Use::DELETE, author.write_note(REMOVED, "old", author.old_keys("old", false))),
        (true, "update", Use::UPDATE, author.cascades(&updates, "old", true)),
        (true, "delete", Use::DELETE, author.cascades(&deletes, "old", false)),
    ];
    let outside = if is_mariadb { " or not @@in_transaction" } else { "" };
    let mut triggers = BTreeMap::new();
    for (is_before, verb, event, body) in bodies.into_iter().filter(|(.., body)| !body.is_empty()) {
        // Ours stand nearest to the write: a user's trigger may change the row before it, or fail after it.
        let mut users =
            table.triggers.iter().filter(|trigger| trigger.is_before == is_before && trigger.event.intersects(event));
        let (timing, order) = match is_before {
            true => ("before", users.next_back().map(|last| format!("follows {}", quote(&last.name)))),
            false => ("after", users.next().map(|first| format!("precedes {}", quote(&first.name)))),
        };
        // With unique_checks off, MariaDB holds new rows back in a buffer, where no read finds them.
        let definition = format!(
            "{timing} {verb} on {} for each row {} if @rowhome_applier is null then
            if @rowhome_marker is null or not @rowhome_connection <=> connection_id(){outside} then signal sqlstate '0A000' set mysql_errno = 1235,
            message_text = 'rowhome: this write would bypass the log. Connect to the sidecar.';
            elseif not @@unique_checks then signal sqlstate '0A000' set mysql_errno = 1235,
            message_text = 'rowhome: writes cannot be captured with unique_checks off. Leave it on.'; end if;
            {body} end if",
            table.name.quoted(),
            order.unwrap_or_default()
        );
        triggers.insert(format!("{PREFIX}{}", hex::encode(&digest(definition.as_bytes())[..12])), definition);
    }
    Ok(triggers)
}

/// The triggers that it lacks, and those that it should not have.
fn differences<'a>(table: &'a Table, wanted: &'a Triggers) -> (Vec<&'a String>, Vec<&'a String>) {
    let missing = wanted.keys().filter(|stem| !table.capture_triggers.iter().any(|name| name.starts_with(*stem)));
    let stale = table.capture_triggers.iter().filter(|name| !wanted.keys().any(|stem| name.starts_with(stem)));
    (missing.collect(), stale.collect())
}

pub fn are_installed(table: &Table, wanted: &Triggers) -> bool {
    differences(table, wanted) == Default::default()
}

/// The new ones come before the old ones go, so no write finds the table unguarded. Gives the names of those that it then has.
pub async fn install(link: &mut Link, table: &Table, wanted: &Triggers) -> Result<BTreeSet<String>, Fault> {
    let ((mut missing, stale), database) = (differences(table, wanted), quote(&table.name.database));
    // After two tables have swapped names, each still has the triggers that the other now needs.
    let ending = hex::encode(&digest(table.capture_triggers.iter().cloned().collect::<String>().as_bytes())[..4]);
    let (mut names, mut steps) = (table.capture_triggers.clone(), Vec::new());
    // The server parses the earlier ones again for each.
    missing.sort_by_key(|stem| wanted[*stem].len());
    for stem in missing {
        steps.push(format!("create trigger {database}.{stem}{ending} {}", wanted[stem]));
        names.insert(format!("{stem}{ending}"));
    }
    for name in stale {
        steps.push(format!("drop trigger {database}.{}", quote(name)));
        names.remove(name);
    }
    let together = steps.join(";");
    let batches = if link.takes(together.len()) { &[together][..] } else { &steps };
    for sql in batches.iter().filter(|sql| !sql.is_empty()) {
        link.run(format!("set sql_mode = 'STRICT_ALL_TABLES,ALLOW_INVALID_DATES'; {sql}; set sql_mode = '{SQL_MODE}'"))
            .await?;
    }
    Ok(names)
}
