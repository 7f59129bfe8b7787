//! The server's limits on packets and connections, and sessions' settings, harm neither data nor other clients.

use futures_util::future::join_all;
use rowhome_tests::cluster::either::on_regions;
use rowhome_tests::cluster::mysql::{Client, assert_converged, clients};
use sidecar::engine::Server as _;
use testbed::{ADMIN, APP, Cluster, Mysql, REGIONS, Server as _, wait_until};

const MB: usize = 1 << 20;

async fn set_everywhere(cluster: &Cluster<Mysql>, settings: &str) {
    for site in &cluster.sites {
        Client::direct(&site.database).await.rows(&format!("set global {settings}")).await;
    }
}

/// What each database itself gives.
async fn assert_everywhere(cluster: &Cluster<Mysql>, query: &str, right: &str) {
    for (site, client) in cluster.sites.iter().zip(clients(cluster).await) {
        client.rows("show tables").await;
        assert_eq!(Client::direct(&site.database).await.value(query).await, right, "{}", site.name);
    }
}

#[test]
fn values_over_max_allowed_packet_travel_whole_or_are_refused() {
    on_regions::<Mysql>(&REGIONS, "", async |cluster, folder| {
        set_everywhere(cluster, "max_allowed_packet = 4194304").await;
        // As UTF-8 it is twice as long.
        let long = "repeat(_latin1 x'e9', 3 << 20)";
        let adopted = format!(
            "create table doc (id int primary key, u int unique, body longtext charset utf8mb4); create table heap (body longtext charset utf8mb4);
            insert into doc values (1, 1, {long}); insert into heap values ({long}), ('a'), ('a')"
        );
        Client::new(cluster.sites[0].database.connect(APP).await.unwrap()).rows(&adopted).await;
        cluster.start_sidecars().await.unwrap();
        let [eu, us, ap] = clients(cluster).await;
        us.rows(&format!("insert into doc values (2, 2, {long}), (3, 3, repeat('x', @@max_allowed_packet))")).await;
        // The applier has to put these aside, since they swap their unique values.
        ap.rows(
            "begin; update doc set u = -u; update doc set u = 4 + u; commit; delete from heap where body = 'a' limit 1",
        )
        .await;
        let file = folder.join("rows");
        std::fs::write(&file, format!("4\t4\t{}\n", "y".repeat(5 * MB))).unwrap();
        let load = format!("load data local infile '{}' into table app.doc", file.display());
        let address = super::address(cluster.sites[0].port, APP, &cluster.sites[0].database.password);
        super::tool("mariadb", &address, &["--local-infile", "-e", &load]).await;
        Client::direct(&cluster.sites[0].database).await.rows("set global max_allowed_packet = 67108864").await;
        let [raised, ..] = clients(cluster).await;
        raised.rows("insert into doc values (5, 5, concat(repeat('z', 9 << 20), ',')); insert into heap values (repeat('z', 5 << 20))").await;
        let lengths = format!("3|{0} 2|{0} 1|{1} 4|{2} 5|{3}", 6 * MB, 4 * MB, 5 * MB, 9 * MB + 1);
        assert_everywhere(cluster, "select u, length(body) from doc order by id", &lengths).await;
        assert_everywhere(cluster, "select length(body) from heap order by 1", &format!("1 {} {}", 5 * MB, 6 * MB))
            .await;
        raised.rows("delete from heap where length(body) > 1").await;

        // A row with no primary key is noted whole, and others would compute null where this session does not.
        assert_eq!(us.code(&format!("insert ignore into heap values ({long})")).await, "1301");
        eu.rows("create table twice (id int primary key, a longblob, n int as (length(concat(a, a))) stored)").await;
        assert_eq!(raised.code("insert into twice (id, a) values (1, repeat('x', 3 << 20))").await, "1235");
        us.rows("insert into twice (id, a) values (2, repeat('x', 1 << 20))").await;
        cluster.sites[1].command(&["verify"]).await.unwrap();
        // Only so can the test's own client read those rows.
        set_everywhere(cluster, "max_allowed_packet = 67108864").await;
        assert_converged(cluster).await;

        // So the first release stored such a value.
        let direct = Client::direct(&cluster.sites[2].database).await;
        direct.rows("set @rowhome_applier = 1; update doc set body = null where id = 2").await;
        let report = cluster.sites[1].command(&["verify"]).await.unwrap_err().to_string();
        assert!(
            report.lines().any(|line| line.contains("doc") && line.contains("(2)") && line.contains("in ap")),
            "{report}"
        );
    });
}

#[test]
fn a_full_server_turns_away_new_clients_and_fails_nobody() {
    on_regions::<Mysql>(&REGIONS, "", async |cluster, _| {
        set_everywhere(cluster, "max_connections = 40").await;
        let backend = rowhome_mysql::Backend::parse(&cluster.sites[1].database.url(ADMIN), None).unwrap();
        assert!(!backend.is_served().await.unwrap());
        cluster.start_sidecars().await.unwrap();
        assert!(backend.is_served().await.unwrap());
        let ([eu, us, _], site) = (clients(cluster).await, &cluster.sites[1]);
        eu.rows("create table t (id int primary key, v longtext); create table d (n int primary key)").await;
        eu.rows(&format!("insert into d values {}", Vec::from_iter((0..1200).map(|n| format!("({n})"))).join(", ")))
            .await;
        let mut inside = Vec::new();
        for _ in 0..10 {
            inside.push(Client::new(site.connect(APP).await.unwrap()));
        }
        // These pass the sidecar by, and leave no connection even to an administrator.
        let mut crowd = Vec::new();
        for user in [APP, ADMIN] {
            while let Ok(connection) = site.database.connect(user).await {
                crowd.push(connection);
            }
        }
        assert!(site.connect(APP).await.is_err());
        let work = async |(number, client): (usize, &Client)| {
            client.rows(&format!("insert into t select {number} * 2000 + n, 'a' from d")).await;
            client
                .rows(&format!(
                    "begin; update t set v = 'b' where id + 0 = {number} * 2000 and id = {number} * 2000; commit"
                ))
                .await;
        };
        join_all(inside.iter().enumerate().map(work)).await;
        us.rows("alter table t add w int").await;
        eu.rows("alter table t add x int; update t set v = repeat(v, 100)").await;
        assert_eq!(us.value("select count(*), sum(length(v)) from t").await, "12000|1200000");
        cluster.sites[0].command(&["verify"]).await.unwrap();
        assert_eq!(inside[0].value("select count(*) from t where v like 'b%'").await, "10");

        drop(crowd);
        cluster.sites[1].sidecar = None;
        wait_until("it is free", async || Ok((!backend.is_served().await?).then_some(()))).await.unwrap();
    });
}

#[test]
fn a_sessions_own_timeout_ends_only_that_session() {
    on_regions::<Mysql>(&REGIONS, "", async |cluster, _| {
        cluster.start_sidecars().await.unwrap();
        let [bystander, us, _] = clients(cluster).await;
        bystander.rows("create table t (id int primary key, v int); insert into t values (1, 0), (2, 0)").await;
        let own: &[_] = match cluster.sites[0].database.is_mariadb {
            true => {
                &["idle_write_transaction_timeout = 1", "max_statement_time = 0.000001", "max_session_mem_used = 8192"]
            }
            false => &["max_execution_time = 1"],
        };
        for setting in ["wait_timeout = 1"].iter().chain(own) {
            let [hasty, ..] = clients(cluster).await;
            hasty.rows("begin; update t set v = v + 1 where id = 1").await;
            hasty.code(&format!("set {setting}")).await;
            // Its commit takes longer than its connection may idle.
            let lag = |millis| (1..3).for_each(|to| cluster.set_lag(0, to, std::time::Duration::from_millis(millis)));
            lag(if setting.contains("timeout") { 1100 } else { 0 });
            hasty.code("commit").await;
            lag(0);
            drop(hasty);
            // The lag may have cost the region its lease, which ends no connection.
            let write = async || {
                Ok(Some(bystander.code("update t set v = v + 1 where id = 2").await).filter(|it| it != "1213"))
            };
            assert_eq!(wait_until("it writes", write).await.unwrap(), "ok", "{setting}");
        }
        assert_eq!(us.value("select v from t where id = 2").await, (own.len() + 1).to_string());
        assert_converged(cluster).await;
    });
}
