//! The PostgreSQL wire protocol: each client gets a connection of its own to the database, through a session.

mod attempt;
mod conduit;
mod control;
mod ending;
mod errors;
mod execute;
mod extended;
mod session;
mod settings;
mod startup;
mod wire;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use adapters::postgres::{Backend, Postgres};
use adapters::{Identity, OpenError, Stored};
use tokio::net::TcpStream;

use crate::applier::Life;
use crate::engine::Engine;

impl Engine for Backend {
    type Database = Postgres;

    async fn open(&self, identity: Identity, _: Duration) -> Result<(Postgres, Stored), OpenError> {
        Postgres::open(self, identity, rand::random()).await
    }

    async fn welcome(socket: TcpStream, address: SocketAddr, life: Option<Arc<Life<Postgres>>>, has_room: bool) {
        let _ = startup::welcome(socket, address, life, has_room).await;
    }
}
