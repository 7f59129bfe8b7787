//! What the sidecar asks of an engine's wire protocol, and the loop that hands it clients.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use adapters::{Database, Identity, OpenError, Server, Stored};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, watch};

use crate::applier::Life;
use crate::listen::accept;

/// Past the limit on sessions, this many more are let in to cancel or to be told why. The rest are just closed.
const EXTRA_CONNECTIONS_MAX: usize = 256;

/// The database's life, while it has one.
pub type Current<D> = Option<Arc<Life<D>>>;

#[derive(Clone)]
pub struct ClientTls {
    pub acceptor: Option<tls::Acceptor>,
    pub is_required: Option<bool>,
    pub backend_has_it: bool,
}

impl ClientTls {
    /// A server that sees TLS from the sidecar would take a remote client for one that has it.
    pub fn is_required_of(&self, client: SocketAddr) -> bool {
        self.is_required.unwrap_or(self.backend_has_it && !client.ip().to_canonical().is_loopback())
    }
}

/// A client that has just connected.
pub struct Arrival<D> {
    pub socket: TcpStream,
    pub address: SocketAddr,
    pub tls: ClientTls,
    pub life: Current<D>,
    pub has_room: bool,
}

/// The place of a database of this engine.
pub trait Engine: Server + Send + Sync + 'static {
    type Database: Database;

    /// Begins a life. `patience` is how long a client may keep the applier waiting.
    fn open(
        &self,
        identity: Identity,
        patience: Duration,
    ) -> impl Future<Output = Result<(Self::Database, Stored), OpenError>> + Send;

    /// Serves one client to the end, or tells it why not.
    fn welcome(arrival: Arrival<Self::Database>) -> impl Future<Output = ()> + Send;

    /// What it does through a life that no client has asked for.
    fn tend(_: &Arc<Life<Self::Database>>) -> impl Future<Output = Infallible> + Send {
        std::future::pending()
    }
}

pub async fn serve<E: Engine>(
    listener: TcpListener,
    life: watch::Receiver<Current<E::Database>>,
    max_connections: usize,
    tls: ClientTls,
    refused: prometheus::IntCounter,
) -> Infallible {
    let (sessions, extras) =
        (Arc::new(Semaphore::new(max_connections)), Arc::new(Semaphore::new(EXTRA_CONNECTIONS_MAX)));
    loop {
        let (socket, address) = accept(&listener).await;
        let session = sessions.clone().try_acquire_owned();
        let has_room = session.is_ok();
        refused.inc_by((!has_room).into());
        let Ok(permit) = session.or_else(|_| extras.clone().try_acquire_owned()) else { continue };
        let life = life.borrow().clone().filter(|life| !life.region.is_draining());
        let arrival = Arrival { socket, address, tls: tls.clone(), life, has_room };
        tokio::spawn(async move {
            E::welcome(arrival).await;
            drop(permit);
        });
    }
}
