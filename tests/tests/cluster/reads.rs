//! Fresh reads, local reads with their token, and notifications.

use std::time::Duration;

use rowhome_tests::cluster::either::{Engine, ask, client, on_regions};
use rowhome_tests::cluster::{
    Raw, clients, code, message, on_own_cluster, on_shared_cluster, rows, until_waiting, value,
};
use testbed::{ADMIN, APP, REGIONS, wait_until};

#[test]
fn an_acknowledged_write_is_seen_everywhere_at_once() {
    on_shared_cluster(async |shared| {
        let clients = shared.clients().await;
        rows(
            &clients[0],
            "create table parent (id int primary key, v int); create table child (parent int references parent)",
        )
        .await;
        for id in 0..60 {
            let [writer, reader, other] = [0, 1, 2].map(|offset| &clients[(id + offset) % 3]);
            rows(writer, &format!("insert into parent values ({id}, {id})")).await;
            let queries = [format!("select v from parent where id = {id}"), "select max(v) from parent".into()];
            assert_eq!(value(reader, &queries[id % 2]).await, id.to_string());
            rows(other, &format!("insert into child values ({id})")).await;
        }
    });
}

#[test]
fn local_reads_work_in_a_cut_off_region_and_a_token_carries_own_writes() {
    on_own_cluster(20, "", async |cluster, _| {
        let [eu, _, fresh] = clients(cluster).await;
        rows(&eu, "create table t (v int); insert into t values (1); alter role app set rowhome.reads = 'local'").await;
        assert_eq!(value(&fresh, "select v from t").await, "1");

        cluster.set_cut_off(2, true);
        rows(&eu, "update t set v = 2").await;
        let token = value(&eu, "show rowhome.position").await;
        let local = cluster.sites[2].connect(APP).await.unwrap();
        assert_eq!(value(&local, "select v, current_setting('rowhome.reads') from t").await, "1|local");
        assert_eq!(code(&local, "update t set v = 3").await, "40001");
        assert_eq!(code(&fresh, "select v from t").await, "40001");
        assert_eq!(value(&fresh, "set rowhome.reads = 'local'; select v from t").await, "1");

        rows(&local, &format!("set rowhome.after = '{token}'")).await;
        assert_eq!(code(&local, "select v from t").await, "40001");
        cluster.set_cut_off(2, false);
        let first_answer =
            wait_until("it is linked again", async || Ok(local.query_one("select v from t", &[]).await.ok()));
        assert_eq!(first_answer.await.unwrap().get::<_, i32>(0), 2);

        for nonsense in ["set rowhome.after = 'soon'", "reset rowhome.after; set rowhome.reads = 'quick'"] {
            rows(&local, nonsense).await;
            assert_eq!(code(&local, "select 1").await, "22023");
        }
        rows(&cluster.sites[0].connect(ADMIN).await.unwrap(), "alter role app reset all").await;
    });
}

#[test]
fn a_local_read_does_not_go_back_when_its_database_loses_commits() {
    on_own_cluster(10, "", async |cluster, _| {
        let admin = cluster.sites[2].database.connect(ADMIN, APP).await.unwrap();
        for sql in ["alter system set wal_writer_delay = '10s'", "select pg_reload_conf()"] {
            rows(&admin, sql).await;
        }
        let clients = clients(cluster).await;
        rows(&clients[0], "create table t (id serial primary key); alter role app set rowhome.reads = 'local'").await;
        for region in [0, 2].repeat(10) {
            rows(&clients[region], "insert into t default values").await;
        }
        assert_eq!(value(&clients[2], "set rowhome.reads = 'fresh'; select count(*) from t").await, "20");

        cluster.set_cut_off(2, true);
        cluster.sites[2].database.crash().await;
        let local = wait_until("it lets clients in", async || Ok(cluster.sites[2].connect(APP).await.ok())).await;
        let local = local.unwrap();
        assert_eq!(value(&local, "select count(*), current_setting('rowhome.reads') from t").await, "20|local");

        cluster.set_cut_off(2, false);
        cluster.wait_until_ready().await.unwrap();
        // Its sequence went back with the crash, and must not give an id again.
        let insert = async || Ok(Some(code(&local, "insert into t default values").await).filter(|it| it != "40001"));
        assert_eq!(wait_until("it writes again", insert).await.unwrap(), "ok");
    });
}

fn a_statement_waits_only_for_entries_on_what_it_can_see<E: Engine>() {
    on_regions::<E>(&REGIONS, "applier_patience_ms = 60000", async |cluster, _| {
        cluster.start_sidecars().await.unwrap();
        let (eu, ap) = (client(&cluster.sites[0]).await, client(&cluster.sites[2]).await);
        let tables = "create table busy (id int primary key, v int); create table calm (id int primary key, v int);
            create table child (id int primary key, parent int, foreign key (parent) references busy (id))";
        ask(&eu, tables).await;
        ask(&eu, "insert into busy values (1, 0); insert into calm values (1, 0)").await;
        ask(&ap, "insert into busy values (2, 0); insert into child values (1, 2); delete from child").await;

        // This keeps the third region's applier from all that follows.
        let blocker = cluster.sites[2].database.direct(ADMIN).await;
        ask(&blocker, "begin; select v from busy where id = 1 for update").await;
        ask(&eu, "update busy set v = 1 where id = 1; insert into busy values (3, 0)").await;
        assert_eq!(ask(&ap, "select count(*) from calm").await, "1");
        assert_eq!(ask(&ap, "select v from busy where id = 2").await, "0");

        let (reader, writer) = (client(&cluster.sites[2]).await, client(&cluster.sites[2]).await);
        let unblock = async {
            until_waiting(&cluster.sites[2], 2).await;
            ask(&blocker, "rollback").await;
        };
        let (sum, child) = ("select sum(v) from busy", "insert into child values (1, 3)");
        assert_eq!(tokio::join!(ask(&reader, sum), ask(&writer, child), unblock).0, "1");
    });
}

rowhome_tests::on_both_engines!(a_statement_waits_only_for_entries_on_what_it_can_see);

#[test]
fn a_notification_arrives_once_everywhere_after_its_rows() {
    on_shared_cluster(async |shared| {
        let [eu, us, _] = shared.clients().await;
        let table = "create table t (id int primary key);
            create function tell() returns trigger language plpgsql as $$ begin perform pg_notify('New Row', new.id::text); return null; end $$;
            create trigger tell after insert on t for each row execute function tell()";
        rows(&eu, table).await;
        let mut listeners = Vec::new();
        for site in &shared.cluster.sites {
            let mut raw = Raw::connect(site.port, &site.database.password).await;
            raw.send(&message('Q', &[b"listen \"New Row\"\0"])).await;
            assert_eq!(raw.replies_until('Z', 1).await, ["C LISTEN\\x00", "Z I"]);
            listeners.push((raw, site.database.connect(APP, APP).await.unwrap()));
        }
        let steps = [
            (&eu, "insert into t values (1)", "1"),
            (&us, "begin; insert into t values (9); rollback; insert into t values (2)", "2"),
            (&eu, "notify \"New Row\", '2'", "2"),
            (&us, "insert into t values (3)", "3"),
        ];
        for (client, sql, expected) in steps {
            rows(client, sql).await;
            for (listener, direct) in &mut listeners {
                let (tag, body) = listener.next().await.unwrap();
                assert_eq!((tag, &body[4..]), ('A', format!("New Row\0{expected}\0").as_bytes()));
                assert_eq!(value(direct, &format!("select id from t where id = {expected}")).await, expected);
            }
        }
        assert!(tokio::time::timeout(Duration::from_millis(300), listeners[0].0.next()).await.is_err(), "an echo");
    });
}

#[test]
fn a_query_that_the_proxy_has_a_say_in_leaves_no_transaction_open() {
    on_shared_cluster(async |shared| {
        let ([eu, us, _], site) = (shared.clients().await, &shared.cluster.sites[0]);
        rows(&eu, "create table t (id int primary key, v int); insert into t values (1, 0)").await;
        let mut raw = Raw::connect(site.port, &site.database.password).await;
        // The first statement that needs the session's settings has them read, which ends a transaction too.
        raw.send(&message('Q', &[b"select 1\0"])).await;
        raw.replies_until('Z', 1).await;
        let queries = ["show rowhome.position", "select rowhome.place('move', 'eu', 't')", "show rowhome.status"];
        for (done, query) in queries.into_iter().enumerate() {
            let mut endings = Vec::new();
            for sql in [query, "update t set v = v + 1 where id = 1"] {
                raw.send(&message('Q', &[sql.as_bytes(), b"\0"])).await;
                let replies = raw.replies_until('Z', 1).await;
                endings.extend(replies.into_iter().filter(|reply| reply.starts_with(['E', 'Z'])));
            }
            let seen = value(&us, "select v from t").await;
            assert_eq!((endings.join(", "), seen), ("Z I, Z I".into(), (done + 1).to_string()), "after `{query}`");
        }
        // A message that runs nothing opens no transaction, so the proxy must open none.
        raw.send(&[message('C', &[b"Snone\0"]), message('Q', &[b"vacuum t\0"])].concat()).await;
        let replies = raw.replies_until('Z', 1).await;
        assert!(replies.iter().any(|it| it.contains("VACUUM") && it.starts_with('C')), "{replies:?}");
    });
}
