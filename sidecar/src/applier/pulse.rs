//! Notices a database that keeps its connections open and does no work, so that its keys go to a caretaker.

use std::convert::Infallible;
use std::pin::pin;
use std::time::Duration;

use super::Life;
use crate::engine::ApplyError;

const PROBE_GAP: Duration = Duration::from_millis(250);
/// Counted in gaps, so that a pause of this process is not taken for one of the database.
const SILENT_GAPS_MAX: usize = 6;
/// Then its clients are disconnected, and need not wait for it any longer.
const HUNG_GAPS_MAX: usize = 40;
const TROUBLE: &str = "its database does not answer, or waits for disk space";

pub(super) async fn feel(life: &Life) -> Result<Infallible, ApplyError> {
    let (mut probe, mut gaps) = (pin!(life.database.probe()), 0);
    let set_hung = |is_hung: bool| {
        life.region.with(|core, _| core.set_hung(is_hung));
        life.region.health.set_progress(is_hung.then(|| TROUBLE.into()));
    };
    loop {
        let answer = tokio::time::timeout(PROBE_GAP, &mut probe).await.ok().transpose()?;
        let was_hung = gaps >= SILENT_GAPS_MAX;
        gaps = if answer == Some(true) { 0 } else { gaps + 1 };
        if gaps >= HUNG_GAPS_MAX {
            return Err(ApplyError::Disconnected("it does not answer, or waits for disk space".into()));
        } else if gaps == SILENT_GAPS_MAX {
            tracing::warn!("this region hands its keys on, since {TROUBLE}");
            set_hung(true);
        } else if was_hung && gaps == 0 {
            tracing::info!("the database answers again");
            set_hung(false);
        }
        if answer.is_some() {
            if gaps == 0 {
                life.region.pause(PROBE_GAP).await;
            } else {
                tokio::time::sleep(PROBE_GAP).await;
            }
            probe.set(life.database.probe());
        }
    }
}
