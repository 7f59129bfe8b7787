//! The two experiments of the PolyBase paper's section 6.5, at a size for two cores.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use rand::distr::weighted::WeightedIndex;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use rowhome_tests::cluster::either::{ask, client};
use rowhome_tests::cluster::metric;
use testbed::Cluster;

use crate::{make_table, median, on_then_off, row, transaction, update};

const PERIOD: Duration = Duration::from_secs(20);

/// So many clients in each of so many regions update the rows that `pick` gives. Gives each transaction's milliseconds.
async fn work(
    cluster: &Cluster,
    (clients, regions): (usize, usize),
    period: Duration,
    pick: impl Fn(usize, &mut StdRng) -> BTreeSet<usize>,
) -> Vec<f64> {
    let end = Instant::now() + period;
    let worker = async |number: usize| {
        let seed = period.as_secs() << 8 | number as u64;
        let (client, mut dice, mut times) =
            (client(&cluster.sites[number % regions]).await, StdRng::seed_from_u64(seed), Vec::new());
        while Instant::now() < end {
            times.push(
                transaction(&client, pick(number % regions, &mut dice).into_iter().map(|id| update("item", id))).await,
            );
        }
        times
    };
    join_all((0..clients * regions).map(worker)).await.concat()
}

/// Moves, and loans.
async fn handovers(cluster: &Cluster) -> [f64; 2] {
    let count = async |name: &str| metric(&cluster.sites[0], &format!("rowhome_{name}")).await;
    let (loans, returns) =
        (count("handovers_total{reason=\"loan\"}").await, count("handovers_total{reason=\"return\"}").await);
    [count("recolorings_total").await - loans - returns, loans]
}

/// Five updates a transaction. One in ten is of a row that another region uses, so 41% of the transactions have one.
pub fn hotness() {
    const ROWS: usize = 600;
    let figures = on_then_off(["", "placement_off = 'heat, correlation'"], async |cluster| {
        make_table(&client(&cluster.sites[0]).await, "item", ROWS).await;
        for (region, half) in (0..30).map(|step| (step % 3, step / 3 % 2)) {
            let ids: Vec<_> = (0..ROWS / 6).map(|at| (6 * at + 3 * half + region).to_string()).collect();
            ask(
                &client(&cluster.sites[region]).await,
                &format!("update item set v = 1 where id in ({})", ids.join(", ")),
            )
            .await;
        }
        let pick = |region, dice: &mut StdRng| {
            let mut row = |_| {
                let home = if dice.random_bool(0.1) { region + dice.random_range(1..3) } else { region };
                3 * dice.random_range(0..ROWS / 3) + home % 3
            };
            (0..5).map(&mut row).collect()
        };
        work(cluster, (2, 3), PERIOD / 3, pick).await;
        let (before, times) = (handovers(cluster).await, work(cluster, (2, 3), PERIOD, pick).await);
        let (after, thousands) = (handovers(cluster).await, times.len() as f64 / 1000.0);
        [(after[0] - before[0]) / thousands, (after[1] - before[1]) / thousands, median(times)]
    });
    for (at, figure) in
        ["Moves per 1,000 transactions", "Loans per 1,000 transactions", "Median latency, ms"].iter().enumerate()
    {
        row(figure, figures.map(|it| it[at]));
    }
}

/// Two updates a transaction, from two regions that use the same rows. The hot 36% of the rows are in pairs, which are
/// chosen by Zipf's law with 0.99. In the last part, a fifth of the transactions take two of the other rows.
pub fn correlation() {
    const ROWS: usize = 1000;
    const PAIRS: usize = ROWS * 36 / 200;
    const LOADS: [(usize, f64); 4] = [(1, 1.0), (3, 1.0), (6, 1.0), (3, 0.8)];
    let zipf = WeightedIndex::new((1..=PAIRS).map(|rank| (rank as f64).powf(-0.99))).unwrap();
    let rates = on_then_off(["", "placement_off = 'correlation'"], async |cluster| {
        make_table(&client(&cluster.sites[0]).await, "item", ROWS).await;
        let rate = async |clients: usize, paired: f64, period: Duration| {
            let pick = |_, dice: &mut StdRng| match dice.random_bool(paired) {
                true => {
                    let pair = dice.sample(&zipf);
                    [pair, PAIRS + pair].into()
                }
                false => (0..2).map(|_| dice.random_range(2 * PAIRS..ROWS)).collect(),
            };
            work(cluster, (clients, 2), period, pick).await.len() as f64 / period.as_secs_f64()
        };
        // Each pair has been met a few times, as in a cluster that has run for a while.
        let pass = async |number: usize| {
            let client = client(&cluster.sites[number % 2]).await;
            for pair in (number % 12..PAIRS).step_by(12).flat_map(|pair| [pair; 3]) {
                transaction(&client, [pair, PAIRS + pair].map(|id| update("item", id))).await;
            }
        };
        join_all((0..12).map(pass)).await;
        let mut rates = Vec::new();
        for (clients, paired) in LOADS {
            rates.push(rate(clients, paired, PERIOD).await);
        }
        rates
    });
    for (at, (clients, paired)) in LOADS.iter().enumerate() {
        row(
            &format!("Transactions a second, {clients} clients a region, {}% on pairs", 100.0 * paired),
            [rates[0][at], rates[1][at]],
        );
    }
}
