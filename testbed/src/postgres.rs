//! A stock PostgreSQL server in a folder of its own.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, User};
use tokio_postgres::{Client, NoTls};

use crate::process::{Process, free_port, last_lines, wait_until};
use crate::server::make_home;
use crate::{ADMIN, APP, Server, Site, template};

/// The path of one of PostgreSQL's programs: in `$PG_BIN`, in the newest Debian package, or on the PATH.
pub fn tool(name: &str) -> Result<PathBuf> {
    let version = |folder: &PathBuf| folder.file_name()?.to_str()?.parse::<u32>().ok();
    let mut packaged: Vec<_> =
        std::fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten().map(|it| it.path()).collect();
    packaged.sort_by_key(|folder| std::cmp::Reverse(version(folder)));
    let path = std::env::var_os("PATH").unwrap_or_default();
    let folders = std::env::var_os("PG_BIN").map(PathBuf::from).into_iter();
    let mut folders =
        folders.chain(packaged.iter().map(|folder| folder.join("bin"))).chain(std::env::split_paths(&path));
    let folder = folders.find(|folder| folder.join("initdb").exists());
    Ok(folder
        .context("PostgreSQL is not installed; run `apt-get install postgresql`, or set PG_BIN to its bin folder")?
        .join(name))
}

pub async fn connect(port: u16, user: &str, password: &str, database: &str) -> Result<Client, tokio_postgres::Error> {
    let mut config = tokio_postgres::Config::new();
    let (client, connection) =
        config.host("127.0.0.1").port(port).user(user).password(password).dbname(database).connect(NoTls).await?;
    tokio::spawn(connection);
    Ok(client)
}

pub struct Postgres {
    pub port: u16,
    pub password: String,
    pub data: PathBuf,
    log: PathBuf,
    user: Option<User>,
    process: Option<Process>,
}

impl Server for Postgres {
    const SCHEME: &str = "postgres";
    const SIDECAR: &str = ADMIN;

    async fn create(folder: &Path, password: &str) -> Result<Self> {
        let (data, log, password_file) = (folder.join("data"), folder.with_extension("log"), folder.join("password"));
        let user = make_home(folder, &password_file, password)?;
        let options = ["--username", ADMIN, "--auth=scram-sha-256", "--no-sync", "--encoding=UTF8", "--locale=C.UTF-8"];
        let initdb = tool("initdb")?;
        let make = async {
            let mut words: Vec<&dyn AsRef<std::ffi::OsStr>> = vec![&initdb, &"-D", &data, &"--pwfile", &password_file];
            words.extend(options.iter().map(|option| option as &dyn AsRef<_>));
            let mut initdb = Process::start(&words, user.as_ref(), Signal::SIGTERM, &log)?;
            drop(words);
            let made = wait_until("initdb is done", async || Ok(initdb.outcome())).await?;
            ensure!(
                made,
                "initdb failed; as root, every folder above it must be open to other users. {}",
                last_lines(&log)
            );
            Ok(())
        };
        template::fill(&data, (&initdb, password), make).await?;

        let mut settings = std::fs::File::options().append(true).open(data.join("postgresql.conf"))?;
        std::io::Write::write_all(&mut settings, b"max_prepared_transactions = 100\n")?;

        let mut server = Self { port: free_port(), password: password.into(), data, log, user, process: None };
        let admin = server.start().await?;
        admin.batch_execute(&format!("create role {APP} login password '{}'", password.replace('\'', "''"))).await?;
        admin.batch_execute(&format!("create database {APP} owner {APP}")).await?;
        Ok(server)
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
}

impl Postgres {
    /// Makes and starts a standby in `folder`, which reaches this server at `port` and calls itself `name`.
    pub async fn standby(&self, folder: &Path, port: u16, name: &str) -> Result<Self> {
        let (data, log, password) = (folder.join("data"), folder.with_extension("log"), self.password.clone());
        let user = make_home(folder, &folder.join("password"), &password)?;
        let source = format!("host=127.0.0.1 port={port} user={ADMIN} password={password} application_name={name}");
        let words: [&dyn AsRef<_>; 8] =
            [&tool("pg_basebackup")?, &"-d", &source, &"-D", &data, &"-R", &"--checkpoint=fast", &"--no-sync"];
        let mut backup = Process::start(&words, user.as_ref(), Signal::SIGTERM, &log)?;
        let made = wait_until("the backup is done", async || Ok(backup.outcome())).await?;
        ensure!(made, "pg_basebackup failed. {}", last_lines(&log));
        let mut server = Self { port: free_port(), password, data, log, user, process: None };
        server.start().await?;
        Ok(server)
    }

    /// Starts it, after a crash perhaps, and gives a superuser's connection.
    pub async fn start(&mut self) -> Result<Client> {
        self.start_with("--max_connections=300").await
    }

    pub async fn start_with(&mut self, setting: &str) -> Result<Client> {
        let (postgres, port) = (tool("postgres")?, format!("--port={}", self.port));
        let words: [&dyn AsRef<_>; 7] = [
            &postgres,
            &"-D",
            &self.data,
            &port,
            &"--listen_addresses=127.0.0.1",
            &"--unix_socket_directories=",
            &setting,
        ];
        let process = self.process.insert(Process::start(&words, self.user.as_ref(), Signal::SIGQUIT, &self.log)?);
        let (port, password, log) = (self.port, &self.password, &self.log);
        wait_until("PostgreSQL answers", async || match process.outcome() {
            None => Ok(connect(port, ADMIN, password, "postgres").await.ok()),
            Some(_) => bail!("PostgreSQL stopped. {}", last_lines(log)),
        })
        .await
    }

    /// `kill -9` for the server and every process that it started.
    pub async fn kill(&mut self) -> Result<()> {
        let Some(mut process) = self.process.take() else { return Ok(()) };
        process.signal(Signal::SIGSTOP);
        let children = process.children();
        for child in &children {
            let _ = kill(Pid::from_raw(*child), Signal::SIGKILL);
        }
        process.signal(Signal::SIGKILL);
        let is_gone = |child: &i32| {
            std::fs::read_to_string(format!("/proc/{child}/stat")).map_or(true, |stat| stat.contains(") Z "))
        };
        wait_until("PostgreSQL is dead", async || Ok(process.outcome().filter(|_| children.iter().all(is_gone))))
            .await
            .map(drop)
    }

    /// A connection past any proxy.
    pub async fn connect(&self, user: &str, database: &str) -> Result<Client> {
        Ok(connect(self.port, user, &self.password, database).await?)
    }
}

impl Site<Postgres> {
    /// A client's connection, through the sidecar.
    pub async fn connect(&self, user: &str) -> Result<Client> {
        Ok(connect(self.port, user, &self.database.password, APP).await?)
    }
}
