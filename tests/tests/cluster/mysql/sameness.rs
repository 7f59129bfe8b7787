//! What `verify` finds beside rows, and formulas and schema changes that other regions would make otherwise.

use rowhome_tests::cluster::mysql::{Client, clients, on_own_cluster, on_shared_cluster};
use testbed::wait_until;

use crate::life::has_logged;

#[test]
fn verify_names_each_kind_of_definition_that_differs() {
    on_shared_cluster(async |shared| {
        let [eu, ..] = shared.clients().await;
        eu.rows(
            "create table p (id int primary key); create table t (id int primary key, v int, constraint low check (v < 9));
            create view seen as select v from t; create procedure forget() delete from t;
            create trigger doubled before insert on t for each row set new.v = new.v * 2",
        )
        .await;
        shared.on_every_server("create role reader; grant select on app.* to reader; create user guest").await;
        let verify = async || shared.cluster.sites[0].command(&["verify"]).await;
        verify().await.unwrap();
        let direct = Client::direct(&shared.cluster.sites[1].database).await;
        direct
            .rows(
                "grant reader to guest; grant update (v) on app.t to reader; create index by_v on t (v);
                alter table t drop constraint low; alter table t add constraint parent foreign key (id) references p (id);
                alter view seen as select id from t; alter procedure forget sql security invoker; drop trigger doubled",
            )
            .await;
        let report = verify().await.unwrap_err().to_string();
        let things = "grants guest; grants reader; index app.t.by_v; constraint app.t.low; constraint app.t.parent; \
            view app.seen; procedure app.forget; trigger app.doubled";
        things.split("; ").for_each(|thing| assert!(report.contains(thing), "{thing}: {report}"));
        shared.on_every_server("drop user guest; drop role reader").await;
        shared.cluster.sites[1].command(&["repair", "--from", "eu"]).await.unwrap();
        verify().await.unwrap();
    });
}

#[test]
fn what_follows_from_a_setting_that_stays_behind_is_refused() {
    on_shared_cluster(async |shared| {
        let ([eu, us, _], is_mariadb) = (shared.clients().await, shared.plain.is_mariadb);
        eu.rows(
            "create table t (id int primary key, d date, n int as (to_days(d)) stored, w int as (week(d, 0)) stored)",
        )
        .await;
        us.rows("insert into t (id, d) values (1, '2031-01-01')").await;
        assert_eq!(eu.value("select n, w from t").await, "741808|0");
        if is_mariadb {
            eu.rows("set column_compression_threshold = 7; create table plain (id int primary key)").await;
            let (code, message) = eu
                .outcome("set innodb_compression_default = 1; create table packed (id int primary key)")
                .await
                .unwrap_err();
            assert!(code == "1235" && message.contains("innodb_compression_default"), "{message}");
            // No literal stands for the shape that a new column gives old rows.
            us.rows("alter table t add p point not null; update t set d = '2031-01-02'").await;
            assert_eq!(eu.value("select n, length(p) from t").await, "741809|0");
        } else {
            eu.rows("create table share (id int primary key, a int, q decimal(30, 20) as (a / 3) stored)").await;
            let hinted = "insert /*+ set_var(div_precision_increment = 20) */ into share (id, a) values (1, 1)";
            assert!(["ok", "1235"].contains(&&eu.code(hinted).await[..]));
        }
    });
}

#[test]
fn a_schema_change_that_comes_out_otherwise_stops_its_region_until_it_is_mended() {
    on_own_cluster(0, "", async |cluster, _| {
        let ([eu, us, _], direct) = (clients(cluster).await, Client::direct(&cluster.sites[1].database).await);
        eu.rows("alter database app character set utf8mb4 collate utf8mb4_bin").await;
        us.rows("create table first (id int primary key)").await;
        direct.rows("alter database app collate utf8mb4_general_ci").await;
        eu.rows("create table names (name varchar(9) primary key); insert into names values ('a'), ('A')").await;
        let says = async || Ok(has_logged(&cluster.sites[1], "app.names with other columns").then_some(()));
        wait_until("it raises an alarm", says).await.unwrap();
        direct.rows("alter table app.names convert to character set utf8mb4 collate utf8mb4_bin").await;
        cluster.wait_until_ready().await.unwrap();
        assert_eq!(clients(cluster).await[1].value("select name from names order by 1").await, "A a");
    });
}
