//! Makes, renames and drops databases, in every region alike.
//!
//! CREATE and DROP DATABASE are no transactions, but a rename is. So a database is made under the name of a **draft**,
//! and gets its own together with its place in the list and the applied position. One that is dropped is renamed in the
//! same way, and removed afterwards. A recovery removes whatever has such a name.

use std::time::Duration;

use sidecar::engine::{ApplyError, OpenError, Server};

use super::{Databases, Served};
use crate::changes::{DatabaseChange, DatabaseId};
use crate::connect::{describe, identifier};
use crate::side::Connection;
use crate::{Backend, Fault, install};

/// As long as the server waits for others to leave a database.
pub const PATIENCE: Duration = Duration::from_secs(5);
pub const IN_USE: &str = "55006";
const REFUSED: &str = "0A000";
const CONNECTION_FAILED: &str = "08006";

/// The first database's oid tells this cluster's from those of another on the same server.
const PREFIX: &str = "select format('rowhome_%s_', oid) from pg_database where datname = current_database()";

/// What CREATE DATABASE must say to make one like the database `$1`.
const OPTIONS: &str = "select concat_ws(' ', format('owner %s encoding %L lc_collate %L lc_ctype %L is_template %s connection limit %s',
        datdba::regrole, pg_encoding_to_char(encoding), datcollate, datctype, datistemplate::text, datconnlimit),
      case datlocprovider when 'c' then 'locale_provider libc' when 'i' then 'locale_provider icu icu_locale ' || quote_literal(locale)
        else 'locale_provider builtin builtin_locale ' || quote_literal(locale) end, 'icu_rules ' || quote_literal(it ->> 'daticurules')),
      datallowconn and dattablespace = (select dattablespace from pg_database where datname = 'template0')
    from pg_database d, to_jsonb(d) it, coalesce(it ->> 'daticulocale', it ->> 'datlocale') locale where datname = $1";

/// Why not, as the server would say it.
#[derive(Debug, serde::Serialize, serde::Deserialize)]
pub struct Objection {
    pub code: String,
    pub message: String,
    pub hint: String,
}

impl Objection {
    pub fn new(code: &str, message: impl Into<String>) -> Self {
        Self { code: code.into(), message: message.into(), hint: String::new() }
    }

    pub fn refusal(reason: &str, way_out: &str) -> Self {
        Self { hint: way_out.into(), ..Self::new(REFUSED, format!("rowhome: {reason}")) }
    }

    pub fn in_use(name: &str) -> Self {
        Self::new(IN_USE, format!("database \"{name}\" is being accessed by other users"))
    }
}

impl From<Fault> for Objection {
    fn from(Fault(error): Fault) -> Self {
        match error.as_db_error() {
            Some(it) => {
                Self { hint: it.hint().unwrap_or_default().into(), ..Self::new(it.code().code(), it.message()) }
            }
            None => Self::new(CONNECTION_FAILED, describe(&error)),
        }
    }
}

impl From<OpenError> for Objection {
    fn from(error: OpenError) -> Self {
        Self::new(REFUSED, format!("rowhome: {error}"))
    }
}

impl From<ApplyError> for Objection {
    fn from(error: ApplyError) -> Self {
        Self::new(CONNECTION_FAILED, format!("rowhome: {error}"))
    }
}

impl From<Objection> for ApplyError {
    fn from(Objection { code, message, .. }: Objection) -> Self {
        match &code[..] {
            CONNECTION_FAILED => Self::Disconnected(message),
            _ => Self::Stuck(format!("{message} ({code})")),
        }
    }
}

pub(crate) async fn draft_name(first: &Connection, id: DatabaseId) -> Result<String, Fault> {
    Ok(format!("{}{id}", first.query_one(PREFIX, &[]).await?.get::<_, &str>(0)))
}

pub(crate) async fn exists(client: &Connection, name: &str) -> Result<bool, Fault> {
    Ok(!client.query("select from pg_database where datname = $1", &[&name]).await?.is_empty())
}

/// Nothing if the sidecar could not connect to it, or it has a tablespace of its own.
pub(crate) async fn options_of(client: &Connection, name: &str) -> Result<Option<String>, Fault> {
    let row = client.query_one(OPTIONS, &[&name]).await?;
    Ok(row.get::<_, bool>(1).then(|| row.get(0)))
}

pub(crate) async fn remove(client: &Connection, name: &str) -> Result<(), Fault> {
    // One whose removal was cut off cannot be altered.
    let _ = client.batch_execute(&format!("alter database {} is_template false", identifier(name))).await;
    client.batch_execute(&format!("drop database if exists {} with (force)", identifier(name))).await
}

/// Removes the drafts and the dropped databases, except one.
pub(crate) async fn drop_leftovers(first: &Connection, kept: Option<&str>) -> Result<(), Fault> {
    let sql = format!("select datname::text from pg_database where datname ~ ('^' || ({PREFIX}) || '[0-9]+$')");
    for row in first.query(&sql, &[]).await?.iter().filter(|row| Some(row.get(0)) != kept) {
        remove(first, row.get(0)).await?;
    }
    Ok(())
}

/// Gives a draft its name, and its place in the list.
pub(crate) async fn enlist(first: &Connection, id: DatabaseId, draft: &str, name: &str) -> Result<(), Fault> {
    if draft != name {
        first.batch_execute(&format!("alter database {} rename to {}", identifier(draft), identifier(name))).await?;
    }
    let sql = "insert into pg_rowhome.databases select $1, oid from pg_database where datname = $2";
    first.execute(&first.side.sql(sql), &[&(id as i32), &name]).await.map(drop)
}

/// Whether it was one of this region's before its first database was emptied.
pub(crate) async fn is_orphan(backend: &Backend, log_id: u64) -> bool {
    let Ok(client) = backend.connect().await else { return false };
    let sql = client.side.sql("select from pg_rowhome.identity where database <> 0 and log_id = $1");
    client.query(&sql, &[&(log_id as i64)]).await.is_ok_and(|rows| !rows.is_empty())
}

impl Databases {
    fn find(&self, id: DatabaseId) -> Result<std::sync::Arc<Served>, Objection> {
        self.get(id).filter(|_| id != 0).ok_or_else(|| Objection::new("3D000", "a replicated database is missing"))
    }

    /// How many clients are connected to it, through the sidecar or not.
    pub(crate) async fn clients_of(&self, client: &Connection, id: DatabaseId) -> Result<i64, Objection> {
        let sql = "select count(*) + (select count(*) from pg_prepared_xacts where database = $1 and gid !~ '^rowhome')
            from pg_stat_activity where datname = $1 and backend_type <> 'autovacuum worker' and application_name <> 'rowhome'";
        Ok(client.query_one(sql, &[&self.find(id)?.backend.database]).await?.get(0))
    }

    /// Ends every connection to a database, and keeps new ones out until [`Databases::relist`].
    pub(crate) async fn vacate(&self, client: &Connection, id: DatabaseId) -> Result<String, Objection> {
        let served = self.find(id)?;
        let name = served.backend.database.clone();
        let _none =
            tokio::time::timeout(PATIENCE, served.commits.write()).await.map_err(|_| Objection::in_use(&name))?;
        served.close().await;
        self.idle.lock().retain(|writer| writer.served.id != id);
        let sql = "select pg_terminate_backend(pid) from pg_stat_clear_snapshot(), pg_stat_get_activity(null) it
            where datid = (select oid from pg_database where datname = $1) and backend_type <> 'autovacuum worker'";
        client.execute(sql, &[&name]).await?;
        Ok(name)
    }

    /// Makes a draft as a client has worded it, with that one's privileges. Gives the options that make it in any region.
    pub(crate) async fn try_draft(
        &self,
        change: &DatabaseChange,
        role: &str,
        worded: &str,
    ) -> Result<String, Objection> {
        let (_turn, client) = (self.drafting.lock().await, self.first.backend.connect().await?);
        let draft = self.create(&client, change, Some(role), worded).await?;
        options_of(&client, &draft).await?.ok_or_else(|| {
            let reason = "a replicated database must allow connections, and be in the default tablespace";
            Objection::refusal(reason, "Leave out ALLOW_CONNECTIONS and TABLESPACE.")
        })
    }

    async fn create(
        &self,
        client: &Connection,
        change: &DatabaseChange,
        role: Option<&str>,
        options: &str,
    ) -> Result<String, Objection> {
        let draft = draft_name(client, change.database).await?;
        drop_leftovers(client, Some(&draft)).await?;
        if !exists(client, &draft).await? {
            // The other templates may differ between regions.
            let template = match change.template {
                Some(id) => self.vacate(client, id).await?,
                None => "template0".into(),
            };
            client.execute("select set_config('role', $1, false)", &[&role.unwrap_or("none")]).await?;
            let sql = format!("create database {} template {} {options}", identifier(&draft), identifier(&template));
            client.execute(&sql, &[]).await?;
            client.batch_execute("reset role").await?;
        }
        Ok(draft)
    }

    /// Fails if a database that is not replicated has this name.
    pub(crate) async fn free_name(&self, name: &str) -> Result<(), Objection> {
        let is_number = |part: &str| part.bytes().all(|byte| byte.is_ascii_digit());
        if name
            .strip_prefix("rowhome_")
            .and_then(|rest| rest.split_once('_'))
            .is_some_and(|(a, b)| is_number(a) && is_number(b))
        {
            return Err(Objection::refusal(&format!("names like \"{name}\" belong to the sidecar"), "Choose another."));
        }
        let client = self.first.backend.connect().await?;
        if !exists(&client, name).await? {
            Ok(())
        } else if self.named(name).is_none() && is_orphan(&self.first.backend.beside(name), self.identity.log_id).await
        {
            Ok(remove(&client, name).await?)
        } else {
            Err(Objection::new("42P04", format!("database \"{name}\" already exists")))
        }
    }

    /// Makes sure of a new database's draft, with capture installed. Gives its name.
    pub(crate) async fn draft(&self, change: &DatabaseChange, options: &str) -> Result<String, Objection> {
        let _turn = self.drafting.lock().await;
        let draft = self.create(&self.first.backend.connect().await?, change, None, options).await?;
        let backend = self.first.backend.beside(&draft);
        let mut client = backend.connect().await?;
        if !backend.inspect().await?.is_installed {
            install::install(&client, self.identity, change.database, None).await?;
        }
        if install::take_over(&client, change.database, &self.secret).await? {
            install::recover(&mut client, self.identity, &self.secret).await?;
        }
        Ok(draft)
    }

    /// Does all of a change that commits with `first`'s open transaction. [`Databases::tidy`] follows that.
    pub(crate) async fn change(&self, first: &Connection, change: &DatabaseChange) -> Result<(), Objection> {
        let id = change.database;
        if let Some(name) = &change.name {
            self.free_name(name).await?;
        }
        if let (Some(name), Some(options)) = (&change.name, &change.options) {
            return Ok(enlist(first, id, &self.draft(change, options).await?, name).await?);
        }
        let new = match &change.name {
            Some(name) => name.clone(),
            None => {
                first
                    .execute(&first.side.sql("delete from pg_rowhome.databases where id = $1"), &[&(id as i32)])
                    .await?;
                draft_name(first, id).await?
            }
        };
        let old = self.vacate(first, id).await?;
        if change.name.is_none() {
            // Its markers may be the only record of this region's last entries, which could not be replayed without it.
            let markers = Vec::from_iter(
                self.markers.lock().iter().filter(|(_, of)| **of == id).map(|(marker, _)| *marker as i64),
            );
            let sql = first.side.sql("insert into pg_rowhome.markers select unnest($1::int8[]) on conflict do nothing");
            first.execute(&sql, &[&markers]).await?;
        }
        Ok(first.batch_execute(&format!("alter database {} rename to {}", identifier(&old), identifier(&new))).await?)
    }

    /// After a change, whether that has committed or not. `first` is in no transaction.
    pub(crate) async fn tidy(&self, first: &Connection, change: &DatabaseChange) -> Result<(), ApplyError> {
        self.relist(first).await?;
        let (_turn, leftover) = (self.drafting.lock().await, draft_name(first, change.database).await?);
        if let Err(Fault(error)) = remove(first, &leftover).await {
            tracing::warn!("the database {leftover} is of no more use, and could not be removed: {}", describe(&error));
        }
        Ok(())
    }
}
