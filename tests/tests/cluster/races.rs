//! Regions contend at full speed, with no retries.

use std::time::Duration;

use futures_util::future::join_all;
use rowhome_tests::cluster::{code, metric, on_own_cluster, on_shared_cluster, outcome, rows, until_waiting, value};
use testbed::{APP, wait_until};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio::time::sleep;
use tokio_postgres::NoTls;

#[test]
fn hot_rows_lose_no_increment_and_fail_nobody() {
    on_shared_cluster(async |shared| {
        let clients = shared.clients().await;
        rows(&clients[0], "create table c (id int primary key, name text, n int); insert into c values (1, 'a', 0), (2, 'b', 0), (3, 'c', 0)").await;
        let increments = clients.iter().map(async |client| {
            for _ in 0..200 {
                rows(client, "update c set n = n + 1 where id = 1").await;
            }
            for _ in 0..40 {
                rows(client, "update c set n = n + 1 where name = 'b'").await;
                let n: i32 = value(client, "begin; select n from c where name = 'c' for update").await.parse().unwrap();
                rows(client, &format!("update c set n = {} where id = 3; commit", n + 1)).await;
            }
        });
        join_all(increments).await;
        assert_eq!(value(&clients[1], "select n from c order by id").await, "600 120 120");
    });
}

#[test]
fn each_job_of_a_queue_is_taken_once() {
    on_shared_cluster(async |shared| {
        let clients: Vec<_> = shared.clients().await.into_iter().chain(shared.clients().await).collect();
        rows(
            &clients[0],
            "create table job (id int primary key, done int); insert into job select generate_series(1, 90), 0",
        )
        .await;
        let workers = clients.iter().map(async |client| {
            let take = "begin; select id from job where done = 0 order by id limit 1 for update skip locked";
            while let [id] = &rows(client, take).await[..] {
                rows(client, &format!("update job set done = done + 1 where id = {id}; commit")).await;
            }
            rows(client, "commit").await;
        });
        join_all(workers).await;
        assert_eq!(value(&clients[0], "select done, count(*) from job group by done").await, "1|90");
    });
}

#[test]
fn serializable_allows_no_write_skew() {
    on_shared_cluster(async |shared| {
        let clients = shared.clients().await;
        rows(&clients[0], "create table duty (id int primary key, shift int, here bool); insert into duty select i, i / 3, true from generate_series(0, 17) i").await;
        let doctors = clients.iter().enumerate().map(async |(number, client)| {
            for shift in 0..6 {
                let count = format!(
                    "begin isolation level serializable; select count(*) from duty where here and shift = {shift}"
                );
                if value(client, &count).await == "3" {
                    rows(client, &format!("update duty set here = false where id = {}", shift * 3 + number)).await;
                }
                rows(client, "commit").await;
            }
        });
        join_all(doctors).await;
        assert_eq!(value(&clients[0], "select count(*) from duty where here group by shift").await, "2 2 2 2 2 2");
    });
}

#[test]
fn a_deadlock_has_one_victim_and_a_long_wait_none() {
    on_shared_cluster(async |shared| {
        let [eu, us, _] = shared.clients().await;
        rows(&eu, "create table t (id int primary key, v int); insert into t values (1, 0), (2, 0)").await;
        let update = |id| format!("update t set v = v + 1 where id = {id}");
        for second in [update(2), "select pg_advisory_xact_lock(2)".into()] {
            rows(&eu, &format!("begin; {}", update(1))).await;
            rows(&us, &format!("begin; {second}")).await;
            let first = update(1);
            let mut codes = <[_; 2]>::from(tokio::join!(code(&eu, &second), code(&us, &first)));
            codes.sort();
            assert_eq!(codes, ["40P01", "ok"]);
            tokio::join!(rows(&eu, "rollback"), rows(&us, "rollback"));
        }

        // This cycle passes through a lock wait inside one database.
        let [neighbour, ..] = shared.clients().await;
        rows(&eu, "begin; select pg_advisory_xact_lock(5)").await;
        rows(&neighbour, &format!("begin; {}", update(1))).await;
        rows(&us, &format!("begin; {}", update(2))).await;
        let finish = async |client, sql: &str| (code(client, sql).await, rows(client, "rollback").await).0;
        let (first, second) = (update(1), update(2));
        let cycle = tokio::join!(
            finish(&eu, &first),
            finish(&neighbour, &second),
            finish(&us, "select pg_advisory_xact_lock(5)")
        );
        assert!(<[_; 3]>::from(cycle).contains(&"40P01".into()));

        rows(&eu, &format!("begin; {first}")).await;
        // A long wait is no deadlock, however often it is reported.
        let holder = async { (sleep(Duration::from_secs(5)).await, code(&eu, "commit").await).1 };
        assert_eq!(<[_; 2]>::from(tokio::join!(code(&us, &first), holder)), ["ok", "ok"]);
    });
}

#[test]
fn a_cancel_ends_a_wait_and_never_a_logged_commit() {
    on_shared_cluster(async |shared| {
        let [eu, us, _] = shared.clients().await;
        rows(&eu, "create table t (id int primary key); insert into t values (0)").await;
        rows(&eu, "begin; delete from t").await;
        // The proxy closes this connection once the cancel has landed, which the driver alone would not wait for.
        let cancel = async || {
            let mut stream = TcpStream::connect(("127.0.0.1", shared.cluster.sites[1].port)).await.unwrap();
            us.cancel_token().cancel_query_raw(&mut stream, NoTls).await.unwrap();
            stream.read_to_end(&mut Vec::new()).await.unwrap();
        };
        for waiting in ["delete from t where id = 0", "select pg_sleep(600)"] {
            let keep_cancelling = async {
                loop {
                    sleep(Duration::from_millis(200)).await;
                    cancel().await;
                }
            };
            assert_eq!(tokio::select! { code = code(&us, waiting) => code, never = keep_cancelling => never }, "57014");
        }
        rows(&eu, "commit").await;

        // Cancels land all along a commit. Whatever the client is told must be so.
        let mut committed = Vec::new();
        for id in 1..=40 {
            let cancel_meanwhile = async { (sleep(Duration::from_millis(id / 2)).await, cancel().await) };
            let insert = format!("insert into t values ({id})");
            match tokio::join!(code(&us, &insert), cancel_meanwhile).0.as_str() {
                "ok" => committed.push(id.to_string()),
                code => assert_eq!(code, "57014"),
            }
        }
        assert_eq!(rows(&eu, "select id from t order by id").await, committed);
        for _ in 0..100 {
            assert_eq!(value(&us, "select 1").await, "1");
        }
    });
}

#[test]
fn own_rows_generated_ids_children_and_reads_wait_for_no_key() {
    on_shared_cluster(async |shared| {
        let clients = shared.clients().await;
        let tables =
            "create table keeper (id int primary key, v int); insert into keeper select generate_series(0, 3), 0;
            create table child (id serial primary key, parent int references keeper)";
        rows(&clients[0], tables).await;
        let work = async || {
            for (number, client) in clients.iter().enumerate() {
                rows(client, &format!("update keeper set v = v + 1 where id = {number}")).await;
                rows(client, "insert into child (parent) values (3); select * from keeper, child").await;
            }
        };
        let waits = async || {
            join_all(shared.cluster.sites.iter().map(|site| metric(site, "rowhome_key_wait_seconds_count"))).await
        };
        // A row settles within three writes.
        for _ in 0..3 {
            work().await;
        }
        let before = waits().await;
        work().await;
        assert_eq!(waits().await, before);
    });
}

#[test]
fn a_transaction_in_the_appliers_way_yields_or_is_evicted() {
    on_own_cluster(10, "applier_patience_ms = 1000", async |cluster, _| {
        let (eu, us) = (cluster.sites[0].connect(APP).await.unwrap(), cluster.sites[1].connect(APP).await.unwrap());
        rows(
            &eu,
            "create table t (id int primary key, v int); insert into t values (1, 0), (2, 0); create view v as table t",
        )
        .await;

        // A slow statement locks a row that another region then writes. It is run again, unseen.
        let direct = cluster.sites[1].database.connect(APP, APP).await.unwrap();
        let write_meanwhile = async {
            let sleeps = "select from pg_stat_activity where wait_event = 'PgSleep'";
            wait_until("it sleeps", async || Ok(rows(&direct, sleeps).await.pop())).await.unwrap();
            rows(&eu, "update t set v = v + 10 where id = 1").await;
        };
        let slow = outcome(&us, "do $$ begin update t set v = v * 2 + 1 where id = 1; perform pg_sleep(3); end $$");
        tokio::join!(slow, write_meanwhile).0.unwrap();
        assert_eq!(value(&eu, "select v from t where id = 1").await, "21");

        // A lock taken through a view is not known to other regions, so its idle holder is in the applier's way.
        rows(&us, "begin; select from v").await;
        rows(&eu, "alter table t add w int").await;
        assert_eq!(value(&cluster.sites[1].connect(APP).await.unwrap(), "select count(w) from t").await, "0");
        assert_eq!([code(&us, "select 1").await, code(&us, "select 1").await], ["40001", "25P02"]);
        assert_eq!(value(&us, "rollback; select count(*) from t").await, "2");
    });
}

#[test]
fn a_lock_that_meets_a_tables_first_foreign_key_keeps_new_children_off() {
    on_shared_cluster(async |shared| {
        let [eu, us, _] = shared.clients().await;
        rows(&eu, "create table p (id int primary key); create table c (p int); insert into p values (1)").await;
        rows(&eu, "begin; alter table c add foreign key (p) references p").await;
        let commit = async {
            until_waiting(&shared.cluster.sites[1], 1).await;
            rows(&eu, "commit").await;
        };
        tokio::join!(rows(&us, "begin; select id from p where id = 1 for update"), commit);
        assert_eq!(code(&eu, "set lock_timeout = '300ms'; insert into c values (1)").await, "55P03");
        rows(&us, "commit").await;
    });
}
