//! What the tests share: the seeded simulator of the protocol.

pub mod simulator;
