//! Large and slow transactions, and everyone else meanwhile.

use std::time::Duration;

use futures_util::SinkExt;
use futures_util::future::join_all;
use rowhome_tests::cluster::{
    assert_converged, clients, metric, on_own_cluster, on_shared_cluster, outcome, rows, until_waiting, value,
};
use testbed::{APP, Cluster, wait_until};
use tokio_postgres::Client;

use crate::sized;

fn peak_memory_mb(cluster: &Cluster, region: usize) -> u64 {
    let status =
        std::fs::read_to_string(format!("/proc/{}/status", cluster.sites[region].sidecar.as_ref().unwrap().id()))
            .unwrap();
    let line = status.lines().find(|line| line.starts_with("VmHWM")).unwrap();
    line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() >> 10
}

#[test]
fn a_large_copy_and_delete_commit_beside_small_writes() {
    let count = sized(300_000, 5_000_000);
    on_own_cluster(20, "", async |cluster, _| {
        let (loader, others) = (cluster.sites[1].connect(APP).await.unwrap(), clients(cluster).await);
        rows(&loader, "create table big (id int primary key, note text); create table small (id serial primary key)")
            .await;
        let terms = async || {
            join_all(
                cluster
                    .sites
                    .iter()
                    .map(async |site| metric(site, &format!("rowhome_term{{color=\"{}\"}}", site.name)).await),
            )
            .await
        };
        let terms_before = terms().await;
        let load = async {
            let began = std::time::Instant::now();
            let mut sink = std::pin::pin!(loader.copy_in("copy big from stdin").await.unwrap());
            for first in (0..count).step_by(10_000) {
                let lines: String = (first..first + 10_000)
                    .map(|id| format!("{id}\tthe note of row {id}, of an ordinary length\n"))
                    .collect();
                sink.send(bytes::Bytes::from(lines)).await.unwrap();
            }
            assert_eq!(sink.finish().await.unwrap(), count);
            println!("COPY of {count} rows: {:.1?}", began.elapsed());
            assert_eq!(outcome(&loader, "delete from big where id % 5 < 2").await.unwrap().1, [count / 5 * 2]);
        };
        let (mut small_writes, mut slowest) = (0, Duration::ZERO);
        let write_small = async {
            for client in others.iter().cycle() {
                let began = std::time::Instant::now();
                rows(client, "insert into small default values").await;
                (small_writes, slowest) = (small_writes + 1, slowest.max(began.elapsed()));
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
        };
        tokio::select! { () = load => {}, () = write_small => unreachable!() }
        let memory = [0, 1, 2].map(|region| peak_memory_mb(cluster, region));
        println!(
            "{small_writes} small writes, the slowest {slowest:.1?}; peak memory of the sidecars in MB: {memory:?}"
        );

        assert_converged(cluster).await;
        assert_eq!(value(&others[2], "select count(*) from big").await, (count / 5 * 3).to_string());
        assert_eq!(terms().await, terms_before, "there was an election");
    });
}

#[test]
fn a_slow_index_stalls_no_other_table() {
    on_own_cluster(10, "", async |cluster, _| {
        let [eu, us, ap] = clients(cluster).await;
        // Building the index waits, in each database, for a lock that the test holds there.
        let tables = "create table big (id int primary key); insert into big values (1); create table small (id serial primary key);
            create function gated(int) returns int immutable language plpgsql as
              'begin perform pg_sleep(0.4); while public.is_shut() loop perform pg_sleep(0.01); end loop; return $1; end'";
        rows(&eu, tables).await;
        rows(&eu, "create function is_shut() returns bool language sql as 'select exists (select from pg_locks where objid = 77)'").await;
        let gates =
            join_all(cluster.sites.iter().map(async |site| site.database.connect("admin", APP).await.unwrap())).await;
        join_all(gates.iter().map(|gate| rows(gate, "select pg_advisory_lock(77)"))).await;

        let small_writes_while_it_builds = async {
            for gate in &gates {
                let builds = "select from pg_stat_activity where wait_event = 'PgSleep'";
                wait_until("the index is being built", async || Ok(rows(gate, builds).await.pop())).await.unwrap();
                for client in [&us, &ap, &cluster.sites[0].connect(APP).await.unwrap()] {
                    rows(client, "insert into small default values; select from big").await;
                }
                rows(gate, "select pg_advisory_unlock(77)").await;
            }
        };
        tokio::join!(rows(&eu, "create index concurrently on big (gated(id))"), small_writes_while_it_builds);
        assert_eq!(value(&ap, "select count(*) from pg_indexes where tablename = 'big'").await, "2");
        assert_converged(cluster).await;

        // With a region down, it finishes all the same.
        cluster.sites[2].sidecar = None;
        rows(&us, "create index concurrently on big (gated(id + 1))").await;
        rows(&eu, "insert into big values (2)").await;
    });
}

#[test]
fn a_transaction_over_the_limit_is_refused_whole() {
    on_own_cluster(10, "max_transaction_mb = 2", async |cluster, _| {
        let [eu, us, _] = clients(cluster).await;
        rows(&eu, "create table t (id int primary key, note text)").await;
        let insert = |count| format!("insert into t select generate_series(1, {count}), repeat('x', 1000)");
        let (code, message) = outcome(&us, &insert(3000)).await.unwrap_err();
        assert!(code == "54000" && message.contains("max_transaction_mb"), "{code} {message}");
        rows(&eu, &insert(1000)).await;
        assert_eq!(value(&us, "select count(*) from t").await, "1000");
        assert_converged(cluster).await;
    });
}

#[test]
fn a_large_transaction_that_waits_for_keys_holds_no_lock_elsewhere() {
    on_shared_cluster(async |shared| {
        let [eu, us, _] = shared.clients().await;
        rows(&eu, "create table p (id int primary key, note text) partition by range (id); create table p1 partition of p default").await;
        rows(&us, "begin; insert into p1 values (5000, 'us')").await;
        let load = copy(&eu, "p", (1..9000).map(|id| format!("{id}\t{}\n", "x".repeat(200))).collect());
        let rival = async {
            until_waiting(&shared.cluster.sites[0], 1).await;
            let locked = "select count(*) from pg_locks where relation = 'p1'::regclass and pid <> pg_backend_pid()";
            rows(&us, &format!("{locked}; rollback")).await
        };
        assert_eq!(tokio::join!(load, rival), (Ok(8999), vec!["0".into()]));
    });
}

async fn copy(client: &Client, table: &str, lines: String) -> Result<u64, String> {
    let mut sink = std::pin::pin!(client.copy_in(&format!("copy {table} from stdin")).await.unwrap());
    sink.send(bytes::Bytes::from(lines)).await.unwrap();
    sink.finish().await.map_err(|error| error.code().unwrap().code().to_string())
}

#[test]
fn a_copy_waits_only_for_its_own_keys_and_then_answers_as_one_server() {
    on_shared_cluster(async |shared| {
        let [eu, us, ap] = shared.clients().await;
        rows(&eu, "create table t (id int primary key, v int); insert into t values (1, 0)").await;
        rows(&eu, "begin; update t set v = 1 where id = 1; insert into t values (5001, 0)").await;
        let lines = |first| (first..9000).step_by(2).map(|id| format!("{id}\t7\n")).collect::<String>();
        assert_eq!(copy(&us, "t", lines(2)).await, Ok(4499));
        let rival = async {
            until_waiting(&shared.cluster.sites[2], 1).await;
            rows(&eu, "commit").await
        };
        assert_eq!(tokio::join!(copy(&ap, "t", lines(3)), rival).0, Err("23505".into()));

        // The rival's write is undone, so the same data goes in at the second run.
        rows(&eu, "create table u (id int primary key references t)").await;
        rows(&eu, "begin; delete from t where id = 2").await;
        let rival = async {
            until_waiting(&shared.cluster.sites[1], 1).await;
            rows(&eu, "rollback").await
        };
        assert_eq!(tokio::join!(copy(&us, "u", "2\n4\n".into()), rival).0, Ok(2));
        assert_eq!(value(&ap, "select count(*) from t union all select sum(id) from u").await, "4501 6");
    });
}

#[test]
fn a_shift_of_many_unique_values_stalls_no_other_table() {
    on_own_cluster(10, "", async |cluster, _| {
        let [eu, us, ap] = clients(cluster).await;
        // Writing a row waits, in the other regions, for a lock that the test holds there.
        let tables = "create function is_shut() returns bool language sql as 'select exists (select from pg_locks where objid = 77)';
            create function gated(int) returns int immutable language plpgsql as
              'begin while $1 = 1000 and public.is_shut() loop perform pg_sleep(0.01); end loop; return $1; end';
            create table list (id int primary key, place int unique, note text); create index on list (gated(place));
            insert into list select n, n * 2, repeat('x', 300) from generate_series(1, 1000) n;
            create table small (id serial primary key)";
        rows(&eu, tables).await;
        assert_converged(cluster).await;
        let gate = cluster.sites[1].database.connect("admin", APP).await.unwrap();
        rows(&gate, "select pg_advisory_lock(77)").await;
        let shift = "begin; update list set place = -place; update list set place = 2 - place; commit";
        let small_writes = async {
            let waits = "select from pg_stat_activity where wait_event = 'PgSleep'";
            wait_until("the shift is being applied", async || Ok(rows(&gate, waits).await.pop())).await.unwrap();
            rows(&ap, "insert into small default values").await;
            assert_eq!(value(&us, "select count(*) from small").await, "1");
            rows(&gate, "select pg_advisory_unlock(77)").await;
        };
        tokio::join!(rows(&eu, shift), small_writes);
        assert_converged(cluster).await;
    });
}
