//! What the `rowhome` command does: it reads the settings, chooses the engine, and runs a sidecar or speaks to one.
//!
//! Guarantees:
//! - A setting that is wrong is refused before anything starts, by its key and with a fix.
//! - No secret is printed.

pub mod commands;
pub mod config;
pub mod demo;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
