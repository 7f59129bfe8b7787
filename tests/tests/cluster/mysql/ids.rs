//! Generated ids while all regions insert at once, and what they cost.

use futures_util::future::join_all;
use rowhome_tests::cluster::metric;
use rowhome_tests::cluster::mysql::{assert_converged, clients, on_own_cluster};

#[test]
fn batches_are_consecutive_beside_other_regions_inserts() {
    on_own_cluster(10, "", async |cluster, _| {
        let (singles, batchers) = (clients(cluster).await, clients(cluster).await);
        singles[0].rows("create table t (id int auto_increment primary key, place int)").await;
        let one = "insert into t (place) values (null)";
        let waits = async |region: usize| metric(&cluster.sites[region], "rowhome_key_wait_seconds_count").await;

        // Only a region's first insert asks for keys, at the home and beside it.
        for region in [1, 2, 0, 1] {
            singles[region].rows(one).await;
            let before = waits(region).await;
            singles[region].rows(&[one; 12].join(";")).await;
            assert_eq!(waits(region).await, before, "in region {region}");
        }

        let single = singles.iter().map(async |client| {
            for _ in 0..40 {
                client.rows(one).await;
            }
        });
        let batches = batchers.iter().map(async |client| {
            let rows = Vec::from_iter((0..7).map(|place| format!("({place})"))).join(", ");
            for _ in 0..10 {
                client.rows(&format!("insert into t (place) values {rows}")).await;
                let by_first = "id between last_insert_id() and last_insert_id() + 6";
                let places = client.value(&format!("select place from t where {by_first} order by id")).await;
                assert_eq!(places, "0 1 2 3 4 5 6");
            }
        });
        tokio::join!(join_all(single), join_all(batches));
        assert_eq!(singles[0].value("select count(*) from t").await, (4 * 13 + 3 * 40 + 3 * 70).to_string());
        assert_converged(cluster).await;
    });
}
