//! The MySQL wire protocol: each client gets a connection of its own to the database, through a session.

mod attempt;
mod authentication;
mod block;
mod conduit;
mod control;
mod ending;
mod errors;
mod execute;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod locks;
mod login;
mod parameters;
mod prepared;
mod schema;
mod session;
mod wire;

use std::time::Duration;

use adapters::mysql::{Backend, Mysql};
use adapters::{Identity, OpenError, Stored};

use crate::engine::{Arrival, Engine};

impl Engine for Backend {
    type Database = Mysql;

    async fn open(&self, identity: Identity, patience: Duration) -> Result<(Mysql, Stored), OpenError> {
        Mysql::open(self, identity, patience, rand::random()).await
    }

    async fn welcome(arrival: Arrival<Mysql>) {
        let _ = login::welcome(arrival).await;
    }
}
