//! TPC-C's New-Order, statement by statement, with its keys and foreign keys. Each user has a warehouse.

use std::collections::BTreeSet;

use anyhow::Result;
use futures_util::future::try_join_all;
use rand::Rng;
use rand::rngs::StdRng;

use super::Partitioned;
use crate::client::Client;
use crate::systems::System;

const ITEMS: usize = 500;
const DISTRICTS: usize = 10;
const CUSTOMERS: usize = 10;
/// It supplies all regions.
const SHARED_WAREHOUSE: usize = 0;
const TABLES: [(&str, &str); 8] = [
    ("warehouse", "w int primary key, tax numeric(4, 4)"),
    (
        "district",
        "w int, d int, tax numeric(4, 4), next_order int, primary key (w, d), foreign key (w) references warehouse (w)",
    ),
    (
        "customer",
        "w int, d int, c int, discount numeric(4, 4), primary key (w, d, c), foreign key (w, d) references district (w, d)",
    ),
    ("item", "i int primary key, price numeric(5, 2)"),
    (
        "stock",
        "w int, i int, quantity int, sold int, primary key (w, i),
        foreign key (w) references warehouse (w), foreign key (i) references item (i)",
    ),
    (
        "orders",
        "w int, d int, o int, c int, line_count int, primary key (w, d, o), foreign key (w, d, c) references customer (w, d, c)",
    ),
    ("new_order", "w int, d int, o int, primary key (w, d, o), foreign key (w, d, o) references orders (w, d, o)"),
    (
        "order_line",
        "w int, d int, o int, n int, i int, supplier int, amount numeric(6, 2), primary key (w, d, o, n),
        foreign key (w, d, o) references orders (w, d, o), foreign key (supplier, i) references stock (w, i)",
    ),
];

pub struct NewOrder;

async fn open_warehouse(client: &mut Client, w: usize) -> Result<()> {
    client.insert("warehouse", [format!("{w}, 0.1")]).await?;
    client.insert("district", (0..DISTRICTS).map(|d| format!("{w}, {d}, 0.1, 1"))).await?;
    let customer = |number| format!("{w}, {}, {}, 0.1", number / CUSTOMERS, number % CUSTOMERS);
    client.insert("customer", (0..DISTRICTS * CUSTOMERS).map(customer)).await?;
    client.insert("stock", (0..ITEMS).map(|i| format!("{w}, {i}, 50, 0"))).await
}

impl Partitioned for NewOrder {
    async fn load(system: &System, clients: &mut [Client]) -> Result<()> {
        system.create(&TABLES).await?;
        clients[0].insert("item", (0..ITEMS).map(|i| format!("{i}, 9.5"))).await?;
        open_warehouse(&mut clients[0], SHARED_WAREHOUSE).await?;
        try_join_all(clients.iter_mut().zip(1..).map(|(client, w)| open_warehouse(client, w))).await.map(drop)
    }

    async fn transaction(client: &mut Client, user: usize, crosses: bool, dice: &mut StdRng) -> Result<()> {
        let (w, d, c) = (user + 1, dice.random_range(0..DISTRICTS), dice.random_range(0..CUSTOMERS));
        let items: BTreeSet<_> = (0..dice.random_range(5..=15)).map(|_| dice.random_range(0..ITEMS)).collect();
        let shared_at = crosses.then(|| dice.random_range(0..items.len()));
        client.run("begin").await?;
        client.run(&format!("select tax from warehouse where w = {w}")).await?;
        client.run(&format!("select discount from customer where w = {w} and d = {d} and c = {c}")).await?;
        let o = client.run(&format!("select next_order from district where w = {w} and d = {d} for update")).await?;
        client.run(&format!("update district set next_order = next_order + 1 where w = {w} and d = {d}")).await?;
        client.insert("orders", [format!("{w}, {d}, {o}, {c}, {}", items.len())]).await?;
        client.insert("new_order", [format!("{w}, {d}, {o}")]).await?;
        for (n, i) in items.into_iter().enumerate() {
            let supplier = if shared_at == Some(n) { SHARED_WAREHOUSE } else { w };
            let (price, key) = (format!("select price from item where i = {i}"), format!("w = {supplier} and i = {i}"));
            let price = client.run(&price).await?;
            let left: u32 = client.run(&format!("select quantity from stock where {key} for update")).await?.parse()?;
            let left = if left >= 15 { left - 5 } else { left + 86 };
            client.run(&format!("update stock set quantity = {left}, sold = sold + 5 where {key}")).await?;
            client.insert("order_line", [format!("{w}, {d}, {o}, {n}, {i}, {supplier}, 5 * {price}")]).await?;
        }
        client.run("commit").await.map(drop)
    }
}
