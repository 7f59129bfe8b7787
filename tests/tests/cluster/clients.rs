//! Real drivers, each connected to all three regions at once. Their programs are in `tests/clients`.

use rowhome_tests::cluster::{on_shared_cluster, run};
use testbed::{APP, tool};

pub const CLIENTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/clients");
pub const PYTHON: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../target/venv/bin/python");

fn succeeds(program: &str, options: &[&str], file: &str) {
    on_shared_cluster(async |shared| {
        let rest: Vec<_> = [format!("{CLIENTS}/{file}")]
            .into_iter()
            .chain(shared.cluster.sites.iter().map(|site| site.url(APP)))
            .collect();
        let arguments: Vec<_> = options.iter().copied().chain(rest.iter().map(String::as_str)).collect();
        assert_eq!(run(program, &arguments).await, "ok\n");
    });
}

#[test]
fn psycopg() {
    succeeds(PYTHON, &["-B"], "with_psycopg.py");
}

#[test]
fn asyncpg() {
    succeeds(PYTHON, &["-B"], "with_asyncpg.py");
}

#[test]
fn django() {
    succeeds(PYTHON, &["-B"], "with_django.py");
}

#[test]
fn jdbc() {
    succeeds("java", &["-cp", "/usr/share/java/postgresql.jar"], "Jdbc.java");
}

#[test]
fn psql() {
    on_shared_cluster(async |shared| {
        let psql = async |region: usize, commands: &[&str]| {
            let url = shared.cluster.sites[region].url(APP);
            let options = [&url, "-XAtq", "-v", "ON_ERROR_STOP=1", "-v", "ON_ERROR_ROLLBACK=on"];
            let arguments: Vec<_> =
                options.into_iter().chain(commands.iter().flat_map(|command| ["-c", command])).collect();
            run(tool("psql").unwrap(), &arguments).await
        };
        psql(0, &["create table t (id int primary key, v int)", "insert into t values (0, 0)"]).await;
        let work = async |region: usize| {
            let copy = format!("\\copy t from program 'echo {},7' csv", region + 1);
            psql(region, &["begin", "update t set v = v + 1 where id = 0", "commit", &copy]).await
        };
        tokio::join!(work(0), work(1), work(2));
        assert_eq!(psql(1, &["copy (table t order by id) to stdout csv"]).await, "0,3\n1,7\n2,7\n3,7\n");
        assert_eq!(psql(2, &["\\dt"]).await, "public|t|table|app\n");
        assert!(!psql(2, &["\\d t"]).await.contains("rowhome"));
    });
}

#[test]
fn tokio_postgres() {
    on_shared_cluster(async |shared| {
        let [eu, us, ap] = shared.clients().await;
        eu.batch_execute("create table t (k text primary key, v int8); insert into t values ('é', 0)").await.unwrap();
        let work = async |client: &tokio_postgres::Client| {
            let add = client.prepare("update t set v = v + $1 where k = $2 returning v").await.unwrap();
            let pipelined =
                (0..10).map(|_| async { client.query_one(&add, &[&1i64, &"é"]).await.unwrap().get::<_, i64>(0) });
            futures_util::future::join_all(pipelined).await
        };
        let mut seen = <[_; 3]>::from(tokio::join!(work(&eu), work(&us), work(&ap))).concat();
        seen.sort();
        assert_eq!(seen, (1..=30).collect::<Vec<_>>());

        // After a migration elsewhere, an old statement gets the server's own error at most, and a new one works.
        let old = us.prepare("select * from t").await.unwrap();
        eu.batch_execute("alter table t add w int default 5").await.unwrap();
        assert_eq!(us.query(&old, &[]).await.unwrap_err().code().unwrap().code(), "0A000");
        assert_eq!(us.query_one("select * from t", &[]).await.unwrap().get::<_, i32>("w"), 5);
    });
}
