//! `verify` on PostgreSQL: what it finds, what it lets pass, and its runs in the background.

use rowhome_tests::cluster::either::{Engine, ask, client, on_regions};
use rowhome_tests::cluster::metric;
use testbed::{ADMIN, APP, Postgres, Site, wait_until};

/// A copy rewords much of this, and gives it other oids.
const SCHEMA: &str = "
    create extension hstore; create type mood as enum ('low', 'high'); create domain small as int check (value < 9);
    create type pair as (m mood, s small[]); create type span as range (subtype = float8);
    create table item (id serial primary key, gone int, name varchar(9) default 'x' check (name in ('x', 'y')), f float8, p pair[],
      r span, h hstore, c regclass, q tsquery, b box, n numeric, twice int generated always as (id * 2) stored);
    alter table item drop gone; create index by_name on item (lower(name)) where name in ('x', 'y');
    insert into item (f, p, r, h, c, q, b, n) values (0, array[('low', '{1,null}')::pair], '[1,2)', 'a=>b', 'item', 'a & (b & c)', '(0,0),(1,1)', 1.0),
      (-'NaN'::float8, '{}', 'empty', '', null, null, null, 'NaN');
    create table heap (v int[]); insert into heap values (array_remove('{1,null}'::int[], null)), ('{1}');
    create table cursors (c refcursor); insert into cursors values ('open');
    create table part (id int primary key, item int constraint of_item references item) partition by range (id);
    create table part_1 partition of part default; insert into part values (1, 1);
    create view named as select name from item where name in ('x', 'y') union select 'z'::varchar;
    create materialized view kept as select id from item; create sequence five increment 5;
    create function answer() returns int language sql set search_path = public, \"a b\" return 42;
    create function pass() returns trigger language plpgsql as 'begin return new; end';
    create trigger passing before insert on item for each row execute function pass();
    create policy own on heap using (v <> '{}'); grant select, update (name) on item to reader";

async fn until_metric(site: &Site, name: &str, value: f64) {
    wait_until(name, async || Ok((metric(site, name).await == value).then_some(()))).await.unwrap();
}

#[test]
fn it_names_all_that_differs_and_nothing_after_a_copy() {
    on_regions::<Postgres>(&["eu", "us"], "verify_ignore = 'watcher'", async |cluster, _| {
        let admin = cluster.sites[0].database.direct(ADMIN).await;
        ask(&admin, "create role reader; create role staff; create role lead; grant staff to reader").await;
        let has_options = ask(&admin, "select current_setting('server_version_num')::int >= 160000").await == "t";
        let narrow = match has_options {
            true => {
                "grant staff to lead with admin true, inherit false, set false; grant staff to app with inherit false granted by lead"
            }
            false => "grant staff to lead with admin option",
        };
        ask(&admin, narrow).await;
        ask(&cluster.sites[0].database.direct(APP).await, SCHEMA).await;
        cluster.start_sidecars().await.unwrap();
        let (eu, us) = (&cluster.sites[0], &cluster.sites[1]);
        let direct = us.database.direct(ADMIN).await;
        let memberships = "select member::regrole::text, to_jsonb(m) - '{oid, roleid, member, grantor}'::text[]
            from pg_auth_members m where roleid = 'staff'::regrole order by 1";
        let right = ask(&admin, memberships).await;
        assert_eq!(
            right.contains(r#"lead|{"set_option": false, "admin_option": true, "inherit_option": false}"#),
            has_options
        );
        assert_eq!(ask(&direct, memberships).await, right);

        let later =
            "create table later (id bigint generated always as identity primary key); insert into later default values;
            alter sequence five maxvalue 1000 restart 7; grant select on later to staff";
        ask(&client(us).await, later).await;
        ask(&direct, &format!("{}; create role watcher login in role pg_monitor", Postgres::BYPASS)).await;
        assert!(eu.command(&["verify"]).await.unwrap().contains("All 6 tables are the same in 2 regions"));

        let harms = [
            (
                "revoke select on item from reader",
                "grant to reader on public.item is defined one way in eu; missing in us",
            ),
            ("revoke update (name) on item from reader", "grant to reader on column public.item.name is"),
            ("grant create on database app to staff", "grant to staff on the database is"),
            ("alter role reader createdb", "role reader is"),
            ("grant staff to reader with admin option", "membership of reader in staff is"),
            ("grant reader to lead", "membership of lead in reader is defined one way in us; missing in eu"),
            ("drop index by_name; create index by_name on item (upper(name))", "index public.by_name is"),
            ("alter function answer security definer", "function public.answer() is"),
            ("alter table part alter constraint of_item deferrable", "table constraint of_item on public.part is"),
            ("alter table item disable trigger passing", "trigger passing on public.item is"),
            ("alter policy own on heap using (true)", "policy own on public.heap is"),
            ("alter view named owner to staff", "owner of view public.named is"),
            ("alter type mood add value 'odd'", "type public.mood is"),
            // These are equal to the server.
            ("update item set f = '-0', n = 1.00 where id = 1", "public.item (1): one way in"),
            ("delete from heap where ctid = (select min(ctid) from heap)", "public.heap ({1}): one way in"),
        ];
        for (harm, _) in harms {
            ask(&direct, harm).await;
        }
        let report = eu.command(&["verify"]).await.unwrap_err().to_string();
        for (harm, start) in harms {
            assert!(report.lines().any(|line| line.starts_with(start)), "{harm}:\n{report}");
        }
        assert_eq!(report.lines().count(), harms.len() + 1, "{report}");
        assert_eq!(metric(us, "rowhome_verify_differences").await, harms.len() as f64);

        us.command(&["repair", "--from", "eu"]).await.unwrap();
        eu.command(&["verify"]).await.unwrap();
        assert_eq!(ask(&us.database.direct(ADMIN).await, memberships).await, right);
        assert_eq!(metric(us, "rowhome_verify_differences").await, 0.0);
    });
}

#[test]
fn in_the_background_it_keeps_to_its_rate_and_makes_way_for_a_schema_change() {
    on_regions::<Postgres>(
        &["eu", "us"],
        "verify_interval_seconds = 1\nverify_mb_per_second = 1",
        async |cluster, _| {
            let table = "create table t (id int primary key, v int); insert into t select generate_series(1, 10), 0";
            ask(&cluster.sites[0].database.direct(APP).await, table).await;
            cluster.start_sidecars().await.unwrap();
            let (eu, us) = (&cluster.sites[0], &cluster.sites[1]);
            let direct = us.database.direct(ADMIN).await;
            ask(&direct, Postgres::BYPASS).await;
            for value in [1, 0] {
                ask(&direct, &format!("update t set v = {value} where id = 7")).await;
                for site in [eu, us] {
                    until_metric(site, "rowhome_verify_differences", value.into()).await;
                }
            }
            let logs = [eu, us].map(|site| std::fs::read_to_string(&site.log).unwrap()).concat();
            assert!(logs.contains("verify: public.t (7): one way in"), "{logs}");

            // At that rate, this is read for 40 s.
            let app = client(eu).await;
            ask(&app, "create table slow (id int primary key, v text)").await;
            ask(&app, "insert into slow select generate_series(1, 40), repeat('x', 1 << 20)").await;
            let reading = "select count(*) from pg_locks join pg_stat_activity using (pid)
            where relation = to_regclass('slow') and query like '%not granted%' and now() - xact_start > '2 s'";
            wait_until("it is read", async || Ok((ask(&direct, reading).await == "1").then_some(()))).await.unwrap();
            ask(&app, "set lock_timeout = '20s'; drop table slow").await;
            assert_eq!(ask(&client(us).await, "select to_regclass('slow') is null").await, "t");
            assert_eq!(metric(eu, "rowhome_verify_differences").await, 0.0);
        },
    );
}
