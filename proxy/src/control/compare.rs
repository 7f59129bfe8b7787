//! One region's part in `rowhome verify`. All regions pause their commits, reach the same position, take a snapshot
//! and go on. Each then sums its rows up by buckets, and lists those of the buckets that differ.

use std::time::Duration;

use adapters::{Database, Snapshot};
use consensus::transport::Talk;
use sha2::{Digest, Sha256};

use super::{Pair, Reply, Request, Verb};
use crate::applier::Life;
use crate::region::Region;
use crate::region::core::Core;

pub const PAUSE_TIME_MAX: Duration = Duration::from_secs(2);
const BUCKETS: u64 = 4096;
const LISTED_BYTES_MAX: usize = 32 << 20;
/// A snapshot keeps old row versions from being cleaned up.
const IDLE_TIME_MAX: Duration = Duration::from_secs(3600);

/// Holds this region's commits back until it is dropped.
pub struct Pause<'a>(&'a Region);

impl<'a> Pause<'a> {
    /// Returns when those in flight are in the database, and its position says so.
    pub async fn begin(region: &'a Region) -> Self {
        region.with(|core, _| core.pause(true));
        let pause = Self(region);
        region.until(Core::is_quiet).await;
        pause
    }
}

impl Drop for Pause<'_> {
    fn drop(&mut self) {
        self.0.with(|core, _| core.pause(false));
    }
}

fn hash(parts: &[&[u8]]) -> u64 {
    Sha256::digest(parts.concat()).first_chunk().map_or(0, |bytes| u64::from_be_bytes(*bytes))
}

async fn step(talk: &mut Talk, reply: Reply, next: Verb) -> Result<Request, String> {
    talk.say(&reply).await?;
    Some(talk.hear::<Request>().await?)
        .filter(|request| request.verb() == next)
        .ok_or("the steps are out of order".into())
}

async fn stand_still<D: Database>(life: &Life<D>, talk: &mut Talk) -> Result<Box<dyn Snapshot>, String> {
    // A region that an alarm has stopped is compared as it stands.
    let (region, is_stopped) = (&life.region, life.region.alarm.lock().is_some());
    let _pause = if is_stopped { None } else { Some(Pause::begin(region).await) };
    let own = region.look(|core, _| core.applied().cloned().unwrap_or_default());
    let position = step(talk, Reply { numbers: own, ..Reply::default() }, Verb::Snapshot).await?.numbers;
    let has_reached = |core: &Core| {
        core.applied().is_some_and(|applied| position.iter().zip(applied).all(|(wanted, has)| wanted <= has))
    };
    region.until(|core| is_stopped || has_reached(core)).await;
    let snapshot = life.database.snapshot().await.map_err(|error| error.to_string())?;
    step(talk, Reply::default(), Verb::Resume).await?;
    Ok(snapshot)
}

pub async fn serve<D: Database>(life: &Life<D>, talk: &mut Talk) -> Result<Reply, String> {
    let still = tokio::time::timeout(PAUSE_TIME_MAX, stand_still(life, talk)).await;
    let mut snapshot = still.map_err(|_| "the regions did not reach one position in time")??;
    let tables = snapshot.tables().await.map_err(|error| error.to_string())?;
    let mut reply = Reply {
        pairs: tables.into_iter().map(|(name, text)| Pair { key: name.into(), value: text.into() }).collect(),
        ..Reply::default()
    };
    loop {
        talk.say(&reply).await?;
        let request: Request = tokio::select! {
            heard = tokio::time::timeout(IDLE_TIME_MAX, talk.hear()) => heard.map_err(|_| "nothing was asked for an hour")??,
            reason = snapshot.must_end() => return Err(reason.to_string()),
        };
        let (mut sums, mut pairs, mut bytes) = (vec![0u64; BUCKETS as usize], Vec::new(), 0);
        let mut visit = |key: &str, digest: &[u8]| {
            let bucket = hash(&[key.as_bytes()]) % BUCKETS;
            sums[bucket as usize] = sums[bucket as usize].wrapping_add(hash(&[key.as_bytes(), digest]));
            if request.numbers.contains(&bucket) && bytes < LISTED_BYTES_MAX {
                bytes += key.len() + digest.len();
                pairs.push(Pair { key: key.into(), value: digest.into() });
            }
        };
        snapshot.scan(&request.name, &mut visit).await.map_err(|error| error.to_string())?;
        if bytes >= LISTED_BYTES_MAX {
            return Err(format!("{} differs, and is too large for its rows to be listed", request.name));
        }
        reply = Reply { numbers: sums, pairs, ..Reply::default() };
    }
}
