//! What the sidecar asks of an engine as a whole: to open its database, and to speak its wire protocol.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::LocalBoxFuture;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

use super::Host;
use super::door::{self, Door};
use super::keeper::Keeper;
use crate::applier::{Current, Life};
use crate::engine::{Database, Identity, OpenError, Server, Stored};
use crate::settings::ClientTls;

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

    /// If so, a connection that is silent is no client yet, and takes no seat.
    const CLIENTS_SPEAK_FIRST: bool = false;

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

/// Any [`Engine`], for those who choose one at run time. Each engine's crate makes its own, and so compiles all its
/// code itself.
pub trait AnyEngine: Server {
    /// Keeps the database and lets clients in, until something fails that a restart would not mend.
    fn serve<'a>(&'a self, host: Host<'a>, clients: TcpListener) -> LocalBoxFuture<'a, anyhow::Result<Infallible>>;

    /// What the database has applied.
    fn stored(&self, identity: Identity, patience: Duration) -> LocalBoxFuture<'_, Result<Stored, OpenError>>;
}

impl<E: Engine> AnyEngine for E {
    fn serve<'a>(&'a self, host: Host<'a>, clients: TcpListener) -> LocalBoxFuture<'a, anyhow::Result<Infallible>> {
        let (lives, life) = watch::channel(None);
        tokio::spawn(door::serve::<E>(clients, life, Door::new(host.settings, &host.region.metrics)));
        Box::pin(async move { Keeper { host, lives }.run(self).await })
    }

    fn stored(&self, identity: Identity, patience: Duration) -> LocalBoxFuture<'_, Result<Stored, OpenError>> {
        Box::pin(async move { Ok(self.open(identity, patience).await?.1) })
    }
}
