//! Processor time: that of small writes in all regions against Galera's, and of large work at its origin against a plain server's.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use futures_util::future::try_join_all;
use testbed::{Cluster, Mysql, Postgres, Process, Server};

use crate::client::{Client, Engine};
use crate::report::Report;
use crate::systems::{Kind, Servers, System, scratch};

pub(super) const CLIENTS: usize = 32;
pub(super) const ROWS_EACH: usize = 400;
pub(super) const BULK_ROWS: usize = 200_000;
/// For the other regions to apply what is left.
const PAUSE: Duration = Duration::from_millis(500);

/// Of a process and its children. Those that have ended are left out, so clients stay connected.
fn seconds(process: u32) -> f64 {
    let threads = std::fs::read_dir(format!("/proc/{process}/task")).into_iter().flatten().flatten();
    let of_thread = |thread: std::fs::DirEntry| {
        let numbers = |file| {
            let text = std::fs::read_to_string(thread.path().join(file)).unwrap_or_default();
            Vec::from_iter(text.split_whitespace().filter_map(|word| word.parse::<u64>().ok()))
        };
        let children: f64 = numbers("children").into_iter().map(|child| seconds(child as u32)).sum();
        children + numbers("schedstat").first().map_or(0.0, |nanoseconds| *nanoseconds as f64 / 1e9)
    };
    threads.map(of_thread).sum()
}

/// Region by region: its database, and its sidecar if it has one.
fn processes(system: &System) -> Result<Vec<Vec<u32>>> {
    fn of<S: Server>(cluster: &Cluster<S>) -> Vec<Vec<u32>> {
        let both = cluster.sites.iter().map(|site| [site.database.process(), site.sidecar.as_ref()]);
        both.map(|both| both.into_iter().flatten().map(Process::id).collect()).collect()
    }
    Ok(match &system.servers {
        Servers::Postgres(cluster) => of(cluster),
        Servers::Mysql(cluster) => of(cluster),
        Servers::Galera(galera) => {
            galera.servers.iter().map(|it| it.process().map(Process::id).into_iter().collect()).collect()
        }
        Servers::Primary(_) => bail!("the single primary's processor time is not measured"),
    })
}

pub(super) async fn spent(processes: &[u32], work: impl Future<Output = Result<()>>) -> Result<Vec<f64>> {
    tokio::time::sleep(PAUSE).await;
    let before = Vec::from_iter(processes.iter().map(|process| seconds(*process)));
    work.await?;
    tokio::time::sleep(PAUSE).await;
    Ok(processes.iter().zip(before).map(|(process, before)| seconds(*process) - before).collect())
}

fn one_update(id: usize) -> Vec<String> {
    vec![format!("update record set body = '{:0100}' where id = {id}", rand::random::<u64>())]
}

fn four_writes(id: usize) -> Vec<String> {
    let rest = [
        format!("update record set k = k + 1 where id = {}", id ^ 1),
        format!("delete from record where id = {}", id ^ 2),
        format!("insert into record values ({}, {}, '{id:0100}')", id ^ 2, rand::random::<u16>()),
    ];
    [vec!["begin".into()], one_update(id), rest.into(), vec!["commit".into()]].concat()
}

/// The statements of a transaction on the row of this id, and on the two whose ids differ from it in one low bit.
pub(super) type Load = fn(usize) -> Vec<String>;
pub(super) const LOADS: [(&str, Load); 2] = [("One update", one_update), ("Four writes", four_writes)];
pub(super) const RECORD: &str = "id int primary key, k int, body varchar(120)";
pub(super) const HEAP: &str = "id int primary key, v int, body varchar(40)";

pub(super) fn filling(engine: Engine) -> [String; 2] {
    let fill = format!("insert into record select seq, seq, '' from {}", engine.numbers(0..CLIENTS * ROWS_EACH));
    ["create index record_k on record (k)".into(), fill]
}

pub async fn writes(report: &Report) -> Result<()> {
    let mut results = Vec::new();
    for kind in report.among(&[Kind::Postgres, Kind::Mariadb, Kind::Galera]) {
        let system = System::start(kind, Duration::ZERO).await?;
        let (mut clients, regions) = (system.clients([0; CLIENTS]).await?, processes(&system)?);
        system.create(&[("record", RECORD)]).await?;
        clients[0].run_all(filling(system.engine)).await?;
        for (load, transaction) in LOADS {
            let run = clients.iter_mut().enumerate().map(|(number, client)| {
                client.run_all((number * ROWS_EACH..(number + 1) * ROWS_EACH).flat_map(transaction))
            });
            let times = spent(&regions.concat(), async { try_join_all(run).await.map(drop) }).await?;
            let each =
                |times: &[f64]| times.iter().fold(0.0, |sum, time| sum + time) * 1e6 / (CLIENTS * ROWS_EACH) as f64;
            let (origin, others) = times.split_at(regions[0].len());
            results.push((load, kind, [each(&origin[..1]), each(&origin[1..]), each(others), each(&times)]));
        }
    }
    results.sort_by_key(|(load, ..)| *load != LOADS[0].0);
    let row = |(load, kind, times): &(&str, Kind, [f64; 4])| {
        let peer = results.iter().find(|it| (it.0, it.1) == (*load, Kind::Galera));
        let ratio = peer.map_or(String::new(), |peer| format!("{:.2}", times[3] / peer.2[3]));
        [vec![load.to_string(), kind.name().into()], times.map(|time| format!("{time:.0}")).into(), vec![ratio]]
            .concat()
    };
    let head = ["Work", "System", "Origin's database", "Origin's sidecar", "Both other regions", "All", "÷ Galera"];
    report.table(&head, &Vec::from_iter(results.iter().map(row)))
}

pub(super) fn large_work(engine: Engine) -> [(&'static str, Vec<String>); 4] {
    let table = |n: usize| {
        let (id, parent) = (engine.generated_id(), format!("foreign key (parent) references m{} (id)", n / 2));
        [
            format!("create table m{n} (id {id} primary key, parent bigint, name varchar(40) unique, {parent})"),
            format!("create index m{n}_parent on m{n} (parent, name)"),
        ]
    };
    let fill = format!("insert into heap select seq, seq, md5(concat('', seq)) from {}", engine.numbers(0..BULK_ROWS));
    [
        (
            "Make 30 tables",
            ["begin".into()].into_iter().chain((0..30).flat_map(table)).chain(["commit".into()]).collect(),
        ),
        ("Insert", vec![fill]),
        ("Update", vec!["update heap set v = v + 1".into()]),
        ("Delete", vec!["delete from heap".into()]),
    ]
}

async fn measure_large(engine: Engine, mut client: Client, processes: &[u32]) -> Result<Vec<f64>> {
    client.run(&format!("create table heap ({HEAP})")).await?;
    let mut times = Vec::new();
    for (_, statements) in large_work(engine) {
        times.push(spent(processes, client.run_all(statements)).await?.iter().sum());
    }
    Ok(times)
}

async fn plainly<S: Server>(engine: Engine) -> Result<Vec<f64>> {
    let folder = scratch()?;
    let server = S::create(&folder.path().join("plain"), "plain").await?;
    let process = server.process().context("the server is gone")?.id();
    measure_large(engine, Client::connect(engine, server.port(), server.password()).await?, &[process]).await
}

pub async fn bulk(report: &Report) -> Result<()> {
    let mut rows = Vec::new();
    for kind in report.among(&Kind::ROWHOME) {
        let system = System::start(kind, Duration::ZERO).await?;
        let engine = system.engine;
        let ours = measure_large(engine, system.connect(0).await?, &processes(&system)?[0]).await?;
        drop(system);
        let plain = match engine {
            Engine::Postgres => plainly::<Postgres>(engine).await?,
            Engine::Mysql => plainly::<Mysql>(engine).await?,
        };
        let cell = |(ours, plain): (f64, f64)| format!("{ours:.2} ÷ {plain:.2} = {:.1}", ours / plain);
        rows.push([kind.name().into()].into_iter().chain(ours.into_iter().zip(plain).map(cell)).collect());
    }
    report.table(&[&["System"][..], &large_work(Engine::Postgres).map(|(name, _)| name)].concat(), &rows)
}
