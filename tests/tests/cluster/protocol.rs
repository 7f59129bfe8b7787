//! Message for message, the proxy answers as a plain server does.

use rowhome_tests::cluster::{Raw, Shared, contents, message, on_shared_cluster, rows, value};
use testbed::APP;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

fn query(sql: &str) -> Vec<u8> {
    message('Q', &[sql.as_bytes(), b"\0"])
}

fn parse(name: &str, sql: &str) -> Vec<u8> {
    message('P', &[name.as_bytes(), b"\0", sql.as_bytes(), b"\0\0\0"])
}

fn bind(portal: &str, name: &str) -> Vec<u8> {
    message('B', &[portal.as_bytes(), b"\0", name.as_bytes(), &[0; 7]])
}

fn execute(portal: &str, rows_max: u32) -> Vec<u8> {
    message('E', &[portal.as_bytes(), b"\0", &rows_max.to_be_bytes()])
}

fn run(sql: &str) -> Vec<u8> {
    [parse("", sql), bind("", ""), message('D', &[b"P\0"]), execute("", 0)].concat()
}

fn bare(tag: char) -> Vec<u8> {
    message(tag, &[])
}

fn data(text: &str) -> Vec<u8> {
    message('d', &[text.as_bytes()])
}

const TABLE: &str =
    "create table t (id int primary key, v int check (v >= 0)); insert into t select generate_series(1, 9), 0";

/// Each exchange is what the client sends, and the tag and count of the replies that it then waits for.
async fn compare(shared: &Shared, exchanges: &[(Vec<Vec<u8>>, char, usize)]) {
    rows(&shared.plain.connect(APP, APP).await.unwrap(), TABLE).await;
    // The rows are another region's, so statements are undone and run again on the way.
    rows(&shared.cluster.sites[0].connect(APP).await.unwrap(), TABLE).await;
    let site = &shared.cluster.sites[1];
    let (mut plain, mut proxied) = (
        Raw::connect(shared.plain.port, &shared.plain.password).await,
        Raw::connect(site.port, &shared.plain.password).await,
    );
    for (messages, last, count) in exchanges {
        let bytes = messages.concat();
        let exchange = async |raw: &mut Raw| {
            raw.send(&bytes).await;
            raw.replies_until(*last, *count).await
        };
        let (right, ours) = (exchange(&mut plain).await, exchange(&mut proxied).await);
        assert_eq!(
            ours,
            right,
            "the proxy, and then the plain server, after {}",
            bytes[..bytes.len().min(400)].escape_ascii()
        );
    }
    assert_eq!(contents(&site.database).await, contents(&shared.plain).await);
}

#[test]
fn pipelines_portals_and_errors() {
    let sync = || bare('S');
    let exchanges = [
        (vec![run("update t set v = 1 where id + 0 = 1 returning *"), run("select sum(v) from t"), sync()], 'Z', 1),
        // An error comes without Sync or Flush, and takes the batch with it.
        (vec![run("update t set v = 2 where id = 2"), run("update t set v = -1 where id + 0 = 3")], 'E', 1),
        (vec![run("select 1"), query("select 2"), sync()], 'Z', 1),
        (vec![run("select 1 / 0")], 'E', 1),
        (
            vec![
                run("update t set v = 3"),
                sync(),
                run("selct"),
                sync(),
                run("select 1; select 2"),
                sync(),
                run(""),
                sync(),
            ],
            'Z',
            4,
        ),
        (vec![run("update t set v = 4 where id = 4"), bare('H')], 'C', 1),
        (vec![run("select nothing"), run("commit"), sync()], 'Z', 1),
        (vec![run("insert into t values (10, 0)"), run("commit"), run("insert into t values (1, 0)"), sync()], 'Z', 1),
        (
            vec![run("insert into t values (11, 0)"), run("begin"), sync(), run("rollback"), run("rollback"), sync()],
            'Z',
            2,
        ),
        (
            vec![
                run("begin"),
                run("select 1 / 0"),
                run("commit"),
                sync(),
                run("select 1"),
                sync(),
                run("commit"),
                sync(),
            ],
            'Z',
            3,
        ),
        // Portals that are bound early, fetched in steps, and outlive their statement.
        (
            vec![
                run("begin"),
                parse("a", "update t set v = 5 where v = 0 and id in (5, 6) returning id"),
                bind("p", "a"),
                sync(),
            ],
            'Z',
            1,
        ),
        (
            vec![
                parse("b", "select id from t where id < 9 order by id for update"),
                bind("q", "b"),
                execute("p", 1),
                execute("q", 3),
                sync(),
            ],
            'Z',
            1,
        ),
        (
            vec![
                message('C', &[b"Sb\0"]),
                execute("q", 3),
                execute("p", 0),
                execute("q", 0),
                execute("gone", 0),
                sync(),
            ],
            'Z',
            1,
        ),
        (vec![query("commit"), parse("a", "commit"), sync(), bind("", "a"), execute("", 0), sync()], 'Z', 3),
        (
            vec![
                parse("", "update t set v = v + 1 where id = 7"),
                sync(),
                bind("", ""),
                execute("", 0),
                sync(),
                bind("", ""),
                execute("", 0),
                sync(),
            ],
            'Z',
            3,
        ),
        (vec![message('D', &[b"Sa\0"]), message('D', &[b"Snone\0"]), sync()], 'Z', 1),
        // Strings of statements.
        (
            vec![query(""), query("; -- nothing"), query("select 'é'; select nothing"), query("select 1; selct 2")],
            'Z',
            4,
        ),
        (
            vec![query(
                "do $$ begin raise notice 'once'; update t set v = 8 where id = 8; end $$; set application_name = x; commit",
            )],
            'Z',
            1,
        ),
        (vec![query("do $$ begin raise notice 'before'; update t set v = -1 where id = 9; end $$")], 'Z', 1),
        (
            vec![
                query("alter table t add up int references t initially deferred"),
                query("update t set up = 99 returning 1"),
            ],
            'Z',
            2,
        ),
        (vec![run("update t set up = 99 where id = 1"), sync()], 'Z', 1),
        (vec![run("update t set up = 2 where id = 1"), sync(), bind("", ""), execute("", 0), sync()], 'Z', 2),
        (
            vec![
                query("set standard_conforming_strings = off; set escape_string_warning = off"),
                query(r"begin; update t set v = length('\''); rollback; --'"),
            ],
            'Z',
            2,
        ),
        ((0..3000).map(|_| run("select v from t where id = 1")).chain([sync()]).collect(), 'Z', 1),
    ];
    on_shared_cluster(async |shared| compare(shared, &exchanges).await);
}

#[test]
fn copy_both_ways() {
    let (sync, copy) = (|| bare('S'), || run("copy t from stdin csv"));
    let exchanges = [
        (vec![copy(), sync()], 'G', 1),
        (vec![data("10,1\n11,"), data("2\n"), bare('c'), sync()], 'Z', 1),
        (vec![copy(), sync(), data("12,1\n"), message('f', &[b"changed my mind\0"]), sync()], 'Z', 1),
        (vec![copy(), sync(), data("13,1\n14,-1\n"), bare('c'), sync()], 'Z', 1),
        (vec![run("copy missing from stdin"), sync()], 'Z', 1),
        (vec![query("update t set v = 1 where id = 1; copy t from stdin csv; select count(*) from t")], 'G', 1),
        (vec![data("15,1\n"), bare('H'), bare('c')], 'Z', 1),
        (vec![query("copy t from stdin csv"), data("bad\n")], 'Z', 1),
        (vec![data("16,1\n"), bare('c'), query("copy (table t order by id) to stdout")], 'Z', 1),
        (vec![run("copy (delete from t where id = 2 returning id) to stdout (format binary)"), sync()], 'Z', 1),
    ];
    on_shared_cluster(async |shared| compare(shared, &exchanges).await);
}

#[test]
fn results_of_any_size_are_streamed() {
    on_shared_cluster(async |shared| {
        let [eu, us, _] = shared.clients().await;
        rows(&eu, TABLE).await;
        // Too large to hold back, so the rows are claimed after the client has them.
        let returned = rows(&us, "update t set v = 1 returning repeat('x', 2000000)").await;
        assert_eq!(returned.iter().map(String::len).sum::<usize>(), 18_000_000);
        assert_eq!(value(&eu, "select sum(v) from t").await, "9");

        // The first rows arrive while the query has no end in sight.
        let mut raw = Raw::connect(shared.cluster.sites[2].port, &shared.plain.password).await;
        raw.send(&query("select generate_series(1, 1e15)")).await;
        assert_eq!(raw.replies_until('D', 5).await.len(), 6);
    });
}

#[test]
fn no_commit_gets_past_the_proxy() {
    on_shared_cluster(async |shared| {
        let [eu, ..] = shared.clients().await;
        rows(&eu, TABLE).await;
        let mut raw = Raw::connect(shared.cluster.sites[0].port, &shared.plain.password).await;
        let attempts =
            [parse("sneak", "commit"), bare('S'), query("begin; update t set v = 1; execute sneak"), query("rollback")];
        raw.send(&attempts.concat()).await;
        raw.replies_until('Z', 3).await;
        assert_eq!(value(&eu, "select sum(v) from t").await, "0");
    });
}

#[test]
fn a_malformed_packet_closes_that_connection_only() {
    on_shared_cluster(async |shared| {
        let ([eu, ..], site) = (shared.clients().await, &shared.cluster.sites[0]);
        rows(&eu, TABLE).await;
        let packets = [
            b"?\0\0\0\x04".to_vec(),
            b"Q\0\0\0\x01".to_vec(),
            b"Q\xff\xff\xff\xff".to_vec(),
            message('Q', &[b"no terminator"]),
            message('P', &[b"\0select 1\0\0\x05"]),
            [parse("", "update t set v = $1"), message('B', &[b"\0\0\0\0\0\x01\x7f\0\0\0"]), execute("", 0)].concat(),
            message('C', &[]),
            [query("copy t from stdin"), query("commit")].concat(),
        ];
        for packet in packets {
            let mut raw = Raw::connect(site.port, &shared.plain.password).await;
            raw.send(&[query("begin; update t set v = 1 where id = 1"), packet.clone()].concat()).await;
            assert_eq!(raw.replies_until('Z', 2).await.last().unwrap(), "closed", "{}", packet.escape_ascii());
        }
        let openings: [&[u8]; 4] =
            [b"GET / HTTP/1.1\r\nHost: x\r\n\r\n", b"\0\0\0\0", b"\0\0\0\x09\0\x03\0\0x", b"\0\0\0\x08\0\x02\0\0"];
        for (port, opening) in
            [site.port, site.peer_port].into_iter().flat_map(|port| openings.map(|opening| (port, opening)))
        {
            let mut stream = tokio::net::TcpStream::connect(("127.0.0.1", port)).await.unwrap();
            stream.write_all(&[opening, &[0; 32]].concat()).await.unwrap();
            let _closed = stream.read_to_end(&mut Vec::new()).await;
        }
        assert_eq!(value(&eu, "update t set v = v + 2 where id = 1 returning v").await, "2");
    });
}
