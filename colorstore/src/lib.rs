//! Which region may write which key: labels, pins, handover, deadlocks and placement. State machines without I/O, which
//! know nothing of sockets or SQL.
//!
//! Guarantees:
//! - Every key has exactly one color, and only that color's leader changes it, by an entry in its own log.
//! - A key is pinned only in the region of its color, and is never proposed for recoloring while another
//!   transaction pins it.
//! - Waiting requests are served oldest first. A cycle of waits loses one victim; a cycle that is only queue order
//!   loses none.
//! - A venture stands only if no other region's entry on its keys was applied between its watch and their arrival.
//! - Placement only chooses among recolorings that these allow, and makes no request wait for a key that it does not need.

mod compact;
mod deadlock;
mod interval;
mod key;
mod labels;
mod message;
mod need_set;
mod pins;
pub mod placement;
mod sparse;
mod store;

pub use key::{KeyRange, Lane, Need, SPACE_BYTES, STRIDE, Sight, TableId, is_row, is_schema, table_of};
pub use labels::{LabelEdit, Labels};
pub use message::{Note, Reason, Recoloring, Report, TxnId, Usage};
pub use need_set::NeedSet;
pub use store::{Action, Answer, Patience, PinMark, Stamp, Store};

/// A region's number, which is also that of its color.
pub type Color = usize;

/// A reading of one process's monotonic clock.
pub type Time = std::time::Duration;
