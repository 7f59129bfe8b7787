//! Runs one statement that may write or lock, so that its result stands only once its keys are pinned.

use colorstore::{KeyRange, Need, NeedSet, Patience, Stamp, table_of};

use super::wait::Pinning;
use super::{Activity, Failure, Transaction};
use crate::engine::{Basis, Plan, Requirements, RowWait};
use crate::region::Turn;

/// After this many, a statement takes whole key spaces, since its keys keep changing.
const NARROW_RERUNS_MAX: usize = 2;
const RERUNS_MAX: usize = 1000;

/// What other regions hold, and the statement must do without.
#[derive(Debug, Default)]
pub struct Avoid {
    /// For SKIP LOCKED.
    pub rows: Vec<KeyRange>,
    /// For advisory locks that are only tried.
    pub locks: Vec<Need>,
}

pub enum Attempt {
    /// The client has not seen the result, unless it is not `repeatable`.
    Ran { requirements: Requirements, repeatable: bool },
    /// It was stopped for blocking the applier, and should take these keys first.
    Yielded(Vec<Need>),
}

/// A client's statement on its own connection.
#[allow(async_fn_in_trait, reason = "each session is compiled for one engine, whose futures are known to be Send")]
pub trait Statement {
    /// The keys that it would need if it ran now, for an engine where undoing it would not free its locks.
    async fn scout(&mut self, _avoid: &Avoid) -> Result<Vec<(Basis, Need)>, Failure> {
        Ok(Vec::new())
    }

    /// Runs it and holds its result back. Unless `exact`, also finds out what it needed.
    async fn attempt(&mut self, exact: bool, avoid: &Avoid) -> Result<Attempt, Failure>;

    /// Undoes the attempt and its locks. Of advisory locks, the session keeps only `locks`.
    async fn undo(&mut self, locks: &[Need]) -> Result<(), Failure>;

    /// Lets the attempt stand, and the client see its result.
    async fn keep(&mut self) -> Result<(), Failure>;
}

/// What a statement takes before its next attempt.
#[derive(Default)]
struct Wanted {
    keys: Requirements,
    locks: Vec<Need>,
    /// Rows that SKIP LOCKED failed to skip, since the statement writes them. They are waited for.
    waits_for_rows: bool,
}

pub(super) fn needs(keys: impl IntoIterator<Item = (Basis, Need)>) -> Vec<Need> {
    let mut set = NeedSet::default();
    set.extend(keys.into_iter().map(|(_, need)| need));
    set.to_vec()
}

/// A new value of a trusted key is not claimed.
pub(super) fn to_claim(mut keys: Vec<(Basis, Need)>, trusted: &[Vec<u8>]) -> Vec<(Basis, Need)> {
    keys.retain(|(basis, need)| {
        *basis != Basis::Claim || !trusted.iter().any(|space| need.range.start.starts_with(space))
    });
    keys
}

impl Transaction {
    pub async fn run(&mut self, statement: &mut impl Statement, plan: Plan) -> Result<(), Failure> {
        self.rely_on_pins()?;
        self.region.metrics.statements.with_label_values(&[if plan.exact { "fast" } else { "safe" }]).inc();
        self.tally.note_write();
        self.follow_statement();
        let locks_before = self.advisory_locks();
        let outcome = self.run_until_pinned(statement, plan, &locks_before).await;
        if outcome.is_err() {
            self.retain_locks(&locks_before);
        }
        if let Err(Failure::Server(_)) = outcome {
            self.settle().await?;
        }
        outcome
    }

    /// The rerun loop. A result may stand only if it is what the statement would have given with its keys pinned
    /// beforehand. [`Self::claim`] knows two ways in which that is so: the keys have been here since before it began, so
    /// no other region has written them; or it holds a lock that any rival write would have had to pass. Otherwise the
    /// attempt is undone, its keys are taken, and it runs again. It may need others then, so the wanted keys add up, and
    /// at last widen to whole key spaces, of which there are few.
    async fn run_until_pinned(
        &mut self,
        statement: &mut impl Statement,
        plan: Plan,
        locks_before: &[Need],
    ) -> Result<(), Failure> {
        let (mark, mut wanted, mut avoid) = (self.mark(), Wanted::default(), Avoid::default());
        let trusted = Vec::from_iter(plan.new_uuids.clone().filter(|space| self.region.trusts(space)));
        self.trusted.retain(|space| !trusted.contains(space));
        self.trusted.extend(trusted.clone());
        let (mut keys, mut ventures) = (to_claim(plan.keys.clone(), &trusted), self.may_venture(&plan));
        let mut early = if ventures { self.take_venturable(&mut keys) } else { Vec::new() };
        wanted.keys.extend(keys);
        for reruns in 0..RERUNS_MAX {
            self.take(&mut wanted, &plan, &mut avoid).await?;
            match plan.keys.is_empty() && reruns == 0 {
                true => self.refresh(&plan.sight).await?,
                false => self.refresh_fully(&plan.sight).await?,
            }
            if ventures {
                let id = self.id();
                self.region.watch_writes(id);
                let contested = self.venture(std::mem::take(&mut early));
                if !contested.is_empty() {
                    wanted.keys.extend(contested);
                    ventures = false;
                    continue;
                }
            }
            let began = self.region.watch(self.id);
            let scouted = statement.scout(&avoid).await?;
            let skips = plan.row_wait == RowWait::Skip && !wanted.waits_for_rows;
            let rows_of = |keys: &[(Basis, Need)]| {
                Vec::from_iter(keys.iter().filter(|(basis, _)| skips && *basis == Basis::Row).cloned())
            };
            let mut picked = rows_of(&scouted);
            let scouted = self.unpinned(scouted, &trusted);
            let scouted = if ventures { self.venture_found(scouted) } else { scouted };
            let attempt = match self.claim(&scouted, &[], began, true, &plan).await? {
                true => Some(self.turn().await?.during(statement.attempt(plan.exact, &avoid)).await?),
                false => None,
            };
            let has_run = attempt.is_some();
            let (missing, new_locks) = match attempt {
                None => (scouted, Vec::new()),
                Some(Attempt::Yielded(tables)) => (self.in_own_tables(tables), Vec::new()),
                Some(Attempt::Ran { requirements, repeatable }) => {
                    let needed = requirements.to_vec();
                    picked.extend(rows_of(&needed));
                    let missing = self.unpinned(needed, &trusted);
                    let held = requirements.advisory;
                    let is_new = |lock: &&Need| !self.locks.iter().any(|(known, _)| known == *lock);
                    let new_locks: Vec<_> = held.iter().flatten().filter(is_new).cloned().collect();
                    let missing = if ventures && new_locks.is_empty() { self.venture_found(missing) } else { missing };
                    if self.claim(&missing, &new_locks, began, repeatable, &plan).await? {
                        held.iter().for_each(|held| self.retain_locks(held));
                        return statement.keep().await;
                    }
                    if !repeatable {
                        // They stay here, so that the client's retry finds them.
                        for lock in &new_locks {
                            self.pin_lock(lock, &plan, Activity::Claiming).await?;
                        }
                        return Err(Failure::Conflict);
                    }
                    (missing, new_locks)
                }
            };
            if has_run {
                statement.undo(locks_before).await?;
                self.region.metrics.reruns.inc();
            }

            // It holds nothing while it waits, and then takes all at once, so its own order closes no cycle.
            self.unpin(mark);
            self.retain_locks(locks_before);
            if std::mem::take(&mut ventures) {
                wanted.keys.extend(to_claim(plan.keys.clone(), &trusted));
            }
            if skips {
                // It may pick other rows each time, and must not keep others from those that it passed over.
                let others =
                    std::mem::take(&mut wanted.keys).to_vec().into_iter().filter(|(basis, _)| *basis != Basis::Row);
                // Those that it had are wanted again too, since borrowed ones are now on their way back.
                wanted.keys.extend(others.chain(picked));
            }
            let widens = |basis| reruns >= NARROW_RERUNS_MAX && !(skips && basis == Basis::Row);
            wanted.keys.extend(
                missing.into_iter().map(|(basis, need)| (basis, if widens(basis) { need.widened() } else { need })),
            );
            if plan.tries_locks {
                wanted.locks.clear();
            }
            wanted.locks.extend(new_locks);
        }
        Err(Failure::Conflict)
    }

    async fn turn(&mut self) -> Result<Turn, Failure> {
        if std::mem::replace(&mut self.is_warm, true) {
            return Ok(Turn::default());
        }
        let region = self.region.clone();
        Box::pin(self.wait(region.first_writes.next(), None)).await
    }

    /// The applier may be writing several tables at once. Unless it uses none of them by name, only its own matter.
    fn in_own_tables(&self, needs: Vec<Need>) -> Vec<(Basis, Need)> {
        let own = self.id.map(|id| self.region.pinned_tables(id)).unwrap_or_default();
        let is_own = |need: &Need| table_of(&need.range.start).is_some_and(|table| own.contains(&table));
        let names_some = needs.iter().any(is_own);
        needs.into_iter().filter(|need| !names_some || is_own(need)).map(|need| (Basis::Share, need)).collect()
    }

    pub(super) fn unpinned(&self, keys: Vec<(Basis, Need)>, trusted: &[Vec<u8>]) -> Vec<(Basis, Need)> {
        let mut keys = to_claim(keys, trusted);
        if let Some(id) = self.id {
            self.region.retain_unpinned(id, &mut keys);
        }
        keys
    }

    /// Takes what is wanted, while the statement holds no lock.
    async fn take(&mut self, wanted: &mut Wanted, plan: &Plan, avoid: &mut Avoid) -> Result<(), Failure> {
        for lock in wanted.locks.clone() {
            if self.pin_lock(&lock, plan, Activity::Waiting).await? != Pinning::Pinned {
                avoid.locks.push(lock);
            }
        }
        let keys = wanted.keys.to_vec();
        self.tally.note_keys(&keys);
        let impatient = plan.row_wait != RowWait::Wait && !wanted.waits_for_rows;
        let (mut rows, others): (Vec<_>, _) =
            keys.into_iter().partition(|(basis, _)| impatient && *basis == Basis::Row);
        self.pin(needs(others), Patience::Wait, Activity::Waiting).await?;
        while let Pinning::Refused(ranges) = self.pin(needs(rows.clone()), Patience::Refuse, Activity::Waiting).await? {
            if plan.row_wait == RowWait::Fail {
                return Err(Failure::LockNotAvailable);
            }
            if ranges.iter().all(|range| avoid.rows.contains(range)) {
                wanted.waits_for_rows = true;
                return self.pin(needs(rows), Patience::Wait, Activity::Waiting).await.map(drop);
            }
            rows.retain(|(_, need)| !ranges.iter().any(|range| range.overlaps(&need.range)));
            avoid.rows.extend(ranges);
        }
        Ok(())
    }

    pub(super) async fn pin_lock(&mut self, lock: &Need, plan: &Plan, activity: Activity) -> Result<Pinning, Failure> {
        let patience = if plan.tries_locks { Patience::Refuse } else { Patience::Wait };
        let id = self.new_id();
        // Listed first, so that it is let go however the wait ends.
        self.locks.push((lock.clone(), id));
        let pinning = self.ask(id, vec![lock.clone()], patience, activity).await?.ok_or(Failure::LostLocks)?;
        if pinning != Pinning::Pinned {
            self.locks.pop();
            self.end_id(id);
        }
        Ok(pinning)
    }

    /// Pins what a statement turned out to need, while it holds its locks. Tells whether its result can stand.
    pub(super) async fn claim(
        &mut self,
        missing: &[(Basis, Need)],
        locks: &[Need],
        began: Stamp,
        repeatable: bool,
        plan: &Plan,
    ) -> Result<bool, Failure> {
        let may_come_after = |basis: Basis| basis == Basis::Claim || (basis != Basis::Check && !repeatable);
        let region = self.region.clone();
        let stood_still = || {
            let keys = missing.iter().filter(|(basis, _)| !may_come_after(*basis)).map(|(_, need)| need);
            region.has_owned_since(keys.chain(locks), began)
        };
        if missing.is_empty() && locks.is_empty() {
            return Ok(true);
        }
        if !stood_still() {
            return Ok(false);
        }
        for lock in locks {
            if self.pin_lock(lock, plan, Activity::Claiming).await? != Pinning::Pinned {
                return Ok(false);
            }
        }
        self.tally.note_keys(missing);
        let patience = if plan.row_wait == RowWait::Wait || !repeatable { Patience::Wait } else { Patience::Refuse };
        let pinning = self.pin(needs(missing.iter().cloned()), patience, Activity::Claiming).await?;
        // A key may have left and come back while the request queued.
        Ok(pinning == Pinning::Pinned && stood_still())
    }
}
