//! A second opinion on a snapshot: its rows in their binary forms, and the rest of its catalog.
//!
//! It may take hours. So it locks only the table that it is reading, and gives up as soon as somebody waits for that.

use std::time::{Duration, Instant};

use futures_util::{TryStreamExt, pin_mut};
use sidecar::engine::{ApplyError, Pace};
use tokio_postgres::Statement;

use super::forms::Forms;
use super::snapshot::PostgresSnapshot;
use super::wording::even_out;
use crate::Fault;

const FETCH_ROWS_MAX: usize = 2000;
const FETCH_BYTES_GOAL: usize = 4 << 20;
const LOOK_GAP: Duration = Duration::from_millis(100);
/// A row with no primary key is named by so much of its text.
const NAME_CHARACTERS_MAX: usize = 512;

/// A table that was rewritten or truncated would look empty to the snapshot.
const TABLE: &str = "select rel, reltype, coalesce(id_sql, 'null'), pg_rowhome.rows_sql(rel, true),
      pg_relation_filenode(rel) is not distinct from relfilenode
    from pg_rowhome.tables join pg_class c on c.oid = rel where name = $1";

const IS_AWAITED: &str = "select exists (select from pg_locks where not granted and relation = $1
    and database = (select oid from pg_database where datname = current_database()))";

/// Tells when a schema change waits for a table.
struct Lookout<'a> {
    snapshot: &'a PostgresSnapshot,
    statement: Statement,
    table: u32,
    looked_at: Instant,
}

impl Lookout<'_> {
    async fn look(&mut self) -> Result<(), ApplyError> {
        if self.looked_at.elapsed() < LOOK_GAP {
            return Ok(());
        }
        self.looked_at = Instant::now();
        match self.snapshot.client.query_one(&self.statement, &[&self.table]).await?.get(0) {
            true => Err(ApplyError::Transient("it made way for a schema change".into())),
            false => Ok(()),
        }
    }

    async fn watch(&mut self) -> ApplyError {
        loop {
            tokio::time::sleep_until((self.looked_at + LOOK_GAP).into()).await;
            if let Err(reason) = self.look().await {
                return reason;
            }
        }
    }
}

impl PostgresSnapshot {
    pub(super) async fn read_definitions(&self) -> Result<Vec<(String, String)>, ApplyError> {
        let sql = self.client.side.sql(include_str!("definitions.sql"));
        let (rows, mut definitions) = (self.client.query_raw(&sql, [""; 0]).await.map_err(Fault)?, Vec::new());
        pin_mut!(rows);
        while let Some(row) = rows.try_next().await.map_err(Fault)? {
            definitions.push((row.get(0), format!("{} {}", row.get::<_, &str>(1), even_out(row.get(2)))));
        }
        self.unlock().await.map(|()| definitions)
    }

    pub(super) async fn audit_rows(
        &self,
        table: &str,
        pace: &mut Pace,
        visit: &mut (dyn for<'a> FnMut(&'a str, &'a [u8]) + Send),
    ) -> Result<(), ApplyError> {
        self.unlock().await?;
        let (client, changed) = (&self.client, || ApplyError::Transient("its schema has changed meanwhile".into()));
        let facts = client.query_opt(&client.side.sql(TABLE), &[&table]).await.map_err(Fault)?.ok_or_else(changed)?;
        let (forms, id, rows): (_, &str, &str) = (Forms::read(client, facts.get(1)).await?, facts.get(2), facts.get(3));
        let name = match forms.has_names() {
            true => "null".into(),
            false => format!("left(format('%s', rowhome_row), {NAME_CHARACTERS_MAX})"),
        };
        let declare = format!(
            "declare audited no scroll cursor for select coalesce(name, encode(sha256(form), 'hex')), sha256(form), length(form)
            from (select coalesce(({id})::text, {name}), {} from {rows} offset 0) forms (name, form)",
            forms.of_row()
        );
        client.execute(&declare, &[]).await?;
        // The first row locks it, even where a function does the reading.
        let (mut count, fetch) =
            (1, |count: usize| async move { client.query_typed(&format!("fetch {count} from audited"), &[]).await });
        let mut rows = fetch(count).await.map_err(Fault)?;
        let is_whole =
            client.query_opt(&client.side.sql(TABLE), &[&table]).await.map_err(Fault)?.is_some_and(|it| it.get(4));
        is_whole.then_some(()).ok_or_else(changed)?;

        let statement = client.prepare(IS_AWAITED).await?;
        let mut lookout = Lookout { snapshot: self, statement, table: facts.get(0), looked_at: Instant::now() };
        loop {
            rows.iter().for_each(|row| visit(row.get(0), row.get(1)));
            let sizes = Vec::from_iter(rows.iter().map(|row| row.get::<_, i32>(2) as usize));
            let rest = async {
                for size in &sizes {
                    pace.after_row(*size).await;
                }
            };
            lookout.look().await?;
            tokio::select! {
                biased;
                () = rest => {}
                reason = lookout.watch() => return Err(reason),
            }
            if rows.len() < count {
                return self.unlock().await;
            }
            let largest = sizes.into_iter().max().unwrap_or(0).max(1);
            count = (FETCH_BYTES_GOAL / largest).clamp(1, FETCH_ROWS_MAX.min(count * 8));
            rows = fetch(count).await.map_err(Fault)?;
        }
    }
}
