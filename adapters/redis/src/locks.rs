//! Lets a command that is decided from what the server holds wait until no write to its keys is under way.
//!
//! Other writes share their keys, so those of one hot key travel together. So do those that may change any key.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::sync::{OwnedRwLockWriteGuard, RwLock};

use super::Key;

#[derive(Default)]
pub struct Locks {
    keys: Mutex<HashMap<Key, Arc<RwLock<()>>>>,
    /// Watchers read it. Those that may change any key write it, together.
    all: Arc<RwLock<()>>,
    writing: tokio::sync::Mutex<Weak<OwnedRwLockWriteGuard<()>>>,
    /// Each watcher has a clone of this while it waits.
    waiting: Arc<()>,
}

pub struct Held {
    locks: Arc<Locks>,
    keys: Vec<Key>,
    guards: Vec<Box<dyn Send + Sync>>,
}

impl Locks {
    /// `watched` are the keys that are looked at, and `moves_all` tells of a flush, a swap or a wide script.
    pub async fn take(self: &Arc<Self>, written: &[Key], watched: &[Key], moves_all: bool) -> Held {
        let mut held = Held { locks: self.clone(), keys: Vec::new(), guards: Vec::new() };
        match (moves_all, !watched.is_empty()) {
            (true, true) => held.guards.push(Box::new(self.wait_as_watcher(self.all.clone().write_owned()).await)),
            (false, true) => held.guards.push(Box::new(self.wait_as_watcher(self.all.clone().read_owned()).await)),
            (true, false) => held.guards.push(Box::new(self.join_writers().await)),
            (false, false) => {}
        }
        // In one order, so that there is no deadlock.
        let mut wanted = BTreeMap::from_iter(written.iter().map(|key| (key, false)));
        wanted.extend(watched.iter().map(|key| (key, true)));
        for (key, is_alone) in wanted {
            let lock = self.keys.lock().entry(key.clone()).or_default().clone();
            held.keys.push(key.clone());
            held.guards.push(if is_alone {
                Box::new(lock.write_owned().await)
            } else {
                Box::new(lock.read_owned().await)
            });
        }
        held
    }

    async fn wait_as_watcher<T>(&self, guard: impl Future<Output = T>) -> T {
        let _counted = self.waiting.clone();
        guard.await
    }

    /// Nobody joins while a watcher waits, or it might wait for ever.
    async fn join_writers(&self) -> Arc<OwnedRwLockWriteGuard<()>> {
        // It is held through the wait, so that those who come meanwhile join this one.
        let mut writing = self.writing.lock().await;
        if let Some(guard) = writing.upgrade().filter(|_| Arc::strong_count(&self.waiting) == 1) {
            return guard;
        }
        let guard = Arc::new(self.all.clone().write_owned().await);
        *writing = Arc::downgrade(&guard);
        guard
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        self.guards.clear();
        let mut locks = self.locks.keys.lock();
        for key in &self.keys {
            if locks.get(key).is_some_and(|lock| Arc::strong_count(lock) == 1) {
                locks.remove(key);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt as _;

    use super::*;

    #[test]
    fn wide_writers_go_together_until_a_watcher_waits() {
        let (locks, key) = (Arc::new(Locks::default()), [Key { database: 0, name: "k".into() }]);
        let writers = [(); 2].map(|()| locks.take(&[], &[], true).now_or_never().unwrap());
        let mut watcher = Box::pin(locks.take(&[], &key, false));
        assert!(watcher.as_mut().now_or_never().is_none());
        let mut late = [(); 2].map(|()| Box::pin(locks.take(&[], &[], true)));
        assert!(late.iter_mut().all(|writer| writer.now_or_never().is_none()));

        drop(writers);
        let watching = watcher.now_or_never().unwrap();
        assert!(late.iter_mut().all(|writer| writer.now_or_never().is_none()));
        drop(watching);
        assert!(late.map(|writer| writer.now_or_never()).iter().all(Option::is_some));
    }
}
