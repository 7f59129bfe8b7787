//! What the sidecar asks of an engine's database, and the words that they share. Nothing here knows of Raft.
//!
//! Each engine guarantees:
//! - The database's own triggers say what was written. Reading SQL only predicts it.
//! - A transaction's changes, applied to a database with the same rows, give the same rows bit for bit. A row that is
//!   not as expected is an error, never skipped.
//! - Where there are no triggers, a command names its keys, and is logged in a form that has one result everywhere.
//! - Changes commit together with the record of having applied them.

mod database;
mod failure;
pub mod keys;
pub mod legend;
pub mod lifecycle;
mod operator;
pub mod outline;
mod pace;
pub mod requirement;

pub use database::{
    ApplyError, Changes, ConnectionId, Database, Identity, OpenError, Progress, RowKeys, Stored, Strategy, Unfinished,
    Writer,
};
pub use failure::Failure;
pub use keys::{Keys, Purpose};
pub use legend::Legend;
pub use lifecycle::{Finding, Found, GiveUp, Pieces, Server, Snapshot};
pub use operator::{Order, View};
pub use outline::{Outline, Outlined};
pub use pace::Pace;
pub use protocol::Features;
pub use requirement::{Basis, Part, Plan, Refusal, Requirements, RowWait, Sealed, region_key, rules_key, serial_key};
