//! What the database has, and what it must apply next.

use std::collections::BTreeSet;

use colorstore::{LabelEdit, Labels};
use consensus::proto::Void;
use consensus::storage::StorageError;
use consensus::{COLORS, Color, Delivery, Vector};

use crate::core::envelop;
use crate::entry::Letter;
use crate::{Core, Entry, Staging, follow};

const BATCH_ENTRIES_MAX: usize = 1000;
const BATCH_BYTES_GOAL: usize = 4 << 20;
const LARGE_ENTRY_BYTES: usize = 64 << 10;

/// What a database says that it has, once no transaction of an earlier life can still commit in it.
#[derive(Clone, Debug)]
pub struct Recovered {
    pub applied: Vector,
    /// The markers of this region's own entries, past `applied`, that committed in their clients' connections.
    pub markers: BTreeSet<u64>,
    pub labels: Labels,
}

pub(crate) struct Database {
    pub applied: Vector,
    pub markers: BTreeSet<u64>,
    /// A crash may have cost the database own entries that were acknowledged. All of those are at or below this.
    own_floor: (Color, u64),
    /// The applier has met an entry that it cannot apply.
    pub is_stuck: bool,
    /// It does not answer.
    pub is_hung: bool,
}

impl Database {
    pub fn has_caught_up(&self) -> bool {
        self.applied[self.own_floor.0] >= self.own_floor.1
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EntryId {
    pub color: Color,
    pub index: u64,
}

impl From<&Void> for EntryId {
    fn from(void: &Void) -> Self {
        Self { color: void.color as Color, index: void.index }
    }
}

/// An entry to apply.
#[derive(Clone, Debug)]
pub struct Due {
    pub color: Color,
    pub index: u64,
    pub dependencies: Vector,
    pub entry: Entry,
    /// Its changes are in the database already, from its own connection.
    pub present: bool,
}

impl Due {
    pub fn id(&self) -> EntryId {
        EntryId { color: self.color, index: self.index }
    }

    pub fn has_changes(&self) -> bool {
        self.entry.is_transaction() && !self.present
    }
}

/// One database transaction of the applier: the entries' changes, the labels and the position commit together.
#[derive(Clone, Debug)]
pub struct Batch {
    pub entries: Vec<Due>,
    pub labels: Vec<LabelEdit>,
    pub position: Vector,
    /// More may be waiting behind it.
    pub is_full: bool,
}

impl Batch {
    /// The markers that the new position makes needless.
    pub fn passed_markers(&self) -> impl Iterator<Item = u64> {
        self.entries.iter().filter(|due| due.present).map(|due| due.entry.marker)
    }
}

impl Core {
    /// Tells a transaction's region how far this one has got with its chunks.
    pub fn report_staging(&mut self, to: Color, staging: Staging) {
        self.effects.output.sends.push((to, envelop(Letter { note: None, staging: Some(staging) })));
    }

    pub fn applied(&self) -> Option<&Vector> {
        self.database.as_ref().map(|database| &database.applied)
    }

    /// A position that covers all that the database may show now.
    pub fn visible(&self) -> Vector {
        let mut position = self.node.delivered().clone();
        position[self.me] = self.node.committed(self.me);
        position
    }

    /// The database is away, or its state is in doubt. Every transaction is over, and hears no more.
    pub fn lose_database(&mut self) {
        if self.database.take().is_some() {
            let visible = self.visible();
            self.shown.resize(visible.len(), 0);
            self.shown.iter_mut().zip(visible).for_each(|(shown, visible)| *shown = visible.max(*shown));
        }
        self.node.set_fit(false);
        (0..COLORS).for_each(|color| self.stop_leading(color));
        for txn in self.transactions.forget_all() {
            self.store.release(txn);
        }
    }

    pub fn recover(&mut self, Recovered { mut applied, markers, labels }: Recovered) -> Result<(), StorageError> {
        self.lose_database();
        // Format 1 had a position for each region only.
        applied.resize(applied.len().max(COLORS), 0);
        self.node.deliver_from(&applied)?;
        if self.shown.is_empty() {
            // An earlier process may have shown all that the logs know to be committed.
            self.shown = (0..COLORS).map(|color| self.node.committed(color)).collect();
        }
        self.store.load(labels);
        let own_floor = (self.me, self.node.committed(self.me));
        self.database = Some(Database { applied, markers, own_floor, is_stuck: false, is_hung: false });
        self.tell_fitness();
        Ok(())
    }

    /// While the applier is stopped by an alarm, another region takes care of this one's keys.
    pub fn set_stuck(&mut self, stuck: bool) {
        if let Some(database) = &mut self.database {
            database.is_stuck = stuck;
        }
        self.tell_fitness();
    }

    /// The next entries in dependency order. Each batch must be told to [`Core::batch_applied`] before the next.
    ///
    /// No transaction can span two databases of a server, so the changes of a batch are all to one, by `database_of`.
    pub fn next_batch(&mut self, database_of: impl Fn(&[u8]) -> u32) -> Result<Option<Batch>, StorageError> {
        let Some(database) = &self.database else { return Ok(None) };
        let in_flight = self.transactions.first_in_flight();
        let (mut entries, mut bytes, mut full) = (Vec::<Due>::new(), 0, false);
        let mut written = None;
        let is_present = |color, entry: &Entry| color == self.me && database.markers.contains(&entry.marker);
        while !full {
            let mut decoded = Ok(Entry::default());
            let accept = |delivery: &Delivery| {
                if delivery.color == self.me && in_flight.is_some_and(|first| delivery.index >= first) {
                    return false;
                }
                decoded = Entry::read(delivery.payload.clone());
                let Ok(entry) = &decoded else { return true };
                let target = (!entry.changes.is_empty() && !is_present(delivery.color, entry))
                    .then(|| database_of(&entry.changes));
                let fits = entries.is_empty() || !goes_alone(entry) && target.zip(written).is_none_or(|(a, b)| a == b);
                written = written.or(target.filter(|_| fits));
                fits
            };
            let Some(Delivery { color, index, dependencies, payload }) = self.node.deliver(accept)? else { break };
            let entry = decoded?;
            bytes += payload.len();
            full = goes_alone(&entry) || bytes >= BATCH_BYTES_GOAL || entries.len() + 1 >= BATCH_ENTRIES_MAX;
            let present = entry.is_transaction() && is_present(color, &entry);
            entries.push(Due { color, index, dependencies, entry, present });
        }
        if entries.is_empty() {
            return Ok(None);
        }
        entries.iter().filter(|due| due.has_changes()).for_each(|due| self.store.foresee(due.entry.usage.as_ref()));
        let labels = self.store.preview(entries.iter().flat_map(|due| &due.entry.recolorings));
        Ok(Some(Batch { entries, labels, position: self.node.delivered().clone(), is_full: full }))
    }

    pub fn batch_applied(&mut self, batch: &Batch) {
        let Some(database) = &mut self.database else { return };
        for Due { color, index, dependencies, entry, present } in &batch.entries {
            let is_in_order = dependencies.iter().zip(&database.applied).all(|(needed, has)| needed <= has);
            assert!(is_in_order, "invariant 4: entry {index} of color {color} is applied before its dependencies");
            assert_eq!(database.applied[*color] + 1, *index, "invariant 5: color {color} skips or repeats an entry");
            database.applied[*color] = *index;
            if entry.is_transaction() {
                follow!(entry.marker, color, index, by_its_own_connection = present, "is applied");
            }
        }
        for marker in batch.passed_markers() {
            database.markers.remove(&marker);
        }
        for due @ Due { color, entry, present, .. } in &batch.entries {
            if due.has_changes() {
                self.store.touched(entry.usage.as_ref());
            }
            entry.usage.iter().filter(|_| !present).for_each(|usage| self.store.used(*color, usage));
            entry.recolorings.iter().for_each(|it| self.store.applied(it));
        }
    }
}

/// A read that waits for the entries before a slow one need not wait for that too.
fn goes_alone(entry: &Entry) -> bool {
    entry.alters_schema || !entry.chunks.is_empty() || entry.changes.len() >= LARGE_ENTRY_BYTES
}
