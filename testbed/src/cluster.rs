//! Regions, each a database and its sidecar, joined by delayed links.

use std::fmt::Write as _;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use std::time::Duration;

use anyhow::{Result, bail};
use futures_util::future::try_join_all;
use nix::sys::signal::Signal;
use rand::distr::{Alphanumeric, SampleString};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::process::last_lines;
use crate::{Link, Postgres, Process, Server, free_port, wait_until};

pub const REGIONS: [&str; 3] = ["eu", "us", "ap"];

pub struct Site<S = Postgres> {
    pub name: &'static str,
    /// Where clients connect.
    pub port: u16,
    pub admin_port: u16,
    pub peer_port: u16,
    pub config: PathBuf,
    pub data_dir: PathBuf,
    pub log: PathBuf,
    /// Declared before the database, so that it ends first.
    pub sidecar: Option<Process>,
    pub database: S,
    /// What its next sidecar and its commands run.
    pub binary: PathBuf,
}

pub struct Cluster<S = Postgres> {
    pub sites: Vec<Site<S>>,
    /// From one region to another.
    links: Vec<((usize, usize), Link)>,
    plan: Plan,
}

/// What all regions of a cluster are made from.
struct Plan {
    binary: PathBuf,
    folder: PathBuf,
    round_trip: Duration,
    settings: String,
    password: String,
    secret: String,
}

impl Plan {
    async fn site<S: Server>(&self, name: &'static str) -> Result<Site<S>> {
        Ok(Site {
            name,
            port: free_port(),
            admin_port: free_port(),
            peer_port: free_port(),
            config: self.folder.join(format!("{name}.toml")),
            data_dir: self.folder.join(format!("{name}-rowhome")),
            log: self.folder.join(format!("{name}-rowhome.log")),
            sidecar: None,
            database: S::create(&self.folder.join(format!("{name}-{}", S::SCHEME)), &self.password).await?,
            binary: self.binary.clone(),
        })
    }
}

impl<S: Server> Site<S> {
    pub fn start_sidecar(&mut self) -> Result<()> {
        self.start_sidecar_with(&[])
    }

    pub fn start_sidecar_with(&mut self, options: &[&str]) -> Result<()> {
        self.sidecar = None;
        let mut words: Vec<&dyn AsRef<std::ffi::OsStr>> = vec![&self.binary, &"run", &"--config", &self.config];
        words.extend(options.iter().map(|option| option as &dyn AsRef<_>));
        self.sidecar = Some(Process::start(&words, None, Signal::SIGKILL, &self.log)?);
        Ok(())
    }

    /// Runs a command of `rowhome` with this region's settings. Gives all that it printed, as an error if it failed.
    pub async fn command(&self, words: &[&str]) -> Result<String> {
        let mut command = tokio::process::Command::new(&self.binary);
        let output = command.args(words).arg("--config").arg(&self.config).kill_on_drop(true).output().await?;
        let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        if output.status.success() { Ok(text) } else { bail!(text) }
    }

    pub fn edit_config(&self, from: &str, to: &str) -> Result<()> {
        Ok(std::fs::write(&self.config, std::fs::read_to_string(&self.config)?.replace(from, to))?)
    }

    pub fn url(&self, user: &str) -> String {
        self.database.url_at(user, self.port)
    }

    /// The status and the body of a page of the admin server.
    pub async fn get(&self, path: &str) -> Result<(u16, String)> {
        let (mut stream, mut response) = (TcpStream::connect(("127.0.0.1", self.admin_port)).await?, String::new());
        stream.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes()).await?;
        stream.read_to_string(&mut response).await?;
        let (head, body) = response.split_once("\r\n\r\n").unwrap_or_default();
        Ok((head.split(' ').nth(1).unwrap_or_default().parse()?, body.into()))
    }

    pub async fn wait_until_ready(&mut self) -> Result<()> {
        wait_until(&format!("region {} is ready", self.name), async || {
            if self.sidecar.as_mut().and_then(Process::outcome).is_some() {
                bail!("the sidecar of region {} stopped. {}", self.name, last_lines(&self.log));
            }
            Ok(matches!(self.get("/ready").await, Ok((200, _))).then_some(()))
        })
        .await
    }
}

impl<S: Server> Cluster<S> {
    /// `settings` are further lines for each sidecar's file. `folder` must be empty.
    pub async fn start(binary: &Path, folder: &Path, round_trip: Duration, settings: &str) -> Result<Self> {
        let mut cluster = Self::prepare(binary, folder, round_trip, settings, &REGIONS).await?;
        cluster.start_sidecars().await?;
        Ok(cluster)
    }

    /// Starts the databases of these regions, and no sidecar yet.
    pub async fn prepare(
        binary: &Path,
        folder: &Path,
        round_trip: Duration,
        settings: &str,
        names: &[&'static str],
    ) -> Result<Self> {
        // PostgreSQL's data folder holds the password, so clusters that share that can share a template.
        static PASSWORD: LazyLock<String> = LazyLock::new(|| Alphanumeric.sample_string(&mut rand::rng(), 16));
        let (password, secret) = (PASSWORD.clone(), Alphanumeric.sample_string(&mut rand::rng(), 48));
        let plan = Plan {
            binary: binary.into(),
            folder: folder.into(),
            round_trip,
            settings: settings.into(),
            password,
            secret,
        };
        let sites = try_join_all(names.iter().map(|name| plan.site(name))).await?;
        let mut cluster = Self { sites, links: Vec::new(), plan };
        (0..names.len()).try_for_each(|region| cluster.configure(region))?;
        Ok(cluster)
    }

    /// Starts one more region's database, and writes its settings. The others' stay as they are.
    pub async fn add_site(&mut self, name: &'static str) -> Result<&mut Site<S>> {
        let region = self.sites.len();
        self.sites.push(self.plan.site(name).await?);
        self.configure(region)?;
        Ok(&mut self.sites[region])
    }

    fn configure(&mut self, from: usize) -> Result<()> {
        let (Site { name, port, admin_port, peer_port, database, config, .. }, Plan { secret, settings, .. }) =
            (&self.sites[from], &self.plan);
        let mut text = format!(
            "region = \"{name}\"\nbootstrap_region = \"{}\"\ndata_dir = {:?}\n\
             backend = \"{}\"\nlisten = \"127.0.0.1:{port}\"\n\
             peer_listen = \"127.0.0.1:{peer_port}\"\nadmin_listen = \"127.0.0.1:{admin_port}\"\n\
             cluster_secret = \"{secret}\"\n{settings}\n[regions]\n{name} = \"127.0.0.1:{peer_port}\"\n",
            self.sites[0].name,
            self.sites[from].data_dir,
            database.url(S::SIDECAR),
        );
        for (to, peer) in self.sites.iter().enumerate().filter(|(to, _)| *to != from) {
            let link = Link::open(peer.peer_port, self.plan.round_trip)?;
            writeln!(text, "{} = \"127.0.0.1:{}\"", peer.name, link.port)?;
            self.links.push(((from, to), link));
        }
        let mut file =
            std::os::unix::fs::OpenOptionsExt::mode(std::fs::File::options().write(true).create_new(true), 0o600)
                .open(config)?;
        Ok(std::io::Write::write_all(&mut file, text.as_bytes())?)
    }

    pub async fn start_sidecars(&mut self) -> Result<()> {
        self.sites.iter_mut().try_for_each(Site::start_sidecar)?;
        self.wait_until_ready().await
    }

    /// Cuts the link between two regions, or heals that.
    pub fn set_link_cut(&self, one: usize, other: usize, cut: bool) {
        self.links
            .iter()
            .filter(|(ends, _)| [(one, other), (other, one)].contains(ends))
            .for_each(|(_, link)| link.set_cut(cut));
    }

    pub async fn wait_until_ready(&mut self) -> Result<()> {
        for site in &mut self.sites {
            site.wait_until_ready().await?;
        }
        Ok(())
    }

    /// Delays what one region sends to another.
    pub fn set_lag(&self, from: usize, to: usize, lag: Duration) {
        self.links.iter().filter(|(ends, _)| *ends == (from, to)).for_each(|(_, link)| link.set_lag(lag));
    }

    /// Cuts a region off from the others, or heals that.
    pub fn set_cut_off(&self, region: usize, cut: bool) {
        self.links
            .iter()
            .filter(|((from, to), _)| *from == region || *to == region)
            .for_each(|(_, link)| link.set_cut(cut));
    }
}
