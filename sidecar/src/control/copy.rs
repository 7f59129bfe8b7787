//! Fills a region's database from another's, while that one serves. The database is the snapshot of all the logs.

use std::time::{Duration, Instant};

use colorstore::Labels;
use consensus::COLORS;
use consensus::transport::Talk;
use tokio::sync::mpsc;

use super::compare::{PAUSE_TIME_MAX, Pause};
use super::members::patiently;
use super::{Pair, Reply, Request, Verb, hear};
use crate::applier::Life;
use crate::engine::{Identity, OpenError, Pieces, Server, Stored};
use crate::region::{Giver, Region};

const LABELS_PER_REPLY: usize = 10_000;
const PIECES_IN_FLIGHT: usize = 4;
const RETRY_GAP: Duration = Duration::from_secs(3);
const LINGER_TIME_MAX: Duration = Duration::from_secs(10);
const REPORT_GAP: Duration = Duration::from_secs(5);

/// Its commits pause for a moment, so that one position tells all that the snapshot holds.
pub async fn give(life: &Life, talk: &mut Talk) -> Result<Reply, String> {
    drop(life.applying.lock().await);
    let frozen = async {
        let _pause = Pause::begin(&life.region).await;
        let _applying = life.applying.lock().await;
        let (applied, labels) =
            life.region.look(|core, _| (core.applied().cloned().unwrap_or_default(), core.store().labels().clone()));
        life.database.snapshot().await.map(|snapshot| (snapshot, applied, labels))
    };
    let frozen = tokio::time::timeout(PAUSE_TIME_MAX, frozen).await.map_err(|_| "it is too busy to stand still")?;
    let (mut snapshot, applied, labels) = frozen.map_err(|error| error.to_string())?;

    let labels: Vec<_> = labels.boundaries().collect();
    for some in labels.chunks(LABELS_PER_REPLY) {
        let pairs = some.iter().map(|(key, color)| Pair { key: key.to_vec(), value: vec![*color as u8] }).collect();
        talk.say(&Reply { pairs, ..Reply::default() }).await?;
    }
    talk.say(&Reply { numbers: applied, ..Reply::default() }).await?;
    let (sender, mut pieces) = mpsc::channel(PIECES_IN_FLIGHT);
    let pass_on = async move {
        while let Some(piece) = pieces.recv().await {
            talk.say(&Reply { piece: Some(piece), ..Reply::default() }).await?;
        }
        Ok(())
    };
    tokio::try_join!(async { snapshot.export(sender).await.map_err(|error| error.to_string()) }, pass_on)?;
    Ok(Reply::default())
}

/// An operator's wish for a copy from one region.
pub async fn order(region: &Region, from: &str) -> Result<(), String> {
    let donor = region
        .log
        .roster()
        .region(from)
        .filter(|donor| *donor != region.number)
        .ok_or(format!("there is no other region {from}"))?;
    patiently(|| (!region.is_witness && can_give(region, donor)).then_some(()).ok_or(()))
        .await
        .map_err(|()| format!("both regions need a database, and {from} must be ready"))?;
    region.health.order_repair(donor, from);
    Ok(())
}

fn named_giver(region: &Region) -> Option<usize> {
    if let Some(Giver::Region(giver)) = region.health.wanted_copy() { Some(giver) } else { None }
}

fn can_give(region: &Region, donor: usize) -> bool {
    region.mesh.news(donor).is_some_and(|(beacon, is_heard)| is_heard && beacon.is_ready && !beacon.is_witness)
        && region.is_heeded_by(donor)
}

/// Nothing in the database is touched until another region's rows are on their way. `backend` says where it is.
pub async fn take(region: &Region, server: &impl Server, identity: Identity, backend: &str) -> Result<(), OpenError> {
    let Err(error) = attempt(region, server, identity, backend).await else { return Ok(()) };
    region.health.report_fault(&error);
    let wanted = named_giver(region);
    if wanted.is_some() || (0..COLORS).any(|donor| can_give(region, donor)) {
        // Each attempt pauses the donor's commits. And by then a donor that has died is no longer heard.
        tracing::warn!("{error}");
        tokio::time::sleep(RETRY_GAP).await;
    }
    let Some(wanted) = wanted else { return Err(error) };
    let (heir, is_filling) = (heir(region, wanted).await, region.log.notes().is_filling);
    if let Some(heir) = heir {
        region.health.want_copy(Giver::Region(heir));
    } else if !is_filling {
        // A repair that has destroyed nothing yet leaves the region to serve as it did.
        region.health.give_up_repair(&error);
    }
    Err(error)
}

/// Who is to give in the place of a donor, if that one has gone.
async fn heir(region: &Region, donor: usize) -> Option<usize> {
    let is_back = || match region.mesh.news(donor) {
        Some((_, true)) => can_give(region, donor).then_some(true).ok_or(()),
        _ => Ok(false),
    };
    if patiently(is_back).await == Ok(true) {
        return None;
    }
    patiently(|| (0..COLORS).find(|other| *other != donor && can_give(region, *other)).ok_or(())).await.ok()
}

/// Fails if another sidecar serves the database. This one's own last life may take a moment to be gone from it.
pub async fn ensure_unserved(server: &impl Server) -> Result<(), OpenError> {
    let end = Instant::now() + LINGER_TIME_MAX;
    while server.is_served().await? {
        if Instant::now() > end {
            return Err(OpenError::Stuck("another sidecar serves its database; correct `backend`".into()));
        }
        tokio::time::sleep(LINGER_TIME_MAX / 50).await;
    }
    Ok(())
}

async fn attempt(region: &Region, server: &impl Server, identity: Identity, backend: &str) -> Result<(), OpenError> {
    let (roster, wanted) = (region.log.roster(), named_giver(region));
    let choose = || {
        let is_donor = |donor: &usize| wanted.is_none_or(|it| it == *donor) && can_give(region, *donor);
        rand::seq::IteratorRandom::choose(roster.seated().iter().filter(is_donor), &mut rand::rng())
            .ok_or_else(|| OpenError::Unavailable("it needs a copy, and no other region is ready to give one".into()))
    };
    // An operator's repair has just made this region's color elect.
    let donor = if wanted.is_some() { patiently(choose).await } else { choose() }?;
    let (name, voids) = (roster.name(donor), region.voids_heeded_by(donor));
    let failed = |fault: String| OpenError::Unavailable(format!("the copy from {name} failed: {fault}"));

    ensure_unserved(server).await?;
    let copying = region.health.begin_copy();
    let mut talk = region.mesh.talk(donor).await.map_err(failed)?;
    let (mut reply, mut labels) =
        (Request::new(Verb::Copy, "").ask(&mut talk).await.map_err(failed)?, Labels::default());
    while reply.numbers.is_empty() {
        reply
            .pairs
            .into_iter()
            .for_each(|Pair { key, value }| labels.edit(&(key, value.first().map(|color| usize::from(*color)))));
        reply = hear(&mut talk).await.map_err(failed)?;
    }
    let stored = Stored { applied: reply.numbers, markers: Vec::new(), labels };
    if stored.applied.len() != COLORS
        || region.look(|core, _| (0..COLORS).any(|color| stored.applied[color] < core.node().cut(color)))
    {
        return Err(failed("it has yet to reach the start of this region's logs".into()));
    }

    let note = |is_filling| {
        region
            .log
            .note(|notes| (notes.is_filling, notes.filled_backend) = (is_filling, backend.into()))
            .map_err(|error| OpenError::Unavailable(error.to_string()))
    };
    let give_up = || note(true).map(|()| copying.give_up_database());
    tracing::info!("copying the database from {name}");
    let (sender, pieces) = mpsc::channel(PIECES_IN_FLIGHT);
    let receive = async {
        let (mut bytes, mut reported_at) = (0, Instant::now());
        loop {
            let progress = format!("copying the database from {name}: {} MB so far", bytes >> 20);
            if reported_at.elapsed() > REPORT_GAP {
                tracing::info!("{progress}");
                reported_at = Instant::now();
            }
            region.health.set_progress(Some(progress));
            let piece = hear(&mut talk).await.map_err(failed)?.piece;
            let length = piece.as_ref().map(bytes::Bytes::len);
            let Some(length) = sender.send(piece).await.ok().and(length) else { return Ok(()) };
            bytes += length;
            region.metrics.copied_bytes.inc_by(length as u64);
        }
    };
    tokio::try_join!(server.restore(identity, &stored, Pieces(pieces), &give_up), receive)?;
    region.until(|core| (0..COLORS).all(|color| core.node().committed(color) >= stored.applied[color])).await;
    region.heed_by_copy(&voids).map_err(|error| OpenError::Unavailable(error.to_string()))?;
    note(false)?;
    copying.finish();
    tracing::info!("the copy from {name} is complete");
    Ok(())
}
