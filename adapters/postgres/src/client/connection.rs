//! A session's connection to the database. It knows nothing of the client's socket.

use super::replies::{Destination, Owner, Replies, reply};
use super::startup;
use super::wire::{self, Closed, Frame, Socket};
use crate::Backend;
use crate::calls::{Call, DirectCall};
use crate::statement::Dialect;

/// In these, a byte that looks like a quote or a backslash may be half of a character.
const UNREADABLE_ENCODINGS: [&[u8]; 7] = [b"SJIS", b"SHIFT_JIS_2004", b"BIG5", b"GBK", b"UHC", b"GB18030", b"JOHAB"];

pub struct Connection {
    pub socket: Socket,
    pub replies: Replies,
    pub dialect: Dialect,
    pub has_readable_encoding: bool,
    backend: Backend,
}

impl Connection {
    /// `parameters` are what the server has reported during the login.
    pub fn new(socket: Socket, backend: Backend, parameters: &[Frame]) -> Self {
        let dialect = Dialect { utf8: true, standard_strings: true };
        let mut connection =
            Self { socket, replies: Replies::default(), dialect, has_readable_encoding: true, backend };
        parameters.iter().for_each(|parameter| connection.note_parameter(parameter));
        connection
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
        if self.replies.expect(frame.tag(), owner) {
            self.socket.push(frame);
        }
    }

    /// Queues one of the proxy's own statements. An error may have left the last one's name in use.
    pub fn call(&mut self, call: &Call, owner: Owner) {
        let closes = wire::close_own();
        closes.iter().chain(&wire::call(call)).chain(&closes).for_each(|frame| self.send(frame, owner));
    }

    pub fn call_directly(&mut self, call: &DirectCall) {
        self.send(&wire::direct_call(call), Owner::Proxy);
    }

    /// As [`Self::call`], for one whose result is `owner`'s.
    pub fn call_for(&mut self, call: &Call, owner: Owner) {
        let (closes, [parse, bind, execute]) = (wire::close_own(), wire::call(call));
        closes.iter().chain([&parse, &bind]).for_each(|frame| self.send(frame, Owner::Proxy));
        self.send(&execute, owner);
        closes.iter().for_each(|frame| self.send(frame, Owner::Proxy));
    }

    /// See [`Replies::prompt`].
    pub fn prompt(&mut self, may_sync: bool) {
        if let Some(tag) = self.replies.prompt(may_sync) {
            self.send(&Frame::new(tag, &[]), Owner::Proxy);
        }
    }

    pub fn hear(&mut self, frame: &Frame) -> Result<Destination, Closed> {
        if frame.tag() == reply::PARAMETER_STATUS {
            self.note_parameter(frame);
        }
        self.replies.hear(frame)
    }

    /// Stops what the server is running, if it runs anything.
    pub async fn cancel(&self, key: &[u8]) {
        if self.replies.unanswered() > 0 {
            Box::pin(startup::cancel(&self.backend, key)).await;
        }
    }
}
