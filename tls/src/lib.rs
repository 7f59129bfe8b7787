//! TLS for clients, peers and databases. Knows no protocol that runs inside it.
//!
//! Guarantees:
//! - A certificate is always verified: there is no mode that only encrypts.
//! - Each new connection uses the files as they are then. If they cannot be read, the last good ones stay in use.

mod credentials;
mod derived;
mod stream;

pub use credentials::{Acceptor, Connector, Files};
pub use derived::{DERIVED_NAME, derive};
pub use stream::Stream;
