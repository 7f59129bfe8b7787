//! Transactions whose locks keep another region's commit or schema change waiting.

use mysql_async::prelude::Queryable;
use rowhome_tests::cluster::mysql::{Client, clients, on_own_cluster, on_shared_cluster};
use testbed::{APP, wait_until};

use crate::migrations::unless_stuck;

#[test]
fn whoever_keeps_a_schema_change_waiting_is_evicted() {
    on_own_cluster(0, "", async |cluster, _| {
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
            let (holder, bystander) = (connect().await, connect().await);
            holder.rows(&format!("begin; select * from {read}")).await;
            bystander.rows("begin; select * from other").await;
            eu.rows(&format!("{change}; create table later (id int primary key); drop table later")).await;
            assert_eq!(unless_stuck(us.rows("show tables like 'later'")).await, [""; 0], "{change}");
            assert_eq!(bystander.code("commit").await, "ok", "{change}");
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

#[test]
fn a_delete_in_a_small_table_is_applied_past_an_open_transaction_on_another_row() {
    on_shared_cluster(async |shared| {
        let ([eu, us, _], [_, reader, _]) = (shared.clients().await, shared.clients().await);
        eu.rows("create table t (id int primary key, v int); insert into t values (1, 0), (2, 0), (3, 0), (4, 0)")
            .await;
        us.rows("begin; update t set v = 1 where id = 4").await;
        eu.rows("delete from t where id in (1, 2, 3)").await;
        assert_eq!(unless_stuck(reader.rows("select * from t")).await, ["4|0"]);
        assert_eq!(us.code("commit").await, "ok");
    });
}
