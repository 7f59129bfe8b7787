//! A session's connection to the database, and the proxy's own statements on it. It knows nothing of the client's socket.

use mysql_async::consts::StatusFlags as Status;
use sidecar::transaction::Failure;

use super::wire::{self, ERROR, Ending, OK, Wire};
use crate::Row;

pub struct Connection {
    pub wire: Wire,
    /// As of the last reply.
    pub status: Status,
    /// How many of the proxy's statements are queued.
    unanswered: usize,
}

impl Connection {
    pub fn new(wire: Wire) -> Self {
        Self { wire, status: Status::SERVER_STATUS_AUTOCOMMIT, unanswered: 0 }
    }

    pub fn autocommits(&self) -> bool {
        self.status.contains(Status::SERVER_STATUS_AUTOCOMMIT)
    }

    pub fn is_in_transaction(&self) -> bool {
        self.status.contains(Status::SERVER_STATUS_IN_TRANS)
    }

    /// Queues one of the proxy's own statements.
    pub fn send(&mut self, sql: impl AsRef<[u8]>) {
        self.wire.command(&wire::query(sql.as_ref()));
        self.unanswered += 1;
    }

    /// Reads the replies to all that is queued, and gives each row to `take`. Fails with the first error.
    pub async fn answers(&mut self, mut take: impl FnMut(Row)) -> Result<(), Failure> {
        self.wire.flush().await?;
        let mut error = None;
        for _ in 0..std::mem::take(&mut self.unanswered) {
            let mut packet = self.wire.read().await?;
            if !matches!(packet.first(), Some(&OK | &ERROR)) {
                while !wire::is_eof(&packet) && packet.first() != Some(&ERROR) {
                    packet = self.wire.read().await?;
                }
                while packet.first() != Some(&ERROR) {
                    packet = self.wire.read().await?;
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
}
