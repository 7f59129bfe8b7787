//! What one region accepts, all apply alike: payloads, extremes, and servers with settings of their own.

use bytes::Bytes;
use rowhome_redis::resp;
use rowhome_tests::cluster::redis::{Client, assert_converged, clients, on_cluster, on_servers};
use testbed::ADMIN;

/// Ends a value with a version and Redis's CRC-64.
fn sealed(value: &[u8], version: u16) -> Vec<u8> {
    let body = [value, &version.to_le_bytes()].concat();
    let shift = |sum: u64, _| (sum >> 1) ^ ((sum & 1) * 0x95ac_9329_ac4b_c9b5);
    let sum = body.iter().fold(0, |sum, byte| (0..8).fold(sum ^ u64::from(*byte), shift));
    [&body[..], &sum.to_le_bytes()].concat()
}

async fn dump(client: &mut Client, key: &str) -> Bytes {
    resp::text(&client.replies(&format!("dump {key}")).await.unwrap()[0]).unwrap()
}

/// The answers to a `RESTORE`, and to a script that calls it.
async fn restore(client: &mut Client, key: &str, payload: &[u8]) -> [String; 2] {
    let (mut text, script) = (Vec::new(), b"return redis.call('RESTORE', KEYS[1], 0, ARGV[1], 'replace')");
    resp::put_words(&mut text, &[b"restore", key.as_bytes(), b"0", payload]);
    resp::put_words(&mut text, &[&b"eval"[..], script, b"1", key.as_bytes(), payload]);
    client.0.send(&text).await.unwrap();
    [client.hear().await, client.hear().await]
}

#[test]
fn a_payload_is_tried_before_it_is_logged() {
    on_cluster(5, async |cluster, _| {
        let [mut eu, mut us, _] = clients(cluster).await;
        let mut direct = Client::direct(&cluster.sites[1].database).await;
        // Only Valkey 9 has it, and would then read what the other regions cannot.
        direct.ask("config set rdb-version-check relaxed").await;
        let settings = "config get sanitize-dump-payload | config get rdb-version-check";
        let usual = direct.ask(settings).await;
        assert_eq!(restore(&mut us, "sound", &sealed(b"\0\x02ok", 9)).await, ["OK", "OK"]);

        let mut refused = vec![
            (sealed(b"\0\x02ok", 200), "-ERR DUMP payload version or checksum are wrong"),
            (sealed(b"\0\x02ok", 60), "-ERR DUMP payload version or checksum are wrong"),
            (sealed(b"\x63\x02ok", 9), "-ERR "),
            // A set of integers that are out of order, and a hash whose entry runs past its end.
            (sealed(b"\x0b\x0c\x02\0\0\0\x02\0\0\0\x05\0\x01\0", 9), "-ERR Bad data format"),
            (sealed(b"\x10\x0d\x0d\0\0\0\x02\0\x81a\x02\xbfb\x02\xff", 10), "-ERR Bad data format"),
        ];
        // From Redis 7.4 and Valkey 9 on.
        if direct.ask("hset timed f v | hexpire timed 1000 fields 1 f").await == "1 | [1]" {
            let payload = dump(&mut direct, "timed").await.to_vec();
            refused.push((payload, "-ERR rowhome: this payload is of a hash whose fields expire"));
        }
        direct.play("del timed => 1").await;
        for (payload, error) in refused {
            let [plain, scripted] = restore(&mut us, "odd", &payload).await;
            assert!(plain.starts_with(error), "{payload:?}: {plain}");
            assert!(scripted.starts_with("-ERR rowhome: a script can restore only"), "{payload:?}: {scripted}");
        }
        us.play("restore sound 0 nonsense => -BUSYKEY ...").await;
        assert_eq!(direct.ask(settings).await, usual);
        eu.play("keys * | get sound => [sound] | ok").await;

        eu.play(
            "hset h f v | sadd s a | sadd i 1 | zadd z 1 m | rpush l a | xadd x 1-1 f v => 1 | 1 | 1 | 1 | 1 | 1-1",
        )
        .await;
        for key in ["h", "s", "i", "z", "l", "x"] {
            let payload = dump(&mut eu, key).await;
            assert_eq!(restore(&mut us, &format!("{key}:again"), &payload).await, ["OK", "OK"]);
        }
    });
}

#[test]
fn extremes_have_one_result() {
    on_cluster(5, async |cluster, _| {
        let (site, [_, mut us, _]) = (&cluster.sites[1], clients(cluster).await);
        us.play(
            r#"set old 1 | expire old -9223372036854776 | get old => OK | -ERR invalid expire time in 'expire' command | 1
            pexpire old -9223372036854775809 | get old => -ERR value is not an integer or out of range | 1
            expire old -9223372036854775 | get old => 1 | nil
            xadd x 4999999999999-18446744073709551615 f v | xadd x * f v => 4999999999999-18446744073709551615 | 5000000000000-0
            xadd x 18446744073709551615-18446744073709551615 f v => 18446744073709551615-18446744073709551615
            xadd x * f v => -ERR The stream has exhausted...
            zadd z 0 a 0 b 0 c 0 d | zremrangebylex z [a [a | zrangestore y z [b [c bylex => 4 | 1 | 2
            zadd z 1 a | zremrangebylex z [a [b => 1 | -ERR rowhome: the members of this set have different scores...
            eval 'return redis.call("zrangebylex", KEYS[1], "[a", "+")' 1 z => -ERR rowhome: the members of this set...
            zremrangebylex z - + => 4
            eval 'local t = {} t[1], t[2] = t, t return t' 0 => -ERR rowhome: the reply of this script holds itself...
            delifeq old 1 => -ERR ...
            set old 1 | set old 2 ifeq 1 | get old => OK | -ERR syntax error | 1"#,
        )
        .await;
        let mut admin = Client::open(site.port, ADMIN, &site.database.password).await.unwrap();
        admin
            .play(&format!(
                "config set min-replicas-to-write 1 => -ERR rowhome: CONFIG is refused...
                acl setuser {ADMIN} -set => -ERR rowhome: that account is the sidecar's...
                acl deluser nobody {ADMIN} => -ERR rowhome: that account is the sidecar's...
                config set slowlog-max-len 64 | acl setuser other on | set old 3 => OK | OK | OK"
            ))
            .await;
    });
}

#[test]
fn limits_and_encodings_of_one_server_stop_no_entry_and_no_copy() {
    on_servers(5, "", async |cluster, _| {
        let small = "client-query-buffer-limit 1mb hash-max-listpack-entries 0 zset-max-listpack-entries 0 \
            set-max-intset-entries 0 stream-node-max-entries 3 list-max-listpack-size 2";
        for site in &cluster.sites {
            let own = if site.name == "ap" { small } else { "rdbcompression no" };
            Client::direct(&site.database).await.play(&format!("config set proto-max-bulk-len 1mb {own} => OK")).await;
        }
        cluster.start_sidecars().await.unwrap();
        let ([mut eu, mut us, mut ap], word) = (clients(cluster).await, "x".repeat(900_000));
        let fill = r#"for n = 1, 600 do
            redis.call("hset", KEYS[1], n, n) redis.call("sadd", KEYS[2], n) redis.call("zadd", KEYS[3], n / 7, n)
            redis.call("xadd", KEYS[4], n .. "-0", "f", n) redis.call("rpush", KEYS[5], n) end"#;
        eu.play(&format!(
            "rpush big {word} {word} {word} | set text {word} => 3 | OK
            append text {word} => -ERR string exceeds maximum allowed size...
            eval '{}' 5 h s z x l | xgroup create x g 0 => nil | OK
            xreadgroup group g c streams x > => [[x ...",
            fill.replace('\n', " ")
        ))
        .await;
        ap.play("llen big => 3").await;
        ap.play(&format!("rpush big {word} {word} => -ERR Protocol error: the command is past...")).await;
        us.play(&format!("set text {word}{word} => -ERR Protocol error: invalid bulk length")).await;
        assert_converged(cluster).await;

        cluster.sites[2].command(&["repair", "--from", "us"]).await.unwrap();
        assert_converged(cluster).await;
        let mut direct = Client::direct(&cluster.sites[2].database).await;
        for limit in ["proto-max-bulk-len", "client-query-buffer-limit"] {
            direct.play(&format!("config get {limit} => [{limit} 1048576]")).await;
        }

        // Each lies past the first page that is read of its key.
        let harm =
            "hset h 599 x | srem s 599 | zincrby z 1e-9 599 | xack x g 599-0 | lset l 599 x | setrange text 800000 y";
        direct.ask(harm).await;
        let report = cluster.sites[0].command(&["verify"]).await.unwrap_err().to_string();
        let named =
            Vec::from_iter(report.lines().filter_map(|it| it.strip_suffix(": one way in eu, us; another way in ap")));
        assert_eq!(named, ["db0 h", "db0 l", "db0 s", "db0 text", "db0 x", "db0 z"], "{report}");
    });
}
