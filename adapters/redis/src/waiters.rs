//! The clients that are blocked on keys, in the order in which they came.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::Key;

struct Bell {
    /// The command that tells how much there is for it to take.
    measure: &'static str,
    notify: Notify,
    /// Its command is on its way to the log.
    is_busy: AtomicBool,
}

/// Wakes the first of each sort that is not busy, which wakes the next if it finds something. The consumers of a
/// stream have no order.
fn ring(queue: &[Arc<Bell>], with_consumers: bool) {
    let mut served = Vec::from_iter((!with_consumers).then_some(""));
    for bell in queue {
        if !served.contains(&bell.measure) {
            bell.notify.notify_one();
            served.extend(Some(bell.measure).filter(|it| !it.is_empty() && !bell.is_busy.load(SeqCst)));
        }
    }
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
        let (bell, mut queues) =
            (Arc::new(Bell { measure, notify: Notify::new(), is_busy: false.into() }), self.0.lock());
        keys.iter().for_each(|key| queues.entry(key.clone()).or_default().push(bell.clone()));
        Waiter { waiters: self, keys, bell }
    }

    pub fn wake(&self, keys: &[Key]) {
        let queues = self.0.lock();
        keys.iter().filter_map(|key| queues.get(key)).for_each(|queue| ring(queue, true));
    }

    pub fn wake_database(&self, database: u32) {
        self.0.lock().iter().filter(|(key, _)| key.database == database).for_each(|(_, queue)| ring(queue, true));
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

    /// There may be more than it will take.
    pub(super) fn take_turn(&self) {
        self.bell.is_busy.store(true, SeqCst);
        let queues = self.waiters.0.lock();
        for queue in self.keys.iter().filter_map(|key| queues.get(key)) {
            let place = queue.iter().position(|bell| Arc::ptr_eq(bell, &self.bell));
            ring(&queue[place.map_or(0, |place| place + 1)..], false);
        }
    }

    /// It has taken nothing, and waits on.
    pub fn rest(&self) {
        self.bell.is_busy.store(false, SeqCst);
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
            ring(queue, false);
            if queue.is_empty() {
                queues.remove(key);
            }
        }
    }
}
