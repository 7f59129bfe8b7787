//! The statements that the proxy runs on a client's connection. `sql/session.sql` says what each does.

use std::borrow::Cow;
use std::collections::BTreeSet;

use colorstore::{KeyRange, Need};
use sha2::{Digest, Sha256};
use sidecar::engine::ConnectionId;

use super::changes::Rehoming;
use super::keys::advisory_key;
use super::statement::Search;

const BOOL: u32 = 16;
pub const BYTEA: u32 = 17;
pub const INT8: u32 = 20;
pub const INT4: u32 = 23;
const TEXT: u32 = 25;
pub const OID: u32 = 26;
const BYTEA_ARRAY: u32 = 1001;
const INT8_ARRAY: u32 = 1016;

/// A statement, with its arguments as type oids and binary values.
#[derive(Clone, Debug)]
pub struct Call {
    pub sql: Cow<'static, str>,
    pub arguments: Vec<(u32, Vec<u8>)>,
}

/// A call by the protocol's own message, which needs no statement. It must come inside a transaction block.
pub struct DirectCall {
    pub function: u32,
    pub arguments: Vec<Vec<u8>>,
}

/// The oids of those of `sql/common.sql` and `sql/pad.sql`.
#[derive(Clone, Copy, Default)]
pub struct Functions {
    open_plainly: u32,
    seal_plainly: u32,
    open_pad: u32,
    leave_pad: u32,
    seal_pad: u32,
}

impl Functions {
    /// From the row of [`Token::hello`].
    pub fn of(oids: &[u32]) -> Option<Self> {
        let [open_plainly, seal_plainly, open_pad, leave_pad, seal_pad] = *oids else { return None };
        Some(Self { open_plainly, seal_plainly, open_pad, leave_pad, seal_pad })
    }

    pub fn have_pad(self) -> bool {
        self.open_pad != 0
    }
}

/// Proves to the database that a call comes from the proxy, on one connection.
#[derive(Clone)]
pub struct Token(pub(super) [u8; 32]);

const fn plain(sql: &'static str) -> Call {
    Call { sql: Cow::Borrowed(sql), arguments: Vec::new() }
}

pub const BEGIN: Call = plain("begin");
pub const COMMIT: Call = plain("commit");
pub const COMMIT_AND_CHAIN: Call = plain("commit and chain");
pub const ROLLBACK: Call = plain("rollback");
pub const ROLLBACK_AND_CHAIN: Call = plain("rollback and chain");
pub const SAVEPOINT: Call = plain("savepoint rowhome");
pub const RELEASE: Call = plain("release rowhome");
pub const ROLLBACK_TO_SAVEPOINT: Call = plain("rollback to rowhome");
pub const CHECK_CONSTRAINTS: Call = plain("set constraints all immediate");
/// A plain server's COMMIT is not bound by this timeout either.
pub const LIFT_TIMEOUT: Call = plain("set local statement_timeout = 0");

/// While some region does not know the second form of images.
pub const KEEP_FIRST_FORM: Call = plain("set local rowhome.first_form = on");

/// A transaction hears of changes to the catalog only when it takes a lock that it did not have, as this does.
pub const HEED_CATALOG: Call = plain("select where pg_catalog.pg_relation_size('pg_catalog.pg_am') < 0");
pub const DISCARD_SEQUENCES: Call = plain("discard sequences");

/// For a lobby, where `rowhome.hello` is not.
pub const DECLARE_SETTINGS: Call = plain(
    "select pg_catalog.set_config(name, '', false) from pg_catalog.unnest('{rowhome.reads, rowhome.after, rowhome.writes}'::pg_catalog.text[])
    name where pg_catalog.current_setting(name, true) is null",
);

/// Gives the session's role, and the settings that change what a statement on roles means.
pub const DESCRIBE_SESSION: Call = plain(
    "select pg_catalog.convert_to(current_user::pg_catalog.text, 'UTF8'),
      pg_catalog.convert_to(pg_catalog.jsonb_object_agg(name, setting)::pg_catalog.text, 'UTF8') from pg_catalog.pg_settings
    where name operator(pg_catalog.=) any ('{TimeZone, DateStyle, standard_conforming_strings, password_encryption, createrole_self_grant}')",
);

/// SHOW takes no snapshot, as a query would.
pub const SHOW_ISOLATION: Call = plain("show transaction_isolation");
pub const SHOW_SEARCH_PATH: Call = plain("show search_path");
pub const SHOW_ROLE: Call = plain("show role");
pub const SHOW_LOGIN: Call = plain("show session_authorization");
pub const SHOW_READS: Call = plain("show rowhome.reads");
pub const SHOW_AFTER: Call = plain("show rowhome.after");
pub const SHOW_WRITES: Call = plain("show rowhome.writes");
pub const SHOW_LOCK_TIMEOUT: Call = plain("show lock_timeout");
pub const SHOW_STATEMENT_TIMEOUT: Call = plain("show statement_timeout");

pub(super) const PREPARED_PREFIX: &str = "rowhome:";

fn flag(value: bool) -> (u32, Vec<u8>) {
    (BOOL, vec![value.into()])
}

fn int4(value: i32) -> (u32, Vec<u8>) {
    (INT4, value.to_be_bytes().into())
}

fn byte_strings(items: impl ExactSizeIterator<Item = Vec<u8>>) -> (u32, Vec<u8>) {
    (BYTEA_ARRAY, array(BYTEA, items))
}

pub(super) fn array(element: u32, items: impl ExactSizeIterator<Item = Vec<u8>>) -> Vec<u8> {
    let mut array = [1, 0, element, items.len() as u32, 1].map(u32::to_be_bytes).concat();
    for item in items {
        array.extend((item.len() as u32).to_be_bytes());
        array.extend(item);
    }
    array
}

fn oids(all: &BTreeSet<u32>) -> Vec<u8> {
    array(INT8, all.iter().map(|oid| u64::from(*oid).to_be_bytes().into()))
}

pub fn fail(reason: &str) -> Call {
    let reason = reason.bytes().filter(|byte| byte.is_ascii() && *byte != 0).collect();
    Call { sql: "select rowhome.fail($1)".into(), arguments: vec![(TEXT, reason)] }
}

/// Settles a SERIALIZABLE transaction, whose COMMIT could otherwise still fail.
pub fn prepare(marker: u64) -> Call {
    Call { sql: format!("prepare transaction '{PREPARED_PREFIX}{marker}'").into(), arguments: Vec::new() }
}

/// Gives the transaction's modes, for [`begin_as`].
pub const DESCRIBE_TRANSACTION: Call = plain("select rowhome.modes()");

pub fn begin_as(modes: &[u8]) -> Call {
    Call { sql: format!("begin {}", String::from_utf8_lossy(modes)).into(), arguments: Vec::new() }
}

pub fn set_position(token: &str) -> Call {
    Call { sql: format!("set rowhome.position = '{token}'").into(), arguments: Vec::new() }
}

/// Fails unless the client may give orders, and see what others run.
pub const CHECK_PLACER: Call = plain("select rowhome.check_placer()");

/// What an order or a view gives next.
pub fn set_answer(text: &str) -> Call {
    Call {
        sql: "select pg_catalog.set_config('rowhome.answer', $1, false)".into(),
        arguments: vec![(TEXT, hex::encode(text).into())],
    }
}

/// How the next statement is let in.
#[derive(Clone, Copy, Debug)]
pub struct Opening<'a> {
    pub statement: i32,
    pub alters_schema: bool,
    pub holds_serial_key: bool,
    pub search: Search,
    pub skipped: &'a [KeyRange],
}

/// Which sequences the other regions must follow. The numbers are those of `rowhome.seal`.
#[derive(Clone, Copy, Debug)]
pub enum Draws {
    None = 0,
    InTransaction = 1,
    InSession = 2,
}

impl Token {
    pub fn new(secret: &[u8], connection: ConnectionId) -> Self {
        Self(Sha256::new().chain_update(secret).chain_update(connection.to_be_bytes()).finalize().into())
    }

    fn call(&self, sql: &'static str, rest: impl IntoIterator<Item = (u32, Vec<u8>)>) -> Call {
        Call { sql: sql.into(), arguments: [(BYTEA, self.0.to_vec())].into_iter().chain(rest).collect() }
    }

    /// Gives a row with the [`Functions`].
    pub fn hello(&self) -> Call {
        self.call("select it.* from rowhome.hello($1), rowhome.functions() it", [])
    }

    pub fn open_plainly(&self, functions: Functions, has_pad: bool) -> DirectCall {
        let function = if has_pad { functions.open_pad } else { functions.open_plainly };
        DirectCall { function, arguments: vec![self.0.into()] }
    }

    pub fn leave_pad(&self, functions: Functions) -> DirectCall {
        DirectCall { function: functions.leave_pad, arguments: vec![self.0.into()] }
    }

    /// Gives what [`super::Drain::push_all`] reads, or null if [`Self::seal`] is needed after all.
    pub fn seal_plainly(&self, functions: Functions, has_pad: bool, marker: u64, known: &BTreeSet<u32>) -> DirectCall {
        DirectCall {
            function: if has_pad { functions.seal_pad } else { functions.seal_plainly },
            arguments: vec![self.0.into(), marker.to_be_bytes().into(), oids(known)],
        }
    }

    pub fn open(&self, opening: Opening) -> Call {
        let skipped = byte_strings(opening.skipped.iter().map(|range| range.start.clone()));
        let arguments = [
            int4(opening.statement),
            flag(opening.alters_schema),
            flag(opening.holds_serial_key),
            int4(opening.search as i32),
            skipped,
        ];
        self.call("select rowhome.open($1, $2, $3, $4, $5, $6)", arguments)
    }

    /// Gives one captured key a row. With `has_noted`, it need not search for the large objects that were written.
    pub fn probe(&self, statement: i32, search: Search, has_noted: bool) -> Call {
        let search = search as i32 + if has_noted { 4 } else { 0 };
        self.call("select rowhome.probe($1, $2, $3)", [int4(statement), int4(search)])
    }

    pub fn begin_set(&self, table: u32) -> Call {
        self.call("select from rowhome.begin_set($1, $2)", [(OID, table.to_be_bytes().into())])
    }

    pub fn end_set(&self, table: u32) -> Call {
        self.call("select from rowhome.end_set($1, $2)", [(OID, table.to_be_bytes().into())])
    }

    pub fn record_large_objects(&self) -> Call {
        self.call("select from rowhome.record_large_objects($1)", [])
    }

    pub fn count_tuples(&self) -> Call {
        self.call("select from rowhome.count_tuples($1)", [])
    }

    /// Fails, or sends a table whole, if the statement wrote tuples that no trigger saw.
    pub fn match_tuples(&self, statement: i32) -> Call {
        self.call("select from rowhome.match_tuples($1, $2)", [int4(statement)])
    }

    /// Gives one captured key a row.
    pub fn keep_locks(&self, kept: &[Need]) -> Call {
        self.call("select rowhome.keep_locks($1, $2)", [byte_strings(kept.iter().map(advisory_key))])
    }

    pub fn record_statement(&self, sql: &[u8]) -> Call {
        self.call("select rowhome.record_statement($1, current_user, rowhome.settings(), $2)", [(BYTEA, sql.into())])
    }

    pub fn watch_roles(&self, statement: i32) -> Call {
        self.call("select from rowhome.watch_roles($1, $2)", [int4(statement)])
    }

    /// Gives a row for each sequence: its oid, and whether it is dense in another region.
    pub fn drawn(&self) -> Call {
        self.call("select * from rowhome.drawn($1)", [])
    }

    pub fn rehome(&self, Rehoming { sequence, from, to, next }: &Rehoming) -> Call {
        let next = (TEXT, next.clone().unwrap_or_default().into());
        let arguments = [(INT8, sequence.to_be_bytes().into()), int4(*from), int4(to.unwrap_or(-1)), next];
        self.call("select from rowhome.rehome($1, $2, $3, $4, $5)", arguments)
    }

    pub fn record_listen(&self, channel: &[u8]) -> Call {
        self.call("select rowhome.record_listen($1, $2)", [(BYTEA, channel.into())])
    }

    /// Gives the JSON of a [`super::Catalog`], with this transaction's own schema changes.
    pub fn catalog(&self) -> Call {
        self.call("select rowhome.catalog($1)", [])
    }

    /// Gives the rows that [`super::Drain`] reads.
    pub fn seal(&self, marker: u64, draws: Draws, sequences: &BTreeSet<u32>) -> Call {
        let known = (INT8_ARRAY, oids(sequences));
        let arguments = [(INT8, marker.to_be_bytes().into()), int4(draws as i32), known];
        self.call("select * from rowhome.seal($1, $2, $3, $4)", arguments)
    }
}
