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

pub struct Source {
    cursor: Cursor,
    read: VecDeque<Row>,
    /// The numbers of the notes that each later read gives. Nothing before the first.
    unread: Option<VecDeque<Vec<u64>>>,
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

    fn own(&self) -> String {
        format!("from rowhome.capture where connection = {} and n > {}", self.cursor.connection, self.cursor.committed)
    }

    pub fn first_read(&self) -> String {
        let short = format!("if(length(locator) < {}, locator, null)", READ_BYTES_GOAL / NOTES_PER_READ);
        format!("select {COLUMNS}, {short} {} limit {NOTES_PER_READ}", self.own())
    }

    /// Takes what [`Self::first_read`] gave.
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
        sorted(&mut *reserve.readers.lend().await?, &self.own()).await
    }

    pub async fn next(&mut self, reserve: &Reserve) -> Result<Option<Row>, Trouble> {
        if self.unread.is_none() {
            let notes = reserve.readers.lend().await?.rows(self.first_read()).await?;
            self.begin_with(notes, reserve).await?;
        }
        if self.read.is_empty()
            && let Some(numbers) = self.unread.as_mut().and_then(VecDeque::pop_front)
        {
            let sql = format!(
                "select {COLUMNS}, locator from rowhome.capture force index (primary) where connection = {} and n in ({})",
                self.cursor.connection,
                numbers.iter().map(u64::to_string).collect::<Vec<_>>().join(", ")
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
