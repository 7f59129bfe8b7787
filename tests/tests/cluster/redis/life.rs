//! Adoption, servers that lose their data, and the operator's commands.

use rowhome_tests::cluster::redis::{Client, assert_converged, clients, contents, on_cluster, on_servers};
use rowhome_tests::cluster::{alone_on_own_servers, binary, metric};
use testbed::{Cluster, Process, Redis, Site, wait_until};

pub async fn until_logged(site: &Site<Redis>, words: &str) {
    let says = async || Ok(std::fs::read_to_string(&site.log)?.contains(words).then_some(()));
    wait_until(&format!("the log says {words}"), says).await.unwrap();
}

pub async fn serving(site: &mut Site<Redis>) -> Client {
    let open = async || Ok(Client::open(site.port, testbed::APP, &site.database.password).await);
    let client = wait_until("it serves", open).await.unwrap();
    site.wait_until_ready().await.unwrap();
    client
}

async fn restart(server: &mut Redis, keeps_its_file: bool) {
    server.kill();
    if !keeps_its_file {
        let _ = std::fs::remove_file(server.folder.join("dump.rdb"));
    }
    server.start_with(&[]).await.unwrap();
}

#[test]
fn data_is_adopted_copied_and_given_back() {
    on_servers(5, "", async |cluster, _| {
        let eu = &mut cluster.sites[0];
        let mut direct = Client::direct(&eu.database).await;
        direct
            .play(
                "eval 'for n = 1, 1500 do redis.call(\"set\", \"k:\" .. n, n, \"pxat\", 4000000000000 + n) end' 0 => nil
                setrange big 3000000 x | xadd x 1-1 f v | xgroup create x g 0 | sadd s a b => 3000001 | 1-1 | OK | 2
                select 2 | hset h f v | select 15 | set stray 1 => OK | 1 | OK | OK
                replicaof 127.0.0.1 1 => OK",
            )
            .await;
        let findings = eu.command(&["check"]).await.unwrap_err().to_string();
        assert!(findings.contains("blocker: the server is a replica"), "{findings}");
        assert!(findings.contains("blocker: it has the key stray in database 15"), "{findings}");
        eu.start_sidecar().unwrap();
        cluster.sites[1].start_sidecar().unwrap();
        let eu = &mut cluster.sites[0];
        assert!(!wait_until("it stops", async || Ok(eu.sidecar.as_mut().and_then(Process::outcome))).await.unwrap());
        until_logged(eu, "Run REPLICAOF NO ONE").await;
        direct.play("replicaof no one | del stray => OK | 1").await;
        assert!(eu.command(&["check"]).await.unwrap().contains("Nothing stands in the way"));

        let before = contents(&mut direct).await;
        direct.play("select 0 | set soon 1 px 3000 => OK | OK").await;
        cluster.start_sidecars().await.unwrap();
        let mut ap = Client::of(&cluster.sites[2]).await;
        Client::direct(&cluster.sites[2].database).await.until("exists soon", "0").await;
        assert_eq!(contents(&mut ap).await, before);
        assert_converged(cluster).await;

        let us = &mut cluster.sites[1];
        us.sidecar = None;
        us.command(&["uninstall"]).await.unwrap();
        let mut plain = Client::direct(&us.database).await;
        assert_eq!(contents(&mut plain).await, before);
        plain.play("select 15 | dbsize => OK | 0").await;
    });
}

#[test]
fn a_server_that_comes_back_with_older_data_or_none_is_caught_up() {
    on_cluster(5, async |cluster, _| {
        let mut eu = Client::of(&cluster.sites[0]).await;
        for (round, fault) in ["older", "none", "flushed", "all"].into_iter().enumerate() {
            let mut direct = Client::direct(&cluster.sites[1].database).await;
            direct.until("save", "OK").await;
            let mut us = serving(&mut cluster.sites[1]).await;
            assert_eq!([eu.ask("incr a").await, us.ask("incr b").await], [0; 2].map(|_| (round + 1).to_string()));
            match fault {
                "flushed" => direct.play("flushall => OK").await,
                "all" => {
                    cluster.sites.iter_mut().for_each(|site| site.database.kill());
                    for site in &mut cluster.sites {
                        restart(&mut site.database, false).await;
                    }
                }
                _ => restart(&mut cluster.sites[1].database, fault == "older").await,
            }
            assert_eq!(us.hear().await, "closed");
            serving(&mut cluster.sites[1]).await.play(&format!("mget a b => [{0} {0}]", round + 1)).await;
        }
        for site in &mut cluster.sites {
            serving(site).await;
        }
    });
}

#[test]
fn logs_are_cut_only_behind_what_is_on_disk() {
    on_servers(5, "log_retention_mb = 1", async |cluster, _| {
        cluster.start_sidecars().await.unwrap();
        let (mut eu, value) = (Client::of(&cluster.sites[0]).await, "x".repeat(50_000));
        for number in 0..100 {
            eu.play(&format!("set k:{} {value} | incr n => OK | {}", number % 5, number + 1)).await;
        }
        for site in &cluster.sites {
            let is_cut = async || Ok((metric(site, "rowhome_log_bytes{color=\"eu\"}").await < 1e6).then_some(()));
            wait_until("the log is cut", is_cut).await.unwrap();
        }
        eu.play("incr n => 101").await;

        // All lose their memory at once, and one its file too. That one is copied while another is being written.
        cluster.sites.iter_mut().for_each(|site| site.database.kill());
        for site in &mut cluster.sites[..2] {
            restart(&mut site.database, true).await;
        }
        let mut us = serving(&mut cluster.sites[1]).await;
        us.play("get n => 101").await;
        let (done, mut count) = (std::cell::Cell::new(false), 101);
        let write = async {
            while !done.get() {
                let reply = us.ask(&format!("multi | incr n | rpush l {count} | del k:{} | exec", count % 7)).await;
                count += u32::from(!reply.contains("TRYAGAIN"));
            }
        };
        let refill = async {
            restart(&mut cluster.sites[2].database, false).await;
            serving(&mut cluster.sites[2]).await;
            cluster.sites[0].command(&["verify"]).await.unwrap();
            done.set(true);
        };
        tokio::join!(write, refill);
        assert!(metric(&cluster.sites[2], "rowhome_copied_bytes_total").await > 0.0);
        Client::of(&cluster.sites[2]).await.play(&format!("get n => {count}")).await;
        assert_converged(cluster).await;
    });
}

#[test]
fn a_difference_is_found_and_repaired() {
    on_cluster(5, async |cluster, _| {
        let (mut eu, mut direct) =
            (Client::of(&cluster.sites[0]).await, Client::direct(&cluster.sites[2].database).await);
        eu.play("mset a 1 b 2 | sadd s x y | zadd z 1 m => OK | 2 | 1").await;
        direct.until("dbsize", "4").await;
        direct.play("del a | srem s x | zincrby z 1 m => 1 | 1 | 2").await;
        let report = cluster.sites[0].command(&["verify"]).await.unwrap_err().to_string();
        for line in ["db0 a: one way in eu, us; missing in ap", "db0 s: one way in eu, us; another way in ap", "db0 z:"]
        {
            assert!(report.contains(line) && !report.contains("db0 b"), "{report}");
        }
        cluster.sites[2].command(&["repair", "--from", "us"]).await.unwrap();
        assert_converged(cluster).await;

        // Keys are evicted between two looks of the sidecar.
        eu.play("setrange big 5000000 x => 5000001").await;
        direct.until("exists big", "1").await;
        let evict = "config set maxmemory-policy volatile-ttl maxmemory 4mb";
        direct
            .ask(&format!("expire big 1000 | {evict} | ping | config set maxmemory-policy noeviction maxmemory 0"))
            .await;
        until_logged(&cluster.sites[2], "the server has evicted keys, so its data may differ").await;
        cluster.sites[2].command(&["repair", "--from", "eu"]).await.unwrap();
    });
}

#[test]
fn a_full_or_impatient_server_loses_nothing() {
    on_cluster(5, async |cluster, _| {
        let (mut eu, mut us) = (Client::of(&cluster.sites[0]).await, Client::of(&cluster.sites[1]).await);
        let mut direct = Client::direct(&cluster.sites[1].database).await;
        direct.play("config set maxmemory 15000000 => OK").await;
        us.play("setrange big 19000000 x => 19000001").await;
        let is_full = async || Ok(us.ask("set small 1").await.starts_with("-OOM").then_some(()));
        wait_until("it takes no more", is_full).await.unwrap();
        eu.play("incr n => 1").await;
        cluster.sites[1].start_sidecar().unwrap();
        serving(&mut cluster.sites[1]).await;
        cluster.sites[1].command(&["repair", "--from", "eu"]).await.unwrap();
        let mut us = serving(&mut cluster.sites[1]).await;
        us.play("get n | ttl n | del big => 1 | -1 | 1").await;
        us.until("set small 1", "OK").await;
        direct.play("config get maxmemory => [maxmemory 15000000]").await;
        // As if the sidecar died while the limit was lifted.
        let run = direct.ask("info server").await.split("run_id:").nth(1).unwrap()[..40].to_string();
        direct
            .play(&format!("config set maxmemory 0 | select 15 | set rowhome:maxmemory:{run} 16000000 => OK | OK | OK"))
            .await;
        direct.play("config set timeout 3 => OK").await;
        cluster.sites[1].start_sidecar().unwrap();
        serving(&mut cluster.sites[1]).await;
        Client::of(&cluster.sites[1]).await.play("blpop q 6 | get n => nil | 1").await;
        Client::direct(&cluster.sites[1].database)
            .await
            .play("config set timeout 0 | config get maxmemory => OK | [maxmemory 16000000]")
            .await;
    });
}

#[test]
fn an_endless_script_is_ended_or_else_can_be_made_void() {
    // Three servers spin, and would starve another test.
    alone_on_own_servers(async |folder| {
        let cluster = &mut Cluster::<Redis>::start(&binary(), folder, Default::default(), "").await.unwrap();
        for script in
            ["while true do pcall(function() repeat until false end) end", "local function f() return f() end f()"]
        {
            // A server that is busy for seconds counts as hung, and its region must then get its lead back.
            let is_ended = async || {
                let reply = serving(&mut cluster.sites[0]).await.ask(&format!("eval '{script}' 0")).await;
                Ok((reply != "closed" && !reply.starts_with("-TRYAGAIN")).then_some(reply))
            };
            let reply = wait_until("the script is answered", is_ended).await.unwrap();
            assert!(reply.starts_with("-ERR rowhome: this script has run too long"), "{reply}");
        }
        for site in &mut cluster.sites {
            serving(site).await.until("dbsize", "0").await;
        }
        let mut eu = serving(&mut cluster.sites[0]).await;
        eu.play("incr n => 1").await;
        // One step of a script that takes for ever.
        let script = r#"redis.call("incr", KEYS[1]) string.find(("a"):rep(99), ("a*"):rep(99) .. "b")"#;
        let sha = redis::Script::new(script).get_hash().to_string();
        eu.send(&format!("eval '{script}' 1 n")).await;
        until_logged(&cluster.sites[0], &format!("(script {sha})")).await;
        let log = std::fs::read_to_string(&cluster.sites[0].log).unwrap();
        let seed = &log[..log.find(&format!(" (script {sha})")).unwrap()].rsplit(' ').next().unwrap();
        for site in &mut cluster.sites {
            site.sidecar = None;
            restart(&mut site.database, true).await;
            site.edit_config("[regions]", &format!("void_entries = '{seed}'\n[regions]")).unwrap();
        }
        cluster.start_sidecars().await.unwrap();
        Client::of(&cluster.sites[1]).await.play("incr n => 2").await;
        assert_converged(cluster).await;
        for site in &cluster.sites {
            let files = site.data_dir.join("void").read_dir().unwrap();
            let kept = String::from_iter(files.map(|file| std::fs::read_to_string(file.unwrap().path()).unwrap()));
            assert!(kept.contains(seed) && kept.contains(r#"eval "redis.call(\"incr\", KEYS[1])"#), "{kept}");
        }
    });
}

#[test]
fn an_outage_leaves_no_client_hanging_and_takes_nothing_for_one_that_left() {
    on_cluster(5, async |cluster, _| {
        let ([mut eu, mut us, _], mut leaver) = (clients(cluster).await, Client::of(&cluster.sites[1]).await);
        eu.play("incr n | rpush jobs one => 1 | 1").await;
        cluster.set_cut_off(0, true);
        leaver.send("blpop jobs 0").await;
        drop(leaver);
        // The outcome of the write is unknown, or it was never logged. The read waits behind it.
        eu.send("incr n").await;
        tokio::time::sleep(std::time::Duration::from_millis(50)).await;
        eu.send("get n").await;
        let heard = eu.hear().await;
        assert!(heard == "closed" || heard.starts_with("-TRYAGAIN"), "{heard}");
        us.until("lrem jobs 0 none", "0").await;
        us.play("rpush jobs two => 2").await;
        cluster.set_cut_off(0, false);
        cluster.wait_until_ready().await.unwrap();
    });
}
