//! Holds the sequences that a statement may draw from, and logs how far it has moved them.
//!
//! That is an errand, which commits whatever becomes of the client's transaction. So no value is given twice, and a
//! transaction holds no sequence between its statements.

use std::sync::Arc;

use prost::Message as _;
use sidecar::engine::{Basis, Features, Part, Plan, RowWait, Sealed};
use sidecar::transaction::{Commit, Failure, Transaction};

use super::session::Session;
use crate::capture::markers::{Notes, insert_bare};
use crate::changes::Changes;
use crate::sequences::{self, Position, Sequence};
use crate::statement::Reach;
use crate::{Catalog, Mysql, Name};

pub struct Drawing {
    errand: Transaction,
    sequences: Vec<(Name, Arc<Sequence>)>,
}

struct Ending<'a> {
    database: &'a Mysql,
    positions: &'a [Position],
    marker: u64,
}

impl Session<'_> {
    /// Nothing if it can draw from none.
    pub async fn take_sequences(
        &mut self,
        reach: &Reach,
        catalog: &Catalog,
        plan: &Plan,
    ) -> Result<Option<Drawing>, Failure> {
        let sequences = Vec::from_iter(reach.sequences(catalog).map(|it| (it.clone(), catalog.sequences[it].clone())));
        if sequences.is_empty() {
            return Ok(None);
        }
        // Whoever has its rows may be about to draw.
        if plan.row_wait == RowWait::Wait {
            Box::pin(self.transaction.pin_all(plan.keys.iter().map(|(_, need)| need.clone()).collect())).await?;
        }
        let mut errand = self.transaction.sibling();
        errand.preferences = self.transaction.preferences.clone();
        errand.require(Features::MYSQL_3)?;
        Box::pin(errand.pin_all(sequences.iter().map(|(name, _)| sequences::key(name)).collect())).await?;
        Ok(Some(Drawing { errand, sequences }))
    }

    /// If this fails, the transaction must end, since it may have stored values that another region will give again.
    pub async fn log_positions(&mut self, Drawing { mut errand, sequences }: Drawing) -> Result<(), Failure> {
        let (database, mut positions, mut moved) = (&self.life.database, Vec::new(), Vec::new());
        for (name, sequence) in &sequences {
            let position = Position::read(&mut *database.shared.reserve.readers.lend().await?, name).await?;
            if sequence.logged.lock().as_ref() != Some(&position) {
                positions.push(position);
                moved.push(sequence);
            }
        }
        if !positions.is_empty() {
            let outcome = errand.commit(&mut Ending { database, positions: &positions, marker: 0 }, false).await;
            outcome.map_err(
                |failure| if matches!(failure, Failure::Disconnected) { failure } else { Failure::LostPins },
            )?;
        }
        moved.into_iter().zip(positions).for_each(|(sequence, position)| *sequence.logged.lock() = Some(position));
        Ok(())
    }
}

impl Commit for Ending<'_> {
    fn seal(&mut self, marker: u64) {
        self.marker = marker;
    }

    async fn next_part(&mut self) -> Result<(Part, Option<Sealed>), Failure> {
        let keys = self.positions.iter().map(|it| (Basis::Check, sequences::key(&it.sequence))).collect();
        let changes = Changes { positions: self.positions.to_vec(), ..Changes::default() }.encode_to_vec().into();
        Ok((Part { changes, keys, features: Features::MYSQL_3 }, Some(Sealed::default())))
    }

    /// The sequences have moved for good already.
    async fn confirm(&mut self) -> Result<(), Failure> {
        Ok(())
    }

    async fn commit(&mut self) -> Result<(), Failure> {
        let shared = &self.database.shared;
        let sql = format!("start transaction read write; {}; commit", insert_bare(&[self.marker]));
        shared.reserve.errands.lend().await?.run(sql).await?;
        shared.markers.add(Some(self.marker), Notes::new(0, self.marker));
        Ok(())
    }

    /// Its client has sent nothing that is in doubt, and waits on.
    async fn disown(&mut self) {}
}
