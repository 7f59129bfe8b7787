//! The keys of rows, unique values and parents, as SQL. The same keys are made here from integers.
//!
//! A list of keys has for each a byte of length, a byte for what is needed of it, and the key.

use colorstore::{Lane, Need, STRIDE};
use sidecar::engine::keys::{INDEX_PREFIX_BYTES, int_part, stripe};
use sidecar::engine::{Basis, Keys};

use crate::Catalog;
use crate::catalog::{ForeignKey, Part, Table, digest};
use crate::values::Column;

/// Values that agree in this many columns share a key, so that its length fits a byte.
const PARTS_MAX: usize = 16;
/// The number of the key space that stands for a table's rows.
const ROWS: [u8; 4] = [0, 0, 0, 1];

#[derive(Clone, Debug)]
pub struct KeyPart {
    pub column: Column,
    pub prefix: Option<u64>,
}

/// One with no parts has a single key for all values.
#[derive(Clone, Debug)]
pub struct KeySpace {
    pub prefix: Vec<u8>,
    pub parts: Vec<KeyPart>,
    /// Its keys stand for the table's rows.
    pub is_rows: bool,
}

impl KeySpace {
    pub fn of(table: &Table, index: &[Part]) -> Self {
        let part = |part: &Part| {
            let column = table.column(&part.column).filter(|column| !(column.is_generated && table.hides_generated))?;
            Some(KeyPart { column: column.clone(), prefix: part.prefix })
        };
        let parts: Vec<_> = index.iter().take(PARTS_MAX).map(part).collect::<Option<_>>().unwrap_or_default();
        let is_rows = index == table.identity().unwrap_or_default();
        let described: String =
            index.iter().map(|part| format!("{}\0{}\0", part.column, part.prefix.unwrap_or(0))).collect();
        let number = if is_rows { ROWS.to_vec() } else { digest(described.as_bytes())[..4].to_vec() };
        Self { prefix: [table.name.space(), number].concat(), parts, is_rows }
    }

    pub fn rows_of(table: &Table) -> Self {
        Self::of(table, table.identity().unwrap_or_default())
    }

    /// What a child shares, as InnoDB takes a shared lock on its parent.
    fn of_parent(parent: &Table, link: &ForeignKey) -> Self {
        let name = |name: &String| parent.column(name).map_or(name, |column| &column.name).clone();
        Self::of(
            parent,
            &link.parent_columns.iter().map(|it| Part { column: name(it), prefix: None }).collect::<Vec<_>>(),
        )
    }

    /// Those that children of this table share.
    pub fn referenced(table: &Table, catalog: &Catalog) -> Vec<Self> {
        let mut spaces: Vec<_> = catalog.children(&table.name).map(|(_, link)| Self::of_parent(table, link)).collect();
        spaces.sort_by(|one, other| one.prefix.cmp(&other.prefix));
        spaces.dedup_by(|one, other| one.prefix == other.prefix);
        spaces
    }

    /// What a new row needs of which space, and the row's columns that give the key.
    pub fn of_new_row(table: &Table, catalog: &Catalog) -> Vec<(u8, Self, Vec<String>)> {
        let unique = |index: &Vec<Part>| {
            let space = Self::of(table, index);
            let columns = space.columns();
            (b'n', space, columns)
        };
        let parent = |link: &ForeignKey| {
            let space = Self::of_parent(catalog.tables.get(&link.parent)?, link);
            let columns = link.columns.iter().take(space.parts.len()).cloned().collect();
            Some((b'h', space, columns))
        };
        table.uniques.iter().map(unique).chain(table.parents.iter().filter_map(parent)).collect()
    }

    /// It is one column, of a type that UUIDs are kept in.
    pub fn is_uuid(&self) -> bool {
        matches!(&self.parts[..], [part] if ["uuid", "binary(16)", "char(36)", "char(32)", "varchar(36)"].contains(&&part.column.declared[..]))
    }

    pub fn columns(&self) -> Vec<String> {
        self.parts.iter().map(|part| part.column.name.clone()).collect()
    }

    pub fn id_part(&self) -> Option<usize> {
        self.parts.iter().position(|part| part.column.is_auto_increment && part.column.is_integer())
    }

    /// An id of 0 asks for a generated one.
    pub fn is_generated(&self, values: &[i64]) -> bool {
        self.id_part().is_some_and(|at| values[at] == 0)
    }

    pub fn of_integers(&self, values: &[i64]) -> Vec<u8> {
        let lane = self.id_part().map_or(Lane::Plain, |at| stripe(values[at]));
        [lane.byte()]
            .into_iter()
            .chain(self.prefix.iter().copied())
            .chain(values.iter().flat_map(|it| int_part(*it)))
            .collect()
    }

    /// SQL for the key of these values, which is null if one of them is; and its length.
    fn key(&self, values: &[String]) -> (String, usize) {
        let lane = match self.id_part() {
            Some(at) => format!("char(mod(mod({}, {STRIDE}) + {}, {STRIDE}))", values[at], 2 * STRIDE - 1),
            None => format!("x'{:02x}'", Lane::Plain.byte()),
        };
        let (parts, lengths): (Vec<_>, Vec<_>) =
            self.parts.iter().zip(values).map(|(part, value)| part.column.key_part(value, part.prefix)).unzip();
        let pieces = [vec![lane, format!("x'{}'", hex::encode(&self.prefix))], parts].concat();
        (format!("concat({})", pieces.join(", ")), INDEX_PREFIX_BYTES + lengths.iter().sum::<usize>())
    }

    fn values(&self, row: &str) -> Vec<String> {
        self.parts.iter().map(|part| part.column.of(row)).collect()
    }

    pub fn key_for(&self, row: &str) -> String {
        self.key(&self.values(row)).0
    }

    /// SQL for a list that has this one key, or none.
    pub fn entry(&self, kind: u8, values: &[String]) -> String {
        let (key, length) = self.key(values);
        format!("ifnull(concat(x'{:02x}{kind:02x}', {key}), x'')", length + 1)
    }

    pub fn entry_for(&self, kind: u8, row: &str) -> String {
        self.entry(kind, &self.values(row))
    }
}

/// SQL that joins lists.
pub fn list(entries: Vec<String>) -> String {
    format!("concat({})", [vec!["x''".into()], entries].concat().join(", "))
}

fn entries(mut list: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let (length, rest) = list.split_first()?;
        let entry;
        (entry, list) = rest.split_at_checked(usize::from(*length))?;
        Some(entry)
    })
}

pub fn needs(keys: Keys, list: &[u8]) -> Vec<(Basis, Need)> {
    entries(list).flat_map(|entry| keys.expand(entry)).collect()
}

/// Whether some table's foreign key names this one's rows by their identity.
pub fn has_children(table: &Table, catalog: &Catalog) -> bool {
    KeySpace::referenced(table, catalog).iter().any(|space| space.is_rows)
}

/// The same for a note's list. Unless its table [`has_children`], a row that goes needs no share of theirs.
pub fn of_note(keys: Keys, list: &[u8], has_children: bool) -> Vec<(Basis, Need)> {
    let expand = |entry: &[u8]| match entry.split_first() {
        Some((b'c', key)) if !has_children && key.get(..INDEX_PREFIX_BYTES).is_some_and(|it| it.ends_with(&ROWS)) => {
            keys.expand(&[b"r", key].concat())
        }
        _ => keys.expand(entry),
    };
    entries(list).flat_map(expand).collect()
}
