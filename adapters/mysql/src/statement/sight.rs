//! What a statement can see, where its text and the catalog prove that. Whatever is in doubt can see all.

use std::collections::BTreeSet;

use colorstore::{KeyRange, Sight};
use sidecar::engine::keys::table_id;

use super::scout::Reader;
use super::shape::{Shape, Verb};
use super::{Footing, Hazards, Kind, Reach, Statement, Use};
use crate::catalog::{Part, Table};

impl Statement {
    /// In a transaction, any read that locks nothing takes the snapshot for all later ones.
    pub fn sight(&self, reach: &Reach, footing: Footing, is_alone: bool) -> Sight {
        if self.kind != Kind::Query
            || !self.is_understood()
            || !reach.routines.is_empty()
            || reach.hazards.contains(Hazards::DYNAMIC)
        {
            return Sight::All;
        }
        let (tokens, catalog) = (&self.tokens, footing.catalog);
        let read = (is_alone && self.shape().is_none()).then(|| Shape::of_read(tokens, &self.database)).flatten();
        let shape = self.shape().or(read.as_ref());
        let shape = shape.filter(|_| !(1..tokens.count()).any(|at| tokens.is(at, "select table with")));
        let simple = shape.and_then(|shape| {
            let [reference] = &shape.tables[..] else { return None };
            let table = catalog.tables.get(&reference.name)?;
            let only_locks = matches!(shape.verb, Verb::Lock { .. });
            let is_plain = table.triggers.is_empty() && (is_alone || catalog.children(&table.name).next().is_none());
            (only_locks || is_plain).then_some((shape, table))
        });
        // Whatever is named and missed here would be read stale, so every word that names a table counts.
        let named = (0..tokens.count())
            .filter_map(|at| tokens.name(at))
            .flat_map(|name| catalog.named(&name).collect::<Vec<_>>());
        let reached = reach.tables.keys().chain(named).filter(|name| catalog.has(name)).collect::<BTreeSet<_>>();
        let runs_stored_code = |name| {
            catalog.tables.get(name).is_none_or(|table| {
                !table.triggers.is_empty() && reach.tables.get(name).is_some_and(|how| how.intersects(Use::WRITE))
            })
        };
        if !is_alone && simple.is_none() || reached.iter().any(|name| runs_stored_code(*name)) {
            return Sight::All;
        }
        let rows = simple.and_then(|(shape, table)| rows(&Reader { tokens, shape, footing }, table));
        Sight::Tables { tables: reached.iter().map(|name| table_id(&name.space())).collect(), rows }
    }
}

fn rows(reader: &Reader, table: &Table) -> Option<Vec<KeyRange>> {
    let (keys, is_complete) = reader.predict();
    let is_sure = match reader.shape.verb {
        Verb::Load | Verb::Insert { upserts: true } => false,
        Verb::Insert { .. } => {
            let is_generated = |parts: &Vec<_>| matches!(&parts[..], [Part { column, .. }] if table.column(column).is_some_and(|it| it.is_auto_increment));
            let omits_id = reader.shape.columns.as_ref().is_some_and(|listed| {
                listed.iter().all(|name| table.column(name).is_some_and(|it| !it.is_auto_increment))
            });
            let is_told = !keys.is_empty() && keys.len() == reader.shape.rows.len() && table.uniques.len() == 1;
            table.parents.is_empty() && (is_told || omits_id && table.uniques.iter().all(is_generated))
        }
        // An insert into such a table takes no key.
        _ if table.identity().is_none() => false,
        // A shared lock's key is only a part of the row's, and a parent's delete looks at its children.
        Verb::Lock { shared } => !shared,
        Verb::Update | Verb::Delete => {
            reader.footing.catalog.children(&table.name).next().is_none() || reader.shape.verb == Verb::Update
        }
    };
    (is_sure && is_complete).then(|| keys.into_iter().map(|(_, need)| need.range).collect())
}
