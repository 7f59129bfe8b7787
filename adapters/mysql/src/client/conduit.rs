//! Runs a client's commands on its database connection, and passes their replies on when the session lets them go.

use std::sync::Arc;

use bytes::Bytes;
use mysql_async::consts::{Command, StatusFlags as Status};
use sidecar::engine::ConnectionId;
use sidecar::transaction::{Failure, Presence, Signal};

use super::connection::Connection;
use super::errors;
use super::reply::Reply;
use super::wire::{self, ERROR, Ending, Fields, LOCAL_FILE, OK, Wire};
use crate::{Mysql, Row, calls, disguise};

const FLUSH_BYTES: usize = 64 << 10;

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
    pub server: Connection,
    pub reply: Reply,
    pub database: &'a Mysql,
    pub connection: ConnectionId,
    pub presence: Arc<Presence>,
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
            server: Connection::new(server),
            reply: Reply::default(),
            database,
            connection,
            presence,
            interruption: None,
            trace: Trace::default(),
        }
    }

    pub fn save_found_rows(&mut self) {
        if !std::mem::replace(&mut self.trace.found_rows_are_saved, true) {
            self.server.send(calls::save_found_rows());
        }
    }

    pub async fn rows(&mut self, sql: impl AsRef<[u8]>) -> Result<Vec<Row>, Failure> {
        self.save_found_rows();
        self.server.send(sql);
        let mut rows = Vec::new();
        self.server.answers(|row| rows.push(row)).await.map(|()| rows)
    }

    pub async fn row(&mut self, sql: impl AsRef<[u8]>) -> Result<Row, Failure> {
        Ok(self.rows(sql).await?.pop().unwrap_or_default())
    }

    /// Meanwhile it stops the statement if the applier asks for that.
    async fn next_packet(&mut self) -> Result<Bytes, Failure> {
        loop {
            tokio::select! {
                biased;
                packet = self.server.wire.read() => return packet,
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
        self.reply.add(packet);
        if !self.reply.is_holding {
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
        self.reply.release().for_each(|packet| self.client.push(&packet));
    }

    async fn emit_ending(&mut self, packet: Bytes, ending: Ending) -> Result<(), Failure> {
        self.emit(self.reply.inner_ending(packet, ending)).await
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
        self.reply.is_holding = false;
        self.emit(wish).await?;
        self.flush().await?;
        let upload = async {
            loop {
                let data = self.client.read().await?;
                self.server.wire.push(&data);
                self.server.wire.flush().await?;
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
        self.server.answers(drop).await?;
        self.reply.discard();
        self.reply.is_holding = holds;
        request.packets.iter().for_each(|packet| self.server.wire.command(packet));
        self.server.wire.flush().await
    }

    fn end_with(&mut self, packet: Bytes) {
        self.server.status = Ending::of(&packet).map_or(self.server.status, |ending| ending.status);
        self.reply.last = Some(packet);
    }

    /// Runs a client's statement. The server's error is no failure here: it is the reply.
    pub async fn relay(&mut self, request: &Request, holds: bool) -> Result<(), Failure> {
        self.ask(request, holds).await?;
        self.pass_results(request).await
    }

    /// The same in one trip with the proxy's statements that are queued. It must do no harm if those fail.
    pub async fn relay_at_once(&mut self, request: &Request) -> Result<(), Failure> {
        self.reply.discard();
        self.reply.is_holding = true;
        request.packets.iter().for_each(|packet| self.server.wire.command(packet));
        let prepared = self.server.answers(drop).await;
        if let Err(Failure::Disconnected) = prepared {
            return prepared;
        }
        self.pass_results(request).await.and(prepared)
    }

    async fn pass_results(&mut self, request: &Request) -> Result<(), Failure> {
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
        let has_some = self.reply.last.as_deref().and_then(Ending::of).is_none_or(|ending| ending.warnings > 0);
        let mut warnings = Vec::new();
        if has_some {
            self.server.send(calls::SHOW_WARNINGS);
            self.server.answers(|row| warnings.push(row)).await?;
        }
        self.trace.warnings = Some(warnings);
        Ok(())
    }

    /// Adds to those that [`Self::keep_warnings`] has kept of a statement that gave an OK packet.
    pub fn add_warning(&mut self, code: u16, message: &str) {
        let Some(ok) = self.reply.last.as_deref().filter(|packet| packet.first() == Some(&OK)) else { return };
        let Some(ending) = Ending::of(ok) else { return };
        self.reply.last = Some(ending.with_another_warning(ok));
        let warning = Row(Vec::from(["Warning", &code.to_string(), message].map(|text| Some(text.into()))));
        self.trace.warnings.get_or_insert_default().push(warning);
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
            self.reply.last = Some(first);
            return Ok(None);
        };
        self.emit(first).await?;
        for _ in [parameters, columns].into_iter().filter(|count| *count > 0) {
            let end = self.columns(request).await?;
            self.emit(end).await?;
        }
        Ok(Some((id as u32, parameters as usize)))
    }

    /// Whether the server finds no fault with a statement, short of running it.
    pub async fn can_prepare(&mut self, text: &[u8]) -> Result<bool, Failure> {
        let prepare = [&[Command::COM_STMT_PREPARE as u8][..], text].concat();
        let prepared = self.relay_prepare(&Request::of(prepare.into()), false).await?;
        self.reply.discard();
        let Some((id, _)) = prepared else { return Ok(false) };
        self.server.wire.command(&[&[Command::COM_STMT_CLOSE as u8][..], &id.to_le_bytes()].concat());
        Ok(true)
    }

    /// Puts an error in the place of the reply, or of its end.
    pub fn fail(&mut self, error: Bytes) {
        self.reply.discard();
        self.trace.warnings = Some(vec![errors::as_warning(&error)]);
        self.reply.last = Some(error);
    }

    /// Lets the reply go, with the status that the session has now. Tells whether it was no error.
    pub fn conclude(&mut self) -> bool {
        self.release();
        let Some(last) = self.reply.take_last(self.server.status) else { return true };
        let ending = Ending::of(&last);
        self.trace.row_count =
            ending.map_or(wire::error_code(&last).map_or(self.trace.row_count, |_| -1), |ending| ending.row_count);
        self.client.push(&last);
        ending.is_some()
    }
}
