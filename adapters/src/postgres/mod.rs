//! Stock PostgreSQL, 15 or later.
//!
//! The `sql` folder is what the sidecar installs in the database. The proxy runs [`calls`] on clients' connections;
//! [`Postgres`] holds the sidecar's own.

pub mod calls;
mod catalog;
mod changes;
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
pub mod statement;
mod writer;

pub use crate::Keys;
pub use catalog::{Catalog, Scope};
pub use connect::Backend;
pub use seal::Drain;
pub use server::{Postgres, Shadow};
