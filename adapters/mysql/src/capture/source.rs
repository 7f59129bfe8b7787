//! Gives a transaction's notes so that all on one row come one after the other. It keeps no connection between reads.

use std::collections::VecDeque;

use mysql_async::prelude::Queryable;
use sidecar::engine::Refusal;

use super::{Cursor, NOTES_PER_READ, Trouble};
use crate::Row;
use crate::connect::{Fault, Link};
use crate::reserve::Reserve;

/// Locators of tables with no identity are whole rows, so they can be large.
const READ_BYTES_GOAL: usize = 1 << 20;
/// The sidecar keeps eight bytes for each.
const NOTES_MAX: usize = 100_000_000;
const COLUMNS: &str = "tbl, needs, n, marker, kind, place";
const RUN_MIN: usize = 8;
/// Of [`first_read`].
pub const CONNECTION_COLUMN: usize = 7;

pub struct Source {
    cursor: Cursor,
    read: VecDeque<Row>,
    /// The numbers of the notes that each later read gives. Nothing before the first.
    unread: Option<VecDeque<Vec<u64>>>,
}

fn own(cursor: Cursor) -> String {
    format!("connection = {} and n > {}", cursor.connection, cursor.committed)
}

/// The notes of these transactions, if they are few and short.
pub fn first_read(cursors: impl Iterator<Item = Cursor>) -> String {
    let short = format!("if(length(locator) < {}, locator, null)", READ_BYTES_GOAL / NOTES_PER_READ);
    let wanted = Vec::from_iter(cursors.map(own)).join(" or ");
    format!(
        "select {COLUMNS}, {short}, connection from rowhome.capture force index (primary) where {wanted} limit {NOTES_PER_READ}"
    )
}

/// A condition for the notes of these numbers. The server reads a run of them far faster as a range.
fn among(mut numbers: Vec<u64>) -> String {
    let (mut terms, mut singles) = (Vec::new(), Vec::new());
    numbers.sort_unstable();
    for run in numbers.chunk_by(|one, next| next - one == 1) {
        match run {
            [first, .., last] if run.len() >= RUN_MIN => terms.push(format!("n between {first} and {last}")),
            _ => singles.extend(run.iter().map(u64::to_string)),
        }
    }
    terms.extend((!singles.is_empty()).then(|| format!("n in ({})", singles.join(", "))));
    terms.join(" or ")
}

async fn sorted(link: &mut Link, own: &str) -> Result<VecDeque<Vec<u64>>, Trouble> {
    let was_spoiled = std::mem::replace(&mut link.is_spoiled, true);
    let sql = format!("select n, length(locator) {own} order by tbl, place");
    let mut result = link.connection.query_iter(sql).await.map_err(Fault::from)?;
    let (mut reads, mut bytes, mut count) = (VecDeque::<Vec<_>>::new(), 0, 0);
    while let Some(note) = result.next().await.map_err(Fault::from)?.map(Row::from) {
        if reads.back().is_none_or(|read| read.len() >= NOTES_PER_READ || bytes >= READ_BYTES_GOAL) {
            reads.push_back(Vec::new());
            bytes = 0;
        }
        reads.back_mut().into_iter().for_each(|read| read.extend(note.number::<u64>(0)));
        (bytes, count) = (bytes + note.number(1).unwrap_or(0), count + 1);
        if count > NOTES_MAX {
            let reason = format!("this transaction has written rows more than {NOTES_MAX} times");
            return Err(Trouble::Refused(Refusal::new(reason, "Split it into smaller transactions.")));
        }
    }
    link.is_spoiled = was_spoiled;
    Ok(reads)
}

impl Source {
    pub fn new(cursor: Cursor) -> Self {
        Self { cursor, read: VecDeque::new(), unread: None }
    }

    fn take(&mut self, mut notes: Vec<Row>) {
        notes.sort_by(|one, other| (one.bytes(0), one.bytes(5)).cmp(&(other.bytes(0), other.bytes(5))));
        self.read = notes.into();
    }

    /// Takes what [`first_read`] gave.
    pub async fn begin_with(&mut self, notes: Vec<Row>, reserve: &Reserve) -> Result<(), Trouble> {
        self.unread = Some(self.open(notes, reserve).await?);
        Ok(())
    }

    async fn open(&mut self, notes: Vec<Row>, reserve: &Reserve) -> Result<VecDeque<Vec<u64>>, Trouble> {
        if notes.len() < NOTES_PER_READ && notes.iter().all(|note| note.get(6).is_some()) {
            self.take(notes);
            return Ok(VecDeque::new());
        }
        let _turn = if notes.len() < NOTES_PER_READ { None } else { reserve.sorters.acquire().await.ok() };
        sorted(&mut *reserve.readers.lend().await?, &format!("from rowhome.capture where {}", own(self.cursor))).await
    }

    pub async fn next(&mut self, reserve: &Reserve) -> Result<Option<Row>, Trouble> {
        if self.unread.is_none() {
            let notes = reserve.readers.lend().await?.rows(first_read([self.cursor].into_iter())).await?;
            self.begin_with(notes, reserve).await?;
        }
        if self.read.is_empty()
            && let Some(numbers) = self.unread.as_mut().and_then(VecDeque::pop_front)
        {
            let sql = format!(
                "select {COLUMNS}, locator from rowhome.capture force index (primary) where connection = {} and ({})",
                self.cursor.connection,
                among(numbers.clone())
            );
            let notes = reserve.readers.lend().await?.rows(sql).await?;
            // The server has rolled the transaction back.
            if notes.len() < numbers.len() {
                return Err(Trouble::Conflict);
            }
            self.take(notes);
        }
        Ok(self.read.pop_front())
    }

    pub fn put_back(&mut self, note: Row) {
        self.read.push_front(note);
    }
}
