//! The client's side of a session: its socket, and the result that is held back from it. It knows nothing of the
//! database's connection.

use bytes::BytesMut;

use super::errors;
use super::replies::reply;
use super::wire::{CLIENT_MESSAGE_BYTES_MAX, Closed, Frame, Socket};

/// A larger result is streamed, and its statement can no longer be run again.
const HELD_BYTES_MAX: usize = 8 << 20;

pub struct ClientSide {
    pub socket: Socket,
    /// It has had an error since its last Sync or Query.
    pub has_failed: bool,
    /// How many of its Parse and Close messages have succeeded.
    pub definitions_done: usize,
    /// Where the running statement begins in its string, in characters.
    pub offset: usize,
    held: BytesMut,
    /// Part of the attempt's result has gone out.
    pub has_spilled: bool,
    /// The attempt's CommandComplete, which may have to wait for the commit.
    pub completion: Option<Frame>,
    /// It has sent a FunctionCall, and takes a row's value for the answer.
    pub awaits_value: bool,
}

impl ClientSide {
    pub fn new(socket: Socket) -> Self {
        let held = BytesMut::new();
        Self {
            socket,
            has_failed: false,
            definitions_done: 0,
            offset: 0,
            held,
            has_spilled: false,
            completion: None,
            awaits_value: false,
        }
    }

    /// A reply as the client expects it, if it does.
    pub fn translate(&self, frame: Frame) -> Option<Frame> {
        match frame.tag() {
            reply::DATA_ROW if self.awaits_value => {
                Some(Frame::new(reply::FUNCTION_RESULT, &[frame.body().0.get(2..)?]))
            }
            reply::COMMAND_COMPLETE if self.awaits_value => None,
            _ => Some(frame),
        }
    }

    /// Its next message, if all of that has arrived.
    pub fn buffered(&mut self) -> Result<Option<Frame>, Closed> {
        self.socket.buffered(CLIENT_MESSAGE_BYTES_MAX).inspect_err(|_| {
            let message =
                format!("rowhome: a message is malformed, or longer than {} MB", CLIENT_MESSAGE_BYTES_MAX >> 20);
            self.part_with(&errors::fatal("08P01", &message, "Send large data in parts, or by COPY."));
        })
    }

    pub fn push(&mut self, frame: &Frame) {
        self.definitions_done += usize::from(matches!(frame.tag(), reply::PARSE_COMPLETE | reply::CLOSE_COMPLETE));
        self.socket.push(frame);
    }

    /// Sends the last words, as far as they fit at once.
    pub fn part_with(&mut self, error: &Frame) {
        self.socket.push(error);
        self.socket.part();
    }

    pub fn begin_attempt(&mut self) {
        (self.held, self.has_spilled, self.completion) = (BytesMut::new(), false, None);
    }

    /// Takes a piece of the attempt's result. Tells whether that has just made it spill.
    pub fn hold(&mut self, frame: Frame) -> bool {
        if frame.tag() == reply::COMMAND_COMPLETE {
            self.completion = Some(frame);
        } else if self.has_spilled {
            self.socket.push(&frame);
        } else {
            self.held.extend_from_slice(&frame.0);
            if self.held.len() > HELD_BYTES_MAX {
                self.release();
                return true;
            }
        }
        false
    }

    /// Lets it have what the attempt has given, but for its CommandComplete.
    pub fn release(&mut self) {
        self.socket.output.extend_from_slice(&std::mem::take(&mut self.held));
        self.has_spilled = true;
    }

    pub fn complete(&mut self) {
        if let Some(completion) = self.completion.take() {
            self.socket.push(&completion);
        }
    }
}
