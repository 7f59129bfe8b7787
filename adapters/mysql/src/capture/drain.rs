//! Reads a transaction's notes at its commit, page by page, and gives its net changes in parts.

use std::collections::BTreeSet;
use std::sync::Arc;

use colorstore::Need;
use prost::Message as _;
use sidecar::engine::{Basis, Features, Part, Refusal, Requirements};

use super::escapes::Escapes;
use super::forecast::{Forecast, Images};
use super::markers::Notes;
use super::page::Page;
use super::source::Source;
use super::{Cursor, NOTES_PER_READ, Trouble, damaged, forms, trial};
use crate::changes::Changes;
use crate::{Catalog, Mysql, Name, weighing};

const PART_BYTES_GOAL: usize = 256 << 10;
const PAGE_BYTES_GOAL: usize = 1 << 20;
/// Statements find a row by the literals of its primary key.
const IDENTITY_BYTES_MAX: usize = 512 << 10;
const PART_KEYS_GOAL: usize = 16 << 10;
const SINGLE_KEYS_MAX: usize = 4 * PART_KEYS_GOAL;

/// A part's keys, one by one as far as there is room. Gathered, they may take in a little more than was pinned for them.
#[derive(Default)]
struct PartKeys {
    single: Vec<(Basis, Need)>,
    gathered: Requirements,
}

impl PartKeys {
    fn extend(&mut self, keys: impl IntoIterator<Item = (Basis, Need)>) {
        match self.single.len() < SINGLE_KEYS_MAX {
            true => self.single.extend(keys),
            false => self.gathered.extend(keys),
        }
    }

    fn into_vec(mut self) -> Vec<(Basis, Need)> {
        self.single.extend(self.gathered.to_vec());
        self.single
    }
}

pub struct Drain<'a> {
    database: &'a Mysql,
    catalog: Arc<Catalog>,
    cursor: Cursor,
    marker: u64,
    source: Source,
    /// What every member has announced.
    announced: Features,
    pages: Vec<Page>,
    escapes: Escapes,
    notes: Option<Notes>,
    has_changes: bool,
    forecast: Option<Forecast>,
    /// If the forecast has held, which also shows that the transaction was alive.
    foreseen: Option<Images>,
    /// Every table that it has notes on.
    pub tables: BTreeSet<Name>,
}

impl<'a> Drain<'a> {
    pub fn new(database: &'a Mysql, cursor: Cursor, marker: u64, announced: Features, forecast: Forecast) -> Self {
        Self {
            database,
            catalog: database.catalog(),
            cursor,
            marker,
            source: Source::new(cursor),
            announced,
            pages: Vec::new(),
            escapes: Escapes::default(),
            notes: None,
            has_changes: false,
            forecast: Some(forecast),
            foreseen: None,
            tables: BTreeSet::new(),
        }
    }

    /// Some of one table's notes. A page never ends between two on the same row.
    async fn next_page(&mut self, keys: &mut PartKeys) -> Result<Option<Page>, Trouble> {
        let (mut page, mut space, mut bytes, mut has_children) = (None::<Page>, Vec::new(), 0, true);
        while let Some(note) = self.source.next(&self.database.shared.reserve).await? {
            if let Some(page) = &page
                && (note.bytes(0) != space
                    || (page.count() >= NOTES_PER_READ || bytes >= PAGE_BYTES_GOAL) && !page.ends_with(note.bytes(5)))
            {
                self.source.put_back(note);
                break;
            }
            let number = note.number(2).filter(|_| note.number(3) == Some(self.marker)).ok_or_else(damaged)?;
            self.notes.get_or_insert(Notes::new(self.cursor.connection, number)).include(number);
            let table = self.catalog.table_of_space(note.bytes(0)).ok_or_else(damaged)?;
            if note.bytes(6).len() > IDENTITY_BYTES_MAX && table.identity().is_some() {
                let reason = format!("a primary key of {} is over {} kB", table.name, IDENTITY_BYTES_MAX >> 10);
                return Err(Trouble::Refused(Refusal::new(reason, "Use a shorter one.")));
            }
            bytes += note.bytes(6).len();
            if page.is_none() {
                space = note.bytes(0).to_vec();
                self.tables.insert(table.name.clone());
                has_children = super::keys::has_children(table, &self.catalog);
                keys.extend(self.database.share_of(&space));
            }
            keys.extend(super::keys::of_note(self.database.keys(), note.bytes(1), has_children));
            page.get_or_insert_with(|| Page::new(table.clone())).add(note.bytes(5), note.bytes(4), note.bytes(6));
        }
        Ok(page)
    }

    async fn try_forecast(&mut self, forecast: Forecast) -> Result<(), Trouble> {
        let reserve = &self.database.shared.reserve;
        let read = self.database.read_forecast(&self.catalog, forecast, self.cursor).await?;
        let Some((notes, images)) = read else { return Ok(()) };
        self.foreseen = images;
        self.source.begin_with(notes, reserve).await
    }

    /// Whether the transaction had its locks after its changes were read.
    pub fn has_seen_it_alive(&self) -> bool {
        self.foreseen.as_ref().is_some_and(Images::is_empty)
    }

    /// Tells with each part whether it is the last.
    pub async fn next_part(&mut self) -> Result<(Part, bool), Trouble> {
        if let Some(forecast) = self.forecast.take() {
            self.try_forecast(forecast).await?;
        }
        let (mut changes, mut keys, mut is_last) = (Changes::default(), PartKeys::default(), false);
        let (packet_bytes_max, mut is_second) = (self.database.packet_bytes_max(), false);
        while !is_last
            && changes.encoded_len() < PART_BYTES_GOAL
            && (keys.single.len() < PART_KEYS_GOAL || changes.tables.is_empty())
        {
            let page = match self.pages.pop() {
                Some(page) => Some(page),
                None => self.next_page(&mut keys).await?,
            };
            let Some(mut page) = page else {
                is_last = true;
                continue;
            };
            let mut link = self.database.shared.reserve.readers.lend().await?;
            if let Some(rest) = page.split_if_large(&mut link, PAGE_BYTES_GOAL).await? {
                self.pages.extend([rest, page]);
                continue;
            }
            let images = self.foreseen.as_mut().and_then(|all| all.remove(&page.table.name));
            let may_cascade = images.is_none();
            let (mut table, fits_first) = page.changes(&mut link, &self.catalog, packet_bytes_max, images).await?;
            trial::try_rows(&mut link, &page.table, &mut table.rows, packet_bytes_max).await?;
            if !self.announced.contains(Features::MYSQL_2) {
                table.rows.iter_mut().for_each(forms::fall_back);
            }
            is_second |= !fits_first || table.rows.iter().any(|row| forms::is_second(&page.table, row));
            if may_cascade
                && (table.rows.is_empty() || table.rows.iter().any(|row| row.old.is_some() || row.copies < 0))
            {
                self.escapes.watch(&mut link, &page, &self.catalog).await?;
            }
            changes.tables.extend(Some(table).filter(|table| !table.rows.is_empty()));
        }
        if is_last {
            self.escapes.check(self.database, self.cursor).await?;
        }
        self.has_changes |= !changes.tables.is_empty();
        let features = if is_second { Features::MYSQL_2 } else { Features::empty() };
        let changes = weighing(changes.encoded_len(), || changes.encode_to_vec()).into();
        Ok((Part { changes, keys: keys.into_vec(), features }, is_last))
    }

    /// Call this once the transaction has committed in the database. Its notes are then its marker.
    pub fn committed(&self, cursor: &mut Cursor) {
        if let Some(notes) = self.notes {
            (cursor.committed, cursor.probed) = (notes.last, notes.last);
            self.database.shared.markers.add(self.has_changes.then_some(self.marker), notes);
        }
    }
}
