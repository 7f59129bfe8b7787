//! Which tables a statement may take generated ids from, and how many.

use std::sync::Arc;

use super::route::integer;
use super::shape::{Shape, Verb};
use super::{Hazards, Parameters, Reach, Span, Statement, Use};
use crate::Catalog;
use crate::catalog::Table;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Count {
    /// Its text gives every id.
    None,
    /// One at a time, or inside stored code, which sees the step between them.
    Single,
    /// One for each of its rows, and none from any other table.
    Rows(i64),
    Unknown,
}

#[derive(Debug, Default)]
pub struct Draws {
    pub tables: Vec<(Arc<Table>, Count)>,
    /// It runs SQL that it makes, which may draw from any table.
    pub is_open: bool,
}

impl Draws {
    /// Its client may work out its ids from the first.
    pub fn must_be_consecutive(&self) -> bool {
        self.tables.iter().any(|(_, count)| matches!(count, Count::Rows(_) | Count::Unknown))
    }
}

impl Statement {
    pub fn draws(&self, reach: &Reach, catalog: &Catalog, parameters: &Parameters) -> Draws {
        let inserted = reach.tables.iter().filter(|(_, how)| how.contains(Use::INSERT));
        let inserted = inserted.filter_map(|(name, _)| catalog.tables.get(name));
        let counting = Vec::from_iter(inserted.filter(|table| table.columns.iter().any(|it| it.is_auto_increment)));
        let shape = (!counting.is_empty()).then(|| self.shape()).flatten();
        let shape = shape.filter(|shape| matches!(shape.verb, Verb::Insert { .. } | Verb::Load));
        let target = shape.and_then(|shape| Some((shape, &shape.tables.first()?.name)));
        let count = |table: &Table| match target {
            Some((shape, name)) if *name == table.name => match self.count(shape, table, parameters) {
                Count::Rows(_) if counting.len() > 1 => Count::Unknown,
                count => count,
            },
            Some((shape, name)) if catalog.views.contains_key(name) && !self.adds_one_row(shape) => Count::Unknown,
            _ => Count::Single,
        };
        let tables = counting.iter().map(|table| ((*table).clone(), count(table))).collect();
        Draws { tables, is_open: reach.hazards.contains(Hazards::DYNAMIC) }
    }

    fn adds_one_row(&self, shape: &Shape) -> bool {
        let tokens = &self.tokens;
        let has_source =
            |at| tokens.is(at, "union table values") || tokens.is(at, "from") && !tokens.is(at + 1, "dual");
        let select = tokens.find(0..tokens.count(), "select");
        shape.rows.len() == 1
            || !shape.assignments.is_empty()
            || select < tokens.count() && !tokens.outer(select..tokens.count()).any(has_source)
    }

    fn count(&self, shape: &Shape, table: &Table, parameters: &Parameters) -> Count {
        let tokens = &self.tokens;
        let is_id = |name: &str| table.column(name).is_some_and(|column| column.is_auto_increment);
        let place = match shape.columns.as_ref().filter(|listed| !listed.is_empty()) {
            Some(listed) => listed.iter().position(|name| is_id(name)),
            None => table.columns.iter().filter(|it| !it.is_invisible).position(|it| it.is_auto_increment),
        };
        let id_in = |row: Span| place.and_then(|at| tokens.items(row).get(at).cloned());
        let is_given = |id: &Option<Span>| id.clone().and_then(|id| integer(tokens, id, parameters)).unwrap_or(0) != 0;
        let is_drawn = |id: &Option<Span>| {
            let is_null = |at| tokens.is(at, "null default 0") || parameters.at(at) == Some(b"null");
            id.as_ref().is_none_or(|id| id.len() == 1 && is_null(id.start))
        };
        let mut ids = Vec::from_iter(shape.rows.iter().cloned().map(id_in));
        if !shape.assignments.is_empty() {
            ids = vec![shape.assignments.iter().find(|it| is_id(&it.column)).map(|it| it.value.clone())];
        }
        let select = tokens.find(0..tokens.count(), "select");
        let selected = tokens.skip(select + 1, "distinct all")..tokens.find(select..tokens.count(), "from");
        // A copy of rows, whose ids come along.
        let is_column = |id: Span| tokens.path(id.start).1 == id.end && !is_drawn(&Some(id));
        let is_star = |item: &Span| tokens.is(item.end - 1, "*");
        let copies = || {
            place.is_some() && tokens.items(selected.clone()).iter().any(is_star)
                || is_given(&id_in(selected.clone()))
                || id_in(selected.clone()).is_some_and(is_column)
        };
        match ids.len() {
            0 if shape.verb != Verb::Load && !selected.is_empty() && copies() => Count::None,
            1.. if ids.iter().all(is_given) => Count::None,
            _ if self.adds_one_row(shape) => Count::Single,
            rows @ 1.. if ids.iter().all(is_drawn) => Count::Rows(rows as i64),
            _ => Count::Unknown,
        }
    }
}
