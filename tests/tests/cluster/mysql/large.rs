//! Large transactions and slow schema changes, beside small writes.

use futures_util::future::join_all;
use rowhome_tests::cluster::mysql::{Client, assert_converged, clients, on_own_cluster, on_shared_cluster};
use rowhome_tests::cluster::{metric, until_waiting};
use testbed::{APP, wait_until};

use crate::migrations::unless_stuck;

const DIGITS: &str =
    "create table digit (d int primary key); insert into digit values (0), (1), (2), (3), (4), (5), (6), (7), (8), (9)";

/// The numbers from 1 to `count`, as the column `n`.
fn numbers(count: u32) -> String {
    let places = (count - 1).ilog10() + 1;
    let sum: Vec<_> = (0..places).map(|place| format!("d{place}.d * {}", 10u32.pow(place))).collect();
    let tables: Vec<_> = (0..places).map(|place| format!("digit d{place}")).collect();
    format!("(select 1 + {} as n from {} having n <= {count}) numbers", sum.join(" + "), tables.join(", "))
}

#[test]
fn a_large_transaction_commits_beside_small_ones() {
    on_shared_cluster(async |shared| {
        let ([eu, us, ap], count) = (shared.clients().await, crate::sized(20_000, 2_000_000));
        eu.rows(&format!(
            "{DIGITS}; create table big (id int primary key, u int unique, pad text); create table small (id serial)"
        ))
        .await;
        let terms = async || {
            join_all(["eu", "us", "ap"].map(async |color| {
                metric(&shared.cluster.sites[0], &format!("rowhome_term{{color=\"{color}\"}}")).await
            }))
            .await
        };
        let (before, done) = (terms().await, std::cell::Cell::new(false));
        let large = async {
            us.rows(&format!("insert into big select n, n, repeat('x', 40) from {}", numbers(count))).await;
            // Each row takes the unique value of one in another chunk.
            eu.rows("begin; update big set u = -u where id <= 10000; update big set u = 10001 + u where id <= 10000; commit").await;
            assert_eq!(us.value("select u from big where id = 1").await, "10000");
            eu.rows("delete from big").await;
            done.set(true);
        };
        let small = async {
            while !done.get() {
                ap.rows("insert into small values (); do sleep(0.05)").await;
            }
        };
        tokio::join!(large, small);
        assert_eq!((ap.value("select count(*) from big").await, terms().await), ("0".into(), before));
    });
}

/// A reader that bypasses the proxy holds the change up in one region, as a very large table would.
#[test]
fn a_slow_schema_change_keeps_only_its_own_table_waiting() {
    on_shared_cluster(async |shared| {
        let ([eu, us, _], [_, late, _]) = (shared.clients().await, shared.clients().await);
        eu.rows("create table big (id int primary key, v int); create table small (id int primary key, v int); insert into small values (1, 0)").await;
        us.rows("select * from big").await;
        let reader = Client::direct(&shared.cluster.sites[1].database).await;
        reader.rows("begin; select * from big").await;
        eu.rows("create index by_v on big (v)").await;
        let others = async {
            for client in [&us, &eu, &us] {
                client.rows("update small set v = v + 1").await;
            }
            assert_eq!(reader.value("select count(*) from big; commit").await, "0");
        };
        let (found, ()) =
            tokio::join!(late.value("insert into big values (1, 1); select id from big force index (by_v)"), others);
        assert_eq!(found, "1");
    });
}

#[test]
fn the_applier_gives_way_to_a_schema_change_that_needs_its_locks() {
    on_shared_cluster(async |shared| {
        let ([eu, us, ap], admin) = (shared.clients().await, Client::direct(&shared.cluster.sites[1].database).await);
        let schema = "create table a (id int primary key, v int, pad text);
            create table b (id int primary key, foreign key (id) references a (id) on update cascade)";
        eu.rows(&format!("{DIGITS}; {schema}; insert into a select n, 0, '' from {}", numbers(10_000))).await;
        us.rows("select * from a, b").await;
        // The change begins late there, so the applier has written the parent when it comes to the child.
        let slow = "create trigger rowhome.slow before update on rowhome.intent for each row set @slept = sleep(2)";
        admin.rows(slow).await;
        eu.rows("alter table b add w int; begin; update a set v = 1 where id = 1; insert into b values (1, 2); commit")
            .await;
        assert_eq!(unless_stuck(us.value("select v, w from a join b using (id)")).await, "1|2");

        // Now a stage has the parent. Its commit comes after a write that waits at the gate, or in the server.
        for (pad, write) in [("x", "update b set w = w + 1"), ("y", "update a set v = v + 1 where id = 1")] {
            ap.rows(write).await;
            eu.rows(&format!("create index {pad} on b (w)")).await;
            let is_done = std::cell::Cell::new(false);
            let large = async {
                eu.rows(&format!("update a set pad = repeat('{pad}', 300) where id > 1")).await;
                is_done.set(true);
            };
            let small = async {
                let staged =
                    "do sleep(0.11); select count(*) from information_schema.innodb_trx where trx_rows_modified > 100";
                // MySQL 9 cannot show that view beside a statement with binary values.
                while !is_done.get() && !admin.outcome(staged).await.is_ok_and(|(count, _)| count != ["0"]) {}
                ap.rows(write).await;
            };
            tokio::join!(large, small);
            let changed = format!("select w, (select count(*) from a where pad like '{pad}%') from b");
            assert_eq!(unless_stuck(us.value(&changed)).await, "4|9999");
        }
        admin.rows("drop trigger rowhome.slow").await;
    });
}

#[test]
fn a_transaction_that_begins_after_a_schema_change_does_not_meet_it() {
    on_own_cluster(0, "applier_patience_ms = 60000", async |cluster, _| {
        let [eu, us, _] = clients(cluster).await;
        eu.rows("create table big (id int primary key, v int); create table small (id int primary key)").await;
        eu.rows("insert into big values (1, 0)").await;
        let reader = Client::direct(&cluster.sites[1].database).await;
        for (change, work) in [
            ("alter table big force", "begin; select * from small"),
            ("alter table big force", "start transaction with consistent snapshot"),
            ("alter table big force", "begin; savepoint first; select * from small"),
            ("alter table big force", "set autocommit = 0; select * from small"),
            ("create index by_v on big (v)", "begin; select * from big; update big set v = 0"),
        ] {
            us.rows("set autocommit = 1; select * from big").await;
            reader.rows("begin; select * from big").await;
            eu.rows(change).await;
            let unblock = async {
                until_waiting(&cluster.sites[1], 1).await;
                reader.rows("commit").await;
            };
            tokio::join!(us.rows(work), unblock);
            assert_eq!(us.value("select count(*) from big; commit").await, "1", "{change}");
        }
    });
}

#[test]
fn limits_are_named_and_generated_ids_add_no_deadlock() {
    on_own_cluster(0, "max_transaction_mb = 1", async |cluster, _| {
        let [eu, ..] = clients(cluster).await;
        eu.rows(&format!("{DIGITS}; create table t (id int auto_increment primary key, v text)")).await;
        let (code, message) = eu
            .outcome(&format!("insert into t (v) select repeat('x', 2000) from {}", numbers(1000)))
            .await
            .unwrap_err();
        assert!(code == "1197" && message.contains("max_transaction_mb"), "{message}");

        for (round, mode) in ["--innodb-autoinc-lock-mode=1", "--innodb-autoinc-lock-mode=2"].into_iter().enumerate() {
            for site in &mut cluster.sites {
                site.database.kill();
                site.database.start_with(&[mode]).await.unwrap();
            }
            let work = async |number: usize| {
                let site = &cluster.sites[number % 3];
                let client =
                    Client::new(wait_until("it serves", async || Ok(site.connect(APP).await.ok())).await.unwrap());
                for _ in 0..3 {
                    client
                        .rows(
                            [
                                "insert into t (v) values ('a'), ('b')",
                                "insert into t (v) select d from digit where d < 2",
                            ][number % 2],
                        )
                        .await;
                }
            };
            join_all((0..32).map(work)).await;
            assert_eq!(
                clients(cluster).await[2].value("select count(*) from t").await,
                (192 * (round + 1)).to_string()
            );
        }
        assert_converged(cluster).await;
    });
}
