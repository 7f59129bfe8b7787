//! Logs the removal of keys whose deadline has come. Each region does it for the colors that it leads.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use adapters::redis::resp::Protocol;
use adapters::redis::{Key, Redis};
use bytes::Bytes;

use super::group::{BYTES_GOAL, Group};
use super::write::Logged;
use crate::applier::Life;
use crate::transaction::{Failure, Presence, Transaction};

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
    let (ranges, mut group) = (Vec::from_iter(due.iter().map(Key::range)), Group::default());
    group.borrowed = life.region.look(|core, _| {
        let store = core.store();
        let own = due.into_iter().zip(ranges).filter(|(_, range)| store.is_leading(store.labels().color(&range.start)));
        let mut bytes = 0;
        let has_room = |key: &Key| {
            bytes += key.name.len();
            bytes - key.name.len() < BYTES_GOAL
        };
        own.map(|(key, _)| key).take(SWEPT_MAX).take_while(has_room).collect()
    });
    if !group.borrowed.is_empty() {
        // An entry removes those of its keys that are due before it does anything else.
        Logged::write(life, session, &group, Protocol::Two).await?.replies(life).await?;
    }
    Ok(group.borrowed.len())
}
