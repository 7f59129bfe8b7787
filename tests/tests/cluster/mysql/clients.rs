//! Real drivers and tools, each connected to all three regions at once.

use futures_util::future::join_all;
use mysql_async::prelude::Queryable;
use rowhome_tests::cluster::mysql::{Shared, alone_on_shared_cluster, on_shared_cluster};
use rowhome_tests::cluster::run;
use testbed::{APP, Server};

use super::{address, tool};
use crate::clients::{CLIENTS, PYTHON};

async fn succeeds(shared: &Shared, program: &str, options: &[&str], file: &str, with_plain: bool) {
    let urls = shared.cluster.sites.iter().map(|site| site.url(APP)).chain(with_plain.then(|| shared.plain.url(APP)));
    let rest: Vec<_> = [format!("{CLIENTS}/{file}")].into_iter().chain(urls).collect();
    let arguments: Vec<_> = options.iter().copied().chain(rest.iter().map(String::as_str)).collect();
    assert_eq!(run(program, &arguments).await, "ok\n");
}

#[test]
fn pymysql() {
    alone_on_shared_cluster(async |shared| succeeds(shared, PYTHON, &["-B"], "with_pymysql.py", true).await);
}

#[test]
fn django() {
    on_shared_cluster(async |shared| succeeds(shared, PYTHON, &["-B"], "with_django.py", false).await);
}

#[test]
fn jdbc() {
    on_shared_cluster(async |shared| {
        succeeds(shared, "java", &["-cp", "/usr/share/java/mariadb-java-client.jar"], "MariaDbJdbc.java", false).await
    });
}

#[test]
fn the_command_line_client() {
    on_shared_cluster(async |shared| {
        let client = async |region: usize, options: &[&str], sql: &str| {
            let site = &shared.cluster.sites[region];
            tool(
                "mariadb",
                &address(site.port, APP, &site.database.password),
                &[options, &["-N", APP, "-e", sql]].concat(),
            )
            .await
        };
        client(0, &[], "create table t (id int primary key, v varchar(9)); insert into t values (0, '')").await;
        // The client begins with a method that the account lacks, so the server makes it switch.
        let options: [&[&str]; 3] =
            [&["--default-auth=client_ed25519"], &["--compress"], &["--default-character-set=latin1"]];
        join_all(
            (0..3).map(|region| client(region, options[region], "begin; update t set v = concat(v, 'x'); commit")),
        )
        .await;
        assert_eq!(client(1, &[], "select * from t; show triggers; show tables").await, "0\txxx\nt\n");
        assert!(client(2, &[], "status").await.contains("Uptime"));
    });
}

#[test]
fn mysql_async() {
    on_shared_cluster(async |shared| {
        let clients = shared.clients().await;
        clients[0].rows("create table t (id int auto_increment primary key, k varchar(9) unique, v int); insert into t (k, v) values ('é', 0)").await;
        let work = async |region: usize| {
            let mut connection = clients[region].0.lock().await;
            for turn in 0..5 {
                let mut transaction = connection.start_transaction(Default::default()).await.unwrap();
                transaction.exec_drop("insert into t (k) values (?)", (format!("{region} {turn}"),)).await.unwrap();
                let id = transaction.last_insert_id();
                transaction.exec_drop("update t set v = v + ? where k = ?", (1, "É")).await.unwrap();
                transaction.commit().await.unwrap();
                connection.exec_drop("update t set v = v + ? where k = ?", (1.0, "e")).await.unwrap();
                let left: Option<(Option<u64>, i64)> =
                    connection.exec_first("select last_insert_id(), row_count()", ()).await.unwrap();
                assert_eq!(left, Some((id, 1)));
            }
        };
        join_all((0..3).map(work)).await;
        assert_eq!(clients[1].value("select count(*), sum(v) from t").await, "16|30");

        // A statement that was prepared before a migration elsewhere goes on working.
        let mut connection = clients[1].0.lock().await;
        let old = connection.prep("select * from t where k = 'e'").await.unwrap();
        clients[2].rows("alter table t add w int default 5").await;
        let row: Option<(i32, String, i32, i32)> = connection.exec_first(&old, ()).await.unwrap();
        assert_eq!(row.map(|row| row.3), Some(5));
    });
}

#[test]
fn sysbench() {
    on_shared_cluster(async |shared| {
        let sysbench = async |region: usize, options: &[&str]| {
            let site = &shared.cluster.sites[region];
            let (port, password) =
                (format!("--mysql-port={}", site.port), format!("--mysql-password={}", site.database.password));
            let fixed = [
                "oltp_read_write",
                "--mysql-host=127.0.0.1",
                "--mysql-user=app",
                "--mysql-db=app",
                "--tables=2",
                "--table-size=5000",
            ];
            run("sysbench", &[&fixed[..], &[&port, &password], options].concat()).await
        };
        sysbench(1, &["prepare"]).await;
        for report in
            join_all((0..3).map(|region| sysbench(region, &["--threads=2", "--events=30", "--time=0", "run"]))).await
        {
            assert!(report.split_whitespace().collect::<Vec<_>>().join(" ").contains("transactions: 30 "), "{report}");
        }
    });
}
