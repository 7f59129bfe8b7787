//! The transaction path, for every engine: admission, pins, reruns and the commit.
//!
//! An engine's session supplies the steps on its own connection, as [`Admission`], [`Statement`] and [`Commit`]. One that
//! cannot roll back has no such steps, and takes the way of [`ordered`].

mod admission;
mod commit;
mod hold;
mod ordered;
mod outlook;
mod preferences;
mod presence;
mod statement;
mod tally;
mod ventures;
mod wait;

use std::sync::{Arc, Weak};
use std::time::Instant;

pub use admission::{Admission, admit};
use colorstore::{Need, PinMark, Stamp, TxnId};
pub use commit::Commit;
pub use hold::Hold;
pub use preferences::{Preferences, WrongSetting};
pub use presence::{Activity, Presence, Presences, Signal};
use protocol::Event;
pub use statement::{Attempt, Avoid, Statement};
use tokio::sync::mpsc;

pub use crate::engine::Failure;
use crate::engine::{Features, Refusal};
use crate::region::{Mailbox, Region};

/// Why a transaction can never commit.
#[derive(Clone, Copy)]
enum Loss {
    Pins,
    Venture,
}

/// One session's transactions, one after the other, and the advisory locks that outlast them.
pub struct Transaction {
    region: Arc<Region>,
    presence: Arc<Presence>,
    mailbox: Mailbox,
    events: mpsc::UnboundedReceiver<(TxnId, Event)>,
    bytes_max: u64,
    id: Option<TxnId>,
    began: Stamp,
    /// Its results depend on its pins. Until then they only keep schema changes waiting, and losing them is no harm.
    relies_on_pins: bool,
    loss: Option<Loss>,
    has_ventured: bool,
    /// The session's last transaction lost a venture, so this one, most likely its retry, makes none.
    is_wary: bool,
    /// The state machine has its commit, and takes no further part.
    is_handed_in: bool,
    /// The key spaces in which it has left new keys unclaimed, as they are trusted.
    trusted: Vec<Vec<u8>>,
    /// Tells this session from others, to placement.
    client: u32,
    /// What its entry needs of its readers.
    features: Features,
    /// Each advisory lock is pinned under an id of its own.
    locks: Vec<(Need, TxnId)>,
    holds: Vec<Weak<Hold>>,
    is_fresh: bool,
    /// It has had its turn for a first write.
    is_warm: bool,
    statement_began: Instant,
    tally: tally::Tally,
    outlook: outlook::Outlook,
    pub preferences: Preferences,
}

impl Transaction {
    pub fn new(region: Arc<Region>, presence: Arc<Presence>, bytes_max: u64) -> Self {
        let (mailbox, events) = mpsc::unbounded_channel();
        Self {
            region,
            presence,
            mailbox,
            events,
            bytes_max,
            id: None,
            began: Stamp::default(),
            relies_on_pins: false,
            loss: None,
            has_ventured: false,
            is_wary: false,
            is_handed_in: false,
            trusted: Vec::new(),
            client: rand::random(),
            features: Features::empty(),
            locks: Vec::new(),
            holds: Vec::new(),
            is_fresh: false,
            is_warm: false,
            statement_began: Instant::now(),
            tally: tally::Tally::default(),
            outlook: outlook::Outlook::default(),
            preferences: Preferences::default(),
        }
    }

    fn new_id(&self) -> TxnId {
        let id = self.region.begin(self.mailbox.clone());
        self.presence.add_id(id);
        id
    }

    fn end_id(&self, id: TxnId) {
        self.presence.remove_id(id);
        self.region.end(id);
    }

    fn id(&mut self) -> TxnId {
        let id = self.id.unwrap_or_else(|| self.new_id());
        *self.id.insert(id)
    }

    fn rely_on_pins(&mut self) -> Result<(), Failure> {
        self.check()?;
        if !self.relies_on_pins {
            (self.relies_on_pins, self.began) = (true, self.region.stamp());
        }
        Ok(())
    }

    /// Says that its entry needs these features. It is refused unless every member has announced them.
    pub fn require(&mut self, features: Features) -> Result<(), Failure> {
        self.region.require(features).map_err(Failure::Refused)?;
        self.features |= features;
        Ok(())
    }

    /// Starts the clock of `statement_timeout`. With `is_new`, the client has spoken since the last wait for freshness.
    pub fn begin_statement(&mut self, is_new: bool) {
        self.statement_began = Instant::now();
        self.is_fresh &= !is_new;
    }

    /// What its commit will store in the database, for an engine that must know that before its first write.
    pub fn marker(&mut self) -> Result<u64, Failure> {
        self.rely_on_pins()?;
        let id = self.id();
        Ok(self.region.marker(id))
    }

    /// Makes a transaction that has done nothing yet count as open, so that a sidecar which is stopping waits for it.
    pub fn announce(&mut self) {
        self.id();
    }

    /// An order on placement might wait for this transaction's own keys.
    pub fn refuse_order_with_pins(&self) -> Result<(), Failure> {
        let refusal = || Refusal::new("an order cannot run in a transaction that has used a table", "Commit first.");
        if self.id.is_some_and(|id| self.region.has_keys(id)) { Err(Failure::Refused(refusal())) } else { Ok(()) }
    }

    pub fn mark(&self) -> PinMark {
        self.id.map(|id| self.region.mark(id)).unwrap_or_default()
    }

    /// Gives back the pins taken since `mark`. The database must have undone what they covered.
    pub fn unpin(&mut self, mark: PinMark) {
        if let Some(id) = self.id {
            self.region.unpin(id, mark);
            self.presence.set_venturing(self.has_ventured && self.region.has_ventures(id));
        }
    }

    pub fn advisory_locks(&self) -> Vec<Need> {
        self.locks.iter().map(|(lock, _)| lock.clone()).collect()
    }

    /// Lets go of the advisory locks that the database no longer holds.
    pub fn retain_locks(&mut self, held: &[Need]) {
        for (_, id) in self.locks.extract_if(.., |(lock, _)| !held.contains(lock)).collect::<Vec<_>>() {
            self.end_id(id);
        }
    }

    /// The database's transaction is over, one way or the other.
    pub fn end(&mut self) {
        self.id.take().into_iter().for_each(|id| self.end_id(id));
        if self.relies_on_pins {
            self.is_wary = matches!(self.loss, Some(Loss::Venture));
        }
        (self.relies_on_pins, self.loss, self.has_ventured, self.is_handed_in) = (false, None, false, false);
        self.features = Features::empty();
        self.trusted.clear();
        self.outlook = outlook::Outlook::default();
        self.tally.end_transaction();
        self.presence.end_transaction();
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        self.end();
        self.retain_locks(&[]);
    }
}
