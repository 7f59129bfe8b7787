//! Each part of placement, on and off in one run. Arguments choose experiments by name.

mod leases;
mod memory;
mod new_order;
mod shifts;
mod ycsb;

use std::time::{Duration, Instant};

use futures_util::future::join_all;
use rowhome_tests::cluster::either::{Engine, Session, ask};
use rowhome_tests::cluster::{binary, in_own_folder, metric, on_own_cluster};
use testbed::{Cluster, Site};

const ROUND_TRIP: Duration = Duration::from_millis(60);

/// Runs an experiment on two clusters at once, so that both meet the same noise. Gives "on" first. It is for those that
/// leave the cores mostly idle.
fn on_and_off<E: Engine, T>(
    round_trip: Duration,
    settings: [&str; 2],
    experiment: impl AsyncFn(&Cluster<E>) -> T,
) -> [T; 2] {
    let mut results = Vec::new();
    in_own_folder(async |folder| {
        let start = async |(name, settings): (&str, &str)| {
            std::fs::create_dir(folder.join(name)).unwrap();
            Cluster::<E>::start(&binary(), &folder.join(name), round_trip, settings).await.unwrap()
        };
        let clusters = join_all(["on", "off"].into_iter().zip(settings).map(start)).await;
        results = join_all(clusters.iter().map(|cluster| experiment(cluster))).await;
    });
    results.try_into().ok().unwrap()
}

/// The same, one after the other.
fn on_then_off<T>(settings: [&str; 2], experiment: impl AsyncFn(&Cluster) -> T) -> [T; 2] {
    settings.map(|settings| {
        let mut result = None;
        on_own_cluster(ROUND_TRIP.as_millis() as u64, settings, async |cluster, _| {
            result = Some(experiment(cluster).await)
        });
        result.unwrap()
    })
}

fn update(table: &str, id: usize) -> String {
    format!("update {table} set v = v + 1 where id = {id}")
}

/// In milliseconds. It sends one statement at a time.
async fn transaction(client: &impl Session, statements: impl IntoIterator<Item = String>) -> f64 {
    let began = Instant::now();
    for sql in ["begin".into()].into_iter().chain(statements).chain(["commit".into()]) {
        ask(client, &sql).await;
    }
    began.elapsed().as_secs_f64() * 1000.0
}

async fn make_table(client: &impl Session, name: &str, rows: usize) {
    let values: Vec<_> = (0..rows).map(|id| format!("({id}, 0)")).collect();
    ask(
        client,
        &format!("create table {name} (id int primary key, v int); insert into {name} values {}", values.join(", ")),
    )
    .await;
}

async fn key_waits<E: Engine>(site: &Site<E>) -> f64 {
    metric(site, "rowhome_key_wait_seconds_count").await
}

fn median(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}

fn row(figure: &str, [on, off]: [f64; 2]) {
    println!("| {figure} | {on:.1} | {off:.1} | {:.2} |", on / off);
}

fn main() {
    let experiments: [(&str, fn()); 8] = [
        ("labels", memory::labels),
        ("hotness", ycsb::hotness),
        ("correlation", ycsb::correlation),
        ("travel", shifts::travel),
        ("forecast", shifts::forecast),
        ("new-order", new_order::run),
        ("leases", leases::run),
        ("uuids", memory::uuids),
    ];
    let wanted: Vec<_> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    for (name, experiment) in
        experiments.iter().filter(|(name, _)| wanted.is_empty() || wanted.iter().any(|it| it == name))
    {
        println!("\n| {name} | On | Off | Ratio |");
        experiment();
    }
}
