//! Room for connections that have yet to show what they want. When it is full the oldest goes, so that silent ones
//! cannot keep out one that speaks at once.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::oneshot;

/// By order of arrival. Dropping one sends its connection away.
type Waiting = Arc<Mutex<BTreeMap<u64, oneshot::Sender<()>>>>;

pub struct Lobby {
    size: usize,
    arrivals: u64,
    waiting: Waiting,
}

pub struct Place {
    number: u64,
    waiting: Waiting,
    lost: oneshot::Receiver<()>,
}

impl Lobby {
    pub fn new(size: usize) -> Self {
        Self { size, arrivals: 0, waiting: Waiting::default() }
    }

    pub async fn enter(&mut self) -> Place {
        if self.waiting.lock().len() >= self.size {
            // Those whose words have come get the chance to leave by themselves.
            tokio::task::yield_now().await;
        }
        self.arrivals += 1;
        let ((held, lost), mut waiting) = (oneshot::channel(), self.waiting.lock());
        waiting.insert(self.arrivals, held);
        if waiting.len() > self.size {
            waiting.pop_first();
        }
        Place { number: self.arrivals, waiting: self.waiting.clone(), lost }
    }
}

impl Place {
    /// Gives nothing if the place went to a newcomer first.
    pub async fn during<T>(&mut self, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            done = work => Some(done),
            _ = &mut self.lost => None,
        }
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        self.waiting.lock().remove(&self.number);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn the_oldest_goes_only_when_it_is_full() {
        let mut lobby = Lobby::new(2);
        let (mut oldest, gone) = (lobby.enter().await, lobby.enter().await);
        drop(gone);
        let mut later = lobby.enter().await;
        assert!(oldest.during(tokio::task::yield_now()).await.is_some());
        let _newest = lobby.enter().await;
        assert!(oldest.during(std::future::pending::<()>()).await.is_none());
        assert!(later.during(tokio::task::yield_now()).await.is_some());
    }
}
