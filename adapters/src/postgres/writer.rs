//! Applies logged changes, set by set, through the functions of `sql/apply.sql`.

use std::collections::BTreeMap;
use std::sync::Arc;

use async_trait::async_trait;
use colorstore::Need;
use parking_lot::Mutex;
use prost::Message as _;
use tokio_postgres::Statement;
use tokio_postgres::types::{ToSql, Type};

use super::calls::Token;
use super::changes::{Action, Named, Steps};
use super::keys;
use super::netting::{Images, Net};
use super::shared::{Shared, read_catalog};
use super::side::Connection;
use crate::{ApplyError, Changes, ConnectionId, Progress, Strategy, Writer};

pub(super) struct PostgresWriter {
    client: Connection,
    connection: ConnectionId,
    shared: Arc<Shared>,
    apply: Statement,
    advance: Statement,
    table: Arc<Mutex<Option<String>>>,
    transaction: Option<Transaction>,
}

struct Transaction {
    strategy: Strategy,
    rows: BTreeMap<String, Net>,
    drawn: BTreeMap<String, String>,
    notifications: Vec<Named>,
    alters_schema: bool,
}

impl PostgresWriter {
    pub async fn new(client: Connection, shared: Arc<Shared>) -> Result<Self, ApplyError> {
        Ok(Self {
            connection: client.query_one("select pg_backend_pid()", &[]).await?.get(0),
            apply: client.prepare(&client.side.sql("select pg_rowhome.apply($1, $2, $3, $4, $5)")).await?,
            advance: client.prepare(&client.side.sql("select pg_rowhome.advance($1, $2, $3, $4)")).await?,
            client,
            shared,
            table: Arc::default(),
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
            *self.table.lock() = Some(table.clone());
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
        *self.table.lock() = None;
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
                .await?;
        }
        Ok(())
    }

    async fn run(&mut self, sql: &str, arguments: &[&(dyn ToSql + Sync)]) -> Result<(), ApplyError> {
        self.settle().await?;
        Ok(self.client.execute(&self.client.side.sql(sql), arguments).await.map(drop)?)
    }

    async fn step(&mut self, action: Action, own: bool) -> Result<(), ApplyError> {
        let transaction = self.open()?;
        transaction.alters_schema |= matches!(action, Action::Statement(_) | Action::Listen(_));
        match action {
            Action::Rows(step) => {
                let net = transaction.rows.entry(step.table).or_default();
                step.rows.into_iter().for_each(|row| net.add(row));
            }
            Action::FollowSequence(Named { name, value }) => {
                // The one furthest from zero is the furthest along, as ids nearly always count away from it.
                let distance = |text: &String| text.parse::<i64>().map_or(0, i64::unsigned_abs);
                let drawn = transaction.drawn.entry(name).or_insert_with(|| value.clone());
                *drawn = std::cmp::max_by_key(value, drawn.clone(), distance);
            }
            Action::Notify(notification) => transaction.notifications.extend((!own).then_some(notification)),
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
        let table = self.table.clone();
        Box::new(move || table.lock().as_ref().map(|name| keys::whole_table(&keys::space(name))).unwrap_or_default())
    }

    async fn begin(&mut self) -> Result<(), ApplyError> {
        let (strategy, (rows, drawn, notifications)) = (Strategy::InPlace, Default::default());
        let abandoned =
            self.transaction.replace(Transaction { strategy, rows, drawn, notifications, alters_schema: false });
        Ok(self.client.batch_execute(if abandoned.is_some() { "rollback; begin" } else { "begin" }).await?)
    }

    async fn write(&mut self, changes: &[Changes], strategy: Strategy) -> Result<(), ApplyError> {
        self.open()?.strategy = strategy;
        let unknown =
            || ApplyError::Stuck("an entry holds a change that this release does not know; run a newer rowhome".into());
        for Changes { bytes, own } in changes {
            for step in Steps::decode(bytes.clone()).map_err(|_| unknown())?.steps {
                self.step(step.action.ok_or_else(unknown)?, *own).await?;
            }
        }
        self.write_rows().await
    }

    async fn end_transaction(&mut self) -> Result<(), ApplyError> {
        self.settle().await
    }

    async fn commit(&mut self, progress: Progress<'_>) -> Result<(), ApplyError> {
        self.settle().await?;
        let catalog = if self.open()?.alters_schema { Some(read_catalog(&self.client).await?) } else { None };
        let signed = |numbers: &[u64]| numbers.iter().map(|number| *number as i64).collect::<Vec<_>>();
        let (keys, colors): (Vec<_>, Vec<_>) =
            progress.labels.iter().map(|(key, color)| (key, color.map(|it| it as i16))).unzip();
        self.client
            .execute(&self.advance, &[&signed(progress.applied), &signed(progress.passed), &keys, &colors])
            .await?;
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
