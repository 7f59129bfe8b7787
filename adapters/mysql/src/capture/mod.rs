//! Capture: triggers note the rows that a transaction writes in `rowhome.capture`, and the sidecar reads them there.
//!
//! The transaction holds a lock on every row that is noted. So a read of uncommitted data gives its own version of
//! the row, and an ordinary read gives the version before it.

pub mod cascade;
mod drain;
mod escapes;
mod forecast;
mod forms;
pub mod keys;
pub mod markers;
mod page;
mod party;
mod source;
mod trial;
pub mod triggers;

pub use drain::Drain;
pub use forecast::Forecast;
pub use party::Parties;
use sidecar::engine::keys::Users;
use sidecar::engine::{Basis, ConnectionId, Refusal, Requirements};

use super::connect::{TOO_LARGE, UNFIT};
use super::{Fault, Mysql};

const NOTES_PER_READ: usize = 1000;

/// A row was written, or may have been.
const WRITTEN: char = 'w';
/// A cascade was about to reach this row, or had. In a table with no identity, such rows are counted.
const CASCADED: char = 'c';
/// In a table with no identity: there is one more, or one less, of this image.
const ADDED: char = '+';
const REMOVED: char = '-';

/// How far a connection's notes have been read. Their numbers rise.
#[derive(Clone, Copy, Debug)]
pub struct Cursor {
    connection: u32,
    /// Those up to here are of earlier transactions.
    committed: u64,
    probed: u64,
}

impl Cursor {
    pub fn new(connection: ConnectionId) -> Self {
        Self { connection: connection as u32, committed: 0, probed: 0 }
    }
}

/// Why a transaction's changes cannot be had.
#[derive(Debug)]
pub enum Trouble {
    Fault(Fault),
    Refused(Refusal),
    /// Another transaction got in the way. The same again may work.
    Conflict,
}

impl From<Fault> for Trouble {
    fn from(fault: Fault) -> Self {
        match fault.code {
            Some(TOO_LARGE | UNFIT) => Self::Refused(Refusal::new(fault.message, "Store a shorter or plainer value.")),
            _ => Self::Fault(fault),
        }
    }
}

fn damaged() -> Trouble {
    Trouble::Refused(Refusal::new(
        "what this transaction wrote could not be captured",
        "Leave the sidecar's variables and triggers alone.",
    ))
}

impl Mysql {
    /// What a write to this table needs, beside its rows. The schema must not have changed elsewhere since it began.
    fn share_of(&self, space: &[u8]) -> impl Iterator<Item = (Basis, colorstore::Need)> {
        self.keys().table(space, Users::Writers, false).into_iter().map(|(_, need)| (Basis::Check, need))
    }

    /// What the writes since the last probe need.
    pub async fn probe(&self, cursor: &mut Cursor) -> Result<Requirements, Fault> {
        let mut requirements = Requirements::default();
        loop {
            let Cursor { connection, probed, .. } = *cursor;
            let sql = format!(
                "select tbl, needs, n from rowhome.capture where connection = {connection} and n > {probed}
                order by n limit {NOTES_PER_READ}"
            );
            let notes = self.shared.reserve.readers.lend().await?.rows(sql).await?;
            let catalog = self.catalog();
            for of_table in notes.chunk_by(|one, other| one.bytes(0) == other.bytes(0)) {
                let space = of_table[0].bytes(0);
                let has_children = catalog.table_of_space(space).is_none_or(|it| keys::has_children(it, &catalog));
                requirements.extend(self.share_of(space));
                requirements
                    .extend(of_table.iter().flat_map(|note| keys::of_note(self.keys(), note.bytes(1), has_children)));
            }
            cursor.probed = notes.last().and_then(|note| note.number(2)).unwrap_or(probed);
            if notes.len() < NOTES_PER_READ {
                return Ok(requirements);
            }
        }
    }
}
