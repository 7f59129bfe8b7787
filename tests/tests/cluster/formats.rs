//! What earlier releases stored. Each fixture is one region's `data_dir` after a few transactions, and its side tables
//! from before them, so every entry is read and applied again.

use rowhome_tests::cluster::either::{Engine, ask, client, on_regions};
use rowhome_tests::cluster::run;
use testbed::{ADMIN, Mysql, Postgres, Process, wait_until};

fn opens<E: Engine>(fixture: &str, newer: &str) {
    let fixture = format!("{}/fixtures/{fixture}", env!("CARGO_MANIFEST_DIR"));
    on_regions::<E>(&["eu"], "", async |cluster, _| {
        let site = &mut cluster.sites[0];
        std::fs::create_dir(&site.data_dir).unwrap();
        run("tar", &["-xzf", &format!("{fixture}/data_dir.tar.gz"), "-C", site.data_dir.to_str().unwrap()]).await;
        ask(
            &site.database.direct(ADMIN).await,
            &std::fs::read_to_string(format!("{fixture}/side_tables.sql")).unwrap(),
        )
        .await;
        for rows in ["1|one|7 6|changed|7", "1|one|7 6|changed|7 16|new|7"] {
            cluster.start_sidecars().await.unwrap();
            let eu = client(&cluster.sites[0]).await;
            let stored = ask(
                &eu,
                "select * from kept order by id; insert into kept (id, v) select max(id) + 10, 'new' from kept",
            )
            .await;
            assert_eq!(stored, rows);
        }

        let site = &mut cluster.sites[0];
        site.sidecar = None;
        ask(&site.database.direct(ADMIN).await, newer).await;
        site.start_sidecar().unwrap();
        assert!(!wait_until("it stops", async || Ok(site.sidecar.as_mut().and_then(Process::outcome))).await.unwrap());
        assert!(std::fs::read_to_string(&site.log).unwrap().contains("the side tables have format 99"));
    });
}

#[test]
fn log_format_1_opens_with_postgres_side_tables_1() {
    opens::<Postgres>("log-1-postgres-1", "update pg_rowhome.identity set format = 99");
}

#[test]
fn log_format_2_opens_with_mysql_side_tables_1() {
    opens::<Mysql>("log-2-mysql-1", "update rowhome.state set format = 99");
}
