//! What labels take, and that random keys do not make a sidecar grow.

use std::time::{Duration, Instant};

use colorstore::{Labels, Lane, Recoloring};
use futures_util::future::join_all;
use rowhome_tests::cluster::either::{ask, client};
use rowhome_tests::cluster::{binary, in_own_folder, metric};
use testbed::{Cluster, Postgres};

use crate::{ROUND_TRIP, row};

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

/// Each region inserts 100 rows a second. Gives a sidecar's labels and megabytes after each of these minutes.
fn grow(settings: &str, minutes: &[u64]) -> Vec<[f64; 2]> {
    let mut sizes = Vec::new();
    in_own_folder(async |folder| {
        let cluster = Cluster::<Postgres>::start(&binary(), folder, ROUND_TRIP, settings).await.unwrap();
        let (clients, site) = (join_all(cluster.sites.iter().map(client)).await, &cluster.sites[1]);
        ask(&clients[0], "create table event (id uuid primary key default gen_random_uuid())").await;
        let (began, mut pace) = (Instant::now(), tokio::time::interval(Duration::from_secs(1)));
        for minute in minutes {
            while began.elapsed().as_secs() < 60 * minute {
                pace.tick().await;
                join_all(
                    clients.iter().map(|client| ask(client, "insert into event select from generate_series(1, 100)")),
                )
                .await;
            }
            sizes.push([
                metric(site, "rowhome_labels").await,
                resident_bytes(site.sidecar.as_ref().unwrap().id()) / 1e6,
            ]);
        }
    });
    sizes
}

/// The budgets are small, so that they are reached soon. With them it runs for `$MINUTES`, and without for one.
pub fn uuids() {
    let last: u64 = std::env::var("MINUTES").map_or(1, |minutes| minutes.parse().unwrap());
    let minutes: Vec<_> = [1].into_iter().chain((10..=last).step_by(10)).collect();
    let (on, off) = (grow("max_labels = 10000\nstatistics_mb = 2", &minutes), grow("statistics_mb = 4000", &[1]));
    row("Labels after a minute", [on[0][0], off[0][0]]);
    for (minute, [labels, megabytes]) in minutes.iter().zip(on) {
        println!("| After {minute} min | {labels} labels, {megabytes:.0} MB | | |");
    }
}
