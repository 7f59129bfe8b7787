//! What earlier releases stored. Each fixture is one region's `data_dir` after a few transactions, and its side tables
//! from before them, so every entry is read and applied again. Those that are named for a commit come from that release.

use rowhome_tests::cluster::either::{Engine, ask, client, on_regions};
use rowhome_tests::cluster::redis::Client;
use rowhome_tests::cluster::{binary, on_own_servers, run};
use testbed::{ADMIN, Cluster, Mysql, Postgres, Process, Redis, wait_until};

const NEWER_POSTGRES: &str = "update pg_rowhome.identity set format = 99";
const NEWER_MYSQL: &str = "update rowhome.state set format = 99";
/// After a transaction in chunks, a cascade, `CREATE TABLE AS`, and an update in a table with no key.
const BESIDE_KEPT: [(&str, &str); 3] = [
    ("select * from seen", "40|800000|201"),
    ("select id, coalesce(v, 'none') from keyless order by id", "1|none 6|changed"),
    ("begin; insert into child (parent) values (6); select count(*) from child where id > 201; rollback", "1"),
];

fn opens<E: Engine>(fixture: &str, more: &[(&str, &str)], newer: &str) {
    let fixture = format!("{}/fixtures/{fixture}", env!("CARGO_MANIFEST_DIR"));
    on_regions::<E>(&["eu"], "", async |cluster, _| {
        let site = &mut cluster.sites[0];
        std::fs::create_dir(&site.data_dir).unwrap();
        run("tar", &["-xzf", &format!("{fixture}/data_dir.tar.gz"), "-C", site.data_dir.to_str().unwrap()]).await;
        let side_tables = std::fs::read_to_string(format!("{fixture}/side_tables.sql")).unwrap();
        let functions = std::fs::read_to_string(format!("{fixture}/functions.sql")).unwrap_or_default();
        ask(&site.database.direct(ADMIN).await, &(side_tables + &functions)).await;
        for rows in ["1|one|7 6|changed|7", "1|one|7 6|changed|7 16|6|7"] {
            cluster.start_sidecars().await.unwrap();
            let eu = client(&cluster.sites[0]).await;
            let stored = ask(
                &eu,
                "select * from kept order by id; insert into kept (id, v) select max(id) + 10, max(id) from kept",
            )
            .await;
            assert_eq!(stored, rows);
            for (question, answer) in more {
                assert_eq!(ask(&eu, question).await, *answer);
            }
        }

        let site = &mut cluster.sites[0];
        site.sidecar = None;
        ask(&site.database.direct(ADMIN).await, newer).await;
        site.start_sidecar().unwrap();
        assert!(!wait_until("it stops", async || Ok(site.sidecar.as_mut().and_then(Process::outcome))).await.unwrap());
        assert!(std::fs::read_to_string(&site.log).unwrap().contains("the side tables have format 99"));
    });
}

#[test]
fn log_format_1_opens_with_postgres_side_tables_1() {
    opens::<Postgres>("log-1-postgres-1", &[], NEWER_POSTGRES);
}

#[test]
fn log_format_2_opens_with_mysql_side_tables_1() {
    opens::<Mysql>("log-2-mysql-1", &[], NEWER_MYSQL);
}

#[test]
fn log_format_2_opens_with_redis_side_tables_1() {
    redis_opens("log-2-redis-1", 149228, "1", "a c e", 1797854335989);
}

#[test]
fn what_9b8dd25_stored_on_postgres_opens() {
    opens::<Postgres>("9b8dd25-postgres", &BESIDE_KEPT, NEWER_POSTGRES);
}

#[test]
fn what_9b8dd25_stored_on_mysql_opens() {
    opens::<Mysql>("9b8dd25-mysql", &BESIDE_KEPT, NEWER_MYSQL);
}

#[test]
fn what_9b8dd25_stored_on_redis_opens() {
    redis_opens("9b8dd25-redis", 256382, "nil", "a d e", 1798218049114);
}

/// What its entries drew by chance and by the clock must come out as it did then.
fn redis_opens(fixture: &str, drawn: u32, gone: &str, left: &str, time: u64) {
    let fixture = format!("{}/fixtures/{fixture}", env!("CARGO_MANIFEST_DIR"));
    on_own_servers(async |folder| {
        let mut cluster = Cluster::<Redis>::prepare(&binary(), folder, Default::default(), "", &["eu"]).await.unwrap();
        let (site, mut direct) = (&cluster.sites[0], Client::direct(&cluster.sites[0].database).await);
        std::fs::create_dir(&site.data_dir).unwrap();
        run("tar", &["-xzf", &format!("{fixture}/data_dir.tar.gz"), "-C", site.data_dir.to_str().unwrap()]).await;
        // First on an empty server, which tells this machine's kind, and then on the stored side tables.
        for _ in 0..2 {
            cluster.start_sidecars().await.unwrap();
            let stored = format!(
                "mget flushed kept chance gone | expiretime kept | sort set alpha => [nil 1 {drawn} {gone}] | 4000000000 | [{left}]
                xrange stream - + | select 2 | lrange list 0 -1 => [[{time}-0 [f v]]] | OK | [a]"
            );
            Client::of(&cluster.sites[0]).await.play(&stored).await;
            cluster.sites[0].sidecar = None;
            let kind = direct.ask("select 15 | hget rowhome:state kind | flushall").await;
            let side_tables = std::fs::read_to_string(format!("{fixture}/side_tables.redis")).unwrap();
            direct.play(&side_tables.replace("KIND", kind.split(" | ").nth(1).unwrap())).await;
        }
        let site = &mut cluster.sites[0];
        direct.play("hset rowhome:state format 99 => 0").await;
        site.start_sidecar().unwrap();
        assert!(!wait_until("it stops", async || Ok(site.sidecar.as_mut().and_then(Process::outcome))).await.unwrap());
        assert!(std::fs::read_to_string(&site.log).unwrap().contains("the side tables have format 99"));
    });
}
