//! What an operator sees and holds back: status, statements, caps, the page, the dashboard, and the first settings.

use std::collections::BTreeSet;
use std::os::unix::fs::PermissionsExt;

use nix::sys::signal::Signal;
use rowhome_tests::cluster::either::{Engine, Session, ask, client, on_regions};
use rowhome_tests::cluster::{TOKEN, binary, metric, on_own_servers, on_shared_cluster, run};
use serde_json::Value;
use testbed::{ADMIN, APP, Postgres, Process, REGIONS, Server, Site, free_port, wait_until};

use crate::clients::{CLIENTS, PYTHON};

rowhome_tests::on_both_engines!(costs_are_explained_and_a_shape_is_held_back);

async fn json<E: Engine>(site: &Site<E>, command: &str) -> Value {
    serde_json::from_str(&site.command(&[command, "--json"]).await.unwrap()).unwrap()
}

async fn error(client: &impl Session, sql: &str) -> String {
    client.run(sql).await.map_or_else(|(code, message)| format!("{code} {message}"), |_| "ok".into())
}

fn costs_are_explained_and_a_shape_is_held_back<E: Engine>() {
    on_regions::<E>(&REGIONS, "", async |cluster, _| {
        cluster.start_sidecars().await.unwrap();
        let (site, is_postgres) = (&cluster.sites[1], E::SCHEME == "postgres");
        let (eu, us) = (client(&cluster.sites[0]).await, client(site).await);
        let admin = E::client(site.port, ADMIN, site.database.password()).await.unwrap();
        let tables = "create table t (id int primary key, v varchar(20)); create table bare (v int)";
        let generated = format!("create table own (id {} primary key, v int)", E::SERIAL);
        ask(&eu, &format!("{tables}; {generated}; insert into t values (1, 'a'); insert into bare values (1)")).await;
        ask(&admin, "select rowhome.place('fix', 'eu', 't', '1')").await;
        for turn in 0..4 {
            ask(&us, &format!("UPDATE t SET v = 'hunter{turn}' /* {turn} */ WHERE id = 1")).await;
            ask(&us, &format!("insert into own (v) values {}", vec!["(-1)"; turn + 1].join(", "))).await;
        }
        ask(&us, "insert into t values (7000, 'b')").await;
        ask(&us, "delete from bare where v in (1, 2, 3)").await;

        let shapes = json(site, "statements").await;
        let causes = |text: &str| {
            let shape = shapes.as_array().unwrap().iter().find(|shape| shape["statement"] == text);
            let mut causes = shape.unwrap_or_else(|| panic!("no {text} in {shapes}"))["causes"].clone();
            // A slow machine may lose a lease at any time.
            causes.as_object_mut().unwrap().remove("lease");
            causes.to_string()
        };
        assert_eq!(causes("update t set v = ? where id = ?"), r#"{"borrow":4,"commit":4}"#);
        // The first region to draw ids becomes their home.
        let first_draw = if is_postgres { r#"{"commit":4,"new_value":1}"# } else { r#"{"commit":4,"move":1}"# };
        assert_eq!(causes("insert into own (v) values (?)"), first_draw);
        assert_eq!(causes("insert into t values (?)"), r#"{"commit":1,"new_value":1}"#);
        assert_eq!(causes("delete from bare where v in (?)"), r#"{"commit":1,"whole_table":1}"#);
        assert_eq!(metric(site, "rowhome_commits_total{path=\"home\"}").await, 3.0);
        assert_eq!(metric(site, "rowhome_round_trips_total{cause=\"borrow\"}").await, 4.0);
        let (listed, id) = (ask(&admin, "show rowhome.statements").await, shapes[0]["id"].as_str().unwrap());
        assert!(listed.starts_with(id) && listed.contains("|null|other regions write the same rows|send "), "{listed}");
        assert!(!listed.contains("hunter") && site.command(&["statements"]).await.unwrap().contains("remedy:"));

        // With a cap of 1, the second waits for the first, which waits for a lock. Other shapes pass.
        let (first, second, other) = (client(site).await, client(site).await, client(site).await);
        let rows = ask(&us, "select id from own order by id").await;
        let update = |row: usize| format!("update own set v = 5 where id = {}", rows.split(' ').nth(row).unwrap());
        ask(&us, &format!("begin; {}", update(0))).await;
        assert!(site.command(&["cap", "1", &update(1)]).await.unwrap().contains("is capped at 1"));
        let before = metric(site, "rowhome_statements_total{path=\"fast\"}").await;
        let capped = if is_postgres { "53400" } else { "1226" };
        tokio::join!(async { ask(&first, &update(0)).await }, async {
            let has_begun = async || metric(site, "rowhome_statements_total{path=\"fast\"}").await > before;
            wait_until("the first has its turn", async || Ok(has_begun().await.then_some(()))).await.unwrap();
            ask(&other, "insert into own (v) values (2)").await;
            let refusal = error(&second, &update(1)).await;
            assert!(refusal.starts_with(capped) && refusal.contains("capped at 1"), "{refusal}");
            tokio::join!(async { ask(&second, &update(1)).await }, ask(&us, "commit"));
        });
        assert_eq!(ask(&us, "select count(*) from own where v = 5").await, "2");

        // A read is capped too, and no cap keeps an order from lifting it.
        let answer = ask(&admin, "select rowhome.cap('0', 'select v from t where id = 99')").await;
        ask(&admin, "select rowhome.cap('0', 'select rowhome.cap(''a'', ''b'')')").await;
        assert!(error(&us, "select v from t where id = 1").await.starts_with(capped));
        assert!(ask(&admin, "show rowhome.statements").await.contains(&format!("{}|0|0|0|", &answer[..16])));
        ask(&admin, &format!("select rowhome.cap('off', '{}')", &answer[..16])).await;
        assert_eq!(ask(&us, "select v from t where id = 1").await, "hunter3");
        assert!(error(&admin, "select rowhome.cap('many', 'select 1')").await.contains("give a number"));
        if is_postgres {
            assert!(E::prepared(&admin, "select rowhome.place('show', 't', '1')").await.starts_with("home: eu"));
            assert!(E::prepared(&admin, "show rowhome.statements").await.starts_with(id));
            ask(&admin, "create role guest; set role guest").await;
        }
        let guest = if is_postgres { &admin } else { &us };
        for sql in ["show rowhome.statements", "select rowhome.cap('0', 'select 1')"] {
            assert!(error(guest, sql).await.starts_with(if is_postgres { "42501" } else { "1142" }), "{sql}");
        }

        let all_ready = async || {
            let table = site.command(&["status"]).await?;
            Ok((table.lines().filter(|line| line.ends_with("  ready")).count() == 3).then_some(table))
        };
        assert!(wait_until("all are ready", all_ready).await.unwrap().starts_with("REGION  ADDRESS"));
        assert_eq!(json(site, "status").await["regions"][0]["region"], "eu");
        let status = ask(guest, "SHOW rowhome.status").await;
        assert!(status.starts_with("eu|database|") && status.contains(" us|database|us|null|"), "{status}");
        assert!(E::prepared(guest, "show rowhome.status").await.starts_with("eu ap us"));

        // A region that is cut off still says how it is.
        cluster.set_cut_off(1, true);
        let is_alone =
            async || Ok((ask(&us, "show rowhome.status").await.matches("not heard").count() == 2).then_some(()));
        wait_until("it knows", is_alone).await.unwrap();
        wait_until("it is unwell", async || Ok(site.command(&["health"]).await.err())).await.unwrap();
        assert_eq!(metric(site, "rowhome_peer_up{peer=\"eu\"}").await, 0.0);
        assert_eq!(site.get("/live").await.unwrap().0, 200);
    });
}

#[test]
fn a_statement_that_waited_for_its_turn_goes_by_the_new_schema_and_a_fetch_is_no_statement() {
    on_shared_cluster(async |shared| {
        let ([mut eu, us, _], site) = (shared.clients().await, &shared.cluster.sites[0]);
        let (first, queued) = (client(site).await, client(site).await);
        let define =
            |body| format!("create or replace function g(x int) returns bool language plpgsql as 'begin {body}; end'");
        ask(&eu, &define("perform pg_sleep(x); return true")).await;
        ask(&eu, "select rowhome.cap('1', 'select g(1)')").await;
        ask(&us, "select pg_advisory_lock(42)").await;
        let sleeper = "select pid from pg_stat_activity where wait_event = 'PgSleep'";
        tokio::join!(error(&first, "select g(600)"), async {
            wait_until("it sleeps", async || Ok(Some(ask(&eu, sleeper).await).filter(|pid| !pid.is_empty())))
                .await
                .unwrap();
            let replace = async {
                ask(&eu, &define("return pg_try_advisory_lock(42)")).await;
                ask(&eu, &format!("select pg_cancel_backend(({sleeper}))")).await;
            };
            assert_eq!(tokio::join!(biased; ask(&queued, "select g(0)"), replace).0, "f");
        });
        ask(&us, "select pg_advisory_unlock(42)").await;

        let transaction = eu.transaction().await.unwrap();
        let portal = transaction.bind("select rowhome.cap('off', 'select g(1)')", &[]).await.unwrap();
        for rows in [1, 0] {
            assert_eq!(transaction.query_portal(&portal, 1).await.unwrap().len(), rows);
        }
    });
}

/// Runs a program of `tests/clients` with each region's URL and admin port.
fn watch_with(file: &str) {
    on_shared_cluster(async |shared| {
        let sites = shared.cluster.sites.iter().flat_map(|site| [site.url(APP), site.admin_port.to_string()]);
        let words: Vec<_> = ["-B".into(), format!("{CLIENTS}/{file}"), TOKEN.into()].into_iter().chain(sites).collect();
        assert_eq!(run(PYTHON, &Vec::from_iter(words.iter().map(String::as_str))).await, "ok\n");
    });
}

#[test]
fn the_page_shows_the_cluster_live_and_names_as_text() {
    watch_with("with_chromium.py");
}

#[test]
fn every_panel_of_the_dashboard_has_data() {
    watch_with("with_prometheus.py");
}

#[test]
fn the_manual_has_every_metric_and_no_other() {
    on_shared_cluster(async |shared| {
        let (_, page) = shared.cluster.sites[0].get("/metrics").await.unwrap();
        let served: BTreeSet<_> =
            page.lines().filter_map(|line| line.strip_prefix("# TYPE rowhome_")?.split(' ').next()).collect();
        let manual = std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/monitoring.md")).unwrap();
        let table = manual.split("\n## ").find(|section| section.starts_with("Metrics")).unwrap();
        let cells = table.lines().filter_map(|line| line.strip_prefix("| `")?.split_once("` |"));
        assert_eq!(cells.flat_map(|(names, _)| names.split("`, `")).collect::<BTreeSet<_>>(), served);
    });
}

#[test]
fn init_writes_settings_that_run() {
    on_own_servers(async |folder| {
        let (place, peer) = (folder.join("e\"t c"), format!("solo=127.0.0.1:{}", free_port()));
        let init = async |words: &[&str]| {
            let mut command = tokio::process::Command::new(binary());
            String::from_utf8(command.arg("init").arg("--dir").arg(&place).args(words).output().await.unwrap().stderr)
                .unwrap()
        };
        assert!(
            init(&["solo"]).await.contains("is not NAME=HOST:PORT") && init(&["../x=a:1"]).await.contains("a name")
        );
        assert_eq!(init(&[&peer]).await, "");
        let (file, secret) = (place.join("solo.toml"), std::fs::read(place.join("cluster_secret")).unwrap());
        assert!(init(&["other=a:1"]).await.contains("nothing was written") && !place.join("other.toml").exists());
        assert_eq!(std::fs::read(place.join("cluster_secret")).unwrap(), secret);
        assert!(place.read_dir().unwrap().all(|it| it.unwrap().metadata().unwrap().permissions().mode() & 0o077 == 0));

        let password = "p@ss/w:rd?";
        let (database, port) = (Postgres::create(&folder.join("database"), password).await.unwrap(), free_port());
        let settings = std::fs::read_to_string(&file)
            .unwrap()
            .replace("admin:secret@127.0.0.1:5432", &format!("admin@127.0.0.1:{}", database.port))
            .replace("# backend_password = \"secret\"", &format!("backend_password = \"{password}\""))
            .replace("/var/lib/rowhome", folder.join("data").to_str().unwrap())
            .replace("0.0.0.0:6432", &format!("127.0.0.1:{port}"))
            .replace("0.0.0.0", "127.0.0.1")
            .replace(":9432", &format!(":{}", free_port()));
        std::fs::write(&file, settings).unwrap();
        let log = folder.join("solo-rowhome.log");
        let words: [&dyn AsRef<_>; 5] = [&binary(), &"run", &"--log-format=json", &"--config", &file];
        let _sidecar = Process::start(&words, None, Signal::SIGKILL, &log).unwrap();
        let is_healthy = async || {
            let output =
                tokio::process::Command::new(binary()).arg("health").env("ROWHOME_CONFIG", &file).output().await?;
            Ok(output.status.success().then_some(()))
        };
        wait_until("it is healthy", is_healthy).await.unwrap();
        assert_eq!(ask(&Postgres::client(port, APP, password).await.unwrap(), "select 1").await, "1");
        let lines = std::fs::read_to_string(&log).unwrap();
        let lines: Vec<Value> = lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
        assert!(lines.iter().any(|line| line["level"] == "INFO" && line["message"] == "the database is taken up"));

        let script = run(binary(), &["completions", "bash"]).await;
        let complete =
            format!("{script}\nCOMP_WORDS=(rowhome stat); COMP_CWORD=1; _rowhome rowhome stat; echo ${{COMPREPLY[@]}}");
        assert_eq!(run("bash", &["-c", &complete]).await, "status statements\n");
    });
}
