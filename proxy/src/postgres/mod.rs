//! The PostgreSQL wire protocol: each client gets a connection of its own to the database, through a session.

mod attempt;
mod conduit;
mod control;
mod ending;
mod errors;
mod execute;
mod extended;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod scram;
mod session;
mod settings;
mod startup;
mod wire;

use std::time::Duration;

use adapters::postgres::{Backend, Postgres};
use adapters::{Identity, OpenError, Stored};

use crate::engine::{Arrival, Engine};

impl Engine for Backend {
    type Database = Postgres;

    async fn open(&self, identity: Identity, _: Duration) -> Result<(Postgres, Stored), OpenError> {
        Postgres::open(self, identity, rand::random()).await
    }

    async fn welcome(arrival: Arrival<Postgres>) {
        let _ = startup::welcome(arrival).await;
    }
}
