//! One simulated region: the real state machine, driven as the sidecar drives it.

use std::collections::VecDeque;
use std::sync::Arc;

use consensus::proto::Message;
use consensus::storage::{Disk, Write};
use consensus::{Region, Settings, Time};
use prost::Message as _;
use rand::Rng;
use rowhome::region::core::{Batch, Core, Due, Recovered};
use rowhome::region::entry::Entry;

use super::client::{Clients, Desk};
use super::disk::{Changes, Database, MemoryDisk};
use super::{Flaw, World};

struct Sidecar {
    core: Core,
    started: Time,
    clock_rate: f64,
    next_tick: Time,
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
    regions: usize,
    pub inbox: Vec<(Region, Message)>,
    disk: Arc<MemoryDisk>,
    database: Database,
    /// What the database would come back with after a crash.
    flushed: Database,
    sidecar: Option<Sidecar>,
    sidecar_back_at: Time,
    database_back_at: Time,
}

impl Site {
    pub fn new(region: Region, regions: usize, world: &mut World) -> Self {
        Self {
            region,
            regions,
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

    pub fn is_at_rest(&self) -> bool {
        self.sidecar.as_ref().is_some_and(|sidecar| sidecar.clients.are_idle())
    }

    pub fn crash(&mut self, until: Time, world: &mut World) {
        self.sidecar_back_at = until;
        if let Some(Sidecar { unsynced, .. }) = self.sidecar.take() {
            let survivors = world.dice.random_range(0..=unsynced.len());
            unsynced.into_iter().take(survivors).for_each(|(_, write)| self.disk.store(write));
        }
        if world.flaw == Some(Flaw::DiskLosesSyncedWrites) {
            (self.disk, self.database) = (Arc::default(), Database::new(self.regions));
            self.flushed = self.database.clone();
        }
    }

    pub fn crash_database(&mut self, until: Time) {
        (self.database, self.database_back_at) = (self.flushed.clone(), until);
        if let Some(sidecar) = &mut self.sidecar {
            sidecar.core.lose_database();
        }
    }

    pub fn pause(&mut self, until: Time) {
        self.sidecar_back_at = until;
    }

    fn start(&self, world: &mut World) -> Sidecar {
        let settings = Settings { region: self.region, regions: self.regions, seed: world.dice.random() };
        Sidecar {
            core: Core::new(settings, self.disk.clone(), Time::ZERO).unwrap(),
            started: world.now,
            clock_rate: world.dice.random_range(0.96..1.04),
            next_tick: Time::ZERO,
            unsynced: VecDeque::new(),
            applying: None,
            clients: Clients::default(),
        }
    }

    pub fn step(&mut self, world: &mut World) {
        if world.now < self.sidecar_back_at {
            if self.sidecar.is_none() {
                self.inbox.clear();
            }
            return;
        }
        let mut sidecar = self.sidecar.take().unwrap_or_else(|| self.start(world));
        let clock = (world.now - sidecar.started).mul_f64(sidecar.clock_rate);
        let core = &mut sidecar.core;
        self.inbox.drain(..).for_each(|(from, message)| core.receive(from, message, clock));
        while let Some((_, write)) = sidecar.unsynced.pop_front_if(|(synced_at, _)| *synced_at <= world.now) {
            let (color, number) = (write.color, write.number);
            self.disk.store(write);
            core.persisted(color, number);
        }
        if clock >= sidecar.next_tick {
            sidecar.next_tick = clock + Time::from_millis(25);
            core.tick(clock);
            core.set_database_waits(sidecar.clients.lock_waits());
        }
        if core.applied().is_some() {
            sidecar.clients.step(&mut Desk { core, database: &mut self.database, world, clock });
        }
        if core.applied().is_some() {
            self.apply(&mut sidecar, world);
        } else {
            (sidecar.applying, sidecar.clients) = (None, Clients::default());
            self.recover(&mut sidecar.core, world);
        }
        if world.dice.random_bool(0.005) {
            self.flushed = self.database.clone();
        }

        let effects = sidecar.core.flush(clock);
        effects.output.sends.into_iter().for_each(|(to, message)| world.send(self.region, to, message));
        for write in effects.output.writes {
            let latency = if world.mishap(0.01) { world.milliseconds(0..400) } else { world.milliseconds(0..3) };
            sidecar.unsynced.push_back((world.now + latency, write));
        }
        sidecar.clients.hear(effects.events, effects.fresh);
        self.sidecar = Some(sidecar);
    }

    fn recover(&mut self, core: &mut Core, world: &World) {
        if world.now >= self.database_back_at {
            let Database { applied, mut markers, labels, .. } = self.database.clone();
            markers.retain(|_| world.flaw != Some(Flaw::ForgetMarkers));
            core.recover(Recovered { applied, markers, labels }).unwrap();
        }
    }

    fn changes(&self, due: &Due) -> Option<Changes> {
        let chunk = |index: &u64| Entry::decode(self.disk.payload(due.color, *index).unwrap()).unwrap().chunk;
        let parts: Vec<_> = due.entry.chunks.iter().map(chunk).chain([due.entry.changes.clone()]).collect();
        due.entry.is_transaction().then(|| Changes::decode(&parts.concat()[..]).unwrap())
    }

    fn apply(&mut self, sidecar: &mut Sidecar, world: &mut World) {
        let latency = if world.mishap(0.01) { world.milliseconds(0..500) } else { world.milliseconds(0..3) };
        let next_step = world.now + latency;
        match &mut sidecar.applying {
            None => {
                let batch = sidecar.core.next_batch().unwrap();
                for due in batch.iter().flat_map(|batch| &batch.entries) {
                    world.oracle.delivered(due, self.changes(due).as_ref());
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
                let Batch { entries, labels, position } = &applying.batch;
                for due in entries.iter().filter(|due| due.has_changes()) {
                    let changes = self.changes(due).unwrap();
                    self.database.write(&changes);
                    world.oracle.tally.replayed += u64::from(due.color == self.region);
                }
                labels.iter().for_each(|edit| self.database.labels.edit(edit));
                self.database.applied.clone_from(position);
                self.database.markers = &self.database.markers - &applying.batch.passed_markers().collect();
                (applying.next_step, applying.committed) = (next_step, true);
            }
        }
    }
}
