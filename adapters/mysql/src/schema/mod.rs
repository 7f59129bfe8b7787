//! Schema changes. They cannot be rolled back, so each is rehearsed, logged and then run.
//!
//! The client runs its statement on copies in a scratch database, with its own privileges and settings. If that works,
//! the statement is logged. A plain index needs no rehearsal, and a plain new table is tried in place.
//!
//! Applying the entry commits it as an intent, which every region then carries out aside while the tables that it
//! concerns are closed. An intent that a crash cut off is finished before the database serves again.

mod definition;
mod engines;
mod execute;
mod grants;
mod holders;
mod in_place;
mod plain_index;
mod rehearsal;
mod replay;
mod rows;
mod sorting;
mod text;
mod verdict;

pub(super) use definition::{creation, creation_of_sequence};
pub use engines::to_innodb;
pub(super) use execute::{recording, recover, run_statement, start};
pub use grants::SHOW_GRANTS;
pub(super) use grants::account;
pub use in_place::NewTable;
pub(super) use in_place::undo as undo_new_table;
pub use plain_index::PlainIndex;
pub use rehearsal::Stage;
pub use text::{Context, SHOW_VARIABLES, Variables, read_context};
pub use verdict::Verdict;
