//! Gets whoever keeps one of the server's own locks from a logged schema change out of its way.
//!
//! The server does not tell who that is. So first those go who may be, and in the end all who could.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use sidecar::engine::ConnectionId;

use crate::changes::SchemaChange;
use crate::connect::Fault;
use crate::gate::{Bar, Bars};
use crate::server::Shared;
use crate::statement::Tokens;
use crate::{Catalog, Name, Version};

const LOOK_GAP: Duration = Duration::from_millis(200);
/// The gate knows a transaction's locks only as far as its statements could be read.
const ROUNDS_BEFORE_ALL_GO: u32 = 5;
const BACKUP_STATES: [&str; 3] = ["waiting for backup lock", "waiting for global read lock", "waiting for commit lock"];

#[derive(PartialEq)]
enum Holder {
    Transaction,
    Backup,
}

/// The tables that a definition's foreign keys name, where `database` is that of the table which has them.
pub(super) fn named_parents(tokens: &Tokens, database: &str) -> impl Iterator<Item = Option<Name>> {
    let paths = (0..tokens.count()).filter(|at| tokens.is(*at, "references")).map(|at| tokens.path(at + 1).0);
    paths.map(|path| Name::of(&path, database, tokens.dialect.version))
}

/// Its objects, and the tables that the server locks with them for their foreign keys, old or new.
fn locked(change: &SchemaChange, catalog: &Catalog, version: Version) -> Bars {
    let tables = change.objects.iter().filter_map(|name| catalog.tables.get(name));
    let parents = tables.flat_map(|table| table.parents.iter().map(|key| &key.parent));
    let children = change.objects.iter().flat_map(|name| catalog.children(name)).map(|(child, _)| &child.name);
    let tokens = change.tokens(version);
    let named = change.objects.iter().flat_map(|object| named_parents(&tokens, &object.database)).flatten();
    change.objects.iter().chain(parents).chain(children).cloned().chain(named).map(|name| (name, Bar::All)).collect()
}

/// What one of these connections waits for, a moment from now.
async fn holder(shared: &Shared, connections: [ConnectionId; 2]) -> Result<Option<Holder>, Fault> {
    tokio::time::sleep(LOOK_GAP).await;
    let states = shared.reserve.errands.lend().await?.states().await?;
    let mut own = connections.iter().filter_map(|connection| states.get(connection));
    if let Some(state) = own.find(|state| state.starts_with("waiting for") && state.ends_with("lock")) {
        return Ok(Some(if BACKUP_STATES.contains(&&state[..]) { Holder::Backup } else { Holder::Transaction }));
    }
    // MariaDB locks a table's children inside InnoDB, and no state shows that wait.
    let waits = shared.waits.ask().await?;
    Ok(waits.iter().any(|(waiter, _)| connections.contains(waiter)).then_some(Holder::Transaction))
}

pub(super) async fn clear_way(
    shared: &Shared,
    connections: [ConnectionId; 2],
    change: &SchemaChange,
    version: Version,
) -> Result<Infallible, Fault> {
    loop {
        let Some(first) = holder(shared, connections).await? else { continue };
        let (began, table) = (Instant::now(), change.objects.first().map_or("accounts".into(), Name::to_string));
        let mut round = began;
        while holder(shared, connections).await?.as_ref() == Some(&first) {
            if round.elapsed() <= shared.patience {
                continue;
            } else if first == Holder::Backup {
                tracing::warn!("a schema change of {table} waits until a backup gives up its lock");
            } else {
                tracing::warn!(
                    "a schema change waits for an open transaction on {table}; one that bypasses the proxy must end by itself"
                );
                shared.held_up.notify_waiters();
                shared.gate.evict(&locked(change, &shared.catalog(), version), round);
                if began.elapsed() > shared.patience * ROUNDS_BEFORE_ALL_GO {
                    shared.gate.evict_all(began);
                }
            }
            round = Instant::now();
        }
    }
}
