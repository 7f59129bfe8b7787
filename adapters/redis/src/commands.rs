//! Every command that is known: what it does, and where its keys stand. Any other is refused.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use sidecar::engine::outline::Outliner;
use sidecar::engine::{Outline, Outlined, Refusal};

use super::resp::number;
use super::{Key, settings};

/// Commands that change the state of their connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Control {
    Auth,
    Hello,
    Select,
    Reset,
    Quit,
    Subscribe,
    Multi,
    Exec,
    Discard,
    Watch,
    Unwatch,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Control(Control),
    /// It concerns this region's server, and no data.
    Local,
    /// As `Local`, and it may stand in a transaction.
    Idle,
    Read,
    /// A read of a whole database.
    Listing,
    /// A read of a deadline.
    Deadline,
    /// `XREAD BLOCK`.
    BlockingRead,
    Write,
    /// A write that depends on time or chance.
    Timed,
    /// A write that waits until it has something to take.
    Blocking,
    /// A write that depends on how long a consumer has been idle.
    Claim,
    Publish,
    Script,
    ReadScript,
    /// `SCRIPT`, which the sidecar answers from its own cache.
    Cache,
    Flush,
    Swap,
    /// It has an option that Redis 7.0 does not know, so its keys cannot be told.
    Malformed,
    /// With the reason and the way out.
    Refused(&'static str, &'static str),
    Unknown,
}

/// Where the keys stand.
#[derive(Clone, Copy)]
enum At {
    Nowhere,
    First,
    FirstTwo,
    Second,
    From(usize),
    AllButLast,
    EveryOther,
    /// After their number, which stands here.
    Counted(usize),
    FirstAndCounted,
    /// After `STREAMS`, and before as many ids.
    Streams,
    /// First, and after `STORE`.
    Stored,
}

const CLUSTER_ITSELF: &str = "rowhome replicates this server itself; see `rowhome status`.";

const TABLE: &[(Kind, At, &str)] = &[
    (Kind::Control(Control::Auth), At::Nowhere, "auth"),
    (Kind::Control(Control::Hello), At::Nowhere, "hello"),
    (Kind::Control(Control::Select), At::Nowhere, "select"),
    (Kind::Control(Control::Reset), At::Nowhere, "reset"),
    (Kind::Control(Control::Quit), At::Nowhere, "quit"),
    (Kind::Control(Control::Multi), At::Nowhere, "multi"),
    (Kind::Control(Control::Exec), At::Nowhere, "exec"),
    (Kind::Control(Control::Discard), At::Nowhere, "discard"),
    (Kind::Control(Control::Watch), At::From(1), "watch"),
    (Kind::Control(Control::Unwatch), At::Nowhere, "unwatch"),
    (
        Kind::Control(Control::Subscribe),
        At::Nowhere,
        "subscribe psubscribe ssubscribe unsubscribe punsubscribe sunsubscribe",
    ),
    (Kind::Idle, At::Nowhere, "ping echo time info lastsave role"),
    (
        Kind::Local,
        At::Nowhere,
        "acl asking bgrewriteaof bgsave client cluster command config latency lolwut memory pubsub readonly readwrite \
        save shutdown slowlog wait waitaof",
    ),
    (
        Kind::Read,
        At::First,
        "bitcount bitfield_ro bitpos dump geodist geohash geopos georadius_ro georadiusbymember_ro geosearch get getbit \
        getrange hexists hget hgetall hkeys hlen hmget hrandfield hscan hstrlen hvals lindex llen lpos lrange scard \
        sismember smembers smismember sort_ro srandmember sscan strlen substr type xlen xpending xrange xrevrange zcard \
        zcount zlexcount zmscore zrandmember zrange zrangebylex zrangebyscore zrank zrevrange zrevrangebylex \
        zrevrangebyscore zrevrank zscan zscore",
    ),
    (Kind::Read, At::FirstTwo, "lcs"),
    (Kind::Read, At::Second, "object xinfo"),
    (Kind::Read, At::From(1), "exists mget pfcount sdiff sinter sunion touch"),
    (Kind::Read, At::Counted(1), "sintercard zdiff zinter zintercard zunion"),
    (Kind::Read, At::Streams, "xread"),
    (Kind::Listing, At::Nowhere, "dbsize keys randomkey scan"),
    (Kind::Deadline, At::First, "ttl pttl expiretime pexpiretime"),
    (
        Kind::Write,
        At::First,
        "append bitfield decr decrby geoadd getdel getset hdel hincrby hincrbyfloat hmset hset hsetnx incr incrby \
        incrbyfloat linsert lpop lpush lpushx lrem lset ltrim move persist pfadd rpop rpush rpushx sadd set setbit setnx \
        setrange srem xack xdel xsetid zadd zincrby zpopmax zpopmin zrem zremrangebylex zremrangebyrank zremrangebyscore",
    ),
    (Kind::Write, At::FirstTwo, "copy geosearchstore lmove rename renamenx rpoplpush smove zrangestore"),
    (Kind::Write, At::Second, "xgroup"),
    (Kind::Write, At::From(1), "del unlink pfmerge sdiffstore sinterstore sunionstore"),
    (Kind::Write, At::From(2), "bitop"),
    (Kind::Write, At::EveryOther, "mset msetnx"),
    (Kind::Write, At::Counted(1), "lmpop zmpop"),
    (Kind::Write, At::FirstAndCounted, "zdiffstore zinterstore zunionstore"),
    (Kind::Write, At::Streams, "xreadgroup"),
    (Kind::Write, At::Stored, "sort georadius georadiusbymember"),
    (Kind::Timed, At::First, "expire expireat pexpire pexpireat getex setex psetex restore spop xadd xtrim"),
    (Kind::Blocking, At::AllButLast, "blpop brpop bzpopmax bzpopmin"),
    (Kind::Blocking, At::FirstTwo, "blmove brpoplpush"),
    (Kind::Blocking, At::Counted(2), "blmpop bzmpop"),
    (Kind::Claim, At::First, "xclaim xautoclaim"),
    (Kind::Publish, At::Nowhere, "publish spublish"),
    (Kind::Script, At::Counted(2), "eval evalsha"),
    (Kind::ReadScript, At::Counted(2), "eval_ro evalsha_ro"),
    (Kind::Cache, At::Nowhere, "script"),
    (Kind::Flush, At::Nowhere, "flushdb flushall"),
    (Kind::Swap, At::Nowhere, "swapdb"),
    (
        Kind::Refused("a function runs by each server's own clock, and may use any key", "Use EVAL."),
        At::Nowhere,
        "function fcall fcall_ro",
    ),
    (
        Kind::Refused("fields would expire by each server's own clock", "Give the whole key a deadline."),
        At::Nowhere,
        "hexpire hexpireat hpexpire hpexpireat hpersist httl hpttl hexpiretime hpexpiretime hgetex hsetex",
    ),
    (
        Kind::Refused("every region would send the key", "Use DUMP, RESTORE and DEL."),
        At::Nowhere,
        "migrate restore-asking",
    ),
    (
        Kind::Refused("it would copy or replace one region's data past the log", CLUSTER_ITSELF),
        At::Nowhere,
        "sync psync replconf replicaof slaveof failover",
    ),
    (
        Kind::Refused("it can change one region's data past the log", "Run it on the server itself, if it does not."),
        At::Nowhere,
        "debug module pfdebug pfselftest",
    ),
    (
        Kind::Refused("it would show the sidecar's commands in place of the clients'", "Run it on the server itself."),
        At::Nowhere,
        "monitor",
    ),
];

struct Known {
    name: &'static str,
    kind: Kind,
    at: At,
    shape: Arc<Shape>,
}

struct Shape(Outline);

impl Outlined for Shape {
    fn outline(&self) -> &Outline {
        &self.0
    }
}

/// A command's shape is its name.
pub(super) fn outline(name: &str) -> Outline {
    let mut outliner = Outliner::default();
    outliner.word(&name.to_ascii_uppercase());
    outliner.finish()
}

static KNOWN: LazyLock<HashMap<&[u8], Known>> = LazyLock::new(|| {
    let known = |name: &'static str, kind, at| Known { name, kind, at, shape: Arc::new(Shape(outline(name))) };
    let rows = TABLE.iter().flat_map(|(kind, at, names)| names.split(' ').map(|name| known(name, *kind, *at)));
    rows.chain([known("", Kind::Unknown, At::Nowhere)]).map(|known| (known.name.as_bytes(), known)).collect()
});

/// In the table's order.
pub(super) fn names(wanted: impl Fn(Kind) -> bool) -> impl Iterator<Item = &'static str> {
    TABLE.iter().filter(move |(kind, ..)| wanted(*kind)).flat_map(|(.., names)| names.split(' '))
}

/// A client's command. It may be malformed in any way; if it is not, its keys are among [`Command::keys`].
#[derive(Clone)]
pub struct Command {
    pub words: Vec<Bytes>,
    pub kind: Kind,
    known: &'static Known,
}

impl Command {
    pub fn new(words: Vec<Bytes>) -> Self {
        let name = words.first().filter(|name| name.len() < 32).map(|name| name.to_ascii_lowercase());
        let known = name.and_then(|name| KNOWN.get(&name[..])).unwrap_or(&KNOWN[&b""[..]]);
        let mut command = Self { words, kind: known.kind, known };
        command.kind = command.refined_kind().unwrap_or(known.kind);
        command
    }

    /// In lower case, and empty if it is unknown.
    pub fn name(&self) -> &'static str {
        self.known.name
    }

    pub fn shape(&self) -> Arc<dyn Outlined> {
        self.known.shape.clone()
    }

    /// Whether the word there is this one to the server, which reads it in any case and up to a zero byte.
    pub fn says(&self, at: usize, word: &str) -> bool {
        let parts = self.words.get(at).and_then(|it| it.split_at_checked(word.len()));
        parts.is_some_and(|(head, rest)| head.eq_ignore_ascii_case(word.as_bytes()) && matches!(rest, [] | [0, ..]))
    }

    pub fn number(&self, at: usize) -> Option<i64> {
        number(self.words.get(at)?)
    }

    pub fn bytes(&self) -> usize {
        self.words.iter().map(Bytes::len).sum()
    }

    pub fn refusal(&self) -> Option<Refusal> {
        let (reason, way_out) = match self.kind {
            Kind::Refused(reason, way_out) => (reason, way_out),
            Kind::Unknown => ("this release does not know what it does", "Use the commands of Redis 7.0."),
            _ => return None,
        };
        let name = String::from_utf8_lossy(self.words.first().map_or(&[], |name| &name[..name.len().min(64)]));
        Some(Refusal::new(format!("{} is refused, as {reason}", name.to_uppercase()), way_out))
    }

    fn refined_kind(&self) -> Option<Kind> {
        let says_any = |at, words: &[&str]| words.iter().any(|word| self.says(at, word));
        let from = |first| first..self.words.len();
        let has_subcommands = matches!(self.known.at, At::Second) || matches!(self.kind, Kind::Local | Kind::Cache);
        match self.name() {
            // One server in so many would take it for the subcommand that it begins with.
            _ if has_subcommands && self.words.get(1).is_some_and(|word| word.contains(&0)) => {
                Some(Kind::Refused("its subcommand has a zero byte", "Correct it."))
            }
            "set" if !from(3).all(|at| says_any(at, &["nx", "xx", "get", "keepttl"])) => Some(Kind::Timed),
            "sort" | "georadius" | "georadiusbymember" if self.positions().len() <= 1 => Some(Kind::Read),
            "sort" if self.has_patterns() => Some(Kind::Refused(
                "with STORE its patterns read keys that it does not name",
                "Sort first, then store.",
            )),
            "xread" | "xreadgroup" => match self.stream_options() {
                (_, Some(at)) if !self.says(at, "streams") => Some(Kind::Malformed),
                (Some(_), _) if self.name() == "xread" => Some(Kind::BlockingRead),
                (Some(_), _) => Some(Kind::Blocking),
                _ => None,
            },
            "xclaim" | "xautoclaim" if self.number(4).is_none_or(|idle| idle <= 0) => Some(Kind::Write),
            "memory" if self.says(1, "usage") => Some(Kind::Read),
            "client" if self.says(1, "reply") && !self.says(2, "on") => {
                Some(Kind::Refused("a write is durable only once it is answered", "Read the replies, or drop them."))
            }
            "client" if self.says(1, "tracking") && !self.says(2, "off") => Some(Kind::Refused(
                "the server does not see all of a client's reads, and would leave its cache stale",
                "Turn client-side caching off.",
            )),
            "config"
                if self.says(1, "set") && !self.words.iter().skip(2).step_by(2).all(|it| settings::is_harmless(it)) =>
            {
                Some(Kind::Refused(
                    "that setting could stop this region, or make its data differ",
                    "Set it on the server itself, and run `rowhome check`.",
                ))
            }
            "client" if self.says(1, "pause") => Some(Kind::Refused(
                "it would pause the other regions' writes here, and with them all reads",
                "Pause the application, or cap its commands with `rowhome cap`.",
            )),
            "script" if says_any(1, &["kill", "debug"]) => {
                Some(Kind::Refused("a script must end alike in every region", "One that runs too long ends by itself."))
            }
            _ => None,
        }
    }

    /// Where the value of `BLOCK` stands, and the first word that is no option.
    fn stream_options(&self) -> (Option<usize>, Option<usize>) {
        let (mut at, mut block) = (1, None);
        let widths = [("count", 2), ("block", 2), ("group", 3), ("noack", 1)];
        while let Some((option, width)) = widths.iter().find(|(option, _)| self.says(at, option)) {
            block = if *option == "block" { Some(at + 1) } else { block };
            at += width;
        }
        (block, Some(at).filter(|at| *at < self.words.len()))
    }

    /// How long it may block, in seconds. Zero is for ever.
    pub fn patience(&self) -> Option<f64> {
        let (at, per_second) = match self.known.at {
            At::Streams => (self.stream_options().0?, 1000.0),
            At::Counted(_) => (1, 1.0),
            _ => (self.words.len() - 1, 1.0),
        };
        Some(std::str::from_utf8(self.words.get(at)?).ok()?.parse::<f64>().ok()? / per_second)
    }

    /// Those of its keys among its words.
    pub(super) fn positions(&self) -> Vec<usize> {
        let count = self.words.len();
        let counted = |at: usize| {
            let keys = self.number(at).and_then(|keys| usize::try_from(keys).ok()).unwrap_or(0);
            at + 1..count.min((at + 1).saturating_add(keys))
        };
        let mut positions: Vec<_> = match self.known.at {
            At::Nowhere if self.kind == Kind::Read => vec![2],
            At::Nowhere => Vec::new(),
            At::First => vec![1],
            At::FirstTwo => vec![1, 2],
            At::Second => vec![2],
            At::From(first) => (first..count).collect(),
            At::AllButLast => (1..count - 1).collect(),
            At::EveryOther => (1..count).step_by(2).collect(),
            At::Counted(at) => counted(at).collect(),
            At::FirstAndCounted => [1].into_iter().chain(counted(2)).collect(),
            At::Streams => {
                self.stream_options().1.map_or(Vec::new(), |at| (at + 1..at + 1 + (count - at - 1) / 2).collect())
            }
            At::Stored => {
                let is_store = |at: &usize| self.says(at - 1, "store") || self.says(at - 1, "storedist");
                [1].into_iter().chain((3..count).filter(is_store)).collect()
            }
        };
        positions.retain(|at| *at < count);
        positions
    }

    /// The place past which it has no key, however many words follow.
    pub(super) fn last_key_place(&self) -> Option<usize> {
        match self.known.at {
            At::Nowhere => Some(0),
            At::First => Some(1),
            At::FirstTwo | At::Second => Some(2),
            _ => None,
        }
    }

    /// Whether the number of its words tells which are keys, whatever they say.
    pub(super) fn has_keys_by_place(&self) -> bool {
        !matches!(self.known.at, At::Counted(_) | At::FirstAndCounted | At::Streams | At::Stored)
    }

    /// The other databases that it names. Nothing stands for a word that is no database's number.
    pub fn other_databases(&self) -> Vec<Option<u32>> {
        let places = match self.name() {
            "move" => vec![2],
            "swapdb" => vec![1, 2],
            "copy" => (4..self.words.len()).filter(|at| self.says(at - 1, "db")).collect(),
            _ => Vec::new(),
        };
        let numbers = places.into_iter().map(|at| self.number(at).and_then(|number| number.try_into().ok()));
        BTreeSet::from_iter(numbers).into_iter().collect()
    }

    pub fn keys(&self, database: u32) -> Vec<Key> {
        let key = |database, at: usize| Key { database, name: self.words[at].clone() };
        let (positions, others) = (self.positions(), self.other_databases());
        let elsewhere = others.into_iter().flatten().filter_map(|other| Some(key(other, *positions.last()?)));
        positions.iter().map(|at| key(database, *at)).chain(elsewhere).collect()
    }

    /// Whether it is a write with an option that came after Redis 7.0, and so fails on some releases only.
    pub fn has_later_option(&self) -> bool {
        let is_among = |at, known: &[&str]| at >= self.words.len() || known.iter().any(|word| self.says(at, word));
        let mut places = 3..self.words.len();
        match self.name() {
            "bitop" => !is_among(1, &["and", "or", "xor", "not"]),
            "geosearchstore" => places.any(|at| self.says(at, "bypolygon")),
            "zinterstore" | "zunionstore" => {
                places.any(|at| self.says(at, "aggregate") && !is_among(at + 1, &["sum", "min", "max"]))
            }
            "xgroup" => !is_among(1, &["create", "createconsumer", "delconsumer", "destroy", "help", "setid"]),
            _ => false,
        }
    }

    /// Whether it is a read that the server counts as a use of its keys.
    pub fn counts_as_use(&self) -> bool {
        matches!(self.kind, Kind::Read | Kind::BlockingRead | Kind::ReadScript)
            && !matches!(self.name(), "exists" | "type" | "object" | "memory")
    }

    /// Whether it may read keys that it does not name.
    pub fn sees_beyond_keys(&self) -> bool {
        self.kind == Kind::Listing || self.has_patterns()
    }

    /// Whether it is a `SORT` that looks other keys up.
    pub(super) fn has_patterns(&self) -> bool {
        let is_pattern =
            |at: usize| (self.says(at - 1, "by") || self.says(at - 1, "get")) && self.words[at].contains(&b'*');
        self.name().starts_with("sort") && (3..self.words.len()).any(is_pattern)
    }

    /// Its words as the server is to get them. With one key `PFCOUNT` would store its result, in one region only.
    pub fn into_words(mut self) -> Vec<Bytes> {
        if self.name() == "pfcount" && self.words.len() == 2 {
            self.words.push(self.words[1].clone());
        }
        self.words
    }
}
