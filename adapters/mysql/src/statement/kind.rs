//! What sort of statement this is, which decides its path.

use sidecar::engine::Refusal;

use super::compound::body_start;
use super::ddl::{Ddl, Object};
use super::tokens::{Class, Span, Tokens};
use crate::Name;

#[derive(Clone, Debug, PartialEq)]
pub enum Kind {
    /// It may read, lock or write rows. So does all that is not understood, as it runs where it cannot commit.
    Query,
    /// It touches no table.
    Local,
    /// It reads the schema.
    Show,
    Diagnostics(Diagnostics),
    /// It commits what is open, and then acts on this region alone.
    Maintenance,
    Use,
    /// With the value that it gives to `autocommit`, if it gives one.
    Set {
        autocommit: Option<Span>,
    },
    /// SET TRANSACTION, for the next transaction only.
    Characteristics {
        serializable: Option<bool>,
    },
    Begin {
        read_only: Option<bool>,
        snapshot: bool,
    },
    End {
        commit: bool,
        chain: Option<bool>,
        release: Option<bool>,
    },
    Savepoint,
    /// Each table's name, the token that begins it, and whether it is locked for writing.
    LockTables(Vec<(Name, usize, bool)>),
    /// FLUSH TABLES WITH READ LOCK.
    ReadLock,
    UnlockTables,
    Kill {
        target: Span,
    },
    Prepare {
        name: String,
        source: Span,
    },
    Execute {
        name: String,
        arguments: Vec<Span>,
    },
    ExecuteImmediate {
        source: Span,
        arguments: Vec<Span>,
    },
    Deallocate(String),
    Schema(Ddl),
    /// It changes accounts, roles or grants.
    Accounts,
    Refused(Refusal),
}

/// SHOW WARNINGS, or SHOW ERRORS.
#[derive(Clone, Debug, PartialEq)]
pub struct Diagnostics {
    pub errors_only: bool,
    pub only_counts: bool,
    pub offset: usize,
    pub limit: usize,
}

const ON_EACH_SERVER: &str = "Run it on each region's server directly.";

pub(super) fn refused(reason: &str, way_out: &str) -> Kind {
    Kind::Refused(Refusal::new(reason, way_out))
}

/// The first token of the statement proper, past MariaDB's `SET STATEMENT … FOR`.
pub(super) fn start(tokens: &Tokens) -> usize {
    let mut at = 0;
    while tokens.are(at, "set statement") {
        at = tokens.find(at..tokens.count(), "for") + 1;
    }
    at
}

impl Kind {
    pub(super) fn of(tokens: &Tokens, database: &str) -> Self {
        let at = start(tokens);
        match Self::beginning_at(tokens, at, database) {
            kind if at == 0 => kind,
            Self::Schema(ddl) if matches!(ddl.object, Object::Trigger | Object::Routine | Object::View) => {
                set_statement()
            }
            kind @ (Self::Query | Self::Local | Self::Show | Self::Maintenance | Self::Refused(_)) => kind,
            // Any other setting could make the logged statement fail.
            kind @ Self::Schema(_)
                if tokens
                    .items(2..at.saturating_sub(1))
                    .iter()
                    .all(|item| tokens.is(item.start, HARMLESS_SETTINGS)) =>
            {
                kind
            }
            _ => set_statement(),
        }
    }

    fn beginning_at(tokens: &Tokens, at: usize, database: &str) -> Self {
        let (are, end) = (|phrase| tokens.are(at, phrase), tokens.count());
        let name = |at| tokens.name(at).unwrap_or_default().to_lowercase();
        let using = || tokens.find(at..end, "using");
        let arguments = || tokens.items((using() + 1).min(end)..end);
        match () {
            () if at >= end || are("help") || are("get") || are("signal|resignal") => Self::Local,
            () if are("select|insert|update|delete|replace|call|do|with|(") || body_start(tokens) == Some(0) => {
                Self::Query
            }
            () if are("begin") || are("start transaction") => begin(tokens, at),
            () if are("savepoint|release") || are("rollback") && tokens.find(at..end, "to") < end => Self::Savepoint,
            () if are("commit|rollback") => ending(tokens, at),
            () if are("xa") => refused("the proxy uses XA itself, so clients cannot", "Use BEGIN and COMMIT."),
            () if are("set password") || are("set default role") || are("grant|revoke") => Self::Accounts,
            () if are("set transaction") => {
                Self::Characteristics { serializable: tokens.has("level").then(|| tokens.has("serializable")) }
            }
            () if are("set") => set(tokens),
            () if are("use") => Self::Use,
            () if are("show warnings|errors") || are("show count ( * ) warnings|errors") => diagnostics(tokens, at),
            () if are("show") && tokens.is(tokens.skip(at + 1, "full extended"), SCHEMA_LISTS) => Self::Show,
            () if are("show") => Self::Local,
            () if are("explain|describe|desc") && !tokens.is(at + 1, "analyze") => Self::Show,
            () if are("lock table|tables") => lock_tables(tokens, at + 2, database),
            () if are("unlock table|tables") => Self::UnlockTables,
            () if are("flush") && is_read_lock(tokens, at) => Self::ReadLock,
            () if are("flush") && (tokens.has("read lock") || tokens.has("for export"))
                || are("backup")
                || are("lock") =>
            {
                refused(
                    "this lock would stop other regions' commits from being applied",
                    "Dump with --single-transaction, or use LOCK TABLES or a plain FLUSH TABLES WITH READ LOCK.",
                )
            }
            () if are("handler") => refused("HANDLER keeps tables open between transactions", "Use SELECT."),
            () if are("binlog") || are("start|change|stop slave|replica|master|replication|all|group_replication") => {
                refused("the server's own replication writes behind the proxy", "Load the rows through the proxy.")
            }
            () if are("install|uninstall|shutdown|restart|clone|import") => {
                refused("this acts on the server, not on the data", ON_EACH_SERVER)
            }
            () if are("flush|reset|purge|optimize|repair|check|cache") || are("load index") => Self::Maintenance,
            () if are("analyze table|tables|local|no_write_to_binlog") => Self::Maintenance,
            () if are("kill") => kill(tokens, at),
            () if are("prepare") && tokens.is(at + 2, "from") => {
                Self::Prepare { name: name(at + 1), source: at + 3..end }
            }
            () if are("execute immediate") && using() > at + 2 => {
                Self::ExecuteImmediate { source: at + 2..using(), arguments: arguments() }
            }
            () if are("execute") => Self::Execute { name: name(at + 1), arguments: arguments() },
            () if are("deallocate|drop prepare") => Self::Deallocate(name(at + 2)),
            () if are("create|alter|drop|rename|truncate") => Ddl::read(tokens, at, database),
            () => Self::Query,
        }
    }
}

const HARMLESS_SETTINGS: &str = "lock_wait_timeout innodb_lock_wait_timeout foreign_key_checks";
const SCHEMA_LISTS: &str =
    "tables table columns fields index indexes keys create triggers databases schemas procedure function grants";

fn is_read_lock(tokens: &Tokens, flush: usize) -> bool {
    let at = tokens.skip(flush + 1, "local no_write_to_binlog");
    tokens.are(at, "table|tables with read lock") && at + 4 == tokens.count()
}

fn set_statement() -> Kind {
    refused("SET STATEMENT cannot be used with this statement", "Use SET SESSION before it.")
}

pub(super) fn unreadable() -> Kind {
    refused("the proxy cannot read this statement", "Check its syntax.")
}

fn diagnostics(tokens: &Tokens, start: usize) -> Kind {
    let (end, word) = (tokens.count(), tokens.find(start..tokens.count(), "warnings errors"));
    let only_counts = word > start + 1;
    let figure = |at| std::str::from_utf8(tokens.bytes(word + at)).ok()?.parse().ok();
    let window = match end - word {
        1 => Some((0, usize::MAX)),
        _ if only_counts || !tokens.is(word + 1, "limit") => None,
        3 => Some(0).zip(figure(2)),
        5 if tokens.is(word + 3, ",") => figure(2).zip(figure(4)),
        5 if tokens.is(word + 3, "offset") => figure(4).zip(figure(2)),
        _ => None,
    };
    let Some((offset, limit)) = window else { return Kind::Local };
    Kind::Diagnostics(Diagnostics { errors_only: tokens.is(word, "errors"), only_counts, offset, limit })
}

fn begin(tokens: &Tokens, at: usize) -> Kind {
    let (mut read_only, mut snapshot) = (None, false);
    let options = if tokens.is(at, "begin") { tokens.skip(at + 1, "work") } else { at + 2 };
    for option in tokens.items(options..tokens.count()) {
        match option.len() {
            2 if tokens.are(option.start, "read only|write") => read_only = Some(tokens.is(option.start + 1, "only")),
            3 if tokens.are(option.start, "with consistent snapshot") => snapshot = true,
            _ => return unreadable(),
        }
    }
    Kind::Begin { read_only, snapshot }
}

fn ending(tokens: &Tokens, start: usize) -> Kind {
    let mut at = tokens.skip(start + 1, "work");
    let mut option = |yes: &str, no: &str| {
        let (phrase, value) = [(yes, true), (no, false)].into_iter().find(|(phrase, _)| tokens.are(at, phrase))?;
        at += phrase.split(' ').count();
        Some(value)
    };
    let (chain, release) = (option("and chain", "and no chain"), option("release", "no release"));
    if at < tokens.count() { unreadable() } else { Kind::End { commit: tokens.is(start, "commit"), chain, release } }
}

fn set(tokens: &Tokens) -> Kind {
    let items = tokens.items(1..tokens.count());
    if items.iter().any(|item| tokens.is(item.start, "password") || tokens.are(item.start, "default role")) {
        return refused("this SET both changes an account and does more", "Give that a statement of its own.");
    }
    let sets_it = |item: &Span| {
        let at = tokens.skip(item.start, "session local");
        let name = tokens.variable(at).replace('`', "");
        tokens.class(at) != Some(Class::Variable)
            && ["autocommit", "session.autocommit", "local.autocommit"].contains(&&name[..])
    };
    // With @@ and no scope, these hold for the next transaction only.
    let is_one_shot = |item: &&Span| {
        let names = ["tx_isolation", "transaction_isolation", "tx_read_only", "transaction_read_only"];
        tokens.class(item.start) == Some(Class::Setting) && names.contains(&&tokens.variable(item.start)[..])
    };
    let (one_shots, autocommits): (Vec<_>, Vec<_>) =
        (items.iter().filter(is_one_shot).collect(), items.iter().filter(|it| sets_it(it)).collect());
    if !one_shots.is_empty() && one_shots.len() < items.len() || autocommits.len() > 1 {
        return refused(
            "this SET both changes how transactions run and does more",
            "Give each setting a statement of its own.",
        );
    } else if !one_shots.is_empty() {
        // A level that is not written out may be SERIALIZABLE.
        let may_be_serializable =
            |item: &&Span| !tokens.bytes(item.end - 1).to_ascii_lowercase().windows(4).any(|it| it == b"read");
        let level = one_shots.iter().find(|item| tokens.variable(item.start).ends_with("isolation"));
        return Kind::Characteristics { serializable: level.map(may_be_serializable) };
    }
    let value = autocommits.first().map(|item| tokens.find((*item).clone(), "=") + 1..item.end);
    Kind::Set { autocommit: value.filter(|value| value.len() != 1 || !tokens.is(value.start, "0 off false")) }
}

fn lock_tables(tokens: &Tokens, start: usize, database: &str) -> Kind {
    let lock = |item: Span| {
        let (path, after) = tokens.path(item.start);
        let mode = tokens.find(after..item.end, "read write");
        let name = Name::of(&path, database, tokens.dialect.version).filter(|_| mode < item.end)?;
        Some((name, item.start, tokens.is(mode, "write")))
    };
    let locks: Option<Vec<_>> = tokens.items(start..tokens.count()).into_iter().map(lock).collect();
    locks.filter(|locks| !locks.is_empty()).map_or_else(unreadable, Kind::LockTables)
}

fn kill(tokens: &Tokens, at: usize) -> Kind {
    let target = tokens.skip(at + 1, "hard soft connection query");
    if tokens.is(target, "user id") {
        return refused("this form of KILL could hit a commit or the sidecar", "Give the connection's id.");
    }
    Kind::Kill { target: target..tokens.count() }
}
