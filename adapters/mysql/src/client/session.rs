//! One client from its login to its end: its commands, and what a failure does to its transaction.

use std::net::IpAddr;
use std::sync::Arc;

use bytes::Bytes;
use mysql_async::consts::Command::{self, *};
use sidecar::applier::Life;
use sidecar::transaction::{Failure, Presence, Signal, Transaction};

use super::block::Block;
use super::conduit::{Conduit, Request, Trace};
use super::locks::TableLocks;
use super::login::Login;
use super::prepared::Definitions;
use super::wire::{self, Fields};
use super::{authentication, errors};
use crate::calls::{self, Settings};
use crate::gate::Pass;
use crate::schema::Variables;
use crate::statement::{Parameters, Statement, Tokens};
use crate::{Cursor, Mysql, Row};

pub struct Session<'a> {
    pub life: &'a Life<Mysql>,
    pub conduit: Conduit<'a>,
    pub transaction: Transaction,
    pub pass: Pass,
    pub block: Block,
    pub cursor: Cursor,
    pub settings: Settings,
    pub settings_are_stale: bool,
    /// As of its last statement, if that was a schema change.
    pub variables: Option<Arc<Variables>>,
    /// The server's session has the region's stripe of ids, in place of the client's settings.
    pub is_striped: bool,
    /// Its running statement has entered the gate with a name that no table has.
    pub has_named_missing: bool,
    pub sends_batches: bool,
    /// The rest of the batch that the running statement is in.
    pub later_text: Bytes,
    pub definitions: Definitions,
    pub named_locks: Vec<String>,
    pub table_locks: Option<TableLocks>,
    /// It has run FLUSH TABLES WITH READ LOCK.
    pub read_lock: Option<TableLocks>,
    pub may_have_temporary_tables: bool,
    /// Why its transaction was rolled back while it was idle. Its next statement gets this.
    pub verdict: Option<Failure>,
    /// It has asked to be closed after this reply.
    pub is_leaving: bool,
    address: IpAddr,
    nonce: Vec<u8>,
}

const COMMANDS: [Command; 16] = [
    COM_QUIT,
    COM_INIT_DB,
    COM_QUERY,
    COM_FIELD_LIST,
    COM_STATISTICS,
    COM_PROCESS_KILL,
    COM_PING,
    COM_CHANGE_USER,
    COM_STMT_PREPARE,
    COM_STMT_EXECUTE,
    COM_STMT_SEND_LONG_DATA,
    COM_STMT_CLOSE,
    COM_STMT_RESET,
    COM_SET_OPTION,
    COM_STMT_FETCH,
    COM_RESET_CONNECTION,
];

/// Work on a statement of more bytes than this must not keep the runtime from its leases.
const LIGHT_BYTES_MAX: usize = 16 << 10;

pub fn weighing<T>(bytes: usize, work: impl FnOnce() -> T) -> T {
    if bytes > LIGHT_BYTES_MAX { tokio::task::block_in_place(work) } else { work() }
}

impl<'a> Session<'a> {
    pub fn new(life: &'a Life<Mysql>, login: Login, address: IpAddr) -> Self {
        let Login { client, server, connection, nonce, sends_batches, .. } = login;
        let presence = Arc::new(Presence::new(Bytes::new()));
        let evicted = presence.clone();
        Self {
            life,
            transaction: Transaction::new(life.region.clone(), presence.clone(), life.transaction_bytes_max),
            conduit: Conduit::new(client, server, &life.database, connection, presence),
            pass: life.database.gate().enroll(connection, move || evicted.evict()),
            block: Block::default(),
            cursor: Cursor::new(connection),
            settings: Settings::of(&Row::default(), life.database.version()),
            settings_are_stale: true,
            variables: None,
            is_striped: false,
            has_named_missing: false,
            sends_batches,
            later_text: Bytes::new(),
            nonce,
            definitions: Definitions::default(),
            named_locks: Vec::new(),
            table_locks: None,
            read_lock: None,
            may_have_temporary_tables: false,
            verdict: None,
            is_leaving: false,
            address,
        }
    }

    /// Finishes a login or a change of user whose first packet is queued. Tells whether the server let the client in.
    pub async fn log_in(&mut self) -> Result<bool, Failure> {
        let conduit = &mut self.conduit;
        conduit.client.packet_bytes_max = authentication::LOGIN_PACKET_BYTES_MAX;
        let verdict =
            authentication::authenticate(&mut conduit.client, &mut conduit.server.wire, &mut self.nonce).await?;
        conduit.client.packet_bytes_max = self.life.database.packet_bytes_max();
        conduit.reply.last = Some(verdict);
        if conduit.reply.error_code().is_none() {
            match self.start_afresh().await {
                Err(Failure::Server(error)) => self.conduit.fail(error),
                Err(failure) => return Err(failure),
                Ok(()) if self.settings.admits(self.address) => {
                    self.conduit.presence.set_account(&self.settings.account)
                }
                Ok(()) => {
                    let Self { settings, address, .. } = &self;
                    let message = format!(
                        "rowhome: the server sees the sidecar's address and chose the account {}, which is not for a client at {address}. \
                        Use an account whose host covers both.",
                        settings.account
                    );
                    self.conduit.fail(errors::packet(1045, "28000", &message));
                    self.is_leaving = true;
                }
            }
        }
        let is_in = self.conduit.conclude();
        self.conduit.client.flush().await.map(|()| is_in)
    }

    /// The server's session is new.
    async fn start_afresh(&mut self) -> Result<(), Failure> {
        (self.definitions, self.table_locks, self.verdict, self.conduit.trace) =
            (Definitions::default(), None, None, Trace::default());
        (self.may_have_temporary_tables, self.settings_are_stale) = (false, true);
        (self.read_lock, self.is_striped, self.variables) = (None, false, None);
        self.named_locks.clear();
        self.transaction.retain_locks(&[]);
        if !self.life.database.version().is_mariadb() {
            match self.conduit.server.run(calls::ALLOW_TEMPORARY_TABLES).await {
                Ok(()) | Err(Failure::Server(_)) => {}
                Err(failure) => return Err(failure),
            }
        }
        self.conduit.server.send(calls::set_steps(self.first_steps()));
        self.follow_settings().await
    }

    pub async fn follow_settings(&mut self) -> Result<(), Failure> {
        let database = &self.life.database;
        if self.settings_are_stale {
            self.set_striped(false);
            self.settings = Settings::of(&self.conduit.row(database.read_settings()).await?, database.version());
            self.settings_are_stale = false;
            if !self.settings.is_same_server {
                return Err(Failure::Disconnected);
            } else if !self.settings.checks_uniques {
                // Dumps turn it off as a hint. The rows of such a load could not be captured.
                self.conduit.server.run(calls::CHECK_UNIQUES).await?;
            }
        }
        Ok(())
    }

    pub async fn serve(&mut self) -> Result<(), Failure> {
        while !self.is_leaving {
            let command = self.next_command().await?;
            let holds_tables = self.table_locks.is_some() || self.read_lock.is_some();
            let holds_nothing = self.block.frame.is_none() && !holds_tables && self.named_locks.is_empty();
            if self.life.region.is_draining() && holds_nothing {
                self.conduit.client.push(&errors::packet(
                    1053,
                    "08S01",
                    "rowhome: this sidecar is shutting down. Connect again.",
                ));
                return self.conduit.client.flush().await;
            }
            self.transaction.begin_statement(true);
            let outcome = self.command(command).await;
            self.conclude(outcome).await?;
            self.transaction.rest();
            self.conduit.flush().await?;
        }
        Ok(())
    }

    async fn next_command(&mut self) -> Result<Bytes, Failure> {
        loop {
            let Conduit { client, server, presence, .. } = &mut self.conduit;
            let failure = tokio::select! {
                biased;
                command = client.read() => return command,
                // The server speaks unasked only to say that it closes.
                _ = server.wire.read() => return Err(Failure::Disconnected),
                failure = self.transaction.trouble() => failure,
                signal = presence.signal() => match signal {
                    Signal::Evict if self.block.frame.is_some() => Failure::Evicted,
                    _ => continue,
                },
            };
            if !failure.ends_transaction() {
                return Err(failure);
            }
            self.roll_back().await?;
            self.verdict = Some(failure);
        }
    }

    /// Does to the transaction what the outcome calls for, and lets the reply go. Tells whether a batch may go on.
    async fn conclude(&mut self, outcome: Result<(), Failure>) -> Result<bool, Failure> {
        let evicted = matches!(self.conduit.interruption.take(), Some(Signal::Evict)).then_some(Failure::Evicted);
        let forbidden =
            self.conduit.reply.error_code().and_then(|code| errors::inside_xa(code, self.life.database.version()));
        if let Some(failure) = outcome.err().or(evicted).or(forbidden) {
            failure
                .cause()
                .into_iter()
                .for_each(|cause| self.life.region.metrics.failures.with_label_values(&[cause]).inc());
            match errors::of(&failure, self.life.database.version()) {
                Some(error) => self.conduit.fail(error),
                None if matches!(failure, Failure::Disconnected) => return Err(failure),
                None => {}
            }
            self.is_leaving |= matches!(failure, Failure::LostLocks);
        }
        let is_fatal = |code| {
            errors::ROLLED_BACK.contains(&code)
                || code == errors::LOCK_WAIT_TIMEOUT && self.settings.rolls_back_on_timeout
        };
        if self.conduit.reply.error_code().is_some_and(is_fatal) {
            self.conduit.trace.warnings =
                self.conduit.reply.last.as_deref().map(|error| vec![errors::as_warning(error)]);
            self.roll_back().await?;
        } else if self.conduit.reply.hides_transaction {
            self.roll_back().await?;
        } else if self.block.frame.is_none() {
            self.transaction.end();
            self.pass.leave();
        }
        if std::mem::take(&mut self.has_named_missing) {
            self.pass.leave_missing(&self.life.database.catalog());
        }
        self.conduit.reply.has_more &= !self.is_leaving;
        Ok(self.conduit.conclude() && !self.is_leaving)
    }

    async fn command(&mut self, packet: Bytes) -> Result<(), Failure> {
        let (request, mut fields) = (Request::of(packet.clone()), Fields(&packet));
        let code = fields.int(1);
        match COMMANDS.into_iter().find(|command| Some(*command as u64) == code) {
            Some(COM_QUERY) => self.batch(packet.slice_ref(fields.0)).await?,
            Some(COM_STMT_PREPARE) => self.prepare(fields.0).await?,
            Some(COM_STMT_EXECUTE) => self.execute_prepared(fields).await?,
            Some(COM_STMT_SEND_LONG_DATA) => {
                self.definitions.add_long_data(packet, self.life.database.packet_bytes_max())
            }
            Some(COM_STMT_FETCH) => self.conduit.relay_list(&request).await?,
            Some(COM_STMT_RESET) => {
                let id = self.definitions.reset(fields).ok_or_else(errors::malformed)?;
                self.conduit.relay_short(&Request::of([&packet[..1], &id.to_le_bytes()].concat().into())).await?;
            }
            Some(COM_STMT_CLOSE) => {
                if let Some(id) = self.definitions.close(fields) {
                    self.conduit.server.wire.command(&[&packet[..1], &id.to_le_bytes()].concat());
                    self.conduit.server.wire.flush().await?;
                }
            }
            Some(COM_PING | COM_STATISTICS) => self.conduit.relay_short(&request).await?,
            Some(COM_INIT_DB) => self.switch_database(&String::from_utf8_lossy(fields.0), &request).await?,
            Some(COM_FIELD_LIST) => {
                self.await_schema().await?;
                self.conduit.relay_list(&request).await?;
            }
            Some(COM_PROCESS_KILL) => self.kill(b"kill", false, fields.int(4).ok_or_else(errors::malformed)?).await?,
            Some(COM_SET_OPTION) => {
                self.sends_batches = fields.int(2).filter(|option| *option < 2).ok_or_else(errors::malformed)? == 0;
                self.conduit.reply.last = Some(wire::PLAIN_EOF);
            }
            Some(COM_RESET_CONNECTION) => {
                self.roll_back().await?;
                self.conduit.relay_short(&request).await?;
                self.start_afresh().await?;
            }
            Some(COM_CHANGE_USER) => {
                self.roll_back().await?;
                self.conduit.server.wire.command(&packet);
                if !self.log_in().await? && !self.is_leaving {
                    // The server has reset the session all the same, or closed it.
                    self.start_afresh().await.map_err(|_| Failure::Disconnected)?;
                }
            }
            Some(COM_QUIT) => {
                self.conduit.server.wire.command(&packet);
                self.is_leaving = true;
                self.conduit.server.wire.flush().await?;
            }
            _ => return Err(errors::as_server(1047, "08S01", "Unknown command")),
        }
        Ok(())
    }

    /// Each statement is read only when the one before it has run, which may have changed how to read it.
    async fn batch(&mut self, mut text: Bytes) -> Result<(), Failure> {
        loop {
            self.follow_settings().await?;
            let (statement, rest) = self.read(&text, self.sends_batches)?;
            self.later_text = text.slice_ref(rest);
            self.conduit.reply.has_more = !rest.is_empty();
            let request = Request {
                names: statement.rewrite.names.clone(),
                is_disguised: statement.lists_internals(),
                ..Request::query(statement.text())
            };
            let outcome = self.resolve_and_execute(Arc::new(statement), request, Parameters::default()).await;
            text = std::mem::take(&mut self.later_text);
            if text.is_empty() {
                return outcome;
            } else if !self.conclude(outcome).await? {
                return Ok(());
            }
            self.conduit.flush().await?;
            self.transaction.begin_statement(true);
        }
    }

    /// The first statement and the rest, if there may be a rest.
    pub fn read<'t>(&self, text: &'t [u8], is_batch: bool) -> Result<(Statement, &'t [u8]), Failure> {
        let (tokens, rest) = weighing(text.len(), || Tokens::first(text, self.settings.dialect));
        if !is_batch && !rest.is_empty() && Tokens::all(rest, self.settings.dialect).count() > 0 {
            let near = String::from_utf8_lossy(&rest[..rest.len().min(80)]);
            let message = format!(
                "You have an error in your SQL syntax; only one statement is allowed here, near '{}'",
                near.trim_start()
            );
            return Err(errors::as_server(1064, "42000", &message));
        }
        Ok((
            weighing(tokens.text.len(), || self.life.database.analyses.read(tokens, &self.settings.database)),
            if is_batch { rest } else { &[] },
        ))
    }
}
