//! The server's transaction on a client's connection.

use sidecar::transaction::Failure;

use super::conduit::Conduit;
use crate::calls::{self, Frame};
use crate::capture::Forecast;

#[derive(Default)]
pub struct Block {
    pub frame: Option<Frame>,
    /// The SET TRANSACTION statements that hold for it. Each start uses them up, so a restart says them again.
    pub characteristics: Vec<Vec<u8>>,
    /// If it differs from the session's level.
    pub is_serializable: Option<bool>,
    pub holds_serial_key: bool,
    /// It has something that a restart would lose: a snapshot, a lock, a savepoint.
    pub has_run: bool,
    /// The triggers have been given the marker, so they let it write.
    pub may_have_written: bool,
    pub forecast: Forecast,
}

impl Block {
    pub async fn begin(&mut self, conduit: &mut Conduit<'_>, frame: Frame) -> Result<(), Failure> {
        self.queue_begin(conduit, frame);
        conduit.server.answers(drop).await
    }

    pub fn queue_begin(&mut self, conduit: &mut Conduit<'_>, frame: Frame) {
        if conduit.server.is_in_transaction() {
            // With autocommit off, a statement that the proxy passed on began one. It can have written nothing.
            conduit.server.send(Frame::Plain.finish(true));
        }
        self.characteristics.iter().for_each(|sql| conduit.server.send(sql));
        self.frame = Some(frame);
        conduit.server.send(frame.begin());
    }

    pub async fn ensure(&mut self, conduit: &mut Conduit<'_>) -> Result<(), Failure> {
        if self.frame.is_some() { Ok(()) } else { self.begin(conduit, Frame::Xa(rand::random())).await }
    }

    /// Leaves what the next start needs.
    pub async fn roll_back(&mut self, conduit: &mut Conduit<'_>) -> Result<(), Failure> {
        let Some(frame) = self.frame.take() else { return Ok(()) };
        (self.has_run, self.may_have_written, self.forecast) = (false, false, Forecast::default());
        if frame == Frame::Brief {
            // Turning autocommit on would commit whatever a rollback that failed has left.
            conduit.server.run(frame.finish(false)).await.map_err(|_| Failure::Disconnected)?;
            return conduit.server.run(frame.finish(true)).await.map_err(|_| Failure::Disconnected);
        }
        // Both fail harmlessly if the server has rolled it back already.
        conduit.server.send(frame.settle());
        conduit.server.send(frame.finish(false));
        match conduit.server.run(calls::FORGET_MARKER).await {
            Ok(()) | Err(Failure::Server(_)) if !conduit.server.is_in_transaction() => Ok(()),
            _ => Err(Failure::Disconnected),
        }
    }
}
