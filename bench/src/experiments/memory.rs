//! What an idle sidecar takes, and each idle connection to it.

use std::time::Duration;

use anyhow::{Context, Result};
use testbed::{Cluster, Mysql, Postgres, Server};

use super::number_after;
use crate::ROUND_TRIP;
use crate::client::{Client, Engine};
use crate::report::Report;
use crate::systems::{Kind, rowhome, scratch};

const CONNECTIONS: usize = 1000;
const IDLE: Duration = Duration::from_secs(3);

/// Resident kilobytes, and the part of a core that it takes, once it has been idle for a while.
async fn at_rest(process: u32) -> Result<(f64, f64)> {
    let busy_nanoseconds = || -> Result<f64> {
        let threads = std::fs::read_dir(format!("/proc/{process}/task"))?.flatten();
        let times = threads.filter_map(|thread| std::fs::read_to_string(thread.path().join("schedstat")).ok());
        times.map(|text| number_after(&text, "")).sum()
    };
    let before = busy_nanoseconds()?;
    tokio::time::sleep(IDLE).await;
    let kilobytes = 1.024 * number_after(&std::fs::read_to_string(format!("/proc/{process}/status"))?, "VmRSS:")?;
    Ok((kilobytes, (busy_nanoseconds()? - before) / IDLE.as_nanos() as f64))
}

async fn measure<S: Server>(mut cluster: Cluster<S>, engine: Engine) -> Result<Vec<String>> {
    cluster.start_sidecars().await?;
    let site = &cluster.sites[0];
    let connect = async || Client::connect(engine, site.port, site.database.password()).await;
    let sidecar = site.sidecar.as_ref().context("the sidecar is gone")?.id();
    connect().await?.run_all(["create table record (id int primary key)", "insert into record values (1)"]).await?;
    let ((alone, share), mut clients) = (at_rest(sidecar).await?, Vec::new());
    for _ in 0..CONNECTIONS {
        let mut client = connect().await?;
        client.run("select id from record where id = 1").await?;
        clients.push(client);
    }
    let each = (at_rest(sidecar).await?.0 - alone) / CONNECTIONS as f64;
    Ok(vec![format!("{:.0} MB", alone / 1000.0), format!("{each:.0} KB"), format!("{:.1}%", 100.0 * share)])
}

pub async fn run(report: &Report) -> Result<()> {
    let mut rows = Vec::new();
    for kind in report.among(&Kind::ROWHOME) {
        let (folder, room) = (scratch()?, format!("--max_connections={}", CONNECTIONS + 100));
        let cells = if kind == Kind::Mariadb {
            let mut cluster = rowhome::prepare::<Mysql>(folder.path(), ROUND_TRIP).await?;
            cluster.sites[0].database.kill();
            cluster.sites[0].database.start_with(&[&room]).await?;
            measure(cluster, Engine::Mysql).await?
        } else {
            let mut cluster = rowhome::prepare::<Postgres>(folder.path(), ROUND_TRIP).await?;
            cluster.sites[0].database.kill().await?;
            cluster.sites[0].database.start_with(&room).await?;
            measure(cluster, Engine::Postgres).await?
        };
        rows.push([vec![kind.name().into()], cells].concat());
    }
    report.table(&["System", "An idle sidecar", "Each idle connection", "Part of a core when idle"], &rows)
}
