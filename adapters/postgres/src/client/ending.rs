//! The transaction path's steps for a commit, on a client's PostgreSQL connection.

use sidecar::engine::{Part, Refusal, Sealed};
use sidecar::transaction::{Commit, Failure};
use tokio::io::AsyncWriteExt;

use super::conduit::Conduit;
use super::errors;
use super::replies::{Owner, Status};
use super::session::Block;
use super::wire::Frame;
use crate::calls::{self, Draws, Token};
use crate::statement::Hazards;
use crate::{Drain, Postgres};

pub struct Ending<'a> {
    conduit: &'a mut Conduit,
    block: &'a mut Block,
    database: &'a Postgres,
    token: &'a Token,
    drain: Drain,
    draws: Draws,
    marker: u64,
    prepared: bool,
}

impl<'a> Ending<'a> {
    pub fn new(
        conduit: &'a mut Conduit,
        block: &'a mut Block,
        database: &'a Postgres,
        token: &'a Token,
        drew_before: bool,
    ) -> Self {
        let drain = Drain::new(database.keys());
        let draws = match block.hazards.intersects(Hazards::DRAWS) {
            _ if drew_before => Draws::InSession,
            true => Draws::InTransaction,
            false => Draws::None,
        };
        Self { conduit, block, database, token, drain, draws, marker: 0, prepared: false }
    }

    /// Ends a prepared transaction that the log did not commit, as it would outlive its connection. If this fails, the database is gone, and recovery does it.
    pub async fn roll_back_prepared(&mut self) {
        if self.prepared {
            let _ = self.database.finish_prepared(self.marker, false).await;
        }
    }
}

impl Commit for Ending<'_> {
    fn seal(&mut self, marker: u64) {
        self.marker = marker;
        self.conduit.server.call(&calls::LIFT_TIMEOUT, Owner::Proxy);
        self.conduit.server.call(&calls::CHECK_CONSTRAINTS, Owner::ProxyAloud);
        self.conduit.server.call(&self.token.seal(marker, self.draws, &self.block.sequences), Owner::Proxy);
        self.conduit.server.prompt(true);
    }

    async fn next_part(&mut self) -> Result<(Part, Option<Sealed>), Failure> {
        while let Some(row) = self.conduit.next_row().await? {
            if let Some(part) = self.drain.push(&row.columns()?).map_err(Failure::Refused)? {
                return Ok((part, None));
            }
        }
        let (part, sealed) = self.drain.finish();
        Ok((part, Some(sealed)))
    }

    async fn confirm(&mut self) -> Result<(), Failure> {
        self.block.logged = true;
        if !self.block.holds_serial_key {
            self.conduit.server.send(&Frame::new(b'S', &[]), Owner::Proxy);
            self.conduit.rows(true).await?;
            return if self.conduit.status() == Status::InTransaction { Ok(()) } else { Err(Failure::Disconnected) };
        }
        if !self.database.can_prepare() {
            let way_out = "Set max_prepared_transactions to max_connections on each region's server, and restart it.";
            return Err(Failure::Refused(Refusal::new(
                "a SERIALIZABLE write is settled by PREPARE TRANSACTION, which is off",
                way_out,
            )));
        }
        self.prepared = true;
        self.conduit.run(&[calls::prepare(self.marker)]).await.map(drop)
    }

    async fn commit(&mut self) -> Result<(), Failure> {
        if std::mem::take(&mut self.prepared) {
            self.database.finish_prepared(self.marker, true).await.map_err(|_| Failure::Disconnected)?;
        } else {
            self.conduit.server.call(&calls::COMMIT, Owner::ProxyAloud);
        }
        self.conduit.await_commit().await?;
        match self.drain.take_catalog() {
            Some(catalog) => self.database.adopt(catalog).await.map_err(|_| Failure::Disconnected),
            None => Ok(()),
        }
    }

    async fn disown(&mut self) {
        let client = &mut self.conduit.client;
        client.part_with(&errors::unknown_outcome());
        let _ = client.socket.stream.shutdown().await;
    }
}
