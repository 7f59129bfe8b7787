//! What the tests share: the seeded simulator of the protocol, and clusters of real servers with one plain server
//! beside them for the right answer.

pub mod cluster;
pub mod history;
pub mod simulator;
