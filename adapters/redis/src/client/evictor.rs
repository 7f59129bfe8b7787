//! Logs the removal of keys while this region's server is full, and tells the other regions what is read here.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use sidecar::applier::Life;
use sidecar::transaction::{Failure, Presence, Transaction};
use tokio::time::{sleep, timeout};

use super::group::Group;
use super::write::{Logged, Pinned};
use crate::Redis;
use crate::eviction::{Gauge, Plan};
use crate::resp::Protocol;

const GAUGE_GAP: Duration = Duration::from_millis(10);
/// After a look that found nothing to evict, or a failure.
const RETRY_GAP: Duration = Duration::from_millis(250);
/// For keys of its own to be among the worst, while there is no hurry.
const IDLE_GAP: Duration = Duration::from_secs(1);
/// Clients may keep the server freeing values for ever.
const FREEING_TIME_MAX: Duration = Duration::from_secs(1);
const SHARING_GAP: Duration = Duration::from_millis(500);

pub async fn run(life: &Arc<Life<Redis>>) -> Infallible {
    let session = Transaction::new(life.region.clone(), Arc::new(Presence::new(Bytes::new())), u64::MAX);
    tokio::select! {
        never = keep_gauge(&life.database) => never,
        never = keep_room(life, &session) => never,
        never = share_reads(life, &session) => never,
    }
}

async fn keep_gauge(database: &Redis) -> Infallible {
    loop {
        database.eviction().stale.notified().await;
        // The probe notices a server that does not answer.
        let _ = database.gauge().await;
        sleep(GAUGE_GAP).await;
    }
}

async fn keep_room(life: &Arc<Life<Redis>>, session: &Transaction) -> Infallible {
    let (mut gauges, mut has_failed) = (life.database.eviction().gauge.subscribe(), false);
    let regions = || life.region.log.roster().seated().count() as u64;
    loop {
        let _ = gauges.wait_for(|gauge| gauge.plan(1).is_some()).await;
        let outcome = async {
            let Some(plan) = settled_gauge(&life.database).await?.plan(regions()) else { return Ok(()) };
            if evict(life, session, &plan).await? {
                life.database.gauge().await?;
            } else if plan.borrows {
                sleep(RETRY_GAP).await;
            } else {
                let _ = timeout(IDLE_GAP, gauges.wait_for(|gauge| gauge.plan(1).is_none_or(|it| it.borrows))).await;
            }
            Ok::<_, Failure>(())
        };
        let failure = outcome.await.err();
        let had_failed = std::mem::replace(&mut has_failed, failure.is_some());
        if let Some(failure) = failure {
            if !had_failed {
                tracing::warn!("the server is full, and keys cannot be evicted for now: {failure:?}");
            }
            sleep(RETRY_GAP).await;
        }
    }
}

/// One that does not count what has been removed already.
async fn settled_gauge(database: &Redis) -> Result<Gauge, Failure> {
    let began = Instant::now();
    loop {
        let gauge = database.gauge().await?;
        if !gauge.is_freeing || began.elapsed() >= FREEING_TIME_MAX {
            return Ok(gauge);
        }
        sleep(GAUGE_GAP).await;
    }
}

/// Tells whether there were victims.
async fn evict(life: &Arc<Life<Redis>>, session: &Transaction, plan: &Plan) -> Result<bool, Failure> {
    let victims = life.database.victims(plan).await?;
    let mut placed = Vec::from_iter(victims.into_iter().map(|key| (key.range().start, key)));
    if !plan.borrows {
        life.region.retain_led(&mut placed);
    }
    let victims = Vec::from_iter(placed.into_iter().map(|(_, key)| key));
    if victims.is_empty() {
        return Ok(false);
    }
    // From here on no write to them comes first. One that came since the sample may have taken a deadline away.
    let pinned = Pinned::take(life, session, &Group::evicting(&victims), &victims).await?;
    let needed = plan.still_needed(victims.len(), &life.database.gauge().await?);
    let mut victims = life.database.eligible(victims, plan.policy).await?;
    victims.truncate(needed);
    if !victims.is_empty() {
        pinned.log(life, &Group::evicting(&victims), Protocol::Two).await?.replies(life).await?;
    }
    Ok(true)
}

async fn share_reads(life: &Arc<Life<Redis>>, session: &Transaction) -> Infallible {
    loop {
        sleep(SHARING_GAP).await;
        let mut group = Group::default();
        group.steps = life.database.eviction().take_reads();
        // If it fails, other regions only choose less well.
        if !group.steps.is_empty()
            && let Ok(logged) = Logged::write(life, session, &group, Protocol::Two).await
        {
            let _ = logged.replies(life).await;
        }
    }
}
