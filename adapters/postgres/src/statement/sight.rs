//! What a statement can see, where its text and the catalog prove that. Whatever is in doubt can see all.

use std::collections::BTreeSet;

use colorstore::{KeyRange, Sight};

use super::predict::{Parameter, Predictor};
use super::shape::Verb;
use super::{Hazards, Kind, Statement};
use crate::{Catalog, Keys, keys};

const NAME_BYTES_MAX: usize = 63;

/// It runs a query that it is given, or lets others read, or the server may take it for another name than it looks.
fn is_opaque(name: &str, catalog: &Catalog) -> bool {
    let is_odd = name.len() > NAME_BYTES_MAX || !name.is_ascii() || name.contains('\\');
    is_odd
        || name.contains("_to_xml")
        || name.starts_with("pg_largeobject")
        || ["lo_get", "lo_export"].contains(&name)
        || Hazards::of_builtin(name).intersects(Hazards::LARGE_OBJECTS | Hazards::SEEKS)
        || ["pg_export_snapshot", "ts_stat", "ts_rewrite", "uescape", "execute"].contains(&name)
        || catalog.readers.contains(name)
}

impl Statement {
    /// Whether it may leave a temporary view or function behind, which the catalog would not know.
    pub fn may_hide_reads(&self, hazards: Hazards) -> bool {
        let is_temporary = |at| {
            self.tokens
                .name(at)
                .is_some_and(|name| ["temp", "temporary"].contains(&name) || name.starts_with("pg_temp"))
        };
        hazards.intersects(Hazards::LOCKS_OTHER)
            || hazards.intersects(Hazards::WRITES) && self.tokens.places().any(is_temporary)
    }

    pub fn sight(&self, catalog: &Catalog, keys: Keys, parameters: &[Parameter]) -> Sight {
        match self.analysis(catalog).tables.get_or_init(|| self.tables(catalog)).clone() {
            Some(tables) => {
                Sight::Tables { tables, rows: self.rows(catalog, Predictor { statement: self, parameters, keys }) }
            }
            None => Sight::All,
        }
    }

    fn tables(&self, catalog: &Catalog) -> Option<Vec<u64>> {
        let mut names: Vec<_> = self.tokens.places().filter_map(|at| self.tokens.name(at)).collect();
        let is_opaque_kind = self.kind != Kind::Query || super::kind::alters_large_object(&self.tokens);
        if is_opaque_kind || catalog.has_hidden_calls || names.iter().any(|name| is_opaque(name, catalog)) {
            return None;
        }
        let (writes, mut tables) = (self.writes(), BTreeSet::new());
        while let Some(name) = names.pop() {
            for relation in catalog.candidates(None, name) {
                let facts = relation.facts.as_ref().filter(|_| relation.plain)?;
                if tables.insert(keys::table_id(&facts.space.0)) && writes {
                    let mut calls = relation.on_write.split('(').map(str::trim);
                    calls.all(|name| !is_opaque(name, catalog)).then_some(())?;
                    names.extend(relation.linked.iter().map(String::as_str));
                }
            }
        }
        Some(tables.into_iter().collect())
    }

    fn rows(&self, catalog: &Catalog, predictor: Predictor) -> Option<Vec<KeyRange>> {
        let is_query = |at| matches!(self.tokens.word(at), "select" | "table" | "with");
        if self.tokens.word(0) == "with" || self.tokens.places().skip(1).any(is_query) {
            return None;
        }
        let analysis = self.analysis(catalog);
        let shape = analysis.shape(self)?;
        let (_, facts) = catalog.table(shape.schema.as_deref(), &shape.table)?;
        let mut seen = match (&shape.verb, &facts.key) {
            (Verb::Insert { .. }, _) if !shape.simple => return None,
            (Verb::Insert { .. }, None) => Vec::new(),
            // No row has the id that it will draw.
            (Verb::Insert { columns, .. }, Some(key))
                if key.striped && !columns.is_empty() && !columns.contains(&key.parts.first()?.0) =>
            {
                Vec::new()
            }
            (Verb::Update { .. } | Verb::Delete, _) if !predictor.needs(shape, facts).1 => return None,
            (_, key) => {
                let key = key.as_ref()?;
                predictor.rows(shape, facts, key)?.into_iter().map(|(lane, parts)| key.range(lane, &parts)).collect()
            }
        };
        if matches!(shape.verb, Verb::Insert { .. }) {
            seen.extend(predictor.parents(shape, facts)?.into_iter().map(|(row, _)| row));
        }
        Some(seen)
    }
}
