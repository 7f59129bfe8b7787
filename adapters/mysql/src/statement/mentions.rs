//! What a piece of SQL names, and how it uses it. This errs on the side of naming too much.

use std::collections::{BTreeMap, BTreeSet};

use bitflags::bitflags;

use super::tokens::{Class, Tokens};
use crate::Name;

bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
    pub struct Use: u8 {
        const READ = 1;
        const LOCK = 1 << 1;
        const INSERT = 1 << 2;
        const UPDATE = 1 << 3;
        const DELETE = 1 << 4;
        /// Of a sequence.
        const DRAW = 1 << 5;
        const CHANGE = Self::UPDATE.bits() | Self::DELETE.bits();
        const WRITE = Self::INSERT.bits() | Self::CHANGE.bits();
    }

    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
    pub struct Hazards: u8 {
        /// It runs SQL that it makes, which may name anything.
        const DYNAMIC = 1;
        const COMMITS = 1 << 1;
        const NAMED_LOCKS = 1 << 2;
        const TEMPORARY = 1 << 3;
        /// It may assign to the variables that it names.
        const ASSIGNS = 1 << 4;
        /// It runs a stored function or procedure.
        const CALLS = 1 << 5;
        /// It may ask for a column's default outside an insert.
        const DEFAULTS = 1 << 6;
    }
}

#[derive(Clone, Debug, Default, serde::Serialize, serde::Deserialize)]
pub struct Mentions {
    pub tables: BTreeMap<Name, Use>,
    /// All that is followed by a parenthesis or follows CALL, in lower case.
    pub routines: BTreeSet<Name>,
    /// As they are written.
    pub variables: BTreeSet<Vec<u8>>,
    pub hazards: Hazards,
}

/// Where the reading is, inside one pair of parentheses.
#[derive(Clone, Copy)]
struct Clause {
    how: Use,
    /// A name here is a table's.
    expects_table: bool,
    /// A comma here leads to another table.
    lists_tables: bool,
}

const OUTSIDE: Clause = Clause { how: Use::READ, expects_table: false, lists_tables: false };
const MODIFIERS: &str = "low_priority high_priority delayed ignore into";

impl Mentions {
    /// `database` is the one that bare names are in.
    pub fn of(tokens: &Tokens, database: &str) -> Self {
        let (mut mentions, mut start) = (Self::default(), 0);
        for end in (0..tokens.count()).filter(|at| tokens.bytes(*at) == b";").chain([tokens.count()]) {
            mentions.read_statement(tokens, start..end, database);
            start = end + 1;
        }
        mentions
    }

    pub fn merge(&mut self, other: Self) {
        other.tables.into_iter().for_each(|(name, how)| *self.tables.entry(name).or_default() |= how);
        self.routines.extend(other.routines);
        self.variables.extend(other.variables);
        self.hazards |= other.hazards;
    }

    fn read_statement(&mut self, tokens: &Tokens, span: super::Span, database: &str) {
        let (mut clause, mut around, mut tables) = (OUTSIDE, Vec::new(), Vec::new());
        let (mut locks, mut upserts, mut at) = (false, false, span.start);
        while at < span.end {
            let (before, mut next) = (at.wrapping_sub(1), at + 1);
            match (tokens.class(at), tokens.bytes(at)) {
                (Some(Class::Variable), name) => drop(self.variables.insert(name.to_vec())),
                (Some(Class::Mark), b":") if tokens.is(next, "=") => self.hazards |= Hazards::ASSIGNS,
                (Some(Class::Mark), b"(") => {
                    around.push(Clause { expects_table: false, ..clause });
                    clause.lists_tables = clause.expects_table;
                }
                (Some(Class::Mark), b")") => clause = around.pop().unwrap_or(OUTSIDE),
                (Some(Class::Mark), b",") => clause.expects_table = clause.lists_tables,
                (Some(Class::Word), _) if tokens.are(at, "set statement") => {
                    // What follows its FOR is a statement, and no locking clause.
                    next = tokens.find(at..span.end, "for") + 1;
                    if tokens.is(next, "update") {
                        (clause, next) =
                            (Clause { how: Use::UPDATE, expects_table: true, lists_tables: true }, next + 1);
                    }
                }
                (Some(Class::Word | Class::QuotedName), _) => {
                    self.hazards |= hazard(tokens, at);
                    locks |= tokens.are(at, "for update|share") || tokens.are(at, "lock in share");
                    upserts |= tokens.are(at, "duplicate key update");
                    tables.extend(sequence(tokens, at, database));
                    if let Some(new) = clause.after_keyword(tokens, at) {
                        clause = new;
                    } else {
                        let path;
                        (path, next) = tokens.path(at);
                        let name = Name::of(&path, database, tokens.dialect.version);
                        if std::mem::take(&mut clause.expects_table) {
                            tables.extend(name.map(|name| (name, clause.how)));
                        } else if tokens.is(next, "(") || tokens.is(before, "call") {
                            self.routines.extend(name.map(Name::of_routine));
                        }
                    }
                }
                _ => {}
            }
            at = next;
        }
        for (name, mut how) in tables {
            how.set(Use::LOCK, locks && how == Use::READ);
            if upserts && how == Use::INSERT {
                how |= Use::UPDATE;
            }
            *self.tables.entry(name).or_default() |= how;
        }
    }
}

impl Clause {
    /// Nothing if this is no keyword that bears on tables.
    fn after_keyword(self, tokens: &Tokens, at: usize) -> Option<Self> {
        let is = |words| tokens.is(at, words);
        let follows = |words| tokens.is(at.wrapping_sub(1), words);
        let table = |how, lists_tables| Self { how, expects_table: true, lists_tables };
        Some(match () {
            () if is("insert replace") && tokens.is(at + 1, "(") => return None,
            () if is("select") => OUTSIDE,
            () if is("insert") => table(Use::INSERT, false),
            () if is("replace") => table(Use::INSERT | Use::DELETE, false),
            () if is("update") && follows("for key") => Self { how: self.how, ..OUTSIDE },
            () if is("update") => table(Use::UPDATE, true),
            () if is("delete") => Self { how: Use::DELETE, ..OUTSIDE },
            () if tokens.are(at, "into table") => table(Use::WRITE, false),
            () if is("table") && follows("into") => self,
            () if is("from table") || is("tables") && follows("lock flush") => table(self.how, true),
            () if is("join") && !follows("for") || is("straight_join") && self.lists_tables => table(self.how, true),
            () if is("using") && self.how == Use::DELETE && !tokens.is(at + 1, "(") => table(self.how, true),
            () if self.expects_table && (is(MODIFIERS) || tokens.are(at, "lateral (")) => self,
            () if is("where set having values returning limit group order into") && !follows("for") => {
                Self { how: self.how, ..OUTSIDE }
            }
            () => return None,
        })
    }
}

/// The one whose value is asked for here.
fn sequence(tokens: &Tokens, at: usize, database: &str) -> Option<(Name, Use)> {
    let name = match () {
        () if !tokens.dialect.version.is_mariadb() => return None,
        () if tokens.are(at, "nextval|setval|lastval (") => at + 2,
        () if tokens.are(at, "next|previous value for") => at + 3,
        () => return None,
    };
    let how = if tokens.is(at, "lastval previous") { Use::READ } else { Use::DRAW };
    Some((Name::of(&tokens.path(name).0, database, tokens.dialect.version)?, how))
}

fn hazard(tokens: &Tokens, at: usize) -> Hazards {
    let (is, are) = (|words| tokens.is(at, words), |phrase| tokens.are(at, phrase));
    let begins = at == 0 || tokens.is(at - 1, "; begin then else do loop repeat");
    let ends_transaction = is("commit") && begins
        || is("rollback") && begins && !are("rollback to") && !are("rollback work to")
        || are("start transaction")
        || is("xa") && begins
        || are("set autocommit")
        || is("alter rename truncate") && begins && !tokens.is(at + 1, "(")
        || is("create drop") && !tokens.is(at + 1, "temporary prepare") && !are("create or replace temporary");
    match () {
        () if ends_transaction => Hazards::COMMITS,
        () if is("prepare execute") => Hazards::DYNAMIC,
        () if are("get_lock|release_lock|release_all_locks|is_free_lock|is_used_lock (") => Hazards::NAMED_LOCKS,
        () if is("default") => Hazards::DEFAULTS,
        () if is("temporary") => Hazards::TEMPORARY,
        () if is("call") || is("set") && begins || is("into") && tokens.class(at + 1) == Some(Class::Variable) => {
            Hazards::ASSIGNS
        }
        () => Hazards::empty(),
    }
}
