//! Gives a database back as a plain one.

use anyhow::{Context, Result, bail, ensure};
use consensus::COLORS;
use consensus::storage::{Disk, DurableLog};
use protocol::Entry;
use sidecar::engine::Identity;
use sidecar::host::{AnyEngine, open_log};

use crate::config::Config;

pub async fn uninstall(config: &Config, force: bool) -> Result<()> {
    let server = config.backend.engine().context("a witness has no database")?;
    // Only one process can have the log open.
    let log = open_log(config).context("stop this region's sidecar first")?;
    ensure!(server.inspect().await?.is_installed, "rowhome is not installed in this database");
    let lacking = if force { Ok(0) } else { unapplied(server, config, &log).await };
    let lacking = lacking.context("what the database has cannot be told; --force goes on all the same")?;
    ensure!(
        lacking == 0,
        "the log has {lacking} transactions that the database lacks; let the sidecar catch up, or pass --force to lose them"
    );
    server.uninstall().await?;
    println!("The database is a plain one again. {} is of no more use.", config.data_dir.display());
    Ok(())
}

/// How many transactions the log has, committed or not, and the database does not.
async fn unapplied(engine: &dyn AnyEngine, config: &Config, log: &DurableLog) -> Result<usize> {
    if log.notes().is_filling {
        bail!("it holds part of a copy");
    }
    let identity = Identity { region: log.identity().region as usize, log_id: log.identity().log_id };
    let (stored, mut count) = (engine.stored(identity, config.applier_patience).await?, 0);
    for color in 0..COLORS {
        for index in stored.applied.get(color).unwrap_or(&0) + 1..=log.state(color)?.last_index {
            let entry = Entry::read(log.payload(color, index)?)?;
            count += usize::from(
                entry.is_transaction() && !(color == identity.region && stored.markers.contains(&entry.marker)),
            );
        }
    }
    Ok(count)
}
