//! Puts a sidecar together.

use std::sync::Arc;

use adapters::{Database, postgres};
use anyhow::{Context, Result};
use consensus::proto::Roster;
use consensus::storage::{DurableLog, StorageError};
use consensus::{COLORS, transport};
use tokio::sync::{Semaphore, watch};

use crate::admin::{self, Admin};
use crate::config::{Backend, Config};
use crate::control;
use crate::engine::{self, Engine};
use crate::keeper::Keeper;
use crate::listen::bind;
use crate::region::Region;

pub enum Exit {
    Stopped,
    /// Its log has become another, which only a new process can open.
    StartAgain,
}

pub(crate) fn open_log(config: &Config) -> Result<DurableLog> {
    let in_data_dir =
        || format!("`data_dir` {} must be writable, and used by this sidecar alone", config.data_dir.display());
    // The log holds every row, so it is for its owner's eyes only.
    let folder = config.data_dir.join("log");
    std::os::unix::fs::DirBuilderExt::mode(std::fs::DirBuilder::new().recursive(true), 0o700)
        .create(&folder)
        .with_context(in_data_dir)?;
    match DurableLog::open(&folder, &config.region, &Roster::founded(&config.regions)) {
        Err(error @ StorageError::Disk(_)) => Err(error).with_context(in_data_dir),
        log => Ok(log?),
    }
}

/// Runs until `stop`, or until something fails that a restart would not mend.
pub async fn run(config: Config, overwrite: bool, stop: impl Future<Output = ()>) -> Result<Exit> {
    match &config.backend {
        Backend::Postgres(engine) => run_with(Some(&**engine), &config, overwrite, stop).await,
        Backend::Mysql(engine) => run_with(Some(engine), &config, overwrite, stop).await,
        Backend::Redis(engine) => run_with(Some(engine), &config, overwrite, stop).await,
        Backend::Witness => run_with(None::<&postgres::Backend>, &config, overwrite, stop).await,
    }
}

async fn run_with<E: Engine>(
    engine: Option<&E>,
    config: &Config,
    overwrite: bool,
    stop: impl Future<Output = ()>,
) -> Result<Exit> {
    let (peers, admins) =
        (bind("peer_listen", config.peer_listen).await?, bind("admin_listen", config.admin_listen).await?);
    let (lives, life) = watch::channel(None);
    let clients = match config.listen {
        Some(address) => Some((bind("listen", address).await?, address)),
        None => None,
    };
    let (region, drive) = Region::start(Arc::new(open_log(config)?), config)?;
    if let Some((clients, address)) = clients {
        tokio::spawn(engine::serve::<E>(clients, life.clone(), engine::Door::new(config, &region.metrics)));
        tracing::info!("region {} listens for clients on {address}", config.region);
    }
    let logged_at_start = region.look(|core, _| {
        (!core.node().is_forgetful()).then(|| (0..COLORS).map(|color| core.node().last_index(color)).collect())
    });
    let shown = life.clone();
    let legends = Box::new(move || {
        let life = shown.borrow().clone();
        life.map(|life| life.database.legends()).unwrap_or_default()
    });
    let admin =
        Admin { region: region.clone(), token: config.admin_token.clone(), legends, easel: Semaphore::new(1).into() };
    tokio::spawn(admin::serve(admins, admin));

    let (receiver, listener) = (region.clone(), region.clone());
    let receive = move |messages: Vec<_>| {
        if !messages.is_empty() {
            receiver
                .with(|core, now| messages.into_iter().for_each(|(from, message)| core.receive(from, message, now)));
        }
    };
    let converse = move |talk| drop(tokio::spawn(control::answer(talk, listener.clone(), life.clone())));
    let stopped = async {
        stop.await;
        tracing::info!("shutting down: open transactions have {:?} to finish", config.drain_time);
        region.drain(config.drain_time).await;
    };
    let (drive, keeper) = (
        tokio::spawn(drive),
        Keeper { config, region: &region, lives, overwrite, logged_at_start: logged_at_start.into() },
    );
    tokio::select! {
        biased;
        reason = region.mesh.restart() => {
            tracing::warn!("starting again as a member that has forgotten, since {reason}");
            Ok(Exit::StartAgain)
        }
        error = drive => match error? {
            StorageError::Retired => Ok(Exit::StartAgain),
            error => Err(error.into()),
        },
        ended = transport::listen(peers, region.mesh.clone(), receive, converse) => Err(anyhow::anyhow!("`peer_listen` failed: {ended:?}")),
        Err(error) = keeper.run(engine) => Err(error),
        never = crate::verify::in_background(config, &region) => match never {},
        () = stopped => Ok(Exit::Stopped),
    }
}
