//! Seeded extreme values of every built-in type. Each is stored alike in all three databases and on a plain server, or is
//! refused. So it is in a copy.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rowhome_tests::cluster::mysql::{Client, on_shared_cluster};
use testbed::APP;

#[derive(Clone, Copy)]
enum Kind {
    Integer,
    Real,
    Member,
    Time,
    Text,
    Shape,
    Json,
    Printed,
    Vector,
}

const COMMON: [(Kind, &str); 7] = [
    (
        Kind::Integer,
        "tinyint; tinyint unsigned; smallint; mediumint unsigned; int; int(7) zerofill; bigint; bigint unsigned; \
        bit(1); bit(13); bit(64); year; boolean",
    ),
    (
        Kind::Real,
        "decimal(65, 0); decimal(65, 30); decimal(3, 3); decimal(9, 2) zerofill; float; float(7, 3); \
        float unsigned; double; double(30, 14); double zerofill",
    ),
    (Kind::Member, "enum('2', '1', '', 'é'); set('2', '1', 'é')"),
    (Kind::Time, "date; datetime; datetime(6); time; time(6); timestamp null; timestamp(6) null"),
    (
        Kind::Text,
        "char(9); varchar(20); tinytext; text; mediumtext; longtext; binary(5); varbinary(20); tinyblob; blob; \
        mediumblob; longblob",
    ),
    (
        Kind::Shape,
        "geometry; point; linestring; polygon; multipoint; multilinestring; multipolygon; geometrycollection",
    ),
    (Kind::Json, "json"),
];
const MODES: [&str; 5] =
    ["default", "''", "'allow_invalid_dates'", "'pad_char_to_full_length,no_unsigned_subtraction'", "'traditional'"];

struct Author(StdRng);

impl Author {
    fn pick(&mut self, choices: &str) -> String {
        choices.split("; ").collect::<Vec<_>>().choose(&mut self.0).unwrap().trim().into()
    }

    fn digits(&mut self, most: usize) -> String {
        let nines = self.0.random_bool(0.3);
        (0..self.0.random_range(1..=most)).map(|_| if nines { '9' } else { self.0.random_range('0'..='9') }).collect()
    }

    fn double(&mut self) -> f64 {
        let edges = [0.0, -0.0, f64::MAX, f64::MIN_POSITIVE, 5e-324, f32::MAX.into(), 1e-45, 1e15, 1e22, 0.1 + 0.2];
        let any =
            [f64::from_bits(self.0.random()), f32::from_bits(self.0.random()).into(), self.0.random::<f64>() * 1e4];
        let number = *[&edges[..], &any, &any].concat().choose(&mut self.0).unwrap();
        if number.is_finite() { number * [1.0, -1.0][self.0.random_range(0..2)] } else { 1.0 }
    }

    fn bytes(&mut self) -> String {
        let pieces = "00; 20; 27; 5c; 0a; 1a; 7f; 80; 81; a0; ff; 41; c3a9; 955c; a4a2; efbfbf; eda080; f09f9880; f48fbfbf; \
            d800; d83dde00; 0041; 00000041; 81308130; 8fa2b7";
        let piece = |author: &mut Self| match author.0.random_bool(0.8) {
            true => author.pick(pieces),
            false => format!("{:02x}", author.0.random::<u8>()),
        };
        format!("x'{}'", (0..self.0.random_range(0..4)).map(|_| piece(self)).collect::<String>())
    }

    fn point(&mut self) -> String {
        format!("point({:e}, {:e})", self.double(), self.double())
    }

    fn shape(&mut self, declared: &str) -> String {
        let [a, b, c] = [self.point(), self.point(), self.point()];
        let ring = format!("polygon(linestring({a}, {b}, {c}, {a}))");
        match declared {
            "point" => a,
            "linestring" => format!("linestring({a}, {b})"),
            "polygon" => ring,
            "multipoint" => format!("multipoint({a}, {b})"),
            "multilinestring" => format!("multilinestring(linestring({a}, {b}), linestring({c}, {c}))"),
            "multipolygon" => format!("multipolygon({ring}, {ring})"),
            "geometrycollection" => format!("geometrycollection({a}, geometrycollection({ring}))"),
            _ => self.pick(
                "st_geomfromtext('point(90 -179.5)', 4326); st_geomfromtext('geometrycollection empty'); point(0, 0); \
                x'000000000101000000000000000000f87f000000000000f07f'; x'0000000000000000013ff00000000000004000000000000000'",
            ),
        }
    }

    fn node(&mut self, depth: u32) -> String {
        match self.0.random_range(if depth == 0 {
            0..2
        } else if depth < 4 {
            0..10
        } else {
            2..10
        }) {
            0 => format!("json_array({}, {})", self.node(depth + 1), self.node(depth + 1)),
            1 => {
                let key = self.pick(r#"''; 'a b'; '"'; '\\'; '*'; '$.a[0]'; '\n'; '😀'; '0'"#);
                format!("json_object({key}, {}, 'z', {})", self.node(depth + 1), self.node(depth + 1))
            }
            2 => self.value(Kind::Integer, ""),
            3 | 4 => self.value(Kind::Real, ""),
            5 => format!("cast({} as unsigned)", self.digits(19)),
            6 => self.pick(
                "date '2031-05-06'; time '-838:59:59'; time '01:02:03.000004'; timestamp '9999-12-31 23:59:59.999999'; \
                x'00ff'; true; null; json_array(); json_object()",
            ),
            _ => self.pick(r#"''; '\0'; '"\\'; '],}: '; '😀é'; '\Z\b'; '7.10'"#),
        }
    }

    fn value(&mut self, kind: Kind, declared: &str) -> String {
        match kind {
            Kind::Integer => {
                let edge = 1i128 << *[0, 1, 7, 8, 11, 15, 16, 23, 24, 31, 32, 63, 64].choose(&mut self.0).unwrap();
                (edge * [1, 1, -1][self.0.random_range(0..3)] + self.0.random_range(-1..=1)).to_string()
            }
            Kind::Real => match self.0.random_range(0..5) {
                0 => format!("{}{}.{}", self.pick("-; +"), self.digits(35), self.digits(30)),
                1 => format!("{}0.{}", self.pick("-; +"), self.digits(5)),
                2 => self.pick("-0.0; -0.00000001; -1e-320 * 1e-30; 7.10; 1 / 3; 9999.9995"),
                _ => format!("{:e}", self.double()),
            },
            Kind::Member => self.pick("0; 1; 2; 3; 7; '1'; '2'; ''; 'É'; 'none'; '1,2,é'"),
            Kind::Time => {
                let date = self.pick(
                    "0000-00-00; 0000-01-01; 0001-01-01; 1582-10-10; 1970-01-01; 2031-02-31; 2031-00-07; 2032-02-29; \
                    2038-01-19; 2106-02-07; 9999-12-31",
                );
                let time = self.pick("00:00:00; 00:00:01; 03:14:07; 23:59:59");
                let long = self.pick("838:59:59; -838:59:59; -00:00:00; 24:00:00");
                let fraction = self.pick(".0; .000001; .5; .999999; .9999995");
                let is_time = declared == "time" || declared == "time(6)";
                if is_time { format!("'{long}{fraction}'") } else { format!("'{date} {time}{fraction}'") }
            }
            Kind::Text => match self.0.random_range(0..6) {
                0 => self.pick("''; '  '; 'a '; 'ß'; '😀'; repeat('é', 255); repeat('x', 2048); repeat('y', 2049); repeat('z', 65535)"),
                1 => format!("convert({} using latin1)", self.bytes()),
                _ => self.bytes(),
            },
            Kind::Shape => self.shape(declared),
            Kind::Json if self.0.random_bool(0.15) => {
                let (depth, leaf) = (self.pick("1; 30; 31; 98; 99; 100"), self.pick("1; 7.10; 1e308; 18446744073709551616"));
                format!("concat(repeat('[', {depth}), '{leaf}', repeat(']', {depth}))")
            }
            Kind::Json if self.0.random_bool(0.15) => format!("json_extract(json_array({}), '$[0]')", self.node(4)),
            Kind::Json => self.node(0),
            Kind::Printed => {
                let byte = |_| if self.0.random_bool(0.6) { self.pick("00; 00; ff") } else { format!("{:02x}", self.0.random::<u8>()) };
                let digits = String::from_iter((0..if declared == "inet4" { 4 } else { 16 }).map(byte));
                // MariaDB checks a UUID's version only in text. Given as bytes, such a one may be read back as another
                // UUID. All regions then show that other, but only the origin's checksum is of the first.
                let is_text = declared == "uuid" && digits.as_bytes()[12] >= b'8';
                format!("{}'{digits}'", if is_text { "" } else { "x" })
            }
            Kind::Vector => format!("x'{:08x}{}'", self.0.random::<u32>(), self.pick("00000080; ffff7f7f; 01000000")),
        }
    }
}

/// Those that this server has.
async fn types(plain: &Client) -> Vec<(Kind, String)> {
    let listed = |(kind, list): (Kind, &'static str)| list.split("; ").map(move |it| (kind, it.trim().to_string()));
    let mut all: Vec<_> = COMMON.into_iter().flat_map(listed).collect();
    let charsets = plain.rows("select character_set_name from information_schema.character_sets order by 1").await;
    all.extend(charsets.iter().map(|charset| (Kind::Text, format!("varchar(6) charset {charset}"))));
    let others = [(Kind::Printed, "uuid; inet4; inet6"), (Kind::Text, "blob compressed"), (Kind::Vector, "vector(2)")];
    for (kind, declared) in others.into_iter().flat_map(listed) {
        if plain.code(&format!("create table probe (v {declared}); drop table probe")).await == "ok" {
            all.push((kind, declared));
        }
    }
    all
}

#[test]
fn extremes_of_every_type_are_the_same_everywhere_or_refused() {
    on_shared_cluster(async |shared| {
        let (clients, plain) = (shared.clients().await, Client::new(shared.plain.connect(APP).await.unwrap()));
        let types = types(&plain).await;
        let on_both = async |region: usize, sql: &str| {
            let outcome = clients[region % 3].outcome(sql).await.map(drop);
            if !matches!(&outcome, Err((code, _)) if code == "1235") {
                let right = plain.code(sql).await;
                assert_eq!(outcome.clone().err().map_or("ok".into(), |(code, _)| code), right, "{sql}\n{outcome:?}");
            }
            outcome
        };
        // A few types to a table, with a primary key and without.
        let groups: Vec<_> = types.chunks(16).collect();
        for (number, group) in groups.iter().enumerate() {
            let columns: String = group.iter().enumerate().map(|(at, (_, it))| format!(", c{at} {it}")).collect();
            let create = |name, key| format!("create table {name}{number} (id int {key}, n int default 0{columns})");
            on_both(0, &format!("{}; {}", create("keyed", "primary key"), create("heap", ""))).await.unwrap();
        }

        let (mut author, mut id, mut refused) = (Author(StdRng::seed_from_u64(15)), 0, Vec::new());
        for (number, group) in groups.iter().enumerate() {
            for (at, (kind, declared)) in group.iter().enumerate() {
                let (mut stored, mut tried) = (0, 0);
                let goal = crate::sized(3, 60) * if matches!(kind, Kind::Json) { 15 } else { 1 };
                while stored < goal {
                    (id, tried) = (id + 1, tried + 1);
                    assert!(tried < 30 * goal, "too few values of {declared} are stored: {refused:?}");
                    let (mode, zone) = (*MODES.choose(&mut author.0).unwrap(), author.pick("+00:00; +13:00; -11:30"));
                    let (table, value) = (author.pick("keyed; keyed; heap"), author.value(*kind, declared));
                    let sql = format!(
                        "set sql_mode = {mode}, time_zone = '{zone}'; insert into {table}{number} (id, c{at}) values ({id}, {value})"
                    );
                    match on_both(number, &sql).await {
                        Ok(()) => stored += 1,
                        Err((code, message)) if code == "1235" => {
                            refused.push(format!("{declared}: {value}: {message}"))
                        }
                        Err(_) => {}
                    }
                }
            }
        }
        println!(
            "{id} values of {} types, of which {} were refused:\n{}",
            types.len(),
            refused.len(),
            refused.join("\n")
        );
        assert!(refused.len() * 20 < id, "too many are refused");
        shared.assert_like_plain().await;

        // Each other region finds the rows again, and sends them on as it stored them.
        for (number, step) in (0..groups.len()).flat_map(|number| [(number, 1), (number, 2)]) {
            let sql =
                format!("set sql_mode = ''; update keyed{number} set n = n + 1; update heap{number} set n = n + 1");
            on_both(number + step, &sql).await.unwrap();
        }
        shared.assert_like_plain().await;
        let sites = &shared.cluster.sites;
        sites[0].command(&["verify"]).await.unwrap();
        sites[2].command(&["repair", "--from", "us"]).await.unwrap();
        sites[0].command(&["verify"]).await.unwrap();
    });
}
