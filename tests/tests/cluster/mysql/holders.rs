//! Transactions whose locks keep another region's commit or schema change waiting.

use std::cell::Cell;
use std::time::Duration;

use futures_util::future::join_all;
use mysql_async::prelude::Queryable;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use rowhome_tests::cluster::mysql::{Client, assert_converged, clients, on_own_cluster, on_shared_cluster};
use testbed::{APP, wait_until};

/// A region that stands still would otherwise use up the time of the whole test.
pub async fn unless_stuck<T>(work: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(120), work).await.expect("the region stands still")
}

#[test]
fn whoever_keeps_a_schema_change_waiting_is_evicted() {
    on_own_cluster(0, "applier_patience_ms = 500", async |cluster, _| {
        let [eu, us, _] = clients(cluster).await;
        let connect = async || Client::new(cluster.sites[1].connect(APP).await.unwrap());
        let function = |value| format!("create function f() returns int deterministic return {value}");
        eu.rows(&format!(
            "create table parent (id int primary key); create table other (id int primary key);
            create table child (id int primary key, foreign key (id) references parent (id)); {}",
            function(0)
        ))
        .await;

        for (value, start) in [(1, "begin"), (2, "set autocommit = 0")] {
            let holder = connect().await;
            holder.rows(&format!("{start}; select f()")).await;
            eu.rows(&format!("drop function f; {}", function(value))).await;
            assert_eq!(unless_stuck(us.value("select f()")).await, value.to_string());
            assert_eq!(holder.code("select f()").await, "1213", "{start}");
        }

        // MySQL keeps such a change waiting for any reader of the relative, and MariaDB for one that locks a child's rows.
        for (read, change) in [
            ("child", "alter table parent add a int"),
            ("child for update", "alter table parent drop a"),
            ("parent", "alter table child add b int"),
            ("parent", "create table second (id int primary key, foreign key (id) references parent (id))"),
            ("parent", "drop table second"),
        ] {
            let holder = connect().await;
            holder.rows(&format!("begin; select * from {read}")).await;
            eu.rows(&format!("{change}; create table later (id int primary key); drop table later")).await;
            assert_eq!(unless_stuck(us.rows("show tables like 'later'")).await, [""; 0], "{change}");
        }

        eu.rows("create table wide (id int primary key, pad longtext); insert into wide values (1, repeat('x', 1e6))")
            .await;
        us.rows("select id from wide").await;
        let mut deaf = cluster.sites[1].connect(APP).await.unwrap();
        deaf.query_drop("set @rowhome_reads = 'local'").await.unwrap();
        let many: Vec<_> = (0..100).map(|number| format!("select {number}")).collect();
        let unread = deaf.query_iter(format!("select pad from wide, ({}) many", many.join(" union all "))).await;
        eu.rows("alter table wide add c int default 3").await;
        assert_eq!(unless_stuck(us.value("select c from wide")).await, "3");
        assert!(unread.unwrap().drop_result().await.is_err(), "the client that did not read got all its rows");
    });
}

#[test]
fn lock_waits_are_seen_whatever_bytes_a_running_statement_holds() {
    on_shared_cluster(async |shared| {
        let ([eu, us, _], [_, bystander, _]) = (shared.clients().await, shared.clients().await);
        let admin = Client::direct(&shared.cluster.sites[1].database).await;
        eu.rows("create table t (id int primary key, v int); insert into t values (1, 0)").await;
        us.rows("select * from t").await;
        let id = bystander.value("select connection_id()").await;
        let work = async {
            let sleeper =
                async || Ok(admin.rows("show processlist").await.into_iter().find(|it| it.contains("User sleep")));
            wait_until("the statement runs", sleeper).await.unwrap();
            // A direct connection is ended only if the watchdog sees it in the way.
            let holder = Client::direct(&shared.cluster.sites[1].database).await;
            holder.rows("begin; select * from app.t for update").await;
            eu.rows("update t set v = 1; alter table t add w int default 2").await;
            assert_eq!(unless_stuck(us.value("select v, w from t")).await, "1|2");
            assert!(holder.0.lock().await.ping().await.is_err());
            admin.rows(&format!("kill query {id}")).await;
        };
        bystander.rows("create temporary table own (id int) engine = innodb; begin; insert into own values (1)").await;
        let (slept, ()) = tokio::join!(bystander.code("select sleep(600), '🦀'"), work);
        assert_eq!(slept, if shared.plain.is_mariadb { "1317" } else { "ok" }, "only the kill may end it");
        bystander.rows("rollback").await;
    });
}

fn statement(dice: &mut StdRng) -> String {
    let [x, y] = [0; 2].map(|_| dice.random_range(1..8));
    match dice.random_range(0..12) {
        0 => format!("update a set v = {y} where id = {x}"),
        1 => format!("insert ignore into a (id) values ({x})"),
        2 => format!("insert ignore into b (id, up) values ({x}, {y})"),
        3 => format!("insert ignore into c (id, up) values ({x}, {y})"),
        4 => format!("delete from b where id = {x}"),
        5 => format!("select count(*) from {}", ["a", "b", "c", "joined"][x % 4]),
        6 => "select id from b order by id limit 1 for update skip locked".into(),
        7 => format!("select id from a where id = {x} lock in share mode"),
        8 => "select counted()".into(),
        9 => format!("update a set pad = repeat('{y}', 100000) where id > 100"),
        _ => format!("do sleep(0.0{y})"),
    }
}

fn migration(dice: &mut StdRng, name: &str) -> String {
    let table = ["a", "b", "c"][dice.random_range(0..3)];
    match dice.random_range(0..6) {
        0 => format!("create index {name} on {table} (v); drop index {name} on {table}"),
        1 => format!("alter table {table} add {name} int; alter table {table} drop {name}"),
        2 => format!(
            "create table {name} (id int primary key, foreign key (id) references {table} (id)); drop table {name}"
        ),
        3 => format!(
            "create trigger {name} before update on {table} for each row set new.v = counted(); drop trigger {name}"
        ),
        4 => format!("alter function counted comment '{name}'"),
        _ => "create or replace view joined as select b.id from a join b on b.up = a.id".into(),
    }
}

#[test]
fn migrations_among_transactions_stop_no_region_and_close_no_connection() {
    on_own_cluster(10, "applier_patience_ms = 500", async |cluster, _| {
        let [eu, ..] = clients(cluster).await;
        let rows: Vec<_> = (101..130).map(|id| format!("({id})")).collect();
        eu.rows(&format!(
            "create table a (id int primary key, v int, pad longtext); insert into a (id) values {};
            create table b (id int primary key, v int, up int, foreign key (up) references a (id) on update cascade);
            create table c (id int primary key, v int, up int, foreign key (up) references b (id) on delete cascade);
            create view joined as select id from b;
            create function counted() returns int reads sql data return (select count(*) from c)",
            rows.join(", ")
        ))
        .await;
        let migrators = Cell::new(2);
        let work = async |number: usize| {
            let client = Client::new(cluster.sites[number % 3].connect(APP).await.unwrap());
            let mut dice = StdRng::seed_from_u64(number as u64);
            let commits = async |sql: &str| match unless_stuck(client.outcome(sql)).await {
                Err((code, _)) if ["1205", "1213", "1412"].contains(&&code[..]) => false,
                outcome => outcome.map(|_| true).unwrap_or_else(|error| panic!("{sql}: {error:?}")),
            };
            if number < 2 {
                for _ in 0..crate::sized(4, 80) {
                    for sql in migration(&mut dice, &format!("m{number}")).split("; ") {
                        while !commits(sql).await {}
                    }
                }
                migrators.set(migrators.get() - 1);
            }
            while migrators.get() > 0 {
                let statements = [0; 3].map(|_| statement(&mut dice));
                commits(&format!("begin; {}; commit", statements.join("; "))).await;
                client.rows("rollback").await;
            }
        };
        join_all((0..8).map(work)).await;
        assert_converged(cluster).await;
    });
}
