//! A sidecar for any engine: it hosts one region, runs its clients' transactions, and applies the logs to its database.
//! It knows no engine. Each implements [`host::Engine`] and the traits of [`engine`], in a crate of its own.
//!
//! Guarantees:
//! - A transaction that writes commits in its database only after its entry is committed in the log, and is
//!   acknowledged only once every fresh read will see it.
//! - A client is never told "rolled back" of a transaction that the log may have.
//! - A client's bad input ends its own statement or connection, and nothing else.
//!
//! Each module uses only those that are listed before it.

pub mod engine;

pub mod settings;

pub mod shapes;

mod metrics;

pub mod region;

pub mod transaction;

pub mod applier;

pub mod status;

pub mod control;

pub mod verify;

mod listen;

mod admin;

pub mod host;

#[cfg(test)]
mod tests;
