//! A committed transaction's notes show that this database has its entry. Once the applied position covers that
//! entry, they are swept away.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use parking_lot::Mutex;

use crate::connect::{Fault, Link};

const SWEEP_GAP: Duration = Duration::from_millis(250);
const ROWS_PER_SWEEP: usize = 1000;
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
                if let Err(fault) = sweep(link, some).await {
                    return fault;
                }
            }
            tokio::time::sleep(SWEEP_GAP).await;
            if let Err(fault) = link.run("do 0").await {
                return fault;
            }
        }
    }
}

/// Deletes row by row, since a range would wait for the open transaction whose notes come next.
pub async fn sweep(link: &mut Link, transactions: &[Notes]) -> Result<(), Fault> {
    let mut ranges =
        BTreeMap::from_iter(transactions.iter().map(|notes| ((notes.connection, notes.first), notes.last)));
    while !ranges.is_empty() {
        let range = |((connection, first), last)| format!("connection = {connection} and n between {first} and {last}");
        let within: Vec<_> = ranges.clone().into_iter().map(range).collect();
        let sql = format!(
            "select connection, n from rowhome.capture force index (primary) where {} order by 1, 2 limit {ROWS_PER_SWEEP}",
            within.join(" or ")
        );
        let rows = link.rows(sql).await?;
        let mut numbers = BTreeMap::<_, Vec<_>>::new();
        rows.iter().for_each(|row| numbers.entry(row.text(0)).or_default().push(row.text(1)));
        let points: Vec<_> = numbers
            .iter()
            .map(|(id, numbers)| format!("connection = {id} and n in ({})", numbers.join(", ")))
            .collect();
        let Some(last) = rows.last() else { break };
        link.run(format!(
            "delete rowhome.capture from rowhome.capture force index (primary) where {}",
            points.join(" or ")
        ))
        .await?;
        // The next read begins where this one ended, so as not to walk over deleted rows.
        let reached: (u32, u64) = (last.number(0).unwrap_or(0), last.number(1).unwrap_or(0));
        let rest = ranges.into_iter().filter(|((connection, _), last)| (*connection, *last) > reached);
        ranges = rest.map(|(start, last)| (start.max(reached), last)).collect();
    }
    Ok(())
}
