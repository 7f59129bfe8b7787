//! A cluster of the last release is upgraded one region at a time, under load. `make test-upgrade` builds that release.

use std::cell::Cell;
use std::path::{Path, PathBuf};
use std::time::Duration;

use futures_util::future::join_all;
use nix::sys::signal::Signal;
use rowhome_tests::cluster::either::{Engine, ask, client};
use rowhome_tests::cluster::{alone_on_own_servers, binary, redis};
use testbed::{Cluster, Mysql, Postgres, Process, REGIONS, Redis, Server, Site, wait_until};

/// Rounds of work in each region, before and after each region's restart.
const ROUNDS: usize = 5;

/// What differs between the engines.
trait Load: Server {
    type Client;

    async fn connect(site: &Site<Self>) -> Self::Client;

    async fn set_up(client: &mut Self::Client);

    /// Writes a key of its own and one that all share. None of it may fail.
    async fn round(client: &mut Self::Client, name: &str);

    /// Work that is more than a plain write, and that both releases can do.
    async fn unusual_round(client: &mut Self::Client, name: &str);

    /// The rounds so far, by the shared key and by the others.
    async fn counts(client: &mut Self::Client) -> String;

    async fn assert_converged(cluster: &Cluster<Self>);
}

macro_rules! sql_load {
    ($engine:ty) => {
        impl Load for $engine {
            type Client = <$engine as Engine>::Client;

            async fn connect(site: &Site<Self>) -> Self::Client {
                client(site).await
            }

            async fn set_up(client: &mut Self::Client) {
                ask(client, "create table total (id int primary key, v int); insert into total values (1, 0)").await;
                ask(client, &format!("create table round (id {} primary key, name varchar(40) unique)", Self::SERIAL))
                    .await;
            }

            async fn round(client: &mut Self::Client, name: &str) {
                let writes =
                    format!("insert into round (name) values ('{name}'); update total set v = v + 1 where id = 1");
                ask(client, &format!("begin; {writes}; commit")).await;
            }

            async fn unusual_round(client: &mut Self::Client, name: &str) {
                let long = if Self::SCHEME == "mysql" { "longtext" } else { "text" };
                ask(client, &format!("create table {name} (id int primary key, body {long}, document json)")).await;
                ask(client, &format!("insert into {name} values (1, repeat('x', 3000000), '[1.5, {{}}]')")).await;
                ask(client, &format!("alter table {name} add n int default 3")).await;
                ask(client, &format!("update {name} set n = 4")).await;
            }

            async fn counts(client: &mut Self::Client) -> String {
                ask(client, "select v from total; select count(*) from round").await
            }

            async fn assert_converged(cluster: &Cluster<Self>) {
                <Self as Engine>::assert_converged(cluster).await;
            }
        }
    };
}
sql_load!(Postgres);
sql_load!(Mysql);

impl Load for Redis {
    type Client = redis::Client;

    async fn connect(site: &Site<Self>) -> Self::Client {
        redis::Client::of(site).await
    }

    async fn set_up(client: &mut Self::Client) {
        client.play("set total 0 => OK").await;
    }

    async fn round(client: &mut Self::Client, name: &str) {
        let commands = format!("multi | set round:{name} 1 ex 3600 | incr total | exec");
        client.play(&format!("{commands} => OK | QUEUED | QUEUED | [OK ...")).await;
    }

    async fn unusual_round(client: &mut Self::Client, name: &str) {
        client.play(&format!("set {name} {} | expire {name} 3600 => OK | 1", "x".repeat(3_000_000))).await;
        // It is wide in this release, and gets by with its declared key in both.
        client.play(&format!("eval 'local call = redis.call return call(\"incr\", KEYS[1])' 1 {name}:n => 1")).await;
        client.play(&format!("sadd {name}:set a b c | spop {name}:set => 3 | ...")).await;
        client
            .play(&format!("eval 'return redis.call(\"xadd\", KEYS[1], \"*\", 1, 2) and 1' 1 {name}:stream => 1"))
            .await;
    }

    async fn counts(client: &mut Self::Client) -> String {
        format!("{} {}", client.ask("get total").await, client.ask("keys round:*").await.split(' ').count())
    }

    async fn assert_converged(cluster: &Cluster<Self>) {
        redis::assert_converged(cluster).await;
    }
}

async fn released_cluster<S: Server>(folder: &Path) -> Cluster<S> {
    let released = PathBuf::from(std::env::var_os("ROWHOME_RELEASED").expect("run `make test-upgrade`"));
    Cluster::start(&released, folder, Duration::from_millis(20), "").await.unwrap()
}

async fn upgrade<S: Server>(cluster: &mut Cluster<S>, region: usize) {
    let site = &mut cluster.sites[region];
    site.sidecar.as_ref().unwrap().signal(Signal::SIGTERM);
    assert!(wait_until("it stops", async || Ok(site.sidecar.as_mut().and_then(Process::outcome))).await.unwrap());
    site.binary = binary();
    site.start_sidecar().unwrap();
    cluster.wait_until_ready().await.unwrap();
}

fn region_by_region<L: Load>() {
    alone_on_own_servers(async |folder| {
        let (mut cluster, rounds) = (released_cluster::<L>(folder).await, Cell::new(0));
        L::set_up(&mut L::connect(&cluster.sites[0]).await).await;
        for region in [1, 0, 2] {
            let (is_done, mut others) = (Cell::new(false), Vec::new());
            for site in cluster.sites.iter().filter(|site| site.name != REGIONS[region]) {
                others.push((site.name, L::connect(site).await));
            }
            let write = async |(name, mut client): (&str, L::Client)| {
                let (mut done, mut after) = (0, 0);
                while after < ROUNDS {
                    L::round(&mut client, &format!("{name}_{region}_{done}")).await;
                    (done, after) = (done + 1, after + usize::from(is_done.get()));
                    rounds.set(rounds.get() + 1);
                }
            };
            let restart = async {
                let before = rounds.get();
                wait_until("both write", async || Ok((rounds.get() > before + ROUNDS).then_some(()))).await.unwrap();
                upgrade(&mut cluster, region).await;
                for site in &cluster.sites {
                    L::unusual_round(&mut L::connect(site).await, &format!("unusual_{}_{region}", site.name)).await;
                    // By either release's command.
                    assert!(site.command(&["verify"]).await.unwrap().contains("are the same in 3 regions"));
                }
                is_done.set(true);
            };
            tokio::join!(join_all(others.into_iter().map(write)), Box::pin(restart));
            for site in &cluster.sites {
                assert_eq!(L::counts(&mut L::connect(site).await).await, format!("{0} {0}", rounds.get()));
            }
        }
        L::assert_converged(&cluster).await;
        println!("{}: {} transactions in other regions, and none failed", L::SCHEME, rounds.get());
    });
}

#[test]
#[ignore = "it needs the last release: make test-upgrade"]
fn postgres_is_upgraded_region_by_region() {
    region_by_region::<Postgres>();
}

#[test]
#[ignore = "it needs the last release: make test-upgrade"]
fn mysql_is_upgraded_region_by_region() {
    region_by_region::<Mysql>();
}

#[test]
#[ignore = "it needs the last release: make test-upgrade"]
fn redis_is_upgraded_region_by_region() {
    region_by_region::<Redis>();
}

#[test]
#[ignore = "it needs the last release: make test-upgrade"]
fn mysql_values_that_the_last_release_lost_are_named_and_mended() {
    alone_on_own_servers(async |folder| {
        let mut cluster = released_cluster::<Mysql>(folder).await;
        // It doubles as it is stored, to more than the servers' `max_allowed_packet`.
        let insert = |id| format!("insert into attachment values ({id}, repeat(_latin1 x'e9', 33 << 20))");
        let eu = client(&cluster.sites[0]).await;
        ask(&eu, "create table attachment (id int primary key, body longtext character set utf8mb4)").await;
        ask(&eu, &insert(41)).await;

        upgrade(&mut cluster, 0).await;
        let refusal = rowhome_tests::cluster::either::Session::run(&client(&cluster.sites[0]).await, &insert(42)).await;
        assert!(format!("{refusal:?}").contains("mysql_2, which ap, us has not announced"), "{refusal:?}");
        for region in [1, 2] {
            upgrade(&mut cluster, region).await;
        }
        let report = cluster.sites[1].command(&["verify"]).await.unwrap_err().to_string();
        assert!(report.lines().any(|line| line.contains("41") && line.ends_with("another way in eu")), "{report}");
        for site in &cluster.sites[1..] {
            site.command(&["repair", "--from", "eu"]).await.unwrap();
        }
        ask(&client(&cluster.sites[0]).await, &insert(42)).await;
        let lengths = ask(&client(&cluster.sites[2]).await, "select length(body) from attachment").await;
        assert_eq!(lengths, format!("{0} {0}", 66 << 20));
        cluster.sites[1].command(&["verify"]).await.unwrap();
    });
}
