//! Schema changes on related tables, among transactions and across regions.

use std::cell::Cell;
use std::time::Duration;

use futures_util::future::join_all;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use rowhome_tests::cluster::either::{Engine, Session, ask, client, on_regions};
use rowhome_tests::cluster::{alone_on_own_servers, binary};
use testbed::{APP, Cluster, Mysql, Postgres};

/// A region that stands still would otherwise use up the time of the whole test.
pub async fn unless_stuck<T>(work: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(120), work).await.expect("the region stands still")
}

/// What the engines spell differently. `$` stands for a new name, and `#` for a table.
struct Dialect {
    code: &'static str,
    share: &'static str,
    sleep: &'static str,
    migrations: [&'static str; 3],
    /// What one server could answer too.
    errors: &'static [&'static str],
}

const POSTGRES: Dialect = Dialect {
    code: "create function counted() returns bigint language sql as 'select count(*) from c';
        create function count_in() returns trigger language plpgsql as 'begin new.v = counted(); return new; end'",
    share: "for share",
    sleep: "select pg_sleep",
    migrations: [
        "create index $ on # (v); drop index $",
        "create trigger $ before update on # for each row execute function count_in(); drop trigger $ on #",
        "comment on function counted is '$'",
    ],
    errors: &["40001", "40P01", "23503", "23505"],
};

const MYSQL: Dialect = Dialect {
    code: "create function counted() returns int reads sql data return (select count(*) from c)",
    share: "lock in share mode",
    sleep: "do sleep",
    migrations: [
        "create index $ on # (v); drop index $ on #",
        "create trigger $ before update on # for each row set new.v = counted(); drop trigger $",
        "alter function counted comment '$'",
    ],
    errors: &["1205", "1213", "1412", "1452", "1062"],
};

const MIGRATIONS: [&str; 3] = [
    "alter table # add $ int; alter table # drop $",
    "create table $ (id int primary key, foreign key (id) references # (id)); drop table $",
    "create or replace view joined as select b.id from a join b on b.up = a.id",
];

fn statement(dice: &mut StdRng, dialect: &Dialect) -> String {
    let [x, y] = [0; 2].map(|_| dice.random_range(1..8));
    match dice.random_range(0..12) {
        0 => format!("update a set v = {y} where id = {x}"),
        1 => format!("update b set up = {y} where id = {x}"),
        2 => format!("insert into b (id, up) values ({x}, {y})"),
        3 => format!("insert into c (id, up) values ({x}, {y})"),
        4 => format!("delete from b where id = {x}"),
        5 => format!("select count(*) from {}", ["a", "b", "c", "joined"][x % 4]),
        6 => "select id from b order by id limit 1 for update skip locked".into(),
        7 => format!("select id from a where id = {x} {}", dialect.share),
        8 => "select counted()".into(),
        // Large enough to be staged.
        9 => format!("update a set pad = repeat('{y}', 100000) where id >= 8"),
        _ => format!("{}(0.0{y})", dialect.sleep),
    }
}

fn migrate_among_transactions<E: Engine>(dialect: &Dialect) {
    alone_on_own_servers(async |folder| {
        let settings = crate::sized("", "applier_patience_ms = 500");
        let cluster = &Cluster::<E>::start(&binary(), folder, Duration::from_millis(10), settings).await.unwrap();
        let rows: Vec<_> = (1..37).map(|id| format!("({id})")).collect();
        let schema = format!(
            "create table a (id int primary key, v int, pad {}); insert into a (id) values {};
            create table b (id int primary key, v int, up int, foreign key (up) references a (id) on update cascade);
            create table c (id int primary key, v int, up int, foreign key (up) references b (id) on delete cascade);
            create view joined as select id from b; {}",
            if E::SCHEME == "mysql" { "longtext" } else { "text" },
            rows.join(", "),
            dialect.code
        );
        ask(&client(&cluster.sites[0]).await, &schema).await;
        let (migrators, writes) = (Cell::new(2), [0; 3].map(|_| Cell::new(0)));
        let work = async |number: usize| {
            let (client, mut dice) = (client(&cluster.sites[number % 3]).await, StdRng::seed_from_u64(number as u64));
            let commits = async |sql: &str| match unless_stuck(client.run(sql)).await {
                Err((code, _)) if dialect.errors.contains(&&code[..]) => false,
                outcome => outcome.map(|_| true).unwrap_or_else(|error| panic!("{sql}: {error:?}")),
            };
            if number < 2 {
                // They go on until each region has committed a write among them.
                let (least, is_due) = (crate::sized(4, 80), || writes.iter().any(|count| count.get() == 0));
                for done in (0..).take_while(|done| *done < least || is_due()) {
                    assert!(done < least + 100, "some region commits nothing: {writes:?}");
                    let migration = [MIGRATIONS, dialect.migrations].concat()[dice.random_range(0..6)];
                    let table = ["a", "b", "c"][dice.random_range(0..3)];
                    for sql in migration.replace('$', &format!("m{number}")).replace('#', table).split("; ") {
                        while !commits(sql).await {}
                    }
                }
                migrators.set(migrators.get() - 1);
            }
            while migrators.get() > 0 {
                let statements = [0; 3].map(|_| statement(&mut dice, dialect));
                let has_committed = commits(&format!("begin; {}; commit", statements.join("; "))).await;
                let has_written = has_committed && statements.iter().any(|sql| sql.starts_with("update a"));
                writes[number % 3].update(|count| count + usize::from(has_written));
                ask(&client, "rollback").await;
            }
        };
        join_all((0..8).map(work)).await;
        E::assert_converged(cluster).await;
    });
}

#[test]
fn seeded_migrations_stop_no_postgres_region_and_close_no_connection() {
    migrate_among_transactions::<Postgres>(&POSTGRES);
}

#[test]
fn seeded_migrations_stop_no_mysql_region_and_close_no_connection() {
    migrate_among_transactions::<Mysql>(&MYSQL);
}

#[test]
fn a_mysql_foreign_keys_own_index_stays_in_an_adopted_region_as_in_a_copied_one() {
    on_regions::<Mysql>(&["eu", "us"], "", async |cluster, _| {
        let schema = "create table parent (id int primary key); insert into parent values (1), (2);
            create table child (up int, v int, foreign key (up) references parent (id) on delete cascade);
            insert into child values (1, 0), (2, 0)";
        ask(&cluster.sites[0].database.direct(APP).await, schema).await;
        cluster.start_sidecars().await.unwrap();
        let [eu, us] = [client(&cluster.sites[0]).await, client(&cluster.sites[1]).await];
        ask(&eu, "create index covering on child (up, v); delete from parent where id = 1").await;
        Mysql::assert_converged(cluster).await;
        ask(&us, "drop index up on child").await;
        assert_eq!(ask(&eu, "delete from parent; select count(*) from child").await, "0");
        Mysql::assert_converged(cluster).await;
    });
}
