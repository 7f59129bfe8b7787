//! Seeded random schemas and statements, sent to random regions, give one plain server's answers and rows.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rowhome_mysql::{Flavor, weight};
use rowhome_tests::cluster::mysql::{Client, on_shared_cluster};
use testbed::APP;

const STEPS: usize = 120;

/// A type, and values of which some are equal to an index and not to the eye.
const TYPES: [(&str, &[&str]); 7] = [
    ("int", &["-1", "0", "1", "2", "3", "'4'"]),
    ("bigint unsigned", &["0", "1", "2", "3", "18446744073709551615"]),
    ("varchar(8) collate utf8mb4_unicode_ci", &["'a'", "'A '", "'ß'", "'ss'", "''", "'é'", "'b'"]),
    ("char(3) charset latin1", &["'a'", "'A'", "'b '", "'ü'", "'''\\\\'"]),
    ("decimal(4, 1)", &["1", "1.04", "-0.0", "2.5", "3"]),
    ("datetime(1)", &["'2030-01-01'", "'2030-01-01 00:00:00.0'", "'2030-01-02 01:00:00.5'", "20300303"]),
    ("varbinary(4)", &["''", "x'00'", "x'0000'", "x'ff'", "'a'"]),
];

struct Author {
    dice: StdRng,
    /// Those of the columns `k` and `u`.
    types: [usize; 2],
    /// `t1.k` cascades to a `t2` with no primary key.
    cascades_blindly: bool,
}

impl Author {
    fn pick(&mut self, choices: &[&'static str]) -> &'static str {
        choices.choose(&mut self.dice).unwrap()
    }

    fn schema(&mut self) -> String {
        let [key, unique] = self.types.map(|at| TYPES[at].0);
        let actions = ["cascade", "cascade", "restrict", "set null"];
        let schema = format!(
            "create table t0 (k {key} primary key, u {unique} unique, v int);
            create table t1 (k {key} not null, u {unique}, v int, {}, foreign key (u) references t0 (u) on delete {} on update {});
            create table t2 (k {key}, u {unique}, v int, {} foreign key (k) references t1 (k) on delete cascade on update {});
            create trigger counted after update on t1 for each row update t0 set v = v + 1 where k = new.k",
            self.pick(&["primary key (k)", "unique (k)", "primary key (k, v)"]),
            self.pick(&actions),
            self.pick(&actions),
            self.pick(&["", "primary key (k, v),", "key (u),"]),
            self.pick(&["cascade", "restrict"]),
        );
        self.cascades_blindly = schema.lines().any(|line| {
            line.contains("table t2") && !line.contains("primary key") && line.contains("on update cascade")
        });
        schema
    }

    fn value(&mut self, column: usize) -> &'static str {
        match column {
            2 => self.pick(&["0", "1", "2"]),
            1 if self.dice.random_bool(0.3) => "null",
            _ => self.pick(TYPES[self.types[column]].1),
        }
    }

    fn term(&mut self, operators: &[&'static str]) -> String {
        let column = self.dice.random_range(0..3);
        format!("{} {} {}", ["k", "u", "v"][column], self.pick(operators), self.value(column))
    }

    fn statement(&mut self) -> String {
        let (table, filter) = (self.pick(&["t0", "t0", "t1", "t1", "t2"]), self.term(&["=", "=", "<>", ">="]));
        // With no primary key, an UPDATE IGNORE that skips a row is refused, and so is one that could cascade there.
        let ignore = if table == "t2" { "" } else { self.pick(&["", "ignore"]) };
        let rows: Vec<_> = (0..self.dice.random_range(1..4))
            .map(|_| format!("({}, {}, {})", self.value(0), self.value(1), self.value(2)))
            .collect();
        let (rows, assignment) = (rows.join(", "), self.term(&["="]));
        match self.dice.random_range(0..20) {
            0..3 => format!("insert into {table} (k, u, v) values {rows}"),
            3..9 => format!("insert ignore into {table} (k, u, v) values {rows}"),
            9 => format!("replace into {table} (k, u, v) values {rows}"),
            10 => format!("insert into {table} (k, u, v) values {rows} on duplicate key update {assignment}"),
            11..15 if self.cascades_blindly && table == "t1" && assignment.starts_with('k') => {
                format!("update t1 set {assignment} where {filter} order by k, v, u")
            }
            11..15 => format!("update {ignore} {table} set {assignment} where {filter} order by k, v, u"),
            15 => format!("delete {ignore} from {table} where {filter} order by k, v, u"),
            16 => "update t2 join t0 using (k) set t2.u = t0.u".into(),
            17 => "insert ignore into t2 (k, u, v) select k, u, v from t1 order by k, v".into(),
            _ => format!(
                "select hex(k), hex(u), v from {table} where {filter} order by 1, 2, 3 {}",
                self.pick(&["", "for update", "lock in share mode"])
            ),
        }
    }

    /// The statements of one client, one after the other.
    fn step(&mut self) -> Vec<String> {
        match self.dice.random_range(0..30) {
            0 => {
                let change = self.pick(&[
                    "add w int default 3",
                    "drop w",
                    "add index i (v)",
                    "drop index i",
                    "modify v bigint",
                    "add unique o (k, u)",
                ]);
                vec![format!("alter table {} {change}", self.pick(&["t0", "t1", "t2"]))]
            }
            1..10 => {
                let isolation = self.pick(&["read uncommitted", "read committed", "repeatable read", "serializable"]);
                let mut step = vec![format!("set transaction isolation level {isolation}"), "begin".into()];
                for _ in 0..self.dice.random_range(2..7) {
                    step.push(if self.dice.random_bool(0.2) {
                        self.pick(&["savepoint s", "rollback to s"]).into()
                    } else {
                        self.statement()
                    });
                }
                step.push(self.pick(&["commit", "commit", "commit", "rollback"]).into());
                step
            }
            _ => vec![self.statement(), "select row_count()".into()],
        }
    }
}

#[test]
fn random_work_gives_one_servers_answers() {
    for seed in 0..crate::sized(4, 48) {
        on_shared_cluster(async |shared| {
            let mut author = Author {
                dice: StdRng::seed_from_u64(seed),
                types: [seed as usize % 7, (seed as usize / 7 + seed as usize * 3 + 2) % 7],
                cascades_blindly: false,
            };
            let (clients, plain) = (shared.clients().await, Client::new(shared.plain.connect(APP).await.unwrap()));
            for client in clients.iter().chain([&plain]) {
                client.rows("/*!80400 set restrict_fk_on_non_standard_key = 0 */").await;
            }
            let schema = author.schema();
            tokio::join!(clients[0].rows(&schema), plain.rows(&schema));
            // The cluster keeps the indexes that foreign keys made, as a server does that was restored from a dump.
            let keep =
                "select distinct concat('alter table ', table_name, ' rename index ', index_name, ' to ', index_name)
                from information_schema.statistics where table_schema = 'app' and non_unique";
            plain.rows(&plain.rows(keep).await.join("; ")).await;
            for _ in 0..STEPS {
                let client = &clients[author.dice.random_range(0..3)];
                for sql in author.step() {
                    let [ours, right] =
                        [client.outcome(&sql).await, plain.outcome(&sql).await].map(|it| it.map_err(|(code, _)| code));
                    assert_eq!(ours, right, "seed {seed}: {sql}\n{schema}");
                }
            }
            shared.assert_like_plain().await;
        });
    }
}

/// The key of a text rests on this property of the server, in every collation that it has.
#[test]
fn keys_are_equal_whenever_the_index_says_so() {
    on_shared_cluster(async |shared| {
        let plain = Client::direct(&shared.plain).await;
        let texts = [
            "",
            " ",
            "a",
            "a ",
            "A",
            "á",
            "a\u{301}",
            "a\\0",
            "a\u{a0}",
            "ß",
            "ss",
            "SS ",
            "æ",
            "ae",
            "ch",
            "CH",
            "ı",
            "i",
            "ｱ",
            "あ",
            "ßßßß",
            "ssß ",
            "ä",
            "a\u{3000}",
        ];
        let texts = texts.map(|text| format!("select '{text}' t")).join(" union all ");
        let (name, flavor) = match shared.plain.is_mariadb {
            true => ("full_collation_name", Flavor::MariaDb),
            false => ("collation_name", Flavor::MySql),
        };
        let all = format!(
            "select character_set_name, {name} from information_schema.collation_character_set_applicability where character_set_name <> 'binary'"
        );
        let mut split = Vec::new();
        for collation in plain.rows(&all).await {
            let (charset, collation) = collation.split_once('|').unwrap();
            let [a, b] = ["a", "b"].map(|alias| format!("convert({alias}.t using {charset}) collate {collation}"));
            let [one, other, kept] = [&a, &b, "kept.t"].map(|text| weight(text, charset, collation, 4, flavor));
            // An index can call texts equal that a comparison does not.
            let differing = format!(
                "drop temporary table if exists kept;
                create temporary table kept (t varchar(4) collate {collation} primary key) engine = innodb;
                insert ignore into kept select {a} from ({texts}) a;
                select (select count(*) from ({texts}) a, ({texts}) b where {a} = {b} and {one} <> {other})
                + (select count(*) from ({texts}) a where not exists (select 1 from kept where {kept} = {one}))"
            );
            split.extend((plain.value(&differing).await != "0").then(|| collation.to_string()));
        }
        assert_eq!(split, [""; 0]);
    });
}
