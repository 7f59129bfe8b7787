//! One life of a region's PostgreSQL server.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use colorstore::Need;
use sidecar::engine::{
    ApplyError, ConnectionId, Database, Identity, Keys, OpenError, RowKeys, Snapshot, Stored, Writer,
};
use tokio::sync::{Mutex, OwnedSemaphorePermit, Semaphore, mpsc};
use tokio_postgres::Notification;
use tokio_postgres::types::Type;

use super::calls::PREPARED_PREFIX;
use super::databases::{Databases, Served};
use super::lifecycle::room::{self, SNAPSHOTS_MAX, SPARES_MAX};
use super::lifecycle::{ServerSnapshot, describe};
use super::side::Connection;
use super::writer::ServerWriter;
use super::{Backend, changes, keys};
use crate::Fault;

const HEALTH_CHECK_GAP: Duration = Duration::from_millis(500);
/// Those who have the spare connections may be waiting for the one who asks, so after this it gets one more.
const SPARE_PATIENCE: Duration = Duration::from_secs(1);

pub struct Postgres {
    pub databases: Arc<Databases>,
    keys: Keys,
    can_prepare: bool,
    monitor: Connection,
    prober: Connection,
    monitor_end: Mutex<mpsc::Receiver<Notification>>,
    spares: parking_lot::Mutex<Vec<Connection>>,
    spare_places: Arc<Semaphore>,
    snapshot_places: Arc<Semaphore>,
    room: usize,
}

struct Spare {
    client: Connection,
    /// Only those to the first database are kept.
    is_kept: bool,
    _place: Option<OwnedSemaphorePermit>,
}

/// Holds here the advisory locks that other regions hold, so that a client's try-lock fails as on one server.
pub struct Shadow(Spare);

impl Postgres {
    /// Installs what is missing and ends all that an earlier life left open. `secret` must be new and random.
    pub async fn open(backend: &Backend, identity: Identity, secret: [u8; 32]) -> Result<(Self, Stored), OpenError> {
        let (mut monitor, monitor_end) = backend.connect_listening(0).await?;
        let (databases, stored) = Databases::open(backend, &mut monitor, identity, secret).await?;
        let can_prepare =
            monitor.query_one("select current_setting('max_prepared_transactions') <> '0'", &[]).await?.get(0);
        let prober = backend.connect().await?;
        prober.batch_execute(room::KEEP_ALIVE).await?;
        prober.batch_execute(&room::PROBE).await?;
        let postgres = Self {
            room: room::for_clients(&monitor).await?,
            databases: Arc::new(databases),
            keys: Keys { region: identity.region },
            can_prepare,
            monitor,
            prober,
            monitor_end: Mutex::new(monitor_end),
            spares: parking_lot::Mutex::default(),
            spare_places: Semaphore::new(SPARES_MAX).into(),
            snapshot_places: Semaphore::new(SNAPSHOTS_MAX).into(),
        };
        Ok((postgres, stored))
    }

    pub fn backend(&self) -> &Backend {
        &self.databases.first.backend
    }

    pub fn keys(&self) -> Keys {
        self.keys
    }

    /// A role's password as the server keeps it, which is empty if it has none. Only a superuser can tell.
    pub async fn verifier(&self, role: &str) -> Result<Option<String>, ApplyError> {
        if self.monitor.side.is_restricted {
            return Ok(None);
        }
        let sql = "select rolpassword from pg_authid where rolname = $1::name";
        let rows = self.monitor.query_typed(sql, &[(&role, Type::TEXT)]).await.map_err(Fault)?;
        Ok(Some(rows.first().and_then(|row| row.get(0)).unwrap_or_default()))
    }

    /// Whether the server has a database of this name, replicated or not.
    pub async fn has_database(&self, name: &str) -> Result<bool, ApplyError> {
        Ok(super::databases::making::exists(&self.monitor, name).await?)
    }

    pub fn can_prepare(&self) -> bool {
        self.can_prepare
    }

    /// Ends a transaction that [`super::calls::prepare`] settled. The client's own role might not be allowed to.
    pub async fn finish_prepared(&self, served: &Arc<Served>, marker: u64, commit: bool) -> Result<(), ApplyError> {
        let name = format!("{PREPARED_PREFIX}{marker}");
        if served.id != 0 {
            let writer = self.databases.writer(served).await?;
            writer.client.finish_prepared(&name, commit).await?;
            self.databases.keep(writer);
            return Ok(());
        }
        if !self.monitor.side.is_restricted {
            return Ok(self.monitor.finish_prepared(&name, commit).await?);
        }
        // It changes its role for this, so it cannot be a shared one.
        let spare = self.spare(served).await?;
        spare.client.finish_prepared(&name, commit).await?;
        self.keep(spare);
        Ok(())
    }

    async fn spare(&self, served: &Served) -> Result<Spare, ApplyError> {
        let place = tokio::time::timeout(SPARE_PATIENCE, self.spare_places.clone().acquire_owned()).await;
        let is_kept = served.id == 0;
        let idle = self.spares.lock().pop_if(|_| is_kept).filter(|client| !client.is_closed());
        let client = match idle {
            Some(client) => client,
            None => served.backend.connect().await?,
        };
        Ok(Spare { client, is_kept, _place: place.ok().and_then(Result::ok) })
    }

    fn keep(&self, spare: Spare) {
        let mut idle = self.spares.lock();
        if spare.is_kept && idle.len() < SPARES_MAX {
            idle.push(spare.client);
        }
    }

    pub async fn shadow(&self, served: &Served, locks: &[Need]) -> Result<Shadow, ApplyError> {
        let spare = self.spare(served).await?;
        let client = &spare.client;
        // Only a lock that fails against both kinds is refused a sharer; a local sharer must not be turned away.
        let sql = "select case
            when $1 and $3 then pg_try_advisory_lock(($2 >> 32)::int, ($2 << 32 >> 32)::int)
            when $1 then pg_try_advisory_lock_shared(($2 >> 32)::int, ($2 << 32 >> 32)::int)
            when $3 then pg_try_advisory_lock($2) else pg_try_advisory_lock_shared($2) end";
        for lock in locks {
            if let Some((pair, id)) = keys::advisory_argument(lock) {
                client
                    .query_typed(sql, &[(&pair, Type::BOOL), (&id, Type::INT8), (&lock.shared, Type::BOOL)])
                    .await
                    .map_err(Fault)?;
            }
        }
        Ok(Shadow(spare))
    }

    pub async fn lift(&self, Shadow(spare): Shadow) {
        if spare.client.batch_execute("select pg_advisory_unlock_all()").await.is_ok() {
            self.keep(spare);
        }
    }
}

#[async_trait]
impl Database for Postgres {
    async fn writer(&self) -> Result<Box<dyn Writer>, ApplyError> {
        Ok(Box::new(ServerWriter::connect(&self.databases).await?))
    }

    async fn lock_waits(&self, waiters: &[ConnectionId]) -> Result<Vec<(ConnectionId, ConnectionId)>, ApplyError> {
        // The view reads every connection's state, which pays only if it spares many looks at the locks.
        let sql = match waiters {
            [_] => "select distinct $1[1], holder from unnest(pg_blocking_pids($1[1])) holder",
            _ => {
                "select distinct pid, holder from pg_stat_activity, unnest(pg_blocking_pids(pid)) holder
                where pid = any ($1) and wait_event_type = 'Lock'"
            }
        };
        let databases = &self.databases;
        let waiters = Vec::from_iter(waiters.iter().map(|waiter| databases.stand_in(*waiter)));
        let rows = self.monitor.query_typed(sql, &[(&waiters, Type::INT4_ARRAY)]).await.map_err(Fault)?;
        Ok(rows.iter().map(|row| (databases.known_as(row.get(0)), databases.known_as(row.get(1)))).collect())
    }

    async fn terminate(&self, connection: ConnectionId) -> Result<(), ApplyError> {
        let sql =
            "select pg_terminate_backend(pid) from pg_stat_activity where pid = $1 and backend_type = 'client backend'";
        let connection = self.databases.stand_in(connection);
        Ok(self.monitor.query_typed(sql, &[(&connection, Type::INT4)]).await.map(drop).map_err(Fault)?)
    }

    async fn row_keys(&self, table: &str, values: &[String]) -> Result<RowKeys, String> {
        let in_other = table.split_once('/').and_then(|(name, table)| Some((self.databases.named(name)?, table)));
        let Some((served, table)) = in_other else { return super::rows::find(&self.monitor, table, values).await };
        let client = served.backend.connect().await.map_err(|fault| ApplyError::from(fault).to_string())?;
        super::rows::find(&client, table, values).await
    }

    fn room(&self) -> usize {
        self.room.saturating_sub(self.databases.connections()).max(1)
    }

    fn describe(&self, changes: &[u8]) -> String {
        let served = self.databases.get(changes::database_of(changes)).filter(|served| served.id != 0);
        served.map(|it| format!("in the database {}\n", it.backend.database)).unwrap_or_default() + &describe(changes)
    }

    fn database_of(&self, changes: &[u8]) -> u32 {
        changes::database_of(changes)
    }

    async fn answer(&self, question: &str) -> Result<String, String> {
        self.databases.answer(question).await
    }

    fn legends(&self) -> Vec<sidecar::engine::Legend> {
        self.databases.all().iter().flat_map(|served| served.catalog().legends(&served.prefix())).collect()
    }

    fn outline(&self, statement: &str) -> sidecar::engine::Outline {
        let dialect = super::statement::Dialect { utf8: true, standard_strings: true };
        let statement =
            super::statement::Statement::read(statement.as_bytes(), dialect, &self.databases.first.catalog(), "");
        sidecar::engine::Outlined::outline(&statement).clone()
    }

    async fn snapshot(&self) -> Result<Box<dyn Snapshot>, ApplyError> {
        let place = self.snapshot_places.clone().try_acquire_owned().map_err(|_| {
            ApplyError::Transient(format!("it serves {SNAPSHOTS_MAX} copies or comparisons already; try again later"))
        })?;
        Ok(Box::new(ServerSnapshot::take(&self.databases.all(), place).await?))
    }

    async fn next_relay(&self) -> Bytes {
        self.databases.next_relay().await
    }

    async fn probe(&self) -> Result<bool, ApplyError> {
        Ok(self.prober.batch_execute(&room::PROBE).await.map(|()| true)?)
    }

    async fn lost(&self) {
        let mut end = self.monitor_end.lock().await;
        while tokio::time::timeout(HEALTH_CHECK_GAP, end.recv()).await.is_err()
            && !self.databases.have_lost_notifications()
        {}
    }
}
