//! Applies logged changes to whichever of the server's databases they are for. `databases` says how that commits.

mod database;
mod netting;

use std::sync::Arc;

use async_trait::async_trait;
use colorstore::Need;
use prost::Message as _;
use sidecar::engine::{ApplyError, Changes, ConnectionId, Progress, Strategy, Writer};

use self::database::Actions;
pub(crate) use self::database::DatabaseWriter;
use crate::changes::{Action, DatabaseId, Steps};
use crate::databases::Databases;

pub(super) struct ServerWriter {
    databases: Arc<Databases>,
    first: DatabaseWriter,
    /// While it writes to another database.
    other: Option<DatabaseWriter>,
}

fn stuck(reason: &str) -> ApplyError {
    ApplyError::Stuck(reason.into())
}

impl ServerWriter {
    pub async fn connect(databases: &Arc<Databases>) -> Result<Self, ApplyError> {
        let first = DatabaseWriter::connect(&databases.first, databases).await?;
        Ok(Self { databases: databases.clone(), first, other: None })
    }

    /// The steps, and the database that they are for if there are any.
    fn read(&self, changes: &[Changes]) -> Result<(Actions, Option<DatabaseId>), ApplyError> {
        let unknown = || stuck("an entry holds a change that this release does not know; run a newer rowhome");
        let (mut actions, mut database) = (Vec::new(), None);
        for Changes { bytes, own } in changes {
            let steps = Steps::decode(bytes.clone()).map_err(|_| unknown())?;
            let is_gone = self.databases.get(steps.database).is_none_or(|served| served.is_closed());
            for step in steps.steps {
                match step.action.ok_or_else(unknown)? {
                    // A notification is logged a moment after it was sent, and nobody is left to hear this one.
                    Action::Notify(_) if is_gone => continue,
                    action => actions.push((action, *own)),
                }
                if *database.get_or_insert(steps.database) != steps.database {
                    return Err(stuck("one batch has changes to two databases"));
                }
            }
        }
        Ok((actions, database))
    }

    /// Turns to a database, unless a transaction is open already.
    async fn turn_to(&mut self, database: Option<DatabaseId>) -> Result<(), ApplyError> {
        let Some(id) = database.filter(|id| *id != self.current().served.id) else { return Ok(()) };
        if self.current().is_open() {
            return Err(stuck("one transaction has changes to two databases"));
        }
        let served =
            self.databases.get(id).ok_or_else(|| stuck("an entry is for a database that this server lacks"))?;
        let mut other = self.databases.writer(&served).await?;
        other.tables = self.first.tables.clone();
        self.databases.set_stand_in(self.first.connection, Some(other.connection));
        self.other = Some(other);
        Ok(())
    }

    fn current(&mut self) -> &mut DatabaseWriter {
        self.other.as_mut().unwrap_or(&mut self.first)
    }

    /// Gives the other database's writer back. Tells whether there was one.
    fn turn_back(&mut self) -> bool {
        let Some(other) = self.other.take() else { return false };
        self.databases.set_stand_in(self.first.connection, None);
        self.databases.keep(other);
        true
    }

    /// What is left once the database of the changes has committed.
    async fn conclude(&mut self, progress: Progress<'_>) -> Result<(), ApplyError> {
        let in_doubt = |error: ApplyError| ApplyError::Disconnected(error.to_string());
        if self.turn_back() {
            self.first.apply(Vec::new(), progress, &self.databases).await.map_err(in_doubt)?;
        }
        self.databases.forget_markers(progress.passed).await.map_err(in_doubt)
    }
}

impl Drop for ServerWriter {
    fn drop(&mut self) {
        self.databases.set_stand_in(self.first.connection, None);
    }
}

#[async_trait]
impl Writer for ServerWriter {
    fn connection(&self) -> ConnectionId {
        self.first.connection
    }

    fn watch(&self) -> Box<dyn Fn() -> Vec<Need> + Send + Sync> {
        let tables = self.first.tables.clone();
        Box::new(move || tables.needs())
    }

    /// The transaction itself begins with its first changes, which tell its database.
    async fn begin(&mut self) -> Result<(), ApplyError> {
        self.current().roll_back().await?;
        self.turn_back();
        Ok(())
    }

    async fn write(&mut self, changes: &[Changes], strategy: Strategy) -> Result<(), ApplyError> {
        let ((actions, database), databases) = (self.read(changes)?, self.databases.clone());
        if actions.is_empty() {
            return Ok(());
        }
        self.turn_to(database).await?;
        if !self.current().is_open() {
            self.current().begin().await?;
        }
        self.current().write(actions, strategy, &databases).await
    }

    async fn apply(&mut self, changes: &[Changes], progress: Progress<'_>) -> Result<(), ApplyError> {
        let ((actions, database), databases) = (self.read(changes)?, self.databases.clone());
        self.begin().await?;
        self.turn_to(database).await?;
        self.current().apply(actions, progress, &databases).await?;
        self.conclude(progress).await
    }

    async fn end_transaction(&mut self) -> Result<(), ApplyError> {
        if self.current().is_open() { self.current().settle().await } else { Ok(()) }
    }

    async fn commit(&mut self, progress: Progress<'_>) -> Result<(), ApplyError> {
        let databases = self.databases.clone();
        if !self.current().is_open() {
            return self.apply(&[], progress).await;
        }
        self.current().commit(progress, &databases).await?;
        self.conclude(progress).await
    }
}
