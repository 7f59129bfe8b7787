//! The PostgreSQL wire protocol: each client gets a connection of its own to the database, through a session.

mod admission;
mod ahead;
mod attempt;
mod conduit;
mod connection;
mod control;
mod drawing;
mod ending;
mod errand;
mod errors;
mod execute;
mod extended;
mod function_call;
pub mod fuzz;
mod replies;
mod scram;
mod server;
mod session;
mod settings;
mod side;
mod startup;
mod upload;
mod wire;

use std::time::Duration;

use sidecar::engine::{Identity, OpenError, Stored};
use sidecar::host::{AnyEngine, Arrival, Engine};

use crate::{Backend, Postgres};

impl Backend {
    /// Inlined, it would make its caller compile this engine's sessions.
    #[inline(never)]
    pub fn engine(&self) -> &dyn AnyEngine {
        self
    }
}

impl Engine for Backend {
    type Database = Postgres;

    const CLIENTS_SPEAK_FIRST: bool = true;

    async fn open(&self, identity: Identity, _: Duration) -> Result<(Postgres, Stored), OpenError> {
        Postgres::open(self, identity, rand::random()).await
    }

    async fn welcome(arrival: Arrival<Postgres>) {
        let _ = startup::welcome(arrival).await;
    }
}
