//! Median latency in each region, as a ratio to one plain server at the same distance, measured in the same run.

use std::time::{Duration, Instant};

use rowhome_tests::cluster::{clients, code, on_own_cluster, rows};
use testbed::{APP, Link, Postgres, Server, connect};
use tokio_postgres::Client;

const ROUND_TRIP_MS: u64 = 60;
const SAMPLES: usize = 11;
const TABLES: &str =
    "create table item (id int primary key, v int); insert into item select generate_series(0, 2999), 0;
    create table entry (id bigserial primary key, v int)";

/// The statements of one sample, given the region and the sample's number. Region r has the rows r, r + 3 and so on.
type Work = fn(usize, usize) -> Vec<String>;

fn update(region: usize, row: usize) -> String {
    format!("update item set v = v + 1 where id = {}", region % 3 + 3 * row)
}

const WORK: [(&str, Work); 5] = [
    ("Update an own row", |region, sample| vec![update(region, sample)]),
    ("Ten updates in one transaction", |region, _| {
        ["begin".into()].into_iter().chain((0..10).map(|row| update(region, row))).chain(["commit".into()]).collect()
    }),
    ("Insert with a generated id", |_, _| vec!["insert into entry (v) values (0)".into()]),
    ("Read another region's row", |region, sample| {
        vec![format!("select v from item where id = {}", (region + 1) % 3 + 3 * sample)]
    }),
    ("Update another region's row", |region, sample| vec![update(region + 1, SAMPLES + sample)]),
];

async fn median_ms(client: &Client, region: usize, work: Work) -> f64 {
    let mut times = Vec::new();
    for sample in 0..SAMPLES {
        let began = Instant::now();
        for sql in work(region, sample) {
            rows(client, &sql).await;
        }
        times.push(began.elapsed());
    }
    times.sort();
    times[SAMPLES / 2].as_secs_f64() * 1000.0
}

fn main() {
    on_own_cluster(ROUND_TRIP_MS, "", async |cluster, folder| {
        let plain = Postgres::create(&folder.join("plain"), "password").await.unwrap();
        let link = Link::open(plain.port, Duration::from_millis(ROUND_TRIP_MS)).unwrap();
        let (remote, clients) = (connect(link.port, APP, "password", APP).await.unwrap(), clients(cluster).await);
        tokio::join!(rows(&remote, TABLES), rows(&clients[0], TABLES));
        for (region, client) in clients.iter().enumerate() {
            rows(client, &(0..2 * SAMPLES).map(|row| update(region, row)).collect::<Vec<_>>().join(";")).await;
        }

        println!(
            "| Work | eu | us | ap | One remote server | Slowest region's ratio to it |\n|---|---|---|---|---|---|"
        );
        for (name, work) in WORK {
            let mut ours = [0.0; 3];
            for (region, client) in clients.iter().enumerate() {
                ours[region] = median_ms(client, region, work).await;
            }
            let ([eu, us, ap], peer) = (ours, median_ms(&remote, 0, work).await);
            println!("| {name} | {eu:.1} | {us:.1} | {ap:.1} | {peer:.1} | {:.2} |", eu.max(us).max(ap) / peer);
        }

        let (first, second) = (update(0, 0), update(1, 0));
        rows(&clients[0], &format!("begin; {first}")).await;
        rows(&clients[1], &format!("begin; {second}")).await;
        let began = Instant::now();
        let codes = tokio::join!(code(&clients[0], &second), code(&clients[1], &first));
        println!("\nA deadlock across regions ended as {codes:?} after {:.2?}.", began.elapsed());
    });
}
