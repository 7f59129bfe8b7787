//! The state machine's parts, its plain inputs, and the flush that turns all inputs into effects.

use std::sync::Arc;

use colorstore::placement::{Interest, Policy};
use colorstore::{Action, Answer, Need, Patience, PinMark, Store, TxnId};
use consensus::proto::message::Body;
use consensus::proto::{Message, Roster};
use consensus::storage::{Disk, StorageError};
use consensus::{COLORS, Color, DOZE, Node, Output, Position, Region, Settings, Tables, Time, Vector};
use prost::Message as _;

use crate::commit::Transactions;
use crate::delivery::Database;
use crate::entry::Letter;
use crate::placement::Pace;
use crate::reads::Reads;
use crate::{Entry, Step, follow};

const TICK_GAP: Time = Time::from_millis(25);
/// A region that sends more often than this within [`DROWSE`] is busy, and keeps its leases with the widest margin.
const IDLE_FLUSHES_MAX: usize = 150;
const DROWSE: Time = Time::from_secs(1);

/// News for one transaction.
#[derive(Clone, Debug, PartialEq)]
pub enum Event {
    Answer(Answer),
    /// It lost its pins before it was proposed, and can never commit.
    Doomed,
    /// One of its ventures stands.
    Settled,
    /// One of its ventures has lost. It is over, as if it were doomed.
    Overtaken,
    /// Its commit goes on.
    Step(Step),
}

#[derive(Default)]
pub struct Effects {
    pub output: Output,
    pub events: Vec<(TxnId, Event)>,
    /// The reads that may now run.
    pub fresh: Vec<u64>,
}

pub struct Core {
    pub(crate) me: Region,
    pub(crate) node: Node,
    pub(crate) store: Store,
    /// For each color that the node leads: the term, and the index to apply before acting in it.
    takeovers: Vec<Option<Position>>,
    /// `None` while the database is away.
    pub(crate) database: Option<Database>,
    /// What it had shown when it was last lost. A crash may have cost it some of that.
    pub(crate) shown: Vector,
    pub(crate) transactions: Transactions,
    pub(crate) reads: Reads,
    pub(crate) interest: Interest,
    pub(crate) pace: Pace,
    /// While there are any, no transaction is proposed.
    pub(crate) pauses: usize,
    /// The process is about to end.
    pub(crate) is_retiring: bool,
    /// Since when it counts the flushes that send, and how many there were.
    flushes: (Time, usize),
    busy_at: Time,
    pub(crate) effects: Effects,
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
            takeovers: vec![None; COLORS],
            database: None,
            shown: Vector::new(),
            transactions: Transactions::new(settings.seed),
            reads: Reads::default(),
            interest: Interest::default(),
            pace: Pace::default(),
            pauses: 0,
            is_retiring: false,
            flushes: (now, 0),
            busy_at: now,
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

    /// Whether it has so little to do that it gets by with fewer ticks and messages. Any flush may end that.
    pub fn dozes(&self, now: Time) -> bool {
        let is_idle = now >= self.busy_at + DROWSE && self.pauses == 0 && !self.is_retiring;
        is_idle && self.store.is_at_rest(now) && self.node.is_calm(now)
    }

    /// How long it can do without a tick.
    pub fn tick_gap(&self, now: Time) -> Time {
        if self.dozes(now) && self.reads.is_empty() && !self.pace.is_timing() { DOZE } else { TICK_GAP }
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

    /// Pins keys if that takes no wait. No event follows, and nothing is left to flush.
    pub fn pin_if_free(&mut self, txn: TxnId, needs: &[Need], now: Time) -> bool {
        self.transactions.is_running(txn) && self.is_in_term(self.me, now) && self.store.pin_if_free(txn, needs)
    }

    /// Asks for pins. An [`Event::Answer`] follows, unless the transaction is doomed.
    pub fn request(&mut self, txn: TxnId, needs: Vec<Need>, patience: Patience, now: Time) {
        follow!(self.marker(txn), keys = needs.len(), "asks for keys");
        if self.transactions.is_running(txn) {
            self.store.request(txn, needs, patience, now);
        } else {
            self.effects.events.push((txn, Event::Doomed));
        }
    }

    /// See [`Store::watch_writes`].
    pub fn watch_writes(&mut self, txn: TxnId) {
        if self.transactions.is_running(txn) {
            self.store.watch_writes(txn);
        }
    }

    /// See [`Store::venture`]. The transaction may commit only once it has none that is open.
    pub fn venture(&mut self, txn: TxnId, needs: Vec<Need>, now: Time) -> bool {
        follow!(self.marker(txn), keys = needs.len(), "ventures");
        self.transactions.is_running(txn) && self.store.venture(txn, self.transactions.new_id(self.me, 0), needs, now)
    }

    /// See [`Store::expect`].
    pub fn expect(&mut self, txn: TxnId, later: Vec<Need>) {
        self.store.expect(txn, later);
    }

    pub fn withdraw(&mut self, txn: TxnId) {
        self.store.withdraw(txn);
    }

    /// Gives back the pins taken since `mark`, once the database has rolled back what they covered.
    pub fn unpin(&mut self, txn: TxnId, mark: PinMark) {
        if self.transactions.is_running(txn) {
            self.end_watch(txn);
            self.store.unpin(txn, mark);
        }
    }

    pub fn set_database_waits(&mut self, waits: Vec<(TxnId, TxnId)>) {
        self.store.set_database_waits(waits);
    }

    /// Whether anything here waits for the applier.
    pub fn awaits_applier(&self) -> bool {
        !self.reads.is_empty()
            || self.store.is_asking()
            || !self.store.is_leading(self.me)
            || self.pauses > 0
            || self.has_ordered_to_apply()
    }

    pub fn flush(&mut self, now: Time) -> Effects {
        self.node.flush(now, &mut self.effects.output);
        self.follow_leadership(now);
        self.advance_commits(now);
        for action in self.store.poll(now) {
            self.act(action, now);
        }
        self.release_reads(now);
        self.node.flush(now, &mut self.effects.output);
        let (since, count) = self.flushes;
        let sends = usize::from(!self.effects.output.sends.is_empty());
        self.flushes = if now < since + DROWSE { (since, count + sends) } else { (now, sends) };
        if self.flushes.1 > IDLE_FLUSHES_MAX {
            self.busy_at = now;
        }
        std::mem::take(&mut self.effects)
    }

    /// A new leader acts only once its database has the color's whole log. Until then an earlier leader's handover may
    /// be in that log, and the labels would not show it.
    fn follow_leadership(&mut self, now: Time) {
        for color in 0..COLORS {
            let term = self.node.leading(color, now).filter(|_| self.database.is_some());
            if term != self.takeovers[color].map(|it| it.term) {
                self.stop_leading(color);
                self.takeovers[color] = term.map(|term| Position { term, index: self.node.last_index(color) });
            }
            let caught_up = self.takeovers[color]
                .zip(self.applied())
                .is_some_and(|(takeover, applied)| takeover.index <= applied[color]);
            if caught_up && !self.store.is_leading(color) {
                self.store.start_leading(color);
            }
        }
    }

    pub(crate) fn stop_leading(&mut self, color: Color) {
        self.takeovers[color] = None;
        for txn in self.store.stop_leading(color) {
            self.doom(txn, Event::Doomed);
        }
    }

    fn act(&mut self, action: Action, now: Time) {
        let message = |note| envelop(Letter { note: Some(note), staging: None });
        match action {
            Action::Answer(txn, answer) => {
                follow!(self.marker(txn), is_pinned = answer == Answer::Pinned, "has its answer");
                self.effects.events.push((txn, Event::Answer(answer)));
            }
            Action::Settled { txn, stands: false } => self.doom(txn, Event::Overtaken),
            Action::Settled { txn, stands: true } if self.transactions.is_running(txn) => {
                // A rival on its new keys could not have been told from others.
                self.end_watch(txn);
                self.effects.events.push((txn, Event::Settled));
            }
            Action::Settled { .. } => {}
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
        self.node.leading(color, now) == self.takeovers[color].map(|it| it.term)
    }

    /// Only reads of `tables` wait for the entry. If it cannot be proposed, the term is over.
    pub(crate) fn propose(&mut self, color: Color, entry: &mut Entry, tables: Tables, now: Time) -> Option<Position> {
        let position = self.try_to_propose(color, entry, tables, now);
        if position.is_none() {
            self.stop_leading(color);
        }
        position
    }

    pub(crate) fn try_to_propose(
        &mut self,
        color: Color,
        entry: &mut Entry,
        tables: Tables,
        now: Time,
    ) -> Option<Position> {
        assert!(color == self.me || !entry.is_transaction(), "invariant 2: a transaction goes into another's log");
        if !self.is_in_term(color, now) || !self.store.is_leading(color) {
            return None;
        }
        entry.oldest_chunk = self.transactions.first_open_chunk().filter(|_| color == self.me).unwrap_or(0);
        self.node.propose(color, entry.to_payload(), tables, now)
    }
}

pub(crate) fn envelop(letter: Letter) -> Message {
    Message { body: Some(Body::Note(letter.encode_to_vec().into())), ..Message::default() }
}
