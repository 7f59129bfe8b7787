//! Where rows live, on either engine: by themselves, by an operator's orders, and under narrow read leases.

use std::cell::Cell;
use std::time::Duration;

use rowhome_tests::cluster::either::{Engine, Session, ask, client, on_regions};
use rowhome_tests::cluster::metric;
use testbed::{ADMIN, APP, Cluster, REGIONS, Site, wait_until};

rowhome_tests::on_both_engines!(
    rows_follow_their_writers_and_an_operators_orders,
    new_keys_begin_at_home_and_a_string_asks_once,
    a_region_without_a_lease_is_not_waited_for_and_reads_fresh
);

/// How many requests for keys had to wait.
async fn waits<E: Engine>(site: &Site<E>, client: &E::Client, sql: &str) -> f64 {
    let before = metric(site, "rowhome_key_wait_seconds_count").await;
    ask(client, sql).await;
    metric(site, "rowhome_key_wait_seconds_count").await - before
}

fn rows_follow_their_writers_and_an_operators_orders<E: Engine>() {
    on_regions::<E>(&REGIONS, "", async |cluster, _| {
        cluster.start_sidecars().await.unwrap();
        let ([eu, us, ap], sites) = (
            [client(&cluster.sites[0]).await, client(&cluster.sites[1]).await, client(&cluster.sites[2]).await],
            &cluster.sites,
        );
        let admin = E::client(sites[0].port, ADMIN, sites[0].database.password()).await.unwrap();
        let order = |words: &str| format!("select rowhome.place('{}')", words.replace(' ', "', '"));
        let place = async |words: &str| ask(&admin, &order(words)).await;
        let tables = "create table cart (id int primary key, v int); insert into cart values (1, 0), (2, 0), (7, 0), (8, 0);
            create table shop (name varchar(20) primary key, v int); insert into shop values ('ann''s', 0), ('bob', 0);
            create table ware (shop varchar(20), id int, v int, primary key (shop, id)); insert into ware values ('bob', 1, 0);
            create table event (id uuid primary key, v int)";
        ask(&eu, &tables.replace("uuid", sites[0].database.uuid_type())).await;

        let mut seen = Vec::new();
        for _ in 0..4 {
            seen.push(
                waits(
                    &sites[1],
                    &us,
                    "begin; update cart set v = v + 1 where id = 1; update cart set v = v + 1 where id = 7; commit",
                )
                .await,
            );
        }
        // The second write is a close call, which the regions' lag decides.
        assert!(seen[0] == 1.0 && seen[2] <= 1.0 && seen[3] == 0.0, "{seen:?}");
        assert!(
            place("show cart 1")
                .await
                .starts_with("home: us why: that region writes it most recent writes: eu 0.7, us 3.")
        );

        assert_eq!(place("move ap cart 2..7").await, "moved to ap");
        assert_eq!(waits(&sites[2], &ap, "update cart set v = 1 where id in (2, 7)").await, 0.0);
        assert_eq!(sites[2].command(&["place", "show", "cart"]).await.unwrap(), "ranges by home: eu 2, ap 1, us 1\n");
        sites[2].command(&["place", "fix", "us", "cart", "8"]).await.unwrap();
        for _ in 0..5 {
            assert_eq!(waits(&sites[2], &ap, "update cart set v = v + 1 where id = 8").await, 1.0);
        }
        for (words, complaint) in [
            ("move eu cart", "unfix them first"),
            ("trust cart", "not one UUID"),
            ("group cart shop", "one type"),
            ("fly", "no order"),
            ("show nothing", "no table"),
            ("empty mars", "no region"),
        ] {
            assert!(admin.run(&order(words)).await.unwrap_err().1.contains(complaint), "{words}");
        }

        assert!(
            admin
                .run(&format!("begin; update cart set v = 0 where id = 1; {}", order("move us cart")))
                .await
                .unwrap_err()
                .1
                .contains("has used a table")
        );
        ask(&admin, "rollback").await;
        if E::SCHEME == "postgres" {
            ask(&admin, &format!("create role guest login password '{}'", sites[0].database.password())).await;
        }
        let guest =
            E::client(sites[0].port, if E::SCHEME == "postgres" { "guest" } else { APP }, sites[0].database.password())
                .await
                .unwrap();
        assert!(["42501", "1142"].contains(&&guest.run(&order("show cart")).await.unwrap_err().0[..]));

        // The rules outlive the sidecars, and a tenant moves while its clients write.
        place("group shop ware").await;
        place("trust event").await;
        drop((eu, us, ap));
        cluster.start_sidecars().await.unwrap();
        let ([eu, us, ap], sites) = (
            [client(&cluster.sites[0]).await, client(&cluster.sites[1]).await, client(&cluster.sites[2]).await],
            &cluster.sites,
        );
        let place = async |words: &str| {
            sites[0].command(&[&["place"], &words.split(' ').collect::<Vec<_>>()[..]].concat()).await.unwrap()
        };
        assert!(place("show cart 8").await.starts_with("home: us\nfixed to: us"));
        let tenant = "begin; update shop set v = v + 1 where name = 'bob'; update ware set v = v + 1 where shop = 'bob' and id = 1; commit";
        tokio::join!(place("move ap shop bob"), ask(&eu, tenant));
        assert_eq!(waits(&sites[2], &ap, &format!("{tenant}; insert into ware values ('bob', 99, 0)")).await, 0.0);
        assert!(place("show shop ann's").await.starts_with("home: eu"));

        place("empty ap").await;
        assert!(!place("show ware bob").await.contains("home: ap") && waits(&sites[2], &ap, tenant).await > 0.0);
        place("refill ap").await;

        // Trusted keys are not claimed, so two regions can insert the same. That stops them, and overwrites nothing.
        let insert = |last: char, v: usize| {
            format!("insert into event values ('00000000-0000-4000-8000-00000000000{last}', {v})")
        };
        assert_eq!(waits(&sites[1], &us, &insert('1', 0)).await, 0.0);
        let ignoring = if E::SCHEME == "postgres" {
            insert('1', 9) + " on conflict do nothing"
        } else {
            insert('1', 9).replace("insert", "insert ignore")
        };
        ask(&us, &ignoring).await;
        ask(&eu, "update event set v = 5").await;
        E::assert_converged(cluster).await;
        for (client, v) in [(&us, 1), (&ap, 2)] {
            ask(client, &format!("begin; {}", insert('2', v))).await;
        }
        let _ = tokio::join!(us.run("commit"), ap.run("commit"));
        for (site, v) in [(&sites[1], "1"), (&sites[2], "2")] {
            wait_until("the alarm", async || Ok((metric(site, "rowhome_alarm").await == 1.0).then_some(())))
                .await
                .unwrap();
            assert_eq!(ask(&site.database.direct(ADMIN).await, "select v from event where v <> 5").await, v);
        }
    });
}

/// Writes until eu acknowledges a write before ap has it. Gives the value that was written.
async fn until_unawaited<E: Engine>(cluster: &Cluster<E>, eu: &E::Client, written: &Cell<u32>) -> String {
    let behind = cluster.sites[2].database.direct(ADMIN).await;
    let is_ahead = async || {
        let is_narrow = metric(&cluster.sites[2], "rowhome_narrow_leases").await > 0.0;
        let value = written.get() + 1;
        written.set(value);
        ask(eu, &format!("begin; update own set v = {value} where id = 1; insert into bare values ({value}); commit"))
            .await;
        let value = value.to_string();
        Ok((is_narrow && ask(&behind, "select v from own where id = 1").await != value).then_some(value))
    };
    wait_until("ap is not waited for", is_ahead).await.unwrap()
}

fn a_region_without_a_lease_is_not_waited_for_and_reads_fresh<E: Engine>() {
    let (function, snapshot) = match E::SCHEME {
        "postgres" => {
            ("returns int language sql as 'select v from own where id = 1'", "begin isolation level repeatable read")
        }
        _ => ("returns int reads sql data return (select v from own where id = 1)", "begin"),
    };
    on_regions::<E>(&REGIONS, "", async |cluster, _| {
        cluster.start_sidecars().await.unwrap();
        let eu = client(&cluster.sites[0]).await;
        let tables = "create table own (id int primary key, v int); insert into own values (1, 0); create view seen as select v from own;
            create table other (id int primary key); create table bare (v int)";
        ask(&eu, &format!("{tables}; create function peek() {function}")).await;
        ask(
            &client(&cluster.sites[2]).await,
            "insert into other values (1); insert into bare values (0); delete from bare",
        )
        .await;
        [0, 1].into_iter().for_each(|from| cluster.set_lag(from, 2, Duration::from_millis(150)));
        let reads = [
            "select v from own where id = 1".to_string(),
            "select (select max(v) from own) from other where id = 1".into(),
            "select v from seen".into(),
            "begin; select v from bare order by v desc limit 1 for update; commit".into(),
            "select peek() from other where id = 1".into(),
            format!("{snapshot}; select id from other where id = 1 and false; select v from own; commit"),
        ];
        let written = Cell::new(0);
        for read in reads {
            // A region remembers that it missed a lease, and keeps the next one longer.
            cluster.sites[2].start_sidecar().unwrap();
            cluster.wait_until_ready().await.unwrap();
            let ap = client(&cluster.sites[2]).await;
            let value = until_unawaited(cluster, &eu, &written).await;
            assert_eq!(ask(&ap, &read).await, value, "{read}");
        }
    });
}

fn new_keys_begin_at_home_and_a_string_asks_once<E: Engine>() {
    on_regions::<E>(&REGIONS, "", async |cluster, _| {
        cluster.start_sidecars().await.unwrap();
        let sites = &cluster.sites;
        let [eu, us, ap] = [client(&sites[0]).await, client(&sites[1]).await, client(&sites[2]).await];
        let rows = Vec::from_iter((0..200).map(|id| format!("({id}, 0)"))).join(", ");
        let tables = format!(
            "create table post (id {} primary key, v int); create table pass (id char(32) primary key);
            create table tag (post bigint, n int, primary key (post, n), foreign key (post) references post (id));
            create table stock (id int primary key, v int); insert into stock values {rows}",
            E::SERIAL
        );
        ask(&eu, &tables).await;

        let family = async |site, client| {
            ask(client, "begin; insert into post (v) values (0)").await;
            let id = ask(client, E::LAST_ID).await;
            waits(site, client, &format!("insert into tag values ({id}, 1); insert into tag values ({id}, 2); commit"))
                .await
        };
        let mut seen = Vec::new();
        // Where regions take turns, each skips up to five of its ids at a time, and sixteen come with the first.
        for _ in 0..4 {
            seen.push([family(&sites[0], &eu).await, family(&sites[1], &us).await, family(&sites[2], &ap).await]);
        }
        assert_eq!(seen[1..], [[0.0; 3]; 3]);

        let mut seen = Vec::new();
        for number in 0..20 {
            seen.push(waits(&sites[1], &us, &format!("insert into pass values (md5('{number}'))")).await);
        }
        assert_eq!(seen, [&[1.0; 8][..], &[0.0; 12]].concat());
        let duplicate = ap.run("insert into pass values (md5('19'))").await.unwrap_err();
        assert!(duplicate.1.to_lowercase().contains("duplicate"), "{duplicate:?}");

        let updates = |ids: [u32; 4]| ids.map(|id| format!("update stock set v = v + 1 where id = {id}")).join("; ");
        assert_eq!(waits(&sites[1], &us, &format!("begin; {}; commit", updates([3, 170, 40, 99]))).await, 1.0);
        // A row that another transaction holds is waited for in its statement's turn, and no sooner.
        ask(&eu, "begin; update stock set v = 10 where id = 60").await;
        let before = metric(&sites[2], "rowhome_key_wait_seconds_count").await;
        let string = format!("begin; {}; commit", updates([20, 130, 60, 40]));
        let holder = async {
            wait_until("the string has its first keys", async || {
                Ok((metric(&sites[2], "rowhome_key_wait_seconds_count").await > before).then_some(()))
            })
            .await
            .unwrap();
            ask(&eu, "commit").await
        };
        tokio::join!(ask(&ap, &string), holder);
        assert_eq!(ask(&us, "select v from stock where id in (40, 60) order by id").await, "2 11");
        E::assert_converged(cluster).await;
    });
}

#[test]
fn a_pipeline_asks_once_on_postgres() {
    on_regions::<testbed::Postgres>(&REGIONS, "", async |cluster, _| {
        cluster.start_sidecars().await.unwrap();
        let (site, us) = (&cluster.sites[1], client(&cluster.sites[1]).await);
        let table =
            "create table stock (id int primary key, v int); insert into stock select generate_series(1, 200), 0";
        ask(&client(&cluster.sites[0]).await, table).await;
        let update = us.prepare("update stock set v = v + 1 where id = $1").await.unwrap();
        let sleep = us.prepare("select pg_sleep(0.2)").await.unwrap();
        ask(&us, "begin").await;
        let before = metric(site, "rowhome_key_wait_seconds_count").await;
        let updates = [3, 170, 40, 99].map(async |id: i32| us.execute(&update, &[&id]).await.unwrap());
        // The rest has arrived by the time that this is answered.
        let (_, counts) = tokio::join!(biased; async { us.execute(&sleep, &[]).await.unwrap() }, futures_util::future::join_all(updates));
        assert_eq!(counts, [1; 4]);
        assert_eq!(metric(site, "rowhome_key_wait_seconds_count").await - before, 1.0);
        ask(&us, "commit").await;
    });
}
