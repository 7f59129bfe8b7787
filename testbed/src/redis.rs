//! A stock Redis or Valkey server in a folder of its own.

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use nix::sys::signal::Signal;
use nix::unistd::User;
use redis::aio::MultiplexedConnection;

use crate::process::{Process, free_port, last_lines, wait_until};
use crate::server::make_home;
use crate::{ADMIN, APP, Server, Site};

pub struct Redis {
    pub port: u16,
    pub password: String,
    pub folder: PathBuf,
    user: Option<User>,
    process: Option<Process>,
}

/// It waits for a reply for as long as that takes.
pub async fn connect_redis(url: &str) -> Result<MultiplexedConnection> {
    let config = redis::AsyncConnectionConfig::new().set_response_timeout(None).set_connection_timeout(None);
    Ok(redis::Client::open(url)?.get_multiplexed_async_connection_with_config(&config).await?)
}

impl Server for Redis {
    const SCHEME: &str = "redis";
    const SIDECAR: &str = ADMIN;

    /// It keeps nothing on disk by itself.
    async fn create(folder: &Path, password: &str) -> Result<Self> {
        let settings = format!(
            "bind 127.0.0.1\nsave \"\"\nuser default off\n\
            user {ADMIN} on >{password} ~* &* +@all\nuser {APP} on >{password} ~* &* +@all -@admin\n"
        );
        let user = make_home(folder, &folder.join("redis.conf"), &settings)?;
        let mut server =
            Self { port: free_port(), password: password.into(), folder: folder.into(), user, process: None };
        server.start_with(&[]).await.map(|()| server)
    }

    fn process(&self) -> Option<&Process> {
        self.process.as_ref()
    }

    fn port(&self) -> u16 {
        self.port
    }

    fn password(&self) -> &str {
        &self.password
    }

    fn url_at(&self, user: &str, port: u16) -> String {
        format!("redis://{user}:{}@127.0.0.1:{port}", self.password)
    }
}

impl Redis {
    /// Starts `$REDIS_SERVER` or else `redis-server`, with what its folder holds.
    pub async fn start_with(&mut self, extra: &[&str]) -> Result<()> {
        let binary = std::env::var_os("REDIS_SERVER").unwrap_or_else(|| OsString::from("redis-server"));
        let (settings, port, log) =
            (self.folder.join("redis.conf"), self.port.to_string(), self.folder.with_extension("log"));
        let mut words: Vec<&dyn AsRef<OsStr>> = vec![&binary, &settings, &"--port", &port, &"--dir", &self.folder];
        words.extend(extra.iter().map(|word| word as &dyn AsRef<_>));
        let mut process = Process::start(&words, self.user.as_ref(), Signal::SIGKILL, &log)?;
        wait_until("the server answers", async || match (process.outcome(), self.connect(ADMIN).await) {
            (Some(_), _) => bail!("the server stopped; is redis-server installed? {}", last_lines(&log)),
            (None, Ok(mut connection)) => Ok(redis::cmd("dbsize").exec_async(&mut connection).await.ok()),
            (None, Err(_)) => Ok(None),
        })
        .await?;
        self.process = Some(process);
        Ok(())
    }

    /// `kill -9`.
    pub fn kill(&mut self) {
        self.process = None;
    }

    /// A connection past any proxy.
    pub async fn connect(&self, user: &str) -> Result<MultiplexedConnection> {
        connect_redis(&self.url(user)).await
    }
}

impl Site<Redis> {
    /// A client's connection, through the sidecar.
    pub async fn connect(&self, user: &str) -> Result<MultiplexedConnection> {
        connect_redis(&self.url(user)).await
    }
}
