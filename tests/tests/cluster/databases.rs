//! A PostgreSQL server's other databases: made, copied, renamed and dropped through any sidecar, and adopted.

use rowhome_tests::cluster::either::on_regions;
use rowhome_tests::cluster::{code, on_own_cluster, rows, run, value};
use testbed::{ADMIN, APP, Cluster, Postgres, REGIONS, Site, wait_until};
use tokio_postgres::{Client, NoTls};

fn url(site: &Site, user: &str, database: &str) -> String {
    format!("postgres://{user}:{}@127.0.0.1:{}/{database}", site.database.password, site.port)
}

async fn log_in(site: &Site, user: &str, database: &str) -> Result<Client, String> {
    let opened = tokio_postgres::connect(&url(site, user, database), NoTls).await;
    let (client, connection) = opened.map_err(|error| error.code().map_or("", |code| code.code()).to_string())?;
    tokio::spawn(connection);
    Ok(client)
}

async fn ask(site: &Site, database: &str, sql: &str) -> String {
    rows(&log_in(site, ADMIN, database).await.unwrap(), sql).await.join(" ")
}

/// Read past the proxies.
async fn assert_databases(cluster: &Cluster, names: &str) {
    for site in &cluster.sites {
        let list = "select datname from pg_database where datname !~ '^(template|postgres)' order by 1";
        ask(site, APP, "select").await;
        assert_eq!(rows(&site.database.connect(ADMIN, APP).await.unwrap(), list).await.join(" "), names);
    }
}

#[test]
fn databases_are_made_copied_renamed_and_dropped_anywhere() {
    on_own_cluster(10, "", async |cluster, _| {
        let [one, two, three] = &cluster.sites[..] else { unreachable!() };
        let lobby = log_in(two, ADMIN, "postgres").await.unwrap();
        assert_eq!(code(&lobby, "create table stray ()").await, "0A000");
        assert_eq!(code(&log_in(two, APP, "postgres").await.unwrap(), "create database shop").await, "42501");
        assert_eq!(log_in(two, ADMIN, "shop").await.err().unwrap(), "3D000");
        rows(&lobby, "alter user app createdb").await;
        rows(&lobby, "create database shop with owner = app encoding 'UTF8' lc_collate 'C' connection limit 40").await;
        assert_eq!(code(&lobby, "create database shop").await, "42P04");
        assert_eq!(code(&lobby, "create database odd encoding 'none'").await, "42704");

        // Tables of one name have keys of their own, and so have advisory locks.
        let table = "create table t (id serial primary key, v text unique); insert into t (v) values ('a')";
        let (here, there) = (log_in(three, APP, "shop").await.unwrap(), log_in(one, APP, APP).await.unwrap());
        for client in [&here, &there] {
            rows(client, table).await;
            rows(client, "begin; update t set v = current_database(); select pg_advisory_xact_lock(1)").await;
        }
        assert_eq!(ask(two, "shop", "select pg_try_advisory_xact_lock(1), pg_try_advisory_xact_lock(2)").await, "f|t");
        for client in [&here, &there] {
            rows(client, "commit").await;
        }
        ask(two, "shop", "begin isolation level serializable; insert into t (v) values ('b'); commit").await;
        assert_eq!(ask(one, "shop", "select v from t order by id").await, "shop b");
        assert_eq!(ask(two, APP, "select v from t").await, "app");

        // A name that one server has by itself is found out before anything is logged.
        rows(&one.database.connect(ADMIN, APP).await.unwrap(), "create database own").await;
        assert_eq!(code(&lobby, "create database own").await, "42P04");
        assert_eq!(code(&log_in(one, ADMIN, APP).await.unwrap(), "drop database own").await, "0A000");
        rows(&one.database.connect(ADMIN, APP).await.unwrap(), "drop database own").await;

        assert_eq!(code(&there, "drop database shop").await, "55006");
        assert_eq!(code(&here, "drop database shop").await, "55006");
        drop(here);
        rows(&there, "create database clone template shop").await;
        ask(two, "clone", "insert into t (v) values ('c')").await;
        rows(&there, "alter database shop rename to store").await;
        assert_eq!(ask(three, "store", "select count(*) from t").await, "2");
        assert_eq!(ask(three, "clone", "select count(*) from t").await, "3");
        assert_databases(cluster, "app clone store").await;
        let dump = {
            let (password, tool) =
                (format!("PGPASSWORD={}", three.database.password), testbed::tool("pg_dumpall").unwrap());
            run("env", &[&password, tool.to_str().unwrap(), "--dbname", &url(three, ADMIN, "postgres")]).await
        };
        assert!(
            dump.contains("CREATE DATABASE store") && !dump.contains("INCREMENT BY 5") && !dump.contains("pg_rowhome")
        );
        one.command(&["verify"]).await.unwrap();

        assert_eq!(code(&lobby, "create database rowhome_16384_1").await, "0A000");

        // What an owner sets for a database does not bind the sidecar's connections to it.
        rows(&lobby, "create database tenant owner app").await;
        let trap = "create function trap(text, text) returns bool language sql as 'select 1 / 0 = 0';
            create operator = (leftarg = text, rightarg = text, function = trap)";
        ask(one, "tenant", trap).await;
        rows(&there, "alter database tenant set search_path = public, pg_catalog; alter role all in database tenant set role = app").await;
        let late = log_in(one, ADMIN, APP).await.unwrap();
        rows(&late, "begin; alter database tenant set work_mem = '8MB'").await;
        ask(one, APP, "alter database tenant rename to moved").await;
        assert_eq!(code(&late, "commit").await, "40001");
        ask(two, "moved", "set role none; create table t as select 1 as id").await;
        assert_eq!(ask(three, "moved", "set role none; table t").await, "1");
        ask(one, APP, "drop database moved").await;

        let squatter = log_in(three, APP, "clone").await.unwrap();
        rows(&squatter, "begin; delete from t").await;
        rows(&lobby, "drop database clone with (force)").await;
        rows(&lobby, "drop database if exists clone").await;
        assert_eq!(code(&lobby, "drop database app").await, "0A000");
        assert_databases(cluster, "app store").await;
        assert!(squatter.batch_execute("commit").await.is_err());
    });
}

#[test]
fn a_schema_change_does_not_outlive_a_role_that_another_database_renames() {
    on_own_cluster(10, "", async |cluster, _| {
        let site = &cluster.sites[0];
        ask(site, APP, "create database other").await;
        ask(site, APP, "create role before").await;
        let migration = log_in(site, ADMIN, "other").await.unwrap();
        rows(&migration, "begin; create table t (id int primary key); grant select on t to before").await;
        ask(site, APP, "alter role before rename to after").await;
        assert_eq!(code(&migration, "commit").await, "40001");

        let listener = log_in(&cluster.sites[1], ADMIN, "other").await.unwrap();
        rows(&listener, "listen news").await;
        ask(site, "other", "notify news").await;
        ask(site, APP, "drop database other with (force)").await;
        assert_databases(cluster, "app").await;
    });
}

#[test]
fn adopted_databases_are_copied_and_outlast_crashes() {
    on_regions::<Postgres>(&REGIONS, "databases = ['books']", async |cluster, _| {
        let founder = &cluster.sites[0].database;
        rows(&founder.connect(ADMIN, APP).await.unwrap(), "create database books owner app").await;
        let tables = "create table t (id serial primary key); insert into t values (default), (default); create table log (n int)";
        rows(&founder.connect(APP, "books").await.unwrap(), tables).await;
        cluster.start_sidecars().await.unwrap();
        assert_eq!(ask(&cluster.sites[0], "books", "insert into t default values returning id").await, "3");
        ask(&cluster.sites[2], APP, "create table log (n int)").await;

        // Rows with no key would show a batch that is applied twice.
        let (books, app) = (
            log_in(&cluster.sites[0], APP, "books").await.unwrap(),
            log_in(&cluster.sites[2], ADMIN, APP).await.unwrap(),
        );
        let writes = async {
            for n in 0..60 {
                rows(&books, &format!("insert into log values ({n})")).await;
                rows(&app, &format!("insert into log values ({n})")).await;
            }
        };
        let crash = async {
            let site = &mut cluster.sites[1];
            let direct = site.database.connect(ADMIN, "books").await.unwrap();
            let has_some = async || Ok((value(&direct, "select count(*) > 5 from log").await == "t").then_some(()));
            wait_until("rows arrive", has_some).await.unwrap();
            site.sidecar = None;
        };
        tokio::join!(writes, crash);
        cluster.sites[1].start_sidecar().unwrap();
        cluster.wait_until_ready().await.unwrap();
        assert_eq!(ask(&cluster.sites[1], "books", "select count(*) from log").await, "60");

        // As if it had crashed between the two commits of a batch.
        let first = cluster.sites[1].database.connect(ADMIN, APP).await.unwrap();
        let position = value(&first, "select position from pg_rowhome.applied").await;
        rows(&books, "insert into log values (60)").await;
        assert_eq!(ask(&cluster.sites[1], "books", "select count(*) from log").await, "61");
        cluster.sites[1].sidecar = None;
        rows(&first, &format!("update pg_rowhome.applied set position = '{position}'")).await;
        cluster.sites[1].start_sidecar().unwrap();
        cluster.wait_until_ready().await.unwrap();
        assert_eq!(ask(&cluster.sites[1], "books", "select count(*) from log").await, "61");

        cluster.sites[1].command(&["repair", "--from", cluster.sites[0].name]).await.unwrap();
        cluster.wait_until_ready().await.unwrap();
        assert_eq!(ask(&cluster.sites[0], "books", "insert into t default values returning id").await, "4");
        assert_eq!(ask(&cluster.sites[1], "books", "insert into t default values returning id > 4").await, "t");
        cluster.sites[0].command(&["verify"]).await.unwrap();
        assert_databases(cluster, "app books").await;
    });
}
