//! What one session does, or one database lacks, harms no other and passes in no silence.

use rowhome_tests::cluster::{clients, code, on_own_cluster, on_shared_cluster, outcome, rows, value};
use testbed::{ADMIN, APP, wait_until};

use crate::sized;

const AS_APPLIER: &str = "set session_replication_role = replica; set rowhome.applier = 'on'";

#[test]
fn a_revoke_holds_while_the_applier_lifts_the_tables_privileges() {
    on_shared_cluster(async |shared| {
        let [eu, us, _] = shared.clients().await;
        rows(&shared.cluster.sites[0].connect(ADMIN).await.unwrap(), "create role auditor").await;
        let table = "create table audit (id serial primary key, n int); revoke update, delete on audit from app;
            create table forced (id serial primary key); create policy open on forced using (true);
            alter table forced enable row level security, force row level security";
        rows(&eu, table).await;
        let writes = async {
            loop {
                rows(&us, "insert into audit default values; insert into forced default values").await;
            }
        };
        let grants = async {
            for _ in 0..4 {
                for (change, right) in
                    [("grant select on audit, forced to", "t|t"), ("revoke select on audit, forced from", "f|f")]
                {
                    rows(&eu, &format!("begin; {change} auditor; select pg_sleep(0.1); commit")).await;
                    let may = "select has_table_privilege('auditor', 'audit', 'select'), has_table_privilege('auditor', 'forced', 'select')";
                    assert_eq!(value(&eu, may).await, right);
                }
            }
        };
        tokio::select! { () = writes => {}, () = grants => {} }
        rows(&us, "select").await;
    });
}

#[test]
fn a_sessions_timeouts_end_no_other_session() {
    on_own_cluster(120, "", async |cluster, _| {
        let [bystander, ..] = clients(cluster).await;
        rows(&bystander, "create table t (id serial primary key); insert into t default values").await;
        let timeouts = "select name from pg_settings where name ~ '^(statement|lock|transaction|idle.*)_timeout$'";
        for name in rows(&bystander, timeouts).await {
            for (level, milliseconds) in [("read committed", 1), ("read committed", 60), ("serializable", 60)] {
                let client = cluster.sites[0].connect(APP).await.unwrap();
                let write = format!(
                    "set {name} = {milliseconds}; begin isolation level {level}; insert into t default values; commit"
                );
                let _ = outcome(&client, &write).await;
                let write = format!("set {name} = {milliseconds}; insert into t default values");
                let _ = outcome(&client, &write).await;
                assert_eq!(code(&bystander, "insert into t default values").await, "ok", "{write}");
            }
        }
        let log = std::fs::read_to_string(&cluster.sites[0].log).unwrap();
        assert!(!log.contains("did not commit in its own connection"), "{log}");

        // A kind of constraint from a later PostgreSQL.
        let direct = cluster.sites[0].database.connect(ADMIN, APP).await.unwrap();
        rows(&bystander, "create table later (id int constraint odd unique)").await;
        rows(&direct, "update pg_constraint set contype = 'z' where conname = 'odd'").await;
        assert_eq!(code(&bystander, "alter table later add v int").await, "0A000");
        rows(&direct, &format!("{AS_APPLIER}; select pg_rowhome.sync_all(false)")).await;
        assert_eq!(code(&bystander, "insert into later values (1)").await, "0A000");

        // A change that comes out otherwise in one region stops that region by name.
        rows(&bystander, "create table source (a int)").await;
        rows(&cluster.sites[2].connect(APP).await.unwrap(), "table source").await;
        let direct = cluster.sites[2].database.connect(ADMIN, APP).await.unwrap();
        rows(&direct, &format!("{AS_APPLIER}; alter table source alter a type text")).await;
        rows(&bystander, "create table twin (like source)").await;
        let says = async || {
            Ok(std::fs::read_to_string(&cluster.sites[2].log)?.contains("public.twin otherwise").then_some(()))
        };
        wait_until("it raises an alarm", says).await.unwrap();
    });
}

#[test]
fn a_large_row_is_written_and_updated_in_every_region() {
    on_shared_cluster(async |shared| {
        let ([eu, us, ap], megabytes) = (shared.clients().await, sized(4, 100));
        let body = format!("repeat(md5('x'), {})", megabytes << 15);
        rows(
            &eu,
            &format!("create table big (id int primary key, n int, body text); insert into big values (1, 0, {body})"),
        )
        .await;
        rows(&us, "update big set n = 1").await;
        assert_eq!(value(&ap, &format!("select n, body = {body} from big")).await, "1|t");
    });
}
