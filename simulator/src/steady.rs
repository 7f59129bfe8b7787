//! Three regions on steady links, in which nothing happens by chance. A test plays the clients and the faults.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use colorstore::placement::Policy;
use colorstore::{Labels, TxnId};
use consensus::proto::{Message, Roster};
use consensus::{COLORS, Region, Settings, Time};
use protocol::{Batch, Core, Event, Recovered};

use crate::disk::MemoryDisk;

pub const NAMES: [&str; 3] = ["eu", "us", "ap"];
const ONE_WAY_MS: u64 = 10;
const START_MS: u64 = 5000;

pub enum News {
    Event(TxnId, Event),
    Fresh(Region, u64),
}

pub struct Steady {
    pub cores: Vec<Core>,
    /// All that they send or are sent is lost.
    pub cut_off: BTreeSet<Region>,
    /// Their appliers wait for [`Steady::apply`]. The others apply at once.
    pub held: BTreeSet<Region>,
    pub news: Vec<News>,
    disks: Vec<Arc<MemoryDisk>>,
    in_transit: BTreeMap<u64, Vec<(Region, Region, Message)>>,
    ticked_at: [Time; 3],
    now_ms: u64,
}

impl Steady {
    /// Every region is ready, and the first owns all rows. Disks and databases take no time.
    pub fn start() -> Self {
        let roster = Roster::founded(&NAMES.map(|name| (name.into(), String::new())));
        let disks = Vec::from_iter(NAMES.map(|_| Arc::new(MemoryDisk::default())));
        let start = |region: Region| {
            let (settings, policy) = (Settings { region, generation: 0, seed: region as u64 }, Policy::default());
            let mut core = Core::new(settings, policy, roster.clone(), disks[region].clone(), Time::ZERO).unwrap();
            let labels = Labels::initial(NAMES.len());
            core.recover(Recovered { applied: vec![0; COLORS], markers: BTreeSet::new(), labels }).unwrap();
            core
        };
        let (cores, (cut_off, held, news, in_transit)) = ((0..NAMES.len()).map(start).collect(), Default::default());
        let mut steady =
            Self { cores, cut_off, held, news, disks, in_transit, ticked_at: Default::default(), now_ms: 0 };
        steady.wait(START_MS);
        assert!(steady.cores.iter().all(|core| core.is_ready(steady.now())));
        steady
    }

    pub fn now(&self) -> Time {
        Time::from_millis(self.now_ms)
    }

    pub fn wait(&mut self, milliseconds: u64) {
        for _ in 0..milliseconds {
            self.now_ms += 1;
            let now = self.now();
            for (from, to, message) in self.in_transit.remove(&self.now_ms).unwrap_or_default() {
                if !self.cut_off.contains(&from) && !self.cut_off.contains(&to) {
                    self.cores[to].receive(from, message, now);
                }
            }
            for (core, ticked_at) in self.cores.iter_mut().zip(&mut self.ticked_at) {
                if now >= *ticked_at + core.tick_gap(now) {
                    *ticked_at = now;
                    core.tick(now, self.now_ms);
                }
            }
            self.carry_out();
        }
    }

    /// Does all that follows from the inputs so far, with no time passing.
    pub fn carry_out(&mut self) {
        for region in 0..NAMES.len() {
            while self.flush(region) || !self.held.contains(&region) && self.apply(region).is_some() {}
        }
    }

    pub fn apply(&mut self, region: Region) -> Option<Batch> {
        let core = &mut self.cores[region];
        core.next_batch(|_| 0).unwrap().inspect(|batch| core.batch_applied(batch))
    }

    /// Tells whether it has written to its disk.
    fn flush(&mut self, region: Region) -> bool {
        let now = self.now();
        let effects = self.cores[region].flush(now);
        let sends = effects.output.sends.into_iter().map(|(to, message)| (region, to, message));
        self.in_transit.entry(self.now_ms + ONE_WAY_MS).or_default().extend(sends);
        self.news.extend(effects.events.into_iter().map(|(txn, event)| News::Event(txn, event)));
        self.news.extend(effects.fresh.into_iter().map(|read| News::Fresh(region, read)));
        let has_written = !effects.output.writes.is_empty();
        for write in effects.output.writes {
            let (color, number) = (write.color, write.number);
            self.disks[region].store(write);
            self.cores[region].persisted(color, number);
        }
        has_written
    }
}
