//! The sidecar as an operator meets it: starting, refusing to start, its pages, and the demo.

use std::path::Path;
use std::process::Stdio;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use rowhome_tests::cluster::{
    binary, clients, code, metric, on_own_cluster, on_own_servers, on_shared_cluster, outcome, rows, run, value,
};
use testbed::{ADMIN, APP, Process, Site, connect, tool, wait_until};
use tokio::io::{AsyncBufReadExt, BufReader};

async fn wait_for_log(site: &Site, text: &str) {
    let logged = async || Ok(std::fs::read_to_string(&site.log)?.contains(text).then_some(()));
    wait_until(&format!("region {} logs `{text}`", site.name), logged).await.unwrap();
}

async fn assert_refuses_to_start(site: &mut Site, why: &str) {
    site.start_sidecar().unwrap();
    let succeeded =
        wait_until("it stops", async || Ok(site.sidecar.as_mut().and_then(Process::outcome))).await.unwrap();
    assert!(!succeeded);
    wait_for_log(site, why).await;
}

#[test]
fn a_write_that_bypasses_the_proxy_is_refused() {
    on_shared_cluster(async |shared| {
        let site = &shared.cluster.sites[0];
        rows(&site.connect(APP).await.unwrap(), "create table t (id int primary key); insert into t values (1)").await;
        let writes = [
            "insert into t values (2)",
            "update t set id = 2",
            "delete from t",
            "truncate t",
            "alter table t add v int",
            "create index concurrently on t (id)",
            "drop table t",
            "set rowhome.open = 'x'; set rowhome.applier = 'on'; delete from t",
        ];
        for user in [APP, ADMIN] {
            let direct = site.database.connect(user, APP).await.unwrap();
            for write in writes {
                assert_eq!(code(&direct, write).await, "0A000", "{write}");
            }
            assert_eq!(value(&direct, "create temp table mine as table t; table mine").await, "1");
        }
    });
}

#[test]
fn clients_log_in_as_the_server_decides() {
    on_shared_cluster(async |shared| {
        let site = &shared.cluster.sites[1];
        let refusal = async |password, database| {
            connect(site.port, APP, password, database).await.unwrap_err().code().unwrap().clone()
        };
        assert_eq!(refusal("wrong", APP).await.code(), "28P01");
        assert_eq!(refusal(&site.database.password, "nowhere").await.code(), "3D000");
        rows(&shared.cluster.sites[0].connect(ADMIN).await.unwrap(), "create role newcomer login password 'new'").await;
        assert_eq!(
            value(&connect(site.port, "newcomer", "new", APP).await.unwrap(), "select current_user").await,
            "newcomer"
        );
    });
}

#[test]
fn the_side_table_and_the_pages_follow_the_region() {
    on_shared_cluster(async |shared| {
        let ([eu, us, _], site) = (shared.clients().await, &shared.cluster.sites[1]);
        rows(&eu, "create table labelled (id int primary key)").await;
        let (labels, commits) =
            (metric(site, "rowhome_labels").await, metric(site, "rowhome_commit_seconds_count").await);
        rows(&us, "insert into labelled values (1)").await;
        assert_eq!(
            (metric(site, "rowhome_labels").await, metric(site, "rowhome_commit_seconds_count").await),
            (labels + 2.0, commits + 1.0)
        );
        let stored =
            value(&site.database.connect(ADMIN, APP).await.unwrap(), "select count(*) from rowhome.clabel").await;
        assert_eq!(stored, (labels + 2.0).to_string());
        assert_eq!(
            metric(site, "rowhome_leads{color=\"us\"}").await + metric(site, "rowhome_read_lease{color=\"ap\"}").await,
            2.0
        );
        assert_eq!(
            (site.get("/ready").await.unwrap(), site.get("/other").await.unwrap().0),
            ((200, "ready\n".into()), 404)
        );
    });
}

/// Otherwise a start would make the capture of every table again.
#[test]
fn an_unchanged_table_counts_as_that_under_any_plan() {
    on_shared_cluster(async |shared| {
        let site = &shared.cluster.sites[0];
        let table = "create type pair as (b int, a int); alter type pair rename attribute b to c;
            create table t (id serial primary key, name text unique, p pair); alter table t alter id set statistics 5";
        rows(&site.connect(APP).await.unwrap(), table).await;
        for scan in ["bitmapscan", "indexscan"] {
            let changed =
                format!("set enable_{scan} = off; select pg_rowhome.changed_among(array['t'::regclass::oid])");
            assert_eq!(value(&site.database.connect(ADMIN, APP).await.unwrap(), &changed).await, "{}", "{scan}");
        }
    });
}

#[test]
fn the_installed_sql_passes_its_linter() {
    on_shared_cluster(async |shared| {
        let site = &shared.cluster.sites[0];
        let table =
            "create table t (id serial primary key, at date unique, up int references t); create table bare (v int)";
        rows(&site.connect(APP).await.unwrap(), table).await;
        let check = "begin; set local session_replication_role = replica; set local rowhome.applier = 'on';
            create extension plpgsql_check;
            select proname, lineno, message from pg_proc p, plpgsql_check_function_tb(p.oid,
              coalesce((select tgrelid from pg_trigger where tgfoid = p.oid limit 1), 0), fatal_errors => false,
              oldtable => (select max(tgoldtable::text) from pg_trigger where tgfoid = p.oid)::name,
              newtable => (select max(tgnewtable::text) from pg_trigger where tgfoid = p.oid)::name)
            where pronamespace::regnamespace::text ~ 'rowhome' and prolang = (select oid from pg_language where lanname = 'plpgsql')
              and level = 'error';
            rollback";
        assert_eq!(rows(&site.database.connect(ADMIN, APP).await.unwrap(), check).await, [""; 0]);
    });
}

#[test]
fn a_sidecar_that_must_not_take_part_is_kept_out() {
    on_own_cluster(10, "max_connections = 2", async |cluster, _| {
        let held = [cluster.sites[0].connect(APP).await.unwrap(), cluster.sites[0].connect(APP).await.unwrap()];
        let third = connect(cluster.sites[0].port, APP, &cluster.sites[0].database.password, APP).await;
        assert_eq!(third.unwrap_err().code().unwrap().code(), "53300");

        let site = &mut cluster.sites[2];
        site.edit_config("cluster_secret = \"", "cluster_secret = \"other").unwrap();
        site.start_sidecar().unwrap();
        wait_for_log(site, "`cluster_secret` differs").await;
        rows(&held[0], "create table t (id int)").await;
        assert_eq!(site.get("/ready").await.unwrap().0, 503);
        assert_eq!(value(&site.database.connect(APP, APP).await.unwrap(), "select to_regclass('t')").await, "null");
        site.edit_config("cluster_secret = \"other", "cluster_secret = \"").unwrap();

        site.edit_config("//admin:", "//app:").unwrap();
        assert_refuses_to_start(site, "lacks a privilege").await;
        site.edit_config("//app:", "//admin:").unwrap();

        let (own, other) = (format!(":{}/", site.database.port), format!(":{}/", cluster.sites[1].database.port));
        let site = &mut cluster.sites[2];
        site.edit_config(&own, &other).unwrap();
        assert_refuses_to_start(site, "this database belongs to another log").await;
        rows(&held[0], "insert into t values (1)").await;
    });
}

#[test]
fn the_demo_shows_a_row_moving_and_leaves_nothing_running() {
    demo(&[]);
}

#[test]
fn so_does_the_demo_of_mysql() {
    demo(&["--engine", "mysql"]);
}

#[test]
fn and_that_of_redis() {
    demo(&["--engine", "redis"]);
}

fn demo(options: &[&str]) {
    on_own_servers(async |folder| {
        let mut command = tokio::process::Command::new(binary());
        command
            .args(["demo", "--rtt", "20", "--dir", "demo"])
            .args(options)
            .current_dir(folder)
            .stdout(Stdio::piped())
            .kill_on_drop(true);
        let mut demo = command.spawn().unwrap();
        let (mut lines, mut said) = (BufReader::new(demo.stdout.take().unwrap()).lines(), String::new());
        while !said.contains("Ctrl-C") {
            said += &(lines.next_line().await.unwrap().expect("the demo ended") + "\n");
        }
        // A region that applies late gets the row a write sooner.
        let remarks = ["us borrows the row", "the row moves to us", "the row is at home"];
        assert!(matches!(remarks.map(|it| said.matches(it).count()), [2, 1, 4] | [1, 1, 5] | [0, 1, 6]), "{said}");
        let page = said.lines().find_map(|line| line.strip_prefix("The status page is at http://")).unwrap();
        assert!(tokio::net::TcpStream::connect(page.split_once("/#token=").unwrap().0).await.is_ok());
        let clients: Vec<Vec<_>> =
            said.lines().filter(|line| line.contains(" # ")).map(|line| line.split_whitespace().collect()).collect();
        assert_eq!(clients.len(), 3);
        for words in clients {
            let (program, query) =
                if words[0] == "psql" { (tool("psql").unwrap(), "-XAtc") } else { (words[0].into(), "-Ne") };
            let read = if words[0] == "redis-cli" {
                &["hget", "cart:1", "items"][..]
            } else {
                &[query, "select items from cart"]
            };
            let arguments = [&words[1..words.len() - 2], read].concat();
            assert_eq!(run(program, &arguments).await, "7\n");
        }

        let tasks = std::fs::read_dir(format!("/proc/{}/task", demo.id().unwrap())).unwrap();
        let children: String =
            tasks.flatten().filter_map(|task| std::fs::read_to_string(task.path().join("children")).ok()).collect();
        assert_eq!(children.split_whitespace().count(), 6);
        kill(Pid::from_raw(demo.id().unwrap() as i32), Signal::SIGINT).unwrap();
        assert!(demo.wait().await.unwrap().success());
        assert!(children.split_whitespace().all(|child| !Path::new("/proc").join(child).exists()));
    });
}

#[test]
fn a_serializable_write_is_refused_where_it_cannot_be_settled() {
    on_own_cluster(10, "", async |cluster, _| {
        let database = &mut cluster.sites[0].database;
        rows(&database.connect(ADMIN, APP).await.unwrap(), "alter system set max_prepared_transactions = 0").await;
        database.kill().await.unwrap();
        database.start().await.unwrap();
        cluster.wait_until_ready().await.unwrap();

        let client = cluster.sites[0].connect(APP).await.unwrap();
        rows(&client, "create table t (id int)").await;
        rows(&client, "set default_transaction_isolation = serializable").await;
        let (state, message) = outcome(&client, "insert into t values (1)").await.unwrap_err();
        assert!(state == "0A000" && message.contains("max_prepared_transactions"), "{state} {message}");
        assert_eq!(value(&client, "select count(*) from t").await, "0");
    });
}

#[test]
fn a_publication_of_all_tables_may_be_there_first() {
    on_own_cluster(10, "", async |cluster, _| {
        let site = &mut cluster.sites[1];
        site.sidecar = None;
        let server = site.database.connect(ADMIN, "postgres").await.unwrap();
        rows(&server, "drop database app with (force)").await;
        rows(&server, "create database app owner app").await;
        let direct = site.database.connect(ADMIN, APP).await.unwrap();
        rows(&direct, "create publication everything for all tables").await;
        site.start_sidecar().unwrap();
        cluster.wait_until_ready().await.unwrap();

        let [eu, us, _] = clients(cluster).await;
        rows(&us, "create table t (id serial primary key); insert into t default values; listen news").await;
        rows(&eu, "update t set id = 7").await;
        assert_eq!(value(&us, "table t").await, "7");
        assert_eq!(value(&direct, "select count(*) from pg_rowhome.markers").await, "0", "markers are cleaned up");
    });
}
