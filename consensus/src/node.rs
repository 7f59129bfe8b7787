//! A region's member of every group, and delivery in dependency order.

use std::sync::Arc;

use bytes::Bytes;
use prost::Message as _;
use rand::SeedableRng;
use rand::rngs::StdRng;

use crate::group::{Group, TICK};
use crate::storage::{Disk, Log, StorageError, Write, read_record};
use crate::{Barrier, Color, Region, Time, Vector, proto};

/// A region with more entries than this still to apply is not handed the lead.
const CURRENT_BACKLOG_MAX: u64 = 500;

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub region: Region,
    pub regions: usize,
    /// Must differ from one start to the next.
    pub seed: u64,
}

/// Where an entry was proposed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Position {
    pub term: u64,
    pub index: u64,
}

/// What became of a proposal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Open,
    Committed,
    /// It is in no log, and never will be.
    Lost,
}

/// A committed entry whose turn has come. The payload is empty for the entry that opens a term.
#[derive(Clone, Debug)]
pub struct Delivery {
    pub color: Color,
    pub index: u64,
    pub dependencies: Vector,
    pub payload: Bytes,
}

/// What the caller must do. Messages may be lost. Writes go to disk in order, each then told to [`Node::persisted`].
#[derive(Default)]
pub struct Output {
    pub sends: Vec<(Region, proto::Message)>,
    pub writes: Vec<Write>,
}

pub struct Node {
    settings: Settings,
    groups: Vec<Group>,
    delivered: Vector,
    next_tick: Time,
    dice: StdRng,
}

impl Node {
    pub fn new(settings: Settings, disk: Arc<dyn Disk>, now: Time) -> Result<Self, StorageError> {
        let group = |color| Group::new(color, settings, Log::open(disk.clone(), color, settings.regions)?, now);
        Ok(Self {
            settings,
            groups: (0..settings.regions).map(group).collect::<Result<_, _>>()?,
            delivered: vec![0; settings.regions],
            next_tick: now,
            dice: StdRng::seed_from_u64(settings.seed),
        })
    }

    /// Call this at least every 50 ms. Missed ticks are not made up, so a paused process starts no election.
    pub fn tick(&mut self, now: Time) {
        if now >= self.next_tick {
            self.next_tick = (self.next_tick + TICK).max(now + TICK / 2);
            let backlog = self
                .groups
                .iter()
                .zip(&self.delivered)
                .map(|(group, delivered)| group.committed().saturating_sub(*delivered));
            let current = backlog.sum::<u64>() <= CURRENT_BACKLOG_MAX;
            for group in &mut self.groups {
                group.set_current(current);
                group.tick(now, &mut self.dice);
            }
        }
    }

    pub fn receive(&mut self, from: Region, message: proto::Message, now: Time) {
        let is_peer = from < self.settings.regions && from != self.settings.region;
        if let (true, Some(group), Some(body)) = (is_peer, self.groups.get_mut(message.color as usize), message.body) {
            group.receive(from, body, now);
        }
    }

    pub fn persisted(&mut self, color: Color, number: u64) {
        self.groups[color].persisted(number);
    }

    /// Collects the work that the inputs so far have caused.
    pub fn flush(&mut self, now: Time, output: &mut Output) {
        self.groups.iter_mut().for_each(|group| group.flush(now, output));
    }

    /// A region that is not fit still votes and keeps logs, but gives up leading.
    pub fn set_fit(&mut self, fit: bool) {
        self.groups.iter_mut().for_each(|group| group.set_fit(fit));
    }

    /// The term in which this region leads a color, while it has the leader lease.
    pub fn leading(&self, color: Color, now: Time) -> Option<u64> {
        let group = &self.groups[color];
        group.leads(now).then(|| group.term())
    }

    pub fn term(&self, color: Color) -> u64 {
        self.groups[color].term()
    }

    pub fn leader(&self, color: Color) -> Option<Region> {
        self.groups[color].leader()
    }

    pub fn holds_read_lease(&self, color: Color, now: Time) -> bool {
        self.groups[color].holds_read_lease(now)
    }

    pub fn committed(&self, color: Color) -> u64 {
        self.groups[color].committed()
    }

    pub fn last_index(&self, color: Color) -> u64 {
        self.groups[color].last_index()
    }

    /// Logs an entry that depends on everything delivered so far, applied yet or not. Gives nothing unless leading.
    pub fn propose(&mut self, color: Color, payload: Bytes, now: Time) -> Option<Position> {
        let record = proto::Record { dependencies: self.delivered.clone(), payload };
        self.groups[color].propose(record.encode_to_vec(), now)
    }

    pub fn fate(&self, color: Color, position: Position) -> Fate {
        self.groups[color].fate(position)
    }

    /// The greatest index of this region's own color that every later fresh read will see.
    pub fn acknowledgeable(&self, now: Time) -> u64 {
        self.groups[self.settings.region].acknowledgeable(now)
    }

    /// Whether a read may run on a database that has applied this much.
    pub fn is_open(&mut self, barrier: &mut Barrier, applied: &[u64], now: Time) -> bool {
        barrier.poll(&mut self.groups, applied, now)
    }

    /// Starts delivery again after what a database says that it has applied.
    pub fn deliver_from(&mut self, applied: &[u64]) -> Result<(), StorageError> {
        let within = |(index, group): (&u64, &Group)| *index <= group.last_index();
        if applied.len() != self.groups.len() || !applied.iter().zip(&self.groups).all(within) {
            return Err(StorageError::BehindDatabase);
        }
        self.delivered = applied.to_vec();
        Ok(())
    }

    pub fn delivered(&self) -> &Vector {
        &self.delivered
    }

    /// Whether some committed entry is still to be delivered, now or once its dependencies are.
    pub fn has_undelivered(&self) -> bool {
        self.groups.iter().zip(&self.delivered).any(|(group, delivered)| *delivered < group.committed())
    }

    /// The next entry that `accept` takes, among those whose dependencies have been delivered.
    pub fn deliver(&mut self, mut accept: impl FnMut(&Delivery) -> bool) -> Result<Option<Delivery>, StorageError> {
        // Starting at a color by chance keeps a busy one from starving the rest.
        let first = rand::Rng::random_range(&mut self.dice, 0..self.groups.len());
        for color in (first..self.groups.len()).chain(0..first) {
            let index = self.delivered[color] + 1;
            if index > self.groups[color].committed() {
                continue;
            }
            let proto::Record { dependencies, payload } = read_record(self.groups[color].log().entry(index)?.data)?;
            let due = dependencies.iter().zip(&self.delivered).all(|(needed, delivered)| needed <= delivered);
            let delivery = Delivery { color, index, dependencies, payload };
            if due && accept(&delivery) {
                self.delivered[color] = index;
                return Ok(Some(delivery));
            }
        }
        Ok(None)
    }
}
