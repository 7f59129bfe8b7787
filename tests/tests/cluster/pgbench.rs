//! Unchanged pgbench, in all regions at once.

use rowhome_tests::cluster::{assert_converged, metric, on_own_cluster, run, value};
use testbed::{APP, tool};

#[test]
fn its_script_runs_everywhere_at_once_and_fails_nothing() {
    on_own_cluster(60, "", async |cluster, _| {
        let pgbench = tool("pgbench").unwrap();
        run(&pgbench, &["-i", "-s", "3", &cluster.sites[1].url(APP)]).await;
        for mode in ["simple", "extended", "prepared"] {
            let bench = async |region: usize| {
                run(&pgbench, &["-n", "-M", mode, "-c", "3", "-t", "15", &cluster.sites[region].url(APP)]).await
            };
            for report in <[_; 3]>::from(tokio::join!(bench(0), bench(1), bench(2))) {
                assert!(report.contains("processed: 45/45") && report.contains("failed transactions: 0 "), "{report}");
            }
        }
        assert_converged(cluster).await;
        let sums = "select count(*), sum(delta) = all (array[(select sum(abalance) from pgbench_accounts),
            (select sum(tbalance) from pgbench_tellers), (select sum(bbalance) from pgbench_branches)]) from pgbench_history";
        for site in &cluster.sites {
            assert_eq!(value(&site.database.connect(APP, APP).await.unwrap(), sums).await, "405|t");
        }
        // Three updates and an insert in each transaction, all with known keys.
        assert_eq!(metric(&cluster.sites[2], "rowhome_statements_total{path=\"fast\"}").await, 135.0 * 4.0);

        // Without -n it vacuums and truncates first.
        let report = run(&pgbench, &["-t", "2", &cluster.sites[2].url(APP)]).await;
        assert!(report.contains("processed: 2/2"), "{report}");
    });
}
