//! Eviction. No server does it by itself: a region that is full chooses keys, and logs their removal as any write.

pub mod budget;
mod choice;
mod reads;

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;

use bytes::Bytes;
use parking_lot::Mutex;
use rand::seq::SliceRandom as _;
use tokio::sync::{Notify, watch};

pub use self::budget::{Budget, Order, Policy};
use self::choice::Candidate;
pub use self::choice::{Admission, Gauge, Plan};
use self::reads::Reads;
use super::connect::{Fault, Link, within};
use super::{Command, Key, Redis, Step, side};

const SAMPLE: &str = include_str!("../lua/sample.lua");
/// The damage of a server that has evicted before it could be restrained. A copy mends it.
pub const BY_ITSELF: &str = "the server has evicted keys by itself";
/// So many labels tell the size of all.
const LABEL_SAMPLES: usize = 100;

/// What one life knows of its server's memory.
pub struct Eviction {
    /// It is kept up only while the policy evicts.
    pub gauge: watch::Sender<Gauge>,
    /// Asks for a new one.
    pub stale: Notify,
    /// The keys that the log has evicted from this server.
    pub count: AtomicU64,
    reads: Mutex<Reads>,
}

impl Eviction {
    pub fn new(budget: Budget) -> Self {
        let gauge = watch::Sender::new(Gauge { budget, ..Gauge::default() });
        Self { gauge, stale: Notify::new(), count: 0.into(), reads: Mutex::default() }
    }

    pub fn is_on(&self) -> bool {
        self.gauge.borrow().budget.evicts().is_some()
    }

    pub fn admission(&self) -> Option<Admission> {
        self.gauge.borrow().admission()
    }

    /// Returns when writes need wait no longer.
    pub async fn room(&self) {
        let _ = self.gauge.subscribe().wait_for(|gauge| gauge.admission() != Some(Admission::Wait)).await;
    }

    pub fn note_read(&self, command: &Command, database: u32) {
        if self.gauge.borrow().shares_reads() && command.counts_as_use() {
            let (keys, mut reads) = (command.keys(database), self.reads.lock());
            keys.iter().for_each(|key| reads.note(key));
        }
    }

    pub fn take_reads(&self) -> Vec<Step> {
        std::mem::take(&mut *self.reads.lock()).into_steps()
    }
}

/// The words of one command for the keys of each database.
pub fn for_each_database(
    name: &'static str,
    keys: impl IntoIterator<Item = Key>,
) -> impl Iterator<Item = (u32, Vec<Bytes>)> {
    let mut commands = BTreeMap::new();
    keys.into_iter().for_each(|key| commands.entry(key.database).or_insert_with(|| vec![name.into()]).push(key.name));
    commands.into_iter()
}

/// The server's budget, and its `maxmemory` as it stands.
pub async fn settings(link: &Link) -> Result<(Budget, u64), Fault> {
    let info = link.info(&["memory"]).await?;
    let maxmemory = info.number("maxmemory");
    Ok((Budget::of(maxmemory, info.text("maxmemory_policy")), maxmemory))
}

/// Keeps the server from evicting by itself, after its start or an operator's change.
pub async fn restrain(link: &Link) -> Result<(), Fault> {
    let (budget, maxmemory) = settings(link).await?;
    if budget.maxmemory() != maxmemory {
        link.ask::<()>(("config", "set", budget::LIMIT, budget.maxmemory())).await?;
    }
    Ok(())
}

/// A snapshot reads whole values, many at once. They wait in the server's memory, and are no reason to evict.
async fn used_beside_replies(link: &Link) -> Result<u64, Fault> {
    let mut both = redis::pipe();
    both.atomic().cmd("info").arg("memory").cmd("client").arg(("list", "type", "normal"));
    let (info, clients): (String, String) = link.run(&both).await?;
    let sum = |text: &str, name: &str| -> u64 {
        text.split_whitespace().filter_map(|field| field.strip_prefix(name)?.parse::<u64>().ok()).sum()
    };
    Ok(sum(&info, "used_memory:").saturating_sub(sum(&info, "mem_not_counted_for_evict:") + sum(&clients, "omem=")))
}

impl Redis {
    pub fn eviction(&self) -> &Eviction {
        &self.shared.eviction
    }

    /// Takes a new gauge, and makes it known.
    pub async fn gauge(&self) -> Result<Gauge, Fault> {
        let (link, side) = (&self.shared.link, self.shared.side);
        // A transaction that is being sent takes memory too.
        let _between_transactions = self.shared.pen.lock().await;
        let info = link.info(&["memory", "keyspace"]).await?;
        let budget = Budget::of(info.number("maxmemory"), info.text("maxmemory_policy"));
        let mut gauge = Gauge { budget, is_freeing: info.number("lazyfree_pending_objects") > 0, ..Gauge::default() };
        if budget.evicts().is_some() {
            let mut questions = within(side);
            questions.cmd("hvals").arg(side::KEPT_BYTES);
            questions.cmd("memory").arg(("usage", side::LABELS, "samples", LABEL_SAMPLES));
            questions.cmd("config").arg(("get", "maxmemory-samples"));
            let (kept, labels, (_, samples)): (Vec<u64>, Option<u64>, (String, u64)) = link.run(&questions).await?;
            let is_read = !self.shared.snapshots.lock().is_empty();
            let used = if is_read { used_beside_replies(link).await? } else { info.counted_memory() };
            gauge.used = choice::counted(used, kept.iter().sum(), labels.unwrap_or(0), budget.limit);
            gauge.samples = samples;
        }
        for (database, counts) in info.databases().into_iter().filter(|(database, _)| *database != side) {
            let count = |name| counts.split(',').find_map(|it| it.strip_prefix(name)?.parse().ok()).unwrap_or(0);
            let eligible = count(if budget.policy.is_some_and(|it| it.is_volatile) { "expires=" } else { "keys=" });
            gauge.keys += count("keys=");
            gauge.eligible.extend((eligible > 0).then_some((database, eligible)));
        }
        self.eviction().gauge.send_replace(gauge.clone());
        Ok(gauge)
    }

    /// The keys that a plan would evict, whoever owns them.
    pub async fn victims(&self, plan: &Plan) -> Result<Vec<Key>, Fault> {
        let order = match plan.policy.order {
            Order::Lru => "lru",
            Order::Lfu => "lfu",
            Order::Random => "random",
            Order::Ttl => "ttl",
        };
        let mut sample = Vec::new();
        for &(database, count) in &plan.draws {
            let deadlines = if plan.policy.is_volatile { side::deadlines(database) } else { String::new() };
            let question = ("eval", SAMPLE, 0, database, count, order, self.shared.side, deadlines);
            let found: Vec<(Vec<u8>, i64, u64)> = self.shared.link.ask(question).await?;
            let key = |name: Vec<u8>| Key { database, name: name.into() };
            sample.extend(found.into_iter().map(|(name, worth, bytes)| Candidate { key: key(name), worth, bytes }));
        }
        sample.shuffle(&mut rand::rng());
        Ok(plan.choose(sample))
    }

    /// Those of these keys that are there, and that the policy lets go.
    pub async fn eligible(&self, keys: Vec<Key>, policy: Policy) -> Result<Vec<Key>, Fault> {
        let times = self.measure("pexpiretime", &keys).await?;
        let may_go = |time: i64| time >= 0 || time == -1 && !policy.is_volatile;
        Ok(keys.into_iter().zip(times).filter(|(_, time)| time.is_some_and(may_go)).map(|(key, _)| key).collect())
    }
}
