//! Judges, adopts, refills and gives back a PostgreSQL database.

mod audit;
mod describe;
mod export;
mod forms;
mod restore;
pub(super) mod room;
mod server_snapshot;
mod snapshot;
mod tools;
mod unpack;
mod wording;

use async_trait::async_trait;
pub(super) use describe::describe;
pub(super) use server_snapshot::ServerSnapshot;
use sidecar::engine::{Finding, Found, GiveUp, Identity, OpenError, Pieces, Server, Stored};

use super::databases::{self, DATABASES_MAX, making};
use super::side::Connection;
use super::{Backend, install};
use crate::Fault;

const OLDEST_SERVER: i32 = 15;
const UNINSTALL: &str = include_str!("uninstall.sql");

/// Statements that give each striped sequence the increment that its user asked for. Only its next value, and not its
/// last, is past all that other regions drew.
const UNSTRIPE: &str = "select format('
      select setval(%1$L, greatest(least(next, %3$s), %4$s)::bigint, next not between %4$s and %3$s)
      from (select last_value::numeric + case when is_called then %5$s else 0 end from %1$s) coming (next);
      alter sequence %1$s increment by %2$s', seq::regclass, step, seqmax, seqmin, increment)
    from pg_rowhome.sequences join pg_sequence on seqrelid = seq where step <> increment";

/// To be grouped by role and member. The account's own have whatever options let it work.
const MEMBERSHIPS: &str = "select format('GRANT %s TO %s', roleid::regrole, member::regrole) as statement,
      case when pg_get_userbyid(member) = session_user then ''
        when bool_or(to_jsonb(m) ? 'set_option') then format(' WITH ADMIN %s, INHERIT %s, SET %s', bool_or(admin_option)::text,
          bool_or((to_jsonb(m) -> 'inherit_option')::bool)::text, bool_or((to_jsonb(m) -> 'set_option')::bool)::text)
        when bool_or(admin_option) then ' WITH ADMIN OPTION' else '' end as options
    from pg_auth_members m";

const MISORDERED: &str = include_str!("misordered.sql");

/// A part of a copy.
#[derive(Clone, PartialEq, prost::Message)]
struct Piece {
    /// Some bytes of an archive of pg_dump.
    #[prost(bytes = "vec", tag = 1)]
    archive: Vec<u8>,
    #[prost(string, tag = 2)]
    sql: String,
    #[prost(enumeration = "Step", tag = 3)]
    step: i32,
    /// This and the rest come with the first piece. These are the archives' entries to leave out, as `catalog oid`.
    #[prost(string, repeated, tag = 4)]
    omitted: Vec<String>,
    /// What must be there already, where roles cannot be copied.
    #[prost(string, repeated, tag = 5)]
    roles: Vec<String>,
    #[prost(string, repeated, tag = 6)]
    memberships: Vec<String>,
    /// What ends each of those statements, where the server has such options.
    #[prost(string, repeated, tag = 7)]
    membership_options: Vec<String>,
    /// Some bytes of a statement that is too long for one piece. It is run at the next piece that has none, in place
    /// of that one's `sql`.
    #[prost(bytes = "vec", tag = 8)]
    fragment: Vec<u8>,
    /// This and the next are of the database that begins here, and `sql` has its options.
    #[prost(uint32, tag = 9)]
    database: u32,
    #[prost(string, tag = 10)]
    name: String,
    /// Those that the archives name. They come with the first piece.
    #[prost(string, repeated, tag = 11)]
    tablespaces: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
enum Step {
    Go = 0,
    EndArchive = 1,
    /// The tables are there. What follows needs the side tables.
    Install = 2,
    /// What follows is a copy of another database, from its first piece on.
    Database = 3,
}

async fn is_installed(client: &Connection) -> Result<bool, OpenError> {
    let (kind, other) = if client.side.is_restricted { ("a", "no") } else { ("no", "a") };
    match client.installations().await? {
        (false, true) => Err(OpenError::Unusable(format!(
            "rowhome was installed here by {kind} superuser, and `backend` names {other} superuser; name the account that installed it"
        ))),
        (is_installed, _) => Ok(is_installed),
    }
}

/// What an account that is no superuser lacks, or could not replicate.
async fn obstacles(client: &Connection) -> Result<Vec<Finding>, OpenError> {
    let rows = client.query(install::OBSTACLES, &[]).await?;
    let mut findings: Vec<_> =
        rows.iter().map(|row| Finding::new(true, row.get::<_, &str>(0), row.get::<_, &str>(1))).collect();
    let account: String = client.query_one("select quote_ident(current_user)", &[]).await?.get(0);
    // A managed service allows these in ways of its own, so only trying tells.
    for (name, value) in [("session_replication_role", "replica"), ("lc_messages", "C")] {
        if client.execute("select set_config($1, $2, true)", &[&name, &value]).await.is_err() {
            let fix = format!("Run GRANT SET ON PARAMETER {name} TO {account}.");
            findings.push(Finding::new(true, format!("the account {account} may not set {name}"), fix));
        }
    }
    Ok(findings)
}

async fn major_version(client: &Connection) -> Result<i32, Fault> {
    Ok(client.query_one("select current_setting('server_version_num')::int / 10000", &[]).await?.get(0))
}

#[async_trait]
impl Server for Backend {
    async fn inspect(&self) -> Result<Found, OpenError> {
        let client = self.connect().await?;
        let version = major_version(&client).await?;
        if version < OLDEST_SERVER {
            return Err(OpenError::Unusable(format!("PostgreSQL {version} is too old; use {OLDEST_SERVER} or later")));
        }
        let contents = "
            select format('%I.%I', nspname, name) from pg_namespace n join (
              select oid, relname, relnamespace from pg_class where relpersistence <> 't' and relkind not in ('i', 't')
              union all select oid, proname, pronamespace from pg_proc
              union all select oid, typname, typnamespace from pg_type where typtype in ('d', 'e', 'r')
              union all select oid, '*', oid from pg_namespace where nspname <> 'public') object (oid, name, namespace)
            on namespace = n.oid where nspname !~ '^(pg_|information_schema$|rowhome(_loan)?$)' and nspname <> 'pg_rowhome' order by object.oid limit 1";
        let sample = client.query_opt(&client.side.sql(contents), &[]).await.map_err(Fault)?.map(|row| row.get(0));
        let large =
            client.query_opt("select 'the large object ' || oid from pg_largeobject_metadata limit 1", &[]).await;
        let sample = sample.or(large.map_err(Fault)?.map(|row| row.get(0)));
        let sample = sample.or(databases::list(&client).await?.pop().map(|(_, name)| format!("the database {name}")));
        let kind = "select concat_ws(', ', pg_encoding_to_char(encoding), datcollate, datctype, datlocprovider,
            coalesce(to_jsonb(it) ->> 'daticulocale', to_jsonb(it) ->> 'datlocale'), case current_setting('is_superuser') when 'on' then 'a' else 'no' end || ' superuser')
            from pg_database it where datname = current_database()";
        let kind = client.query_one(kind, &[]).await?.get(0);
        Ok(Found { is_restricted: client.side.is_restricted, is_installed: is_installed(&client).await?, sample, kind })
    }

    async fn is_served(&self) -> Result<bool, OpenError> {
        Ok(room::is_served(&self.connect_as_is(0).await?.0).await?)
    }

    async fn check(&self) -> Result<Vec<Finding>, OpenError> {
        let (client, _) = self.connect_as_is(0).await?;
        client.batch_execute("set default_transaction_read_only = on; set search_path = pg_catalog, pg_temp").await?;
        let own = room::OWN_CONNECTIONS as i32;
        let rows = client.query(&client.side.sql(include_str!("check.sql")), &[&OLDEST_SERVER, &own]).await?;
        let mut findings: Vec<_> =
            rows.iter().map(|row| Finding::new(row.get(0), row.get::<_, &str>(1), row.get::<_, &str>(2))).collect();
        for table in client.query(MISORDERED, &[]).await? {
            let what = format!(
                "{} has a column of its own before an inherited one, an order that a copy cannot keep",
                table.get::<_, &str>(0)
            );
            findings.push(Finding::new(true, what, "Make the table anew, and move its rows there."));
        }
        if client.side.is_restricted {
            findings.extend(obstacles(&client).await?);
        }
        if let Err(fault) = tools::find("pg_dump", major_version(&client).await?) {
            findings.push(Finding::new(false, "this region can neither give nor take a copy of the database", fault));
        }
        for (at, name) in self.adopted.iter().enumerate() {
            let is_repeated = *name == self.database || self.adopted[..at].contains(name);
            if is_repeated
                || at >= DATABASES_MAX
                || !making::exists(&client, name).await?
                || making::options_of(&client, name).await?.is_none()
            {
                let fix = format!(
                    "Name up to {DATABASES_MAX} others in `databases`, each once. They must allow connections, in the default tablespace."
                );
                findings.push(Finding::new(true, format!("the database {name} cannot be adopted"), fix));
                continue;
            }
            let mut its = self.beside(name).check().await?;
            its.retain(|it| findings.iter().all(|known| it.is_blocker || known.what != it.what));
            findings.extend(
                its.into_iter().map(|it| Finding { what: format!("in the database {name}, {}", it.what), ..it }),
            );
        }
        Ok(findings)
    }

    async fn install(&self, identity: Identity, stored: &Stored) -> Result<(), OpenError> {
        // Any other region installs only into an empty cluster.
        let others = if identity.region == 0 { &self.adopted[..] } else { &[] };
        for (id, name) in (1..).zip(others) {
            let client = self.beside(name).connect().await?;
            // A first start that was cut off may have come so far.
            if is_installed(&client).await? && !making::is_orphan(&self.beside(name), identity.log_id).await {
                return Err(OpenError::Unusable(format!(
                    "the database {name} is another cluster's; correct `databases`"
                )));
            } else if !is_installed(&client).await? {
                install::adopt(&client, identity, id, None, &[]).await?;
            }
        }
        install::adopt(&self.connect().await?, identity, 0, Some(stored), others).await
    }

    async fn restore(
        &self,
        identity: Identity,
        stored: &Stored,
        pieces: Pieces,
        give_up: GiveUp<'_>,
    ) -> Result<(), OpenError> {
        restore::run(self, identity, stored, pieces, give_up).await
    }

    async fn uninstall(&self) -> Result<(), OpenError> {
        let client = self.connect().await?;
        for (_, name) in databases::list(&client).await? {
            let other = self.beside(&name);
            if is_installed(&other.connect().await?).await? {
                other.uninstall().await?;
            }
        }
        making::drop_leftovers(&client, None).await?;
        install::fence(&client).await?;
        let unstripe: Vec<String> =
            client.query(&client.side.sql(UNSTRIPE), &[]).await?.iter().map(|row| row.get(0)).collect();
        Ok(client.batch_execute(&format!("{};\n{}", unstripe.join(";"), client.side.sql(UNINSTALL))).await?)
    }
}
