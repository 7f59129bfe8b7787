//! Lifts `maxmemory` for what must be written whatever the server holds, as a replica ignores it. Otherwise not even a
//! `DEL` could be applied. Clients are held to the limit before their commands are logged.

use super::connect::{Fault, Link, within};
use super::lifecycle::Facts;
use super::side;

/// The side table that holds the limit while it is lifted. A server that has started anew has its own again.
pub(super) fn note(facts: &Facts) -> String {
    format!("{}maxmemory:{}", side::PREFIX, facts.run)
}

pub(super) async fn lift(link: &Link, facts: &Facts) -> Result<(), Fault> {
    let (_, limit): (String, u64) = link.ask(("config", "get", "maxmemory")).await?;
    let mut pipeline = within(facts.side);
    pipeline.cmd("config").arg(("set", "maxmemory", 0)).ignore().cmd("set").arg((note(facts), limit)).ignore();
    if limit == 0 { Ok(()) } else { link.run(&pipeline).await }
}

/// Also after a sidecar that died while the limit was lifted. One that an operator has set since stays.
pub(super) async fn put_back(link: &Link, facts: &Facts) -> Result<(), Fault> {
    let Some(limit) = link.ask_in::<Option<u64>>(facts.side, ("get", note(facts))).await? else { return Ok(()) };
    if link.ask::<(String, u64)>(("config", "get", "maxmemory")).await?.1 == 0 {
        link.ask::<()>(("config", "set", "maxmemory", limit)).await?;
    }
    link.ask_in(facts.side, ("del", note(facts))).await
}
