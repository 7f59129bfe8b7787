//! Applies a large or slow transaction's chunks as they arrive, in a database transaction of their own that commits
//! when the entry comes. Meanwhile the applier goes on with everything else.
//!
//! This only saves time. A stage that fails, or is in the way, is dropped, and the applier writes the whole entry.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU64};
use std::time::Duration;

use bytes::Bytes;
use consensus::Color;
use parking_lot::Mutex;
use protocol::{Batch, Entry, Staging};
use tokio::sync::mpsc;
use tokio::task::JoinHandle;

use super::parts::Fragments;
use super::watchdog::{Role, guard};
use super::{Halt, Life};
use crate::engine::{ApplyError, Changes, ConnectionId, Progress, Strategy, Writer};

const STAGES_MAX: usize = 8;
const REPORT_GAP: Duration = Duration::from_millis(100);

struct Stage {
    /// Every chunk that it was given. It is of use only if these are all that the entry names.
    chunks: Vec<u64>,
    queue: Option<mpsc::UnboundedSender<u64>>,
    connection: Arc<AtomicI32>,
    task: JoinHandle<Option<(Box<dyn Writer>, Strategy)>>,
}

impl Drop for Stage {
    fn drop(&mut self) {
        self.task.abort();
    }
}

#[derive(Default)]
pub(super) struct Stages {
    by_marker: Mutex<HashMap<(Color, u64), Stage>>,
    applier: AtomicI32,
    /// The connection of the stage that the applier has taken over.
    finishing: Mutex<Arc<AtomicI32>>,
}

impl Stages {
    pub fn set_applier(&self, connection: ConnectionId) {
        self.applier.store(connection, Relaxed);
    }

    pub fn is_applier(&self, connection: ConnectionId) -> bool {
        self.applier.load(Relaxed) == connection || self.finishing.lock().load(Relaxed) == connection
    }

    pub fn has(&self, connection: ConnectionId) -> bool {
        self.by_marker.lock().values().any(|stage| stage.connection.load(Relaxed) == connection)
    }

    /// For a stage whose connection was ended. An idle one would not notice until its commit, which is then in doubt.
    pub fn disown(&self, connection: ConnectionId) {
        let mut stages = self.by_marker.lock();
        stages.values_mut().filter(|it| it.connection.load(Relaxed) == connection).for_each(|it| it.chunks.clear());
    }

    pub fn clear(&self) {
        self.by_marker.lock().clear();
    }
}

/// Hands the chunks of an applied batch to their stages, so that all they depend on is in the database.
pub(super) fn follow(life: &Arc<Life>, batch: &Batch) {
    let mut stages = life.stages.by_marker.lock();
    for due in batch.entries.iter().filter(|due| due.color != life.region.number) {
        let name = (due.color, due.entry.marker);
        let may_start = stages.len() < STAGES_MAX && !due.entry.is_sequel;
        if due.entry == Default::default() {
            // A new term: no transaction of the old one can still be proposed.
            stages.retain(|(color, _), _| *color != due.color);
        } else if due.entry.abandoned {
            stages.remove(&name);
        } else if !due.entry.chunk.is_empty() && (may_start || stages.contains_key(&name)) {
            let stage = stages.entry(name).or_insert_with(|| start(life.clone(), name));
            stage.chunks.push(due.index);
            let _ = stage.queue.as_ref().map(|queue| queue.send(due.index));
        }
    }
}

/// A stage's transaction, as far as it has got.
#[derive(Default)]
struct Work {
    writer: Option<Box<dyn Writer>>,
    strategy: Strategy,
    fragments: Fragments,
    chunks: Vec<u64>,
}

impl Work {
    async fn write(&mut self, life: &Life, chunk: Entry, known_as: &AtomicI32) -> Result<(), Halt> {
        let is_last = chunk.is_last;
        let Some(bytes) = self.fragments.add(chunk) else { return Ok(()) };
        let writer = match &mut self.writer {
            Some(writer) => writer,
            None => {
                let writer = self.writer.insert(life.database.writer().await?);
                known_as.store(writer.connection(), Relaxed);
                writer.begin().await?;
                writer
            }
        };
        let (connection, table, changes) = (writer.connection(), writer.watch(), [Changes { bytes, own: false }]);
        let step = async {
            writer.write(&changes, self.strategy).await?;
            Ok(if is_last { writer.end_transaction().await } else { Ok(()) }?)
        };
        guard(life, Role::Stage, connection, table, step).await
    }

    /// Rows that take unique values from each other make it begin again, in two passes.
    async fn take(&mut self, life: &Life, color: Color, index: u64, known_as: &AtomicI32) -> Result<(), Halt> {
        self.chunks.push(index);
        match self.write(life, life.region.entry(color, index).await?, known_as).await {
            Err(Halt::Database(ApplyError::Collision(_))) if self.strategy == Strategy::InPlace => {}
            outcome => return outcome,
        }
        (self.strategy, self.fragments) = (Strategy::TwoPasses, Fragments::default());
        if let Some(writer) = &mut self.writer {
            writer.begin().await?;
        }
        for index in self.chunks.clone() {
            self.write(life, life.region.entry(color, index).await?, known_as).await?;
        }
        Ok(())
    }

    /// Two passes may lock a whole table, which no key stands for. The origin may be waiting for someone who waits for
    /// that lock, so such a stage does not wait long.
    async fn next(&mut self, life: &Life, chunks: &mut mpsc::UnboundedReceiver<u64>) -> Result<Option<u64>, Halt> {
        if self.strategy == Strategy::InPlace {
            return Ok(chunks.recv().await);
        }
        let next = tokio::time::timeout(life.patience * 2, chunks.recv()).await;
        Ok(next.map_err(|_| ApplyError::Transient("its entry is long in coming".into()))?)
    }
}

fn start(life: Arc<Life>, (color, marker): (Color, u64)) -> Stage {
    let (queue, mut chunks) = mpsc::unbounded_channel();
    let connection = Arc::new(AtomicI32::new(0));
    let known_as = connection.clone();
    let task = tokio::spawn(async move {
        let (through, working) = (AtomicU64::new(0), AtomicBool::new(true));
        let report = || {
            life.region.with(|core, _| core.report_staging(color, Staging { marker, through: through.load(Relaxed) }))
        };
        let work = async {
            let mut work = Work::default();
            while let Some(index) = work.next(&life, &mut chunks).await? {
                working.store(true, Relaxed);
                work.take(&life, color, index, &known_as).await?;
                through.store(index, Relaxed);
                working.store(false, Relaxed);
                report();
            }
            // A part that ends in the entry itself is left to the applier.
            Ok::<_, Halt>(work.writer.filter(|_| work.fragments.is_empty()).map(|writer| (writer, work.strategy)))
        };
        let keep_reporting = async {
            loop {
                // A stage that waits for a stopped applier must not keep the origin waiting.
                if working.load(Relaxed) {
                    report();
                }
                tokio::time::sleep(REPORT_GAP).await;
            }
        };
        let staged = tokio::select! {
            staged = life.during(work) => staged,
            // Its entry may come after a write that waits for the change.
            () = life.database.change_is_held_up() => None,
            never = keep_reporting => never,
        };
        through.store(u64::MAX, Relaxed);
        report();
        staged?.inspect_err(|halt| tracing::info!("a transaction's chunks could not be applied ahead: {halt}")).ok()?
    });
    Stage { chunks: Vec::new(), queue: Some(queue), connection, task }
}

/// Commits a batch on the stage that holds its chunks. Tells whether there was one, and it worked.
pub(super) async fn finish(life: &Life, batch: &Batch, progress: Progress<'_>) -> Result<bool, Halt> {
    // A chunk has the marker too, and must leave the stage be.
    let due = match &batch.entries[..] {
        [due] if !due.entry.chunks.is_empty() => due,
        _ => return Ok(false),
    };
    let stage = life.stages.by_marker.lock().remove(&(due.color, due.entry.marker));
    let Some(stage) = stage.filter(|stage| stage.chunks == due.entry.chunks) else { return Ok(false) };
    *life.stages.finishing.lock() = stage.connection.clone();
    let outcome = commit(life, stage, due.entry.changes.clone(), progress).await;
    *life.stages.finishing.lock() = Arc::default();
    outcome
}

async fn commit(life: &Life, mut stage: Stage, rest: Bytes, progress: Progress<'_>) -> Result<bool, Halt> {
    stage.queue = None;
    let Ok(Some((mut writer, strategy))) = (&mut stage.task).await else { return Ok(false) };
    let (connection, table) = (writer.connection(), writer.watch());
    let last_step = async {
        writer.write(&[Changes { bytes: rest, own: false }], strategy).await?;
        Ok(writer.commit(progress).await?)
    };
    match guard(life, Role::Applier, connection, table, last_step).await {
        Ok(()) => Ok(true),
        Err(Halt::Database(ApplyError::Transient(_) | ApplyError::Collision(_) | ApplyError::Stuck(_))) => Ok(false),
        Err(halt) => Err(halt),
    }
}
