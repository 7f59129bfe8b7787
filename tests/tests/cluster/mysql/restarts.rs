//! A sidecar's restart reads no table's definition, unless one may have changed without it.

use rowhome_tests::cluster::mysql::{Client, assert_converged, clients, on_own_cluster};
use testbed::{Mysql, Site, wait_until};

use super::faults::until_alarm;

/// Tells whether it read the tables' definitions.
async fn restart(site: &mut Site<Mysql>) -> bool {
    let readings =
        |site: &Site<Mysql>| std::fs::read_to_string(&site.log).unwrap().matches("reading every table").count();
    let before = readings(site);
    site.start_sidecar().unwrap();
    site.wait_until_ready().await.unwrap();
    readings(site) > before
}

#[test]
fn a_restart_trusts_the_kept_catalog_only_while_no_other_change_was_made() {
    on_own_cluster(10, "", async |cluster, _| {
        let [eu, ..] = clients(cluster).await;
        eu.rows("create table parent (id int primary key, name varchar(9) unique); create view names as select name from parent").await;
        eu.rows("create table child (id int primary key, parent int, foreign key (parent) references parent (id) on delete cascade)").await;
        for (region, id) in [(0, 1), (1, 2)] {
            let path = cluster.sites[region].data_dir.join("catalog");
            let name = format!("latest_{id}");
            clients(cluster).await[0].rows(&format!("create table {name} (id int primary key)")).await;
            let is_kept =
                async || Ok(std::fs::read(&path)?.windows(name.len()).any(|it| it == name.as_bytes()).then_some(()));
            wait_until("the catalog is kept", is_kept).await.unwrap();
            assert!(!restart(&mut cluster.sites[region]).await);
            let client = &clients(cluster).await[region];
            client
                .rows(&format!("insert into parent values ({id}, 'n{id}'); insert into child values ({id}, {id})"))
                .await;
            assert_eq!(client.value(&format!("select count(*) from names where name = 'n{id}'")).await, "1");
            client.rows(&format!("delete from parent where id = {id}; insert into {name} values (1)")).await;
        }
        assert_converged(cluster).await;

        let site = &mut cluster.sites[1];
        let (path, direct) = (site.data_dir.join("catalog"), Client::direct(&site.database).await);
        site.sidecar = None;
        let mut torn = std::fs::read(&path).unwrap();
        *torn.last_mut().unwrap() ^= 1;
        std::fs::write(&path, torn).unwrap();
        assert!(restart(site).await);
        assert!(!restart(site).await);

        // While the sidecar is away, and then while it runs and makes a change of its own afterwards.
        for is_running in [false, true] {
            cluster.sites[1].sidecar.take_if(|_| !is_running);
            direct.rows("create table stray (id int)").await;
            if is_running {
                clients(cluster).await[1].rows("create table later (id int primary key)").await;
            }
            cluster.sites[1].start_sidecar().unwrap();
            until_alarm(&cluster.sites[1], "app.stray was created or changed behind the proxy").await;
            direct.rows("drop table stray").await;
            cluster.wait_until_ready().await.unwrap();
        }
        assert_converged(cluster).await;
    });
}
