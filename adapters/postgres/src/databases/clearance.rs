//! What orders a region's commits between its databases, where no lock of the server's does.

use std::collections::BTreeMap;
use std::sync::Arc;

use colorstore::Need;
use parking_lot::Mutex;
use sidecar::engine::requirement::database_key;
use sidecar::engine::{Basis, Failure, Features, Keys, Part};
use tokio::sync::{OwnedMutexGuard, OwnedRwLockReadGuard};

use super::{Databases, Served};
use crate::changes::DatabaseId;

/// Stands among the databases for the changes to their names.
const NAMES: DatabaseId = DatabaseId::MAX;

/// Roles belong to the server. A schema change that is logged after a change to them must have run after it too, or it
/// may name a role that is gone by then. Within one database, `pg_rowhome.schema_version` sees to that.
#[derive(Default)]
pub(super) struct RoleChanges {
    /// Held from before a schema change is handed in until it has committed.
    committing: Arc<tokio::sync::Mutex<()>>,
    /// The number of the last change that was made in each database.
    latest: Mutex<BTreeMap<DatabaseId, u64>>,
}

impl RoleChanges {
    fn count(&self) -> u64 {
        self.latest.lock().values().max().copied().unwrap_or(0)
    }
}

#[derive(Clone, Copy, Default)]
pub struct SchemaCommit {
    /// [`Databases::role_changes`], before its first change.
    pub began_after: u64,
    /// It alters or drops roles. A new role is nothing that an earlier statement could have rested on.
    pub alters_roles: bool,
    /// It has held the row of `pg_rowhome.schema_version` since then.
    pub is_ordered_within: bool,
    /// It names a database, on which the server keeps no lock.
    pub names_database: bool,
    /// It drops or renames one.
    pub takes_name: bool,
}

/// To be kept until the commit is over.
#[derive(Default)]
pub struct Clearance {
    _open: Option<OwnedRwLockReadGuard<()>>,
    _turn: Option<OwnedMutexGuard<()>>,
    alters_roles: Option<(Arc<RoleChanges>, DatabaseId)>,
}

impl Drop for Clearance {
    fn drop(&mut self) {
        if let Some((changes, database)) = &self.alters_roles {
            let number = changes.count() + 1;
            changes.latest.lock().insert(*database, number);
        }
    }
}

impl Served {
    /// Adds what any change to this database needs.
    pub fn complete(&self, part: &mut Part, keys: Keys) {
        if self.id != 0 && !part.changes.is_empty() {
            part.features |= Features::DATABASES;
            part.keys.push((Basis::Claim, Need::share(database_key(keys.region, self.id))));
        }
    }
}

impl Databases {
    pub fn role_changes(&self) -> u64 {
        self.role_changes.count()
    }

    /// Comes before a transaction's last part is handed in.
    pub async fn clear(&self, served: &Served, schema: Option<SchemaCommit>) -> Result<Clearance, Failure> {
        let mut clearance = Clearance::default();
        if served.id != 0 {
            clearance._open = Some(served.commits.clone().read_owned().await);
            if served.is_closed() {
                return Err(Failure::Disconnected);
            }
        }
        if let Some(SchemaCommit { began_after, alters_roles, is_ordered_within, names_database, takes_name }) = schema
        {
            let changes = &self.role_changes;
            clearance._turn = Some(changes.committing.clone().lock_owned().await);
            let matters = |id| if id == NAMES { names_database } else { !(is_ordered_within && id == served.id) };
            let is_later = |(id, number): (&_, &_)| *number > began_after && matters(*id);
            if changes.latest.lock().iter().any(is_later) {
                return Err(Failure::Conflict);
            }
            clearance.alters_roles =
                (alters_roles || takes_name).then(|| (changes.clone(), if takes_name { NAMES } else { served.id }));
        }
        Ok(clearance)
    }
}
