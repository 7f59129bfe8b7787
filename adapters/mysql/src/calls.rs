//! What the proxy itself runs on a client's connection. None of it reads a table, so MariaDB keeps the client's warnings.

use std::time::Duration;

use super::catalog::{Sways, quote};
use super::statement::{
    Diagnostics, Dialect, ERROR_COUNT, Encoding, FOUND_ROWS, ROW_COUNT, WARNING_COUNT, lock_variable,
};
use super::{Mysql, Name, Row, Version};

pub const BEGIN_SNAPSHOT: &str = "start transaction with consistent snapshot";
pub const SAVEPOINT: &str = "savepoint rowhome_attempt";
pub const ROLLBACK_TO_SAVEPOINT: &str = "rollback to savepoint rowhome_attempt";
pub const FORGET_MARKER: &str = "set @rowhome_marker = null";
pub const NOTHING: &str = "do 0";
pub const SHOW_WARNINGS: &str = "show warnings";
pub const UNLOCK_TABLES: &str = "unlock tables";
/// Fails unless the client may flush tables.
pub const CHECK_FLUSHER: &str = "flush local tables rowhome.none";
pub const CHECK_UNIQUES: &str = "set unique_checks = 1";
/// MySQL allows none inside XA otherwise. Only an administrator may set this for a session.
pub const ALLOW_TEMPORARY_TABLES: &str = "set xa_detach_on_prepare = off";

/// How a transaction is held open. Inside XA no statement can commit it, whatever routine it is in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Frame {
    Xa(u64),
    /// XA cannot begin with a snapshot. No SQL that is made at run time may run in this.
    Plain,
    /// Autocommit is off for one write by key, which runs no stored code. One statement sets that and the marker, and one
    /// commits and takes both back.
    Brief,
}

impl Frame {
    pub fn begin(self) -> String {
        match self {
            Self::Xa(id) => format!("xa start 'rowhome {id:x}'"),
            Self::Plain => BEGIN_SNAPSHOT.into(),
            Self::Brief => "set autocommit = 0".into(),
        }
    }

    /// For XA, this succeeds only if nothing has rolled the transaction back.
    pub fn settle(self) -> String {
        match self {
            Self::Xa(id) => format!("xa end 'rowhome {id:x}'"),
            Self::Plain | Self::Brief => NOTHING.into(),
        }
    }

    pub fn finish(self, commit: bool) -> String {
        match self {
            Self::Xa(id) if commit => format!("xa commit 'rowhome {id:x}' one phase"),
            Self::Xa(id) => format!("xa rollback 'rowhome {id:x}'"),
            Self::Brief if commit => "set autocommit = 1, @rowhome_marker = null".into(),
            Self::Plain | Self::Brief => {
                format!("{} and no chain no release", if commit { "commit" } else { "rollback" })
            }
        }
    }
}

pub fn set_access(read_only: bool) -> String {
    format!("set transaction read {}", if read_only { "only" } else { "write" })
}

/// A client can change what CONNECTION_ID() gives, so the triggers check it against this.
fn marking(marker: impl std::fmt::Display, connection: sidecar::engine::ConnectionId) -> String {
    format!("@rowhome_marker = {marker}, @rowhome_connection = {}", connection as u32)
}

pub fn set_marker(marker: u64, connection: sidecar::engine::ConnectionId) -> String {
    format!("set {}", marking(marker, connection))
}

/// The same, as a [`Frame::Brief`] begins. The server stops at the first assignment that fails.
pub fn begin_briefly(marker: u64, connection: sidecar::engine::ConnectionId) -> String {
    format!("{}, {}", Frame::Brief.begin(), marking(marker, connection))
}

/// The same, only if the statement before has succeeded. So a write that follows a start which failed is turned away.
pub fn set_marker_if_begun(marker: u64, connection: sidecar::engine::ConnectionId) -> String {
    format!("set {}", marking(format_args!("if(row_count() = 0, {marker}, null)"), connection))
}

pub fn set_steps((increment, offset): (u16, u16)) -> String {
    format!("set auto_increment_increment = {increment}, auto_increment_offset = {offset}")
}

/// The next statement that draws ids counts on from this one. With 0, MariaDB asks its table as usual.
pub fn set_first_id(id: i64) -> String {
    format!("set insert_id = {id}")
}

pub fn set_row_count(count: i64) -> String {
    format!("set {ROW_COUNT} = {count}")
}

pub fn save_found_rows() -> String {
    format!("set {FOUND_ROWS} = found_rows()")
}

pub fn set_position(token: &str) -> String {
    format!("set @rowhome_position = '{token}'")
}

pub fn set_lock_is_free(call: usize, is_free: bool) -> String {
    format!("set {} = {is_free}", lock_variable(call))
}

/// Saves what a rollback does not undo, or with `back` puts it back: the last generated id, and these variables.
pub fn copy_state<'a>(variables: impl Iterator<Item = &'a Vec<u8>>, back: bool) -> Vec<u8> {
    let mut sql = Vec::from(if back {
        "set @rowhome_id = last_insert_id(@rowhome_id)"
    } else {
        "set @rowhome_id = last_insert_id()"
    });
    for (number, variable) in variables.enumerate() {
        let copy = format!("@rowhome_saved_{number}").into_bytes();
        let (to, from) = if back { (variable, &copy) } else { (&copy, variable) };
        sql.extend([b", ", &to[..], b" = ", from].concat());
    }
    sql
}

/// Gives the values of a client's expressions, as text in `charset`.
pub fn evaluate(expressions: &[Vec<u8>], charset: &str) -> Vec<u8> {
    let ending = format!(") using {charset}) as binary)");
    let columns: Vec<_> =
        expressions.iter().map(|it| [b"cast(convert((", &it[..], ending.as_bytes()].concat()).collect();
    [b"select ", &columns.join(&b", "[..])[..], b" limit 1"].concat()
}

pub fn prepare(name: &[u8], text: &[u8], charset: &str) -> [Vec<u8>; 2] {
    let source = format!("set @rowhome_source = _{charset} x'{}'", hex::encode(text));
    [source.into(), [b"prepare ", name, b" from @rowhome_source"].concat()]
}

pub fn use_database(database: &str) -> String {
    format!("use {}", quote(database))
}

pub fn show_create_table(name: &Name) -> String {
    format!("show create table {}", name.quoted())
}

/// Checks that tables exist and may be locked. A lock for writing would also take the side tables.
pub fn lock_for_reading(names: &[Vec<u8>]) -> Vec<u8> {
    let locks =
        names.iter().enumerate().map(|(number, name)| [name, format!(" as t{number} read").as_bytes()].concat());
    [b"lock tables ", &locks.collect::<Vec<_>>().join(&b", "[..])[..]].concat()
}

fn is_error(warning: &&Row) -> bool {
    warning.bytes(0) == b"Error"
}

pub fn set_warning_counts(warnings: &[Row]) -> String {
    format!("set {WARNING_COUNT} = {}, {ERROR_COUNT} = {}", warnings.len(), warnings.iter().filter(is_error).count())
}

/// Answers from these rows of level, code and message: gives a statement, and the rows to add to its result.
pub fn show_warnings<'a>(asked: &Diagnostics, warnings: &'a [Row]) -> (String, Vec<&'a Row>) {
    let shown = warnings.iter().filter(|row| !asked.errors_only || is_error(row));
    if asked.only_counts {
        let kind = if asked.errors_only { "error" } else { "warning" };
        return (format!("select cast({} as unsigned) as `@@session.{kind}_count`", shown.count()), Vec::new());
    }
    ("show warnings limit 0".into(), shown.skip(asked.offset).take(asked.limit).collect())
}

/// The limits that could end a session while its commit is in the log, each with a value that cannot.
fn limits(version: Version) -> impl Iterator<Item = (&'static str, u64)> {
    let mariadb = [
        ("max_statement_time", 0),
        ("idle_transaction_timeout", 0),
        ("idle_write_transaction_timeout", 0),
        ("idle_readonly_transaction_timeout", 0),
        ("max_session_mem_used", i64::MAX as u64),
    ];
    let own = mariadb.into_iter().filter(move |_| version.is_mariadb());
    own.chain([("wait_timeout", 8 * 3600), ("lock_wait_timeout", 8 * 3600)])
}

/// A logged transaction that does not commit in its own connection makes the whole region recover.
pub fn lift_limits(version: Version) -> String {
    let lift = |(name, value)| format!("@rowhome_{name} = @@{name}, {name} = {value}");
    format!("set {}", limits(version).map(lift).collect::<Vec<_>>().join(", "))
}

pub fn restore_limits(version: Version) -> String {
    format!(
        "set {}",
        limits(version).map(|(name, _)| format!("{name} = @rowhome_{name}")).collect::<Vec<_>>().join(", ")
    )
}

/// The session's settings that the proxy must follow.
#[derive(Clone, Debug)]
pub struct Settings {
    pub dialect: Dialect,
    pub charset: String,
    pub collation: String,
    pub sql_mode: String,
    pub time_zone: String,
    pub sways: Sways,
    pub database: String,
    pub is_serializable: bool,
    pub locks_gaps: bool,
    pub row_wait: Duration,
    pub table_wait: Duration,
    /// MySQL's holds for SELECT only.
    pub statement_time: Option<Duration>,
    pub chains: bool,
    pub releases: bool,
    pub checks_uniques: bool,
    /// A write or a locking read may take the transaction's snapshot.
    pub locks_take_snapshot: bool,
    pub rolls_back_on_timeout: bool,
    pub reads: Option<String>,
    pub after: Option<String>,
    pub writes: Option<String>,
    /// The account that the client is logged in to, as `user@host`.
    pub account: String,
    /// Its commits need [`lift_limits`].
    pub has_limits: bool,
    /// `auto_increment_increment` and `auto_increment_offset`, as the client sees them.
    pub steps: (u16, u16),
    /// The server is the one that this life began with.
    pub is_same_server: bool,
}

/// Selects these as bytes, whatever the session's character set for results.
pub(super) fn select_raw<'a>(expressions: impl IntoIterator<Item = &'a str>) -> String {
    let columns: Vec<_> =
        expressions.into_iter().map(|it| format!("cast(convert({it} using utf8mb4) as binary)")).collect();
    format!("select {} limit 1", columns.join(", "))
}

impl Mysql {
    pub fn read_settings(&self) -> String {
        let version = self.version();
        let isolation =
            if version.is_mariadb() && version.number < 110_101 { "@@tx_isolation" } else { "@@transaction_isolation" };
        let is_set =
            |(name, lifted)| if lifted == 0 { format!("@@{name} > 0") } else { format!("@@{name} < {lifted}") };
        select_raw([
            "@@character_set_client",
            "@@collation_connection",
            "@@sql_mode",
            "@@time_zone",
            "database()",
            isolation,
            "@@innodb_lock_wait_timeout",
            "@@lock_wait_timeout",
            version.pick("@@max_statement_time", "@@max_execution_time / 1000"),
            "@@completion_type",
            "@@unique_checks + 0",
            "@@innodb_rollback_on_timeout + 0",
            "@rowhome_reads",
            "@rowhome_after",
            "current_user()",
            &format!("({})", self.shared.dialer.life_check()),
            match version.pick(version.number, 0) {
                101_108..110_000 | 110_402.. => "@@innodb_snapshot_isolation + 0",
                // Some of these have that setting, and some do not.
                110_000.. => "1",
                _ => "0",
            },
            Sways::OF_SESSION,
            &format!("({})", limits(version).map(is_set).collect::<Vec<_>>().join(" or ")),
            "@@auto_increment_increment",
            "@@auto_increment_offset",
            "@rowhome_writes",
        ])
    }
}

impl Settings {
    /// From the row of [`Mysql::read_settings`].
    pub fn of(row: &Row, version: Version) -> Self {
        let seconds = |column| Duration::try_from_secs_f64(row.number(column).unwrap_or(0.0)).unwrap_or_default();
        let (sql_mode, optional) = (row.text(2), |column| row.get(column).map(|_| row.text(column)));
        Self {
            dialect: Dialect::new(version, Encoding::of(&row.text(0)), &sql_mode),
            charset: row.text(0),
            collation: row.text(1),
            sql_mode,
            time_zone: row.text(3),
            sways: Sways::among(&row.text(17)),
            database: row.text(4),
            is_serializable: row.bytes(5) == b"SERIALIZABLE",
            locks_gaps: !row.bytes(5).starts_with(b"READ"),
            row_wait: seconds(6),
            table_wait: seconds(7),
            statement_time: Some(seconds(8)).filter(|time| !time.is_zero()),
            chains: row.bytes(9) == b"CHAIN",
            releases: row.bytes(9) == b"RELEASE",
            checks_uniques: row.bytes(10) == b"1",
            rolls_back_on_timeout: row.bytes(11) == b"1",
            reads: optional(12),
            after: optional(13),
            writes: optional(21),
            account: row.text(14),
            locks_take_snapshot: row.bytes(16) == b"1",
            has_limits: row.bytes(18) == b"1",
            steps: (row.number(19).unwrap_or(1), row.number(20).unwrap_or(1)),
            is_same_server: row.bytes(15) == b"1",
        }
    }

    /// The server takes every client for the sidecar. Tells whether it would have let this one in from where it is.
    pub fn admits(&self, client: std::net::IpAddr) -> bool {
        let (client, host) = (client.to_canonical(), self.account.rsplit_once('@').map_or("", |(_, host)| host));
        client.is_loopback() || super::pattern::matches(host, &client.to_string())
    }

    /// These modes have a grammar of their own, in which the proxy cannot tell what a statement does.
    pub fn has_foreign_grammar(&self) -> bool {
        self.sql_mode.split(',').any(|mode| mode == "ORACLE" || mode == "MSSQL")
    }
}

/// Fails unless the client may give orders, and see what others run.
pub const CHECK_PLACER: &str = "explain update rowhome.clabel set color = 0 where false";

/// Gives each line as a row.
pub fn answer(text: &str) -> String {
    let row = |line| format!("select convert(x'{}' using utf8mb4) as answer", hex::encode(line));
    text.lines().map(row).collect::<Vec<_>>().join(" union all ")
}

/// What a view gives next.
pub fn set_shown(json: &str) -> String {
    format!("set {} = x'{}'", super::statement::SHOWN, hex::encode(json))
}
