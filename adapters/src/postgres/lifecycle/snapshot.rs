//! A PostgreSQL database at one moment, to copy or to compare.

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{TryStreamExt, pin_mut};
use tokio::io::AsyncReadExt;
use tokio::sync::mpsc;

use super::tools::Tool;
use super::{Piece, UNSTRIPE, major_version};
use crate::lifecycle::send;
use crate::postgres::Backend;
use crate::postgres::side::Connection;
use crate::{ApplyError, Snapshot};

const PIECE_BYTES: usize = 256 << 10;
const NO_ARGUMENTS: [&str; 0] = [];

/// Statements that give another server these roles. Its own superusers stay as they are.
const ROLES: &str = "
    select format('do %L', format('begin
        if not exists (select from pg_roles where rolname = %1$L) then create role %1$I; end if;
        if not (select rolsuper from pg_roles where rolname = %1$L) then alter role %1$I %2$s password %3$L %4$s; end if; end',
      rolname, concat_ws(' ', case when not rolsuper then 'no' else '' end || 'superuser', case when not rolinherit then 'no' else '' end || 'inherit',
        case when not rolcreaterole then 'no' else '' end || 'createrole', case when not rolcreatedb then 'no' else '' end || 'createdb',
        case when not rolcanlogin then 'no' else '' end || 'login', case when not rolreplication then 'no' else '' end || 'replication',
        case when not rolbypassrls then 'no' else '' end || 'bypassrls', 'connection limit', rolconnlimit),
      rolpassword, 'valid until ' || quote_literal(rolvaliduntil)))
    from pg_authid where rolname !~ '^pg_'
    union all select format('grant %s to %s %s', roleid::regrole, member::regrole, case when admin_option then 'with admin option' end)
    from pg_auth_members where member >= 16384
    union all select format('select set_config(%L, %L, true); alter role %s set %1$I from current', split_part(it, '=', 1), substr(it, strpos(it, '=') + 1), setrole::regrole)
    from pg_db_role_setting, unnest(setconfig) it where setdatabase = 0 and setrole >= 16384
    union all select format('do %L', format('begin execute format(%L, current_database(), %L); end', 'alter database %I owner to %s', datdba::regrole))
    from pg_database where datname = current_database()";

pub(in crate::postgres) struct PostgresSnapshot {
    backend: Backend,
    client: Connection,
    name: String,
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
        // A table that is rewritten or truncated would look empty to this snapshot.
        let locks = "select concat('begin isolation level repeatable read; ',
            'lock table ' || string_agg('only ' || name, ', ') || ' in access share mode')
            from pg_rowhome.tables join pg_class on oid = rel where relkind = 'r'";
        client.batch_execute(client.query_one(&client.side.sql(locks), &[]).await?.get(0)).await?;
        let name = client.query_one("select pg_export_snapshot()", &[]).await?.get(0);
        Ok(Self { backend: backend.clone(), client, name })
    }

    async fn first_piece(&self) -> Result<Piece, ApplyError> {
        let sql = "with ours as (select oid from pg_proc where pronamespace = 'pg_rowhome'::regnamespace)
            select array(select oid from pg_trigger where tgfoid in (table ours) union select oid from pg_event_trigger where evtfoid in (table ours)),
              array(select rolname::text from pg_roles where pg_rowhome.is_restricted() and oid >= 16384 and not rolsuper and rolname <> current_user)";
        let (side, row) = (self.client.side, self.client.query_one(&self.client.side.sql(sql), &[]).await?);
        Ok(Piece { is_restricted: side.is_restricted, triggers: row.get(0), roles: row.get(1), ..Piece::default() })
    }

    /// Sends the statements that a query gives.
    async fn send_statements(&self, query: &str, pieces: &mpsc::Sender<Bytes>) -> Result<(), ApplyError> {
        let rows = self.client.query_raw(query, NO_ARGUMENTS).await?;
        pin_mut!(rows);
        while let Some(row) = rows.try_next().await? {
            send(pieces, Piece { sql: row.get(0), ..Piece::default() }).await?;
        }
        Ok(())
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
        let side = self.client.side;
        send(&pieces, self.first_piece().await?).await?;
        if !side.is_restricted {
            self.send_statements(ROLES, &pieces).await?;
        }
        let (version, snapshot) = (major_version(&self.client).await?, format!("--snapshot={}", self.name));
        let ours = side.sql("--exclude-schema=rowhome|rowhome_loan|pg_rowhome");
        let mut dump =
            Tool::start(&self.backend, "pg_dump", version, &["--format=custom", "--compress=1", &ours, &snapshot])
                .map_err(ApplyError::Stuck)?;
        while let Some(output) = &mut dump.child.stdout {
            let mut archive = Vec::new();
            if !matches!(output.take(PIECE_BYTES as u64).read_to_end(&mut archive).await, Ok(1..)) {
                break;
            }
            send(&pieces, Piece { archive, ..Piece::default() }).await?;
        }
        dump.finish().await.map_err(ApplyError::Stuck)?;
        self.send_statements(&side.sql(UNSTRIPE), &pieces).await?;
        send(&pieces, Piece { installs: true, ..Piece::default() }).await?;
        self.send_statements(
            &side.sql("select format('select pg_rowhome.listen(%L)', name) from pg_rowhome.channels"),
            &pieces,
        )
        .await?;

        // A restore computes materialized views anew, and they must hold what they held at their last refresh.
        let views = "select name, quote_literal(name), quote_literal(quote_literal(name)) from pg_rowhome.tables
            join pg_class on oid = rel where relkind = 'm' and relispopulated";
        for view in self.client.query(&side.sql(views), &[]).await? {
            let (rows, name, quoted): (_, &str, &str) = (self.rows_of(view.get(0)).await?, view.get(1), view.get(2));
            send(&pieces, Piece { sql: format!("select pg_rowhome.clear({name})"), ..Piece::default() }).await?;
            let fill = format!(
                "select format('select pg_rowhome.apply(%s, ''{{}}'', ''{{}}'', ''{{}}'', %L)', {quoted}, array_agg(image))
                from (select image, row_number() over () / 1000 as page from ({rows}) images) pages group by page"
            );
            self.send_statements(&fill, &pieces).await?;
        }
        Ok(())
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

    async fn scan(
        &mut self,
        table: &str,
        visit: &mut (dyn for<'a> FnMut(&'a str, &'a [u8]) + Send),
    ) -> Result<(), ApplyError> {
        let sql =
            format!("select coalesce(id, image), sha256(textsend(image)) from ({}) images", self.rows_of(table).await?);
        let rows = self.client.query_raw(&sql, NO_ARGUMENTS).await?;
        pin_mut!(rows);
        while let Some(row) = rows.try_next().await? {
            visit(row.get(0), row.get(1));
        }
        Ok(())
    }
}
