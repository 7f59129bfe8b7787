//! YCSB+T: ten updates by key, each sent when the last is answered.

use anyhow::Result;
use futures_util::future::try_join_all;
use rand::Rng;
use rand::rngs::StdRng;

use super::Partitioned;
use crate::client::Client;
use crate::systems::System;

const UPDATES: usize = 10;
const ROWS_EACH: usize = 200;
/// They come first.
const SHARED_ROWS: usize = 1000;

pub struct Ycsb;

fn row(id: usize) -> String {
    format!("{id}, 0, '{id:0100}'")
}

impl Partitioned for Ycsb {
    async fn load(system: &System, clients: &mut [Client]) -> Result<()> {
        system.create(&[("record", "id int primary key, version int, field varchar(100)")]).await?;
        clients[0].insert("record", (0..SHARED_ROWS).map(row)).await?;
        let load = async |(user, client): (usize, &mut Client)| {
            client.insert("record", (0..ROWS_EACH).map(|at| row(SHARED_ROWS + user * ROWS_EACH + at))).await
        };
        try_join_all(clients.iter_mut().enumerate().map(load)).await.map(drop)
    }

    async fn transaction(client: &mut Client, user: usize, crosses: bool, dice: &mut StdRng) -> Result<()> {
        let shared_at = crosses.then(|| dice.random_range(0..UPDATES));
        client.run("begin").await?;
        for at in 0..UPDATES {
            let id = match shared_at == Some(at) {
                true => dice.random_range(0..SHARED_ROWS),
                false => SHARED_ROWS + user * ROWS_EACH + dice.random_range(0..ROWS_EACH),
            };
            client.run(&format!("update record set version = version + 1 where id = {id}")).await?;
        }
        client.run("commit").await.map(drop)
    }
}
