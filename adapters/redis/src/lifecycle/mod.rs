//! Judges, adopts, fills and gives back a Redis server.

mod audit;
mod digest;
mod facts;
pub(super) mod room;
mod snapshot;

use std::time::Duration;

use async_trait::async_trait;
use sidecar::engine::{Finding, Found, GiveUp, Identity, OpenError, Pieces, Server, Stored};

pub(super) use self::facts::Facts;
use self::snapshot::Piece;
pub(super) use self::snapshot::RedisSnapshot;
use super::connect::{Backend, Fault, Link, within};
use super::eviction::{self, Budget, budget};
use super::limit;
use super::side::{self, State};

/// About what a short name takes in the list of deadlines.
const DEADLINE_BYTES: u64 = 150;
const LOOK_GAP: Duration = Duration::from_millis(50);

/// Returns when all that the server had is in the file that it would start from.
pub(super) async fn checkpoint(link: &Link) -> Result<(), Fault> {
    let at_rest = async || loop {
        let info = link.info(&["persistence"]).await?;
        if ["rdb_bgsave_in_progress", "aof_rewrite_in_progress", "aof_rewrite_scheduled"]
            .iter()
            .all(|it| info.number(it) == 0)
        {
            return Ok::<_, Fault>(info);
        }
        tokio::time::sleep(LOOK_GAP).await;
    };
    let (command, status) = match at_rest().await?.number("aof_enabled") {
        0 => ("bgsave", "rdb_last_bgsave_status"),
        _ => ("bgrewriteaof", "aof_last_bgrewrite_status"),
    };
    link.ask::<()>(command).await?;
    let is_done = at_rest().await?.text(status) == "ok";
    is_done.then_some(()).ok_or_else(|| Fault(format!("{} failed; see the server's log", command.to_uppercase())))
}

/// Shifts every key's time to live and lists its deadline, or shifts it back.
async fn shift(link: &Link, side: u32, forward: bool) -> Result<(), Fault> {
    for (database, counts) in link.info(&["keyspace"]).await?.databases() {
        let mut cursor = Some(0).filter(|_| database != side && !counts.contains(",expires=0,"));
        while let Some(keys) = link.page(database, "scan", &mut cursor).await? {
            link.ask::<()>(("eval", side::UPKEEP, 0, "shift", side, u8::from(forward), database, keys)).await?;
        }
    }
    Ok(())
}

/// A key of the users' in this database, if there is one.
async fn sample(link: &Link, database: u32) -> Result<Option<String>, Fault> {
    let mut cursor = Some(0);
    while let Some(keys) = link.page(database, "scan", &mut cursor).await? {
        if let Some(key) = keys.iter().find(|key| !key.starts_with(side::PREFIX.as_bytes())) {
            return Ok(Some(format!("the key {} in database {database}", key[..key.len().min(64)].escape_ascii())));
        }
    }
    Ok(None)
}

impl Backend {
    async fn usable(&self) -> Result<(Link, Facts), OpenError> {
        let link = self.link().await?;
        let facts = Facts::read(&link, self).await?;
        facts.refuse_blockers().map(|()| (link, facts))
    }

    /// An adoption or a copy that was cut off may have left its limits lifted.
    async fn as_configured(&self) -> Result<(Link, Facts), OpenError> {
        let (link, facts) = self.usable().await?;
        limit::put_back(&link, &facts).await?;
        let facts = Facts::read(&link, self).await?;
        Ok((link, facts))
    }

    /// For a server that is to be the cluster's. From here on it evicts nothing.
    async fn take_over(&self, link: &Link) -> Result<Facts, Fault> {
        eviction::restrain(link).await?;
        Facts::read(link, self).await
    }
}

async fn finish(link: &Link, facts: &Facts, identity: Identity, stored: &Stored) -> Result<(), OpenError> {
    limit::MEMORY.lift(link, facts).await?;
    shift(link, facts.side, true).await?;
    let noted = [("kind", &facts.kind[..]), ("evicted", &facts.evicted)];
    // An installed server must be of its kind, whenever this is cut off.
    limit::BULK.put_back(link, facts).await?;
    side::install(link, facts.side, identity, stored, &noted).await?;
    Ok(limit::put_back(link, facts).await?)
}

#[async_trait]
impl Server for Backend {
    async fn inspect(&self) -> Result<Found, OpenError> {
        let (link, facts) = self.usable().await?;
        let (side, kind) = (facts.side, format!("{} on {}", facts.release, facts.kind));
        let mut found = Found { is_installed: false, sample: None, kind, is_restricted: false };
        found.is_installed = !State::read(&link, side).await?.field("format").is_empty();
        for (database, _) in link.info(&["keyspace"]).await?.databases() {
            let has_state = link.ask_in::<String>(database, ("type", side::STATE)).await? == "hash";
            if has_state && !found.is_installed && database != side {
                let databases = database + 1;
                return Err(OpenError::Unusable(format!(
                    "it had {databases} databases; set `databases` to that again"
                )));
            }
            let key = (database != side).then(|| format!("keys in database {database}"));
            found.sample = found.sample.or(sample(&link, database).await?).or(key);
        }
        Ok(found)
    }

    async fn is_served(&self) -> Result<bool, OpenError> {
        let (link, facts) = self.usable().await?;
        Ok(room::is_served(&link, facts.side).await?)
    }

    async fn check(&self) -> Result<Vec<Finding>, OpenError> {
        let link = self.link().await?;
        let Facts { side, mut findings, kind, budget, .. } = Facts::read(&link, self).await?;
        if kind.is_empty() {
            return Ok(findings);
        }
        if let Some(key) = sample(&link, side).await? {
            let what = format!("it has {key}, and rowhome keeps the last database for itself");
            findings.push(Finding::new(true, what, "Raise `databases` by one in every region"));
        }
        let info = link.info(&["keyspace", "memory", "modules"]).await?;
        let has_field_deadlines = |counts: &str| {
            let mut counts = counts.split(',').filter_map(|count| count.split_once('='));
            counts.any(|(name, count)| ["subexpiry", "keys_with_volatile_items"].contains(&name) && count != "0")
        };
        for (database, _) in info.databases().into_iter().filter(|(_, counts)| has_field_deadlines(counts)) {
            let what = format!("hashes in database {database} have fields that expire by the server's own clock");
            findings.push(Finding::new(true, what, "Run HPERSIST on them"));
        }
        let deadlines = info.databases().into_iter().flat_map(|(_, counts)| counts.split(','));
        let deadlines: u64 = deadlines.filter_map(|count| count.strip_prefix("expires=")?.parse::<u64>().ok()).sum();
        let is_new = State::read(&link, side).await?.field("format").is_empty();
        let needed = info.counted_memory() + deadlines * DEADLINE_BYTES;
        if is_new && budget.evicts().is_some() && needed > budget.limit / 100 * 96 {
            let what =
                format!("with its list of deadlines it needs about {} MB, so keys will be evicted", needed >> 20);
            findings.push(Finding::new(false, what, "Raise maxmemory first, if they are to stay"));
        }
        if info.number("number_of_functions") > 0 {
            findings.push(Finding::new(
                false,
                "it has functions, which are refused",
                "Turn them into scripts for EVAL",
            ));
        }
        if !info.text("module").is_empty() {
            let what = "it has modules, whose commands are refused";
            findings.push(Finding::new(
                false,
                what,
                "Load them in every region if they have keys, or those cannot be copied",
            ));
        }
        Ok(findings)
    }

    async fn install(&self, identity: Identity, stored: &Stored) -> Result<(), OpenError> {
        let (link, _) = self.as_configured().await?;
        finish(&link, &self.take_over(&link).await?, identity, stored).await
    }

    async fn restore(
        &self,
        identity: Identity,
        stored: &Stored,
        mut pieces: Pieces,
        give_up: GiveUp<'_>,
    ) -> Result<(), OpenError> {
        let (link, facts) = self.as_configured().await?;
        let mut next = pieces.next::<Piece>().await?;
        if let Some(first) = next.as_ref().filter(|first| first.kind != facts.kind) {
            let (own, theirs) = (&facts.kind, &first.kind);
            return Err(OpenError::Stuck(format!("it has {own}, and the cluster's have {theirs}; make it alike")));
        }
        if next.as_ref().is_some_and(|first| facts.budget.is_harsher_than(Budget::of(first.maxmemory, &first.policy))) {
            return Err(OpenError::Stuck(
                "it would evict keys that the cluster keeps; give it the others' maxmemory and maxmemory-policy".into(),
            ));
        }
        give_up()?;
        let facts = self.take_over(&link).await?;
        // The side tables go first, so that a part is never taken for the whole.
        for database in (0..=facts.side).rev() {
            link.ask_in::<()>(database, ("flushdb", "async")).await?;
        }
        limit::MEMORY.lift(&link, &facts).await?;
        let mut value = Vec::new();
        while let Some(piece) = next {
            let mut pipeline = within(piece.database);
            for item in piece.items {
                value.extend(item.value);
                if !item.goes_on {
                    let bytes = item.name.len() + value.len() + limit::MARGIN_BYTES;
                    if bytes > facts.bulk_bytes_max.min(facts.query_bytes_max) {
                        limit::BULK.lift(&link, &facts).await?;
                        limit::QUERY.lift(&link, &facts).await?;
                    }
                    let value = std::mem::take(&mut value);
                    pipeline.cmd("restore").arg((item.name, item.expires_at, value, "absttl", "replace")).ignore();
                }
            }
            link.run::<()>(&pipeline).await.map_err(|fault| Fault(format!("a key could not be restored: {fault}")))?;
            next = pieces.next().await?;
        }
        finish(&link, &facts, identity, stored).await
    }

    async fn uninstall(&self) -> Result<(), OpenError> {
        let (link, facts) = self.usable().await?;
        limit::MEMORY.lift(&link, &facts).await?;
        shift(&link, facts.side, false).await?;
        limit::put_back(&link, &facts).await?;
        // With its limit in reach again, it evicts by itself.
        let (limit, mut pipeline) = (eviction::settings(&link).await?.0.limit, within(facts.side));
        pipeline.cmd("flushdb").ignore().cmd("config").arg(("set", budget::LIMIT, limit)).ignore();
        Ok(link.run(&pipeline).await?)
    }
}
