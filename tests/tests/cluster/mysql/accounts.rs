//! Accounts, roles and grants that are made through a sidecar; and the read lock on all tables, which stops them too.

use std::time::Duration;

use mysql_async::Conn;
use rowhome_tests::cluster::mysql::{Client, assert_converged, clients, on_own_cluster};
use rowhome_tests::cluster::until_waiting;
use testbed::{ADMIN, Cluster, Mysql, mysql_options};

async fn log_in(port: u16, user: &str, password: &str) -> Option<Client> {
    Conn::new(mysql_options(port, user, password).db_name(None::<&str>)).await.ok().map(Client::new)
}

/// All that each server shows of the users' accounts.
async fn assert_same_accounts(cluster: &Cluster<Mysql>) -> String {
    assert_converged(cluster).await;
    let mut shown = Vec::new();
    for site in &cluster.sites {
        let (server, mut lines) = (Client::direct(&site.database).await, Vec::new());
        let users = "select concat(quote(user), if(host = '', '', concat('@', quote(host)))) from mysql.user";
        for name in server.rows(&format!("{users} where user like 't\\_%' order by 1")).await {
            lines.extend(server.rows(&format!("show grants for {name}")).await);
            lines.extend(server.outcome(&format!("show create user {name}")).await.map(|it| it.0).unwrap_or_default());
        }
        // MariaDB lists columns in no fixed order. MySQL shows a lifted limit until it next loads its accounts.
        shown.push(lines.join("\n").replace("(`v`, `id`)", "(`id`, `v`)").replace(" WITH MAX_USER_CONNECTIONS 0", ""));
    }
    assert!(shown.iter().all(|lines| *lines == shown[0]), "{shown:#?}");
    shown.remove(0)
}

#[test]
fn accounts_reach_every_region_and_every_copy() {
    on_own_cluster(0, "", async |cluster, _| {
        let admin = Client::new(cluster.sites[1].connect(ADMIN).await.unwrap());
        let ([app, ..], is_mariadb) = (clients(cluster).await, cluster.sites[0].database.is_mariadb);
        let ports = Vec::from_iter(cluster.sites.iter().map(|site| site.port));
        app.rows("create table t (id int primary key, v int, secret int); insert into t values (1, 2, 3)").await;
        assert_eq!(app.code("create user t_sneak").await, "1227");

        admin.rows("create user t_ann identified by 'first-Secret'; grant select (id, v) on t to t_ann").await;
        for port in &ports {
            let ann = log_in(*port, "t_ann", "first-Secret").await.unwrap();
            assert_eq!(ann.value("select v from app.t").await, "2");
            assert_eq!(ann.code("select secret from app.t").await, "1143");
        }
        let ann = log_in(ports[2], "t_ann", "first-Secret").await.unwrap();
        // An index that needs no rehearsal needs its privilege all the same.
        ann.rows("use app").await;
        assert_eq!(ann.code("create index by_v on t (v)").await, "1142");
        assert_eq!(ann.code("alter table t add index by_v (v)").await, "1142");
        ann.rows(if is_mariadb {
            "set password = password('second-Secret')"
        } else {
            "set password = 'second-Secret'"
        })
        .await;
        assert!(log_in(ports[0], "t_ann", "first-Secret").await.is_none());
        admin.rows("revoke select (v) on t from t_ann").await;
        assert_eq!(ann.code("select v from app.t").await, "1143");

        let for_ann = if is_mariadb { "for t_ann" } else { "to t_ann" };
        admin.rows("create role t_writer; grant all on app.* to t_writer; grant t_writer to t_ann").await;
        admin.rows(&format!("set default role t_writer {for_ann}; revoke delete on app.* from t_writer")).await;
        let ann = log_in(ports[0], "t_ann", "second-Secret").await.unwrap();
        ann.rows("update app.t set v = 5; create definer = current_user sql security invoker view app.mine as select v from app.t").await;
        assert_eq!(ann.code("delete from app.t").await, "1142");

        admin.rows("create user 't_o''dd'@'10.%' with max_user_connections 3 account lock; create user t_gone").await;
        admin.rows("alter user 't_o''dd'@'10.%' with max_user_connections 0 account unlock").await;
        admin.rows("grant process on *.* to t_gone with grant option; rename user t_gone to t_bob").await;
        // MariaDB makes the one that is new, and MySQL makes neither.
        assert_eq!(admin.code("create user t_ann, t_half").await, "1396");
        let refusal = admin.outcome("grant file on *.* to t_bob").await.unwrap_err();
        assert!(refusal.0 == "1235" && refusal.1.contains("need FILE"), "{refusal:?}");
        let shown = assert_same_accounts(cluster).await;
        assert!(shown.contains("t_o'dd") && !shown.contains("t_gone") && !shown.contains("FILE"), "{shown}");
        assert_eq!(shown.contains("t_half"), is_mariadb);
        cluster.sites[0].command(&["verify"]).await.unwrap();

        // A copy undoes what was done to them on one server, and brings sequences too.
        if is_mariadb {
            app.rows("create sequence s nocache; create table u (id int default nextval(s)); insert into u values ()")
                .await;
        }
        admin.rows("drop user t_bob").await;
        assert_converged(cluster).await;
        let direct = Client::direct(&cluster.sites[2].database).await;
        direct.rows("drop user t_ann; create user t_bob; grant delete on app.* to t_writer").await;
        cluster.sites[2].command(&["repair", "--from", "eu"]).await.unwrap();
        cluster.wait_until_ready().await.unwrap();
        let shown = assert_same_accounts(cluster).await;
        assert!(shown.contains("t_ann") && !shown.contains("t_bob"), "{shown}");
        cluster.sites[0].command(&["verify"]).await.unwrap();
        let ann = log_in(ports[2], "t_ann", "second-Secret").await.unwrap();
        assert_eq!(ann.value("select v from app.mine").await, "5");
        if is_mariadb {
            assert_eq!(ann.value("select nextval(app.s)").await, "2");
        }

        // One region's sidecar could not follow.
        direct.rows("revoke create user on *.* from sidecar").await;
        assert_eq!(admin.code("drop role t_writer").await, "1235");
        direct.rows("grant create user on *.* to sidecar").await;
        admin.rows("drop role t_writer").await;
        assert!(!assert_same_accounts(cluster).await.contains("GRANT `t_writer`"));

        // On MariaDB its default role is left, and cannot be set again.
        direct.rows("drop user t_ann").await;
        cluster.sites[2].command(&["repair", "--from", "us"]).await.unwrap();
        cluster.wait_until_ready().await.unwrap();
        assert!(log_in(ports[2], "t_ann", "second-Secret").await.is_some());
        admin.rows("drop view mine; drop user t_ann").await;

        // A change that is cut off before it is logged is undone, though its sidecar is killed.
        let direct = Client::direct(&cluster.sites[1].database).await;
        let blocker = Client::direct(&cluster.sites[1].database).await;
        blocker.rows("lock tables mysql.db read").await;
        let cut_off = async {
            while direct.value("select count(*) from rowhome.intent").await == "0" {
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
            cluster.set_cut_off(1, true);
            blocker.rows("unlock tables").await;
            while direct.value("select count(*) from mysql.user where user = 't_lost'").await == "0" {
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
            cluster.sites[1].sidecar = None;
        };
        assert_ne!(tokio::join!(admin.code("create user t_lost"), cut_off).0, "ok");
        cluster.set_cut_off(1, false);
        cluster.sites[1].start_sidecar().unwrap();
        cluster.wait_until_ready().await.unwrap();
        assert_same_accounts(cluster).await;
    });
}

#[test]
fn a_read_lock_on_all_tables_stops_writers_everywhere() {
    on_own_cluster(0, "", async |cluster, _| {
        let ([eu, us, ap], sites) = (clients(cluster).await, &cluster.sites);
        let admin = async || Client::new(sites[1].connect(ADMIN).await.unwrap());
        let (dump, worker, migration) = (admin().await, admin().await, admin().await);
        eu.rows("create table t (id int primary key); insert into t values (1)").await;
        assert_eq!(us.code("flush tables with read lock").await, "1227");
        dump.rows("flush tables with read lock; start transaction with consistent snapshot").await;
        assert_eq!(dump.code("insert into t values (9)").await, "1223");
        let snapshots = async {
            tokio::join!(until_waiting(&sites[0], 1), until_waiting(&sites[1], 2));
            assert_eq!(ap.value("select count(*) from t").await, "1");
            worker.rows("start transaction with consistent snapshot").await;
            assert_eq!(worker.value("show tables").await, "t");
            dump.rows("unlock tables").await;
        };
        let writes = [(&eu, "insert into t values (2)"), (&us, "insert into t values (3)")];
        let writes = futures_util::future::join_all(writes.map(|(client, sql)| client.rows(sql)));
        tokio::join!(writes, migration.rows("create table later (id int)"), snapshots);
        for (client, count) in [(dump, "1"), (worker, "1"), (ap, "3")] {
            assert_eq!(client.value("select count(*) from t").await, count);
        }
    });
}
