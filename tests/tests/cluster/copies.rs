//! What a copy of a database must keep, and what it refuses.

mod connections;

use rowhome_tests::cluster::either::{Engine, ask, client, on_regions};
use testbed::{ADMIN, APP, Mysql, Postgres, Site, wait_until};

async fn until_logged<E: Engine>(site: &Site<E>, words: &str) {
    wait_until(words, async || Ok(std::fs::read_to_string(&site.log)?.contains(words).then_some(()))).await.unwrap();
}

#[test]
fn postgres_keeps_what_pg_dump_leaves_out() {
    on_regions::<Postgres>(&["eu", "us"], "", async |cluster, _| {
        let (admin, direct) =
            (cluster.sites[0].database.direct(ADMIN).await, cluster.sites[0].database.direct(APP).await);
        let accounts =
            "create role dev login in role app; alter role dev set role app; grant create on database app to dev;
            revoke temporary on database app from public; alter database app set timezone = 'Asia/Tokyo';
            alter role app in database app set search_path = public, \"a b\"";
        let schema = "create extension hstore; create sequence five increment 5; select nextval('five');
            create function inner_one() returns bool language sql as $$ select current_user <> 'admin' $$;
            create function humble(int) returns bool immutable language plpgsql as 'begin return inner_one(); end';
            create table checked (id int primary key check (humble(id)), due timestamptz check (due > now()));
            insert into checked values (1, now() + '1 ms'); create table below (id int references checked); insert into below values (1);
            create table parent (a int); create table child (b int) inherits (parent); alter table parent add c int";
        ask(&admin, accounts).await;
        ask(&direct, schema).await;
        // A dump alone would not give these back.
        let odd = "create table odd (x xml, i interval); create table deep (j jsonb);
            insert into odd values (xmlelement(name a, chr(11)), interval '-9223372036854775807 us' - interval '1 us');
            insert into deep values ((repeat('[', 20000) || repeat(']', 20000))::jsonb)";
        ask(&admin, &format!("set max_stack_depth = '4MB'; {odd}")).await;
        ask(&admin, "create table secret (id int); alter default privileges grant select on tables to dev").await;
        assert!(
            cluster.sites[0]
                .command(&["check"])
                .await
                .unwrap_err()
                .to_string()
                .contains("public.child has a column of its own")
        );
        ask(&direct, "drop table child").await;

        let server = cluster.sites[1].database.connect(ADMIN, "postgres").await.unwrap();
        ask(&server, "drop database app").await;
        ask(&server, "create database app encoding 'LATIN1' locale 'C' template template0").await;
        cluster.sites.iter_mut().for_each(|site| site.start_sidecar().unwrap());
        until_logged(&cluster.sites[1], "its database has LATIN1").await;
        cluster.sites[1].database.wipe().await;
        cluster.wait_until_ready().await.unwrap();
        cluster.sites[1].command(&["repair", "--from", "eu"]).await.unwrap();

        let facts = "select extowner::regrole from pg_extension where extname = 'hstore';
            select array(select it::text from unnest(datacl) it order by 1) from pg_database where datname = 'app';
            select setrole::regrole, setconfig from pg_db_role_setting order by 2";
        let mut found = Vec::new();
        for site in &cluster.sites {
            found.push(ask(&site.database.direct(ADMIN).await, facts).await);
        }
        assert_eq!(found[0], found[1]);
        let [eu, us] = [client(&cluster.sites[0]).await, client(&cluster.sites[1]).await];
        let ids = [ask(&eu, "select nextval('five')").await, ask(&us, "select nextval('five')").await]
            .map(|id| id.parse::<u32>().unwrap());
        assert!(ids[0] != ids[1] && ids.iter().all(|id| id % 5 == 1), "{ids:?}");
        Postgres::assert_converged(cluster).await;
    });
}

#[test]
fn postgres_copies_the_largest_rows() {
    on_regions::<Postgres>(&["eu", "us"], "", async |cluster, _| {
        // A table with a user's code is not left to pg_restore. The second row is sent in fragments.
        let bytes = crate::sized(121 << 20, 255 << 20);
        let schema = format!(
            "create function yes(int) returns bool immutable language plpgsql as 'begin return true; end';
            create table checked (id int primary key check (yes(id)), v text);
            insert into checked values (1, 'é\\$r$$r'), (2, repeat(chr(39), {bytes})), (3, null); create table plain as table checked limit {}",
            crate::sized(1, 3)
        );
        ask(&cluster.sites[0].database.direct(APP).await, &schema).await;
        cluster.start_sidecars().await.unwrap();
        let sizes =
            ask(&client(&cluster.sites[1]).await, "select length(v), left(v, 2) from checked order by id").await;
        assert_eq!(sizes, format!("7|é\\ {bytes}|'' null|null"));
        cluster.sites[0].command(&["verify"]).await.unwrap();
    });
}

#[test]
fn postgres_refuses_tables_that_pass_for_its_own() {
    on_regions::<Postgres>(&["eu"], "", async |cluster, _| {
        // This gives it an oid as low as single-user mode does.
        let site = &cluster.sites[0];
        ask(&site.database.direct(ADMIN).await, "alter table information_schema.sql_parts set schema public").await;
        let report = site.command(&["check"]).await.unwrap_err().to_string();
        assert!(report.contains("blocker: public.sql_parts was made in single-user mode"), "{report}");
    });
}

#[test]
fn mysql_keeps_the_settings_of_stored_code_and_refuses_what_would_be_lost() {
    on_regions::<Mysql>(&["eu", "us"], "", async |cluster, _| {
        let (admin, dba) =
            (cluster.sites[0].database.direct(ADMIN).await, "create user dba; grant all on app.* to dba");
        let schema = "create table t (id int primary key, v varchar(9) default 'why?', w enum('a', 'b?')); create table trail (id int);
            create definer = dba trigger noted after insert on t for each row insert into trail values (new.id);
            create function same(x varchar(9)) returns int deterministic return char_length(x); alter database app character set latin1;
            create table smiles (e enum('a😀'), d varchar(4) default '😀') character set utf8mb4";
        ask(&admin, &format!("{dba}; {schema}")).await;
        let report = cluster.sites[0].command(&["check"]).await.unwrap_err().to_string();
        assert_eq!(
            report
                .lines()
                .filter(|line| line.starts_with("blocker"))
                .map(|line| line.contains("smiles"))
                .collect::<Vec<_>>(),
            [true; 2],
            "{report}"
        );
        ask(&admin, "drop table smiles").await;
        ask(
            &admin,
            "create table blobs (id int primary key, js json); insert into blobs values (1, json_array(x'41'))",
        )
        .await;
        let report = cluster.sites[0].command(&["check"]).await.map_err(|report| report.to_string());
        assert_eq!(report.is_err_and(|report| report.contains("app.blobs.js")), !cluster.sites[0].database.is_mariadb);
        ask(&admin, "drop table blobs").await;

        cluster.sites.iter_mut().for_each(|site| site.start_sidecar().unwrap());
        until_logged(&cluster.sites[1], "create that account").await;
        ask(&cluster.sites[1].database.direct(ADMIN).await, dba).await;
        cluster.wait_until_ready().await.unwrap();
        ask(&client(&cluster.sites[0]).await, "insert into t (id) values (1)").await;
        assert_eq!(ask(&client(&cluster.sites[1]).await, "select same('日'), count(*) from trail").await, "1|1");
        Mysql::assert_converged(cluster).await;
    });
}

#[test]
fn mysql_keeps_its_triggers_and_their_order_when_adoption_is_cut_off() {
    on_regions::<Mysql>(&["eu"], "", async |cluster, _| {
        let admin = cluster.sites[0].database.direct(ADMIN).await;
        let schema = "create user dba; grant all on app.* to dba; create table t (id int primary key, v text);
            create definer = dba trigger one before insert on t for each row set new.v = concat(new.v, 1);
            create trigger two before insert on t for each row set new.v = concat(new.v, 2); drop user dba";
        ask(&admin, schema).await;
        cluster.sites[0].start_sidecar().unwrap();
        until_logged(&cluster.sites[0], "create that account").await;
        cluster.sites[0].sidecar = None;
        let mend = "drop trigger one;
            create trigger one before insert on t for each row precedes two set new.v = concat(new.v, 'I')";
        ask(&admin, &format!("{mend}; begin; select * from t")).await;

        // It is killed as it waits for the table, and the second trigger is then as a crash may leave it.
        cluster.sites[0].start_sidecar().unwrap();
        let waiting = "select count(*) from information_schema.processlist where info like 'lock tables%'";
        wait_until("it waits", async || Ok((ask(&admin, waiting).await == "1").then_some(()))).await.unwrap();
        cluster.sites[0].sidecar = None;
        ask(&admin, "commit; drop trigger two").await;
        cluster.start_sidecars().await.unwrap();
        assert_eq!(ask(&client(&cluster.sites[0]).await, "insert into t values (1, ''); select v from t").await, "I2");
    });
}

#[test]
fn mysql_check_names_the_settings_and_privileges_that_stand_in_the_way() {
    on_regions::<Mysql>(&["eu"], "", async |cluster, _| {
        let site = &mut cluster.sites[0];
        site.database.kill();
        site.database
            .start_with(&["--loose-innodb-native-foreign-keys=off", "--performance-schema=off"])
            .await
            .unwrap();
        let has_setting = "show variables like 'innodb_native_foreign_keys'";
        let has_setting = !ask(&site.database.direct(ADMIN).await, has_setting).await.is_empty();
        let report = site.command(&["check"]).await.map_err(|report| report.to_string());
        assert_eq!(report.as_ref().is_err_and(|report| report.contains("innodb_native_foreign_keys")), has_setting);
        let (Ok(report) | Err(report)) = report;
        assert_eq!(report.contains("performance_schema = ON"), !site.database.is_mariadb, "{report}");

        site.database.kill();
        let options = ["--log-bin=log", "--binlog-format=statement", "--log-bin-trust-function-creators=0"];
        site.database.start_with(&options).await.unwrap();
        let admin = site.database.direct(ADMIN).await;
        let privilege = if site.database.is_mariadb { "CONNECTION ADMIN" } else { "SESSION_VARIABLES_ADMIN" };
        ask(&admin, &format!("revoke {privilege} on *.* from sidecar")).await;
        let report = site.command(&["check"]).await.unwrap_err().to_string();
        let blockers: Vec<_> = report.lines().filter(|line| line.starts_with("blocker")).collect();
        let causes = [privilege, "log_bin_trust_function_creators", "binlog_format"];
        assert!(blockers.len() == 3 && blockers.iter().zip(causes).all(|(line, it)| line.contains(it)), "{report}");

        let mend = "set global log_bin_trust_function_creators = 1, global binlog_format = 'row'";
        ask(&admin, &format!("grant {privilege} on *.* to sidecar; {mend}")).await;
        cluster.start_sidecars().await.unwrap();
        let work = "create table t (id int primary key); insert into t values (1); select * from t";
        assert_eq!(ask(&client(&cluster.sites[0]).await, work).await, "1");
    });
}

#[test]
fn mysql_verify_compares_what_each_region_computed() {
    on_regions::<Mysql>(&["eu", "us"], "", async |cluster, _| {
        cluster.start_sidecars().await.unwrap();
        let insert = "insert into third (id) values (1)";
        let table = "create table third (id int primary key, part decimal(20, 18) as (id / 3) stored)";
        ask(&client(&cluster.sites[0]).await, &format!("{table}; {insert}")).await;
        cluster.sites[0].command(&["verify"]).await.unwrap();
        let again = format!("set div_precision_increment = 18; flush tables; delete from third; {insert}");
        ask(&cluster.sites[1].database.direct(ADMIN).await, &format!("{}; {again}", Mysql::BYPASS)).await;
        let report = cluster.sites[0].command(&["verify"]).await.unwrap_err().to_string();
        assert!(report.contains("app.third (1)"), "{report}");
    });
}
