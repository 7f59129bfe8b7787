//! What the tests share: clusters of real servers, with one plain server beside them for the right answer.

pub mod cluster;
pub mod history;
