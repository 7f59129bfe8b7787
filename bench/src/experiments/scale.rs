//! What ten times the rows, labels, tables or connections cost a write that has nothing to do with them.

use std::ops::Range;
use std::time::Duration;

use anyhow::{Result, ensure};
use rand::Rng;

use crate::client::Client;
use crate::load::{Stint, drive};
use crate::report::Report;
use crate::systems::{Kind, Servers, System, rowhome};

const WRITERS: usize = 8;
const WRITTEN_ROWS: usize = 10_000;
const SECONDS: f64 = 3.0;

#[derive(Clone, Copy)]
enum Measure {
    Rows,
    Labels,
    Tables,
    Connections,
}

const SIZES: [(Measure, &str, usize); 4] = [
    (Measure::Rows, "rows", WRITTEN_ROWS),
    (Measure::Labels, "labels", 4000),
    (Measure::Tables, "tables", 10),
    (Measure::Connections, "idle connections", 25),
];

async fn grow(system: &System, measure: Measure, added: Range<usize>, idle: &mut Vec<Client>) -> Result<()> {
    let mut client = system.connect(0).await?;
    match measure {
        Measure::Rows => {
            client.run(&format!("insert into record select seq, 0 from {}", system.engine.numbers(added))).await?;
        }
        Measure::Labels => {
            // Each key that another region takes is a label, and so is the gap after it. A sole writer would take the gaps.
            let (mut other, ids) = (system.connect(1).await?, Vec::from_iter(added.clone().step_by(2)));
            for some in ids.chunks(200) {
                client.insert("scattered", [(some[0] * 1000 + 500).to_string()]).await?;
                other.insert("scattered", some.iter().map(|id| (id * 1000).to_string())).await?;
            }
            let labels = match &system.servers {
                Servers::Postgres(cluster) => rowhome::metric(&cluster.sites[1], "rowhome_labels").await?,
                Servers::Mysql(cluster) => rowhome::metric(&cluster.sites[1], "rowhome_labels").await?,
                Servers::Primary(_) | Servers::Galera(_) => 0.0,
            };
            ensure!(labels >= 0.9 * added.end as f64, "there are only {labels} labels");
        }
        Measure::Tables => {
            client.run_all(added.map(|number| format!("create table other_{number} (id int primary key)"))).await?;
        }
        Measure::Connections => idle.extend(system.clients(added.map(|_| 0)).await?),
    }
    system.analyze().await
}

pub async fn run(report: &Report) -> Result<()> {
    let mut head = vec!["Growth"];
    let mut rows = SIZES.map(|(_, name, size)| vec![format!("From {size} to {} {name}", 10 * size)]);
    for kind in report.among(&Kind::ROWHOME) {
        let system = System::start(kind, Duration::ZERO).await?;
        system.create(&[("record", "id int primary key, version int"), ("scattered", "id int primary key")]).await?;
        let (mut writers, mut idle) = (system.clients([0; WRITERS]).await?, Vec::new());
        for ((measure, _, size), row) in SIZES.into_iter().zip(&mut rows) {
            let mut rates = Vec::new();
            for added in [0..size, size..10 * size] {
                grow(&system, measure, added, &mut idle).await?;
                let samples = drive(Stint::all(&mut writers, 1.0 + SECONDS), async |client, _, dice| {
                    let id = dice.random_range(0..WRITTEN_ROWS);
                    client.run(&format!("update record set version = version + 1 where id = {id}")).await.map(drop)
                });
                rates.push(samples.await.during(1.0..1.0 + SECONDS));
            }
            row.push(format!("{} to {}: {:.2}", rates[0].cell(), rates[1].cell(), rates[1].rate() / rates[0].rate()));
        }
        head.push(kind.name());
    }
    report.table(&head, &rows)
}
