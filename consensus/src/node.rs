//! A region's member of every group, and delivery in dependency order.

use std::sync::Arc;

use bytes::Bytes;
use prost::Message as _;
use rand::SeedableRng;
use rand::rngs::StdRng;

use crate::group::{Group, TICK};
use crate::proto::message::Body;
use crate::storage::{Disk, Log, StorageError, WINDOW_BYTES_MAX, Write, read_record};
use crate::{Barrier, COLORS, Color, Region, Regions, Tables, Time, Vector, proto};

/// A region with more entries than this still to apply is not handed the lead.
const CURRENT_BACKLOG_MAX: u64 = 500;

const TICKS_AT_ONCE_MAX: u32 = 4;
/// How long a node that is calm can do without a tick.
pub const DOZE: Time = TICK.saturating_mul(TICKS_AT_ONCE_MAX);

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub region: Region,
    /// If the log was last whole in another, it may have forgotten what it promised.
    pub generation: u64,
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
    roster: proto::Roster,
    fit: bool,
    groups: Vec<Group>,
    delivered: Vector,
    next_tick: Time,
    dice: StdRng,
}

impl Node {
    pub fn new(
        settings: Settings,
        roster: proto::Roster,
        disk: Arc<dyn Disk>,
        now: Time,
    ) -> Result<Self, StorageError> {
        let founders =
            proto::Members { voters: Regions::from_iter(0..roster.founders.len()).bits(), ..Default::default() };
        let group = |color| Group::new(color, settings, Log::open(disk.clone(), color, founders.clone())?, now);
        Ok(Self {
            settings,
            roster,
            fit: false,
            groups: (0..COLORS).map(group).collect::<Result<_, _>>()?,
            delivered: vec![0; COLORS],
            next_tick: now,
            dice: StdRng::seed_from_u64(settings.seed),
        })
    }

    /// Whether every group has a leader that is heard, and leases that last.
    pub fn is_calm(&self, now: Time) -> bool {
        self.groups.iter().all(|group| group.is_calm(now))
    }

    /// Call this at least every 50 ms, or every [`DOZE`] while it is calm. No more ticks than that are made up, so a
    /// paused process starts no election.
    pub fn tick(&mut self, now: Time) {
        if let Some(late) = now.checked_sub(self.next_tick) {
            let ticks = (1 + late.as_millis() / TICK.as_millis()).min(TICKS_AT_ONCE_MAX.into()) as u32;
            self.next_tick = (self.next_tick + TICK * ticks).max(now + TICK / 2);
            let backlog = self
                .groups
                .iter()
                .zip(&self.delivered)
                .map(|(group, delivered)| group.committed().saturating_sub(*delivered));
            let current = backlog.sum::<u64>() <= CURRENT_BACKLOG_MAX;
            let newest = self.groups.iter().filter_map(Group::roster).max_by_key(|roster| roster.version);
            if let Some(newest) = newest.filter(|newest| newest.version > self.roster.version) {
                self.roster = newest.clone();
            }
            let is_seated = self.roster.seated().has(self.settings.region);
            for group in &mut self.groups {
                group.set_fit(self.fit && is_seated);
                group.follow_roster(&self.roster, now);
                group.set_current(current);
                (0..ticks).for_each(|_| group.tick(now, &mut self.dice));
            }
        }
    }

    pub fn receive(&mut self, from: Region, message: proto::Message, now: Time) {
        match (self.peers().has(from), self.groups.get_mut(message.color as usize), message.body) {
            (true, Some(group), Some(Body::Roster(wish))) => group.wish(&self.roster, wish, now),
            (true, Some(group), Some(body)) => group.receive(from, body, now),
            _ => {}
        }
    }

    pub fn roster(&self) -> &proto::Roster {
        &self.roster
    }

    /// Takes a roster that another region knows to be agreed.
    pub fn learn(&mut self, roster: &proto::Roster) {
        if roster.version > self.roster.version {
            self.roster = roster.clone();
        }
    }

    /// Asks for the next roster. Repeat this until [`Node::roster`] has that version, which may be another's wish.
    pub fn wish(&mut self, roster: proto::Roster, now: Time) {
        self.groups[0].wish(&self.roster, roster, now);
    }

    /// The other regions that have a seat, or have yet to leave some group.
    pub fn peers(&self) -> Regions {
        let members = self.groups.iter().map(|group| group.voters().union(group.learners()));
        members.fold(self.roster.seated(), Regions::union).without(self.settings.region)
    }

    /// Whether the voters of every group are just those that have a seat.
    pub fn is_settled(&self) -> bool {
        self.groups.iter().all(|group| group.voters() == self.roster.seated() && group.learners().count() == 0)
    }

    pub fn voters(&self, color: Color) -> Regions {
        self.groups[color].voters()
    }

    pub fn is_forgetful(&self) -> bool {
        self.groups.iter().any(Group::is_forgetful)
    }

    /// If so, it must stop.
    pub fn is_forked(&self) -> bool {
        self.groups.iter().any(|group| group.is_forked)
    }

    /// The last index that is no longer stored.
    pub fn cut(&self, color: Color) -> u64 {
        self.groups[color].log().state.cut_index
    }

    pub fn stored_bytes(&self, color: Color) -> u64 {
        self.groups[color].log().state.bytes
    }

    pub fn payload(&self, color: Color, index: u64) -> Result<Bytes, StorageError> {
        Ok(read_record(self.groups[color].log().entry(index)?.data)?.payload)
    }

    /// Drops some of a log's oldest entries, up to `through` at most, while it stores more than `kept_bytes`.
    pub fn compact(&mut self, color: Color, through: u64, kept_bytes: u64, now: Time) -> Result<(), StorageError> {
        self.groups[color].compact(through, kept_bytes, now)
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
        self.fit = fit;
        let is_seated = self.roster.seated().has(self.settings.region);
        self.groups.iter_mut().for_each(|group| group.set_fit(fit && is_seated));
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
    /// Only reads of `tables` will wait for it.
    pub fn propose(&mut self, color: Color, payload: Bytes, tables: Tables, now: Time) -> Option<Position> {
        let scope = tables.map(|tables| proto::Scope { tables: tables.into() });
        let record = proto::Record { dependencies: self.delivered.clone(), payload, scope };
        self.groups[color].propose(record.encode_to_vec(), now)
    }

    pub fn fate(&self, color: Color, position: Position) -> Fate {
        self.groups[color].fate(position)
    }

    /// The greatest index of this region's own color that every later fresh read of these tables will see.
    pub fn acknowledgeable(&self, tables: Tables, now: Time) -> u64 {
        self.groups[self.settings.region].acknowledgeable(tables, now)
    }

    /// Whether some color would commit sooner without this region's read lease.
    pub fn is_far(&self) -> bool {
        self.groups.iter().any(Group::is_far)
    }

    /// How many of its read leases are on some tables only.
    pub fn narrow_leases(&self) -> usize {
        self.groups.iter().filter(|group| group.is_narrow()).count()
    }

    /// Holds read leases from such colors on these tables only.
    pub fn set_scope(&mut self, tables: Tables) {
        self.groups.iter_mut().for_each(|group| group.set_scope(tables));
    }

    /// It is known while this region leads its color.
    pub fn round_trip(&self, to: Region) -> Option<Time> {
        self.groups[self.settings.region].round_trip(to)
    }

    /// Whether a read may run on a database that has applied this much.
    pub fn is_open(&mut self, barrier: &mut Barrier, applied: &[u64], now: Time) -> bool {
        barrier.poll(&mut self.groups, applied, now)
    }

    /// Starts delivery again after what a database says that it has applied.
    pub fn deliver_from(&mut self, applied: &[u64]) -> Result<(), StorageError> {
        let within = |(index, group): (&u64, &Group)| *index <= group.last_index() || group.is_forgetful();
        if applied.len() != COLORS || !applied.iter().zip(&self.groups).all(within) {
            return Err(StorageError::BehindDatabase);
        } else if (0..COLORS).any(|color| applied[color] < self.cut(color)) {
            return Err(StorageError::Compacted);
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

    /// The next entry that `accept` takes, among those whose dependencies have been delivered. One that must come
    /// from the disk is passed over until it has.
    pub fn deliver(&mut self, mut accept: impl FnMut(&Delivery) -> bool) -> Result<Option<Delivery>, StorageError> {
        // Starting at a color by chance keeps a busy one from starving the rest.
        let first = rand::Rng::random_range(&mut self.dice, 0..self.groups.len());
        for color in (first..self.groups.len()).chain(0..first) {
            let index = self.delivered[color] + 1;
            if index > self.groups[color].committed() || !self.groups[color].log().is_at_hand(index, WINDOW_BYTES_MAX) {
                continue;
            }
            let proto::Record { dependencies, payload, .. } = read_record(self.groups[color].log().entry(index)?.data)?;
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
