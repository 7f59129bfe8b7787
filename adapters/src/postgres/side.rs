//! A connection of the sidecar's, which knows where its database keeps the side tables.

use std::ops::{Deref, DerefMut};

use tokio_postgres::Client;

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
    pub async fn new(client: Client) -> Result<Self, tokio_postgres::Error> {
        let row = client.query_typed("select pg_catalog.current_setting('is_superuser') = 'off'", &[]).await?;
        Ok(Self { client, side: Side { is_restricted: row.iter().any(|row| row.get(0)) } })
    }

    /// Whether it has the side tables of an installation of its own kind, and of the other.
    pub async fn installations(&self) -> Result<(bool, bool), tokio_postgres::Error> {
        let has = async |side: Side| {
            let sql = side.sql("select exists (select from pg_class where relnamespace = to_regnamespace('pg_rowhome') and relname = 'identity')");
            Ok(self.query_one(&sql, &[]).await?.get(0))
        };
        Ok((has(self.side).await?, has(Side { is_restricted: !self.side.is_restricted }).await?))
    }

    /// Only a superuser, or the role that prepared a transaction, may end it.
    pub async fn finish_prepared(&self, name: &str, commit: bool) -> Result<(), tokio_postgres::Error> {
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
