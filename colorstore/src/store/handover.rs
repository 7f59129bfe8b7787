//! Walks the queue in order: pins keys for local requests, hands keys to others, and sends loans back.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::tending::{LABELS_PER_ROUND, Offer};
use super::{Action, Answer, Request, SHORT_QUEUE_MAX, Store, everything, note};
use crate::interval::IntervalMap;
use crate::message::{Ask, Body, End};
use crate::{Color, KeyRange, Need, Reason, Recoloring, TxnId};

/// The regions, one bit each, whose requests for a key are still waiting further ahead in the queue.
#[derive(Clone, Copy, Default, PartialEq)]
struct Ahead {
    all: u8,
    patient: u8,
}

impl Ahead {
    fn with(self, other: Self) -> Self {
        Self { all: self.all | other.all, patient: self.patient | other.patient }
    }
}

#[derive(Default)]
struct Walk {
    ahead: IntervalMap<Ahead>,
    sparse_ahead: Vec<(Need, Ahead)>,
    recolorings: BTreeMap<Color, Vec<Recoloring>>,
    /// The transaction whose entry will carry the recolorings, and whose pins therefore hold nothing up.
    committing: Option<TxnId>,
    /// The wishes to look at, and whose they are.
    wishes: Vec<(Need, Color)>,
}

impl Walk {
    fn ahead(&self, need: &Need) -> Ahead {
        let sparse = self.sparse_ahead.iter().filter(|(other, _)| other.meets(need)).map(|(_, ahead)| ahead);
        self.ahead.touched(need).chain(sparse).copied().fold(Ahead::default(), Ahead::with)
    }

    /// Requests of one region do not queue behind each other: once the keys are there, all may pin them.
    fn ahead_of(&self, region: Color, need: &Need) -> Ahead {
        let (Ahead { all, patient }, others) = (self.ahead(need), !(1 << region));
        Ahead { all: all & others, patient: patient & others }
    }

    fn keep_waiting(&mut self, ask: &Ask) {
        let bit = 1 << ask.txn.color();
        let own = Ahead { all: bit, patient: if ask.impatient { 0 } else { bit } };
        for need in &ask.needs {
            match need.is_sparse() {
                true => self.sparse_ahead.push((need.clone(), own)),
                false => self.ahead.update(&need.range, |ahead| *ahead = ahead.with(own)),
            }
        }
    }
}

impl Store {
    pub(super) fn queue(&self) -> Vec<&Request> {
        let counts = |request: &&Request| request.ask.txn.color() != self.me || self.leading[self.me];
        let mut queue: Vec<_> = self.requests.values().filter(counts).collect();
        queue.sort_by_key(|request| (Reverse(request.ask.rank), request.ask.txn));
        queue
    }

    /// The recolorings for a transaction's own entry: the loans and the wanted keys that only it pins. They leave
    /// with its commit, half a round trip sooner than after it. The caller must propose them at once.
    pub fn departures(&mut self, txn: TxnId) -> Vec<Recoloring> {
        if self.queued_ranges() > SHORT_QUEUE_MAX || !self.may_hold_up(txn) {
            return Vec::new();
        }
        self.serve(Some(txn)).remove(&self.me).unwrap_or_default()
    }

    pub(super) fn serve(&mut self, committing: Option<TxnId>) -> BTreeMap<Color, Vec<Recoloring>> {
        let mut walk = Walk { committing, ..Walk::default() };
        for txn in self.queue().into_iter().map(|request| request.ask.txn).collect::<Vec<_>>() {
            let Some(mut request) = self.requests.remove(&txn) else { continue };
            let answer = match txn.color() == self.me && self.can_pin(&request.ask, &walk) {
                true => Some(Answer::Pinned),
                false => self.hand_over(&request.ask, std::mem::take(&mut request.is_new), &mut walk),
            };
            match &answer {
                Some(Answer::Pinned) => match self.ventures.owner(txn) {
                    owner if owner == txn => request.ask.needs.iter().for_each(|need| self.pins.add(txn, need)),
                    owner => request.ask.needs.iter().for_each(|need| self.pins.stake(owner, need, request.ask.number)),
                },
                Some(Answer::Refused(refused)) if txn.color() != self.me => {
                    let end = End { txn, number: request.ask.number, refused: refused.clone() };
                    self.actions.push(Action::Send(txn.color(), note(Body::End(end))));
                    continue;
                }
                Some(_) => {}
                None => walk.keep_waiting(&request.ask),
            }
            self.requests.insert(txn, request);
            if let Some(answer) = answer {
                self.answer(txn, answer);
            }
        }
        self.give_unasked(&mut walk);
        self.return_loans(&mut walk);
        walk.recolorings
    }

    fn can_pin(&self, ask: &Ask, walk: &Walk) -> bool {
        let queued = |need| walk.ahead_of(self.me, need).all != 0;
        let new = || ask.needs.iter().filter(|need| !self.pins.holds(ask.txn, need));
        // A transaction that is already in the way goes first: making it queue would only close a cycle.
        let in_the_way = || self.pins.of(ask.txn).iter().any(queued);
        new().all(|need| self.has(need)) && (!new().any(queued) || in_the_way())
    }

    fn is_pinned(&self, keys: &Need, walk: &Walk) -> bool {
        self.pins.holders(keys).any(|holder| Some(holder) != walk.committing)
    }

    /// A range, cut wherever a pin or a waiting request begins or ends.
    fn stretches(&self, range: &KeyRange, walk: &Walk) -> Vec<KeyRange> {
        let sparse = walk.sparse_ahead.iter().flat_map(|(need, _)| [&need.range.start[..], &need.range.end[..]]);
        range.cut(self.pins.edges(range).chain(walk.ahead.boundaries_at(range).map(|(key, _)| key)).chain(sparse))
    }

    /// The pieces in which a need's keys can leave from here. A sparse one goes around what it has no key in.
    fn pieces(&self, need: &Need, walk: &Walk) -> Vec<(KeyRange, Color)> {
        let parts = self.at_hand(&need.range, walk);
        if !need.is_sparse() {
            return parts;
        }
        let cut = |(part, color): (_, Color)| self.stretches(&part, walk).into_iter().map(move |it| (it, color));
        parts.into_iter().flat_map(cut).filter(|(piece, _)| need.touches(piece)).collect()
    }

    /// The parts of a range that this region may recolor now, with their colors.
    fn at_hand(&self, range: &KeyRange, walk: &Walk) -> Vec<(KeyRange, Color)> {
        let may_log =
            |color: Color| self.leading.get(color) == Some(&true) && (walk.committing.is_none() || color == self.me);
        let mut parts = Vec::new();
        for (piece, color) in self.labels.pieces(range).filter(|(_, color)| may_log(*color)) {
            let staying = self.leaving.pieces(&piece).into_iter().filter(|(_, leaving)| leaving.is_none());
            parts.extend(staying.map(|(part, _)| (part, color)));
        }
        parts
    }

    /// Sends a request what is free, or refuses an impatient one.
    fn hand_over(&mut self, ask: &Ask, is_new: bool, walk: &mut Walk) -> Option<Answer> {
        let (to, mut free, mut refused) = (ask.txn.color(), Vec::new(), Vec::new());
        for need in &ask.needs {
            for (piece, color) in self.pieces(need, walk) {
                let piece = Need::own(piece);
                let ahead = walk.ahead_of(to, &piece);
                let taken = color != to && self.is_pinned(&piece, walk);
                if taken || (ahead.patient != 0 && !self.pins.holds(ask.txn, &piece)) {
                    refused.push(need.range.clone());
                } else if color != to && ahead.all == 0 {
                    free.push((piece.range, need));
                }
            }
        }
        if ask.impatient && !refused.is_empty() {
            return Some(Answer::Refused(refused));
        }
        // Wishes go only with progress, or they could take a key again and again from a transaction that theirs waits for.
        if refused.is_empty() && (is_new || !free.is_empty()) {
            walk.wishes.extend(ask.wishes.iter().map(|wish| (wish.clone(), to)));
        }
        free.into_iter().for_each(|(piece, need)| self.give(&piece, to, need, walk));
        None
    }

    fn give(&mut self, range: &KeyRange, to: Color, need: &Need, walk: &mut Walk) {
        // One request's needs may overlap, and a piece leaves only once.
        for (piece, color) in self.at_hand(range, walk).into_iter().filter(|(_, color)| *color != to) {
            for (range, home) in self.loans.pieces(&piece) {
                let lender = need.borrow.then(|| home.unwrap_or(color)).filter(|lender| *lender != to);
                let reason = match () {
                    () if home == Some(to) => Reason::Return,
                    () if lender.is_some() => Reason::Loan,
                    () => need.reason(),
                };
                self.recolor(range, color, (to, lender, reason), walk);
            }
        }
    }

    /// Wishes and offers get what nobody pins or waits for.
    fn give_unasked(&mut self, walk: &mut Walk) {
        let mut unasked = std::mem::take(&mut walk.wishes);
        if walk.committing.is_none() && std::mem::take(&mut self.tending.has_news) {
            let need = |offer: &Offer| (Need::own(offer.range.clone()).because(offer.reason), offer.to);
            unasked.extend(self.tending.offers.iter().map(need));
        }
        for (need, to) in unasked {
            for part in self.stretches(&self.labels.clip(&need.range, LABELS_PER_ROUND), walk) {
                let part = Need::own(part);
                if !self.is_pinned(&part, walk) && walk.ahead_of(to, &part).all == 0 {
                    self.give(&part.range, to, &need, walk);
                }
            }
        }
    }

    fn return_loans(&mut self, walk: &mut Walk) {
        if self.loans.is_empty() {
            return;
        }
        for (loan, lender) in self.loans.pieces(&everything()) {
            let Some(lender) = lender else { continue };
            for (range, color) in self.at_hand(&loan, walk) {
                let keys = Need::own(range.clone());
                let wanted = walk.ahead(&keys).all != 0;
                let reserves = |(txn, ranges): (&TxnId, &Vec<KeyRange>)| {
                    Some(*txn) != walk.committing && ranges.iter().any(|reserved| reserved.overlaps(&range))
                };
                if color == self.me && !wanted && !self.is_pinned(&keys, walk) && !self.reserved.iter().any(reserves) {
                    self.recolor(range, color, (lender, None, Reason::Return), walk);
                }
            }
        }
    }

    fn recolor(
        &mut self,
        range: KeyRange,
        from: Color,
        (to, lender, reason): (Color, Option<Color>, Reason),
        walk: &mut Walk,
    ) {
        self.leaving.assign(&range, Some(from));
        let recoloring =
            Recoloring { range, color: to as u32, lender: lender.map(|lender| lender as u32), reason: reason.into() };
        walk.recolorings.entry(from).or_default().push(recoloring);
    }
}
