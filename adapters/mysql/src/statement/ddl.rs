//! What a schema change's text tells: its object, what it may do to rows, and whether it can be replicated at all.

use super::compound::body_start;
use super::kind::{Kind, refused, unreadable};
use super::tokens::{Span, Tokens};
use crate::Name;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verb {
    Create,
    Replace,
    Alter,
    Drop,
    Rename,
    Truncate,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Object {
    Database,
    Table,
    Index,
    View,
    Trigger,
    Routine,
    Sequence,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Ddl {
    pub verb: Verb,
    pub object: Object,
    /// The token that says what the object is.
    pub(crate) keyword: usize,
    /// The tokens that name the first object, or the table of an index.
    pub(crate) target: Span,
    /// What it acts on. A database has an empty name.
    pub targets: Vec<Name>,
    /// Where a body or a query begins, or else the end. No name after it can be created or changed.
    pub(crate) body: usize,
    /// Whether it succeeds may depend on the rows.
    pub checks_rows: bool,
    /// It only adds or drops indexes, so readers need not wait for it.
    pub only_indexes: bool,
}

const OBJECTS: &str = "database schema table tables index view trigger procedure function user role event sequence server tablespace package";

impl Ddl {
    pub(super) fn read(tokens: &Tokens, at: usize, database: &str) -> Kind {
        let end = tokens.count();
        let verb = match () {
            () if tokens.are(at, "create or replace") => Verb::Replace,
            () if tokens.is(at, "create") => Verb::Create,
            () if tokens.is(at, "alter") => Verb::Alter,
            () if tokens.is(at, "drop") => Verb::Drop,
            () if tokens.is(at, "rename") => Verb::Rename,
            () => Verb::Truncate,
        };
        // A definer may be called `user`.
        let is_keyword = |at: &usize| tokens.is(*at, OBJECTS) && !tokens.is(at - 1, "=");
        let keyword = match verb {
            Verb::Truncate => at + usize::from(tokens.is(at + 1, "table")),
            _ => tokens.outer(at + 1..end).find(is_keyword).unwrap_or(end),
        };
        let is = |words| tokens.is(keyword, words);
        let object = match () {
            () if is("user role") => return Kind::Accounts,
            () if is("event") => {
                return refused("an event would write behind the proxy", "Schedule it outside the database.");
            }
            () if is("table sequence") && tokens.is(keyword - 1, "temporary") && verb != Verb::Alter => {
                return Kind::Query;
            }
            () if is("table tables truncate") => Object::Table,
            () if is("database schema") => Object::Database,
            () if is("index") => Object::Index,
            () if is("sequence") => Object::Sequence,
            () if is("view") => Object::View,
            () if is("trigger") => Object::Trigger,
            () if is("procedure function") && !tokens.has("soname") => Object::Routine,
            () if keyword == end => return unreadable(),
            () => {
                return refused("this kind of object is each server's own", "Run it on each region's server directly.");
            }
        };
        let first = match object {
            Object::Index => tokens.find(keyword..end, "on") + 1,
            _ if tokens.are(keyword + 1, "if not exists") => keyword + 4,
            _ if tokens.are(keyword + 1, "if exists") => keyword + 3,
            _ => keyword + 1,
        };
        let unnamed = object == Object::Database && tokens.is(first, "default character charset collate comment");
        let target = if unnamed { first..first } else { first..tokens.path(first).1 };
        let name = |at| {
            let (path, version) = (tokens.path(at).0, tokens.dialect.version);
            match object {
                Object::Database if unnamed => Name::of(&[String::new()], database, version),
                Object::Database => Name::of(&[String::new()], path.first()?, version),
                _ => Name::of(&path, database, version),
            }
        };
        let lists = matches!(verb, Verb::Drop | Verb::Rename)
            && matches!(object, Object::Table | Object::View | Object::Sequence);
        let starts = if lists { tokens.items(first..end).iter().map(|item| item.start).collect() } else { vec![first] };
        let Some(targets) = starts.into_iter().map(name).collect::<Option<Vec<_>>>().filter(|all| !all.is_empty())
        else {
            return unreadable();
        };
        let body = match (verb, object) {
            (Verb::Create | Verb::Replace, Object::Trigger | Object::Routine) => body_start(tokens),
            (Verb::Create | Verb::Replace, Object::Table) => {
                (first..end).find(|at| tokens.is(*at, "select table") || tokens.are(*at, "values (|row"))
            }
            (Verb::Create | Verb::Replace | Verb::Alter, Object::View) => Some(target.end),
            _ => None,
        };
        let (body, only_indexes) = (body.unwrap_or(end), object == Object::Index);
        let checks_rows = only_indexes && verb != Verb::Drop && !is_plain_index(tokens, at..end)
            || (verb, object) == (Verb::Alter, Object::Sequence);
        let mut ddl = Self { verb, object, keyword, target, targets, body, checks_rows, only_indexes };
        if (verb, object) == (Verb::Alter, Object::Table) {
            if tokens.are(ddl.target.end, "disable|enable keys") && ddl.target.end + 2 == end {
                // InnoDB ignores it, and every dump has it.
                return Kind::Maintenance;
            }
            ddl.read_clauses(tokens);
        }
        ddl.refusal(tokens).unwrap_or(Kind::Schema(ddl))
    }

    /// CREATE TABLE … SELECT.
    pub fn fills(&self, tokens: &Tokens) -> bool {
        self.object == Object::Table && self.body < tokens.count()
    }

    /// The tables that it changes and does not create, any of which may be temporary.
    pub fn existing_tables(&self) -> &[Name] {
        let creates = self.object != Object::Index && matches!(self.verb, Verb::Create | Verb::Replace);
        if matches!(self.object, Object::Table | Object::Index | Object::Sequence) && !creates {
            &self.targets
        } else {
            &[]
        }
    }

    fn read_clauses(&mut self, tokens: &Tokens) {
        let clauses = tokens.items(self.target.end..tokens.count());
        let is_index = |clause: &Span| {
            tokens.are(clause.start, "add|drop index|key|unique|fulltext|spatial") && !tokens.has("partition")
                || tokens.is(clause.start, "algorithm lock")
        };
        self.only_indexes = clauses.iter().all(is_index);
        self.checks_rows = tokens.has("partition")
            || tokens.has("drop") && tokens.has("add") && !self.only_indexes
            || !clauses.iter().all(|clause| is_harmless(tokens, clause.clone()));
    }

    fn refusal(&self, tokens: &Tokens) -> Option<Kind> {
        let has = |phrase| (0..self.body).any(|at| tokens.are(at, phrase));
        Some(match () {
            () if self.object == Object::Database && has("read only") => {
                refused("a read-only database would keep the applier out", "Revoke the privileges to write.")
            }
            () if self.object == Object::Sequence && (has("increment 0") || has("increment by|= 0")) => {
                refused("an increment of 0 stands for a setting of each server", "Give the increment.")
            }
            () if !matches!(self.object, Object::Table | Object::Index | Object::Sequence) => return None,
            () if has("start transaction") => {
                refused("START TRANSACTION in CREATE TABLE is for the server's own replication", "Leave it out.")
            }
            () if has("alter ignore") || has("alter online ignore") => {
                refused("ALTER IGNORE could keep different rows in each region", "Delete the duplicates first.")
            }
            () if has("exchange|convert partition") || has("convert table") => {
                refused("moving rows between a partition and a table fires no trigger", "Use INSERT … SELECT.")
            }
            () if has("discard|import tablespace|partition")
                || (0..self.body).any(|at| tokens.are(at, "data|index directory") && !tokens.is(at + 2, "("))
                || has("tablespace =")
                || tokens.outer(0..self.body).any(|at| at >= self.target.end && names_tablespace(tokens, at)) =>
            {
                refused("files and tablespaces are each server's own", "Leave that clause out.")
            }
            () if has("system versioning") || has("period for") => {
                refused("the server writes history and period rows without firing triggers", "Use an ordinary table.")
            }
            () => return None,
        })
    }
}

/// Whether it makes or alters one table, and leaves all triggers, views and routines as they are. Those take longest to read.
pub fn keeps_code(tokens: &Tokens) -> bool {
    tokens.are(0, "create table|index")
        || tokens.are(0, "create unique index")
        || tokens.are(0, "drop index")
        || tokens.are(0, "alter table") && !tokens.has("rename") && tokens.text.is_ascii()
}

/// With no `=`, which MariaDB ignores. A column or an index may have that word for a name.
fn names_tablespace(tokens: &Tokens, at: usize) -> bool {
    tokens.is(at, "tablespace")
        && !tokens.dialect.version.is_mariadb()
        && tokens.name(at + 1).is_some_and(|name| !matches!(&name[..], "innodb_system" | "innodb_file_per_table"))
        && !tokens.is(at - 1, "add alter change column drop index key modify")
        && !tokens.is(at - 2, "change")
        && !tokens.are(at.wrapping_sub(3), "change column")
}

/// It is not unique, and has no expression that a row could make fail.
fn is_plain_index(tokens: &Tokens, span: Span) -> bool {
    !span.into_iter().any(|at| tokens.is(at, "unique primary spatial") || tokens.are(at, "(|, ("))
}

/// Whether this clause of ALTER TABLE succeeds with any rows, if it does with none.
fn is_harmless(tokens: &Tokens, clause: Span) -> bool {
    let (are, has) = (|phrase| tokens.are(clause.start, phrase), |words| clause.clone().any(|at| tokens.is(at, words)));
    match () {
        () if are("add index|key|fulltext") => is_plain_index(tokens, clause.clone()),
        () if are("add") => {
            !has("unique primary key check references as auto_increment serial constraint foreign spatial json")
                && !clause.clone().any(|at| tokens.are(at, "default (") || tokens.are(at, "add|column ("))
                && (has("default") || !has("not"))
        }
        // MySQL takes a dropped column out of the unique indexes that it is in. MariaDB refuses to.
        () if are("drop") => are("drop index|key|foreign|check|constraint") || tokens.dialect.version.is_mariadb(),
        () => {
            are("rename|algorithm|lock")
                || are("alter") && has("default")
                || are("comment|auto_increment") && clause.len() <= 3
        }
    }
}
