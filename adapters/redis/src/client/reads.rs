//! Reads, which wait until the server is fresh and then run in it.

use std::sync::atomic::Ordering::SeqCst;

use colorstore::Sight;
use sidecar::transaction::Failure;

use super::errors;
use super::group::Group;
use super::session::Session;
use crate::{Command, Key, Kind, resp, scope, shown};

/// Of more keys it is not worth asking whether they are all at home.
const OWN_KEYS_MAX: usize = 64;

/// Nothing stands for all keys.
pub fn sight(keys: Option<&[Key]>) -> Sight {
    let Some(keys) = keys else { return Sight::All };
    let rows = Vec::from_iter(keys.iter().map(Key::range));
    Sight::Tables { tables: scope(&rows), rows: Some(rows).filter(|rows| rows.len() <= OWN_KEYS_MAX) }
}

impl Session<'_> {
    pub async fn refresh(&mut self, keys: Option<&[Key]>) -> Result<(), Failure> {
        self.transaction.begin_statement(true);
        self.transaction.refresh_fully(&self.life.region.sight(|| sight(keys))).await
    }

    pub async fn flush_reads(&mut self) -> Result<(), Failure> {
        if self.reads.is_empty() {
            return Ok(());
        }
        let (reads, life) = (std::mem::take(&mut self.reads), self.life);
        let keys = Vec::from_iter(reads.iter().flat_map(|read| read.keys(self.database)));
        let sees_all = reads.iter().any(Command::sees_beyond_keys);
        self.drain().await?;
        if sees_all || !keys.is_empty() {
            self.transaction.attribute(reads[0].shape());
            if let Err(failure) = self.refresh(Some(&keys[..]).filter(|_| !sees_all)).await {
                return self.output.send(errors::of(&failure, &life.region).repeat(reads.len()).into());
            }
        }
        let now = life.region.common_time();
        let sees_due = if sees_all { life.database.has_due(now) } else { life.database.is_any_due(&keys, now).await? };
        if sees_due || reads.iter().any(|read| read.kind == Kind::Deadline) {
            return Box::pin(self.read_aside(reads, now)).await;
        }
        let (are_info, mut commands) = (Vec::from_iter(reads.iter().map(|read| read.name() == "info")), Vec::new());
        let (side, evicted) = (life.database.databases(), &life.database.eviction().count);
        reads.into_iter().for_each(|read| resp::put_words(&mut commands, &read.into_words()));
        self.conduit.send(&commands).await?;
        for is_info in are_info {
            let reply = self.conduit.reply(&self.output).await?;
            self.output.send(if is_info { shown::info(reply, side, evicted.load(SeqCst)) } else { reply })?;
        }
        Ok(())
    }

    /// On the sidecar's own connection, which can unshift a deadline, and hide a key that the log has yet to remove.
    async fn read_aside(&mut self, reads: Vec<Command>, now: u64) -> Result<(), Failure> {
        let (life, mut group) = (self.life, Group::default());
        let objections = life.database.objections(&self.name(), &Vec::from_iter(&reads)).await?;
        for (read, objection) in reads.iter().zip(objections) {
            match objection {
                Some(objection) => group.add_reply(objection),
                None => group.add(read, self.prepare(read, self.database).await?, self.database, &life.region),
            }
        }
        let replies = life.database.read(group.steps, now, self.protocol).await?;
        self.output.send(group.layout.fill(Ok(replies)))
    }

    /// Runs a group that changes nothing.
    pub async fn read_group(&mut self, group: &mut Group) -> Result<Vec<bytes::Bytes>, Failure> {
        self.drain().await?;
        self.refresh(group.seen().as_deref()).await?;
        let steps = std::mem::take(&mut group.steps);
        Ok(self.life.database.read(steps, self.life.region.common_time(), self.protocol).await?)
    }

    /// For a command that the server answers as it would with no sidecar, perhaps after a long time.
    pub async fn pass_on(&mut self, command: Command) -> Result<(), Failure> {
        self.settle().await?;
        if command.kind == Kind::BlockingRead
            && let Err(failure) = self.refresh(Some(&command.keys(self.database))).await
        {
            return self.fail(failure).await;
        }
        let blocks = command.kind == Kind::BlockingRead || command.name().starts_with("wait");
        let reply = tokio::select! {
            biased;
            reply = self.conduit.ask(&command.words, &self.output) => reply?,
            () = self.client.gone(), if blocks => return Err(Failure::Disconnected),
            () = self.output.closed() => return Err(Failure::Disconnected),
        };
        self.output.send(reply)
    }
}
