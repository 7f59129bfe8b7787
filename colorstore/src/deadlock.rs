//! Finds cycles in the waits that all regions report.
//!
//! Reports are snapshots from different moments, so a cycle is believed only when each of its waits has lasted. Every
//! region picks the same victim, the youngest that waits for a pin, and only the victim's region acts.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use crate::message::{Wait, WaitKind};
use crate::{Color, Time, TxnId};

const LASTING: Duration = Duration::from_millis(700);
const REPORT_LIFE: Duration = Duration::from_millis(400);

#[derive(Debug, Default)]
struct Report {
    received: Time,
    first_seen: BTreeMap<Wait, Time>,
}

#[derive(Debug, Default)]
pub struct Detector {
    reports: BTreeMap<Color, Report>,
}

type Graph = BTreeMap<TxnId, Vec<TxnId>>;

fn graph(edges: impl Iterator<Item = (TxnId, TxnId)>) -> Graph {
    let mut graph = Graph::new();
    edges.for_each(|(from, to)| graph.entry(from).or_default().push(to));
    graph
}

/// What can be reached by one edge or more.
fn reach(graph: &Graph, from: TxnId) -> BTreeSet<TxnId> {
    let (mut seen, mut next) = (BTreeSet::new(), vec![from]);
    while let Some(txn) = next.pop() {
        next.extend(graph.get(&txn).into_iter().flatten().filter(|to| seen.insert(**to)));
    }
    seen
}

impl Detector {
    pub fn report(&mut self, region: Color, waits: &[Wait], now: Time) {
        let report = self.reports.entry(region).or_default();
        let first_seen = waits.iter().map(|wait| (*wait, *report.first_seen.get(wait).unwrap_or(&now))).collect();
        *report = Report { received: now, first_seen };
    }

    fn waits(&self, now: Time, lasted: Duration) -> impl Iterator<Item = &Wait> {
        self.reports.values().filter(move |report| now < report.received + REPORT_LIFE).flat_map(move |report| {
            report.first_seen.iter().filter(move |(_, seen)| **seen + lasted <= report.received).map(|(wait, _)| wait)
        })
    }

    /// The requests of one region to fail, each with its number.
    pub fn victims(&self, region: Color, now: Time) -> Vec<(TxnId, u64)> {
        let real: Vec<_> = self.waits(now, LASTING).filter(|wait| wait.kind() != WaitKind::Queue).collect();
        let forward = graph(real.iter().map(|wait| (wait.waiter, wait.holder)));
        let backward = graph(real.iter().map(|wait| (wait.holder, wait.waiter)));
        let for_pins = || real.iter().filter(|wait| wait.kind() == WaitKind::Pin);
        let candidates: BTreeSet<_> =
            for_pins().filter(|wait| wait.waiter.color() == region).map(|wait| (wait.waiter, wait.number)).collect();
        let is_victim = |(txn, _): &(TxnId, u64)| {
            let cycle = &reach(&forward, *txn) & &reach(&backward, *txn);
            for_pins().map(|wait| wait.waiter).filter(|waiter| cycle.contains(waiter)).max() == Some(*txn)
        };
        candidates.into_iter().filter(is_victim).collect()
    }

    /// The requests of one region that wait for nothing but their place in the queue, behind a request that in turn
    /// waits for them. One that also waits for a pin would gain nothing by passing, and would hold others up.
    pub fn passers(&self, region: Color, now: Time) -> BTreeSet<TxnId> {
        let waits = || self.waits(now, Duration::ZERO);
        let all = graph(waits().map(|wait| (wait.waiter, wait.holder)));
        let waiters =
            |kind| waits().filter(|wait| wait.kind() == kind).map(|wait| wait.waiter).collect::<BTreeSet<_>>();
        let mut passers = &waiters(WaitKind::Queue) - &waiters(WaitKind::Pin);
        passers.retain(|txn| txn.color() == region && reach(&all, *txn).contains(txn));
        passers
    }
}
