//! The clients that are blocked on keys, in the order in which they came.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::Key;

struct Bell {
    /// The command that tells how much there is for it to take.
    measure: &'static str,
    notify: Notify,
}

#[derive(Default)]
pub(super) struct Waiters(Mutex<HashMap<Key, Vec<Arc<Bell>>>>);

/// A client's place among those who wait for its keys.
pub struct Waiter<'a> {
    waiters: &'a Waiters,
    pub(super) keys: Vec<Key>,
    bell: Arc<Bell>,
}

impl Waiters {
    pub fn join(&self, keys: Vec<Key>, measure: &'static str) -> Waiter<'_> {
        let (bell, mut queues) = (Arc::new(Bell { measure, notify: Notify::new() }), self.0.lock());
        keys.iter().for_each(|key| queues.entry(key.clone()).or_default().push(bell.clone()));
        Waiter { waiters: self, keys, bell }
    }

    pub fn wake(&self, keys: &[Key]) {
        let queues = self.0.lock();
        keys.iter().filter_map(|key| queues.get(key)).flatten().for_each(|bell| bell.notify.notify_one());
    }

    pub fn wake_all(&self) {
        self.0.lock().values().flatten().for_each(|bell| bell.notify.notify_one());
    }
}

impl Waiter<'_> {
    /// Returns when one of its keys may have changed since this last returned.
    pub async fn stirred(&self) {
        self.bell.notify.notified().await;
    }

    pub(super) fn measure(&self) -> &'static str {
        self.bell.measure
    }

    /// How many came before it for the same.
    pub(super) fn rank(&self, key: &Key) -> usize {
        let queues = self.waiters.0.lock();
        let ahead = queues.get(key).into_iter().flatten().take_while(|bell| !Arc::ptr_eq(bell, &self.bell));
        ahead.filter(|bell| bell.measure == self.bell.measure).count()
    }
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        let mut queues = self.waiters.0.lock();
        for key in &self.keys {
            let Some(queue) = queues.get_mut(key) else { continue };
            queue.retain(|bell| !Arc::ptr_eq(bell, &self.bell));
            // Those behind it have moved up. The consumers of a stream have no order.
            queue.iter().filter(|bell| !bell.measure.is_empty()).for_each(|bell| bell.notify.notify_one());
            if queue.is_empty() {
                queues.remove(key);
            }
        }
    }
}
