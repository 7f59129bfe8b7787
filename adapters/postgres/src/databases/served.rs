//! One database of the server, as its writers and its clients' sessions share it.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use bytes::Bytes;
use parking_lot::RwLock;
use sidecar::engine::{ApplyError, keys};
use tokio::sync::{Mutex, mpsc};

use super::untold::Untold;
use crate::changes::{DatabaseId, Named};
use crate::notifications::Notifications;
use crate::sequences::Sequences;
use crate::side::Connection;
use crate::{Backend, Catalog, Fault};

pub struct Served {
    pub id: DatabaseId,
    pub backend: Backend,
    catalog: RwLock<Arc<Catalog>>,
    sequences: RwLock<Arc<Sequences>>,
    pub untold: Untold,
    /// One reads the sequences at a time, so the last to finish has seen the most.
    reading: Mutex<()>,
    /// One sequence leaves its home at a time, or each of many waiting sessions would take a connection for that.
    pub rehoming: Mutex<()>,
    /// Only the first database has these before a client listens there.
    notifications: Mutex<Option<Notifications>>,
    relays: mpsc::Sender<Bytes>,
    /// Commits under way hold this for reading.
    pub(super) commits: Arc<tokio::sync::RwLock<()>>,
    is_closed: AtomicBool,
}

impl Served {
    pub(super) fn new(id: DatabaseId, backend: Backend, catalog: Catalog, relays: mpsc::Sender<Bytes>) -> Self {
        Self {
            id,
            backend,
            catalog: RwLock::new(Arc::new(catalog)),
            sequences: RwLock::default(),
            untold: Untold::default(),
            reading: Mutex::default(),
            rehoming: Mutex::default(),
            notifications: Mutex::default(),
            relays,
            commits: Arc::default(),
            is_closed: AtomicBool::new(false),
        }
    }

    pub fn catalog(&self) -> Arc<Catalog> {
        self.catalog.read().clone()
    }

    pub fn sequences(&self) -> Arc<Sequences> {
        self.sequences.read().clone()
    }

    /// It is not replicated. Its clients only read, and change the server's roles and databases.
    pub fn is_lobby(&self) -> bool {
        self.catalog.read().is_lobby
    }

    /// It is being dropped, renamed or copied. If it is still there afterwards, another [`Served`] stands for it.
    pub fn is_closed(&self) -> bool {
        self.is_closed.load(SeqCst)
    }

    /// The bytes that name a table in keys, as `pg_rowhome.space` makes them.
    pub fn space(&self, table: &str) -> Vec<u8> {
        if self.id == 0 { keys::space(table) } else { keys::space(&format!("{} {table}", self.id)) }
    }

    /// What comes before the names of its objects, for an operator.
    pub fn prefix(&self) -> String {
        if self.id == 0 { String::new() } else { format!("{}/", self.backend.database) }
    }

    /// `client` is in no transaction.
    pub(crate) async fn read_sequences(&self, client: &Connection) -> Result<(), Fault> {
        let _turn = self.reading.lock().await;
        let sequences = Sequences::read(client).await?;
        *self.sequences.write() = Arc::new(sequences);
        Ok(())
    }

    /// Takes what a committed schema change left behind. The sequences come first, since the catalog names them.
    pub(crate) async fn adopt(&self, catalog: Catalog, client: &Connection) -> Result<(), Fault> {
        self.read_sequences(client).await?;
        self.listen(&catalog.channels).await?;
        let mut current = self.catalog.write();
        if current.version <= catalog.version {
            *current = Arc::new(catalog);
        }
        Ok(())
    }

    pub(super) async fn listen(&self, channels: &[String]) -> Result<(), Fault> {
        let mut notifications = self.notifications.lock().await;
        if notifications.is_none() && (self.id == 0 || !channels.is_empty()) {
            *notifications = Some(Notifications::connect(&self.backend, self.id, self.relays.clone()).await?);
        }
        match &mut *notifications {
            Some(notifications) => notifications.listen(channels).await,
            None => Ok(()),
        }
    }

    pub(crate) async fn speak(&self, heard: &[Named]) -> Result<(), Fault> {
        if heard.is_empty() {
            return Ok(());
        }
        match &*self.notifications.lock().await {
            Some(notifications) => notifications.speak(heard).await,
            None => Ok(()),
        }
    }

    pub(super) fn has_lost_notifications(&self) -> bool {
        self.notifications.try_lock().is_ok_and(|it| it.as_ref().is_some_and(Notifications::is_closed))
    }

    /// Lets no more clients in and no more commits through. Those under way must be over.
    pub(super) async fn close(&self) {
        self.is_closed.store(true, SeqCst);
        self.notifications.lock().await.take();
    }
}

pub(crate) async fn read_catalog(client: &Connection) -> Result<Catalog, ApplyError> {
    let json: String = client.query_one(&client.side.sql("select pg_rowhome.catalog_json()"), &[]).await?.get(0);
    Catalog::from_json(json.as_bytes())
        .map_err(|error| ApplyError::Stuck(format!("the catalog cannot be read: {error}")))
}
