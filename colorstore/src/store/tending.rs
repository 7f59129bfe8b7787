//! Moves keys that no transaction has asked for: ahead of a forecast shift, by an operator's rule, or to save labels.
//! Each region does it for the colors that it leads, and only with keys that are free.

use std::collections::BTreeSet;

use super::{Action, Store, note};
use crate::key::{is_row, is_schema};
use crate::message::Body;
use crate::placement::rules::Rules;
use crate::placement::{Account, Heat, Policy};
use crate::{Color, KeyRange, Lane, Need, Reason, Report, SPACE_BYTES, STRIDE, TableId, Time, TxnId, Usage, table_of};

const TEND_GAP: Time = Time::from_millis(50);
const RULES_GAP: Time = Time::from_millis(500);
/// A key may be busy at the very moment, so it is offered for this long.
const FORECAST_LIFE: Time = Time::from_secs(1);
/// Older forecasts come from entries that were applied late.
const FORECAST_LATENESS_MS_MAX: u64 = 2000;
/// What one round looks at.
pub(super) const LABELS_PER_ROUND: usize = 1024;
/// A transaction with more rows than this is a batch, and says nothing of who uses them.
const USED_KEYS_MAX: usize = 128;

#[derive(Debug)]
pub(super) struct Offer {
    pub range: KeyRange,
    pub to: Color,
    pub reason: Reason,
    pub until: Time,
}

#[derive(Debug, Default)]
pub(super) struct Tending {
    next_round: Time,
    next_rules: Time,
    pub offers: Vec<Offer>,
    /// The offers are tried once a round.
    pub has_news: bool,
    /// Where each sweep over the labels goes on.
    thinned_to: Vec<u8>,
    emptied_to: Vec<u8>,
    /// While there are too many labels, those last written before this go.
    cold_before: u64,
}

impl Store {
    pub fn policy(&self) -> Policy {
        self.placement.policy
    }

    pub fn rules(&self) -> Rules<'_> {
        Rules(&self.labels)
    }

    pub fn account(&self, key: &[u8]) -> Account {
        self.placement.account(key, &self.labels)
    }

    /// How many keys, prefixes and tenants have a heat.
    pub fn statistics(&self) -> usize {
        self.placement.statistics.count()
    }

    /// For a transaction's entry. With `is_complete`, it has written only under its pins.
    pub fn usage(&self, txn: TxnId, client: u64, is_complete: bool) -> Usage {
        let is_used =
            |need: &&Need| !(need.shared || need.borrow && need.reason() == Reason::Need) && is_row(&need.range.start);
        let rows = self.pins.of(txn).iter().filter(is_used);
        let keys: Vec<_> = rows.take(USED_KEYS_MAX + 1).map(|need| need.range.start.clone()).collect();
        let keys = if keys.len() > USED_KEYS_MAX { Vec::new() } else { keys };
        let mut usage = Usage { at: self.placement.now, client, keys, is_complete, ..Usage::default() };
        if !is_complete {
            return usage;
        }
        let pins = self.pins.of(txn).iter().filter(|need| table_of(&need.range.start).is_some());
        let pins = Vec::from_iter(pins.filter(|need| !(need.shared && is_schema(&need.range.start))));
        if pins.len() > USED_KEYS_MAX || pins.iter().any(|need| is_schema(&need.range.start)) {
            let tables = BTreeSet::from_iter(pins.iter().filter_map(|need| table_of(&need.range.start)));
            usage.tables = Vec::from_iter(tables);
        } else {
            let is_listed = |need: &&Need| is_used(need) && need.range == KeyRange::prefix(need.range.start.clone());
            usage.others = pins.into_iter().filter(|need| !is_listed(need)).map(|need| need.range.clone()).collect();
        }
        usage
    }

    /// The tables that a transaction may have written.
    pub fn tables(&self, txn: TxnId) -> Vec<TableId> {
        BTreeSet::from_iter(self.pins.of(txn).iter().filter_map(|need| table_of(&need.range.start)))
            .into_iter()
            .collect()
    }

    /// The database has applied a transaction of this region.
    pub fn used(&mut self, region: Color, usage: &Usage) {
        if !usage.keys.is_empty() {
            self.placement.learn(region, usage, &self.labels);
        }
    }

    /// Call it about twice a second.
    pub fn report(&mut self, report: Report, now: Time) {
        if self.leading[self.me] {
            self.placement.conditions.hear(self.me, report.clone(), now);
            self.actions.push(Action::Broadcast(note(Body::Report(report))));
        }
    }

    pub fn last_report(&self, region: Color, now: Time) -> Option<&Report> {
        self.placement.conditions.report(region, now)
    }

    pub(super) fn tend(&mut self, now: Time) {
        if now < self.tending.next_round {
            return;
        }
        self.tending.next_round = now + TEND_GAP;
        self.tending.offers.retain(|offer| now < offer.until && !self.labels.is_all(&offer.range, offer.to));
        self.tending.has_news = true;
        self.follow_forecast(now);
        if self.labels.count() > self.placement.policy.labels_max {
            self.thin_out(now);
        } else {
            self.tending.cold_before = 0;
        }
        self.empty_regions(now);
        if now >= self.tending.next_rules {
            self.tending.next_rules = now + RULES_GAP;
            self.rules().all_fixed().for_each(|(range, region)| self.offer(range, region, Reason::Operator, now, now));
        }
    }

    fn takes_keys(&self, region: Color, now: Time) -> bool {
        self.last_report(region, now).is_some() && !self.rules().is_emptied(region)
    }

    fn offer(&mut self, range: KeyRange, to: Color, reason: Reason, until: Time, now: Time) {
        let is_allowed = reason == Reason::Operator || self.rules().fixed(&range).next().is_none();
        if is_allowed && self.takes_keys(to, now) && !self.labels.is_all(&range, to) {
            self.tending.offers.push(Offer { range, to, reason, until });
        }
    }

    fn follow_forecast(&mut self, now: Time) {
        for _ in 0..LABELS_PER_ROUND {
            let Some((subject, at, to)) = self.placement.statistics.next_shift(self.placement.now) else { return };
            if self.placement.policy.forecast && self.placement.now - at < FORECAST_LATENESS_MS_MAX {
                for range in self.rules().ranges(&subject) {
                    self.offer(range, to, Reason::Forecast, now + FORECAST_LIFE, now);
                }
            }
        }
    }

    /// The next labels of a sweep over the lanes of rows, and where it goes on. That is nowhere at its end.
    fn sweep(&self, from: &[u8]) -> (Vec<(KeyRange, Color)>, Vec<u8>) {
        let mut pieces = Vec::new();
        for lane in Lane::of_rows().map(Lane::tables) {
            let rest = KeyRange { start: lane.start.max(from.into()), end: lane.end };
            let some = self.labels.clip(&rest, LABELS_PER_ROUND);
            pieces.extend(self.labels.pieces(&some));
            if some != rest {
                return (pieces, some.end);
            }
        }
        (pieces, Vec::new())
    }

    /// Gives cold labels the color of the one before them. Each pass that is not enough takes warmer ones.
    fn thin_out(&mut self, now: Time) {
        let (pieces, next) = self.sweep(&self.tending.thinned_to);
        let mut excess = self.labels.count() - self.placement.policy.labels_max;
        let mut spared = 0;
        for (place, pair) in pieces.windows(2).enumerate() {
            let [(_, before), (range, color)] = pair else { continue };
            let is_bounded =
                range.start.len() > SPACE_BYTES && range.start.get(..SPACE_BYTES) == range.end.get(..SPACE_BYTES);
            let is_warm = |(_, heat): (_, &Heat)| heat.written_at >= self.tending.cold_before;
            let is_cold = !self.placement.statistics.within(range).take(LABELS_PER_ROUND).any(is_warm);
            if place >= spared && excess > 0 && is_bounded && is_cold && self.leading.get(*color) == Some(&true) {
                self.offer(range.clone(), *before, Reason::Budget, now, now);
                // The next would take the color that this one is losing.
                (excess, spared) = (excess - 1, place + 2);
            }
        }
        if next.is_empty() && self.tending.offers.is_empty() {
            self.tending.cold_before = self.tending.cold_before.midpoint(self.placement.now + 1);
        }
        self.tending.thinned_to = next;
    }

    fn empty_regions(&mut self, now: Time) {
        if !(0..STRIDE).any(|color| self.leading[color] && self.rules().is_emptied(color)) {
            return;
        }
        let (pieces, next) = self.sweep(&self.tending.emptied_to);
        for (range, color) in pieces {
            let heirs = (0..STRIDE).filter(|region| self.rules().is_emptied(color) && self.takes_keys(*region, now));
            if let Some(heir) = heirs.min_by_key(|region| self.placement.conditions.round_trip(*region, color)) {
                self.offer(range, heir, Reason::Operator, now, now);
            }
        }
        self.tending.emptied_to = next;
    }
}
