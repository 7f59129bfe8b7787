//! The transaction path's steps for one statement, on a client's PostgreSQL connection.

use std::time::{Duration, Instant};

use colorstore::Need;
use sidecar::applier::Life;
use sidecar::engine::Requirements;
use sidecar::transaction::{Activity, Attempt, Avoid, Failure, Signal, Statement};

use super::conduit::Conduit;
use super::drawing::{Awaited, Drawer, Hindrance, Permit};
use super::ending::PlainSealer;
use super::execute::Source;
use super::replies::{Owner, Status, reply};
use super::session::Block;
use super::wire;
use crate::calls::{self, Opening, Token};
use crate::databases::Served;
use crate::statement::{self, Hazards, Route, Search};
use crate::{Postgres, keys};

/// `rowhome.seal_plainly` takes no more.
const PLAIN_ROWS_MAX: usize = 256;

/// How a statement goes through the transaction path.
pub struct Manner {
    /// A call that records it, as it fires no trigger.
    pub record: Option<calls::Call>,
    pub opens: bool,
    pub repeatable: bool,
    pub copies_in: bool,
    /// The transaction's marker, if it ends with this statement, which may then take the seal along.
    pub ends_as: Option<u64>,
}

impl Manner {
    /// For what an earlier statement has left: a cursor's rows, or deferred triggers.
    pub fn of_later_work(repeatable: bool) -> Self {
        Self { record: None, opens: true, repeatable, copies_in: false, ends_as: None }
    }
}

pub struct Attempts<'a> {
    pub conduit: &'a mut Conduit,
    pub block: &'a mut Block,
    pub life: &'a Life<Postgres>,
    pub served: &'a Served,
    pub token: &'a Token,
    pub sealer: PlainSealer,
    pub source: &'a Source<'a>,
    pub route: &'a Route,
    pub manner: &'a Manner,
    pub course: &'a mut Course,
}

/// What has become of a statement's attempts so far.
#[derive(Default)]
pub struct Course {
    has_run: bool,
    /// How long the last one took, if it changed the schema.
    pub schema_time: Option<Duration>,
    /// Why they have stopped, if the session can clear that away.
    pub hindrance: Option<Hindrance>,
    pub awaited: Option<Awaited>,
    /// The client has heard from one that cannot stand.
    pub is_spoilt: bool,
}

impl Attempts<'_> {
    fn drawer(&self) -> Drawer<'_> {
        Drawer { region: &self.life.region, served: self.served, rehomed: &self.block.rehomed }
    }

    async fn strays(&mut self, permit: &Permit) -> Result<Vec<u32>, Failure> {
        let drawn = self.conduit.run(&[self.token.drawn()]).await?;
        Ok(self.drawer().strays(permit, &drawn)?)
    }

    /// Queues the statement with all that comes before it.
    fn send(&mut self, avoid: &Avoid, exact: bool) {
        let (conduit, block) = (&mut *self.conduit, &mut *self.block);
        conduit.client.begin_attempt();
        if conduit.status() == Status::Idle && !std::mem::replace(&mut block.wrapped, true) {
            conduit.server.call(&calls::BEGIN, Owner::Proxy);
        }
        let is_plain = exact && self.manner.opens && self.manner.record.is_none() && !self.route.alters_schema;
        let stays_plain = is_plain && !self.route.hazards.intersects(Hazards::CHANGES_SETTINGS);
        let is_open = std::mem::replace(&mut block.is_open_plainly, stays_plain) && is_plain;
        let (functions, fits_pad) = (self.sealer.functions, stays_plain && self.route.is_by_key());
        let may_begin_pad = fits_pad && !block.opened && block.savepoints.is_empty() && functions.have_pad();
        if !(fits_pad && is_open) {
            block.leave_pad(conduit, self.token, functions);
        }
        if !exact && self.manner.repeatable && !std::mem::replace(&mut block.attempting, true) {
            conduit.server.call(&calls::SAVEPOINT, Owner::Proxy);
        }
        if self.manner.opens {
            (block.opened, block.statements) = (true, block.statements.wrapping_add(1).max(1));
        }
        if is_plain
            && !is_open
            && !block.holds_serial_key
            && avoid.rows.is_empty()
            && self.route.search == Search::Nothing
        {
            block.has_pad = may_begin_pad;
            conduit.server.call_directly(&self.token.open_plainly(functions, block.has_pad));
        } else if self.manner.opens && !is_open {
            let opening = Opening {
                statement: if is_plain { 0 } else { block.statements },
                alters_schema: self.route.alters_schema,
                holds_serial_key: block.holds_serial_key,
                search: self.route.search,
                skipped: &avoid.rows,
            };
            if self.manner.record.is_some() && self.route.alters_schema {
                conduit.server.call(&self.token.record_large_objects(), Owner::Proxy);
            }
            if self.route.hazards.intersects(Hazards::CHANGES_ROLES) {
                conduit.server.call(&self.token.watch_roles(opening.statement), Owner::Proxy);
            }
            conduit.server.call(&self.token.open(opening), Owner::Proxy);
        }
        if self.manner.opens && !is_open && block.keeps_first_form {
            conduit.server.call(&calls::KEEP_FIRST_FORM, Owner::Proxy);
        }
        if self.route.hazards.intersects(Hazards::NATIVE) {
            conduit.server.call(&self.token.count_tuples(), Owner::Proxy);
        }
        if let Some(table) = self.route.by_set.filter(|_| !exact) {
            conduit.server.call(&self.token.begin_set(table), Owner::Proxy);
        }
        if let (true, Source::Portal { bind, .. }) = (std::mem::replace(&mut self.course.has_run, true), self.source) {
            conduit.server.send(&wire::close_portal(bind.body().string().unwrap_or_default()), Owner::Proxy);
            conduit.server.send(bind, Owner::Proxy);
        }
        self.source.send(conduit, Owner::Attempt);
    }

    async fn run(&mut self, exact: bool, avoid: &Avoid) -> Result<Requirements, Failure> {
        self.send(avoid, exact);
        if self.manner.copies_in {
            // Until the copy is over, the server would take anything more for its data.
            self.conduit.rows(false).await?;
        }
        if let Some(table) = self.route.by_set.filter(|_| !exact) {
            self.block.is_bulky = true;
            self.conduit.server.call(&self.token.end_set(table), Owner::Proxy);
        }
        self.manner.record.iter().for_each(|call| self.conduit.server.call(call, Owner::Proxy));
        if self.route.hazards.intersects(Hazards::NATIVE) {
            self.conduit.server.call(&self.token.match_tuples(self.block.statements), Owner::Proxy);
        }
        if !exact {
            // Any code that the transaction has run may have left a large object open.
            let has_noted = self.route.hazards.intersects(Hazards::LARGE_OBJECTS)
                && !self.block.hazards.intersects(Hazards::LARGE_UNSEEN | Hazards::LOCKS_OTHER | Hazards::NATIVE);
            let probe = self.token.probe(self.block.statements, self.route.search, has_noted);
            self.conduit.server.call(&probe, Owner::Proxy);
        }
        self.block.has_odd_work |= !(exact && self.route.is_by_key());
        self.block.is_bulky |= self.manner.copies_in || self.block.statements > PLAIN_ROWS_MAX as i32;
        if let Some(marker) = self.manner.ends_as.filter(|_| !self.block.has_odd_work) {
            self.sealer.send(self.conduit, self.token, marker, self.block);
        }
        self.conduit.server.prompt(true);
        let (mut requirements, mut count) = (Requirements::default(), 0);
        requirements.advisory = (!exact && self.route.search != Search::Nothing).then(Vec::new);
        while let Some(row) = self.conduit.next_row().await? {
            if row.tag() == reply::FUNCTION_RESULT {
                self.block.early_seal = Some(row);
                continue;
            }
            // A row has two keys or more.
            count += 1;
            self.block.is_bulky |= count > 2 * PLAIN_ROWS_MAX;
            row.columns()?
                .into_iter()
                .flatten()
                .for_each(|key| keys::collect(self.life.database.keys(), key, &mut requirements));
        }
        Ok(requirements)
    }
}

impl Statement for Attempts<'_> {
    async fn attempt(&mut self, exact: bool, avoid: &Avoid) -> Result<Attempt, Failure> {
        let (exact, draws) = (exact && !self.route.is_outdated(&self.served.catalog()), &self.route.draws);
        let (hindrance, awaited) = (self.course.hindrance.take(), self.course.awaited.take());
        let permit = match hindrance.map_or_else(|| self.drawer().permit(draws, &self.conduit.presence, awaited), Err) {
            Ok(permit) => permit,
            Err(hindrance) => {
                self.course.hindrance = Some(hindrance);
                return Err(Failure::Conflict);
            }
        };
        self.block.heed(&permit, self.conduit);
        let database = &self.life.database;
        let shadow = match avoid.locks.is_empty() {
            true => None,
            false => Some(database.shadow(self.served, &avoid.locks).await.map_err(|_| Failure::Unavailable(None))?),
        };
        let (began, repeatable) = (Instant::now(), !exact && self.manner.repeatable);
        self.conduit.presence.set_activity(if repeatable { Activity::Repeatable } else { Activity::Other });
        let outcome = match self.run(exact, avoid).await {
            Ok(requirements) if draws.is_open => self.strays(&permit).await.map(|strays| (requirements, strays)),
            outcome => outcome.map(|requirements| (requirements, Vec::new())),
        };
        self.conduit.may_have_strays |= outcome.is_err() && draws.is_open && self.drawer().may_cache_strays(&permit);
        drop(permit);
        self.conduit.presence.set_activity(Activity::Other);
        if let Some(shadow) = shadow {
            database.lift(shadow).await;
        }
        let repeatable = repeatable && !self.conduit.client.has_spilled;
        match (self.conduit.interruption.take(), outcome) {
            (_, Err(failure @ (Failure::Disconnected | Failure::Reported))) => Err(failure),
            (Some(Signal::Evict), _) => Err(Failure::Evicted),
            (Some(Signal::Yield(table)), Err(_)) if repeatable => Ok(Attempt::Yielded(table)),
            (Some(_), Err(_)) => Err(Failure::Conflict),
            (_, Err(failure)) => Err(failure),
            (_, Ok((_, oids))) if !oids.is_empty() => {
                (self.course.hindrance, self.course.is_spoilt) =
                    (Some(Hindrance::Elsewhere { oids, has_drawn: true }), !repeatable);
                // The path undoes it, and the next attempt ends at once.
                if repeatable { Ok(Attempt::Yielded(Vec::new())) } else { Err(Failure::Conflict) }
            }
            (_, Ok((requirements, _))) => {
                let alters_schema = self.manner.record.is_some() || statement::alters_schema(&requirements.to_vec());
                self.course.schema_time = alters_schema.then(|| began.elapsed());
                Ok(Attempt::Ran { requirements, repeatable })
            }
        }
    }

    async fn undo(&mut self, locks: &[Need]) -> Result<(), Failure> {
        self.conduit.server.call(&calls::ROLLBACK_TO_SAVEPOINT, Owner::Proxy);
        if self.route.search != Search::Nothing {
            self.conduit.server.call(&self.token.keep_locks(locks), Owner::Proxy);
        }
        self.conduit.client.begin_attempt();
        self.conduit.rows(true).await.map(drop)
    }

    async fn keep(&mut self) -> Result<(), Failure> {
        if self.block.attempting {
            self.conduit.run(&[calls::RELEASE]).await?;
            self.block.attempting = false;
        }
        self.conduit.client.release();
        Ok(())
    }
}
