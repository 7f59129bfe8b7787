//! One life of a region's PostgreSQL database.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use colorstore::Need;
use sha2::{Digest, Sha256};
use sidecar::engine::{
    ApplyError, ConnectionId, Database, Identity, Keys, OpenError, RowKeys, Snapshot, Stored, Writer,
};
use tokio::sync::{Mutex, OwnedSemaphorePermit, Semaphore, mpsc};
use tokio_postgres::Notification;
use tokio_postgres::types::Type;

use super::calls::{PREPARED_PREFIX, Token};
use super::lifecycle::room::{self, SNAPSHOTS_MAX, SPARES_MAX};
use super::lifecycle::{PostgresSnapshot, describe};
use super::shared::{Shared, read_catalog};
use super::side::Connection;
use super::writer::PostgresWriter;
use super::{Backend, Catalog, install, keys};
use crate::Fault;

const HEALTH_CHECK_GAP: Duration = Duration::from_millis(500);
/// Those who have the spare connections may be waiting for the one who asks, so after this it gets one more.
const SPARE_PATIENCE: Duration = Duration::from_secs(1);

pub struct Postgres {
    backend: Backend,
    keys: Keys,
    secret: [u8; 32],
    can_prepare: bool,
    monitor: Connection,
    prober: Connection,
    monitor_end: Mutex<mpsc::Receiver<Notification>>,
    spares: parking_lot::Mutex<Vec<Connection>>,
    spare_places: Arc<Semaphore>,
    snapshot_places: Arc<Semaphore>,
    room: usize,
    shared: Arc<Shared>,
}

struct Spare {
    client: Connection,
    _place: Option<OwnedSemaphorePermit>,
}

/// Holds here the advisory locks that other regions hold, so that a client's try-lock fails as on one server.
pub struct Shadow(Spare);

impl Postgres {
    /// Installs what is missing and ends all that an earlier life left open. `secret` must be new and random.
    pub async fn open(backend: &Backend, identity: Identity, secret: [u8; 32]) -> Result<(Self, Stored), OpenError> {
        let (mut monitor, monitor_end) = backend.connect_listening(0).await?;
        let stored = install::recover(&mut monitor, identity, &secret).await?;
        let catalog = read_catalog(&monitor).await.map_err(|error| OpenError::Unavailable(error.to_string()))?;
        let can_prepare =
            monitor.query_one("select current_setting('max_prepared_transactions') <> '0'", &[]).await?.get(0);
        let prober = backend.connect().await?;
        prober.batch_execute(room::KEEP_ALIVE).await?;
        prober.batch_execute(&room::PROBE).await?;
        let postgres = Self {
            room: room::for_clients(&monitor).await?,
            backend: backend.clone(),
            keys: Keys { region: identity.region },
            secret,
            can_prepare,
            monitor,
            prober,
            monitor_end: Mutex::new(monitor_end),
            spares: parking_lot::Mutex::default(),
            spare_places: Semaphore::new(SPARES_MAX).into(),
            snapshot_places: Semaphore::new(SNAPSHOTS_MAX).into(),
            shared: Arc::new(Shared::new(backend, catalog).await?),
        };
        Ok((postgres, stored))
    }

    pub fn backend(&self) -> &Backend {
        &self.backend
    }

    pub fn keys(&self) -> Keys {
        self.keys
    }

    pub fn catalog(&self) -> Arc<Catalog> {
        self.shared.catalog()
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

    /// Takes the catalog that a committed schema change left behind.
    pub async fn adopt(&self, catalog: Catalog) -> Result<(), ApplyError> {
        self.shared.adopt(catalog).await
    }

    pub fn token(&self, connection: ConnectionId) -> Token {
        Token(Sha256::new().chain_update(self.secret).chain_update(connection.to_be_bytes()).finalize().into())
    }

    pub fn can_prepare(&self) -> bool {
        self.can_prepare
    }

    /// Ends a transaction that [`super::calls::prepare`] settled. The client's own role might not be allowed to.
    pub async fn finish_prepared(&self, marker: u64, commit: bool) -> Result<(), ApplyError> {
        let name = format!("{PREPARED_PREFIX}{marker}");
        if !self.monitor.side.is_restricted {
            return Ok(self.monitor.finish_prepared(&name, commit).await?);
        }
        // It changes its role for this, so it cannot be a shared one.
        let spare = self.spare().await?;
        spare.client.finish_prepared(&name, commit).await?;
        self.keep(spare);
        Ok(())
    }

    async fn spare(&self) -> Result<Spare, ApplyError> {
        let place = tokio::time::timeout(SPARE_PATIENCE, self.spare_places.clone().acquire_owned()).await;
        let idle = self.spares.lock().pop().filter(|client| !client.is_closed());
        let client = match idle {
            Some(client) => client,
            None => self.backend.connect().await?,
        };
        Ok(Spare { client, _place: place.ok().and_then(Result::ok) })
    }

    fn keep(&self, spare: Spare) {
        let mut idle = self.spares.lock();
        if idle.len() < SPARES_MAX {
            idle.push(spare.client);
        }
    }

    pub async fn shadow(&self, locks: &[Need]) -> Result<Shadow, ApplyError> {
        let spare = self.spare().await?;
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
        let client = self.backend.connect().await?;
        let writer = PostgresWriter::new(client, self.shared.clone()).await?;
        // A database that crashed since the recovery may have lost what the applier thinks it has.
        writer.check(&self.token(writer.connection())).await?;
        Ok(Box::new(writer))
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
        let rows = self.monitor.query_typed(sql, &[(&waiters, Type::INT4_ARRAY)]).await.map_err(Fault)?;
        Ok(rows.iter().map(|row| (row.get(0), row.get(1))).collect())
    }

    async fn terminate(&self, connection: ConnectionId) -> Result<(), ApplyError> {
        let sql =
            "select pg_terminate_backend(pid) from pg_stat_activity where pid = $1 and backend_type = 'client backend'";
        Ok(self.monitor.query_typed(sql, &[(&connection, Type::INT4)]).await.map(drop).map_err(Fault)?)
    }

    async fn row_keys(&self, table: &str, values: &[String]) -> Result<RowKeys, String> {
        super::rows::find(&self.monitor, table, values).await
    }

    fn room(&self) -> usize {
        self.room
    }

    fn describe(&self, changes: &[u8]) -> String {
        describe(changes)
    }

    fn legends(&self) -> Vec<sidecar::engine::Legend> {
        self.catalog().legends()
    }

    fn outline(&self, statement: &str) -> sidecar::engine::Outline {
        let dialect = super::statement::Dialect { utf8: true, standard_strings: true };
        let statement = super::statement::Statement::read(statement.as_bytes(), dialect, &self.catalog(), "");
        sidecar::engine::Outlined::outline(&statement).clone()
    }

    async fn snapshot(&self) -> Result<Box<dyn Snapshot>, ApplyError> {
        let place = self.snapshot_places.clone().try_acquire_owned().map_err(|_| {
            ApplyError::Transient(format!("it serves {SNAPSHOTS_MAX} copies or comparisons already; try again later"))
        })?;
        Ok(Box::new(PostgresSnapshot::take(&self.backend, place).await?))
    }

    async fn next_relay(&self) -> Bytes {
        self.shared.notifications.next().await
    }

    async fn probe(&self) -> Result<bool, ApplyError> {
        Ok(self.prober.batch_execute(&room::PROBE).await.map(|()| true)?)
    }

    async fn lost(&self) {
        let mut end = self.monitor_end.lock().await;
        while tokio::time::timeout(HEALTH_CHECK_GAP, end.recv()).await.is_err()
            && !self.shared.notifications.is_closed()
        {}
    }
}
