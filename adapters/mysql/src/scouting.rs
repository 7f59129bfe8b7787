//! Runs scouts on the sidecar's own connections, where they take no snapshot and no lasting lock of the client's.

use std::collections::BTreeMap;

use colorstore::{KeyRange, Need};
use sidecar::engine::{Basis, Requirements};

use super::calls::Settings;
use super::capture::keys;
use super::catalog::quote;
use super::connect::{Fault, literal};
use super::pool::Loan;
use super::server::Shared;
use super::statement::Scout;
use super::{Mysql, Name, Row};

/// More rows than this are not scouted one by one. The statement takes their tables.
const SCOUTED_ROWS_MAX: usize = 20_000;
const SCOUT_SECONDS_MAX: u32 = 5;

/// The rows that scouts have seen of one statement, so that those which other regions hold can be skipped.
#[derive(Default)]
pub struct Sightings(BTreeMap<KeyRange, (Name, Vec<u8>)>);

/// Holds here the rows that other regions hold, so that SKIP LOCKED passes them as on one server.
pub struct Shadow<'a>(Loan, &'a Shared);

impl Mysql {
    /// Adds the keys of one row that a scout gave.
    pub fn sight(&self, scout: &Scout, row: &Row, found: &mut Requirements, sightings: &mut Sightings) {
        let first = row.0.len().saturating_sub(2 * scout.tables.len());
        for (table, at) in scout.tables.iter().zip((first..).step_by(2)) {
            let needs = keys::needs(self.keys(), row.bytes(at));
            if let (Some((_, need)), Some(locator), true) =
                (needs.first(), row.get(at + 1), sightings.0.len() < SCOUTED_ROWS_MAX)
            {
                sightings.0.insert(need.range.clone(), (table.clone(), locator.to_vec()));
            }
            found.extend(needs.into_iter().map(|(_, need)| (Basis::Row, need)));
        }
    }

    /// The keys that these scouts find. One that fails or finds too much gives all keys of its tables.
    pub async fn scout(
        &self,
        scouts: &[Scout],
        settings: &Settings,
        database: &str,
        sightings: &mut Sightings,
    ) -> Result<Vec<(Basis, Need)>, Fault> {
        let (mut found, mut link) = (Requirements::default(), self.shared.reserve.scouts.lend().await?);
        let time_limit = self.version().pick(
            format!("max_statement_time = {SCOUT_SECONDS_MAX}"),
            format!("max_execution_time = {SCOUT_SECONDS_MAX}000"),
        );
        for scout in scouts {
            let database = if database.is_empty() { "information_schema" } else { database };
            // PREPARE takes one statement, whatever the client's text holds.
            let sql = format!(
                "set names utf8mb4; use {}; set sql_mode = {}, time_zone = {}, character_set_client = {charset},
                collation_connection = {}, character_set_results = binary, {time_limit}, sql_select_limit = {SCOUTED_ROWS_MAX},
                @rowhome_scout = _{charset} x'{}'; prepare scout from @rowhome_scout; execute scout",
                quote(database),
                literal(&settings.sql_mode),
                literal(&settings.time_zone),
                literal(&settings.collation),
                hex::encode(&scout.sql),
                charset = settings.charset,
            );
            match link.rows(sql).await {
                Err(fault) if fault.is_fatal() => return Err(fault),
                Ok(rows) if rows.len() < SCOUTED_ROWS_MAX => {
                    rows.iter().for_each(|row| self.sight(scout, row, &mut found, sightings))
                }
                _ => found.extend(
                    scout
                        .tables
                        .iter()
                        .flat_map(|name| sidecar::engine::keys::whole_table(&name.space()))
                        .map(|need| (Basis::Share, need)),
                ),
            }
        }
        Ok(found.to_vec())
    }

    pub async fn shadow(&self, held: &[KeyRange], sightings: &Sightings) -> Result<Shadow<'_>, Fault> {
        let (mut tables, catalog) = (BTreeMap::<_, Vec<_>>::new(), self.catalog());
        for (_, (table, locator)) in sightings.0.iter().filter(|(key, _)| held.iter().any(|range| range.overlaps(key)))
        {
            tables.entry(table).or_default().push(&locator[..]);
        }
        let mut link = self.shared.reserve.shadows.lend().await?;
        // It may queue behind a schema change that waits for its own client, which hears no eviction meanwhile.
        link.run(format!("set lock_wait_timeout = {SCOUT_SECONDS_MAX}; begin")).await?;
        for rows in
            tables.into_iter().filter_map(|(name, locators)| catalog.tables.get(name)?.rows_at(locators.into_iter()))
        {
            link.run(format!("select 1 from {rows} for update skip locked")).await?;
        }
        Ok(Shadow(link, &self.shared))
    }
}

impl Shadow<'_> {
    /// Runs `work` to its end, and tells whether the shadow lasted. It gives way to a schema change that waits, as `work`
    /// may be queued behind that.
    pub async fn over<T>(mut self, work: impl Future<Output = T>) -> (T, bool) {
        let mut work = std::pin::pin!(work);
        let done = tokio::select! { done = &mut work => Some(done), () = self.1.held_up.notified() => None };
        // If this fails the connection is gone, and its locks with it.
        let _ = self.0.run("rollback").await;
        match done {
            Some(done) => (done, true),
            None => (work.await, false),
        }
    }
}
