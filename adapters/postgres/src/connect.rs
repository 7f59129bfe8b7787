//! The sidecar's own connections to its database.

use std::path::{Path, PathBuf};
use std::time::Duration;

use futures_util::stream::{StreamExt, poll_fn};
use sidecar::engine::{ApplyError, ConnectionId};
use tokio::sync::mpsc;
use tokio_postgres::config::{Host, SslMode};
use tokio_postgres::error::{Severity, SqlState};
use tokio_postgres::{AsyncMessage, Config, NoTls, Notification};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::side::Connection;

const UNRELAYED_NOTIFICATIONS_MAX: usize = 100_000;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// Whatever the server's or the account's defaults are, the sidecar's work needs these. The stack is for deep values.
const SETTINGS: &str = "
    set search_path = pg_catalog, pg_temp;
    set session_replication_role = replica;
    set rowhome.applier = 'on';
    set default_transaction_isolation = 'read committed';
    set default_transaction_read_only = off;
    set default_tablespace = '';
    set standard_conforming_strings = on;
    set synchronous_commit = local;
    set client_min_messages = error;
    set jit = off;
    do 'begin perform set_config(name, greatest(setting::int, 6144)::text, false) from pg_settings where name = ''max_stack_depth'';
      exception when invalid_parameter_value or insufficient_privilege then end';
    select set_config(name, '0', false) from pg_settings where name in
      ('statement_timeout', 'lock_timeout', 'transaction_timeout', 'idle_session_timeout', 'idle_in_transaction_session_timeout')";

/// These win over what a database's owner has set for it, from the first statement on.
const STARTUP_OPTIONS: &str = "-c search_path=pg_catalog,pg_temp -c role=none -c statement_timeout=0 -c idle_session_timeout=0 -c local_preload_libraries=";

/// Where a region's database is, and the sidecar's account in it.
#[derive(Clone)]
pub struct Backend {
    pub(super) config: Config,
    /// Who signs the server's certificate, if the connection is encrypted.
    pub(super) authority: Option<PathBuf>,
    pub tls: Option<tls::Connector>,
    pub host: String,
    pub port: u16,
    pub user: String,
    pub database: String,
    /// More of the server's databases, which the cluster's founder adopts.
    pub adopted: Vec<String>,
}

impl Backend {
    /// The error names the fault, and never repeats the URL, which holds a password.
    pub fn parse(url: &str, authority: Option<&Path>) -> Result<Self, String> {
        let mut config: Config = url.parse().map_err(|error| describe(&error))?;
        let [Host::Tcp(host)] = config.get_hosts() else { return Err("it must name exactly one TCP host".into()) };
        let (host, port) = (host.clone(), config.get_ports().first().copied().unwrap_or(5432));
        let user = config.get_user().ok_or("it names no user")?.to_string();
        let database = config.get_dbname().ok_or("it names no database")?.to_string();
        if config.get_ssl_mode() == SslMode::Require && authority.is_none() {
            return Err(
                "for TLS to the database, name the file of its certificate authority in `backend_tls_ca`".into()
            );
        }
        config.ssl_mode(if authority.is_some() { SslMode::Require } else { SslMode::Disable });
        config.application_name("rowhome").connect_timeout(CONNECT_TIMEOUT);
        Ok(Self {
            config,
            authority: authority.map(Path::to_path_buf),
            tls: sidecar::engine::lifecycle::connector(authority)?,
            host,
            port,
            user,
            database,
            adopted: Vec::new(),
        })
    }

    /// Another database of the same server.
    pub(super) fn beside(&self, database: &str) -> Self {
        let mut other = Self { database: database.into(), adopted: Vec::new(), ..self.clone() };
        other.config.dbname(database);
        other
    }

    pub(super) async fn connect(&self) -> Result<Connection, Fault> {
        Ok(self.connect_listening(0).await?.0)
    }

    /// Gives also the notifications that do not come from `ignored`. That channel closes with the connection.
    pub(super) async fn connect_listening(
        &self,
        ignored: ConnectionId,
    ) -> Result<(Connection, mpsc::Receiver<Notification>), Fault> {
        let (client, notifications) = self.connect_as_is(ignored).await?;
        client.batch_execute(SETTINGS).await?;
        Ok((client, notifications))
    }

    /// With the account's own settings.
    pub(super) async fn connect_as_is(
        &self,
        ignored: ConnectionId,
    ) -> Result<(Connection, mpsc::Receiver<Notification>), Fault> {
        let mut config = self.config.clone();
        config.options(format!("{} {STARTUP_OPTIONS}", self.config.get_options().unwrap_or_default()));
        let (client, mut messages) = match &self.tls {
            Some(tls) => {
                let (client, mut connection) = config.connect(MakeRustlsConnect::new((*tls.config()).clone())).await?;
                (client, poll_fn(move |context| connection.poll_message(context)).boxed())
            }
            None => {
                let (client, mut connection) = config.connect(NoTls).await?;
                (client, poll_fn(move |context| connection.poll_message(context)).boxed())
            }
        };
        let (sender, notifications) = mpsc::channel(UNRELAYED_NOTIFICATIONS_MAX);
        tokio::spawn(async move {
            while let Some(Ok(message)) = messages.next().await {
                // Waiting for room would stop this connection's queries, which the applier needs.
                if let AsyncMessage::Notification(notification) = message
                    && notification.process_id() != ignored
                    && let Err(mpsc::error::TrySendError::Full(lost)) = sender.try_send(notification)
                {
                    tracing::error!(
                        "a notification on `{}` reaches this region only, as too many wait",
                        lost.channel()
                    );
                }
            }
        });
        Ok((Connection::new(client).await?, notifications))
    }
}

pub(super) fn describe(error: &tokio_postgres::Error) -> String {
    match (error.as_db_error(), std::error::Error::source(error)) {
        (Some(error), _) => format!("{} ({})", error.message(), error.code().code()),
        (None, Some(source)) => format!("{error}: {source}"),
        (None, None) => error.to_string(),
    }
}

/// The driver's error, as a type of this crate, so that `?` can turn it into the sidecar's.
#[derive(Debug)]
pub(crate) struct Fault(pub tokio_postgres::Error);

impl From<tokio_postgres::Error> for Fault {
    fn from(error: tokio_postgres::Error) -> Self {
        Self(error)
    }
}

impl From<Fault> for ApplyError {
    fn from(Fault(error): Fault) -> Self {
        let text = describe(&error);
        match error.as_db_error().filter(|error| error.parsed_severity() == Some(Severity::Error)) {
            None => Self::Disconnected(text),
            Some(error) => match *error.code() {
                SqlState::UNIQUE_VIOLATION | SqlState::EXCLUSION_VIOLATION => Self::Collision(text),
                // Two entries may word one row differently, and then apply only one by one.
                SqlState::DATA_CORRUPTED => Self::Collision(text),
                SqlState::T_R_DEADLOCK_DETECTED | SqlState::QUERY_CANCELED => Self::Transient(text),
                _ => Self::Stuck(text),
            },
        }
    }
}

pub(super) fn identifier(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}
