//! Reports this region's waits to all regions, and breaks the cycles that the detector finds.

use std::collections::BTreeSet;
use std::time::Duration;

use super::{Action, Answer, Store, note};
use crate::interval::IntervalMap;
use crate::message::{Body, Wait, WaitKind, Waits};
use crate::{Time, TxnId};

const REPORT_GAP: Duration = Duration::from_millis(100);
/// An ordinary handover is over sooner, and costs no report.
const SUSPICIOUS: Duration = Duration::from_millis(150);
/// Time for a new rank to reach the others before the request may pass again.
const PASS_GAP: Duration = Duration::from_millis(300);

impl Store {
    /// Whether a request has waited so long that the waits inside the database should be looked at.
    pub fn suspects_deadlock(&self, now: Time) -> bool {
        self.requests.values().any(|request| now >= request.since + SUSPICIOUS)
    }

    /// Sets who waits for whom inside the database, as (waiter, holder).
    pub fn set_database_waits(&mut self, waits: Vec<(TxnId, TxnId)>) {
        self.database_waits = waits;
    }

    fn waits(&self) -> Vec<Wait> {
        let wait = |waiter, holder, kind: WaitKind, number| Wait { waiter, holder, kind: kind.into(), number };
        let in_database = self.database_waits.iter().map(|(a, b)| wait(*a, *b, WaitKind::Database, 0));
        let mut waits: BTreeSet<_> = in_database.collect();
        let (mut ahead, mut sparse_ahead) = (IntervalMap::<Vec<TxnId>>::default(), Vec::new());
        for ask in self.queue().into_iter().map(|request| &request.ask) {
            for need in &ask.needs {
                if ask.txn.color() != self.me {
                    waits
                        .extend(self.pins.holders(need).map(|holder| wait(ask.txn, holder, WaitKind::Pin, ask.number)));
                    match need.is_sparse() {
                        true => sparse_ahead.push((need, &ask.txn)),
                        false => ahead.update(&need.range, |queue| queue.push(ask.txn)),
                    }
                } else if !self.pins.holds(ask.txn, need) {
                    let sparse = sparse_ahead.iter().filter(|(other, _)| need.meets(other)).map(|(_, txn)| *txn);
                    let before = ahead.touched(need).flatten().chain(sparse);
                    waits.extend(before.map(|other| wait(ask.txn, *other, WaitKind::Queue, ask.number)));
                }
            }
        }
        waits.into_iter().collect()
    }

    pub(super) fn detect(&mut self, now: Time) {
        if !self.suspects_deadlock(now) {
            self.database_waits.clear();
            return;
        }
        if now < self.next_report {
            return;
        }
        self.next_report = now + REPORT_GAP;
        let waits = self.waits();
        self.detector.report(self.me, &waits, now);
        self.actions.push(Action::Broadcast(note(Body::Waits(Waits { waits }))));

        for (txn, number) in self.detector.victims(self.me, now) {
            if self.requests.get(&txn).is_some_and(|request| request.ask.number == number) {
                self.answer(txn, Answer::Deadlock);
            }
        }
        let rank = self.requests.values().map(|request| request.ask.rank.saturating_add(1)).max().unwrap_or(0);
        for txn in self.detector.passers(self.me, now) {
            if let Some(request) = self.requests.get_mut(&txn).filter(|it| now >= it.passed_at + PASS_GAP) {
                (request.ask.rank, request.heard, request.passed_at) = (rank, Some(Time::ZERO), now);
            }
        }
    }
}
