//! All that a session may ask of the state machine. Each call takes its lock once, and none waits.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use colorstore::{Color, KeyRange, Need, Patience, PinMark, Sight, Stamp, TableId, TxnId};
use consensus::Vector;
use protocol::Part;
use tokio::sync::oneshot;

use super::{Mailbox, Region, wall_clock};
use crate::engine::{Basis, Features};

/// Longer than an election, so that a failover elsewhere fails no client here.
const OUTAGE_GRACE: Duration = Duration::from_secs(5);

pub enum Read<'a> {
    /// It must see all in this sight that was acknowledged before.
    Fresh(&'a Sight),
    /// It takes the database as it is, once that has reached this position.
    Local { after: Option<&'a Vector> },
}

/// How things stood when a request for keys was made.
pub struct Asked {
    pub mark: PinMark,
    /// The first of its keys that was elsewhere, or else the first of all.
    pub need: Option<Need>,
    pub was_here: bool,
}

/// Withdraws a read whose client stopped waiting.
struct PendingRead<'a>(&'a Region, u64);

impl Drop for PendingRead<'_> {
    fn drop(&mut self) {
        let mut inner = self.0.inner.lock();
        inner.core.forget_read(self.1);
        inner.reads.remove(&self.1);
    }
}

impl Region {
    /// Whether knowing what a statement can see may spare it, or another region's commits, a wait.
    pub fn has_use_for_sight(&self) -> bool {
        self.narrows_leases.load(Relaxed) || self.has_backlog.load(Relaxed)
    }

    /// Works out what a statement can see, if that is of use. One that names no table may ask about the sidecar's state.
    pub fn sight(&self, work_out: impl FnOnce() -> Sight) -> Sight {
        match self.has_use_for_sight().then(work_out) {
            Some(sight) if sight != Sight::SCHEMA || self.narrows_leases.load(Relaxed) => sight,
            _ => Sight::All,
        }
    }

    /// Whether a client should be told to try again, rather than kept waiting.
    pub fn is_out(&self) -> bool {
        self.inner.lock().served_at.elapsed() > OUTAGE_GRACE
    }

    pub fn begin(&self, mailbox: Mailbox) -> TxnId {
        let mut inner = self.inner.lock();
        let txn = inner.core.begin(wall_clock().as_micros() as u64);
        inner.mailboxes.insert(txn, mailbox);
        txn
    }

    pub fn end(&self, txn: TxnId) {
        let mut inner = self.inner.lock();
        inner.mailboxes.remove(&txn);
        if inner.core.end(txn) {
            self.flush(&mut inner, self.clock.now());
        }
    }

    /// Gives `None` if the read may run at once. The wait tells whether it was for a round trip.
    pub fn read(&self, read: Read) -> Option<impl Future<Output = bool> + use<'_>> {
        let mut inner = self.inner.lock();
        let now = self.clock.now();
        let freshness = match read {
            Read::Fresh(sight) => inner.core.freshness(sight, now),
            Read::Local { after } => inner.core.local_freshness(after),
        };
        let read = inner.core.read(freshness, now)?;
        let (asks_leader, (waiter, fresh)) = (inner.core.asks_leader(read), oneshot::channel());
        inner.reads.insert(read, waiter);
        self.flush(&mut inner, now);
        let pending = PendingRead(self, read);
        Some(async move {
            let _ = fresh.await;
            drop(pending);
            asks_leader
        })
    }

    /// See [`protocol::Core::visible`].
    pub fn position(&self) -> Vector {
        self.look(|core, _| core.visible())
    }

    pub fn marker(&self, txn: TxnId) -> u64 {
        self.look(|core, _| core.marker(txn))
    }

    pub fn leads_own_color(&self) -> bool {
        self.look(|core, _| core.store().is_leading(self.number))
    }

    /// Keeps those whose keys have a color that this region leads, as its owner or as a caretaker.
    pub fn retain_led<T>(&self, keyed: &mut Vec<(Vec<u8>, T)>) {
        self.look(|core, _| keyed.retain(|(key, _)| core.store().is_leading(core.store().labels().color(key))));
    }

    pub fn color(&self, key: &[u8]) -> Color {
        self.look(|core, _| core.store().labels().color(key))
    }

    /// See [`colorstore::Store::first_absent`].
    pub fn first_absent(&self, range: &KeyRange) -> Option<(KeyRange, bool)> {
        self.look(|core, _| core.store().first_absent(range))
    }

    /// Whether an operator has said that new keys in this key space need no claim.
    pub fn trusts(&self, space: &[u8]) -> bool {
        self.look(|core, _| core.store().rules().trusts(space))
    }

    pub fn stamp(&self) -> Stamp {
        self.look(|core, _| core.store().stamp())
    }

    /// Whether all these keys have been here without a break since then.
    pub fn has_owned_since<'a>(&self, mut needs: impl Iterator<Item = &'a Need>, stamp: Stamp) -> bool {
        self.look(|core, _| needs.all(|need| core.store().owned_since(need, stamp)))
    }

    pub fn pin_if_free(&self, txn: TxnId, needs: &[Need]) -> bool {
        self.inner.lock().core.pin_if_free(txn, needs, self.clock.now())
    }

    pub fn has_all<'a>(&self, mut needs: impl Iterator<Item = &'a Need>) -> bool {
        self.look(|core, _| needs.all(|need| core.store().has(need)))
    }

    /// The answer comes to the transaction's mailbox. The keys of its `later` statements come along if they are free.
    pub fn request(&self, txn: TxnId, mut needs: Vec<Need>, later: Vec<Need>, patience: Patience) -> Asked {
        // An owner that queued by the whole range would make waits that no region reports.
        if !self.features().contains(Features::SPARSE_NEEDS) {
            needs.iter_mut().for_each(|need| need.picks.clear());
        }
        self.with(|core, now| {
            let elsewhere = needs.iter().find(|need| !core.store().has(need));
            let (need, was_here) = (elsewhere.or(needs.first()).cloned(), elsewhere.is_none());
            let mark = core.store().mark(txn);
            core.request(txn, needs, patience, now);
            core.expect(txn, later);
            Asked { mark, need, was_here }
        })
    }

    /// See [`protocol::Core::watch_writes`].
    pub fn watch_writes(&self, txn: TxnId) {
        self.inner.lock().core.watch_writes(txn);
    }

    /// See [`protocol::Core::venture`].
    pub fn venture(&self, txn: TxnId, needs: Vec<Need>) -> bool {
        self.with(|core, now| core.venture(txn, needs, now))
    }

    /// Whether it has pinned any, or has any on their way.
    pub fn has_keys(&self, txn: TxnId) -> bool {
        self.look(|core, _| core.store().has_pins(txn) || core.store().has_ventures(txn))
    }

    pub fn has_ventures(&self, txn: TxnId) -> bool {
        self.look(|core, _| core.store().has_ventures(txn))
    }

    pub fn withdraw(&self, txn: TxnId) {
        self.with(|core, _| core.withdraw(txn));
    }

    pub fn mark(&self, txn: TxnId) -> PinMark {
        self.look(|core, _| core.store().mark(txn))
    }

    pub fn unpin(&self, txn: TxnId, mark: PinMark) {
        self.with(|core, _| core.unpin(txn, mark));
    }

    pub fn has_borrowed_since(&self, txn: TxnId, mark: PinMark) -> bool {
        self.look(|core, _| core.store().borrows_since(txn, mark))
    }

    pub fn pinned_tables(&self, txn: TxnId) -> Vec<TableId> {
        self.look(|core, _| core.store().tables(txn))
    }

    pub fn retain_unpinned(&self, txn: TxnId, keys: &mut Vec<(Basis, Need)>) {
        self.look(|core, _| keys.retain(|(_, need)| !core.store().covers(txn, need)));
    }

    pub fn hand_in(&self, txn: TxnId, part: Part) {
        self.with(|core, _| core.hand_in(txn, part));
    }

    /// See [`protocol::Core::watch`]. Also gives the present stamp.
    pub fn watch(&self, txn: Option<TxnId>) -> Stamp {
        let core = &mut self.inner.lock().core;
        txn.into_iter().for_each(|txn| core.watch(txn));
        core.store().stamp()
    }

    pub fn committed_locally(&self, txn: TxnId) {
        self.with(|core, _| core.committed_locally(txn));
    }
}
