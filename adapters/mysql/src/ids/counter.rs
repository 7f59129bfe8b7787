//! Reads the server's counter of a table, and moves it on, on the sidecar's own connections.

use std::ops::Range;

use super::Ids;
use crate::catalog::quote;
use crate::statement::{Dialect, Encoding, Tokens};
use crate::{Fault, Mysql, schema};

impl Mysql {
    /// The least id that the server may give next.
    pub async fn counter(&self, ids: &Ids<'_>) -> Result<i64, Fault> {
        // MySQL's `information_schema` may give that of a day ago.
        let creation = schema::creation(&mut *self.shared.reserve.readers.lend().await?, &ids.table.name).await?;
        let tokens = Tokens::all(&creation.unwrap_or_default(), Dialect::new(self.version(), Encoding::Utf8, ""));
        let option = tokens.outer(0..tokens.count()).find(|at| tokens.are(*at, "auto_increment ="));
        let counter = option.map_or(1, |at| String::from_utf8_lossy(tokens.bytes(at + 2)).parse().unwrap_or(i64::MAX));
        let mut known = ids.table.counter.0.lock();
        known.floor = known.floor.max(counter);
        Ok(counter)
    }

    /// Rows that are not committed count too.
    pub async fn has_ids(&self, ids: &Ids<'_>, Range { start, end }: Range<i64>) -> Result<bool, Fault> {
        let (table, id) = (ids.table.name.quoted(), quote(&ids.column));
        let sql = format!("select 1 from {table} where {id} >= {start} and {id} < {end} limit 1");
        Ok(!self.shared.reserve.readers.lend().await?.rows(sql).await?.is_empty())
    }

    /// Tells whether the counter is now at least `to`. ALTER TABLE would wait for every open transaction. So this inserts a
    /// row with the id before it, and rolls that back. INSERT … SELECT moves the counter even for a duplicate.
    pub async fn raise_counter(&self, ids: &Ids<'_>, to: i64) -> Result<bool, Fault> {
        let (table, last) = (ids.table.name.quoted(), to.saturating_sub(1));
        let stored = Vec::from_iter(ids.table.stored_columns().map(|column| quote(&column.name)));
        let copied =
            stored.iter().map(|name| if *name == quote(&ids.column) { last.to_string() } else { name.clone() });
        let inserts = [
            format!("insert ignore into {table} ({}) select {last}", quote(&ids.column)),
            // A row of defaults may fail a check, or have no partition.
            format!(
                "insert ignore into {table} ({}) select {} from {table} order by {} desc limit 1",
                stored.join(", "),
                Vec::from_iter(copied).join(", "),
                quote(&ids.column)
            ),
        ];
        for insert in inserts.into_iter().filter(|_| to < ids.limit) {
            if self.counter(ids).await? >= to {
                return Ok(true);
            }
            let mut link = self.shared.reserve.shadows.lend().await?;
            link.run("set lock_wait_timeout = 1, innodb_lock_wait_timeout = 1, autocommit = 0").await?;
            let outcome = link.run(insert).await;
            link.run("rollback").await?;
            if outcome.is_err_and(|fault| fault.is_transient()) {
                break;
            }
        }
        Ok(self.counter(ids).await? >= to)
    }
}
