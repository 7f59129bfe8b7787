//! One region's part in the protocol: the state machine, and the clock, disk and links that drive it in a sidecar.

mod clock;
mod common_time;
mod contests;
mod features;
mod gathering;
mod health;
mod sessions;
mod turns;
mod upkeep;
mod voids;

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU32};
use std::time::{Duration, Instant};

use colorstore::{Recoloring, STRIDE, TxnId};
use consensus::storage::{Disk, DurableLog, StorageError, Write};
use consensus::transport::{self, Mesh};
use consensus::{Color, Time};
use parking_lot::Mutex;
pub(crate) use protocol::EntryId;
use protocol::{Batch, Core, Entry, Event};
use tokio::sync::{Notify, mpsc, oneshot};

use self::clock::Clock;
pub use self::clock::wall_clock;
use self::contests::Contests;
use self::gathering::Gathering;
pub use self::health::{Giver, Health};
pub use self::sessions::{Asked, Read};
pub use self::turns::Turn;
use self::turns::Turns;
use self::upkeep::Upkeep;
pub(crate) use self::voids::VOIDS_MAX;
use self::voids::Voids;
use crate::metrics::Metrics;
use crate::settings::{Settings, Writes};
use crate::shapes::Shapes;

const RECLAIM_GAP: Duration = Duration::from_millis(500);
/// While the region dozes, whatever looks around from time to time does so this often.
const DOZING_LOOK_GAP: Duration = Duration::from_secs(1);

pub type Mailbox = mpsc::UnboundedSender<(TxnId, Event)>;

struct Inner {
    core: Core,
    mailboxes: HashMap<TxnId, Mailbox>,
    reads: HashMap<u64, oneshot::Sender<()>>,
    served_at: Instant,
    gathering: Gathering,
}

pub struct Region {
    pub number: Color,
    pub metrics: Metrics,
    pub shapes: Shapes,
    pub health: Health,
    pub voids: Voids,
    pub logins: Turns,
    pub first_writes: Turns,
    pub log: Arc<DurableLog>,
    pub mesh: Arc<Mesh>,
    pub is_witness: bool,
    /// For sessions that do not say.
    pub writes_mode: Writes,
    is_draining: AtomicBool,
    retained_bytes: u64,
    contests: Mutex<Contests>,
    inner: Mutex<Inner>,
    clock: Clock,
    /// How many milliseconds the regions' common time is ahead of that clock.
    common_ahead: AtomicI64,
    /// The bits of what every member has announced.
    features: AtomicU32,
    is_writing: AtomicBool,
    narrows_leases: AtomicBool,
    has_backlog: AtomicBool,
    dozes: AtomicBool,
    woken: Notify,
    writes: mpsc::UnboundedSender<Write>,
    deliverable: Notify,
    applier_awaited: Notify,
    database_lost: Notify,
}

impl Region {
    /// Gives the region, and a future that drives it until its log fails.
    pub fn start(
        log: Arc<DurableLog>,
        settings: &Settings,
    ) -> Result<(Arc<Self>, impl Future<Output = StorageError> + use<>), StorageError> {
        let number = log.identity().region as Color;
        let seat = consensus::Settings { region: number, generation: log.identity().generation, seed: rand::random() };
        let (core, started) =
            (Core::new(seat, settings.placement, log.roster(), log.clone(), Time::ZERO)?, Instant::now());
        let (writes, unwritten) = mpsc::unbounded_channel();
        let region = Arc::new(Self {
            number,
            voids: Voids { folder: settings.data_dir.join("void"), wish: Mutex::default() },
            logins: Turns::default(),
            first_writes: Turns::default(),
            mesh: Mesh::new(log.clone(), settings.security.clone(), settings.regions.iter().cloned().collect()),
            is_witness: settings.listen.is_none(),
            writes_mode: settings.writes,
            is_draining: AtomicBool::new(false),
            retained_bytes: settings.log_retention_mb << 20,
            metrics: Metrics::new(settings),
            shapes: Shapes::default(),
            contests: Mutex::default(),
            health: Health::default(),
            inner: Mutex::new(Inner {
                core,
                mailboxes: HashMap::new(),
                reads: HashMap::new(),
                served_at: started,
                gathering: Gathering::default(),
            }),
            clock: Clock::start(),
            common_ahead: AtomicI64::new(wall_clock().as_millis() as i64),
            features: AtomicU32::new(0),
            is_writing: AtomicBool::new(false),
            narrows_leases: AtomicBool::new(false),
            has_backlog: AtomicBool::new(false),
            dozes: AtomicBool::new(false),
            woken: Notify::new(),
            log,
            writes,
            deliverable: Notify::new(),
            applier_awaited: Notify::new(),
            database_lost: Notify::new(),
        });
        Ok((region.clone(), region.drive(unwritten)))
    }

    /// All that waits for the disk has a thread of its own, and all that leases rest on runs apart from clients.
    async fn drive(self: Arc<Self>, unwritten: mpsc::UnboundedReceiver<Write>) -> StorageError {
        let (failed, mut failures) = mpsc::unbounded_channel();
        let aside = |work: Box<dyn FnOnce(&Self) -> StorageError + Send>| {
            let (region, failed) = (self.clone(), failed.clone());
            std::thread::spawn(move || drop(failed.send(work(&region))));
        };
        aside(Box::new(|region| region.write_log(unwritten)));
        aside(Box::new(Self::read_log));
        aside(Box::new(Self::reclaim_log));
        let region = self.clone();
        transport::runtime().spawn(async move {
            let Err(error) = region.keep_time().await;
            drop(failed.send(error));
        });
        tokio::select! {
            Some(error) = failures.recv() => error,
            Err(error) = self.learn_voids() => error,
            error = self.watch_disk() => error,
        }
    }

    fn read_log(&self) -> StorageError {
        loop {
            if self.log.read_ahead() {
                // The applier may be waiting for just that.
                self.deliverable.notify_one();
            }
        }
    }

    fn reclaim_log(&self) -> StorageError {
        loop {
            std::thread::sleep(RECLAIM_GAP);
            if let Err(error) = self.log.reclaim() {
                return error;
            }
        }
    }

    /// Group commit: whatever queued up during one fsync goes into the next. The standard library's channel would spin
    /// before each sleep.
    fn write_log(&self, mut unwritten: mpsc::UnboundedReceiver<Write>) -> StorageError {
        loop {
            let mut batch = Vec::new();
            unwritten.blocking_recv_many(&mut batch, usize::MAX);
            self.is_writing.store(true, Relaxed);
            if let Err(error) = self.log.commit(&batch) {
                return error;
            }
            self.is_writing.store(false, Relaxed);
            self.with(|core, _| batch.iter().for_each(|write| core.persisted(write.color, write.number)));
        }
    }

    /// A beacon follows a tick at once, so that their messages share a frame.
    async fn keep_time(&self) -> Result<Infallible, StorageError> {
        let mut upkeep = Upkeep::new(self);
        loop {
            let woken = self.woken.notified();
            let gap = self.tick();
            self.keep_up(&mut upkeep)?;
            let _ = tokio::time::timeout(gap, woken).await;
        }
    }

    /// Gives the time until the next.
    fn tick(&self) -> Duration {
        self.with(|core, now| core.tick(now, wall_clock().as_millis() as u64));
        let (mut inner, now) = (self.inner.lock(), self.clock.now());
        self.narrows_leases.store(inner.core.narrows_leases(), Relaxed);
        if inner.core.is_serving() {
            inner.served_at = Instant::now();
        }
        self.dozes.store(inner.core.dozes(now), Relaxed);
        inner.core.tick_gap(now)
    }

    /// Sleeps between two looks at something. While the region dozes that takes longer, and ends when it wakes.
    pub async fn pause(&self, gap: Duration) {
        let woken = self.woken.notified();
        match self.dozes.load(Relaxed) {
            true => drop(tokio::time::timeout(gap.max(DOZING_LOOK_GAP), woken).await),
            false => tokio::time::sleep(gap).await,
        }
    }

    /// Gives the state machine an input, and carries out what follows.
    pub(crate) fn with<T>(&self, input: impl FnOnce(&mut Core, Time) -> T) -> T {
        let mut inner = self.inner.lock();
        let now = self.clock.now();
        let result = input(&mut inner.core, now);
        self.flush(&mut inner, now);
        result
    }

    pub fn now(&self) -> Time {
        self.clock.now()
    }

    /// In milliseconds since 1970. See [`common_time`].
    pub fn common_time(&self) -> u64 {
        (self.now().as_millis() as u64).saturating_add_signed(self.common_ahead.load(Relaxed))
    }

    pub(crate) fn look<T>(&self, question: impl FnOnce(&Core, Time) -> T) -> T {
        question(&self.inner.lock().core, self.clock.now())
    }

    /// Under the lock, so that messages, writes and events keep their order.
    fn flush(&self, inner: &mut Inner, now: Time) {
        let effects = inner.core.flush(now);
        for (to, message) in effects.output.sends {
            self.mesh.send(to, message);
        }
        for write in effects.output.writes {
            let _ = self.writes.send(write);
        }
        for (txn, event) in effects.events {
            let _ = inner.mailboxes.get(&txn).map(|mailbox| mailbox.send((txn, event)));
        }
        for read in effects.fresh {
            let _ = inner.reads.remove(&read).map(|waiter| waiter.send(()));
        }
        if inner.core.applied().is_none() {
            self.database_lost.notify_waiters();
        } else if inner.core.node().has_undelivered() {
            self.deliverable.notify_one();
            if inner.core.awaits_applier() {
                self.applier_awaited.notify_one();
            }
        }
        self.has_backlog.store(inner.core.has_backlog(), Relaxed);
        if self.dozes.load(Relaxed) && !inner.core.dozes(now) {
            self.dozes.store(false, Relaxed);
            self.woken.notify_waiters();
        }
    }

    /// Counts a recoloring that the database has applied.
    pub(crate) fn note_recoloring(&self, recoloring: &Recoloring) {
        self.metrics.count_recoloring(recoloring.reason());
        self.contests.lock().note(recoloring, self.now());
    }

    /// See [`Contests::hottest`].
    pub(crate) fn hottest_keys(&self) -> impl Iterator<Item = (Vec<u8>, [f32; STRIDE])> + use<> {
        self.contests.lock().hottest(self.now())
    }

    fn take_batch(&self, database_of: impl Fn(&[u8]) -> u32) -> Result<Option<Batch>, StorageError> {
        let inner = &mut *self.inner.lock();
        let batch = inner.core.next_batch(database_of)?;
        // It may have overtaken a venture.
        if batch.is_some() && !inner.core.store().is_still() {
            self.flush(inner, self.clock.now());
        }
        Ok(batch)
    }

    pub async fn next_batch(&self, database_of: impl Fn(&[u8]) -> u32) -> Result<Batch, StorageError> {
        loop {
            if let Some(batch) = self.take_batch(&database_of)? {
                return Ok(batch);
            }
            self.deliverable.notified().await;
        }
    }

    /// Lets entries gather for the next batch. Tells whether that was cut short, since something waits for them.
    pub async fn gather(&self, until: Instant) -> bool {
        Instant::now() < until && tokio::time::timeout_at(until.into(), self.applier_awaited.notified()).await.is_ok()
    }

    /// Returns when the state machine no longer trusts the database.
    pub async fn database_lost(&self) {
        self.database_lost.notified().await;
    }

    /// It must be known to be committed.
    pub async fn entry(&self, color: Color, index: u64) -> Result<Entry, StorageError> {
        let log = self.log.clone();
        let read = tokio::task::spawn_blocking(move || Entry::read(log.payload(color, index)?));
        read.await.map_err(std::io::Error::other)?
    }
}
