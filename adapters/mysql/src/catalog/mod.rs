//! The replicated databases' tables, views and routines, as far as keys and capture depend on them.

mod derived;
mod formulas;
mod memo;
mod read;
mod rows;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::Arc;

use derived::Derivation;
pub use formulas::Sways;
pub(super) use memo::{Memo, Work};
pub(super) use read::{ORDINARY, Source};
pub(super) use rows::{deletion, digest};
use sidecar::engine::Refusal;

use super::Version;
use super::ids::Memory;
use super::sequences::Sequence;
use super::statement::{Mentions, Use};
use super::values::Column;

pub(super) fn quote(name: &str) -> String {
    format!("`{}`", name.replace('`', "``"))
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash, prost::Message, serde::Serialize, serde::Deserialize)]
pub struct Name {
    #[prost(string, tag = 1)]
    pub database: String,
    /// Empty for the database itself.
    #[prost(string, tag = 2)]
    pub name: String,
}

impl Name {
    pub(super) fn new(database: &str, name: &str) -> Self {
        Self { database: database.into(), name: name.into() }
    }

    /// `database` is the one that a bare name is in.
    pub(super) fn of(path: &[String], database: &str, version: Version) -> Option<Self> {
        let (database, name) = match path {
            [] => return None,
            [name] => (database, name),
            [database, name, ..] => (&database[..], name),
        };
        Some(if version.folds_names {
            Self::new(&database.to_lowercase(), &name.to_lowercase())
        } else {
            Self::new(database, name)
        })
    }

    /// Routines' names are the same in any case.
    pub(super) fn of_routine(self) -> Self {
        Self { name: self.name.to_lowercase(), ..self }
    }

    pub fn quoted(&self) -> String {
        format!("{}.{}", quote(&self.database), quote(&self.name))
    }

    /// What the keys of this table begin with.
    pub(super) fn space(&self) -> Vec<u8> {
        sidecar::engine::keys::space(&self.quoted())
    }
}

impl fmt::Display for Name {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}.{}", self.database, self.name)
    }
}

/// A column of an index. One that is an expression has no name.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Part {
    pub column: String,
    pub prefix: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Action {
    Restrict,
    Cascade,
    SetNull,
}

#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub struct ForeignKey {
    pub name: String,
    pub columns: Vec<String>,
    pub parent: Name,
    pub parent_columns: Vec<String>,
    pub on_update: Action,
    pub on_delete: Action,
}

impl ForeignKey {
    /// What this use of the parent may do to the child.
    pub fn effect(&self, on_parent: Use) -> Use {
        let (deletes, updates) = (on_parent.contains(Use::DELETE), on_parent.contains(Use::UPDATE));
        let mut effect = Use::empty();
        effect.set(Use::DELETE, deletes && self.on_delete == Action::Cascade);
        effect.set(
            Use::UPDATE,
            deletes && self.on_delete == Action::SetNull || updates && self.on_update != Action::Restrict,
        );
        effect
    }
}

/// One of the users'.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub struct Trigger {
    pub name: String,
    pub is_before: bool,
    pub event: Use,
    pub body: Mentions,
}

#[derive(Clone, Debug, Default, serde::Serialize, serde::Deserialize)]
pub struct Table {
    pub name: Name,
    pub columns: Vec<Column>,
    /// The primary key is the first, if there is one.
    pub uniques: Vec<Vec<Part>>,
    /// Every B-tree that a query may use, by name.
    pub indexes: Vec<(String, Vec<Part>)>,
    pub parents: Vec<ForeignKey>,
    /// In the order that they fire in.
    pub triggers: Vec<Trigger>,
    pub capture_triggers: BTreeSet<String>,
    /// Those that its defaults draw from.
    pub sequences: BTreeSet<Name>,
    #[serde(skip)]
    pub counter: Arc<Memory>,
    /// Its engine, unless that is InnoDB.
    pub other_engine: Option<String>,
    /// Why else its rows cannot be replicated.
    pub fault: Option<Refusal>,
    /// Why it may not be made or adopted. One that is there already keeps working, so that it can be changed.
    pub zoned_formula: Option<Refusal>,
    /// The settings that its formulas depend on.
    pub sways: Sways,
    /// The applier computes something from its images.
    pub has_formulas: bool,
    /// Some formula is not known to give the same for every writer, so each new row is tried.
    pub needs_trial: bool,
    /// MySQL's triggers cannot read generated columns.
    pub hides_generated: bool,
    pub is_partitioned: bool,
    #[serde(skip)]
    pub derivation: Derivation,
}

impl Table {
    pub fn column(&self, name: &str) -> Option<&Column> {
        let is_it = |column: &&Column| column.name == name || column.name.to_lowercase() == name.to_lowercase();
        self.columns.iter().find(|column| column.name == name).or_else(|| self.columns.iter().find(is_it))
    }

    /// The unique index that tells rows apart.
    pub fn identity(&self) -> Option<&[Part]> {
        let is_firm = |part: &Part| self.column(&part.column).is_some_and(|it| !it.is_nullable && !it.is_generated);
        self.uniques.iter().map(Vec::as_slice).find(|parts| parts.iter().all(is_firm))
    }

    /// The columns of an image.
    pub fn stored_columns(&self) -> impl Iterator<Item = &Column> {
        self.columns.iter().filter(|column| !column.is_generated)
    }

    /// The columns that a row is found by: all of them if it has no identity.
    pub fn locator_columns(&self) -> Vec<&Column> {
        match self.identity() {
            Some(parts) => parts.iter().filter_map(|part| self.column(&part.column)).collect(),
            None => self.stored_columns().collect(),
        }
    }

    /// A hint that keeps a search by these columns from reading, and so locking, other rows.
    pub fn index_hint<'a>(&self, columns: impl Iterator<Item = &'a String> + Clone) -> String {
        let begins_with =
            |parts: &[Part]| parts.iter().map(|part| &part.column).take(columns.clone().count()).eq(columns.clone());
        let index = self.indexes.iter().find(|(_, parts)| begins_with(parts));
        index.map(|(name, _)| format!("force index ({})", quote(name))).unwrap_or_default()
    }

    /// A key may change although no column of it is assigned.
    pub fn has_generated_key(&self) -> bool {
        let in_uniques = self.uniques.iter().flatten().map(|part| &part.column);
        let mut keyed = in_uniques.chain(self.parents.iter().flat_map(|link| &link.columns));
        keyed.any(|name| self.column(name).is_none_or(|column| column.is_generated))
    }

    /// Whether UPDATE IGNORE can skip a row of it.
    pub fn may_skip_updates(&self, catalog: &Catalog) -> bool {
        self.is_partitioned
            || !self.uniques.is_empty()
            || !self.parents.is_empty()
            || catalog.children(&self.name).next().is_some()
    }
}

#[derive(Clone, Debug, Default, serde::Serialize, serde::Deserialize)]
pub struct Catalog {
    pub databases: BTreeSet<String>,
    pub(super) tables: BTreeMap<Name, Arc<Table>>,
    pub(super) views: BTreeMap<Name, Arc<Mentions>>,
    pub(super) routines: BTreeMap<Name, Arc<Mentions>>,
    pub(super) sequences: BTreeMap<Name, Arc<Sequence>>,
    /// For each parent: its children, and the number of each one's foreign key.
    #[serde(skip)]
    children: BTreeMap<Name, Vec<(Arc<Table>, usize)>>,
    #[serde(skip)]
    by_space: BTreeMap<Vec<u8>, Arc<Table>>,
}

impl Catalog {
    /// For [`Self::with`] or [`Self::replaced`].
    pub(super) fn of_table(table: Arc<Table>) -> Self {
        Self { tables: [(table.name.clone(), table)].into(), ..Self::default() }
    }

    /// The tables and views that a word may name, in any database.
    pub(super) fn named(&self, word: &str) -> impl Iterator<Item = &Name> {
        let names = self
            .databases
            .iter()
            .flat_map(move |database| [word.into(), word.to_lowercase()].map(|name| Name::new(database, &name)));
        names.filter_map(|name| {
            self.tables.get_key_value(&name).map(|it| it.0).or(self.views.get_key_value(&name).map(|it| it.0))
        })
    }

    pub fn has(&self, name: &Name) -> bool {
        self.tables.contains_key(name) || self.views.contains_key(name) || self.sequences.contains_key(name)
    }

    pub(super) fn children(&self, parent: &Name) -> impl Iterator<Item = (&Table, &ForeignKey)> {
        self.children.get(parent).into_iter().flatten().map(|(child, number)| (&**child, &child.parents[*number]))
    }

    /// The tables whose capture may depend on one of these. Their triggers follow cascades down, and from each table on
    /// the way make the keys of its parents.
    pub(super) fn watchers<'a>(&'a self, names: impl Iterator<Item = &'a Name> + Clone) -> BTreeSet<&'a Name> {
        let children = names.clone().flat_map(|name| self.children(name)).map(|(child, _)| &child.name);
        let (mut found, mut next) = (BTreeSet::new(), Vec::from_iter(names.chain(children)));
        while let Some(name) = next.pop() {
            if let Some(table) = self.tables.get(name).filter(|_| found.insert(name)) {
                next.extend(table.parents.iter().map(|link| &link.parent));
            }
        }
        found
    }

    pub(super) fn table_of_space(&self, space: &[u8]) -> Option<&Arc<Table>> {
        self.by_space.get(space)
    }

    pub(super) fn names(&self) -> impl Iterator<Item = &Name> {
        self.tables.keys().chain(self.views.keys()).chain(self.routines.keys()).chain(self.sequences.keys())
    }

    /// This catalog with the objects of `new` too, in place of any of their names.
    pub(super) fn with(&self, new: Self) -> Self {
        self.replaced([], true, new)
    }

    /// This catalog without the objects of these names, and with those of `new`. A routine may have a table's name, and
    /// stays if the change `keeps_code`.
    pub(super) fn replaced<'a>(&self, names: impl IntoIterator<Item = &'a Name>, keeps_code: bool, new: Self) -> Self {
        let mut next = self.clone();
        for name in names {
            next.tables.remove(name);
            next.by_space.remove(&name.space());
            next.views.remove(name);
            next.sequences.remove(name);
            if !keeps_code {
                next.routines.remove(&name.clone().of_routine());
            }
        }
        next.by_space.extend(new.tables.values().map(|table| (table.name.space(), table.clone())));
        next.tables.extend(new.tables);
        next.views.extend(new.views);
        next.sequences.extend(new.sequences);
        next.routines.extend(new.routines);
        next.children.clear();
        for table in next.tables.values() {
            for (number, link) in table.parents.iter().enumerate() {
                next.children.entry(link.parent.clone()).or_default().push((table.clone(), number));
            }
        }
        next
    }
}
