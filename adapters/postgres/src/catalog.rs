//! The sidecar's copy of the schema, as `sql/catalog.sql` describes it.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::{AtomicU64, Ordering};

use colorstore::{KeyRange, Lane};
use serde::{Deserialize, Deserializer};
use sidecar::engine::Legend;
use sidecar::engine::legend::Form;

use super::statement::{Analyses, HazardIndex};

#[derive(Debug, Default, Deserialize)]
struct Description {
    version: i64,
    channels: Vec<String>,
    deferrable: bool,
    ordered: bool,
    #[serde(default)]
    hidden_calls: bool,
    routines: Vec<Routine>,
    relations: Vec<Relation>,
}

#[derive(Debug, Deserialize)]
pub(super) struct Routine {
    pub name: String,
    pub volatile: bool,
    /// It is an extension's C code, which may write without firing triggers.
    #[serde(default)]
    pub native: bool,
    /// It reads no table.
    #[serde(default)]
    pub blind: bool,
    pub source: String,
}

#[derive(Debug, Deserialize)]
pub(super) struct Relation {
    pub schema: String,
    pub name: String,
    /// Nothing for a view or a foreign table.
    pub facts: Option<Facts>,
    /// Whoever may lock its rows may also read their `ctid`.
    pub lockable: bool,
    /// A statement on it writes the rows that it names, and no others.
    pub plain: bool,
    pub has_children: bool,
    /// The applier writes its catalog row, which a GRANT must not meet.
    #[serde(default)]
    pub may_be_lifted: bool,
    /// The names of the tables that a foreign key joins it to.
    #[serde(default)]
    pub linked: Vec<String>,
    /// The names of what runs when it is read, or written.
    pub on_read: String,
    pub on_write: String,
}

#[derive(Debug, Deserialize)]
pub(super) struct Facts {
    pub space: Hex,
    pub columns: Vec<String>,
    /// The columns whose change needs more than the row's key.
    pub guarded: Vec<String>,
    pub key: Option<PrimaryKey>,
    /// An insert needs more than its primary key.
    pub other_keys: bool,
    /// All that it needs besides is its parents' keys.
    #[serde(default)]
    pub only_parents: bool,
    /// The index that each foreign key refers to, with this table's columns.
    #[serde(default)]
    pub parents: Vec<PrimaryKey>,
    /// Its rows are read by the names of roles or other objects.
    #[serde(default)]
    pub holds_names: bool,
    pub referenced: bool,
    /// No child refers to it by another index than its primary key.
    #[serde(default)]
    pub referenced_by_key_only: bool,
    /// The oids of the sequences that fill its columns.
    #[serde(default)]
    pub sequences: Vec<u32>,
    /// The captured keys of its ordered sequences.
    pub ordered: Vec<Hex>,
    /// Its oid, if its statements can be captured by the set.
    #[serde(default)]
    pub by_set: Option<u32>,
    /// Some unique index of it is checked only later.
    #[serde(default)]
    pub defers_keys: bool,
}

#[derive(Debug, Deserialize)]
pub(super) struct PrimaryKey {
    pub prefix: Hex,
    /// The prefix of the keys that it shares with its children, if it has any.
    pub shared_prefix: Option<Hex>,
    pub striped: bool,
    /// Each column, with the name of its form.
    pub parts: Vec<(String, String)>,
}

impl PrimaryKey {
    pub fn range(&self, lane: Lane, parts: &[u8]) -> KeyRange {
        lane.range(&[&self.prefix.0[..], parts].concat())
    }
}

#[derive(Debug)]
pub(super) struct Hex(pub Vec<u8>);

impl<'de> Deserialize<'de> for Hex {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        hex::decode(String::deserialize(deserializer)?).map(Self).map_err(serde::de::Error::custom)
    }
}

#[derive(Debug)]
pub struct Catalog {
    /// Its database has none of the sidecar's functions.
    pub(super) is_lobby: bool,
    pub(super) version: i64,
    pub(super) channels: Vec<String>,
    pub(super) has_ordered_sequences: bool,
    has_deferrable_triggers: bool,
    /// An operator, a cast or a domain runs a user's code.
    pub(super) has_hidden_calls: bool,
    /// The users' routines that may read tables.
    pub(super) readers: HashSet<String>,
    relations: HashMap<String, Vec<Relation>>,
    pub(super) hazards: HazardIndex,
    /// Tells it from every other of this process. Two that transactions have made may have the same version.
    pub(super) serial: u64,
    pub(super) analyses: Analyses,
}

impl Catalog {
    pub fn from_json(json: &[u8]) -> Result<Self, serde_json::Error> {
        Ok(Self::new(serde_json::from_slice(json)?))
    }

    pub fn of_lobby() -> Self {
        Self { is_lobby: true, ..Self::new(Description::default()) }
    }

    fn new(description: Description) -> Self {
        static MADE: AtomicU64 = AtomicU64::new(0);
        let hazards = HazardIndex::new(&description.routines, &description.relations);
        let mut relations: HashMap<_, Vec<_>> = HashMap::new();
        description.relations.into_iter().for_each(|it| relations.entry(it.name.clone()).or_default().push(it));
        Self {
            is_lobby: false,
            version: description.version,
            channels: description.channels,
            has_ordered_sequences: description.ordered,
            has_deferrable_triggers: description.deferrable,
            has_hidden_calls: description.hidden_calls,
            readers: description.routines.into_iter().filter(|it| !it.blind).map(|it| it.name).collect(),
            relations,
            hazards,
            serial: MADE.fetch_add(1, Ordering::Relaxed),
            analyses: Analyses::default(),
        }
    }

    /// Whether checking deferred constraints could write or lock anything.
    pub fn has_deferrable_triggers(&self) -> bool {
        self.has_deferrable_triggers
    }

    pub fn relays(&self, channel: &[u8]) -> bool {
        self.channels.iter().any(|known| known.as_bytes() == channel)
    }

    pub(super) fn legends(&self, prefix: &str) -> Vec<Legend> {
        let form = |(_, form): &(String, String)| match &form[..] {
            "int" => Form::Integer,
            "uuid" => Form::Uuid,
            "hash" => Form::Digest(8),
            _ => Form::Text,
        };
        let legend = |relation: &Relation| {
            let key = relation.facts.as_ref()?.key.as_ref()?;
            let (name, forms) =
                (format!("{prefix}{}.{}", relation.schema, relation.name), key.parts.iter().map(form).collect());
            Some(Legend { name, space: key.prefix.0.clone(), is_striped: key.striped, forms })
        };
        self.relations.values().flatten().filter_map(legend).collect()
    }

    pub(super) fn tables_holding_names(&self) -> impl Iterator<Item = &Facts> {
        self.relations.values().flatten().filter_map(|it| it.facts.as_ref()).filter(|facts| facts.holds_names)
    }

    /// Every relation that a name may mean.
    pub(super) fn candidates(&self, schema: Option<&str>, name: &str) -> impl Iterator<Item = &Relation> {
        let named = self.relations.get(name).into_iter().flatten();
        named.filter(move |relation| schema.is_none_or(|schema| relation.schema == schema))
    }

    /// The table that a name means, if that does not depend on `search_path`.
    pub(super) fn table(&self, schema: Option<&str>, name: &str) -> Option<(&Relation, &Facts)> {
        let mut candidates = self.candidates(schema, name);
        let only = candidates.next().filter(|_| candidates.next().is_none())?;
        Some((only, only.facts.as_ref()?))
    }
}

/// The catalog as one session sees it.
#[derive(Clone, Copy)]
pub struct Scope<'a> {
    pub catalog: &'a Catalog,
    /// The schemas of its `search_path`.
    pub path: &'a [String],
}

impl<'a> Scope<'a> {
    /// The table that a name most likely means. A temporary one may hide it.
    pub(super) fn table(self, schema: Option<&str>, name: &str) -> Option<(&'a Relation, &'a Facts)> {
        let on_path = || {
            self.path
                .iter()
                .filter(|_| schema.is_none())
                .find(|it| self.catalog.candidates(Some(it), name).next().is_some())
        };
        self.catalog.table(schema, name).or_else(|| self.catalog.table(Some(on_path()?), name))
    }
}
