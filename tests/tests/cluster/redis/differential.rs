//! Seeded commands, well and badly formed, alone, in pipelines, in transactions and in scripts. Each reply must be that
//! of one plain server, byte for byte.

use bytes::Bytes;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rowhome_redis::{Command, Kind, resp};
use rowhome_tests::cluster::assert_same_text;
use rowhome_tests::cluster::redis::{Client, contents, on_cluster, shown, words};
use testbed::{APP, Redis, Server};

/// In each, `S`, `H`, `L`, `E`, `Z`, `G`, `P` and `X` stand for a key that is likely of one type, and `K` for any. `V` is
/// a value, `N` a small number, `F` a float, `T` a time in milliseconds, `U` one in seconds, and `I` a stream's id.
/// `DBSIZE` is left out, since a plain server counts expired keys until it happens to meet them.
const FORMS: &str = "set S V; set S N; set S V nx; set S V xx get; set S V keepttl; set S V pxat T; set S V exat U nx; \
    set S V get pxat T; setnx S V; getset S V; getdel S; getex S pxat T; getex S persist; getex S exat U; get S; \
    mget S S K; mset S V S V; msetnx S V S V; append S V; strlen S; setrange S N V; getrange S N N; incr S; decr S; \
    incrby S 9223372036854775800; decrby S N; incrbyfloat S F; lcs S S; setbit S N 1; getbit S N; bitcount S; \
    bitpos S 1; bitop xor S S S; bitfield S incrby u8 N N get i64 0; bitfield_ro S get u4 N; \
    del K K; unlink K; exists K K; type K; rename K K; renamenx K K; copy K K replace; copy K K db 1; move K 1; \
    move K 0; persist K; pexpireat K T; expireat K U gt; pexpireat K T lt; expireat K U nx; expire K -1; pexpire K 0; \
    pexpiretime K; expiretime K; touch K K; keys *; select 0; select 0; select 1; ping; echo V; \
    hset H V V V N; hsetnx H V V; hmset H V V; hget H V; hmget H V V; hdel H V; hincrby H V N; hincrbyfloat H V F; \
    hgetall H; hkeys H; hvals H; hlen H; hexists H V; hstrlen H V; \
    lpush L V N; rpush L N V; rpushx L V; lpushx L V; lpop L; rpop L N; lrange L 0 -1; llen L; lindex L N; lset L N V; \
    linsert L before V V; lrem L N V; ltrim L N N; lpos L V; lmove L L left right; rpoplpush L L; \
    lmpop 2 L L right count 2; blpop L L 0.001; brpop L 0.001; blmove L L right left 0.001; brpoplpush L L 0.001; \
    blmpop 0.001 2 L L left; sort L alpha store L; sort E alpha desc limit 0 2; sort_ro L alpha; \
    sadd E V N V; srem E V; smembers E; sismember E V; smismember E V N; scard E; smove E E V; sinter E E; sunion E E; \
    sdiff E E; sintercard 2 E E; sinterstore E E E; sunionstore E E E; sdiffstore E E E; spop E 100; \
    zadd Z F V N V; zadd Z gt ch F V; zadd Z incr F V; zincrby Z F V; zrem Z V; zscore Z V; zmscore Z V V; zcard Z; \
    zcount Z -inf N; zrank Z V; zrange Z 0 -1 withscores; zrevrange Z 0 N; zrangebyscore Z 0 +inf withscores; \
    zpopmin Z; zpopmax Z 2; zmpop 2 Z Z min; bzpopmin Z Z 0.001; bzmpop 0.001 1 Z max; zremrangebyrank Z N N; \
    zremrangebyscore Z 0 N; zrangestore Z Z 0 N; zunionstore Z 2 Z E weights 2 N; zinterstore Z 2 Z Z; \
    zdiffstore Z 2 Z Z; zunion 2 Z Z withscores; zinter 2 Z Z; zdiff 2 Z Z; zintercard 2 Z Z; \
    geoadd G F F V; geopos G V; geodist G V V; geohash G V; geosearch G fromlonlat 0 0 byradius 500 km asc withdist; \
    geosearchstore G G fromlonlat 1 1 byradius 300 km; georadius G 0 0 400 km store G; georadius G 0 0 400 km asc; \
    pfadd P V N; pfcount P P; pfmerge P P; \
    xadd X I V V; xadd X maxlen 3 I V V; xadd X nomkstream minid = N I V V; xlen X; xrange X - +; xrevrange X + - count 2; \
    xdel X I; xtrim X maxlen N; xread streams X X 0 0; xgroup create X g 0 mkstream; xgroup destroy X g; \
    xreadgroup group g c count 1 streams X >; xreadgroup group g c block 1 streams X >; xreadgroup group g d streams X 0; \
    xack X g I; xpending X g; xclaim X g d 0 I I; xclaim X g d 3600000 I; xautoclaim X g d 0 0 count 2; \
    xautoclaim X g d 3600000 0; xsetid X 900-0; swapdb 0 1; publish V V; nosuch V V; xgroup nosuch";
/// A plain server gives their items in an order of its own.
const UNORDERED: [&str; 9] = ["keys", "smembers", "sinter", "sunion", "sdiff", "spop", "hgetall", "hkeys", "hvals"];
const TYPES: &str = "SHLEZGPX";

struct Dice {
    dice: StdRng,
    forms: Vec<&'static str>,
    ids: u32,
}

impl Dice {
    fn word(&mut self, form: &str) -> String {
        let dice = &mut self.dice;
        match form {
            "V" => ["a", "b", "c", "7", "''", "'é x'"].choose(dice).unwrap().to_string(),
            "N" => dice.random_range(-1..5).to_string(),
            "F" => (f64::from(dice.random_range(-8..8)) / 4.0 + 0.1).to_string(),
            "T" => [1000, 4_000_000_000_000_u64, 4_000_000_001_499].choose(dice).unwrap().to_string(),
            "U" => [1, 4_000_000_000_u64, 253_402_300_799].choose(dice).unwrap().to_string(),
            "I" => {
                self.ids += 1;
                format!("{}-{}", self.ids / 4 + 1, dice.random_range(0..2))
            }
            _ if form == "K" || TYPES.contains(form) => {
                // A HyperLogLog's bytes show whether its count was ever read.
                let any = [0, 1, 2, 3, 4, 5, 7].choose(dice).map(|at| &TYPES[*at..=*at]).unwrap();
                let kind = if form == "K" || form != "P" && dice.random_bool(0.03) { any } else { form };
                format!("{}:{}", kind.to_lowercase(), dice.random_range(0..2))
            }
            _ => form.into(),
        }
    }

    fn command(&mut self, in_multi: bool) -> String {
        let form = *self.forms.choose(&mut self.dice).unwrap();
        let mut parts = Vec::from_iter(form.split(' ').map(|part| self.word(part)));
        let (kind, at) = (read(&parts.join(" ")).kind, self.dice.random_range(0..parts.len()));
        let is_timeless =
            !matches!(kind, Kind::Blocking | Kind::Claim) && !form.contains("xpire K") && !form.starts_with("spop");
        let is_callable = matches!(kind, Kind::Write | Kind::Read | Kind::Timed | Kind::Deadline)
            && !["sort", "move", "copy", "xpending"].iter().any(|name| form.starts_with(name));
        match self.dice.random_range(0..20) {
            _ if kind == Kind::Claim && in_multi => return "ping".into(),
            0 if at > 0 && is_timeless && !form.contains("claim") => drop(parts.remove(at)),
            1 if at > 0 && is_timeless && !form.contains("claim") => {
                parts[at] = ["x", "-1", "0", "''", "nx", "2"].choose(&mut self.dice).unwrap().to_string();
            }
            2..5 if is_callable => {
                let keys = read(&parts.join(" ")).keys(0);
                let keys = Vec::from_iter(keys.iter().map(|key| String::from_utf8_lossy(&key.name)));
                parts.insert(0, format!("eval 'return redis.pcall(unpack(ARGV))' {} {}", keys.len(), keys.join(" ")));
            }
            _ => {}
        }
        parts.join(" ")
    }

    fn batch(&mut self) -> String {
        let (count, in_multi) = (*[1, 1, 1, 3, 8].choose(&mut self.dice).unwrap(), self.dice.random_bool(0.2));
        let commands = Vec::from_iter((0..count).map(|_| self.command(in_multi))).join(" | ");
        match self.dice.random_range(0..100) {
            0 => format!("{commands} | flushdb"),
            1..15 if in_multi => {
                format!("watch {} | {} | multi | {commands} | exec", self.word("K"), self.command(false))
            }
            _ if in_multi => format!("multi | {commands} | exec"),
            _ => commands,
        }
    }
}

fn read(command: &str) -> Command {
    Command::new(words(command).into_iter().map(|word| word.to_string().into()).collect())
}

fn comparable(batch: &str, replies: Vec<Bytes>) -> Vec<String> {
    let is_unordered = words(batch).iter().any(|word| UNORDERED.contains(word));
    let lines = |reply: Bytes| {
        let mut lines = Vec::from_iter(reply.split(|byte| *byte == b'\n').map(|line| line.escape_ascii().to_string()));
        lines.sort_by_key(|line| is_unordered.then(|| line.clone()));
        lines.concat()
    };
    replies.into_iter().map(lines).collect()
}

/// The table of commands names every key that the server does.
async fn assert_keys_are_known(command: &str, plain: &mut Client) {
    let theirs = plain.replies(&format!("command getkeys {command}")).await.unwrap();
    let ours = Vec::from_iter(read(command).keys(0).into_iter().map(|key| key.name));
    let is_known = resp::items(&theirs[0]).iter().all(|key| ours.contains(&resp::text(key).unwrap()));
    assert!(is_known, "{command} has the keys {}", shown(&theirs[0]));
}

#[test]
fn replies_and_data_are_those_of_one_server() {
    on_cluster(1, async |cluster, folder| {
        let password = &cluster.sites[0].database.password;
        let plain = Redis::create(&folder.join("plain"), password).await.unwrap();
        let mut pairs = Vec::new();
        for number in 0..6 {
            let ours = Client::of(&cluster.sites[number % 3]).await;
            let mut pair = [ours, Client::open(plain.port, APP, password).await.unwrap()];
            for client in &mut pair {
                client.ask(&format!("hello {}", 2 + number % 2)).await;
            }
            pairs.push(pair);
        }
        let (forms, mut judge) = (FORMS.split(';').map(str::trim).collect(), Client::direct(&plain).await);
        let mut dice = Dice { dice: StdRng::seed_from_u64(9), forms, ids: 0 };
        for form in dice.forms.clone() {
            let command = Vec::from_iter(form.split(' ').map(|part| dice.word(part))).join(" ");
            assert_keys_are_known(&command, &mut judge).await;
        }
        let mut differences = Vec::new();
        for _ in 0..crate::sized(2500, 20_000) {
            let (batch, [ours, right]) = (dice.batch(), &mut pairs[dice.dice.random_range(0..6)]);
            let (ours, right) = tokio::join!(ours.replies(&batch), right.replies(&batch));
            let [ours, right] = [ours, right].map(|replies| comparable(&batch, replies.expect(&batch)));
            differences.extend((ours != right).then(|| format!("{batch}\n  gave: {ours:?}\n right: {right:?}")));
            assert!(differences.len() < 8, "{}", differences.join("\n"));
        }
        assert!(differences.is_empty(), "{}", differences.join("\n"));
        let [ours, right] = [contents(&mut Client::of(&cluster.sites[1]).await).await, contents(&mut judge).await];
        assert_same_text(&ours.join("\n"), &right.join("\n"), "the keys differ from one server's");
    });
}
