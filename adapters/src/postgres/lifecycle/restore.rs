//! Replaces a PostgreSQL database's contents with a copy. The database itself, and so its own settings, stay.

use tokio::io::AsyncWriteExt;
use tokio_postgres::Client;

use super::tools::Tool;
use super::{Piece, UNINSTALL, is_installed, major_version};
use crate::postgres::connect::describe;
use crate::postgres::{Backend, install};
use crate::{Identity, OpenError, Pieces, Stored};

/// One by one, as a single transaction could not hold the locks of thousands of tables.
const DROPS: &str = "
    select format('drop extension if exists %I cascade', extname) from pg_extension where extname <> 'plpgsql'
    union all select format('drop publication %I', pubname) from pg_publication
    union all select format('drop table if exists %s cascade', c.oid::regclass) from pg_class c join pg_namespace n on n.oid = relnamespace
      where relkind in ('r', 'p') and nspname !~ '^(pg_|information_schema$)'
    union all select format('drop schema if exists %I cascade', nspname) from pg_namespace where nspname !~ '^(pg_|information_schema$)'
    union all select 'create schema public authorization pg_database_owner; grant usage on schema public to public;
      comment on schema public is ''standard public schema'''";

async fn wipe(client: &Client) -> Result<(), OpenError> {
    let others = "select pg_terminate_backend(pid, 5000) from pg_stat_activity
        where datname = current_database() and backend_type = 'client backend' and pid <> pg_backend_pid()";
    client.execute(others, &[]).await?;
    if is_installed(client).await? {
        install::fence(client).await?;
        client.batch_execute(UNINSTALL).await?;
    }
    for drop in client.query(DROPS, &[]).await? {
        client.batch_execute(drop.get(0)).await?;
    }
    Ok(())
}

fn stuck(fault: String) -> OpenError {
    OpenError::Stuck(format!("its database cannot take a copy: {fault}"))
}

pub async fn run(backend: &Backend, identity: Identity, stored: &Stored, mut pieces: Pieces) -> Result<(), OpenError> {
    let mut client = backend.connect().await?;
    let (version, mut restore) = (major_version(&client).await?, None::<Tool>);
    super::tools::find("pg_restore", version).map_err(stuck)?;
    wipe(&client).await?;
    while let Some(Piece { archive, sql, installs }) = pieces.next().await? {
        if !archive.is_empty() {
            let arguments = ["--exit-on-error", "--clean", "--if-exists", "--dbname="];
            let mut tool =
                restore.map_or_else(|| Tool::start(backend, "pg_restore", version, &arguments), Ok).map_err(stuck)?;
            if let Some(input) = &mut tool.child.stdin {
                // If it has stopped reading, its outcome says why.
                let _ = input.write_all(&archive).await;
            }
            restore = Some(tool);
            continue;
        } else if let Some(tool) = restore.take() {
            tool.finish().await.map_err(stuck)?;
        }
        if installs {
            install::install(&mut client, identity, stored).await?;
            install::recover(&mut client, identity, &[]).await?;
        }
        client.batch_execute(&sql).await.map_err(|error| stuck(describe(&error)))?;
    }
    Ok(client.batch_execute("delete from pg_rowhome.secret").await?)
}
