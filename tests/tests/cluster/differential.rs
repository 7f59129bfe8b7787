//! Random schemas and statements go to random regions and to one plain server, and must give the same results, error
//! codes and final rows. A failure names its seed.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rowhome_tests::cluster::{assert_same_text, contents, on_shared_cluster, outcome, rows, schema};
use testbed::APP;

use crate::sized;

const TABLES: usize = 3;
const TRANSACTIONS: usize = 120;

/// A type, and a few values of it, some of them equal though they are written differently.
const TYPES: [(&str, &[&str]); 6] = [
    ("int", &["1", "2", "3", "4", "5", "6", "-7", "'2'"]),
    ("bigint", &["1", "2", "3", "4", "9223372036854775807"]),
    ("text", &["'a'", "'A'", "'b'", "''", "'é,\"'", "'it''s'", "'a '"]),
    ("char(3)", &["'a'", "'a '", "'b'", "'c'", "'d'"]),
    ("numeric", &["1", "1.0", "2.50", "2.5", "3", "'NaN'", "0"]),
    ("date", &["'2030-01-01'", "'Jan 1 2030'", "'2030-01-02'", "'infinity'", "'0001-01-01 BC'"]),
];

/// Every table has the columns `k`, `u` and `r` of the seed's one type, and `n`, an integer.
struct Generator {
    dice: StdRng,
    type_name: &'static str,
    values: &'static [&'static str],
    names: usize,
}

impl Generator {
    fn new(seed: u64) -> Self {
        let (type_name, values) = TYPES[seed as usize % TYPES.len()];
        Self { dice: StdRng::seed_from_u64(seed), type_name, values, names: 0 }
    }

    fn pick(&mut self, choices: &[&str]) -> String {
        choices.choose(&mut self.dice).unwrap().to_string()
    }

    fn value(&mut self) -> String {
        if self.dice.random_bool(0.08) { "null".into() } else { self.pick(self.values) }
    }

    fn table(&mut self) -> String {
        format!("t{}", self.dice.random_range(0..TABLES))
    }

    fn schema(&mut self) -> Vec<String> {
        let mut statements = vec![
            "create table trail (what text)".into(),
            "create function note() returns trigger language plpgsql as 'begin insert into trail values (tg_op || new.k::text); return null; end'".into(),
        ];
        for table in 0..TABLES {
            let keys = [
                "primary key (k)",
                "primary key (k)",
                "primary key (k, u)",
                "primary key (k) deferrable",
                "check (true)",
            ];
            let key = if table == 0 { keys[0].into() } else { self.pick(&keys) };
            let unique =
                self.pick(&["", "", "unique", "unique nulls not distinct", "unique deferrable initially deferred"]);
            let action = self.pick(&[
                "",
                "on delete cascade on update cascade",
                "on delete set null",
                "deferrable initially deferred",
            ]);
            let reference = if self.dice.random_bool(0.6) { format!("references t0 {action}") } else { String::new() };
            let kind = self.type_name;
            statements.push(format!(
                "create table t{table} (k {kind}, u {kind} {unique}, r {kind} {reference}, n int check (n < 50), {key})"
            ));
        }
        statements
    }

    fn filter(&mut self) -> String {
        let (a, b) = (self.value(), self.value());
        let choices = [
            format!("k = {a}"),
            format!("k = {a} and u = {b}"),
            format!("k in ({a}, {b})"),
            format!("u = {a} or r = {b}"),
            "n % 2 = 0".into(),
        ];
        choices.choose(&mut self.dice).unwrap().clone()
    }

    fn row(&mut self) -> String {
        let reference = if self.dice.random_bool(0.5) { "null".into() } else { self.value() };
        format!("({}, {}, {reference}, {})", self.value(), self.value(), self.dice.random_range(0..9))
    }

    fn change(&mut self) -> String {
        let (table, filter, value) = (self.table(), self.filter(), self.value());
        let (other, kind, column) = (self.table(), self.type_name, self.pick(&["k", "u", "r"]));
        match self.dice.random_range(0..20) {
            0..6 => format!("insert into {table} (k, u, r, n) values {}", self.row()),
            6 => {
                format!("insert into {table} (k, u, r, n) values {}, {} on conflict do nothing", self.row(), self.row())
            }
            7 => format!(
                "insert into t0 (k, u, r, n) values {} on conflict (k) do update set n = t0.n + 1 returning n",
                self.row()
            ),
            8..11 => format!("update {table} set n = n + 3 where {filter} returning k, n"),
            11..13 => format!("update {table} set {column} = {value} where k = {}", self.value()),
            13..15 => format!("delete from {table} where {filter} returning k"),
            15 => format!("update {table} a set n = a.n + 1 where exists (select from {other} b where b.r = a.k)"),
            16 => format!(
                "with gone as (delete from {table} where {filter} returning n) insert into trail select n from gone"
            ),
            17 => format!(
                "merge into {table} t using (values ({value}::{kind})) s (k) on t.k = s.k
                 when matched then update set n = t.n + 5 when not matched then insert (k, n) values (s.k, 1)"
            ),
            18 => format!(
                "select k, n from {table} where {filter} for {}",
                self.pick(&["update", "share", "update skip locked", "update nowait"])
            ),
            _ => format!("select * from {table}"),
        }
    }

    fn migration(&mut self) -> String {
        self.names += 1;
        let (table, name, earlier) = (self.table(), self.names, self.dice.random_range(1..=self.names));
        match self.dice.random_range(0..9) {
            0 => format!("alter table {table} add c{name} int default {name}"),
            1 => format!("alter table {table} add c{name} int generated always as (n * 2) stored"),
            2 => format!("alter table {table} drop if exists c{earlier}"),
            3 => format!("create unique index i{name} on {table} (r) where n > 6"),
            4 => format!("create unique index i{name} on {table} ((n % 7), k)"),
            5 => format!("drop index if exists i{earlier}"),
            6 => {
                format!("create trigger g{name} after insert or update on {table} for each row execute function note()")
            }
            7 => format!("alter table {table} alter n type bigint using n + 1"),
            _ => format!("truncate {table} cascade"),
        }
    }

    fn statement(&mut self) -> String {
        if self.dice.random_bool(0.06) { self.migration() } else { self.change() }
    }

    fn transaction(&mut self) -> Vec<String> {
        match self.dice.random_range(0..10) {
            0..6 => vec![self.statement()],
            6 => vec![format!("{}; {}", self.statement(), self.statement())],
            _ => {
                let mut steps = vec![format!(
                    "begin isolation level {}",
                    self.pick(&["read committed", "repeatable read", "serializable"])
                )];
                for _ in 0..self.dice.random_range(1..4) {
                    steps.extend([
                        "savepoint s".into(),
                        self.statement(),
                        self.pick(&["release s", "rollback to s", "select"]),
                    ]);
                }
                steps.push(self.pick(&["commit", "commit", "commit", "rollback"]));
                steps
            }
        }
    }
}

#[test]
fn random_statements_give_one_servers_answers() {
    for seed in 0..sized(6, 48) {
        on_shared_cluster(async |shared| {
            let (mut generator, clients, plain) =
                (Generator::new(seed), shared.clients().await, shared.plain.connect(APP, APP).await.unwrap());
            let mut transactions = vec![generator.schema()];
            transactions.extend((0..TRANSACTIONS).map(|_| generator.transaction()));
            let mut changed = 0;
            for transaction in transactions {
                let client = clients.choose(&mut generator.dice).unwrap();
                for sql in transaction {
                    let [right, ours] =
                        [outcome(&plain, &sql).await, outcome(client, &sql).await].map(|mut outcome| {
                            outcome.iter_mut().for_each(|(rows, _)| rows.sort());
                            outcome
                        });
                    let code = |error: &(String, String)| error.0.clone();
                    assert!(
                        ours.as_ref().map_err(code) == right.as_ref().map_err(code),
                        "seed {seed}: {sql}\nours {ours:?}\nright {right:?}"
                    );
                    changed += right.map_or(0, |(_, counts)| counts.iter().sum());
                }
            }
            assert!(changed > 30, "seed {seed} hardly did anything");
            rows(&clients[0], "select").await;
            let database = &shared.cluster.sites[0].database;
            assert_eq!(contents(database).await, contents(&shared.plain).await, "seed {seed}");
            assert_same_text(&schema(database).await, &schema(&shared.plain).await, &format!("seed {seed}"));
        });
    }
}
