//! Too many clients, too large a row, too long an absence: it queues or is refused, and nobody else fails.

use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use futures_util::future::join_all;
use nix::sys::resource::Resource::RLIMIT_NOFILE;
use nix::sys::resource::{getrlimit, setrlimit};
use rowhome_tests::cluster::either::{Engine, ask, client, on_regions};
use rowhome_tests::cluster::{alone_on_own_servers, binary, metric, redis};
use testbed::{APP, Cluster, Postgres, REGIONS, wait_until};
use tokio::net::TcpStream;

use super::life::{beat, beside_writes};
use super::sized;

fn allow_many_files() {
    let (_, hard) = getrlimit(RLIMIT_NOFILE).unwrap();
    setrlimit(RLIMIT_NOFILE, hard.min(65_536), hard).unwrap();
}

async fn silent(port: u16, count: usize) -> Vec<TcpStream> {
    let mut sockets = Vec::new();
    for _ in 0..count {
        sockets.push(TcpStream::connect(("127.0.0.1", port)).await.unwrap());
    }
    sockets
}

#[test]
fn silent_connections_take_no_file_that_is_needed() {
    allow_many_files();
    on_regions::<Postgres>(&REGIONS, "", async |cluster, folder| {
        let (site, limited) = (&mut cluster.sites[1], folder.join("limited"));
        let script = format!("#!/bin/sh\nulimit -Sn 256; ulimit -Hn 1024; exec '{}' \"$@\"", site.binary.display());
        std::fs::write(&limited, script).unwrap();
        std::fs::set_permissions(&limited, PermissionsExt::from_mode(0o700)).unwrap();
        site.binary = limited;
        cluster.start_sidecars().await.unwrap();
        let site = &cluster.sites[1];
        ask(&client(site).await, &beat::<Postgres>()).await;
        assert_eq!(metric(site, "rowhome_max_connections").await, 256.0);
        beside_writes(client(site).await, async {
            let _storm =
                [silent(site.port, 1100).await, silent(site.admin_port, 300).await, silent(site.peer_port, 300).await];
            assert_eq!(site.get("/ready").await.unwrap().0, 200);
            assert!(site.command(&["verify"]).await.unwrap().contains("are the same in 3 regions"));
            // Enough for the log to open new files.
            let writer = client(site).await;
            ask(&writer, "create table wide as select repeat(md5(n::text), 4000) from generate_series(1, 200) n").await;
        })
        .await;
    });
}

/// Runs `work` on three regions, each with a client that writes all along and must not fail.
fn among_bystanders(server_setting: &str, work: impl AsyncFnOnce(&Cluster)) {
    alone_on_own_servers(async |folder| {
        let round_trip = Duration::from_millis(30);
        let mut cluster = Cluster::<Postgres>::prepare(&binary(), folder, round_trip, "", &REGIONS).await.unwrap();
        cluster.sites[0].database.stop().await;
        cluster.sites[0].database.start_with(server_setting).await.unwrap();
        cluster.start_sidecars().await.unwrap();
        let eu = client(&cluster.sites[0]).await;
        ask(&eu, "create table by (id int primary key, v int); insert into by values (0, 0), (1, 0), (2, 0)").await;
        let is_done = std::cell::Cell::new(false);
        let clients = rowhome_tests::cluster::clients(&cluster).await;
        let stand_by = async |(id, client)| {
            while !is_done.get() {
                ask(client, &format!("update by set v = v + 1 where id = {id}; select sum(v) from by")).await;
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        };
        let work = async { (Box::pin(work(&cluster)).await, is_done.set(true)) };
        tokio::join!(join_all(clients.iter().enumerate().map(stand_by)), work);
    });
}

#[test]
fn a_burst_of_new_writers_queues_and_those_past_the_servers_room_are_refused() {
    allow_many_files();
    let count = sized(200, 600);
    among_bystanders(&format!("--max_connections={}", count + 50), async |cluster| {
        let site = &cluster.sites[0];
        ask(&client(site).await, "create table burst (id bigserial primary key, v int)").await;
        let (mut clients, mut refusals) = (Vec::new(), 0);
        for arrival in
            join_all((0..count + 100).map(|_| testbed::connect(site.port, APP, &site.database.password, APP))).await
        {
            match arrival {
                Ok(client) => clients.push(client),
                Err(error) => {
                    assert_eq!(
                        error.as_db_error().map(|it| it.message()),
                        Some("rowhome: too many connections"),
                        "{error:?}"
                    );
                    refusals += 1;
                }
            }
        }
        assert!(clients.len() >= count && refusals > 50, "{} and {refusals}", clients.len());
        join_all(clients.iter().map(|client| ask(client, "insert into burst (v) values (1)"))).await;
        // The sidecar still has connections of its own, for a stage and for a snapshot.
        let us = client(&cluster.sites[1]).await;
        ask(&us, "create table wide as select repeat('x', 1000) from generate_series(1, 5000)").await;
        cluster.sites[1].command(&["verify"]).await.unwrap();
        assert_eq!(ask(&us, "select count(*) from burst").await, clients.len().to_string());
    });
}

#[test]
fn a_large_row_fails_nobody_else() {
    among_bystanders("--max_connections=100", async |cluster| {
        let ([eu, us, ap], bytes) = (rowhome_tests::cluster::clients(cluster).await, sized(30, 100) << 20);
        ask(&eu, "create table big (id int primary key, n int, body text)").await;
        ask(&eu, &format!("insert into big values (1, 0, repeat(md5('x'), {}))", bytes / 32)).await;
        ask(&us, "update big set n = 1").await;
        let read = "select n, length(body), body = repeat(md5('x'), length(body) / 32) from big";
        assert_eq!(ask(&ap, read).await, format!("1|{bytes}|t"));
    });
}

#[test]
fn a_large_redis_value_keeps_its_place_among_small_ones() {
    redis::on_cluster(10, async |cluster, _| {
        let ([mut eu, mut us, _], large) = (redis::clients(cluster).await, "0123456789".repeat(500_000));
        let replies = eu.ask(&format!("set k a | append k {large} | append k z | set other {large}")).await;
        assert_eq!(replies, "OK | 5000001 | 5000002 | OK");
        assert!(us.ask("get k").await == format!("a{large}z"));
    });
}

#[test]
fn the_logs_are_cut_while_a_database_is_down() {
    on_regions::<Postgres>(&REGIONS, "log_retention_mb = 3", async |cluster, _| {
        cluster.start_sidecars().await.unwrap();
        let eu = client(&cluster.sites[0]).await;
        ask(&eu, "create table churn (id int primary key, body text); insert into churn values (1, '')").await;
        cluster.sites[2].database.stop().await;
        for turn in 0..60 {
            ask(&eu, &format!("update churn set body = repeat('{turn:02}', 100000)")).await;
        }
        for site in &cluster.sites {
            let is_cut = async || Ok((metric(site, "rowhome_log_bytes{color=\"eu\"}").await < 6e6).then_some(()));
            wait_until("its log is cut", is_cut).await.unwrap();
        }
        assert!(cluster.sites[2].get("/ready").await.unwrap().1.contains("waiting for the database: "));
        cluster.sites[2].database.crash().await;
        cluster.wait_until_ready().await.unwrap();
        assert_eq!(ask(&client(&cluster.sites[2]).await, "select left(body, 4) from churn").await, "5959");
        Postgres::assert_converged(cluster).await;
    });
}
