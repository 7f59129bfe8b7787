//! An ordinary index on whole, short columns, on MariaDB. It is known to be safe, so it is not rehearsed.
//!
//! No row can keep it from being built, and it changes no key and no trigger. All else that could refuse it is looked at
//! here, or by the server in the client's session. Whatever is in doubt is left to the rehearsal.

use std::collections::BTreeSet;

use super::rehearsal::Stage;
use crate::catalog::{Action, Part, Table, quote};
use crate::connect::Fault;
use crate::statement::{Dialect, Encoding, Tokens};
use crate::values::{Class, Column};
use crate::{Catalog, Name};

const PARTS_MAX: usize = 16;
const INDEXES_MAX: usize = 60;
/// The longest key in any row format and page size, and in the usual ones.
const KEY_BYTES_MAX: [u64; 2] = [767, 3000];
const RESERVED_NAMES: [&str; 3] = ["primary", "gen_clust_index", "fts_doc_id_index"];
/// A table whose definition has one of these builds its indexes in other ways, or has some that the catalog lacks.
const ODD_WORDS: &str = "fulltext spatial vector hash compressed key_block_size ignored period";

pub struct PlainIndex<'a> {
    pub table: &'a Table,
    name: String,
    columns: Vec<&'a Column>,
    /// ALTER TABLE takes other privileges than CREATE INDEX.
    is_alteration: bool,
}

fn is_word(name: &str) -> bool {
    name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
}

/// At most what it takes in a key.
fn key_bytes(column: &Column) -> Option<u64> {
    match &column.class {
        _ if column.is_generated => None,
        Class::Integer | Class::Decimal | Class::Temporal | Class::Timestamp => Some(32),
        Class::Text { length: length @ 1.., .. } => {
            let is_short = [format!("char({length})"), format!("varchar({length})")].contains(&column.declared);
            is_short.then(|| 4 * length + 3)
        }
        _ => None,
    }
}

/// Triggers find rows by the first index that begins with the right column, and name it.
fn may_be_named_in_triggers(table: &Table, first: &str) -> bool {
    let is_first = |column: Option<&String>| column.is_some_and(|it| it.eq_ignore_ascii_case(first));
    let has_primary = table.indexes.first().is_some_and(|(name, _)| name == "PRIMARY");
    let mut cascades = table.parents.iter().filter(|it| [it.on_update, it.on_delete] != [Action::Restrict; 2]);
    cascades.any(|link| is_first(link.columns.first()))
        || !has_primary && is_first(table.identity().and_then(<[Part]>::first).map(|part| &part.column))
}

impl<'a> PlainIndex<'a> {
    /// Reads `CREATE INDEX name ON table (columns)` and `ALTER TABLE table ADD INDEX name (columns)`.
    pub fn of(tokens: &Tokens, database: &str, catalog: &'a Catalog) -> Option<Self> {
        let (version, is_alteration) = (tokens.dialect.version, tokens.are(0, "alter table"));
        let (path, after) = tokens.path(if is_alteration { 2 } else { 4 });
        let (name, open) = match is_alteration {
            true => (tokens.name(after + 2).filter(|_| tokens.are(after, "add index|key"))?, after + 3),
            false => (tokens.name(2).filter(|_| tokens.are(0, "create index") && tokens.is(3, "on"))?, after),
        };
        let list = tokens.is(open, "(").then(|| tokens.inside(open)).filter(|list| list.end + 1 == tokens.count())?;
        let table = catalog.tables.get(&Name::of(&path, database, version)?)?;
        let column = |item: std::ops::Range<usize>| {
            let is_bare = item.len() == 1 || item.len() == 2 && tokens.is(item.start + 1, "asc");
            table.column(&tokens.name(item.start).filter(|_| is_bare)?)
        };
        let columns: Vec<_> = tokens.items(list).into_iter().map(column).collect::<Option<_>>()?;
        let names = Vec::from_iter(columns.iter().map(|column| &column.name));
        let is_plain = version.is_mariadb()
            && tokens.text.is_ascii()
            && path.len() <= 2
            && (1..=64).contains(&name.len())
            && is_word(&name)
            && !RESERVED_NAMES.contains(&&name.to_lowercase()[..])
            && (1..=PARTS_MAX).contains(&names.len())
            && BTreeSet::from_iter(&names).len() == names.len()
            && names.iter().all(|name| name.is_ascii())
            && columns.iter().all(|column| key_bytes(column).is_some())
            && !table.is_partitioned
            && !table.has_formulas
            && !may_be_named_in_triggers(table, names[0])
            // The server warns of a second one like another.
            && !table.indexes.iter().any(|(_, parts)| parts.iter().map(|part| &part.column).eq(names.iter().copied()));
        is_plain.then(|| Self { table, name, columns, is_alteration })
    }

    /// It changes nothing. It takes the privileges that the index does, and gives the same reply.
    pub fn stand_in(&self) -> String {
        let (table, none) = (self.table.name.quoted(), format!("rowhome_{:x}", rand::random::<u128>()));
        match self.is_alteration {
            true => format!("set statement sql_notes = 0 for alter table {table} drop index if exists {none}"),
            false => format!("set statement sql_notes = 0 for drop index if exists {none} on {table}"),
        }
    }

    /// Its table as the catalog would read it afterwards, unless names are so odd that only the server knows their order.
    pub(super) fn added(&self) -> Option<Table> {
        let mut table = self.table.clone();
        let parts = self.columns.iter().map(|column| Part { column: column.name.clone(), prefix: None });
        table.indexes.push((self.name.clone(), parts.collect()));
        table.indexes.sort_by_key(|(name, _)| (name != "PRIMARY", name.to_ascii_uppercase()));
        table.indexes.iter().all(|(name, _)| is_word(name)).then_some(table)
    }

    /// What adds it, in an ALTER TABLE.
    pub(super) fn clause(&self) -> String {
        let columns = Vec::from_iter(self.columns.iter().map(|column| quote(&column.name)));
        format!("add index {} ({})", quote(&self.name), columns.join(", "))
    }
}

impl Stage<'_> {
    /// Whether its table surely takes it.
    pub async fn has_room_for(&mut self, index: &PlainIndex<'_>) -> Result<bool, Fault> {
        let usual = "select @@innodb_page_size >= 16384 and @@innodb_default_row_format = 'dynamic'";
        let rows = self.link.sets(format!("show create table {}; {usual}", index.table.name.quoted())).await?.concat();
        let [created, usual] = &rows[..] else { return Ok(false) };
        let tokens = Tokens::all(created.bytes(1), Dialect::new(self.link.version, Encoding::Utf8, ""));
        let names =
            Vec::from_iter((0..tokens.count()).filter(|at| tokens.is(*at, "key")).map(|at| tokens.name(at + 1)));
        let is_usual = usual.bytes(0) == b"1" && !tokens.has("row_format = compact|redundant");
        Ok(names.len() < INDEXES_MAX
            && names.iter().flatten().all(|name| name.is_ascii() && !name.eq_ignore_ascii_case(&index.name))
            && !(0..tokens.count()).any(|at| tokens.is(at, ODD_WORDS))
            && index.columns.iter().filter_map(|it| key_bytes(it)).sum::<u64>() <= KEY_BYTES_MAX[usize::from(is_usual)])
    }
}
