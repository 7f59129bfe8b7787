//! The two sockets of a session. It runs the proxy's own statements between the client's, and holds a reply back until
//! the session lets it go.

use std::sync::Arc;

use bytes::Bytes;
use mysql_async::consts::StatusFlags as Status;
use sidecar::engine::ConnectionId;
use sidecar::transaction::{Failure, Presence, Signal};

use super::errors;
use super::wire::{self, ERROR, Ending, Fields, LOCAL_FILE, OK, Wire};
use crate::{Mysql, Row, calls, disguise};

const HELD_BYTES_MAX: usize = 8 << 20;
const FLUSH_BYTES: usize = 64 << 10;

const IN_TRANSACTION: Status = Status::SERVER_STATUS_IN_TRANS.union(Status::SERVER_STATUS_IN_TRANS_READONLY);
/// These describe the session, not the statement.
const SESSION_STATUS: Status =
    IN_TRANSACTION.union(Status::SERVER_STATUS_AUTOCOMMIT).union(Status::SERVER_STATUS_NO_BACKSLASH_ESCAPES);

/// A client's command as the server is to get it.
#[derive(Clone, Default)]
pub struct Request {
    /// Only the last has a reply.
    pub packets: Vec<Bytes>,
    /// What the proxy put into the text, and what columns' names must show instead.
    pub names: Vec<(Vec<u8>, Vec<u8>)>,
    /// Its rows are text, and may list what is the sidecar's.
    pub is_disguised: bool,
    pub is_binary: bool,
    /// Rows of the proxy's, to follow the server's.
    pub rows: Vec<Bytes>,
}

impl Request {
    pub fn of(packet: Bytes) -> Self {
        Self { packets: vec![packet], ..Self::default() }
    }

    pub fn query(sql: impl AsRef<[u8]>) -> Self {
        Self::of(wire::query(sql.as_ref()))
    }
}

/// What the client's last statement left for its next one to ask about.
#[derive(Default)]
pub struct Trace {
    pub row_count: i64,
    /// The proxy has run a SELECT since, and the client's FOUND_ROWS() is in a variable.
    found_rows_are_saved: bool,
    /// If the server no longer has them.
    pub warnings: Option<Vec<Row>>,
}

pub struct Conduit<'a> {
    pub client: Wire,
    pub server: Wire,
    pub database: &'a Mysql,
    pub connection: ConnectionId,
    pub presence: Arc<Presence>,
    status: Status,
    unanswered: usize,
    held: Vec<Bytes>,
    held_bytes: usize,
    /// The packet that ends the reply. It is never passed on before [`Conduit::conclude`].
    pub last: Option<Bytes>,
    /// The reply may still be taken back.
    pub is_holding: bool,
    /// The transaction is the proxy's, around a statement that commits by itself.
    pub hides_transaction: bool,
    /// Another statement of the batch follows this one.
    pub has_more: bool,
    pub interruption: Option<Signal>,
    pub trace: Trace,
}

impl<'a> Conduit<'a> {
    pub fn new(
        client: Wire,
        server: Wire,
        database: &'a Mysql,
        connection: ConnectionId,
        presence: Arc<Presence>,
    ) -> Self {
        Self {
            client,
            server,
            database,
            connection,
            presence,
            status: Status::SERVER_STATUS_AUTOCOMMIT,
            unanswered: 0,
            held: Vec::new(),
            held_bytes: 0,
            last: None,
            is_holding: false,
            hides_transaction: false,
            has_more: false,
            interruption: None,
            trace: Trace::default(),
        }
    }

    pub fn autocommits(&self) -> bool {
        self.status.contains(Status::SERVER_STATUS_AUTOCOMMIT)
    }

    pub fn is_in_transaction(&self) -> bool {
        self.status.contains(Status::SERVER_STATUS_IN_TRANS)
    }

    /// That of the reply which is waiting.
    pub fn error_code(&self) -> Option<u16> {
        wire::error_code(self.last.as_deref()?)
    }

    /// Queues one of the proxy's own statements.
    pub fn send(&mut self, sql: impl AsRef<[u8]>) {
        self.server.command(&wire::query(sql.as_ref()));
        self.unanswered += 1;
    }

    /// Reads the replies to all that is queued, and gives each row to `take`. Fails with the first error.
    pub async fn answers(&mut self, mut take: impl FnMut(Row)) -> Result<(), Failure> {
        self.server.flush().await?;
        let mut error = None;
        for _ in 0..std::mem::take(&mut self.unanswered) {
            let mut packet = self.server.read().await?;
            if !matches!(packet.first(), Some(&OK | &ERROR)) {
                while !wire::is_eof(&packet) && packet.first() != Some(&ERROR) {
                    packet = self.server.read().await?;
                }
                while packet.first() != Some(&ERROR) {
                    packet = self.server.read().await?;
                    match wire::is_eof(&packet) || packet.first() == Some(&ERROR) {
                        true => break,
                        false => take(wire::decode_row(&packet).ok_or(Failure::Disconnected)?),
                    }
                }
            }
            match Ending::of(&packet) {
                Some(ending) => self.status = ending.status,
                None => error = error.or(Some(packet)),
            }
        }
        error.map_or(Ok(()), |error| Err(Failure::Server(error)))
    }

    pub async fn run(&mut self, sql: impl AsRef<[u8]>) -> Result<(), Failure> {
        self.send(sql);
        self.answers(drop).await
    }

    pub fn save_found_rows(&mut self) {
        if !std::mem::replace(&mut self.trace.found_rows_are_saved, true) {
            self.send(calls::save_found_rows());
        }
    }

    pub async fn rows(&mut self, sql: impl AsRef<[u8]>) -> Result<Vec<Row>, Failure> {
        self.save_found_rows();
        self.send(sql);
        let mut rows = Vec::new();
        self.answers(|row| rows.push(row)).await.map(|()| rows)
    }

    pub async fn row(&mut self, sql: impl AsRef<[u8]>) -> Result<Row, Failure> {
        Ok(self.rows(sql).await?.pop().unwrap_or_default())
    }

    /// Meanwhile it stops the statement if the applier asks for that.
    async fn next_packet(&mut self) -> Result<Bytes, Failure> {
        loop {
            tokio::select! {
                biased;
                packet = self.server.read() => return packet,
                signal = self.presence.signal() => {
                    if !matches!(self.interruption, Some(Signal::Evict)) {
                        self.interruption = Some(signal);
                    }
                    Box::pin(self.database.kill(self.connection, true)).await.map_err(|_| Failure::Disconnected)?;
                }
            }
        }
    }

    async fn emit(&mut self, packet: Bytes) -> Result<(), Failure> {
        self.held_bytes += packet.len() + size_of::<Bytes>();
        self.held.push(packet);
        self.is_holding &= self.held_bytes <= HELD_BYTES_MAX;
        if !self.is_holding {
            self.release();
            if self.client.queued_bytes() >= FLUSH_BYTES {
                self.flush().await?;
            }
        }
        Ok(())
    }

    /// Sends what is queued for the client.
    pub async fn flush(&mut self) -> Result<(), Failure> {
        self.presence.unless_deaf(self.client.flush()).await
    }

    fn release(&mut self) {
        self.held.drain(..).for_each(|packet| self.client.push(&packet));
        self.held_bytes = 0;
    }

    /// Forgets the reply, as far as it was held.
    pub fn discard(&mut self) {
        (self.held, self.held_bytes, self.last) = Default::default();
    }

    /// An OK or EOF packet in the middle of a reply.
    async fn emit_ending(&mut self, packet: Bytes, ending: Ending) -> Result<(), Failure> {
        let hidden = if self.hides_transaction { IN_TRANSACTION } else { Status::empty() };
        let more = if self.has_more { Status::SERVER_MORE_RESULTS_EXISTS } else { Status::empty() };
        self.emit(ending.with_status(packet, ending.status.difference(hidden) | more)).await
    }

    /// Passes on columns' definitions, or rows, and gives the packet that ends them.
    async fn list(&mut self, change: impl Fn(Bytes) -> Option<Bytes>) -> Result<Bytes, Failure> {
        loop {
            match self.next_packet().await? {
                end if wire::is_eof(&end) || end.first() == Some(&ERROR) => return Ok(end),
                packet => {
                    if let Some(packet) = change(packet) {
                        self.emit(packet).await?;
                    }
                }
            }
        }
    }

    async fn columns(&mut self, request: &Request) -> Result<Bytes, Failure> {
        let restore = |name: &[u8]| {
            request.names.iter().fold(name.to_vec(), |name, (ours, theirs)| disguise::replaced(&name, ours, theirs))
        };
        self.list(|column| if request.names.is_empty() { Some(column) } else { wire::renamed(&column, restore) }).await
    }

    /// The file is the client's, and goes straight through.
    async fn load_file(&mut self, wish: Bytes) -> Result<(), Failure> {
        self.is_holding = false;
        self.emit(wish).await?;
        self.flush().await?;
        let upload = async {
            loop {
                let data = self.client.read().await?;
                self.server.push(&data);
                self.server.flush().await?;
                if data.is_empty() {
                    return Ok(());
                }
            }
        };
        self.presence.unless_deaf(upload).await
    }

    /// Gives the packet that ends one result.
    async fn result(&mut self, request: &Request) -> Result<Bytes, Failure> {
        let mut first = self.next_packet().await?;
        if first.first() == Some(&LOCAL_FILE) {
            self.load_file(first).await?;
            first = self.next_packet().await?;
        }
        if matches!(first.first(), Some(&OK | &ERROR)) {
            return Ok(first);
        }
        self.trace.found_rows_are_saved = false;
        self.emit(first).await?;
        let end = self.columns(request).await?;
        let Some(ending) =
            Ending::of(&end).filter(|ending| !ending.status.contains(Status::SERVER_STATUS_CURSOR_EXISTS))
        else {
            return Ok(end);
        };
        self.emit_ending(end, ending).await?;
        let disguised = |row: &Bytes| Some(wire::encode_row(&disguise::row(wire::decode_row(row)?)?));
        let end = self.list(|row| if request.is_disguised { disguised(&row) } else { Some(row) }).await?;
        for row in &request.rows {
            self.emit(row.clone()).await?;
        }
        // MySQL does not say that an OK follows a procedure's OUT parameters.
        let is_last = |last: &Ending| !last.status.contains(Status::SERVER_MORE_RESULTS_EXISTS);
        match Ending::of(&end).filter(|last| ending.status.contains(Status::SERVER_PS_OUT_PARAMS) && is_last(last)) {
            Some(last) => {
                self.emit_ending(end, last).await?;
                self.next_packet().await
            }
            None => Ok(end),
        }
    }

    async fn ask(&mut self, request: &Request, holds: bool) -> Result<(), Failure> {
        self.answers(drop).await?;
        self.discard();
        self.is_holding = holds;
        request.packets.iter().for_each(|packet| self.server.command(packet));
        self.server.flush().await
    }

    fn end_with(&mut self, packet: Bytes) {
        self.status = Ending::of(&packet).map_or(self.status, |ending| ending.status);
        self.last = Some(packet);
    }

    /// Runs a client's statement. The server's error is no failure here: it is the reply.
    pub async fn relay(&mut self, request: &Request, holds: bool) -> Result<(), Failure> {
        self.ask(request, holds).await?;
        self.trace.warnings = None;
        loop {
            let packet = self.result(request).await?;
            match Ending::of(&packet).filter(|ending| ending.status.contains(Status::SERVER_MORE_RESULTS_EXISTS)) {
                Some(ending) => self.emit_ending(packet, ending).await?,
                None => break self.end_with(packet),
            }
        }
        // On MySQL any statement clears them, so also the proxy's.
        if !self.database.version().is_mariadb() {
            self.keep_warnings().await?;
        }
        Ok(())
    }

    pub async fn keep_warnings(&mut self) -> Result<(), Failure> {
        let has_some = self.last.as_deref().and_then(Ending::of).is_none_or(|ending| ending.warnings > 0);
        let mut warnings = Vec::new();
        if has_some {
            self.send(calls::SHOW_WARNINGS);
            self.answers(|row| warnings.push(row)).await?;
        }
        self.trace.warnings = Some(warnings);
        Ok(())
    }

    /// The last statement left warnings, which on MySQL the proxy's own may have cleared.
    pub fn has_taken_warnings(&self) -> bool {
        !self.database.version().is_mariadb() && self.trace.warnings.as_ref().is_some_and(|kept| !kept.is_empty())
    }

    /// For a command whose reply is one packet.
    pub async fn relay_short(&mut self, request: &Request) -> Result<(), Failure> {
        self.ask(request, false).await?;
        self.next_packet().await.map(|packet| self.end_with(packet))
    }

    /// For a command whose reply is a bare list: a cursor's rows, or a table's columns.
    pub async fn relay_list(&mut self, request: &Request) -> Result<(), Failure> {
        self.ask(request, false).await?;
        self.list(Some).await.map(|end| self.end_with(end))
    }

    /// Gives the new statement's id and its number of parameters, if the server takes it.
    pub async fn relay_prepare(&mut self, request: &Request, shows: bool) -> Result<Option<(u32, usize)>, Failure> {
        self.ask(request, !shows).await?;
        let first = self.next_packet().await?;
        let mut fields = Fields(&first);
        let (Some(0), Some(id), Some(columns), Some(parameters)) =
            (fields.int(1), fields.int(4), fields.int(2), fields.int(2))
        else {
            self.last = Some(first);
            return Ok(None);
        };
        self.emit(first).await?;
        for _ in [parameters, columns].into_iter().filter(|count| *count > 0) {
            let end = self.columns(request).await?;
            self.emit(end).await?;
        }
        Ok(Some((id as u32, parameters as usize)))
    }

    /// Puts an error in the place of the reply, or of its end.
    pub fn fail(&mut self, error: Bytes) {
        self.discard();
        self.trace.warnings = Some(vec![errors::as_warning(&error)]);
        self.last = Some(error);
    }

    /// Lets the reply go, with the status that the session has now. Tells whether it was no error.
    pub fn conclude(&mut self) -> bool {
        let has_more = std::mem::take(&mut self.has_more);
        self.release();
        let Some(mut last) = self.last.take() else { return true };
        let ending = Ending::of(&last);
        self.trace.row_count =
            ending.map_or(wire::error_code(&last).map_or(self.trace.row_count, |_| -1), |ending| ending.row_count);
        if let Some(ending) = ending {
            let mut status = ending.status.difference(SESSION_STATUS) | self.status.intersection(SESSION_STATUS);
            status.set(Status::SERVER_MORE_RESULTS_EXISTS, has_more);
            last = ending.with_status(last, status);
        }
        self.client.push(&last);
        ending.is_some()
    }
}
