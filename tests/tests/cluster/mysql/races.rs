//! Clients in all regions at once, on the same rows.

use std::time::Duration;

use futures_util::future::join_all;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use rowhome_tests::cluster::mysql::{Client, Shared, on_shared_cluster};
use rowhome_tests::cluster::{metric, until_waiting};
use testbed::{ADMIN, APP, wait_until};

/// Runs `work` on so many clients, dealt out to the regions.
async fn everywhere<T>(shared: &Shared, count: usize, work: impl AsyncFn(Client, usize) -> T) -> Vec<T> {
    let connect = async |number: usize| Client::new(shared.cluster.sites[number % 3].connect(APP).await.unwrap());
    join_all((0..count).map(async |number| work(connect(number).await, number).await)).await
}

/// Gives a row if a statement waits for a row's lock.
const ROW_WAITS: &str = "show global status where variable_name = 'Innodb_row_lock_current_waits' and value > 0";

/// Returns once a query on the first region's server gives something other than 0.
async fn until_so(shared: &Shared, query: &str) {
    let direct = Client::direct(&shared.cluster.sites[0].database).await;
    wait_until(query, async || Ok(direct.rows(query).await.pop().filter(|it| it != "0"))).await.unwrap();
}

#[test]
fn a_hot_row_loses_nothing_and_fails_nobody() {
    on_shared_cluster(async |shared| {
        let [eu, ..] = shared.clients().await;
        eu.rows("create table c (id int primary key, name char(1), n int); insert into c values (1, 'a', 0); create table log (id serial)").await;
        everywhere(shared, 3, async |client, _| {
            for _ in 0..200 {
                client.rows("update c set n = n + 1 where id = 1").await;
            }
        })
        .await;
        everywhere(shared, 6, async |client, number| {
            for _ in 0..10 {
                let first = if number < 3 { "" } else { "insert into log values ();" };
                let n: u32 = client
                    .value(&format!("begin; {first} select n from c where name = 'a' for update"))
                    .await
                    .parse()
                    .unwrap();
                client.rows(&format!("update c set n = {} where name = 'a'; commit", n + 1)).await;
            }
        })
        .await;
        assert_eq!(eu.value("select n from c").await, "660");
    });
}

#[test]
fn each_job_of_a_queue_is_taken_once() {
    on_shared_cluster(async |shared| {
        let [eu, ..] = shared.clients().await;
        let jobs: Vec<_> = (0..60).map(|id| format!("({id})")).collect();
        eu.rows(&format!("create table job (id int primary key); insert into job values {}", jobs.join(","))).await;
        let taken = everywhere(shared, 6, async |client, _| {
            let mut taken = Vec::new();
            client.rows("set session transaction isolation level read committed").await;
            while let [id] =
                &client.rows("begin; select id from job order by id limit 1 for update skip locked").await[..]
            {
                client.rows(&format!("delete from job where id = {id}; commit")).await;
                taken.push(id.parse::<u32>().unwrap());
            }
            taken
        });
        let mut taken = taken.await.concat();
        taken.sort();
        assert_eq!(taken, (0..60).collect::<Vec<_>>());
    });
}

#[test]
fn the_job_that_skip_locked_gives_is_held_though_an_earlier_one_comes_free() {
    on_shared_cluster(async |shared| {
        let ([first, us, _], [second, ..]) = (shared.clients().await, shared.clients().await);
        first.rows("create table job (id int primary key); insert into job values (1), (2)").await;
        first.rows("begin; select id from job where id = 1 for update").await;
        let slowly = "set transaction isolation level read committed; begin;
            select id + benchmark(1000000, sha2(id, 256)) from job order by id limit 1 for update skip locked";
        let release = async {
            // It runs, or has run and holds its row.
            until_so(
                shared,
                "select count(*) from information_schema.processlist where info like 'select id + bench%'
                or (select count(*) from information_schema.innodb_trx where trx_rows_locked > 0) > 1",
            )
            .await;
            first.rows("rollback").await;
        };
        let (job, ()) = tokio::join!(second.value(slowly), release);
        let left = us.value("select id from job for update skip locked").await;
        assert!(matches!([&job[..], &left], ["1", "2"] | ["2", "1"]), "one got {job}, and the other {left}");
        second.rows("commit").await;
    });
}

#[test]
fn the_row_that_a_locking_read_gives_is_held_though_it_expired_meanwhile() {
    on_shared_cluster(async |shared| {
        let ([first, us, _], [second, ..]) = (shared.clients().await, shared.clients().await);
        first.rows("create table lease (id int primary key, ends datetime(6))").await;
        first.rows("insert into lease values (1, now(6) + interval 1 second), (2, '2999-01-01')").await;
        first.rows("begin; select id from lease where id = 1 for update").await;
        let outlast = async || {
            until_so(shared, "select count(*) from lease where ends < now(6)").await;
            first.rows("commit").await
        };
        let (given, _) =
            tokio::join!(second.rows("begin; select id from lease where ends > now(6) for update"), outlast());
        assert!(given.contains(&"2".into()));
        for id in given {
            let code = us.code(&format!("select id from lease where id = {id} for update nowait")).await;
            assert!(matches!(&code[..], "1205" | "3572"), "another region's lock on row {id} gave {code}");
        }
        second.rows("commit").await;

        first.rows("update lease set ends = now(6) + interval 1 second where id = 1").await;
        first.rows("begin; select id from lease where id = 1 for update").await;
        let sorted = second.value("begin; select id from lease order by ends > now(6) desc, id limit 1 for update");
        let (id, _) = tokio::join!(sorted, outlast());
        let code = us.code(&format!("select id from lease where id = {id} for update nowait")).await;
        assert!(matches!(&code[..], "1205" | "3572"), "another region's lock on row {id} gave {code}");
        second.rows("commit").await;
    });
}

#[test]
fn the_row_that_a_locking_read_gives_is_held_though_an_earlier_one_is_inserted() {
    on_shared_cluster(async |shared| {
        let ([first, us, _], [second, ..]) = (shared.clients().await, shared.clients().await);
        first.rows("create table job (id int primary key); insert into job values (5)").await;
        second.rows("set session transaction isolation level read committed").await;
        for choice in ["order by id limit 1", "where id = (select min(id) from job)"] {
            first.rows("delete from job where id = 3; begin; select id from job where id = 5 for update").await;
            let overtake = async {
                until_so(shared, ROW_WAITS).await;
                first.rows("insert into job values (3); commit").await;
            };
            let read = format!("begin; select id from job {choice} for update");
            let (job, ()) = tokio::join!(second.value(&read), overtake);
            let code = us.code(&format!("select id from job where id = {job} for update nowait")).await;
            assert!(matches!(&code[..], "1205" | "3572"), "{choice}: another region's lock on row {job} gave {code}");
            second.rows("commit").await;
        }
    });
}

#[test]
fn a_deadlock_across_regions_has_one_victim() {
    on_shared_cluster(async |shared| {
        let [eu, us, _] = shared.clients().await;
        eu.rows("create table t (id int primary key, v int); insert into t values (1, 0), (2, 0); begin; update t set v = 1 where id = 1").await;
        us.rows("begin; update t set v = 2 where id = 2").await;
        let mut codes = <[_; 2]>::from(tokio::join!(
            eu.code("update t set v = 1 where id = 2; commit"),
            us.code("update t set v = 2 where id = 1; commit")
        ));
        codes.sort();
        assert_eq!(codes, ["1213", "ok"]);
        assert_eq!(us.value("select count(distinct v), min(v) > 0 from t").await, "1|1");
    });
}

#[test]
fn a_gap_lock_gives_way_to_the_applier() {
    on_shared_cluster(async |shared| {
        let [eu, us, ap] = shared.clients().await;
        eu.rows("create table t (id int primary key, v int); insert into t values (1, 0), (9, 0)").await;
        let direct = Client::direct(&shared.cluster.sites[0].database).await;
        let on_disk = async || direct.value("show global status like 'Created_tmp_disk_tables'").await;
        let before = on_disk().await;
        eu.rows("begin; update t set v = 1 where id between 1 and 8").await;
        ap.rows("begin; select * from t where id >= 9 lock in share mode").await;
        us.rows("insert into t values (5, 0), (30, 0)").await;
        // The one is idle until a fresh read has gone past it. The other waits for freshness itself.
        let [reader, ..] = shared.clients().await;
        assert_eq!(
            tokio::join!(reader.value("select count(*), sum(v) from t"), ap.code("select * from t")),
            ("4|0".into(), "1213".into())
        );
        assert_eq!(eu.code("commit").await, "1213");
        assert_eq!(eu.value("update t set v = 2 where id = 5; select sum(v) from t").await, "2");
        assert_eq!(on_disk().await, before, "watching the server makes temporary tables on its disk");
    });
}

#[test]
fn a_kill_ends_a_wait_and_never_a_commit() {
    on_shared_cluster(async |shared| {
        let ([eu, us, _], [_, killer, _], site) =
            (shared.clients().await, shared.clients().await, &shared.cluster.sites[1]);
        let id = us.value("select connection_id()").await;
        let kill = format!("kill query {id}");
        eu.rows("create table t (id int primary key, v int); insert into t values (1, 0), (2, 0); begin; update t set v = 1 where id = 1").await;
        us.rows("begin; update t set v = 1 where id = 2").await;
        let keep_killing = async || loop {
            tokio::time::sleep(Duration::from_millis(7)).await;
            killer.rows(&kill).await;
        };
        let waits = metric(site, "rowhome_statements_total{path=\"fast\"}").await;
        let kill_once = async {
            wait_until("it waits", async || {
                Ok((metric(site, "rowhome_statements_total{path=\"fast\"}").await > waits).then_some(()))
            })
            .await
            .unwrap();
            killer.rows(&kill).await;
        };
        assert_eq!(tokio::join!(us.code("update t set v = 2 where id = 1"), kill_once).0, "1317");
        assert_eq!(us.value("commit; select sum(v) from t").await, "1");
        eu.rows("commit").await;

        // Whatever a kill hits, the answer is true.
        let mut committed = 0;
        let work = async {
            for _ in 0..40 {
                match &us.code("update t set v = v + 1 where id + 0 = 2").await[..] {
                    "ok" => committed += 1,
                    code => assert!(["1317", "1213"].contains(&code), "{code}"),
                }
            }
        };
        tokio::select! { () = work => {}, () = keep_killing() => {} }
        assert_eq!(eu.value("select v - 1 from t where id = 2").await, committed.to_string());
        // The kill that was cut off may still be on its way.
        let [_, other, _] = shared.clients().await;
        other.rows(&kill).await;
        for _ in 0..100 {
            us.rows("select count(*) from t").await;
        }

        let admin = Client::new(site.connect(ADMIN).await.unwrap());
        let own = Client::direct(&site.database)
            .await
            .rows("select id from information_schema.processlist where is_used_lock(concat('rowhome:own:', id))")
            .await;
        assert_eq!(admin.code(&format!("kill {}", own[0])).await, "1095");
        us.rows("begin; update t set v = -1 where id = 1").await;
        admin.rows(&format!("kill {id}")).await;
        assert_eq!(eu.value("select v from t where id = 1 for update").await, "1");
    });
}

/// A trigger runs as its definer, and the server goes by that when it checks the right to kill.
#[test]
fn a_client_can_kill_its_own_statement_inside_a_trigger() {
    on_shared_cluster(async |shared| {
        let ([eu, ..], [killer, ..], site) = (shared.clients().await, shared.clients().await, &shared.cluster.sites[0]);
        let (admin, direct) = (Client::new(site.connect(ADMIN).await.unwrap()), Client::direct(&site.database).await);
        eu.rows(
            "create table t (id int primary key); create table gate (id int primary key); insert into gate values (1)",
        )
        .await;
        admin.rows("create trigger held before insert on t for each row update gate set id = id").await;
        admin.rows("begin; select * from gate for update").await;
        let (id, admins) = (eu.value("select connection_id()").await, admin.value("select connection_id()").await);
        let kill = async {
            let waits =
                format!("select id from information_schema.processlist where id = {id} and info like 'update gate%'");
            wait_until("it waits", async || Ok(direct.rows(&waits).await.pop())).await.unwrap();
            assert_eq!(killer.code(&format!("kill query {admins}")).await, "1095");
            killer.rows(&format!("kill query {id}")).await;
        };
        assert_eq!(tokio::join!(eu.code("insert into t values (1)"), kill).0, "1317");
        assert_eq!(admin.value("commit; select count(*) from t").await, "0");
    });
}

#[test]
fn a_login_finds_a_database_that_was_dropped_and_created_again() {
    on_shared_cluster(async |shared| {
        let [eu, ..] = shared.clients().await;
        eu.rows("create table t (id int primary key)").await;
        let ([_, us, _], site) = (shared.clients().await, &shared.cluster.sites[1]);
        us.rows("select * from t").await;
        // This keeps the drop from ending in its region, while the login arrives.
        let reader = Client::direct(&site.database).await;
        reader.rows("begin; select * from t").await;
        Client::new(shared.cluster.sites[0].connect(ADMIN).await.unwrap())
            .rows("drop database app; create database app")
            .await;
        let release = async {
            until_waiting(site, 1).await;
            reader.code("commit").await
        };
        let log_in = async {
            site.connect(APP).await.unwrap();
            Client::direct(&site.database).await.rows("show tables").await
        };
        assert!(tokio::join!(log_in, release).0.is_empty(), "it got into the old database");
    });
}

#[test]
fn a_migration_under_writes_loses_no_row() {
    on_shared_cluster(async |shared| {
        let [eu, ..] = shared.clients().await;
        eu.rows("create table t (id serial primary key, v int); create table once (id serial primary key, v int); insert into once (v) values (0)").await;
        let migration = "create table shadow like t; alter table shadow add w int default 1;
            create trigger copying after insert on t for each row replace into shadow (id, v) values (new.id, new.v);
            insert ignore into shadow (id, v) select * from t lock in share mode; rename table t to old, shadow to t; drop table old";
        let codes = everywhere(shared, 5, async |client, number| match number {
            0 => client.code(migration).await,
            3 => client.code("alter table once add unique (v)").await,
            4 => client.code("do sleep(0.05); insert into once (v) values (0)").await,
            _ => {
                for v in 0..80 {
                    client.rows(&format!("insert into t (v) values ({v}); do sleep(0.02)")).await;
                }
                "ok".into()
            }
        });
        let codes = codes.await;
        assert_eq!(codes[..3], ["ok"; 3]);
        assert!(codes[3..] == ["ok", "1062"] || codes[3..] == ["1062", "ok"], "{codes:?}");
        assert_eq!(eu.value("select count(*), sum(w) from t").await, "160|160");
    });
}

/// Cascades, upserts and savepoints of several sessions in each region, at both common isolation levels.
#[test]
fn tangled_transactions_leave_no_orphan_and_no_difference() {
    on_shared_cluster(async |shared| {
        let [eu, ..] = shared.clients().await;
        eu.rows(
            "create table a (id int primary key, u int unique);
            create table b (id int primary key, up int, foreign key (up) references a (id) on delete cascade on update cascade);
            create table c (id int primary key, up int, foreign key (up) references b (id) on delete cascade)",
        )
        .await;
        everywhere(shared, 6, async |client, number| {
            let mut dice = StdRng::seed_from_u64(number as u64);
            client
                .rows(&format!(
                    "set session transaction isolation level {}",
                    ["read committed", "repeatable read"][number / 5]
                ))
                .await;
            for _ in 0..crate::sized(40, 600) {
                let mut statement = || {
                    let [x, y] = [0; 2].map(|_| dice.random_range(0..8));
                    match dice.random_range(0..10) {
                        0 | 1 => format!("insert into a values ({x}, {y}) on duplicate key update u = null"),
                        2 | 3 => format!("insert ignore into b values ({x}, {y})"),
                        4 | 5 => format!("replace into c values ({x}, {y})"),
                        6 => format!("update ignore a set id = {x} where id = {y}"),
                        7 => format!("delete from a where u = {x}"),
                        8 => format!("savepoint s; delete from b where id = {x}; rollback to s"),
                        _ => format!("update b set up = {x} where id = {y}"),
                    }
                };
                let code = client.code(&format!("begin; {}; {}; commit", statement(), statement())).await;
                assert!(["ok", "1213", "1452"].contains(&&code[..]), "{code}");
                client.rows("rollback").await;
            }
        })
        .await;
        let orphans = "select (select count(*) from b where up not in (select id from a)) + (select count(*) from c where up not in (select id from b))";
        assert_eq!(eu.value(orphans).await, "0");
    });
}

#[test]
fn a_child_of_a_skipped_update_does_not_take_anothers_write_into_the_log() {
    on_shared_cluster(async |shared| {
        let ([skipper, us, _], [mover, ..]) = (shared.clients().await, shared.clients().await);
        skipper.rows(
            "create table a (id int primary key); create table b (id int primary key, up int, foreign key (up) references a (id) on update cascade);
            insert into a values (1), (2), (3); insert into b values (1, 1); begin; update ignore a set id = 1 where id = 2",
        )
        .await;
        let commit = async {
            let admin = Client::direct(&shared.cluster.sites[0].database).await;
            let waits = "show global status like 'Innodb_row_lock_current_waits'";
            wait_until("the mover waits", async || Ok(admin.value(waits).await.ends_with("|1").then_some(())))
                .await
                .unwrap();
            skipper.rows("commit").await;
        };
        tokio::join!(mover.rows("begin; update b set up = 3 where id = 1; rollback"), commit);
        assert_eq!(us.value("select up from b").await, "1");
    });
}

/// Below REPEATABLE READ a grandchild can be committed after the trigger has looked, and before the cascade runs.
#[test]
fn a_row_that_escapes_capture_fails_its_transaction() {
    on_shared_cluster(async |shared| {
        let ([deleter, ..], [inserter, ..]) = (shared.clients().await, shared.clients().await);
        inserter.rows(
            "create table a (id int primary key); create table b (id int primary key, up int, foreign key (up) references a (id) on delete cascade);
            create table c (id int primary key, up int, foreign key (up) references b (id) on delete cascade);
            insert into a values (1); insert into b values (1, 1); begin; select * from b where id = 1 lock in share mode",
        )
        .await;
        let insert = async {
            let admin = Client::direct(&shared.cluster.sites[0].database).await;
            let waits = "show global status like 'Innodb_row_lock_current_waits'";
            wait_until("the cascade waits", async || Ok(admin.value(waits).await.ends_with("|1").then_some(())))
                .await
                .unwrap();
            inserter.rows("insert into c values (1, 1); commit").await;
        };
        let delete = "set session transaction isolation level read committed; delete from a";
        assert_eq!(tokio::join!(deleter.code(delete), insert).0, "1213");
        assert_eq!(deleter.value("select count(*) from c; delete from a; select count(*) from c").await, "1 0");
    });
}

#[test]
fn a_clients_own_privileges_decide_on_its_schema_changes() {
    on_shared_cluster(async |shared| {
        let [eu, ..] = shared.clients().await;
        eu.rows("create table open (id int primary key); create table secret (id int primary key); insert into secret values (1)").await;
        Client::direct(&shared.plain)
            .await
            .rows("create table open (id int primary key); create table secret (id int primary key)")
            .await;
        let password = &shared.plain.password;
        shared.on_every_server(&format!("create user clerk identified by '{password}'; grant alter, select, update on app.open to clerk; grant create on `a_p`.* to clerk")).await;
        let (ours, plain) = (
            Client::new(shared.cluster.sites[1].connect("clerk").await.unwrap()),
            Client::new(shared.plain.connect("clerk").await.unwrap()),
        );
        for (sql, code) in [
            ("alter table open add v int", "ok"),
            ("create table mine (id int)", "ok"),
            ("alter table secret add v int", "1142"),
            ("drop table open", "1142"),
            ("truncate secret", "1142"),
            ("create table stolen select * from secret", "1142"),
            ("create view peek as select * from secret", "1142"),
            ("create trigger spy before insert on open for each row do 1", "1142"),
            ("create procedure p() do 1", "1044"),
            ("lock tables secret read", "1044"),
            ("begin; select * from open; update open set v = 1 where id in (select id from secret)", "1142"),
        ] {
            assert_eq!([ours.code(sql).await, plain.code(sql).await], [code; 2], "{sql}");
        }
        assert!(!ours.value("show grants").await.contains("rowhome"));
        shared.on_every_server("drop user clerk").await;
    });
}
