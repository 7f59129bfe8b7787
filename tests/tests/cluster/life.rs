//! The life of a cluster on either engine: adoption, refills, members, verify and repair, restarts, and the way out.

use std::cell::Cell;
use std::time::Duration;

use nix::sys::signal::Signal;
use rowhome_tests::cluster::either::{Engine, Session, ask, client, on_regions};
use rowhome_tests::cluster::{metric, run};
use testbed::{ADMIN, APP, Cluster, Process, REGIONS, Site, wait_until};

rowhome_tests::on_both_engines!(
    a_database_is_adopted_compared_mended_and_given_back,
    a_region_that_is_behind_wiped_or_rolled_back_is_refilled,
    regions_come_and_go_while_it_serves
);

pub async fn failure<E: Engine>(site: &Site<E>, words: &[&str]) -> String {
    site.command(words).await.unwrap_err().to_string()
}

pub async fn until_stopped<E: Engine>(site: &mut Site<E>) -> bool {
    wait_until("it stops", async || Ok(site.sidecar.as_mut().and_then(Process::outcome))).await.unwrap()
}

pub fn has_logged<E: Engine>(site: &Site<E>, words: &str) -> bool {
    std::fs::read_to_string(&site.log).unwrap().contains(words)
}

/// Runs `work` while a client inserts into `beat`. None of its inserts may fail or be lost.
pub async fn beside_writes(writer: impl Session, work: impl Future<Output = ()>) {
    let (done, mut count) = (Cell::new(false), ask(&writer, "select count(*) from beat").await.parse::<u32>().unwrap());
    let write = async {
        while !done.get() {
            ask(&writer, "insert into beat (v) values (1)").await;
            count += 1;
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    tokio::join!(write, async { (work.await, done.set(true)) });
    assert_eq!(ask(&writer, "select count(*) from beat").await, count.to_string());
}

pub fn beat<E: Engine>() -> String {
    format!("create table beat (id {} primary key, v int)", E::SERIAL)
}

fn a_database_is_adopted_compared_mended_and_given_back<E: Engine>() {
    on_regions::<E>(&REGIONS, "", async |cluster, _| {
        let (own, blocker) = match E::SCHEME {
            "postgres" => (
                "create function noted() returns trigger language plpgsql as $$ begin insert into trail values (new.v); return null; end $$;
                create trigger noted after insert on item for each row execute function noted();
                create unlogged table kid (dad int); create unlogged table dad (id serial primary key);
                alter table kid add foreign key (dad) references dad; insert into dad default values;
                create sequence tens increment by 10; select nextval('tens');
                create materialized view earlier as select count(*) from item",
                "create table loose (id int); create rule mute as on delete to loose do instead nothing;
                alter table loose enable always rule mute",
            ),
            _ => (
                "create trigger noted after insert on item for each row insert into trail values (new.v);
                create procedure forget() delete from trail;
                create table search (page int primary key, body text, fulltext (body)) engine = myisam row_format = fixed;
                insert into search values (1, 'harbour lights')",
                "create table loose (id int not null) engine = csv",
            ),
        };
        let direct = cluster.sites[0].database.direct(APP).await;
        let tables = "create table trail (v int); create table part (id int primary key, item bigint, foreign key (item) references item (id))";
        ask(
            &direct,
            &format!("{}; create table item (id {} primary key, v int); {tables}; {own}", beat::<E>(), E::SERIAL),
        )
        .await;
        ask(
            &direct,
            &format!("create view low as select * from item; create view above as select v from low; {blocker}"),
        )
        .await;
        ask(&direct, "insert into item (v) values (1), (1), (3); insert into part values (41, 1), (42, 2)").await;
        let storage = match E::SCHEME {
            "postgres" => "select pg_relation_filenode('item')",
            _ => "select create_time from information_schema.tables where table_name = 'item'",
        };
        let stored_at = ask(&direct, storage).await;

        let report = failure(&cluster.sites[0], &["check"]).await;
        assert!(
            report.lines().any(|line| line.starts_with("blocker:") && line.contains("loose"))
                && report.contains("trail has no primary key"),
            "{report}"
        );
        ask(&direct, "drop table loose").await;
        cluster.sites[0].command(&["check"]).await.unwrap();

        // Another region's own data is overwritten only when that is asked for.
        ask(&cluster.sites[2].database.direct(APP).await, "create table precious (id int)").await;
        cluster.sites.iter_mut().for_each(|site| site.start_sidecar().unwrap());
        assert!(
            !until_stopped(&mut cluster.sites[2]).await
                && has_logged(&cluster.sites[2], "precious), and is not the cluster's")
        );
        cluster.sites[0].wait_until_ready().await.unwrap();
        beside_writes(client(&cluster.sites[0]).await, async {
            cluster.sites[2].start_sidecar_with(&["--overwrite"]).unwrap();
            cluster.wait_until_ready().await.unwrap();
            for site in &cluster.sites {
                ask(&client(site).await, "insert into item (v) values (4); update item set v = v + 1 where id = 2")
                    .await;
            }
            assert!(cluster.sites[1].command(&["verify"]).await.unwrap().contains("are the same in 3 regions"));
        })
        .await;
        assert_eq!(
            ask(&client(&cluster.sites[2]).await, "select count(*) from trail; select sum(v) from above").await,
            "6 20"
        );
        assert_eq!(ask(&direct, storage).await, stored_at);
        if E::SCHEME == "mysql" {
            assert!(report.contains("search is in MyISAM"), "{report}");
            let found = "select page from search where match (body) against ('harbour' in boolean mode)";
            assert_eq!(ask(&client(&cluster.sites[2]).await, found).await, "1");
        }
        E::assert_converged(cluster).await;

        ask(
            &cluster.sites[1].database.direct(ADMIN).await,
            &format!("{}; delete from part where id = 41; update part set item = 3", E::BYPASS),
        )
        .await;
        let report = failure(&cluster.sites[0], &["verify"]).await;
        let says = |key: &str, how: &str| {
            report.lines().any(|line| line.contains("part") && line.contains(key) && line.ends_with(how))
        };
        assert!(says("41", "one way in eu, ap; missing in us") && says("42", "another way in us"), "{report}");
        cluster.sites[1].command(&["repair", "--from", "ap"]).await.unwrap();
        cluster.sites[0].command(&["verify"]).await.unwrap();
        E::assert_converged(cluster).await;

        // This is also the way back after a majority is lost: the survivor leaves, and founds a new cluster.
        assert!(failure(&cluster.sites[1], &["uninstall"]).await.contains("stop this region's sidecar first"));
        cluster.sites.iter_mut().for_each(|site| site.sidecar = None);
        let site = &cluster.sites[0];
        site.command(&["uninstall"]).await.unwrap();
        let (admin, direct) = (site.database.direct(ADMIN).await, site.database.direct(APP).await);
        let traces = "select count(*) from information_schema.schemata where schema_name like '%rowhome%';
            select count(*) from information_schema.triggers where action_statement like '%rowhome%'";
        assert_eq!(ask(&admin, traces).await, "0 0");
        ask(&direct, "insert into item (v) values (5), (5), (5), (5), (5), (5); alter table item add w int").await;
        assert_eq!(
            ask(&direct, "select count(*) from trail; select max(id) - min(id) from item where v = 5").await,
            "12 5"
        );
        for site in &mut cluster.sites {
            std::fs::remove_dir_all(&site.data_dir).unwrap();
            site.start_sidecar_with(&["--overwrite"]).unwrap();
        }
        cluster.wait_until_ready().await.unwrap();
        assert_eq!(ask(&client(&cluster.sites[1]).await, "select count(w), count(*) from item").await, "0|12");
    });
}

async fn copy_folder(from: &std::path::Path, to: &std::path::Path) {
    let _ = std::fs::remove_dir_all(to);
    run("cp", &["-a", from.to_str().unwrap(), to.to_str().unwrap()]).await;
}

async fn copied_bytes<E: Engine>(cluster: &mut Cluster<E>, region: usize) -> f64 {
    cluster.sites[region].start_sidecar().unwrap();
    cluster.wait_until_ready().await.unwrap();
    ask(&client(&cluster.sites[region]).await, "insert into beat (v) values (0)").await;
    E::assert_converged(cluster).await;
    metric(&cluster.sites[region], "rowhome_copied_bytes_total").await
}

fn a_region_that_is_behind_wiped_or_rolled_back_is_refilled<E: Engine>() {
    on_regions::<E>(&REGIONS, "log_retention_mb = 1", async |cluster, folder| {
        cluster.start_sidecars().await.unwrap();
        let [eu, us] = [client(&cluster.sites[0]).await, client(&cluster.sites[1]).await];
        ask(&eu, &format!("{}; create table wide (id int primary key, v text)", beat::<E>())).await;

        // What little it missed comes from the log.
        cluster.sites[2].sidecar = None;
        let backup = folder.join("backup");
        copy_folder(&cluster.sites[2].data_dir, &backup).await;
        ask(&eu, &format!("insert into beat (v) values {}", vec!["(1)"; 1000].join(", "))).await;
        assert_eq!(copied_bytes(cluster, 2).await, 0.0);

        // An older copy of its log, or none, is noticed, and its database stays.
        cluster.sites[2].sidecar = None;
        copy_folder(&backup, &cluster.sites[2].data_dir).await;
        assert_eq!(copied_bytes(cluster, 2).await, 0.0);
        assert!(has_logged(&cluster.sites[2], "starting again as a member that has forgotten"));
        cluster.sites[2].sidecar = None;
        std::fs::remove_dir_all(&cluster.sites[2].data_dir).unwrap();
        assert_eq!(copied_bytes(cluster, 2).await, 0.0);

        // Its database is put back from a backup, and the log brings it up to date before it serves.
        let (site, data) = (&mut cluster.sites[2], folder.join(format!("ap-{}/data", E::SCHEME)));
        for (from, to) in [(&data, &backup), (&backup, &data)] {
            let log = site.log.clone();
            let lives = || std::fs::read_to_string(&log).unwrap().matches("the database is taken up").count();
            let before = lives();
            site.database.stop().await;
            copy_folder(from, to).await;
            site.database.crash().await;
            // After so quick a restart it may still be ready in its old life.
            wait_until("a new life begins", async || Ok((lives() > before).then_some(()))).await.unwrap();
            site.wait_until_ready().await.unwrap();
            let count = ask(&eu, "insert into beat (v) values (0); select count(*) from beat").await;
            assert_eq!(ask(&client(site).await, "select count(*) from beat").await, count);
        }

        // The logs are cut although it is away, and it comes back by a copy.
        cluster.sites[2].sidecar = None;
        for id in 0..100 {
            ask(&us, &format!("insert into wide values ({id}, repeat('x', 50000))")).await;
        }
        let is_cut = async || {
            Ok((metric(&cluster.sites[0], "rowhome_log_bytes{color=\"us\"}").await < 4e6
                && metric(&cluster.sites[1], "rowhome_log_bytes{color=\"us\"}").await < 4e6)
                .then_some(()))
        };
        wait_until("the logs are cut", is_cut).await.unwrap();
        assert!(copied_bytes(cluster, 2).await > 0.0);

        // A new log is filled from the cut on, so a database that is past the cut stays.
        cluster.sites[1].sidecar = None;
        std::fs::remove_dir_all(&cluster.sites[1].data_dir).unwrap();
        assert_eq!(copied_bytes(cluster, 1).await, 0.0);

        // The bootstrap region loses everything, and does not take its empty database for the truth.
        cluster.sites[0].sidecar = None;
        std::fs::remove_dir_all(&cluster.sites[0].data_dir).unwrap();
        cluster.sites[0].database.wipe().await;
        assert!(copied_bytes(cluster, 0).await > 0.0);
        assert_eq!(
            ask(&client(&cluster.sites[0]).await, "select count(*) from wide; select count(*) from beat").await,
            "100 1008"
        );
    });
}

async fn add<E: Engine>(cluster: &mut Cluster<E>, name: &'static str, is_witness: bool) {
    let site = cluster.add_site(name).await.unwrap();
    if is_witness {
        site.edit_config(&site.database.url(E::SIDECAR), "witness").unwrap();
    }
    let address = format!("127.0.0.1:{}", site.peer_port);
    if cluster.sites.len() == 2 {
        assert!(
            failure(&cluster.sites[0], &["region", "add", name, &address]).await.contains("first list us in [regions]")
        );
        cluster.sites[0].edit_config("[regions]", &format!("[regions]\n{name} = '{address}'")).unwrap();
    }
    cluster.sites[0].command(&["region", "add", name, &address]).await.unwrap();
    assert!(cluster.sites[0].command(&["status"]).await.unwrap().contains(&format!("\n{name} ")));
    cluster.sites.last_mut().unwrap().start_sidecar().unwrap();
    let all_ready = async || {
        Ok(cluster.sites[0]
            .command(&["status"])
            .await?
            .lines()
            .skip(1)
            .all(|line| line.ends_with("  ready"))
            .then_some(()))
    };
    wait_until("it has joined", all_ready).await.unwrap();
}

fn regions_come_and_go_while_it_serves<E: Engine>() {
    on_regions::<E>(&["eu"], "", async |cluster, _| {
        cluster.start_sidecars().await.unwrap();
        let tables = "create table g (id int primary key, x int, y int generated always as (x * 3) stored); insert into g (id, x) values (1, 1)";
        ask(&client(&cluster.sites[0]).await, &format!("{}; {tables}", beat::<E>())).await;
        beside_writes(client(&cluster.sites[0]).await, async {
            add(cluster, "us", false).await;
            add(cluster, "aa", true).await;
        })
        .await;

        // With the witness, one database region goes on without the other.
        cluster.sites[0].sidecar = None;
        let us = client(&cluster.sites[1]).await;
        ask(&us, "update g set x = 2; insert into beat (v) values (2)").await;
        cluster.sites[0].start_sidecar().unwrap();
        cluster.wait_until_ready().await.unwrap();

        beside_writes(us, async {
            add(cluster, "sa", false).await;
            add(cluster, "af", true).await;
            assert!(failure(&cluster.sites[0], &["region", "add", "sixth", "127.0.0.1:1"]).await.contains("at most 5"));
            let sa = client(&cluster.sites[3]).await;
            assert_eq!(ask(&sa, "select y from g; update g set x = 3; select y from g").await, "6 9");

            // One that is dead can be removed, and so can the bootstrap region.
            cluster.sites[4].sidecar = None;
            for name in ["af", "eu"] {
                cluster.sites[3].command(&["region", "remove", name]).await.unwrap();
            }
            assert!(cluster.sites[0].get("/ready").await.unwrap().1.contains("was removed"));
            cluster.sites[0].sidecar = None;
            ask(&sa, "alter table g add z int; insert into g (id, x) values (2, 2)").await;
            assert!(cluster.sites[3].command(&["verify"]).await.unwrap().contains("in 2 regions"));
        })
        .await;
    });
}

#[test]
fn a_rolling_restart_a_cut_link_and_a_slow_one_fail_no_write() {
    on_regions::<testbed::Postgres>(&REGIONS, "", async |cluster, _| {
        cluster.start_sidecars().await.unwrap();
        let table = beat::<testbed::Postgres>();
        ask(&client(&cluster.sites[0]).await, &format!("{table}; insert into beat (v) values (0)")).await;
        for region in 0..3 {
            beside_writes(client(&cluster.sites[(region + 1) % 3]).await, async {
                let site = &mut cluster.sites[region];
                let (open, idle) = (client(site).await, client(site).await);
                ask(&open, "begin; update beat set v = 2 where id = 1").await;
                site.sidecar.as_ref().unwrap().signal(Signal::SIGTERM);
                wait_until("it drains", async || {
                    Ok(site.get("/ready").await?.1.contains("shutting down").then_some(()))
                })
                .await
                .unwrap();
                assert!(idle.run("select 1").await.is_err());
                ask(&open, "update beat set v = 3 where id = 1; commit").await;
                assert!(until_stopped(site).await);
                site.start_sidecar().unwrap();
                cluster.wait_until_ready().await.unwrap();
            })
            .await;
        }

        let ([eu, us], ap) = ([client(&cluster.sites[0]).await, client(&cluster.sites[1]).await], &cluster.sites[2]);
        let terms =
            async || metric(ap, "rowhome_term{color=\"eu\"}").await + metric(ap, "rowhome_term{color=\"us\"}").await;
        let take_turns = async |turns: i32| {
            for turn in 0..turns {
                ask(&eu, &format!("update beat set v = {turn} where id = 1")).await;
                assert_eq!(
                    ask(&us, "select v from beat where id = 1; update beat set v = -1 where id = 1").await,
                    turn.to_string()
                );
            }
        };
        take_turns(1).await;
        let before = terms().await;
        cluster.set_link_cut(0, 1, true);
        take_turns(20).await;
        cluster.set_link_cut(0, 1, false);
        // About 300 ms a round trip, and never the same for long.
        let jitter = async {
            for step in 0u64.. {
                let lag = Duration::from_millis((step * 10).min(55) + step * 7 % 5 * 8);
                (0..9).for_each(|pair| cluster.set_lag(pair / 3, pair % 3, lag));
                tokio::time::sleep(Duration::from_millis(70)).await;
            }
        };
        tokio::select! { () = take_turns(4) => {}, () = jitter => {} }
        assert_eq!(terms().await, before);
    });
}
