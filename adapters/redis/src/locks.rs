//! Lets a command that is decided from what the server holds wait until no write to its keys is under way.
//!
//! Other writes share their keys, so those of one hot key travel together.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::RwLock;

use super::Key;

/// Nothing stands for the databases as wholes.
type Name = Option<Key>;

#[derive(Default)]
pub struct Locks(Mutex<HashMap<Name, Arc<RwLock<()>>>>);

pub struct Held {
    locks: Arc<Locks>,
    names: Vec<Name>,
    guards: Vec<Box<dyn Send + Sync>>,
}

impl Locks {
    /// `watched` are the keys that are looked at, and `moves_all` tells of a flush or a swap.
    pub async fn take(self: &Arc<Self>, written: &[Key], watched: &[Key], moves_all: bool) -> Held {
        // In one order, so that there is no deadlock.
        let mut wanted = BTreeMap::from_iter(written.iter().map(|key| (Some(key.clone()), false)));
        wanted.extend(watched.iter().map(|key| (Some(key.clone()), true)));
        wanted.extend((moves_all || !watched.is_empty()).then_some((None, moves_all)));
        let mut held = Held { locks: self.clone(), names: Vec::new(), guards: Vec::new() };
        for (name, is_alone) in wanted {
            let lock = self.0.lock().entry(name.clone()).or_default().clone();
            held.names.push(name);
            held.guards.push(if is_alone {
                Box::new(lock.write_owned().await)
            } else {
                Box::new(lock.read_owned().await)
            });
        }
        held
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        self.guards.clear();
        let mut locks = self.locks.0.lock();
        for name in &self.names {
            if locks.get(name).is_some_and(|lock| Arc::strong_count(lock) == 1) {
                locks.remove(name);
            }
        }
    }
}
