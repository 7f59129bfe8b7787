//! The two sockets of a session. Every message to the server is sent with a note of whose it is, and each reply goes
//! where that note says: to the client, into a holding buffer, or to the proxy.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::BytesMut;
use sidecar::transaction::{Activity, Failure, Presence, Signal};

use super::wire::{self, CLIENT_MESSAGE_BYTES_MAX, Closed, Frame, Socket};
use super::{errors, startup};
use crate::Backend;
use crate::calls::Call;
use crate::statement::Dialect;

/// Past this, a side is not read until what it sent has been passed on.
const BUFFER_BYTES_GOAL: usize = 64 << 10;
/// A larger result is streamed, and its statement can no longer be run again.
const HELD_BYTES_MAX: usize = 8 << 20;
const UNANSWERED_MAX: usize = 4096;
/// In these, a byte that looks like a quote or a backslash may be half of a character.
const UNREADABLE_ENCODINGS: [&[u8]; 7] = [b"SJIS", b"SHIFT_JIS_2004", b"BIG5", b"GBK", b"UHC", b"GB18030", b"JOHAB"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Owner {
    Client,
    /// The client's, without the warning that only the proxy's own BEGIN causes.
    ClientUnwarned,
    /// The client's, held back until the statement is kept.
    Attempt,
    Proxy,
    /// The proxy's, in the client's place, so the client hears its notices.
    ProxyAloud,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Idle,
    InTransaction,
    Failed,
}

/// What ends an idle wait.
pub enum Turn {
    Message(Frame),
    Signal(Signal),
}

pub struct Conduit {
    pub client: Socket,
    server: Socket,
    backend: Backend,
    pub presence: Arc<Presence>,
    /// The tag and owner of each message that is not yet answered in full.
    unanswered: VecDeque<(u8, Owner)>,
    /// As of the last ReadyForQuery.
    pub status: Status,
    /// Messages have gone since the last Sync, so a transaction may be open whatever `status` says.
    pub unsynced: bool,
    /// An Execute is among those messages.
    pub has_executed: bool,
    /// After an error, the server ignores everything until Sync.
    skipping: bool,
    copying_in: bool,
    failure: Option<Failure>,
    /// The client has had an error since its last Sync or Query.
    pub client_failed: bool,
    /// How many of the client's Parse and Close messages have succeeded.
    pub definitions_done: usize,
    held: BytesMut,
    /// Part of the attempt's result has gone to the client.
    pub spilled: bool,
    /// The attempt's CommandComplete, which may have to wait for the commit.
    pub completion: Option<Frame>,
    /// Why the running statement was cancelled, if the proxy did that.
    pub interruption: Option<Signal>,
    /// Where the running statement begins in the client's string, in characters.
    pub offset: usize,
    pub dialect: Dialect,
    pub has_readable_encoding: bool,
    /// What the server says unasked is left for later.
    hears_only_answers: bool,
}

impl Conduit {
    pub fn new(login: startup::Login, backend: Backend, presence: Arc<Presence>) -> Self {
        let mut conduit = Self {
            client: login.client,
            server: login.server,
            backend,
            presence,
            unanswered: VecDeque::new(),
            status: Status::Idle,
            unsynced: false,
            has_executed: false,
            skipping: false,
            copying_in: false,
            failure: None,
            client_failed: false,
            definitions_done: 0,
            held: BytesMut::new(),
            spilled: false,
            completion: None,
            interruption: None,
            offset: 0,
            dialect: Dialect { utf8: true, standard_strings: true },
            has_readable_encoding: true,
            hears_only_answers: false,
        };
        login.parameters.iter().for_each(|parameter| conduit.note_parameter(parameter));
        conduit
    }

    fn note_parameter(&mut self, frame: &Frame) {
        let mut body = frame.body();
        match (body.string(), body.string()) {
            (Ok(b"client_encoding"), Ok(encoding)) => {
                self.dialect.utf8 = encoding == b"UTF8";
                self.has_readable_encoding = !UNREADABLE_ENCODINGS.contains(&encoding);
            }
            (Ok(b"standard_conforming_strings"), Ok(value)) => self.dialect.standard_strings = value == b"on",
            _ => {}
        }
    }

    pub fn send(&mut self, frame: &Frame, owner: Owner) {
        let tag = frame.tag();
        self.skipping &= tag != b'S';
        if !self.skipping {
            self.server.push(frame);
            if tag != b'H' {
                self.unanswered.push_back((tag, owner));
                self.unsynced = !matches!(tag, b'S' | b'Q');
                self.has_executed = self.unsynced && (self.has_executed || tag == b'E');
            }
        }
    }

    /// Queues one of the proxy's own statements. An error may have left the last one's name in use.
    pub fn call(&mut self, call: &Call, owner: Owner) {
        let closes = wire::close_own();
        closes.iter().chain(&wire::call(call)).chain(&closes).for_each(|frame| self.send(frame, owner));
    }

    /// Asks for the replies so far. Sync also ends the server's implicit transaction, which Flush leaves open.
    pub fn prompt(&mut self, sync: bool) {
        if sync && (self.unsynced || self.skipping) {
            self.send(&Frame::new(b'S', &[]), Owner::Proxy);
        } else if self.unsynced {
            self.send(&Frame::new(b'H', &[]), Owner::Proxy);
        }
    }

    /// The next row for the proxy, or nothing once all is answered. Then it gives the first error, if there was one.
    pub async fn next_row(&mut self) -> Result<Option<Frame>, Failure> {
        loop {
            if let Some(row) = self.route_replies().await? {
                return Ok(Some(row));
            }
            if self.unanswered.is_empty() {
                return self.failure.take().map_or(Ok(None), Err);
            }
            let takes_data = self.copying_in && self.pass_copy_data()?;
            // A statement's few replies go out together, once it is done.
            let answers_now = self.copying_in || self.has_output(BUFFER_BYTES_GOAL / 8);
            tokio::select! {
                moved = self.server.transfer(true, true) => moved?,
                moved = self.client.transfer(takes_data, answers_now) => moved?,
                signal = self.presence.signal() => self.interrupt(signal).await,
            }
        }
    }

    pub async fn rows(&mut self, sync: bool) -> Result<Vec<Frame>, Failure> {
        self.prompt(sync);
        let mut rows = Vec::new();
        while let Some(row) = self.next_row().await? {
            rows.push(row);
        }
        Ok(rows)
    }

    /// Waits for the answers to a COMMIT. A timeout may end the session right after those, which is no failure of it.
    pub async fn await_commit(&mut self) -> Result<(), Failure> {
        self.hears_only_answers = true;
        let outcome = self.rows(true).await;
        self.hears_only_answers = false;
        outcome.map(drop)
    }

    /// Runs the proxy's own statements to their end.
    pub async fn run(&mut self, calls: &[Call]) -> Result<Vec<Frame>, Failure> {
        calls.iter().for_each(|call| self.call(call, Owner::Proxy));
        self.rows(true).await
    }

    /// Waits until the server is ready, whatever failed on the way.
    pub async fn settle(&mut self) -> Result<(), Closed> {
        self.prompt(true);
        loop {
            match self.next_row().await {
                Ok(Some(_)) => {}
                Err(Failure::Disconnected) => return Err(Closed),
                Ok(None) | Err(_) => return Ok(()),
            }
        }
    }

    /// Passes replies on until the client speaks. Safe to cancel.
    pub async fn next_turn(&mut self) -> Result<Turn, Closed> {
        loop {
            while self.route_replies().await?.is_some() {}
            let has_room = self.server.output.len() < BUFFER_BYTES_GOAL && self.unanswered.len() < UNANSWERED_MAX;
            if has_room && let Some(frame) = self.client_frame()? {
                return Ok(Turn::Message(frame));
            }
            if self.unanswered.len() >= UNANSWERED_MAX && self.server.output.is_empty() {
                self.prompt(false);
                self.server.flush().await?;
            }
            tokio::select! {
                biased;
                moved = self.client.transfer(has_room, true) => moved?,
                moved = self.server.transfer(true, true) => moved?,
                signal = self.presence.signal() => return Ok(Turn::Signal(signal)),
            }
        }
    }

    /// Stops whatever the server is running, to get it out of the applier's way.
    pub async fn interrupt(&mut self, signal: Signal) {
        if !matches!(self.interruption, Some(Signal::Evict)) {
            self.interruption = Some(signal);
        }
        if !self.unanswered.is_empty() {
            Box::pin(startup::cancel(&self.backend, &self.presence.cancel_key)).await;
        }
    }

    /// Nothing is written during a commit, which a client that is slow or gone must not hold up.
    fn has_output(&self, bytes: usize) -> bool {
        self.client.output.len() >= bytes && !self.presence.is_committing()
    }

    fn client_frame(&mut self) -> Result<Option<Frame>, Closed> {
        self.client.buffered(CLIENT_MESSAGE_BYTES_MAX).inspect_err(|_| {
            let message =
                format!("rowhome: a message is malformed, or longer than {} MB", CLIENT_MESSAGE_BYTES_MAX >> 20);
            self.client.push(&errors::fatal("08P01", &message, "Send large data in parts, or by COPY."));
            self.client.part();
        })
    }

    /// Tells whether more may be read from the client.
    fn pass_copy_data(&mut self) -> Result<bool, Closed> {
        while self.server.output.len() < BUFFER_BYTES_GOAL {
            let Some(frame) = self.client_frame()? else { return Ok(true) };
            match frame.tag() {
                b'd' => self.server.push(&frame),
                b'c' | b'f' => {
                    self.server.push(&frame);
                    self.prompt(false);
                    self.copying_in = false;
                    break;
                }
                // The server ignores these during a copy, as a client may send them before it knows of one.
                b'H' | b'S' => {}
                _ => return Err(Closed),
            }
        }
        Ok(false)
    }

    /// Deals with the replies that have arrived, up to the next row for the proxy.
    async fn route_replies(&mut self) -> Result<Option<Frame>, Closed> {
        loop {
            if self.has_output(BUFFER_BYTES_GOAL) {
                self.client.flush().await?;
            }
            if self.hears_only_answers && self.unanswered.is_empty() {
                return Ok(None);
            }
            let Some(frame) = self.server.buffered(usize::MAX)? else { return Ok(None) };
            if frame.tag() == b'E' && matches!(frame.field(b'V'), b"FATAL" | b"PANIC") {
                // During a commit it would read as "rolled back", which the log may yet belie.
                self.client.push(&if self.presence.is_committing() { errors::unknown_outcome() } else { frame });
                self.client.part();
                return Err(Closed);
            }
            if let Some(row) = self.route(frame)? {
                return Ok(Some(row));
            }
        }
    }

    fn route(&mut self, frame: Frame) -> Result<Option<Frame>, Closed> {
        let (asked, owner) = self.unanswered.front().copied().unwrap_or((0, Owner::Client));
        let tag = frame.tag();
        let is_last = matches!(
            (asked, tag),
            (b'P', b'1') | (b'B', b'2') | (b'C', b'3') | (b'D', b'T' | b'n') | (b'E', b'C' | b'I' | b's') | (_, b'Z')
        );
        if is_last {
            self.unanswered.pop_front();
        }
        match (tag, owner) {
            (b'Z', _) => {
                self.status = match frame.body().u8()? {
                    b'I' => Status::Idle,
                    b'T' => Status::InTransaction,
                    _ => Status::Failed,
                };
            }
            (b'E', _) => self.route_error(frame, asked, owner),
            (b'S', _) => {
                self.note_parameter(&frame);
                self.client.push(&frame);
            }
            (b'N', Owner::ClientUnwarned) => {}
            (b'A', _) | (b'N', Owner::ProxyAloud) => self.client.push(&frame),
            (b'D', Owner::Proxy | Owner::ProxyAloud) => return Ok(Some(frame)),
            (_, Owner::Proxy | Owner::ProxyAloud) => {}
            (b'C', Owner::Attempt) => self.completion = Some(frame),
            (_, Owner::Attempt) if self.spilled => self.client.push(&frame),
            (_, Owner::Attempt) => {
                self.held.extend_from_slice(&frame.0);
                self.copying_in = tag == b'G';
                if self.copying_in || self.held.len() > HELD_BYTES_MAX {
                    self.release();
                    self.presence.set_activity(Activity::Other);
                }
            }
            // The server would take the proxy's next message for data.
            (b'G' | b'W', _) => return Err(Closed),
            (_, Owner::Client | Owner::ClientUnwarned) => {
                self.definitions_done += usize::from(matches!(tag, b'1' | b'3'));
                self.client.push(&frame);
            }
        }
        Ok(None)
    }

    fn route_error(&mut self, frame: Frame, asked: u8, owner: Owner) {
        self.copying_in = false;
        if !matches!(asked, b'Q' | b'S' | 0) {
            while self.unanswered.pop_front_if(|(tag, _)| *tag != b'S').is_some() {}
            self.skipping = self.unanswered.is_empty();
        }
        let position = std::str::from_utf8(frame.field(b'P')).ok().and_then(|text| text.parse::<usize>().ok());
        let position = position.map(|position| (position + self.offset).to_string()).unwrap_or_default();
        let fields = frame.fields().filter_map(|(code, value)| match code {
            b'P' => Some((code, position.as_bytes())),
            // The context of the proxy's own call may quote its token.
            b'W' if owner == Owner::Proxy => None,
            _ => Some((code, value)),
        });
        let error = Frame::from_fields(b'E', fields);
        let is_clients = matches!(owner, Owner::Client | Owner::ClientUnwarned) || asked == b'S';
        if self.failure.is_some() {
            // Only the first error counts. What follows it fails because of it.
        } else if is_clients && self.interruption.is_none() {
            self.client.push(&error);
            (self.client_failed, self.failure) = (true, Some(Failure::Reported));
        } else {
            self.failure = Some(Failure::Server(error.0));
        }
    }

    /// Lets the client have what the attempt has given, but for its CommandComplete.
    pub fn release(&mut self) {
        self.client.output.extend_from_slice(&std::mem::take(&mut self.held));
        self.spilled = true;
    }

    pub fn begin_attempt(&mut self) {
        (self.held, self.spilled, self.completion) = (BytesMut::new(), false, None);
    }

    pub fn complete(&mut self) {
        self.completion.take().iter().for_each(|frame| self.client.push(frame));
    }
}
