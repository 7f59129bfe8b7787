//! A small transaction that the sidecar runs for a session, on a connection of its own. It commits by itself, whatever
//! becomes of the session's transaction, and takes the same path as a client's: run here first, then logged.

use std::sync::Arc;
use std::time::Instant;

use colorstore::Need;
use prost::Message as _;
use sidecar::engine::{Features, Part, Sealed};
use sidecar::transaction::{Commit, Failure, Transaction};

use super::errors::as_server;
use super::session::Session;
use crate::changes::{Action, Steps};
use crate::databases::making::Objection;
use crate::databases::{Clearance, SchemaCommit, Served};
use crate::writer::DatabaseWriter;
use crate::{Fault, Postgres};

impl From<Objection> for Failure {
    fn from(Objection { code, message, hint }: Objection) -> Self {
        as_server(&code, &message, &hint)
    }
}

pub struct Errand<'a> {
    pub database: &'a Postgres,
    transaction: Transaction,
}

impl<'a> Session<'a> {
    /// It has pinned these keys, and the database has all that was acknowledged before that.
    pub async fn errand(&self, needs: Vec<Need>, features: Features) -> Result<Errand<'a>, Failure> {
        let mut transaction = self.transaction.sibling();
        transaction.preferences = self.transaction.preferences.clone();
        transaction.require(features)?;
        transaction.pin_all(needs).await?;
        transaction.refresh_fully(&colorstore::Sight::All).await?;
        Ok(Errand { database: &self.life.database, transaction })
    }
}

impl Errand<'_> {
    /// Does work that the client's timeouts and its cancel can end.
    pub async fn wait<T>(&mut self, work: impl Future<Output = Result<T, Objection>>) -> Result<T, Failure> {
        Ok(self.transaction.wait(work, None::<Instant>).await??)
    }

    pub async fn pin(&mut self, needs: Vec<Need>) -> Result<(), Failure> {
        self.transaction.pin_all(needs).await
    }

    /// A connection with an open transaction, which is rolled back if that is dropped.
    pub async fn begin(&mut self, served: &Arc<Served>) -> Result<DatabaseWriter, Failure> {
        let databases = &self.database.databases;
        self.wait(async {
            let writer = databases.writer(served).await?;
            writer.client.batch_execute("begin").await?;
            Ok(writer)
        })
        .await
    }

    /// Logs what the writer has done, and commits it. `then` makes that known to the region's other sessions, before the
    /// keys are let go.
    pub async fn commit(
        &mut self,
        writer: &DatabaseWriter,
        action: Action,
        schema: Option<SchemaCommit>,
        then: impl Future<Output = Result<(), Objection>>,
    ) -> Result<(), Failure> {
        let steps = Steps { steps: vec![action.into()], database: writer.served.id };
        let mut part = Part { changes: steps.encode_to_vec().into(), ..Part::default() };
        writer.served.complete(&mut part, self.database.keys());
        let (database, then) = (self.database, Some(Box::pin(then)));
        let mut ending = Ending { database, writer, part, schema, then, marker: 0, _clearance: None };
        self.transaction.commit(&mut ending, false).await
    }
}

struct Ending<'a, F> {
    database: &'a Postgres,
    writer: &'a DatabaseWriter,
    part: Part,
    schema: Option<SchemaCommit>,
    then: Option<F>,
    marker: u64,
    _clearance: Option<Clearance>,
}

fn failure(fault: Fault) -> Failure {
    Objection::from(fault).into()
}

impl<F: Future<Output = Result<(), Objection>>> Commit for Ending<'_, F> {
    fn seal(&mut self, marker: u64) {
        self.marker = marker;
    }

    async fn next_part(&mut self) -> Result<(Part, Option<Sealed>), Failure> {
        let client = &self.writer.client;
        let sql = client.side.sql("insert into pg_rowhome.markers values ($1)");
        client.execute(&sql, &[&(self.marker as i64)]).await.map_err(failure)?;
        self._clearance = Some(self.database.databases.clear(&self.writer.served, self.schema).await?);
        let sealed = Sealed { alters_schema: self.schema.is_some(), sets_sequence: true };
        Ok((std::mem::take(&mut self.part), Some(sealed)))
    }

    async fn confirm(&mut self) -> Result<(), Failure> {
        self.writer.client.batch_execute("select").await.map_err(failure)
    }

    async fn commit(&mut self) -> Result<(), Failure> {
        self.database.databases.note_marker(&self.writer.served, self.marker);
        self.writer.client.batch_execute("commit").await.map_err(failure)?;
        self._clearance = None;
        match self.then.take() {
            Some(then) => Ok(then.await?),
            None => Ok(()),
        }
    }

    /// Its client has sent nothing that is in doubt, and waits on.
    async fn disown(&mut self) {}
}
