//! Table locks between the sessions of one sidecar.
//!
//! The server's own cannot serve: LOCK TABLES and XA exclude each other, and a schema change must keep a table closed
//! from its rehearsal until its triggers are rebuilt.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use colorstore::{Lane, Need};
use parking_lot::Mutex;
use sidecar::engine::keys::Users;
use sidecar::engine::{ConnectionId, Keys};
use tokio::sync::Notify;

use super::statement::{Footprint, Hazards, Mentions, Reach, Statement, Use};
use super::{Catalog, Name};

/// Who must keep off a table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Bar {
    Writers,
    All,
}

/// The empty name stands for the schema as a whole.
pub type Bars = BTreeMap<Name, Bar>;

/// What LOCK TABLES closes. A view stands for its tables too.
pub fn bars<'a>(locks: impl Iterator<Item = (&'a Name, bool)>, catalog: &Catalog) -> Bars {
    let mut bars = Bars::new();
    for (name, writes) in locks {
        let own = Mentions { tables: [(name.clone(), Use::READ)].into(), ..Mentions::default() };
        for table in Reach::of(&own, catalog).tables.into_keys() {
            let bar = bars.entry(table).or_insert(Bar::Writers);
            *bar = if writes { Bar::All } else { *bar };
        }
    }
    bars
}

/// The shares that make these bars hold in the other regions.
pub fn needs(bars: &Bars, keys: Keys) -> Vec<Need> {
    let needs = |(name, bar): (&Name, &Bar)| match bar {
        Bar::All => keys.table(&name.space(), Users::All, true).into_iter().map(|(_, need)| need).collect::<Vec<_>>(),
        // Each region takes its own part of the writers' shares, so that all can hold read locks at once.
        Bar::Writers => {
            let part = [&name.space()[..], &[0; 4], b"w", &[keys.region as u8]].concat();
            (0..colorstore::STRIDE).map(|region| Need::borrow(Lane::Share(region).range(&part))).collect()
        }
    };
    bars.iter().flat_map(needs).collect()
}

/// What a statement is about to use.
#[derive(Clone, Debug, Default)]
pub struct Visit {
    /// With whether it writes them.
    tables: BTreeMap<Name, bool>,
    /// Routines, or a database.
    objects: BTreeSet<Name>,
    /// The stored ones among them. The server keeps a function locked until the transaction ends.
    routines: BTreeSet<Name>,
    anything: bool,
    /// It must see every schema change, or every new index of its tables.
    reads_schema: bool,
    names_indexes: bool,
}

impl Visit {
    pub fn of(statement: &Statement, footprint: &Footprint) -> Self {
        let reach = &footprint.reach;
        Self {
            tables: reach.tables.iter().map(|(name, how)| (name.clone(), how.intersects(Use::WRITE))).collect(),
            objects: statement.mentions.routines.union(&reach.routines).cloned().collect(),
            routines: reach.routines.clone(),
            anything: reach.hazards.contains(Hazards::DYNAMIC),
            reads_schema: footprint.reads_schema,
            names_indexes: footprint.names_indexes,
        }
    }

    pub fn to_schema() -> Self {
        Self { reads_schema: true, ..Self::default() }
    }

    /// It must see a change to this database itself, and to nothing in it.
    pub fn to_database(database: &str) -> Self {
        Self { objects: [Name { database: database.into(), name: String::new() }].into(), ..Self::default() }
    }

    fn meets(&self, bars: &Bars, as_writer: bool) -> bool {
        let is_barred =
            |(name, writes): (&Name, &bool)| bars.get(name).is_some_and(|bar| *writes || as_writer || *bar == Bar::All);
        self.anything && !bars.is_empty() || self.tables.iter().any(is_barred)
    }
}

struct Visitor {
    /// All that its transaction has used.
    used: Visit,
    since: Option<Instant>,
    waits_for: Vec<ConnectionId>,
    evict: Box<dyn Fn() + Send>,
}

struct Barrier {
    /// A change that is in the log has none.
    owner: Option<ConnectionId>,
    bars: Bars,
    stands: bool,
    since: Instant,
}

#[derive(Default)]
struct State {
    visitors: HashMap<ConnectionId, Visitor>,
    barriers: BTreeMap<u64, Barrier>,
    count: u64,
}

/// Sessions wait for each other here in a cycle.
#[derive(Debug)]
pub struct Deadlock;

#[derive(Default)]
pub struct Gate {
    state: Mutex<State>,
    changed: Notify,
}

/// A session's place at the gate.
pub struct Pass {
    gate: Arc<Gate>,
    connection: ConnectionId,
}

/// Keeps tables closed until it is dropped.
pub struct Closure {
    gate: Arc<Gate>,
    number: u64,
}

impl State {
    /// The owners of the barriers in a visit's way.
    fn barring(&self, connection: ConnectionId, visit: &Visit) -> Vec<Option<ConnectionId>> {
        // One that is inside already goes past those that wait, as they may be waiting for it.
        let is_inside = self.visitors.get(&connection).is_some_and(|visitor| visitor.since.is_some())
            || self.barriers.values().any(|barrier| barrier.owner == Some(connection));
        let is_in_way = |barrier: &&Barrier| match barrier.owner {
            // A change to accounts has no tables, and may bear on any statement.
            None if barrier.bars.is_empty() => true,
            None if visit.reads_schema || visit.objects.iter().any(|name| barrier.bars.contains_key(name)) => true,
            None => visit.meets(&barrier.bars, visit.names_indexes),
            Some(owner) => owner != connection && (barrier.stands || !is_inside) && visit.meets(&barrier.bars, false),
        };
        self.barriers.values().filter(is_in_way).map(|barrier| barrier.owner).collect()
    }

    /// Who keeps a barrier from standing.
    fn holding_up(&self, number: u64) -> Vec<Option<ConnectionId>> {
        let Some(new) = self.barriers.get(&number) else { return Vec::new() };
        let inside = self.visitors.iter().filter(|(_, visitor)| visitor.used.meets(&new.bars, false));
        let clashes = |old: &&Barrier| {
            let clash = |(name, bar): (&Name, &Bar)| {
                old.bars.get(name).is_some_and(|other| *bar.max(other) == Bar::All || old.owner.is_none())
            };
            old.stands && new.owner.is_some() && new.bars.iter().any(clash)
        };
        let others = self.barriers.values().filter(clashes).map(|barrier| barrier.owner);
        inside.map(|(connection, _)| Some(*connection)).chain(others).filter(|other| *other != new.owner).collect()
    }

    fn is_changing(&self, table: Option<&Name>) -> bool {
        self.barriers.values().any(|it| it.owner.is_none() && table.is_none_or(|name| it.bars.contains_key(name)))
    }

    fn leads_back(&self, start: ConnectionId) -> bool {
        let (mut seen, mut next) = (BTreeSet::new(), vec![start]);
        while let Some(waiter) = next.pop() {
            let holders = self.visitors.get(&waiter).into_iter().flat_map(|visitor| &visitor.waits_for);
            next.extend(holders.filter(|holder| seen.insert(**holder)));
        }
        seen.contains(&start)
    }
}

impl Gate {
    /// `evict` asks the session to roll its transaction back.
    pub fn enroll(self: &Arc<Self>, connection: ConnectionId, evict: impl Fn() + Send + 'static) -> Pass {
        let visitor = Visitor { used: Visit::default(), since: None, waits_for: Vec::new(), evict: Box::new(evict) };
        self.state.lock().visitors.insert(connection, visitor);
        Pass { gate: self.clone(), connection }
    }

    fn raise(self: &Arc<Self>, barrier: Barrier) -> Closure {
        let mut state = self.state.lock();
        state.count += 1;
        let number = state.count;
        state.barriers.insert(number, barrier);
        Closure { gate: self.clone(), number }
    }

    /// For a change that is in the log. Nobody enters from now on, though some may be inside.
    pub(super) fn shut(self: &Arc<Self>, bars: Bars) -> Closure {
        self.raise(Barrier { owner: None, bars, stands: true, since: Instant::now() })
    }

    async fn until(&self, mut is_done: impl FnMut(&mut State) -> bool) {
        loop {
            let changed = self.changed.notified();
            if is_done(&mut self.state.lock()) {
                return;
            }
            changed.await;
        }
    }

    /// Returns when no logged change is at work on this table, or on any.
    pub(super) async fn settled(&self, table: Option<&Name>) {
        self.until(|state| !state.is_changing(table)).await;
    }

    /// A wait for the logged changes at work, if there are any that began less than `patience` ago. It ends then too.
    pub(super) fn young_changes(&self, patience: Duration) -> Option<impl Future<Output = ()>> {
        let newest = self.state.lock().barriers.values().filter(|it| it.owner.is_none()).map(|it| it.since).max()?;
        let wait = tokio::time::timeout_at((newest + patience).into(), self.settled(None));
        (newest.elapsed() < patience).then_some(async { drop(wait.await) })
    }

    pub(super) fn is_changing(&self, table: Option<&Name>) -> bool {
        self.state.lock().is_changing(table)
    }

    /// Evicts the transactions that came before `moment` and are in the way of these bars.
    pub(super) fn evict(&self, bars: &Bars, moment: Instant) {
        self.evict_if(moment, |used| used.meets(bars, false) || used.routines.iter().any(|it| bars.contains_key(it)));
    }

    pub(super) fn evict_all(&self, moment: Instant) {
        self.evict_if(moment, |_| true);
    }

    fn evict_if(&self, moment: Instant, is_in_way: impl Fn(&Visit) -> bool) {
        let state = self.state.lock();
        let early = state.visitors.values().filter(|visitor| visitor.since.is_some_and(|since| since <= moment));
        early.filter(|visitor| is_in_way(&visitor.used)).for_each(|visitor| (visitor.evict)());
    }

    /// Whether this connection may have a lock in the table, which is given with its quotes.
    pub(super) fn may_have_used(&self, connection: ConnectionId, table: &str) -> bool {
        let has_used =
            |it: &Visitor| it.used.anything || it.used.tables.keys().any(|name| table.starts_with(&name.quoted()));
        self.state.lock().visitors.get(&connection).is_none_or(has_used)
    }

    /// As (waiter, holder).
    pub(super) fn waits(&self) -> Vec<(ConnectionId, ConnectionId)> {
        let state = self.state.lock();
        state.visitors.iter().flat_map(|(waiter, it)| it.waits_for.iter().map(|holder| (*waiter, *holder))).collect()
    }
}

impl Closure {
    /// Returns when the last one inside has left.
    pub(super) async fn drained(&self) {
        self.gate.until(|state| state.holding_up(self.number).is_empty()).await;
    }
}

impl Drop for Closure {
    fn drop(&mut self) {
        self.gate.state.lock().barriers.remove(&self.number);
        self.gate.changed.notify_waiters();
    }
}

/// Takes a wait off the books, however it ends.
struct Waiting<'a>(&'a Pass);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.gate.state.lock().visitors.entry(self.0.connection).and_modify(|visitor| visitor.waits_for.clear());
    }
}

impl Pass {
    /// `attempt` gives those in the way, and does its work if there are none.
    async fn wait(&self, attempt: impl Fn(&mut State) -> Vec<Option<ConnectionId>>) -> Result<(), Deadlock> {
        let (_waiting, mut outcome) = (Waiting(self), Ok(()));
        let is_over = |state: &mut State| {
            let others = attempt(state);
            state
                .visitors
                .entry(self.connection)
                .and_modify(|it| it.waits_for = others.iter().flatten().copied().collect());
            if state.leads_back(self.connection) {
                outcome = Err(Deadlock);
            }
            others.is_empty() || outcome.is_err()
        };
        self.gate.until(is_over).await;
        outcome
    }

    fn enter_now(&self, state: &mut State, visit: &Visit) -> Vec<Option<ConnectionId>> {
        let others = state.barring(self.connection, visit);
        if let Some(visitor) = state.visitors.get_mut(&self.connection).filter(|_| others.is_empty()) {
            visit
                .tables
                .iter()
                .for_each(|(name, writes)| *visitor.used.tables.entry(name.clone()).or_default() |= writes);
            visitor.used.anything |= visit.anything;
            visitor.used.routines.extend(visit.routines.iter().cloned());
            if visit.anything || !visit.tables.is_empty() || !visit.routines.is_empty() {
                visitor.since.get_or_insert_with(Instant::now);
            }
        }
        others
    }

    /// Whether its transaction has used a table or a stored routine.
    pub fn is_inside(&self) -> bool {
        self.gate.state.lock().visitors.get(&self.connection).is_some_and(|visitor| visitor.since.is_some())
    }

    pub fn try_enter(&self, visit: &Visit) -> bool {
        self.enter_now(&mut self.gate.state.lock(), visit).is_empty()
    }

    pub async fn enter(&self, visit: &Visit) -> Result<(), Deadlock> {
        self.wait(|state| self.enter_now(state, visit)).await
    }

    /// For what a transaction turns out to have written.
    pub fn may_have_written(&self, tables: &BTreeSet<Name>) -> bool {
        self.try_enter(&Visit { tables: tables.iter().map(|name| (name.clone(), true)).collect(), ..Visit::default() })
    }

    /// The transaction is over.
    pub fn leave(&self) {
        self.give_up(|visitor| (visitor.used, visitor.since) = Default::default());
    }

    /// A statement is over. A table that was not there is not locked, and may be made while the transaction goes on.
    pub fn leave_missing(&self, catalog: &Catalog) {
        self.give_up(|visitor| visitor.used.tables.retain(|name, _| catalog.has(name)));
    }

    fn give_up(&self, change: impl FnOnce(&mut Visitor)) {
        let mut state = self.gate.state.lock();
        state.visitors.entry(self.connection).and_modify(change);
        if !state.barriers.is_empty() {
            self.gate.changed.notify_waiters();
        }
    }

    /// Closes all of these tables at once, when the other sessions have left them.
    pub async fn close(&self, bars: Bars) -> Result<Closure, Deadlock> {
        let closure =
            self.gate.raise(Barrier { owner: Some(self.connection), bars, stands: false, since: Instant::now() });
        let stand = |state: &mut State| {
            let others = state.holding_up(closure.number);
            state.barriers.entry(closure.number).and_modify(|barrier| barrier.stands = others.is_empty());
            others
        };
        self.wait(stand).await?;
        Ok(closure)
    }
}

impl Drop for Pass {
    fn drop(&mut self) {
        self.gate.state.lock().visitors.remove(&self.connection);
        self.gate.changed.notify_waiters();
    }
}
