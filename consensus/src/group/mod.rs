//! One member of one Raft group: the Raft library, and beside it the early commit, leases and leader placement.

mod appends;
mod compaction;
mod membership;
mod recall;

use std::collections::VecDeque;
use std::time::Duration;

use raft::eraftpb::{self, MessageType};
use raft::{RawNode, StateRole};
use rand::Rng;

use self::recall::Recall;
use crate::convert::{self, raft_id, region_of};
use crate::lease::{Leadership, Promises, ReadLease, VOTERS_SETTLE, micros};
use crate::proto::message::Body;
use crate::scope::Asked;
use crate::storage::{Log, StorageError, Write};
use crate::{COLORS, Color, DOZE, Fate, Output, Position, Region, Settings, Tables, Time, proto};

pub const TICK: Duration = Duration::from_millis(50);
const HEARTBEAT_TICKS: usize = 2;
/// About one leader lease, so that a new leader seldom has an old lease to wait out.
const ELECTION_TICKS: usize = 24;
const ELECTION_SPREAD_TICKS: usize = 12;
const ELECTION_TURN_TICKS: usize = 4;
/// A region that cannot serve stands late. It may be the only one whose log can win, and then hands the lead on.
const UNFIT_TICKS: usize = ELECTION_TICKS / 2;
const APPEND_BYTES_MAX: u64 = 256 << 10;
const APPENDS_IN_FLIGHT_MAX: usize = 1024;
/// Reads without a lease share the requests for the leader's position that go out this often.
const POSITION_REQUEST_GAP: Duration = Duration::from_millis(5);

/// Over a longer way, read leases would run out between the beats of a region that dozes.
const CALM_ROUND_TRIP_MAX: Duration = Duration::from_millis(250);
/// A follower that has heard nothing for so many ticks counts them one by one again.
const CALM_SILENCE_TICKS: usize = 8;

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
    beat_at: Time,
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
    scope: Asked,
    asked_at: Time,
    position_wanted: bool,
    /// The voters may change again from then on.
    settled_at: Time,
    /// While it may have forgotten what it promised.
    recall: Option<Recall>,
    /// Its state has changed in a way that Raft knows nothing of.
    is_unsaved: bool,
    /// A leader has contradicted what is committed here, which Raft rules out unless a disk went back in time.
    pub is_forked: bool,
}

impl Group {
    pub fn new(color: Color, settings: Settings, log: Log, now: Time) -> Result<Self, StorageError> {
        let state = log.state.clone();
        let config = raft::Config {
            id: raft_id(settings.region),
            applied: state.members_index,
            election_tick: ELECTION_TICKS,
            min_election_tick: ELECTION_TICKS,
            max_election_tick: usize::MAX,
            heartbeat_tick: HEARTBEAT_TICKS,
            max_size_per_msg: APPEND_BYTES_MAX,
            max_committed_size_per_ready: APPEND_BYTES_MAX,
            max_inflight_msgs: APPENDS_IN_FLIGHT_MAX,
            check_quorum: true,
            pre_vote: true,
            ..Default::default()
        };
        let quiet = slog::Logger::root(slog::Discard, slog::o!());
        let raft = RawNode::new(&config, log, &quiet).map_err(|error| StorageError::Damaged(error.to_string()))?;
        let mut group = Self {
            color,
            settings,
            raft,
            outbox: Vec::new(),
            unsynced: VecDeque::new(),
            durable_term: state.term,
            ticks: 0,
            beat_at: Time::ZERO,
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
            scope: Asked::default(),
            asked_at: Time::ZERO,
            position_wanted: false,
            settled_at: Time::ZERO,
            recall: (state.generation != settings.generation).then(Recall::default),
            is_unsaved: false,
            is_forked: false,
        };
        // A restarted process has forgotten when the voters last changed.
        if group.roster().is_some_and(|roster| roster.version > 0) {
            group.settled_at = now + VOTERS_SETTLE;
        }
        group.choose_commit_path();
        Ok(group)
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
        self.voters().union(self.learners()).without(self.settings.region).iter()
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

    /// Whether this member's read lease makes the leader's commits slower.
    pub fn is_far(&self) -> bool {
        self.read_lease.is_far && self.leadership.is_none()
    }

    pub fn is_narrow(&self) -> bool {
        self.scope.wanted.is_some()
    }

    pub fn set_scope(&mut self, tables: Tables) {
        self.scope.want(tables.filter(|_| self.is_far()));
    }

    pub fn round_trip(&self, to: Region) -> Option<Duration> {
        self.leadership.as_ref()?.round_trip(to)
    }

    pub fn propose(&mut self, data: Vec<u8>, now: Time) -> Option<Position> {
        (self.leads(now) && self.raft.propose(Vec::new(), data).is_ok())
            .then(|| Position { term: self.term(), index: self.last_index() })
    }

    pub fn fate(&self, position: Position) -> Fate {
        if position.term == self.term() && position.index > self.committed {
            return Fate::Open;
        }
        let newest = self.term_at(position.index.min(self.committed));
        match position.index <= self.committed {
            // Only the database that is copied next can tell.
            _ if position.index <= self.log().state.cut_index => Fate::Open,
            true if newest == position.term => Fate::Committed,
            false if newest <= position.term => Fate::Open,
            _ => Fate::Lost,
        }
    }

    pub fn acknowledgeable(&self, tables: Tables, now: Time) -> u64 {
        match &self.leadership {
            _ if now < self.old_grants_end => 0,
            Some(leadership) => {
                leadership.seen_by_holders(tables, |region| self.matched(region), now).min(self.committed)
            }
            None => self.committed,
        }
    }

    /// How much of this log a read that began at `began` must see, if that is known yet.
    pub fn read_position(&mut self, began: Time, tables: Tables, now: Time) -> Option<Position> {
        let term = self.term();
        if let Some(leadership) = &self.leadership {
            // A region acknowledges its own entries only after its database has them.
            let index = if self.is_home() { leadership.start } else { self.last_index() };
            return self.lease_end(now).filter(|end| began < *end).map(|_| Position { term, index });
        }
        let end = if self.scope.covers(tables) { self.read_lease.until } else { self.read_lease.asked_at };
        if self.read_lease.term == term && began < end {
            // A tail from an earlier term may be longer than the leader's log will ever be.
            let received = if self.raft.raft.raft_log.last_term() == term { self.last_index() } else { 0 };
            let unstable = &self.raft.raft.raft_log.unstable;
            let knows_all =
                self.read_lease.floor <= received && unstable.entries.is_empty() && unstable.snapshot.is_none();
            let index = match tables.filter(|_| knows_all) {
                Some(tables) => received.min(self.log().concerns.newest(tables)),
                None => received.max(self.read_lease.floor),
            };
            return Some(Position { term, index });
        }
        self.position_wanted |= self.asked_at <= began;
        None
    }

    /// Whether its leases are safe, and nothing else needs a tick soon.
    pub fn is_calm(&self, now: Time) -> bool {
        let is_near = |round_trip| round_trip < CALM_ROUND_TRIP_MAX;
        match self.leadership {
            Some(_) => self.leads(now + 3 * DOZE) && self.peers().filter_map(|peer| self.round_trip(peer)).all(is_near),
            None => {
                let hears = self.leader().is_some() && self.raft.raft.election_elapsed < CALM_SILENCE_TICKS;
                let is_leased = !self.fit || self.holds_read_lease(now + DOZE);
                hears && is_leased && !self.position_wanted && !self.is_forgetful()
            }
        }
    }

    pub fn tick(&mut self, now: Time, dice: &mut impl Rng) {
        self.ticks += 1;
        // Followers stand in turn, home first, so that they seldom split the vote. If they did, chance decides.
        let turn = self.turn(self.settings.region);
        if self.raft.raft.election_elapsed == 0 {
            let delay = match self.raft.raft.state {
                StateRole::Candidate => dice.random_range(0..ELECTION_SPREAD_TICKS),
                _ => turn * ELECTION_TURN_TICKS + dice.random_range(0..2),
            };
            self.election_ticks = ELECTION_TICKS + delay;
        }
        // The library draws its timeout from the system, which no seed could replay.
        let timeout = self.election_ticks + if self.fit { 0 } else { UNFIT_TICKS };
        self.raft.raft.set_randomized_election_timeout(if self.may_stand() { timeout } else { usize::MAX - 1 });
        self.raft.mut_store().renew_read_budget();
        self.raft.tick();
        let unled = self.leader().is_none() && self.raft.raft.state != StateRole::Candidate;
        if unled && self.could_lead() && turn == 0 && self.ticks % 4 == 1 {
            // Pre-vote makes this harmless, and it spares a starting cluster the election timeout.
            let _ = self.raft.campaign();
        }
        self.follow_role(now);
        if self.ticks.is_multiple_of(HEARTBEAT_TICKS) && std::mem::replace(&mut self.beat_at, now) != now {
            self.ping(now);
            self.ask_for_lease(now);
            self.place_leader(now);
            self.ask_to_recall();
        }
    }

    fn turn(&self, region: Region) -> usize {
        let before = (self.color..self.color + COLORS).map(|it| it % COLORS).take_while(|it| *it != region);
        before.filter(|it| self.voters().has(*it)).count()
    }

    /// On long links two followers may stand at once despite their turns. If each let the other go on, they would split
    /// the vote. So for a while the earlier one does not answer the later, unless that has the better claim.
    fn goes_before(&self, rival: Region, request: &eraftpb::Message) -> bool {
        let raft = &self.raft.raft;
        self.fit
            && raft.state == StateRole::PreCandidate
            && raft.election_elapsed < ELECTION_TICKS / 2
            && self.turn(self.settings.region) < self.turn(rival)
            && request.term <= raft.term + 1
            && (request.log_term, request.index) <= (raft.raft_log.last_term(), self.last_index())
    }

    /// The library cannot stand while a cut that it was sent is not yet on disk.
    fn may_stand(&self) -> bool {
        !self.is_forgetful() && self.raft.raft.raft_log.applied + 1 >= self.raft.raft.raft_log.first_index()
    }

    fn could_lead(&self) -> bool {
        self.fit && self.may_stand() && self.voters().has(self.settings.region)
    }

    fn ping(&mut self, now: Time) {
        let Some(leadership) = &mut self.leadership else { return };
        let ping = proto::Ping { term: leadership.term, sent_at_us: micros(now) };
        leadership.on_pong(self.settings.region, &self.promises.answer(&ping, self.fit, now), now);
        self.broadcast(Body::Ping(ping));
    }

    fn ask_for_lease(&mut self, now: Time) {
        let Some(leader) = self.leader().filter(|leader| *leader != self.settings.region && self.fit) else { return };
        (self.asked_at, self.position_wanted) = (now, false);
        let request = proto::LeaseRequest {
            term: self.term(),
            boot: self.settings.seed,
            asked_at_us: micros(now),
            scope: self.scope.wanted.clone(),
            epoch: self.scope.epoch,
        };
        self.outbox.push((leader, Body::LeaseRequest(request)));
    }

    /// Sends leadership home once home has caught up, and away from a region that cannot serve.
    fn place_leader(&mut self, now: Time) {
        let last_index = self.last_index();
        for peer in self.voters().without(self.settings.region).iter() {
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
        self.leadership = leading.map(|term| Leadership::new(term, self.last_index(), self.voters(), self.settled_at));
        self.ping(now);
    }

    pub fn receive(&mut self, from: Region, body: Body, now: Time) {
        let (term, last_index, matched) = (self.term(), self.last_index(), self.matched(from));
        match body {
            Body::Recall(recall) => self.answer_recall(from, recall),
            Body::Recalled(answer) => self.hear_recalled(from, answer),
            _ if self.recall.as_ref().is_some_and(Recall::is_asking) => {}
            Body::Raft(message) if self.is_forked || self.is_contradicted_by(&message) => self.is_forked = true,
            Body::Raft(message) => {
                if message.kind == MessageType::MsgHeartbeat as i32 && message.commit > last_index {
                    // The leader still counts on what an earlier log had.
                    self.outbox.push((from, Body::Recall(proto::Recall { boot: self.settings.seed })));
                }
                let message = convert::message_in(message, from, self.settings.region, last_index);
                let possible = |message: &eraftpb::Message| match message.msg_type {
                    MessageType::MsgTimeoutNow => self.could_lead(),
                    MessageType::MsgRequestPreVote if self.goes_before(from, message) => false,
                    MessageType::MsgRequestVote | MessageType::MsgRequestPreVote => self.may_vote_for(message),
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
                self.outbox
                    .push((from, Body::Pong(self.promises.answer(&ping, self.could_lead() && self.current, now))));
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
                if let Some(request) =
                    grant.request.as_ref().filter(|it| it.term == term && it.boot == self.settings.seed)
                {
                    self.read_lease.extend(request, &grant);
                    self.scope.granted(request.epoch);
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
        self.raft.advance_apply_to(self.log().state.members_index.min(index).max(self.raft.raft.raft_log.applied));
        let word = proto::Persisted { term: self.term(), index };
        if self.leadership.is_some() && self.commits_early() && word != self.own_word {
            self.own_word = word;
            let voters = self.voters().without(self.settings.region);
            self.outbox.extend(voters.iter().map(|voter| (voter, Body::Persisted(word))));
        }
    }

    fn send_raft(&mut self, messages: Vec<eraftpb::Message>) {
        for message in appends::joined(messages) {
            if message.msg_type == MessageType::MsgSnapshot {
                // If it is lost, the next append is refused, and it is sent again.
                self.raft.report_snapshot(message.to, raft::SnapshotStatus::Finish);
            }
            self.outbox.extend(region_of(message.to).map(|to| (to, Body::Raft(convert::message_out(message)))));
        }
    }

    pub fn flush(&mut self, now: Time, output: &mut Output) {
        if self.position_wanted && now >= self.asked_at + POSITION_REQUEST_GAP {
            self.ask_for_lease(now);
        }
        while self.raft.has_ready() {
            self.take_ready(now, output);
        }
        self.finish_recall();
        if self.is_unsaved {
            self.save(0, Vec::new(), output);
        }
        self.deduce_commit();
        let color = self.color as u32;
        output.sends.extend(
            self.outbox
                .drain(..)
                .map(|(to, body)| (to, proto::Message { color, body: Some(body), ..Default::default() })),
        );
    }

    fn take_ready(&mut self, now: Time, output: &mut Output) {
        let mut ready = self.raft.ready();
        let (number, term, written) = (ready.number(), self.term(), ready.must_sync());
        // An answer to a heartbeat vouches for no entry, so a slow disk need not cost the leader its quorum.
        let (prompt, messages) = ready
            .take_persisted_messages()
            .into_iter()
            .partition(|message| message.msg_type == MessageType::MsgHeartbeatResponse && self.durable_term == term);
        let (sent, entries) = (ready.take_messages(), ready.take_entries());
        if !ready.snapshot().is_empty() {
            let cut = convert::cut_out(ready.snapshot());
            self.raft.mut_store().restart_at(&cut);
            self.adopt(cut.members.unwrap_or_default(), now);
        }
        let (stored, committed) = (entries.iter().map(convert::entry_out).collect(), ready.take_committed_entries());
        assert!(
            entries.first().is_none_or(|it| it.index > self.committed),
            "invariant 5: a committed entry is replaced"
        );
        self.raft.mut_store().append(entries);
        if written {
            self.save(number, stored, output);
        }
        self.raft.advance_append_async(ready);
        self.send_raft(sent);
        self.send_raft(prompt);
        for entry in committed {
            let is_news = entry.index > self.log().state.members_floor;
            convert::members_of(&entry)
                .filter(|_| is_news)
                .into_iter()
                .for_each(|members| self.change_members(members, now));
            self.raft.mut_store().state.members_index = entry.index;
        }
        self.unsynced.push_back(Unsynced { number, term, written, messages });
        self.persisted(0);
    }

    fn save(&mut self, number: u64, entries: Vec<proto::Entry>, output: &mut Output) {
        let raft = &self.raft.raft;
        let state = proto::GroupState {
            term: raft.term,
            vote: raft.vote,
            commit: raft.raft_log.committed,
            ..self.log().state.clone()
        };
        output.writes.push(Write { color: self.color, number, state, entries });
        self.is_unsaved = false;
    }

    fn deduce_commit(&mut self) {
        let log = &self.raft.raft.raft_log;
        self.committed = self.committed.max(log.committed.min(log.persisted));
        // The early commit. The leader announces what it has on disk only while it and any one voter are a majority.
        // That an entry is on two disks is enough only if three terms are equal:
        // - The announcement's and this follower's. An older leader's word says nothing of the present one's log.
        // - The entry's and those. Then that leader wrote it, and its log has the same at this index. An entry of an
        //   earlier term may be on a majority of disks and still be replaced, as in figure 8 of the Raft paper.
        let both_have = self.announced.index.min(log.persisted);
        let follows = self.raft.raft.state == StateRole::Follower && self.announced.term == self.term();
        if follows && both_have > self.committed && self.term_at(both_have) == self.term() {
            self.committed = both_have;
        }
    }
}
