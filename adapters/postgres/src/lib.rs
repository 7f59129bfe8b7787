//! Stock PostgreSQL, 15 or later.
//!
//! The `sql` folder is what the sidecar installs in the database. The proxy runs [`calls`] on clients' connections;
//! [`Postgres`] holds the sidecar's own.

mod calls;
mod catalog;
mod changes;
mod client;
mod connect;
mod install;
mod keys;
mod lifecycle;
mod netting;
mod notifications;
mod rows;
mod seal;
mod server;
mod shared;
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
