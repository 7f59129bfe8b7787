//! PostgreSQL as a managed service has it: the sidecar's account is no superuser.

use rowhome_tests::cluster::either::{Engine, ask, client, on_regions};
use rowhome_tests::cluster::{assert_converged, play_on};
use testbed::{ADMIN, APP, Cluster, Postgres, REGIONS, Server, wait_until};

const LOAN: &str = include_str!("../../../docs/examples/event-trigger-loan.sql");

/// Gives every region such an account, with just what `rowhome check` asks for.
pub async fn demote(cluster: &Cluster) {
    for site in &cluster.sites {
        let admin = site.database.direct(ADMIN).await;
        ask(&admin, &format!("create role sidecar login password '{}'; {LOAN}", site.database.password)).await;
        site.edit_config("//admin:", "//sidecar:").unwrap();
        let report = site.command(&["check"]).await.unwrap_err().to_string();
        let grants: Vec<_> = report.lines().filter_map(|line| line.split_once(". Run ")?.1.strip_suffix('.')).collect();
        assert!(grants.contains(&"GRANT app TO sidecar"), "{report}");
        ask(&admin, &grants.join(";")).await;
        site.command(&["check"]).await.unwrap();
    }
}

#[test]
fn an_account_that_is_no_superuser_runs_a_cluster() {
    on_regions::<Postgres>(&REGIONS, "", async |cluster, folder| {
        let direct = cluster.sites[0].database.direct(APP).await;
        ask(
            &direct,
            "create table old (id serial primary key); insert into old values (default), (default);
 create extension hstore",
        )
        .await;
        ask(&cluster.sites[0].database.direct(ADMIN).await, "create role reader").await;
        demote(cluster).await;
        cluster.sites.iter_mut().for_each(|site| site.start_sidecar().unwrap());
        for site in &cluster.sites[1..] {
            let asks = async || {
                Ok(std::fs::read_to_string(&site.log)?.contains("on its server: CREATE ROLE reader").then_some(()))
            };
            wait_until("it asks for the role", asks).await.unwrap();
            ask(&site.database.direct(ADMIN).await, "create role reader").await;
        }
        cluster.wait_until_ready().await.unwrap();

        let plain = Postgres::create(&folder.join("plain"), &cluster.sites[0].database.password).await.unwrap();
        for script in [
            include_str!("scenarios/restricted.steps"),
            include_str!("scenarios/serializable.steps"),
            include_str!("scenarios/references.steps"),
            include_str!("scenarios/locks.steps"),
        ] {
            play_on(cluster, &plain, script).await;
            assert_converged(cluster).await;
            let empty = "select format('drop table if exists %I cascade', tablename) from pg_tables where schemaname = 'public' and tablename <> 'old'";
            for client in [client(&cluster.sites[0]).await, plain.direct(APP).await] {
                ask(&client, &rowhome_tests::cluster::rows(&client, empty).await.join(";")).await;
            }
        }
        let guest = "create role guest; grant guest to app, sidecar";
        for site in &cluster.sites {
            ask(&site.database.direct(ADMIN).await, guest).await;
        }
        let hosted = "drop extension hstore; grant create on schema public to guest; set role guest; create view seen as select 1;
            reset role; revoke create on schema public from guest";
        ask(&client(&cluster.sites[0]).await, hosted).await;
        ask(&client(&cluster.sites[2]).await, "insert into old values (default), (default)").await;
        cluster.sites[0].command(&["repair", "--from", "ap"]).await.unwrap();
        cluster.sites[1].command(&["verify"]).await.unwrap();
        assert_converged(cluster).await;

        let site = &mut cluster.sites[0];
        site.sidecar = None;
        site.command(&["uninstall"]).await.unwrap();
        let left = "insert into old values (default), (default); select count(*) from old;
            select count(*) from pg_trigger; select count(*) from pg_event_trigger";
        assert_eq!(ask(&site.database.direct(APP).await, left).await, "6 0 0");
    });
}
