//! What depends on time or chance, scripts, refusals and bad input.

use std::collections::BTreeSet;

use rowhome_redis::resp;
use rowhome_tests::cluster::redis::{Client, assert_converged, clients, on_cluster};

#[test]
fn deadlines_are_decided_once() {
    on_cluster(5, async |cluster, _| {
        let [mut eu, mut us, mut ap] = clients(cluster).await;
        us.play(
            "set a 1 ex 10000 | setex b 10000 1 | psetex c 10000000 1 | set d 1 | expire d 10000 => OK | OK | OK | OK | 1
            set e 1 | getex e px 10000000 | rename e f | copy f g | incr g | set h 1 => OK | 1 | OK | 1 | 2 | OK
            set a 1 ex 0 => -ERR invalid expire time in 'set' command
            expire a 9223372036854775807 => -ERR invalid expire time in 'expire' command
            set a 1 ex 5 px 5 => -ERR syntax error
            ttl h | pttl nothing => -1 | -2",
        )
        .await;
        let dump = resp::text(&us.replies("dump h").await.unwrap()[0]).unwrap();
        let mut restore = Vec::new();
        resp::put_words(&mut restore, &[&b"restore"[..], b"i", b"10000000", &dump]);
        ap.0.send(&restore).await.unwrap();
        assert_eq!(ap.hear().await, "OK");
        for key in "abcdfgi".chars() {
            assert!((9000..=10_000).contains(&eu.ask(&format!("ttl {key}")).await.parse().unwrap()), "{key}");
        }

        // Their owners remove them, with no client's help.
        Client::direct(&cluster.sites[1].database).await.play("config set notify-keyspace-events Ex => OK").await;
        cluster.sites[1].start_sidecar().unwrap();
        cluster.wait_until_ready().await.unwrap();
        let mut us = Client::of(&cluster.sites[1]).await;
        us.play("subscribe __keyevent@0__:expired => [subscribe ...").await;
        eu.play("set short:1 x px 50 | rpush short:2 x | pexpire short:2 50 => OK | 1 | 1").await;
        ap.play("select 2 | set short:3 x px 50 | swapdb 1 2 | select 0 => OK | OK | OK | OK").await;
        for site in &cluster.sites {
            let mut direct = Client::direct(&site.database).await;
            direct.until("select 0 | keys short:* | select 1 | dbsize", "OK | [] | OK | 0").await;
        }
        assert!(us.hear().await.starts_with("[message __keyevent@0__:expired short:"));
    });
}

#[test]
fn a_region_that_applies_late_gets_the_same() {
    on_cluster(5, async |cluster, _| {
        cluster.sites[2].sidecar = None;
        let mut eu = Client::of(&cluster.sites[0]).await;
        eu.play(
            "set saved 1 px 300 | incr saved | persist saved => OK | 2 | 1
            set lock a px 300 | set lock b nx | set gone 5 px 300 => OK | nil | OK",
        )
        .await;
        eu.until("exists lock gone", "0").await;
        eu.play("incr gone | set lock c nx => 1 | OK").await;
        cluster.sites[2].start_sidecar().unwrap();
        cluster.wait_until_ready().await.unwrap();
        Client::of(&cluster.sites[2]).await.play("mget saved lock gone | ttl gone => [2 c 1] | -1").await;
    });
}

#[test]
fn no_read_sees_a_key_that_is_due_before_the_log_removes_it() {
    on_cluster(5, async |cluster, _| {
        let [mut eu, mut us, _] = clients(cluster).await;
        eu.play("set stays 1 | hset due f v | sadd set x => OK | 1 | 1").await;
        let mut direct = Client::direct(&cluster.sites[1].database).await;
        // As if its owner's entry were still on its way: only this region knows the deadline, and does not own the key.
        us.play("dbsize => 3").await;
        direct.play("pexpireat due 4000000000000001 | select 15 | zadd rowhome:deadlines:0 1 due => 1 | OK | 1").await;
        eu.play("set stays 1 ex 10000 => OK").await;
        us.play(
            "hgetall due | exists due stays | type due | keys d* | dbsize | ttl due => [] | 1 | none | [] | 2 | -2
            multi | hlen due | get stays | exec => OK | QUEUED | QUEUED | [0 1]
            incr n | hlen due | incr n => 1 | 0 | 2
            eval_ro 'return redis.call(\"hlen\", KEYS[1])' 1 due => 0",
        )
        .await;
        direct.play("select 0 | hget due f | persist due => OK | v | 1").await;
        eu.play("del due => 1").await;
    });
}

#[test]
fn chance_and_streams_are_decided_once() {
    on_cluster(5, async |cluster, _| {
        let mut all = clients(cluster).await;
        let members = Vec::from_iter((0..600).map(|number| format!("m{number}")));
        all[0].play(&format!("sadd s {} => 600", members.join(" "))).await;
        let script = "eval 'return redis.call(\"spop\", KEYS[1], 5)' 1 s";
        let pops = format!("{} | spop s 10 | {script}", ["spop s"; 85].join(" | "));
        let popped = futures_util::future::join_all(all.iter_mut().map(|client| client.ask(&pops))).await.join(" ");
        let popped = BTreeSet::from_iter(popped.split([' ', '[', ']', '|']).filter(|member| member.starts_with('m')));
        assert_eq!((popped.len(), &all[1].ask("scard s").await[..]), (300, "300"));

        let [eu, us, ap] = &mut all;
        us.play(
            "xadd x * f v | xadd x maxlen ~ 2 limit 9 * f v | xadd x * f v => 1...
            xtrim x maxlen ~ 2 | xlen x => 1 | 2
            xadd y 9000000000000-5 f v | xadd y * f v => 9000000000000-5 | 9000000000000-6
            xadd q 1-1 a 1 | xadd q 2-1 a 2 | xadd q 3-1 a 3 | xgroup create q g 0 => 1-1 | 2-1 | 3-1 | OK
            xreadgroup group g one streams q > | xdel q 2-1 => [[q [[1-1 [a 1]] [2-1 [a 2]] [3-1 [a 3]]]]] | 1
            xclaim q g one 0 1-1 2-1 3-1 idle 7200000 justid => [1-1 3-1]
            xadd q 4-1 a 4 | xreadgroup group g one streams q > => 4-1 | [[q [[4-1 [a 4]]]]]
            multi | xclaim q g two 5 1-1 => OK | -ERR rowhome: how long a message has been idle...
            discard => OK",
        )
        .await;
        let claim = "xautoclaim q g two 3600000 0 count 1";
        let (one, other) = tokio::join!(eu.ask(claim), ap.ask(claim));
        let claimed = BTreeSet::from([one, other]);
        assert_eq!(claimed, ["[3-1 [[1-1 [a 1]]] []]", "[4-1 [[3-1 [a 3]]] []]"].map(String::from).into());
        us.play("xclaim q g three 3600000 1-1 4-1 | xpending q g => [] | [3 1-1 4-1 [[one 1] [two 2]]]").await;
        us.play(
            "xdel q 1-1 4-1 | xautoclaim q g three 3600000 0 count 1 => 2 | [3-1 [] [1-1]]
            xclaim q g three 3600000 4-1 | xpending q g => [] | [1 3-1 3-1 [[two 1]]]
            xreadgroup group g c count streams q > => -ERR value is not an integer or out of range",
        )
        .await;
        eu.play("pfadd h a b c | pfcount h => 1 | 3").await;
    });
}

#[test]
fn scripts_do_the_same_everywhere_or_are_refused() {
    on_cluster(5, async |cluster, _| {
        let [mut eu, mut us, _] = clients(cluster).await;
        let fields = Vec::from_iter((0..600).map(|number| format!("f{number} {number}"))).join(" ");
        let (locals, limits) = (Vec::from_iter((0..190).map(|it| format!("v{it}"))).join(","), "limit 0 ".repeat(3500));
        let sha = eu.ask("script load 'return redis.call(\"incrby\", KEYS[1], ARGV[1])'").await;
        us.play(&format!(
            r#"evalsha {sha} 1 n 5 | script exists {sha} 00 => 5 | [1 0]
            evalsha_ro {sha} 1 n 5 => -ERR Write commands are not allowed from read-only scripts. script: {sha}...
            script flush | evalsha {sha} 1 n 5 => OK | -NOSCRIPT No matching script. Please use EVAL.
            hset h {fields} => 600
            eval 'for _, f in ipairs(redis.call("hgetall", KEYS[1])) do redis.call("rpush", KEYS[2], f) end' 2 h l => nil
            eval 'return redis.call("set", KEYS[1], math.random() .. redis.call("time")[2] .. tostring({{}}))' 1 r => OK
            eval 'redis.call("set", KEYS[1], 1, "px", 1e7) return redis.call("pttl", KEYS[1])' 1 t => 10000000
            eval 'return redis.call("publish", "c", cjson.encode({{a = 1}}))' 0 => 0
            eval 'return redis.call("srandmember", KEYS[1])' 1 k => -ERR rowhome: srandmember would differ between regions...
            eval 'return redis.call("flushall")' 0 => -ERR rowhome: a script cannot call flushall...
            eval 'for k in pairs({{[{{}}] = 1}}) do end' 0 => -ERR rowhome: tables and functions as keys...
            eval 'return type(_G) .. type(loadstring) .. type(load)' 0 => nilnilnil
            eval 'end local real = redis local f = function()' 0 => -ERR Error compiling script...
            eval 'error({{code = 1}})' 0 => -ERR unknown error script: ...
            eval 'error("one\ntwo", 0)' 0 => -ERR one two script: ...
            eval 'return redis.pcall("ping").ok .. redis.call("ping").ok, pcall(redis.call, "incr", KEYS[1])' 1 h => PONGPONG
            eval 'local {locals}' 0 => -ERR rowhome: this script is too near the limits of Lua...
            eval_ro 'cjson.encode_number_precision(3)' 0 => -ERR user_script:1: attempt to call...
            eval_ro 'getmetatable("").__index = {{}}' 0 => -ERR user_script:1: attempt to index...
            eval 'table.foreach({{[{{}}] = 1}}, type)' 0 => -ERR rowhome: tables and functions as keys...
            eval 'return redis.call("xtrim", "other", unpack(ARGV))' 0 maxlen ~ 0 {limits} => -ERR rowhome: this command takes at most...
            eval 'return 1' 2 k => -ERR Number of keys can't be greater than number of args
            get n => 5"#
        ))
        .await;
    });
}

#[test]
fn what_cannot_be_made_safe_is_refused_and_bad_input_harms_nobody() {
    on_cluster(5, async |cluster, _| {
        let [mut eu, mut us, _] = clients(cluster).await;
        let manual = std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/compatibility.md")).unwrap();
        let refused = "fcall f 0; function flush; hexpire k 1 fields 1 f; migrate h 1 k 0 1; replicaof no one; \
            debug reload; monitor; client reply off; client tracking on; script kill; sort a by w* store b; \
            config set proto-max-bulk-len 1mb; config set hz 10 min-replicas-to-write 1; client pause 9000";
        for command in refused.split("; ") {
            let name = command.split(' ').next().unwrap().to_uppercase();
            us.play(&format!("{command} => -ERR rowhome: {name} is refused, as ...")).await;
            assert!(manual.contains(&format!("`{name}")), "{name}");
        }
        us.play(
            "select 15 => -ERR DB index is out of range. rowhome keeps...
            set a 1 | move a 15 | copy a b db 15 | swapdb 0 15 => OK | -ERR DB index is out of range | -ERR DB index...
            multi | incr a | client id => OK | QUEUED | -ERR rowhome: CLIENT concerns one server...
            exec | get a => -EXECABORT Transaction discarded because of previous errors. | 1
            multi | select 1 | set a 2 | exec | get a | flushall | dbsize => OK | QUEUED | QUEUED | [OK OK] | 2 | OK | 0",
        )
        .await;

        // The server reads an option up to a zero byte.
        us.play(
            "rpush l 1 | sort l store\0 sorted | xadd x *\0 f v | set t 1 ex\0 1000 => 1 | 1 | 1...
            copy l rowhome:state db\0 15 replace => -ERR DB index is out of range
            xgroup create\0x x g 0 => -ERR rowhome: XGROUP is refused...",
        )
        .await;
        assert_converged(cluster).await;
        us.play("flushdb => OK").await;

        // An error that quotes a key which is not UTF-8, and an unknown name that is not.
        us.0.send(b"xreadgroup group g c streams \"\\xff\" >\r\n\"\\xff\"\r\nxgroup \"\\xff\"\r\n").await.unwrap();
        for start in ["-NOGROUP", "-ERR unknown command", "-ERR unknown subcommand"] {
            assert!(us.hear().await.starts_with(start));
        }
        us.play(&format!(
            "set big {} | ping => -ERR rowhome: SET is refused, as it is longer...",
            "x".repeat(61 << 20)
        ))
        .await;
        us.play(&format!("set big {} | strlen big | del big => OK | 5000000 | 1", "x".repeat(5_000_000))).await;
        let pairs = Vec::from_iter((0..5000).map(|number| format!("t{number}:k v"))).join(" ");
        us.play(&format!("mset {pairs} | dbsize | flushdb => OK | 5000 | OK")).await;
        us.0.send(b"incr n\r\n*1\r\n*1\r\n").await.unwrap();
        assert_eq!(
            [us.hear().await, us.hear().await, us.hear().await],
            ["1", "-ERR Protocol error: expected '$'", "closed"]
        );
        eu.play("select 1 | get n => OK | 1").await;
        assert_eq!(eu.ask("POST / HTTP/1.1 | del n").await, "closed");
    });
}
