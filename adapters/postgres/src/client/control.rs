//! Transaction control: BEGIN, savepoints, COMMIT and ROLLBACK, also inside a transaction that the proxy opened.

use std::time::Duration;

use sidecar::transaction::{Activity, Failure};

use super::attempt::Manner;
use super::ending::{Ending, PlainSealer};
use super::errors::as_server;
use super::execute::Source;
use super::replies::{Owner, Status};
use super::session::{Block, Session};
use super::wire;
use crate::calls;
use crate::statement::{Kind, Route, Statement};

/// A schema change that took longer is applied aside in the other regions, where it holds nothing else up.
const SLOW_SCHEMA_CHANGE: Duration = Duration::from_millis(300);

/// An error after a commit would read as its failure.
fn too_late(_: Failure) -> Failure {
    Failure::Disconnected
}

impl Session<'_> {
    pub async fn control(&mut self, statement: &Statement, source: &Source<'_>) -> Result<(), Failure> {
        // An error earlier in the batch would make the server skip this.
        self.conduit.rows(false).await?;
        let wrapped = self.block.wrapped;
        let place = |block: &Block, name: &str| block.savepoints.iter().rposition(|(known, _)| known == name);
        let needs_block = match &statement.kind {
            Kind::Commit { chain: true } => Some("COMMIT AND CHAIN"),
            Kind::Rollback { chain: true } => Some("ROLLBACK AND CHAIN"),
            Kind::Savepoint(_) => Some("SAVEPOINT"),
            Kind::Release(_) => Some("RELEASE SAVEPOINT"),
            Kind::RollbackTo(_) => Some("ROLLBACK TO SAVEPOINT"),
            _ => None,
        };
        if let Some(what) = needs_block.filter(|_| wrapped) {
            return Err(as_server("25P01", &format!("{what} can only be used in transaction blocks"), ""));
        }
        match &statement.kind {
            Kind::Begin => {
                if statement.has_options() {
                    self.forget_settings();
                }
                source.send(&mut self.conduit, if wrapped { Owner::ClientUnwarned } else { Owner::Client });
                self.conduit.rows(true).await?;
                self.block.wrapped = false;
            }
            Kind::Commit { chain } | Kind::Rollback { chain } => {
                if let Source::Portal { bind, .. } = source {
                    self.conduit.server.send(&wire::close_portal(bind.body().string()?), Owner::Proxy);
                }
                self.end(matches!(statement.kind, Kind::Commit { .. }), *chain).await?;
            }
            Kind::Savepoint(name) => {
                if self.conduit.status() != Status::Failed {
                    self.leave_pad();
                }
                self.pass_and_wait(source, true).await?;
                self.block.savepoints.push((name.clone(), self.transaction.mark()));
            }
            Kind::Release(name) => {
                self.pass_and_wait(source, true).await?;
                self.block.savepoints.truncate(place(&self.block, name).unwrap_or(usize::MAX));
            }
            Kind::RollbackTo(name) => {
                self.pass_and_wait(source, true).await?;
                if let Some(place) = place(&self.block, name) {
                    self.block.savepoints.truncate(place + 1);
                    self.unpin_to_savepoint();
                }
                (self.block.catalog, self.block.is_open_plainly) = (None, false);
                self.block.rehomed.clear();
                self.serializable.take_if(|_| self.block.changed_settings);
            }
            _ => {}
        }
        Ok(())
    }

    /// Frees the keys of what the server has rolled back.
    pub fn unpin_to_savepoint(&mut self) {
        match self.block.savepoints.last() {
            // The snapshot outlives a savepoint, and so must the key that it was taken under.
            Some(_) if self.block.holds_serial_key => {}
            savepoint => self.transaction.unpin(savepoint.map(|(_, mark)| *mark).unwrap_or_default()),
        }
    }

    /// The proxy runs COMMIT and ROLLBACK in the client's place.
    async fn end(&mut self, commits: bool, chain: bool) -> Result<(), Failure> {
        let commits = commits && self.conduit.status() != Status::Failed;
        let plain = match (commits, chain) {
            (true, false) => calls::COMMIT,
            (true, true) => calls::COMMIT_AND_CHAIN,
            (false, false) => calls::ROLLBACK,
            (false, true) => calls::ROLLBACK_AND_CHAIN,
        };
        let (wrapped, explicit) = (self.block.wrapped, !self.block.wrapped && self.conduit.status() != Status::Idle);
        if commits && (wrapped || explicit) {
            self.commit(chain).await?;
        } else if wrapped {
            self.conduit.server.call(&plain, Owner::Proxy);
        }
        // Outside a block, this only gives the warning that one server gives.
        if !(commits && explicit) {
            self.conduit.server.call(&plain, Owner::ProxyAloud);
            self.conduit.rows(true).await?;
        }
        self.end_block().await.map_err(too_late)?;
        if chain {
            self.forget_settings();
        }
        self.conduit.client.push(&wire::complete(if commits { "COMMIT" } else { "ROLLBACK" }));
        Ok(())
    }

    pub fn sealer(&self) -> PlainSealer {
        PlainSealer { functions: self.functions, has_timeout: self.transaction.preferences.statement_timeout.is_some() }
    }

    pub async fn commit(&mut self, chain: bool) -> Result<(), Failure> {
        // A COMMIT that fails ends the transaction, as an error in a wrapped one does.
        self.block.wrapped = true;
        self.block.verdict.take().map_or(Ok(()), Err)?;
        if !self.block.opened {
            self.conduit.server.call(&if chain { calls::COMMIT_AND_CHAIN } else { calls::COMMIT }, Owner::ProxyAloud);
            return self.conduit.rows(true).await.map(drop);
        }
        // The seal makes the transaction read-only, which the server's own AND CHAIN would pass on.
        let next = if chain { Some(self.conduit.run(&[calls::DESCRIBE_TRANSACTION]).await?) } else { None };
        let catalog = self.known_catalog();
        if catalog.has_deferrable_triggers() && self.block.has_odd_work || self.block.schema_time.is_some() {
            // Deferred triggers may write, so they run as a statement of their own.
            let (mut route, completion) =
                (Route::of_hazards(self.block.hazards, &catalog), self.conduit.client.completion.take());
            route.plan.never_ventures = true;
            let source = Source::Call(calls::CHECK_CONSTRAINTS);
            self.run(&source, route, Manner::of_later_work(true)).await?;
            self.conduit.client.completion = completion;
        }
        if self.block.early_seal.is_none() {
            self.block.told = self.served.untold.list();
            if !self.block.seals_plainly(self.has_unlogged_draws) {
                self.leave_pad();
            }
        }
        let slow = self.block.schema_time.is_some_and(|took| took > SLOW_SCHEMA_CHANGE);
        let (sealer, conduit, block, database) =
            (self.sealer(), &mut self.conduit, &mut self.block, &self.life.database);
        let mut ending =
            Ending::new(conduit, block, database, &self.served, &self.token, self.has_unlogged_draws, sealer);
        let outcome = Box::pin(self.transaction.commit(&mut ending, slow)).await;
        ending.roll_back_prepared().await;
        self.conduit.presence.set_activity(Activity::Other);
        outcome?;
        for row in next.iter().flatten() {
            // Modes that a chain passed on outlast an error, where those of a BEGIN do not.
            let modes = row.columns()?.into_iter().flatten();
            let begin = Vec::from_iter(modes.map(calls::begin_as).chain([calls::COMMIT_AND_CHAIN]));
            self.conduit.run(&begin).await.map_err(too_late)?;
        }
        Ok(())
    }
}
