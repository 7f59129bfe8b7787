//! The replicated databases of one server. They share its logs, labels and catalog key.
//!
//! The **first** is the one that `backend` names. It has the labels, the list of the others, and the applied position
//! that counts. Any other commits a batch together with its own copy of the position and of the batch's labels, and
//! only then does the first. They share one WAL, so a crash loses the later commit or both, and a recovery repeats it.

mod clearance;
pub(crate) mod making;
mod served;
mod untold;

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};
use sidecar::engine::{ApplyError, ConnectionId, Identity, OpenError, Stored};
use tokio::sync::mpsc;

pub use self::clearance::{Clearance, SchemaCommit};
pub use self::served::Served;
pub(crate) use self::served::read_catalog;
pub use self::untold::Draw;
use crate::calls::Token;
use crate::changes::DatabaseId;
use crate::side::Connection;
use crate::writer::DatabaseWriter;
use crate::{Backend, Catalog, Fault, install};

/// Beside the first.
pub const DATABASES_MAX: usize = 100;
/// Writers that are kept between their uses, of all databases together.
pub(crate) const IDLE_WRITERS_MAX: usize = 4;
/// Those that every server has, and that tools log in to in order to make or list others.
const LOBBIES: [&str; 2] = ["postgres", "template1"];

pub struct Databases {
    pub first: Arc<Served>,
    identity: Identity,
    secret: [u8; 32],
    others: RwLock<BTreeMap<DatabaseId, Arc<Served>>>,
    /// Held while the list of the others changes.
    listing: tokio::sync::Mutex<()>,
    /// Held while a new database is made under its draft's name.
    drafting: tokio::sync::Mutex<()>,
    /// Held by the one statement on the whole server that the sidecar runs for a client.
    pub errand: tokio::sync::Mutex<()>,
    role_changes: Arc<clearance::RoleChanges>,
    /// The most recently used is last.
    idle: Mutex<VecDeque<DatabaseWriter>>,
    /// Which database has each marker that is not the first's.
    markers: Mutex<HashMap<u64, DatabaseId>>,
    /// A writer is known by its connection to the first database. These are the ones that some use meanwhile.
    stand_ins: Mutex<HashMap<ConnectionId, ConnectionId>>,
    relays: mpsc::Sender<Bytes>,
    relayed: tokio::sync::Mutex<mpsc::Receiver<Bytes>>,
}

/// The other replicated databases, each with its name. A release before this one had none.
pub(crate) async fn list(first: &Connection) -> Result<Vec<(DatabaseId, String)>, Fault> {
    if !first
        .query_one(&first.side.sql("select to_regclass('pg_rowhome.databases') is not null"), &[])
        .await?
        .get::<_, bool>(0)
    {
        return Ok(Vec::new());
    }
    let sql = "select id, datname::text from pg_rowhome.databases join pg_database d on d.oid = database order by id";
    let rows = first.query(&first.side.sql(sql), &[]).await?;
    Ok(rows.iter().map(|row| (row.get::<_, i32>(0) as DatabaseId, row.get(1))).collect())
}

impl Databases {
    /// Takes every database up. `client` is connected to the first.
    pub(crate) async fn open(
        backend: &Backend,
        client: &mut Connection,
        identity: Identity,
        secret: [u8; 32],
    ) -> Result<(Self, Stored), OpenError> {
        let unreadable = |error: ApplyError| OpenError::Unavailable(error.to_string());
        install::recover(client, identity, &secret).await?;
        making::drop_leftovers(client, None).await?;
        let mut markers = HashMap::new();
        for (id, name) in list(client).await? {
            let mut other = backend.beside(&name).connect().await?;
            install::recover(&mut other, identity, &secret).await?;
            markers.extend(install::pass_on(&other, client).await?.into_iter().map(|marker| (marker, id)));
        }
        let mut stored = install::read(client).await?;
        stored.markers.extend(markers.keys());
        let (relays, relayed) = mpsc::channel(1);
        let databases = Self {
            first: Arc::new(Served::new(0, backend.clone(), Catalog::of_lobby(), relays.clone())),
            identity,
            secret,
            others: RwLock::default(),
            listing: Default::default(),
            drafting: Default::default(),
            errand: Default::default(),
            role_changes: Arc::default(),
            idle: Mutex::default(),
            markers: markers.into(),
            stand_ins: Mutex::default(),
            relays,
            relayed: relayed.into(),
        };
        databases.first.adopt(read_catalog(client).await.map_err(unreadable)?, client).await?;
        databases.relist(client).await.map_err(unreadable)?;
        Ok((databases, stored))
    }

    /// Follows the first database's list. `client` is connected to that, and in no transaction.
    pub(crate) async fn relist(&self, client: &Connection) -> Result<(), ApplyError> {
        let _turn = self.listing.lock().await;
        let mut others = BTreeMap::new();
        for (id, name) in list(client).await? {
            let served = match self.get(id).filter(|known| !known.is_closed()) {
                Some(known) => known,
                None => {
                    let served =
                        Served::new(id, self.first.backend.beside(&name), Catalog::of_lobby(), self.relays.clone());
                    let client = served.backend.connect().await?;
                    served.adopt(read_catalog(&client).await?, &client).await?;
                    Arc::new(served)
                }
            };
            others.insert(id, served);
        }
        *self.others.write() = others;
        Ok(())
    }

    pub fn get(&self, id: DatabaseId) -> Option<Arc<Served>> {
        if id == 0 { Some(self.first.clone()) } else { self.others.read().get(&id).cloned() }
    }

    /// The first comes first.
    pub fn all(&self) -> Vec<Arc<Served>> {
        [self.first.clone()].into_iter().chain(self.others.read().values().cloned()).collect()
    }

    pub fn named(&self, name: &str) -> Option<Arc<Served>> {
        self.all().into_iter().find(|served| served.backend.database == name)
    }

    /// The same, or else a lobby.
    pub fn for_login(&self, name: &str) -> Option<Arc<Served>> {
        let lobby = || Served::new(0, self.first.backend.beside(name), Catalog::of_lobby(), self.relays.clone());
        self.named(name).or_else(|| LOBBIES.contains(&name).then(|| Arc::new(lobby())))
    }

    pub fn token(&self, connection: ConnectionId) -> Token {
        Token::new(&self.secret, connection)
    }

    /// One that is in no transaction.
    pub(crate) async fn writer(&self, served: &Arc<Served>) -> Result<DatabaseWriter, ApplyError> {
        let kept = {
            let mut idle = self.idle.lock();
            idle.retain(|writer| !writer.client.is_closed());
            idle.iter().rposition(|writer| Arc::ptr_eq(&writer.served, served)).and_then(|at| idle.remove(at))
        };
        match kept {
            Some(writer) => Ok(writer),
            None => DatabaseWriter::connect(served, self).await,
        }
    }

    /// It must be in no transaction. Dropping it instead rolls its transaction back.
    pub(crate) fn keep(&self, writer: DatabaseWriter) {
        let mut idle = self.idle.lock();
        idle.extend((!writer.served.is_closed()).then_some(writer));
        if idle.len() > IDLE_WRITERS_MAX {
            idle.pop_front();
        }
    }

    /// Takes what a client's schema change left behind, once that has committed.
    pub async fn adopt(&self, served: &Arc<Served>, catalog: Option<Catalog>) -> Result<(), ApplyError> {
        let writer = self.writer(served).await?;
        match catalog {
            Some(catalog) => served.adopt(catalog, &writer.client).await?,
            None => served.read_sequences(&writer.client).await?,
        }
        self.keep(writer);
        Ok(())
    }

    pub fn note_marker(&self, served: &Served, marker: u64) {
        self.markers.lock().extend((served.id != 0).then_some((marker, served.id)));
    }

    /// Deletes those of these markers that are in other databases. The first has a position past them. A crash just
    /// before this leaves them there, and no entry will have them again.
    pub(crate) async fn forget_markers(&self, passed: &[u64]) -> Result<(), ApplyError> {
        let mut by_database = BTreeMap::<_, Vec<_>>::new();
        for (marker, id) in passed.iter().filter_map(|marker| self.markers.lock().remove_entry(marker)) {
            by_database.entry(id).or_default().push(marker as i64);
        }
        for (served, markers) in by_database.into_iter().filter_map(|(id, markers)| Some((self.get(id)?, markers))) {
            // A database that is being dropped or copied must have no connection.
            if let (Ok(_open), false) = (served.commits.try_read(), served.is_closed()) {
                let writer = self.writer(&served).await?;
                writer.forget(&markers).await?;
                self.keep(writer);
            }
        }
        Ok(())
    }

    pub(crate) fn set_stand_in(&self, writer: ConnectionId, connection: Option<ConnectionId>) {
        let mut stand_ins = self.stand_ins.lock();
        stand_ins.remove(&writer);
        stand_ins.extend(connection.map(|connection| (writer, connection)));
    }

    /// The connection that does a writer's work. Any other stands for itself.
    pub(crate) fn stand_in(&self, known_as: ConnectionId) -> ConnectionId {
        self.stand_ins.lock().get(&known_as).copied().unwrap_or(known_as)
    }

    /// The reverse.
    pub(crate) fn known_as(&self, connection: ConnectionId) -> ConnectionId {
        self.stand_ins.lock().iter().find(|(_, it)| **it == connection).map_or(connection, |(writer, _)| *writer)
    }

    /// How many connections the others may need: for writers, for notifications, and for one snapshot.
    pub(crate) fn connections(&self) -> usize {
        let others = self.others.read();
        let listening = others.values().filter(|served| !served.catalog().channels.is_empty()).count();
        others.len().min(IDLE_WRITERS_MAX) + 2 * listening + others.len()
    }

    pub(crate) async fn next_relay(&self) -> Bytes {
        self.relayed.lock().await.recv().await.expect("this keeps a sender")
    }

    pub(crate) fn have_lost_notifications(&self) -> bool {
        self.all().iter().any(|served| served.has_lost_notifications())
    }
}
