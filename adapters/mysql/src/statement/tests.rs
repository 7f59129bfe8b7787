use rand::{Rng, SeedableRng};

use super::shape::Shape;
use super::*;
use crate::{Flavor, Version};

const MARIADB: Dialect = Dialect {
    version: Version { flavor: Flavor::MariaDb, number: 101_100, folds_names: false },
    encoding: Encoding::Utf8,
    backslash_escapes: true,
    ansi_quotes: false,
};

fn split(mut text: &[u8], dialect: Dialect) -> Vec<String> {
    let mut statements = Vec::new();
    while !text.is_empty() {
        let tokens;
        (tokens, text) = Tokens::first(text, dialect);
        statements.push(String::from_utf8_lossy(&tokens.text).split_whitespace().collect::<Vec<_>>().join(" "));
    }
    statements
}

fn read(text: &str) -> Statement {
    Statement::read(Tokens::first(text.as_bytes(), MARIADB).0, "app")
}

#[test]
fn a_body_is_one_statement() {
    let bodies = [
        "create procedure p(begin int) begin declare exit handler for sqlexception begin end; select end from t; end",
        "create function f() returns char(1) character set latin1 a: begin if 1 then return case when 1 then if(1,2,3) end; else leave a; end if; end a",
        "create trigger t before insert on t for each row if 1 then set new.a = 1; elseif 2 then begin set @a = 1; end; end if",
        "create procedure p() repeat case 1 when 1 then do repeat('a', 2); end case; until 1 end repeat",
        "begin not atomic while 1 do drop temporary table if exists t; end while; end",
        "create procedure p() select if(1, ';', \";\") -- ;",
        "begin",
    ];
    for body in bodies {
        assert_eq!(split(format!("{body}\n; do 1; ").as_bytes(), MARIADB), [body, "do 1"]);
    }
}

#[test]
fn executable_comments_are_opened_as_each_server_would() {
    let text = b"do /*!50000 1*/ /*!80016 +2*/ /*M!100100 +3*/ /*!999999 /* x */ +4*/";
    assert_eq!(split(text, MARIADB), ["do 1 /* */ +3 /* */"]);
    let mysql = Dialect { version: Version { flavor: Flavor::MySql, number: 80_036, folds_names: false }, ..MARIADB };
    assert_eq!(split(text, mysql), ["do 1 +2 /*M!100100 +3*/ /* */"]);
}

#[test]
fn quotes_end_where_the_session_says() {
    assert_eq!(split(br"do '\'; do 1'", MARIADB).len(), 1);
    assert_eq!(split(br"do '\'; do 1'", Dialect { backslash_escapes: false, ..MARIADB }).len(), 2);
    assert_eq!(split(b"do '\x95\\'; do 1", Dialect { encoding: Encoding::ShiftJis, ..MARIADB }).len(), 2);
}

#[test]
fn tables_are_told_from_columns() {
    let uses = |text| {
        read(text).mentions.tables.iter().map(|(name, how)| format!("{name} {}", how.bits())).collect::<Vec<_>>()
    };
    assert_eq!(
        uses("insert into a (user, b) select replace(c, 1, 2) from d x, o.e where f"),
        ["app.a 4", "app.d 1", "o.e 1"]
    );
    assert_eq!(uses("update low_priority a join (b, c) on f(x, y), d set e = (select 1 from g)").len(), 5);
    assert_eq!(uses("select * from a force index for join (i), b order by x, y for update"), ["app.a 3", "app.b 3"]);
    assert_eq!(uses("insert a values (1) on duplicate key update b = 1, c = 2"), ["app.a 12"]);
    assert_eq!(uses("load data local infile 'f' replace into table a fields terminated by ','"), ["app.a 28"]);
}

#[test]
fn no_text_causes_a_panic() {
    let words: Vec<_> = "create alter drop table trigger procedure view index on for each row begin end select insert update \
        delete from using set values where in ( ) ( ) , ; . = ? a `b` 'c @ @@ 1 /*! */ /*!999999 get_lock lock tables as \
        statement execute immediate prepare kill add default temporary truncate limit into database if exists read"
        .split_whitespace()
        .collect();
    let mut dice = rand::rngs::StdRng::seed_from_u64(4);
    for _ in 0..60_000 {
        let text: Vec<_> = (0..dice.random_range(0..9)).map(|_| words[dice.random_range(0..words.len())]).collect();
        let statement = read(&text.join(if dice.random_bool(0.9) { " " } else { "" }));
        assert!(statement.text().len() >= statement.tokens.text.len());
        if let Some(shape) = Shape::of(&statement.tokens, "app") {
            shape.values_of(&statement.tokens, "a");
        }
    }
}

#[test]
fn an_outline_keeps_no_value_and_reads_as_itself() {
    for (sql, text) in [
        (
            "SELECT a.v FROM t a # note\n WHERE id IN (1, -2, ?) AND v >= \"x\"",
            "select a.v from t a where id in (?) and v >= ?",
        ),
        ("insert into `T` values (0xff, 'a' 'b'), (-2.5, 'c')", "insert into `T` values (?)"),
    ] {
        let outline = sidecar::engine::Outlined::outline(&read(sql)).clone();
        assert_eq!(outline.text, text);
        assert_eq!(sidecar::engine::Outlined::outline(&read(text)), &outline);
    }
}

#[test]
fn statements_share_an_analysis_only_if_it_is_the_same() {
    let analyses = Analyses::default();
    let shared = |text: &str, database| analyses.read(Tokens::first(text.as_bytes(), MARIADB).0, database);
    let pairs = [
        ("update t set v = 'a' where id = 1", "update t  set v = \"for update\" /* c */ where id = 22.5", true),
        ("select v from t where id = 1 for update wait 1", "select v from t where id = 1 for update wait 0", false),
        ("delete from t where id = 1", "delete from u where id = 1", false),
        ("delete from t where id = 1", "delete from t where id = ?", false),
        ("select 1, row_count()", "select 1000, row_count()", false),
        ("set @a = 1", "set @a = 2", false),
    ];
    for (first, second, are_alike) in pairs {
        let (one, other, alone) = (shared(first, "app"), shared(second, "app"), read(second));
        assert_eq!(Arc::ptr_eq(&one.analysis, &other.analysis), are_alike, "{second}");
        let told = |it: &Statement| format!("{:?}", (&it.kind, &it.mentions, it.shape(), it.text()));
        told(&one);
        assert_eq!(told(&other), told(&alone));
        assert!(!Arc::ptr_eq(&one.analysis, &shared(first, "other").analysis));
    }
}
