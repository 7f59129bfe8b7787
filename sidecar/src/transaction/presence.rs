//! What others may know of a session and ask of it: the applier's watchdog, the deadlock detector, a client's cancel.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use colorstore::{Need, TxnId};
use dashmap::DashMap;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::Failure;
use crate::engine::ConnectionId;

/// Most statements are done by themselves before this, so stopping them would only waste their work.
const RUNNING_GRACE: Duration = Duration::from_millis(100);
const KILL_GAP: Duration = Duration::from_millis(5);
const DEAFNESS_MAX: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Activity {
    Other,
    /// Waiting in the sidecar, with nothing running in the database.
    Waiting,
    /// As `Waiting`, while the database holds the locks of a statement that is not yet kept.
    Claiming,
    /// Running a statement that could be run again.
    Repeatable,
    /// The log may have it, so nothing may stop it.
    Committing,
}

#[derive(Debug)]
pub enum Signal {
    Cancel,
    /// Undo the statement, and take these keys before running it again.
    Yield(Vec<Need>),
    Evict,
}

struct State {
    activity: Activity,
    signal: Option<Signal>,
    /// When the previous transaction ended.
    since: Instant,
    /// Its transaction's id, and one for each advisory lock.
    ids: Vec<TxnId>,
    asking: Option<TxnId>,
    /// It holds locks on rows whose keys are elsewhere.
    is_venturing: bool,
    /// Where the right to stop its statement goes by account.
    account: Option<String>,
}

pub struct Presence {
    /// What a client must show to cancel this session's statement.
    pub cancel_key: Bytes,
    state: Mutex<State>,
    signalled: Notify,
    /// Held while a cancel is on its way to the database, so that it cannot land on a commit.
    cancelling: tokio::sync::Mutex<()>,
}

impl Presence {
    pub fn new(cancel_key: Bytes) -> Self {
        let state = State {
            activity: Activity::Other,
            signal: None,
            since: Instant::now(),
            ids: Vec::new(),
            asking: None,
            is_venturing: false,
            account: None,
        };
        Self {
            cancel_key,
            state: Mutex::new(state),
            signalled: Notify::new(),
            cancelling: tokio::sync::Mutex::default(),
        }
    }

    pub fn set_activity(&self, activity: Activity) {
        let mut state = self.state.lock();
        state.activity = activity;
        state.signal.take_if(|signal| activity == Activity::Committing || !matches!(signal, Signal::Evict));
    }

    pub fn set_account(&self, account: &str) {
        self.state.lock().account = Some(account.into());
    }

    pub fn has_account(&self, account: &str) -> bool {
        self.state.lock().account.as_deref() == Some(account)
    }

    pub fn is_committing(&self) -> bool {
        self.state.lock().activity == Activity::Committing
    }

    pub(super) async fn begin_commit(&self) {
        self.set_activity(Activity::Committing);
        drop(self.cancelling.lock().await);
    }

    pub(super) fn end_transaction(&self) {
        let mut state = self.state.lock();
        (state.activity, state.signal, state.since) = (Activity::Other, None, Instant::now());
        state.is_venturing = false;
    }

    pub(super) fn add_id(&self, id: TxnId) {
        self.state.lock().ids.push(id);
    }

    pub(super) fn remove_id(&self, id: TxnId) {
        self.state.lock().ids.retain(|known| *known != id);
    }

    pub(super) fn set_asking(&self, id: Option<TxnId>) {
        self.state.lock().asking = id;
    }

    pub(super) fn set_venturing(&self, is_venturing: bool) {
        self.state.lock().is_venturing = is_venturing;
    }

    pub async fn signal(&self) -> Signal {
        loop {
            if let Some(signal) = self.state.lock().signal.take() {
                return signal;
            }
            self.signalled.notified().await;
        }
    }

    /// Runs an exchange with the client, unless that keeps an eviction unheard for long.
    pub async fn unless_deaf<T>(&self, exchange: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
        let overdue = async {
            while !matches!(self.state.lock().signal, Some(Signal::Evict)) {
                self.signalled.notified().await;
            }
            tokio::time::sleep(DEAFNESS_MAX).await;
        };
        tokio::select! { biased; outcome = exchange => outcome, () = overdue => Err(Failure::Disconnected) }
    }

    fn raise(&self, state: &mut State, signal: Signal) {
        if !matches!(state.signal, Some(Signal::Evict | Signal::Cancel)) {
            state.signal = Some(signal);
            self.signalled.notify_one();
        }
    }

    /// Ends a wait in the sidecar, or runs `in_database` if that is where the statement is.
    pub async fn cancel(&self, in_database: impl Future<Output = ()>) {
        let _on_its_way = self.cancelling.lock().await;
        {
            let mut state = self.state.lock();
            match state.activity {
                Activity::Committing => return,
                Activity::Waiting | Activity::Claiming => return self.raise(&mut state, Signal::Cancel),
                Activity::Other | Activity::Repeatable => {}
            }
        }
        in_database.await;
    }

    /// Runs `kill` once the session is not committing, and keeps it from beginning to meanwhile. If that tells that it
    /// was allowed, a wait in the sidecar ends too.
    pub async fn kill(&self, kill: impl Future<Output = bool>) {
        let _on_its_way = loop {
            let guard = self.cancelling.lock().await;
            if !self.is_committing() {
                break guard;
            }
            drop(guard);
            tokio::time::sleep(KILL_GAP).await;
        };
        if kill.await {
            let mut state = self.state.lock();
            if matches!(state.activity, Activity::Waiting | Activity::Claiming) {
                self.raise(&mut state, Signal::Cancel);
            }
        }
    }

    /// Asks the session to roll back, unless it is committing.
    pub fn evict(&self) {
        let mut state = self.state.lock();
        if state.activity != Activity::Committing {
            self.raise(&mut state, Signal::Evict);
        }
    }

    /// Asks the session to stop blocking the applier. Tells whether asking has failed, and its connection must go.
    pub fn make_way(
        &self,
        seen_at: Instant,
        waited: Duration,
        patience: Duration,
        table: impl Fn() -> Vec<Need>,
    ) -> bool {
        let mut state = self.state.lock();
        match state.activity {
            _ if seen_at < state.since => return false,
            Activity::Committing => return false,
            _ if state.is_venturing => self.raise(&mut state, Signal::Evict),
            Activity::Claiming if waited <= patience => self.raise(&mut state, Signal::Yield(Vec::new())),
            Activity::Repeatable if (RUNNING_GRACE..=patience).contains(&waited) => {
                self.raise(&mut state, Signal::Yield(table()))
            }
            _ if waited > patience => self.raise(&mut state, Signal::Evict),
            _ => {}
        }
        waited > patience * 3
    }
}

/// The sessions of one database, by their connection to it.
#[derive(Default)]
pub struct Presences(DashMap<ConnectionId, Arc<Presence>>);

/// Keeps a session listed.
pub struct Listing<'a>(&'a Presences, ConnectionId, Arc<Presence>);

impl Drop for Listing<'_> {
    fn drop(&mut self) {
        self.0.0.remove_if(&self.1, |_, listed| Arc::ptr_eq(listed, &self.2));
    }
}

impl Presences {
    pub fn list(&self, connection: ConnectionId, presence: Arc<Presence>) -> Listing<'_> {
        self.0.insert(connection, presence.clone());
        Listing(self, connection, presence)
    }

    pub fn get(&self, connection: ConnectionId) -> Option<Arc<Presence>> {
        self.0.get(&connection).map(|presence| presence.clone())
    }

    pub fn connections(&self) -> Vec<ConnectionId> {
        self.0.iter().map(|listed| *listed.key()).collect()
    }

    /// Turns waits between connections into waits between ids. All ids of a session wait for whatever it waits for.
    pub fn transaction_waits(&self, waits: &[(ConnectionId, ConnectionId)]) -> Vec<(TxnId, TxnId)> {
        let first_id =
            |connection| self.get(connection).and_then(|presence| presence.state.lock().ids.first().copied());
        let mut edges = Vec::new();
        for connection in self.connections() {
            let Some(presence) = self.get(connection) else { continue };
            let (ids, mut awaited) = {
                let state = presence.state.lock();
                (state.ids.clone(), Vec::from_iter(state.asking))
            };
            // A holder with no id has no pin, but it may in turn wait for one that has.
            let (mut seen, mut next) = (BTreeSet::new(), vec![connection]);
            while let Some(waiter) = next.pop().filter(|_| !ids.is_empty()) {
                for (_, holder) in waits.iter().filter(|(from, holder)| *from == waiter && seen.insert(*holder)) {
                    match first_id(*holder) {
                        Some(id) => awaited.push(id),
                        None => next.push(*holder),
                    }
                }
            }
            edges
                .extend(ids.iter().flat_map(|id| awaited.iter().filter(move |it| *it != id).map(move |it| (*id, *it))));
        }
        edges
    }
}
