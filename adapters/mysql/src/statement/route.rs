//! Decides what a statement must pin before it runs, and how the rest is found out.
//!
//! InnoDB keeps row locks past a savepoint. A transaction's first statement can be undone with its locks, so it just
//! runs. A later one must not lock a row that another region is writing, so its keys are scouted or its tables borrowed.

use std::time::Duration;

use colorstore::{Lane, Need};
use sidecar::engine::keys::whole_table;
use sidecar::engine::{Basis, Keys, Plan, Refusal, RowWait};

use super::mentions::{Hazards, Use};
use super::scout::{Reader, Scout};
use super::shape::{Shape, Verb};
use super::{Parameters, Reach, Span, Statement, Tokens};
use crate::capture::cascade;
use crate::capture::keys::KeySpace;
use crate::catalog::Table;
use crate::{Catalog, Name};

/// More rows than this of one statement are not looked at before it runs.
pub(super) const PREDICTED_ROWS_MAX: usize = 1000;
const CLOCKS: &str = "now current_timestamp localtime localtimestamp curdate current_date curtime current_time utc_date
    utc_time utc_timestamp unix_timestamp";

/// Where a statement stands in its session.
#[derive(Clone, Copy)]
pub struct Footing<'a> {
    pub catalog: &'a Catalog,
    pub keys: Keys,
    pub parameters: &'a Parameters,
    /// Nothing has run in the transaction, so rolling all of it back undoes this statement alone.
    pub is_first: bool,
    pub uses_temporary_tables: bool,
}

#[derive(Debug, Default)]
pub struct Route {
    pub plan: Plan,
    pub repeatable: bool,
    pub may_write: bool,
    /// Reads for the sidecar's own connection that tell its keys before it runs.
    pub scouts: Vec<Scout>,
    /// For a locking read: one for the client's connection that tells the rows that it did lock.
    pub witness: Option<Scout>,
    /// It has a LIMIT too, so the witness may find other rows than it did.
    pub is_limited: bool,
    /// So it may if this is so, and each statement has a snapshot of its own.
    pub has_subquery: bool,
    /// And if this is so, as the witness runs later.
    pub reads_clock: bool,
    /// What it needs if the witness fails, or finds that only gaps were locked.
    pub whole_tables: Vec<(Basis, Need)>,
    pub lock_wait: Option<Duration>,
    /// If it writes nothing but these rows of one table, each once at most: their primary keys.
    pub written: Option<(Name, Vec<Vec<i64>>)>,
}

/// Rows with no identity are counted, which is right only if the cascade has taken place and keeps others off.
fn check_skips(tokens: &Tokens, shape: &Shape, catalog: &Catalog) -> Result<(), Refusal> {
    let is_assigned = |column: &String| shape.assignments.iter().any(|it| it.column.eq_ignore_ascii_case(column));
    let skips = tokens.is(0, "update") && (tokens.is(1, "ignore") || tokens.is(2, "ignore"));
    let tables = shape.tables.iter().filter(|_| skips).filter_map(|it| catalog.tables.get(&it.name));
    let mut paths = tables.flat_map(|table| cascade::paths(table, Use::UPDATE, catalog).unwrap_or_default());
    match paths.find(|path| path.table().identity().is_none() && path.root().parent_columns.iter().any(is_assigned)) {
        None => Ok(()),
        Some(path) => Err(Refusal::new(
            format!("this could skip a row whose key cascades to {}, which has no primary key", path.table().name),
            "Add a primary key, or leave out IGNORE.",
        )),
    }
}

impl Statement {
    pub fn route(&self, reach: &Reach, footing: Footing) -> Result<Route, Refusal> {
        check(reach)?;
        let (tokens, catalog) = (&self.tokens, footing.catalog);
        let shape = self.shape();
        let loads = shape.is_some_and(|shape| shape.verb == Verb::Load);
        let runs_code = reach.hazards.intersects(Hazards::CALLS | Hazards::DYNAMIC);
        let leaves_traces =
            reach.hazards.intersects(Hazards::TEMPORARY | Hazards::NAMED_LOCKS) || tokens.has("into outfile|dumpfile");
        let mut route = Route {
            repeatable: !loads && !leaves_traces && !footing.uses_temporary_tables,
            may_write: runs_code || reach.tables.values().any(|how| how.intersects(Use::WRITE)),
            lock_wait: shape.and_then(|shape| shape.wait(tokens)).map(Duration::from_secs),
            ..Route::default()
        };
        route.plan.row_wait = shape.map_or(RowWait::Wait, |shape| shape.row_wait);
        let looks_ahead = !footing.is_first || !route.repeatable;
        let basis = if route.plan.row_wait == RowWait::Fail { Basis::Row } else { Basis::Share };
        let whole = |name: &Name| whole_table(&name.space()).into_iter().map(move |need| (basis, need));
        let own = |uses: Use| {
            let named = self.mentions.tables.iter().filter(move |(_, how)| how.intersects(uses));
            named
                .filter(|(name, _)| catalog.tables.contains_key(name))
                .flat_map(|(name, _)| whole(name))
                .collect::<Vec<_>>()
        };

        // Locks fire no trigger, so those that stored code takes are never seen.
        let hidden = reach.hidden.iter().filter(|(_, how)| looks_ahead || how.contains(Use::LOCK));
        route.plan.keys.extend(hidden.flat_map(|(name, _)| whole(name)));
        route.whole_tables = own(Use::LOCK);
        // An insert that rests on what its own table lacks, such as one of max(n) + 1, counts on gap locks.
        let self_reading = self
            .mentions
            .tables
            .iter()
            .filter(|(name, how)| how.contains(Use::INSERT | Use::READ) && catalog.tables.contains_key(name));
        route.plan.keys.extend(self_reading.flat_map(|(name, _)| whole(name)));

        let Some(shape) = shape.filter(|_| !loads) else {
            route.plan.keys.extend(if loads { own(Use::WRITE) } else { Vec::new() });
            route.plan.keys.extend(own(if looks_ahead { Use::CHANGE | Use::LOCK } else { Use::LOCK }));
            return Ok(route);
        };
        check_skips(tokens, shape, catalog)?;
        let is_lock = matches!(shape.verb, Verb::Lock { .. });
        let copies = shape.verb == (Verb::Insert { upserts: false }) && !route.whole_tables.is_empty();
        // Its witness runs after it, and so must not depend on the time.
        let source = copies.then(|| Shape::of_locked_source(tokens, &self.database)).flatten();
        let source = source.filter(|source| {
            let mut choosers = source.source.clone().chain(source.filter.clone());
            !choosers.any(|at| tokens.is(at, CLOCKS)) && reach.hidden.is_empty()
        });
        if !is_lock && source.is_none() {
            route.plan.keys.append(&mut route.whole_tables);
        }
        if let (Verb::Insert { upserts: false }, [reference], false) =
            (shape.verb, &shape.tables[..], tokens.has("ignore"))
        {
            let space =
                catalog.tables.get(&reference.name).map(|table| &table.derived().rows).filter(|space| space.is_uuid());
            route.plan.new_uuids = space.map(|space| Lane::Plain.range(&space.prefix).start);
        }
        let reader = Reader { tokens, shape, footing };
        let (predicted, is_complete) = reader.predict();
        route.plan.keys.extend(predicted);
        route.plan.exact = is_complete && !runs_code && reader.draws_no_key();
        route.written = (route.plan.exact && route.may_write).then(|| reader.written_rows()).flatten();
        if is_complete && source.is_none() {
            return Ok(route);
        }
        // The new rows of such an insert are claimed as it runs, so from here on only the rows that it locks matter.
        let (is_lock, shape) = (is_lock || source.is_some(), source.as_ref().unwrap_or(shape));
        let reader = Reader { tokens, shape, footing };
        if is_lock {
            route.witness = reader.witness().filter(|_| !runs_code && !reach.hazards.contains(Hazards::ASSIGNS));
            if route.witness.is_none() {
                route.plan.keys.append(&mut route.whole_tables);
                return Ok(route);
            }
            route.is_limited = !shape.limit.is_empty();
            // ORDER BY may name what is selected.
            let sorted = if tokens.is(shape.limit.start, "order") { shape.list.clone() } else { 0..0 };
            let choosers = [shape.source.clone(), shape.filter.clone(), shape.limit.clone(), sorted];
            let has = |words| choosers.iter().cloned().flatten().any(|at| tokens.is(at, words));
            (route.has_subquery, route.reads_clock) = (has("select table"), has(CLOCKS));
        }
        if looks_ahead {
            let reads_tables_only = self.mentions.tables.keys().all(|name| catalog.tables.contains_key(name));
            let calls_users = self.mentions.routines.iter().any(|name| catalog.routines.contains_key(name));
            let is_safe = reads_tables_only && !calls_users && !tokens.dialect.encoding.hides_quotes();
            match is_safe.then(|| reader.scouts()).flatten() {
                Some(scouts) => route.scouts = scouts,
                None => route.plan.keys.extend(own(Use::CHANGE | Use::LOCK)),
            }
        }
        Ok(route)
    }
}

fn check(reach: &Reach) -> Result<(), Refusal> {
    Err(match () {
        () if reach.stored_hazards.contains(Hazards::COMMITS) => Refusal::new(
            "this runs a routine that commits, rolls back or changes the schema, which the log would not see",
            "Begin and end transactions, and change the schema, from the client.",
        ),
        () if reach.stored_hazards.contains(Hazards::NAMED_LOCKS) => Refusal::new(
            "this runs stored code that uses named locks, which would hold in one region only",
            "Call GET_LOCK from the client.",
        ),
        () => return Ok(()),
    })
}

pub(super) fn integer(tokens: &Tokens, span: Span, parameters: &Parameters) -> Option<i64> {
    let text = (span.len() <= 2).then(|| tokens.render(span, parameters))??;
    let text = std::str::from_utf8(&text).ok()?.trim();
    text.strip_prefix('\'').and_then(|text| text.strip_suffix('\'')).unwrap_or(text).parse().ok()
}

impl Reader<'_> {
    /// The keys that are made of integers in the text, and whether they are all that scouting could find.
    pub(super) fn predict(&self) -> (Vec<(Basis, Need)>, bool) {
        let source = &self.shape.source;
        let is_alone = self.tokens.find(source.clone(), ", join straight_join") == source.end;
        let ([reference], true) = (&self.shape.tables[..], is_alone) else { return Default::default() };
        let Some(table) = self.footing.catalog.tables.get(&reference.name) else { return Default::default() };
        let predicted = match self.shape.verb {
            Verb::Insert { upserts } => return self.predict_new_rows(table, upserts),
            _ if self.shape.row_wait == RowWait::Skip => None,
            _ => self.predict_old_rows(table),
        };
        predicted.map_or_else(Default::default, |keys| (keys, self.needs_only_rows(table)))
    }

    /// Whether all values of a new row's keys are in the text. For other statements, that is so.
    fn draws_no_key(&self) -> bool {
        let (Verb::Insert { upserts }, [reference]) = (self.shape.verb, &self.shape.tables[..]) else {
            return !matches!(self.shape.verb, Verb::Insert { .. });
        };
        let Some(table) = self.footing.catalog.tables.get(&reference.name) else { return false };
        let rows = self.new_rows(table);
        let is_told = |(_, space, columns): &(u8, KeySpace, Vec<String>), row| {
            let value = |column: &String| integer(self.tokens, self.value(row, column)?, self.footing.parameters);
            columns.iter().map(value).collect::<Option<Vec<_>>>().is_some_and(|values| !space.is_generated(&values))
        };
        let keys = KeySpace::of_new_row(table, self.footing.catalog);
        !upserts
            && table.triggers.is_empty()
            && !rows.is_empty()
            && keys.iter().all(|key| rows.iter().all(|row| is_told(key, row)))
    }

    fn key(&self, kind: u8, space: &KeySpace, values: &[i64]) -> Vec<(Basis, Need)> {
        self.footing.keys.expand(&[&[kind][..], &space.of_integers(values)].concat())
    }

    fn predict_old_rows(&self, table: &Table) -> Option<Vec<(Basis, Need)>> {
        let kind = if self.shape.verb == (Verb::Lock { shared: true }) { b'h' } else { b'r' };
        let space = &table.derived().rows;
        if table.identity().is_none() {
            return Some(vec![(Basis::Row, Need::own(Lane::Plain.range(&space.prefix)))]);
        }
        Some(self.known_rows(space)?.iter().flat_map(|row| self.key(kind, space, row)).collect())
    }

    fn written_rows(&self) -> Option<(Name, Vec<Vec<i64>>)> {
        let table = self.footing.catalog.tables.get(&self.shape.tables.first()?.name)?;
        let space = table.identity().map(|_| &table.derived().rows)?;
        let new_row = |row| {
            let value = |column: &String| integer(self.tokens, self.value(row, column)?, self.footing.parameters);
            space.columns().iter().map(value).collect()
        };
        let rows = match self.shape.verb {
            Verb::Insert { .. } => self.new_rows(table).iter().map(new_row).collect(),
            _ => self.known_rows(space),
        };
        Some((table.name.clone(), rows.filter(|_| space.parts.iter().all(|part| part.column.is_integer()))?))
    }

    fn known_rows(&self, space: &KeySpace) -> Option<Vec<Vec<i64>>> {
        let mut rows = vec![Vec::new()];
        for part in &space.parts {
            let values = self.shape.values_of(self.tokens, &part.column.name).filter(|_| part.column.is_integer())?;
            let values: Vec<_> = values
                .into_iter()
                .map(|value| integer(self.tokens, value, self.footing.parameters))
                .collect::<Option<_>>()?;
            if rows.len() * values.len() > PREDICTED_ROWS_MAX {
                return None;
            }
            rows = rows.iter().flat_map(|row| values.iter().map(move |value| [&row[..], &[*value]].concat())).collect();
        }
        Some(rows)
    }

    fn needs_only_rows(&self, table: &Table) -> bool {
        let catalog = self.footing.catalog;
        let is_keyed = |column: &String| {
            let in_index =
                |parts: &[crate::catalog::Part]| parts.iter().any(|part| part.column.eq_ignore_ascii_case(column));
            table.uniques.iter().any(|unique| in_index(unique))
                || table.parents.iter().any(|link| link.columns.iter().any(|it| it.eq_ignore_ascii_case(column)))
        };
        let has_odd_children = || KeySpace::referenced(table, catalog).iter().any(|space| !space.is_rows);
        match self.shape.verb {
            Verb::Update => {
                table.triggers.is_empty()
                    && !table.has_generated_key()
                    && !has_odd_children()
                    && !self.shape.assignments.iter().any(|assignment| is_keyed(&assignment.column))
            }
            Verb::Delete => {
                table.triggers.is_empty()
                    && !has_odd_children()
                    && catalog.children(&table.name).all(|(_, link)| link.effect(Use::DELETE).is_empty())
            }
            _ => true,
        }
    }

    fn predict_new_rows(&self, table: &Table, upserts: bool) -> (Vec<(Basis, Need)>, bool) {
        let rows = self.new_rows(table);
        let (mut keys, mut is_complete) = (Vec::new(), !upserts || !rows.is_empty() && table.uniques.len() == 1);
        for (kind, space, columns) in KeySpace::of_new_row(table, self.footing.catalog) {
            for row in &rows {
                // A value that is left out is generated, or seldom a key's.
                let Some(spans) = columns.iter().map(|column| self.value(row, column)).collect::<Option<Vec<_>>>()
                else {
                    continue;
                };
                let value = |(span, part): (Span, &crate::capture::keys::KeyPart)| {
                    integer(self.tokens, span, self.footing.parameters).filter(|_| part.column.is_integer())
                };
                match spans.into_iter().zip(&space.parts).map(value).collect::<Option<Vec<_>>>() {
                    Some(values) if space.is_generated(&values) => {}
                    Some(values) => keys.extend(self.key(kind, &space, &values)),
                    None => is_complete = false,
                }
            }
        }
        (keys, is_complete)
    }
}
