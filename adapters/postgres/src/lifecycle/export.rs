//! Writes a snapshot out as the pieces of a copy.
//!
//! pg_restore would run a table's checks and generated columns as the sidecar's account, and old rows may fail them.
//! So the rows of such tables are applied as a transaction's are, between the tables and their indexes. So are those
//! whose plain text may not give them back.

use std::hash::{BuildHasher, RandomState};

use bytes::Bytes;
use futures_util::{TryStreamExt, pin_mut};
use sidecar::engine::ApplyError;
use sidecar::engine::lifecycle::send;
use tokio::io::AsyncReadExt;
use tokio::sync::mpsc;

use super::snapshot::PostgresSnapshot;
use super::tools::Tool;
use super::{MEMBERSHIPS, MISORDERED, Piece, Step, UNSTRIPE, major_version};
use crate::Fault;

const PIECE_BYTES: u64 = 256 << 10;
/// A longer statement is sent in fragments.
const WHOLE_BYTES_MAX: usize = 120 << 20;
/// Ends the fragments. The first release would pass over them, and runs this.
const AFTER_FRAGMENTS: &str =
    "do $$ begin raise 'a row is too large for this release; run the later one here, and copy again'; end $$";

const FIRST: &str = "with ours as (select oid from pg_proc where pronamespace = 'pg_rowhome'::regnamespace),
    theirs as (select oid from pg_roles where pg_rowhome.is_restricted() and oid >= 16384 and not rolsuper),
    memberships as (MEMBERSHIPS where member in (table theirs) and roleid in (table theirs) group by roleid, member)
    select array(select concat(tableoid, ' ', oid) from (
        select tableoid, oid from pg_trigger where tgfoid in (table ours) union select tableoid, oid from pg_event_trigger where evtfoid in (table ours)
        union select tableoid, oid from pg_extension union select tableoid, oid from pg_namespace) omitted),
      array(select rolname::text from pg_roles where oid in (table theirs) and rolname <> current_user),
      array(select statement from memberships order by statement), array(select options from memberships order by statement),
      array(select spcname::text from pg_tablespace where oid in (select reltablespace from pg_class where oid >= 16384))";

/// Each with its name as a pattern of pg_dump's, and a query for its images.
const APPLIED: &str = r#"select name, format('"%s"."%s"', replace(nspname, '"', '""'), replace(relname, '"', '""')),
      pg_rowhome.exact_rows_sql(rel)
    from pg_rowhome.tables join pg_class c on c.oid = rel join pg_namespace n on n.oid = relnamespace
    where relispopulated and (relkind = 'm' or relkind = 'r' and (runs_user_code or skips_checks or pg_rowhome.has_exact_form(rel))
      and not exists (select from pg_depend where classid = 'pg_class'::regclass and objid = rel and deptype = 'e'))"#;

pub struct Export<'a> {
    pub snapshot: &'a PostgresSnapshot,
    /// By which pg_dump takes it up.
    pub name: String,
    pub pieces: mpsc::Sender<Bytes>,
}

impl Export<'_> {
    pub async fn run(&self) -> Result<(), ApplyError> {
        let (client, side) = (&self.snapshot.client, self.snapshot.client.side);
        if let Some(table) = client.query(MISORDERED, &[]).await?.first() {
            return Err(ApplyError::Stuck(format!(
                "{} cannot be copied; `rowhome check` says why",
                table.get::<_, &str>(0)
            )));
        }
        let applied = client.query(&side.sql(APPLIED), &[]).await?;
        let mut options: Vec<_> =
            applied.iter().map(|it| format!("--exclude-table-data={}", it.get::<_, &str>(1))).collect();
        options.extend(["--section=pre-data".into(), "--section=data".into()]);
        let mut dump = self.dump(&options).await?;
        let first = FIRST.replace("MEMBERSHIPS", MEMBERSHIPS);
        // The taker wipes its database at the first piece, so pg_dump has shown by then that it works.
        let (head, first) = (read(&mut dump).await?, client.query_one(&side.sql(&first), &[]).await?);
        let [omitted, roles, memberships, membership_options, tablespaces] = [0, 1, 2, 3, 4].map(|at| first.get(at));
        send(&self.pieces, Piece { omitted, roles, memberships, membership_options, tablespaces, ..Piece::default() })
            .await?;
        self.send_statements(&side.sql(include_str!("before.sql"))).await?;
        self.send_archive(head, dump).await?;
        self.send_statements(&side.sql(UNSTRIPE)).await?;
        self.send_step(Step::Install).await?;

        for table in applied {
            self.send_rows(table.get(0), table.get(2)).await?;
        }

        let mut dump = self.dump(&["--section=post-data".into()]).await?;
        self.send_archive(read(&mut dump).await?, dump).await?;
        self.send_statements(&side.sql(include_str!("after.sql"))).await
    }

    async fn dump(&self, options: &[String]) -> Result<Tool, ApplyError> {
        let PostgresSnapshot { backend, client, .. } = self.snapshot;
        let (ours, snapshot) =
            (client.side.sql("--exclude-schema=rowhome|rowhome_loan|pg_rowhome"), format!("--snapshot={}", self.name));
        let arguments: Vec<_> = ["--format=custom", "--compress=1", &ours, &snapshot]
            .into_iter()
            .chain(options.iter().map(String::as_str))
            .collect();
        Tool::start(backend, "pg_dump", major_version(client).await?, &arguments).map_err(ApplyError::Stuck)
    }

    async fn send_archive(&self, mut archive: Vec<u8>, mut dump: Tool) -> Result<(), ApplyError> {
        while !archive.is_empty() {
            send(&self.pieces, Piece { archive, ..Piece::default() }).await?;
            archive = read(&mut dump).await?;
        }
        self.send_step(Step::EndArchive).await
    }

    async fn send_step(&self, step: Step) -> Result<(), ApplyError> {
        send(&self.pieces, Piece { step: step.into(), ..Piece::default() }).await
    }

    async fn send_rows(&self, table: &str, rows: &str) -> Result<(), ApplyError> {
        let (client, name) = (&self.snapshot.client, literal(table));
        let schema = client.side.sql("pg_rowhome");
        self.send_sql(format!("select {schema}.clear({name})")).await?;
        let fill = |page: String| format!("select {schema}.apply({name}, '{{}}', '{{}}', '{{}}', array[{page}])");
        let (images, mut page) = (
            client.query_raw(&format!("select image from ({rows}) images"), [""; 0]).await.map_err(Fault)?,
            String::new(),
        );
        pin_mut!(images);
        while let Some(row) = images.try_next().await.map_err(Fault)? {
            page.extend((!page.is_empty()).then_some(','));
            page += &literal(row.get(0));
            if page.len() as u64 >= PIECE_BYTES {
                self.send_sql(fill(std::mem::take(&mut page))).await?;
            }
        }
        if page.is_empty() { Ok(()) } else { self.send_sql(fill(page)).await }
    }

    async fn send_sql(&self, mut sql: String) -> Result<(), ApplyError> {
        if sql.len() > WHOLE_BYTES_MAX {
            for fragment in sql.as_bytes().chunks(PIECE_BYTES as usize) {
                send(&self.pieces, Piece { fragment: fragment.into(), ..Piece::default() }).await?;
            }
            sql = AFTER_FRAGMENTS.into();
        }
        send(&self.pieces, Piece { sql, ..Piece::default() }).await
    }

    /// Sends the statements that a query gives.
    async fn send_statements(&self, query: &str) -> Result<(), ApplyError> {
        let rows = self.snapshot.client.query_raw(query, [""; 0]).await.map_err(Fault)?;
        pin_mut!(rows);
        while let Some(row) = rows.try_next().await.map_err(Fault)? {
            self.send_sql(row.get(0)).await?;
        }
        Ok(())
    }
}

/// Between dollar quotes, so that no text grows or takes long.
fn literal(text: &str) -> String {
    let mut tag = String::from("$r");
    while text.contains(&tag) {
        tag = format!("$r{:x}", RandomState::new().hash_one(()));
    }
    format!("{tag}${text}{tag}$")
}

/// The next bytes, or none if it has ended well.
async fn read(dump: &mut Tool) -> Result<Vec<u8>, ApplyError> {
    let mut bytes = Vec::new();
    if let Some(output) = &mut dump.child.stdout {
        let _ = output.take(PIECE_BYTES).read_to_end(&mut bytes).await;
    }
    if (bytes.len() as u64) < PIECE_BYTES {
        dump.finish().await.map_err(ApplyError::Stuck)?;
    }
    Ok(bytes)
}
