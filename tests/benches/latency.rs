//! Median latency in each region, as a ratio to one plain server at the same distance, and the time to fail over.

use std::path::Path;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use rowhome_tests::cluster::either::{Engine, Session, ask, client};
use rowhome_tests::cluster::{binary, on_own_servers};
use testbed::{APP, Cluster, Link, Mysql, Postgres};

const ROUND_TRIP: Duration = Duration::from_millis(60);
const SAMPLES: usize = 11;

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

async fn median_ms(client: &impl Session, region: usize, work: Work) -> f64 {
    let mut times = Vec::new();
    for sample in 0..SAMPLES {
        let began = Instant::now();
        for sql in work(region, sample) {
            ask(client, &sql).await;
        }
        times.push(began.elapsed());
    }
    times.sort();
    times[SAMPLES / 2].as_secs_f64() * 1000.0
}

async fn compare<E: Engine>(cluster: &Cluster<E>, folder: &Path) {
    let plain = E::create(&folder.join("plain"), "password").await.unwrap();
    let link = Link::open(plain.port(), ROUND_TRIP).unwrap();
    let (remote, clients) =
        (E::client(link.port, APP, "password").await.unwrap(), join_all(cluster.sites.iter().map(client)).await);
    let rows: Vec<_> = (0..3000).map(|id| format!("({id}, 0)")).collect();
    let tables = format!(
        "create table item (id int primary key, v int); insert into item values {}; create table entry (id {} primary key, v int)",
        rows.join(", "),
        E::SERIAL
    );
    tokio::join!(ask(&remote, &tables), ask(&clients[0], &tables));
    for (region, client) in clients.iter().enumerate() {
        for _ in 0..3 {
            ask(
                client,
                &format!(
                    "begin; {}; commit",
                    (0..2 * SAMPLES).map(|row| update(region, row)).collect::<Vec<_>>().join(";")
                ),
            )
            .await;
        }
    }

    println!(
        "\n| {} | eu | us | ap | One remote server | Slowest region's ratio to it |\n|---|---|---|---|---|---|",
        E::SCHEME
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
    ask(&clients[0], &format!("begin; {first}")).await;
    ask(&clients[1], &format!("begin; {second}")).await;
    let began = Instant::now();
    let (one, other) = tokio::join!(clients[0].run(&second), clients[1].run(&first));
    println!(
        "\nA deadlock across regions ended with {:?} after {:.2?}.",
        one.and(other).err().map(|error| error.0),
        began.elapsed()
    );
}

/// From a fault in one region until another has written a row that an open transaction there held.
async fn fail_over<E: Engine>(cluster: &mut Cluster<E>) {
    for fault in ["Sidecar killed", "Sidecar paused", "Database killed", "Database paused", "Region cut off"] {
        let (eu, ap) = (client(&cluster.sites[0]).await, client(&cluster.sites[2]).await);
        ask(&ap, &format!("begin; {}", update(2, 0))).await;
        let (site, began) = (&mut cluster.sites[2], Instant::now());
        match fault {
            "Sidecar killed" => site.sidecar = None,
            "Sidecar paused" => site.sidecar.as_ref().unwrap().set_paused(true),
            "Database killed" => site.database.stop().await,
            "Database paused" => site.database.process().unwrap().set_paused(true),
            _ => cluster.set_cut_off(2, true),
        }
        ask(&eu, &update(2, 0)).await;
        println!("| {fault} | {:.1} s |", began.elapsed().as_secs_f64());
        cluster.set_cut_off(2, false);
        cluster.sites[2].database.crash().await;
        cluster.sites[2].start_sidecar().unwrap();
        cluster.wait_until_ready().await.unwrap();
    }
}

fn measure<E: Engine>() {
    on_own_servers(async |folder| {
        let mut cluster = Cluster::<E>::start(&binary(), folder, ROUND_TRIP, "").await.unwrap();
        compare(&cluster, folder).await;
        fail_over(&mut cluster).await;
    });
}

fn main() {
    measure::<Postgres>();
    measure::<Mysql>();
}
