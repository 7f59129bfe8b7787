//! Lifts a server's limits for what must be written whatever the server holds, as a replica ignores them. Otherwise not
//! even a `DEL` could be applied. Clients are held to the limits before their commands are logged.

use super::connect::{Fault, Link, within};
use super::eviction::budget::unshifted;
use super::lifecycle::Facts;
use super::side;

/// A setting, and the value that lifts it.
#[derive(Clone, Copy)]
pub(super) struct Limit {
    pub name: &'static str,
    pub lifted: u64,
}

pub(super) const MEMORY: Limit = Limit { name: "maxmemory", lifted: 0 };
/// Of a command, or all those of a `MULTI`.
pub(super) const QUERY: Limit = Limit { name: "client-query-buffer-limit", lifted: 1 << 40 };
/// Of one word. It changes what some commands do, so it is lifted only for a copy.
pub(super) const BULK: Limit = Limit { name: "proto-max-bulk-len", lifted: 1 << 40 };

/// What the sidecar may put around a client's words, or a key and its value.
pub(super) const MARGIN_BYTES: usize = 1 << 10;

impl Limit {
    /// The side table that holds the limit while it is lifted. A server that has started anew has its own again.
    pub fn note(self, run: &str) -> String {
        format!("{}{}:{run}", side::PREFIX, self.name)
    }

    async fn value(self, link: &Link) -> Result<u64, Fault> {
        Ok(link.ask::<(String, u64)>(("config", "get", self.name)).await?.1)
    }

    pub async fn lift(self, link: &Link, facts: &Facts) -> Result<(), Fault> {
        let (limit, mut pipeline) = (self.value(link).await?, within(facts.side));
        pipeline.cmd("config").arg(("set", self.name, self.lifted)).ignore();
        pipeline.cmd("set").arg((self.note(&facts.run), limit)).ignore();
        // One that is shifted is out of reach already.
        if limit == self.lifted || unshifted(limit) != limit { Ok(()) } else { link.run(&pipeline).await }
    }

    /// One that an operator has set since stays.
    pub async fn put_back(self, link: &Link, facts: &Facts) -> Result<(), Fault> {
        let note = self.note(&facts.run);
        let Some(limit) = link.ask_in::<Option<u64>>(facts.side, ("get", &note)).await? else { return Ok(()) };
        if self.value(link).await? == self.lifted {
            link.ask::<()>(("config", "set", self.name, limit)).await?;
        }
        link.ask_in(facts.side, ("del", note)).await
    }
}

/// All of them, also after a sidecar that died while they were lifted.
pub(super) async fn put_back(link: &Link, facts: &Facts) -> Result<(), Fault> {
    for limit in [BULK, QUERY, MEMORY] {
        limit.put_back(link, facts).await?;
    }
    Ok(())
}
