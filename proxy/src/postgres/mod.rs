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

use std::convert::Infallible;
use std::sync::Arc;

use adapters::postgres::Postgres;
use tokio::net::TcpListener;
use tokio::sync::{Semaphore, watch};

use crate::applier::Life;
use crate::listen::accept;

/// Past the limit on sessions, this many more are let in to cancel or to be told why. The rest are just closed.
const EXTRA_CONNECTIONS_MAX: usize = 256;

pub async fn serve(
    listener: TcpListener,
    life: watch::Receiver<Option<Arc<Life<Postgres>>>>,
    max_connections: usize,
) -> Infallible {
    let (sessions, extras) =
        (Arc::new(Semaphore::new(max_connections)), Arc::new(Semaphore::new(EXTRA_CONNECTIONS_MAX)));
    loop {
        let (socket, address) = accept(&listener).await;
        let session = sessions.clone().try_acquire_owned();
        let has_room = session.is_ok();
        let Ok(permit) = session.or_else(|_| extras.clone().try_acquire_owned()) else { continue };
        let life = life.borrow().clone();
        tokio::spawn(async move {
            let _ = startup::welcome(socket, address, life, has_room).await;
            drop(permit);
        });
    }
}
