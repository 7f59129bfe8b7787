//! One region's whole protocol as a state machine: consensus and the color store, joined by the commit, by reads and by
//! delivery. It knows no engine.
//!
//! It does no I/O, so the sidecar and the simulator run the same code. A **driver** gives the [`Core`] its inputs, then
//! calls [`Core::flush`] and carries out the [`Effects`].
//!
//! Guarantees, to a driver that does as it is told:
//! - A transaction is one entry, proposed only while it holds its pins. It is told to commit in its database only once
//!   the log has it, and to roll back only if the log never will.
//! - A fresh read runs only once the database has all that was acknowledged before it began.
//! - Each committed entry is delivered once, after all that it depends on.
//!
//! A driver's call out of turn is an assertion. Nothing that a peer sends is.

mod commit;
mod core;
mod delivery;
mod entry;
mod features;
mod placement;
mod reads;
mod upkeep;

pub use self::commit::{Part, Path, Seal, Step};
pub use self::core::{Core, Effects, Event};
pub use self::delivery::{Batch, Due, EntryId, Recovered};
pub use self::entry::{Entry, Staging};
pub use self::features::Features;
pub use self::reads::Freshness;

const _: () = assert!(consensus::COLORS == colorstore::STRIDE, "each color has one stripe of generated ids");

/// Logs one step in the life of the transaction with this marker, which every region knows it by.
#[macro_export]
macro_rules! follow {
    ($marker:expr, $($words:tt)+) => {
        tracing::debug!(target: "rowhome::txn", txn = format_args!("{:016x}", $marker), $($words)+)
    };
}
