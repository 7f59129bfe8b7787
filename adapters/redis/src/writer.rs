//! The one connection that writes. Each of its transactions runs only if the last was the last to touch the position.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use async_trait::async_trait;
use bytes::Bytes;
use colorstore::Need;
use prost::Message as _;
use sidecar::engine::{ApplyError, Changes, ConnectionId, Progress, Strategy, Writer};

use super::connect::Fault;
use super::lifecycle::{Facts, room};
use super::limit::{self, Limit};
use super::program::{Outcome, Program};
use super::resp::{self, Connection, Protocol};
use super::server::Shared;
use super::{Block, Form, Step, script, side};

pub(super) struct Pen {
    connection: Connection,
    /// Names this run of the server.
    run: String,
    /// What the state must hold.
    life: String,
    applied: String,
    /// Replies may be unread, or the fence is down.
    is_spoiled: bool,
    /// Its policy has been to evict, so it may do that when it next starts.
    pub counts_keys: bool,
}

impl Pen {
    pub async fn new(connection: Connection, facts: &Facts, life: String, applied: &[u64]) -> Result<Self, Fault> {
        let (mut pen, mut text) = (
            Self {
                connection,
                run: facts.run.clone(),
                life,
                applied: side::spell(applied),
                is_spoiled: true,
                counts_keys: false,
            },
            Vec::new(),
        );
        resp::put_words(&mut text, &["select", &facts.side.to_string()]);
        resp::put_words(&mut text, &["client", "setname", &room::APPLIER_NAME]);
        resp::put_words(&mut text, &["client", "no-evict", "on"]);
        pen.send_and_fence(text).await?;
        for _ in 0..3 {
            pen.connection.reply().await?;
        }
        pen.check_fence().await.map(|()| pen)
    }

    /// A later life, a `FLUSHALL` past the proxy and a reload all touch the state, and so abort the next `EXEC`.
    async fn send_and_fence(&mut self, mut text: Vec<u8>) -> Result<(), Fault> {
        resp::put_words(&mut text, &["watch", side::STATE]);
        resp::put_words(&mut text, &["hmget", side::STATE, "life", "applied", "damage"]);
        Ok(self.connection.send(&text).await?)
    }

    async fn check_fence(&mut self) -> Result<(), Fault> {
        let (watched, state) = (self.connection.reply().await?, self.connection.reply().await?);
        let expected = [resp::bulk(self.life.as_bytes()), resp::bulk(self.applied.as_bytes()), "$-1\r\n".into()];
        self.is_spoiled = watched != resp::OK || resp::items(&state) != expected;
        if self.is_spoiled { Err(Self::touched()) } else { Ok(()) }
    }

    fn touched() -> Fault {
        Fault("something other than this sidecar has changed or removed its position".into())
    }

    /// Gives the reply to `EXEC`, or the first error before it. The fence's replies are yet to be read.
    async fn execute(&mut self, text: Vec<u8>, queued: usize) -> Result<Bytes, Fault> {
        self.send_and_fence(text).await?;
        let mut refusal = None;
        for _ in 0..queued {
            refusal = refusal.or(Some(self.connection.reply().await?).filter(|reply| resp::is_error(reply)));
        }
        let executed = self.connection.reply().await?;
        Ok(refusal.filter(|_| resp::is_error(&executed)).unwrap_or(executed))
    }

    /// See [`limit`]. One message lifts them, runs the program and puts them back.
    async fn execute_past(&mut self, limits: &[Limit], text: &[u8], queued: usize) -> Result<Bytes, Fault> {
        let (mut before, mut after) = (Vec::new(), Vec::new());
        for limit in limits {
            let (mut question, name, note) = (Vec::new(), limit.name.as_bytes(), limit.note(&self.run));
            resp::put_words(&mut question, &["config", "get", limit.name]);
            self.connection.send(&question).await?;
            let value = resp::items(&self.connection.reply().await?).get(1).and_then(resp::text);
            let value = value.ok_or_else(|| Fault(format!("it does not tell its {}", limit.name)))?;
            resp::put_words(&mut before, &["config", "set", limit.name, &limit.lifted.to_string()]);
            resp::put_words(&mut before, &[b"set", note.as_bytes(), &value]);
            resp::put_words(&mut after, &[b"config", &b"set"[..], name, &value]);
            resp::put_words(&mut after, &["del", &note]);
        }
        let executed = self.execute([&before, text, &after].concat(), queued + 2 * limits.len()).await?;
        for _ in 0..2 * limits.len() {
            self.connection.reply().await?;
        }
        Ok(executed)
    }

    /// Nothing has changed if it gives the server's refusal.
    async fn run(
        &mut self,
        mut program: Program<'_>,
        applied: Option<&[u64]>,
        query_bytes_max: usize,
    ) -> Result<Result<Outcome, Bytes>, Fault> {
        if std::mem::replace(&mut self.is_spoiled, true) {
            return Err(Fault("an earlier command was cut off".into()));
        }
        let queued = program.close();
        // The server counts a little more for each word than its text.
        let mut limits = Vec::from_iter((2 * program.text.len() > query_bytes_max).then_some(limit::QUERY));
        let mut executed = self.execute_past(&limits, &program.text, queued).await?;
        if executed.starts_with(b"-OOM") {
            self.check_fence().await?;
            self.is_spoiled = true;
            limits.insert(0, limit::MEMORY);
            executed = self.execute_past(&limits, &program.text, queued).await?;
        }
        if resp::is_null(&executed) {
            return Err(Self::touched());
        } else if resp::is_error(&executed) {
            return self.check_fence().await.map(|()| Err(executed));
        }
        applied.into_iter().for_each(|applied| self.applied = side::spell(applied));
        let outcome = program.outcome(&executed);
        if outcome.damage.is_none() {
            self.check_fence().await?;
        }
        Ok(Ok(outcome))
    }
}

impl Shared {
    async fn run(
        &self,
        pen: &mut Pen,
        mut program: Program<'_>,
        applied: Option<&[u64]>,
    ) -> Result<Result<Outcome, Bytes>, Fault> {
        program.evicted = self.eviction.count.load(SeqCst);
        let mut ran = pen.run(program, applied, self.query_bytes_max.load(SeqCst)).await;
        if let Ok(Ok(Outcome { damage: Some(damage), .. })) = &ran {
            ran = Err(self.note_damage(damage).await);
        }
        ran.inspect_err(|fault| {
            tracing::warn!("the sidecar's own connection failed: {fault}");
            self.broken.notify_one();
        })
    }

    /// Runs steps that change nothing, at one moment, with the keys that are due at `now` out of sight.
    pub(super) async fn read(
        self: &Arc<Self>,
        steps: Vec<Step>,
        now: u64,
        protocol: Protocol,
    ) -> Result<Vec<Bytes>, Fault> {
        // A client that leaves must not cut the exchange off.
        let shared = self.clone();
        let reading = tokio::spawn(async move { shared.read_whole(steps, now, protocol).await });
        reading.await.map_err(|error| Fault(error.to_string()))?
    }

    async fn read_whole(&self, steps: Vec<Step>, now: u64, protocol: Protocol) -> Result<Vec<Bytes>, Fault> {
        let mut pen = self.pen.lock().await;
        let block = Block { now, seed: self.next_seed(), keys: Vec::new(), steps, is_revised: true };
        let mut program = Program::new(self.side, self.earliest.load(SeqCst), &self.scripts, &[]);
        program.add(&block, Some(protocol));
        Ok(match self.run(&mut pen, program, None).await? {
            Ok(outcome) => outcome.replies.concat(),
            Err(refusal) => vec![refusal; block.steps.len()],
        })
    }

    async fn apply(&self, changes: &[Changes], progress: Progress<'_>) -> Result<(), ApplyError> {
        let decode = |changes: &Changes| {
            let is_known = |block: &Block| block.steps.iter().all(|step| Form::try_from(step.form).is_ok());
            Block::decode(changes.bytes.clone()).ok().filter(is_known)
        };
        let blocks: Option<Vec<_>> = changes.iter().map(decode).collect();
        let mut blocks =
            blocks.ok_or(ApplyError::Stuck("it is not understood; run the same release everywhere".into()))?;
        for block in blocks.iter_mut().filter(|block| self.backend.void_entries.contains(&block.seed)) {
            tracing::warn!("the entry {:016x} is not run, since `void_entries` names it", block.seed);
            block.steps.clear();
        }

        let mut pen = self.pen.lock().await;
        let steps = || blocks.iter().flat_map(|block| &block.steps);
        let moves_all = steps().any(|step| matches!(step.form(), Form::Flush | Form::Swap));
        let snapshots = {
            let mut snapshots = self.snapshots.lock();
            snapshots.retain(|_| !moves_all);
            snapshots.clone()
        };
        let mut program = Program::new(self.side, self.earliest.load(SeqCst), &self.scripts, &snapshots);
        program.events.clone_from(&self.events.lock());
        for (block, changes) in blocks.iter().zip(changes) {
            program.add(block, self.tickets.get(&block.seed).filter(|_| changes.own).map(|ticket| ticket.protocol));
        }
        program.record(progress);
        pen.counts_keys |= self.eviction.is_on();
        if pen.counts_keys {
            program.count_keys(&pen.run, progress.applied);
        }
        let refused = |refusal: Bytes| ApplyError::Stuck(String::from_utf8_lossy(&refusal[1..]).trim().into());
        let mut suspects = Suspects(&blocks);
        let outcome = self.run(&mut pen, program, Some(progress.applied)).await?;
        suspects.0 = &[];
        let outcome = outcome.map_err(refused)?;
        outcome.earliest.into_iter().for_each(|earliest| self.earliest.store(earliest, SeqCst));
        self.eviction.count.fetch_add(outcome.evicted, SeqCst);
        drop(pen);
        if self.eviction.is_on() {
            self.eviction.stale.notify_one();
        }

        for ((block, replies), changes) in blocks.iter().zip(outcome.replies).zip(changes) {
            if let Some(mut ticket) = self.tickets.get_mut(&block.seed).filter(|_| changes.own) {
                ticket.replies = Some(replies);
            }
            self.note_tables(&block.keys);
            // Consumers that found nothing would wake each other for ever.
            if block.steps.is_empty()
                || !block
                    .steps
                    .iter()
                    .all(|step| step.words.first().is_some_and(|it| it.eq_ignore_ascii_case(b"xreadgroup")))
            {
                self.waiters.wake(&block.keys);
            }
        }
        if moves_all {
            self.waiters.wake_all();
        }
        let widely_written = steps().filter(|step| step.is_wide && !step.is_read).map(|step| step.database);
        BTreeSet::from_iter(widely_written).into_iter().for_each(|database| self.waiters.wake_database(database));
        Ok(())
    }
}

/// Blocks that the server has been given. If it never answers, one of them may be why, and would be so at each replay.
struct Suspects<'a>(&'a [Block]);

impl Drop for Suspects<'_> {
    fn drop(&mut self) {
        let named = self.0.iter().filter_map(|block| {
            let step = block.steps.iter().find(|step| step.form() == Form::Script).or(block.steps.first())?;
            let what = match (step.form(), &step.words[..]) {
                (Form::Script, [_, source, ..]) => format!("script {}", script::sha(source)),
                (_, words) => words.first()?.escape_ascii().to_string(),
            };
            Some(format!("{:016x} ({what})", block.seed))
        });
        let named = Vec::from_iter(named);
        if !named.is_empty() {
            tracing::warn!("the server did not finish these entries: {}", named.join(", "));
        }
    }
}

/// A transaction is held back until it is whole, since Redis could not roll it back.
pub(super) struct RedisWriter {
    pub shared: Arc<Shared>,
    pub held: Vec<Changes>,
}

#[async_trait]
impl Writer for RedisWriter {
    /// It never waits for a lock, so nobody asks after it.
    fn connection(&self) -> ConnectionId {
        0
    }

    fn watch(&self) -> Box<dyn Fn() -> Vec<Need> + Send + Sync> {
        Box::new(Vec::new)
    }

    async fn begin(&mut self) -> Result<(), ApplyError> {
        self.held.clear();
        Ok(())
    }

    async fn write(&mut self, changes: &[Changes], _: Strategy) -> Result<(), ApplyError> {
        self.held.extend_from_slice(changes);
        Ok(())
    }

    async fn end_transaction(&mut self) -> Result<(), ApplyError> {
        Ok(())
    }

    async fn commit(&mut self, progress: Progress<'_>) -> Result<(), ApplyError> {
        self.shared.apply(&std::mem::take(&mut self.held), progress).await
    }
}
