//! The whole protocol of one region as a state machine: consensus and the color store, joined.
//!
//! It does no I/O, so the sidecar and the simulator run the same code. The caller feeds it inputs, then calls
//! [`Core::flush`] and carries out the [`Effects`].

mod apply;
mod commit;
mod ordered;
mod placement;
mod upkeep;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use colorstore::placement::{Interest, Policy};
use colorstore::{Action, Answer, Need, Patience, PinMark, Store, TxnId};
use consensus::proto::{Message, Roster, message::Body};
use consensus::storage::{Disk, StorageError};
use consensus::{Barrier, COLORS, Color, Node, Output, Position, Region, Settings, Tables, Time, Vector};
use prost::Message as _;

pub use apply::{Batch, Due, Recovered};
use commit::Phase;
pub use commit::Seal;

use super::entry::{Entry, Letter};

/// News for one transaction.
#[derive(Clone, Debug, PartialEq)]
pub enum Event {
    Answer(Answer),
    /// It lost its pins before it was proposed, and can never commit.
    Doomed,
    /// One more of its chunks is committed.
    ChunkLogged,
    /// One that was submitted has its place in the log, and no pins any more.
    Proposed,
    /// The log has it: commit in the database, then call [`Core::committed_locally`].
    Committed,
    /// The log will never have it: roll back.
    Lost,
    /// Every later fresh read will see it.
    Acknowledged,
}

#[derive(Default)]
pub struct Effects {
    pub output: Output,
    pub events: Vec<(TxnId, Event)>,
    /// The reads that may now run.
    pub fresh: Vec<u64>,
}

/// What a read waits for.
#[derive(Debug)]
pub enum Freshness {
    /// All that was acknowledged before it began.
    Acknowledged(Barrier),
    /// A position that the client brought along.
    Position(Vector),
}

pub struct Core {
    me: Region,
    node: Node,
    store: Store,
    /// For each color that the node leads: the term, and the index to apply before acting in it.
    gates: Vec<Option<Position>>,
    /// Nothing while the database is away.
    database: Option<apply::Database>,
    /// What it had shown when it was last lost. A crash may have cost it some of that.
    shown: Vector,
    phases: BTreeMap<TxnId, Phase>,
    /// The transactions that wait for the log, so that a flush need not look at the others.
    committing: BTreeSet<TxnId>,
    written: BTreeMap<TxnId, commit::Written>,
    /// The index of the newest entry that the applier must run for a client here.
    last_ordered: u64,
    interest: Interest,
    pace: placement::Pace,
    /// The markers of transactions that sent chunks and were rolled back, until that is logged.
    abandoned: Vec<u64>,
    /// While there are any, no transaction is proposed.
    pauses: usize,
    /// The process is about to end.
    is_retiring: bool,
    is_stuck: bool,
    is_hung: bool,
    last_born: u64,
    /// Keeps this process's markers apart from an earlier one's, whatever the wall clock did between them.
    marker_offset: u64,
    reads: BTreeMap<u64, Freshness>,
    read_count: u64,
    effects: Effects,
}

impl Core {
    pub fn new(
        settings: Settings,
        policy: Policy,
        roster: Roster,
        disk: Arc<dyn Disk>,
        now: Time,
    ) -> Result<Self, StorageError> {
        Ok(Self {
            me: settings.region,
            store: Store::new(settings.region, roster.founders.len(), policy),
            node: Node::new(settings, roster, disk, now)?,
            gates: vec![None; COLORS],
            pauses: 0,
            is_retiring: false,
            is_stuck: false,
            is_hung: false,
            database: None,
            shown: Vector::new(),
            phases: BTreeMap::new(),
            committing: BTreeSet::new(),
            written: BTreeMap::new(),
            last_ordered: 0,
            interest: Interest::default(),
            pace: Default::default(),
            abandoned: Vec::new(),
            last_born: 0,
            marker_offset: settings.seed,
            reads: BTreeMap::new(),
            read_count: 0,
            effects: Effects::default(),
        })
    }

    pub fn node(&self) -> &Node {
        &self.node
    }

    pub fn store(&self) -> &Store {
        &self.store
    }

    /// Whether it can take writes and serve fresh reads at no round trip.
    pub fn is_ready(&self, now: Time) -> bool {
        self.store.is_leading(self.me) && (0..COLORS).all(|color| self.node.holds_read_lease(color, now))
    }

    /// Whether waiting here can lead anywhere.
    pub fn is_serving(&self) -> bool {
        self.store.is_leading(self.me) && (0..COLORS).all(|color| self.node.leader(color).is_some())
    }

    /// Only placement rests on `wall_ms`, the wall clock.
    pub fn tick(&mut self, now: Time, wall_ms: u64) {
        self.node.tick(now);
        self.store.tick(now, wall_ms);
        self.inform_placement(now);
    }

    pub fn receive(&mut self, from: Region, message: Message, now: Time) {
        match message.body {
            Some(Body::Note(bytes)) => {
                let Letter { note, staging } = Letter::decode(bytes).unwrap_or_default();
                note.into_iter().for_each(|note| self.store.receive(from, note, now));
                staging.into_iter().for_each(|staging| self.hear_staging(from, staging, now));
            }
            _ => self.node.receive(from, message, now),
        }
    }

    pub fn persisted(&mut self, color: Color, number: u64) {
        self.node.persisted(color, number);
    }

    /// Starts a transaction. `wall_micros` only orders it in the queue for keys.
    pub fn begin(&mut self, wall_micros: u64) -> TxnId {
        self.last_born = wall_micros.max(self.last_born + 1);
        let txn = TxnId { born: self.last_born, region: self.me as u32 };
        self.phases.insert(txn, Phase::default());
        txn
    }

    /// Pins keys if that takes no wait. No event follows, and nothing is left to flush.
    pub fn pin_if_free(&mut self, txn: TxnId, needs: &[Need], now: Time) -> bool {
        matches!(self.phases.get(&txn), Some(Phase::Running { .. }))
            && self.is_in_term(self.me, now)
            && self.store.pin_if_free(txn, needs)
    }

    /// Asks for pins. An [`Event::Answer`] follows, unless the transaction is doomed.
    pub fn request(&mut self, txn: TxnId, needs: Vec<Need>, patience: Patience, now: Time) {
        match self.phases.get(&txn) {
            Some(Phase::Running { .. }) => self.store.request(txn, needs, patience, now),
            _ => self.effects.events.push((txn, Event::Doomed)),
        }
    }

    pub fn withdraw(&mut self, txn: TxnId) {
        self.store.withdraw(txn);
    }

    /// Gives back the pins taken since `mark`, once the database has rolled back what they covered.
    pub fn unpin(&mut self, txn: TxnId, mark: PinMark) {
        if matches!(self.phases.get(&txn), Some(Phase::Running { .. })) {
            self.store.unpin(txn, mark);
        }
    }

    pub fn set_database_waits(&mut self, waits: Vec<(TxnId, TxnId)>) {
        self.store.set_database_waits(waits);
    }

    /// Gives nothing if the read may run at once, or else a number that [`Effects::fresh`] will name.
    pub fn read(&mut self, mut freshness: Freshness, now: Time) -> Option<u64> {
        if is_fresh(&mut freshness, &mut self.node, self.database.as_ref(), now) {
            return None;
        }
        self.read_count += 1;
        self.reads.insert(self.read_count, freshness);
        Some(self.read_count)
    }

    /// Whether anything here waits for the applier.
    pub fn awaits_applier(&self) -> bool {
        !self.reads.is_empty()
            || self.store.is_asking()
            || !self.store.is_leading(self.me)
            || self.pauses > 0
            || self.has_ordered_to_apply()
    }

    pub fn asks_leader(&self, read: u64) -> bool {
        matches!(self.reads.get(&read), Some(Freshness::Acknowledged(barrier)) if barrier.asks_leader())
    }

    pub fn forget_read(&mut self, read: u64) {
        self.reads.remove(&read);
    }

    pub fn flush(&mut self, now: Time) -> Effects {
        self.node.flush(now, &mut self.effects.output);
        self.follow_leadership(now);
        self.advance_commits(now);
        for action in self.store.poll(now) {
            self.act(action, now);
        }
        let (node, database) = (&mut self.node, self.database.as_ref());
        let fresh = self.reads.extract_if(.., |_, freshness| is_fresh(freshness, node, database, now));
        self.effects.fresh.extend(fresh.map(|(read, _)| read));
        self.node.flush(now, &mut self.effects.output);
        std::mem::take(&mut self.effects)
    }

    fn follow_leadership(&mut self, now: Time) {
        for color in 0..COLORS {
            let term = self.node.leading(color, now).filter(|_| self.database.is_some());
            if term != self.gates[color].map(|gate| gate.term) {
                self.stop_leading(color);
                self.gates[color] = term.map(|term| Position { term, index: self.node.last_index(color) });
            }
            let caught_up = self.gates[color].zip(self.applied()).is_some_and(|(gate, it)| gate.index <= it[color]);
            if caught_up && !self.store.is_leading(color) {
                self.store.start_leading(color);
            }
        }
    }

    fn stop_leading(&mut self, color: Color) {
        self.gates[color] = None;
        for txn in self.store.stop_leading(color) {
            self.doom(txn);
        }
    }

    fn act(&mut self, action: Action, now: Time) {
        let message = |note| envelop(Letter { note: Some(note), staging: None });
        match action {
            Action::Answer(txn, answer) => self.effects.events.push((txn, Event::Answer(answer))),
            Action::Propose(color, recolorings) => {
                self.propose(color, &mut Entry { recolorings, ..Entry::default() }, Some(&[]), now);
            }
            Action::Send(to, note) => self.effects.output.sends.push((to, message(note))),
            Action::Broadcast(note) => {
                let (message, peers) = (message(note), self.node.peers().iter());
                self.effects.output.sends.extend(peers.map(|to| (to, message.clone())));
            }
        }
    }

    /// Whether the node still leads in the term that the store was last told of.
    fn is_in_term(&self, color: Color, now: Time) -> bool {
        self.node.leading(color, now) == self.gates[color].map(|gate| gate.term)
    }

    /// Only reads of `tables` wait for the entry.
    fn propose(&mut self, color: Color, entry: &mut Entry, tables: Tables, now: Time) -> Option<Position> {
        let open_chunks = self.committing.iter().filter_map(|txn| self.phases.get(txn)?.first_chunk());
        entry.oldest_chunk = open_chunks.min().filter(|_| color == self.me).unwrap_or(0);
        let may = self.is_in_term(color, now) && self.store.is_leading(color);
        let position = may.then(|| self.node.propose(color, entry.to_payload(), tables, now)).flatten();
        if position.is_none() {
            self.stop_leading(color);
        }
        position
    }
}

fn envelop(letter: Letter) -> Message {
    Message { body: Some(Body::Note(letter.encode_to_vec().into())), ..Message::default() }
}

fn is_fresh(freshness: &mut Freshness, node: &mut Node, database: Option<&apply::Database>, now: Time) -> bool {
    database.is_some_and(|database| match freshness {
        Freshness::Acknowledged(barrier) => database.has_caught_up() && node.is_open(barrier, &database.applied, now),
        Freshness::Position(position) => position.iter().zip(&database.applied).all(|(wanted, has)| wanted <= has),
    })
}
