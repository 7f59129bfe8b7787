//! Applies logged changes. Users' triggers and foreign keys are off on its connection.

mod insert;
mod netting;
mod rows;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use async_trait::async_trait;
use colorstore::{LabelEdit, Need};
use parking_lot::Mutex;
use prost::Message as _;
use sidecar::engine::{ApplyError, Changes, ConnectionId, Progress, Strategy, Writer, keys};

pub(super) use self::insert::insert;
use self::netting::Net;
pub(super) use self::rows::{Failure, apply as apply_rows};
use super::changes::{self, SchemaChange, TableChanges};
use super::connect::Fault;
use super::gate::Bar;
use super::pool::Loan;
use super::sequences::Position;
use super::server::Shared;
use super::{Name, install, schema};

const LABELS_PER_STATEMENT: usize = 1000;

pub(super) struct MysqlWriter {
    link: Loan,
    shared: Arc<Shared>,
    table: Arc<Mutex<Option<Name>>>,
    /// How many sets of new rows wait in the temporary table, until all old rows are gone.
    parked: u64,
    schema_change: Option<SchemaChange>,
    /// A transaction was begun and not committed. With autocommit off, beginning one takes no statement.
    is_open: bool,
    /// It has written a user's table, and so holds the server's locks on all that its triggers and foreign keys name.
    holds_tables: bool,
    /// It has had the server open a table anew since its last commit.
    has_flushed: bool,
}

fn unknown() -> ApplyError {
    ApplyError::Stuck("an entry holds a change that this release does not know; run a newer rowhome".into())
}

impl MysqlWriter {
    pub async fn new(shared: Arc<Shared>) -> Result<Self, ApplyError> {
        let link = shared.reserve.writers.try_lend().await?;
        let mut link = link.ok_or_else(|| ApplyError::Transient("all connections for writing are in use".into()))?;
        // MySQL counts a temporary table as any other.
        let _work = match link.version.is_mariadb() {
            true => None,
            false => Some(shared.memo.begin(&shared.reserve.errands).await?),
        };
        link.run(format!(
            "use rowhome; set autocommit = 0, innodb_lock_wait_timeout = {};
            create temporary table parked (n bigint primary key, changes longblob not null) engine = InnoDB; commit",
            shared.patience.as_secs() * 3 + 5
        ))
        .await?;
        Ok(Self {
            link,
            shared,
            table: Arc::default(),
            parked: 0,
            schema_change: None,
            is_open: false,
            holds_tables: false,
            has_flushed: false,
        })
    }

    /// Waits for the logged changes at work on this table, or on any. They may be waiting for this transaction's locks.
    async fn let_changes_finish(&mut self, table: Option<&Name>) -> Result<(), ApplyError> {
        let gives_way = self.holds_tables && self.shared.gate.is_changing(table);
        if gives_way {
            self.link.run("rollback").await?;
        }
        self.shared.gate.settled(table).await;
        if gives_way { Err(ApplyError::Transient("it gave way to a schema change".into())) } else { Ok(()) }
    }

    async fn write_table(&mut self, mut changes: TableChanges, strategy: Strategy) -> Result<(), ApplyError> {
        let name = changes.table.clone();
        self.let_changes_finish(Some(&name)).await?;
        self.holds_tables = true;
        let catalog = self.shared.catalog();
        let table = catalog.tables.get(&name).filter(|table| table.derived().layout == changes.layout);
        let table = table.ok_or_else(|| {
            ApplyError::Stuck(format!("the table {name} is missing, or has other columns than in the other regions"))
        })?;
        let later = (strategy == Strategy::TwoPasses).then(|| netting::take_new_rows(&mut changes));

        *self.table.lock() = Some(name.clone());
        let (began, outcome) = (Instant::now(), rows::apply(&mut self.link, table, &changes.rows).await);
        *self.table.lock() = None;
        // MySQL's formulas keep the settings of whichever session opened their table.
        if matches!(outcome, Err(Failure::Miscomputed(_))) && !std::mem::replace(&mut self.has_flushed, true) {
            self.link.run("rollback").await?;
            self.link.attempt(format!("flush local tables {}", name.quoted())).await?;
            return Err(ApplyError::Transient("it had a table opened anew".into()));
        }
        if let Err(Failure::Fault(Fault { code: Some(1205), .. })) = outcome {
            // The watchdog has not seen who is in the way: someone else keeps InnoDB's view of the locks stale.
            self.shared.gate.evict(&[(name, Bar::All)].into(), began);
        }
        outcome?;
        if let Some(later) = later {
            self.parked += 1;
            self.link.set_variable("@rowhome_parked", &later.encode_to_vec()).await?;
            let parking =
                format!("insert into parked values ({}, @rowhome_parked); set @rowhome_parked = null", self.parked);
            self.link.run(parking).await?;
        }
        Ok(())
    }

    async fn move_sequence(&mut self, position: &Position) -> Result<(), ApplyError> {
        let name = &position.sequence;
        self.let_changes_finish(Some(name)).await?;
        if !self.shared.catalog().sequences.contains_key(name) {
            tracing::warn!("another region has drawn from the sequence {name}, which was made there behind the proxy");
            return Ok(());
        }
        self.holds_tables = true;
        Ok(self.link.run(position.sql()).await?)
    }

    /// Gives the last statements, to go with the commit.
    async fn write_labels(&mut self, labels: &[LabelEdit]) -> Result<String, Fault> {
        let mut sql = String::new();
        for some in labels.chunks(LABELS_PER_STATEMENT) {
            if !sql.is_empty() {
                self.link.run(std::mem::take(&mut sql)).await?;
            }
            let key = |key: &Vec<u8>| format!("x'{}'", hex::encode(key));
            let gone: Vec<_> =
                some.iter().filter(|(_, color)| color.is_none()).map(|(boundary, _)| key(boundary)).collect();
            let new: Vec<_> = some
                .iter()
                .filter_map(|(boundary, color)| Some(format!("({}, {})", key(boundary), (*color)?)))
                .collect();
            if !gone.is_empty() {
                sql += &format!("delete from clabel where boundary in ({});", gone.join(", "));
            }
            if !new.is_empty() {
                sql += &format!("replace into clabel values {};", new.join(", "));
            }
        }
        Ok(sql)
    }
}

#[async_trait]
impl Writer for MysqlWriter {
    fn connection(&self) -> ConnectionId {
        self.link.id()
    }

    fn watch(&self) -> Box<dyn Fn() -> Vec<Need> + Send + Sync> {
        let table = self.table.clone();
        Box::new(move || table.lock().as_ref().map(|name| keys::whole_table(&name.space())).unwrap_or_default())
    }

    async fn begin(&mut self) -> Result<(), ApplyError> {
        (self.parked, self.schema_change, self.holds_tables) = (0, None, false);
        if std::mem::replace(&mut self.is_open, true) {
            self.link.run("rollback").await?;
        }
        Ok(())
    }

    async fn write(&mut self, changes: &[Changes], strategy: Strategy) -> Result<(), ApplyError> {
        let mut tables = BTreeMap::<_, Net>::new();
        for Changes { bytes, .. } in changes.iter().filter(|changes| !changes.bytes.is_empty()) {
            let decoded = changes::Changes::read(bytes).ok_or_else(unknown)?;
            if let Some(change) = decoded.schema {
                self.let_changes_finish(None).await?;
                let recording = schema::recording(&mut self.link, &change).await?;
                self.link.run(recording).await?;
                self.schema_change = Some(change);
            }
            for position in decoded.positions {
                self.move_sequence(&position).await?;
            }
            for TableChanges { table, layout, rows } in decoded.tables {
                tables.entry((table, layout)).or_default().add(rows)?;
            }
        }
        for ((table, layout), net) in tables {
            self.write_table(TableChanges { table, layout, rows: net.into_rows() }, strategy).await?;
        }
        Ok(())
    }

    async fn end_transaction(&mut self) -> Result<(), ApplyError> {
        for number in 1..=std::mem::take(&mut self.parked) {
            let row = self
                .link
                .row(format!("select changes from parked where n = {number}; delete from parked where n = {number}"))
                .await?;
            self.write_table(TableChanges::decode(row.bytes(0)).map_err(|_| unknown())?, Strategy::InPlace).await?;
        }
        Ok(())
    }

    async fn commit(&mut self, progress: Progress<'_>) -> Result<(), ApplyError> {
        self.end_transaction().await?;
        let labels = self.write_labels(progress.labels).await?;
        // A failure leaves the commit in doubt, and only a recovery can tell.
        let commit = format!("{labels}update state set applied = '{}'; commit", install::position(progress.applied));
        let outcome =
            if progress.is_durable { self.link.run_durably(&commit).await } else { self.link.run(commit).await };
        outcome.map_err(|fault| ApplyError::Disconnected(fault.to_string()))?;
        (self.is_open, self.has_flushed) = (false, false);
        self.shared.markers.pass(progress.passed);
        self.schema_change.take().into_iter().for_each(|change| schema::start(&self.shared, change, None));
        Ok(())
    }
}
