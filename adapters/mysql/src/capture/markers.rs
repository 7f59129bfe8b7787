//! A committed transaction's notes show that this database has its entry. Once the applied position covers that
//! entry, they are swept away.

use std::collections::HashMap;
use std::time::Duration;

use parking_lot::Mutex;

use crate::catalog::deletion;
use crate::connect::{Fault, Link};

const SWEEP_GAP: Duration = Duration::from_millis(250);
const ROWS_PER_SWEEP: u64 = 5000;
const TRANSACTIONS_PER_SWEEP: usize = 500;

/// Where one transaction's notes are.
#[derive(Clone, Copy, Debug)]
pub struct Notes {
    connection: u32,
    first: u64,
    pub last: u64,
}

impl Notes {
    pub fn new(connection: u32, number: u64) -> Self {
        Self { connection, first: number, last: number }
    }

    pub fn include(&mut self, number: u64) {
        (self.first, self.last) = (self.first.min(number), self.last.max(number));
    }
}

/// Markers that no client's transaction made stand under a connection id that none has.
pub fn insert_bare(markers: &[u64]) -> String {
    let rows: Vec<_> = markers.iter().map(|marker| format!("(0, {marker}, {marker}, '', '', '', '', '')")).collect();
    format!("insert ignore into rowhome.capture values {}", rows.join(", "))
}

#[derive(Default)]
struct State {
    kept: HashMap<u64, Notes>,
    /// From earlier lives. Some were passed and not yet swept, and will not be passed again.
    inherited: Vec<u64>,
    garbage: Vec<Notes>,
}

pub struct Markers(Mutex<State>);

impl Markers {
    pub fn new(inherited: Vec<u64>) -> Self {
        Self(Mutex::new(State { inherited, ..State::default() }))
    }

    /// Notes with no marker are of a transaction that changed nothing.
    pub fn add(&self, marker: Option<u64>, notes: Notes) {
        let mut state = self.0.lock();
        match marker {
            Some(marker) => drop(state.kept.insert(marker, notes)),
            None => state.garbage.push(notes),
        }
    }

    /// The database has committed a position that covers these.
    pub fn pass(&self, markers: &[u64]) {
        let state = &mut *self.0.lock();
        for notes in markers.iter().filter_map(|marker| state.kept.remove(marker)) {
            state.garbage.push(notes);
            // An entry of this life comes after all those of earlier lives.
            state.garbage.extend(state.inherited.drain(..).map(|marker| Notes::new(0, marker)));
        }
    }

    /// Runs until the connection fails, which it also notices while idle.
    pub async fn keep_sweeping(&self, link: &mut Link) -> Fault {
        loop {
            let garbage = std::mem::take(&mut self.0.lock().garbage);
            for some in garbage.chunks(TRANSACTIONS_PER_SWEEP) {
                match sweep(link, some).await {
                    Ok(()) => {}
                    // A server that scans after all may meet an open transaction.
                    Err(fault) if fault.is_transient() => self.0.lock().garbage.extend(some),
                    Err(fault) => return fault,
                }
            }
            tokio::time::sleep(SWEEP_GAP).await;
            if let Err(fault) = link.run("do 0").await {
                return fault;
            }
        }
    }
}

/// Both ends of each transaction's notes must be there. The server locks the row after a range too, which may be an open
/// transaction's. So a range ends before the last note, and that one is named by itself.
pub async fn sweep(link: &mut Link, transactions: &[Notes]) -> Result<(), Fault> {
    let version = link.version;
    let delete = |terms: &[String]| deletion("rowhome.capture", &terms.join(" or "), version);
    let (mut terms, mut rows_max) = (Vec::new(), 0);
    for &Notes { connection, mut first, last } in transactions {
        let range = |first, end: u64| format!("connection = {connection} and n between {first} and {}", end - 1);
        while last - first > ROWS_PER_SWEEP {
            let next = format!(
                "select n from rowhome.capture force index (primary) where {} order by n limit 1 offset {ROWS_PER_SWEEP}",
                range(first, last)
            );
            let next = link.row(next).await?.number(0).unwrap_or(last);
            link.run(delete(&[range(first, next)])).await?;
            first = next;
        }
        terms.extend((first < last).then(|| range(first, last)));
        terms.push(format!("connection = {connection} and n = {last}"));
        rows_max += last - first + 1;
        if rows_max >= ROWS_PER_SWEEP {
            link.run(delete(&std::mem::take(&mut terms))).await?;
            rows_max = 0;
        }
    }
    if terms.is_empty() { Ok(()) } else { link.run(delete(&terms)).await }
}
