//! Moves messages between a client's side and its database connection, as the queue of replies directs.

use std::sync::Arc;

use sidecar::transaction::{Activity, Failure, Presence, Signal};

use super::connection::Connection;
use super::replies::{Destination, Owner, Status, reply};
use super::side::ClientSide;
use super::upload::Upload;
use super::wire::{Closed, Frame};
use super::{errors, startup};
use crate::Backend;
use crate::calls::Call;

/// Past this, a side is not read until what it sent has been passed on.
const BUFFER_BYTES_GOAL: usize = 64 << 10;
const UNANSWERED_MAX: usize = 4096;

/// What ends an idle wait.
pub enum Turn {
    Message(Frame),
    Signal(Signal),
}

pub struct Conduit {
    pub client: ClientSide,
    pub server: Connection,
    pub presence: Arc<Presence>,
    copying_in: bool,
    pub upload: Upload,
    failure: Option<Failure>,
    /// Why the running statement was cancelled, if the proxy did that.
    pub interruption: Option<Signal>,
    /// A statement that failed may have left the session cached values of a sequence that is dense elsewhere.
    pub may_have_strays: bool,
    /// What the server says unasked is left for later.
    hears_only_answers: bool,
}

impl Conduit {
    pub fn new(login: startup::Login, backend: Backend, presence: Arc<Presence>) -> Self {
        Self {
            client: ClientSide::new(login.client),
            server: Connection::new(login.server, backend, &login.parameters),
            presence,
            copying_in: false,
            upload: Upload::default(),
            failure: None,
            interruption: None,
            may_have_strays: false,
            hears_only_answers: false,
        }
    }

    pub fn status(&self) -> Status {
        self.server.replies.status()
    }

    /// The next row for the proxy, or nothing once all is answered. Then it gives the first error, if there was one.
    pub async fn next_row(&mut self) -> Result<Option<Frame>, Failure> {
        loop {
            if let Some(row) = self.route_replies().await? {
                return Ok(Some(row));
            }
            if self.server.replies.unanswered() == 0 {
                return self.failure.take().map_or(Ok(None), Err);
            }
            let takes_data = self.copying_in && self.pass_copy_data()?;
            // A statement's few replies go out together, once it is done.
            let answers_now = self.copying_in || self.has_output(BUFFER_BYTES_GOAL / 8);
            tokio::select! {
                moved = self.server.socket.transfer(true, true) => moved?,
                moved = self.client.socket.transfer(takes_data, answers_now) => moved?,
                signal = self.presence.signal() => self.interrupt(signal).await,
            }
        }
    }

    pub async fn rows(&mut self, sync: bool) -> Result<Vec<Frame>, Failure> {
        self.server.prompt(sync);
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
        calls.iter().for_each(|call| self.server.call(call, Owner::Proxy));
        self.rows(true).await
    }

    /// Waits until the server is ready, whatever failed on the way.
    pub async fn await_ready(&mut self) -> Result<(), Closed> {
        self.server.prompt(true);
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
            let has_room = self.server.socket.output.len() < BUFFER_BYTES_GOAL
                && self.server.replies.unanswered() < UNANSWERED_MAX;
            if has_room && let Some(frame) = self.client.buffered()? {
                return Ok(Turn::Message(frame));
            }
            if self.server.replies.unanswered() >= UNANSWERED_MAX && self.server.socket.output.is_empty() {
                self.server.prompt(false);
                self.server.socket.flush().await?;
            }
            tokio::select! {
                biased;
                moved = self.client.socket.transfer(has_room, true) => moved?,
                moved = self.server.socket.transfer(true, true) => moved?,
                signal = self.presence.signal() => return Ok(Turn::Signal(signal)),
            }
        }
    }

    /// Stops whatever the server is running, to get it out of the applier's way.
    pub async fn interrupt(&mut self, signal: Signal) {
        if !matches!(self.interruption, Some(Signal::Evict)) {
            self.interruption = Some(signal);
        }
        self.server.cancel(&self.presence.cancel_key).await;
    }

    /// Nothing is written during a commit, which a client that is slow or gone must not hold up.
    fn has_output(&self, bytes: usize) -> bool {
        self.client.socket.output.len() >= bytes && !self.presence.is_committing()
    }

    /// The server asks for a COPY's data. The client is asked only once.
    fn begin_upload(&mut self, request: &Frame) {
        if !std::mem::replace(&mut self.upload.has_begun, true) {
            self.client.push(request);
        }
        self.server.socket.output.extend_from_slice(self.upload.kept().unwrap_or_default());
        self.follow_upload();
    }

    fn follow_upload(&mut self) {
        self.copying_in = !self.upload.has_ended;
        if self.upload.has_ended {
            self.server.prompt(false);
        }
        if self.upload.kept().is_none() && !self.client.has_spilled {
            self.client.release();
            self.presence.set_activity(Activity::Other);
        }
    }

    /// Tells whether more may be read from the client.
    fn pass_copy_data(&mut self) -> Result<bool, Closed> {
        while self.server.socket.output.len() < BUFFER_BYTES_GOAL {
            let Some(frame) = self.client.buffered()? else { return Ok(true) };
            match frame.tag() {
                b'd' | b'c' | b'f' => {
                    self.server.socket.push(&frame);
                    self.upload.add(&frame);
                    self.follow_upload();
                    if !self.copying_in {
                        break;
                    }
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
                self.client.socket.flush().await?;
            }
            if self.hears_only_answers && self.server.replies.unanswered() == 0 {
                return Ok(None);
            }
            let Some(frame) = self.server.socket.buffered(usize::MAX)? else { return Ok(None) };
            if frame.tag() == reply::ERROR && matches!(frame.field(b'V'), b"FATAL" | b"PANIC") {
                // During a commit it would read as "rolled back", which the log may yet belie.
                self.client.part_with(&if self.presence.is_committing() { errors::unknown_outcome() } else { frame });
                return Err(Closed);
            }
            if let Some(row) = self.route(frame)? {
                return Ok(Some(row));
            }
        }
    }

    fn route(&mut self, frame: Frame) -> Result<Option<Frame>, Closed> {
        match self.server.hear(&frame)? {
            Destination::Nowhere => {}
            Destination::Client => self.client.translate(frame).iter().for_each(|frame| self.client.push(frame)),
            Destination::Proxy => return Ok(Some(frame)),
            Destination::Attempt if frame.tag() == reply::COPY_IN => self.begin_upload(&frame),
            Destination::Attempt => {
                if self.client.translate(frame).is_some_and(|frame| self.client.hold(frame)) {
                    self.presence.set_activity(Activity::Other);
                }
            }
            Destination::Error(owner) => {
                self.route_error(&frame, owner, matches!(owner, Owner::Client | Owner::ClientUnwarned));
            }
            Destination::ErrorAtSync(owner) => self.route_error(&frame, owner, true),
        }
        Ok(None)
    }

    fn route_error(&mut self, frame: &Frame, owner: Owner, is_clients: bool) {
        self.copying_in = false;
        let position = std::str::from_utf8(frame.field(b'P')).ok().and_then(|text| text.parse::<usize>().ok());
        let position = position.map(|position| (position + self.client.offset).to_string()).unwrap_or_default();
        let fields = frame.fields().filter_map(|(code, value)| match code {
            b'P' => Some((code, position.as_bytes())),
            // The context of the proxy's own call may quote its token.
            b'W' if owner == Owner::Proxy => None,
            _ => Some((code, value)),
        });
        let error = Frame::from_fields(b'E', fields);
        if self.failure.is_some() {
            // Only the first error counts. What follows it fails because of it.
        } else if is_clients && self.interruption.is_none() {
            self.client.push(&error);
            (self.client.has_failed, self.failure) = (true, Some(Failure::Reported));
        } else {
            self.failure = Some(Failure::Server(error.0));
        }
    }
}
