//! One simulated region: the real state machine, driven as the sidecar drives it.

use std::collections::VecDeque;
use std::sync::Arc;

use consensus::proto::{Message, Roster};
use consensus::storage::{Disk, StorageError, Write};
use consensus::{COLORS, Region, Settings, Time, Vector};
use prost::Message as _;
use protocol::{Batch, Core, Due, Entry, Recovered};
use rand::Rng;

use crate::client::{Clients, Desk};
use crate::disk::{Changes, Database, MemoryDisk};
use crate::{Flaw, World};

struct Sidecar {
    core: Core,
    started: Time,
    clock_rate: f64,
    ticked_at: Time,
    unsynced: VecDeque<(Time, Write)>,
    applying: Option<Applying>,
    clients: Clients,
}

/// The database commits a batch first, and the sidecar hears of it later.
struct Applying {
    batch: Batch,
    next_step: Time,
    committed: bool,
}

pub struct Site {
    region: Region,
    founders: usize,
    /// A region that has no seat has no sidecar either.
    pub is_present: bool,
    pub generation: u64,
    pub roster: Roster,
    backup: MemoryDisk,
    pub needs_copy: bool,
    /// Each with the generation of its sender.
    pub inbox: Vec<(Region, u64, Message)>,
    /// The handshake keeps out what an earlier log of a region sent, once a later one has been heard.
    generations: [u64; COLORS],
    disk: Arc<MemoryDisk>,
    database: Database,
    /// What the database would come back with after a crash.
    flushed: Database,
    sidecar: Option<Sidecar>,
    sidecar_back_at: Time,
    database_back_at: Time,
}

impl Site {
    pub fn new(region: Region, roster: &Roster, world: &mut World) -> Self {
        let regions = roster.founders.len();
        Self {
            region,
            founders: regions,
            is_present: roster.seated().has(region),
            generation: 0,
            generations: [0; COLORS],
            roster: roster.clone(),
            backup: MemoryDisk::default(),
            needs_copy: false,
            inbox: Vec::new(),
            disk: Arc::default(),
            database: Database::new(regions),
            flushed: Database::new(regions),
            sidecar: None,
            sidecar_back_at: world.milliseconds(0..1500),
            database_back_at: Time::ZERO,
        }
    }

    pub fn database(&self) -> &Database {
        &self.database
    }

    pub fn running(&self, now: Time) -> Option<(Region, &Core)> {
        self.sidecar.as_ref().filter(|_| now >= self.sidecar_back_at).map(|sidecar| (self.region, &sidecar.core))
    }

    /// For a run that is stuck.
    pub fn describe(&self) -> String {
        let Some(Sidecar { core, clients, .. }) = &self.sidecar else {
            return format!("{}: no sidecar\n", self.region);
        };
        let (node, applied) = (core.node(), core.applied());
        let group = |color| {
            let (leader, term, voters) = (node.leader(color), node.term(color), node.voters(color).bits());
            let log = [node.cut(color), node.committed(color), node.last_index(color)];
            format!("  leader {leader:?} in term {term} of {voters:05b}; cut, committed, last: {log:?}\n")
        };
        let (groups, is_forgetful) = ((0..COLORS).map(group).collect::<String>(), node.is_forgetful());
        format!(
            "{}: applied {applied:?}, needs a copy: {}, forgetful: {is_forgetful}\n{groups}{}",
            self.region,
            self.needs_copy,
            clients.describe()
        )
    }

    pub fn is_at_rest(&self) -> bool {
        !self.is_present || self.sidecar.as_ref().is_some_and(|sidecar| sidecar.clients.are_idle())
    }

    pub fn crash(&mut self, until: Time, world: &mut World) {
        self.sidecar_back_at = until;
        if let Some(Sidecar { unsynced, .. }) = self.sidecar.take() {
            let survivors = world.dice.random_range(0..=unsynced.len());
            unsynced.into_iter().take(survivors).for_each(|(_, write)| self.disk.store(write));
        }
        if world.flaw == Some(Flaw::DiskLosesSyncedWrites) {
            (self.disk, self.database) = (Arc::default(), Database::new(self.founders));
            self.flushed = self.database.clone();
        }
    }

    pub fn crash_database(&mut self, until: Time) {
        (self.database, self.database_back_at) = (self.flushed.clone(), until);
        if let Some(sidecar) = &mut self.sidecar {
            sidecar.core.lose_database();
        }
    }

    /// Its log is lost, or replaced by an older copy.
    pub fn forget(&mut self, until: Time, world: &mut World) {
        self.crash(until, world);
        self.disk = Arc::new(if world.dice.random_bool(0.5) { MemoryDisk::default() } else { self.backup.backup() });
        self.generation += u64::from(world.flaw != Some(Flaw::VoteAfterForgetting));
        world.oracle.tally.forgotten += 1;
    }

    /// It has taken a seat, with a new log and an empty database.
    pub fn join(&mut self, roster: Roster, world: &mut World) {
        let generation = self.generation + 1;
        *self = Self { generation, generations: self.generations, ..Self::new(self.region, &roster, world) };
    }

    pub fn leave(&mut self) {
        (self.is_present, self.sidecar) = (false, None);
    }

    /// Whether what it has on disk would let it vote.
    pub fn remembers(&self) -> bool {
        (0..COLORS).all(|color| self.disk.state(color).unwrap().generation == self.generation)
    }

    pub fn wish(&mut self, roster: Roster, now: Time) {
        if let Some(sidecar) = self.sidecar.as_mut().filter(|_| now >= self.sidecar_back_at) {
            sidecar.core.wish(roster, (now - sidecar.started).mul_f64(sidecar.clock_rate));
        }
    }

    pub fn recorded(&self) -> Option<Vector> {
        (self.is_present && !self.needs_copy).then(|| self.flushed.applied.clone())
    }

    /// Its database at a moment when one position tells all that it holds.
    pub fn snapshot(&self) -> Option<Database> {
        (self.recorded().is_some() && self.database.markers.is_empty()).then(|| self.database.clone())
    }

    pub fn take_copy(&mut self, copy: Database, world: &mut World) {
        let fits = |core: &Core| {
            (0..COLORS)
                .all(|color| (core.node().cut(color)..=core.node().committed(color)).contains(&copy.applied[color]))
        };
        if self.sidecar.as_ref().is_some_and(|sidecar| fits(&sidecar.core)) {
            (self.flushed, self.database, self.needs_copy) = (copy.clone(), copy, false);
            world.oracle.tally.copies += 1;
        }
    }

    pub fn pause(&mut self, until: Time) {
        self.sidecar_back_at = until;
    }

    fn start(&self, world: &mut World) -> Sidecar {
        let settings = Settings { region: self.region, generation: self.generation, seed: world.dice.random() };
        Sidecar {
            core: Core::new(settings, world.policy, self.roster.clone(), self.disk.clone(), Time::ZERO).unwrap(),
            started: world.now,
            clock_rate: world.dice.random_range(0.96..1.04),
            ticked_at: Time::ZERO,
            unsynced: VecDeque::new(),
            applying: None,
            clients: Clients::default(),
        }
    }

    pub fn step(&mut self, world: &mut World) {
        if world.now < self.sidecar_back_at || !self.is_present {
            if self.sidecar.is_none() {
                self.inbox.clear();
            }
            return;
        }
        let mut sidecar = self.sidecar.take().unwrap_or_else(|| self.start(world));
        let clock = (world.now - sidecar.started).mul_f64(sidecar.clock_rate);
        let core = &mut sidecar.core;
        for (from, generation, message) in self.inbox.drain(..) {
            self.generations[from] = self.generations[from].max(generation);
            if generation == self.generations[from] {
                core.receive(from, message, clock);
            }
        }
        while let Some((_, write)) = sidecar.unsynced.pop_front_if(|(synced_at, _)| *synced_at <= world.now) {
            let (color, number) = (write.color, write.number);
            self.disk.store(write);
            core.persisted(color, number);
        }
        if clock >= sidecar.ticked_at + core.tick_gap(clock) {
            sidecar.ticked_at = clock;
            world.oracle.tally.dozed += u64::from(core.dozes(clock));
            core.tick(clock, world.now.as_millis() as u64);
            core.set_database_waits(sidecar.clients.lock_waits());
            core.learn(&self.roster);
            core.compact(&world.recorded, core.is_applying(), world.retained_bytes, clock).unwrap();
            assert!(!core.node().is_forked(), "invariant 5: a leader contradicts a committed entry");
            if core.node().roster().version > self.roster.version {
                self.roster = core.node().roster().clone();
            }
        }
        if core.applied().is_some() {
            sidecar.clients.step(&mut Desk { core, database: &mut self.database, world, clock });
        }
        if core.applied().is_some() {
            if let Err(error) = self.apply(&mut sidecar, world) {
                assert!(matches!(error, StorageError::Compacted), "{error}");
                sidecar.core.lose_database();
                self.needs_copy = true;
            }
        } else {
            (sidecar.applying, sidecar.clients) = (None, Clients::default());
            self.recover(&mut sidecar.core, world);
        }
        if world.dice.random_bool(0.01) {
            self.flushed = self.database.clone();
        }
        if world.mishap(0.0004) {
            self.backup = self.disk.backup();
        }

        let effects = sidecar.core.flush(clock);
        effects
            .output
            .sends
            .into_iter()
            .for_each(|(to, message)| world.send((self.region, self.generation), to, message));
        for write in effects.output.writes {
            let latency = if world.mishap(0.01) { world.milliseconds(0..400) } else { world.milliseconds(0..3) };
            sidecar.unsynced.push_back((world.now + latency, write));
        }
        sidecar.clients.hear(effects.events, effects.fresh);
        self.sidecar = Some(sidecar);
    }

    fn recover(&mut self, core: &mut Core, world: &World) {
        if world.now >= self.database_back_at && !self.needs_copy {
            let Database { applied, mut markers, labels, .. } = self.database.clone();
            markers.retain(|_| world.flaw != Some(Flaw::ForgetMarkers));
            match core.recover(Recovered { applied, markers, labels }) {
                Err(StorageError::Compacted) => self.needs_copy = true,
                recovered => recovered.expect("invariant 5: a database has what its log lacks"),
            }
        }
    }

    fn changes(&self, due: &Due) -> Result<Option<Changes>, StorageError> {
        let chunk = |index: &u64| Ok(Entry::read(self.disk.payload(due.color, *index)?)?.chunk);
        let parts: Result<Vec<_>, StorageError> =
            due.entry.chunks.iter().map(chunk).chain([Ok(due.entry.changes.clone())]).collect();
        parts.map(|parts| due.entry.is_transaction().then(|| Changes::decode(&parts.concat()[..]).unwrap()))
    }

    fn apply(&mut self, sidecar: &mut Sidecar, world: &mut World) -> Result<(), StorageError> {
        let latency = if world.mishap(0.01) { world.milliseconds(0..500) } else { world.milliseconds(0..3) };
        let next_step = world.now + latency;
        match &mut sidecar.applying {
            None => {
                // As if there were two databases, so that batches are cut between them.
                let batch = sidecar.core.next_batch(|changes| changes.len() as u32 % 2)?;
                for due in batch.iter().flat_map(|batch| &batch.entries) {
                    world.oracle.delivered(due, self.changes(due)?.as_ref());
                }
                sidecar.applying = batch.map(|batch| Applying { batch, next_step, committed: false });
            }
            Some(applying) if world.now < applying.next_step => {}
            Some(applying) if applying.committed => {
                sidecar.core.batch_applied(&applying.batch);
                assert_eq!(*sidecar.core.store().labels(), self.database.labels, "invariant 1: the side table is off");
                sidecar.applying = None;
            }
            Some(applying) => {
                let Batch { entries, labels, position, .. } = &applying.batch;
                let dues = entries.iter().filter(|due| due.has_changes());
                for (due, changes) in
                    dues.clone().zip(dues.map(|due| self.changes(due)).collect::<Result<Vec<_>, _>>()?)
                {
                    self.database.write(&world.oracle.resolved(&changes.unwrap()));
                    world.oracle.tally.replayed += u64::from(due.color == self.region && !world.is_ordered);
                }
                labels.iter().for_each(|edit| self.database.labels.edit(edit));
                self.database.applied.clone_from(position);
                self.database.markers = &self.database.markers - &applying.batch.passed_markers().collect();
                (applying.next_step, applying.committed) = (next_step, true);
            }
        }
        Ok(())
    }
}
