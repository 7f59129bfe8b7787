//! The replicated databases at one moment, to copy or to compare.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use mysql_async::prelude::Queryable;
use sidecar::engine::lifecycle::send;
use sidecar::engine::{ApplyError, Pace, Snapshot};
use tokio::sync::mpsc;

use super::fragments::send_rows;
use super::{audit, code, definitions};
use crate::accounts::{self, Edit};
use crate::capture::triggers;
use crate::catalog::{Table, digest, quote};
use crate::changes::{Changes, RowChange, SchemaChange, TableChanges};
use crate::connect::{Fault, Link};
use crate::packing::packed;
use crate::pool::Loan;
use crate::sequences::Position;
use crate::server::Shared;
use crate::statement::{Reach, Use};
use crate::{Catalog, Name, Row, schema};

const PIECE_BYTES: usize = 256 << 10;
const LOOK_GAP: Duration = Duration::from_millis(100);

pub(crate) struct MysqlSnapshot {
    shared: Arc<Shared>,
    catalog: Arc<Catalog>,
    link: Loan,
}

fn is_outdated(shared: &Shared, catalog: &Arc<Catalog>) -> bool {
    shared.gate.is_changing(None) || shared.changing.try_read().is_err() || !Arc::ptr_eq(catalog, &shared.catalog())
}

async fn outdated(shared: &Shared, catalog: &Arc<Catalog>) {
    while !is_outdated(shared, catalog) {
        tokio::time::sleep(LOOK_GAP).await;
    }
}

fn schema_changed() -> ApplyError {
    ApplyError::Transient("the schema changed meanwhile".into())
}

/// A snapshot does not cover the schema, and would keep a change to it waiting. So it gives way.
async fn unless_outdated<T>(
    shared: &Shared,
    catalog: &Arc<Catalog>,
    work: impl Future<Output = Result<T, ApplyError>>,
) -> Result<T, ApplyError> {
    let outcome = tokio::select! { outcome = work => Some(outcome), () = outdated(shared, catalog) => None };
    outcome.filter(|_| !is_outdated(shared, catalog)).unwrap_or_else(|| Err(schema_changed()))
}

async fn define(pieces: &mpsc::Sender<Bytes>, definition: SchemaChange) -> Result<(), ApplyError> {
    send(pieces, Changes::from(definition)).await
}

async fn define_accounts(pieces: &mpsc::Sender<Bytes>, edits: impl Iterator<Item = Edit>) -> Result<(), ApplyError> {
    for edit in edits {
        define(pieces, SchemaChange { accounts: vec![edit], ..SchemaChange::default() }).await?;
    }
    Ok(())
}

async fn export_table(
    link: &mut Link,
    table: &Table,
    catalog: &Catalog,
    pieces: &mpsc::Sender<Bytes>,
) -> Result<(), ApplyError> {
    let (statement, database) =
        (schema::creation(link, &table.name).await?.unwrap_or_default(), table.name.database.clone());
    // As in an entry, a shape calls for the later form of triggers.
    let shapes =
        Vec::from_iter((!triggers::has_least(table, catalog, link.version.is_mariadb())).then(|| table.shape()));
    define(
        pieces,
        SchemaChange { statement, database, created: vec![table.name.clone()], shapes, ..SchemaChange::default() },
    )
    .await?;
    let sql = format!("select {} from {} t", table.derived().selection, table.name.quoted());
    let (mut result, mut rows, mut bytes) =
        (link.connection.query_iter(sql).await.map_err(Fault::from)?, Vec::new(), 0);
    let piece = |rows| TableChanges { table: table.name.clone(), layout: table.derived().layout.clone(), rows };
    while let Some(row) = result.next().await.map_err(Fault::from)?.map(Row::from) {
        let (locator, image) = table.exactly(&row)?;
        let scalars = table.scalars(&row).ok_or_else(|| {
            ApplyError::Stuck(format!(
                "the JSON in the row {} of {} cannot be copied",
                table.show(&locator),
                table.name
            ))
        })?;
        let row = match table.identity() {
            Some(_) => RowChange { locator, new: Some(image), scalars, ..RowChange::default() },
            None => RowChange { locator, copies: 1, scalars, ..RowChange::default() },
        };
        bytes += row.weight();
        rows.push(row);
        if bytes >= PIECE_BYTES {
            send_rows(pieces, piece(std::mem::take(&mut rows))).await?;
            bytes = 0;
        }
    }
    link.heed_warnings().await?;
    send_rows(pieces, piece(rows)).await
}

async fn export(link: &mut Link, catalog: &Catalog, pieces: &mpsc::Sender<Bytes>) -> Result<(), ApplyError> {
    for database in &catalog.databases {
        let statement = link.row(format!("show create database {}", quote(database))).await?.bytes(1).to_vec();
        define(pieces, SchemaChange { statement, created: vec![Name::new(database, "")], ..SchemaChange::default() })
            .await?;
    }
    // Code needs its definers, and grants need their objects.
    let listed = accounts::listed(link).await?;
    define_accounts(pieces, listed.iter().filter_map(Edit::bare)).await?;
    for name in catalog.sequences.keys() {
        let (statement, database) = (schema::creation_of_sequence(link, name).await?, name.database.clone());
        let creation = SchemaChange { statement, database, ..SchemaChange::default() };
        send(pieces, Changes { positions: vec![Position::read(link, name).await?], ..creation.into() }).await?;
    }
    for table in catalog.tables.values() {
        export_table(link, table, catalog, pieces).await?;
        for trigger in &table.triggers {
            define(pieces, code::trigger(link, table, trigger, true).await?.0).await?;
        }
    }
    for (name, kind) in catalog.routines.keys().flat_map(|name| [(name, "function"), (name, "procedure")]) {
        if let Some(row) = link.attempt(format!("show create {kind} {}", name.quoted())).await? {
            define(pieces, code::definition(name, &row, 2)).await?;
        }
    }
    // A view reaches more than any that it reads, so in this order each finds those made.
    let mut views: Vec<_> = catalog.views.iter().collect();
    views.sort_by_cached_key(|(_, body)| {
        Reach::of(body, catalog).tables.values().filter(|how| how.contains(Use::READ)).count()
    });
    for (name, _) in views {
        if link.attempt(format!("show columns from {}", name.quoted())).await?.is_none() {
            return Err(ApplyError::Stuck(format!("the view {name} is broken, and cannot be copied; mend or drop it")));
        }
        define(pieces, code::definition(name, &link.row(format!("show create view {}", name.quoted())).await?, 1))
            .await?;
    }
    define_accounts(pieces, listed.into_iter()).await
}

impl MysqlSnapshot {
    pub async fn take(shared: Arc<Shared>) -> Result<Self, ApplyError> {
        let link = shared.reserve.snapshots.try_lend().await?;
        let busy = || ApplyError::Transient("too many copies and comparisons are under way; try again".into());
        let mut link = link.ok_or_else(busy)?;
        shared.gate.settled(None).await;
        let catalog = shared.catalog();
        link.run("set transaction isolation level repeatable read; start transaction with consistent snapshot").await?;
        Ok(Self { shared, catalog, link })
    }

    fn table(&self, name: &str) -> Result<Arc<Table>, ApplyError> {
        let table = self.catalog.tables.values().find(|table| table.name.to_string() == name);
        table.cloned().ok_or_else(|| ApplyError::Stuck(format!("there is no table {name}")))
    }
}

#[async_trait]
impl Snapshot for MysqlSnapshot {
    async fn export(&mut self, pieces: mpsc::Sender<Bytes>) -> Result<(), ApplyError> {
        let (link, catalog) = (&mut *self.link, &self.catalog);
        let work = async {
            match super::losses::losses(link, catalog).await?.first() {
                Some(loss) => Err(ApplyError::Stuck(loss.to_string())),
                None => export(link, catalog, &pieces).await,
            }
        };
        unless_outdated(&self.shared, catalog, work).await
    }

    async fn definitions(&mut self) -> Result<Vec<(String, String)>, ApplyError> {
        let work = async { Ok(definitions::definitions(&mut self.link, &self.catalog).await?) };
        unless_outdated(&self.shared, &self.catalog, work).await
    }

    async fn audit(
        &mut self,
        name: &str,
        pace: &mut Pace,
        visit: &mut (dyn for<'a> FnMut(&'a str, &'a [u8]) + Send),
    ) -> Result<(), ApplyError> {
        let table = self.table(name)?;
        let work = async { Ok(audit::audit(&mut self.link, &table, pace, visit).await?) };
        unless_outdated(&self.shared, &self.catalog, work).await
    }

    async fn tables(&mut self) -> Result<Vec<(String, String)>, ApplyError> {
        let described = |table: &Arc<Table>| {
            let columns: Vec<_> =
                table.columns.iter().map(|it| format!("{} {} {}", it.name, it.declared, it.is_nullable)).collect();
            let mut indexes: Vec<_> = table.indexes.iter().map(|index| format!("{index:?}")).collect();
            indexes.sort();
            (table.name.to_string(), [columns, indexes].concat().join(", "))
        };
        Ok(self.catalog.tables.values().map(described).collect())
    }

    async fn must_end(&mut self) -> ApplyError {
        outdated(&self.shared, &self.catalog).await;
        schema_changed()
    }

    async fn scan(
        &mut self,
        name: &str,
        visit: &mut (dyn for<'a> FnMut(&'a str, &'a [u8]) + Send),
    ) -> Result<(), ApplyError> {
        let (table, link) = (self.table(name)?, &mut self.link);
        let columns = table.stored_columns().chain(table.computed_columns());
        let images: Vec<_> = columns.map(|column| column.short_image(&column.of("t"))).collect();
        let scan = async {
            let mut result = link
                .connection
                .query_iter(format!("select {} from {} t", images.join(", "), table.name.quoted()))
                .await
                .map_err(Fault::from)?;
            while let Some(row) = result.next().await.map_err(Fault::from)? {
                let row = Row::from(row);
                let all = packed((0..row.0.len()).map(|at| row.get(at)));
                visit(&table.show(&table.split(&row).0), &digest(&all));
            }
            Ok(())
        };
        unless_outdated(&self.shared, &self.catalog, scan).await
    }
}
