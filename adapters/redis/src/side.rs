//! The side tables, which have the server's last database to themselves. Their names are a released format.

use std::collections::HashMap;

use colorstore::Labels;
use sidecar::engine::{Identity, OpenError, Stored};

use super::connect::{Fault, Link, within};

pub(super) const FORMAT: u32 = 1;
/// What all of them begin with. lua/upkeep.lua names those that only scripts touch.
pub(super) const PREFIX: &str = "rowhome:";
/// A hash of what [`State`] holds.
pub(super) const STATE: &str = "rowhome:state";
/// A hash from boundaries to colors.
pub(super) const LABELS: &str = "rowhome:clabel";
/// A hash of how much memory each snapshot's copies take, by the name of its set.
pub(super) const KEPT_BYTES: &str = "rowhome:kept:bytes";
/// A key's time to live on the server ends this many milliseconds after its deadline, which is some 127,000 years.
pub(super) const SHIFT: u64 = 4_000_000_000_000_000;

pub(super) const UPKEEP: &str =
    concat!(include_str!("lua/deadlines.lua"), include_str!("lua/chores.lua"), include_str!("lua/upkeep.lua"));

/// A sorted set of a database's keys by their deadlines.
pub(super) fn deadlines(database: u32) -> String {
    format!("{PREFIX}deadlines:{database}")
}

/// A set of the keys that have changed since a snapshot, as `DATABASE:NAME`. With `:` and such a member appended, it
/// names the copy of what that key held.
pub(super) fn kept(snapshot: &str) -> String {
    format!("{PREFIX}kept:{snapshot}")
}

pub(super) fn spell(applied: &[u64]) -> String {
    Vec::from_iter(applied.iter().map(u64::to_string)).join(" ")
}

pub(super) struct State(HashMap<String, String>);

impl State {
    pub async fn read(link: &Link, side: u32) -> Result<Self, Fault> {
        link.ask_in(side, ("hgetall", STATE)).await.map(Self)
    }

    /// `format`, `region`, `log_id` and `applied`; `kind` and `evicted` as they were at first; `life`, which fences
    /// off an earlier one; `damage`, if the data cannot be trusted; and `census`, once its policy has been to evict.
    pub fn field(&self, name: &str) -> &str {
        self.0.get(name).map_or("", |text| text)
    }

    pub fn check(&self, identity: Identity) -> Result<(), OpenError> {
        let number = |name| self.field(name).parse::<u64>().map_err(|_| OpenError::Unavailable("it is empty".into()));
        identity.check(number("format")? as u32, FORMAT, number("region")? as usize, number("log_id")?)
    }

    pub fn applied(&self) -> Result<Vec<u64>, Fault> {
        let numbers = self.field("applied").split(' ').map(str::parse).collect::<Result<_, _>>();
        numbers.map_err(|_| Fault(format!("{STATE} is gone or garbled")))
    }
}

/// Sets a field of the state, even while the server is out of memory.
pub(super) async fn note(link: &Link, side: u32, field: &str, value: &str) -> Result<(), Fault> {
    let script = "#!lua flags=allow-oom\nredis.call('hset', KEYS[1], ARGV[1], ARGV[2])";
    link.ask_in(side, ("eval", script, 1, STATE, field, value)).await
}

/// Whether the server has started anew with fewer keys than it had at the same position. It may have evicted them in a
/// run that no sidecar saw.
pub(super) async fn lacks_keys(link: &Link, side: u32, run: &str, state: &State) -> Result<bool, Fault> {
    // See lua/upkeep.lua.
    let [count, counted_run, applied] = Vec::from_iter(state.field("census").splitn(3, ' '))[..] else {
        return Ok(false);
    };
    if counted_run == run || applied != state.field("applied") {
        return Ok(false);
    }
    let found: u64 = link.ask(("eval", UPKEEP, 0, "count", side, "", 0)).await?;
    Ok(count.parse().is_ok_and(|count: u64| found < count))
}

pub(super) async fn labels(link: &Link, side: u32) -> Result<Labels, Fault> {
    let (mut labels, mut cursor) = (Labels::default(), Some(0));
    while let Some(page) = link.page(side, ("hscan", LABELS), &mut cursor).await? {
        for [key, color] in page.as_chunks().0 {
            let color = super::resp::number(color).ok_or_else(|| Fault(format!("{LABELS} is garbled")))?;
            labels.edit(&(key.clone(), Some(color as usize)));
        }
    }
    Ok(labels)
}

/// The state comes last, so a server that has it has all.
pub(super) async fn install(
    link: &Link,
    side: u32,
    identity: Identity,
    stored: &Stored,
    facts: &[(&str, &str)],
) -> Result<(), Fault> {
    link.ask_in::<()>(side, ("del", LABELS)).await?;
    for some in Vec::from_iter(stored.labels.boundaries()).chunks(1000) {
        link.ask_in::<()>(side, ("hset", LABELS, some)).await?;
    }
    let numbers = [("format", FORMAT.into()), ("region", identity.region as u64), ("log_id", identity.log_id)];
    link.run(within(side).cmd("hset").arg((STATE, &numbers, facts, "applied", spell(&stored.applied)))).await
}
