//! Scripts that use keys which they do not declare.

use futures_util::future::join_all;
use rowhome_tests::cluster::redis::{Client, clients, on_cluster};
use testbed::wait_until;

#[test]
fn keys_that_a_script_builds_are_written_once_and_read_fresh() {
    on_cluster(5, async |cluster, _| {
        let mut all = clients(cluster).await;
        let add = r#"eval 'local id = redis.call("incr", KEYS[1]) redis.call("incr", "total")
            return redis.call("hset", ARGV[1] .. id, "n", id)' 1 jobs:id jobs:"#
            .replace('\n', " ");
        let work = async |client: &mut Client| {
            for _ in 0..10 {
                client.play(&format!("{add} => 1")).await;
                client.ask("incr total").await;
            }
        };
        // A snapshot must keep what the scripts change, or regions would seem to differ.
        let verify = async {
            for _ in 0..3 {
                cluster.sites[1].command(&["verify"]).await.unwrap();
            }
        };
        tokio::join!(join_all(all.iter_mut().map(work)), verify);
        let [eu, us, ap] = &mut all;
        us.play("get total | hget jobs:30 n | dbsize => 60 | 30 | 32").await;
        eu.play("hset jobs:1 n changed => 0").await;
        ap.play(r#"eval_ro 'return redis.call("hget", ARGV[1], "n")' 0 jobs:1 => changed"#).await;

        us.play("watch total => OK").await;
        eu.play(&format!("{add} => 1")).await;
        us.play("multi | incr total | exec => OK | QUEUED | nil").await;
        let push = r#"eval 'return redis.call("rpush", KEYS[1] .. ":" .. ARGV[1], "x")' 1 tasks default => 1"#;
        let (popped, ()) = tokio::join!(ap.ask("blpop tasks:default 0"), us.play(push));
        assert_eq!(popped, "[tasks:default x]");
    });
}

#[test]
fn such_keys_expire_like_any_other() {
    on_cluster(5, async |cluster, _| {
        let [mut eu, mut us, _] = clients(cluster).await;
        us.play(
            r#"eval 'redis.call("set", ARGV[1], 1, "px", 200) error("halfway", 0)' 0 brief => -ERR halfway...
            eval 'redis.call("set", "a", 1, "ex", 9999) return redis.call("rename", "a", "long")' 0 => OK"#,
        )
        .await;
        let mut direct = Client::direct(&cluster.sites[2].database).await;
        eu.play("exists long => 1").await;
        let is_swept = async || Ok((direct.ask("keys *").await == "[long]").then_some(()));
        wait_until("the log removes it", is_swept).await.unwrap();
        direct.play("select 15 | zrange rowhome:deadlines:0 0 -1 => OK | [long]").await;

        // It is due in every server, and the sweeper does not know of it.
        eu.play("set due 7 => OK").await;
        for site in &cluster.sites {
            Client::of(site).await.play("get due => 7").await;
            Client::direct(&site.database).await.play("pexpireat due 4000000000000001 => 1").await;
        }
        us.play(
            r#"eval 'return redis.call("keys", "*")' 0 => [long]
            eval 'return redis.call("incr", "due")' 0 | ttl due => 1 | -1"#,
        )
        .await;
    });
}

#[test]
fn a_script_lists_keys_in_one_order() {
    on_cluster(5, async |cluster, _| {
        let [mut eu, mut us, _] = clients(cluster).await;
        let clear =
            r#"local cursor, pages, count = "0", 0, 0 repeat local page = redis.call("scan", cursor, "match", "k:*")
            cursor, pages, count = page[1], pages + 1, count + redis.call("del", unpack(page[2])) until cursor == "0"
            return {pages, count}"#
                .replace('\n', " ");
        eu.play(r#"eval 'for n = 1, 12000 do redis.call("set", "k:" .. n, n) end' 0 | sadd k:set x => nil | 1"#).await;
        us.play(&format!(
            r#"eval 'return redis.call("rpush", "list", unpack(redis.call("keys", "k:1?")))' 0 => 10
            lrange list 0 2 => [k:10 k:11 k:12]
            eval 'return redis.call("scan", 0, "count", 1, "match", "k:*", "type", "set")' 0 => [0 [k:set]]
            eval 'return redis.call("scan", "x")' 0 => -ERR invalid cursor...
            eval 'return redis.call("scan", 0, "count", 0)' 0 => -ERR syntax error...
            eval '{clear}' 0 | keys * => [3 12001] | [list]"#
        ))
        .await;
    });
}
