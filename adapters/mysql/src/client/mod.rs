//! The MySQL wire protocol: each client gets a connection of its own to the database, through a session.

mod accounts;
mod admission;
mod ahead;
mod attempt;
mod authentication;
mod block;
mod conduit;
mod connection;
mod control;
mod ending;
mod errors;
mod execute;
pub mod fuzz;
mod locks;
mod login;
mod numbering;
mod parameters;
mod prepared;
mod reply;
mod schema;
mod sequences;
mod session;
mod wire;

use std::time::Duration;

use sidecar::engine::{Identity, OpenError, Stored};
use sidecar::host::{AnyEngine, Arrival, Engine};

use crate::{Backend, Mysql};

impl Backend {
    /// Inlined, it would make its caller compile this engine's sessions.
    #[inline(never)]
    pub fn engine(&self) -> &dyn AnyEngine {
        self
    }
}

impl Engine for Backend {
    type Database = Mysql;

    async fn open(&self, identity: Identity, patience: Duration) -> Result<(Mysql, Stored), OpenError> {
        Mysql::open(self, identity, patience, rand::random()).await
    }

    async fn welcome(arrival: Arrival<Mysql>) {
        let _ = login::welcome(arrival).await;
    }
}
