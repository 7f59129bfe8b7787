//! The reply to a client's command, as far as it has not gone out. It touches no socket.

use bytes::Bytes;
use mysql_async::consts::StatusFlags as Status;

use super::wire::{self, Ending};

/// A larger reply is streamed, and its statement can no longer be run again.
const HELD_BYTES_MAX: usize = 8 << 20;

const IN_TRANSACTION: Status = Status::SERVER_STATUS_IN_TRANS.union(Status::SERVER_STATUS_IN_TRANS_READONLY);
/// These describe the session, not the statement.
const SESSION_STATUS: Status =
    IN_TRANSACTION.union(Status::SERVER_STATUS_AUTOCOMMIT).union(Status::SERVER_STATUS_NO_BACKSLASH_ESCAPES);

#[derive(Default)]
pub struct Reply {
    held: Vec<Bytes>,
    held_bytes: usize,
    /// The packet that ends it. Only [`Reply::take_last`] lets that go.
    pub last: Option<Bytes>,
    /// It may still be taken back.
    pub is_holding: bool,
    /// The transaction is the proxy's, around a statement that commits by itself.
    pub hides_transaction: bool,
    /// Another statement of the batch follows this one.
    pub has_more: bool,
}

impl Reply {
    pub fn error_code(&self) -> Option<u16> {
        wire::error_code(self.last.as_deref()?)
    }

    pub fn add(&mut self, packet: Bytes) {
        self.held_bytes += packet.len() + size_of::<Bytes>();
        self.held.push(packet);
        self.is_holding &= self.held_bytes <= HELD_BYTES_MAX;
    }

    /// An OK or EOF packet in the middle of it, as the client is to see that.
    pub fn inner_ending(&self, packet: Bytes, ending: Ending) -> Bytes {
        let hidden = if self.hides_transaction { IN_TRANSACTION } else { Status::empty() };
        let more = if self.has_more { Status::SERVER_MORE_RESULTS_EXISTS } else { Status::empty() };
        let own = if self.hides_transaction { Status::SERVER_STATUS_AUTOCOMMIT } else { Status::empty() };
        ending.with_status(packet, ending.status.difference(hidden) | own | more)
    }

    /// All so far, but for the last packet.
    pub fn release(&mut self) -> impl Iterator<Item = Bytes> {
        self.held_bytes = 0;
        self.held.drain(..)
    }

    /// Forgets it, as far as it was held.
    pub fn discard(&mut self) {
        (self.held, self.held_bytes, self.last) = Default::default();
    }

    /// The last packet, with the status that the session has now. The proxy may have committed since the server sent it.
    pub fn take_last(&mut self, session: Status) -> Option<Bytes> {
        let (has_more, last) = (std::mem::take(&mut self.has_more), self.last.take()?);
        let Some(ending) = Ending::of(&last) else { return Some(last) };
        let mut status = ending.status.difference(SESSION_STATUS) | session.intersection(SESSION_STATUS);
        status.set(Status::SERVER_MORE_RESULTS_EXISTS, has_more);
        Some(ending.with_status(last, status))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const IN_A_TRANSACTION: Bytes = Bytes::from_static(b"\0\x01\0\x03\0\0\0");

    fn status(packet: &[u8]) -> Status {
        Ending::of(packet).unwrap().status
    }

    #[test]
    fn it_can_be_taken_back_until_it_is_too_large() {
        let mut reply = Reply { is_holding: true, ..Reply::default() };
        reply.add(vec![0; HELD_BYTES_MAX / 2].into());
        reply.discard();
        reply.add(vec![1; HELD_BYTES_MAX / 2].into());
        assert!(reply.is_holding);
        reply.add(vec![2; HELD_BYTES_MAX / 2].into());
        assert!(!reply.is_holding);
        assert_eq!(Vec::from_iter(reply.release().map(|packet| packet[0])), [1, 2]);
    }

    #[test]
    fn the_client_never_sees_the_proxys_own_transaction() {
        let mut reply =
            Reply { hides_transaction: true, has_more: true, last: Some(IN_A_TRANSACTION), ..Reply::default() };
        let right = Status::SERVER_STATUS_AUTOCOMMIT | Status::SERVER_MORE_RESULTS_EXISTS;
        assert_eq!(status(&reply.inner_ending(IN_A_TRANSACTION, Ending::of(&IN_A_TRANSACTION).unwrap())), right);
        assert_eq!(status(&reply.take_last(Status::SERVER_STATUS_AUTOCOMMIT).unwrap()), right);
        assert!(!reply.has_more && reply.take_last(Status::empty()).is_none());
    }
}
