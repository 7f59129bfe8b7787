//! Limits how many statements of one shape run at once.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::engine::{Outline, Refusal};

const CAPS_MAX: usize = 100;
pub const MOST_MAX: usize = 1_000_000;
/// One that waits may hold locks that a running one needs, which no deadlock detector would see.
pub const QUEUE_TIME_MAX: Duration = Duration::from_secs(10);

struct Cap {
    outline: Outline,
    most: usize,
    turns: Arc<Semaphore>,
}

#[derive(Default)]
pub struct Caps(RwLock<HashMap<u64, Cap>>);

impl Caps {
    /// Statements that are running already are not counted.
    pub fn set(&self, outline: Outline, most: Option<usize>) -> Result<(), String> {
        let (mut caps, id) = (self.0.write(), outline.id);
        let old = match most {
            Some(_) if caps.len() >= CAPS_MAX && !caps.contains_key(&id) => {
                return Err(format!("there are {CAPS_MAX} caps already; take one off first"));
            }
            Some(most) => caps.insert(id, Cap { outline, most, turns: Arc::new(Semaphore::new(most)) }),
            None => caps.remove(&id),
        };
        old.iter().for_each(|old| old.turns.close());
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.0.read().is_empty()
    }

    pub fn has(&self, id: u64) -> bool {
        self.0.read().contains_key(&id)
    }

    pub fn list(&self) -> Vec<(Outline, usize)> {
        self.0.read().values().map(|cap| (cap.outline.clone(), cap.most)).collect()
    }

    /// Waits in order of arrival. Gives nothing if the shape has no cap, or has it no more.
    pub async fn turn(&self, id: u64, patience: Duration) -> Result<Option<OwnedSemaphorePermit>, Refusal> {
        let end = tokio::time::Instant::now() + patience;
        loop {
            let Some((most, turns)) = self.0.read().get(&id).map(|cap| (cap.most, cap.turns.clone())) else {
                return Ok(None);
            };
            let refusal = || {
                Refusal::new(
                    format!("statements of this shape are capped at {most} at a time"),
                    format!("Try again later, or lift the cap with: rowhome cap off {id:016x}"),
                )
            };
            if most == 0 {
                return Err(refusal());
            } else if let Ok(turn) = tokio::time::timeout_at(end, turns.acquire_owned()).await.map_err(|_| refusal())? {
                return Ok(Some(turn));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn outline(id: u64) -> Outline {
        Outline { id, text: String::new() }
    }

    #[tokio::test]
    async fn a_turn_comes_when_one_ends_or_the_cap_goes_and_else_is_refused() {
        let caps = Caps::default();
        caps.set(outline(1), Some(1)).unwrap();
        let first = caps.turn(1, QUEUE_TIME_MAX).await.unwrap();
        assert!(first.is_some() && caps.turn(2, Duration::ZERO).await.unwrap().is_none());
        assert!(caps.turn(1, Duration::ZERO).await.unwrap_err().reason.contains("capped at 1"));
        let (second, ()) = tokio::join!(biased; caps.turn(1, QUEUE_TIME_MAX), async { drop(first) });
        assert!(second.as_ref().is_ok_and(Option::is_some));
        let (third, _) = tokio::join!(biased; caps.turn(1, QUEUE_TIME_MAX), async { caps.set(outline(1), None) });
        assert!(third.unwrap().is_none());

        (0..CAPS_MAX as u64).for_each(|id| caps.set(outline(id), Some(0)).unwrap());
        assert!(caps.set(outline(999), Some(0)).is_err() && caps.set(outline(5), Some(2)).is_ok());
    }
}
