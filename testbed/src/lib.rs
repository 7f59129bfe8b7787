//! Real servers, sidecars and delayed links on loopback, for `rowhome demo` and the tests.
//!
//! Guarantees: it listens and connects on 127.0.0.1 only, and every process that it starts ends when its handle is
//! dropped or this process dies.

mod cluster;
mod link;
mod postgres;
mod process;

pub use cluster::{Cluster, REGIONS, Site};
pub use link::Link;
pub use postgres::{ADMIN, APP, Postgres, connect, tool};
pub use process::{Process, free_port, last_lines, wait_until};
