//! RESP. Reads go to a client's own connection to the server. Writes go to the log, and the applier runs them.

mod blocking;
mod conduit;
mod config;
mod control;
mod errors;
mod evictor;
pub mod fuzz;
mod group;
mod login;
mod multi;
mod output;
mod reads;
mod session;
mod sweeper;
mod wire;
mod write;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use sidecar::applier::Life;
use sidecar::engine::{Identity, OpenError, Stored};
use sidecar::host::{AnyEngine, Arrival, Engine};

use crate::{Backend, Redis};

impl Backend {
    /// Inlined, it would make its caller compile this engine's sessions.
    #[inline(never)]
    pub fn engine(&self) -> &dyn AnyEngine {
        self
    }
}

impl Engine for Backend {
    type Database = Redis;

    async fn open(&self, identity: Identity, _: Duration) -> Result<(Redis, Stored), OpenError> {
        Redis::open(self, identity, rand::random()).await
    }

    async fn welcome(arrival: Arrival<Redis>) {
        let _ = login::welcome(arrival).await;
    }

    async fn tend(life: &Arc<Life<Redis>>) -> Infallible {
        tokio::select! { never = sweeper::run(life) => never, never = evictor::run(life) => never }
    }
}
