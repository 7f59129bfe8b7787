//! Puts a sidecar together: a region, its ports, and an engine's database and clients.

mod backend;
mod door;
mod keeper;

use std::sync::Arc;

use anyhow::{Context, Result};
use consensus::proto::Roster;
use consensus::storage::{DurableLog, StorageError};
use consensus::{COLORS, Vector, transport};
use parking_lot::Mutex;
use tokio::sync::watch;

pub use self::backend::{AnyEngine, Arrival, Engine};
use crate::admin::{self, Admin};
use crate::applier::Current;
use crate::control;
use crate::listen::bind;
use crate::region::Region;
use crate::settings::Settings;

const LEAVING_TIME_MAX: std::time::Duration = std::time::Duration::from_secs(1);

/// What an engine's part of a sidecar is given.
pub struct Host<'a> {
    settings: &'a Settings,
    region: &'a Arc<Region>,
    lives: watch::Sender<Current>,
    /// A database that is not the cluster's may be replaced by a copy.
    overwrite: bool,
    /// Where the logs ended when this process opened them, until the database is compared with that.
    logged_at_start: Mutex<Option<Vector>>,
}

pub enum Exit {
    Stopped,
    /// Its log has become another, which only a new process can open.
    StartAgain,
}

pub fn open_log(settings: &Settings) -> Result<DurableLog> {
    let in_data_dir =
        || format!("`data_dir` {} must be writable, and used by this sidecar alone", settings.data_dir.display());
    // The log holds every row, so it is for its owner's eyes only.
    let folder = settings.data_dir.join("log");
    std::os::unix::fs::DirBuilderExt::mode(std::fs::DirBuilder::new().recursive(true), 0o700)
        .create(&folder)
        .with_context(in_data_dir)?;
    match DurableLog::open(&folder, &settings.region, &Roster::founded(&settings.regions)) {
        Err(error @ StorageError::Disk(_)) => Err(error).with_context(in_data_dir),
        log => Ok(log?),
    }
}

/// Runs until `stop`, or until something fails that a restart would not mend. A witness has no engine.
pub async fn run(
    engine: Option<&dyn AnyEngine>,
    settings: &Settings,
    overwrite: bool,
    stop: impl Future<Output = ()>,
) -> Result<Exit> {
    let (peers, admins) =
        (bind("peer_listen", settings.peer_listen).await?, bind("admin_listen", settings.admin_listen).await?);
    let (lives, life) = watch::channel(None);
    let clients = match settings.listen {
        Some(address) => Some((bind("listen", address).await?, address)),
        None => None,
    };
    let (region, drive) = Region::start(Arc::new(open_log(settings)?), settings)?;
    let logged_at_start = region.look(|core, _| {
        (!core.node().is_forgetful()).then(|| (0..COLORS).map(|color| core.node().last_index(color)).collect())
    });
    tokio::spawn(admin::serve(admins, Admin::new(region.clone(), settings.admin_token.clone(), life.clone())));

    let (receiver, listener, last_life) = (region.clone(), region.clone(), life.clone());
    let receive = move |messages: Vec<_>| {
        if !messages.is_empty() {
            receiver
                .with(|core, now| messages.into_iter().for_each(|(from, message)| core.receive(from, message, now)));
        }
    };
    let converse = move |talk| drop(tokio::spawn(control::answer(talk, listener.clone(), life.clone())));
    let stopped = async {
        stop.await;
        tracing::info!("shutting down: open transactions have {:?} to finish", settings.drain_time);
        region.drain(settings.drain_time).await;
        let life = last_life.borrow().clone();
        if let Some(life) = life
            && !matches!(tokio::time::timeout(LEAVING_TIME_MAX, life.database.leave()).await, Ok(Ok(())))
        {
            tracing::warn!("the database's settings could not be put back");
        }
    };
    let host = Host { settings, region: &region, lives, overwrite, logged_at_start: logged_at_start.into() };
    let keep = match engine.zip(clients) {
        Some((engine, (clients, address))) => {
            tracing::info!("region {} listens for clients on {address}", settings.region);
            engine.serve(host, clients)
        }
        None => Box::pin(keeper::keep_none(&region)),
    };
    let drive = tokio::spawn(drive);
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
        Err(error) = keep => Err(error),
        never = crate::verify::in_background(settings, &region) => match never {},
        () = stopped => Ok(Exit::Stopped),
    }
}
