//! Real drivers and tools, each connected to all three regions at once.

use futures_util::future::join_all;
use rowhome_tests::cluster::redis::{Client, on_cluster};
use rowhome_tests::cluster::run;
use testbed::{ADMIN, APP, Redis, Site};

use crate::clients::{CLIENTS, PYTHON};

fn run_in_all_regions(file: &str) {
    on_cluster(10, async |cluster, _| {
        let urls = Vec::from_iter(cluster.sites.iter().map(|site| site.url(APP)));
        let file = format!("{CLIENTS}/{file}");
        assert_eq!(run(PYTHON, &["-B", &file, &urls[0], &urls[1], &urls[2]]).await, "ok\n");
    });
}

#[test]
fn redis_py() {
    run_in_all_regions("with_redis_py.py");
}

#[test]
fn redis_cli_and_redis_benchmark() {
    on_cluster(10, async |cluster, folder| {
        let file = folder.join("commands");
        std::fs::write(&file, "incr piped\r\n".repeat(5000)).unwrap();
        let tools = async |site: &Site<Redis>| {
            let (url, port) = (site.url(APP), site.port.to_string());
            let piped = run("sh", &["-c", "redis-cli -u \"$0\" --pipe <\"$1\"", &url, file.to_str().unwrap()]).await;
            assert!(piped.contains("errors: 0, replies: 5000"), "{piped}");
            run("redis-cli", &["-u", &url, "-3", "-r", "10", "hincrby", "cli", "n", "1"]).await;
            let login = ["-h", "127.0.0.1", "-p", &port, "--user", ADMIN, "-a", &site.database.password];
            let load = ["-q", "-n", "400", "-c", "5", "-P", "8", "-r", "100"];
            let figures = run("redis-benchmark", &[&login[..], &load].concat()).await;
            assert!(figures.contains("MSET") && !figures.contains("rror"), "{figures}");
        };
        join_all(cluster.sites.iter().map(tools)).await;
        let sum =
            "eval_ro 'local n = 0 for _, k in ipairs(KEYS) do n = n + (redis.call(\"get\", k) or 0) end return n'";
        let counters = Vec::from_iter((0..100).map(|number| format!("counter:{number:012}"))).join(" ");
        let mut client = Client::of(&cluster.sites[1]).await;
        client.play(&format!("get piped | hget cli n | {sum} 100 {counters} => 15000 | 30 | 1200")).await;
        let listed = run("redis-cli", &["-u", &cluster.sites[2].url(APP), "--scan", "--pattern", "cli*"]).await;
        assert_eq!(listed, "cli\n");
    });
}
