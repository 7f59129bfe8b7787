//! `CONFIG`. It runs on the client's own connection, with the server's limit on memory shifted and shifted back.

use std::sync::atomic::Ordering::SeqCst;

use bytes::Bytes;
use sidecar::transaction::Failure;

use super::session::Session;
use crate::eviction::{self, budget};
use crate::{Command, resp, shown};

impl Session<'_> {
    pub async fn configure(&mut self, command: Command) -> Result<(), Failure> {
        self.settle().await?;
        let (database, is_set) = (&self.life.database, command.says(1, "set"));
        let reply = if is_set && command.words.len().is_multiple_of(2) && budget::is_set_by(&command.words) {
            self.set_budget(&command).await?
        } else {
            self.conduit.ask(&command.words, &self.output).await?
        };
        if reply == resp::OK && is_set {
            database.heed_settings().await?;
        } else if reply == resp::OK && command.says(1, "resetstat") {
            database.eviction().count.store(0, SeqCst);
        }
        self.output.send(if command.says(1, "get") { shown::settings(reply) } else { reply })
    }

    async fn set_budget(&mut self, command: &Command) -> Result<Bytes, Failure> {
        let database = &self.life.database;
        if let Some(objection) = database.objections(&self.name(), &[command]).await?.pop().flatten() {
            return Ok(objection);
        }
        // The applier may lift the limit, and would put back one that no longer goes with the policy.
        let _alone = database.shared.pen.lock().await;
        match eviction::settings(&database.shared.link).await?.0.set(&command.words) {
            Ok(words) => self.conduit.ask(&words, &self.output).await,
            Err(error) => Ok(error),
        }
    }
}
