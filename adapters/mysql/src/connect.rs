//! The sidecar's own connections to its database.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use mysql_async::prelude::Queryable;
use mysql_async::{Conn, Opts, OptsBuilder, SslOpts, Value};
use sidecar::engine::{ApplyError, ConnectionId};
use tokio::sync::Mutex;

use super::flushing::Flushing;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// The most that the protocol allows.
const PACKET_BYTES_MAX: usize = 1 << 30;
/// The applier's statements are about 2 MB at most.
pub(super) const PACKET_BYTES_MIN: usize = 4 << 20;
/// For what goes with a statement or a value in its packet.
pub(super) const PACKET_ROOM_BYTES: usize = 4096;
/// The server's code for a result over `max_allowed_packet`.
pub(super) const TOO_LARGE: u16 = 1301;
pub(super) const UNFIT: u16 = 1235;
/// Of deprecated character sets, and of an odd value in a condition.
const HARMLESS_WARNINGS: [u16; 4] = [1287, 1292, 1681, 3719];

/// Each of the sidecar's connections holds this lock with its id appended, by which a later life finds and ends it.
pub(super) const OWN_LOCK: &str = "rowhome:own:";
pub(super) const SQL_MODE: &str = "ALLOW_INVALID_DATES,NO_AUTO_VALUE_ON_ZERO,NO_ENGINE_SUBSTITUTION";

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Flavor {
    MariaDb,
    MySql,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Version {
    pub flavor: Flavor,
    /// As executable comments write it: 10.11.2 is 101102.
    pub number: u32,
    /// Names of tables and databases are the same in any case.
    pub folds_names: bool,
}

impl Version {
    pub fn is_mariadb(self) -> bool {
        self.flavor == Flavor::MariaDb
    }

    pub(super) fn pick<T>(self, mariadb: T, mysql: T) -> T {
        if self.is_mariadb() { mariadb } else { mysql }
    }
}

/// Where a region's database is, and the sidecar's account in it.
#[derive(Clone)]
pub struct Backend {
    options: Opts,
    pub tls: Option<tls::Connector>,
    pub host: String,
    pub port: u16,
    pub user: String,
    pub database: String,
    /// Where the catalog is kept from one start to the next.
    pub data_dir: Option<PathBuf>,
    flushing: Arc<Mutex<Flushing>>,
}

impl Backend {
    /// The error names the fault, and never repeats the URL, which holds a password.
    pub fn parse(url: &str, authority: Option<&Path>) -> Result<Self, String> {
        if url.contains('?') {
            return Err("it takes no parameters; write a ? in the password as %3F".into());
        }
        let options =
            Opts::from_url(url).map_err(|_| "it is not of the form mysql://user:password@host:port/database")?;
        let user = options.user().ok_or("it names no user")?.to_string();
        let database = options.db_name().filter(|name| !name.is_empty()).ok_or("it names no database")?.to_string();
        if super::is_internal(&database) || super::is_system(&database) {
            return Err(format!("the database `{database}` cannot be replicated; name the application's"));
        }
        let (host, port) = (options.ip_or_hostname().to_string(), options.tcp_port());
        let options = OptsBuilder::from_opts(options)
            .db_name(None::<String>)
            .ssl_opts(authority.map(|path| {
                SslOpts::default().with_root_certs(vec![path.to_path_buf().into()]).with_disable_built_in_roots(true)
            }))
            .prefer_socket(false)
            .max_allowed_packet(Some(PACKET_BYTES_MAX))
            .wait_timeout(Some(31_536_000));
        Ok(Self {
            options: options.into(),
            tls: sidecar::engine::lifecycle::connector(authority)?,
            host,
            port,
            user,
            database,
            data_dir: None,
            flushing: Arc::default(),
        })
    }
}

/// A failure on one of the sidecar's own connections.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}{}", code.map(|code| format!(" ({code})")).unwrap_or_default())]
pub struct Fault {
    /// The server's, if it gave one.
    pub code: Option<u16>,
    pub message: String,
}

impl Fault {
    pub(super) fn new(message: impl Into<String>) -> Self {
        Self { code: None, message: message.into() }
    }

    /// Not the server's error, and yet no reason to think that the connection is gone.
    pub(super) fn unfit(message: String) -> Self {
        Self { code: Some(UNFIT), message }
    }

    /// Shutdown, a kill, or no answer at all.
    pub(super) fn is_fatal(&self) -> bool {
        matches!(self.code, None | Some(1053 | 1152 | 1927 | 4031)) || self.is_full()
    }

    /// The server, or the account, has no connection left.
    pub(super) fn is_full(&self) -> bool {
        matches!(self.code, Some(1040 | 1203 | 1226))
    }

    /// A lock wait that timed out, a deadlock, or a cancel.
    pub(super) fn is_transient(&self) -> bool {
        matches!(self.code, Some(1205 | 1213 | 1317))
    }
}

impl From<mysql_async::Error> for Fault {
    fn from(error: mysql_async::Error) -> Self {
        match error {
            mysql_async::Error::Server(error) => Self { code: Some(error.code), message: error.message },
            error => Self::new(error.to_string()),
        }
    }
}

impl From<Fault> for ApplyError {
    fn from(fault: Fault) -> Self {
        match fault.code {
            _ if fault.is_fatal() => Self::Disconnected(fault.to_string()),
            _ if fault.is_transient() => Self::Transient(fault.to_string()),
            Some(1062 | 1586) => Self::Collision(fault.to_string()),
            _ => Self::Stuck(fault.to_string()),
        }
    }
}

/// A row of the text protocol.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Row(pub Vec<Option<Vec<u8>>>);

impl Row {
    pub fn get(&self, column: usize) -> Option<&[u8]> {
        self.0.get(column)?.as_deref()
    }

    pub fn bytes(&self, column: usize) -> &[u8] {
        self.get(column).unwrap_or_default()
    }

    pub fn text(&self, column: usize) -> String {
        String::from_utf8_lossy(self.bytes(column)).into()
    }

    pub fn number<T: std::str::FromStr>(&self, column: usize) -> Option<T> {
        std::str::from_utf8(self.get(column)?).ok()?.parse().ok()
    }
}

impl From<mysql_async::Row> for Row {
    fn from(row: mysql_async::Row) -> Self {
        let bytes = |value| if let Some(Value::Bytes(bytes)) = value { Some(bytes) } else { None };
        Self(row.unwrap_raw().into_iter().map(bytes).collect())
    }
}

/// An expression for this text, whatever it holds and whatever the session's `sql_mode`.
pub(super) fn literal(text: &str) -> String {
    format!("_utf8mb4 x'{}'", hex::encode(text))
}

pub(super) struct Link {
    pub connection: Conn,
    pub version: Version,
    /// A call failed or was dropped, so the session may be in any state.
    pub is_spoiled: bool,
    /// Some statement of the last call gave a warning.
    pub has_warned: bool,
    /// This session's `max_allowed_packet`.
    pub packet_bytes_max: usize,
    /// When its session took the server's defaults.
    pub set_up_at: Instant,
    /// All links to a server share it.
    pub flushing: Arc<Mutex<Flushing>>,
}

impl Link {
    pub async fn open(backend: &Backend) -> Result<Self, Fault> {
        let connecting = tokio::time::timeout(CONNECT_TIMEOUT, Conn::new(backend.options.clone()));
        let connection = connecting.await.map_err(|_| Fault::new("the server does not answer"))??;
        let version = Version { flavor: Flavor::MySql, number: 0, folds_names: false };
        let mut link = Self {
            connection,
            version,
            is_spoiled: false,
            has_warned: false,
            packet_bytes_max: PACKET_BYTES_MIN,
            set_up_at: Instant::now(),
            flushing: backend.flushing.clone(),
        };
        link.set_up().await.map(|()| link)
    }

    /// Makes the session as it was when it was opened.
    pub async fn reset(&mut self) -> Result<(), Fault> {
        self.connection.reset().await?.then_some(()).ok_or_else(|| Fault::new("the server resets no session"))?;
        (self.is_spoiled, self.set_up_at) = (false, Instant::now());
        self.set_up().await
    }

    async fn set_up(&mut self) -> Result<(), Fault> {
        let link = self;
        let about = format!(
            "select version(), @@lower_case_table_names, @@max_allowed_packet,
            get_lock(concat('{OWN_LOCK}', connection_id()), 0) limit 1"
        );
        let about = link.row(about).await?;
        let digits = about.text(0);
        let digits = digits.split(['.', '-']).take(3).map(|part| part.parse().unwrap_or(0));
        link.version = Version {
            flavor: if about.text(0).contains("MariaDB") { Flavor::MariaDb } else { Flavor::MySql },
            number: digits.fold(0, |number, part: u32| number * 100 + part),
            folds_names: about.bytes(1) != b"0",
        };
        link.packet_bytes_max = about.number(2).unwrap_or(0);
        // Whatever the server's defaults are, the sidecar's work needs these.
        let own = link.version.pick(
            "max_statement_time = 0, check_constraint_checks = 0, in_predicate_conversion_threshold = 0, innodb_strict_mode = 0,
            idle_transaction_timeout = 0, idle_readonly_transaction_timeout = 0, idle_write_transaction_timeout = 0,
            max_session_mem_used = 9223372036854775807",
            "max_execution_time = 0, range_optimizer_max_mem_size = 0, show_gipk_in_create_table_and_information_schema = 1,
            group_concat_max_len = 4294967295",
        );
        link.run(format!(
            "set names utf8mb4; set session transaction isolation level read committed, read write;
            set character_set_results = binary, sql_mode = '{SQL_MODE}', time_zone = '+00:00', autocommit = 1,
            completion_type = 0, foreign_key_checks = 0, unique_checks = 1, sql_safe_updates = 0, sql_big_selects = 1,
            sql_select_limit = 18446744073709551615, sql_quote_show_create = 1, explicit_defaults_for_timestamp = 1,
            max_sort_length = 1024, wait_timeout = 31536000, net_write_timeout = 31536000, lock_wait_timeout = 31536000,
            auto_increment_increment = 1, auto_increment_offset = 1, @rowhome_applier = 1, {own}"
        ))
        .await?;
        if !link.version.is_mariadb() {
            // An account that may not set these gets as far as the check of its privileges, which stops it.
            link.attempt(
                "set innodb_strict_mode = 0, sql_generate_invisible_primary_key = 0, sql_require_primary_key = 0",
            )
            .await?;
            // So that it can copy a table that a client was allowed to make. The setting came with 8.4.
            link.attempt("set restrict_fk_on_non_standard_key = 0").await?;
        }
        Ok(())
    }

    /// Whether a packet has room for so many bytes.
    pub fn takes(&self, bytes: usize) -> bool {
        bytes + PACKET_ROOM_BYTES <= self.packet_bytes_max
    }

    /// Fails if the latest statement, which read images, left a warning that puts them in doubt.
    pub async fn heed_warnings(&mut self) -> Result<(), Fault> {
        if self.connection.get_warnings() == 0 {
            return Ok(());
        }
        let is_harmless = |row: &Row| row.number(1).is_some_and(|code| HARMLESS_WARNINGS.contains(&code));
        match self.rows("show warnings").await?.into_iter().find(|row| !is_harmless(row)) {
            Some(row) => Err(Fault::unfit(format!("a value has no exact image: {}", row.text(2)))),
            None => Ok(()),
        }
    }

    pub fn id(&self) -> ConnectionId {
        self.connection.id() as ConnectionId
    }

    /// The state of each of the server's connections. The view in `information_schema` cannot serve. On MySQL 9 it fails
    /// while a statement holds bytes outside utf8mb3. On MariaDB it makes a file, whose loss crashes the server.
    pub async fn states(&mut self) -> Result<BTreeMap<ConnectionId, String>, Fault> {
        let state = |row: &Row| Some((row.number::<u32>(0)? as ConnectionId, row.text(6).to_lowercase()));
        let states: BTreeMap<_, _> = self.rows("show processlist").await?.iter().filter_map(state).collect();
        match states.contains_key(&self.id()) {
            true => Ok(states),
            false => Err(Fault::new("SHOW PROCESSLIST leaves connections out; turn performance_schema on")),
        }
    }

    /// The rows of each statement that gives rows.
    pub async fn sets(&mut self, sql: impl Into<Vec<u8>>) -> Result<Vec<Vec<Row>>, Fault> {
        let sql: Vec<u8> = sql.into();
        // The server would close the connection.
        if sql.len() >= self.packet_bytes_max {
            let message = format!("a statement of {} bytes is over max_allowed_packet", sql.len());
            return Err(Fault { code: Some(TOO_LARGE), message });
        }
        let was_spoiled = std::mem::replace(&mut self.is_spoiled, true);
        let (mut result, mut sets) = (self.connection.query_iter(sql).await?, Vec::new());
        self.has_warned = false;
        while !result.is_empty() {
            let has_columns = !result.columns_ref().is_empty();
            let rows = result.map(Row::from).await?;
            self.has_warned |= result.warnings() > 0;
            sets.extend(has_columns.then_some(rows));
        }
        result.drop_result().await?;
        self.is_spoiled = was_spoiled;
        Ok(sets)
    }

    pub async fn rows(&mut self, sql: impl Into<Vec<u8>>) -> Result<Vec<Row>, Fault> {
        Ok(self.sets(sql).await?.pop().unwrap_or_default())
    }

    /// The first row, or one of nulls.
    pub async fn row(&mut self, sql: impl Into<Vec<u8>>) -> Result<Row, Fault> {
        Ok(self.rows(sql).await?.into_iter().next().unwrap_or_default())
    }

    pub async fn run(&mut self, sql: impl Into<Vec<u8>>) -> Result<(), Fault> {
        self.sets(sql).await.map(drop)
    }

    /// For a statement whose failure is an answer, such as that an object does not exist.
    pub async fn attempt(&mut self, sql: impl Into<Vec<u8>>) -> Result<Option<Row>, Fault> {
        let was_spoiled = self.is_spoiled;
        match self.row(sql).await {
            Err(fault) if !fault.is_fatal() && !fault.is_transient() => {
                self.is_spoiled = was_spoiled;
                Ok(None)
            }
            outcome => outcome.map(Some),
        }
    }
}
