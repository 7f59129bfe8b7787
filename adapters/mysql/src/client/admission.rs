//! Makes all ready for the server to see a statement, and waits for the schema changes that run beside the applier.

use std::sync::Arc;

use colorstore::{Need, Sight};
use sidecar::transaction::{Admission, Failure, Transaction, admit};

use super::conduit::Request;
use super::session::{Session, weighing};
use crate::Catalog;
use crate::gate::Visit;
use crate::statement::{Footprint, Reach, Statement};

struct Applicant<'a, 's, F> {
    session: &'a mut Session<'s>,
    statement: &'a Statement,
    sight: F,
    /// It may begin a transaction that outlasts it, and has yet to let schema changes finish.
    may_wait: bool,
    /// That by which the next two were worked out.
    catalog: Arc<Catalog>,
    footprint: Arc<Footprint>,
    visit: Visit,
}

impl<F: Fn(&Reach, &Catalog) -> Sight> Admission for Applicant<'_, '_, F> {
    fn transaction(&mut self) -> &mut Transaction {
        &mut self.session.transaction
    }

    async fn shares(&mut self) -> Result<Option<Vec<Need>>, Failure> {
        let (session, statement) = (&mut *self.session, self.statement);
        self.catalog = session.life.database.catalog();
        let keys = session.life.database.keys();
        self.footprint = weighing(statement.tokens.text.len(), || statement.footprint(&self.catalog, keys));
        self.visit = Visit::of(statement, &self.footprint);
        session.transaction.preferences.local_reads &= self.footprint.reach.only_reads();
        if self.footprint.shares.is_none() {
            return Ok(None);
        }
        if self.may_wait && !session.pass.is_inside() {
            session.let_changes_finish().await?;
        }
        self.may_wait = false;
        Ok(self.footprint.shares.clone())
    }

    fn sight(&mut self) -> Sight {
        self.session.life.region.sight(|| (self.sight)(&self.footprint.reach, &self.catalog))
    }

    async fn still_holds(&mut self, _: &Sight) -> Result<bool, Failure> {
        Ok(self.session.enter(&self.visit).await? && Arc::ptr_eq(&self.catalog, &self.session.life.database.catalog()))
    }
}

impl Session<'_> {
    pub async fn await_schema(&mut self) -> Result<(), Failure> {
        self.transaction.refresh(&Sight::SCHEMA).await?;
        self.enter(&Visit::to_schema()).await.map(drop)
    }

    /// On one server, a transaction that begins after a schema change cannot meet it. Here it could: its snapshot may
    /// be older than a rebuilt table, or it may read a table whose index is being built, and then write it.
    pub async fn let_changes_finish(&mut self) -> Result<(), Failure> {
        self.transaction.refresh(&Sight::SCHEMA).await?;
        let Some(changes) = self.life.database.young_changes() else { return Ok(()) };
        match Box::pin(self.transaction.wait(changes, None)).await {
            Err(Failure::Unavailable(_)) if self.transaction.preferences.local_reads => Ok(()),
            outcome => outcome,
        }
    }

    /// Another region may just have created it, or dropped it and created it again. A region that is cut off still
    /// lets a client into a database that it knows, or into none, for local reads. This waits for new accounts too.
    pub async fn await_database(&mut self, name: &str) -> Result<(), Failure> {
        let life = self.life;
        let is_known = || name.is_empty() || life.database.catalog().databases.contains(name);
        if is_known() && !life.region.is_out() {
            self.transaction.refresh(&Sight::SCHEMA).await?;
            self.enter(&Visit::to_database(name)).await?;
        }
        if is_known() { Ok(()) } else { self.await_schema().await }
    }

    pub async fn switch_database(&mut self, name: &str, request: &Request) -> Result<(), Failure> {
        self.await_database(name).await?;
        self.settings_are_stale = true;
        self.conduit.relay_short(request).await
    }

    /// Tells whether it got in without a wait.
    async fn enter(&mut self, visit: &Visit) -> Result<bool, Failure> {
        let at_once = self.pass.try_enter(visit);
        if !at_once {
            self.transaction.wait_for_lock(self.pass.enter(visit)).await??;
        }
        Ok(at_once)
    }

    /// Makes all ready for the server to see a statement: its tables are open, will stay as they are, and are fresh.
    pub async fn admit(
        &mut self,
        statement: &Statement,
        sight: impl Fn(&Reach, &Catalog) -> Sight,
    ) -> Result<(Arc<Footprint>, Arc<Catalog>), Failure> {
        let may_wait = self.block.frame.is_some() || !self.conduit.server.autocommits();
        let (catalog, (footprint, visit)) = (self.life.database.catalog(), Default::default());
        let mut applicant = Applicant { session: self, statement, sight, may_wait, catalog, footprint, visit };
        admit(&mut applicant).await?;
        applicant.session.has_named_missing |= applicant.footprint.names_missing;
        Ok((applicant.footprint, applicant.catalog))
    }

    pub async fn take_serial_key(&mut self) -> Result<(), Failure> {
        if self.block.is_serializable.unwrap_or(self.settings.is_serializable) && !self.block.holds_serial_key {
            let usual = self.transaction.preferences.lock_timeout.replace(self.settings.row_wait);
            self.transaction.become_serializable().await?;
            (self.block.holds_serial_key, self.transaction.preferences.lock_timeout) = (true, usual);
        }
        Ok(())
    }
}
