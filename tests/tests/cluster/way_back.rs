//! Whatever has stopped a region, an operator can get it back, and harms no other in trying.

use std::time::Duration;

use rowhome_tests::cluster::either::{Engine, ask, client, on_regions};
use rowhome_tests::cluster::{metric, outcome};
use testbed::{ADMIN, Postgres, REGIONS, Site, wait_until};

use super::life::{beat, beside_writes, failure, has_logged, until_stopped};

rowhome_tests::on_both_engines!(
    an_entry_that_no_region_can_apply_is_made_void,
    overwrite_spares_another_regions_database
);

/// The entry that its alarm names.
pub async fn obstacle<E: Engine>(site: &Site<E>) -> String {
    let named = async || {
        let page = site.get("/ready").await?.1;
        Ok(page.split_once(" the entry ").and_then(|(_, rest)| rest.split_once(": ")).map(|(name, _)| name.to_string()))
    };
    wait_until("an alarm names an entry", named).await.unwrap()
}

/// Makes it void, and gives what was kept of it.
pub async fn void<E: Engine>(site: &Site<E>, entry: &str) -> String {
    // A region that has just stopped may still count as ready.
    let said = wait_until("it is void", async || Ok(site.command(&["void", entry]).await.ok())).await.unwrap();
    let file = said.lines().next().and_then(|line| line.rsplit_once(" is in ")).unwrap().1;
    std::fs::read_to_string(file.trim_end_matches('.')).unwrap()
}

fn an_entry_that_no_region_can_apply_is_made_void<E: Engine>() {
    on_regions::<E>(&REGIONS, "", async |cluster, _| {
        cluster.start_sidecars().await.unwrap();
        let eu = client(&cluster.sites[0]).await;
        ask(&eu, "create table t (id int primary key, v text); insert into t values (1, 'a'), (2, 'b'), (3, 'c')")
            .await;
        E::assert_converged(cluster).await;
        assert!(failure(&cluster.sites[1], &["void", "eu:1"]).await.contains("no entry has stopped this region"));
        let lose = async |site: &Site<E>, id| {
            ask(&site.database.direct(ADMIN).await, &format!("{}; delete from t where id = {id}", E::BYPASS)).await
        };

        // While another region can apply it, nothing is given up.
        lose(&cluster.sites[1], 3).await;
        ask(&eu, "update t set v = 'kept' where id = 3").await;
        let entry = obstacle(&cluster.sites[1]).await;
        let advises_repair = async || {
            let refusal = failure(&cluster.sites[1], &["void", &entry]).await;
            Ok(refusal.contains("rowhome repair --from ap").then_some(()))
        };
        wait_until("it advises a repair", advises_repair).await.unwrap();
        cluster.sites[1].command(&["repair", "--from", "ap"]).await.unwrap();
        cluster.wait_until_ready().await.unwrap();

        for site in &cluster.sites[1..] {
            lose(site, 1).await;
        }
        ask(&eu, "update t set v = 'given up' where id = 1").await;
        ask(&eu, "update t set v = 'later' where id = 2").await;
        let entry = obstacle(&cluster.sites[1]).await;
        assert_eq!(obstacle(&cluster.sites[2]).await, entry);
        assert!(failure(&cluster.sites[1], &["void", "eu:1"]).await.contains(&format!("it is the entry {entry}")));
        // Its origin is away, and learns only later that its database has what no other has.
        cluster.sites[0].sidecar = None;
        let kept = void(&cluster.sites[1], &entry).await;
        assert!(kept.contains("given up") && !kept.contains("later"), "{kept}");
        for site in &mut cluster.sites[1..] {
            site.wait_until_ready().await.unwrap();
        }
        cluster.sites[0].start_sidecar().unwrap();
        cluster.wait_until_ready().await.unwrap();
        for site in &cluster.sites {
            assert_eq!(ask(&client(site).await, "select * from t order by id").await, "2|later 3|kept");
        }
        assert_eq!(metric(&cluster.sites[2], "rowhome_copied_bytes_total").await, 0.0);
        ask(&client(&cluster.sites[0]).await, "insert into t values (1, 'again')").await;
        E::assert_converged(cluster).await;
    });
}

fn overwrite_spares_another_regions_database<E: Engine>() {
    on_regions::<E>(&REGIONS, "", async |cluster, _| {
        cluster.start_sidecars().await.unwrap();
        let eu = client(&cluster.sites[0]).await;
        ask(&eu, &format!("{}; insert into beat (v) values (0)", beat::<E>())).await;
        let [own, other] = [2, 0].map(|region| format!(":{}/", cluster.sites[region].database.port()));
        beside_writes(eu, async {
            let site = &mut cluster.sites[2];
            site.edit_config(&own, &other).unwrap();
            site.start_sidecar_with(&["--overwrite"]).unwrap();
            assert!(!until_stopped(site).await && has_logged(site, "the database is that of region eu"));

            // Nor may the sidecar of another cluster have it.
            let stranger = Box::pin(async {
                let folder = site.data_dir.with_file_name("other");
                std::fs::create_dir(&folder).unwrap();
                testbed::Cluster::<E>::prepare(&site.binary, &folder, Duration::ZERO, "", &["sa", "af"]).await.unwrap()
            });
            let mut strangers = stranger.await;
            let af = &strangers.sites[1];
            af.edit_config(&af.database.url(E::SIDECAR), &cluster.sites[0].database.url(E::SIDECAR)).unwrap();
            strangers.sites.iter_mut().for_each(|site| site.start_sidecar_with(&["--overwrite"]).unwrap());
            let refuses =
                async || Ok(has_logged(&strangers.sites[1], "another sidecar serves its database").then_some(()));
            wait_until("it refuses", refuses).await.unwrap();
        })
        .await;

        // A new log has never met that database's region, which is away.
        cluster.sites[0].sidecar = None;
        let site = &mut cluster.sites[2];
        std::fs::remove_dir_all(&site.data_dir).unwrap();
        site.start_sidecar_with(&["--overwrite"]).unwrap();
        let waits = async || Ok(has_logged(site, "may be that of region eu").then_some(()));
        wait_until("it waits for eu", waits).await.unwrap();
    });
}

#[test]
fn a_backup_does_not_bring_a_void_entry_back() {
    on_regions::<Postgres>(&REGIONS, "", async |cluster, _| {
        cluster.start_sidecars().await.unwrap();
        let eu = client(&cluster.sites[0]).await;
        ask(&eu, "create table t (id int primary key, v text); insert into t values (1, 'a')").await;
        Postgres::assert_converged(cluster).await;
        for site in &cluster.sites[1..] {
            ask(&site.database.direct(ADMIN).await, &format!("{}; delete from t", Postgres::BYPASS)).await;
        }
        ask(&eu, "update t set v = 'given up'").await;
        let entry = obstacle(&cluster.sites[1]).await;

        let server = cluster.sites[0].database.connect(ADMIN, "postgres").await.unwrap();
        let end_sessions = "select pg_terminate_backend(pid, 5000) from pg_stat_activity where datname = 'app'";
        for backup in [
            &["create database backup template app owner app"][..],
            &["drop database app", "alter database backup rename to app"],
        ] {
            cluster.sites[0].sidecar = None;
            for statement in [end_sessions].iter().chain(backup) {
                ask(&server, statement).await;
            }
            if backup.len() == 1 {
                void(&cluster.sites[1], &entry).await;
            }
            for site in &mut cluster.sites[1..] {
                site.wait_until_ready().await.unwrap();
            }
            cluster.sites[0].start_sidecar().unwrap();
            let is_purged = async || {
                let rows = outcome(&cluster.sites[0].database.direct(ADMIN).await, "table t").await;
                Ok(rows.ok().filter(|(rows, _)| rows.is_empty()))
            };
            wait_until("its origin lacks it", is_purged).await.unwrap();
            cluster.wait_until_ready().await.unwrap();
        }
        Postgres::assert_converged(cluster).await;
    });
}

#[test]
fn a_repair_goes_on_from_another_region_when_its_giver_dies() {
    on_regions::<Postgres>(&REGIONS, "", async |cluster, _| {
        cluster.start_sidecars().await.unwrap();
        // Compressed, it is still more than can be on its way at once.
        let rows = "create table given as select * from generate_series(1, 700) id,
            (select string_agg(md5(n::text), '') as body from generate_series(1, 2000) n) noise";
        ask(&client(&cluster.sites[0]).await, rows).await;
        Postgres::assert_converged(cluster).await;
        let (eu, ap) = (cluster.sites[0].sidecar.take(), &cluster.sites[2]);
        let kill_giver = async {
            while metric(ap, "rowhome_copied_bytes_total").await == 0.0 {
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
            drop(eu);
        };
        let said = tokio::join!(ap.command(&["repair", "--from", "eu"]), kill_giver).0.unwrap();
        assert!(said.contains("the copy from eu failed") || said.contains("the copy was cut off"), "{said}");
        assert!(has_logged(ap, "the copy from us is complete"));
        assert_eq!(ask(&client(ap).await, "select count(*), sum(length(body)) from given").await, "700|44800000");
    });
}

#[test]
fn a_first_start_can_be_killed_at_any_moment() {
    on_regions::<Postgres>(&["eu"], "", async |cluster, _| {
        // Each start takes up what the last has left, and gets a little further.
        for step in 0..40_u64 {
            cluster.sites[0].start_sidecar().unwrap();
            tokio::time::sleep(Duration::from_micros(step.pow(3) * 8)).await;
        }
        cluster.start_sidecars().await.unwrap();
        assert_eq!(ask(&client(&cluster.sites[0]).await, "create table t as select 1; table t").await, "1");
    });
}

#[test]
fn a_mysql_schema_change_that_fails_after_it_is_logged_is_made_void() {
    on_regions::<testbed::Mysql>(&REGIONS, "", async |cluster, _| {
        cluster.start_sidecars().await.unwrap();
        ask(&client(&cluster.sites[0]).await, "create table t (id int primary key); insert into t values (1)").await;
        // It fails in every region, and then in all but its origin, which has to be replaced by a copy.
        for (name, hindered) in [("everywhere", 0..3), ("elsewhere", 1..3)] {
            let eu = client(&cluster.sites[0]).await;
            for site in &cluster.sites[hindered] {
                ask(&site.database.direct(ADMIN).await, &format!("create view {name} as select 1")).await;
            }
            // Its origin would refuse a new table of that name.
            ask(&eu, "create table if not exists spare (id int primary key)").await;
            eu.code(&format!("rename table spare to {name}")).await;
            let entry = obstacle(&cluster.sites[1]).await;
            assert_eq!(obstacle(&cluster.sites[2]).await, entry);
            let kept = void(&cluster.sites[1], &entry).await;
            assert!(kept.contains(&format!("rename table spare to {name}")), "{kept}");
            let has_given_up = async || {
                let left = format!("select count(*) from rowhome.intent; show full tables from app like '{name}'");
                // While the copy replaces it, the database `app` is gone.
                let server = &cluster.sites[0].database;
                let Some(direct) = testbed::Mysql::client(server.port, ADMIN, &server.password).await else {
                    return Ok(None);
                };
                let left = direct.outcome(&left).await;
                Ok(left.ok().filter(|(rows, _)| rows[0] == "0" && !rows.concat().contains("BASE TABLE")))
            };
            wait_until("its origin gives it up", has_given_up).await.unwrap();
            cluster.wait_until_ready().await.unwrap();
            for site in &cluster.sites {
                ask(&site.database.direct(ADMIN).await, &format!("drop view if exists {name}")).await;
                ask(&client(site).await, "update t set id = id + 1").await;
            }
        }
        assert_eq!(ask(&client(&cluster.sites[0]).await, "show tables; select id from t").await, "spare t 7");
        testbed::Mysql::assert_converged(cluster).await;
    });
}
