//! Three regions, each a database and its sidecar, joined by delayed links.

use std::fmt::Write as _;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, bail};
use nix::sys::signal::Signal;
use rand::distr::{Alphanumeric, SampleString};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::process::last_lines;
use crate::{ADMIN, Link, Postgres, Process, Server, free_port, wait_until};

pub const REGIONS: [&str; 3] = ["eu", "us", "ap"];

pub struct Site<S = Postgres> {
    pub name: &'static str,
    /// Where clients connect.
    pub port: u16,
    pub admin_port: u16,
    pub peer_port: u16,
    pub config: PathBuf,
    pub log: PathBuf,
    /// Declared before the database, so that it ends first.
    pub sidecar: Option<Process>,
    pub database: S,
    binary: PathBuf,
}

pub struct Cluster<S = Postgres> {
    pub sites: Vec<Site<S>>,
    /// From one region to another.
    links: Vec<((usize, usize), Link)>,
}

impl<S: Server> Site<S> {
    pub fn start_sidecar(&mut self) -> Result<()> {
        self.sidecar = None;
        self.sidecar =
            Some(Process::start(&[&self.binary, &"run", &"--config", &self.config], None, Signal::SIGKILL, &self.log)?);
        Ok(())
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
        let [password, secret] = [16, 48].map(|length| Alphanumeric.sample_string(&mut rand::rng(), length));
        let create = async |name: &str| S::create(&folder.join(format!("{name}-{}", S::SCHEME)), &password).await;
        let databases: [S; 3] = tokio::try_join!(create(REGIONS[0]), create(REGIONS[1]), create(REGIONS[2]))?.into();
        let site = |(name, database)| Site {
            name,
            port: free_port(),
            admin_port: free_port(),
            peer_port: free_port(),
            config: folder.join(format!("{name}.toml")),
            log: folder.join(format!("{name}-rowhome.log")),
            sidecar: None,
            database,
            binary: binary.into(),
        };
        let mut cluster = Self { sites: REGIONS.into_iter().zip(databases).map(site).collect(), links: Vec::new() };

        for (from, site) in cluster.sites.iter().enumerate() {
            let Site { name, port, admin_port, peer_port, database, .. } = site;
            let mut config = format!(
                "region = \"{name}\"\nbootstrap_region = \"{}\"\ndata_dir = {:?}\n\
                 backend = \"{}\"\nlisten = \"127.0.0.1:{port}\"\n\
                 peer_listen = \"127.0.0.1:{peer_port}\"\nadmin_listen = \"127.0.0.1:{admin_port}\"\n\
                 cluster_secret = \"{secret}\"\n{settings}\n[regions]\n{name} = \"127.0.0.1:{peer_port}\"\n",
                REGIONS[0],
                folder.join(format!("{name}-rowhome")),
                database.url(ADMIN),
            );
            for (to, peer) in cluster.sites.iter().enumerate().filter(|(to, _)| *to != from) {
                let link = Link::open(peer.peer_port, round_trip)?;
                writeln!(config, "{} = \"127.0.0.1:{}\"", peer.name, link.port)?;
                cluster.links.push(((from, to), link));
            }
            let mut file =
                std::os::unix::fs::OpenOptionsExt::mode(std::fs::File::options().write(true).create_new(true), 0o600)
                    .open(&site.config)?;
            std::io::Write::write_all(&mut file, config.as_bytes())?;
        }
        cluster.sites.iter_mut().try_for_each(Site::start_sidecar)?;
        cluster.wait_until_ready().await?;
        Ok(cluster)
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
