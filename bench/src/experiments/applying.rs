//! How fast a region that was cut off catches up, against the one client that wrote the rows.

use std::time::{Duration, Instant};

use anyhow::Result;
use testbed::{Mysql, Postgres, Server, wait_until};

use crate::client::{Client, Engine};
use crate::report::Report;
use crate::systems::{Kind, rowhome, scratch};

const TRANSACTIONS: usize = 1000;
const ROWS_EACH: usize = 10;
const TABLE: &str = "create table record (id int primary key, version int, field varchar(100))";

/// Each transaction adds five rows, and changes five that were there before. Gives the seconds.
async fn write(client: &mut Client) -> Result<f64> {
    let began = Instant::now();
    for first in (0..TRANSACTIONS).map(|number| number * ROWS_EACH / 2) {
        client.run("begin").await?;
        for id in first..first + ROWS_EACH / 2 {
            client.insert("record", [format!("{}, 1, '{id:0100}'", TRANSACTIONS * ROWS_EACH + id)]).await?;
            client.run(&format!("update record set version = 1 where id = {id}")).await?;
        }
        client.run("commit").await?;
    }
    Ok(began.elapsed().as_secs_f64())
}

async fn load(engine: Engine, port: u16, password: &str) -> Result<Client> {
    let mut client = Client::connect(engine, port, password).await?;
    let numbers = engine.numbers(0..TRANSACTIONS * ROWS_EACH / 2);
    client.run_all([TABLE, &format!("insert into record select seq, 0, repeat('x', 100) from {numbers}")]).await?;
    Ok(client)
}

async fn measure<S: Server>(engine: Engine) -> Result<[f64; 3]> {
    let folder = scratch()?;
    let plain = S::create(&folder.path().join("plain"), "plain").await?;
    let plainly = write(&mut load(engine, plain.port(), plain.password()).await?).await?;
    drop(plain);

    let cluster = rowhome::start::<S>(folder.path(), Duration::ZERO).await?;
    let (late, password) = (&cluster.sites[2], cluster.sites[0].database.password());
    let mut client = load(engine, cluster.sites[0].port, password).await?;
    Client::connect(engine, late.port, password).await?.run("select count(*) from record").await?;
    cluster.set_cut_off(2, true);
    // This waits until its read lease has run out.
    client.run("update record set field = 'y' where id = 0").await?;
    let written = write(&mut client).await?;

    let mut direct = Client::connect(engine, late.database.port(), password).await?;
    let last = format!("select version from record where id = {}", TRANSACTIONS * ROWS_EACH / 2 - 1);
    let began = Instant::now();
    cluster.set_cut_off(2, false);
    wait_until("the region has caught up", async || Ok((direct.run(&last).await? == "1").then_some(()))).await?;
    Ok([plainly, written, began.elapsed().as_secs_f64()])
}

pub async fn run(report: &Report) -> Result<()> {
    let mut rows = Vec::new();
    for kind in report.among(&Kind::ROWHOME) {
        let times = match kind {
            Kind::Mariadb => measure::<Mysql>(Engine::Mysql).await?,
            _ => measure::<Postgres>(Engine::Postgres).await?,
        };
        let ratios = format!("{:.1}, {:.1}", times[0] / times[2], times[1] / times[2]);
        rows.push([&[kind.name().into()], &times.map(|time| format!("{time:.2} s"))[..], &[ratios]].concat());
    }
    let head =
        ["System", "Writing on a plain server", "Writing through rowhome", "Catching up", "Times as fast as each"];
    report.table(&head, &rows)
}
