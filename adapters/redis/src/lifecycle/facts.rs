//! What a server's settings and state mean for rowhome.

use std::collections::HashMap;

use redis::Value;
use sidecar::engine::{Finding, OpenError};

use super::super::connect::{Backend, Fault, Link};
use super::super::eviction::{Budget, Policy};
use super::super::side::State;

const DATABASES_MAX: u32 = 256;
/// With these unlike, one command has two results.
pub const ALIKE: [&str; 3] = ["databases", "hll-sparse-max-bytes", "proto-max-bulk-len"];

const WATCHED: [&str; 8] = [
    "appendonly",
    "client-output-buffer-limit",
    "client-query-buffer-limit",
    "maxclients",
    "min-replicas-to-write",
    "notify-keyspace-events",
    "save",
    "timeout",
];

#[derive(Default)]
pub struct Facts {
    pub side: u32,
    /// What must be the same in every region.
    pub kind: String,
    /// Releases spell numbers differently to a script, and an older cannot read a newer one's dumps.
    pub release: String,
    pub events: String,
    /// Names this run of the server.
    pub run: String,
    /// That, and how many keys it has evicted.
    pub evicted: String,
    pub bulk_bytes_max: usize,
    pub query_bytes_max: usize,
    /// For how many clients.
    pub room: usize,
    pub budget: Budget,
    /// Whether its `maxmemory` is as that budget needs it.
    pub is_restrained: bool,
    pub is_full: bool,
    pub closes_idle: bool,
    pub findings: Vec<Finding>,
}

impl Facts {
    pub async fn read(link: &Link, backend: &Backend) -> Result<Self, Fault> {
        let mut facts = Self::default();
        let mut questions = redis::pipe();
        questions.cmd("acl").arg(("getuser", &backend.user));
        questions.cmd("config").arg(("get", &ALIKE, &WATCHED));
        questions.cmd("eval").arg(("return 'a' < 'B' and 'a locale' or 'bytes'", 0));
        let mut answers = link.attempt(&questions).await?.into_iter().map(Value::extract_error);
        let mut next = || answers.next().unwrap_or(Ok(Value::Nil));
        let (rules, settings, collation) = match (next(), next(), next()) {
            (Ok(rules), Ok(settings), Ok(collation)) => (rules, settings, collation),
            (Err(error), ..) | (_, Err(error), _) | (.., Err(error)) => {
                if !matches!(error.code(), Some("ERR" | "NOPERM" | "NOAUTH")) {
                    return Err(error.into());
                }
                let fix = "Use Redis 7 or Valkey, and give `backend` an account that may run every command";
                facts.findings.push(Finding::new(true, format!("the server answers the sidecar with {error}"), fix));
                return Ok(facts);
            }
        };
        let garbled = |error: redis::ParsingError| Fault(error.to_string());
        let rules: HashMap<String, Value> = redis::from_redis_value(rules).map_err(garbled)?;
        let settings: HashMap<String, String> = redis::from_redis_value(settings).map_err(garbled)?;
        let collation: String = redis::from_redis_value(collation).map_err(garbled)?;
        let info = link.info(&["server", "memory", "stats", "replication", "cluster"]).await?;
        let setting = |name: &str| settings.get(name).map_or("", |value| value);
        let has_rule = |name: &str, rule: &str| rules.get(name) == Some(&Value::BulkString(rule.into()));

        let databases: u32 = setting("databases").parse().unwrap_or(0);
        let (most, policy) = (info.number("maxmemory"), info.text("maxmemory_policy"));
        // INCRBYFLOAT reckons in the processor's long double.
        let processor = info.text("os").rsplit(' ').next().unwrap_or_default();
        let alike = ALIKE.map(|name| format!("{name} {}", setting(name))).join(", ");
        facts.side = databases.saturating_sub(1);
        facts.kind = format!("{processor}, {alike} and scripts that compare text by {collation}");
        let (family, version) = match info.text("valkey_version") {
            "" => ("Redis", info.text("redis_version")),
            version => ("Valkey", version),
        };
        facts.release = format!("{family} {}", version.rsplit_once('.').map_or(version, |(release, _)| release));
        facts.events = setting("notify-keyspace-events").into();
        facts.run = info.text("run_id").into();
        facts.evicted = format!("{} {}", facts.run, info.number("evicted_keys"));
        facts.budget = Budget::of(most, policy);
        facts.is_restrained = facts.budget.maxmemory() == most;
        facts.is_full = facts.budget.limit > 0 && info.counted_memory() > facts.budget.limit;
        facts.bulk_bytes_max = setting("proto-max-bulk-len").parse().unwrap_or(usize::MAX);
        facts.query_bytes_max = setting("client-query-buffer-limit").parse().unwrap_or(usize::MAX);
        facts.room = super::room::for_clients(setting("maxclients").parse().unwrap_or(usize::MAX));
        facts.closes_idle = setting("timeout") != "0";

        let mut find = |is_so: bool, is_blocker, what: &str, fix: &str| {
            facts.findings.extend(is_so.then(|| Finding::new(is_blocker, what, fix)));
        };
        find(
            Policy::named(policy.as_bytes()).is_none(),
            true,
            &format!("maxmemory-policy is {policy}, which this release does not know"),
            "Set it to noeviction, or to another policy of Redis 7.0",
        );
        find(
            facts.budget.evicts().is_some(),
            false,
            &format!("maxmemory-policy is {policy}, so when this server is full, keys are evicted in every region"),
            "Give every region the same maxmemory, shifted in its file as the manual says; or set noeviction if no key may be lost",
        );
        find(info.text("role") != "master", true, "the server is a replica", "Run REPLICAOF NO ONE");
        find(info.number("cluster_enabled") != 0, true, "the server is part of a Redis Cluster", "Use one that is not");
        find(
            !(2..=DATABASES_MAX).contains(&databases),
            true,
            &format!("it has {databases} databases, and rowhome keeps the last for itself"),
            &format!("Set `databases` to between 2 and {DATABASES_MAX}"),
        );
        find(
            !(has_rule("commands", "+@all") && has_rule("keys", "~*") && has_rule("channels", "&*")),
            true,
            &format!("the account {} may not do all that clients might", backend.user),
            "Give it +@all ~* &*",
        );
        find(
            setting("save").is_empty() && setting("appendonly") != "yes",
            false,
            "the server keeps nothing on disk by itself, and the sidecar will run BGSAVE before it cuts its logs",
            "Keep the server's `dir` on a disk that lasts",
        );
        find(
            setting("min-replicas-to-write") != "0",
            false,
            "min-replicas-to-write is set, so this region will stop whenever its server has too few replicas",
            "Set it to 0: an answered write is on disk in a majority of regions",
        );
        find(
            !setting("client-output-buffer-limit").starts_with("normal 0 0 "),
            false,
            "client-output-buffer-limit holds for normal clients, so one large reply can disconnect all of this region's",
            "Set it to normal 0 0 0: the sidecar has a limit of its own",
        );
        Ok(facts)
    }

    pub fn refuse_blockers(&self) -> Result<(), OpenError> {
        let blocker = self.findings.iter().find(|finding| finding.is_blocker);
        blocker.map_or(Ok(()), |blocker| Err(OpenError::Unusable(format!("the server cannot be used: {blocker}"))))
    }

    pub fn has_evicted(&self, state: &State) -> bool {
        !self.evicted.ends_with(" 0") && self.evicted != state.field("evicted")
    }

    /// Why an operator must act before this region can serve.
    pub fn unfitness(&self, state: &State) -> Option<String> {
        let damage = if self.has_evicted(state) { "the server has evicted keys" } else { state.field("damage") };
        if !damage.is_empty() {
            return Some(format!("{damage}, so its data may differ; run `rowhome repair --from` another region"));
        }
        let first = state.field("kind");
        (self.kind != first).then(|| format!("it has {}, and the cluster's have {first}; make it alike", self.kind))
    }
}
