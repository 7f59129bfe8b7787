//! One client's session: its messages in turn, its errors, and the ends of its transactions.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use colorstore::PinMark;
use sidecar::applier::Life;
use sidecar::transaction::{Failure, Presence, Signal, Transaction};

use super::conduit::{Conduit, Turn};
use super::drawing::{Hindrance, Permit};
use super::errors;
use super::execute::Source;
use super::extended::Definitions;
use super::replies::{Owner, Status};
use super::startup::Login;
use super::wire::{self, Closed, Frame};
use crate::calls::{self, Functions, Token};
use crate::databases::Draw;
use crate::databases::Served;
use crate::sequences::Sequences;
use crate::statement::{self, Hazards, Piece};
use crate::{Catalog, Postgres, keys};

/// What the proxy knows of the open transaction.
#[derive(Default)]
pub struct Block {
    /// The proxy opened it, around what would be an implicit transaction on one server.
    pub wrapped: bool,
    /// It was allowed to write, so it must be sealed.
    pub opened: bool,
    /// What let its last statement write is still set, and serves any other whose keys are known.
    pub is_open_plainly: bool,
    /// It began with a pad for its notes, and has not left that. See `sql/pad.sql`.
    pub has_pad: bool,
    /// Some statement of it was no plain write by key, so a deferred trigger may have work of any kind.
    pub has_odd_work: bool,
    /// It may have written more than `rowhome.seal_plainly` takes.
    pub is_bulky: bool,
    /// What that has answered, if its last statement took it along.
    pub early_seal: Option<Frame>,
    /// Some region does not know the second form of images.
    pub keeps_first_form: bool,
    /// It went into the log.
    pub logged: bool,
    /// The proxy's own savepoint is set.
    pub attempting: bool,
    pub holds_serial_key: bool,
    pub statements: i32,
    /// Of all its statements, for the work that they leave for later: cursors and deferred triggers.
    pub hazards: Hazards,
    /// Those that it is known to have drawn from.
    pub sequences: BTreeSet<u32>,
    /// Those that its calls of `nextval` name.
    pub drawn_ahead: BTreeSet<u32>,
    /// What other transactions drew, and its entry tells of.
    pub told: Vec<Draw>,
    /// The client's savepoints, so that rolling back to one frees keys as it frees locks.
    pub savepoints: Vec<(String, PinMark)>,
    /// How long its schema changes took, if it made any.
    pub schema_time: Option<Duration>,
    /// The catalog with those changes, if it has been read since the last.
    pub catalog: Option<Arc<Catalog>>,
    /// The dense sequences that it has taken from their home itself.
    pub rehomed: Vec<u32>,
    /// The sequences as they were when it last drew.
    pub drew_under: Option<Arc<Sequences>>,
    /// How often roles had changed before its first schema change, and whether it alters them itself.
    pub role_changes: u64,
    pub alters_roles: bool,
    pub names_database: bool,
    /// Its end may put settings back.
    pub changed_settings: bool,
    /// It was rolled back while the client was silent, and the client has yet to be told.
    pub verdict: Option<Failure>,
}

impl Block {
    /// Whether it is likely to be one for `rowhome.seal_plainly`.
    pub fn seals_plainly(&self, drew_before: bool) -> bool {
        let is_odd = self.hazards.intersects(Hazards::DRAWS | Hazards::LARGE_OBJECTS) || drew_before;
        !(is_odd || !self.told.is_empty() || self.is_bulky || self.holds_serial_key || self.schema_time.is_some())
    }

    /// Comes before whatever could wipe the pad, or bring it back: all but writes by key, reads and the plain seal.
    pub fn leave_pad(&mut self, conduit: &mut Conduit, token: &Token, functions: Functions) {
        if std::mem::take(&mut self.has_pad) {
            conduit.server.call_directly(&token.leave_pad(functions));
        }
    }

    /// Comes before a statement that may draw. A sequence may have got another increment since the last.
    pub fn heed(&mut self, permit: &Permit, conduit: &mut Conduit) {
        if conduit.status() != Status::Failed && std::mem::take(&mut conduit.may_have_strays) {
            conduit.server.call(&calls::DISCARD_SEQUENCES, Owner::Proxy);
        }
        if self.drew_under.replace(permit.sequences.clone()).is_some_and(|last| !Arc::ptr_eq(&last, &permit.sequences))
        {
            conduit.server.call(&calls::HEED_CATALOG, Owner::Proxy);
        }
    }
}

pub struct Session<'a> {
    pub life: &'a Life<Postgres>,
    pub served: Arc<Served>,
    pub conduit: Conduit,
    pub transaction: Transaction,
    pub token: Token,
    pub functions: Functions,
    /// The client has said already that its turn ends with the running statement.
    pub is_last: bool,
    /// The statements of its string that follow the running one.
    pub later_pieces: VecDeque<Piece>,
    pub block: Block,
    pub definitions: Definitions,
    /// Nothing when the settings must be read again.
    pub serializable: Option<bool>,
    pub keeps_snapshot: bool,
    /// It may have a temporary view or function, through which any table can be read.
    pub may_hide_reads: bool,
    pub search_path: Vec<String>,
    /// It drew ids in a transaction that logged nothing, and may use them in a later one.
    pub has_unlogged_draws: bool,
    /// What made a statement fail that could not be run again. It is cleared away before the client's retry.
    pub hindrance: Option<Hindrance>,
    is_between_transactions: bool,
    reads_seen: u64,
}

pub async fn run(login: Login, life: &Life<Postgres>, served: Arc<Served>) -> Result<(), Closed> {
    let presence = Arc::new(Presence::new(login.cancel_key.clone()));
    let _listing = life.presences.list(login.connection, presence.clone());
    let _counted = life.region.metrics.count_connection();
    let mut session = Session {
        life,
        served,
        token: life.database.databases.token(login.connection),
        transaction: Transaction::new(life.region.clone(), presence.clone(), life.transaction_bytes_max),
        conduit: Conduit::new(login, life.database.backend().clone(), presence),
        functions: Functions::default(),
        is_last: false,
        later_pieces: VecDeque::new(),
        block: Block::default(),
        definitions: Definitions::default(),
        serializable: None,
        keeps_snapshot: true,
        may_hide_reads: false,
        search_path: Vec::new(),
        has_unlogged_draws: false,
        hindrance: None,
        is_between_transactions: true,
        reads_seen: 0,
    };
    let hello = if session.served.is_lobby() { calls::DECLARE_SETTINGS } else { session.token.hello() };
    let rows = match session.conduit.run(&[hello]).await {
        Ok(rows) => rows,
        Err(failure) => return session.close(errors::of(&failure)).await,
    };
    let columns = rows.first().map(Frame::columns).transpose()?.unwrap_or_default();
    let oids = Vec::from_iter(columns.into_iter().flatten().filter_map(|oid| wire::Fields(oid).u32().ok()));
    session.functions = Functions::of(&oids).unwrap_or_default();
    session.ready().await?;
    loop {
        session.take_turn().await?;
    }
}

impl Session<'_> {
    async fn take_turn(&mut self) -> Result<(), Closed> {
        let turn = tokio::select! {
            biased;
            failure = self.transaction.trouble() => return self.abandon(failure).await,
            turn = self.conduit.next_turn() => turn,
        };
        let frame = match turn {
            Ok(Turn::Message(frame)) => frame,
            Ok(Turn::Signal(Signal::Evict)) => return self.abandon(Failure::Evicted).await,
            Ok(Turn::Signal(_)) => return Ok(()),
            Err(Closed) => return self.malformed().await,
        };
        if self.life.region.is_draining() && self.is_between_transactions {
            let error = errors::fatal(
                "57P01",
                "rowhome: this sidecar is shutting down",
                "Connect again, or use another region.",
            );
            return self.close(Some(error)).await;
        }
        self.is_between_transactions = false;
        let reads = self.conduit.client.socket.reads;
        self.transaction.begin_statement(std::mem::replace(&mut self.reads_seen, reads) != reads);
        self.is_last = frame.tag() == b'E' && self.conduit.client.socket.input.starts_with(wire::SYNC);
        let outcome = match frame.tag() {
            b'X' => return Err(Closed),
            b'S' => return self.ready().await,
            // After a COPY that failed, its data keeps coming.
            b'd' | b'c' | b'f' => Ok(()),
            b'Q' | b'P' | b'B' | b'D' | b'E' | b'C' | b'H' | b'F' if self.conduit.client.has_failed => return Ok(()),
            b'Q' => self.query(&frame).await,
            b'P' => self.parse(&frame).await,
            b'B' => self.bind(frame.clone()).await,
            b'E' => self.execute_portal(&frame).await,
            b'C' => self.forget(&frame),
            b'D' | b'H' => {
                self.conduit.server.send(&frame, Owner::Client);
                Ok(())
            }
            b'F' => Box::pin(self.call_function(&frame)).await,
            _ => return self.malformed().await,
        };
        if let Err(failure) = outcome {
            self.report(failure).await?;
        }
        if matches!(frame.tag(), b'Q' | b'F') { self.ready().await } else { Ok(()) }
    }

    async fn malformed(&mut self) -> Result<(), Closed> {
        let hint = "A message may have up to 256 MB.";
        let error = (!self.conduit.client.socket.input.is_empty())
            .then(|| errors::fatal("08P01", "rowhome: invalid message", hint));
        self.close(error).await
    }

    async fn close(&mut self, error: Option<Frame>) -> Result<(), Closed> {
        error.iter().for_each(|error| self.conduit.client.push(error));
        self.conduit.client.socket.flush().await?;
        Err(Closed)
    }

    /// Runs a string of statements one by one, in one transaction unless they say otherwise.
    async fn query(&mut self, frame: &Frame) -> Result<(), Failure> {
        self.later_pieces = statement::split(frame.body().string()?, self.conduit.server.dialect).into();
        let is_string = self.later_pieces.len() > 1;
        self.definitions.forget_unnamed();
        while let Some(piece) = self.later_pieces.pop_front() {
            self.conduit.client.complete();
            (self.conduit.client.offset, self.is_last) = (piece.offset, self.later_pieces.is_empty());
            self.transaction.begin_statement(false);
            if is_string && self.conduit.status() == Status::Idle {
                self.block.wrapped = true;
                self.conduit.run(&[calls::BEGIN]).await?;
            }
            let statement = self.admit_text(&piece.text, Some(&[])).await?;
            self.execute(&statement, Source::Text(wire::query(&statement.text()))).await?;
            self.conduit.rows(true).await?;
            if self.conduit.status() == Status::Idle && !self.later_pieces.is_empty() {
                self.end_block().await?;
            }
        }
        Ok(())
    }

    /// Ends the implicit transaction, if there is one, and tells the client that its turn has come.
    async fn ready(&mut self) -> Result<(), Closed> {
        let mut outcome = self.conduit.rows(true).await.map(drop).and(self.check_eviction());
        if outcome.is_ok() && self.block.wrapped {
            outcome = self.commit(false).await;
        }
        if let Err(failure) = outcome {
            self.report(failure).await?;
        }
        if self.conduit.status() == Status::Idle && self.end_block().await.is_err() {
            return Err(Closed);
        }
        self.is_between_transactions =
            self.conduit.status() == Status::Idle && self.transaction.advisory_locks().is_empty();
        if self.conduit.status() != Status::Idle {
            self.transaction.announce();
        }
        self.transaction.rest();
        self.later_pieces = VecDeque::new();
        self.conduit.client.complete();
        self.definitions.reconcile(std::mem::take(&mut self.conduit.client.definitions_done));
        (self.conduit.client.has_failed, self.conduit.client.offset) = (false, 0);
        let status = match self.conduit.status() {
            Status::Idle => b"I",
            Status::InTransaction => b"T",
            Status::Failed => b"E",
        };
        self.conduit.client.push(&Frame::new(b'Z', &[status]));
        self.conduit.client.socket.flush().await
    }

    pub fn leave_pad(&mut self) {
        self.block.leave_pad(&mut self.conduit, &self.token, self.functions);
    }

    pub fn check_eviction(&mut self) -> Result<(), Failure> {
        match self.conduit.interruption.take() {
            Some(Signal::Evict) => Err(Failure::Evicted),
            _ => Ok(()),
        }
    }

    /// Forgets a transaction that the server has ended.
    pub async fn end_block(&mut self) -> Result<(), Failure> {
        let block = std::mem::take(&mut self.block);
        self.transaction.end();
        // An eviction that came too late to stop a commit must not be reported after it.
        self.conduit.interruption = None;
        self.definitions.forget_portals();
        let has_drawn = block.hazards.intersects(Hazards::DRAWS) || !block.sequences.is_empty();
        self.has_unlogged_draws = !block.logged && (self.has_unlogged_draws || has_drawn);
        match block.logged {
            true => self.served.untold.remove(&block.told),
            false => self.served.untold.add(block.drawn_ahead),
        }
        if block.changed_settings {
            self.serializable = None;
        }
        if let Some(hindrance) = self.hindrance.take() {
            // If this fails, the retry meets it again.
            let _ = Box::pin(self.clear_away(hindrance)).await;
        }
        if block.hazards.intersects(Hazards::ADVISORY | Hazards::LOCKS_OTHER)
            || block.opened && !self.transaction.advisory_locks().is_empty()
        {
            let rows = self.conduit.run(&[self.token.keep_locks(&self.transaction.advisory_locks())]).await?;
            let mut held = Vec::new();
            for row in &rows {
                held.extend(
                    row.columns()?
                        .into_iter()
                        .flatten()
                        .filter_map(|key| keys::advisory(self.life.database.keys(), key)),
                );
            }
            self.transaction.retain_locks(&held);
        }
        Ok(())
    }

    /// Leaves the server as this error would on one server, and tells the client.
    async fn report(&mut self, failure: Failure) -> Result<(), Closed> {
        let failure = match failure {
            Failure::Disconnected => return Err(Closed),
            Failure::LostLocks => return self.close(errors::of(&failure)).await,
            failure => self.check_eviction().err().unwrap_or(failure),
        };
        failure.cause().iter().for_each(|cause| self.life.region.metrics.failures.with_label_values(&[cause]).inc());
        let error = errors::of(&failure);
        let reason =
            error.as_ref().map(|error| String::from_utf8_lossy(error.field(b'M')).into_owned()).unwrap_or_default();
        let fail = calls::fail(&reason);
        if self.conduit.server.replies.is_unsynced() && self.conduit.status() == Status::Idle && !self.block.wrapped {
            self.conduit.server.call(&fail, Owner::Proxy);
        }
        self.conduit.await_ready().await?;
        (self.conduit.client.completion, self.block.is_open_plainly) = (None, false);

        let attempting = std::mem::take(&mut self.block.attempting);
        let steps = match self.conduit.status() {
            Status::Idle => Vec::new(),
            _ if self.block.wrapped => vec![calls::ROLLBACK],
            _ if failure.ends_transaction() => vec![calls::ROLLBACK_AND_CHAIN, fail],
            // Failing outside the proxy's savepoint frees the locks that one server would free.
            _ if attempting => vec![calls::ROLLBACK_TO_SAVEPOINT, calls::RELEASE, fail],
            Status::InTransaction => vec![fail],
            Status::Failed => Vec::new(),
        };
        steps.iter().for_each(|call| self.conduit.server.call(call, Owner::Proxy));
        self.conduit.await_ready().await?;
        self.conduit.interruption = None;
        if self.conduit.status() == Status::Idle {
            self.end_block().await.map_err(|_| Closed)?;
        } else if failure.ends_transaction() {
            self.restart_block(None);
        } else {
            self.unpin_to_savepoint();
        }
        if !std::mem::replace(&mut self.conduit.client.has_failed, true) {
            error.iter().for_each(|error| self.conduit.client.push(error));
        }
        Ok(())
    }

    /// Rolls back a transaction whose client is silent, and keeps the error for its next statement.
    async fn abandon(&mut self, failure: Failure) -> Result<(), Closed> {
        // In the middle of a batch, the error can be the answer to its next message.
        if self.conduit.server.replies.is_unsynced() || !failure.ends_transaction() {
            self.conduit.interrupt(Signal::Cancel).await;
            return self.report(failure).await;
        }
        let status = self.conduit.status();
        if status != Status::Idle {
            self.conduit.server.call(&calls::ROLLBACK_AND_CHAIN, Owner::Proxy);
            if status == Status::Failed {
                self.conduit.server.call(&calls::fail("it had failed before"), Owner::Proxy);
            }
            self.conduit.await_ready().await?;
        }
        self.restart_block((status == Status::InTransaction).then_some(failure));
        Ok(())
    }

    /// The server's transaction was replaced by an empty one, which the client must still end.
    fn restart_block(&mut self, verdict: Option<Failure>) {
        let Block { wrapped, hazards, changed_settings, .. } = self.block;
        self.transaction.end();
        let sequences = std::mem::take(&mut self.block.sequences);
        self.block = Block { wrapped, hazards, sequences, changed_settings, verdict, ..Block::default() };
    }
}
