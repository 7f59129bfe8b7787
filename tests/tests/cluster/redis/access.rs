//! Passwords, ACLs and TLS.

use rowhome_tests::cluster::redis::{Client, assert_converged, on_cluster, on_servers};
use rowhome_tests::cluster::run;
use testbed::{APP, Server};

use crate::security::issue;

#[test]
fn a_user_may_do_what_the_server_would_let_it() {
    on_cluster(5, async |cluster, _| {
        let site = &cluster.sites[1];
        let mut admin = Client::direct(&site.database).await;
        admin
            .play(
                "acl setuser narrow on >x ~mine:* +get +set +ttl +eval +sort +multi +exec +publish +incr +georadius => OK
                acl setuser bare on >x ~* +set => OK
                acl setuser chooser on >x ~a +eval '(+set ~b)' => OK",
            )
            .await;
        Client::of(site).await.play("set secret s | rpush mine:list secret => OK | 1").await;
        let mut client = Client::stranger(site.port).await.unwrap();
        client
            .play(
                r#"set mine:a 1 | auth narrow y | get mine:a => -NOAUTH Authentication required. | -WRONGPASS...
                set mine:a 1 => -NOAUTH Authentication required.
                auth narrow x | set mine:a 1 | get mine:a | ttl mine:a => OK | OK | 1 | -1
                set secret 1 => -NOPERM ...
                del mine:a => -NOPERM ...
                ttl secret => -NOPERM ...
                publish c m => -NOPERM ...
                flushall => -NOPERM ...
                set mine:b 1 | get secret => OK | -NOPERM ...
                set mine:b 1 | sort mine:list by nosort get * => OK | -ERR BY ...
                multi | incr mine:a | set secret 1 => OK | QUEUED | -NOPERM ...
                exec => -EXECABORT ...
                eval 'return redis.call("incr", KEYS[1])' 1 mine:a => 2
                eval 'return redis.call("del", KEYS[1])' 1 mine:a => -NOPERM ...
                eval 'return redis.call("publish", "c", "m")' 0 => -NOPERM ...
                eval 'return redis.call("get", KEYS[1])' 1 secret => -NOPERM ...
                eval 'return redis.call("get", "secret")' 0 => -ERR rowhome: this script uses a key that it does not declare...
                eval 'return redis.call("georadius", KEYS[1], 0, 0, 1, "km", "store", KEYS[1], "store", "secret")' 1 mine:g => -ERR rowhome: this script uses a key...
                eval 'return redis.call("keys", "*")' 0 => -ERR rowhome: a script cannot call keys...
                auth bare x | set secret s | multi => OK | OK | -NOPERM ...
                auth chooser x | eval 'return 1' 0 => OK | -ERR rowhome: a script's calls cannot be checked...
                auth narrow x | multi | incr mine:a => OK | OK | QUEUED"#,
            )
            .await;
        admin.play("acl setuser narrow -incr => OK").await;
        client.play("exec => -EXECABORT Transaction discarded because of: NOPERM...").await;
        client.play("eval 'return redis.call(\"incr\", KEYS[1])' 1 mine:a => -NOPERM ...").await;
        client.play(&format!("hello 3 auth {APP} {} => [server ...", site.database.password)).await;
        client.play("mget secret mine:a | del mine:a => [s 2] | 1").await;

        let mut stranger = Client::stranger(site.port).await.unwrap();
        stranger.play("hello 2 auth\0 narrow x => [server ...\nset secret 1 => -NOPERM ...").await;
        let mut stranger = Client::stranger(site.port).await.unwrap();
        stranger.play("hello 2 auth narrow x nonsense => -ERR ...\nset secret 1 => closed").await;
        let mut stranger = Client::stranger(site.port).await.unwrap();
        stranger.0.send(b"*2\r\n$4\r\nauth\r\n$99999\r\n").await.unwrap();
        assert_eq!(stranger.hear().await, "-ERR Protocol error: unauthenticated bulk length");
        admin.play("acl setuser default on nopass ~* +get +set => OK").await;
        Client::stranger(site.port).await.unwrap().play("set open 1 | del open => OK | -NOPERM ...").await;
    });
}

#[test]
fn redis_works_inside_tls_on_every_side() {
    on_servers(5, "", async |cluster, folder| {
        let [front, back] = ["front", "back"].map(|name| issue(folder, name));
        for site in &mut cluster.sites {
            let (plain, secure) = (site.database.port, testbed::free_port().to_string());
            let [certificate, key] = ["pem", "key"].map(|ending| format!("{back}.{ending}"));
            let tls = ["--tls-port", &secure, "--tls-cert-file", &certificate, "--tls-key-file", &key];
            site.database.kill();
            site.database.start_with(&[&tls[..], &["--tls-auth-clients", "no"]].concat()).await.unwrap();
            site.edit_config(&format!("127.0.0.1:{plain}\""), &format!("127.0.0.1:{secure}\"")).unwrap();
            let settings =
                format!("tls_cert = '{front}.pem'\ntls_key = '{front}.key'\nbackend_tls_ca = '{back}-ca.pem'");
            let required = if site.name == "us" { "\ntls_required = true" } else { "" };
            site.edit_config("[regions]", &format!("{settings}{required}\n[regions]")).unwrap();
        }
        cluster.start_sidecars().await.unwrap();
        let us = &mut cluster.sites[1];
        Client::stranger(us.port).await.unwrap().play("ping => -ERR rowhome: this sidecar takes only TLS...").await;
        let (url, authority, value) =
            (us.url(APP).replace("redis:", "rediss:"), format!("{front}-ca.pem"), "x".repeat(100_000));
        let cli =
            async |words: &[&str]| run("redis-cli", &[&["-u", &url, "--cacert", &authority], words].concat()).await;
        assert_eq!([cli(&["set", "k", &value]).await, cli(&["get", "k"]).await], ["OK\n".into(), value + "\n"]);
        let shown = [std::fs::read_to_string(&us.log).unwrap(), us.command(&["config"]).await.unwrap()];
        assert!(shown.iter().all(|text| !text.contains(us.database.password())));
        us.edit_config("tls_required = true", "").unwrap();
        us.start_sidecar().unwrap();
        cluster.wait_until_ready().await.unwrap();
        assert_converged(cluster).await;
    });
}
