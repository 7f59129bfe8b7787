//! TPC-C's New-Order with its keys and foreign keys, a tenth of its items, and no hints. All is loaded in one region.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use rowhome_tests::cluster::either::{ask, client};
use testbed::{Postgres, Site};

use crate::{ROUND_TRIP, key_waits, on_and_off, row};

const WAREHOUSES: u32 = 3;
const ITEMS: u32 = 10_000;
const PERIOD: Duration = Duration::from_secs(30);
const SCHEMA: &str = "
    create table warehouse (w int primary key, tax numeric);
    create table district (w int references warehouse, d int, tax numeric, next_order int, primary key (w, d));
    create table customer (w int, d int, c int, discount numeric, primary key (w, d, c), foreign key (w, d) references district);
    create table item (i int primary key, price numeric);
    create table stock (w int references warehouse, i int references item, quantity int, sold int, primary key (w, i));
    create table orders (w int, d int, o int, c int, lines int, primary key (w, d, o), foreign key (w, d, c) references customer);
    create table new_order (w int, d int, o int, primary key (w, d, o), foreign key (w, d, o) references orders);
    create table order_line (w int, d int, o int, n int, i int, supplier int, amount numeric, primary key (w, d, o, n),
      foreign key (w, d, o) references orders, foreign key (supplier, i) references stock)";

/// The part of the orders with no other warehouse's item that waited for no key.
async fn take_orders(site: &Site, w: u32, period: Duration) -> [f64; 2] {
    let (client, mut dice, end) =
        (client(site).await, StdRng::seed_from_u64(period.as_secs() + u64::from(w)), Instant::now() + period);
    let mut counts = [0.0; 2];
    while Instant::now() < end {
        let (d, c, waits) = (dice.random_range(1..=10), dice.random_range(1..=30), key_waits(site).await);
        let count = dice.random_range(5..=15);
        let line = |_| {
            let item = (dice.random_range(0..1024) | dice.random_range(1..=ITEMS)) % ITEMS + 1;
            (item, if dice.random_bool(0.01) { (w + dice.random_range(1..WAREHOUSES)) % WAREHOUSES } else { w })
        };
        let lines: BTreeMap<_, _> = (0..count).map(line).collect();
        ask(&client, &format!("begin; select tax from warehouse where w = {w}; select discount from customer where w = {w} and d = {d} and c = {c}")).await;
        let o = ask(
            &client,
            &format!("update district set next_order = next_order + 1 where w = {w} and d = {d} returning next_order"),
        )
        .await;
        ask(
            &client,
            &format!(
                "insert into orders values ({w}, {d}, {o}, {c}, {count}); insert into new_order values ({w}, {d}, {o})"
            ),
        )
        .await;
        for (n, (i, supplier)) in lines.iter().enumerate() {
            let price = ask(&client, &format!("select price from item where i = {i}")).await;
            ask(
                &client,
                &format!(
                    "update stock set quantity = (quantity + 86) % 91, sold = sold + 5 where w = {supplier} and i = {i}"
                ),
            )
            .await;
            ask(&client, &format!("insert into order_line values ({w}, {d}, {o}, {n}, {i}, {supplier}, 5 * {price})"))
                .await;
        }
        ask(&client, "commit").await;
        if lines.values().all(|supplier| *supplier == w) {
            counts = [counts[0] + f64::from(key_waits(site).await == waits), counts[1] + 1.0];
        }
    }
    counts
}

pub fn run() {
    let figures = on_and_off::<Postgres, _>(ROUND_TRIP, ["", "placement_off = 'heat, correlation'"], async |cluster| {
        let loader = client(&cluster.sites[0]).await;
        let rows = format!(
            "insert into warehouse select generate_series(0, {WAREHOUSES} - 1), 0.1;
            insert into district select w, generate_series(1, 10), 0.1, 0 from warehouse;
            insert into customer select w, d, generate_series(1, 30), 0.1 from district;
            insert into item select generate_series(1, {ITEMS}), 9.5;
            insert into stock select w, i, 50, 0 from warehouse, item; analyze"
        );
        ask(&loader, SCHEMA).await;
        ask(&loader, &rows).await;
        let phase =
            async |period| join_all(cluster.sites.iter().zip(0..).map(|(site, w)| take_orders(site, w, period))).await;
        phase(PERIOD / 2).await;
        let counts = phase(PERIOD).await;
        let [quick, all] = [0, 1].map(|at| counts.iter().map(|count| count[at]).sum::<f64>());
        [100.0 * quick / all, all]
    });
    row("Home orders in one round trip, %", figures.map(|it| it[0]));
    row("Home orders in 30 s", figures.map(|it| it[1]));
}
