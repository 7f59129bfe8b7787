//! A fresh scan, while the other two regions write to the rows that it reads.

use anyhow::Result;
use rand::Rng;

use crate::ROUND_TRIP;
use crate::client::Client;
use crate::load::{Stint, drive, percentile};
use crate::report::Report;
use crate::systems::{Kind, System};

const ROWS: usize = 5000;
const WRITERS: usize = 4;
const ROUNDS: usize = 3;
const SECONDS: f64 = 2.0;

pub async fn run(report: &Report) -> Result<()> {
    let mut rows = Vec::new();
    for kind in report.among(&[Kind::Postgres, Kind::Mariadb, Kind::Galera]) {
        let system = System::start(kind, ROUND_TRIP).await?;
        system.create(&[("record", "id int primary key, version int")]).await?;
        let mut writers = system.clients((0..WRITERS).map(|user| 1 + user % 2)).await?;
        for (user, writer) in writers.iter_mut().enumerate() {
            writer.insert("record", (user..ROWS).step_by(WRITERS).map(|id| format!("{id}, 0"))).await?;
        }
        system.analyze().await?;
        let mut reader = system.clients([0]).await?;
        let scan = async |client: &mut Client, _, _: &mut _| {
            client.run(&format!("select id, version from record where id < {ROWS}")).await.map(drop)
        };
        // Quiet and written rounds take turns, so that both meet the same noise.
        let mut figures: [Vec<f64>; 5] = Default::default();
        for _ in 0..ROUNDS {
            let quiet = drive(Stint::all(&mut reader, SECONDS), scan).await;
            let writing = drive(Stint::all(&mut writers, SECONDS), async |client, user, dice| {
                let id = user + WRITERS * dice.random_range(0..ROWS / WRITERS);
                client.run(&format!("update record set version = version + 1 where id = {id}")).await.map(drop)
            });
            let (busy, writes) = tokio::join!(drive(Stint::all(&mut reader, SECONDS), scan), writing);
            anyhow::ensure!(quiet.failed() + busy.failed() + writes.failed() == 0, "a statement failed");
            let (medians, rates) = ([&quiet, &busy].map(|it| it.percentile(50)), [&quiet, &busy].map(|it| it.rate()));
            let round = [writes.rate(), medians[0], medians[1], medians[1] / medians[0], rates[0] / rates[1]];
            figures.iter_mut().zip(round).for_each(|(all, figure)| all.push(figure));
        }
        let [writes, quiet, busy, medians, means] = figures.map(|all| percentile(all, 50));
        let cells = [format!("{writes:.0}"), format!("{quiet:.2} ms"), format!("{busy:.2} ms")];
        rows.push([&[kind.name().into()], &cells[..], &[format!("{medians:.2}"), format!("{means:.2}")]].concat());
    }
    let head = ["System", "Writes a second", "Median, no writes", "Median, writes", "Ratio of medians", "Of means"];
    report.table(&head, &rows)
}
