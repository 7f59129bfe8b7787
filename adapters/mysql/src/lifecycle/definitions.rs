//! All but rows that regions must agree on, as the server has it now. What a table's history or a copy changes without
//! changing its meaning is left out: counters, storage options, and how an expression is spelled.

use std::collections::BTreeMap;

use crate::capture::triggers;
use crate::connect::{Fault, Link, literal};
use crate::statement::{Class, Dialect, Encoding, Tokens};
use crate::{Catalog, Name, Row, Version, disguise, schema};

/// Each gives a kind, a name, a piece of SQL, and the rest of a definition. Rows of one kind and name are joined.
const COMMON: [&str; 9] = [
    "select 'database', null, null, default_collation_name from information_schema.schemata where schema_name = <db>",
    "select 'table', table_name, null, table_type, engine, table_collation, table_comment
    from information_schema.tables where table_schema = <db> and table_type <> 'VIEW'",
    "select 'column', table_name, coalesce(nullif(generation_expression, ''), <default expression>), column_name, column_type,
    collation_name, if(is_nullable = 'YES', null, 'not null'), extra, concat('default ', <default value>), column_comment, <srid>
    from information_schema.columns where table_schema = <db> order by ordinal_position",
    "select 'partitions', table_name, concat_ws(' ', partition_expression, subpartition_expression), partition_name,
    partition_method, partition_description, subpartition_name, subpartition_method from information_schema.partitions
    where table_schema = <db> and partition_name is not null order by partition_ordinal_position, subpartition_ordinal_position",
    "select 'index', concat(table_name, '.', index_name), <expression>, if(non_unique, null, 'unique'), index_type, column_name,
    sub_part, if(collation = 'D', 'desc', null), if(<is hidden>, 'hidden', null)
    from information_schema.statistics where table_schema = <db> order by seq_in_index",
    "select 'constraint', concat(table_name, '.', constraint_name), null,
    concat('on update ', replace(update_rule, 'NO ACTION', 'RESTRICT'), ' on delete ', replace(delete_rule, 'NO ACTION', 'RESTRICT'))
    from information_schema.referential_constraints where constraint_schema = <db>",
    "select 'constraint', concat(table_name, '.', constraint_name), null, column_name, 'references', referenced_table_name,
    lower(referenced_column_name) from information_schema.key_column_usage
    where table_schema = <db> and referenced_table_name is not null order by ordinal_position",
    "select 'view', table_name, view_definition, definer, security_type, check_option
    from information_schema.views where table_schema = <db>",
    "select 'event', event_name, event_definition, definer, event_type, execute_at, interval_value, interval_field, status
    from information_schema.events where event_schema = <db>",
];
const ROUTINES: [&str; 2] = [
    "select lower(routine_type), routine_name, routine_definition, definer, security_type, sql_data_access, sql_mode,
    if(is_deterministic = 'YES', 'deterministic', null), routine_comment from information_schema.routines where routine_schema = <db>",
    "select lower(routine_type), specific_name, null, parameter_mode, parameter_name, data_type, character_maximum_length,
    numeric_precision, numeric_scale, collation_name from information_schema.parameters where specific_schema = <db> order by ordinal_position",
];
/// A column's own check keeps the name that the column had, though not in a copy.
const MARIADB_CHECKS: &str =
    "select 'constraint', concat(table_name, '.', if(level = 'Column', concat('(', lower(check_clause), ')'), constraint_name)),
    check_clause from information_schema.check_constraints where constraint_schema = <db>";
const MYSQL_CHECKS: &str =
    "select 'constraint', concat(table_name, '.', constraint_name), check_clause, if(enforced = 'YES', null, 'not enforced')
    from information_schema.table_constraints join information_schema.check_constraints using (constraint_schema, constraint_name)
    where constraint_type = 'CHECK' and table_schema = <db>";
const TRIGGERS: &str = "select trigger_name, event_object_table, action_timing, event_manipulation, action_statement, definer, sql_mode
    from information_schema.triggers where trigger_schema = <db> order by action_timing, event_manipulation, action_order";

fn in_dialect(sql: &str, database: &str, version: Version) -> String {
    let is_sql = "extra like '%DEFAULT_GENERATED%'";
    sql.replace(
        "<default expression>",
        &version.pick("column_default".into(), format!("if({is_sql}, column_default, null)")),
    )
    .replace("<default value>", &version.pick("null".into(), format!("if({is_sql}, null, column_default)")))
    .replace("<srid>", version.pick("null", "srs_id"))
    .replace("<expression>", version.pick("null", "expression"))
    .replace("<is hidden>", version.pick("ignored = 'YES'", "is_visible = 'NO'"))
    .replace("<db>", &literal(database))
}

/// With no comments, quotes around names or character sets of literals, and with words in lower case.
fn respelled(sql: &[u8], version: Version) -> String {
    let tokens = Tokens::all(&disguise::replaced(sql, b"\\'", b"'"), Dialect::new(version, Encoding::Utf8, ""));
    let is_charset = |at: usize| tokens.bytes(at).starts_with(b"_") && tokens.class(at + 1) == Some(Class::Text);
    let is_kept = |at: &usize| !is_charset(*at) && (at + 1 < tokens.count() || tokens.bytes(*at) != b";");
    let word =
        |at| tokens.name(at).map_or_else(|| String::from_utf8_lossy(tokens.bytes(at)).into(), |it| it.to_lowercase());
    (0..tokens.count()).filter(is_kept).map(word).collect::<Vec<_>>().join(" ")
}

fn words(row: &Row, from: usize) -> impl Iterator<Item = String> {
    (from..row.0.len()).map(|at| row.text(at))
}

#[derive(Default)]
struct Definitions(BTreeMap<String, String>);

impl Definitions {
    fn add(&mut self, name: String, words: impl Iterator<Item = String>) {
        let text = self.0.entry(name).or_default();
        *text += if text.is_empty() { "" } else { ", " };
        *text += &words.filter(|word| !word.is_empty()).collect::<Vec<_>>().join(" ");
    }

    async fn read(&mut self, link: &mut Link, catalog: &Catalog, database: &str) -> Result<(), Fault> {
        let version = link.version;
        // A table that was made behind the proxy has no rows that regions could compare.
        let table = |name: &str| match catalog.tables.get(&Name::new(database, name)) {
            Some(table) => table.name.to_string(),
            None => format!("table {database}.{name}"),
        };
        for sql in COMMON.into_iter().chain(ROUTINES).chain([version.pick(MARIADB_CHECKS, MYSQL_CHECKS)]) {
            for row in link.rows(in_dialect(sql, database, version)).await? {
                let name = match row.bytes(0) {
                    b"database" => format!("database {database}"),
                    b"column" if catalog.sequences.contains_key(&Name::new(database, &row.text(1))) => continue,
                    b"column" if !self.0.contains_key(&table(&row.text(1))) => continue,
                    b"table" | b"column" => table(&row.text(1)),
                    _ => format!("{} {database}.{}", row.text(0), row.text(1)),
                };
                self.add(name, words(&row, 3).chain([respelled(row.bytes(2), version)]));
            }
        }
        let mut places = BTreeMap::<_, u32>::new();
        for row in link.rows(in_dialect(TRIGGERS, database, version)).await? {
            let when = [row.text(2), row.text(3), "on".into(), row.text(1)];
            if triggers::is_capture(row.bytes(0)) {
                // Their text is each release's own.
                self.add(format!("capture {database}.{}", row.text(1)), when.into_iter());
                continue;
            }
            let place = places.entry(when.clone()).and_modify(|place| *place += 1).or_insert(1);
            let rest = [format!("number {place}"), respelled(&disguise::unwrapped(row.bytes(4)), version)];
            self.add(format!("trigger {database}.{}", row.text(0)), when.into_iter().chain(words(&row, 5)).chain(rest));
        }
        Ok(())
    }
}

pub async fn definitions(link: &mut Link, catalog: &Catalog) -> Result<Vec<(String, String)>, Fault> {
    let mut all = Definitions::default();
    for database in &catalog.databases {
        all.read(link, catalog, database).await?;
    }
    for name in catalog.tables.keys() {
        all.0.entry(name.to_string()).or_insert_with(|| "missing".into());
    }
    for name in catalog.sequences.keys() {
        let creation = schema::creation_of_sequence(link, name).await?;
        all.0.insert(format!("sequence {name}"), respelled(&creation, link.version));
    }
    all.0.extend(super::privileges::privileges(link, catalog).await?);
    Ok(all.0.into_iter().collect())
}
