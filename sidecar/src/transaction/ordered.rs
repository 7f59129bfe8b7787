//! The path of a transaction that names its keys and cannot be rolled back: pin, log, and let the applier run it.

use std::time::Instant;

use bytes::Bytes;
use colorstore::{Need, Patience, TableId};
use protocol::{Part, Path, Seal, Step};

use super::commit::{Client, WHOLE_PART_BYTES_MAX};
use super::{Activity, Failure, Transaction};

impl Transaction {
    /// Another of the same session, which may be under way beside this one.
    pub fn sibling(&self) -> Self {
        let mut sibling = Self::new(self.region.clone(), self.presence.clone(), self.bytes_max);
        sibling.client = self.client;
        sibling
    }

    /// Pins all of its keys at once.
    pub async fn pin_all(&mut self, mut needs: Vec<Need>) -> Result<(), Failure> {
        if needs.is_empty() {
            needs.push(crate::engine::region_key(self.region.number));
        }
        self.pin(needs, Patience::Wait, Activity::Waiting).await?;
        self.rely_on_pins()
    }

    /// Returns once it has its place in the log, so that the session's next transaction comes after it.
    pub async fn submit(&mut self, changes: Bytes, tables: Option<Vec<TableId>>) -> Result<(), Failure> {
        self.check()?;
        self.check_size(changes.len() as u64, changes.len(), WHOLE_PART_BYTES_MAX)?;
        self.tally.note_write();
        self.statement_began = Instant::now();
        let id = self.id();
        self.follow_statement();
        let seal = Some(Seal { path: Path::Ordered { tables }, client: self.client.into() });
        self.region.hand_in(id, Part { changes, features: self.features, fragment_bytes: self.fragment_bytes(), seal });
        match self.next_step(id, &mut Client::MayHearRollback, async {}).await {
            Step::MoveOn => Ok(()),
            Step::RollBack => Err(Failure::LostPins),
            step => unreachable!("{step:?} does not follow the last part of an ordered transaction"),
        }
    }

    /// Returns once the applier has run it and every fresh read will see it. In an outage, `disown` runs first.
    pub async fn acknowledgement(&mut self, disown: impl Future<Output = ()>) -> Result<(), Failure> {
        let id = self.id();
        match self.next_step(id, &mut Client::AwaitsLog, disown).await {
            Step::Acknowledge => {}
            Step::RollBack => return Err(Failure::LostPins),
            step => unreachable!("{step:?} does not follow the proposal of an ordered transaction"),
        }
        self.charge_commit(self.statement_began.elapsed(), self.tally.keys_took);
        Ok(())
    }
}
