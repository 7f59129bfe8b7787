//! The round trips of uncontended work on keys that a region has never had, in each mode of writes.

use std::time::Instant;

use anyhow::Result;

use crate::ROUND_TRIP;
use crate::client::{Client, Engine};
use crate::load::percentile;
use crate::report::Report;
use crate::systems::{Kind, System};

const ROWS: usize = 20_000;
/// The first turns are not counted.
const WARMING_TURNS: usize = 10;
const TURNS: usize = 7;

/// The statements of one transaction, given a number that no other has.
type Work = fn(Engine, usize) -> Vec<String>;

/// Far apart, and in no order.
fn row(number: usize, nth: usize) -> usize {
    (5 * number + nth) * 7919 % ROWS
}

fn random_key(table: &str) -> String {
    format!("insert into {table} values ('{:032x}')", rand::random::<u128>())
}

fn block(statements: impl IntoIterator<Item = String>) -> Vec<String> {
    ["begin".into()].into_iter().chain(statements).chain(["commit".into()]).collect()
}

fn updates(_: Engine, number: usize) -> Vec<String> {
    block((0..5).map(|nth| format!("update stock set v = v + 1 where id = {}", row(number, nth))))
}

fn family(engine: Engine, _: usize) -> Vec<String> {
    let id = if engine == Engine::Postgres { "lastval()" } else { "last_insert_id()" };
    let children = ["tag", "slot"].map(|table| format!("insert into {table} values ({id}, 1)"));
    block(["insert into post (v) values (0)".into()].into_iter().chain(children))
}

fn locks(_: Engine, number: usize) -> Vec<String> {
    let lock_and_update = |id| {
        [format!("select v from stock where id = {id} for update"), format!("update stock set v = 9 where id = {id}")]
    };
    block((0..2).map(|nth| row(number, nth)).flat_map(lock_and_update))
}

/// Each with how many regions take turns at it.
const WORK: [(&str, usize, Work); 7] = [
    ("A row with a generated id, and two children", 2, family),
    ("A random key, where one region makes them", 1, |_, _| vec![random_key("solo")]),
    ("A random key, where two do", 2, |_, _| vec![random_key("pass")]),
    ("Five such keys", 2, |_, _| block((0..5).map(|_| random_key("pass")))),
    ("Five updates", 2, updates),
    ("The same in one string", 2, |engine, number| vec![updates(engine, number).join("; ")]),
    ("Lock and update two rows", 2, locks),
];

/// The slowest client's median.
async fn round_trips(engine: Engine, clients: &mut [Client], work: Work, count: &mut usize) -> Result<f64> {
    let mut times = vec![Vec::new(); clients.len()];
    for turn in 0..WARMING_TURNS + TURNS {
        for (client, times) in clients.iter_mut().zip(&mut times) {
            *count += 1;
            let began = Instant::now();
            client.run_all(work(engine, *count)).await?;
            times.extend((turn >= WARMING_TURNS).then(|| began.elapsed().div_duration_f64(ROUND_TRIP)));
        }
    }
    Ok(times.into_iter().map(|times| percentile(times, 50)).fold(0.0, f64::max))
}

pub async fn run(report: &Report) -> Result<()> {
    let (mut head, mut rows) = (vec!["Work".to_string()], WORK.map(|(name, ..)| vec![name.to_string()]));
    for kind in report.among(&Kind::ROWHOME) {
        let system = System::start(kind, ROUND_TRIP).await?;
        let (engine, child) =
            (system.engine, "post bigint, n int, primary key (post, n), foreign key (post) references post (id)");
        let (post, keyed) = (format!("id {} primary key, v int", engine.generated_id()), "id char(32) primary key");
        let stock = ("stock", "id int primary key, v int");
        system
            .create(&[stock, ("post", &post), ("tag", child), ("slot", child), ("solo", keyed), ("pass", keyed)])
            .await?;
        system
            .connect(0)
            .await?
            .run(&format!("insert into stock select seq, 0 from {}", engine.numbers(0..ROWS)))
            .await?;
        let (mut clients, mut count) = (system.clients([1, 2]).await?, 0);
        for mode in ["wait", "optimistic"] {
            let setting = if engine == Engine::Postgres { "rowhome.writes" } else { "@rowhome_writes" };
            for client in &mut clients {
                client.run(&format!("set {setting} = '{mode}'")).await?;
            }
            head.push(format!("{}, {mode}", kind.name().trim_start_matches("rowhome, ")));
            for ((_, regions, work), row) in WORK.into_iter().zip(&mut rows) {
                row.push(format!("{:.2}", round_trips(engine, &mut clients[..regions], work, &mut count).await?));
            }
        }
    }
    report.table(&head, &rows)
}
