//! The sidecar: wire protocols, the transaction path, the applier and the admin server. Knows no engine's SQL.
//!
//! Guarantees:
//! - A transaction that writes commits in its database only after its entry is committed in the log, and is
//!   acknowledged only once every fresh read will see it.
//! - A client is never told "rolled back" of a transaction that the log may have.
//! - A client's bad input ends its own statement or connection, and nothing else.

mod admin;
mod applier;
pub mod commands;
pub mod config;
mod control;
pub mod demo;
mod engine;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod keeper;
mod listen;
mod metrics;
mod mysql;
mod postgres;
mod redis;
pub mod region;
mod shapes;
pub mod sidecar;
mod status;
mod transaction;
mod verify;
