//! One member of one Raft group: the Raft library, and beside it the early commit, leases and leader placement.

use std::collections::VecDeque;
use std::time::Duration;

use raft::eraftpb::{self, MessageType};
use raft::{RawNode, StateRole};
use rand::Rng;

use crate::convert::{self, raft_id, region_of};
use crate::lease::{Leadership, Promises, ReadLease, micros};
use crate::proto::message::Body;
use crate::storage::{Log, StorageError, Write};
use crate::{Color, Fate, Output, Position, Region, Settings, Time, proto};

pub const TICK: Duration = Duration::from_millis(50);
const HEARTBEAT_TICKS: usize = 2;
/// About one leader lease, so that a new leader seldom has an old lease to wait out.
const ELECTION_TICKS: usize = 24;
const ELECTION_SPREAD_TICKS: usize = 12;
const ELECTION_TURN_TICKS: usize = 4;
/// A region that cannot serve stands late. It may be the only one whose log can win, and then hands the lead on.
const UNFIT_TICKS: usize = 2 * ELECTION_TICKS;
const APPEND_BYTES_MAX: u64 = 256 << 10;
const APPENDS_IN_FLIGHT_MAX: usize = 1024;
/// Reads without a lease share the requests for the leader's position that go out this often.
const POSITION_REQUEST_GAP: Duration = Duration::from_millis(5);

/// Work that Raft handed out, whose messages may leave only once it and all before it is on disk.
struct Unsynced {
    number: u64,
    term: u64,
    written: bool,
    messages: Vec<eraftpb::Message>,
}

pub struct Group {
    color: Color,
    settings: Settings,
    raft: RawNode<Log>,
    outbox: Vec<(Region, Body)>,
    unsynced: VecDeque<Unsynced>,
    durable_term: u64,
    ticks: usize,
    election_ticks: usize,
    fit: bool,
    /// Its database has applied nearly all that is committed, so it could act as soon as it led.
    current: bool,
    /// Another member's newest word, as leader, on its own disk.
    announced: proto::Persisted,
    /// This member's own. It is kept apart, or a leader that stepped down would count its one disk twice.
    own_word: proto::Persisted,
    /// Committed, and on this member's disk. It may run ahead of Raft's own commit index.
    committed: u64,
    promises: Promises,
    leadership: Option<Leadership>,
    /// When the read leases that this member granted in earlier terms end.
    old_grants_end: Time,
    read_lease: ReadLease,
    asked_at: Time,
    position_wanted: bool,
}

impl Group {
    pub fn new(color: Color, settings: Settings, log: Log, now: Time) -> Result<Self, StorageError> {
        let state = log.opened_state();
        let config = raft::Config {
            id: raft_id(settings.region),
            applied: state.commit,
            election_tick: ELECTION_TICKS,
            min_election_tick: ELECTION_TICKS,
            max_election_tick: usize::MAX,
            heartbeat_tick: HEARTBEAT_TICKS,
            max_size_per_msg: APPEND_BYTES_MAX,
            max_committed_size_per_ready: APPEND_BYTES_MAX,
            max_inflight_msgs: APPENDS_IN_FLIGHT_MAX,
            check_quorum: true,
            pre_vote: true,
            skip_bcast_commit: commits_early(&settings),
            ..Default::default()
        };
        let quiet = slog::Logger::root(slog::Discard, slog::o!());
        let raft = RawNode::new(&config, log, &quiet).map_err(|error| StorageError::Damaged(error.to_string()))?;
        Ok(Self {
            color,
            settings,
            raft,
            outbox: Vec::new(),
            unsynced: VecDeque::new(),
            durable_term: state.term,
            ticks: 0,
            election_ticks: ELECTION_TICKS + ELECTION_SPREAD_TICKS,
            fit: false,
            current: false,
            announced: proto::Persisted::default(),
            own_word: proto::Persisted::default(),
            committed: state.commit,
            promises: Promises::new(now),
            leadership: None,
            old_grants_end: Time::ZERO,
            read_lease: ReadLease::default(),
            asked_at: Time::ZERO,
            position_wanted: false,
        })
    }

    pub fn term(&self) -> u64 {
        self.raft.raft.term
    }

    pub fn leader(&self) -> Option<Region> {
        region_of(self.raft.raft.leader_id)
    }

    pub fn committed(&self) -> u64 {
        self.committed
    }

    pub fn last_index(&self) -> u64 {
        self.raft.raft.raft_log.last_index()
    }

    pub fn log(&self) -> &Log {
        self.raft.store()
    }

    pub fn set_fit(&mut self, fit: bool) {
        self.fit = fit;
    }

    pub fn set_current(&mut self, current: bool) {
        self.current = current;
    }

    fn is_home(&self) -> bool {
        self.color == self.settings.region
    }

    fn term_at(&self, index: u64) -> u64 {
        self.raft.raft.raft_log.term(index).unwrap_or(0)
    }

    fn matched(&self, region: Region) -> u64 {
        self.raft.raft.prs().get(raft_id(region)).map_or(0, |progress| progress.matched)
    }

    fn peers(&self) -> impl Iterator<Item = Region> + use<> {
        let me = self.settings.region;
        (0..self.settings.regions).filter(move |region| *region != me)
    }

    fn broadcast(&mut self, body: Body) {
        self.outbox.extend(self.peers().map(|peer| (peer, body.clone())));
    }

    /// When this member's leader lease ends. It has none until an entry of its term has settled what the log holds.
    fn lease_end(&self, now: Time) -> Option<Time> {
        self.leadership.as_ref().filter(|leadership| leadership.start <= self.committed)?.lease_end(now)
    }

    pub fn leads(&self, now: Time) -> bool {
        self.lease_end(now).is_some_and(|end| now < end) && self.raft.raft.lead_transferee.is_none()
    }

    pub fn holds_read_lease(&self, now: Time) -> bool {
        self.leads(now) || (self.read_lease.term == self.term() && now < self.read_lease.until)
    }

    pub fn propose(&mut self, data: Vec<u8>, now: Time) -> Option<Position> {
        (self.leads(now) && self.raft.propose(Vec::new(), data).is_ok())
            .then(|| Position { term: self.term(), index: self.last_index() })
    }

    pub fn fate(&self, position: Position) -> Fate {
        let newest = self.term_at(position.index.min(self.committed));
        match position.index <= self.committed {
            true if newest == position.term => Fate::Committed,
            false if newest <= position.term => Fate::Open,
            _ => Fate::Lost,
        }
    }

    pub fn acknowledgeable(&self, now: Time) -> u64 {
        match &self.leadership {
            _ if now < self.old_grants_end => 0,
            Some(leadership) => leadership.seen_by_holders(|region| self.matched(region), now).min(self.committed),
            None => self.committed,
        }
    }

    /// How much of this log a read that began at `began` must see, if that is known yet.
    pub fn read_position(&mut self, began: Time, now: Time) -> Option<Position> {
        let term = self.term();
        if let Some(leadership) = &self.leadership {
            // A region acknowledges its own entries only after its database has them.
            let index = if self.is_home() { leadership.start } else { self.last_index() };
            return self.lease_end(now).filter(|end| began < *end).map(|_| Position { term, index });
        }
        if self.read_lease.term == term && began < self.read_lease.until {
            // A tail from an earlier term may be longer than the leader's log will ever be.
            let received = if self.raft.raft.raft_log.last_term() == term { self.last_index() } else { 0 };
            return Some(Position { term, index: received.max(self.read_lease.floor) });
        }
        self.position_wanted |= self.asked_at <= began;
        None
    }

    pub fn tick(&mut self, now: Time, dice: &mut impl Rng) {
        self.ticks += 1;
        if self.raft.raft.election_elapsed == 0 {
            // Followers stand in turn, home first, so that they seldom split the vote. If they did, chance decides.
            let turn = (self.settings.region + self.settings.regions - self.color) % self.settings.regions;
            let delay = match self.raft.raft.state {
                StateRole::Candidate => dice.random_range(0..ELECTION_SPREAD_TICKS),
                _ => turn * ELECTION_TURN_TICKS + dice.random_range(0..2),
            };
            self.election_ticks = ELECTION_TICKS + delay;
        }
        // The library draws its timeout from the system, which no seed could replay.
        self.raft.raft.set_randomized_election_timeout(self.election_ticks + if self.fit { 0 } else { UNFIT_TICKS });
        self.raft.mut_store().renew_read_budget();
        self.raft.tick();
        let unled = self.leader().is_none() && self.raft.raft.state != StateRole::Candidate;
        if unled && self.fit && self.is_home() && self.ticks % 4 == 1 {
            // Pre-vote makes this harmless, and it spares a starting cluster the election timeout.
            let _ = self.raft.campaign();
        }
        self.follow_role(now);
        if self.ticks.is_multiple_of(HEARTBEAT_TICKS) {
            self.ping(now);
            self.ask_for_lease(now);
            self.place_leader(now);
        }
    }

    fn ping(&mut self, now: Time) {
        let Some(leadership) = &mut self.leadership else { return };
        let ping = proto::Ping { term: leadership.term, sent_at_us: micros(now) };
        leadership.on_pong(self.settings.region, &self.promises.answer(&ping, self.fit, now), now);
        self.broadcast(Body::Ping(ping));
    }

    fn ask_for_lease(&mut self, now: Time) {
        let Some(leader) = self.leader().filter(|leader| *leader != self.settings.region) else { return };
        (self.asked_at, self.position_wanted) = (now, false);
        let request = proto::LeaseRequest { term: self.term(), boot: self.settings.seed, asked_at_us: micros(now) };
        self.outbox.push((leader, Body::LeaseRequest(request)));
    }

    /// Sends leadership home once home has caught up, and away from a region that cannot serve.
    fn place_leader(&mut self, now: Time) {
        let last_index = self.last_index();
        for peer in self.peers() {
            let matched = self.matched(peer);
            let Some(leadership) = &mut self.leadership else { return };
            let ready = leadership.keeps_up(peer, matched, last_index, now) && leadership.is_fit(peer, now);
            if ready && (peer == self.color || !self.fit) && self.raft.raft.lead_transferee.is_none() {
                self.raft.transfer_leader(raft_id(peer));
            }
        }
    }

    fn follow_role(&mut self, now: Time) {
        let leading = (self.raft.raft.state == StateRole::Leader).then(|| self.term());
        if leading == self.leadership.as_ref().map(|leadership| leadership.term) {
            return;
        }
        if let Some(old) = self.leadership.take() {
            self.old_grants_end = self.old_grants_end.max(old.last_read_lease_end());
        }
        self.leadership = leading.map(|term| Leadership::new(term, self.last_index(), self.settings.regions));
        self.ping(now);
    }

    pub fn receive(&mut self, from: Region, body: Body, now: Time) {
        let (term, last_index, matched) = (self.term(), self.last_index(), self.matched(from));
        match body {
            Body::Raft(message) => {
                let message = convert::message_in(message, from, self.settings.region, last_index);
                let possible = |message: &eraftpb::Message| match message.msg_type {
                    MessageType::MsgTimeoutNow => self.fit,
                    MessageType::MsgAppendResponse => message.term != term || message.index <= last_index,
                    _ => true,
                };
                if let Some(message) = message.filter(possible) {
                    // Raft treats a message that it cannot use as a lost one.
                    let _ = self.raft.step(message);
                    self.follow_role(now);
                }
            }
            Body::Persisted(word) if (word.term, word.index) > (self.announced.term, self.announced.index) => {
                self.announced = word;
            }
            Body::Ping(ping) if ping.term == term && self.durable_term == term => {
                self.outbox.push((from, Body::Pong(self.promises.answer(&ping, self.fit && self.current, now))));
            }
            Body::Pong(pong) if pong.term == term => {
                if let Some(leadership) = &mut self.leadership {
                    leadership.on_pong(from, &pong, now);
                }
            }
            Body::LeaseRequest(request) if request.term == term && self.lease_end(now).is_some() => {
                let grant = self.leadership.as_mut().and_then(|it| it.grant(from, request, matched, last_index, now));
                self.outbox.extend(grant.map(|grant| (from, Body::LeaseGrant(grant))));
            }
            Body::LeaseGrant(grant) => {
                if let Some(request) = grant.request.filter(|it| it.term == term && it.boot == self.settings.seed) {
                    self.read_lease.extend(&request, &grant);
                }
            }
            _ => {}
        }
    }

    /// The write of this number, and all before it, is on disk.
    pub fn persisted(&mut self, number: u64) {
        while let Some(done) = self.unsynced.pop_front_if(|it| it.number <= number || !it.written) {
            self.durable_term = done.term;
            self.raft.on_persist_ready(done.number);
            self.send_raft(done.messages);
        }
        let index = self.raft.raft.raft_log.persisted;
        self.raft.mut_store().trim(index);
        let word = proto::Persisted { term: self.term(), index };
        if self.leadership.is_some() && commits_early(&self.settings) && word != self.own_word {
            self.own_word = word;
            self.broadcast(Body::Persisted(word));
        }
    }

    fn send_raft(&mut self, messages: Vec<eraftpb::Message>) {
        for message in messages {
            self.outbox.extend(region_of(message.to).map(|to| (to, Body::Raft(convert::message_out(message)))));
        }
    }

    pub fn flush(&mut self, now: Time, output: &mut Output) {
        if self.position_wanted && now >= self.asked_at + POSITION_REQUEST_GAP {
            self.ask_for_lease(now);
        }
        while self.raft.has_ready() {
            self.take_ready(output);
        }
        self.deduce_commit();
        let color = self.color as u32;
        output.sends.extend(self.outbox.drain(..).map(|(to, body)| (to, proto::Message { color, body: Some(body) })));
    }

    fn take_ready(&mut self, output: &mut Output) {
        let mut ready = self.raft.ready();
        let (number, term, written) = (ready.number(), self.term(), ready.must_sync());
        // An answer to a heartbeat vouches for no entry, so a slow disk need not cost the leader its quorum.
        let (prompt, messages) = ready
            .take_persisted_messages()
            .into_iter()
            .partition(|message| message.msg_type == MessageType::MsgHeartbeatResponse && self.durable_term == term);
        self.send_raft(ready.take_messages());
        self.send_raft(prompt);
        let entries = ready.take_entries();
        if written {
            let raft = &self.raft.raft;
            let (vote, commit) = (raft.vote, raft.raft_log.committed);
            output.writes.push(Write {
                color: self.color,
                number,
                state: proto::GroupState { term, vote, commit, last_index: self.last_index() },
                entries: entries.iter().map(convert::entry_out).collect(),
            });
        }
        self.raft.mut_store().append(entries);
        self.raft.advance_append_async(ready);
        self.raft.advance_apply();
        self.unsynced.push_back(Unsynced { number, term, written, messages });
        self.persisted(0);
    }

    fn deduce_commit(&mut self) {
        let log = &self.raft.raft.raft_log;
        self.committed = self.committed.max(log.committed.min(log.persisted));
        // The early commit: the leader and this follower are two of three, and both have the entry on disk.
        let both_have = self.announced.index.min(log.persisted);
        let follows = self.raft.raft.state == StateRole::Follower && self.announced.term == self.term();
        if commits_early(&self.settings)
            && follows
            && both_have > self.committed
            && self.term_at(both_have) == self.term()
        {
            self.committed = both_have;
        }
    }
}

/// Whether a leader and any one follower are a majority.
fn commits_early(settings: &Settings) -> bool {
    settings.regions <= 3
}
