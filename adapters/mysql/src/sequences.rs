//! MariaDB's sequences. Each is a key, which a statement holds while it may draw.
//!
//! The server reserves values in blocks, outside any transaction. Before a client sees a value of a new block, the end of
//! that block is logged, and the other regions move their own sequences past it.

use colorstore::{Lane, Need};
use parking_lot::Mutex;

use crate::Name;
use crate::connect::{Fault, Link};

#[derive(Debug, Default, serde::Serialize, serde::Deserialize)]
pub struct Sequence {
    /// What this region has last logged of it. The values before that are known to be its own to give.
    #[serde(skip)]
    pub logged: Mutex<Option<Position>>,
}

/// The arguments of SETVAL.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Position {
    #[prost(message, required, tag = 1)]
    pub sequence: Name,
    /// In decimal.
    #[prost(string, tag = 2)]
    pub value: String,
    #[prost(bool, tag = 3)]
    pub is_used: bool,
    #[prost(uint64, tag = 4)]
    pub round: u64,
}

/// A statement changes no row under it, so local ones do not wait for each other.
pub fn key(sequence: &Name) -> Need {
    Need::share(Lane::Plain.range(&[&sequence.space()[..], &[0, 0, 0, 1]].concat()))
}

impl Position {
    pub(crate) async fn read(link: &mut Link, sequence: &Name) -> Result<Self, Fault> {
        let sql = format!(
            "select least(greatest(next_not_cached_value, minimum_value), maximum_value),
            next_not_cached_value not between minimum_value and maximum_value, cycle_count from {}",
            sequence.quoted()
        );
        let row = link.row(sql).await?;
        let (is_used, round) = (row.bytes(1) == b"1", row.number(2).unwrap_or(0));
        Ok(Self { sequence: sequence.clone(), value: row.text(0), is_used, round })
    }

    /// It only moves a sequence on, so it may be run twice.
    pub fn sql(&self) -> String {
        let (value, is_used) = (self.value.parse::<i128>().unwrap_or(0), u8::from(self.is_used));
        format!("do setval({}, {value}, {is_used}, {})", self.sequence.quoted(), self.round)
    }
}
