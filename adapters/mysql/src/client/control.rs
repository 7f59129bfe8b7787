//! Begins and ends transactions. The client's own BEGIN and COMMIT never reach the server.

use colorstore::Sight;
use sidecar::engine::ConnectionId;
use sidecar::transaction::{Failure, Signal};

use super::block::Block;
use super::conduit::Request;
use super::ending::Ending;
use super::errors;
use super::session::Session;
use super::wire::PLAIN_OK;
use crate::calls::{self, Frame};
use crate::statement::{Parameters, Span, Statement};

impl Session<'_> {
    fn end(&mut self) {
        (self.block, self.conduit.reply.hides_transaction) = (Block::default(), false);
        self.transaction.end();
        self.pass.leave();
    }

    pub async fn roll_back(&mut self) -> Result<(), Failure> {
        self.block.roll_back(&mut self.conduit).await?;
        self.end();
        Ok(())
    }

    /// Commits what is open, if anything is. After a failure nothing is.
    pub async fn commit(&mut self) -> Result<(), Failure> {
        let Some(frame) = self.block.frame else { return Ok(()) };
        // An eviction that the command has heard must not be reported after its commit.
        if matches!(self.conduit.interruption, Some(Signal::Evict)) {
            return self.roll_back().await.and(Err(Failure::Evicted));
        }
        let (version, lifts) = (self.life.database.version(), self.settings.has_limits && self.block.may_have_written);
        if lifts && let Err(failure) = self.conduit.server.run(calls::lift_limits(version)).await {
            return self.roll_back().await.and(Err(failure));
        }
        let (conduit, pass, cursor, may_have_written) =
            (&mut self.conduit, &self.pass, &mut self.cursor, self.block.may_have_written);
        let (announced, mut forecast) = (self.life.region.features(), std::mem::take(&mut self.block.forecast));
        forecast.patience = self.life.region.gathering_gap();
        let mut ending = Ending {
            conduit,
            pass,
            cursor,
            frame,
            may_have_written,
            announced,
            forecast,
            drain: None,
            is_settled: false,
        };
        let outcome = match Box::pin(self.transaction.commit(&mut ending, false)).await {
            Ok(()) => {
                self.end();
                Ok(())
            }
            // The log may have it.
            Err(Failure::Disconnected) => return Err(Failure::Disconnected),
            Err(failure) => self.roll_back().await.and(Err(failure)),
        };
        if lifts {
            // The limits themselves may cut this short, which is no failure of the commit.
            match self.conduit.server.run(calls::restore_limits(version)).await {
                Ok(()) | Err(Failure::Server(_)) => {}
                Err(failure) => return Err(failure),
            }
        }
        outcome
    }

    /// For a statement that the proxy has carried out itself.
    pub fn acknowledge(&mut self) {
        self.conduit.reply.discard();
        self.conduit.reply.last = Some(PLAIN_OK);
        if !self.life.database.version().is_mariadb() {
            self.conduit.trace.warnings = None;
        }
    }

    pub async fn begin(&mut self, read_only: Option<bool>, snapshot: bool) -> Result<(), Failure> {
        self.commit().await?;
        self.table_locks = None;
        if snapshot {
            self.let_changes_finish().await?;
            self.take_serial_key().await?;
            self.transaction.refresh(&Sight::All).await?;
            self.block.has_run = true;
        }
        self.block.characteristics.extend(read_only.map(|read_only| calls::set_access(read_only).into()));
        let frame = if snapshot { Frame::Plain } else { Frame::Xa(rand::random()) };
        if let Err(failure) = self.block.begin(&mut self.conduit, frame).await {
            return self.roll_back().await.and(Err(failure));
        }
        self.transaction.announce();
        self.acknowledge();
        Ok(())
    }

    pub async fn finish(&mut self, commit: bool, chain: Option<bool>, release: Option<bool>) -> Result<(), Failure> {
        let (characteristics, is_serializable) = (self.block.characteristics.clone(), self.block.is_serializable);
        match (self.block.frame, commit) {
            (None, _) => {
                self.conduit.server.run(Frame::Plain.finish(commit)).await?;
                self.end();
            }
            (_, true) => self.commit().await?,
            (_, false) => self.roll_back().await?,
        }
        self.is_leaving = release.unwrap_or(self.settings.releases);
        if chain.unwrap_or(self.settings.chains) {
            self.block = Block { characteristics, is_serializable, ..Block::default() };
            self.block.ensure(&mut self.conduit).await?;
        }
        self.acknowledge();
        Ok(())
    }

    /// Gives the values of a client's expressions, as text in `charset`.
    pub async fn evaluate(
        &mut self,
        statement: &Statement,
        spans: &[Span],
        parameters: &Parameters,
        charset: &str,
    ) -> Result<crate::Row, Failure> {
        let texts =
            spans.iter().map(|span| statement.tokens.render(span.clone(), parameters)).collect::<Option<Vec<_>>>();
        let texts = texts.ok_or_else(|| {
            errors::refused("the proxy cannot read a value of this statement", "Write it as a literal.")
        })?;
        self.conduit.row(calls::evaluate(&texts, charset)).await
    }

    /// Turning autocommit on commits.
    pub async fn before_autocommit(
        &mut self,
        statement: &Statement,
        value: &Span,
        parameters: &Parameters,
    ) -> Result<(), Failure> {
        if self.conduit.server.autocommits() || self.block.frame.is_none() {
            return Ok(());
        }
        let is_word = value.len() == 1 && statement.tokens.is_name(value.start);
        if !is_word {
            let value = self.evaluate(statement, std::slice::from_ref(value), parameters, "ascii").await?.text(0);
            if value == "0" || value.eq_ignore_ascii_case("off") {
                return Ok(());
            }
        }
        self.commit().await
    }

    /// The server checks the client's right to kill. It is asked only while its target is not committing.
    pub async fn kill(&mut self, verb: &[u8], only_query: bool, target: u64) -> Result<(), Failure> {
        let (request, connection) =
            (Request::query([verb, format!(" {target}").as_bytes()].concat()), target as ConnectionId);
        match self.life.presences.get(connection).filter(|_| connection != self.conduit.connection) {
            None if self.life.database.owns(connection).await? => {
                Err(errors::as_server(1095, "HY000", &format!("rowhome: connection {target} is the sidecar's own")))
            }
            None => self.conduit.relay_short(&request).await,
            // While a capture trigger runs, the server takes the connection for the sidecar's, and would refuse its owner.
            Some(presence) if presence.has_account(&self.settings.account) => {
                let mut outcome = Ok(());
                let kill = async {
                    outcome = self.life.database.kill(connection, only_query).await;
                    outcome.is_ok()
                };
                presence.kill(kill).await;
                outcome?;
                self.conduit.relay_short(&Request::query("do 0")).await
            }
            Some(presence) => {
                let mut outcome = Ok(());
                let kill = async {
                    outcome = self.conduit.relay_short(&request).await;
                    outcome.is_ok() && self.conduit.reply.error_code().is_none()
                };
                presence.kill(kill).await;
                outcome
            }
        }
    }
}
