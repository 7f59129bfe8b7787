//! What rowhome knows about each database engine: its catalog, its statements, capture, apply and the side table.
//! Knows nothing of Raft.
//!
//! Guarantees:
//! - The database's own triggers say what was written. Reading SQL only predicts it.
//! - A transaction's changes, applied to a database with the same rows, give the same rows bit for bit. A row that is
//!   not as expected is an error, never skipped.
//! - Redis has no triggers. There a command names its keys, and is logged in a form that has one result everywhere.
//! - Changes commit together with the record of having applied them.

mod database;
mod keys;
mod legend;
mod lifecycle;
pub mod mysql;
mod operator;
mod outline;
mod pace;
pub mod postgres;
pub mod redis;
mod requirement;

pub use database::{
    ApplyError, Changes, ConnectionId, Database, Identity, OpenError, Progress, RowKeys, Stored, Strategy, Unfinished,
    Writer,
};
pub use keys::{Keys, Purpose};
pub use legend::Legend;
pub use lifecycle::{Finding, Found, GiveUp, Pieces, Server, Snapshot};
pub use operator::{Order, View};
pub use outline::{Outline, Outlined};
pub use pace::Pace;
pub use protocol::Features;
pub use requirement::{Basis, Part, Plan, Refusal, Requirements, RowWait, Sealed, region_key, rules_key, serial_key};
