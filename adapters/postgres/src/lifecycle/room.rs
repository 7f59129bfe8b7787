//! The server's connections: how many the sidecar needs, how many that leaves, and whether another sidecar has some.

use std::hash::{BuildHasher, RandomState};
use std::sync::LazyLock;

use crate::Fault;
use crate::databases::IDLE_WRITERS_MAX;
use crate::side::Connection;

/// For try-locks that meet another region's lock, and for ending prepared transactions.
pub(crate) const SPARES_MAX: usize = 4;
pub(crate) const SNAPSHOTS_MAX: usize = 3;
/// The applier, the monitor, the prober and two for notifications; the stages; and a pg_dump beside each snapshot.
pub(super) const OWN_CONNECTIONS: usize = 5 + 8 + SPARES_MAX + IDLE_WRITERS_MAX + 2 * SNAPSHOTS_MAX;

/// What the prober asks. It runs nothing, and names this process to whoever looks at the server's connections.
pub(crate) static PROBE: LazyLock<String> =
    LazyLock::new(|| format!("-- probe {:016x}", RandomState::new().hash_one(())));

/// So that the server forgets a sidecar whose machine has gone, and not one that is merely paused.
pub(crate) const KEEP_ALIVE: &str =
    "set tcp_keepalives_idle = 10; set tcp_keepalives_interval = 5; set tcp_keepalives_count = 4";

/// Superusers may take the reserved connections, so those count as nobody's. The limits of a database and of a role
/// bind only an account that is no superuser, and the role's matters where the application logs in with it too.
pub(crate) async fn for_clients(client: &Connection) -> Result<usize, Fault> {
    let sql = "select least(
          current_setting('max_connections')::int - current_setting('superuser_reserved_connections')::int
            - coalesce(current_setting('reserved_connections', true)::int, 0),
          case when not rolsuper then nullif(datconnlimit, -1) end,
          case when not rolsuper and (datdba = r.oid or not exists (select from pg_roles other
            where rolcanlogin and not rolsuper and other.oid <> r.oid and has_database_privilege(other.oid, d.oid, 'connect')))
          then nullif(rolconnlimit, -1) end)
        from pg_roles r, pg_database d where rolname = session_user and datname = current_database()";
    let most: i32 = client.query_one(sql, &[]).await?.get(0);
    Ok(usize::try_from(most).unwrap_or(0).saturating_sub(OWN_CONNECTIONS).max(1))
}

/// Looks for another process's prober. That of the first release asks the empty query. Where the server does not show
/// queries, a sidecar is told by its five connections.
pub(super) async fn is_served(client: &Connection) -> Result<bool, Fault> {
    let sql = "select count(*) filter (where query_start is not null and (query = '' or starts_with(query, '-- probe ')) and query <> $1) > 0
          or count(*) filter (where coalesce(state, 'disabled') = 'disabled') >= 5
        from pg_stat_activity where datname = current_database() and application_name = 'rowhome' and pid <> pg_backend_pid()";
    Ok(client.query_one(sql, &[&*PROBE]).await?.get(0))
}
