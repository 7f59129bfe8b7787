//! Clusters of Redis servers, and a client that shows replies byte for byte.

use std::path::Path;
use std::time::Duration;

use bytes::Bytes;
use rowhome_redis::resp::{self, Connection};
use testbed::{ADMIN, APP, Cluster, REGIONS, Redis, Site};
use tokio::net::TcpStream;

use super::{binary, on_own_servers};

pub struct Client(pub Connection);

/// Words are split at blanks, but for those between single quotes.
pub fn words(command: &str) -> Vec<&str> {
    let parts = command.split('\'').enumerate();
    parts.flat_map(|(at, part)| if at % 2 == 1 { vec![part] } else { part.split_whitespace().collect() }).collect()
}

/// A reply on one line, without the lengths of its strings.
pub fn shown(reply: &Bytes) -> String {
    match reply.first() {
        _ if resp::is_null(reply) => "nil".into(),
        Some(b'$') => String::from_utf8_lossy(&resp::text(reply).unwrap()).into(),
        Some(b'*' | b'%' | b'~' | b'>') => {
            format!("[{}]", Vec::from_iter(resp::items(reply).iter().map(shown)).join(" "))
        }
        _ => String::from_utf8_lossy(reply).trim_end().trim_start_matches(['+', ':']).into(),
    }
}

impl Client {
    /// One that has not logged in.
    pub async fn stranger(port: u16) -> Option<Self> {
        Some(Self(Connection::new(tls::Stream::plain(TcpStream::connect(("127.0.0.1", port)).await.ok()?))))
    }

    pub async fn open(port: u16, user: &str, password: &str) -> Option<Self> {
        let mut client = Self::stranger(port).await?;
        (client.ask(&format!("auth {user} {password}")).await == "OK").then_some(client)
    }

    pub async fn of(site: &Site<Redis>) -> Self {
        Self::open(site.port, APP, &site.database.password).await.expect("the sidecar lets nobody in")
    }

    /// Past any proxy.
    pub async fn direct(server: &Redis) -> Self {
        Self::open(server.port, ADMIN, &server.password).await.unwrap()
    }

    /// Commands are split at ` | `, and sent at once. Gives how many.
    pub async fn send(&mut self, commands: &str) -> usize {
        let mut text = Vec::new();
        let count = commands.split(" | ").map(|command| resp::put_words(&mut text, &words(command))).count();
        let _ = self.0.send(&text).await;
        count
    }

    pub async fn replies(&mut self, commands: &str) -> Option<Vec<Bytes>> {
        let mut replies = Vec::new();
        for _ in 0..self.send(commands).await {
            replies.push(self.0.reply().await.ok()?);
        }
        Some(replies)
    }

    pub async fn hear(&mut self) -> String {
        self.0.reply().await.map_or("closed".into(), |reply| shown(&reply))
    }

    pub async fn ask(&mut self, commands: &str) -> String {
        self.replies(commands).await.map_or("closed".into(), |it| Vec::from_iter(it.iter().map(shown)).join(" | "))
    }

    /// Each line is `COMMANDS => REPLIES`. Replies that end in `...` only begin so.
    pub async fn play(&mut self, lines: &str) {
        for line in lines.lines().map(str::trim).filter(|line| !line.is_empty()) {
            let (commands, expected) = line.rsplit_once(" => ").unwrap();
            let answer = self.ask(commands).await;
            let is_right = expected.strip_suffix("...").map_or(answer == expected, |start| answer.starts_with(start));
            assert!(is_right, "{commands}\n    gave: {answer}\nexpected: {expected}");
        }
    }

    /// Asks until that is the answer.
    pub async fn until(&mut self, commands: &str, expected: &str) {
        let is_so = async || Ok((self.ask(commands).await == expected).then_some(()));
        testbed::wait_until(&format!("{commands} gives {expected}"), is_so).await.unwrap();
    }
}

pub async fn clients(cluster: &Cluster<Redis>) -> [Client; 3] {
    [Client::of(&cluster.sites[0]).await, Client::of(&cluster.sites[1]).await, Client::of(&cluster.sites[2]).await]
}

/// Runs a test on three regions' servers, whose sidecars it starts itself.
pub fn on_servers(round_trip_ms: u64, settings: &str, test: impl AsyncFnOnce(&mut Cluster<Redis>, &Path)) {
    on_own_servers(async |folder| {
        let round_trip = Duration::from_millis(round_trip_ms);
        let mut cluster = Cluster::prepare(&binary(), folder, round_trip, settings, &REGIONS).await.unwrap();
        test(&mut cluster, folder).await;
    });
}

/// Runs a test on three regions, which must then hold the same.
pub fn on_cluster(round_trip_ms: u64, test: impl AsyncFnOnce(&mut Cluster<Redis>, &Path)) {
    on_servers(round_trip_ms, "", async |cluster, folder| {
        cluster.start_sidecars().await.unwrap();
        test(cluster, folder).await;
        assert_converged(cluster).await;
    });
}

/// Each key of the first databases with its deadline and value, read with plain commands.
pub async fn contents(client: &mut Client) -> Vec<String> {
    let mut contents = Vec::new();
    for database in 0..3 {
        let keys = client.replies(&format!("select {database} | keys *")).await.unwrap();
        for key in resp::items(&keys[1]).iter().map(shown) {
            let (read, is_unordered, width) = match &client.ask(&format!("type '{key}'")).await[..] {
                "string" => ("get KEY", false, 1),
                "list" => ("lrange KEY 0 -1", false, 1),
                "set" => ("smembers KEY", true, 1),
                "hash" => ("hgetall KEY", true, 2),
                "zset" => ("zrange KEY 0 -1 withscores", false, 1),
                _ => ("xrange KEY - +", false, 1),
            };
            let commands = format!("pexpiretime KEY | {read}").replace("KEY", &format!("'{key}'"));
            let replies = client.replies(&commands).await.unwrap();
            let mut parts = Vec::from_iter(resp::items(&replies[1]).chunks(width).map(|part| part.concat()));
            parts.sort();
            let value = if is_unordered { parts.concat() } else { replies[1].to_vec() };
            contents.push(format!("{database} {key} {} {}", shown(&replies[0]), value.escape_ascii()));
        }
    }
    contents.sort();
    contents
}

/// By `rowhome verify`, and by reading the servers past their proxies.
pub async fn assert_converged(cluster: &Cluster<Redis>) {
    let verdict = cluster.sites[0].command(&["verify"]).await.unwrap();
    assert!(verdict.contains("are the same in 3 regions"), "{verdict}");
    let mut all = Vec::new();
    for site in &cluster.sites {
        Client::of(site).await.ask("dbsize").await;
        all.push(contents(&mut Client::direct(&site.database).await).await.join("\n"));
    }
    all[1..].iter().for_each(|other| super::assert_same_text(other, &all[0], "the regions' keys differ"));
}
