//! Applies batch after batch, each in one database transaction. It skips no entry by itself: it stops with an alarm.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use protocol::{Batch, Due};

use super::parts::Parts;
use super::watchdog::{Role, guard};
use super::{Halt, Life, stage, void};
use crate::engine::{ApplyError, Changes, Progress, Strategy, Writer};
use crate::region::EntryId;

/// Entries that change nothing in the database are recorded with the next that does, or when this many have passed.
const UNRECORDED_ENTRIES_MAX: usize = 500;
/// The log is the durable copy, so the database is asked to flush only this often, or after that many entries.
const FLUSH_GAP: Duration = Duration::from_secs(1);
/// Between batches that nothing waits for. A batch costs far more than an entry in it.
const BATCH_GAP: Duration = Duration::from_millis(20);
/// Once something has had to wait, the next statement likely would too. So for this long nothing gathers.
const EAGER_TIME: Duration = Duration::from_millis(200);
const ALARM_RETRY_GAP: Duration = Duration::from_secs(1);

/// How a batch is being tried. Each collision makes it more careful.
#[derive(Default)]
struct Care {
    entry_by_entry: bool,
    /// The places in the batch of the entries whose rows swap unique values.
    in_two_passes: BTreeSet<usize>,
    /// The place of the entry that is being written.
    current: Option<usize>,
}

impl Care {
    /// The entry at which an attempt failed. If its commit failed, that is known only if it had no other.
    fn obstacle<'a>(&self, batch: &'a Batch) -> Option<&'a Due> {
        let mut changed = batch.entries.iter().filter(|due| due.has_changes());
        self.current.map(|place| &batch.entries[place]).or_else(|| changed.next().filter(|_| changed.next().is_none()))
    }
}

pub(super) async fn apply_all(life: &Arc<Life>) -> Result<Infallible, Halt> {
    let region = &life.region;
    let mut writer = life.database.writer().await?;
    life.stages.set_applier(writer.connection());
    let (mut passed, mut unrecorded, mut flushed_at) = (Vec::new(), 0, Instant::now());
    let mut eager_until = Instant::now();
    loop {
        let mut batch = region.next_batch(|changes| life.database.database_of(changes)).await?;
        void::empty(life, &mut batch).await?;
        let (applying, began) = (life.applying.lock().await, Instant::now());
        passed.extend(batch.passed_markers());
        // Chunks count by their size, as the log is cut only behind what is recorded.
        unrecorded +=
            batch.entries.iter().map(|due| 1 + (due.entry.chunk.len() + due.entry.changes.len()) / 4096).sum::<usize>();
        if batch.entries.iter().any(Due::has_changes)
            || !batch.labels.is_empty()
            || unrecorded >= UNRECORDED_ENTRIES_MAX
        {
            let is_durable = unrecorded >= UNRECORDED_ENTRIES_MAX || began >= flushed_at + FLUSH_GAP;
            let progress = Progress { applied: &batch.position, passed: &passed, labels: &batch.labels, is_durable };
            if !stage::finish(life, &batch, progress).await? {
                apply(life, &mut *writer, &batch, progress).await?;
            }
            passed.clear();
            if is_durable {
                (unrecorded, flushed_at) = (0, began);
                if !life.database.needs_checkpoints() {
                    region.health.record(Some(batch.position.clone()));
                }
            }
        }
        region.with(|core, _| core.batch_applied(&batch));
        for recoloring in batch.entries.iter().flat_map(|due| &due.entry.recolorings) {
            region.note_recoloring(recoloring);
        }
        stage::follow(life, &batch);
        drop(applying);
        if !batch.is_full && began >= eager_until && region.gather(began + BATCH_GAP).await {
            eager_until = began + EAGER_TIME;
        }
    }
}

async fn apply(life: &Life, writer: &mut dyn Writer, batch: &Batch, progress: Progress<'_>) -> Result<(), Halt> {
    let mut care = Care::default();
    loop {
        let (connection, table) = (writer.connection(), writer.watch());
        let attempt = async {
            let needs_care = |due: &Due| !due.entry.chunks.is_empty() || life.database.is_void(&due.entry.changes);
            if care.entry_by_entry || batch.entries.iter().any(needs_care) {
                write(life, writer, batch, &mut care).await?;
                return Ok(writer.commit(progress).await?);
            }
            let changed = batch.entries.iter().filter(|due| due.has_changes());
            let changes =
                |due: &Due| Changes { bytes: due.entry.changes.clone(), own: due.color == life.region.number };
            Ok(writer.apply(&Vec::from_iter(changed.map(changes)), progress).await?)
        };
        let fault = match guard(life, Role::Applier, connection, table, attempt).await {
            Ok(()) => {
                set_alarm(life, None, None);
                return Ok(());
            }
            Err(Halt::Database(ApplyError::Transient(_))) => continue,
            Err(Halt::Database(ApplyError::Collision(_) | ApplyError::Stuck(_)))
                if !std::mem::replace(&mut care.entry_by_entry, true) =>
            {
                continue;
            }
            Err(Halt::Database(ApplyError::Collision(_)))
                if care.current.is_some_and(|it| care.in_two_passes.insert(it)) =>
            {
                continue;
            }
            Err(Halt::Database(ApplyError::Collision(fault) | ApplyError::Stuck(fault))) => fault,
            Err(halt) => return Err(halt),
        };
        let obstacle = care.obstacle(batch);
        let name = obstacle.map_or("an entry".into(), |due| format!("the entry {}", life.region.entry_name(due.id())));
        let alarm = format!("this region is stopped, since its database cannot apply {name}: {fault}");
        set_alarm(life, Some(alarm), obstacle.map(Due::id));
        tokio::time::sleep(ALARM_RETRY_GAP).await;
        if let Some(due) = obstacle.filter(|due| *life.region.voids.wish.lock() == Some(due.id())) {
            void::keep(life, due).await?;
            life.region.heed(&[due.id()])?;
            return Err(Halt::Void);
        }
        care = Care::default();
    }
}

fn set_alarm(life: &Life, alarm: Option<String>, obstacle: Option<EntryId>) {
    if life.region.health.set_alarm(alarm.clone(), obstacle) {
        life.region.with(|core, _| core.set_stuck(alarm.is_some()));
        match alarm {
            Some(alarm) => tracing::error!("{alarm}"),
            None => tracing::info!("the alarm is over"),
        }
    }
}

async fn write(life: &Life, writer: &mut dyn Writer, batch: &Batch, care: &mut Care) -> Result<(), Halt> {
    writer.begin().await?;
    for (place, due) in batch.entries.iter().enumerate().filter(|(_, due)| due.has_changes()) {
        care.current = Some(place);
        let strategy = if care.in_two_passes.contains(&place) { Strategy::TwoPasses } else { Strategy::InPlace };
        let mut parts = Parts::of(&life.region, due);
        while let Some(bytes) = parts.next().await? {
            if life.database.is_void(&bytes) {
                void::keep(life, due).await?;
            }
            writer.write(&[Changes { bytes, own: due.color == life.region.number }], strategy).await?;
        }
        writer.end_transaction().await?;
    }
    care.current = None;
    Ok(())
}
