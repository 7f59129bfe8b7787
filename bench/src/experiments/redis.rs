//! Redis through rowhome, against one plain server at the regions' distance and one next to its client.

use std::time::Instant;

use anyhow::{Context, Result, ensure};
use futures_util::future::try_join_all;
use redis::aio::MultiplexedConnection;
use testbed::{ADMIN, Link, Redis, Server, connect_redis};

use super::output;
use crate::ROUND_TRIP;
use crate::load::percentile;
use crate::report::Report;
use crate::systems::{REGIONS, rowhome, scratch};

/// Each with how many samples are taken. `OWN` and `OTHER` stand for regions.
const TIMED: [(&str, &str, usize); 6] = [
    ("`SET` of an own key", "set OWN:a value", 41),
    ("`SET` of an own key, with a deadline", "set OWN:b value ex 1000", 41),
    ("A script on an own key", "eval return\tredis.call('incr',KEYS[1]) 1 OWN:c", 41),
    ("`SET` of a new key", "set new:RANDOM value", 41),
    ("`GET` of an own key", "get OWN:a", 2001),
    ("`GET` of another region's key", "get OTHER:a", 2001),
];
/// Each with how many regions take part, and the options of each one's `redis-benchmark`.
const RATED: [(&str, usize, &str); 3] = [
    ("`INCR` of one key, 10 clients with 100 in a pipeline", 1, "-t incr -c 10 -P 100 -n 100000"),
    ("The same in all three regions at once", 3, "-t incr -c 10 -P 100 -n 30000"),
    ("`GET`, 20 clients with no pipeline", 1, "-t get -c 20 -n 20000"),
];

async fn median_ms(
    connection: &mut MultiplexedConnection,
    command: &str,
    region: usize,
    samples: usize,
) -> Result<f64> {
    let command =
        command.replace("OWN", &format!("r{region}")).replace("OTHER", &format!("r{}", (region + 1) % REGIONS));
    let mut times = Vec::new();
    for _ in 0..samples {
        let (command, began) = (command.replace("RANDOM", &format!("{:x}", rand::random::<u64>())), Instant::now());
        redis::Cmd::new().arg(Vec::from_iter(command.split(' '))).exec_async(connection).await?;
        times.push(began.elapsed().as_secs_f64() * 1000.0);
    }
    Ok(percentile(times, 50))
}

/// Of all ports together, over the time until the last is done.
async fn rate(ports: &[u16], password: &str, options: &str) -> Result<f64> {
    let one = async |port: &u16| {
        let words = format!("-h 127.0.0.1 -p {port} --user {ADMIN} -a {password} --csv {options}");
        let printed = output("redis-benchmark", &Vec::from_iter(words.split(' '))).await?;
        printed.lines().nth(1).and_then(|line| line.split('"').nth(3)?.parse::<f64>().ok()).context(printed)
    };
    Ok(try_join_all(ports.iter().map(one)).await?.into_iter().fold(f64::MAX, f64::min) * ports.len() as f64)
}

pub async fn run(report: &Report) -> Result<()> {
    let folder = scratch()?;
    let cluster = rowhome::start::<Redis>(folder.path(), ROUND_TRIP).await?;
    let password = &cluster.sites[0].database.password;
    let plain = Redis::create(&folder.path().join("plain"), password).await?;
    let link = Link::open(plain.port, ROUND_TRIP)?;
    let mut clients = try_join_all(cluster.sites.iter().map(|site| site.connect(ADMIN))).await?;
    let (mut far, mut near) = (connect_redis(&plain.url_at(ADMIN, link.port)).await?, plain.connect(ADMIN).await?);
    let mut rows = Vec::new();
    for (name, command, samples) in TIMED {
        let mut ours = Vec::new();
        for (region, client) in clients.iter_mut().enumerate() {
            ours.push(median_ms(client, command, region, samples).await?);
        }
        let slowest = ours.iter().copied().fold(0.0, f64::max);
        let (far, near) = (median_ms(&mut far, command, 0, 41).await?, median_ms(&mut near, command, 0, 2001).await?);
        let times = [slowest, far, near].map(|time| format!("{time:.2} ms"));
        rows.push([&[name.into()], &times[..], &[format!("{:.3}", slowest / far)]].concat());
    }
    for (name, regions, options) in RATED {
        let ports = Vec::from_iter(cluster.sites.iter().rev().take(regions).map(|site| site.port));
        let ours = rate(&ports, password, options).await?;
        // A far server's reads would take minutes.
        let far = rate(&vec![link.port; regions], password, &options.replace("-n 20000", "-n 1000")).await?;
        let near = rate(&vec![plain.port; regions], password, options).await?;
        let rates = [ours, far, near].map(|rate| format!("{rate:.0} a second"));
        rows.push([&[name.into()], &rates[..], &[format!("{:.2}", ours / far)]].concat());
    }
    let counted: u64 = redis::cmd("get").arg("counter:__rand_int__").query_async(&mut clients[0]).await?;
    ensure!(counted == 190_000, "the counter is at {counted}");
    report.table(
        &["Work", "rowhome", "One server 60 ms away", "One server next to the client", "rowhome ÷ far server"],
        &rows,
    )
}
