//! A stock MariaDB or MySQL server in a folder of its own.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use mysql_async::prelude::Queryable;
use mysql_async::{Conn, OptsBuilder};
use nix::sys::signal::Signal;
use nix::unistd::User;

use crate::process::{Process, free_port, last_lines, wait_until};
use crate::server::make_home;
use crate::{ADMIN, APP, Server, Site, template};

const SIDECAR_PRIVILEGES: &str = "select, insert, update, delete, create, drop, references, index, alter, create temporary tables, \
    lock tables, execute, create view, show view, create routine, alter routine, event, trigger, process, create user";
const MYSQL_PRIVILEGES: &str = "show databases, connection_admin, session_variables_admin, system_user, role_admin";
/// Some builds have another character set by default. The binary log stays on.
const MYSQL_OPTIONS: [&str; 6] = [
    "--character-set-server=utf8mb4",
    "--collation-server=utf8mb4_0900_ai_ci",
    "--mysqlx=off",
    "--log-bin-trust-function-creators",
    "--xa-detach-on-prepare=off",
    "--loose-innodb-native-foreign-keys=on",
];

/// A program on the PATH, or where Debian puts servers.
fn program(name: &str) -> Option<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    std::env::split_paths(&path).chain(["/usr/sbin".into()]).map(|folder| folder.join(name)).find(|file| file.exists())
}

/// `$MYSQLD`, or else the one that is installed.
fn server_binary() -> Result<PathBuf> {
    let found =
        std::env::var_os("MYSQLD").map(PathBuf::from).or_else(|| program("mariadbd")).or_else(|| program("mysqld"));
    found.context("MariaDB is not installed; run `apt-get install mariadb-server`, or set MYSQLD to a server's binary")
}

pub fn mysql_options(port: u16, user: &str, password: &str) -> OptsBuilder {
    let options = OptsBuilder::default().ip_or_hostname("127.0.0.1").tcp_port(port).prefer_socket(false);
    options.user(Some(user)).pass(Some(password)).db_name(Some(APP))
}

pub struct Mysql {
    pub port: u16,
    pub password: String,
    pub is_mariadb: bool,
    folder: PathBuf,
    user: Option<User>,
    process: Option<Process>,
}

impl Server for Mysql {
    const SCHEME: &str = "mysql";
    const SIDECAR: &str = "sidecar";

    async fn allow_settings(&self) -> Result<()> {
        let privilege = if self.is_mariadb { "super" } else { "system_variables_admin" };
        Ok(self.connect(ADMIN).await?.query_drop(format!("grant {privilege} on *.* to sidecar")).await?)
    }

    async fn create(folder: &Path, password: &str) -> Result<Self> {
        let binary = server_binary()?;
        let version = std::process::Command::new(&binary)
            .arg("--version")
            .output()
            .with_context(|| format!("cannot run {}", binary.display()))?;
        let version = String::from_utf8_lossy(&version.stdout);
        let is_mariadb = version.contains("MariaDB");
        let (accounts, secret) = (folder.join("accounts.sql"), password.replace('\'', "''"));
        let own = match (is_mariadb, version.contains("Ver 8.0.")) {
            (true, _) => "delete history, connection admin, set user".into(),
            (false, true) => format!("{MYSQL_PRIVILEGES}, set_user_id"),
            (false, false) => format!("{MYSQL_PRIVILEGES}, set_any_definer, allow_nonexistent_definer"),
        };
        let statements = format!(
            "create user {ADMIN} identified by '{secret}';\ngrant all on *.* to {ADMIN} with grant option;\n\
            create user sidecar identified by '{secret}';\ngrant {SIDECAR_PRIVILEGES}, {own} on *.* to sidecar with grant option;\n\
            drop user root@localhost;\ncreate database {APP};\n\
            create user {APP} identified by '{secret}';\ngrant all on {APP}.* to {APP};\n"
        );
        let user = make_home(folder, &accounts, &statements)?;
        let mut server = Self {
            port: free_port(),
            password: password.into(),
            is_mariadb,
            folder: folder.into(),
            user,
            process: None,
        };
        template::fill(&folder.join("data"), &binary, server.make_data_folder(&binary)).await?;
        server.start_with(&[&format!("--init-file={}", accounts.display())]).await?;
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

impl Mysql {
    async fn make_data_folder(&self, binary: &Path) -> Result<()> {
        let mut setup = match self.is_mariadb {
            true => {
                let base = binary.ancestors().nth(2).unwrap_or(Path::new("/usr"));
                let script = ["scripts", "bin"]
                    .map(|folder| base.join(folder).join("mariadb-install-db"))
                    .into_iter()
                    .find(|it| it.exists());
                let base = format!("--basedir={}", base.display());
                self.run(
                    &script.context("there is no mariadb-install-db beside the server")?,
                    &[&base, "--skip-test-db"],
                )?
            }
            false => self.run(binary, &["--initialize-insecure"])?,
        };
        let made = wait_until("the data folder is made", async || Ok(setup.outcome())).await?;
        ensure!(
            made,
            "the data folder was not made; as root, every folder above it must be open to other users. {}",
            last_lines(&self.log())
        );
        Ok(())
    }

    fn log(&self) -> PathBuf {
        self.folder.with_extension("log")
    }

    fn run(&self, program: &Path, options: &[&str]) -> Result<Process> {
        let places = [
            format!("--datadir={}", self.folder.join("data").display()),
            format!("--tmpdir={}", self.folder.display()),
        ];
        let mut words: Vec<&dyn AsRef<OsStr>> = vec![&program, &"--no-defaults", &places[0], &places[1]];
        words.extend(options.iter().map(|option| option as &dyn AsRef<_>));
        Process::start(&words, self.user.as_ref(), Signal::SIGKILL, &self.log())
    }

    /// Starts it, after a crash perhaps.
    pub async fn start_with(&mut self, extra: &[&str]) -> Result<()> {
        let (port, socket) =
            (format!("--port={}", self.port), format!("--socket={}", self.folder.join("socket").display()));
        let common =
            ["--bind-address=127.0.0.1", "--skip-name-resolve", "--max-connections=300", "--max-allowed-packet=64M"];
        let own: &[_] = if self.is_mariadb { &["--character-set-server=utf8mb4"] } else { &MYSQL_OPTIONS };
        let mut process = self
            .run(&server_binary()?, &[&[&port[..], &socket, "--local-infile=1"], &common[..], own, extra].concat())?;
        wait_until("the server answers", async || match process.outcome() {
            None => Ok(self.connect(APP).await.ok()),
            Some(_) => bail!("the server stopped. {}", last_lines(&self.log())),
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
    pub async fn connect(&self, user: &str) -> Result<Conn> {
        Ok(Conn::new(mysql_options(self.port, user, &self.password)).await?)
    }
}

impl Site<Mysql> {
    /// A client's connection, through the sidecar.
    pub async fn connect(&self, user: &str) -> Result<Conn> {
        Ok(Conn::new(mysql_options(self.port, user, &self.database.password)).await?)
    }
}
