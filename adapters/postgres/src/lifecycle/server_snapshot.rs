//! All of a server's replicated databases at one moment. What is not in the first is named `database/name`.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::future::try_join_all;
use sidecar::engine::lifecycle::send;
use sidecar::engine::{ApplyError, Pace, Snapshot};
use tokio::sync::{OwnedSemaphorePermit, mpsc};

use super::snapshot::PostgresSnapshot;
use super::{Piece, Step};
use crate::databases::{Served, making};

pub(crate) struct ServerSnapshot {
    /// The first comes first.
    databases: Vec<(Arc<Served>, PostgresSnapshot)>,
    _place: OwnedSemaphorePermit,
}

fn in_database(served: &Served, named: Vec<(String, String)>) -> impl Iterator<Item = (String, String)> {
    named.into_iter().map(|(name, text)| (served.prefix() + &name, text))
}

impl ServerSnapshot {
    /// The region's commits stand still.
    pub async fn take(all: &[Arc<Served>], place: OwnedSemaphorePermit) -> Result<Self, ApplyError> {
        if all.iter().any(|served| served.is_closed()) {
            return Err(ApplyError::Transient("a database is being dropped, renamed or copied".into()));
        }
        let snapshots = try_join_all(all.iter().map(|served| PostgresSnapshot::take(&served.backend))).await?;
        Ok(Self { databases: all.iter().cloned().zip(snapshots).collect(), _place: place })
    }

    /// The snapshot that has a table, and the table's name there. No name in the first has a slash outside quotes.
    fn find<'a>(&mut self, table: &'a str) -> (&mut PostgresSnapshot, &'a str) {
        let prefixes = self.databases.iter().map(|(served, _)| served.prefix()).enumerate();
        let (at, prefix) =
            prefixes.filter(|(_, it)| table.starts_with(it)).max_by_key(|(_, it)| it.len()).unwrap_or_default();
        (&mut self.databases[at].1, &table[prefix.len()..])
    }
}

#[async_trait]
impl Snapshot for ServerSnapshot {
    async fn export(&mut self, pieces: mpsc::Sender<Bytes>) -> Result<(), ApplyError> {
        for (served, snapshot) in &mut self.databases {
            if served.id != 0 {
                let name = served.backend.database.clone();
                let sql = making::options_of(&snapshot.client, &name).await?;
                let sql =
                    sql.ok_or_else(|| ApplyError::Stuck(format!("the database {name} has a tablespace of its own")))?;
                send(
                    &pieces,
                    Piece { step: Step::Database.into(), database: served.id, name, sql, ..Piece::default() },
                )
                .await?;
            }
            snapshot.export(pieces.clone()).await?;
        }
        Ok(())
    }

    async fn tables(&mut self) -> Result<Vec<(String, String)>, ApplyError> {
        let mut all = Vec::new();
        for (served, snapshot) in &mut self.databases {
            all.extend(in_database(served, snapshot.tables().await?));
        }
        Ok(all)
    }

    async fn definitions(&mut self) -> Result<Vec<(String, String)>, ApplyError> {
        let mut all = Vec::new();
        for (served, snapshot) in &mut self.databases {
            // Roles are the server's, and are compared once.
            let is_shared = |name: &str| ["role ", "membership of "].iter().any(|it| name.starts_with(it));
            let mut definitions = snapshot.definitions().await?;
            definitions.retain(|(name, _)| served.id == 0 || !is_shared(name));
            all.extend(in_database(served, definitions));
        }
        Ok(all)
    }

    async fn audit(
        &mut self,
        table: &str,
        pace: &mut Pace,
        visit: &mut (dyn for<'a> FnMut(&'a str, &'a [u8]) + Send),
    ) -> Result<(), ApplyError> {
        let (snapshot, table) = self.find(table);
        snapshot.audit(table, pace, visit).await
    }

    async fn scan(
        &mut self,
        table: &str,
        visit: &mut (dyn for<'a> FnMut(&'a str, &'a [u8]) + Send),
    ) -> Result<(), ApplyError> {
        let (snapshot, table) = self.find(table);
        snapshot.scan(table, visit).await
    }
}
