//! The systems that are compared, each with three regions.

mod galera;
pub mod pgbouncer;
mod primary;
pub mod rowhome;

use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use anyhow::Result;
use futures_util::future::try_join_all;
use tempfile::TempDir;
use testbed::{Cluster, Mysql, Postgres, Server};

use self::galera::Galera;
use self::primary::Primary;
use crate::client::{Client, Engine};

pub const REGIONS: usize = 3;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Postgres,
    Mariadb,
    /// rowhome on PostgreSQL, with every row fixed to the first region.
    Frozen,
    Primary,
    Galera,
}

impl Kind {
    pub const ALL: [Self; 5] = [Self::Postgres, Self::Mariadb, Self::Frozen, Self::Primary, Self::Galera];
    pub const ROWHOME: [Self; 2] = [Self::Postgres, Self::Mariadb];

    /// For the command line.
    pub fn word(self) -> &'static str {
        ["postgres", "mariadb", "frozen", "primary", "galera"][self as usize]
    }

    pub fn name(self) -> &'static str {
        ["rowhome, PostgreSQL", "rowhome, MariaDB", "rowhome, frozen", "Single primary", "Galera"][self as usize]
    }
}

pub enum Servers {
    Postgres(Cluster<Postgres>),
    Mysql(Cluster<Mysql>),
    Primary(Primary),
    Galera(Galera),
}

pub struct System {
    pub kind: Kind,
    pub engine: Engine,
    /// Where each region's clients connect.
    pub ports: Vec<u16>,
    pub password: String,
    pub servers: Servers,
    /// Declared last, so that the servers end first.
    _folder: TempDir,
}

/// A folder that the servers' own account can enter.
pub fn scratch() -> Result<TempDir> {
    Ok(tempfile::Builder::new().prefix("rowhome-bench-").permissions(PermissionsExt::from_mode(0o711)).tempdir()?)
}

fn entries<S: Server>(cluster: &Cluster<S>) -> (Vec<u16>, String) {
    (cluster.sites.iter().map(|site| site.port).collect(), cluster.sites[0].database.password().into())
}

impl System {
    pub async fn start(kind: Kind, round_trip: Duration) -> Result<Self> {
        let (folder, password) = (scratch()?, format!("{:x}", rand::random::<u64>()));
        let servers = match kind {
            Kind::Postgres | Kind::Frozen => Servers::Postgres(rowhome::start(folder.path(), round_trip).await?),
            Kind::Mariadb => Servers::Mysql(rowhome::start(folder.path(), round_trip).await?),
            Kind::Primary => Servers::Primary(Primary::start(folder.path(), round_trip, &password).await?),
            Kind::Galera => Servers::Galera(Galera::start(folder.path(), round_trip, &password).await?),
        };
        let (engine, (ports, password)) = match &servers {
            Servers::Postgres(cluster) => (Engine::Postgres, entries(cluster)),
            Servers::Mysql(cluster) => (Engine::Mysql, entries(cluster)),
            Servers::Primary(primary) => (Engine::Postgres, (primary.ports(), password)),
            Servers::Galera(galera) => (Engine::Mysql, (galera.ports(), password)),
        };
        Ok(Self { kind, engine, ports, password, servers, _folder: folder })
    }

    pub async fn connect(&self, region: usize) -> Result<Client> {
        Client::connect(self.engine, self.ports[region % REGIONS], &self.password).await
    }

    /// One client for each of these regions.
    pub async fn clients(&self, regions: impl IntoIterator<Item = usize>) -> Result<Vec<Client>> {
        let (regions, mut clients) = (Vec::from_iter(regions), Vec::new());
        for some in regions.chunks(24) {
            clients.extend(try_join_all(some.iter().map(|region| self.connect(*region))).await?);
        }
        Ok(clients)
    }

    /// Takes each table's name and columns.
    pub async fn create(&self, tables: &[(&str, &str)]) -> Result<()> {
        let mut client = self.connect(0).await?;
        for (name, columns) in tables {
            client.run(&format!("create table {name} ({columns})")).await?;
            if self.kind == Kind::Frozen {
                client.run(&format!("select rowhome.place('fix', '{}', '{name}')", testbed::REGIONS[0])).await?;
            }
        }
        Ok(())
    }

    /// Gives each database's planner the tables' sizes, as its own upkeep would within a minute.
    pub async fn analyze(&self) -> Result<()> {
        let regions = if self.kind == Kind::Primary { 1 } else { REGIONS };
        for region in (0..regions).filter(|_| self.engine == Engine::Postgres) {
            self.connect(region).await?.run_all(["select", "analyze"]).await?;
        }
        Ok(())
    }

    /// Kills all that runs in a region other than the first.
    pub async fn lose(servers: &mut Servers, region: usize) -> Result<()> {
        match servers {
            Servers::Postgres(cluster) => {
                cluster.set_cut_off(region, true);
                cluster.sites[region].sidecar = None;
                cluster.sites[region].database.kill().await?;
            }
            Servers::Mysql(cluster) => {
                cluster.set_cut_off(region, true);
                cluster.sites[region].sidecar = None;
                cluster.sites[region].database.kill();
            }
            Servers::Primary(primary) => primary.lose(region).await?,
            Servers::Galera(galera) => galera.lose(region),
        }
        Ok(())
    }
}
