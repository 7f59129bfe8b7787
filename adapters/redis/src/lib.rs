//! rowhome on Redis and Valkey. [`Backend`] is the way in. They have no rollback and no triggers, so what is logged is
//! the command, and only the applier writes.
//!
//! Guarantees, beside those of [`sidecar::engine`]:
//! - A logged command gives the same result wherever and whenever it runs. One that is not known to do so is refused.
//! - No key expires by the server's clock. Its deadline is kept as its time to live, shifted far into the future, and an
//!   entry removes it by the entry's own time.
//! - No server evicts a key. Its limit on memory is shifted out of reach, and a region that is full logs removals.

mod access;
mod block;
mod claims;
mod client;
mod commands;
mod connect;
mod describe;
mod eviction;
mod keys;
mod lifecycle;
mod limit;
mod locks;
mod payload;
mod prepare;
mod program;
mod reach;
pub mod resp;
mod script;
mod server;
mod settings;
mod shown;
mod side;
mod waiters;
mod writer;

use block::{Block, Form, Key, Step};
pub use client::fuzz;
use commands::Control;
pub use commands::{Command, Kind};
pub use connect::Backend;
use connect::Fault;
use keys::{database_need, scope};
use locks::{Held, Locks};
use prepare::Prepared;
use script::wrapping_bytes;
use server::{Redis, Ticket};
