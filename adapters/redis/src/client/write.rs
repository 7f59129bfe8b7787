//! A group's way to the log: pins, a time, a place, and then its replies from the applier.

use std::sync::Arc;

use bytes::Bytes;
use colorstore::TableId;
use prost::Message as _;
use sidecar::applier::Life;
use sidecar::engine::Features;
use sidecar::transaction::{Failure, Transaction};
use tokio::sync::{OwnedSemaphorePermit, oneshot};

use super::errors;
use super::group::{BYTES_GOAL, Group};
use super::session::Session;
use crate::resp::Protocol;
use crate::{Block, Command, Held, Key, Kind, Redis, Ticket};

pub type Replies = Result<Vec<Bytes>, Failure>;

/// A group that has its keys, and is not yet logged.
pub struct Pinned {
    transaction: Transaction,
    tables: Option<Vec<TableId>>,
    keys: Vec<Key>,
    /// The time at which it will run, in every region.
    pub now: u64,
    held: (Held, Option<OwnedSemaphorePermit>),
}

/// A group that has its place in the log.
pub struct Logged(Pinned, Ticket);

impl Pinned {
    /// No write to the `watched` keys is under way, or will be until this one is done.
    pub async fn take(
        life: &Life<Redis>,
        session: &Transaction,
        group: &Group,
        watched: &[Key],
    ) -> Result<Self, Failure> {
        let ((needs, tables), sight) = (group.needs(), group.sight());
        let keys = Vec::from_iter(group.written.union(&group.borrowed).cloned());
        loop {
            let mut transaction = session.sibling();
            group.shape.iter().for_each(|shape| transaction.attribute(shape.clone()));
            let ready = async {
                let turn = transaction.take_turn().await?;
                transaction.pin_all(needs.clone()).await?;
                if let Some(sight) = &sight {
                    transaction.refresh_fully(sight).await?;
                }
                let held = life.database.locks().take(&keys, watched, group.moves_all());
                Ok((transaction.wait_for_lock(held).await?, turn))
            };
            match ready.await {
                Ok(held) => return Ok(Self { transaction, tables, keys, now: life.region.common_time(), held }),
                Err(Failure::LostPins) => {}
                Err(failure) => return Err(failure),
            }
        }
    }

    pub async fn log(mut self, life: &Life<Redis>, group: &Group, protocol: Protocol) -> Result<Logged, Failure> {
        let (ticket, keys) = (life.database.ticket(protocol), std::mem::take(&mut self.keys));
        // Until every region knows the second rules, all go by the first.
        let is_revised = group.steps.iter().any(|step| !step.is_read && step.has_two_results())
            && life.region.features().contains(Features::REDIS_2)
            && self.transaction.require(Features::REDIS_2).is_ok();
        let mut steps = group.steps.clone();
        if steps.iter().any(|step| step.is_wide && !step.is_read) {
            if life.region.features().contains(Features::WIDE_SCRIPTS) {
                self.transaction.require(Features::WIDE_SCRIPTS)?;
            } else {
                // It may well get by with the keys that it declares, as it had to in the last release.
                steps.iter_mut().for_each(|step| step.is_wide &= step.is_read);
            }
        }
        let block = Block { now: self.now, seed: ticket.seed, keys, steps, is_revised };
        self.transaction.submit(block.encode_to_vec().into(), self.tables.take()).await?;
        life.region.metrics.statements.with_label_values(&["fast"]).inc_by(block.steps.len() as u64);
        Ok(Logged(self, ticket))
    }
}

impl Logged {
    pub async fn write(
        life: &Life<Redis>,
        session: &Transaction,
        group: &Group,
        protocol: Protocol,
    ) -> Result<Self, Failure> {
        loop {
            match Pinned::take(life, session, group, &[]).await?.log(life, group, protocol).await {
                Err(Failure::LostPins) => {}
                logged => return logged,
            }
        }
    }

    /// Its keys stay held until the log has decided, whatever becomes of the client. Nothing comes of the receiver if
    /// the outcome is unknown.
    pub fn finish<T: Send + 'static>(
        self,
        life: &Arc<Life<Redis>>,
        then: impl FnOnce(Replies) -> T + Send + 'static,
    ) -> oneshot::Receiver<T> {
        let (Self(Pinned { mut transaction, held, .. }, ticket), life) = (self, life.clone());
        let (sender, receiver) = oneshot::channel();
        let finish = async move {
            let mut sender = Some(sender);
            let outcome = transaction.acknowledgement(async { sender = None }).await;
            drop(held);
            let replies = outcome.map(|()| ticket.replies()).transpose();
            if let Some((sender, replies)) = sender.zip(replies) {
                let _ = sender.send(then(replies));
            }
        };
        tokio::spawn(async move { life.during(finish).await });
        receiver
    }

    pub async fn replies(self, life: &Arc<Life<Redis>>) -> Replies {
        self.finish(life, |replies| replies).await.map_err(|_| Failure::Disconnected)?
    }
}

impl Session<'_> {
    /// Adds a command to the pipeline's group.
    pub async fn gather(&mut self, command: Command) -> Result<(), Failure> {
        if command.kind == Kind::Cache {
            self.settle().await?;
        } else if command.bytes() >= BYTES_GOAL {
            self.flush_group().await?;
        }
        let prepared = self.prepare(&command, self.database).await?;
        self.group.add(&command, prepared, self.database, &self.life.region);
        if command.kind == Kind::Cache {
            self.settle().await
        } else if self.group.is_full() {
            self.flush_group().await
        } else {
            Ok(())
        }
    }

    pub async fn flush_group(&mut self) -> Result<(), Failure> {
        if self.group.is_empty() {
            return Ok(());
        }
        let group = std::mem::take(&mut self.group);
        Box::pin(self.send(group)).await
    }

    /// Returns once the client's next command may begin.
    pub async fn send(&mut self, mut group: Group) -> Result<(), Failure> {
        let life = self.life;
        let replies = match group.writes() {
            false if group.steps.is_empty() => Ok(Vec::new()),
            false => self.read_group(&mut group).await,
            true => {
                let place = self.places(1).await?;
                match Logged::write(life, &self.transaction, &group, self.protocol).await {
                    Ok(logged) => {
                        let (region, unread) = (life.region.clone(), self.output.unread.clone());
                        return self.output.send_later(logged.finish(life, move |replies| {
                            drop(place);
                            unread.count(group.layout.fill(replies.map_err(|failure| errors::of(&failure, &region))))
                        }));
                    }
                    Err(failure) => Err(failure),
                }
            }
        };
        self.answer(group, replies)
    }

    pub fn answer(&mut self, group: Group, replies: Replies) -> Result<(), Failure> {
        match replies {
            Err(failure @ (Failure::Disconnected | Failure::Evicted)) => Err(failure),
            replies => self.output.send(group.layout.fill(replies.map_err(|it| errors::of(&it, &self.life.region)))),
        }
    }
}
