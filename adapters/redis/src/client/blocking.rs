//! Commands that depend on time passing: pops that wait, and claims of idle messages.
//!
//! A pop waits in the sidecar with no key pinned. When there may be something for it, it is logged, and there it runs
//! without waiting.

use std::time::Duration;

use bytes::Bytes;
use sidecar::transaction::Failure;
use tokio::time::{Instant, sleep, sleep_until};

use super::conduit::TOUCH_GAP;
use super::group::Group;
use super::session::Session;
use super::write::Pinned;
use crate::{Command, Form, Step, resp};

impl Session<'_> {
    fn alone(&self, command: &Command, words: Vec<Bytes>) -> Group {
        let mut group = Group::default();
        group.add_steps(command, vec![Step::new(self.database, Form::Plain, words)], self.database);
        group
    }

    async fn conclude(&mut self, reply: Result<Bytes, Failure>) -> Result<(), Failure> {
        match reply {
            Ok(reply) => self.output.send(reply),
            Err(failure) => self.fail(failure).await,
        }
    }

    pub async fn block(&mut self, command: Command) -> Result<(), Failure> {
        self.settle().await?;
        let reply = self.pop(command).await;
        self.conclude(reply).await
    }

    async fn pop(&mut self, command: Command) -> Result<Bytes, Failure> {
        let (life, keys) = (self.life, command.keys(self.database));
        let patience = command.patience().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
        let end = patience.filter(|patience| !patience.is_zero()).and_then(|it| Instant::now().checked_add(it));
        let rehearsed = life.database.rehearse(&command).await?;
        if resp::is_error(&rehearsed) && !rehearsed.starts_with(b"-NOGROUP") {
            return Ok(rehearsed);
        } else if patience.is_none() {
            return Ok(resp::error("ERR timeout is not a float or out of range"));
        }
        let (waiter, group) =
            (life.database.wait_for(&command, self.database), self.alone(&command, command.words.clone()));
        let (mut is_first, mut is_over) = (true, false);
        loop {
            self.refresh(Some(&keys)).await?;
            if life.database.has_turn(&waiter, std::mem::take(&mut is_first), is_over).await?
                && let Some(reply) = self.attempt(&command, &group).await?
            {
                return Ok(reply);
            }
            waiter.rest();
            if is_over {
                return Ok(self.protocol.null_array());
            }
            is_over = loop {
                tokio::select! {
                    biased;
                    () = self.client.gone() => return Err(Failure::Disconnected),
                    () = self.output.closed() => return Err(Failure::Disconnected),
                    message = self.conduit.hear() => self.output.send(message?)?,
                    () = sleep_until(end.unwrap_or_else(Instant::now)), if end.is_some() => break true,
                    () = waiter.stirred() => break false,
                    () = sleep(TOUCH_GAP), if life.database.closes_idle() => self.conduit.touch(&self.output).await?,
                }
            };
        }
    }

    /// Gives nothing if there was nothing to take.
    async fn attempt(&mut self, command: &Command, group: &Group) -> Result<Option<Bytes>, Failure> {
        let life = self.life;
        // Its user may have lost the right to it meanwhile.
        if let Some(objection) = life.database.objections(&self.name(), &[command]).await?.pop().flatten() {
            return Ok(Some(objection));
        }
        loop {
            // What is taken for a client that has left is lost.
            let pinned = tokio::select! {
                biased;
                () = self.client.gone() => return Err(Failure::Disconnected),
                pinned = Pinned::take(life, &self.transaction, group, &[]) => pinned?,
            };
            match pinned.log(life, group, self.protocol).await {
                Err(Failure::LostPins) => {}
                logged => return Ok(logged?.replies(life).await?.pop().filter(|reply| !resp::is_null(reply))),
            }
        }
    }

    pub async fn claim(&mut self, command: Command) -> Result<(), Failure> {
        self.flush().await?;
        let (life, keys) = (self.life, command.keys(self.database));
        let reply = async {
            let pinned = Pinned::take(life, &self.transaction, &self.alone(&command, Vec::new()), &keys).await?;
            let claim =
                life.database.decide_claim(self.database, &command, pinned.now).await?.map_err(Failure::Server)?;
            let logged = pinned.log(life, &self.alone(&command, claim.words.clone()), self.protocol).await?;
            Ok(claim.reply(logged.replies(life).await?.pop().unwrap_or_default()))
        };
        let reply = reply.await;
        self.conclude(reply).await
    }
}
