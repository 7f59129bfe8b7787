//! What PostgreSQL keeps beside its tables' rows: large objects, and the tablespaces of each server.

use rowhome_tests::cluster::either::{Engine, ask, client, on_regions};
use rowhome_tests::cluster::{code, run};
use testbed::{ADMIN, APP, Postgres, tool};

#[test]
fn large_objects_are_copied_and_travel_through_a_drivers_own_calls() {
    on_regions::<Postgres>(&["eu", "us"], "", async |cluster, folder| {
        let adopted =
            "select lo_from_bytea(1, 'old'), lo_put(1, 100000, 'end'); grant select on large object 1 to public";
        ask(&cluster.sites[0].database.direct(APP).await, adopted).await;
        cluster.start_sidecars().await.unwrap();
        let [given, taken] = ["given", "taken"].map(|name| folder.join(name).to_string_lossy().into_owned());
        let bytes = Vec::from_iter((0..1_200_000u32).map(|at| (at.wrapping_mul(2_654_435_761) >> 13) as u8));
        std::fs::write(&given, &bytes).unwrap();
        let psql = async |region: usize, command: String| {
            let url = cluster.sites[region].url(APP);
            run(tool("psql").unwrap(), &["-X", "-v", "ON_ERROR_STOP=1", "-c", &command, &url]).await
        };
        let imported = psql(1, format!("\\lo_import {given} 'a comment'")).await;
        let number = imported.trim().strip_prefix("lo_import ").unwrap();
        psql(0, format!("\\lo_export {number} {taken}")).await;
        assert!(std::fs::read(&taken).unwrap() == bytes, "the other region has other bytes");
        cluster.sites[0].command(&["verify"]).await.unwrap();

        psql(0, format!("\\lo_unlink {number}")).await;
        let sizes = "select oid, length(lo_get(oid)) from pg_largeobject_metadata";
        assert_eq!(ask(&client(&cluster.sites[1]).await, sizes).await, "1|100003");
        ask(&cluster.sites[1].database.direct(APP).await, "select lo_put(1, 0, 'O')").await;
        let report = cluster.sites[0].command(&["verify"]).await.unwrap_err().to_string();
        assert!(report.contains("the large objects whose numbers leave 1 "), "{report}");
        cluster.sites[1].command(&["repair", "--from", "eu"]).await.unwrap();
        cluster.sites[0].command(&["verify"]).await.unwrap();
    });
}

#[test]
fn each_region_uses_the_tablespaces_that_it_has() {
    on_regions::<Postgres>(&["eu", "us", "ap"], "", async |cluster, _| {
        let make = async |admin: &tokio_postgres::Client| {
            ask(admin, "set allow_in_place_tablespaces = on").await;
            ask(admin, "create tablespace fast location ''").await;
        };
        for site in &cluster.sites[..2] {
            make(&site.database.direct(ADMIN).await).await;
        }
        let adopted = "grant create on tablespace fast to app; create table adopted (id int) tablespace fast";
        ask(&cluster.sites[0].database.direct(ADMIN).await, adopted).await;
        cluster.start_sidecars().await.unwrap();
        let mut admins = Vec::new();
        for site in &cluster.sites {
            admins.push(site.connect(ADMIN).await.unwrap());
        }
        let placed = async || {
            let sql = "select string_agg(relname, ',' order by relname) from pg_class where oid >= 16384
                and reltablespace <> 0 and relnamespace = 'public'::regnamespace";
            let mut all = Vec::new();
            for admin in &admins {
                all.push(ask(admin, sql).await);
            }
            all.join(" ")
        };

        // In us, the account may not use the tablespace, where the new partition goes all the same.
        let eu = client(&cluster.sites[0]).await;
        let made = "create table log (id int primary key using index tablespace fast) partition by list (id) tablespace fast;
            create table one partition of log for values in (1); insert into log values (1);
            set default_tablespace = fast; create table copy as table log; reset default_tablespace;
            alter table copy add v int, set tablespace pg_default; create index by_v on copy (v) tablespace fast where v > 0";
        ask(&eu, made).await;
        let all = "adopted,by_v,log,log_pkey,one,one_pkey";
        assert_eq!(placed().await, format!("{all} {all} null"));
        assert_eq!(code(&admins[2], "alter table copy set tablespace fast").await, "42704");
        assert_eq!(code(&client(&cluster.sites[1]).await, "create table t () tablespace fast").await, "42501");

        make(&admins[2]).await;
        ask(&admins[1], "alter index all in tablespace fast set tablespace pg_default").await;
        ask(&admins[2], "alter table copy set tablespace fast").await;
        assert_eq!(placed().await, "adopted,copy,log,one adopted,copy,log,one copy");

        // One region's tablespace does not keep another from dropping a role.
        ask(&admins[0], "create role keeper").await;
        ask(&admins[1], "alter tablespace fast owner to keeper").await;
        ask(&admins[2], "grant create on tablespace fast to keeper").await;
        ask(&admins[0], "drop role keeper").await;
        assert_eq!(ask(&admins[1], "select to_regrole('keeper'), (select count(*) from copy)").await, "null|1");
        cluster.sites[0].command(&["verify"]).await.unwrap();
    });
}
