//! The transaction path's steps for a commit: of a client's transaction, and of a schema change.

use sidecar::engine::{Features, Part, Sealed};
use sidecar::transaction::{Commit, Failure};
use tokio::io::AsyncWriteExt;

use super::conduit::Conduit;
use super::errors;
use crate::calls::{self, Frame};
use crate::capture::Forecast;
use crate::gate::Pass;
use crate::schema::{Stage, Verdict};
use crate::{Cursor, Drain};

async fn disown(conduit: &mut Conduit<'_>) {
    conduit.fail(errors::unknown_outcome());
    conduit.conclude();
    // A client that does not read must not hold the commit up.
    let _ = tokio::time::timeout(std::time::Duration::from_millis(100), conduit.client.flush()).await;
    let _ = conduit.client.stream.shutdown().await;
}

pub struct Ending<'a, 'c> {
    pub conduit: &'a mut Conduit<'c>,
    pub pass: &'a Pass,
    pub cursor: &'a mut Cursor,
    pub frame: Frame,
    pub may_have_written: bool,
    pub announced: Features,
    pub forecast: Forecast,
    pub drain: Option<Drain<'c>>,
    pub is_settled: bool,
}

impl Commit for Ending<'_, '_> {
    fn seal(&mut self, marker: u64) {
        let forecast = std::mem::take(&mut self.forecast);
        self.drain = self
            .may_have_written
            .then(|| Drain::new(self.conduit.database, *self.cursor, marker, self.announced, forecast));
    }

    async fn next_part(&mut self) -> Result<(Part, Option<Sealed>), Failure> {
        let Some(drain) = &mut self.drain else { return Ok((Part::default(), Some(Sealed::default()))) };
        let (part, is_last) = drain.next_part().await?;
        Ok((part, is_last.then(Sealed::default)))
    }

    async fn confirm(&mut self) -> Result<(), Failure> {
        if self.drain.as_ref().is_some_and(|drain| !self.pass.may_have_written(&drain.tables)) {
            return Err(Failure::Conflict);
        }
        self.is_settled = true;
        match self.conduit.server.run(self.frame.settle()).await {
            Err(Failure::Server(_)) => Err(Failure::Deadlock),
            Ok(()) if !self.conduit.server.is_in_transaction() => Err(Failure::Deadlock),
            outcome => outcome,
        }
    }

    async fn confirm_unasked(&mut self) -> Result<(), Failure> {
        match &self.drain {
            Some(drain) if drain.has_seen_it_alive() && self.pass.may_have_written(&drain.tables) => {
                // It goes out with the commit.
                if self.frame != Frame::Brief {
                    self.conduit.server.send(self.frame.settle());
                }
                self.is_settled = true;
                Ok(())
            }
            _ => self.confirm().await,
        }
    }

    async fn commit(&mut self) -> Result<(), Failure> {
        // A brief one that changed nothing may never have begun.
        if !self.is_settled && self.frame != Frame::Brief {
            self.confirm().await?;
        }
        self.conduit.server.send(self.frame.finish(true));
        if self.frame != Frame::Brief {
            self.conduit.server.send(calls::FORGET_MARKER);
        }
        self.conduit.server.answers(drop).await?;
        self.drain.iter().for_each(|drain| drain.committed(self.cursor));
        Ok(())
    }

    async fn disown(&mut self) {
        disown(self.conduit).await;
    }
}

/// A schema change has no transaction in the client's connection. What commits here is the intent to run it.
pub struct Intent<'a, 'c> {
    pub conduit: &'a mut Conduit<'c>,
    pub stage: &'a mut Stage<'c>,
    pub verdict: &'a Verdict,
    pub marker: u64,
}

impl Commit for Intent<'_, '_> {
    fn seal(&mut self, marker: u64) {
        self.marker = marker;
    }

    async fn next_part(&mut self) -> Result<(Part, Option<Sealed>), Failure> {
        Ok((
            Part { changes: self.verdict.changes(), features: self.verdict.features(), ..Part::default() },
            Some(Sealed { alters_schema: true, ..Sealed::default() }),
        ))
    }

    async fn confirm(&mut self) -> Result<(), Failure> {
        self.conduit.server.run(calls::NOTHING).await
    }

    /// It has no transaction in the server that could have ended.
    async fn confirm_unasked(&mut self) -> Result<(), Failure> {
        Ok(())
    }

    async fn commit(&mut self) -> Result<(), Failure> {
        Ok(self.stage.commit(self.verdict, self.marker).await?)
    }

    async fn disown(&mut self) {
        disown(self.conduit).await;
    }
}
