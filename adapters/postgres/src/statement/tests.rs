use colorstore::{Lane, Sight};
use serde_json::json;
use sidecar::engine::RowWait;

use super::*;
use crate::{Keys, Scope, keys};

const DIALECT: Dialect = Dialect { utf8: true, standard_strings: true };
const KEYS: Keys = Keys { region: 1 };

fn catalog() -> Catalog {
    let table = |name: &str, on_write: &str| {
        let key = json!({"prefix": "ab", "striped": false, "parts": [["id", "int"]]});
        let facts = json!({"space": "cd", "columns": ["id", "v"], "guarded": ["id"], "key": key, "other_keys": false,
            "referenced": false, "referenced_by_key_only": true, "ordered": []});
        json!({"schema": "public", "name": name, "facts": facts, "lockable": true, "plain": on_write.is_empty(),
            "has_children": false, "on_read": "", "on_write": on_write})
    };
    let routine = |name: &str, source: &str| json!({"name": name, "volatile": true, "source": source});
    let routines = [
        routine("outer", "perform inner_one()"),
        routine("inner_one", "select from t FOR UPDATE"),
        routine("fix", "setval('s', 1)"),
    ];
    let mut child = table("child", "");
    let parent = json!({"prefix": "ee", "shared_prefix": "ef", "striped": false, "parts": [["v", "int"]]});
    let facts = json!({"other_keys": true, "only_parents": true, "parents": [parent], "sequences": [9]});
    facts.as_object().into_iter().flatten().for_each(|(name, fact)| child["facts"][name] = fact.clone());
    child["on_write"] = "nextval(".into();
    let relations = [table("t", ""), table("audited", "outer("), child];
    let catalog = json!({"version": 1, "channels": [], "deferrable": false, "ordered": false, "routines": routines, "relations": relations});
    Catalog::from_json(catalog.to_string().as_bytes()).unwrap()
}

fn read(sql: &str) -> Statement {
    Statement::read(sql.as_bytes(), DIALECT, &catalog(), "admin")
}

fn route(sql: &str) -> Route {
    let seven = Parameter { value: Some(&[0, 0, 0, 7]), binary: true, type_oid: 23 };
    read(sql).route(Scope { catalog: &catalog(), path: &[] }, KEYS, &[seven], None).unwrap()
}

#[test]
fn known_keys_are_predicted() {
    let cases: [(&str, &[i64], bool); 14] = [
        ("update t set v = v + 1 where id = 5 and v > 0", &[5], true),
        ("UPDATE public.t x SET v = 1 WHERE -3 = x.id;", &[-3], true),
        ("delete from t where id in ($1, '8'::int)", &[7, 8], true),
        ("insert into t values (1, 0), (2, 0)", &[1, 2], true),
        ("update t set id = 6 where id = 5", &[5], false),
        ("update t set v = 1 where id = 5 or id = 6", &[], false),
        ("update audited set v = 1 where id = 5", &[5], false),
        ("select * from t where id = 4 for update", &[4], true),
        ("select * from t where id = 4 and v in (select v from t for update) for update", &[4], false),
        ("select * from t where id = 4 or v = 1 for update", &[], false),
        ("select inner_one() from t where id = 4 for update", &[4], false),
        ("select * from audited where id = 4 for update", &[4], false),
        ("insert into child values (1, 2)", &[1], true),
        ("insert into child values (1, 1 + 1)", &[1], false),
    ];
    for (sql, ids, exact) in cases {
        let plan = route(sql).plan;
        let rows: Vec<_> =
            plan.keys.into_iter().map(|(_, need)| need).filter(|need| !need.shared).map(|need| need.range).collect();
        let expected: Vec<_> =
            ids.iter().map(|id| Lane::Plain.range(&[&[0xab], &keys::int_part(*id)[..]].concat())).collect();
        assert_eq!((rows, plan.exact), (expected, exact), "{sql}");
    }
}

#[test]
fn an_insert_shares_and_sees_its_parent() {
    let (sql, parent) = ("insert into child values (1, 2)", |space: u8| [&[space], &keys::int_part(2)[..]].concat());
    assert!(route(sql).plan.keys.iter().any(|(_, need)| need.range == Lane::Share(KEYS.region).range(&parent(0xef))));
    let Sight::Tables { rows: Some(rows), .. } = read(sql).sight(&catalog(), KEYS, &[]) else { panic!("no rows") };
    assert_eq!(rows[1..], [Lane::Plain.range(&parent(0xee))]);
}

#[test]
fn only_a_plain_write_is_known_to_draw_from_its_own_sequences() {
    let cases: [(&str, &[u32], bool); 6] = [
        ("insert into child (v) values (2)", &[9], false),
        ("update child set v = default where id = 1", &[9], false),
        ("update child set v = 1 where id = 1", &[], false),
        ("update child set v = 1", &[], true),
        ("insert into child values (nextval('other'), 2)", &[], true),
        ("insert into child select from t", &[], true),
    ];
    for (sql, sequences, draws_unseen) in cases {
        let route = route(sql);
        assert_eq!(
            (&route.sequences[..], route.hazards.intersects(Hazards::DRAWS)),
            (sequences, draws_unseen),
            "{sql}"
        );
    }
}

#[test]
fn hazards_are_followed_through_functions_and_triggers() {
    assert!(route("select count(*), 'update' from audited").only_reads);
    assert_eq!(route("select \"outer\"()").search, Search::LocksOnRows);
    assert_eq!(route("insert into audited values (1)").search, Search::LocksOnRows);
    assert!(route("select pg_try_advisory_lock(1)").plan.tries_locks);
    assert_eq!(route("select from t for update skip locked").plan.row_wait, RowWait::Skip);
    assert!(
        read("select fix()")
            .route(Scope { catalog: &catalog(), path: &[] }, KEYS, &[], None)
            .unwrap_err()
            .reason
            .contains("setval")
    );
}

#[test]
fn locking_reads_and_setval_are_rewritten() {
    let call = |mode: &str, alias: &str| {
        format!("rowhome.locking('{mode}', array[\"{alias}\".tableoid], array[\"{alias}\".ctid])")
    };
    let cases = [
        (
            "select * from t where a or b -- c\nfor update",
            format!("select * from t where ( a or b) and {}  -- c\nfor update", call("update", "t")),
        ),
        (
            "delete from t where id = (select id from t j order by v limit 1 for share)",
            format!(
                "delete from t where id = (select id from t j where {}  order by v limit 1 for share)",
                call("share", "j")
            ),
        ),
        ("select pg_catalog.setval('s', 1), 'setval('", "select  rowhome.setval('s', 1), 'setval('".into()),
        ("select * from a_view for update", "select * from a_view for update".into()),
    ];
    for (sql, expected) in cases {
        assert_eq!(String::from_utf8(read(sql).text()).unwrap(), expected);
    }
    assert_eq!(route("select * from a_view for update").search, Search::LocksOnRows);
}

#[test]
fn no_second_statement_hides_in_a_first() {
    let texts = |sql: &[u8], dialect| {
        split(sql, dialect).into_iter().map(|piece| piece.text.trim_ascii().to_vec()).collect::<Vec<_>>()
    };
    let tricky = br"select '\''; commit; --'";
    assert_eq!(texts(tricky, DIALECT), [tricky]);
    assert_eq!(texts(tricky, Dialect { standard_strings: false, ..DIALECT }), [&br"select '\''"[..], b"commit"]);
    assert_eq!(texts(b"select '\xe9'; end", Dialect { utf8: false, ..DIALECT }), [&b"select '\xe9'"[..], b"end"]);
    assert_eq!(read("select 1; commit").kind, Kind::Unreadable);
    assert_eq!(read("commit everything").kind, Kind::Unreadable);
    assert_eq!(read(";/* c */ END WORK AND CHAIN;").kind, Kind::Commit { chain: true });
    assert!(matches!(read("create function f() returns int begin atomic select 1; end").kind, Kind::Schema { .. }));
}

#[test]
fn deep_nesting_is_only_scanned() {
    let sql = format!("update t set v = {}1{} where id = 1; select 1", "1 + (".repeat(3000), ")".repeat(3000));
    let pieces = split(sql.as_bytes(), DIALECT);
    assert!(!route(std::str::from_utf8(&pieces[0].text).unwrap()).plan.exact);
}

#[test]
fn an_outline_keeps_no_value_and_reads_as_itself() {
    for (sql, text) in [
        (
            "SELECT a.v FROM t a -- note\n WHERE id IN (1, -2, $3) AND v >= 'x';",
            "select a.v from t a where id in (?) and v >= ?",
        ),
        ("insert into \"T\" values (1, now()), (-2.5, now())", "insert into \"T\" values (?, now ())"),
        ("alter role r password $x$secret$x$", "alter role r password ?"),
        ("select v - 1, e'\\''::text", "select v - ?::text"),
    ] {
        let outline = sidecar::engine::Outlined::outline(&read(sql)).clone();
        assert_eq!(outline.text, text);
        assert_eq!(sidecar::engine::Outlined::outline(&read(text)), &outline);
    }
    assert_eq!(sidecar::engine::Outlined::outline(&read(&"é ".repeat(50_000))).text.len(), 4095);
}
