//! One region's part in `rowhome verify`. All regions pause their commits, reach the same position, take a snapshot
//! and go on. Each then sums its rows up by buckets, and lists those of the buckets that differ.

use std::time::Duration;

use consensus::transport::Talk;
use protocol::Core;
use sha2::{Digest, Sha256};

use super::{Pair, Reply, Request, Verb};
use crate::applier::Life;
use crate::engine::{Features, Pace, Snapshot};
use crate::region::Region;

/// Words of the steps that the first release lacks. A region offers this one in its answer to `Pause`.
pub const AUDIT: &str = "audit";
pub const DEFINITIONS: &str = "definitions";
pub const VERDICT: &str = "verdict";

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

/// Gives also the rate at which to audit, if that is asked for.
async fn stand_still(life: &Life, talk: &mut Talk) -> Result<(Box<dyn Snapshot>, Option<u64>), String> {
    // A region that an alarm has stopped is compared as it stands.
    let (region, is_stopped) = (&life.region, life.region.health.alarm().is_some());
    let _pause = if is_stopped { None } else { Some(Pause::begin(region).await) };
    let own = region.look(|core, _| core.applied().cloned().unwrap_or_default());
    let text = if region.features().contains(Features::AUDIT) { AUDIT.into() } else { String::new() };
    let position = step(talk, Reply { numbers: own, text, ..Reply::default() }, Verb::Snapshot).await?.numbers;
    let has_reached = |core: &Core| {
        core.applied().is_some_and(|applied| position.iter().zip(applied).all(|(wanted, has)| wanted <= has))
    };
    region.until(|core| is_stopped || has_reached(core)).await;
    let snapshot = life.database.snapshot().await.map_err(|error| error.to_string())?;
    let resume = step(talk, Reply::default(), Verb::Resume).await?;
    Ok((snapshot, resume.numbers.first().copied().filter(|_| resume.words == [AUDIT])))
}

fn listing(named: Vec<(String, String)>, value: impl Fn(String) -> Vec<u8>) -> Reply {
    let pairs = named.into_iter().map(|(name, text)| Pair { key: name.into(), value: value(text) }).collect();
    Reply { pairs, ..Reply::default() }
}

/// Sums a table up, and lists the rows of the buckets that are asked for. With a pace, it audits.
async fn read(snapshot: &mut dyn Snapshot, pace: Option<&mut Pace>, request: &Request) -> Result<Reply, String> {
    let (mut sums, mut pairs, mut bytes) = (vec![0u64; BUCKETS as usize], Vec::new(), 0);
    let mut visit = |key: &str, digest: &[u8]| {
        let bucket = hash(&[key.as_bytes()]) % BUCKETS;
        sums[bucket as usize] = sums[bucket as usize].wrapping_add(hash(&[key.as_bytes(), digest]));
        if request.numbers.contains(&bucket) && bytes < LISTED_BYTES_MAX {
            bytes += key.len() + digest.len();
            pairs.push(Pair { key: key.into(), value: digest.into() });
        }
    };
    let visited = match pace {
        Some(pace) => snapshot.audit(&request.name, pace, &mut visit).await,
        None => snapshot.scan(&request.name, &mut visit).await,
    };
    visited.map_err(|error| error.to_string())?;
    if bytes >= LISTED_BYTES_MAX {
        return Err(format!("{} differs, and is too large for its rows to be listed", request.name));
    }
    Ok(Reply { numbers: sums, pairs, ..Reply::default() })
}

pub async fn serve(life: &Life, talk: &mut Talk) -> Result<Reply, String> {
    let record = &life.region.metrics.verifying;
    let _part = record.take_part();
    let still = tokio::time::timeout(PAUSE_TIME_MAX, stand_still(life, talk)).await;
    let (mut snapshot, rate) = still.map_err(|_| "the regions did not reach one position in time")??;
    let (tables, mut pace) = (snapshot.tables().await.map_err(|error| error.to_string())?, rate.map(Pace::new));
    let mut reply = listing(tables, |text| if rate.is_some() { Vec::new() } else { text.into() });
    loop {
        talk.say(&reply).await?;
        let request: Request = tokio::select! {
            heard = tokio::time::timeout(IDLE_TIME_MAX, talk.hear()) => heard.map_err(|_| "nothing was asked for an hour")??,
            reason = snapshot.must_end() => return Err(reason.to_string()),
        };
        let answer = async {
            match request.words.first().map(String::as_str) {
                Some(DEFINITIONS) => {
                    let definitions = snapshot.definitions().await.map_err(|error| error.to_string())?;
                    Ok(listing(definitions, |text| Sha256::digest(text)[..16].into()))
                }
                Some(VERDICT) => {
                    request.numbers.iter().for_each(|differences| record.note(*differences));
                    Ok(Reply::default())
                }
                _ => read(&mut *snapshot, pace.as_mut(), &request).await,
            }
        };
        reply = tokio::select! {
            biased;
            reply = answer => reply?,
            // A table may take hours, which are not to be spent on one who has gone.
            _ = talk.hear::<Request>() => return Err("the steps are out of order".into()),
        };
    }
}
