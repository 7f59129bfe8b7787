//! Commands that become one entry: a transaction, or as much of a pipeline as has arrived.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use colorstore::{Need, NeedSet, Sight, TableId};
use sidecar::engine::Outlined;
use sidecar::region::Region;
use sidecar::transaction::Failure;

use super::errors;
use super::reads::sight;
use super::wire::WORD_BYTES;
use crate::eviction::for_each_database;
use crate::{Command, Form, Key, Kind, Prepared, Step, database_need, resp, scope, wrapping_bytes};

/// A pipeline is cut before its keys are so many that whole ranges would be borrowed for them.
const KEYS_GOAL: usize = 1000;
pub const BYTES_GOAL: usize = 512 << 10;
/// A flush has no words in the log, and is four commands to the server.
const FLUSH_BYTES: usize = 8 * WORD_BYTES;
const NEEDS_MAX: usize = 4096;
/// What stands for a table, for messages and scripts' sources.
const KEYLESS: TableId = 1;

enum Slot {
    Ready(Bytes),
    /// The last of so many steps gives the reply.
    Steps(usize),
}

/// Where each command's reply comes from.
#[derive(Default)]
pub struct Layout {
    slots: Vec<Slot>,
    /// They are the one reply to `EXEC`.
    pub is_transaction: bool,
}

impl Layout {
    /// Takes the steps' replies, or the error that kept all from running.
    pub fn fill(self, replies: Result<Vec<Bytes>, Bytes>) -> Bytes {
        let (mut replies, error) = match replies {
            Ok(replies) => (replies.into_iter(), resp::error("ERR rowhome: the server gave no reply")),
            Err(error) if self.is_transaction => return error,
            Err(error) => (Vec::new().into_iter(), error),
        };
        let fill = |slot| match slot {
            Slot::Ready(reply) => reply,
            Slot::Steps(count) => replies.nth(count - 1).unwrap_or_else(|| error.clone()),
        };
        let replies = Vec::from_iter(self.slots.into_iter().map(fill));
        if self.is_transaction { resp::array(&replies) } else { replies.concat().into() }
    }
}

#[derive(Default)]
pub struct Group {
    pub steps: Vec<Step>,
    pub layout: Layout,
    pub written: BTreeSet<Key>,
    read: BTreeSet<Key>,
    /// Those that it flushes or swaps, or in which a wide script writes.
    databases: BTreeSet<u32>,
    sees_all: bool,
    publishes: bool,
    /// It removes the keys that it borrows.
    evicts: bool,
    /// Keys that it pins, and that should not move here for it.
    pub borrowed: BTreeSet<Key>,
    /// What its steps take in the applier's transaction.
    pub bytes: usize,
    scripts: BTreeSet<Bytes>,
    /// That of its first write.
    pub shape: Option<Arc<dyn Outlined>>,
}

impl Group {
    /// It waits for all that other regions have evicted.
    pub fn evicting(keys: &[Key]) -> Self {
        let steps = for_each_database("del", keys.iter().cloned()).map(|(at, words)| Step::eviction(at, words));
        let borrowed = keys.iter().cloned().collect();
        Self { steps: steps.collect(), borrowed, evicts: true, sees_all: true, ..Self::default() }
    }

    pub fn is_empty(&self) -> bool {
        self.layout.slots.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.written.len() >= KEYS_GOAL || self.bytes >= BYTES_GOAL
    }

    pub fn writes(&self) -> bool {
        self.shape.is_some()
    }

    pub fn moves_all(&self) -> bool {
        !self.databases.is_empty()
    }

    pub fn add_reply(&mut self, reply: Bytes) {
        self.bytes += reply.len() + WORD_BYTES;
        self.layout.slots.push(Slot::Ready(reply));
    }

    pub fn add(&mut self, command: &Command, prepared: Prepared, database: u32, region: &Region) {
        match prepared {
            Prepared::Steps(steps) => self.add_steps(command, steps, database),
            Prepared::Reply(reply) => self.add_reply(reply),
            Prepared::Refused(refusal) => self.add_reply(errors::of(&Failure::Refused(refusal), region)),
        }
    }

    pub fn add_steps(&mut self, command: &Command, steps: Vec<Step>, database: u32) {
        let writes = steps.iter().any(|step| !step.is_read);
        if writes { &mut self.written } else { &mut self.read }.extend(command.keys(database));
        self.shape = self.shape.take().or_else(|| writes.then(|| command.shape()));
        self.sees_all |= !writes && (command.sees_beyond_keys() || steps.iter().any(|step| step.is_wide));
        self.publishes |= command.kind == Kind::Publish;
        for step in &steps {
            self.bytes += step.words.iter().chain(&step.hints).map(|word| word.len() + WORD_BYTES).sum::<usize>();
            self.databases.extend(Some(step.database).filter(|_| step.is_wide && !step.is_read));
            match step.form() {
                Form::Flush => {
                    self.bytes += FLUSH_BYTES;
                    self.databases.insert(step.database);
                }
                Form::Script if step.words.get(1).is_some_and(|source| self.scripts.insert(source.clone())) => {
                    self.bytes += wrapping_bytes();
                }
                Form::Swap => self.databases.extend(command.other_databases().into_iter().flatten()),
                _ => {}
            }
        }
        self.layout.slots.push(Slot::Steps(steps.len()));
        self.steps.extend(steps);
    }

    /// Makes it one transaction, so that nothing that it reads changes before its place in the log.
    pub fn isolate(&mut self, watched: &[Key]) {
        self.layout.is_transaction = true;
        self.borrowed = self.read.iter().chain(watched).filter(|key| !self.written.contains(key)).cloned().collect();
    }

    /// The keys that its reads see. Nothing stands for all.
    pub fn seen(&self) -> Option<Vec<Key>> {
        (!self.sees_all).then(|| self.read.union(&self.borrowed).cloned().collect())
    }

    /// What must be fresh before it is logged. Pinned keys are. Messages keep the order in which they were answered.
    pub fn sight(&self) -> Option<Sight> {
        let unpinned = self.read.iter().filter(|key| !self.written.contains(key) && !self.borrowed.contains(key));
        match sight(Some(&Vec::from_iter(unpinned.cloned()))) {
            _ if self.sees_all => Some(Sight::All),
            Sight::Tables { tables, .. } if self.publishes => {
                Some(Sight::Tables { tables: [&[KEYLESS], &tables[..]].concat(), rows: None })
            }
            Sight::Tables { tables, .. } if tables.is_empty() => None,
            sight => Some(sight),
        }
    }

    /// What it must pin, and the tables whose reads must wait for it.
    pub fn needs(&self) -> (Vec<Need>, Option<Vec<TableId>>) {
        let (written, mut set) = (Vec::from_iter(self.written.iter().map(Key::range)), NeedSet::default());
        let borrowed = Vec::from_iter(self.borrowed.iter().map(Key::range));
        let tables = (!self.moves_all()).then(|| {
            let changed = if self.evicts { &borrowed } else { &written };
            let is_keyless = self.publishes || changed.is_empty();
            is_keyless.then_some(KEYLESS).into_iter().chain(scope(changed)).collect()
        });
        set.extend(written.into_iter().map(Need::own));
        set.extend(borrowed.into_iter().map(Need::borrow));
        let (mut needs, mut databases) = (set.to_vec(), self.databases.clone());
        if needs.len() > NEEDS_MAX {
            needs.clear();
            databases.extend(self.written.union(&self.borrowed).map(|key| key.database));
        }
        needs.extend(databases.into_iter().map(database_need));
        (needs, tables)
    }
}
