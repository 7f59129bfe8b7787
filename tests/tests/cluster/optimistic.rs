//! Optimistic writes, on either engine: statements do not wait for their keys, and no conflict gets through.

use futures_util::future::join_all;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use rowhome_tests::cluster::either::{Engine, Session, ask, client, on_regions};
use rowhome_tests::cluster::{metric, until_waiting};
use testbed::{Cluster, REGIONS, Site};

rowhome_tests::on_both_engines!(a_loser_fails_once_and_then_queues, no_update_is_lost_and_no_constraint_broken);

const RETRYABLE: [&str; 3] = ["40001", "40P01", "1213"];
const WAITS: &str = "rowhome_key_wait_seconds_count";

async fn start<E: Engine>(cluster: &mut Cluster<E>) {
    cluster.start_sidecars().await.unwrap();
    let rows = Vec::from_iter((0..200).map(|id| format!("({id}, {id}, 0)"))).join(", ");
    let tables = format!(
        "create table item (id int primary key, code int, v int); create index by_code on item (code);
        insert into item values {rows}; create table name (word varchar(20) primary key, owner int);
        create table part (id {} primary key, item int, foreign key (item) references item (id))",
        E::SERIAL
    );
    ask(&client(&cluster.sites[0]).await, &tables).await;
}

async fn with_writes<E: Engine>(site: &Site<E>, mode: &str) -> E::Client {
    let session = client(site).await;
    ask(&session, &format!("set {}writes = '{mode}'", E::SETTING)).await;
    session
}

/// Runs each statement when the last is answered, and gives the code of the first that fails.
async fn transact(session: &impl Session, statements: &[&str]) -> Result<(), String> {
    for sql in ["begin"].iter().chain(statements).chain(&["commit"]) {
        if let Err((code, _)) = session.run(sql).await {
            ask(session, "rollback").await;
            return Err(code);
        }
    }
    Ok(())
}

fn a_loser_fails_once_and_then_queues<E: Engine>() {
    on_regions::<E>(&REGIONS, "", async |cluster, _| {
        start(cluster).await;
        let site = &cluster.sites[1];
        let (eu, us) = (client(&cluster.sites[0]).await, with_writes(site, "optimistic").await);

        // Keys that are in the text, and one that is found only as it runs. Only the commit may wait.
        let before = metric(site, WAITS).await;
        for sql in [
            "begin",
            "update item set v = 1 where id = 10",
            "select v from item where id = 50 for update",
            "update item set v = 1 where id = 50",
            "update item set v = 1 where code = 90",
            "insert into name values ('first', 1)",
        ] {
            ask(&us, sql).await;
        }
        assert_eq!(metric(site, WAITS).await, before);
        ask(&us, "commit").await;
        assert_eq!(ask(&eu, "select sum(v) from item").await, "3");

        // A write, a bare lock, a row that is not there yet, a new value and a child all make it lose.
        let rivals = [
            ("update item set v = v + 1 where id = 20", "update item set v = v + 1 where id = 20"),
            ("select v from item where id = 60 for update", "update item set v = v + 1 where id = 60"),
            ("insert into item values (500, 500, 0)", "update item set v = v + 1 where id = 500"),
            ("insert into name values ('second', 0)", "insert into name values ('second', 1)"),
            ("insert into part (item) values (100)", "select v from item where id = 100 for update"),
        ];
        for (theirs, ours) in rivals {
            ask(&eu, &format!("begin; {theirs}")).await;
            let outcome = transact(&us, &[ours]).await;
            assert!(outcome.as_ref().is_err_and(|code| RETRYABLE.contains(&&code[..])), "{ours}: {outcome:?}");
            let holder = async {
                until_waiting(site, 1).await;
                ask(&eu, "commit").await
            };
            let statements = [ours];
            let outcome = tokio::join!(transact(&us, &statements), holder).0;
            let is_duplicate = outcome.as_ref().is_err_and(|code| ["23505", "1062"].contains(&&code[..]));
            assert!(if ours.contains("name") { is_duplicate } else { outcome.is_ok() }, "{ours}: {outcome:?}");
        }
        assert_eq!(ask(&eu, "select v from item where id in (20, 60, 500) order by id").await, "2 1 1");
        assert!(metric(site, "rowhome_failures_total{cause=\"overtaken\"}").await == 5.0);

        // A statement that is alone waits as ever, and so does one that must not see a stale check.
        for (theirs, ours) in [
            ("id = 30", "update item set v = v + 1 where id = 30"),
            ("id = 70", "begin; delete from item where id = 70; commit"),
        ] {
            ask(&eu, &format!("begin; update item set v = 5 where {theirs}")).await;
            let holder = async {
                until_waiting(site, 1).await;
                ask(&eu, "commit").await
            };
            tokio::join!(ask(&us, ours), holder);
        }
        assert_eq!(ask(&eu, "select v from item where id in (30, 70)").await, "6");

        // On PostgreSQL, what a savepoint has undone keeps no other region waiting.
        ask(&us, "begin; update item set v = 7 where id = 110; savepoint s; update item set v = 7 where id = 150")
            .await;
        if E::SETTING == "rowhome." {
            ask(&us, "rollback to s").await;
            ask(&eu, "update item set v = 8 where id = 150").await;
        }
        ask(&us, "commit").await;

        // An error that a row in another's hands may have caused is not given.
        ask(&eu, "update item set v = 1 where id = 120").await;
        ask(&eu, "begin; update item set v = 0 where id = 120").await;
        let outcome = transact(&us, &["update item set v = v + 2147483647 where id = 120"]).await;
        assert!(outcome.as_ref().is_err_and(|code| RETRYABLE.contains(&&code[..])), "{outcome:?}");
        ask(&eu, "commit").await;

        let wrong = with_writes(site, "hopeful").await.run("select v from item").await.unwrap_err();
        assert!(wrong.1.contains("hopeful"), "{wrong:?}");
        E::assert_converged(cluster).await;
    });
}

fn no_update_is_lost_and_no_constraint_broken<E: Engine>() {
    on_regions::<E>(&REGIONS, "writes = \"optimistic\"", async |cluster, _| {
        start(cluster).await;
        let work = async |number: usize| {
            let site = &cluster.sites[number % 3];
            let session = if number < 5 { client(site).await } else { with_writes(site, "wait").await };
            let (mut dice, mut added) = (StdRng::seed_from_u64(number as u64), 0);
            // All move on together, so that they keep meeting on rows that nobody has lost yet.
            for round in 0..40 {
                let [one, other] = [0, 2].map(|first| 4 * round + first + dice.random_range(0..2));
                let second = match dice.random_range(0..4) {
                    0 => format!("insert into name values ('word {one}', {number})"),
                    1 => format!("insert into part (item) values ({})", 160 + round),
                    2 => format!("delete from item where id = {}", 160 + round),
                    _ => format!("select v from item where id = {other} for update"),
                };
                let column = if dice.random() { "id" } else { "code" };
                let first = format!("update item set v = v + 1 where {column} = {one}");
                match transact(&session, &[&first, "savepoint s", &second]).await {
                    Ok(()) => added += 1,
                    Err(code) => {
                        let is_violation = ["23505", "23503", "1062", "1451", "1452"].contains(&&code[..]);
                        assert!(is_violation || RETRYABLE.contains(&&code[..]), "{code}");
                    }
                }
            }
            added
        };
        let added: u32 = join_all((0..6).map(work)).await.into_iter().sum();
        let eu = client(&cluster.sites[0]).await;
        assert_eq!(ask(&eu, "select sum(v) from item").await, added.to_string());
        assert_eq!(ask(&eu, "select count(*) from part where item not in (select id from item)").await, "0");
        assert!(added > 40, "{added}");
        E::assert_converged(cluster).await;
    });
}
