//! Clients that read and write their own rows by key, with round trips of 80 (eu-us), 150 (us-ap) and 230 ms.

use std::time::{Duration, Instant};

use futures_util::future::join_all;
use rowhome_tests::cluster::either::{Engine, ask, client};
use testbed::{Mysql, Postgres, REGIONS};

use crate::{make_table, median, on_and_off, row, update};

const NEAREST_MS: [f64; 3] = [80.0, 80.0, 150.0];

fn measure<E: Engine>() {
    let times = on_and_off::<E, _>(Duration::from_millis(80), ["", "placement_off = 'leases'"], async |cluster| {
        for (from, to, lag) in [(1, 2, 35), (2, 1, 35), (0, 2, 75), (2, 0, 75)] {
            cluster.set_lag(from, to, Duration::from_millis(lag));
        }
        make_table(&client(&cluster.sites[0]).await, "item", 3).await;
        let region = async |region: usize| {
            let (client, mut times, end) =
                (client(&cluster.sites[region]).await, Vec::new(), Instant::now() + Duration::from_secs(14));
            while Instant::now() < end {
                let began = Instant::now();
                ask(&client, &format!("select v from item where id = {region}")).await;
                ask(&client, &update("item", region)).await;
                times.extend((end - began < Duration::from_secs(6)).then(|| began.elapsed().as_secs_f64() * 1000.0));
            }
            median(times)
        };
        join_all((0..3).map(region)).await
    });
    for (region, nearest) in NEAREST_MS.iter().enumerate() {
        let figure =
            format!("{} in {}, ms; {:.2} times its nearest", E::SCHEME, REGIONS[region], times[0][region] / nearest);
        row(&figure, [times[0][region], times[1][region]]);
    }
}

pub fn run() {
    measure::<Postgres>();
    measure::<Mysql>();
}
