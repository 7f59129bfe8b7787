//! Applies logged changes, set by set, through the functions of `sql/apply.sql`.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use async_trait::async_trait;
use colorstore::Need;
use parking_lot::Mutex;
use prost::Message as _;
use sidecar::engine::{ApplyError, Changes, ConnectionId, Progress, Strategy, Writer};
use tokio_postgres::Statement;
use tokio_postgres::types::{ToSql, Type};

use super::calls::Token;
use super::changes::{Action, Named, Steps};
use super::keys;
use super::netting::{Images, Net};
use super::shared::{Shared, read_catalog};
use super::side::Connection;
use crate::Fault;

/// A batch on more tables than this takes a statement for each.
const TABLES_AT_ONCE_MAX: usize = 16;

pub(super) struct PostgresWriter {
    client: Connection,
    connection: ConnectionId,
    shared: Arc<Shared>,
    apply: Statement,
    advance: Statement,
    /// By the number of tables that each writes.
    apply_all: HashMap<usize, Statement>,
    /// Those that it may be writing.
    tables: Arc<Mutex<Vec<String>>>,
    transaction: Option<Transaction>,
}

#[derive(Default)]
struct Transaction {
    strategy: Strategy,
    rows: BTreeMap<String, Net>,
    drawn: BTreeMap<String, String>,
    notifications: Vec<Named>,
    alters_schema: bool,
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

/// Each with whether it comes from this region.
fn actions(changes: &[Changes]) -> Result<Vec<(Action, bool)>, ApplyError> {
    let unknown =
        || ApplyError::Stuck("an entry holds a change that this release does not know; run a newer rowhome".into());
    let mut actions = Vec::new();
    for Changes { bytes, own } in changes {
        for step in Steps::decode(bytes.clone()).map_err(|_| unknown())?.steps {
            actions.push((step.action.ok_or_else(unknown)?, *own));
        }
    }
    Ok(actions)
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

impl PostgresWriter {
    pub async fn new(client: Connection, shared: Arc<Shared>) -> Result<Self, ApplyError> {
        Ok(Self {
            connection: client.query_one("select pg_backend_pid()", &[]).await?.get(0),
            apply: client.prepare(&client.side.sql("select pg_rowhome.apply($1, $2, $3, $4, $5)")).await?,
            advance: client.prepare(&client.side.sql("select pg_rowhome.advance($1, $2, $3, $4, $5)")).await?,
            apply_all: HashMap::new(),
            client,
            shared,
            tables: Arc::default(),
            transaction: None,
        })
    }

    pub async fn check(&self, token: &Token) -> Result<(), ApplyError> {
        let checked =
            self.client.execute(&self.client.side.sql("select pg_rowhome.become_writer($1)"), &[&&token.0[..]]).await;
        checked.map(drop).map_err(|error| ApplyError::Disconnected(ApplyError::from(error).to_string()))
    }

    fn open(&mut self) -> Result<&mut Transaction, ApplyError> {
        self.transaction.as_mut().ok_or_else(|| ApplyError::Transient("the applier has no open transaction".into()))
    }

    async fn write_rows(&mut self) -> Result<(), ApplyError> {
        let (strategy, rows) = (self.open()?.strategy, std::mem::take(&mut self.open()?.rows));
        for (table, net) in rows {
            let Images { gone, olds, news, added } = net.into_images();
            *self.tables.lock() = vec![table.clone()];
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
        self.tables.lock().clear();
        Ok(())
    }

    /// Writes all that is held back, before a step that depends on it.
    async fn settle(&mut self) -> Result<(), ApplyError> {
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
        Ok(self.client.execute(&self.client.side.sql(sql), arguments).await.map(drop)?)
    }

    async fn take(&mut self, actions: Vec<(Action, bool)>) -> Result<(), ApplyError> {
        for (action, own) in actions {
            if let Some(action) = self.open()?.hold(action, own) {
                self.step(action).await?;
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
                let sql = format!("select {tables}pg_rowhome.follow_all($6, $7), pg_rowhome.advance({})", list(1));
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
        *self.tables.lock() = tables.iter().map(|(table, _)| table.clone()).collect();
        let outcome = self.client.execute(&statement, &arguments).await;
        self.tables.lock().clear();
        Ok(outcome.map(drop)?)
    }

    async fn step(&mut self, action: Action) -> Result<(), ApplyError> {
        match action {
            Action::Rows(_) | Action::FollowSequence(_) | Action::Notify(_) => {}
            Action::Statement(it) => {
                self.run("select pg_rowhome.replay($1, $2, $3, $4)", &[&it.role, &it.settings, &it.sql, &it.tag])
                    .await?;
            }
            Action::Truncate(table) => self.run("select pg_rowhome.truncate($1)", &[&table]).await?,
            Action::Clear(table) => self.run("select pg_rowhome.clear($1)", &[&table]).await?,
            Action::Listen(channel) => self.run("select pg_rowhome.listen($1)", &[&channel]).await?,
            Action::SetSequence(Named { name, value }) => {
                self.run("select pg_rowhome.go_on_from(to_regclass($1), $2::text::numeric)", &[&name, &value]).await?;
            }
        }
        Ok(())
    }
}

#[async_trait]
impl Writer for PostgresWriter {
    fn connection(&self) -> ConnectionId {
        self.connection
    }

    fn watch(&self) -> Box<dyn Fn() -> Vec<Need> + Send + Sync> {
        let tables = self.tables.clone();
        Box::new(move || tables.lock().iter().flat_map(|name| keys::whole_table(&keys::space(name))).collect())
    }

    async fn begin(&mut self) -> Result<(), ApplyError> {
        let abandoned = self.transaction.replace(Transaction::default());
        Ok(self.client.batch_execute(if abandoned.is_some() { "rollback; begin" } else { "begin" }).await?)
    }

    async fn write(&mut self, changes: &[Changes], strategy: Strategy) -> Result<(), ApplyError> {
        self.open()?.strategy = strategy;
        self.take(actions(changes)?).await
    }

    async fn apply(&mut self, changes: &[Changes], progress: Progress<'_>) -> Result<(), ApplyError> {
        let actions = actions(changes)?;
        let is_plain = |(action, _): &(Action, bool)| matches!(action, Action::Rows(_) | Action::FollowSequence(_));
        if self.transaction.is_some() || !actions.iter().all(is_plain) {
            self.begin().await?;
            self.take(actions).await?;
            return self.commit(progress).await;
        }
        let mut transaction = Transaction::default();
        actions.into_iter().for_each(|(action, own)| drop(transaction.hold(action, own)));
        if transaction.rows.len() <= TABLES_AT_ONCE_MAX {
            return self.apply_at_once(transaction, progress).await;
        }
        self.begin().await?;
        self.transaction = Some(transaction);
        self.commit(progress).await
    }

    async fn end_transaction(&mut self) -> Result<(), ApplyError> {
        self.settle().await
    }

    async fn commit(&mut self, progress: Progress<'_>) -> Result<(), ApplyError> {
        self.settle().await?;
        let catalog = if self.open()?.alters_schema { Some(read_catalog(&self.client).await?) } else { None };
        let progress = Progress { is_durable: progress.is_durable || catalog.is_some(), ..progress };
        self.client.execute(&self.advance, &Advance::of(progress).arguments()).await?;
        // Whatever fails from here on leaves the commit in doubt, and only a recovery can tell.
        let in_doubt = |error: ApplyError| ApplyError::Disconnected(error.to_string());
        self.client.batch_execute("commit").await.map_err(|error| in_doubt(error.into()))?;
        let notifications = self.transaction.take().map(|transaction| transaction.notifications).unwrap_or_default();
        if let Some(catalog) = catalog {
            self.shared.adopt(catalog).await.map_err(in_doubt)?;
        }
        self.shared.notifications.speak(&notifications).await.map_err(|error| in_doubt(error.into()))
    }
}
