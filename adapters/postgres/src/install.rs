//! Takes a database up: renews its functions, fences off earlier lives, and reads what it has applied.

use colorstore::Labels;
use futures_util::TryStreamExt;
use sidecar::engine::{Identity, OpenError, Stored};
use tokio_postgres::error::SqlState;

use super::calls::PREPARED_PREFIX;
use super::changes::DatabaseId;
use super::connect::describe;
use super::databases::making;
use super::side::{Connection, OTHER_CLIENTS};
use crate::Fault;

/// The version of the side tables.
const FORMAT: i32 = 1;

const TABLES: &str = include_str!("sql/tables.sql");
const ADDITIONS: &str = include_str!("sql/additions.sql");
pub(super) const OBSTACLES: &str = include_str!("sql/obstacles.sql");
const FUNCTIONS: &[&str] = &[
    ADDITIONS,
    concat!(
        "create or replace function pg_rowhome.obstacles() returns table (what text, fix text) language sql stable as $$",
        include_str!("sql/obstacles.sql"),
        "$$"
    ),
    include_str!("sql/restricted.sql"),
    include_str!("sql/keys.sql"),
    include_str!("sql/user_code.sql"),
    include_str!("sql/forms.sql"),
    include_str!("sql/values.sql"),
    include_str!("sql/trials.sql"),
    include_str!("sql/capture.sql"),
    include_str!("sql/sets.sql"),
    include_str!("sql/sync.sql"),
    include_str!("sql/sequences.sql"),
    include_str!("sql/ddl.sql"),
    include_str!("sql/made.sql"),
    include_str!("sql/roles.sql"),
    include_str!("sql/large_objects.sql"),
    include_str!("sql/tablespaces.sql"),
    include_str!("sql/native.sql"),
    include_str!("sql/catalog.sql"),
    include_str!("sql/session.sql"),
    include_str!("sql/common.sql"),
    include_str!("sql/pad.sql"),
    include_str!("sql/apply.sql"),
    include_str!("sql/copy.sql"),
    include_str!("sql/finish.sql"),
];

impl From<Fault> for OpenError {
    fn from(Fault(error): Fault) -> Self {
        let text = describe(&error);
        match error.code() {
            Some(&SqlState::INSUFFICIENT_PRIVILEGE) => Self::Unusable(format!(
                "the account in `backend` lacks a privilege, which `rowhome check` names: {text}"
            )),
            Some(&SqlState::INVALID_PASSWORD) => Self::Unusable(format!("correct the account in `backend`: {text}")),
            _ => Self::Unavailable(text),
        }
    }
}

pub(super) async fn recover(client: &mut Connection, identity: Identity, secret: &[u8]) -> Result<(), OpenError> {
    check_identity(client, identity).await?;
    fence(client).await?;
    let (side, transaction) = (client.side, client.transaction().await.map_err(Fault)?);
    // A transaction that began after the fence holds this up. Failing starts the recovery again, fence and all.
    transaction
        .batch_execute("set local lock_timeout = '2s'; set local check_function_bodies = off")
        .await
        .map_err(Fault)?;
    transaction
        .batch_execute(&side.sql("lock table pg_rowhome.captured, pg_rowhome.markers, pg_rowhome.applied"))
        .await
        .map_err(Fault)?;
    for script in FUNCTIONS {
        transaction.batch_execute(&side.sql(script)).await.map_err(Fault)?;
    }
    transaction.batch_execute(&side.sql("delete from pg_rowhome.secret")).await.map_err(Fault)?;
    transaction.execute(&side.sql("insert into pg_rowhome.secret values ($1)"), &[&secret]).await.map_err(Fault)?;
    Ok(transaction.commit().await.map_err(Fault)?)
}

/// Makes a copy of a replicated database one of its own. Tells whether it has yet to be recovered as that.
pub(super) async fn take_over(client: &Connection, database: DatabaseId, secret: &[u8]) -> Result<bool, Fault> {
    let sql = "with taken as (update pg_rowhome.identity set database = $1 where database <> $1 returning 1),
        markers as (delete from pg_rowhome.markers where exists (table taken)),
        secrets as (delete from pg_rowhome.secret where exists (table taken))
        select exists (table taken) or not exists (select from pg_rowhome.secret where secret = $2)";
    Ok(client.query_one(&client.side.sql(sql), &[&(database as i32), &secret]).await?.get(0))
}

/// Gives the first database a batch's position and labels, if only another has committed them. Gives that one's markers.
pub(super) async fn pass_on(other: &Connection, first: &Connection) -> Result<Vec<u64>, Fault> {
    let sql = "select position, coalesce(keys, '{}'), coalesce(colors, '{}'), array(table pg_rowhome.markers) from pg_rowhome.applied";
    let row = other.query_one(&other.side.sql(sql), &[]).await?;
    let (position, keys, colors): (Vec<i64>, Vec<&[u8]>, Vec<Option<i16>>) = (row.get(0), row.get(1), row.get(2));
    let sql = "select pg_rowhome.advance($1, '{}', $2, $3, true) from pg_rowhome.applied
        where exists (select from unnest($1::bigint[], position) pair (theirs, ours) where theirs > ours)";
    first.execute(&first.side.sql(sql), &[&position, &keys, &colors]).await?;
    Ok(row.get::<_, Vec<i64>>(3).into_iter().map(|marker| marker as u64).collect())
}

async fn check_identity(client: &Connection, identity: Identity) -> Result<(), OpenError> {
    let row = client.query_one(&client.side.sql("select format, region, log_id from pg_rowhome.identity"), &[]).await?;
    let (format, region, log_id): (i32, i32, i64) = (row.get(0), row.get(1), row.get(2));
    identity.check(format as u32, FORMAT as u32, region as usize, log_id as u64)
}

/// Ends every transaction that an earlier life began. Those that the log committed are written again from it.
pub(super) async fn fence(client: &Connection) -> Result<(), OpenError> {
    // One with a pad has touched no side table yet.
    let terminate = format!(
        "select pg_terminate_backend(pid, 5000) from pg_stat_activity where {OTHER_CLIENTS}
          and pid in (select pid from pg_locks join pg_class on oid = relation where relnamespace = 'pg_rowhome'::regnamespace
            or mode = 'RowExclusiveLock' and relation in (select rel from pg_rowhome.tables))"
    );
    client.execute(&client.side.sql(&terminate), &[]).await?;
    let prepared = "select gid from pg_prepared_xacts where database = current_database() and starts_with(gid, $1)";
    for row in client.query(prepared, &[&PREPARED_PREFIX]).await? {
        client.finish_prepared(row.get(0), false).await?;
    }
    Ok(())
}

/// Makes the side tables. Capture comes with the functions, at the recovery that follows. Only the first database stores
/// anything yet.
pub(super) async fn install(
    client: &Connection,
    identity: Identity,
    database: DatabaseId,
    stored: Option<&Stored>,
) -> Result<(), OpenError> {
    client.batch_execute("begin").await?;
    make_tables(client, identity, database, stored, false).await?;
    Ok(client.batch_execute("commit").await?)
}

/// The same for a database that is no copy. Its sequences go on counting as they did.
pub(super) async fn adopt(
    client: &Connection,
    identity: Identity,
    database: DatabaseId,
    stored: Option<&Stored>,
    others: &[String],
) -> Result<(), OpenError> {
    client.batch_execute("begin").await?;
    make_tables(client, identity, database, stored, true).await?;
    for (id, name) in (1..).zip(others) {
        making::enlist(client, id, name, name).await?;
    }
    Ok(client.batch_execute("commit").await?)
}

async fn make_tables(
    client: &Connection,
    identity: Identity,
    database: DatabaseId,
    stored: Option<&Stored>,
    is_adopting: bool,
) -> Result<(), Fault> {
    let side = client.side;
    client.batch_execute(&side.sql(TABLES)).await?;
    let (region, log_id) = (identity.region as i32, identity.log_id as i64);
    client
        .execute(&side.sql("insert into pg_rowhome.identity values ($1, $2, $3)"), &[&FORMAT, &region, &log_id])
        .await?;
    client.batch_execute(&side.sql(ADDITIONS)).await?;
    let sql = side.sql("update pg_rowhome.identity set (database, is_adopting) = ($1, $2)");
    client.execute(&sql, &[&(database as i32), &is_adopting]).await?;
    let position: Vec<_> = stored.iter().flat_map(|it| &it.applied).map(|index| *index as i64).collect();
    client.execute(&side.sql("insert into pg_rowhome.applied (position) values ($1)"), &[&position]).await?;
    let labels: Vec<_> =
        stored.iter().flat_map(|it| it.labels.boundaries()).map(|(key, color)| (key, color as i16)).collect();
    for some in labels.chunks(10_000) {
        let (keys, colors): (Vec<&[u8]>, Vec<i16>) = some.iter().copied().unzip();
        client
            .execute("insert into rowhome.clabel select * from unnest($1::bytea[], $2::smallint[])", &[&keys, &colors])
            .await?;
    }
    Ok(())
}

/// What the first database has applied.
pub(super) async fn read(client: &Connection) -> Result<Stored, Fault> {
    let sql = client.side.sql("select position, array(table pg_rowhome.markers) from pg_rowhome.applied");
    let row = client.query_one(&sql, &[]).await?;
    let unsigned = |column: usize| row.get::<_, Vec<i64>>(column).into_iter().map(|number| number as u64).collect();
    let mut labels = Labels::default();
    let mut stored = std::pin::pin!(client.query_raw("select key, color from rowhome.clabel", [""; 0]).await?);
    while let Some(label) = stored.try_next().await? {
        labels.edit(&(label.get(0), Some(label.get::<_, i16>(1) as usize)));
    }
    Ok(Stored { applied: unsigned(0), markers: unsigned(1), labels })
}
