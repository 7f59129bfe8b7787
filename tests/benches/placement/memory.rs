//! What labels take, and that random keys do not make a sidecar grow.

use std::time::{Duration, Instant};

use colorstore::{Labels, Lane, Recoloring};
use futures_util::future::join_all;
use rowhome_tests::cluster::either::{Session, ask, client};
use rowhome_tests::cluster::{binary, in_own_folder, metric};
use testbed::{Cluster, Postgres};

use crate::ROUND_TRIP;

const LABELS: u64 = 10_000_000;

fn resident_bytes(process: u32) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{process}/status")).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).unwrap();
    1024.0 * line.trim_end_matches("kB").trim().parse::<f64>().unwrap()
}

/// Ascending keys leave a B-tree's nodes emptiest.
pub fn labels() {
    let mut kept = Vec::new();
    for (order, step) in [("ascending", 2), ("scattered", 0x9e37_79b9_7f4a_7c16)] {
        let (before, mut labels) = (resident_bytes(std::process::id()), Labels::default());
        for number in 0..LABELS / 2 {
            let range = Lane::Plain.range(&[&[1; 12][..], &number.wrapping_mul(step).to_be_bytes()].concat());
            labels.recolor(&Recoloring { range, color: 1, ..Recoloring::default() });
        }
        let each = (resident_bytes(std::process::id()) - before) / labels.count() as f64;
        println!("| Bytes for each of {} labels, {order} | {each:.1} | | |", labels.count());
        kept.push(labels);
    }
}

/// Each region inserts 100 rows a second. Prints a sidecar's size after each of these minutes.
fn grow(settings: &str, minutes: &[u64]) {
    in_own_folder(async |folder| {
        let cluster = Cluster::<Postgres>::start(&binary(), folder, ROUND_TRIP, settings).await.unwrap();
        let (clients, site) = (join_all(cluster.sites.iter().map(client)).await, &cluster.sites[1]);
        ask(&clients[0], "create table event (id uuid primary key default gen_random_uuid())").await;
        let (began, mut pace) = (Instant::now(), tokio::time::interval(Duration::from_secs(1)));
        for minute in minutes {
            while began.elapsed().as_secs() < 60 * minute {
                pace.tick().await;
                let insert = "insert into event select from generate_series(1, 100)";
                for outcome in join_all(clients.iter().map(|client| client.run(insert))).await {
                    // Within an hour a shared machine may well stall for long enough to cost a lease.
                    assert!(outcome.as_ref().err().is_none_or(|error| error.0 == "40001"), "{outcome:?}");
                }
            }
            let (labels, rows) =
                (metric(site, "rowhome_labels").await, ask(&clients[1], "select count(*) from event").await);
            let megabytes = resident_bytes(site.sidecar.as_ref().unwrap().id()) / 1e6;
            println!("| After {minute} min, with {settings:?} | {rows} rows, {labels} labels, {megabytes:.0} MB | | |");
        }
    });
}

/// The budgets are small, so that they are reached soon. With them it runs for `$MINUTES`, and without for one.
pub fn uuids() {
    let last: u64 = std::env::var("MINUTES").map_or(1, |minutes| minutes.parse().unwrap());
    let minutes: Vec<_> = [1].into_iter().chain((10..=last).step_by(10)).collect();
    grow("statistics_mb = 4000", &[1]);
    grow("max_labels = 10000\nstatistics_mb = 2", &minutes);
}
