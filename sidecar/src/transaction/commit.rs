//! Drives the commit of a transaction that has run in its database. The state machine says what comes next.

use std::time::Instant;

use colorstore::{Patience, TxnId};
use consensus::transport::PAYLOAD_BYTES_MAX;
use protocol::{Event, Path, Seal, Step};

use super::wait::OUTAGE_CHECK_GAP;
use super::{Activity, Failure, Transaction};
use crate::engine::{Basis, Features, Part, Plan, Refusal, Requirements, Sealed};

/// Leaves room in an entry for what goes with the changes.
pub(super) const WHOLE_PART_BYTES_MAX: usize = PAYLOAD_BYTES_MAX - (8 << 20);
/// The applier holds a part in memory, and hands it to its database in one message.
const PART_BYTES_MAX: usize = 256 << 20;
const FRAGMENT_BYTES: usize = 1 << 20;

/// The end of a client's transaction on its own connection. After a failure, the session rolls it back.
#[allow(async_fn_in_trait, reason = "each session is compiled for one engine, whose futures are known to be Send")]
pub trait Commit {
    /// Checks what was deferred, lets it write no more, and stores `marker` if it has changes.
    fn seal(&mut self, marker: u64);

    /// Whether its last statement has brought the changes along, so that they were asked for before this commit began.
    fn is_sealed_already(&self) -> bool {
        false
    }

    /// The last part comes with what is known of the whole.
    async fn next_part(&mut self) -> Result<(Part, Option<Sealed>), Failure>;

    /// Makes sure, by an answer from the database, that the transaction is alive and its commit cannot be refused.
    async fn confirm(&mut self) -> Result<(), Failure>;

    /// The same, where the answer that gave the changes is enough if it showed that.
    async fn confirm_unasked(&mut self) -> Result<(), Failure> {
        self.confirm().await
    }

    async fn commit(&mut self) -> Result<(), Failure>;

    /// Tells the client that the outcome is unknown, and closes its side. The database's side stays open.
    async fn disown(&mut self);
}

/// What the client of a commit can still be told.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Client {
    MayHearRollback,
    /// The log may have its transaction.
    AwaitsLog,
    /// It has heard that the outcome is unknown.
    Disowned,
}

impl Transaction {
    /// With `is_slow`, the other regions are given time to apply it aside, since it took long here.
    pub async fn commit(&mut self, connection: &mut impl Commit, is_slow: bool) -> Result<(), Failure> {
        let (began, keys_took) = (Instant::now(), self.tally.keys_took);
        self.rely_on_pins()?;
        if self.is_handed_in {
            // An earlier attempt has failed or was dropped, and the session has yet to end the transaction.
            return Err(Failure::LostPins);
        }
        (self.statement_began, self.is_fresh) = (began, false);
        self.settle().await?;
        let id = self.id();
        if !connection.is_sealed_already() {
            self.region.watch(Some(id));
        }
        connection.seal(self.region.marker(id));
        let (mut step, mut bytes, mut client) = (Step::Drain, 0, Client::MayHearRollback);
        loop {
            match step {
                Step::Drain => {
                    let part = self.drain(connection, &mut bytes, is_slow).await?;
                    self.is_handed_in = true;
                    self.region.hand_in(id, part);
                }
                Step::CommitUnlogged => return connection.commit().await,
                Step::Confirm | Step::ConfirmUnasked => {
                    self.presence.begin_commit().await;
                    self.check()?;
                    match step {
                        Step::Confirm => connection.confirm().await?,
                        _ => connection.confirm_unasked().await?,
                    }
                    client = Client::AwaitsLog;
                    self.region.confirmed(id).await;
                }
                Step::CommitLocally => {
                    // Whatever goes wrong here, the client must not hear "rolled back".
                    connection.commit().await.map_err(|failure| {
                        tracing::warn!("a logged transaction did not commit in its own connection: {failure:?}");
                        Failure::Disconnected
                    })?;
                    self.region.committed_locally(id);
                }
                Step::Acknowledge => {
                    self.charge_commit(began.elapsed(), keys_took);
                    return if client == Client::Disowned { Err(Failure::Disconnected) } else { Ok(()) };
                }
                Step::RollBack if client == Client::Disowned => return Err(Failure::Disconnected),
                Step::RollBack => return Err(Failure::LostPins),
                Step::MoveOn => unreachable!("only the ordered path moves on"),
            }
            step = self.next_step(id, &mut client, connection.disown()).await;
            self.is_handed_in = !matches!(step, Step::Drain | Step::CommitUnlogged);
        }
    }

    /// Reads the next part of the changes, and pins whatever of it is not pinned yet. `bytes` counts all parts.
    async fn drain(
        &mut self,
        connection: &mut impl Commit,
        bytes: &mut u64,
        is_slow: bool,
    ) -> Result<protocol::Part, Failure> {
        let (Part { changes, keys, features }, sealed) = connection.next_part().await?;
        self.require(features)?;
        if *bytes == 0 && !changes.is_empty() {
            self.pin(vec![crate::engine::region_key(self.region.number)], Patience::Wait, Activity::Waiting).await?;
        }
        *bytes += changes.len() as u64;
        let fragment_bytes = self.fragment_bytes();
        self.check_size(*bytes, changes.len(), fragment_bytes.map_or(WHOLE_PART_BYTES_MAX, |_| PART_BYTES_MAX))?;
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
        self.check()?;
        let seal = sealed.map(|Sealed { alters_schema, sets_sequence, .. }| {
            let concerns_all = sets_sequence || !self.trusted.is_empty();
            Seal { path: Path::Executed { alters_schema, concerns_all, is_slow }, client: self.client.into() }
        });
        Ok(protocol::Part { changes, features: self.features, fragment_bytes, seal })
    }

    pub(super) fn fragment_bytes(&self) -> Option<usize> {
        self.region.features().contains(Features::FRAGMENTS).then_some(FRAGMENT_BYTES)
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

    /// No timeout ends this wait. But a client that awaits the log through an outage is sent away, by `disown`.
    pub(super) async fn next_step(&mut self, id: TxnId, client: &mut Client, disown: impl Future<Output = ()>) -> Step {
        let (mut others, mut disown) = (Vec::new(), std::pin::pin!(disown));
        let step = loop {
            match tokio::time::timeout(OUTAGE_CHECK_GAP, self.events.recv()).await {
                Ok(Some((to, Event::Step(step)))) if to == id => break step,
                Ok(Some((to, Event::Doomed))) if to == id => break Step::RollBack,
                Ok(other) => others.extend(other),
                Err(_) if *client == Client::AwaitsLog && self.region.is_out() => {
                    *client = Client::Disowned;
                    disown.as_mut().await;
                }
                Err(_) => {}
            }
        };
        // They are about its locks, and are heard once the commit is over.
        others.into_iter().for_each(|other| drop(self.mailbox.send(other)));
        step
    }
}
