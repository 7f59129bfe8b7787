//! One region's labels, pins and queue of requests.

mod handover;
#[cfg(test)]
mod placement_tests;
mod tending;
#[cfg(test)]
mod tests;
mod ventures;
mod waits;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use self::tending::Tending;
use self::ventures::Ventures;
use crate::deadlock::Detector;
use crate::interval::IntervalMap;
use crate::message::{Ask, Body, End};
use crate::pins::Pins;
use crate::placement::{Placement, Policy, WISHES_MAX};
use crate::{Color, KeyRange, LabelEdit, Labels, Need, Note, Recoloring, Time, TxnId};

const ASK_GAP: Duration = Duration::from_millis(300);
/// A request that is not repeated for this long is taken to have died with its region.
const ASK_LIFE: Duration = Duration::from_millis(1000);
/// For one transaction. Older ones go back.
const RESERVED_MAX: usize = WISHES_MAX;
/// Past this many, arrivals are forgotten, and every key counts as having just arrived.
const ARRIVALS_MAX: usize = 100_000;
/// For more, walking the queue once is cheaper than searching it for each.
const UNQUEUED_NEEDS_MAX: usize = 16;
/// A queue of more ranges than this rests after each walk, for so long a range, or walking would starve the leases.
const SHORT_QUEUE_MAX: usize = 256;
const REST_PER_RANGE: Duration = Duration::from_micros(20);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Patience {
    Wait,
    /// Wait for keys to travel, but not for another transaction.
    Refuse,
}

/// How a request ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    Pinned,
    /// Another transaction holds these. Nothing was pinned.
    Refused(Vec<KeyRange>),
    Deadlock,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    Answer(TxnId, Answer),
    /// One of a transaction's ventures is over. Unless it stands, the transaction must not commit.
    Settled {
        txn: TxnId,
        stands: bool,
    },
    /// Log these in this color, at once.
    Propose(Color, Vec<Recoloring>),
    Broadcast(Note),
    Send(Color, Note),
}

/// A moment in this region's history of arrivals.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Stamp(u64);

/// How many pins a transaction had at some moment, and how many requests this region had made.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PinMark {
    pins: usize,
    requests: u64,
}

#[derive(Debug)]
struct Request {
    ask: Ask,
    since: Time,
    /// When it was last broadcast, or last heard.
    heard: Option<Time>,
    passed_at: Time,
    /// No walk has met it yet.
    is_new: bool,
    broadcasts: u64,
}

impl Request {
    /// The picks of sparse needs may be megabytes, so they are repeated ever more seldom.
    fn broadcast(&mut self, now: Time) -> Action {
        (self.heard, self.broadcasts) = (Some(now), self.broadcasts + 1);
        let mut ask = self.ask.clone();
        if !self.broadcasts.is_power_of_two() {
            ask.needs.iter_mut().for_each(|need| need.picks.clear());
        }
        Action::Broadcast(note(Body::Ask(ask)))
    }
}

#[derive(Debug)]
pub struct Store {
    me: Color,
    labels: Labels,
    /// The colors that this region leads, with every entry of their logs applied.
    leading: Vec<bool>,
    /// Ranges whose recoloring is proposed and not yet applied, with their old color.
    leaving: IntervalMap<Option<Color>>,
    /// Borrowed ranges, with their lender. Forgetting one only leaves it here.
    loans: IntervalMap<Option<Color>>,
    /// Ranges that this region has lent. Only a hint, and forgotten as loans are.
    lent: IntervalMap<bool>,
    arrivals: IntervalMap<Stamp>,
    all_arrived: Stamp,
    stamp: Stamp,
    pins: Pins,
    requests: BTreeMap<TxnId, Request>,
    request_count: u64,
    /// Loans that came along for a transaction, and wait for it to use them.
    reserved: BTreeMap<TxnId, Vec<KeyRange>>,
    placement: Placement,
    tending: Tending,
    ventures: Ventures,
    detector: Detector,
    database_waits: Vec<(TxnId, TxnId)>,
    next_report: Time,
    /// Something happened that may let a request or a loan move.
    stirred: bool,
    next_walk: Time,
    actions: Vec<Action>,
}

fn note(body: Body) -> Note {
    Note { body: Some(body) }
}

impl Store {
    pub fn new(me: Color, founders: usize, policy: Policy) -> Self {
        Self {
            me,
            labels: Labels::initial(founders),
            leading: vec![false; crate::STRIDE],
            leaving: IntervalMap::default(),
            loans: IntervalMap::default(),
            lent: IntervalMap::default(),
            arrivals: IntervalMap::default(),
            all_arrived: Stamp(0),
            stamp: Stamp(0),
            pins: Pins::default(),
            requests: BTreeMap::new(),
            request_count: 0,
            reserved: BTreeMap::new(),
            placement: Placement::new(me, policy),
            tending: Tending::default(),
            ventures: Ventures::default(),
            detector: Detector::default(),
            database_waits: Vec::new(),
            next_report: Time::ZERO,
            stirred: false,
            next_walk: Time::ZERO,
            actions: Vec::new(),
        }
    }

    pub fn labels(&self) -> &Labels {
        &self.labels
    }

    /// Takes the labels of a database. Only while leading nothing.
    pub fn load(&mut self, labels: Labels) {
        self.labels = labels;
        // A copied database has skipped the entries that would have ended these.
        (self.loans, self.lent, self.leaving) = Default::default();
    }

    pub fn preview<'a>(&mut self, recolorings: impl IntoIterator<Item = &'a Recoloring>) -> Vec<LabelEdit> {
        self.labels.preview(recolorings)
    }

    /// The database has applied an entry with this recoloring, and so has the newest rows under its keys.
    pub fn applied(&mut self, recoloring: &Recoloring) {
        let (range, arrives) = (&recoloring.range, recoloring.color as Color == self.me);
        self.labels.recolor(recoloring);
        self.placement.follow(recoloring);
        self.leaving.assign(range, None);
        self.loans.assign(range, recoloring.lender.filter(|_| arrives).map(|lender| lender as Color));
        self.lent.assign(range, recoloring.lender == Some(self.me as u32));
        if arrives {
            self.stamp.0 += 1;
            self.arrivals.assign(range, self.stamp);
            if self.arrivals.len() > ARRIVALS_MAX {
                self.forget_arrivals();
            }
        }
        self.stirred = true;
    }

    fn forget_arrivals(&mut self) {
        self.stamp.0 += 1;
        self.all_arrived = self.stamp;
        self.arrivals = IntervalMap::default();
    }

    pub fn is_leading(&self, color: Color) -> bool {
        self.leading[color]
    }

    /// This region leads the color and has applied its whole log, so whatever it proposed before has come or gone.
    pub fn start_leading(&mut self, color: Color) {
        self.leading[color] = true;
        for (range, _) in self.leaving.pieces(&everything()).into_iter().filter(|(_, old)| *old == Some(color)) {
            self.leaving.assign(&range, None);
        }
        if color == self.me {
            self.forget_arrivals();
        }
        self.stirred = true;
    }

    /// Gives the transactions that thereby lost their pins.
    pub fn stop_leading(&mut self, color: Color) -> Vec<TxnId> {
        self.leading[color] = false;
        self.reserved.retain(|_, _| color != self.me);
        match color == self.me {
            true => std::mem::take(&mut self.pins).transactions().collect(),
            false => Vec::new(),
        }
    }

    pub fn owns(&self, range: &KeyRange) -> bool {
        self.leading[self.me] && self.labels.is_all(range, self.me) && self.leaving.values(range).all(Option::is_none)
    }

    /// As [`Store::owns`], for the keys of a need.
    pub fn has(&self, need: &Need) -> bool {
        self.leading[self.me] && self.labels.has_all(need, self.me) && self.leaving.touched(need).all(Option::is_none)
    }

    /// The first stretch of these keys that is elsewhere or on its way there, and whether it is likely to come back.
    pub fn first_absent(&self, range: &KeyRange) -> Option<(KeyRange, bool)> {
        // Neighbours differ in color, so one of the first two is another's.
        let elsewhere = self.labels.pieces(&self.labels.clip(range, 2)).find(|(_, color)| *color != self.me);
        let elsewhere = elsewhere.map(|(piece, _)| (*self.lent.get(&piece.start), piece));
        let leaving = self.leaving.pieces(range).into_iter().find(|(_, old)| old.is_some());
        let both = elsewhere.into_iter().chain(leaving.map(|(piece, _)| (true, piece)));
        both.map(|(is_lent, piece)| (piece, is_lent)).min()
    }

    pub fn stamp(&self) -> Stamp {
        self.stamp
    }

    /// Whether the keys have been here without a break since `stamp`.
    pub fn owned_since(&self, need: &Need, stamp: Stamp) -> bool {
        self.has(need) && self.all_arrived <= stamp && self.arrivals.touched(need).all(|arrived| *arrived <= stamp)
    }

    pub fn covers(&self, txn: TxnId, need: &Need) -> bool {
        self.pins.covers(txn, need)
    }

    pub fn rivals(&self, txn: TxnId) -> BTreeSet<TxnId> {
        self.pins.rivals(txn)
    }

    pub fn mark(&self, txn: TxnId) -> PinMark {
        PinMark { pins: self.pins.since(txn, 0).len(), requests: self.request_count }
    }

    pub fn has_pins(&self, txn: TxnId) -> bool {
        !self.pins.of(txn).is_empty()
    }

    pub fn borrows_since(&self, txn: TxnId, mark: PinMark) -> bool {
        self.pins.since(txn, mark.pins).iter().any(|need| need.borrow)
    }

    /// Whether it has since pinned any key that stands for a lock in the database.
    pub fn pins_tables_since(&self, txn: TxnId, mark: PinMark) -> bool {
        self.pins.since(txn, mark.pins).iter().any(|need| !need.shared || crate::table_of(&need.range.start).is_some())
    }

    /// Pins all of `needs` if they are here and no other region has asked for any. That needs no turn in the queue.
    pub fn pin_if_free(&mut self, txn: TxnId, needs: &[Need]) -> bool {
        let is_free = needs.len() <= UNQUEUED_NEEDS_MAX
            && !self.requests.contains_key(&txn)
            && needs.iter().all(|need| !need.is_sparse() && self.has(need) && !self.is_asked(need));
        if is_free {
            needs.iter().for_each(|need| self.pins.add(txn, need));
        }
        is_free
    }

    fn is_asked(&self, need: &Need) -> bool {
        let others = self.requests.values().filter(|request| request.ask.txn.color() != self.me);
        others.flat_map(|request| &request.ask.needs).any(|asked| asked.meets(need))
    }

    /// Whether anything may leave once this transaction lets go.
    fn may_hold_up(&self, txn: TxnId) -> bool {
        let is_wanted = |need| self.loans.touched(need).any(Option::is_some) || self.is_asked(need);
        !(self.requests.is_empty() && self.loans.is_empty())
            && (self.reserved.contains_key(&txn)
                || self.pins.of(txn).len() * self.queued_ranges() > SHORT_QUEUE_MAX * SHORT_QUEUE_MAX
                || self.pins.of(txn).iter().any(is_wanted))
    }

    /// Whether a transaction of this region waits for keys.
    pub fn is_asking(&self) -> bool {
        self.requests.keys().any(|txn| txn.color() == self.me)
    }

    /// Whether no request has waited long, the queue is short, and placement has nothing to move.
    pub fn is_at_rest(&self, now: Time) -> bool {
        !self.suspects_deadlock(now) && self.queued_ranges() <= SHORT_QUEUE_MAX && self.tending.offers.is_empty()
    }

    /// Whether [`Store::poll`] would have nothing to do.
    pub fn is_still(&self) -> bool {
        !self.stirred && self.actions.is_empty()
    }

    /// Asks to pin all of `needs` at once, in place of any earlier request. An [`Action::Answer`] follows.
    pub fn request(&mut self, txn: TxnId, mut needs: Vec<Need>, patience: Patience, now: Time) {
        self.withdraw(txn);
        if !self.pins.has_room_for_sparse(txn) {
            needs.iter_mut().for_each(|need| need.picks.clear());
        }
        self.request_count += 1;
        let ask = Ask {
            txn,
            number: self.request_count,
            needs,
            impatient: patience == Patience::Refuse,
            rank: 0,
            wishes: Vec::new(),
        };
        self.requests
            .insert(txn, Request { ask, since: now, heard: None, passed_at: now, is_new: true, broadcasts: 0 });
        self.stirred = true;
    }

    /// Adds the keys of a transaction's later statements to the request that it has just made, as wishes.
    pub fn expect(&mut self, txn: TxnId, mut later: Vec<Need>) {
        later.retain(|need| !need.is_sparse() && !self.has(need));
        later.truncate(WISHES_MAX);
        if let Some(request) = self.requests.get_mut(&txn).filter(|request| request.heard.is_none()) {
            request.ask.wishes = later;
        }
    }

    pub fn withdraw(&mut self, txn: TxnId) {
        if let Some(Request { ask, heard: Some(_), .. }) = self.requests.remove(&txn) {
            self.actions.push(Action::Broadcast(note(Body::End(End { txn, number: ask.number, refused: Vec::new() }))));
            self.stirred = true;
        }
    }

    fn answer(&mut self, txn: TxnId, answer: Answer) {
        let action = self.conclude(txn, answer);
        self.withdraw(txn);
        self.actions.push(action);
    }

    /// Drops the pins and the ventures since `mark`. Those of earlier ventures stay, whenever they came.
    pub fn unpin(&mut self, txn: TxnId, mark: PinMark) {
        self.stirred |= self.may_hold_up(txn);
        self.withdraw_ventures(txn, mark.requests);
        self.pins.truncate(txn, mark.pins, mark.requests);
        if !self.has_pins(txn) && !self.has_ventures(txn) {
            self.reserved.remove(&txn);
        }
    }

    /// Drops all that a transaction has, and all that it has asked for.
    pub fn release(&mut self, txn: TxnId) {
        self.withdraw(txn);
        self.end_ventures(txn);
        self.unpin(txn, PinMark::default());
    }

    pub fn receive(&mut self, from: Color, note: Note, now: Time) {
        let number_of = |txn| self.requests.get(&txn).map(|request| request.ask.number);
        match note.body {
            Some(Body::Ask(mut ask)) if ask.txn.color() == from && number_of(ask.txn) <= Some(ask.number) => {
                let known = self.requests.get(&ask.txn).filter(|request| request.ask.number == ask.number);
                let (since, is_new) = known.map_or((now, true), |request| (request.since, request.is_new));
                for (need, earlier) in ask.needs.iter_mut().zip(known.iter().flat_map(|it| &it.ask.needs)) {
                    if earlier.is_sparse() {
                        need.picks = earlier.picks.clone();
                    }
                }
                let request = Request { ask, since, heard: Some(now), passed_at: now, is_new, broadcasts: 0 };
                self.requests.insert(request.ask.txn, request);
                self.stirred = true;
            }
            Some(Body::End(end)) if number_of(end.txn) == Some(end.number) => {
                if end.txn.color() == self.me {
                    self.answer(end.txn, Answer::Refused(end.refused));
                } else {
                    self.requests.remove(&end.txn);
                    self.stirred = true;
                }
            }
            Some(Body::Waits(report)) => self.detector.report(from, &report.waits, now),
            Some(Body::Report(report)) if from < crate::STRIDE => self.placement.conditions.hear(from, report, now),
            _ => {}
        }
    }

    /// Call this at least every 100 ms, or 250 while it is at rest. Only placement rests on `wall_ms`, the wall clock.
    pub fn tick(&mut self, now: Time, wall_ms: u64) {
        self.placement.now = wall_ms;
        self.tend(now);
        let me = self.me;
        self.requests.retain(|txn, request| txn.color() == me || request.heard.is_some_and(|at| now < at + ASK_LIFE));
        self.detect(now);
        self.stirred = true;
    }

    fn queued_ranges(&self) -> usize {
        self.loans.len()
            + self.requests.values().flat_map(|request| &request.ask.needs).map(Need::weight).sum::<usize>()
    }

    /// Serves what can be served, and gives what the caller must now do.
    pub fn poll(&mut self, now: Time) -> Vec<Action> {
        if self.stirred && (now >= self.next_walk || self.queued_ranges() <= SHORT_QUEUE_MAX) {
            (self.stirred, self.next_walk) = (false, now + ASK_GAP.min(REST_PER_RANGE * self.queued_ranges() as u32));
            for (color, recolorings) in self.serve(None) {
                self.actions.push(Action::Propose(color, recolorings));
            }
            // A region that does not lead its color could not use the keys.
            let local = self.requests.values_mut().filter(|it| it.ask.txn.color() == self.me && self.leading[self.me]);
            for request in local.filter(|request| request.heard.is_none_or(|at| now >= at + ASK_GAP)) {
                if request.heard.is_none() {
                    let (txn, ask, labels) = (self.ventures.owner(request.ask.txn), &mut request.ask, &self.labels);
                    let owner = |key: &[u8]| self.loans.get(key).unwrap_or(labels.color(key));
                    let more = self.placement.decide(ask, self.pins.of(txn), owner, labels);
                    ask.wishes.extend(more);
                    let loans = ask.wishes.iter().filter(|wish| wish.borrow).map(|wish| wish.range.clone());
                    if ask.wishes.iter().any(|wish| wish.borrow) {
                        let reserved = self.reserved.entry(txn).or_default();
                        reserved.extend(loans);
                        reserved.drain(..reserved.len().saturating_sub(RESERVED_MAX));
                    }
                    let stays = |range: &KeyRange| {
                        labels.is_all(range, self.me) && self.leaving.values(range).all(Option::is_none)
                    };
                    ask.wishes.retain(|wish| !stays(&wish.range));
                }
                self.actions.push(request.broadcast(now));
            }
        }
        std::mem::take(&mut self.actions)
    }
}

fn everything() -> KeyRange {
    KeyRange { start: Vec::new(), end: vec![0xff] }
}
