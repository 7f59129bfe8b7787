//! Charges each round trip to the statement that caused it, and tells by which path a transaction committed.

use std::sync::Arc;
use std::time::Duration;

use colorstore::{Need, PinMark, TxnId};
use tokio::sync::OwnedSemaphorePermit;

use super::{Failure, Transaction};
use crate::engine::{Basis, Outlined, Purpose};
use crate::metrics::Path;
use crate::region::Asked;
use crate::shapes::{Cause, QUEUE_TIME_MAX};

#[derive(Default)]
pub(super) struct Tally {
    statement: Option<Arc<dyn Outlined>>,
    /// The commit is charged to the last statement that may have written.
    writer: Option<Arc<dyn Outlined>>,
    /// The new values among the keys that are asked for next.
    new_values: Vec<Vec<u8>>,
    path: Path,
    pub keys_took: Duration,
}

impl Tally {
    pub fn note_write(&mut self) {
        self.writer.clone_from(&self.statement);
    }

    pub fn note_keys(&mut self, keys: &[(Basis, Need)]) {
        let claims = keys.iter().filter(|(basis, _)| *basis == Basis::Claim);
        self.new_values = claims.map(|(_, need)| need.range.start.clone()).collect();
    }

    pub fn end_transaction(&mut self) {
        *self = Self { statement: self.statement.take(), ..Self::default() };
    }

    /// Why these keys would cost a round trip. Those that are all here can only queue behind another region.
    pub fn cause(&self, asked: &Asked) -> Option<Cause> {
        let need = asked.need.as_ref()?;
        Some(match Purpose::of(need) {
            Purpose::Housekeeping => return None,
            Purpose::Serializable => Cause::Serializable,
            Purpose::Schema => Cause::Schema,
            Purpose::Lock => Cause::Lock,
            Purpose::Reference => Cause::Reference,
            Purpose::WholeTable => Cause::WholeTable,
            Purpose::Row if asked.was_here => Cause::Borrow,
            Purpose::Row if self.new_values.contains(&need.range.start) => Cause::NewValue,
            Purpose::Row => Cause::Move,
        })
    }
}

impl Transaction {
    /// What is waited for from now on is this statement's doing.
    pub fn attribute(&mut self, statement: Arc<dyn Outlined>) {
        self.tally.statement = Some(statement);
    }

    /// Logs that a statement begins, by its shape, which holds none of its values.
    pub(super) fn follow_statement(&mut self) {
        let statement = &self.tally.statement;
        if tracing::enabled!(target: "rowhome::txn", tracing::Level::DEBUG) {
            let (shape, id) = (statement.as_ref().map(|it| it.outline().text.clone()), self.id());
            protocol::follow!(self.region.marker(id), shape, "runs a statement");
        }
    }

    /// An idle session keeps no statement, which may be large.
    pub fn rest(&mut self) {
        (self.tally.statement, self.outlook) = Default::default();
    }

    /// Waits for the statement's turn, if its shape has a cap. The turn lasts until it is dropped.
    pub async fn take_turn(&mut self) -> Result<Option<OwnedSemaphorePermit>, Failure> {
        let region = self.region.clone();
        let statement = self.tally.statement.as_ref().filter(|_| !region.shapes.caps.is_empty());
        match statement.map(|it| it.outline().id).filter(|id| region.shapes.caps.has(*id)) {
            Some(id) => self.wait(region.shapes.caps.turn(id, QUEUE_TIME_MAX), None).await?.map_err(Failure::Capped),
            None => Ok(None),
        }
    }

    pub(super) fn charge(&self, cause: Cause, waited: Duration) {
        if let Some(statement) = &self.tally.statement {
            self.region.metrics.round_trips.with_label_values(&[cause.name()]).inc();
            self.region.shapes.charge(statement.outline(), cause, waited);
        }
    }

    /// Whether keys move or are borrowed is known only once they are here.
    pub(super) fn charge_keys(&mut self, (id, mark): (TxnId, PinMark), cause: Cause, waited: Duration) {
        let borrows = cause == Cause::Borrow || self.region.has_borrowed_since(id, mark);
        self.tally.path = self.tally.path.max(if borrows { Path::Borrow } else { Path::Recolor });
        self.tally.keys_took += waited;
        self.charge(if borrows && cause == Cause::Move { Cause::Borrow } else { cause }, waited);
    }

    /// They are the doing of its writes, though its commit waits for them.
    pub(super) fn charge_ventures(&mut self, waited: Duration) {
        self.region.metrics.key_wait_seconds.observe(waited.as_secs_f64());
        self.tally.path = self.tally.path.max(Path::Recolor);
        if let Some(writer) = &self.tally.writer {
            self.region.metrics.round_trips.with_label_values(&[Cause::Move.name()]).inc();
            self.region.shapes.charge(writer.outline(), Cause::Move, waited);
        }
    }

    pub(super) fn charge_commit(&self, took: Duration, keys_took: Duration) {
        self.region.metrics.commit_seconds.observe(took.as_secs_f64());
        if let Some(writer) = &self.tally.writer {
            self.region.metrics.count_commit(self.tally.path, took + keys_took);
            self.region.shapes.charge(writer.outline(), Cause::Commit, took);
        }
    }
}
