//! rowhome on stock MariaDB 10.11 or later, and MySQL 8, with InnoDB. [`Backend`] is the way in.
//!
//! A client's transaction runs inside XA, where nothing but the proxy can commit it. Triggers note which rows it
//! wrote, and the sidecar reads those on a connection of its own, so the client's session shows no trace of it.
//! `client` speaks the wire protocol, and runs `calls` on each client's connection. `Mysql` holds the sidecar's own.
//!
//! Guarantees, beside those of [`sidecar::engine`]:
//! - A write that does not come through the sidecar is refused by a trigger.
//! - A value is read whole, or its transaction is refused.
//! - A schema change cannot be rolled back, so it is rehearsed before it is logged.

mod accounts;
mod calls;
mod capture;
mod catalog;
mod changes;
mod client;
mod connect;
mod describe;
mod disguise;
mod flushing;
mod gate;
mod ids;
mod install;
mod json;
mod lifecycle;
mod packing;
mod pattern;
mod pieces;
mod pool;
mod reserve;
mod rows;
mod safety;
mod schema;
mod scouting;
mod sequences;
mod server;
mod statement;
mod values;
mod waits;
mod writer;

use capture::{Cursor, Drain, Trouble};
use catalog::{Catalog, Name};
pub use client::fuzz;
pub use connect::{Backend, Flavor};
use connect::{Fault, Row, Version};
use scouting::{Shadow, Sightings};
use server::Mysql;
pub use values::weight;

/// Where the side tables are.
const SIDE_DATABASE: &str = "rowhome";
/// What the databases begin with in which schema changes are rehearsed.
const SCRATCH_PREFIX: &str = "rowhome_rehearsal_";

fn is_internal(database: &str) -> bool {
    database == SIDE_DATABASE || database.starts_with(SCRATCH_PREFIX)
}

fn is_system(database: &str) -> bool {
    ["mysql", "sys", "information_schema", "performance_schema"].iter().any(|it| it.eq_ignore_ascii_case(database))
}

/// Runs work on this many bytes. If that takes long, the thread's other tasks move on meanwhile.
fn weighing<T>(bytes: usize, work: impl FnOnce() -> T) -> T {
    use tokio::runtime::Handle;
    use tokio::runtime::RuntimeFlavor::MultiThread;
    let moves = bytes > 4 << 20 && Handle::try_current().is_ok_and(|runtime| runtime.runtime_flavor() == MultiThread);
    if moves { tokio::task::block_in_place(work) } else { work() }
}
