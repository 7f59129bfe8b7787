//! Raft groups, one for each color, with their logs, leases and peer transport. Knows nothing of rows or SQL.
//!
//! [`Node`] decides and does no I/O: time, randomness and messages are its inputs, and sends and disk writes its
//! outputs. [`storage`] and [`transport`] carry those out for a real sidecar.
//!
//! Guarantees:
//! - A committed entry survives while a majority keeps its disks, and is delivered in every region once, after its
//!   dependencies and after what precedes it in its own log.
//! - A [`Barrier`] opens only when every entry on its tables that was acknowledgeable before it began is applied.
//! - At most one region at a time is told that it leads a color, given clock rates within 10% of each other.
//! - A member whose log was lost or rolled back votes again only for what has all that it may have promised.
//!
//! All [`COLORS`] groups always run. One whose seat is empty has a caretaker.

mod barrier;
mod convert;
mod group;
mod lease;
mod node;
mod roster;
mod scope;
pub mod storage;
pub mod transport;

pub use barrier::Barrier;
pub use node::{DOZE, Delivery, Fate, Node, Output, Position, Settings};
pub use roster::Regions;

/// Messages for the wire and the disk.
pub mod proto {
    tonic::include_proto!("rowhome.consensus");
}

/// A region's number: the place of its seat in the roster.
pub type Region = usize;

/// A Raft group's number, which is that of its home region.
pub type Color = usize;

/// One log position for each color.
pub type Vector = Vec<u64>;

/// Opaque names of what an entry writes or a read sees. Nothing stands for everything.
pub type Tables<'a> = Option<&'a [u64]>;

/// A reading of one process's monotonic clock.
pub type Time = std::time::Duration;

/// The version of the log and of the peer protocol.
pub const FORMAT: u32 = 2;

/// How many groups there are, and so the most regions.
pub const COLORS: usize = 5;
