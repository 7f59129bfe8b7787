//! rowhome as it ships: stock servers, and no setting changed.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use testbed::{Cluster, Server, Site};

pub async fn prepare<S: Server>(folder: &Path, round_trip: Duration) -> Result<Cluster<S>> {
    // The sidecar that cargo built beside this program.
    let binary = std::env::current_exe()?.ancestors().nth(2).context("no target folder")?.join("rowhome");
    ensure!(binary.exists(), "{} is not built; run `make bench`", binary.display());
    let cluster = Cluster::<S>::prepare(&binary, folder, round_trip, "", &testbed::REGIONS).await?;
    for site in &cluster.sites {
        site.database.allow_settings().await?;
    }
    Ok(cluster)
}

pub async fn start<S: Server>(folder: &Path, round_trip: Duration) -> Result<Cluster<S>> {
    let mut cluster = prepare(folder, round_trip).await?;
    cluster.start_sidecars().await?;
    Ok(cluster)
}

pub async fn metric<S: Server>(site: &Site<S>, name: &str) -> Result<f64> {
    let (_, page) = site.get("/metrics").await?;
    let value = page.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' ')?.parse().ok());
    value.with_context(|| format!("there is no metric {name}"))
}
