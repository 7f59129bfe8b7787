//! One life of the region's database: applies the logs to it, and keeps clients out of the applier's way.

mod batch;
mod checkpoint;
mod newcomer;
mod parts;
mod pulse;
mod relay;
mod stage;
pub mod unfinished;
mod void;
mod watchdog;

use std::sync::Arc;
use std::time::Duration;

use consensus::storage::StorageError;
use tokio::sync::watch;

use crate::engine::{ApplyError, Database};
use crate::region::Region;
use crate::settings::Settings;
use crate::transaction::Presences;

/// Why the applier stopped.
#[derive(Debug, thiserror::Error)]
enum Halt {
    #[error(transparent)]
    Database(#[from] ApplyError),
    #[error(transparent)]
    Log(#[from] StorageError),
    #[error("an operator has made an entry void")]
    Void,
}

/// The database's life, while it has one.
pub type Current<D = dyn Database> = Option<Arc<Life<D>>>;

/// An engine's sessions know their database's type. All else takes it as any [`Database`].
pub struct Life<D: ?Sized = dyn Database> {
    pub region: Arc<Region>,
    pub presences: Presences,
    pub transaction_bytes_max: u64,
    patience: Duration,
    /// Held while the database and the applied position may disagree.
    pub applying: tokio::sync::Mutex<()>,
    stages: stage::Stages,
    over: watch::Sender<bool>,
    pub database: D,
}

impl<D> Life<D> {
    pub fn new(database: D, region: Arc<Region>, settings: &Settings) -> Self {
        Self {
            database,
            region,
            presences: Presences::default(),
            transaction_bytes_max: settings.max_transaction_mb << 20,
            patience: settings.applier_patience,
            applying: Default::default(),
            stages: stage::Stages::default(),
            over: watch::Sender::new(false),
        }
    }
}

impl Life {
    /// Gives the reason why this life ended.
    pub async fn run(self: &Arc<Self>) -> Result<String, StorageError> {
        tokio::select! {
            Err(halt) = batch::apply_all(self) => match halt {
                Halt::Log(error) => Err(error),
                halt => Ok(halt.to_string()),
            },
            () = self.region.new_void() => Ok(Halt::Void.to_string()),
            Err(error) = watchdog::report_lock_waits(self) => Ok(error.to_string()),
            Err(error) = pulse::feel(self) => Ok(error.to_string()),
            () = relay::run(self) => Ok("notifications could not be relayed".into()),
            never = checkpoint::take_all(self) => match never {},
            never = newcomer::take_lanes(self) => match never {},
            () = self.database.lost() => Ok("its connection closed".into()),
            () = self.region.database_lost() => Ok("a logged transaction did not commit in its own connection".into()),
        }
    }
}

impl<D: ?Sized> Life<D> {
    /// Runs work that must stop with this life.
    pub async fn during<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        let mut over = self.over.subscribe();
        tokio::select! {
            biased;
            _ = over.wait_for(|over| *over) => None,
            result = work => Some(result),
        }
    }

    /// Returns once nothing of this life can touch the state machine any more.
    pub async fn end(&self) {
        self.region.with(|core, _| core.lose_database());
        self.over.send_replace(true);
        self.over.closed().await;
        self.stages.clear();
        self.region.health.set_alarm(None, None);
    }
}
