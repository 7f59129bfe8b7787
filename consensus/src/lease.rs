//! The leader lease and the read leases of one group.
//!
//! A leader's lease runs from a ping that a majority answered, and no read lease outlasts it. So a new leader knows
//! that every older lease is over once all regions have confirmed its term, or once a majority has and their last
//! answers to older leaders are a lease old.

use std::time::Duration;

use crate::scope::Granted;
use crate::{COLORS, Region, Regions, Tables, Time, proto};

const LEADER_LEASE: Duration = Duration::from_millis(1200);
/// A holder this far behind gets no renewal, so that it stops delaying acknowledgements.
const LAG_MAX: Duration = Duration::from_millis(800);

const FAR_MARGIN: Duration = Duration::from_millis(10);

/// Every lease that rests on some set of voters is over this long after that set has changed.
pub const VOTERS_SETTLE: Duration = Duration::from_millis(2000);

/// How long to wait out a period that runs on another machine's clock.
fn with_drift(period: Duration) -> Duration {
    period + period / 8
}

pub fn micros(time: Time) -> u64 {
    time.as_micros() as u64
}

/// What this member has promised by answering pings, its own included.
pub struct Promises {
    term: u64,
    this_term: Time,
    earlier_terms: Time,
}

impl Promises {
    /// A restarted process has forgotten its promises, so it assumes the longest.
    pub fn new(now: Time) -> Self {
        Self { term: 0, this_term: now + with_drift(LEADER_LEASE), earlier_terms: Time::ZERO }
    }

    pub fn answer(&mut self, ping: &proto::Ping, fit: bool, now: Time) -> proto::Pong {
        if ping.term != self.term {
            self.term = ping.term;
            self.earlier_terms = self.this_term;
        }
        self.this_term = now + with_drift(LEADER_LEASE);
        let owed_us = micros(self.earlier_terms.saturating_sub(now));
        proto::Pong { term: ping.term, sent_at_us: ping.sent_at_us, owed_us, fit }
    }
}

#[derive(Clone, Default)]
struct Member {
    /// When the newest ping that it answered was sent.
    answered: Option<Time>,
    /// When its promises to earlier leaders end.
    free_at: Option<Time>,
    fit: bool,
    /// It follows a shorter one at once, and a longer one slowly.
    round_trip: Option<Duration>,
    scope: Granted,
    read_lease_until: Time,
    /// Its reads wait for this much, whether it has received it or not.
    floor: u64,
    /// An index that it has yet to reach, and since when.
    chasing: Option<(u64, Time)>,
}

/// A leader's view of its term.
pub struct Leadership {
    pub term: u64,
    /// The index of the entry that opens the term.
    pub start: u64,
    pub voters: Regions,
    /// Until then, a region that is no longer a voter may still hold a lease.
    pub settled_at: Time,
    members: Vec<Member>,
}

impl Leadership {
    pub fn new(term: u64, start: u64, voters: Regions, settled_at: Time) -> Self {
        Self { term, start, voters, settled_at, members: vec![Member::default(); COLORS] }
    }

    pub fn on_pong(&mut self, from: Region, pong: &proto::Pong, now: Time) {
        let member = &mut self.members[from];
        member.answered = member.answered.max(Some(Time::from_micros(pong.sent_at_us).min(now)));
        member.free_at.get_or_insert(now + with_drift(Duration::from_micros(pong.owed_us)));
        member.fit = pong.fit;
        let took = now.saturating_sub(Time::from_micros(pong.sent_at_us));
        member.round_trip = Some(member.round_trip.map_or(took, |usual| took.min((15 * usual + took) / 16)));
    }

    pub fn round_trip(&self, region: Region) -> Option<Duration> {
        self.members[region].round_trip
    }

    fn is_far(&self, region: Region) -> bool {
        let near = |own: Duration| {
            self.voters
                .iter()
                .filter_map(|it| self.round_trip(it))
                .filter(move |other| *other + *other / 8 + FAR_MARGIN < own)
        };
        self.round_trip(region).is_some_and(|own| near(own).count() >= self.voters.majority())
    }

    /// When the leader lease ends. There is none while a lease of an earlier term may still run.
    pub fn lease_end(&self, now: Time) -> Option<Time> {
        self.lease_end_among(self.voters, now)
    }

    /// Whether its lease would go on without a break if these became the voters.
    pub fn would_keep_lease(&self, voters: Regions, now: Time) -> bool {
        self.lease_end_among(voters, now).is_some_and(|end| now + LEADER_LEASE / 6 < end)
    }

    fn lease_end_among(&self, voters: Regions, now: Time) -> Option<Time> {
        let (voters, majority) = (|| voters.iter().map(|region| &self.members[region]), voters.majority());
        let free = voters().filter(|voter| voter.free_at.is_some_and(|at| at <= now)).count();
        if free < majority && (now < self.settled_at || voters().any(|voter| voter.free_at.is_none())) {
            return None;
        }
        let answers = || voters().filter_map(|voter| voter.answered);
        let by_majority = |at: &Time| answers().filter(|other| other >= at).count() >= majority;
        answers().filter(by_majority).max().map(|at| at + LEADER_LEASE)
    }

    /// Whether a region answers, and says that it could lead.
    pub fn is_fit(&self, region: Region, now: Time) -> bool {
        let member = &self.members[region];
        member.fit && member.answered.is_some_and(|at| now < at + LEADER_LEASE / 2)
    }

    pub fn hears(&self, region: Region, now: Time) -> bool {
        self.members[region].answered.is_some_and(|at| now < at + LEADER_LEASE)
    }

    /// Notes how far a member has got, and tells whether it keeps up.
    pub fn keeps_up(&mut self, region: Region, matched: u64, last_index: u64, now: Time) -> bool {
        let chasing = self.members[region].chasing.get_or_insert((last_index, now));
        let recent = now < chasing.1 + LAG_MAX;
        if matched >= chasing.0 {
            *chasing = (last_index, now);
        }
        recent && matched >= self.start
    }

    /// Answers with the leader's position, and with a read lease if the asker votes and keeps up.
    pub fn grant(
        &mut self,
        to: Region,
        mut request: proto::LeaseRequest,
        matched: u64,
        last_index: u64,
        now: Time,
    ) -> Option<proto::LeaseGrant> {
        let mut duration = self.lease_end(now)?.checked_sub(now)?;
        let member = &mut self.members[to];
        member.scope.hear(&mut request, member.read_lease_until);
        if self.keeps_up(to, matched, last_index, now) && self.voters.has(to) {
            let member = &mut self.members[to];
            if member.read_lease_until <= now {
                member.floor = last_index;
            }
            member.read_lease_until = member.read_lease_until.max(now + with_drift(duration));
            // The holder's clock may be the slower one, and its lease must still end before the leader's.
            duration -= duration / 8;
        } else {
            duration = Duration::ZERO;
        }
        Some(proto::LeaseGrant {
            request: Some(request),
            floor: last_index,
            duration_us: micros(duration),
            is_far: self.is_far(to),
        })
    }

    /// The greatest index that every holder of a read lease on these tables is bound to see.
    pub fn seen_by_holders(&self, tables: Tables, matched: impl Fn(Region) -> u64, now: Time) -> u64 {
        let holders = self
            .members
            .iter()
            .enumerate()
            .filter(|(_, member)| now < member.read_lease_until && member.scope.concerns(tables, now));
        holders.map(|(region, member)| matched(region).max(member.floor)).min().unwrap_or(u64::MAX)
    }

    pub fn last_read_lease_end(&self) -> Time {
        self.members.iter().map(|member| member.read_lease_until).max().unwrap_or_default()
    }
}

/// A follower's read lease. A read that began before `until` is fresh once it has seen `floor` and all that the
/// region has received. A grant of no duration serves the reads that began before it was asked for.
#[derive(Clone, Copy, Default)]
pub struct ReadLease {
    pub term: u64,
    pub until: Time,
    pub floor: u64,
    /// A read that began before this is served whatever its tables are.
    pub asked_at: Time,
    pub is_far: bool,
}

impl ReadLease {
    pub fn extend(&mut self, request: &proto::LeaseRequest, grant: &proto::LeaseGrant) {
        if self.term != request.term {
            *self = Self { term: request.term, ..Self::default() };
        }
        self.until = self.until.max(Time::from_micros(request.asked_at_us.saturating_add(grant.duration_us)));
        self.floor = self.floor.max(grant.floor);
        (self.asked_at, self.is_far) = (self.asked_at.max(Time::from_micros(request.asked_at_us)), grant.is_far);
    }
}
