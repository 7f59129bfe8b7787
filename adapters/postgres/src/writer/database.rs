//! Applies logged changes to one database, set by set, through the functions of `sql/apply.sql`.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use colorstore::Need;
use parking_lot::Mutex;
use sidecar::engine::{ApplyError, ConnectionId, Progress, Strategy};
use tokio_postgres::Statement;
use tokio_postgres::types::{ToSql, Type};

use super::netting::{Images, Net};
use crate::changes::{Action, DatabaseChange, Named, Rehoming};
use crate::databases::{Databases, Served, read_catalog};
use crate::side::Connection;
use crate::{Catalog, Fault, keys, statement};

/// A batch on more tables than this takes a statement for each.
const TABLES_AT_ONCE_MAX: usize = 16;

/// Each with whether it comes from this region.
pub type Actions = Vec<(Action, bool)>;

pub struct DatabaseWriter {
    pub(crate) client: Connection,
    pub connection: ConnectionId,
    pub served: Arc<Served>,
    apply: Statement,
    advance: Statement,
    /// By the number of tables that each writes.
    apply_all: HashMap<usize, Statement>,
    pub(super) tables: Tables,
    transaction: Option<Transaction>,
}

/// The keys of the tables that a writer may be writing.
#[derive(Clone, Default)]
pub(super) struct Tables(Arc<Mutex<Vec<Vec<u8>>>>);

impl Tables {
    fn set<'a>(&self, served: &Served, names: impl IntoIterator<Item = &'a String>) {
        *self.0.lock() = names.into_iter().map(|name| served.space(name)).collect();
    }

    pub fn needs(&self) -> Vec<Need> {
        self.0.lock().iter().flat_map(|space| keys::whole_table(space)).collect()
    }
}

#[derive(Default)]
struct Transaction {
    strategy: Strategy,
    rows: BTreeMap<String, Net>,
    drawn: BTreeMap<String, String>,
    notifications: Vec<Named>,
    alters_schema: bool,
    rehomes: bool,
    database_change: Option<DatabaseChange>,
}

impl Transaction {
    /// Keeps what can wait, and gives back what must run in its turn.
    fn hold(&mut self, action: Action, own: bool) -> Option<Action> {
        self.alters_schema |= matches!(action, Action::Statement(_) | Action::Listen(_));
        match action {
            Action::Rows(step) => {
                let net = self.rows.entry(step.table).or_default();
                step.rows.into_iter().for_each(|row| net.add(row));
            }
            Action::FollowSequence(Named { name, value }) => {
                // The one furthest from zero is the furthest along, as ids nearly always count away from it.
                let distance = |text: &String| text.parse::<i64>().map_or(0, i64::unsigned_abs);
                let drawn = self.drawn.entry(name).or_insert_with(|| value.clone());
                *drawn = std::cmp::max_by_key(value, drawn.clone(), distance);
            }
            Action::Notify(notification) => self.notifications.extend((!own).then_some(notification)),
            action => return Some(action),
        }
        None
    }
}

/// What `pg_rowhome.advance` takes.
struct Advance<'a> {
    applied: Vec<i64>,
    passed: Vec<i64>,
    keys: Vec<&'a [u8]>,
    colors: Vec<Option<i16>>,
    is_durable: bool,
}

impl<'a> Advance<'a> {
    fn of(Progress { applied, passed, labels, is_durable }: Progress<'a>) -> Self {
        let [applied, passed] = [applied, passed].map(|numbers| numbers.iter().map(|it| *it as i64).collect());
        let (keys, colors) = labels.iter().map(|(key, color)| (&key[..], color.map(|it| it as i16))).unzip();
        Self { applied, passed, keys, colors, is_durable }
    }

    fn arguments(&self) -> [&(dyn ToSql + Sync); 5] {
        [&self.applied, &self.passed, &self.keys, &self.colors, &self.is_durable]
    }
}

fn advancing(served: &Served) -> &'static str {
    if served.id == 0 { "pg_rowhome.advance" } else { "pg_rowhome.advance_ahead" }
}

impl DatabaseWriter {
    /// It fails for a database that crashed since the recovery, which may have lost what the applier thinks it has.
    pub async fn connect(served: &Arc<Served>, databases: &Databases) -> Result<Self, ApplyError> {
        let client = served.backend.connect().await?;
        let connection = client.query_one("select pg_backend_pid()", &[]).await?.get(0);
        let token = databases.token(connection);
        let checked = client.execute(&client.side.sql("select pg_rowhome.become_writer($1)"), &[&&token.0[..]]).await;
        checked.map_err(|error| ApplyError::Disconnected(ApplyError::from(error).to_string()))?;
        Ok(Self {
            connection,
            apply: client.prepare(&client.side.sql("select pg_rowhome.apply($1, $2, $3, $4, $5)")).await?,
            advance: client
                .prepare(&client.side.sql(&format!("select {}($1, $2, $3, $4, $5)", advancing(served))))
                .await?,
            apply_all: HashMap::new(),
            client,
            served: served.clone(),
            tables: Tables::default(),
            transaction: None,
        })
    }

    pub fn is_open(&self) -> bool {
        self.transaction.is_some()
    }

    pub async fn forget(&self, markers: &[i64]) -> Result<(), Fault> {
        let sql = "delete from pg_rowhome.markers where marker = any ($1) and set_config('synchronous_commit', 'off', true) = 'off'";
        Ok(self.client.query_typed(&self.client.side.sql(sql), &[(&markers, Type::INT8_ARRAY)]).await.map(drop)?)
    }

    /// Tells whether the sequence was still at that home.
    pub async fn rehome(&self, Rehoming { sequence, from, to, next }: &Rehoming) -> Result<bool, Fault> {
        let sql = self.client.side.sql("select pg_rowhome.rehome($1, $2, $3, $4::text::numeric)");
        Ok(self.client.query_one(&sql, &[sequence, from, to, next]).await?.get(0))
    }

    fn open(&mut self) -> Result<&mut Transaction, ApplyError> {
        self.transaction.as_mut().ok_or_else(|| ApplyError::Transient("the applier has no open transaction".into()))
    }

    async fn write_rows(&mut self) -> Result<(), ApplyError> {
        let (strategy, rows) = (self.open()?.strategy, std::mem::take(&mut self.open()?.rows));
        for (table, net) in rows {
            let Images { gone, olds, news, added } = net.into_images();
            self.tables.set(&self.served, [&table]);
            let arguments: [&(dyn ToSql + Sync); 5] = [&table, &gone, &olds, &news, &added];
            match strategy {
                Strategy::TwoPasses => {
                    self.client
                        .execute(
                            &self.client.side.sql("select pg_rowhome.apply_in_two_passes($1, $2, $3, $4, $5)"),
                            &arguments,
                        )
                        .await?
                }
                _ => self.client.execute(&self.apply, &arguments).await?,
            };
        }
        self.tables.set(&self.served, []);
        Ok(())
    }

    /// Writes all that is held back, before a step that depends on it.
    pub async fn settle(&mut self) -> Result<(), ApplyError> {
        self.write_rows().await?;
        if self.open()?.strategy == Strategy::TwoPasses {
            self.client.batch_execute(&self.client.side.sql("select pg_rowhome.unpark()")).await?;
        }
        for (name, value) in std::mem::take(&mut self.open()?.drawn) {
            let arguments = [(&name as _, Type::TEXT), (&value as _, Type::TEXT)];
            self.client
                .query_typed(&self.client.side.sql("select pg_rowhome.follow($1, $2::bigint)"), &arguments)
                .await
                .map_err(Fault)?;
        }
        Ok(())
    }

    async fn run(&mut self, sql: &str, arguments: &[&(dyn ToSql + Sync)]) -> Result<(), ApplyError> {
        self.settle().await?;
        self.run_settled(sql, arguments).await
    }

    async fn run_settled(&self, sql: &str, arguments: &[&(dyn ToSql + Sync)]) -> Result<(), ApplyError> {
        Ok(self.client.execute(&self.client.side.sql(sql), arguments).await.map(drop)?)
    }

    async fn take(&mut self, actions: Actions, databases: &Databases) -> Result<(), ApplyError> {
        for (action, own) in actions {
            if let Some(action) = self.open()?.hold(action, own) {
                self.step(action, databases).await?;
            }
        }
        self.write_rows().await
    }

    /// One statement is a transaction by itself, and the server calls its functions from left to right.
    async fn apply_at_once(&mut self, transaction: Transaction, progress: Progress<'_>) -> Result<(), ApplyError> {
        let count = transaction.rows.len();
        let statement = match self.apply_all.get(&count) {
            Some(statement) => statement.clone(),
            None => {
                let list = |first: usize| Vec::from_iter((first..first + 5).map(|it| format!("${it}"))).join(", ");
                let tables: String = (0..count).map(|it| format!("pg_rowhome.apply({}), ", list(8 + 5 * it))).collect();
                let sql =
                    format!("select {tables}pg_rowhome.follow_all($6, $7), {}({})", advancing(&self.served), list(1));
                let statement = self.client.prepare(&self.client.side.sql(&sql)).await?;
                self.apply_all.entry(count).or_insert(statement).clone()
            }
        };
        let (advance, (sequences, drawn)): (_, (Vec<_>, Vec<_>)) =
            (Advance::of(progress), transaction.drawn.into_iter().unzip());
        let tables = Vec::from_iter(transaction.rows.into_iter().map(|(table, net)| (table, net.into_images())));
        let mut arguments = [&advance.arguments()[..], &[&sequences, &drawn]].concat();
        for (table, Images { gone, olds, news, added }) in &tables {
            arguments.extend([table as &(dyn ToSql + Sync), gone, olds, news, added]);
        }
        self.tables.set(&self.served, tables.iter().map(|(table, _)| table));
        let outcome = self.client.execute(&statement, &arguments).await;
        self.tables.set(&self.served, []);
        Ok(outcome.map(drop)?)
    }

    async fn step(&mut self, action: Action, databases: &Databases) -> Result<(), ApplyError> {
        match action {
            Action::Rows(_) | Action::FollowSequence(_) | Action::Notify(_) => {}
            Action::Statement(it) => {
                let sql = match &it.first_database {
                    Some(name) => statement::with_database(&it, name, &databases.first.backend.database),
                    None => it.sql,
                };
                self.run("select pg_rowhome.replay($1, $2, $3, $4)", &[&it.role, &it.settings, &sql, &it.tag]).await?;
            }
            Action::Rehome(rehoming) => {
                self.settle().await?;
                self.open()?.rehomes |= self.rehome(&rehoming).await?;
            }
            Action::Database(change) => {
                databases.change(&self.client, &change).await?;
                self.open()?.database_change = Some(change);
            }
            Action::Truncate(table) => self.run("select pg_rowhome.truncate($1)", &[&table]).await?,
            Action::Clear(table) => self.run("select pg_rowhome.clear($1)", &[&table]).await?,
            Action::LargeObject(Named { name, value }) => {
                self.settle().await?;
                self.tables.set(&self.served, [&keys::LARGE_OBJECTS.to_string()]);
                self.run_settled(
                    "select pg_rowhome.put_large_object($1::text::oid, $2::text::jsonb)",
                    &[&name, &value],
                )
                .await?;
                self.tables.set(&self.served, []);
            }
            Action::Listen(channel) => self.run("select pg_rowhome.listen($1)", &[&channel]).await?,
            Action::SetSequence(Named { name, value }) => {
                self.run("select pg_rowhome.go_on_from(to_regclass($1), $2::text::numeric)", &[&name, &value]).await?;
            }
        }
        Ok(())
    }

    /// Starts a transaction, rolling back any that is open.
    pub async fn begin(&mut self) -> Result<(), ApplyError> {
        let abandoned = self.transaction.replace(Transaction::default());
        Ok(self.client.batch_execute(if abandoned.is_some() { "rollback; begin" } else { "begin" }).await?)
    }

    pub async fn roll_back(&mut self) -> Result<(), ApplyError> {
        if self.transaction.take().is_some() {
            self.client.batch_execute("rollback").await?;
        }
        Ok(())
    }

    pub async fn write(
        &mut self,
        actions: Actions,
        strategy: Strategy,
        databases: &Databases,
    ) -> Result<(), ApplyError> {
        self.open()?.strategy = strategy;
        self.take(actions, databases).await
    }

    /// A whole transaction. None is open.
    pub async fn apply(
        &mut self,
        actions: Actions,
        progress: Progress<'_>,
        databases: &Databases,
    ) -> Result<(), ApplyError> {
        let is_plain = |(action, _): &(Action, bool)| matches!(action, Action::Rows(_) | Action::FollowSequence(_));
        if !actions.iter().all(is_plain) {
            self.begin().await?;
            self.take(actions, databases).await?;
            return self.commit(progress, databases).await;
        }
        let mut transaction = Transaction::default();
        actions.into_iter().for_each(|(action, own)| drop(transaction.hold(action, own)));
        if transaction.rows.len() <= TABLES_AT_ONCE_MAX {
            return self.apply_at_once(transaction, progress).await;
        }
        self.begin().await?;
        self.transaction = Some(transaction);
        self.commit(progress, databases).await
    }

    pub async fn commit(&mut self, progress: Progress<'_>, databases: &Databases) -> Result<(), ApplyError> {
        self.settle().await?;
        let catalog = if self.open()?.alters_schema { Some(read_catalog(&self.client).await?) } else { None };
        let progress = Progress { is_durable: progress.is_durable || catalog.is_some(), ..progress };
        self.client.execute(&self.advance, &Advance::of(progress).arguments()).await?;
        // Whatever fails from here on leaves the commit in doubt, and only a recovery can tell.
        self.finish(catalog, databases).await.map_err(|error| ApplyError::Disconnected(error.to_string()))
    }

    async fn finish(&mut self, catalog: Option<Catalog>, databases: &Databases) -> Result<(), ApplyError> {
        self.client.batch_execute("commit").await?;
        let Transaction { notifications, rehomes, database_change, .. } = self.transaction.take().unwrap_or_default();
        match catalog {
            Some(catalog) => self.served.adopt(catalog, &self.client).await?,
            None if rehomes => self.served.read_sequences(&self.client).await?,
            None => {}
        }
        if let Some(change) = database_change {
            databases.tidy(&self.client, &change).await?;
        }
        Ok(self.served.speak(&notifications).await?)
    }
}
