//! Replaces a server's replicated databases with a copy. The first is emptied and stays; the others are made anew.

use sidecar::engine::{GiveUp, Identity, OpenError, Pieces, Server, Stored};

use super::unpack::Unpacker;
use super::{MEMBERSHIPS, Piece, Step, UNINSTALL, is_installed, major_version};
use crate::connect::{describe, identifier};
use crate::databases::{self, making};
use crate::side::{Connection, OTHER_CLIENTS};
use crate::{Backend, Fault, install};

/// One by one, as a single transaction could not hold the locks of thousands of tables.
const DROPS: &str = "
    select format('drop extension if exists %I cascade', extname) from pg_extension where extname <> 'plpgsql' and pg_has_role(extowner, 'usage')
    union all select format('drop publication %I', pubname) from pg_publication
    union all select format('drop table if exists %s cascade', c.oid::regclass) from pg_class c join pg_namespace n on n.oid = relnamespace
      where relkind in ('r', 'p') and nspname !~ '^(pg_|information_schema$)'
    union all select format('drop schema if exists %I cascade', nspname) from pg_namespace where nspname !~ '^(pg_|information_schema$|rowhome_loan$)'
    union all select format('alter default privileges for role %s %s %s on %s %s %s', defaclrole::regrole, verb, privilege_type,
        case defaclobjtype when 'r' then 'tables' when 'S' then 'sequences' when 'f' then 'functions' when 'T' then 'types' else 'schemas' end,
        case verb when 'grant' then 'to' else 'from' end, case grantee when 0 then 'public' else grantee::regrole::text end)
      from pg_default_acl, lateral (select acldefault(case defaclobjtype when 'S' then 's' else defaclobjtype end, defaclrole)) usual (usual),
        lateral (select 'revoke', * from aclexplode(defaclacl) union all select 'grant', * from aclexplode(usual)) change (verb)
      where defaclnamespace = 0 and pg_has_role(defaclrole, 'usage')
    union all select 'create schema public authorization pg_database_owner; grant usage on schema public to public;
      comment on schema public is ''standard public schema'''";

async fn wipe(client: &Connection) -> Result<(), OpenError> {
    client
        .batch_execute(&format!("select pg_terminate_backend(pid, 5000) from pg_stat_activity where {OTHER_CLIENTS}"))
        .await?;
    making::drop_leftovers(client, None).await?;
    for (_, name) in databases::list(client).await? {
        making::remove(client, &name).await?;
    }
    if is_installed(client).await? {
        install::fence(client).await?;
        client.batch_execute(&client.side.sql(UNINSTALL)).await?;
    }
    for drop in client.query(DROPS, &[]).await? {
        client.batch_execute(drop.get(0)).await?;
    }
    // Each takes a lock.
    while client
        .execute("select lo_unlink(oid) from (select oid from pg_largeobject_metadata limit 100) some_objects", &[])
        .await?
        > 0
    {}
    Ok(())
}

fn stuck(fault: impl std::fmt::Display) -> OpenError {
    OpenError::Stuck(format!("its database cannot take a copy: {fault}"))
}

async fn check_roles(client: &Connection, first: &Piece) -> Result<(), OpenError> {
    let lacking = format!("select string_agg(statement, '; ') from (
        select format('CREATE ROLE %I', name) from unnest($1::text[]) name where name not in (select rolname from pg_roles)
        union all select concat(statement, wanted.options) from unnest($2::text[], $3::text[]) wanted (statement, options)
        left join ({MEMBERSHIPS} group by roleid, member) present using (statement)
        where present.options is null or wanted.options <> '' and wanted.options <> present.options) lacking (statement)");
    let Piece { roles, memberships, membership_options, .. } = first;
    match client.query_one(&lacking, &[roles, memberships, membership_options]).await?.get::<_, Option<String>>(0) {
        Some(statements) => Err(stuck(format!("only a superuser can copy roles; run on its server: {statements}"))),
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
    let mut next = fill(backend, identity, 0, Some(stored), &mut pieces, give_up).await?;
    while let Some(Piece { database, name, sql: options, .. }) = next {
        let (client, refused) = (backend.connect().await?, |Fault(error)| stuck(describe(&error)));
        if making::exists(&client, &name).await? {
            let other = backend.beside(&name);
            let found = other.inspect().await?;
            let is_in_use = found.sample.is_some() || found.is_installed;
            if is_in_use && !making::is_orphan(&other, identity.log_id).await {
                return Err(stuck(format!(
                    "its server has a database {name} that is not the cluster's; drop or rename that"
                )));
            }
            making::remove(&client, &name).await.map_err(refused)?;
        }
        let draft = making::draft_name(&client, database).await?;
        let create = format!("create database {} template template0 {options}", identifier(&draft));
        client.execute(&create, &[]).await.map_err(refused)?;
        next = fill(&backend.beside(&draft), identity, database, None, &mut pieces, &|| Ok(())).await?;
        client.batch_execute("begin").await?;
        making::enlist(&client, database, &draft, &name).await.map_err(refused)?;
        client.batch_execute("commit").await?;
    }
    Ok(())
}

/// Takes one database's pieces. Gives that which begins the next, if there is one.
async fn fill(
    backend: &Backend,
    identity: Identity,
    database: u32,
    stored: Option<&Stored>,
    pieces: &mut Pieces,
    give_up: GiveUp<'_>,
) -> Result<Option<Piece>, OpenError> {
    let (mut client, first) = (backend.connect().await?, pieces.next::<Piece>().await?.unwrap_or_default());
    check_roles(&client, &first).await?;
    let version = major_version(&client).await?;
    // Deep values need the applier's stack.
    let stack = "select concat('-c max_stack_depth=' || max(setting)) from pg_settings where name = 'max_stack_depth' and source = 'session'";
    let stack: String = client.query_one(stack, &[]).await?.get(0);
    let lacking = "select string_agg(name, ', ') from unnest($1::text[]) name where name not in (select spcname from pg_tablespace)";
    let lacking: Option<String> = client.query_one(lacking, &[&first.tablespaces]).await?.get(0);
    if let Some(names) = &lacking {
        tracing::warn!("the whole copy goes into the default tablespace, since this server lacks these: {names}");
    }
    let start = || Unpacker::start(backend, version, &stack, &first.omitted, lacking.is_none()).map_err(stuck);
    let mut unpacker = start()?;
    give_up()?;
    wipe(&client).await?;
    let mut gathered = Vec::new();
    while let Some(piece) = pieces.next::<Piece>().await? {
        match piece.step() {
            Step::Go if !piece.fragment.is_empty() => gathered.extend(piece.fragment),
            Step::Go if !gathered.is_empty() => {
                let sql = String::from_utf8(std::mem::take(&mut gathered)).map_err(stuck)?;
                client.batch_execute(&sql).await.map_err(|Fault(error)| stuck(describe(&error)))?
            }
            Step::Go if piece.archive.is_empty() => {
                client.batch_execute(&piece.sql).await.map_err(|Fault(error)| stuck(describe(&error)))?
            }
            Step::Go => unpacker.feed(&piece.archive).await.map_err(stuck)?,
            Step::EndArchive => std::mem::replace(&mut unpacker, start()?).finish().await.map_err(stuck)?,
            Step::Database => return Ok(Some(piece)),
            Step::Install => {
                install::install(&client, identity, database, stored).await?;
                install::recover(&mut client, identity, &[]).await?;
                let confine = "select pg_rowhome.become_writer(sha256(int4send(pg_backend_pid()))); delete from pg_rowhome.secret";
                client.batch_execute(&client.side.sql(confine)).await?;
            }
        }
    }
    Ok(None)
}
