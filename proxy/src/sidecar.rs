//! Puts a sidecar together, and takes its database up again whenever it is lost.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use adapters::{Identity, OpenError};
use anyhow::{Context, Result};
use consensus::storage::DurableLog;
use consensus::transport::{self, Credentials, Link};
use tokio::net::TcpListener;
use tokio::sync::watch;

use crate::admin;
use crate::applier::Life;
use crate::config::{Backend, Config};
use crate::engine::{self, Engine};
use crate::listen::bind;
use crate::region::Region;
use crate::region::core::Recovered;

const RECOVERY_GAP: Duration = Duration::from_millis(200);
const ALARM_GAP: Duration = Duration::from_secs(1);

/// Runs until something fails that a restart would not mend.
pub async fn run(config: Config) -> Result<Infallible> {
    let names: Vec<_> = config.regions.iter().map(|(name, _)| name.clone()).collect();
    let me = names.iter().position(|name| *name == config.region).context("`region` is not in [regions]")?;
    let (clients, peers) = (bind("listen", config.listen).await?, bind("peer_listen", config.peer_listen).await?);
    let admins = bind("admin_listen", config.admin_listen).await?;

    let in_data_dir =
        || format!("`data_dir` {} must be writable, and used by this sidecar alone", config.data_dir.display());
    // The log holds every row, so it is for its owner's eyes only.
    let folder = config.data_dir.join("log");
    std::os::unix::fs::DirBuilderExt::mode(std::fs::DirBuilder::new().recursive(true), 0o700)
        .create(&folder)
        .with_context(in_data_dir)?;
    let log = Arc::new(DurableLog::open(&folder, &names, me).with_context(in_data_dir)?);
    let identity = Identity { region: me, regions: names.len(), log_id: log.identity().log_id };

    let credentials = Arc::new(Credentials::new(&config.cluster_secret, log.clone()));
    let link = |(peer, (name, address)): (usize, &(String, String))| {
        (peer != me)
            .then(|| Link::open(credentials.clone(), peer, address))
            .transpose()
            .with_context(|| format!("`regions.{name}`"))
    };
    let links = config.regions.iter().enumerate().map(link).collect::<Result<_>>()?;
    let (region, drive) = Region::start(log, links)?;
    let receiver = region.clone();
    let receive = move |from, messages: Vec<_>| {
        receiver.with(|core, now| messages.into_iter().for_each(|message| core.receive(from, message, now)));
    };

    tracing::info!("region {} listens for clients on {}", config.region, config.listen);
    tokio::spawn(admin::serve(admins, region.clone()));
    let keeper = tokio::spawn(async move {
        match &config.backend {
            Backend::Postgres(engine) => keep_database(&**engine, &config, identity, region, clients).await,
            Backend::Mysql(engine) => keep_database(engine, &config, identity, region, clients).await,
        }
    });
    tokio::select! {
        error = drive => Err(error.into()),
        ended = transport::listen(peers, credentials, receive) => Err(anyhow::anyhow!("`peer_listen` failed: {ended:?}")),
        ended = keeper => ended?,
    }
}

async fn keep_database<E: Engine>(
    engine: &E,
    config: &Config,
    identity: Identity,
    region: Arc<Region>,
    clients: TcpListener,
) -> Result<Infallible> {
    let (lives, life) = watch::channel(None);
    tokio::spawn(engine::serve::<E>(clients, life, config.max_connections));
    let mut reported = String::new();
    loop {
        let opened = engine.open(identity, config.applier_patience).await;
        *region.alarm.lock() =
            opened.as_ref().err().filter(|error| matches!(error, OpenError::Stuck(_))).map(OpenError::to_string);
        match opened {
            Ok((database, stored)) => {
                let recovered = Recovered {
                    applied: stored.applied,
                    markers: stored.markers.into_iter().collect(),
                    labels: stored.labels,
                };
                region.with(|core, _| core.recover(recovered))?;
                tracing::info!("the database is taken up");
                reported.clear();
                let life = Arc::new(Life::new(database, region.clone(), config));
                lives.send_replace(Some(life.clone()));
                let ended = life.run().await;
                lives.send_replace(None);
                life.end().await;
                tracing::warn!("the database is lost, and all clients are disconnected: {}", ended?);
            }
            Err(OpenError::Unusable(fault)) => anyhow::bail!(fault),
            Err(error) if error.to_string() == reported => {}
            Err(error) => {
                reported = error.to_string();
                tracing::warn!("{reported}");
            }
        }
        let is_stuck = region.alarm.lock().is_some();
        tokio::time::sleep(if is_stuck { ALARM_GAP } else { RECOVERY_GAP }).await;
    }
}
