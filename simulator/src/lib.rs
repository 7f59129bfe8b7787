//! Runs the real protocol code of several regions in one thread, on made-up time, from a seed.
//!
//! Disks, databases, clients and the network are models. Messages are delayed, reordered, repeated and lost; links are
//! cut; sidecars crash, pause and lose what they had not synced; databases lose their newest commits; clocks drift.
//! Logs are compacted, lost and rolled back, databases are copied, and regions join and leave.
//! [`oracle`] checks the invariants as the run goes. Then the faults end, and every region must commit again and
//! converge.
//!
//! Guarantees: a seed replays exactly, and its clients only obey the commit, as the sidecar does.

mod client;
mod disk;
mod election;
mod operator;
mod oracle;
mod site;
mod steady;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use colorstore::placement::Policy;
use consensus::proto::{Message, Roster};
use consensus::{COLORS, Region, Time, Vector};
pub use disk::{key, table};
pub use election::terms_to_replace_leader;
use operator::Operator;
use oracle::Oracle;
pub use oracle::Tally;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use site::Site;
pub use steady::{NAMES, News, Steady};

const STEP: Duration = Duration::from_millis(2);
const FAULTY_PERIOD: Duration = Duration::from_secs(20);
const RECOVERY_PERIOD: Duration = Duration::from_secs(7);
/// How many seconds progress may take. Every row is hot, so with slow links a queue can be long.
const PATIENCE_SECONDS: usize = 60;

/// A deliberate flaw, to show that the oracle notices.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flaw {
    WriteWithoutPin,
    ReadWithoutBarrier,
    ForgetMarkers,
    NeverConfirm,
    DiskLosesSyncedWrites,
    VoteAfterForgetting,
    ReadWithoutLease,
    WatchAfterWriting,
}

/// A region, and the generation of its log.
type Sender = (Region, u64);

/// What all sites share.
struct World {
    now: Time,
    dice: StdRng,
    oracle: Oracle,
    flaw: Option<Flaw>,
    faulty: bool,
    draining: bool,
    one_way: Duration,
    /// Its links take three times as long.
    far_region: Region,
    /// The part of the reads that go beyond rows which their region owns.
    wide_reads: f64,
    policy: Policy,
    /// Its transactions are logged first and run by the applier, as those of Redis are.
    is_ordered: bool,
    cut: BTreeSet<(Region, Region)>,
    in_transit: BTreeMap<(Time, u64), (Sender, Region, Message)>,
    /// What each database is known to have on disk.
    recorded: Vec<Option<Vector>>,
    retained_bytes: u64,
    operator: Operator,
    sent: u64,
}

impl World {
    fn milliseconds(&mut self, range: std::ops::Range<u64>) -> Duration {
        Duration::from_millis(self.dice.random_range(range))
    }

    /// True with this chance, while faults last.
    fn mishap(&mut self, chance: f64) -> bool {
        self.faulty && self.dice.random_bool(chance)
    }

    fn send(&mut self, from: Sender, to: Region, message: Message) {
        if self.cut.contains(&(from.0, to)) || self.mishap(0.01) {
            return;
        }
        for _ in 0..1 + usize::from(self.mishap(0.01)) {
            let jitter = if self.mishap(0.01) { self.milliseconds(0..1500) } else { self.milliseconds(0..4) };
            let one_way = self.one_way * if [from.0, to].contains(&self.far_region) { 3 } else { 1 };
            self.sent += 1;
            self.in_transit.insert((self.now + one_way + jitter, self.sent), (from, to, message.clone()));
        }
    }

    fn inflict(&mut self, sites: &mut [Site]) {
        let regions = sites.len();
        let (victim, other) = (self.dice.random_range(0..regions), self.dice.random_range(0..regions));
        let until = self.now + self.milliseconds(0..4000);
        let may_forget = sites.iter().filter(|site| site.is_present).all(Site::remembers) && self.operator.is_idle();
        match self.dice.random_range(0..12) {
            10 if may_forget && sites[victim].is_present && self.operator.roster.seated().count() > 1 => {
                sites[victim].forget(until, self)
            }
            11 if may_forget => self.operator.plan(victim),
            0 => sites[victim].crash(until, self),
            1 => sites[victim].crash_database(until),
            2 => sites[victim].pause(until),
            3 => sites.iter_mut().for_each(|site| site.crash(self.now + self.milliseconds(0..1000), self)),
            4 => self.cut.extend((0..regions).flat_map(|other| [(victim, other), (other, victim)])),
            5 => drop(self.cut.insert((victim, other))),
            _ => self.cut.clear(),
        }
    }
}

/// Runs one seed. Panics, naming the invariant, if one is broken.
pub fn run(seed: u64, flaw: Option<Flaw>) -> Tally {
    let mut dice = StdRng::seed_from_u64(seed);
    let regions = [1, 2, 3, 3, 3, 3, 4, 5][dice.random_range(0..8)];
    let roster = Roster::founded(&(0..regions).map(|region| (region.to_string(), String::new())).collect::<Vec<_>>());
    let retained_bytes = [2_000, 30_000, u64::MAX][dice.random_range(0..3)];
    let one_way = Duration::from_millis([2, 15, 30, 75][dice.random_range(0..4)]);
    let far_region = if one_way.as_millis() < 75 { dice.random_range(0..4) } else { COLORS };
    let wide_reads = [0.005, 0.02, 0.5][dice.random_range(0..3)];
    let policy =
        Policy { heat: dice.random_bool(0.7), labels_max: [15, 1000][dice.random_range(0..2)], ..Policy::default() };
    let mut world = World {
        far_region,
        wide_reads,
        policy,
        is_ordered: seed % 4 == 3,
        now: Time::ZERO,
        dice,
        oracle: Oracle::new(regions),
        flaw,
        faulty: true,
        draining: false,
        one_way,
        cut: BTreeSet::new(),
        in_transit: BTreeMap::new(),
        sent: 0,
        recorded: Vec::new(),
        retained_bytes,
        operator: Operator::new(roster.clone()),
    };
    let mut sites: Vec<_> = (0..COLORS).map(|region| Site::new(region, &roster, &mut world)).collect();

    pass(FAULTY_PERIOD, &mut world, &mut sites);
    world.faulty = false;
    world.cut.clear();
    pass_until(|world, _| world.operator.is_idle(), "a change of members never ends", &mut world, &mut sites);
    pass(RECOVERY_PERIOD, &mut world, &mut sites);
    let before = world.oracle.tally.clone();
    let all_commit = |world: &World, _: &[Site]| {
        world
            .operator
            .roster
            .seated()
            .iter()
            .all(|region| world.oracle.tally.acknowledged[region] > before.acknowledged[region])
    };
    pass_until(all_commit, "a region starves after the faults ended", &mut world, &mut sites);
    world.draining = true;
    let at_rest = |_: &World, sites: &[Site]| sites.iter().all(Site::is_at_rest);
    pass_until(at_rest, "a client waits for ever after the faults ended", &mut world, &mut sites);
    pass(Duration::from_secs(2), &mut world, &mut sites);

    assert_eq!(world.oracle.tally.doomed, before.doomed, "a transaction lost its pins with no fault");
    sites.iter().filter(|site| site.is_present).for_each(|site| world.oracle.check_final(site.database()));
    world.oracle.tally
}

fn pass_until(done: impl Fn(&World, &[Site]) -> bool, otherwise: &str, world: &mut World, sites: &mut [Site]) {
    let is_done = (0..PATIENCE_SECONDS).any(|_| {
        pass(Duration::from_secs(1), world, sites);
        done(world, sites)
    });
    assert!(is_done, "{otherwise}\n{}", sites.iter().map(Site::describe).collect::<String>());
}

fn pass(period: Duration, world: &mut World, sites: &mut [Site]) {
    let end = world.now + period;
    while world.now < end {
        world.now += STEP;
        if world.mishap(0.002) {
            world.inflict(sites);
        }
        while let Some(arrived) = world.in_transit.first_entry().filter(|first| first.key().0 <= world.now) {
            let ((from, generation), to, message) = arrived.remove();
            sites[to].inbox.push((from, generation, message));
        }
        sites.iter_mut().for_each(|site| site.step(world));
        if world.now.subsec_millis().is_multiple_of(50) {
            operator::tend(world, sites);
        }
        if world.now.subsec_millis().is_multiple_of(8) {
            let rows = if world.now.subsec_millis().is_multiple_of(40) { disk::ROWS } else { 0 };
            world.oracle.check_owners(sites.iter().filter_map(|site| site.running(world.now)), rows);
        }
    }
}
