//! One life of a region's MariaDB or MySQL server.

use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use parking_lot::RwLock;
use sidecar::engine::{
    ApplyError, ConnectionId, Database, Identity, Keys, OpenError, RowKeys, Snapshot, Stored, Writer,
};
use tokio::sync::{Mutex, Notify};

use super::capture::Parties;
use super::capture::markers::Markers;
use super::catalog::Memo;
use super::connect::{Fault, Link, OWN_LOCK, literal};
use super::gate::Gate;
use super::lifecycle::MysqlSnapshot;
use super::pool::Dialer;
use super::reserve::Reserve;
use super::statement::Analyses;
use super::waits::LockWaits;
use super::writer::MysqlWriter;
use super::{Backend, Catalog, Name, Version, accounts, flushing, install, schema};

const FLUSHING_LOOK_GAP: Duration = Duration::from_secs(3);

/// What the writers and a running schema change share with the sessions.
pub(super) struct Shared {
    pub dialer: Dialer,
    pub reserve: Reserve,
    pub catalog: RwLock<Arc<Catalog>>,
    pub memo: Memo,
    /// Held while the real schema is being changed.
    pub changing: Arc<tokio::sync::RwLock<()>>,
    pub gate: Arc<Gate>,
    pub markers: Markers,
    pub patience: Duration,
    /// A logged schema change failed here. Recovery tries it again, and raises the alarm.
    pub broken: Notify,
    /// A logged schema change has waited long for one of the server's locks.
    pub held_up: Notify,
    /// The connections of the latest logged schema change.
    pub changers: RwLock<[ConnectionId; 2]>,
    pub waits: LockWaits,
}

impl Shared {
    pub fn catalog(&self) -> Arc<Catalog> {
        self.catalog.read().clone()
    }
}

pub struct Mysql {
    pub(super) shared: Arc<Shared>,
    /// One schema change is rehearsed at a time.
    pub(super) stage: Mutex<bool>,
    pub(super) analyses: Analyses,
    pub(super) parties: Parties,
    keys: Keys,
    version: Version,
    packet_bytes_max: usize,
    /// Holds the life's lock.
    monitor: Mutex<Link>,
    /// With when it last looked at how the server flushes.
    prober: Mutex<(Link, Instant)>,
}

impl Mysql {
    /// Installs what is missing and ends all that an earlier life left open. `nonce` must be new and random.
    pub async fn open(
        backend: &Backend,
        identity: Identity,
        patience: Duration,
        nonce: u64,
    ) -> Result<(Self, Stored), OpenError> {
        let mut monitor = Link::open(backend).await?;
        let packet_bytes_max = install::check_server(&mut monitor).await?;
        install::check_identity(&mut monitor, identity).await?;
        install::fence(&mut monitor).await?;
        let dialer = Dialer { backend: backend.clone(), life: format!("rowhome:life:{nonce:x}") };
        monitor.run(format!("do get_lock({}, 0)", literal(&dialer.life))).await?;
        let stored = install::stored(&mut monitor).await?;
        flushing::survey(&mut monitor).await?;
        let (catalog, memo) = schema::recover(&mut monitor, &dialer, &stored.applied).await?;
        flushing::relax(&mut monitor, &catalog.databases).await?;
        let gate = Arc::new(Gate::default());
        let waits = LockWaits::start(dialer.open().await?, gate.clone());
        let prober = dialer.open().await?;
        let reserve = Reserve::open(&dialer, &mut monitor).await?;
        let mysql = Self {
            stage: Mutex::default(),
            analyses: Analyses::default(),
            parties: Parties::default(),
            keys: Keys { region: identity.region },
            version: monitor.version,
            packet_bytes_max,
            monitor: Mutex::new(monitor),
            prober: Mutex::new((prober, Instant::now())),
            shared: Arc::new(Shared {
                reserve,
                dialer,
                catalog: RwLock::new(catalog),
                memo,
                changing: Arc::default(),
                gate,
                markers: Markers::new(stored.markers.clone()),
                patience,
                broken: Notify::new(),
                held_up: Notify::new(),
                changers: RwLock::default(),
                waits,
            }),
        };
        Ok((mysql, stored))
    }

    pub fn backend(&self) -> &Backend {
        &self.shared.dialer.backend
    }

    pub fn keys(&self) -> Keys {
        self.keys
    }

    pub fn version(&self) -> Version {
        self.version
    }

    pub fn packet_bytes_max(&self) -> usize {
        self.packet_bytes_max
    }

    pub fn catalog(&self) -> Arc<Catalog> {
        self.shared.catalog()
    }

    pub fn gate(&self) -> &Arc<Gate> {
        &self.shared.gate
    }

    /// A wait for the schema changes that are logged and still at work here, unless there are none, or they are slow.
    pub fn young_changes(&self) -> Option<impl Future<Output = ()>> {
        self.shared.gate.young_changes(self.shared.patience)
    }

    /// Stops a connection, or only its statement.
    pub async fn kill(&self, connection: ConnectionId, only_query: bool) -> Result<(), Fault> {
        let what = if only_query { "query" } else { "connection" };
        self.shared.reserve.errands.lend().await?.attempt(format!("kill {what} {}", connection as u32)).await.map(drop)
    }

    /// Whether this is one of the sidecar's own.
    pub async fn owns(&self, connection: ConnectionId) -> Result<bool, Fault> {
        let sql = format!("select is_used_lock('{OWN_LOCK}{0}') = {0}", connection as u32);
        Ok(self.shared.reserve.readers.lend().await?.row(sql).await?.bytes(0) == b"1")
    }

    /// Whether the server has a table or a view of this name, replicated or not.
    pub async fn exists(&self, name: &Name) -> Result<bool, Fault> {
        let (database, name) = (literal(&name.database), literal(&name.name));
        let sql =
            format!("select 1 from information_schema.tables where table_schema = {database} and table_name = {name}");
        Ok(!self.shared.reserve.readers.lend().await?.rows(sql).await?.is_empty())
    }

    /// Those of these named locks that a connection holds.
    pub async fn held_locks(&self, connection: ConnectionId, names: &[String]) -> Result<Vec<bool>, Fault> {
        let held: Vec<_> =
            names.iter().map(|name| format!("is_used_lock({}) = {}", literal(name), connection as u32)).collect();
        let row = self.shared.reserve.readers.lend().await?.row(format!("select {}", held.join(", "))).await?;
        Ok((0..names.len()).map(|at| row.bytes(at) == b"1").collect())
    }

    /// What the sidecar's account can pass on, a line each.
    pub async fn held_privileges(&self) -> Result<String, Fault> {
        Ok(Vec::from_iter(accounts::held(&mut *self.shared.reserve.readers.lend().await?).await?).join("\n"))
    }

    /// The key of a named lock. MySQL's names are the same in any case.
    pub fn lock_key(&self, name: &str) -> colorstore::Need {
        let name = self.version.pick(name.into(), name.to_lowercase());
        sidecar::engine::requirement::named_lock_key(&super::catalog::digest(name.as_bytes()))
    }
}

#[async_trait]
impl Database for Mysql {
    async fn writer(&self) -> Result<Box<dyn Writer>, ApplyError> {
        Ok(Box::new(MysqlWriter::new(self.shared.clone()).await?))
    }

    async fn lock_waits(&self, waiters: &[ConnectionId]) -> Result<Vec<(ConnectionId, ConnectionId)>, ApplyError> {
        let waits = self.shared.waits.ask().await?.into_iter().chain(self.shared.gate.waits());
        // A logged change clears its own way, and nobody may end it.
        let changers = *self.shared.changers.read();
        Ok(waits.filter(|(waiter, holder)| waiters.contains(waiter) && !changers.contains(holder)).collect())
    }

    async fn terminate(&self, connection: ConnectionId) -> Result<(), ApplyError> {
        Ok(self.kill(connection, false).await?)
    }

    async fn change_is_held_up(&self) {
        self.shared.held_up.notified().await;
    }

    async fn row_keys(&self, table: &str, values: &[String]) -> Result<RowKeys, String> {
        let mut link = self.shared.reserve.readers.lend().await.map_err(|fault| fault.to_string())?;
        super::rows::find(&mut link, &self.catalog(), &self.backend().database, table, values).await
    }

    async fn answer(&self, question: &str) -> Result<String, String> {
        match question {
            accounts::QUESTION => self.held_privileges().await.map_err(|fault| fault.to_string()),
            _ => Err("this release does not know that question".into()),
        }
    }

    fn room(&self) -> usize {
        self.shared.reserve.room()
    }

    fn describe(&self, changes: &[u8]) -> String {
        super::describe::describe(&self.catalog(), changes)
    }

    fn legends(&self) -> Vec<sidecar::engine::Legend> {
        super::rows::legends(&self.catalog())
    }

    fn outline(&self, statement: &str) -> sidecar::engine::Outline {
        use super::statement::{Dialect, Encoding, Statement, Tokens};
        let (tokens, _) = Tokens::first(statement.as_bytes(), Dialect::new(self.version, Encoding::Utf8, ""));
        sidecar::engine::Outlined::outline(&Statement::read(tokens, "")).clone()
    }

    async fn snapshot(&self) -> Result<Box<dyn Snapshot>, ApplyError> {
        Ok(Box::new(MysqlSnapshot::take(self.shared.clone()).await?))
    }

    /// With a full disk, a write to the binary log waits and gives no error.
    async fn probe(&self) -> Result<bool, ApplyError> {
        let (prober, looked_at) = &mut *self.prober.lock().await;
        self.shared.reserve.measure(prober).await?;
        if looked_at.elapsed() >= FLUSHING_LOOK_GAP {
            flushing::relax(prober, &self.catalog().databases).await?;
            *looked_at = Instant::now();
        }
        let states = prober.states().await?;
        Ok(!states.values().any(|state| state.starts_with("waiting for ") && state.ends_with(" space")))
    }

    async fn leave(&self) -> Result<(), ApplyError> {
        Ok(flushing::give_back(&mut self.prober.lock().await.0).await?)
    }

    async fn lost(&self) {
        let mut monitor = self.monitor.lock().await;
        tokio::select! {
            fault = self.shared.markers.keep_sweeping(&mut monitor) => tracing::warn!("the sidecar's own connection failed: {fault}"),
            () = self.shared.broken.notified() => {}
            never = self.shared.memo.keep(&self.shared) => match never {},
        }
    }
}
