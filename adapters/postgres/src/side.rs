//! A connection of the sidecar's, which knows where its database keeps the side tables.

use std::ops::{Deref, DerefMut};

use tokio_postgres::types::ToSql;
use tokio_postgres::{Client, Row, Statement, ToStatement};

use crate::Fault;

/// The name that all SQL here uses. Only a superuser can make it, and pg_dump leaves it out.
const SYSTEM_SCHEMA: &str = "pg_rowhome";
const ORDINARY_SCHEMA: &str = "rowhome_private";

/// A condition on `pg_stat_activity`: the other clients of this database, as far as this account may end them.
pub(super) const OTHER_CLIENTS: &str =
    "datname = current_database() and backend_type = 'client backend' and pid <> pg_backend_pid()
    and (current_setting('is_superuser')::bool or usesysid not in (select oid from pg_roles where rolsuper))";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Side {
    /// The account is no superuser. See `sql/restricted.sql`.
    pub is_restricted: bool,
}

impl Side {
    /// Never pass text that holds a user's names or values.
    pub fn sql(self, text: &str) -> String {
        text.replace(SYSTEM_SCHEMA, if self.is_restricted { ORDINARY_SCHEMA } else { SYSTEM_SCHEMA })
    }
}

pub(super) struct Connection {
    client: Client,
    pub side: Side,
}

impl Connection {
    pub async fn new(client: Client) -> Result<Self, Fault> {
        let row = client.query_typed("select pg_catalog.current_setting('is_superuser') = 'off'", &[]).await?;
        Ok(Self { client, side: Side { is_restricted: row.iter().any(|row| row.get(0)) } })
    }

    /// Whether it has the side tables of an installation of its own kind, and of the other.
    pub async fn installations(&self) -> Result<(bool, bool), Fault> {
        let has = async |side: Side| {
            let sql = side.sql("select exists (select from pg_class where relnamespace = to_regnamespace('pg_rowhome') and relname = 'identity')");
            self.query_one(&sql, &[]).await.map(|row| row.get(0))
        };
        Ok((has(self.side).await?, has(Side { is_restricted: !self.side.is_restricted }).await?))
    }

    /// Only a superuser, or the role that prepared a transaction, may end it.
    pub async fn finish_prepared(&self, name: &str, commit: bool) -> Result<(), Fault> {
        let statement =
            format!("{} prepared '{}'", if commit { "commit" } else { "rollback" }, name.replace('\'', "''"));
        if !self.side.is_restricted {
            return self.batch_execute(&statement).await;
        }
        self.execute("select set_config('role', owner, false) from pg_prepared_xacts where gid = $1", &[&name]).await?;
        let finished = self.batch_execute(&statement).await;
        self.batch_execute("reset role").await.and(finished)
    }
}

type Arguments<'a> = &'a [&'a (dyn ToSql + Sync)];

/// The driver's own, failing with a [`Fault`].
impl Connection {
    pub async fn batch_execute(&self, sql: &str) -> Result<(), Fault> {
        Ok(self.client.batch_execute(sql).await?)
    }

    pub async fn prepare(&self, sql: &str) -> Result<Statement, Fault> {
        Ok(self.client.prepare(sql).await?)
    }

    pub async fn execute(&self, sql: &(impl ToStatement + ?Sized), arguments: Arguments<'_>) -> Result<u64, Fault> {
        Ok(self.client.execute(sql, arguments).await?)
    }

    pub async fn query(&self, sql: &(impl ToStatement + ?Sized), arguments: Arguments<'_>) -> Result<Vec<Row>, Fault> {
        Ok(self.client.query(sql, arguments).await?)
    }

    pub async fn query_one(&self, sql: &(impl ToStatement + ?Sized), arguments: Arguments<'_>) -> Result<Row, Fault> {
        Ok(self.client.query_one(sql, arguments).await?)
    }
}

impl Deref for Connection {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

impl DerefMut for Connection {
    fn deref_mut(&mut self) -> &mut Client {
        &mut self.client
    }
}
