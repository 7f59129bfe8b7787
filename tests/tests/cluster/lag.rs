//! One region's entries reach another late, so it hears of what followed them first.

use std::cell::Cell;
use std::time::Duration;

use rowhome_tests::cluster::{code, on_shared_cluster, rows, value};
use testbed::{APP, wait_until};

const LAG: Duration = Duration::from_millis(250);

#[test]
fn entries_are_applied_after_what_they_saw() {
    on_shared_cluster(async |shared| {
        let ([eu, us, ap], cluster) = (shared.clients().await, &shared.cluster);
        let tables = "create table parent (id int primary key, tag text unique);
            create table child (id int primary key, parent int references parent)";
        rows(&eu, tables).await;
        rows(&ap, "select").await;
        cluster.set_lag(0, 2, LAG);
        let work = async {
            for id in 0..3 {
                rows(&eu, &format!("insert into parent values ({id}, 'k')")).await;
                assert_eq!(value(&ap, &format!("select tag from parent where id = {id}")).await, "k");
                assert_eq!(value(&ap, "select max(id) from parent where tag = 'k'").await, id.to_string());
                rows(&ap, &format!("insert into child values ({id}, {id})")).await;

                // The second region acts as soon as it can see the first's commit, before that is acknowledged.
                let then_us = async |seen: &str, sql: &str| {
                    while value(&us, seen).await != "t" {}
                    rows(&us, sql).await;
                };
                let takes_the_tag = then_us(
                    "select not exists (select from parent where tag = 'k')",
                    "insert into parent values (-1, 'k')",
                );
                tokio::join!(rows(&eu, "update parent set tag = null"), takes_the_tag);
                tokio::join!(
                    rows(&eu, "delete from child"),
                    then_us("select not exists (table child)", "delete from parent")
                );
            }
        };
        let direct = cluster.sites[2].database.connect(APP, APP).await.unwrap();
        let watch = async {
            loop {
                assert_eq!(
                    value(&direct, "select count(*) from child where parent not in (select id from parent)").await,
                    "0"
                );
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
        };
        tokio::select! { () = work => {}, never = watch => never }
        cluster.set_lag(0, 2, Duration::ZERO);
    });
}

#[test]
fn a_column_is_dropped_and_added_again_while_another_region_writes_it() {
    on_shared_cluster(async |shared| {
        let [eu, us, _] = shared.clients().await;
        rows(&eu, "create table t (id int primary key, note text)").await;
        shared.cluster.set_lag(1, 0, LAG);
        for id in 0..3 {
            let insert = format!("insert into t (id, note) values ({id}, 'x')");
            let (inserted, _) = tokio::join!(code(&us, &insert), rows(&eu, "alter table t drop note"));
            let stored = value(&eu, &format!("select count(*) from t where id = {id}")).await;
            assert!(
                matches!((inserted.as_str(), stored.as_str()), ("ok", "1") | ("42703", "0")),
                "{inserted} {stored}"
            );
            rows(&eu, "alter table t add note text").await;
            rows(&us, &format!("insert into t values (10 + {id}, 'y')")).await;
        }
        shared.cluster.set_lag(1, 0, Duration::ZERO);
    });
}

#[test]
fn a_table_is_swapped_for_its_shadow_under_writes() {
    on_shared_cluster(async |shared| {
        let [eu, us, ap] = shared.clients().await;
        rows(&eu, "create table t (id int primary key, v int)").await;
        let (written, swapped) = (Cell::new(0), Cell::new(None));
        let write = async |client, parity: i32| {
            for id in (parity..).step_by(2).take_while(|_| swapped.get().is_none_or(|then| written.get() < then + 10)) {
                rows(
                    client,
                    &format!("insert into t (id, v) values ({id}, 0); update t set v = v + 1 where id = {id}"),
                )
                .await;
                written.set(written.get() + 1);
            }
        };
        let migrate = async {
            let steps = [
                "create table shadow (id int primary key, v bigint, extra int)",
                "create function mirror() returns trigger language plpgsql as
                   'begin insert into shadow values (new.id, new.v) on conflict (id) do update set v = new.v; return null; end';
                 create trigger mirror after insert or update on t for each row execute function mirror()",
                "insert into shadow select * from t on conflict do nothing",
                "alter table t rename to retired; alter table shadow rename to t; drop trigger mirror on retired",
            ];
            for step in steps {
                let goal = written.get() + 4;
                wait_until("more rows are written", async || Ok((written.get() >= goal).then_some(()))).await.unwrap();
                rows(&eu, step).await;
            }
            swapped.set(Some(written.get()));
        };
        tokio::join!(write(&us, 0), write(&ap, 1), migrate);
        assert_eq!(
            value(&eu, "select count(*), sum(v), count(extra) from t").await,
            format!("{0}|{0}|0", written.get())
        );
    });
}
