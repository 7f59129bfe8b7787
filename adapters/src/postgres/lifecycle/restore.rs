//! Replaces a PostgreSQL database's contents with a copy. The database itself, and so its own settings, stay.

use super::unpack::Unpacker;
use super::{Piece, UNINSTALL, is_installed, major_version};
use crate::postgres::connect::describe;
use crate::postgres::side::{Connection, OTHER_CLIENTS};
use crate::postgres::{Backend, install};
use crate::{GiveUp, Identity, OpenError, Pieces, Stored};

/// One by one, as a single transaction could not hold the locks of thousands of tables.
const DROPS: &str = "
    select format('drop extension if exists %I cascade', extname) from pg_extension where extname <> 'plpgsql' and pg_has_role(extowner, 'usage')
    union all select format('drop publication %I', pubname) from pg_publication
    union all select format('drop table if exists %s cascade', c.oid::regclass) from pg_class c join pg_namespace n on n.oid = relnamespace
      where relkind in ('r', 'p') and nspname !~ '^(pg_|information_schema$)'
    union all select format('drop schema if exists %I cascade', nspname) from pg_namespace where nspname !~ '^(pg_|information_schema$|rowhome_loan$)'
    union all select 'create schema public authorization pg_database_owner; grant usage on schema public to public;
      comment on schema public is ''standard public schema'''";

async fn wipe(client: &Connection) -> Result<(), OpenError> {
    client
        .batch_execute(&format!("select pg_terminate_backend(pid, 5000) from pg_stat_activity where {OTHER_CLIENTS}"))
        .await?;
    if is_installed(client).await? {
        install::fence(client).await?;
        client.batch_execute(&client.side.sql(UNINSTALL)).await?;
    }
    for drop in client.query(DROPS, &[]).await? {
        client.batch_execute(drop.get(0)).await?;
    }
    Ok(())
}

fn stuck(fault: impl std::fmt::Display) -> OpenError {
    OpenError::Stuck(format!("its database cannot take a copy: {fault}"))
}

async fn check_fit(client: &Connection, first: &Piece) -> Result<(), OpenError> {
    if first.is_restricted != client.side.is_restricted {
        return Err(stuck("`backend` must name a superuser in every region, or in none"));
    }
    let lacking = "select string_agg(quote_ident(name), ', ') from unnest($1::text[]) name where name not in (select rolname from pg_roles)";
    match client.query_one(lacking, &[&first.roles]).await?.get::<_, Option<String>>(0) {
        Some(roles) => Err(stuck(format!("only a superuser can copy roles; create these on its server: {roles}"))),
        None => Ok(()),
    }
}

pub async fn run(
    backend: &Backend,
    identity: Identity,
    stored: &Stored,
    mut pieces: Pieces,
    give_up: GiveUp<'_>,
) -> Result<(), OpenError> {
    let (mut client, first) = (backend.connect().await?, pieces.next::<Piece>().await?.unwrap_or_default());
    check_fit(&client, &first).await?;
    let mut unpacker = Some(Unpacker::start(backend, major_version(&client).await?, &first.triggers).map_err(stuck)?);
    let mut has_archive = false;
    while let Some(Piece { archive, sql, installs, .. }) = pieces.next().await? {
        if let Some(unpacker) = unpacker.as_mut().filter(|_| !archive.is_empty()) {
            if !std::mem::replace(&mut has_archive, true) {
                give_up()?;
                wipe(&client).await?;
            }
            unpacker.feed(&archive).await.map_err(stuck)?;
            continue;
        } else if let Some(unpacker) = unpacker.take_if(|_| has_archive) {
            unpacker.finish().await.map_err(stuck)?;
        }
        if installs {
            install::install(&mut client, identity, stored).await?;
            install::recover(&mut client, identity, &[]).await?;
        }
        client.batch_execute(&sql).await.map_err(|error| stuck(describe(&error)))?;
    }
    Ok(client.batch_execute(&client.side.sql("delete from pg_rowhome.secret")).await?)
}
