//! A PostgreSQL primary in the first region, which waits for one of two standbys. All clients use the primary.

use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use testbed::{ADMIN, APP, Link, Postgres, REGIONS, Server, wait_until};

pub struct Primary {
    /// From each other region.
    links: Vec<Link>,
    servers: Vec<Postgres>,
}

impl Primary {
    pub async fn start(folder: &Path, round_trip: Duration, password: &str) -> Result<Self> {
        let (mut servers, mut links) = (vec![Postgres::create(&folder.join(REGIONS[0]), password).await?], Vec::new());
        for name in &REGIONS[1..] {
            let link = Link::open(servers[0].port, round_trip)?;
            servers.push(servers[0].standby(&folder.join(name), link.port, name).await?);
            links.push(link);
        }
        let admin = servers[0].connect(ADMIN, APP).await?;
        let standbys = REGIONS[1..].join(", ");
        admin.batch_execute(&format!("alter system set synchronous_standby_names = 'any 1 ({standbys})'")).await?;
        admin.batch_execute("select pg_reload_conf()").await?;
        let quorum = "select from pg_stat_replication where sync_state = 'quorum'";
        wait_until("both standbys follow", async || Ok((admin.query(quorum, &[]).await?.len() == 2).then_some(())))
            .await?;
        Ok(Self { links, servers })
    }

    pub fn ports(&self) -> Vec<u16> {
        [self.servers[0].port].into_iter().chain(self.links.iter().map(|link| link.port)).collect()
    }

    pub async fn lose(&mut self, region: usize) -> Result<()> {
        self.links[region - 1].set_cut(true);
        self.servers[region].kill().await
    }
}
