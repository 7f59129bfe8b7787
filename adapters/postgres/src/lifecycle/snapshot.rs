//! A PostgreSQL database at one moment, to copy or to compare.

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{TryStreamExt, pin_mut};
use sidecar::engine::{ApplyError, Pace, Snapshot};
use tokio::sync::mpsc;

use super::export::Export;
use crate::side::Connection;
use crate::{Backend, Fault};

pub(crate) struct PostgresSnapshot {
    pub(super) backend: Backend,
    pub(super) client: Connection,
}

impl PostgresSnapshot {
    pub async fn take(backend: &Backend) -> Result<Self, ApplyError> {
        let client = backend.connect().await?;
        let settings = client
            .query_one(
                &client.side.sql(r"select regexp_replace(pg_rowhome.image_settings(), '\mset ', '; set ', 'g')"),
                &[],
            )
            .await?;
        client.batch_execute(settings.get(0)).await?;
        // A table that is rewritten or truncated would look empty to this snapshot. Commits are paused, so whoever
        // has such a lock will not be done soon.
        let locks =
            "select concat('begin isolation level repeatable read; savepoint unlocked; set local lock_timeout = 500; ',
            'lock table ' || string_agg('only ' || name, ', ') || ' in access share mode')
            from pg_rowhome.tables join pg_class on oid = rel where relkind = 'r'";
        client.batch_execute(client.query_one(&client.side.sql(locks), &[]).await?.get(0)).await?;
        // The first query takes the snapshot.
        client.batch_execute("select").await?;
        Ok(Self { backend: backend.clone(), client })
    }

    /// Lets go of all tables, and keeps the snapshot.
    pub(super) async fn unlock(&self) -> Result<(), ApplyError> {
        Ok(self.client.batch_execute("rollback to unlocked; set local lock_timeout = '10s'").await?)
    }

    /// A query for each row's `id` and `image`.
    async fn rows_of(&self, table: &str) -> Result<String, ApplyError> {
        let sql = "select format('select (%s)::text as id, textin(record_out(rowhome_row)) as image from %s', coalesce(id_sql, 'null'),
            pg_rowhome.rows_sql(rel, true)) from pg_rowhome.tables where name = $1";
        Ok(self.client.query_one(&self.client.side.sql(sql), &[&table]).await?.get(0))
    }
}

#[async_trait]
impl Snapshot for PostgresSnapshot {
    async fn export(&mut self, pieces: mpsc::Sender<Bytes>) -> Result<(), ApplyError> {
        self.client.batch_execute("release unlocked; set local lock_timeout = 0").await?;
        let name = self.client.query_one("select pg_export_snapshot()", &[]).await?.get(0);
        Export { snapshot: self, name, pieces }.run().await
    }

    async fn tables(&mut self) -> Result<Vec<(String, String)>, ApplyError> {
        let sql = "select name, concat_ws('; ',
              (select string_agg(concat_ws(' ', attname, format_type(atttypid, atttypmod), attnotnull), ', ' order by attnum)
                from pg_attribute where attrelid = rel and attnum > 0 and not attisdropped),
              (select string_agg(pg_get_indexdef(indexrelid), ', ' order by indexrelid::regclass::text) from pg_index where indrelid = rel),
              (select string_agg(concat(conname, contype), ', ' order by conname) from pg_constraint where conrelid = rel and contype <> 'n'))
            from pg_rowhome.tables join pg_class on oid = rel where relkind in ('r', 'm') and relispopulated";
        Ok(self
            .client
            .query(&self.client.side.sql(sql), &[])
            .await?
            .iter()
            .map(|row| (row.get(0), row.get(1)))
            .collect())
    }

    async fn definitions(&mut self) -> Result<Vec<(String, String)>, ApplyError> {
        self.read_definitions().await
    }

    async fn audit(
        &mut self,
        table: &str,
        pace: &mut Pace,
        visit: &mut (dyn for<'a> FnMut(&'a str, &'a [u8]) + Send),
    ) -> Result<(), ApplyError> {
        self.audit_rows(table, pace, visit).await
    }

    async fn scan(
        &mut self,
        table: &str,
        visit: &mut (dyn for<'a> FnMut(&'a str, &'a [u8]) + Send),
    ) -> Result<(), ApplyError> {
        let sql =
            format!("select coalesce(id, image), sha256(textsend(image)) from ({}) images", self.rows_of(table).await?);
        let rows = self.client.query_raw(&sql, [""; 0]).await.map_err(Fault)?;
        pin_mut!(rows);
        while let Some(row) = rows.try_next().await.map_err(Fault)? {
            visit(row.get(0), row.get(1));
        }
        Ok(())
    }
}
