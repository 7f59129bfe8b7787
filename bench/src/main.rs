//! Measures rowhome against its peers, and writes the tables and charts of `docs/performance.md`.
//!
//! Guarantees: every system gets the same statements from the same driver, one system at a time. A transaction that
//! fails is counted as failed, and is not tried again. Arguments choose experiments and systems by name; a run with
//! only some systems prints its figures and leaves the manual as it is.

mod chart;
mod client;
mod experiments;
mod load;
mod report;
mod systems;
mod workloads;

use std::time::Duration;

use anyhow::{Result, ensure};
use futures_util::future::LocalBoxFuture;

use self::experiments::{
    applying, commit, cost, floor, memory, proxy, redis, scale, scan, sysbench, throughput, timeline, trips,
};
use self::report::Report;
use self::systems::Kind;

const ROUND_TRIP: Duration = Duration::from_millis(60);

type Experiment = fn(&Report) -> LocalBoxFuture<Result<()>>;

const EXPERIMENTS: [(&str, Experiment); 15] = [
    ("trips", |report| Box::pin(trips::run(report))),
    ("cart", |report| Box::pin(timeline::run(report))),
    ("ycsb", |report| Box::pin(throughput::ycsb(report))),
    ("new-order", |report| Box::pin(throughput::new_order(report))),
    ("commit", |report| Box::pin(commit::run(report))),
    ("scan", |report| Box::pin(scan::run(report))),
    ("proxy", |report| Box::pin(proxy::run(report))),
    ("sysbench", |report| Box::pin(sysbench::run(report))),
    ("writes", |report| Box::pin(cost::writes(report))),
    ("bulk", |report| Box::pin(cost::bulk(report))),
    ("floor", |report| Box::pin(floor::run(report))),
    ("applying", |report| Box::pin(applying::run(report))),
    ("memory", |report| Box::pin(memory::run(report))),
    ("scale", |report| Box::pin(scale::run(report))),
    ("redis", |report| Box::pin(redis::run(report))),
];

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let words: Vec<_> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    let is_named = |name: &str| words.iter().any(|word| word == name);
    let names: Vec<_> = EXPERIMENTS.iter().map(|(name, _)| *name).chain(Kind::ALL.map(Kind::word)).collect();
    ensure!(words.iter().all(|word| names.contains(&&word[..])), "choose among {}", names.join(", "));
    let runs_all = !EXPERIMENTS.iter().any(|(name, _)| is_named(name));
    for (name, experiment) in EXPERIMENTS.into_iter().filter(|(name, _)| runs_all || is_named(name)) {
        experiment(&Report::new(name, Kind::ALL.into_iter().filter(|kind| is_named(kind.word())).collect())).await?;
    }
    Ok(())
}
