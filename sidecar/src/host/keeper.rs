//! Gives the region a database that it can trust: adopts, replays or copies it, and takes it up again whenever it is lost.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};
use colorstore::Labels;
use consensus::COLORS;
use consensus::proto::Base;
use consensus::storage::StorageError;
use protocol::Recovered;
use tokio::sync::watch;

use super::{Engine, Host};
use crate::applier::unfinished::{self, Settled};
use crate::applier::{Current, Life};
use crate::control::copy;
use crate::engine::{Identity, OpenError, Stored};
use crate::region::{EntryId, Giver, Region};

const RECOVERY_GAP: Duration = Duration::from_millis(200);
const ALARM_GAP: Duration = Duration::from_secs(1);

pub struct Keeper<'a, D> {
    pub host: Host<'a>,
    /// For the door, which needs the database's own type.
    pub lives: watch::Sender<Current<D>>,
}

/// A new log may turn out to be that of a region which the others knew before.
async fn await_acceptance(region: &Region) {
    while region.log.notes().is_blank && !region.mesh.is_accepted() {
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}

/// For a witness, which has no database to keep.
pub async fn keep_none(region: &Region) -> Result<Infallible> {
    await_acceptance(region).await;
    region.log.note(|notes| notes.is_blank = false)?;
    std::future::pending().await
}

fn unusable(error: StorageError) -> OpenError {
    match error {
        StorageError::Retired => OpenError::Unavailable(error.to_string()),
        error => OpenError::Unusable(error.to_string()),
    }
}

impl<D: crate::engine::Database> Keeper<'_, D> {
    pub async fn run(&self, engine: &impl Engine<Database = D>) -> Result<Infallible> {
        let region = self.host.region;
        await_acceptance(region).await;
        let mut reported = String::new();
        loop {
            let lived = tokio::select! {
                lived = self.live(engine) => match lived {
                    Err(OpenError::Incomplete(reason)) => Ok(self.want_copy(&reason)),
                    lived => lived,
                },
                () = region.health.repair_ordered() => Ok("an operator has asked for a repair".into()),
            };
            // A region that was added may be needed for a majority, even for that which would remove it again.
            let lived = lived.map_err(|error| match error {
                OpenError::Unusable(_) | OpenError::Foreign { .. } if region.log.identity().since > 0 => {
                    OpenError::Stuck(error.to_string())
                }
                error => error,
            });
            self.host.lives.send_replace(None);
            if let Some(life) = self.lives.send_replace(None) {
                life.end().await;
            }
            region.health.closed(lived.as_ref().err());
            match lived {
                Ok(reason) => {
                    tracing::warn!("the database is lost, and all clients are disconnected: {reason}");
                    reported.clear();
                }
                Err(OpenError::Unusable(fault)) => bail!(fault),
                Err(error @ OpenError::Foreign { .. }) => bail!(error),
                Err(error) if error.to_string() == reported => {}
                Err(error) => {
                    reported = error.to_string();
                    tracing::warn!("{reported}");
                }
            }
            let is_stuck = region.health.alarm().is_some();
            tokio::time::sleep(if is_stuck { ALARM_GAP } else { RECOVERY_GAP }).await;
        }
    }

    fn identity(&self) -> Identity {
        Identity { region: self.host.region.number, log_id: self.host.region.log.identity().log_id }
    }

    /// Only the bootstrap region of a new cluster says what the databases begin with.
    fn is_founding(&self) -> bool {
        self.host.region.number == 0
            && self.host.region.log.identity().generation == 0
            && self.host.region.log.notes().base() == Base::Unknown
    }

    /// Makes the database the cluster's, if it is not. Tells whether that took a copy.
    async fn prepare(&self, engine: &impl Engine) -> Result<bool, OpenError> {
        let (region, notes) = (self.host.region, self.host.region.log.notes());
        let (backend, found) = (self.host.settings.backend_name.clone(), engine.inspect().await);
        let copy = async || {
            region.health.set_obstacle(None);
            copy::take(region, engine, self.identity(), &backend).await?;
            *self.host.logged_at_start.lock() = None;
            Ok(true)
        };
        if notes.is_filling && notes.filled_backend == backend || region.health.wanted_copy().is_some() {
            return copy().await;
        }
        let found = found?;
        if found.is_installed || self.is_founding() {
            region.health.set_kind(&found.kind);
        }
        if found.is_installed && !notes.is_filling {
            return Ok(false);
        }
        let mut kinds = (0..COLORS).filter_map(|peer| Some(region.mesh.news(peer)?.0.kind));
        if let Some(kind) = kinds.find(|kind| !kind.is_empty() && *kind != found.kind) {
            return Err(OpenError::Stuck(format!(
                "its database has {}, and the cluster's have {kind}; make it alike",
                found.kind
            )));
        }
        region.health.record(None);
        let is_whole = region.look(|core, _| (0..COLORS).all(|color| core.node().cut(color) == 0));
        match (found.sample, notes.base()) {
            _ if self.is_founding() => {
                let blockers: Vec<_> =
                    engine.check().await?.iter().filter(|it| it.is_blocker).map(|it| format!("\n  {it}")).collect();
                if !blockers.is_empty() {
                    return Err(OpenError::Unusable(format!(
                        "the database cannot be adopted as it is:{}",
                        blockers.concat()
                    )));
                }
            }
            (Some(sample), _) if !self.host.overwrite => {
                return Err(OpenError::Unusable(format!(
                    "the database is not empty (it has {sample}), and is not the cluster's; point `backend` at an empty one, \
                    or pass --overwrite to replace all that it holds"
                )));
            }
            (_, Base::Unknown) => {
                return Err(OpenError::Unavailable("waiting for the bootstrap region's first start".into()));
            }
            (None, Base::Empty) if is_whole && !found.is_restricted && !notes.is_filling => {}
            _ => return copy().await,
        }
        let labels = Labels::initial(region.log.roster().founders.len());
        engine.install(self.identity(), &Stored { applied: vec![0; COLORS], markers: Vec::new(), labels }).await?;
        Ok(false)
    }

    /// One life of the database. Gives the reason why it ended.
    async fn live<E: Engine<Database = D>>(&self, engine: &E) -> Result<String, OpenError> {
        let region = self.host.region;
        let is_copy = self.prepare(engine).await?;
        let (database, Stored { applied, markers, labels }) =
            match engine.open(self.identity(), self.host.settings.applier_patience).await {
                Err(OpenError::Foreign { log_id }) if self.host.overwrite && !self.is_founding() => {
                    self.ensure_no_members(log_id)?;
                    copy::ensure_unserved(engine).await?;
                    return Ok(self.want_copy("it is another cluster's"));
                }
                // A region that has yet to answer may know the log that it had.
                Err(error @ OpenError::Foreign { .. }) if region.log.notes().is_blank => {
                    return Err(OpenError::Stuck(error.to_string()));
                }
                Err(OpenError::Unfinished(change)) => {
                    return Ok(match unfinished::settle(region, engine, &change).await? {
                        Settled::Forgotten => "it gave up a schema change that is void".into(),
                        Settled::NeedsCopy => self.want_copy("it has an entry that is void"),
                    });
                }
                opened => opened?,
            };
        region.health.set_obstacle(None);
        // Capture is in place, so from here on nothing comes into the database except through the log.
        let is_unknown = self.is_founding() || region.health.kind().is_empty();
        let found = if is_unknown { Some(engine.inspect().await?) } else { None };
        found.iter().for_each(|found| region.health.set_kind(&found.kind));
        let base = found
            .filter(|_| self.is_founding())
            .map(|it| if it.sample.is_some() || it.is_restricted { Base::Adopted } else { Base::Empty });
        let noted =
            region.log.note(|notes| (notes.is_blank, notes.base) = (false, base.unwrap_or(notes.base()).into()));
        noted.map_err(unusable)?;

        region.ask_for_voids().await.map_err(unusable)?;
        if !self.heed_voids(&applied, &markers, is_copy).await? {
            return Ok(self.want_copy("it has an entry that is void"));
        }

        // By now a leader may have filled the log up again, with other entries than those that the database has.
        let at_start = self.host.logged_at_start.lock().take();
        let is_ahead =
            at_start.is_some_and(|logged| applied.iter().zip(logged).any(|(applied, logged)| *applied > logged));
        let recovered = Recovered { applied: applied.clone(), markers: markers.into_iter().collect(), labels };
        match if is_ahead { Err(StorageError::BehindDatabase) } else { region.with(|core, _| core.recover(recovered)) }
        {
            Err(StorageError::Compacted) => return Ok(self.want_copy("it is further behind than the logs reach")),
            Err(StorageError::BehindDatabase) if region.log.roster().seated().count() > 1 => {
                region.mesh.distrust_log("its database has applied entries that its log lacks");
                return std::future::pending().await;
            }
            recovered => recovered.map_err(unusable)?,
        }
        let on_disk = if database.needs_checkpoints() { vec![0; COLORS] } else { applied };
        region.health.opened(on_disk);
        tracing::info!("the database is taken up");
        let life = Arc::new(Life::new(database, region.clone(), self.host.settings));
        let as_any: Arc<Life> = life.clone();
        self.lives.send_replace(Some(life.clone()));
        self.host.lives.send_replace(Some(as_any.clone()));
        // On a worker, its answers from the database wake no other thread.
        let mut running = tokio::task::JoinSet::new();
        running.spawn(async move {
            let work = async {
                tokio::select! { ended = as_any.run() => ended, never = E::tend(&life) => match never {} }
            };
            life.during(work).await
        });
        match running
            .join_next()
            .await
            .and_then(Result::ok)
            .flatten()
            .unwrap_or_else(|| Ok("its applier stopped".into()))
        {
            Err(StorageError::Compacted) => Ok(self.want_copy("it is further behind than the logs reach")),
            ended => ended.map_err(unusable),
        }
    }

    /// Fails for the log of another region of this cluster, whose sidecar may only be restarting.
    fn ensure_no_members(&self, log_id: u64) -> Result<(), OpenError> {
        let (notes, roster) = (self.host.region.log.notes(), self.host.region.log.roster());
        let log_of = |peer: usize| {
            let known = notes.acquaintances.get(&(peer as u32));
            known.filter(|known| known.since == roster.seats[peer].since).map(|known| known.log_id)
        };
        let peers = roster.seated().without(self.host.region.number);
        if let Some(owner) = peers.iter().find(|peer| log_of(*peer) == Some(log_id)) {
            return Err(OpenError::Unusable(format!(
                "the database is that of region {}, and --overwrite never touches such a one; correct `backend`. If it \
                is only a copy of that one, empty it",
                roster.name(owner)
            )));
        }
        peers.iter().find(|peer| log_of(*peer).is_none()).map_or(Ok(()), |unheard| {
            Err(OpenError::Stuck(format!(
                "its database may be that of region {}, which it has yet to hear from; start that region, or empty the \
                database",
                roster.name(unheard)
            )))
        })
    }

    /// Tells whether the database lacks every void entry.
    async fn heed_voids(&self, applied: &[u64], markers: &[u64], is_copy: bool) -> Result<bool, OpenError> {
        let (region, position) = (self.host.region, applied.get(self.host.region.number).copied().unwrap_or(0));
        let voids = if is_copy { region.voids(false) } else { region.doubtful_voids(position) };
        for EntryId { color, index } in voids.iter().copied() {
            let is_applied = applied.get(color).is_some_and(|applied| *applied >= index);
            // Its own connection may have committed it ahead of the applier. What cannot be told counts as so.
            let is_ahead = color == region.number && !markers.is_empty();
            let is_known = region.look(|core, _| core.node().committed(color) >= index);
            if is_applied
                || is_ahead
                    && !(is_known && region.entry(color, index).await.is_ok_and(|it| !markers.contains(&it.marker)))
            {
                return Ok(false);
            }
        }
        region.heed(&voids).map(|()| true).map_err(unusable)
    }

    fn want_copy(&self, reason: &str) -> String {
        self.host.region.health.want_copy(Giver::Any);
        format!("{reason}, and will be replaced by a copy")
    }
}
