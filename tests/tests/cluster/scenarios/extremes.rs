//! Extreme values of every built-in type, with arrays, domains and composites of them, are the same in all three
//! databases, or are refused. A failure names its seed.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rowhome_tests::cluster::{Shared, code, on_shared_cluster, outcome, rows};
use testbed::{ADMIN, APP};

use crate::sized;

/// Of these, and of arrays of them, no value is refused.
const NEVER_REFUSED: &str =
    "bool int2 int4 int8 numeric float4 float8 text varchar bpchar uuid bytea date time inet interval json jsonb xml
    int4range int8range numrange daterange";

/// Types, and expressions for them. A capital letter after `@` is drawn by [`Generator::draw`].
const VALUES: &[(&str, &[&str])] = &[
    ("bool", &["true", "false"]),
    ("int2 int4 int8 oid", &["@I", "-32768", "'-2147483648'", "32767"]),
    ("xid xid8 cid", &["'0'", "'4294967295'", "'18446744073709551615'"]),
    ("numeric", &["@N", "@N * @N", "'1e131071'", "'1e-16383'", "'NaN'", "'-Infinity'", "round(@N, -3)", "'-0.000'"]),
    ("float4 float8", &["@F", "@F::float8 / 3", "'1e-45'", "'3.4028235e38'", "'inf'::float8 * 0"]),
    ("money", &["'-92233720368547758.08'", "'92233720368547758.07'", "@I::int8"]),
    ("text varchar bpchar name refcursor", &["@T", "@T || '  '", "repeat(@T, 3000)", "'NULL'", "''"]),
    ("char", &["@T", "(-128)::int4", "0::int4", "92::int4"]),
    ("bytea", &["convert_to(@T, 'UTF8')", r"'\x00ff5c22'", "''"]),
    ("bit varbit", &["B''", "B'1'", "@I::int8::bit(64)"]),
    ("uuid", &["md5(@T)", "'00000000-0000-0000-0000-000000000000'"]),
    ("date", &["@D", "'5874897-12-31'", "'0001-12-31 BC'"]),
    ("timestamp timestamptz", &["@D", "@D::timestamp(0)", "@D::timestamp + @V", "'1883-11-18 12:00:00.000001'"]),
    ("time", &["'24:00'", "'23:59:59.999999'::time(0)", "time '0:00' + @V"]),
    ("timetz", &["'24:00-15:59:59'", "'0:00+15:59:59'", "timetz '1:00+0' at time zone interval '@Hh'"]),
    ("interval", &["@V", "@V", "-@V", "justify_interval(@V)", "'-178956970 years -8 mons -2147483648 days'"]),
    ("json jsonb", &["@J", "to_json(@T::text)", "to_json(@N)", r#"' {"a":1, "a":-0.0e0} '"#, r#"'"\ud83d\ude00"'"#]),
    (
        "jsonpath",
        &[
            "'$.a[last] ? (@ > 1e-9)'",
            "'(1).type()'",
            "'-(-1)'",
            "'$.**{0 to last}'",
            "'1 - (2 - 3)'",
            "'$.' || to_json(@T::text)",
        ],
    ),
    (
        "xml",
        &[
            "xmlelement(name a, @T)",
            "xmlcomment(@T)",
            r#"'<?xml version="1.0"?> <a/>'"#,
            r"E'\n\n<a/>'",
            "''",
            "xmlelement(name a, xmlattributes(@T as b))",
        ],
    ),
    ("inet cidr", &["'::ffff:1.2.3.4'", "'::/0'", "'255.255.255.255'", "set_masklen('::1.2.3.4'::inet, 0)"]),
    ("macaddr macaddr8", &["'ff:ff:ff:ff:ff:ff'", "'00:00:00:00:00:00'"]),
    ("point", &["point(@F, @F)"]),
    ("lseg box line", &["@C(point(@F, @F), point(@F, @F))", "@C(point(0, 0), point(1e-5, 1e300))"]),
    ("polygon path", &["polygon(box(point(@F, @F), point(@F, @F)))", "'((0,0))'"]),
    ("circle", &["circle(point(@F, @F), @F)", "circle(point(0, 0), -1)"]),
    ("tsvector", &["array_to_tsvector(array[@T])", "'a:16383A'::tsvector || 'a:16383'", "to_tsvector(@T)", "''"]),
    ("tsquery", &["'a & (b & c)'", "'!!a <16384> (b | c:*AB)'", "plainto_tsquery(@T)", "'a <-> (b <-> c)'"]),
    ("int4range int8range numrange", &["@C(@I, null)", "@C(-2147483648, @I, '(]')", "'empty'", "'(,)'"]),
    ("daterange tsrange tstzrange", &["@C(@D, @D, '[]')", "@C(null, @D)", "'empty'"]),
    ("int4multirange int8multirange nummultirange", &["'{}'", "'{(,-2147483648),[0,2147483647)}'"]),
    ("datemultirange tsmultirange tstzmultirange", &["'{}'", "'{[-infinity,4714-11-24 BC),[294276-12-31,infinity]}'"]),
    ("pg_lsn", &["'0/0'", "'FFFFFFFF/FFFFFFFF'"]),
    ("tid", &["'(4294967295,65535)'", "'(0,0)'"]),
    ("pg_snapshot txid_snapshot", &["'1:1:'", "'1:9223372036854775807:2,3'"]),
    ("int2vector oidvector", &["''", "'1 0 32767'"]),
    ("aclitem", &["'app=r*w/admin'", "'=/app'", "makeaclitem(0, 99, 'select', false)"]),
    (
        "regclass regtype regnamespace regrole regcollation regconfig regdictionary",
        &["0", "11", "1259", "1042", "1560", "3748", "950", "4000000000"],
    ),
    ("regproc regprocedure regoper regoperator", &["0", "96", "1299", "1397", "4000000000"]),
    ("pg_node_tree", &["(select ev_action from pg_rewrite where ev_class = 'pg_group'::regclass)"]),
    (
        "gtsvector pg_ndistinct pg_dependencies pg_mcv_list pg_brin_bloom_summary pg_brin_minmax_multi_summary",
        &["null"],
    ),
];

const SETTINGS: [&str; 3] = [
    "reset all",
    "set timezone = 'Pacific/Kiritimati'; set datestyle = 'SQL, DMY'; set intervalstyle = 'sql_standard'; set extra_float_digits = -9",
    "set timezone = 'America/Adak'; set datestyle = 'German'; set intervalstyle = 'iso_8601'; set bytea_output = 'escape'",
];

struct Generator(StdRng);

impl Generator {
    fn pick(&mut self, choices: &[&str]) -> String {
        choices.choose(&mut self.0).unwrap().to_string()
    }

    fn draw(&mut self, letter: char, type_name: &str) -> String {
        match letter {
            'C' => type_name.into(),
            'H' => self.pick(&["-100", "15", "16"]),
            'I' => format!("({})", self.0.random::<i64>() >> self.0.random_range(0..64)),
            'N' => format!("'{}e{}'::numeric", self.0.random::<i128>(), self.0.random_range(-900..900)),
            'F' if self.0.random() => format!("'{:e}'", f64::from_bits(self.0.random())),
            'F' => self.pick(&["'-0'", "'NaN'", "'-inf'", "'5e-324'", "'1.7976931348623157e308'", "'0.1'"]),
            'T' => {
                let parts =
                    ["\\\\", "''", "\"", ",", "(", "}", " ", "\\n", "\\r", "\\x0B", "é", "𝄞", "\\uFFFF", "<", "#", "a"];
                format!("E'{}'", String::from_iter((0..self.0.random_range(1..6)).map(|_| self.pick(&parts))))
            }
            'D' => self.pick(&[
                "'4714-11-24 BC'",
                "'294276-12-31 23:59:59.999999'",
                "'infinity'",
                "'-infinity'",
                "'0099-01-02'",
            ]),
            'V' => {
                let [months, days] = [(); 2].map(|()| self.pick(&["-2147483648", "2147483647", "-1", "0", "0", "13"]));
                let time =
                    self.pick(&["-9223372036854775807 us' - interval '1 us", "9223372036854775807 us", "-1 us", "0"]);
                format!("(interval '{time}' + make_interval(months => {months}, days => {days}))")
            }
            _ => {
                let (open, close) = *[("[", "]"), (r#"{"a":"#, "}")].choose(&mut self.0).unwrap();
                let depth = self.0.random_range(1..15_000);
                format!("(repeat('{open}', {depth}) || '1' || repeat('{close}', {depth}))")
            }
        }
    }

    fn value(&mut self, type_name: &str, patterns: &[&str]) -> String {
        let pattern = self.pick(patterns);
        let mut parts = pattern.split('@');
        let mut value = parts.next().unwrap().to_string();
        for part in parts {
            value += &match part.chars().next().filter(char::is_ascii_uppercase) {
                Some(letter) => self.draw(letter, type_name) + &part[1..],
                None => format!("@{part}"),
            };
        }
        format!("({value})::\"{type_name}\"")
    }
}

/// One way to hold a type.
struct Column {
    name: String,
    declared: String,
    /// With `?` for a value.
    shape: String,
    type_name: &'static str,
    patterns: &'static [&'static str],
}

/// Gives also the statements that make their types.
fn columns(generator: &mut Generator) -> (Vec<Column>, String) {
    let (mut columns, mut types) = (Vec::new(), String::new());
    for (type_name, patterns) in VALUES.iter().flat_map(|(names, it)| names.split(' ').map(move |name| (name, *it))) {
        let mut add = |prefix: &str, declared: String, shape: String| {
            columns.push(Column { name: format!("{prefix}_{type_name}"), declared, shape, type_name, patterns });
        };
        add("plain", format!("\"{type_name}\""), "?".into());
        if patterns.len() == 1 && type_name != "point" {
            continue;
        }
        let shape = generator.pick(&["array[?, null]", "array[[?], [null]]", "array_fill(?, '{1}', '{-2147483648}')"]);
        add("array", format!("\"{type_name}\"[]"), shape);
        if generator.0.random_bool(sized(0.1, 1.0)) {
            types += &format!(
                "create domain d_{type_name} as \"{type_name}\" check (num_nulls(value) < 2);
                create type c_{type_name} as (t text, v d_{type_name});"
            );
            add("domain", format!("d_{type_name}"), "?".into());
            add("composite", format!("c_{type_name}[]"), format!("array[row('\"', ?)::c_{type_name}]"));
        }
    }
    (columns, types)
}

async fn play(shared: &Shared, seed: u64) {
    let mut generator = Generator(StdRng::seed_from_u64(seed));
    let (clients, (columns, types)) = (shared.clients().await, columns(&mut generator));
    let plain = shared.plain.connect(APP, APP).await.unwrap();
    let mut schema = format!("drop schema if exists s cascade; create schema s; set search_path = s; {types}");
    let tables = Vec::from_iter(columns.chunks(24).enumerate());
    for (table, columns) in &tables {
        let list = String::from_iter(columns.iter().map(|it| format!(", {} {}", it.name, it.declared)));
        schema += &format!("create table t{table} (id int primary key, n int{list});");
    }
    tokio::join!(rows(&clients[0], &schema), rows(&plain, &schema));

    let (mut id, mut kept, mut refused) = (0, 0, 0);
    for (table, columns) in &tables {
        let (client, settings) = (clients.choose(&mut generator.0).unwrap(), generator.pick(&SETTINGS));
        let mut statements = vec![format!("{settings}; set search_path = s; begin")];
        let mut may_refuse = vec![false];
        for column in columns.iter().flat_map(|column| std::iter::repeat_n(column, sized(3, 12))) {
            let value = column.shape.replace('?', &generator.value(column.type_name, column.patterns));
            id += 1;
            statements.push(format!("savepoint a; insert into t{table} (id, {}) values ({id}, {value})", column.name));
            let is_safe = NEVER_REFUSED.split_whitespace().any(|name| name == column.type_name);
            // A domain's checks run as the table's owner, who gets no larger stack for the deepest JSON.
            let is_deep = column.name.starts_with("domain_json") && value.contains("repeat(");
            may_refuse.push(!is_safe || is_deep || column.name == "domain_xml" || column.name.starts_with("composite"));
        }
        for (sql, may_refuse) in statements.iter().zip(may_refuse) {
            let (ours, right) = tokio::join!(outcome(client, sql), code(&plain, sql));
            let seen = ours.as_ref().map_or_else(|(code, _)| &code[..], |_| "ok");
            assert!(seen == right || seen == "0A000" && may_refuse, "seed {seed}: {sql}\n{ours:?}, and not {right}");
            (kept, refused) = (kept + usize::from(seen == "ok"), refused + usize::from(seen != right));
            if seen != "ok" {
                tokio::join!(rows(client, "rollback to a"), rows(&plain, "rollback to a"));
            }
        }
        tokio::join!(rows(client, "commit"), rows(&plain, "commit"));
    }
    assert!(kept > id / 2 && refused < id / 10, "seed {seed}: of {id}, {kept} were kept and {refused} refused");

    // Every region's copy of a row must serve as its old image.
    for client in &clients[1..] {
        rows(
            client,
            &String::from_iter(tables.iter().map(|(it, _)| format!("update s.t{it} set n = coalesce(n, 0) + 1;"))),
        )
        .await;
    }
    rows(&clients[0], "select").await;
    rows(&clients[1], "select").await;
    let mut databases = Vec::new();
    for server in [&shared.plain].into_iter().chain(shared.cluster.sites.iter().map(|site| &site.database)) {
        databases.push(server.connect(ADMIN, APP).await.unwrap());
    }
    for (table, columns) in &tables {
        // A cast shows XML as it is stored.
        let shown = String::from_iter(columns.iter().map(|it| match &it.name[..] {
            "array_xml" => ", array_xml::text[]".into(),
            name => format!(", {name}::text"),
        }));
        let query = format!(
            "select id, left(image, 300), md5(image) from s.t{table}, concat_ws(' ', n > 0 or true{shown}) image order by id"
        );
        let (right, first) = (rows(&databases[0], &query).await, rows(&databases[1], &query).await);
        first.iter().for_each(|row| assert!(right.contains(row), "seed {seed}: one server has no such row: {row}"));
        for database in &databases[2..] {
            assert_eq!(rows(database, &query).await, first, "seed {seed}");
        }
    }
}

#[test]
fn extremes_of_every_type_are_the_same_everywhere_or_refused() {
    on_shared_cluster(async |shared| {
        let built_in = "select typname from pg_type where typnamespace = 'pg_catalog'::regnamespace
            and typtype in ('b', 'r', 'm') and oid not in (select typarray from pg_type)";
        for name in rows(&shared.plain.connect(APP, APP).await.unwrap(), built_in).await {
            assert!(VALUES.iter().any(|(names, _)| names.split(' ').any(|it| it == name)), "no values for {name}");
        }
        for seed in 0..sized(1, 4) {
            play(shared, seed).await;
        }
    });
}
