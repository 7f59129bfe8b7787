//! The server's connections: how many the sidecar needs, and whether another sidecar has some.

use std::hash::{BuildHasher, RandomState};
use std::sync::LazyLock;

use super::super::connect::{Fault, Link};

pub(crate) const SNAPSHOTS_MAX: usize = 3;
/// The applier's, the shared one, those of the snapshots and of their clearing up, and two for an operator.
const OWN_CONNECTIONS: usize = 2 + 2 * SNAPSHOTS_MAX + 2;
const APPLIER_MARK: &str = "rowhome-applier-";

/// What this process calls its applier's connection.
pub(crate) static APPLIER_NAME: LazyLock<String> =
    LazyLock::new(|| format!("{APPLIER_MARK}{:016x}", RandomState::new().hash_one(())));

pub(super) fn for_clients(maxclients: usize) -> usize {
    maxclients.saturating_sub(OWN_CONNECTIONS).max(1)
}

/// Looks for another process's applier. That of the first release has no name, stays in the side tables' database,
/// and is either in a transaction or has just read its fence.
pub(super) async fn is_served(link: &Link, side: u32) -> Result<bool, Fault> {
    let (clients, side): (Vec<u8>, _) = (link.ask(("client", "list", "type", "normal")).await?, side.to_string());
    let is_applier = |line: &str| {
        let field = |name: &str| line.split(' ').find_map(|it| it.strip_prefix(name)).unwrap_or_default();
        let is_at_work = ["hmget", "watch", "exec"].contains(&field("cmd=")) || field("multi=") != "-1";
        field("db=") == side
            && match field("name=") {
                "" => is_at_work,
                name => name.starts_with(APPLIER_MARK) && name != *APPLIER_NAME,
            }
    };
    Ok(String::from_utf8_lossy(&clients).lines().any(is_applier))
}
