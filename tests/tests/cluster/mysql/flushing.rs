//! Commits wait for the log's flush alone, where InnoDB's has no other use.

use rowhome_tests::cluster::either::{Engine, on_regions};
use rowhome_tests::cluster::mysql::{Client, assert_converged, clients};
use testbed::{APP, Mysql, REGIONS, Server, Site};

async fn setting(site: &Site<Mysql>) -> String {
    Client::direct(&site.database).await.value("select @@innodb_flush_log_at_trx_commit").await
}

/// A commit that must be durable turns it on for a moment.
async fn until_set(site: &Site<Mysql>, right: &str) {
    testbed::wait_until("it is set", async || Ok((setting(site).await == right).then_some(()))).await.unwrap();
}

#[test]
fn a_crash_takes_unflushed_commits_and_the_log_gives_them_back() {
    on_regions::<Mysql>(&REGIONS, "", async |cluster, _| {
        for site in &cluster.sites {
            site.database.allow_settings().await.unwrap();
        }
        // The second has another's data, and the third an operator's word.
        Client::direct(&cluster.sites[1].database).await.rows("create database other").await;
        cluster.sites[2].database.kill();
        cluster.sites[2].database.start_with(&["--innodb-flush-log-at-trx-commit=1"]).await.unwrap();
        cluster.start_sidecars().await.unwrap();
        let has_binary_log = Client::direct(&cluster.sites[0].database).await.value("select @@log_bin").await;
        for (site, right) in cluster.sites.iter().zip([&has_binary_log[..], "1", "1"]) {
            until_set(site, right).await;
        }

        clients(cluster).await[0].rows("create table t (id int primary key)").await;
        for round in 0..3 {
            let [eu, us, _] = clients(cluster).await;
            eu.rows(&format!("insert into t values ({round}); create view v{round} as select id from t")).await;
            us.rows(&format!("insert into t values ({})", round + 10)).await;
            eu.rows(&format!("insert into t select {} from v{round} limit 1", round + 20)).await;
            cluster.sites[0].database.crash().await;
            let serves = async || Ok(cluster.sites[0].connect(APP).await.ok());
            testbed::wait_until("its next life has begun", serves).await.unwrap();
            cluster.wait_until_ready().await.unwrap();
            let [eu, ..] = clients(cluster).await;
            assert_eq!(eu.value(&format!("select count(*) from v{round}")).await, (3 * round + 3).to_string());
        }
        Client::direct(&cluster.sites[1].database).await.rows("drop database other").await;
        assert_converged(cluster).await;

        let (site, direct) = (&cluster.sites[0], Client::direct(&cluster.sites[0].database).await);
        for (sql, right) in [("create database other", "1"), ("drop database other", &has_binary_log[..])] {
            direct.rows(sql).await;
            until_set(site, right).await;
        }
        cluster.sites.iter_mut().for_each(|site| site.sidecar = None);
        cluster.sites[0].command(&["uninstall", "--force"]).await.unwrap();
        assert_eq!(setting(&cluster.sites[0]).await, "1");
    });
}
