//! Paces the work that a new connection causes in the database: its process, and its first write, which fills that
//! process's caches. Hundreds of those at once would leave the machine no time for leases, so they queue here.

use std::pin::pin;
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

const TURNS_MIN: usize = 8;
/// Work that takes longer is likely waiting for a lock, and must not hold the queue up.
const TURN_TIME_MAX: Duration = Duration::from_millis(500);

pub struct Turns(std::sync::Arc<Semaphore>);

/// One that was never waited for holds nobody back.
#[derive(Default)]
pub struct Turn(Option<OwnedSemaphorePermit>);

impl Default for Turns {
    fn default() -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        Self(Semaphore::new(TURNS_MIN.max(2 * cores)).into())
    }
}

impl Turns {
    pub async fn next(&self) -> Turn {
        Turn(self.0.clone().acquire_owned().await.ok())
    }
}

impl Turn {
    pub async fn during<T>(self, work: impl Future<Output = T>) -> T {
        let mut work = pin!(work);
        if let Some(_permit) = self.0
            && let Ok(done) = tokio::time::timeout(TURN_TIME_MAX, &mut work).await
        {
            return done;
        }
        work.await
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn work_that_never_ends_holds_the_queue_up_only_for_a_while() {
        let turns = Turns::default();
        while let Some(turn) = tokio::task::unconstrained(turns.next()).now_or_never() {
            tokio::spawn(turn.during(std::future::pending::<()>()));
        }
        assert_eq!(turns.next().await.during(async { 7 }).await, 7);
    }
}
