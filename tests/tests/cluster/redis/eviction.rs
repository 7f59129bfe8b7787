//! Caches, and what clients see of the sidecar's part in them.

use std::ops::Range;

use futures_util::future::join_all;
use rowhome_tests::cluster::metric;
use rowhome_tests::cluster::redis::{Client, clients, on_cluster, on_servers};
use testbed::{ADMIN, Cluster, Redis, Server as _, Site, wait_until};

use super::life::{serving, until_logged};

const VALUE_BYTES: u64 = 10_000;

async fn admin(site: &Site<Redis>) -> Client {
    Client::open(site.port, ADMIN, &site.database.password).await.unwrap()
}

async fn set_everywhere(cluster: &Cluster<Redis>, settings: &str) {
    let line = format!("config set {settings} => OK");
    join_all(cluster.sites.iter().map(async |site| admin(site).await.play(&line).await)).await;
}

fn field(info: &str, name: &str) -> u64 {
    info.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')?.parse().ok()).expect(info)
}

async fn info(client: &mut Client, name: &str) -> u64 {
    field(&client.ask("info").await, name)
}

/// Every write must succeed. In `options`, `#` stands for the key's number.
async fn fill(client: &mut Client, table: &str, numbers: Range<u64>, options: &str) {
    let value = "x".repeat(VALUE_BYTES as usize);
    for some in Vec::from_iter(numbers).chunks(20) {
        let set = |number: &u64| format!("set {table}:{number} {value} {}", options.replace('#', &number.to_string()));
        let replies = client.ask(&Vec::from_iter(some.iter().map(set)).join(" | ")).await;
        assert_eq!(replies, vec!["OK"; some.len()].join(" | "));
    }
}

fn names(table: &str, numbers: Range<u64>) -> String {
    Vec::from_iter(numbers.map(|number| format!("{table}:{number}"))).join(" ")
}

async fn until_within(client: &mut Client, limit: u64) {
    let is_within = async || Ok((info(client, "used_memory").await <= limit).then_some(()));
    wait_until("the server is within its limit", is_within).await.unwrap();
}

/// At one position in the logs, since keys may still be going.
async fn assert_same(cluster: &Cluster<Redis>) {
    let verdict = cluster.sites[0].command(&["verify"]).await.unwrap();
    assert!(verdict.contains("are the same in 3 regions"), "{verdict}");
}

#[test]
fn a_cache_is_adopted_written_far_past_its_limit_and_given_back() {
    const LIMIT: u64 = 12_000_000;
    on_servers(5, "", async |cluster, _| {
        for site in &mut cluster.sites {
            let file = site.database.folder.join("redis.conf");
            let settings = std::fs::read_to_string(&file).unwrap();
            std::fs::write(file, format!("{settings}maxmemory {LIMIT}\nmaxmemory-policy allkeys-lru\n")).unwrap();
            site.database.kill();
            site.database.start_with(&[]).await.unwrap();
        }
        let mut direct = Client::direct(&cluster.sites[0].database).await;
        fill(&mut direct, "old", 0..1300, "").await;
        assert!(info(&mut direct, "evicted_keys").await > 0);
        let findings = cluster.sites[0].command(&["check"]).await.unwrap();
        assert!(findings.contains("keys are evicted in every region"), "{findings}");
        cluster.start_sidecars().await.unwrap();
        let by_itself = info(&mut direct, "evicted_keys").await;

        let [mut eu, mut us, mut ap] = clients(cluster).await;
        tokio::join!(
            fill(&mut eu, "a", 0..1000, ""),
            fill(&mut us, "b", 0..1000, "ex 1000"),
            fill(&mut ap, "c", 0..1000, ""),
            assert_same(cluster)
        );
        until_within(&mut eu, LIMIT).await;
        assert_same(cluster).await;
        assert_eq!(info(&mut direct, "evicted_keys").await, by_itself);
        // Each key that was ever written is there, or was counted once.
        let counts = eu.ask("multi | info stats | dbsize | exec").await;
        let keys: u64 = counts.rsplit(' ').next().unwrap().trim_end_matches(']').parse().unwrap();
        assert_eq!(keys + field(&counts, "evicted_keys"), 4300);

        // It goes on after a restart of a sidecar, and of a server that must catch up past its limit.
        cluster.sites[0].start_sidecar().unwrap();
        let server = &mut cluster.sites[1].database;
        server.kill();
        server.start_with(&["--dbfilename", "none.rdb"]).await.unwrap();
        assert_eq!(us.hear().await, "closed");
        serving(&mut cluster.sites[0]).await;
        let mut us = serving(&mut cluster.sites[1]).await;
        fill(&mut us, "d", 0..500, "").await;
        until_within(&mut us, LIMIT).await;
        assert_same(cluster).await;
        assert_eq!(info(&mut us, "maxmemory").await, LIMIT);
        assert_eq!(info(&mut Client::direct(&cluster.sites[1].database).await, "evicted_keys").await, 0);

        cluster.sites[0].sidecar = None;
        cluster.sites[0].command(&["uninstall"]).await.unwrap();
        direct.play(&format!("config get maxmemory => [maxmemory {LIMIT}]")).await;
        fill(&mut direct, "e", 0..500, "").await;
        assert!(info(&mut direct, "evicted_keys").await > by_itself);
    });
}

#[test]
fn regions_that_are_full_at_once_evict_little_more_than_one_would() {
    on_servers(20, "", async |cluster, _| {
        cluster.start_sidecars().await.unwrap();
        let [mut eu, mut us, mut ap] = clients(cluster).await;
        tokio::join!(fill(&mut eu, "a", 0..400, ""), fill(&mut us, "b", 0..400, ""), fill(&mut ap, "c", 0..400, ""));
        let limit = info(&mut eu, "used_memory").await - 400 * VALUE_BYTES;
        set_everywhere(cluster, &format!("maxmemory-policy allkeys-random maxmemory {limit}")).await;
        for client in [&mut eu, &mut us, &mut ap] {
            until_within(client, limit).await;
        }
        assert_same(cluster).await;
        // If each evicted for itself, none would be left.
        let left: u64 = eu.ask("dbsize").await.parse().unwrap();
        assert!((550..1000).contains(&left), "{left}");
    });
}

#[test]
fn keys_that_are_read_in_one_region_are_spared_by_another() {
    on_servers(5, "", async |cluster, _| {
        cluster.start_sidecars().await.unwrap();
        let ([mut eu, mut us, _], mut ap) = (clients(cluster).await, admin(&cluster.sites[2]).await);
        for policy in ["allkeys-lfu", "allkeys-lru"] {
            set_everywhere(cluster, &format!("maxmemory-policy {policy} maxmemory 14mb lfu-decay-time 0")).await;
            eu.play("flushall => OK").await;
            fill(&mut eu, "hot", 0..50, "").await;
            fill(&mut eu, "cold", 0..700, "").await;
            let (measure, sign) = if policy == "allkeys-lfu" { ("freq", 1) } else { ("idletime", -1) };
            let is_known = async || {
                us.play(&format!("touch {} => 50", names("hot", 0..50))).await;
                let both = ap.ask(&format!("object {measure} hot:49 | object {measure} cold:699")).await;
                let worths = Vec::from_iter(both.split(" | ").map(|it| sign * it.parse::<i64>().unwrap()));
                // The server's clock may tick between the two.
                Ok((worths[0] > worths[1] + i64::from(sign < 0)).then_some(()))
            };
            wait_until("ap knows of the reads", is_known).await.unwrap();

            // It owns none of the keys, and no other region is full.
            let limit = info(&mut ap, "used_memory").await - 200 * VALUE_BYTES;
            ap.play(&format!("config set maxmemory {limit} => OK")).await;
            until_within(&mut ap, limit).await;
            ap.play(&format!("exists {} => 50", names("hot", 0..50))).await;
            assert!(ap.ask("dbsize").await.parse::<u64>().unwrap() < 750);
        }
        assert_same(cluster).await;
    });
}

#[test]
fn volatile_policies_take_only_keys_with_a_deadline() {
    on_cluster(5, async |cluster, _| {
        let (mut eu, mut us) = (admin(&cluster.sites[0]).await, admin(&cluster.sites[1]).await);
        let mut listener = Client::of(&cluster.sites[1]).await;
        us.play("config set notify-keyspace-events KEe => OK").await;
        listener.ask("subscribe __keyspace@0__:brief:100").await;
        listener.ask("subscribe __keyevent@0__:evicted").await;
        fill(&mut us, "kept", 0..100, "").await;
        fill(&mut eu, "brief", 100..500, "ex #000").await;
        let limit = info(&mut eu, "used_memory").await - 200 * VALUE_BYTES;
        eu.play(&format!("config set maxmemory-policy volatile-ttl maxmemory {limit} => OK")).await;
        assert_eq!(listener.hear().await, "[message __keyspace@0__:brief:100 evicted]");
        for number in 100..150 {
            assert_eq!(listener.hear().await, format!("[message __keyevent@0__:evicted brief:{number}]"));
        }

        for policy in ["volatile-ttl", "volatile-lru", "volatile-lfu", "volatile-random"] {
            eu.play(&format!("config set maxmemory-policy {policy} maxmemory 1 => OK")).await;
            eu.until("dbsize", "100").await;
            eu.play(&format!(
                "set more 1 => -OOM command not allowed when used memory > 'maxmemory'.
                exists {} => 100
                config set maxmemory 0 => OK",
                names("kept", 0..100)
            ))
            .await;
            fill(&mut eu, "brief", 0..20, "ex 1000").await;
        }
        us.play("dbsize => 120").await;
        assert_eq!(info(&mut us, "evicted_keys").await, 460);
        us.play("config resetstat => OK").await;
        assert_eq!(info(&mut us, "evicted_keys").await, 0);
    });
}

#[test]
fn a_server_that_evicted_as_it_started_is_replaced_by_a_copy() {
    on_cluster(5, async |cluster, _| {
        set_everywhere(cluster, "maxmemory-policy volatile-lru maxmemory 1gb").await;
        let mut eu = Client::of(&cluster.sites[0]).await;
        fill(&mut eu, "k", 0..300, "ex 1000").await;
        // The second time, it starts again from what was left, and so counts no eviction.
        for (site, starts_twice) in cluster.sites[1..].iter_mut().zip([false, true]) {
            Client::of(site).await.play("dbsize => 300").await;
            site.sidecar = None;
            Client::direct(&site.database).await.until("save", "OK").await;
            site.database.kill();
            site.database.start_with(&["--maxmemory-policy", "volatile-lru", "--maxmemory", "3mb"]).await.unwrap();
            let mut direct = Client::direct(&site.database).await;
            direct.play("config set maxmemory 1gb => OK").await;
            assert!(info(&mut direct, "evicted_keys").await > 0);
            if starts_twice {
                direct.play("save => OK").await;
                site.database.kill();
                site.database.start_with(&[]).await.unwrap();
            }
            site.start_sidecar().unwrap();
            until_logged(site, "the server has evicted keys by itself, and will be replaced by a copy").await;
            serving(site).await.play("dbsize => 300").await;
            assert!(metric(site, "rowhome_copied_bytes_total").await > 0.0);
        }

        // This policy takes the side tables too, and then nothing says whose the data is.
        let (eu, cache) = (&mut cluster.sites[0], ["--maxmemory-policy", "allkeys-random", "--maxmemory", "3mb"]);
        eu.sidecar = None;
        Client::direct(&eu.database).await.until("save", "OK").await;
        eu.database.kill();
        eu.database.start_with(&cache).await.unwrap();
        let mut direct = Client::direct(&eu.database).await;
        direct.until("select 15 | exists rowhome:state", "OK | 0").await;
        direct.play("config set maxmemory 1gb | select 0 | set own 1 => OK | OK | OK").await;
        eu.start_sidecar().unwrap();
        until_logged(eu, "--overwrite").await;

        // It may not join with a policy that the cluster does not have.
        eu.start_sidecar_with(&["--overwrite"]).unwrap();
        until_logged(eu, "it would evict keys that the cluster keeps").await;
        direct.play("exists own | config get maxmemory => 1 | [maxmemory 1073741824]").await;
        direct.play("config set maxmemory-policy noeviction => OK").await;
        serving(eu).await.play("dbsize => 300").await;
    });
}

#[test]
fn settings_and_keyspace_events_are_those_of_a_plain_server() {
    on_cluster(5, async |cluster, folder| {
        let plain = Redis::create(&folder.join("plain"), "secret").await.unwrap();
        let (us, mut heard) = (&cluster.sites[1], Vec::new());
        for (port, password) in [(plain.port, &plain.password), (us.port, &us.database.password)] {
            let (open, mut all) = (async || Client::open(port, ADMIN, password).await.unwrap(), Vec::new());
            let mut client = open().await;
            for protocol in [2, 3] {
                client.ask(&format!("hello {protocol}")).await;
                for settings in [
                    "maxmemory 100mb",
                    "maxmemory-policy ALLKEYS-LFU",
                    "maxmemory 2g hz 10",
                    "maxmemory lots",
                    "maxmemory 1gb hz many",
                    "maxmemory 1gb maxmemory 2gb",
                    "maxmemory-policy oldest",
                    "maxmemory-policy",
                    "maxmemory-policy noeviction",
                ] {
                    let commands = format!("config set {settings} | config get maxmemory | config get maxmemory-p*");
                    all.push(format!("{:?}", client.replies(&commands).await.unwrap()));
                    let info = client.ask("info memory keyspace").await;
                    let is_compared = |line: &&str| line.starts_with("maxmemory") || line.starts_with("db15");
                    all.extend(info.lines().filter(is_compared).map(String::from));
                }
            }

            client.play("config set notify-keyspace-events KEh => OK").await;
            let mut listeners = Vec::new();
            for protocol in [2, 3] {
                for channels in ["psubscribe __key*", "subscribe __keyevent@15__:hset", "subscribe __keyevent@0__:hset"]
                {
                    let mut listener = open().await;
                    listener.ask(&format!("hello {protocol} | {channels} | subscribe end")).await;
                    listeners.push(listener);
                }
            }
            client.ask("hset noticed field 1").await;
            client.ask("hset noticed field 2").await;
            client.ask("publish end now").await;
            for mut listener in listeners {
                loop {
                    all.push(listener.hear().await);
                    if all.last().is_some_and(|it| it == "[message end now]" || it == "closed") {
                        break;
                    }
                }
            }
            heard.push(all);
        }
        assert!(heard[0].contains(&"[pmessage __key* __keyspace@0__:noticed hset]".into()));
        assert_eq!(heard[1], heard[0]);
    });
}
