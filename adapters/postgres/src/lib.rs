//! rowhome on stock PostgreSQL, 15 or later. [`Backend`] is the way in.
//!
//! `client` speaks the wire protocol, and runs `calls` on each client's connection. `Postgres` holds the sidecar's own
//! connections. The `sql` folder is what the sidecar installs in the database.
//!
//! Guarantees, beside those of [`sidecar::engine`]:
//! - A client gets one reply to each request, in order, and none to what the sidecar sends for itself.
//! - A write that does not come through the sidecar is refused by a trigger.
//! - A value, or code that comes with a table, is known to be safe or is tried before its transaction is logged.

mod calls;
mod catalog;
mod changes;
mod client;
mod connect;
mod databases;
mod install;
mod keys;
mod lifecycle;
mod notifications;
mod pad;
mod questions;
mod rows;
mod seal;
mod sequences;
mod server;
mod side;
mod statement;
mod writer;

use catalog::{Catalog, Scope};
pub use client::fuzz;
pub use connect::Backend;
use connect::Fault;
use seal::Drain;
use server::Postgres;
use sidecar::engine::Keys;
