//! One life of a region's Redis server.

use std::collections::{BTreeSet, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use async_trait::async_trait;
use bytes::Bytes;
use dashmap::DashMap;
use parking_lot::Mutex;
use prost::Message as _;
use redis::Value;
use sidecar::engine::{ApplyError, ConnectionId, Database, Identity, OpenError, RowKeys, Snapshot, Stored, Writer};
use tokio::sync::{Notify, Semaphore};

use super::access::{Denials, describe};
use super::connect::{Fault, Link, within};
use super::eviction::{self, Admission, Eviction};
use super::lifecycle::room::SNAPSHOTS_MAX;
use super::lifecycle::{Facts, RedisSnapshot, checkpoint};
use super::program::NEVER;
use super::resp::{Connection, Protocol};
use super::script::Scripts;
use super::side::{self, State};
use super::waiters::{Waiter, Waiters};
use super::writer::{Pen, RedisWriter};
use super::{Backend, Block, Command, Key, Kind, Locks, Step, commands, keys, limit, script};

/// For the status page.
const TABLES_MAX: usize = 256;
const TABLE_NAME_BYTES_MAX: usize = 64;

pub(super) struct Awaited {
    pub protocol: Protocol,
    pub replies: Option<Vec<Bytes>>,
}

/// What the writer and snapshots share with the sessions.
pub(super) struct Shared {
    pub backend: Backend,
    pub link: Link,
    /// The number of the side tables' database. Those below it are the users'.
    pub side: u32,
    pub pen: tokio::sync::Mutex<Pen>,
    /// The first deadline of any key.
    pub earliest: AtomicU64,
    pub scripts: Mutex<Scripts>,
    /// By the seed of their block.
    pub tickets: DashMap<u64, Awaited>,
    pub waiters: Waiters,
    pub eviction: Eviction,
    /// The sets of those that are open and whole.
    pub snapshots: Mutex<Vec<String>>,
    pub broken: Notify,
    /// The server's `notify-keyspace-events`.
    pub events: Mutex<String>,
    /// Its `client-query-buffer-limit`.
    pub query_bytes_max: AtomicUsize,
    tables: Mutex<BTreeSet<Key>>,
    seeds: (RandomState, AtomicU64),
}

impl Shared {
    pub fn next_seed(&self) -> u64 {
        self.seeds.0.hash_one(self.seeds.1.fetch_add(1, SeqCst))
    }

    pub fn note_tables(&self, keys: &[Key]) {
        let mut tables = self.tables.lock();
        for key in keys.iter().filter(|key| key.split().0.len() <= TABLE_NAME_BYTES_MAX) {
            let table = Key { database: key.database, name: key.name.slice_ref(key.split().0) };
            if tables.len() < TABLES_MAX && !tables.contains(&table) {
                tables.insert(Key { name: Bytes::copy_from_slice(&table.name), ..table });
            }
        }
    }

    /// Keeps this and every later life from serving, until the data is replaced.
    pub async fn note_damage(&self, damage: &str) -> Fault {
        let noted = side::note(&self.link, self.side, "damage", damage).await;
        Fault(noted.map_or_else(|fault| format!("{damage}, and that could not be noted: {fault}"), |()| damage.into()))
    }
}

pub struct Redis {
    pub(super) shared: Arc<Shared>,
    pub(super) denials: Denials,
    /// The commands that a server refuses when it is out of memory.
    pub(super) growing: HashSet<&'static str>,
    pub(super) bulk_bytes_max: usize,
    locks: Arc<Locks>,
    life: String,
    is_full: AtomicBool,
    closes_idle: AtomicBool,
    room: AtomicUsize,
    snapshot_places: Arc<Semaphore>,
}

/// Where the applier leaves a block's replies.
pub struct Ticket {
    shared: Arc<Shared>,
    pub seed: u64,
}

impl Ticket {
    /// One for each step, once the block is applied.
    pub fn replies(&self) -> Option<Vec<Bytes>> {
        self.shared.tickets.get_mut(&self.seed)?.replies.take()
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.shared.tickets.remove(&self.seed);
    }
}

impl Redis {
    /// Fences off an earlier life. `nonce` must be new and random.
    pub async fn open(backend: &Backend, identity: Identity, nonce: u64) -> Result<(Self, Stored), OpenError> {
        let (link, life) = (backend.link().await?, format!("{nonce:x}"));
        let facts = Facts::read(&link, backend).await?;
        let (side, state) = (facts.side, State::read(&link, facts.side).await?);
        facts.refuse_blockers()?;
        state.check(identity)?;
        side::note(&link, side, "life", &life).await?;
        limit::put_back(&link, &facts).await?;
        // It may evict until then, so only a later look tells what it holds.
        eviction::restrain(&link).await?;
        let (facts, state) = (Facts::read(&link, backend).await?, State::read(&link, side).await?);
        // A cache that starts from a file that is too large evicts before anybody can stop it.
        let has_evicted = facts.budget.policy.is_some() && facts.has_evicted(&state);
        if state.field("damage").is_empty()
            && (has_evicted || side::lacks_keys(&link, side, &facts.run, &state).await?)
        {
            side::note(&link, side, "damage", eviction::BY_ITSELF).await?;
            return Err(OpenError::Incomplete(eviction::BY_ITSELF.into()));
        } else if state.field("damage") == eviction::BY_ITSELF {
            return Err(OpenError::Incomplete(eviction::BY_ITSELF.into()));
        }
        if let Some(unfit) = facts.unfitness(&state) {
            return Err(OpenError::Stuck(unfit));
        }
        link.ask::<()>(("client", "no-evict", "on")).await?;
        let (applied, labels) = (State::read(&link, side).await?.applied()?, side::labels(&link, side).await?);
        RedisSnapshot::sweep(&link, side, "").await?;
        let earliest: i64 = link.ask(("eval", side::UPKEEP, 0, "earliest", side, "", 0)).await?;
        let writes = Vec::from_iter(commands::names(|kind| matches!(kind, Kind::Write | Kind::Timed | Kind::Blocking)));
        let described = describe(&link, &Vec::from_iter(writes.iter().map(|name| name.to_string()))).await?;
        // A script that met a renamed command here would go on otherwise than in other regions.
        describe(&link, &Vec::from_iter(script::callable(false).chain(["scan", "dbsize"]).map(String::from))).await?;
        let mut pen = Pen::new(backend.own_connection().await?, &facts, life.clone(), &applied).await?;
        pen.counts_keys = !state.field("census").is_empty();
        let redis = Self {
            growing: writes.into_iter().zip(described).filter(|(_, (_, grows))| *grows).map(|(name, _)| name).collect(),
            denials: Denials::default(),
            bulk_bytes_max: facts.bulk_bytes_max,
            locks: Arc::default(),
            life,
            is_full: facts.is_full.into(),
            closes_idle: facts.closes_idle.into(),
            room: facts.room.into(),
            snapshot_places: Semaphore::new(SNAPSHOTS_MAX).into(),
            shared: Arc::new(Shared {
                backend: backend.clone(),
                link,
                side,
                pen: pen.into(),
                earliest: earliest.try_into().unwrap_or(NEVER).into(),
                scripts: Mutex::default(),
                tickets: DashMap::new(),
                waiters: Waiters::default(),
                eviction: Eviction::new(facts.budget),
                snapshots: Mutex::default(),
                broken: Notify::new(),
                events: facts.events.into(),
                query_bytes_max: facts.query_bytes_max.into(),
                tables: Mutex::default(),
                seeds: Default::default(),
            }),
        };
        redis.gauge().await?;
        Ok((redis, Stored { applied, markers: Vec::new(), labels }))
    }

    /// How many the clients have.
    pub fn databases(&self) -> u32 {
        self.shared.side
    }

    pub fn locks(&self) -> &Arc<Locks> {
        &self.locks
    }

    pub(super) fn is_full(&self) -> bool {
        self.eviction().admission().map_or(self.is_full.load(SeqCst), |admission| admission == Admission::Fail)
    }

    fn heed(&self, facts: &Facts) {
        self.shared.events.lock().clone_from(&facts.events);
        self.shared.query_bytes_max.store(facts.query_bytes_max, SeqCst);
        self.room.store(facts.room, SeqCst);
        self.is_full.store(facts.is_full, SeqCst);
        self.closes_idle.store(facts.closes_idle, SeqCst);
    }

    /// Makes what a client has just set hold for its next command.
    pub async fn heed_settings(&self) -> Result<(), Fault> {
        let facts = Facts::read(&self.shared.link, &self.shared.backend).await?;
        if facts.refuse_blockers().is_ok() {
            self.heed(&facts);
        }
        self.gauge().await.map(drop)
    }

    /// Whether the server closes connections that seem idle to it.
    pub fn closes_idle(&self) -> bool {
        self.closes_idle.load(SeqCst)
    }

    /// For a client. It is to this life's server, and not to one that has just started with older data.
    pub async fn connect(&self) -> Result<Connection, Fault> {
        let connection = self.shared.backend.connection().await?;
        self.shared.link.attempt(redis::pipe().cmd("ping")).await.map(|_| connection)
    }

    pub fn ticket(&self, protocol: Protocol) -> Ticket {
        let seed = self.shared.next_seed();
        self.shared.tickets.insert(seed, Awaited { protocol, replies: None });
        Ticket { shared: self.shared.clone(), seed }
    }

    /// Runs steps that change nothing, at one moment, with the keys that are due at `now` out of sight.
    pub async fn read(&self, steps: Vec<Step>, now: u64, protocol: Protocol) -> Result<Vec<Bytes>, Fault> {
        self.shared.read(steps, now, protocol).await
    }

    /// Whether the server still has any key whose deadline has come.
    pub fn has_due(&self, now: u64) -> bool {
        self.shared.earliest.load(SeqCst) <= now
    }

    /// Asks one thing of each key. An error is nothing.
    pub(super) async fn measure(&self, command: &str, keys: &[Key]) -> Result<Vec<Option<i64>>, Fault> {
        let mut pipeline = redis::pipe();
        for key in keys {
            pipeline.cmd("select").arg(key.database).cmd(command).arg(&key.name[..]);
        }
        let answers = if keys.is_empty() { Vec::new() } else { self.shared.link.attempt(&pipeline).await? };
        Ok(answers
            .into_iter()
            .skip(1)
            .step_by(2)
            .map(|it| if let Value::Int(number) = it { Some(number) } else { None })
            .collect())
    }

    pub async fn is_any_due(&self, keys: &[Key], now: u64) -> Result<bool, Fault> {
        let due = side::SHIFT as i64..=(side::SHIFT + now) as i64;
        Ok(self.has_due(now)
            && self.measure("pexpiretime", keys).await?.iter().flatten().any(|time| due.contains(time)))
    }

    /// The first so many of each database.
    pub async fn due_keys(&self, now: u64, most: usize) -> Result<Vec<Key>, Fault> {
        let mut pipeline = within(self.shared.side);
        for database in 0..self.databases() {
            pipeline.cmd("zrangebyscore").arg((side::deadlines(database), 0, now, "limit", 0, most));
        }
        let names: Vec<Vec<Vec<u8>>> = self.shared.link.run(&pipeline).await?;
        let keys =
            |(database, names): (u32, Vec<Vec<u8>>)| names.into_iter().map(move |it| Key { database, name: it.into() });
        Ok((0..).zip(names).flat_map(keys).collect())
    }

    /// Puts a blocking command behind those that wait for its keys.
    pub fn wait_for(&self, command: &Command, database: u32) -> Waiter<'_> {
        let mut keys = command.keys(database);
        keys.truncate(if matches!(command.name(), "blmove" | "brpoplpush") { 1 } else { usize::MAX });
        let measure = match command.name() {
            "xreadgroup" => "",
            name if name.starts_with("bz") => "zcard",
            _ => "llen",
        };
        self.shared.waiters.join(keys, measure)
    }

    /// Whether its command is worth logging: there may be something for it, after those who came before. What a
    /// consumer of a stream would get cannot be told, so it tries whenever it is woken, and not when its time is up.
    pub async fn has_turn(&self, waiter: &Waiter<'_>, is_first: bool, is_over: bool) -> Result<bool, Fault> {
        if waiter.measure().is_empty() {
            return Ok(!is_over);
        }
        let lengths = self.measure(waiter.measure(), &waiter.keys).await?;
        // A key of another type is an error at first, and later is as none.
        let is_worth = |(key, length): (&Key, Option<i64>)| length.map_or(is_first, |it| it > waiter.rank(key) as i64);
        let has_turn = waiter.keys.iter().zip(lengths).any(is_worth);
        if has_turn {
            waiter.take_turn();
        }
        Ok(has_turn)
    }
}

#[async_trait]
impl Database for Redis {
    async fn writer(&self) -> Result<Box<dyn Writer>, ApplyError> {
        Ok(Box::new(RedisWriter { shared: self.shared.clone(), held: Vec::new() }))
    }

    /// Redis has no locks.
    async fn lock_waits(&self, _: &[ConnectionId]) -> Result<Vec<(ConnectionId, ConnectionId)>, ApplyError> {
        Ok(Vec::new())
    }

    async fn terminate(&self, connection: ConnectionId) -> Result<(), ApplyError> {
        Ok(self.shared.link.ask(("client", "kill", "id", connection)).await?)
    }

    async fn row_keys(&self, table: &str, values: &[String]) -> Result<RowKeys, String> {
        keys::row_keys(table, values, self.databases())
    }

    fn room(&self) -> usize {
        self.room.load(SeqCst)
    }

    fn describe(&self, changes: &[u8]) -> String {
        super::describe::describe(changes)
    }

    fn is_void(&self, changes: &[u8]) -> bool {
        let named = &self.shared.backend.void_entries;
        !named.is_empty() && Block::decode(changes).is_ok_and(|block| named.contains(&block.seed))
    }

    fn legends(&self) -> Vec<sidecar::engine::Legend> {
        self.shared.tables.lock().iter().map(|table| keys::legend(table.database, &table.name)).collect()
    }

    fn outline(&self, statement: &str) -> sidecar::engine::Outline {
        commands::outline(statement.split_whitespace().next().unwrap_or_default())
    }

    async fn snapshot(&self) -> Result<Box<dyn Snapshot>, ApplyError> {
        let place = self.snapshot_places.clone().try_acquire_owned().map_err(|_| {
            ApplyError::Transient(format!("it serves {SNAPSHOTS_MAX} copies or comparisons already; try again later"))
        })?;
        Ok(Box::new(RedisSnapshot::take(self.shared.clone(), place).await?))
    }

    fn needs_checkpoints(&self) -> bool {
        true
    }

    async fn checkpoint(&self) -> Result<Vec<u64>, ApplyError> {
        let applied = State::read(&self.shared.link, self.shared.side).await?.applied()?;
        Ok(checkpoint(&self.shared.link).await.map(|()| applied)?)
    }

    /// The life ends when the server is no longer as it must be. The next one says why.
    async fn probe(&self) -> Result<bool, ApplyError> {
        let Shared { link, side, backend, .. } = &*self.shared;
        let looked = async { Ok::<_, Fault>((Facts::read(link, backend).await?, State::read(link, *side).await?)) };
        let Ok((facts, state)) = looked.await else {
            // It is loading, or busy with a script, unless the connection is gone.
            return Ok(link.attempt(redis::pipe().cmd("ping")).await.map(|_| false)?);
        };
        if state.field("life") != self.life {
            return Err(ApplyError::Disconnected("it has lost its data, or another sidecar has taken it".into()));
        } else if facts.has_evicted(&state) {
            return Err(self.shared.note_damage("the server has evicted keys").await.into());
        }
        facts.refuse_blockers().map_err(|error| ApplyError::Disconnected(error.to_string()))?;
        facts.unfitness(&state).map_or(Ok(()), |unfit| Err(ApplyError::Disconnected(unfit)))?;
        self.heed(&facts);
        if !facts.is_restrained {
            let _alone = self.shared.pen.lock().await;
            eviction::restrain(link).await?;
        }
        if facts.budget.evicts().is_some() || self.eviction().is_on() {
            self.eviction().stale.notify_one();
        }
        if facts.closes_idle {
            self.read(Vec::new(), 0, Protocol::Two).await?;
        }
        Ok(true)
    }

    async fn lost(&self) {
        self.shared.broken.notified().await;
    }
}
