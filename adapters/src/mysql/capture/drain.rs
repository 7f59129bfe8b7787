//! Reads a transaction's notes at its commit, page by page, and gives its net changes in parts.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use mysql_async::prelude::Queryable;
use prost::Message as _;
use tokio::sync::mpsc;

use super::escapes::Escapes;
use super::markers::Notes;
use super::page::Page;
use super::{Cursor, NOTES_PER_READ, Trouble, damaged};
use crate::mysql::changes::Changes;
use crate::mysql::connect::{Fault, Link};
use crate::mysql::{Catalog, Mysql, Name, Row};
use crate::{Part, Requirements};

const PART_BYTES_GOAL: usize = 256 << 10;
const PAGE_BYTES_GOAL: usize = 1 << 20;
/// Locators of tables with no identity are whole rows, so a few can be large.
const BUFFERED_NOTES_MAX: usize = 64;

/// All notes on one row come one after the other.
enum Source {
    Unread,
    Few(VecDeque<Row>),
    Many(mpsc::Receiver<Result<Option<Row>, Fault>>),
}

pub struct Drain<'a> {
    database: &'a Mysql,
    catalog: Arc<Catalog>,
    cursor: Cursor,
    marker: u64,
    source: Source,
    /// Read, and left for the next page.
    ahead: Option<Row>,
    pages: Vec<Page>,
    escapes: Escapes,
    notes: Option<Notes>,
    has_changes: bool,
    /// Every table that it has notes on.
    pub tables: BTreeSet<Name>,
}

async fn stream(mut link: Link, sql: String, rows: &mpsc::Sender<Result<Option<Row>, Fault>>) -> Result<(), Fault> {
    let mut result = link.connection.query_iter(sql).await?;
    while let Some(row) = result.next().await? {
        if rows.send(Ok(Some(row.into()))).await.is_err() {
            break;
        }
    }
    Ok(())
}

impl<'a> Drain<'a> {
    pub fn new(database: &'a Mysql, cursor: Cursor, marker: u64) -> Self {
        Self {
            database,
            catalog: database.catalog(),
            cursor,
            marker,
            source: Source::Unread,
            ahead: None,
            pages: Vec::new(),
            escapes: Escapes::default(),
            notes: None,
            has_changes: false,
            tables: BTreeSet::new(),
        }
    }

    async fn open(&self) -> Result<Source, Fault> {
        let Cursor { connection, committed, .. } = self.cursor;
        let own = format!("from rowhome.capture where connection = {connection} and n > {committed}");
        let columns = |locator| format!("select tbl, needs, n, marker, kind, place, {locator}");
        let short = format!("if(length(locator) < {}, locator, null)", PAGE_BYTES_GOAL / NOTES_PER_READ);
        let sql = format!("{} {own} limit {NOTES_PER_READ}", columns(&short[..]));
        let mut notes = self.database.shared.readers.lend().await?.rows(sql).await?;
        if notes.len() < NOTES_PER_READ && notes.iter().all(|note| note.get(6).is_some()) {
            notes.sort_by(|one, other| (one.bytes(0), one.bytes(5)).cmp(&(other.bytes(0), other.bytes(5))));
            return Ok(Source::Few(notes.into()));
        }
        // The server sorts them, on a connection of this transaction's own.
        let (link, sql) = (
            self.database.shared.dialer.open_reader().await?,
            format!("{} {own} order by tbl, place", columns("locator")),
        );
        let (sender, receiver) = mpsc::channel(BUFFERED_NOTES_MAX);
        tokio::spawn(async move { sender.send(stream(link, sql, &sender).await.map(|()| None)).await.is_ok() });
        Ok(Source::Many(receiver))
    }

    async fn next_note(&mut self) -> Result<Option<Row>, Fault> {
        if matches!(self.source, Source::Unread) {
            self.source = self.open().await?;
        }
        let note = match &mut self.source {
            _ if self.ahead.is_some() => self.ahead.take(),
            Source::Many(notes) => {
                notes.recv().await.ok_or_else(|| Fault::new("the read of the notes was cut off"))??
            }
            Source::Few(notes) => notes.pop_front(),
            Source::Unread => None,
        };
        if note.is_none() {
            self.source = Source::Few(VecDeque::new());
        }
        Ok(note)
    }

    /// Some of one table's notes. A page never ends between two on the same row.
    async fn next_page(&mut self, keys: &mut Requirements) -> Result<Option<Page>, Trouble> {
        let (mut page, mut space, mut bytes) = (None::<Page>, Vec::new(), 0);
        while let Some(note) = self.next_note().await? {
            if let Some(page) = &page
                && (note.bytes(0) != space
                    || (page.count() >= NOTES_PER_READ || bytes >= PAGE_BYTES_GOAL) && !page.ends_with(note.bytes(5)))
            {
                self.ahead = Some(note);
                break;
            }
            let number = note.number(2).filter(|_| note.number(3) == Some(self.marker)).ok_or_else(damaged)?;
            self.notes.get_or_insert(Notes::new(self.cursor.connection, number)).include(number);
            keys.extend(self.database.needs_of(&note));
            let table = self.catalog.table_of_space(note.bytes(0)).ok_or_else(damaged)?;
            bytes += note.bytes(6).len();
            if page.is_none() {
                space = note.bytes(0).to_vec();
                self.tables.insert(table.name.clone());
            }
            page.get_or_insert_with(|| Page::new(table.clone())).add(note.bytes(5), note.bytes(4), note.bytes(6));
        }
        Ok(page)
    }

    /// Tells with each part whether it is the last.
    pub async fn next_part(&mut self) -> Result<(Part, bool), Trouble> {
        let (mut changes, mut keys, mut is_last) = (Changes::default(), Requirements::default(), false);
        while !is_last && changes.encoded_len() < PART_BYTES_GOAL {
            let page = match self.pages.pop() {
                Some(page) => Some(page),
                None => self.next_page(&mut keys).await?,
            };
            let Some(mut page) = page else {
                is_last = true;
                continue;
            };
            let mut link = self.database.shared.readers.lend().await?;
            if let Some(rest) = page.split_if_large(&mut link, PAGE_BYTES_GOAL).await? {
                self.pages.extend([rest, page]);
                continue;
            }
            let table = page.changes(&mut link, &self.catalog).await?;
            if table.rows.is_empty() || table.rows.iter().any(|row| row.old.is_some() || row.copies < 0) {
                self.escapes.watch(&mut link, &page, &self.catalog).await?;
            }
            changes.tables.extend(Some(table).filter(|table| !table.rows.is_empty()));
        }
        if is_last {
            self.escapes.check(self.database, self.cursor).await?;
        }
        self.has_changes |= !changes.tables.is_empty();
        Ok((Part { changes: changes.encode_to_vec().into(), keys: keys.to_vec(), ..Part::default() }, is_last))
    }

    /// Call this once the transaction has committed in the database. Its notes are then its marker.
    pub fn committed(&self, cursor: &mut Cursor) {
        if let Some(notes) = self.notes {
            (cursor.committed, cursor.probed) = (notes.last, notes.last);
            self.database.shared.markers.add(self.has_changes.then_some(self.marker), notes);
        }
    }
}
