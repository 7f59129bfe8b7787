//! Simulated clients: they read, and increment rows under row locks, in any order, so that deadlocks happen.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use bytes::Bytes;
use colorstore::{Answer, KeyRange, Need, NeedSet, Patience, Sight, TxnId};
use consensus::Time;
use prost::Message as _;
use protocol::{Core, Event, Part, Path, Seal, Step};
use rand::Rng;

use crate::disk::{Changes, Database, ROWS, Versions, key, table};
use crate::{Flaw, World};

/// What a client can reach.
pub struct Desk<'a> {
    pub core: &'a mut Core,
    pub database: &'a mut Database,
    pub world: &'a mut World,
    pub clock: Time,
}

#[derive(Default)]
enum Client {
    #[default]
    Idle,
    Reading {
        read: Option<u64>,
        must_see: Versions,
    },
    Writing(Writer),
}

struct Writer {
    changes: Changes,
    rows_left: Vec<usize>,
    is_optimistic: bool,
    /// The row that it has written, and has yet to venture for.
    found: Option<usize>,
    task: Task,
    events: VecDeque<Event>,
    /// What it has yet to hand in of its changes.
    undrained: Bytes,
    /// It has begun to commit, and its database has not committed it.
    is_committing: bool,
    /// Its connection has died and freed its rows, which the sidecar learns only when it next asks.
    dead: bool,
}

#[derive(Debug, PartialEq)]
enum Task {
    Think(Time),
    Listen,
    /// The database has given its changes, which the sidecar is slow to hand in.
    HandIn(Time),
    Confirm(Time),
    Lock(usize),
    Undo(usize),
    CommitLocally(Time),
}

type Locks = BTreeMap<usize, TxnId>;

#[derive(Default)]
pub struct Clients {
    clients: [Client; 4],
    locks: Locks,
}

impl Clients {
    pub fn are_idle(&self) -> bool {
        self.clients.iter().all(|client| matches!(client, Client::Idle))
    }

    pub fn describe(&self) -> String {
        let describe = |client: &Client| match client {
            Client::Idle => String::new(),
            Client::Reading { .. } => "  a read\n".into(),
            Client::Writing(Writer { changes, rows_left, task, .. }) => {
                format!("  {:?} has {:?}, wants {rows_left:?}: {task:?}\n", changes.txn, changes.writes.keys())
            }
        };
        self.clients.iter().map(describe).collect()
    }

    pub fn lock_waits(&self) -> Vec<(TxnId, TxnId)> {
        let wait = |client: &Client| match client {
            Client::Writing(Writer { task: Task::Lock(row), changes, .. }) => {
                Some((changes.txn, *self.locks.get(row)?))
            }
            _ => None,
        };
        self.clients.iter().filter_map(wait).collect()
    }

    pub fn hear(&mut self, events: Vec<(TxnId, Event)>, fresh: Vec<u64>) {
        for client in &mut self.clients {
            match client {
                Client::Idle => {}
                Client::Reading { read, .. } => drop(read.take_if(|read| fresh.contains(read))),
                Client::Writing(writer) => {
                    let own = events.iter().filter(|(txn, _)| *txn == writer.changes.txn);
                    writer.events.extend(own.map(|(_, event)| event.clone()));
                }
            }
        }
    }

    pub fn step(&mut self, desk: &mut Desk) {
        let lock_waits: BTreeMap<_, _> = self.lock_waits().into_iter().collect();
        for client in &mut self.clients {
            match client {
                _ if desk.core.applied().is_none() => return,
                Client::Idle if !desk.world.draining && desk.world.dice.random_bool(0.04) => *client = start(desk),
                Client::Reading { read: None, must_see } => {
                    let fresh = must_see.iter().zip(&desk.database.rows).all(|(told, sees)| told <= sees);
                    assert!(fresh, "promise 2: a read missed an acknowledged write");
                    desk.world.oracle.tally.reads += 1;
                    *client = Client::Idle;
                }
                Client::Writing(writer) => {
                    let txn = writer.changes.txn;
                    // The database finds the deadlocks that lie wholly inside it.
                    let chain = std::iter::successors(lock_waits.get(&txn), |holder| lock_waits.get(holder));
                    if chain.take(lock_waits.len()).any(|holder| *holder == txn) || !writer.step(desk, &mut self.locks)
                    {
                        self.locks.retain(|_, holder| *holder != txn);
                        desk.core.end(txn);
                        *client = Client::Idle;
                    }
                }
                _ => {}
            }
        }
    }
}

fn start(desk: &mut Desk) -> Client {
    let dice = &mut desk.world.dice;
    if dice.random_bool(0.6) {
        let waits = desk.world.flaw != Some(Flaw::ReadWithoutBarrier);
        // Wide reads are rare in some runs, so that leases narrow and widen again.
        let is_wide = dice.random_bool(desk.world.wide_reads);
        let (row, breadth) = (dice.random_range(0..ROWS), if is_wide { dice.random_range(0..4) } else { 0 });
        if !is_wide && !desk.core.store().owns(&key(row)) {
            return Client::Idle;
        }
        let sight = if breadth == 3 {
            Sight::All
        } else {
            Sight::Tables { tables: vec![table(row)], rows: (breadth == 0).then(|| vec![key(row)]) }
        };
        let sees = |other: usize| breadth == 3 || other == row || breadth > 0 && table(other) == table(row);
        let sight = if desk.world.flaw == Some(Flaw::ReadWithoutLease) { Sight::SCHEMA } else { sight };
        let freshness = desk.core.freshness(&sight, desk.clock);
        let (read, acknowledged) =
            (desk.core.read(freshness, desk.clock).filter(|_| waits), desk.world.oracle.acknowledged());
        return Client::Reading {
            read,
            must_see: std::array::from_fn(|row| if sees(row) { acknowledged[row] } else { 0 }),
        };
    }
    let mut rows_left: Vec<_> = (0..dice.random_range(1..4)).map(|_| dice.random_range(0..ROWS)).collect();
    if dice.random_bool(0.5) {
        rows_left = vec![rows_left[0] & !1, rows_left[0] | 1];
    }
    if dice.random_bool(0.9) {
        rows_left.sort();
    }
    let txn = desk.core.begin(desk.world.now.as_micros() as u64 + dice.random_range(0..50_000));
    let changes = Changes { txn, ..Changes::default() };
    Client::Writing(Writer {
        changes,
        rows_left,
        is_optimistic: !desk.world.is_ordered && dice.random_bool(0.3),
        found: None,
        task: Task::Think(Time::ZERO),
        events: VecDeque::new(),
        undrained: Bytes::new(),
        is_committing: false,
        dead: false,
    })
}

impl Writer {
    /// Gives false when the transaction is over.
    fn step(&mut self, desk: &mut Desk, locks: &mut Locks) -> bool {
        if let Some(event) = self.events.pop_front() {
            return self.hear(event, desk);
        }
        let txn = self.changes.txn;
        if self.is_committing
            && !self.dead
            && desk.world.mishap(if matches!(self.task, Task::HandIn(_)) { 0.005 } else { 0.0006 })
        {
            self.dead = true;
            locks.retain(|_, holder| *holder != txn);
        }
        match self.task {
            Task::Confirm(_) | Task::CommitLocally(_) if self.dead => return false,
            Task::HandIn(at) if desk.world.now >= at => {
                self.task = Task::Listen;
                self.drain(desk);
            }
            Task::Confirm(at) if desk.world.now >= at => {
                desk.core.confirmed(txn);
                self.task = Task::Listen;
            }
            Task::Think(until) if desk.world.now >= until => self.go_on(desk),
            Task::Lock(row) if *locks.entry(row).or_insert(txn) == txn => {
                self.changes.writes.insert(row as u32, desk.database.rows[row] + 1);
                self.task = Task::Think(desk.world.now + desk.world.milliseconds(0..10));
            }
            Task::Undo(row) => {
                locks.remove(&row);
                self.task = Task::Think(Time::ZERO);
            }
            Task::CommitLocally(at) if desk.world.now >= at => {
                desk.database.write(&self.changes);
                desk.database.markers.insert(desk.core.marker(txn));
                locks.retain(|_, holder| *holder != txn);
                desk.core.committed_locally(txn);
                self.is_committing = false;
                self.task = Task::Listen;
            }
            _ => {}
        }
        true
    }

    fn go_on(&mut self, desk: &mut Desk) {
        let (txn, dice) = (self.changes.txn, &mut desk.world.dice);
        self.task = Task::Listen;
        if let Some(row) = self.found.take() {
            if desk.world.flaw == Some(Flaw::WatchAfterWriting) {
                desk.core.watch_writes(txn);
            }
            if !desk.core.venture(txn, vec![Need::own(key(row))], desk.clock) {
                // The statement is undone, and runs again with its key.
                self.changes.writes.remove(&(row as u32));
                self.rows_left.push(row);
                self.is_optimistic = false;
                self.task = Task::Undo(row);
                return;
            }
        }
        if let Some(&row) = self.rows_left.last() {
            if self.is_optimistic
                && !desk.core.store().owns(&key(row))
                && !self.changes.writes.contains_key(&(row as u32))
            {
                desk.core.watch_writes(txn);
                // Its key is in its text, or is found once it has run.
                self.found = dice.random_bool(0.5).then_some(row);
                if self.found.is_some() || desk.core.venture(txn, vec![Need::own(key(row))], desk.clock) {
                    self.task = Task::Lock(self.rows_left.pop().unwrap());
                    return;
                }
            }
            let need = match dice.random_range(0..20) {
                _ if desk.world.flaw == Some(Flaw::WriteWithoutPin) => Need::own(key(ROWS)),
                0 => Need::borrow(KeyRange { start: key(row - row % 4).start, end: key(row + 1).end }),
                1..3 => NeedSet::sparse(&[key(row), key(row ^ dice.random_range(2..4))]).unwrap(),
                3..7 => Need::borrow(key(row)),
                _ => Need::own(key(row)),
            };
            let patience = if dice.random_bool(0.1) { Patience::Refuse } else { Patience::Wait };
            if desk.core.store().covers(txn, &need)
                || desk.core.pin_if_free(txn, std::slice::from_ref(&need), desk.clock)
            {
                return self.events.push_back(Event::Answer(Answer::Pinned));
            }
            desk.core.request(txn, vec![need], patience, desk.clock);
            let later = self.rows_left.iter().rev().skip(1).filter(|_| dice.random_bool(0.3));
            return desk.core.expect(txn, later.map(|row| Need::own(key(*row))).collect());
        }
        if desk.core.store().has_ventures(txn) {
            self.task = Task::Think(Time::ZERO);
            return;
        }
        if !desk.world.is_ordered {
            self.is_committing = true;
            self.changes.saw = desk.database.rows.to_vec();
        }
        self.undrained = self.changes.encode_to_vec().into();
        if desk.world.is_ordered || dice.random_bool(0.3) {
            return self.drain(desk);
        }
        desk.core.watch(txn);
        let delay = if dice.random_bool(0.05) { 0..200 } else { 0..3 };
        self.task = Task::HandIn(desk.world.now + desk.world.milliseconds(delay));
    }

    fn drain(&mut self, desk: &mut Desk) {
        let dice = &mut desk.world.dice;
        let is_last = desk.world.is_ordered || self.undrained.len() <= 8 || dice.random_bool(0.9);
        let path = if desk.world.is_ordered {
            let tables = BTreeSet::from_iter(self.changes.writes.keys().map(|row| table(*row as usize)));
            Path::Ordered { tables: Some(tables.into_iter().collect()) }
        } else {
            Path::Executed { alters_schema: false, concerns_all: false, is_slow: dice.random_bool(0.01) }
        };
        let part = Part {
            changes: self.undrained.split_to(if is_last { self.undrained.len() } else { 8 }),
            fragment_bytes: dice.random_bool(0.02).then_some(2),
            seal: is_last.then_some(Seal { path, client: 0 }),
            ..Part::default()
        };
        desk.core.hand_in(self.changes.txn, part);
    }

    fn hear(&mut self, event: Event, desk: &mut Desk) -> bool {
        let tally = &mut desk.world.oracle.tally;
        let failure = match event {
            Event::Answer(Answer::Pinned) if desk.world.is_ordered => {
                self.changes.writes.insert(self.rows_left.pop().unwrap() as u32, 0);
                self.task = Task::Think(Time::ZERO);
                return true;
            }
            Event::Answer(Answer::Pinned) => {
                self.task = Task::Lock(self.rows_left.pop().unwrap());
                return true;
            }
            Event::Step(Step::MoveOn) => return true,
            Event::Settled => {
                tally.ventured += 1;
                return true;
            }
            Event::Step(Step::Drain) => {
                self.drain(desk);
                return true;
            }
            Event::Step(Step::CommitUnlogged) => panic!("invariant 6: a write is to commit with no entry"),
            Event::Step(step @ (Step::Confirm | Step::ConfirmUnasked))
                if step == Step::ConfirmUnasked || desk.world.flaw == Some(Flaw::NeverConfirm) =>
            {
                desk.core.confirmed(self.changes.txn);
                return true;
            }
            Event::Step(Step::Confirm | Step::ConfirmUnasked) => {
                self.task = Task::Confirm(desk.world.now + desk.world.milliseconds(0..3));
                return true;
            }
            Event::Step(Step::CommitLocally) => {
                self.task = Task::CommitLocally(desk.world.now + desk.world.milliseconds(0..6));
                return true;
            }
            Event::Step(Step::Acknowledge) => {
                desk.world.oracle.acknowledge(&self.changes);
                return false;
            }
            Event::Answer(Answer::Refused(_)) => &mut tally.refused,
            Event::Answer(Answer::Deadlock) => &mut tally.deadlocks,
            Event::Doomed => &mut tally.doomed,
            Event::Overtaken => &mut tally.overtaken,
            Event::Step(Step::RollBack) => &mut tally.lost,
        };
        *failure += 1;
        desk.world.oracle.rolled_back(self.changes.txn);
        false
    }
}
