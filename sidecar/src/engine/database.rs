//! What the applier asks of an engine.

use async_trait::async_trait;
use bytes::Bytes;
use colorstore::placement::rules::Member;
use colorstore::{Color, LabelEdit, Labels, Lane, Need};

/// The server's own number for a connection.
pub type ConnectionId = i32;

/// Whose database this is meant to be.
#[derive(Clone, Copy, Debug)]
pub struct Identity {
    pub region: Color,
    pub log_id: u64,
}

impl Identity {
    /// Compares it with what a database's side tables say.
    pub fn check(self, format: u32, newest_format: u32, region: Color, log_id: u64) -> Result<(), OpenError> {
        Err(match () {
            () if format > newest_format => OpenError::Unusable(format!(
                "the side tables have format {format}, and this release reads format {newest_format}; run a newer rowhome"
            )),
            () if (region, log_id) == (self.region, self.log_id) => return Ok(()),
            () => OpenError::Foreign { log_id },
        })
    }
}

/// What a database has applied, read once no transaction of an earlier life can still commit.
#[derive(Debug)]
pub struct Stored {
    pub applied: Vec<u64>,
    pub markers: Vec<u64>,
    pub labels: Labels,
}

/// One transaction's changes, or a chunk of them.
#[derive(Clone, Debug)]
pub struct Changes {
    pub bytes: Bytes,
    /// They come from this region.
    pub own: bool,
}

/// What commits together with the changes.
#[derive(Clone, Copy, Debug)]
pub struct Progress<'a> {
    pub applied: &'a [u64],
    /// The markers of the own entries that `applied` now covers.
    pub passed: &'a [u64],
    pub labels: &'a [LabelEdit],
    /// It must be on disk when the commit returns, and with it all earlier commits. Otherwise the log vouches for it.
    pub is_durable: bool,
}

/// What an operator's order names.
#[derive(Debug)]
pub struct RowKeys {
    pub table: Member,
    /// The values, as they follow the key space.
    pub parts: Vec<u8>,
    /// Nothing if the values do not tell the stripe.
    pub lane: Option<Lane>,
    /// The type of the primary key's first column, as far as keys tell types apart.
    pub first_form: String,
    /// The primary key is one column, of a type that UUIDs are kept in.
    pub is_uuid: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Strategy {
    /// Rows are updated in place, so a local statement that waits for one finds its new version.
    #[default]
    InPlace,
    /// All old rows go before any new one comes, which lets rows swap unique values.
    TwoPasses,
}

#[derive(Debug, thiserror::Error)]
pub enum ApplyError {
    #[error("the connection to the database failed: {0}")]
    Disconnected(String),
    /// A deadlock, or the like. The same again may work.
    #[error("{0}")]
    Transient(String),
    /// A unique value was not free yet. Smaller steps, or [`Strategy::TwoPasses`], may work.
    #[error("{0}")]
    Collision(String),
    /// Only an operator can help.
    #[error("{0}")]
    Stuck(String),
}

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    /// It may work later.
    #[error("the database is not available: {0}")]
    Unavailable(String),
    /// It will work once an operator has mended the database. The sidecar goes on voting meanwhile.
    #[error("this region is stopped, since {0}")]
    Stuck(String),
    /// It lacks some of what it has applied, and a copy is to replace it.
    #[error("{0}")]
    Incomplete(String),
    #[error("this database belongs to another log than the one in `data_dir`; put that log back, or correct `backend`")]
    Foreign { log_id: u64 },
    #[error("this region is stopped, since its database cannot run the logged schema change {}", .0.fault)]
    Unfinished(Box<Unfinished>),
    /// It will not work until an operator acts.
    #[error("{0}")]
    Unusable(String),
}

/// A schema change that a database counts as applied, and cannot carry out.
#[derive(Debug)]
pub struct Unfinished {
    /// As its entry has them.
    pub changes: Bytes,
    /// What [`Database::describe`] would give.
    pub words: String,
    pub fault: String,
    /// How far the database has applied each log. An own entry may lie beyond that.
    pub applied: Vec<u64>,
    /// Its statement has run, so it cannot be given up.
    pub has_run: bool,
}

/// One life of a region's database: from its recovery until the sidecar loses touch with it.
#[async_trait]
pub trait Database: Send + Sync + 'static {
    async fn writer(&self) -> Result<Box<dyn Writer>, ApplyError>;

    /// Who waits for whom, as (waiter, holder), among these waiters.
    async fn lock_waits(&self, waiters: &[ConnectionId]) -> Result<Vec<(ConnectionId, ConnectionId)>, ApplyError>;

    /// Ends a client's connection, and with it its transaction.
    async fn terminate(&self, connection: ConnectionId) -> Result<(), ApplyError>;

    /// Returns when a schema change that runs beside the applier waits for a lock that any [`Writer`] may hold.
    async fn change_is_held_up(&self) {
        std::future::pending().await
    }

    /// The next changes that happened outside any logged transaction and must reach the others: notifications.
    async fn next_relay(&self) -> Bytes {
        std::future::pending().await
    }

    /// The keys of a table's rows whose primary key begins with these values. The error is for an operator.
    async fn row_keys(&self, table: &str, values: &[String]) -> Result<RowKeys, String>;

    /// How many clients the server has room for, beside all the connections that the sidecar itself may need.
    fn room(&self) -> usize;

    /// What changes would have done, in full and in words that an operator can act on. For an entry that is void.
    fn describe(&self, changes: &[u8]) -> String;

    /// Whether the sidecar's settings say that these changes are not to be run.
    fn is_void(&self, _changes: &[u8]) -> bool {
        false
    }

    /// Which of the server's databases these changes are to.
    fn database_of(&self, _changes: &[u8]) -> u32 {
        0
    }

    /// Answers what the same engine asks in another region, by [`crate::control::consult`].
    async fn answer(&self, _question: &str) -> Result<String, String> {
        Err("this release does not know that question".into())
    }

    /// Of each table that has a primary key.
    fn legends(&self) -> Vec<crate::engine::Legend>;

    /// Of a statement as an operator writes it.
    fn outline(&self, statement: &str) -> crate::engine::Outline;

    /// The database as it is now, for as long as this is kept.
    async fn snapshot(&self) -> Result<Box<dyn crate::engine::Snapshot>, ApplyError>;

    /// Whether even a durable commit is on disk only after a [`Database::checkpoint`].
    fn needs_checkpoints(&self) -> bool {
        false
    }

    /// Puts the database on disk, and gives a position that it has there.
    async fn checkpoint(&self) -> Result<Vec<u64>, ApplyError> {
        Err(ApplyError::Transient("it takes no checkpoints".into()))
    }

    /// Asks whether it can work, on a connection that does nothing else. A paused server never answers.
    async fn probe(&self) -> Result<bool, ApplyError>;

    /// The sidecar is stopping. Puts back whatever of the server's settings only this release can do with.
    async fn leave(&self) -> Result<(), ApplyError> {
        Ok(())
    }

    /// Returns when this life is over.
    async fn lost(&self);
}

/// A connection that writes other regions' changes, with users' triggers and foreign-key checks off.
#[async_trait]
pub trait Writer: Send + Sync {
    fn connection(&self) -> ConnectionId;

    /// Gives the keys of the table that it is writing, at whatever moment it is called.
    fn watch(&self) -> Box<dyn Fn() -> Vec<Need> + Send + Sync>;

    /// Starts a transaction, rolling back any that is open.
    async fn begin(&mut self) -> Result<(), ApplyError>;

    /// Writes the net effect of these changes.
    async fn write(&mut self, changes: &[Changes], strategy: Strategy) -> Result<(), ApplyError>;

    /// Says that what was written so far ends with a whole transaction.
    async fn end_transaction(&mut self) -> Result<(), ApplyError>;

    async fn commit(&mut self, progress: Progress<'_>) -> Result<(), ApplyError>;

    /// A whole transaction, written in place, in as few round trips as the engine allows.
    async fn apply(&mut self, changes: &[Changes], progress: Progress<'_>) -> Result<(), ApplyError> {
        self.begin().await?;
        self.write(changes, Strategy::InPlace).await?;
        self.commit(progress).await
    }
}
