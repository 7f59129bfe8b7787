//! Logs the removal of keys whose deadline has come. Each region does it for the colors that it leads.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use sidecar::applier::Life;
use sidecar::transaction::{Failure, Presence, Transaction};

use super::group::{BYTES_GOAL, Group};
use super::write::Logged;
use crate::Redis;
use crate::resp::Protocol;

const SWEEP_GAP: Duration = Duration::from_millis(50);
/// Of each database. They are of all colors.
const LOOKED_AT_MAX: usize = 3000;
const SWEPT_MAX: usize = 1000;

pub async fn run(life: &Arc<Life<Redis>>) -> Infallible {
    let session = Transaction::new(life.region.clone(), Arc::new(Presence::new(Bytes::new())), u64::MAX);
    loop {
        // What fails is tried again, and until then no client sees the keys.
        if !sweep(life, &session).await.is_ok_and(|swept| swept >= SWEPT_MAX / 2) {
            tokio::time::sleep(SWEEP_GAP).await;
        }
    }
}

async fn sweep(life: &Arc<Life<Redis>>, session: &Transaction) -> Result<usize, Failure> {
    let now = life.region.common_time();
    if !life.database.has_due(now) {
        return Ok(0);
    }
    let due = life.database.due_keys(now, LOOKED_AT_MAX).await?;
    let (mut own, mut group) = (Vec::from_iter(due.into_iter().map(|key| (key.range().start, key))), Group::default());
    life.region.retain_led(&mut own);
    let mut bytes = 0;
    for (_, key) in own.into_iter().take(SWEPT_MAX) {
        if bytes >= BYTES_GOAL {
            break;
        }
        bytes += key.name.len();
        group.borrowed.insert(key);
    }
    if !group.borrowed.is_empty() {
        // An entry removes those of its keys that are due before it does anything else.
        Logged::write(life, session, &group, Protocol::Two).await?.replies(life).await?;
    }
    Ok(group.borrowed.len())
}
