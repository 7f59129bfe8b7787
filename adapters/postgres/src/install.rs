//! Takes a database up: renews its functions, fences off earlier lives, and reads what it has applied.

use colorstore::Labels;
use futures_util::TryStreamExt;
use sidecar::engine::{Identity, OpenError, Stored};
use tokio_postgres::GenericClient;
use tokio_postgres::error::SqlState;

use super::calls::PREPARED_PREFIX;
use super::connect::describe;
use super::side::{Connection, OTHER_CLIENTS, Side};
use crate::Fault;

/// The version of the side tables.
const FORMAT: i32 = 1;

const TABLES: &str = include_str!("sql/tables.sql");
pub(super) const OBSTACLES: &str = include_str!("sql/obstacles.sql");
const FUNCTIONS: &[&str] = &[
    include_str!("sql/additions.sql"),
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
    include_str!("sql/sync.sql"),
    include_str!("sql/sequences.sql"),
    include_str!("sql/ddl.sql"),
    include_str!("sql/made.sql"),
    include_str!("sql/native.sql"),
    include_str!("sql/catalog.sql"),
    include_str!("sql/session.sql"),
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

pub(super) async fn recover(client: &mut Connection, identity: Identity, secret: &[u8]) -> Result<Stored, OpenError> {
    check_identity(client, identity).await?;
    fence(client).await?;
    let (side, transaction) = (client.side, client.transaction().await.map_err(Fault)?);
    // A transaction that began after the fence holds this up. Failing starts the recovery again, fence and all.
    transaction
        .batch_execute("set local lock_timeout = '2s'; set local check_function_bodies = off")
        .await
        .map_err(Fault)?;
    transaction.batch_execute(&side.sql("lock table pg_rowhome.captured, pg_rowhome.applied")).await.map_err(Fault)?;
    for script in FUNCTIONS {
        transaction.batch_execute(&side.sql(script)).await.map_err(Fault)?;
    }
    transaction.batch_execute(&side.sql("delete from pg_rowhome.secret")).await.map_err(Fault)?;
    transaction.execute(&side.sql("insert into pg_rowhome.secret values ($1)"), &[&secret]).await.map_err(Fault)?;
    let stored = read(&transaction, side).await?;
    transaction.commit().await.map_err(Fault)?;
    Ok(stored)
}

async fn check_identity(client: &Connection, identity: Identity) -> Result<(), OpenError> {
    let row = client.query_one(&client.side.sql("select format, region, log_id from pg_rowhome.identity"), &[]).await?;
    let (format, region, log_id): (i32, i32, i64) = (row.get(0), row.get(1), row.get(2));
    identity.check(format as u32, FORMAT as u32, region as usize, log_id as u64)
}

/// Ends every transaction that an earlier life began. Those that the log committed are written again from it.
pub(super) async fn fence(client: &Connection) -> Result<(), OpenError> {
    let terminate = format!(
        "select pg_terminate_backend(pid, 5000) from pg_stat_activity where {OTHER_CLIENTS}
          and pid in (select pid from pg_locks join pg_class on oid = relation where relnamespace = 'pg_rowhome'::regnamespace)"
    );
    client.execute(&client.side.sql(&terminate), &[]).await?;
    let prepared = "select gid from pg_prepared_xacts where database = current_database() and starts_with(gid, $1)";
    for row in client.query(prepared, &[&PREPARED_PREFIX]).await? {
        client.finish_prepared(row.get(0), false).await?;
    }
    Ok(())
}

/// Makes the side tables. Capture comes with the functions, at the recovery that follows.
pub(super) async fn install(client: &mut Connection, identity: Identity, stored: &Stored) -> Result<(), OpenError> {
    let (side, transaction) = (client.side, client.transaction().await.map_err(Fault)?);
    transaction.batch_execute(&side.sql(TABLES)).await.map_err(Fault)?;
    let (region, log_id) = (identity.region as i32, identity.log_id as i64);
    transaction
        .execute(&side.sql("insert into pg_rowhome.identity values ($1, $2, $3)"), &[&FORMAT, &region, &log_id])
        .await
        .map_err(Fault)?;
    let position: Vec<_> = stored.applied.iter().map(|index| *index as i64).collect();
    transaction
        .execute(&side.sql("insert into pg_rowhome.applied (position) values ($1)"), &[&position])
        .await
        .map_err(Fault)?;
    let labels: Vec<_> = stored.labels.boundaries().map(|(key, color)| (key, color as i16)).collect();
    for some in labels.chunks(10_000) {
        let (keys, colors): (Vec<&[u8]>, Vec<i16>) = some.iter().copied().unzip();
        transaction
            .execute("insert into rowhome.clabel select * from unnest($1::bytea[], $2::smallint[])", &[&keys, &colors])
            .await
            .map_err(Fault)?;
    }
    Ok(transaction.commit().await.map_err(Fault)?)
}

async fn read(client: &impl GenericClient, side: Side) -> Result<Stored, OpenError> {
    let row = client
        .query_one(&side.sql("select position, array(table pg_rowhome.markers) from pg_rowhome.applied"), &[])
        .await
        .map_err(Fault)?;
    let unsigned = |column: usize| row.get::<_, Vec<i64>>(column).into_iter().map(|number| number as u64).collect();
    let mut labels = Labels::default();
    let mut stored =
        std::pin::pin!(client.query_raw("select key, color from rowhome.clabel", [""; 0]).await.map_err(Fault)?);
    while let Some(label) = stored.try_next().await.map_err(Fault)? {
        labels.edit(&(label.get(0), Some(label.get::<_, i16>(1) as usize)));
    }
    Ok(Stored { applied: unsigned(0), markers: unsigned(1), labels })
}
