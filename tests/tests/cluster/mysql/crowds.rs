//! Many writes by key at once, which share their reads and their way to the log.

use futures_util::future::join_all;
use rowhome_tests::cluster::mysql::{Client, assert_converged, clients, on_own_cluster};
use testbed::APP;

const CLIENTS: usize = 40;
const ROUNDS: usize = 10;

#[test]
fn each_of_a_crowd_logs_its_own_rows() {
    on_own_cluster(10, "", async |cluster, _| {
        let [eu, us, _] = clients(cluster).await;
        eu.rows("create table tally (id int primary key, n int); create table seen (id int primary key); insert into tally values (-1, 0)").await;
        eu.rows(&format!(
            "insert into tally values {}",
            Vec::from_iter((0..CLIENTS).map(|id| format!("({id}, 0)"))).join(", ")
        ))
        .await;
        let work = async |id: usize| {
            let client = Client::new(cluster.sites[0].connect(APP).await.unwrap());
            for round in 0..ROUNDS {
                client.rows(&format!("update tally set n = n + {id} where id = {id}")).await;
                client.rows("update tally set n = n + 1 where id = -1").await;
                // These name rows that others are writing, and write fewer than they name.
                assert_eq!(client.code(&format!("insert into tally values ({}, 5)", (id + 1) % CLIENTS)).await, "1062");
                client.rows(&format!("update tally set n = 0 where id = {id} and n < 0")).await;
                let both = format!(
                    "begin; insert into seen values ({}); update tally set n = n + 1 where id = {id}; commit",
                    id * ROUNDS + round
                );
                client.rows(&both).await;
            }
            assert_eq!(client.value("select @@autocommit + 0").await, "1");
        };
        join_all((0..CLIENTS).map(work)).await;
        let right = format!("{CLIENTS}|{}", CLIENTS * ROUNDS);
        assert_eq!(
            us.value(&format!("select sum(n = (id + 1) * {ROUNDS}), sum(if(id < 0, n, 0)) from tally")).await,
            right
        );
        assert_eq!(us.value("select count(*) from seen").await, (CLIENTS * ROUNDS).to_string());
        assert_converged(cluster).await;

        let direct = Client::direct(&cluster.sites[0].database).await;
        // The notes of an open transaction must not keep those before them from being swept.
        eu.rows("begin; update tally set n = 0 where id in (1, 2); commit; begin; update tally set n = 1 where id = 1")
            .await;
        us.rows("update tally set n = 0 where id = 3").await;
        let is_swept = async || Ok((direct.value("select count(*) from rowhome.capture").await == "0").then_some(()));
        testbed::wait_until("the notes are swept", is_swept).await.unwrap();
    });
}
