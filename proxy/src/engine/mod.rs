//! What the sidecar asks of an engine's wire protocol, and the door that hands it clients.

mod door;

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use adapters::{Database, Identity, OpenError, Server, Stored};
use tokio::net::TcpStream;

pub use self::door::{Door, serve};
use crate::applier::Life;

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
