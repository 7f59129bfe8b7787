//! Watches the waits inside the database: clears the applier's way, and tells the deadlock detector who waits for whom.

use std::collections::HashMap;
use std::convert::Infallible;
use std::time::{Duration, Instant};

use colorstore::Need;

use super::{Halt, Life};
use crate::engine::{ApplyError, ConnectionId};

const FIRST_LOOK: Duration = Duration::from_millis(15);
const LOOK_GAP_MAX: Duration = Duration::from_millis(50);
const REPORT_GAP: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Applier,
    Stage,
}

/// Runs a writer's work, and meanwhile gets whoever blocks it out of the way.
pub(super) async fn guard(
    life: &Life,
    role: Role,
    writer: ConnectionId,
    table: impl Fn() -> Vec<Need>,
    work: impl Future<Output = Result<(), Halt>>,
) -> Result<(), Halt> {
    tokio::select! {
        biased;
        done = work => done,
        // The work may be in the middle of its COMMIT, so only a recovery can tell what became of it.
        Err(error) = clear_way(life, role, writer, table) => Err(ApplyError::Disconnected(error.to_string()).into()),
    }
}

async fn clear_way(
    life: &Life,
    role: Role,
    writer: ConnectionId,
    table: impl Fn() -> Vec<Need>,
) -> Result<Infallible, ApplyError> {
    let (mut gap, mut blockers) = (FIRST_LOOK, HashMap::new());
    loop {
        tokio::time::sleep(gap).await;
        gap = (gap + gap / 2).min(LOOK_GAP_MAX);
        let looked_at = Instant::now();
        let waits = life.database.lock_waits(&[writer]).await?;
        blockers.retain(|blocker, _| waits.contains(&(writer, *blocker)));
        for (_, blocker) in waits {
            let waited = blockers.entry(blocker).or_insert(looked_at).elapsed();
            if role == Role::Stage && waited > life.patience * 2 {
                return Err(ApplyError::Transient("it waited too long for a lock".into()));
            }
            let must_go = match life.presences.get(blocker) {
                Some(presence) => presence.make_way(looked_at, waited, life.patience, &table),
                None if life.stages.has(blocker) => role == Role::Applier,
                None => waited > life.patience && !life.stages.is_applier(blocker),
            };
            if must_go {
                tracing::warn!(
                    "ending database connection {blocker}, which has kept the applier waiting for {waited:?}"
                );
                life.stages.disown(blocker);
                life.database.terminate(blocker).await?;
            }
        }
    }
}

pub(super) async fn report_lock_waits(life: &Life) -> Result<Infallible, ApplyError> {
    loop {
        life.region.pause(REPORT_GAP).await;
        if life.region.look(|core, now| core.store().suspects_deadlock(now)) {
            let waits = life.database.lock_waits(&life.presences.connections()).await?;
            let waits = life.presences.transaction_waits(&waits);
            life.region.with(|core, _| core.set_database_waits(waits));
        }
    }
}
