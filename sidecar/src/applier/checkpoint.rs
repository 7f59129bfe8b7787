//! Has a database that lives in memory put itself on disk, since the logs are cut only behind what is there.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use super::Life;

const LOOK_GAP: Duration = Duration::from_millis(500);
const RETRY_GAP: Duration = Duration::from_secs(10);
/// After each, the database rests for this many times as long as it took.
const REST: u32 = 4;

/// The first is taken at once: data that was adopted or copied is in no log.
pub(super) async fn take_all(life: &Life) -> Infallible {
    let region = &life.region;
    while life.database.needs_checkpoints() {
        let began = Instant::now();
        match life.database.checkpoint().await {
            Ok(position) => region.health.record(Some(position)),
            Err(error) => {
                tracing::warn!("the logs cannot be cut, since the database did not put itself on disk: {error}");
                tokio::time::sleep(RETRY_GAP).await;
                continue;
            }
        }
        tokio::time::sleep(LOOK_GAP.max(began.elapsed() * REST)).await;
        while !region.has_overgrown_log() {
            tokio::time::sleep(LOOK_GAP).await;
        }
    }
    std::future::pending().await
}
