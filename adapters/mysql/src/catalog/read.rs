//! Reads the catalog from `information_schema`.

use std::collections::BTreeMap;
use std::sync::Arc;

use sidecar::engine::Refusal;

use super::{Action, Catalog, ForeignKey, Name, Part, Sways, Table, Trigger};
use crate::capture::triggers::PREFIX;
use crate::connect::{Fault, Link, Row, literal};
use crate::statement::{Dialect, Encoding, Mentions, Tokens, Use};
use crate::values::{Class, Column};
use crate::{Version, disguise};

pub const ORDINARY: &str = "Make it an ordinary InnoDB table, or a temporary one.";
/// The words that a column's `extra` is known to have.
const ATTRIBUTES: &str =
    "auto_increment default_generated generated invisible on stored system update versioning virtual without";

/// What to read.
#[derive(Clone, Copy)]
pub struct Source<'a> {
    pub database: &'a str,
    /// The database that its objects count as being in, which differs in a rehearsal.
    pub stands_for: &'a str,
    /// One object, or else all.
    pub only: Option<&'a str>,
    /// With this, no code is read, and a table has the triggers that it has here.
    pub code_as_in: Option<&'a Catalog>,
}

/// The view, its columns for the database and the object, what is read from it, and the order.
type Query = (&'static str, &'static str, &'static str, &'static str, &'static str);

const QUERIES: [Query; 8] = [
    ("tables", "table_schema", "table_name", "table_type, engine, create_options", "1"),
    (
        "columns",
        "table_schema",
        "table_name",
        "column_name, data_type, column_type, character_set_name, collation_name, character_maximum_length, is_nullable, extra, column_default, generation_expression",
        "ordinal_position",
    ),
    (
        "statistics",
        "table_schema",
        "table_name",
        "index_name, non_unique, column_name, sub_part, index_type, <is hidden>, <expression>",
        "index_name <> 'PRIMARY', index_name, seq_in_index",
    ),
    (
        "referential_constraints",
        "constraint_schema",
        "table_name",
        "constraint_name, unique_constraint_schema, referenced_table_name, update_rule, delete_rule",
        "constraint_name",
    ),
    (
        "key_column_usage",
        "table_schema",
        "table_name",
        "constraint_name, column_name, referenced_column_name",
        "ordinal_position",
    ),
    (
        "triggers",
        "event_object_schema",
        "event_object_table",
        "trigger_name, action_timing, event_manipulation, action_statement, sql_mode",
        "action_order, trigger_name",
    ),
    ("views", "table_schema", "table_name", "view_definition", "1"),
    ("routines", "routine_schema", "routine_name", "routine_definition, sql_mode", "1"),
];

/// The last of those.
const QUERIES_FOR_CODE: usize = 3;

/// MariaDB's applier has checks turned off, which MySQL's cannot.
const CHECKS: Query = (
    "table_constraints join information_schema.check_constraints using (constraint_schema, constraint_name)",
    "constraint_type = 'CHECK' and enforced = 'YES' and table_schema",
    "table_name",
    "constraint_name, check_clause",
    "2",
);

fn fault(reason: String, way_out: &str) -> Option<Refusal> {
    Some(Refusal::new(reason, way_out))
}

fn query(
    (view, of_database, object, columns, order): Query,
    database: &str,
    only: Option<&str>,
    version: Version,
) -> String {
    let only = only.map(|name| format!("and {object} = {}", literal(name))).unwrap_or_default();
    let within = format!("{of_database} = {} {only}", literal(database));
    let columns = columns
        .replace("<is hidden>", version.pick("ignored = 'YES'", "is_visible = 'NO'"))
        .replace("<expression>", version.pick("null", "expression"));
    format!("select {object}, {columns} from information_schema.{view} where {within} order by {order}")
}

impl Catalog {
    pub(crate) async fn of_databases(link: &mut Link, databases: Vec<String>) -> Result<Self, Fault> {
        let mut found = Self::default();
        for database in &databases {
            found.read(link, Source { database, stands_for: database, only: None, code_as_in: None }).await?;
        }
        Ok(Self { databases: databases.into_iter().collect(), ..Self::default() }.with(found))
    }

    /// Adds objects. Only [`Catalog::with`] links them up.
    pub(crate) async fn read(&mut self, link: &mut Link, source: Source<'_>) -> Result<(), Fault> {
        let query = |parts| query(parts, source.database, source.only, link.version);
        let count = if source.code_as_in.is_some() { QUERIES.len() - QUERIES_FOR_CODE } else { QUERIES.len() };
        let (sql, checks) = (QUERIES.map(query)[..count].join(";"), query(CHECKS));
        let checks = if link.version.is_mariadb() { Vec::new() } else { link.rows(checks).await? };
        let mut sets = link.sets(sql).await?;
        sets.resize(sets.len() + QUERIES.len() - count, Vec::new());
        let sets: Result<[_; 8], _> = sets.try_into();
        let [kinds, columns, indexes, links, link_columns, triggers, views, routines] =
            sets.map_err(|_| Fault::new("information_schema gave too few results"))?;
        let (version, database) = (link.version, source.stands_for);

        let mut tables = BTreeMap::new();
        for row in kinds.iter().filter(|row| row.bytes(1) != b"VIEW") {
            let name = Name::new(database, &row.text(0));
            if (row.bytes(1), row.bytes(2)) == (b"SEQUENCE", b"InnoDB") {
                self.sequences.insert(name, Arc::default());
                continue;
            }
            let fault = match row.bytes(1) {
                b"BASE TABLE" => None,
                b"SEQUENCE" => fault(format!("it is a sequence in {}", row.text(2)), "Make it one in InnoDB."),
                _ => fault(format!("it is of the kind {}", row.text(1)), ORDINARY),
            };
            tables.insert(
                row.text(0),
                Table {
                    name,
                    fault,
                    other_engine: Some(row.text(2)).filter(|engine| engine != "InnoDB"),
                    is_partitioned: row.text(3).contains("partitioned"),
                    hides_generated: !version.is_mariadb(),
                    ..Table::default()
                },
            );
        }
        let mut each = |rows: Vec<Row>, add: &dyn Fn(&mut Table, &Row)| {
            rows.iter().for_each(|row| tables.get_mut(&row.text(0)).into_iter().for_each(|table| add(table, row)));
        };
        each(columns, &|table, row| add_column(table, row, version));
        each(kinds.clone(), &|table, _| add_sequences(table, source, version));
        let hidden = indexes.iter().filter(|row| row.bytes(6) == b"1").cloned().collect();
        each(indexes.clone(), &|table, row| add_index_part(&mut table.indexes, row));
        each(indexes.clone(), &|table, row| table.add_index_expression(&row.text(1), &row.text(7)));
        each(checks, &|table, row| table.add_check(&row.text(1), &row.text(2)));
        // Before the hidden indexes are left out, since the server keeps those up too.
        each(kinds.clone(), &|table, _| {
            table.add_generated_columns();
            // MariaDB itself keeps no formula that depends on the others.
            table.sways &= version.pick(Sways::DIV_PRECISION_INCREMENT, Sways::all());
            // A hint, SET STATEMENT or stored code can have settings that the session does not show.
            table.needs_trial |= !table.sways.is_empty() && table.computed_columns().next().is_some();
        });
        each(indexes, &|table, row| {
            // Each unique index is noted at its first row.
            let parts = table.indexes.iter().find(|(name, _)| *name == row.text(1)).map(|(_, parts)| parts.clone());
            table.uniques.extend(parts.filter(|parts| row.bytes(2) == b"0" && !table.uniques.contains(parts)));
        });
        each(hidden, &|table, row| table.indexes.retain(|(name, _)| *name != row.text(1)));
        each(links, &|table, row| add_foreign_key(table, row, source));
        each(link_columns, &|table, row| {
            if let Some(link) = table.parents.iter_mut().find(|link| link.name == row.text(1) && row.get(3).is_some()) {
                link.columns.push(row.text(2));
                link.parent_columns.push(row.text(3));
            }
        });
        each(triggers, &|table, row| add_trigger(table, row, version));
        each(kinds, &|table, _| {
            if let Some(known) = source.code_as_in.and_then(|catalog| catalog.tables.get(&table.name)) {
                (table.triggers, table.capture_triggers) = (known.triggers.clone(), known.capture_triggers.clone());
            }
        });
        self.tables.extend(tables.into_values().map(|table| (table.name.clone(), Arc::new(table))));

        for row in views {
            self.views
                .insert(Name::new(database, &row.text(0)), Arc::new(mentions(row.bytes(1), b"", database, version)));
        }
        for row in routines {
            // A function and a procedure may share a name.
            let known = self.routines.entry(Name::new(database, &row.text(0)).of_routine()).or_default();
            Arc::make_mut(known).merge(mentions(row.bytes(1), row.bytes(2), database, version));
        }
        Ok(())
    }
}

/// The server shows stored code with some of its backslashes resolved, so it is read both with and without them.
fn mentions(body: &[u8], sql_mode: &[u8], database: &str, version: Version) -> Mentions {
    let (mut all, ansi_quotes) = (Mentions::default(), String::from_utf8_lossy(sql_mode).contains("ANSI_QUOTES"));
    for backslash_escapes in [false, true] {
        let dialect = Dialect { version, encoding: Encoding::Utf8, backslash_escapes, ansi_quotes };
        all.merge(Mentions::of(&Tokens::all(body, dialect), database));
    }
    all
}

fn add_column(table: &mut Table, row: &Row, version: Version) {
    let (name, declared, extra) = (row.text(1), row.text(3), row.text(8));
    let class = Class::of(&row.text(2), row.text(4), row.text(5), row.number(6).unwrap_or(0), version.flavor);
    let Some(class) = class.filter(|_| declared != "year(2)") else {
        table.fault = fault(
            format!("its column `{name}` is of the type {declared}, which has no exact image"),
            "Use another type.",
        );
        return;
    };
    let is_known = |word: &str| word.starts_with("current_timestamp") || ATTRIBUTES.split(' ').any(|it| it == word);
    if !extra.to_lowercase().split([' ', ',']).all(|word| word.is_empty() || is_known(word)) {
        let reason = format!("its column `{name}` is of a kind that rowhome does not know: {extra}");
        table.fault = table.fault.take().or(fault(reason, "Leave that out, or run a newer rowhome."));
    }
    // MariaDB shows a default as SQL, and MySQL marks those that are.
    let (default, formula) = (row.text(9), row.text(10));
    let is_sql = extra.contains("DEFAULT_GENERATED")
        || version.is_mariadb() && default.contains(['(', '`', '@']) && !default.starts_with('\'');
    let expression = if formula.is_empty() { is_sql.then_some(default) } else { Some(formula) };
    table.columns.push(Column {
        name,
        class,
        declared,
        is_nullable: row.bytes(7) == b"YES",
        is_generated: extra.contains("VIRTUAL GENERATED") || extra.contains("STORED GENERATED"),
        is_stored: !extra.contains("VIRTUAL GENERATED"),
        is_invisible: extra.contains("INVISIBLE"),
        is_auto_increment: extra.contains("auto_increment"),
        is_stamped: extra.to_lowercase().contains("on update"),
        expression,
    });
}

fn add_sequences(table: &mut Table, source: Source, version: Version) {
    for default in table.columns.iter().filter_map(|column| column.expression.as_ref()) {
        let named = mentions(default.as_bytes(), b"", source.database, version).tables.into_iter();
        let real =
            |name: Name| if name.database == source.database { Name::new(source.stands_for, &name.name) } else { name };
        table.sequences.extend(named.filter(|(_, how)| how.contains(Use::DRAW)).map(|(name, _)| real(name)));
    }
}

fn add_index_part(indexes: &mut Vec<(String, Vec<Part>)>, row: &Row) {
    if matches!(row.bytes(5), b"BTREE" | b"HASH") {
        let part = Part { column: row.text(3), prefix: row.number(4) };
        match indexes.last_mut().filter(|(name, _)| *name == row.text(1)) {
            Some((_, parts)) => parts.push(part),
            None => indexes.push((row.text(1), vec![part])),
        }
    }
}

fn add_foreign_key(table: &mut Table, row: &Row, source: Source) {
    if row.text(2) != source.database {
        table.fault =
            fault(format!("its foreign key `{}` leads to another database", row.text(1)), "Keep both tables in one.");
    }
    let action = |column| match row.bytes(column) {
        b"CASCADE" => Action::Cascade,
        b"SET NULL" => Action::SetNull,
        _ => Action::Restrict,
    };
    table.parents.push(ForeignKey {
        name: row.text(1),
        columns: Vec::new(),
        parent: Name::new(source.stands_for, &row.text(3)),
        parent_columns: Vec::new(),
        on_update: action(4),
        on_delete: action(5),
    });
}

fn add_trigger(table: &mut Table, row: &Row, version: Version) {
    let name = row.text(1);
    if name.starts_with(PREFIX) {
        table.capture_triggers.insert(name);
        return;
    }
    let events = [("INSERT", Use::INSERT), ("UPDATE", Use::UPDATE), ("DELETE", Use::DELETE)];
    let event = events.into_iter().filter(|(word, _)| row.text(3).contains(word)).map(|(_, event)| event).collect();
    let body = mentions(&disguise::unwrapped(row.bytes(4)), row.bytes(5), &table.name.database, version);
    table.triggers.push(Trigger { name, is_before: row.bytes(2) == b"BEFORE", event, body });
}
