//! Real servers, sidecars and delayed links on loopback, for `rowhome demo` and the tests.
//!
//! Guarantees: it listens and connects on loopback only, and every process that it starts ends when its handle is
//! dropped or this process dies.

mod cluster;
mod link;
mod mysql;
mod postgres;
mod process;
mod redis;
mod server;
mod template;

pub use cluster::{Cluster, REGIONS, Site};
pub use link::Link;
pub use mysql::{Mysql, mysql_options};
pub use postgres::{Postgres, connect, tool};
pub use process::{Process, free_port, last_lines, wait_until};
pub use server::{ADMIN, APP, Server, make_home};
pub use template::keep_templates_in;

pub use self::redis::{Redis, connect_redis};
