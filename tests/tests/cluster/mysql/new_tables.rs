//! A plain CREATE TABLE is tried in place on MariaDB. One that does not commit must leave nothing.

use rowhome_tests::cluster::mysql::{Client, assert_converged, clients, on_own_cluster};
use testbed::{APP, wait_until};

#[test]
fn a_table_that_does_not_commit_is_taken_back() {
    on_own_cluster(10, "", async |cluster, _| {
        let [eu, us, _] = clients(cluster).await;
        let direct = Client::direct(&cluster.sites[0].database).await;
        eu.rows("create table heap (v int, key (v)); create table taken (id int primary key)").await;
        us.rows("select * from taken").await;
        let tables =
            "select group_concat(table_name order by 1) from information_schema.tables where table_schema = 'app'";
        for (sql, code) in [
            ("create table t (id int primary key, id int)", "1060"),
            ("create table t (v int, foreign key (v) references taken (id) on delete set null)", "1235"),
            ("set session transaction read only; create table t (id int primary key)", "1792"),
        ] {
            let client = Client::new(cluster.sites[0].connect(APP).await.unwrap());
            assert_eq!([client.code(sql).await, direct.value(tables).await], [code, "heap,taken"], "{sql}");
        }
        direct.rows("create table stray (id int primary key)").await;
        assert_eq!(eu.code("create table if not exists stray (id int primary key)").await, "1235");
        assert_ne!(eu.code("create table t (id int primary key, foreign key (id) references stray (id))").await, "ok");
        direct.rows("drop table stray").await;
        assert_converged(cluster).await;
        if !direct.value("select version()").await.contains("MariaDB") {
            return;
        }

        // A crash before its commit in the database. The log has it by then.
        let pause = "create trigger rowhome.pause before delete on rowhome.intent for each row if old.id = 4 then do sleep(600); end if";
        direct.rows(pause).await;
        let crash = async {
            let paused = "select id from information_schema.processlist where state = 'User sleep'";
            wait_until("it pauses", async || Ok(direct.rows(paused).await.pop())).await.unwrap();
            cluster.sites[0].sidecar = None;
            cluster.sites[0].database.kill();
        };
        tokio::join!(eu.code("create table kid (id int primary key, foreign key (id) references taken (id))"), crash);
        let site = &mut cluster.sites[0];
        site.database.start_with(&[]).await.unwrap();
        Client::direct(&site.database).await.rows("drop trigger rowhome.pause").await;
        site.start_sidecar().unwrap();
        cluster.wait_until_ready().await.unwrap();
        let [eu, us, _] = clients(cluster).await;
        eu.rows("insert into taken values (1); insert into kid values (1)").await;
        assert_eq!(us.code("delete from taken").await, "1451");

        // A region that loses its lead meanwhile, while another makes a table of that name.
        let direct = Client::direct(&cluster.sites[0].database).await;
        direct.rows("create trigger rowhome.pause after insert on rowhome.intent for each row if new.id = 4 then do get_lock('pause', 600), release_lock('pause'); end if; do get_lock('pause', 0)").await;
        let rival = async {
            let paused = "select id from information_schema.processlist where state = 'User lock'";
            wait_until("it pauses", async || Ok(direct.rows(paused).await.pop())).await.unwrap();
            cluster.set_cut_off(0, true);
            us.rows("create table if not exists same (id int primary key); insert into same values (7)").await;
            cluster.set_cut_off(0, false);
            direct.rows("do release_lock('pause')").await;
        };
        let (outcome, ()) = tokio::join!(eu.code("create table same (id int primary key, lost int)"), rival);
        assert_ne!(outcome, "ok");
        cluster.wait_until_ready().await.unwrap();
        assert_eq!(clients(cluster).await[0].rows("select * from same").await, ["7"]);
        direct.rows("drop trigger rowhome.pause").await;
        assert_converged(cluster).await;
    });
}

#[test]
fn a_first_child_leaves_its_parents_triggers_and_is_heeded_all_the_same() {
    on_own_cluster(10, "", async |cluster, _| {
        let [eu, us, ap] = clients(cluster).await;
        let direct = Client::direct(&cluster.sites[1].database).await;
        let triggers =
            "select trigger_name from information_schema.triggers where event_object_table = 'parent' order by 1";
        eu.rows("create table parent (id int primary key); insert into parent values (1), (2)").await;
        us.rows("delete from parent where id = 2").await;
        let before = direct.rows(triggers).await;
        eu.rows("create table child (id int primary key, foreign key (id) references parent (id))").await;
        ap.rows("begin; insert into child values (1)").await;
        let (deleted, _) =
            tokio::join!(us.code("delete from parent where id + 0 = 1"), ap.rows("do sleep(0.3); commit"));
        assert_eq!((deleted, direct.rows(triggers).await), ("1451".into(), before));
        assert_converged(cluster).await;
    });
}
