//! The queue of messages that the server has yet to answer. Each is noted with its owner, and so each reply has a
//! destination. It touches no socket.

use std::collections::VecDeque;

use super::wire::{Closed, Frame};

/// The tags of messages to the server.
pub mod request {
    pub const BIND: u8 = b'B';
    pub const CLOSE: u8 = b'C';
    pub const DESCRIBE: u8 = b'D';
    pub const EXECUTE: u8 = b'E';
    pub const FLUSH: u8 = b'H';
    pub const FUNCTION_CALL: u8 = b'F';
    pub const PARSE: u8 = b'P';
    pub const QUERY: u8 = b'Q';
    pub const SYNC: u8 = b'S';
}

/// The tags of messages from the server.
pub mod reply {
    pub const PARSE_COMPLETE: u8 = b'1';
    pub const BIND_COMPLETE: u8 = b'2';
    pub const CLOSE_COMPLETE: u8 = b'3';
    pub const NOTIFICATION: u8 = b'A';
    pub const COMMAND_COMPLETE: u8 = b'C';
    pub const DATA_ROW: u8 = b'D';
    pub const ERROR: u8 = b'E';
    pub const COPY_IN: u8 = b'G';
    pub const EMPTY_QUERY: u8 = b'I';
    pub const NOTICE: u8 = b'N';
    pub const PARAMETER_STATUS: u8 = b'S';
    pub const ROW_DESCRIPTION: u8 = b'T';
    pub const FUNCTION_RESULT: u8 = b'V';
    pub const COPY_BOTH: u8 = b'W';
    pub const READY: u8 = b'Z';
    pub const NO_DATA: u8 = b'n';
    pub const PORTAL_SUSPENDED: u8 = b's';
}

/// Whose message it is.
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

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Status {
    #[default]
    Idle,
    InTransaction,
    Failed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Destination {
    Nowhere,
    Client,
    /// Held back from the client until its statement is kept.
    Attempt,
    /// A row that the proxy has asked for.
    Proxy,
    /// The session decides who hears of it.
    Error(Owner),
    /// An error that a Sync brought, by committing what the client ran.
    ErrorAtSync(Owner),
}

#[derive(Default)]
pub struct Replies {
    /// The tag and owner of each message that is not yet answered in full.
    unanswered: VecDeque<(u8, Owner)>,
    status: Status,
    is_unsynced: bool,
    has_executed: bool,
    /// After an error, the server ignores everything until Sync.
    is_skipping: bool,
}

impl Replies {
    /// As of the last ReadyForQuery.
    pub fn status(&self) -> Status {
        self.status
    }

    /// Messages have gone since the last Sync, so a transaction may be open whatever the status says.
    pub fn is_unsynced(&self) -> bool {
        self.is_unsynced
    }

    /// An Execute is among those messages.
    pub fn has_executed(&self) -> bool {
        self.has_executed
    }

    pub fn unanswered(&self) -> usize {
        self.unanswered.len()
    }

    /// Notes a message, unless the server would ignore it. Tells whether it is to be sent.
    pub fn expect(&mut self, tag: u8, owner: Owner) -> bool {
        self.is_skipping &= tag != request::SYNC;
        if !self.is_skipping && tag != request::FLUSH {
            self.unanswered.push_back((tag, owner));
            self.is_unsynced = !matches!(tag, request::SYNC | request::QUERY | request::FUNCTION_CALL);
            self.has_executed = self.is_unsynced && (self.has_executed || tag == request::EXECUTE);
        }
        !self.is_skipping
    }

    /// The message that brings the replies so far, if one is needed. Sync also ends the server's implicit transaction,
    /// which Flush leaves open.
    pub fn prompt(&self, may_sync: bool) -> Option<u8> {
        if may_sync && (self.is_unsynced || self.is_skipping) {
            Some(request::SYNC)
        } else {
            self.is_unsynced.then_some(request::FLUSH)
        }
    }

    /// Takes the server's next message. What it says unasked is the client's.
    pub fn hear(&mut self, frame: &Frame) -> Result<Destination, Closed> {
        use reply::*;
        let (asked, owner) = self.unanswered.front().map_or((None, Owner::Client), |(tag, owner)| (Some(*tag), *owner));
        if is_last_reply(asked, frame.tag()) {
            self.unanswered.pop_front();
        }
        Ok(match (frame.tag(), owner) {
            (READY, _) => {
                self.status = match frame.body().u8()? {
                    b'I' => Status::Idle,
                    b'T' => Status::InTransaction,
                    _ => Status::Failed,
                };
                Destination::Nowhere
            }
            (ERROR, _) => match asked {
                Some(request::SYNC) => Destination::ErrorAtSync(owner),
                Some(request::QUERY | request::FUNCTION_CALL) | None => Destination::Error(owner),
                Some(_) => {
                    while self.unanswered.pop_front_if(|(tag, _)| *tag != request::SYNC).is_some() {}
                    self.is_skipping = self.unanswered.is_empty();
                    Destination::Error(owner)
                }
            },
            (PARAMETER_STATUS | NOTIFICATION, _) | (NOTICE, Owner::ProxyAloud) => Destination::Client,
            (NOTICE, Owner::ClientUnwarned) => Destination::Nowhere,
            (DATA_ROW, Owner::Proxy | Owner::ProxyAloud) => Destination::Proxy,
            // That of a function which gives nothing has no bytes.
            (FUNCTION_RESULT, Owner::Proxy) if frame.body().0 != [0; 4] => Destination::Proxy,
            (_, Owner::Proxy | Owner::ProxyAloud) => Destination::Nowhere,
            (_, Owner::Attempt) => Destination::Attempt,
            // The server would take the proxy's next message for data.
            (COPY_IN | COPY_BOTH, _) => return Err(Closed),
            (_, Owner::Client | Owner::ClientUnwarned) => Destination::Client,
        })
    }
}

fn is_last_reply(asked: Option<u8>, tag: u8) -> bool {
    use reply::*;
    matches!(
        (asked, tag),
        (Some(request::PARSE), PARSE_COMPLETE)
            | (Some(request::BIND), BIND_COMPLETE)
            | (Some(request::CLOSE), CLOSE_COMPLETE)
            | (Some(request::DESCRIBE), ROW_DESCRIPTION | NO_DATA)
            | (Some(request::EXECUTE), COMMAND_COMPLETE | EMPTY_QUERY | PORTAL_SUSPENDED)
            | (_, READY)
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A line is `OWNER > tags => those that are sent`, or `< tags => their destinations`, or `? => the prompts`.
    fn play(transcript: &str) {
        let mut replies = Replies::default();
        for line in transcript.lines() {
            let (step, right) = line.split_once("=>").unwrap();
            let said: Vec<String> = match Vec::from_iter(step.split_whitespace())[..] {
                ["?"] => [false, true].map(|sync| char::from(replies.prompt(sync).unwrap_or(b'-')).into()).into(),
                ["<", tags] => {
                    let hear = |tag| replies.hear(&Frame::new(tag, &[b"T"]));
                    tags.bytes().map(hear).map(|to| to.map_or("Closed".into(), |to| format!("{to:?}"))).collect()
                }
                [owner, ">", tags] => {
                    use Owner::*;
                    let owners = [Client, ClientUnwarned, Attempt, Proxy, ProxyAloud];
                    let owner = owners.into_iter().find(|it| format!("{it:?}") == owner).unwrap();
                    vec![tags.chars().filter(|tag| replies.expect(*tag as u8, owner)).collect()]
                }
                _ => panic!("no step {line}"),
            };
            assert_eq!(said.join(" "), right.trim(), "at `{line}`");
        }
        assert_eq!(replies.unanswered(), 0);
    }

    #[test]
    fn each_reply_of_a_pipeline_goes_to_its_owner() {
        play(
            "Client > PBD => PBD
            Proxy > PBE => PBE
            Attempt > E => E
            ? => H S
            Proxy > HS => HS
            ? => - -
            < 12tT => Client Client Client Client
            < 12DNC => Nowhere Nowhere Proxy Nowhere Nowhere
            < NDSAs => Attempt Attempt Client Client Attempt
            < Z => Nowhere
            < NA => Client Client",
        );
    }

    #[test]
    fn an_error_drops_all_up_to_the_next_sync() {
        play(
            "Client > PBE => PBE
            < 1E => Client Error(Client)
            Proxy > PBEH =>
            ? => H S
            Proxy > S => S
            Attempt > BESBE => BESBE
            < ZEZ2C => Nowhere Error(Attempt) Nowhere Attempt Attempt",
        );
    }

    #[test]
    fn a_query_and_a_sync_are_answered_even_after_an_error() {
        play(
            "ClientUnwarned > Q => Q
            ProxyAloud > E => E
            Proxy > S => S
            < NEZ => Nowhere Error(ClientUnwarned) Nowhere
            < NC => Client Nowhere
            < EZ => ErrorAtSync(Proxy) Nowhere",
        );
    }

    #[test]
    fn a_function_call_is_answered_like_a_query_unless_an_error_came_before() {
        play(
            "Proxy > FF => FF
            ? => - -
            < EZVZ => Error(Proxy) Nowhere Proxy Nowhere
            Attempt > E => E
            Proxy > F => F
            < E => Error(Attempt)
            ? => - S",
        );
    }

    #[test]
    fn only_an_attempt_may_begin_a_copy() {
        play(
            "Attempt > Q => Q
            Client > Q => Q
            < GCZGZ => Attempt Attempt Nowhere Closed Nowhere",
        );
    }
}
