//! Where the server is, and the sidecar's own connections to it.

use std::collections::HashMap;
use std::path::Path;
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::{
    AsyncConnectionConfig, ConnectionAddr, FromRedisValue, IntoConnectionInfo, RedisConnectionInfo, ToRedisArgs,
};
use sidecar::engine::{ApplyError, OpenError};
use tokio::net::TcpStream;

use super::resp::{self, Connection};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const SCAN_COUNT: usize = 500;

/// A failure on one of the sidecar's own connections.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct Fault(pub(super) String);

impl From<redis::RedisError> for Fault {
    fn from(error: redis::RedisError) -> Self {
        Self(error.to_string())
    }
}

impl From<std::io::Error> for Fault {
    fn from(error: std::io::Error) -> Self {
        Self(error.to_string())
    }
}

impl From<Fault> for ApplyError {
    fn from(fault: Fault) -> Self {
        Self::Disconnected(fault.0)
    }
}

impl From<Fault> for OpenError {
    fn from(fault: Fault) -> Self {
        Self::Unavailable(fault.0)
    }
}

/// Where a region's server is, and the sidecar's account in it.
#[derive(Clone)]
pub struct Backend {
    login: RedisConnectionInfo,
    tls: Option<tls::Connector>,
    pub host: String,
    pub port: u16,
    pub user: String,
    /// The seeds of blocks that an operator has found to crash or hang every server.
    pub void_entries: Vec<u64>,
}

impl Backend {
    /// The error names the fault, and never repeats the URL, which holds a password.
    pub fn parse(url: &str, authority: Option<&Path>) -> Result<Self, String> {
        let malformed = "it is not of the form redis://user:password@host:port";
        let (scheme, rest) = url.split_once("://").ok_or(malformed)?;
        if scheme.ends_with('s') && scheme != "redis" && authority.is_none() {
            return Err(format!("{scheme}:// needs `backend_tls_ca`"));
        } else if rest.contains(['?', '#']) {
            return Err("it takes no parameters; write a ? in the password as %3F, and a # as %23".into());
        }
        let info = format!("redis://{rest}").into_connection_info().map_err(|_| malformed)?;
        let ConnectionAddr::Tcp(host, port) = info.addr().clone() else { return Err(malformed.into()) };
        let login = info.redis_settings().clone().set_skip_set_lib_name();
        if login.db() != 0 {
            return Err("it takes no database's number, since all are replicated".into());
        }
        let user = login.username().unwrap_or("default").to_string();
        // An account that needs no password takes any.
        let login =
            if login.username().is_some() && login.password().is_none() { login.set_password("") } else { login };
        Ok(Self {
            login,
            tls: sidecar::engine::lifecycle::connector(authority)?,
            host,
            port,
            user,
            void_entries: Vec::new(),
        })
    }

    async fn stream(&self) -> std::io::Result<tls::Stream> {
        let connect = async {
            let socket = TcpStream::connect((&self.host[..], self.port)).await?;
            match &self.tls {
                Some(tls) => tls.connect(&self.host, socket).await,
                None => Ok(tls::Stream::plain(socket)),
            }
        };
        tokio::time::timeout(CONNECT_TIMEOUT, connect).await?
    }

    /// One that is not logged in.
    pub(super) async fn connection(&self) -> Result<Connection, Fault> {
        Ok(Connection::new(self.stream().await?))
    }

    pub(super) async fn own_connection(&self) -> Result<Connection, Fault> {
        let (mut connection, mut login) = (self.connection().await?, Vec::new());
        if let Some(password) = self.login.password() {
            resp::put_words(&mut login, &["auth", &self.user, password]);
            connection.send(&login).await?;
            if connection.reply().await? != resp::OK {
                return Err(Fault("the server does not take the sidecar's password".into()));
            }
        }
        Ok(connection)
    }

    /// It never connects again, so all its answers are from one run of the server.
    pub(super) async fn link(&self) -> Result<Link, Fault> {
        let config = AsyncConnectionConfig::new().set_response_timeout(None);
        let opening = MultiplexedConnection::new_with_config(&self.login, self.stream().await?, config);
        let opened = tokio::time::timeout(CONNECT_TIMEOUT, opening).await.map_err(std::io::Error::from)?;
        let (connection, driver) = opened?;
        tokio::spawn(driver);
        Ok(Link(connection))
    }
}

#[derive(Clone)]
pub(super) struct Link(MultiplexedConnection);

pub(super) fn command(words: impl ToRedisArgs) -> redis::Cmd {
    let mut command = redis::Cmd::new();
    command.arg(words);
    command
}

/// Others share a link, so each pipeline selects its database itself.
pub(super) fn within(database: u32) -> redis::Pipeline {
    let mut pipeline = redis::pipe();
    pipeline.cmd("select").arg(database).ignore();
    pipeline
}

impl Link {
    pub async fn ask<T: FromRedisValue>(&self, words: impl ToRedisArgs) -> Result<T, Fault> {
        Ok(command(words).query_async(&mut self.0.clone()).await?)
    }

    pub async fn run<T: FromRedisValue>(&self, pipeline: &redis::Pipeline) -> Result<T, Fault> {
        Ok(pipeline.query_async(&mut self.0.clone()).await?)
    }

    pub async fn ask_in<T: FromRedisValue>(&self, database: u32, words: impl ToRedisArgs) -> Result<T, Fault> {
        self.run::<(T,)>(within(database).add_command(command(words))).await.map(|(answer,)| answer)
    }

    /// Errors are among the values.
    pub async fn attempt(&self, pipeline: &redis::Pipeline) -> Result<Vec<redis::Value>, Fault> {
        Ok(self.0.clone().send_packed_commands(pipeline, 0, pipeline.len()).await?)
    }

    pub async fn info(&self, sections: &[&str]) -> Result<Info, Fault> {
        let text: Vec<u8> = self.ask(("info", sections)).await?;
        let text = String::from_utf8_lossy(&text);
        Ok(Info(text.lines().filter_map(|line| line.split_once(':')).map(|(a, b)| (a.into(), b.into())).collect()))
    }

    /// The next page of `SCAN` or `HSCAN`, or nothing after the last. `cursor` begins as `Some(0)`.
    pub async fn page(
        &self,
        database: u32,
        scan: impl ToRedisArgs,
        cursor: &mut Option<u64>,
    ) -> Result<Option<Vec<Vec<u8>>>, Fault> {
        let Some(at) = *cursor else { return Ok(None) };
        let (next, page): (u64, _) = self.ask_in(database, (scan, at, "count", SCAN_COUNT)).await?;
        *cursor = Some(next).filter(|next| *next != 0);
        Ok(Some(page))
    }
}

pub(super) struct Info(HashMap<String, String>);

impl Info {
    pub fn text(&self, name: &str) -> &str {
        self.0.get(name).map_or("", |text| text)
    }

    pub fn number(&self, name: &str) -> u64 {
        self.text(name).parse().unwrap_or(0)
    }

    /// What the server holds against `maxmemory`.
    pub fn counted_memory(&self) -> u64 {
        self.number("used_memory").saturating_sub(self.number("mem_not_counted_for_evict"))
    }

    /// Those that hold keys, in order, each with its counts.
    pub fn databases(&self) -> Vec<(u32, &str)> {
        let numbered =
            self.0.iter().filter_map(|(name, text)| Some((name.strip_prefix("db")?.parse().ok()?, &text[..])));
        std::collections::BTreeMap::from_iter(numbered).into_iter().collect()
    }
}
