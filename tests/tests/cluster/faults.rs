//! kill -9 and cut links under load: nothing acknowledged is lost, nothing is applied twice, and no one steps in.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::time::Duration;

use futures_util::future::join_all;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use rowhome_tests::cluster::either::Engine;
use rowhome_tests::cluster::{assert_converged, clients, code, metric, on_own_cluster, outcome, rows, value};
use testbed::{ADMIN, APP, Cluster, connect, wait_until};
use tokio::time::sleep;

/// What the clients were told of each transfer.
#[derive(Default)]
struct Ledger {
    acknowledged: RefCell<BTreeSet<u64>>,
    rolled_back: RefCell<BTreeSet<u64>>,
    by_region: [Cell<u64>; 3],
    stop: Cell<bool>,
}

impl Ledger {
    async fn pay(&self, number: usize, port: u16, password: &str) {
        let (mut dice, mut receipt) = (StdRng::seed_from_u64(number as u64), (number as u64) << 32);
        while !self.stop.get() {
            let Ok(client) = connect(port, APP, password, APP).await else {
                sleep(Duration::from_millis(50)).await;
                continue;
            };
            // Half of them let the database lose its newest commits in a crash.
            let _ = code(&client, if number < 3 { "set synchronous_commit = off" } else { "select" }).await;
            while !self.stop.get() {
                let (from, to) = (dice.random_range(0..10), dice.random_range(10..20));
                receipt += 1;
                let transfer = format!(
                    "begin; update purse set v = v - 1 where id = {from}; update purse set v = v + 1 where id + 0 = {to};
                     insert into receipt (name, source, target) values ({receipt}, {from}, {to}); commit"
                );
                match code(&client, &transfer).await.as_str() {
                    "ok" => self.acknowledged.borrow_mut().insert(receipt),
                    "40001" => {
                        self.rolled_back.borrow_mut().insert(receipt);
                        break;
                    }
                    "closed" | "08007" | "57P01" | "57P02" | "57P03" => break,
                    other => panic!("a transfer failed with {other}"),
                };
                self.by_region[number % 3].update(|count| count + 1);
            }
        }
    }

    async fn progress_in(&self, regions: impl IntoIterator<Item = usize>) {
        for region in regions {
            let goal = self.by_region[region].get() + 5;
            wait_until("a region commits again", async || Ok((self.by_region[region].get() >= goal).then_some(())))
                .await
                .unwrap();
        }
    }
}

fn under_load(faults: impl AsyncFnOnce(&mut Cluster, &Ledger)) {
    on_own_cluster(20, "", async |cluster, _| {
        let tables =
            "create table purse (id int primary key, v int); insert into purse select generate_series(0, 19), 0;
            create table receipt (id serial primary key, name bigint, source int, target int)";
        rows(&cluster.sites[0].connect(APP).await.unwrap(), tables).await;
        let (ports, password) =
            ([0, 1, 2].map(|region| cluster.sites[region].port), cluster.sites[0].database.password.clone());
        let ledger = Ledger::default();
        let inflict = async {
            ledger.progress_in(0..3).await;
            faults(cluster, &ledger).await;
            ledger.progress_in(0..3).await;
            ledger.stop.set(true);
        };
        tokio::join!(inflict, join_all((0..6).map(|number| ledger.pay(number, ports[number % 3], &password))));

        cluster.wait_until_ready().await.unwrap();
        assert_converged(cluster).await;
        let client = cluster.sites[0].connect(APP).await.unwrap();
        let stored: Vec<u64> =
            rows(&client, "select name from receipt").await.iter().map(|name| name.parse().unwrap()).collect();
        let distinct = BTreeSet::from_iter(stored.iter().copied());
        assert_eq!(stored.len(), distinct.len(), "a transfer was applied twice");
        assert!(ledger.acknowledged.borrow().is_subset(&distinct), "an acknowledged transfer is lost");
        assert!(
            ledger.rolled_back.borrow().is_disjoint(&distinct),
            "a transfer that was reported as rolled back is there"
        );
        let wrong = "select id from purse where v <> (select count(*) filter (where target = purse.id) - count(*) filter (where source = purse.id) from receipt)";
        assert_eq!(value(&client, wrong).await, "", "these balances do not match the receipts");
    });
}

fn others(victim: usize) -> impl Iterator<Item = usize> {
    (0..3).filter(move |region| *region != victim)
}

#[test]
fn any_sidecar_or_database_can_be_killed() {
    under_load(async |cluster, ledger| {
        for victim in 0..3 {
            cluster.sites[victim].sidecar = None;
            ledger.progress_in(others(victim)).await;
            cluster.sites[victim].start_sidecar().unwrap();
            ledger.progress_in(0..3).await;

            cluster.sites[victim].database.kill().await.unwrap();
            ledger.progress_in(others(victim)).await;
            cluster.sites[victim].database.start().await.unwrap();
            ledger.progress_in(0..3).await;
        }
    });
}

#[test]
fn everything_can_be_killed_at_once_and_come_back_in_any_order() {
    under_load(async |cluster, ledger| {
        for (order, databases_first) in [([0, 1, 2], true), ([2, 1, 0], false), ([1, 2, 0], false)] {
            cluster.sites.iter_mut().for_each(|site| site.sidecar = None);
            for site in &mut cluster.sites {
                site.database.kill().await.unwrap();
            }
            if order[0] == 1 {
                // This time one region has lost all that it had.
                let site = &mut cluster.sites[0];
                std::fs::remove_dir_all(&site.data_dir).unwrap();
                site.database.start().await.unwrap();
                site.database.wipe().await;
                site.database.kill().await.unwrap();
            }
            for starts_databases in [databases_first, !databases_first] {
                for region in order {
                    match starts_databases {
                        true => drop(cluster.sites[region].database.start().await.unwrap()),
                        false => cluster.sites[region].start_sidecar().unwrap(),
                    }
                }
            }
            ledger.progress_in(0..3).await;
        }
    });
}

#[test]
fn a_region_can_be_cut_off_or_lose_its_clients_connections() {
    under_load(async |cluster, ledger| {
        cluster.set_cut_off(1, true);
        ledger.progress_in(others(1)).await;
        let refusals = async || metric(&cluster.sites[1], "rowhome_failures_total{cause=\"unavailable\"}").await;
        let refuses_more = async |than: f64| {
            wait_until("its clients are told", async || Ok(Some(refusals().await).filter(|count| *count > than)))
                .await
                .unwrap()
        };
        // By the first refusal, what it committed before the cut has been acknowledged.
        let (refused, acknowledged_there) = (refuses_more(0.0).await, ledger.by_region[1].get());
        refuses_more(refused + 4.0).await;
        assert_eq!(
            (ledger.by_region[1].get(), cluster.sites[1].get("/ready").await.unwrap().0),
            (acknowledged_there, 503)
        );
        cluster.set_cut_off(1, false);

        // Some of these die between the log's commit and the database's.
        let direct = cluster.sites[2].database.connect(ADMIN, APP).await.unwrap();
        for _ in 0..8 {
            ledger.progress_in([2]).await;
            let sealed = "select pg_terminate_backend(pid) from pg_stat_activity where usename = 'app'
                and state = 'idle in transaction' and query ~ '^set constraints|rowhome.seal'";
            wait_until("a commit is on its way", async || Ok(rows(&direct, sealed).await.pop())).await.unwrap();
        }
    });
}

#[test]
fn a_database_that_was_replaced_by_an_empty_one_is_refilled_from_the_log() {
    on_own_cluster(10, "", async |cluster, _| {
        for client in &clients(cluster).await {
            rows(client, "create table if not exists t (id serial primary key); insert into t select from generate_series(1, 20000)").await;
        }
        cluster.sites[1].sidecar = None;
        let server = cluster.sites[1].database.connect(ADMIN, "postgres").await.unwrap();
        rows(&server, "drop database app with (force)").await;
        rows(&server, "create database app owner app").await;
        cluster.sites[1].start_sidecar().unwrap();
        cluster.wait_until_ready().await.unwrap();
        assert_eq!(
            value(
                &cluster.sites[1].connect(APP).await.unwrap(),
                "insert into t default values; select count(*) from t"
            )
            .await,
            "60001"
        );
        assert_converged(cluster).await;
    });
}

#[test]
fn a_row_that_is_not_as_expected_stops_its_region_until_it_is_mended() {
    on_own_cluster(10, "", async |cluster, _| {
        let [eu, us, ap] = clients(cluster).await;
        rows(&eu, "create table t (id int primary key, v int); insert into t values (1, 0), (2, 0)").await;
        rows(&us, "update t set v = 1 where id = 2").await;
        let behind = cluster.sites[1].database.connect(ADMIN, APP).await.unwrap();
        rows(&behind, "set session_replication_role = replica; set rowhome.applier = 'on'; delete from t where id = 1")
            .await;

        rows(&eu, "update t set v = 1 where id = 1").await;
        let (state, message) = outcome(&us, "select * from t").await.unwrap_err();
        assert!(state == "40001" && message.contains("a row of public.t is missing"), "{state} {message}");
        let (status, page) = cluster.sites[1].get("/ready").await.unwrap();
        assert!(status == 503 && page.contains("public.t"), "{page}");
        assert_eq!(metric(&cluster.sites[1], "rowhome_alarm").await, 1.0);
        // A caretaker hands its keys over meanwhile.
        rows(&ap, "update t set v = 2 where id = 2").await;

        rows(&behind, "insert into t values (1, 0)").await;
        cluster.wait_until_ready().await.unwrap();
        assert_converged(cluster).await;
    });
}
