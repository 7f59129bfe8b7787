//! The transaction path's steps for a commit, on a client's PostgreSQL connection.

use std::sync::Arc;

use sidecar::engine::{Part, Refusal, Sealed};
use sidecar::transaction::{Commit, Failure};
use tokio::io::AsyncWriteExt;

use super::conduit::Conduit;
use super::errors;
use super::replies::{Owner, Status};
use super::session::Block;
use super::wire::Frame;
use crate::calls::{self, Draws, Functions, Token};
use crate::databases::{Clearance, SchemaCommit, Served};
use crate::statement::Hazards;
use crate::{Drain, Postgres};

/// What `rowhome.seal_plainly` needs to know of a session.
#[derive(Clone, Copy)]
pub struct PlainSealer {
    pub functions: Functions,
    pub has_timeout: bool,
}

impl PlainSealer {
    pub fn send(self, conduit: &mut Conduit, token: &Token, marker: u64, block: &Block) {
        if self.has_timeout {
            conduit.server.call(&calls::LIFT_TIMEOUT, Owner::Proxy);
        }
        conduit.server.call(&calls::CHECK_CONSTRAINTS, Owner::ProxyAloud);
        conduit.server.call_directly(&token.seal_plainly(self.functions, block.has_pad, marker, &block.sequences));
    }
}

pub struct Ending<'a> {
    conduit: &'a mut Conduit,
    block: &'a mut Block,
    database: &'a Postgres,
    served: &'a Arc<Served>,
    token: &'a Token,
    drain: Drain<'a>,
    clearance: Option<Clearance>,
    draws: Draws,
    marker: u64,
    prepared: bool,
    /// Until `rowhome.seal_plainly` has answered, if that is tried first.
    plainly: Option<PlainSealer>,
    is_drained: bool,
}

impl<'a> Ending<'a> {
    pub fn new(
        conduit: &'a mut Conduit,
        block: &'a mut Block,
        database: &'a Postgres,
        served: &'a Arc<Served>,
        token: &'a Token,
        drew_before: bool,
        sealer: PlainSealer,
    ) -> Self {
        let plainly = block.seals_plainly(drew_before).then_some(sealer);
        let drain = Drain::new(database.keys(), served.id, &database.backend().database);
        let draws = match block.hazards.intersects(Hazards::DRAWS) || !block.told.is_empty() {
            _ if drew_before => Draws::InSession,
            true => Draws::InTransaction,
            false => Draws::None,
        };
        Self {
            conduit,
            block,
            database,
            served,
            token,
            drain,
            clearance: None,
            draws,
            marker: 0,
            prepared: false,
            plainly,
            is_drained: false,
        }
    }

    fn seal_in_full(&mut self) {
        let told = self.block.told.iter().map(|(sequence, _)| *sequence);
        let known = self.block.sequences.iter().copied().chain(told).collect();
        self.conduit.server.call(&self.token.seal(self.marker, self.draws, &known), Owner::Proxy);
        self.conduit.server.prompt(true);
    }

    /// Takes the answer of `rowhome.seal_plainly`. If the transaction is not one for that, it asks `rowhome.seal`.
    async fn drain_plainly(&mut self) -> Result<(), Failure> {
        let answer = match self.block.early_seal.take() {
            Some(answer) => answer,
            None => self.conduit.rows(true).await?.pop().ok_or(Failure::Disconnected)?,
        };
        match answer.body().value()? {
            Some(notes) => self.is_drained = self.drain.push_all(notes).map(|()| true).map_err(Failure::Refused)?,
            None => {
                self.conduit.server.call(&calls::LIFT_TIMEOUT, Owner::Proxy);
                self.seal_in_full();
            }
        }
        Ok(())
    }

    /// Ends a prepared transaction that the log did not commit, as it would outlive its connection. If this fails, the database is gone, and recovery does it.
    pub async fn roll_back_prepared(&mut self) {
        if self.prepared {
            let _ = self.database.finish_prepared(self.served, self.marker, false).await;
        }
    }
}

impl Commit for Ending<'_> {
    fn seal(&mut self, marker: u64) {
        self.marker = marker;
        match self.plainly {
            _ if self.is_sealed_already() => {}
            Some(sealer) => sealer.send(self.conduit, self.token, marker, self.block),
            None => {
                self.conduit.server.call(&calls::LIFT_TIMEOUT, Owner::Proxy);
                self.conduit.server.call(&calls::CHECK_CONSTRAINTS, Owner::ProxyAloud);
                self.seal_in_full();
            }
        }
    }

    fn is_sealed_already(&self) -> bool {
        self.block.early_seal.is_some()
    }

    async fn next_part(&mut self) -> Result<(Part, Option<Sealed>), Failure> {
        if self.plainly.take().is_some() || self.is_sealed_already() {
            self.drain_plainly().await?;
        }
        while !self.is_drained
            && let Some(row) = self.conduit.next_row().await?
        {
            if let Some(mut part) = self.drain.push(&row.columns()?).map_err(Failure::Refused)? {
                self.served.complete(&mut part, self.database.keys());
                return Ok((part, None));
            }
        }
        let (mut part, sealed) = self.drain.finish();
        self.served.complete(&mut part, self.database.keys());
        let Block { role_changes: began_after, alters_roles, names_database, .. } = *self.block;
        let schema = sealed.alters_schema.then_some(SchemaCommit {
            began_after,
            alters_roles,
            is_ordered_within: true,
            names_database,
            takes_name: false,
        });
        self.clearance = Some(self.database.databases.clear(self.served, schema).await?);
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

    async fn confirm_unasked(&mut self) -> Result<(), Failure> {
        if self.block.holds_serial_key || self.conduit.status() != Status::InTransaction {
            return self.confirm().await;
        }
        self.block.logged = true;
        Ok(())
    }

    async fn commit(&mut self) -> Result<(), Failure> {
        if self.block.logged {
            self.database.databases.note_marker(self.served, self.marker);
        }
        if std::mem::take(&mut self.prepared) {
            self.database.finish_prepared(self.served, self.marker, true).await.map_err(|_| Failure::Disconnected)?;
        } else {
            self.conduit.server.call(&calls::COMMIT, Owner::ProxyAloud);
        }
        self.conduit.await_commit().await?;
        if let catalog @ Some(_) = self.drain.take_catalog() {
            self.database.databases.adopt(self.served, catalog).await.map_err(|_| Failure::Disconnected)?;
        }
        self.clearance = None;
        Ok(())
    }

    async fn disown(&mut self) {
        let client = &mut self.conduit.client;
        client.part_with(&errors::unknown_outcome());
        let _ = client.socket.stream.shutdown().await;
    }
}
