//! The transaction path's steps for one statement, on a client's MySQL connection.

use colorstore::Need;
use sidecar::engine::{Basis, Requirements, RowWait};
use sidecar::transaction::{Activity, Attempt, Avoid, Failure, Signal, Statement};

use super::block::Block;
use super::conduit::{Conduit, Request};
use super::errors::{self, DEADLOCK};
use crate::statement::{Hazards, Reach, Route, Statement as Read};
use crate::{Cursor, Shadow, Sightings, calls};

const LOST_COUNTERS_MAX: usize = 8;

pub struct Attempts<'a, 'c> {
    pub conduit: &'a mut Conduit<'c>,
    pub block: &'a mut Block,
    pub cursor: &'a mut Cursor,
    pub settings: &'a calls::Settings,
    pub statement: &'a Read,
    pub reach: &'a Reach,
    pub request: &'a Request,
    pub route: &'a Route,
    pub marker: u64,
    pub first_id: Option<i64>,
    pub progress: Progress,
}

#[derive(Default)]
pub struct Progress {
    sightings: Sightings,
    /// The keys of the rows that its witness saw.
    locked: Requirements,
    /// Those may be other rows than it gave.
    is_in_doubt: bool,
    /// The server has shown that the client may run it.
    is_allowed: bool,
    /// It has run, and is neither kept nor undone.
    is_open: bool,
    lost_counters: usize,
}

async fn under<T>(shadow: Option<Shadow<'_>>, work: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
    let Some(shadow) = shadow else { return work.await };
    let (outcome, has_lasted) = Box::pin(shadow.over(work)).await;
    outcome.and_then(|done| has_lasted.then_some(done).ok_or(Failure::Evicted))
}

impl<'c> Attempts<'_, 'c> {
    /// Rolling back everything undoes this statement alone, and frees its locks.
    fn can_restart(&self) -> bool {
        !self.block.has_run
    }

    fn copy_state(&mut self, back: bool) {
        let assigned = self.reach.variables.iter().filter(|_| self.reach.hazards.contains(Hazards::ASSIGNS));
        self.conduit.server.send(calls::copy_state(assigned, back));
    }

    /// A scout runs with the sidecar's privileges. So that its timing gives nothing away, the client's are checked first.
    async fn check_privileges(&mut self) -> Result<bool, Failure> {
        let is_known = self.request.is_binary || self.progress.is_allowed;
        self.progress.is_allowed = is_known || self.conduit.can_prepare(&self.statement.text()).await?;
        Ok(self.progress.is_allowed)
    }

    async fn shadow(&self, avoid: &Avoid) -> Result<Option<Shadow<'c>>, Failure> {
        match avoid.rows.is_empty() {
            true => Ok(None),
            false => Ok(Some(self.conduit.database.shadow(&avoid.rows, &self.progress.sightings).await?)),
        }
    }

    async fn run(&mut self, exact: bool, avoid: &Avoid) -> Result<(), Failure> {
        if self.route.may_write {
            self.block.forecast.add(self.route.written.as_ref());
        }
        // Such a statement runs no stored code, and all that it can write has a trigger.
        if self.route.written.is_some() && self.first_id.is_none() && avoid.rows.is_empty() {
            let (marker, connection) = (self.marker, self.conduit.connection);
            let is_alone = self.conduit.reply.hides_transaction && self.block.characteristics.is_empty();
            if self.block.frame.is_none() && is_alone && !self.statement.may_read_settings() {
                self.block.frame = Some(calls::Frame::Brief);
                self.conduit.server.send(calls::begin_briefly(marker, connection));
            } else if self.block.frame.is_none() {
                self.block.queue_begin(self.conduit, calls::Frame::Xa(rand::random()));
                self.conduit.server.send(calls::set_marker_if_begun(marker, connection));
            } else if !self.block.may_have_written {
                self.conduit.server.send(calls::set_marker(marker, connection));
            }
            (self.block.may_have_written, self.progress.is_open) = (true, true);
            return self.conduit.relay_at_once(self.request).await;
        }
        if self.route.may_write && !std::mem::replace(&mut self.block.may_have_written, true) {
            self.conduit.server.send(calls::set_marker(self.marker, self.conduit.connection));
        }
        if !exact {
            self.copy_state(false);
        }
        if let Some(id) = self.first_id {
            self.conduit.server.send(calls::set_first_id(id));
        }
        // After those, so that they share its round trip.
        self.block.ensure(self.conduit).await?;
        if !exact && !self.can_restart() {
            self.conduit.server.send(calls::SAVEPOINT);
        }
        let shadow = self.shadow(avoid).await?;
        self.progress.is_open = true;
        under(shadow, self.run_witnessed(exact)).await
    }

    /// Under LIMIT, a row that comes free or is new takes the place of a later one, and the witness would miss what the
    /// statement got. So one runs before it too. Locked rows stay at hand, so if the two agree, the statement had those.
    /// Time changes the rows too. With no LIMIT those of both are taken, which misses only one that came and went between.
    async fn run_witnessed(&mut self, exact: bool) -> Result<(), Failure> {
        let skips = self.route.plan.row_wait == RowWait::Skip;
        // A level that is set for one transaction may be any.
        let keeps_rows_out = self.settings.locks_gaps && self.block.is_serializable.is_none();
        let is_unsteady = self.route.is_limited && (skips || !keeps_rows_out || self.route.reads_clock);
        let needs_two = is_unsteady || self.route.reads_clock;
        // A witness must not be the one to wait for locks, as its wait cannot be cut short.
        let runs_first = !needs_two || !skips;
        if runs_first && !self.relay(exact).await? {
            return Ok(());
        }
        let may_run_again = skips || self.route.repeatable && self.conduit.reply.is_holding;
        if needs_two && may_run_again {
            self.witness().await?;
            let before = is_unsteady.then(|| std::mem::take(&mut self.progress.locked).to_vec());
            if !self.relay(exact).await? {
                return Ok(());
            }
            self.witness().await?;
            self.progress.is_in_doubt = before.is_some_and(|before| before != self.progress.locked.to_vec());
        } else {
            self.witness().await?;
            self.progress.is_in_doubt = needs_two;
        }
        // Nothing locks what a subquery read, and new rows may never stop coming.
        if self.route.has_subquery && !keeps_rows_out || self.progress.is_in_doubt && !skips {
            self.progress.is_in_doubt = false;
            self.progress.locked.extend(self.route.whole_tables.iter().cloned());
        }
        Ok(())
    }

    /// Runs the statement, in place of any earlier run, and tells whether it succeeded.
    async fn relay(&mut self, exact: bool) -> Result<bool, Failure> {
        let may_yield = !exact && self.route.repeatable && self.can_restart();
        self.conduit.presence.set_activity(if may_yield { Activity::Repeatable } else { Activity::Other });
        let outcome = self.conduit.relay(self.request, true).await;
        self.conduit.presence.set_activity(Activity::Other);
        outcome.map(|()| self.conduit.reply.error_code().is_none() && self.conduit.interruption.is_none())
    }

    async fn witness(&mut self) -> Result<(), Failure> {
        let Some(witness) = &self.route.witness else { return Ok(()) };
        let (database, Progress { sightings, locked, .. }) = (self.conduit.database, &mut self.progress);
        // It would clear an insert's warnings.
        if self.route.may_write && self.conduit.trace.warnings.is_none() {
            self.conduit.keep_warnings().await?;
        }
        self.conduit.save_found_rows();
        self.conduit.server.send(&witness.sql);
        match self.conduit.server.answers(|row| database.sight(witness, &row, locked, sightings)).await {
            Err(Failure::Server(error))
                if !super::wire::error_code(&error).is_some_and(|code| errors::ROLLED_BACK.contains(&code)) =>
            {
                locked.extend(self.route.whole_tables.iter().cloned());
                Ok(())
            }
            // It found no row, and so holds only gaps, in which it is likely to insert next.
            Ok(())
                if self.settings.locks_gaps
                    && self.route.plan.row_wait == RowWait::Wait
                    && locked.to_vec().is_empty() =>
            {
                locked.extend(self.route.whole_tables.iter().cloned());
                Ok(())
            }
            outcome => outcome,
        }
    }

    /// Whether it failed on a primary key that was taken, and can be run again unseen.
    pub fn has_met_taken_key(&self) -> bool {
        let reply = &self.conduit.reply;
        let is_taken = reply.error_code() == Some(errors::DUPLICATE)
            && reply.last.as_ref().is_some_and(|error| error.windows(8).any(|word| word == b"PRIMARY'"));
        is_taken && !self.route.plan.exact && self.route.repeatable && reply.is_holding
    }

    /// Undoes a transaction's first statement, though it was kept.
    pub async fn restart(&mut self) -> Result<(), Failure> {
        self.block.has_run = false;
        self.undo(&[]).await
    }

    /// Takes back an attempt that the transaction path gave up on.
    pub async fn abandon(&mut self) -> Result<(), Failure> {
        if self.progress.is_open { self.undo(&[]).await } else { Ok(()) }
    }
}

impl Statement for Attempts<'_, '_> {
    async fn scout(&mut self, avoid: &Avoid) -> Result<Vec<(Basis, Need)>, Failure> {
        if self.route.scouts.is_empty() || !self.check_privileges().await? {
            return Ok(Vec::new());
        }
        let shadow = self.shadow(avoid).await?;
        let (database, sightings) = (self.conduit.database, &mut self.progress.sightings);
        let scout = database.scout(&self.route.scouts, self.settings, &self.statement.database, sightings);
        under(shadow, async { Ok(scout.await?) }).await
    }

    async fn attempt(&mut self, exact: bool, avoid: &Avoid) -> Result<Attempt, Failure> {
        self.run(exact, avoid).await?;
        let repeatable = !exact && self.route.repeatable && self.conduit.reply.is_holding;
        let (error, restarts) = (self.conduit.reply.error_code(), repeatable && self.can_restart());
        match (self.conduit.interruption.take(), error) {
            (Some(Signal::Evict), _) => return Err(Failure::Evicted),
            (Some(Signal::Yield(table)), _) if restarts => return Ok(Attempt::Yielded(table)),
            (Some(_), _) => return Err(Failure::Conflict),
            // Its rival may have been the applier, which one server does not have.
            (_, Some(DEADLOCK)) if restarts => return Ok(Attempt::Yielded(Vec::new())),
            // The victim of a deadlock over a table's counter is told this, and so is one that finds the counter used up.
            (_, Some(errors::NO_ID)) if restarts && self.progress.lost_counters < LOST_COUNTERS_MAX => {
                self.progress.lost_counters += 1;
                return Ok(Attempt::Yielded(Vec::new()));
            }
            (_, Some(code)) if errors::ROLLED_BACK.contains(&code) => return Err(Failure::Reported),
            _ => {}
        }
        let mut requirements = std::mem::take(&mut self.progress.locked);
        if std::mem::take(&mut self.progress.is_in_doubt) {
            return if repeatable { Ok(Attempt::Yielded(Vec::new())) } else { Err(Failure::Conflict) };
        }
        // A procedure keeps what it did before an error.
        if !exact && self.route.may_write {
            requirements.extend(self.conduit.database.probe(self.cursor).await?.to_vec());
        }
        if !self.can_restart() && self.route.witness.is_none() {
            // It keeps its row locks whatever is undone, so running it again would prove no more than they do.
            let keys = std::mem::take(&mut requirements).to_vec().into_iter();
            requirements
                .extend(keys.map(|(basis, need)| (if basis == Basis::Row { Basis::Claim } else { basis }, need)));
        }
        Ok(Attempt::Ran { requirements, repeatable })
    }

    async fn undo(&mut self, _: &[Need]) -> Result<(), Failure> {
        self.progress.is_open = false;
        self.conduit.reply.discard();
        match self.can_restart() {
            true => self.block.roll_back(self.conduit).await?,
            // A procedure may have rolled back past it.
            false => self.conduit.server.run(calls::ROLLBACK_TO_SAVEPOINT).await.map_err(|_| Failure::Conflict)?,
        }
        self.copy_state(true);
        self.conduit.server.answers(drop).await
    }

    async fn keep(&mut self) -> Result<(), Failure> {
        (self.progress.is_open, self.block.has_run) = (false, true);
        Ok(())
    }
}
