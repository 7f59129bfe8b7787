//! Commits a transaction: into the log first, then into its database.

use std::time::Instant;

use adapters::{Basis, Features, Part, Plan, Refusal, Requirements, Sealed};
use bytes::Bytes;
use colorstore::{Patience, TxnId};
use consensus::transport::PAYLOAD_BYTES_MAX;

use super::wait::OUTAGE_CHECK_GAP;
use super::{Activity, Failure, Transaction};
use crate::region::core::{Event, Seal};

/// Bounds what a large transaction has in memory, and what a small one queues behind.
const UNLOGGED_CHUNKS_MAX: usize = 16;
/// Leaves room in an entry for what goes with the changes.
pub(super) const WHOLE_PART_BYTES_MAX: usize = PAYLOAD_BYTES_MAX - (8 << 20);
/// The applier holds a part in memory, and hands it to its database in one message.
const PART_BYTES_MAX: usize = 256 << 20;
/// A part of over twice this travels in fragments. Whole, it would hold up every other entry, and each lease.
const FRAGMENT_BYTES: usize = 1 << 20;

/// The end of a client's transaction on its own connection. After a failure, the session rolls it back.
pub trait Commit {
    /// Checks what was deferred, lets it write no more, and stores `marker` if it has changes.
    fn seal(&mut self, marker: u64);

    /// The last part comes with what is known of the whole.
    async fn next_part(&mut self) -> Result<(Part, Option<Sealed>), Failure>;

    /// Makes sure, by an answer from the database, that the transaction is alive and its commit cannot be refused.
    async fn settle(&mut self) -> Result<(), Failure>;

    async fn commit(&mut self) -> Result<(), Failure>;

    /// Tells the client that the outcome is unknown, and closes its side. The database's side stays open.
    async fn disown(&mut self);
}

impl Transaction {
    /// With `slow`, the other regions are given time to apply it aside, since it took long here.
    pub async fn commit(&mut self, connection: &mut impl Commit, slow: bool) -> Result<(), Failure> {
        let (began, keys_took) = (Instant::now(), self.tally.keys_took);
        self.rely_on_pins()?;
        (self.statement_began, self.is_fresh) = (began, false);
        let id = self.id();
        let Some((changes, sealed)) = self.drain(id, connection, slow).await? else {
            self.check()?;
            return connection.commit().await;
        };
        self.presence.begin_commit().await;
        self.check()?;
        let concerns_all = sealed.sets_sequence || !self.trusted.is_empty();
        let seal = Seal {
            alters_schema: sealed.alters_schema,
            concerns_all,
            client: self.client.into(),
            features: self.features,
        };
        self.region.with(|core, now| core.seal(id, changes, seal, now));
        connection.settle().await?;
        self.region.with(|core, _| core.confirm(id));
        let mut disowned = false;
        if self.verdict(id, connection.disown(), &mut disowned).await != Event::Committed {
            return Err(if disowned { Failure::Disconnected } else { Failure::LostPins });
        }
        // Whatever goes wrong from here on, the client must not hear "rolled back".
        connection.commit().await.map_err(|failure| {
            tracing::warn!("a logged transaction did not commit in its own connection: {failure:?}");
            Failure::Disconnected
        })?;
        self.region.with(|core, _| core.committed_locally(id));
        self.verdict(id, connection.disown(), &mut disowned).await;
        self.charge_commit(began.elapsed(), keys_took);
        if disowned { Err(Failure::Disconnected) } else { Ok(()) }
    }

    /// Reads the changes, sends all but the last ahead, and pins whatever is not pinned yet. Gives nothing if there
    /// are none.
    async fn drain(
        &mut self,
        id: TxnId,
        connection: &mut impl Commit,
        slow: bool,
    ) -> Result<Option<(Bytes, Sealed)>, Failure> {
        connection.seal(self.region.look(|core, _| core.marker(id)));
        let mut bytes = 0;
        loop {
            let (Part { mut changes, keys, features }, sealed) = connection.next_part().await?;
            self.require(features)?;
            if bytes == 0 && !changes.is_empty() {
                self.pin(vec![adapters::region_key(self.region.number)], Patience::Wait, Activity::Waiting).await?;
            }
            bytes += changes.len() as u64;
            let splits = self.region.features().contains(Features::FRAGMENTS);
            self.check_size(bytes, changes.len(), if splits { PART_BYTES_MAX } else { WHOLE_PART_BYTES_MAX })?;
            // A chunk takes locks where it is staged, so its keys come first. The next will likely need their neighbours.
            let widens = |basis| sealed.is_none() && basis != Basis::Check;
            let mut missing = Requirements::default();
            missing.extend(
                self.unpinned(keys, &self.trusted)
                    .into_iter()
                    .map(|(basis, need)| (basis, if widens(basis) { need.widened() } else { need })),
            );
            if !self.claim(&missing.to_vec(), &[], self.began, false, &Plan::default()).await? {
                return Err(Failure::Conflict);
            }
            let is_large = splits && self.send_fragments(id, &mut changes).await?;
            if (sealed.is_none() || slow || is_large) && !changes.is_empty() {
                self.send_chunk(id, std::mem::take(&mut changes), false).await?;
            }
            if let Some(sealed) = sealed {
                return Ok((bytes > 0).then_some((changes, sealed)));
            }
        }
    }

    /// Sends all but the end of a part ahead, if it is large. Tells whether it is.
    pub(super) async fn send_fragments(&mut self, id: TxnId, part: &mut Bytes) -> Result<bool, Failure> {
        let is_large = part.len() > 2 * FRAGMENT_BYTES;
        while is_large && part.len() > FRAGMENT_BYTES {
            self.features |= Features::FRAGMENTS;
            self.send_chunk(id, part.split_to(FRAGMENT_BYTES), true).await?;
            // Each is copied under the region's lock, which others must get in between.
            tokio::task::yield_now().await;
        }
        Ok(is_large)
    }

    async fn send_chunk(&mut self, id: TxnId, chunk: Bytes, is_continued: bool) -> Result<(), Failure> {
        self.region.with(|core, now| core.send_chunk(id, chunk, is_continued, self.features, now));
        self.unlogged_chunks += 1;
        while self.unlogged_chunks >= UNLOGGED_CHUNKS_MAX {
            let (to, event) = self.events.recv().await.ok_or(Failure::Disconnected)?;
            self.overhear(to, event)?;
        }
        Ok(())
    }

    pub(super) fn check_size(&self, total: u64, part: usize, part_max: usize) -> Result<(), Failure> {
        let refusal = if total > self.bytes_max {
            let reason =
                format!("this transaction changes more than max_transaction_mb = {} allows", self.bytes_max >> 20);
            Refusal::new(
                reason,
                "Split it into smaller transactions, or raise max_transaction_mb in the sidecar's settings.",
            )
        } else if part > part_max {
            Refusal::new(
                format!("a row's old and new text are over {} MB together", part_max >> 20),
                "Split the value.",
            )
        } else {
            return Ok(());
        };
        Err(Failure::TooLarge(refusal))
    }

    /// The log's next word on a transaction that was proposed. No timeout ends this wait, though the client's may.
    pub(super) async fn verdict(&mut self, id: TxnId, disown: impl Future<Output = ()>, disowned: &mut bool) -> Event {
        let (mut others, mut disown) = (Vec::new(), std::pin::pin!(disown));
        let verdict = loop {
            match tokio::time::timeout(OUTAGE_CHECK_GAP, self.events.recv()).await {
                Ok(Some((_, Event::ChunkLogged))) => {}
                Ok(Some((to, event))) if to == id => break event,
                Ok(other) => others.extend(other),
                Err(_) if !*disowned && self.region.is_out() => {
                    *disowned = true;
                    disown.as_mut().await;
                }
                Err(_) => {}
            }
        };
        others.into_iter().for_each(|other| drop(self.mailbox.send(other)));
        verdict
    }
}
