//! What an application's typical actions cost through a sidecar, and on one remote server. It prints, and judges nothing.

use std::process::Stdio;
use std::time::{Duration, Instant};

use rowhome_tests::cluster::{alone_on_own_servers, binary};
use testbed::{APP, Cluster, Link, Server, Site};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};

use super::{Application, Host};

const ROUND_TRIP: Duration = Duration::from_millis(60);

/// Of doing something once.
struct Cost {
    action: String,
    round_trips: f64,
    time: Duration,
}

/// Its commits, and its other waits for regions.
async fn waits<S: Server>(site: &Site<S>) -> f64 {
    let (_, page) = site.get("/metrics").await.unwrap();
    let counts =
        |line: &&str| ["rowhome_commits_total{", "rowhome_round_trips_total{"].iter().any(|it| line.starts_with(it));
    page.lines().filter(counts).map(|line| line.rsplit_once(' ').unwrap().1.parse::<f64>().unwrap()).sum()
}

async fn costs(application: &Application, url: &str, count: impl AsyncFn() -> f64) -> Vec<Cost> {
    let mut command = tokio::process::Command::new(&application.python);
    command.args(&application.arguments).args(["measure", url]).stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut program = command.kill_on_drop(true).spawn().unwrap();
    let (mut input, mut lines) =
        (program.stdin.take().unwrap(), BufReader::new(program.stdout.take().unwrap()).lines());
    let mut costs = Vec::new();
    while let Some(line) = lines.next_line().await.unwrap() {
        let Some((times, action)) = line.strip_prefix("begin ").and_then(|rest| rest.split_once(' ')) else { continue };
        let (times, before, began) = (times.parse::<u32>().unwrap(), count().await, Instant::now());
        input.write_all(b"\n").await.unwrap();
        assert_eq!(lines.next_line().await.unwrap().as_deref(), Some("end"));
        let time = began.elapsed() / times;
        costs.push(Cost { action: action.into(), round_trips: (count().await - before) / f64::from(times), time });
        input.write_all(b"\n").await.unwrap();
    }
    assert!(program.wait().await.unwrap().success() && !costs.is_empty(), "{} measured nothing", application.name);
    costs
}

pub fn compare<S: Host>(name: &'static str) {
    alone_on_own_servers(async |folder| {
        let cluster = Cluster::<S>::start(&binary(), folder, ROUND_TRIP, "").await.unwrap();
        let (site, application) = (&cluster.sites[1], Application::new(name, &folder.join("near")));
        site.database.prepare(site.port).await;
        application.step("install", &[&site.url(APP)]).await;
        let ours = costs(&application, &site.url(APP), async || waits(site).await).await;

        let plain = S::create(&folder.join("plain"), site.database.password()).await.unwrap();
        drop(cluster);
        let (link, application) =
            (Link::open(plain.port(), Duration::ZERO).unwrap(), Application::new(name, &folder.join("far")));
        let url = plain.url_at(APP, link.port);
        plain.prepare(plain.port()).await;
        application.step("install", &[&url]).await;
        link.set_lag(ROUND_TRIP / 2);
        let remote = costs(&application, &url, async || link.exchanges() as f64).await;

        for (ours, remote) in ours.iter().zip(&remote) {
            let (action, times) = (&ours.action, [ours, remote].map(|cost| cost.time.as_millis()));
            println!(
                "| {name} | {action} | {:.1} | {:.1} | {} | {} |",
                ours.round_trips, remote.round_trips, times[0], times[1]
            );
        }
    });
}
