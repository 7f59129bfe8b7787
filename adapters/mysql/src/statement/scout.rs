//! Makes the reads that tell a statement's keys: the same tables and condition, with keys for a result.

use sidecar::engine::RowWait;

use super::pure::is_pure;
use super::route::{Footing, PREDICTED_ROWS_MAX};
use super::shape::{Reference, Shape, Verb};
use super::{Class, Span, Tokens, Use};
use crate::Name;
use crate::capture::cascade;
use crate::capture::keys::{KeySpace, list};
use crate::catalog::{Table, quote};
use crate::packing::pack;

/// A parent's cascades are followed this far before it is changed. Deeper rows are found by running it.
const SCOUTED_CASCADES_MAX: usize = 16;
const SELECT: &[u8] = b"select ";

/// A SELECT whose last columns are, for each of `tables`, a list of keys and the row's locator.
#[derive(Clone, Debug)]
pub struct Scout {
    pub sql: Vec<u8>,
    pub tables: Vec<Name>,
}

/// The values of a new row, by column.
pub(super) type NewRow = Vec<(String, Span)>;

pub(super) struct Reader<'a> {
    pub tokens: &'a Tokens,
    pub shape: &'a Shape,
    pub footing: Footing<'a>,
}

impl Reader<'_> {
    fn text(&self, span: &Span) -> Option<Vec<u8>> {
        self.tokens.render(span.clone(), self.footing.parameters)
    }

    /// Text for the sidecar's own SQL, where bytes that are not UTF-8 have no place.
    fn pure_text(&self, span: &Span) -> Option<String> {
        String::from_utf8(self.text(span).filter(|_| is_pure(self.tokens, span.clone()))?).ok()
    }

    fn is_target(&self, reference: &Reference, table: &Table) -> bool {
        let called = self.tokens.name(reference.qualifier.end - 1).unwrap_or_default();
        match self.shape.verb {
            Verb::Update => self.shape.assignments.iter().any(|assignment| match &assignment.table {
                Some(qualifier) => *qualifier == called,
                None => table.column(&assignment.column).is_some(),
            }),
            Verb::Delete => self.shape.deleted.is_empty() || self.shape.deleted.contains(&called),
            _ => true,
        }
    }

    /// Each table that the statement locks rows of, and what qualifies its columns.
    fn targets(&self) -> Option<Vec<(&Table, String)>> {
        let known = self.shape.tables.iter().filter_map(|it| Some((it, &**self.footing.catalog.tables.get(&it.name)?)));
        let targets = known.filter(|(reference, table)| self.is_target(reference, table));
        targets
            .map(|(reference, table)| Some((table, String::from_utf8(self.text(&reference.qualifier)?).ok()?)))
            .collect()
    }

    fn select(&self, columns: &str, ending: &[u8]) -> Option<Vec<u8>> {
        let Shape { list, source, filter, limit, .. } = self.shape;
        let comma: &[u8] = if list.is_empty() { b"" } else { b", " };
        let condition = if filter.is_empty() { b"true".to_vec() } else { self.text(filter)? };
        let (list, source, limit) = (self.text(list)?, self.text(source)?, self.text(limit)?);
        let parts: [&[u8]; 12] = [
            SELECT,
            &list,
            comma,
            columns.as_bytes(),
            b" from ",
            &source,
            b" where ",
            &condition,
            b" ",
            &limit,
            b" ",
            ending,
        ];
        Some(parts.concat())
    }

    fn old_rows(&self, ending: &[u8]) -> Option<Scout> {
        let (targets, mut columns) = (self.targets().filter(|targets| !targets.is_empty())?, Vec::new());
        let kind = if self.shape.verb == (Verb::Lock { shared: true }) { b'h' } else { b'r' };
        for (table, row) in &targets {
            let mut keys = vec![KeySpace::rows_of(table).entry_for(kind, row)];
            if !matches!(self.shape.verb, Verb::Lock { .. }) {
                let referenced = KeySpace::referenced(table, self.footing.catalog);
                keys.extend(referenced.iter().filter(|space| !space.is_rows).map(|space| space.entry_for(b'r', row)));
                keys.extend(self.assigned_keys(table, row));
            }
            let locator = table.identity().map_or("null".into(), |_| pack(table.locator_columns(), row));
            columns.push(format!("{}, {locator}", list(keys)));
        }
        let tables = targets.iter().map(|(table, _)| table.name.clone()).collect();
        Some(Scout { sql: self.select(&columns.join(", "), ending)?, tables })
    }

    /// The unique values and the parents that an UPDATE gives a row.
    fn assigned_keys(&self, table: &Table, row: &str) -> Vec<String> {
        let assigned =
            |column: &String| self.shape.assignments.iter().find(|it| it.column.eq_ignore_ascii_case(column));
        let key = |(kind, space, columns): (u8, KeySpace, Vec<String>)| {
            columns.iter().find_map(assigned)?;
            let value = |name: &String| match assigned(name) {
                Some(it) if self.tokens.is(it.value.start, "default") => None,
                Some(it) => table.column(name)?.cast(&self.pure_text(&it.value)?),
                None => Some(format!("{row}.{}", quote(name))),
            };
            Some(space.entry(kind, &columns.iter().map(value).collect::<Option<Vec<_>>>()?))
        };
        KeySpace::of_new_row(table, self.footing.catalog).into_iter().filter_map(key).collect()
    }

    /// Locks what the statement locked, on the same connection, and says what that was.
    pub fn witness(&self) -> Option<Scout> {
        let Shape { source, filter, limit, list, locking, .. } = self.shape;
        let varies = |at| {
            self.tokens.are(at, "rand|sleep|uuid|sysdate|nextval|setval (")
                || self.tokens.are(at, "next value")
                || self.tokens.is(at, "sql_calc_found_rows")
        };
        if [source, filter, limit, list].into_iter().any(|span| span.clone().any(varies)) {
            return None;
        }
        // A session's sql_select_limit would hide rows.
        let all: &[u8] = if limit.is_empty() { b"limit 18446744073709551615 " } else { b"" };
        let mut witness = self.old_rows(&[all, &self.text(locking)?].concat())?;
        witness.sql.splice(SELECT.len()..SELECT.len(), self.hints()?.iter().copied());
        Some(witness)
    }

    /// Hints choose the index, and so the rows under a LIMIT. Nothing if a subquery has some too.
    fn hints(&self) -> Option<&[u8]> {
        let tokens = self.tokens;
        let after = |at: usize| &tokens.text[tokens.place(at..at + 1).end..tokens.place(at + 1..at + 2).start];
        let mut comments = (0..tokens.count()).filter(|at| tokens.is(*at, "select")).map(after);
        let own = comments.next()?;
        (!comments.any(|comment| comment.windows(3).any(|bytes| bytes == b"/*+"))).then_some(own)
    }

    /// Nothing if rows that it will lock cannot be told.
    pub fn scouts(&self) -> Option<Vec<Scout>> {
        let Shape { verb, source, filter, limit, list, row_wait, .. } = self.shape;
        if let Verb::Insert { upserts } = verb {
            return self.scouts_of_insert(*upserts);
        }
        if ![source, filter, limit, list].into_iter().all(|span| is_pure(self.tokens, span.clone())) {
            return None;
        }
        let skips: &[u8] = match (row_wait, self.tokens.dialect.version.is_mariadb()) {
            (RowWait::Skip, true) => b"lock in share mode skip locked",
            (RowWait::Skip, false) => b"for share skip locked",
            _ => b"",
        };
        let mut scouts = vec![self.old_rows(skips)?];
        for (table, row) in self.targets()? {
            scouts.extend(self.scouts_of_cascades(table, &row));
        }
        Some(scouts)
    }

    fn scouts_of_cascades(&self, table: &Table, row: &str) -> Vec<Scout> {
        let how = match self.shape.verb {
            Verb::Delete => Use::DELETE,
            Verb::Update => Use::UPDATE,
            _ => return Vec::new(),
        };
        let is_assigned =
            |column: &String| self.shape.assignments.iter().any(|it| it.column.eq_ignore_ascii_case(column));
        let paths = cascade::paths(table, how, self.footing.catalog).unwrap_or_default();
        let followed =
            paths.iter().filter(|path| how == Use::DELETE || path.root().parent_columns.iter().any(is_assigned));
        let scout = |path: &cascade::Path| {
            let referenced: Vec<_> =
                path.root().parent_columns.iter().map(|name| format!("{row}.{}", quote(name))).collect();
            let (from, condition) = path.joins("root");
            let keys = KeySpace::rows_of(path.table()).entry_for(b'r', &path.alias());
            let (start, end) = (format!("select {keys}, null from ("), format!(") root, {from} where {condition}"));
            let sql = [start.as_bytes(), &self.select(&referenced.join(", "), b"")?, end.as_bytes()].concat();
            Some(Scout { sql, tables: vec![path.table().name.clone()] })
        };
        followed.take(SCOUTED_CASCADES_MAX).filter_map(scout).collect()
    }

    pub fn new_rows(&self, table: &Table) -> Vec<NewRow> {
        let Shape { rows, columns, assignments, .. } = self.shape;
        if !assignments.is_empty() {
            return vec![assignments.iter().map(|it| (it.column.clone(), it.value.clone())).collect()];
        } else if rows.len() > PREDICTED_ROWS_MAX {
            return Vec::new();
        }
        let visible =
            || table.columns.iter().filter(|column| !column.is_invisible).map(|column| column.name.clone()).collect();
        let columns: Vec<String> = columns.clone().filter(|listed| !listed.is_empty()).unwrap_or_else(visible);
        rows.iter().map(|row| columns.iter().cloned().zip(self.tokens.items(row.clone())).collect()).collect()
    }

    /// Nothing if it is left to the server, or null.
    pub fn value(&self, row: &NewRow, column: &str) -> Option<Span> {
        let (_, span) = row.iter().find(|(name, _)| name.eq_ignore_ascii_case(column))?;
        let is_null =
            self.footing.parameters.at(span.start) == Some(b"null") || self.tokens.is(span.start, "null default");
        (span.len() != 1 || !is_null).then(|| span.clone())
    }

    /// A value's text, if it names no column.
    fn constant(&self, table: &Table, row: &NewRow, column: &str) -> Option<String> {
        let span = self.value(row, column)?;
        let names_column = |at| {
            self.tokens.class(at + 1) != Some(Class::Text)
                && self.tokens.name(at).is_some_and(|it| table.column(&it).is_some())
        };
        if span.clone().any(names_column) {
            return None;
        }
        table.column(column)?.cast(&self.pure_text(&span)?)
    }

    fn scouts_of_insert(&self, upserts: bool) -> Option<Vec<Scout>> {
        let table = self.footing.catalog.tables.get(&self.shape.tables.first()?.name)?;
        let (rows, mut selects) = (self.new_rows(table), Vec::new());
        if upserts && rows.is_empty() {
            return None;
        }
        let spaces = KeySpace::of_new_row(table, self.footing.catalog);
        for row in &rows {
            let (mut keys, mut rivals) = (Vec::new(), Vec::new());
            for (kind, space, columns) in &spaces {
                let values: Option<Vec<_>> = columns.iter().map(|column| self.constant(table, row, column)).collect();
                let Some(values) = values.filter(|values| !values.is_empty()) else { continue };
                keys.push(space.entry(*kind, &values));
                if upserts && *kind == b'n' && !space.is_rows {
                    let equal =
                        columns.iter().zip(&values).map(|(column, value)| format!("rival.{} = {value}", quote(column)));
                    rivals.push(format!("({})", equal.collect::<Vec<_>>().join(" and ")));
                }
            }
            if !keys.is_empty() {
                selects.push(format!("select {}, null", list(keys)));
            }
            if !rivals.is_empty() {
                let key = KeySpace::rows_of(table).entry_for(b'r', "rival");
                selects.push(format!(
                    "select {key}, null from {} rival where {}",
                    table.name.quoted(),
                    rivals.join(" or ")
                ));
            }
        }
        let scout = || Scout { sql: selects.join(" union all ").into(), tables: vec![table.name.clone()] };
        Some(Vec::from_iter((!selects.is_empty()).then(scout)))
    }
}
