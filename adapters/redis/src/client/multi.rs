//! `MULTI`, `EXEC` and `WATCH`. A transaction is one entry, and the server itself tells whether a watched key changed.

use bytes::Bytes;
use sidecar::engine::Refusal;
use sidecar::transaction::Failure;

use super::errors;
use super::group::Group;
use super::session::Session;
use super::wire::COMMAND_BYTES_MAX;
use super::write::{Logged, Pinned, Replies};
use crate::{Command, Control, Kind, Prepared, resp};

const WATCHED_KEYS_MAX: usize = 100_000;

pub struct Multi {
    group: Group,
    commands: Vec<Command>,
    /// As its `SELECT`s leave it.
    pub database: u32,
    has_failed: bool,
    /// The user's rules may have changed since its commands were checked.
    pub has_paused: bool,
}

impl Multi {
    pub fn new(database: u32) -> Self {
        Self { group: Group::default(), commands: Vec::new(), database, has_failed: false, has_paused: false }
    }
}

impl Session<'_> {
    pub async fn watch(&mut self, command: Command) -> Result<(), Failure> {
        let keys = command.keys(self.database);
        self.settle().await?;
        if self.watched.len() + keys.len() > WATCHED_KEYS_MAX {
            let refusal = Refusal::new(format!("a client may watch {WATCHED_KEYS_MAX} keys"), "Watch fewer.");
            return self.fail(Failure::Refused(refusal)).await;
        } else if let Err(failure) = self.refresh(Some(&keys)).await {
            return self.fail(failure).await;
        }
        let reply = self.conduit.ask(&command.words, &self.output).await?;
        self.watched.extend(keys.into_iter().filter(|_| reply == resp::OK));
        self.output.send(reply)
    }

    pub async fn in_multi(&mut self, command: Command, objection: Option<Bytes>) -> Result<(), Failure> {
        let Some(mut multi) = self.multi.take() else { return Ok(()) };
        let reply = match (command.kind, objection) {
            (Kind::Control(Control::Exec), Some(objection)) => return self.abort(&objection).await,
            (_, Some(objection)) => Err(objection),
            (Kind::Control(Control::Exec), _) => return self.execute(multi).await,
            (Kind::Control(Control::Discard), _) => return self.discard(resp::OK).await,
            (Kind::Control(Control::Multi), _) => Ok(resp::error("ERR MULTI calls can not be nested")),
            (Kind::Control(Control::Watch), _) => Ok(resp::error("ERR WATCH inside MULTI is not allowed")),
            _ => self.queue(&mut multi, command).await?,
        };
        multi.has_failed |= reply.is_err();
        self.multi = Some(multi);
        self.reply(reply.unwrap_or_else(|error| error)).await
    }

    async fn queue(&mut self, multi: &mut Multi, command: Command) -> Result<Result<Bytes, Bytes>, Failure> {
        let (region, databases) = (&self.life.region, i64::from(self.life.database.databases()));
        let prepared = match (command.kind, command.number(1)) {
            _ if multi.group.bytes + command.bytes() > COMMAND_BYTES_MAX => {
                let refusal = Refusal::new("this transaction is longer than 60 MB", "Split it.");
                return Ok(Err(errors::of(&Failure::TooLarge(refusal), region)));
            }
            (Kind::Control(Control::Unwatch), _) => Prepared::Reply(resp::OK),
            (Kind::Control(Control::Select), number) => Prepared::Reply(match number {
                Some(number) if (0..databases).contains(&number) => {
                    multi.database = number as u32;
                    resp::OK
                }
                Some(number) if number == databases => Self::side_database(),
                Some(_) => resp::error("ERR DB index is out of range"),
                None => resp::error("ERR value is not an integer or out of range"),
            }),
            _ => self.prepare(&command, multi.database).await?,
        };
        if let Prepared::Refused(refusal) = prepared {
            return Ok(Err(errors::of(&Failure::Refused(refusal), region)));
        } else if !multi.has_failed {
            multi.group.add(&command, prepared, multi.database, region);
            multi.commands.push(command);
        }
        Ok(Ok("+QUEUED\r\n".into()))
    }

    async fn discard(&mut self, reply: Bytes) -> Result<(), Failure> {
        self.has_stood_still(0).await?;
        self.reply(reply).await
    }

    async fn abort(&mut self, objection: &[u8]) -> Result<(), Failure> {
        let why = objection[1..].trim_ascii_end();
        self.discard(resp::error([b"EXECABORT Transaction discarded because of: ", why].concat())).await
    }

    /// Whether no watched key has changed or come due. It ends the watch.
    async fn has_stood_still(&mut self, now: u64) -> Result<bool, Failure> {
        let watched = std::mem::take(&mut self.watched);
        if watched.is_empty() {
            return Ok(true);
        }
        // An empty transaction on the connection that watches.
        self.conduit.ask(&["multi"], &self.output).await?;
        let executed = self.conduit.ask(&["exec"], &self.output).await?;
        Ok(executed == "*0\r\n" && !self.life.database.is_any_due(&watched, now).await?)
    }

    async fn execute(
        &mut self,
        Multi { mut group, commands, database, has_failed, has_paused }: Multi,
    ) -> Result<(), Failure> {
        if has_failed {
            return self.discard(resp::error("EXECABORT Transaction discarded because of previous errors.")).await;
        } else if has_paused && !commands.is_empty() {
            let objections = self.life.database.objections(&self.name(), &Vec::from_iter(&commands)).await?;
            if let Some(objection) = objections.into_iter().flatten().next() {
                return self.abort(&objection).await;
            }
        }
        self.flush().await?;
        group.isolate(&self.watched);
        if self.watched.is_empty() && database == self.database {
            return self.send(group).await;
        }
        let replies = self.run_unless_changed(&mut group).await;
        self.has_stood_still(0).await?;
        let Some(replies) = replies.transpose() else { return self.output.send(self.protocol.null_array()) };
        if replies.is_ok() && database != self.database {
            let selected = self.conduit.ask(&["select", &database.to_string()], &self.output).await?;
            (selected == resp::OK).then_some(()).ok_or(Failure::Disconnected)?;
            self.database = database;
        }
        self.answer(group, replies)
    }

    async fn run_unless_changed(&mut self, group: &mut Group) -> Result<Option<Vec<Bytes>>, Failure> {
        let life = self.life;
        if !group.writes() {
            let replies = self.read_group(group).await?;
            return Ok(self.has_stood_still(life.region.common_time()).await?.then_some(replies));
        }
        let replies: Replies = if self.watched.is_empty() {
            Logged::write(life, &self.transaction, group, self.protocol).await?.replies(life).await
        } else {
            let pinned = Pinned::take(life, &self.transaction, group, &self.watched).await?;
            if !self.has_stood_still(pinned.now).await? {
                return Ok(None);
            }
            pinned.log(life, group, self.protocol).await?.replies(life).await
        };
        replies.map(Some)
    }
}
