//! Redis and Valkey. They have no rollback and no triggers, so what is logged is the command, in a form that gives the
//! same result wherever and whenever it runs, and only the applier writes.
//!
//! No key expires by the server's clock. Its deadline is kept as its time to live, shifted far into the future, and an
//! entry removes it by the entry's own time.

mod access;
mod block;
mod claims;
mod commands;
mod connect;
mod describe;
mod keys;
mod lifecycle;
mod limit;
mod locks;
mod payload;
mod prepare;
mod program;
pub mod resp;
mod script;
mod server;
mod settings;
mod side;
mod waiters;
mod writer;

pub use block::{Block, Form, Key, Step};
pub use claims::Claim;
pub use commands::{Command, Control, Kind};
pub use connect::{Backend, Fault};
pub use keys::{database_need, scope};
pub use locks::{Held, Locks};
pub use prepare::Prepared;
pub use script::wrapping_bytes;
pub use server::{Redis, Ticket};
pub use waiters::Waiter;
