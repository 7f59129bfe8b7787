//! A shopping cart: 75% reads, 17% updates and 8% inserts.

use anyhow::Result;
use rand::Rng;
use rand::rngs::StdRng;

use crate::client::Client;
use crate::systems::System;

const CARTS_EACH: usize = 4;

/// All are loaded in the first region, and each user's carts lie between other users'.
pub async fn load(system: &System, users: usize) -> Result<()> {
    let line = format!("id {} primary key, cart int, product int", system.engine.generated_id());
    system.create(&[("cart", "id int primary key, total int"), ("line", &line)]).await?;
    let mut client = system.connect(0).await?;
    client.run("create index line_of_cart on line (cart)").await?;
    client.insert("cart", (0..users * CARTS_EACH).map(|id| format!("{id}, 0"))).await
}

pub async fn transaction(client: &mut Client, user: usize, users: usize, dice: &mut StdRng) -> Result<()> {
    let cart = user + users * dice.random_range(0..CARTS_EACH);
    let statements = match dice.random_range(0..100) {
        0..50 => vec![format!("select total from cart where id = {cart}")],
        50..75 => vec![format!("select count(*) from line where cart = {cart}")],
        75..92 => vec![
            "begin".into(),
            format!("select total from cart where id = {cart} for update"),
            format!("update cart set total = total + 1 where id = {cart}"),
            "commit".into(),
        ],
        product => vec![format!("insert into line (cart, product) values ({cart}, {product})")],
    };
    client.run_all(statements).await
}
