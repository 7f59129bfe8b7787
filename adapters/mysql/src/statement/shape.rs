//! The clauses of a write or a locking read, as far as they tell which rows it is after.

use sidecar::engine::RowWait;

use super::kind;
use super::tokens::{Class, Span, Tokens};
use crate::Name;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verb {
    /// With `upserts`, it changes or replaces the rows that it meets.
    Insert {
        upserts: bool,
    },
    Update,
    Delete,
    Lock {
        shared: bool,
    },
    Load,
}

#[derive(Clone, Debug)]
pub struct Reference {
    pub name: Name,
    /// What its columns are qualified with: its alias, or its name as written.
    pub qualifier: Span,
}

#[derive(Clone, Debug)]
pub struct Assignment {
    pub table: Option<String>,
    pub column: String,
    pub value: Span,
}

#[derive(Clone, Debug)]
pub struct Shape {
    pub verb: Verb,
    pub tables: Vec<Reference>,
    /// The tables that a DELETE lists before its FROM or USING.
    pub deleted: Vec<String>,
    /// What follows FROM: the tables, and the condition.
    pub source: Span,
    pub filter: Span,
    /// ORDER BY and LIMIT, if these choose the rows.
    pub limit: Span,
    /// A locking read's own columns, if `limit` may refer to them.
    pub list: Span,
    /// FOR UPDATE and what follows it.
    pub locking: Span,
    pub assignments: Vec<Assignment>,
    /// An insert's columns, if it lists them, and its rows.
    pub columns: Option<Vec<String>>,
    pub rows: Vec<Span>,
    pub row_wait: RowWait,
}

const JOINS: &str = ", join straight_join";
const NO_ALIASES: &str =
    "join straight_join inner cross left right full natural on using use force ignore partition where set for";
const AGGREGATES: &str =
    "distinct distinctrow over count sum min max avg group_concat bit_and bit_or bit_xor std stddev
    variance json_arrayagg json_objectagg";

impl Shape {
    fn blank() -> Self {
        Self {
            verb: Verb::Load,
            tables: Vec::new(),
            deleted: Vec::new(),
            source: 0..0,
            filter: 0..0,
            limit: 0..0,
            list: 0..0,
            locking: 0..0,
            assignments: Vec::new(),
            columns: None,
            rows: Vec::new(),
            row_wait: RowWait::Wait,
        }
    }

    /// That of a SELECT which locks nothing, as if it did.
    pub fn of_read(tokens: &Tokens, database: &str) -> Option<Self> {
        let mut shape = Self::blank();
        tokens.is(0, "select").then_some(())?;
        shape.read_select(tokens, 0, tokens.count())?;
        shape.verb = Verb::Lock { shared: false };
        shape.tables = references(tokens, shape.source.clone(), database)?;
        Some(shape)
    }

    /// That of the query in an INSERT … SELECT, if it locks all the rows that it finds, and waits for them.
    pub fn of_locked_source(tokens: &Tokens, database: &str) -> Option<Self> {
        let (mut shape, end) = (Self::blank(), tokens.count());
        let select = tokens.find(0..end, "select");
        (tokens.find(0..select, "with") == select && tokens.find(select..end, "duplicate returning") == end)
            .then_some(())?;
        shape.read_locking_read(tokens, select)?;
        shape.tables = references(tokens, shape.source.clone(), database)?;
        Some(shape).filter(|shape| shape.row_wait == RowWait::Wait && shape.limit.is_empty())
    }

    pub fn of(tokens: &Tokens, database: &str) -> Option<Self> {
        let (start, end) = (kind::start(tokens), tokens.count());
        let at = tokens.skip(start + 1, "low_priority high_priority delayed quick ignore into");
        let mut shape = Self::blank();
        match () {
            () if tokens.is(start, "insert replace") => shape.read_insert(tokens, at, tokens.is(start, "replace")),
            () if tokens.is(start, "select") => shape.read_locking_read(tokens, start)?,
            () if tokens.is(start, "load") => {
                let table = (start..end).find(|at| tokens.are(*at, "into table"))? + 2;
                shape.source = table..tokens.path(table).1;
            }
            () if tokens.is(start, "update") => {
                let set = tokens.find(at..end, "set");
                let filter = tokens.find(set..end, "where order limit returning");
                (shape.verb, shape.source) = (Verb::Update, at..set);
                shape.assignments = assignments(tokens, set + 1..filter)?;
                shape.read_filter(tokens, filter..tokens.find(set..end, "returning"));
            }
            () if tokens.is(start, "delete") => {
                let from = tokens.find(at..end, "from");
                let filter = tokens.find(from..end, "where order limit returning");
                let using = tokens.outer(from..filter).find(|at| tokens.is(*at, "using") && !tokens.is(at + 1, "("));
                let listed = using.map_or(at..from, |using| from + 1..using);
                shape.deleted =
                    tokens.items(listed).iter().filter_map(|item| tokens.path(item.start).0.pop()).collect();
                (shape.verb, shape.source) = (Verb::Delete, using.unwrap_or(from) + 1..filter);
                shape.read_filter(tokens, filter..tokens.find(from..end, "returning"));
            }
            () => return None,
        }
        shape.tables = references(tokens, shape.source.clone(), database)?;
        Some(shape)
    }

    fn read_filter(&mut self, tokens: &Tokens, span: Span) {
        let rest = tokens.find(span.clone(), "group having window order limit offset fetch into procedure");
        self.filter = (span.start + 1).min(rest)..rest;
        if tokens.find(span.clone(), "limit fetch") < span.end {
            self.limit = tokens.find(span.clone(), "order limit offset fetch")..tokens.find(span, "into procedure");
        }
    }

    fn read_insert(&mut self, tokens: &Tokens, table: usize, replaces: bool) {
        let (mut at, end) = (tokens.path(table).1, tokens.count());
        self.source = table..at;
        if tokens.is(at, "partition") {
            at = tokens.inside(at + 1).end + 1;
        }
        if tokens.is(at, "(") && !tokens.is(at + 1, "select with") {
            let listed = tokens.items(tokens.inside(at));
            self.columns = listed.iter().map(|item| tokens.path(item.start).0.pop()).collect();
            at = tokens.inside(at).end + 1;
        }
        let upsert = tokens.outer(at..end).find(|at| tokens.are(*at, "on duplicate key update"));
        let rows = at + 1..upsert.unwrap_or_else(|| tokens.find(at..end, "returning"));
        self.verb = Verb::Insert { upserts: replaces || upsert.is_some() };
        if tokens.is(at, "values value") {
            let opens = tokens.items(rows).into_iter().map(|row| tokens.skip(row.start, "row"));
            self.rows = opens.filter(|open| tokens.is(*open, "(")).map(|open| tokens.inside(open)).collect();
        } else if tokens.is(at, "set") {
            self.assignments = assignments(tokens, rows).unwrap_or_default();
        }
    }

    fn read_locking_read(&mut self, tokens: &Tokens, start: usize) -> Option<()> {
        let locks = |at: &usize| tokens.are(*at, "for update|share") || tokens.are(*at, "lock in");
        let locking = (start..tokens.count()).find(locks).filter(|at| tokens.list[*at].depth == 0)?;
        self.read_select(tokens, start, locking)
    }

    fn read_select(&mut self, tokens: &Tokens, start: usize, locking: usize) -> Option<()> {
        let end = tokens.count();
        let from = tokens.find(start..end, "from");
        if from >= locking || tokens.find(start..end, "union except intersect") < end {
            return None;
        }
        let filter = tokens.find(from..locking, "where group having window order limit offset fetch into procedure");
        // MySQL allows a clause for each table.
        let shared = !(locking..end).any(|at| tokens.are(at, "for update"));
        (self.verb, self.source) = (Verb::Lock { shared }, from + 1..filter);
        self.locking = locking..tokens.find(locking..end, "into");
        self.read_filter(tokens, filter..locking);
        if tokens.find(from..locking, "group having") < locking || (start..from).any(|at| tokens.is(at, AGGREGATES)) {
            self.limit = 0..0;
        } else if !self.limit.is_empty() {
            self.list = start + 1..tokens.find(start..from, "into");
        }
        if self.locking.clone().any(|at| tokens.are(at, "skip locked")) {
            self.row_wait = RowWait::Skip;
        } else if self.locking.clone().any(|at| tokens.is(at, "nowait") || tokens.are(at, "wait 0")) {
            self.row_wait = RowWait::Fail;
        }
        Some(())
    }

    /// The seconds of MariaDB's `FOR UPDATE WAIT n`.
    pub fn wait(&self, tokens: &Tokens) -> Option<u64> {
        let seconds = self.locking.clone().find(|at| tokens.is(*at, "wait"))? + 1;
        std::str::from_utf8(tokens.bytes(seconds)).ok()?.parse().ok()
    }

    /// The values that the condition, if it is a plain conjunction, allows for a column.
    pub fn values_of(&self, tokens: &Tokens, column: &str) -> Option<Vec<Span>> {
        let mut filter = self.filter.clone();
        while tokens.is(filter.start, "(") && tokens.inside(filter.start).end + 1 == filter.end {
            filter = tokens.inside(filter.start);
        }
        if tokens.outer(filter.clone()).any(|at| tokens.is(at, "or xor | between case")) {
            return None;
        }
        let mut start = filter.start;
        let ends = tokens.outer(filter.clone()).filter(|at| tokens.is(*at, "and")).chain([filter.end]);
        ends.map(|end| std::mem::replace(&mut start, end + 1)..end).find_map(|term| {
            let (path, after) = tokens.path(term.start);
            path.last().filter(|name| name.eq_ignore_ascii_case(column))?;
            match () {
                () if tokens.is(after, "=") => Some(Vec::from_iter(Some(after + 1..term.end))),
                () if tokens.are(after, "in (") && tokens.inside(after + 1).end + 1 == term.end => {
                    Some(tokens.items(tokens.inside(after + 1)))
                }
                () => None,
            }
        })
    }
}

fn assignments(tokens: &Tokens, span: Span) -> Option<Vec<Assignment>> {
    let assignment = |item: Span| {
        let (mut path, after) = tokens.path(item.start);
        let (column, value) = (path.pop()?, tokens.find(after..item.end, "=") + 1..item.end);
        Some(Assignment { table: path.pop(), column, value }).filter(|it| !it.value.is_empty())
    };
    tokens.items(span).into_iter().map(assignment).collect()
}

/// The tables of a FROM clause, without the derived ones. Nothing if some are joined in parentheses.
fn references(tokens: &Tokens, span: Span, database: &str) -> Option<Vec<Reference>> {
    let joins = tokens.outer(span.clone()).filter(|at| tokens.is(*at, JOINS)).map(|at| at + 1);
    let mut tables = Vec::new();
    for start in [span.start].into_iter().chain(joins).filter(|start| !tokens.are(*start, "( select|with")) {
        let (path, after) = tokens.path(start);
        let alias = after + usize::from(tokens.is(after, "as"));
        let has_alias = alias < span.end
            && (tokens.class(alias) == Some(Class::QuotedName)
                || tokens.is_name(alias) && !tokens.is(alias, NO_ALIASES));
        let name = Name::of(&path, database, tokens.dialect.version)?;
        tables.push(Reference { name, qualifier: if has_alias { alias..alias + 1 } else { start..after } });
    }
    Some(tables)
}
