//! What the sidecar asks of an engine's wire protocol, and the loop that hands it clients.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use adapters::{Database, Identity, OpenError, Stored};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, watch};

use crate::applier::Life;
use crate::listen::accept;

/// Past the limit on sessions, this many more are let in to cancel or to be told why. The rest are just closed.
const EXTRA_CONNECTIONS_MAX: usize = 256;

/// The database's life, while it has one.
pub type Current<D> = Option<Arc<Life<D>>>;

/// The place of a database of this engine.
pub trait Engine: Send + Sync + 'static {
    type Database: Database;

    /// Begins a life. `patience` is how long a client may keep the applier waiting.
    fn open(
        &self,
        identity: Identity,
        patience: Duration,
    ) -> impl Future<Output = Result<(Self::Database, Stored), OpenError>> + Send;

    /// Serves one client to the end, or tells it why not.
    fn welcome(
        socket: TcpStream,
        address: SocketAddr,
        life: Current<Self::Database>,
        has_room: bool,
    ) -> impl Future<Output = ()> + Send;
}

pub async fn serve<E: Engine>(
    listener: TcpListener,
    life: watch::Receiver<Current<E::Database>>,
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
            E::welcome(socket, address, life, has_room).await;
            drop(permit);
        });
    }
}
