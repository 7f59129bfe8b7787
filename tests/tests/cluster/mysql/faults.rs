//! Crashes, partitions, and changes behind the proxy.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use futures_util::future::join_all;
use mysql_async::Conn;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use rowhome_tests::cluster::mysql::{Client, assert_converged, clients, on_own_cluster};
use testbed::{APP, Mysql, Site, mysql_options, wait_until};

pub async fn until_alarm(site: &Site<Mysql>, words: &str) {
    wait_until(words, async || {
        Ok(site.get("/ready").await.ok().filter(|(status, page)| *status == 503 && page.contains(words)))
    })
    .await
    .unwrap();
}

#[test]
fn nothing_acknowledged_is_lost_in_crashes() {
    on_own_cluster(10, "", async |cluster, _| {
        let [eu, ..] = clients(cluster).await;
        eu.rows("create table purse (id int primary key, v int); insert into purse values (0, 0), (1, 0), (2, 0), (3, 0); create table receipt (id int primary key, a int)").await;
        let (done, acknowledged) = (Cell::new(false), RefCell::new(Vec::new()));
        let options: Vec<_> =
            cluster.sites.iter().map(|site| mysql_options(site.port, APP, &site.database.password)).collect();
        let pay = async |region: usize| {
            let (mut dice, mut receipt) = (StdRng::seed_from_u64(region as u64), region * 1_000_000);
            while !done.get() {
                tokio::time::sleep(Duration::from_millis(50)).await;
                let Ok(client) = Conn::new(options[region].clone()).await.map(Client::new) else { continue };
                while !done.get() {
                    let purse = dice.random_range(0..4);
                    receipt += 1;
                    let payment = format!(
                        "begin; update purse set v = v + 1 where id = {purse}; insert into receipt values ({receipt}, {purse}); commit"
                    );
                    if client.code(&payment).await != "ok" {
                        break;
                    }
                    acknowledged.borrow_mut().push(receipt.to_string());
                }
            }
        };
        let crash = async {
            for (sidecars, databases) in [(&[0][..], &[][..]), (&[], &[1]), (&[2, 0, 1], &[1, 2, 0])] {
                let goal = acknowledged.borrow().len() + 20;
                wait_until("payments go on", async || Ok((acknowledged.borrow().len() >= goal).then_some(())))
                    .await
                    .unwrap();
                sidecars.iter().for_each(|region| cluster.sites[*region].sidecar = None);
                databases.iter().for_each(|region| cluster.sites[*region].database.kill());
                sidecars.iter().for_each(|region| cluster.sites[*region].start_sidecar().unwrap());
                for region in databases {
                    cluster.sites[*region].database.start_with(&[]).await.unwrap();
                }
                cluster.wait_until_ready().await.unwrap();
            }
            done.set(true);
        };
        tokio::join!(join_all((0..3).map(pay)), crash);
        let [_, us, _] = clients(cluster).await;
        let receipts = us.rows("select id from receipt").await;
        assert!(acknowledged.borrow().iter().all(|receipt| receipts.contains(receipt)));
        assert_eq!(
            us.value("select count(*) from purse where v <> (select count(*) from receipt where a = purse.id)").await,
            "0"
        );
        assert_converged(cluster).await;

        // A cut-off region fails its open transaction, and does not call a commit in doubt a rollback.
        let ([idle, us, _], [committing, ..]) = (clients(cluster).await, clients(cluster).await);
        idle.rows("begin; update purse set v = -1 where id = 0").await;
        committing.rows("begin; update purse set v = -2 where id = 1").await;
        cluster.set_cut_off(0, true);
        let (doubt, _) = tokio::join!(committing.code("commit"), us.rows("update purse set v = 7 where id = 0"));
        cluster.set_cut_off(0, false);
        cluster.wait_until_ready().await.unwrap();
        assert_eq!(
            [doubt, idle.code("commit").await, idle.value("select v from purse where id = 0").await],
            ["1180", "1213", "7"]
        );
        assert_converged(cluster).await;
    });
}

#[test]
fn a_schema_change_runs_once_across_a_crash() {
    on_own_cluster(10, "", async |cluster, _| {
        let [eu, ..] = clients(cluster).await;
        eu.rows("create table a (id int primary key); create table b like a; insert into a values (1)").await;
        let swap = "rename table a to x, b to a, x to b";

        // A lock on the intent's row stops a region at a chosen step. Run twice, the swap would undo itself.
        for (round, step) in ["new.began is not null", "new.has_run"].into_iter().enumerate() {
            let direct = Client::direct(&cluster.sites[1].database).await;
            direct.rows(&format!("create trigger rowhome.pause before update on rowhome.intent for each row if {step} then do sleep(600); end if")).await;
            eu.rows(swap).await;
            let paused = "select id from information_schema.processlist where state = 'User sleep'";
            wait_until("it pauses", async || Ok(direct.rows(paused).await.pop())).await.unwrap();
            let site = &mut cluster.sites[1];
            site.sidecar = None;
            site.database.kill();
            site.database.start_with(&[]).await.unwrap();
            Client::direct(&site.database).await.rows("drop trigger rowhome.pause").await;
            site.start_sidecar().unwrap();
            cluster.wait_until_ready().await.unwrap();
            let [_, us, _] = clients(cluster).await;
            let (full, id) = (["b", "a"][round], round + 2);
            assert_eq!(
                us.value(&format!("insert into {full} values ({id}); select count(*) from {full}")).await,
                id.to_string()
            );
        }

        // With one region down, a change goes through, and reaches it later.
        cluster.sites[2].sidecar = None;
        eu.rows("alter table a add v int default 5; update a set v = 6 where id = 1").await;
        cluster.sites[2].start_sidecar().unwrap();
        cluster.wait_until_ready().await.unwrap();
        assert_converged(cluster).await;
    });
}

#[test]
fn a_change_behind_the_proxy_is_refused_or_raises_the_alarm() {
    on_own_cluster(10, "", async |cluster, _| {
        let [eu, us, _] = clients(cluster).await;
        eu.rows("create table t (id int primary key, v int); insert into t values (41, 0)").await;
        us.rows("select * from t").await;
        let direct = Client::direct(&cluster.sites[1].database).await;
        for write in ["delete from t", "insert ignore into t values (2, 0)", "begin; update t set v = 1"] {
            assert_eq!(direct.code(write).await, "1235");
        }
        direct.rows("rollback; set @rowhome_applier = 1; delete from t").await;
        eu.rows("update t set v = 1").await;
        until_alarm(&cluster.sites[1], "the row (41) of app.t is missing").await;
        direct.rows("insert into t values (41, 0)").await;
        cluster.wait_until_ready().await.unwrap();

        direct.rows("create table u (id int)").await;
        assert_eq!(us.code("insert into u values (1)").await, "1235");
        eu.rows("create table u (id int primary key)").await;
        until_alarm(&cluster.sites[1], "cannot run the logged schema change").await;
        direct.rows("drop table u").await;
        cluster.wait_until_ready().await.unwrap();
        assert_converged(cluster).await;
    });
}
