//! Who may do what in the replicated databases, for `verify`.
//!
//! Accounts that were made on each server may differ in hosts and passwords, and so may those for backups, monitors and
//! the sidecar. So this goes by names, and covers those with a grant in a replicated database, or with a role that has one.

use std::collections::{BTreeMap, BTreeSet};

use crate::connect::{Fault, Link};
use crate::{Catalog, Row, pattern};

/// The columns that `mysql.db` and `mysql.user` share, without their ending.
const PRIVILEGES: &str = "select insert update delete create drop grant references index alter create_tmp_table lock_tables \
    create_view show_view create_routine alter_routine execute event trigger";

pub async fn privileges(link: &mut Link, catalog: &Catalog) -> Result<Vec<(String, String)>, Fault> {
    let held: Vec<_> = PRIVILEGES.split(' ').map(|name| format!("if({name}_priv = 'Y', '{name}', null)")).collect();
    let held = format!("concat_ws(',', {})", held.join(", "));
    let memberships = crate::accounts::memberships(link.version);
    let sql = format!(
        "select user, db, '*', {held} from mysql.db;
        select user, db, table_name, table_priv from mysql.tables_priv;
        select user, db, concat(table_name, '.', column_name), column_priv from mysql.columns_priv;
        select user, db, concat(lower(routine_name), '()'), proc_priv from mysql.procs_priv;
        select user, '*', '*', {held} from mysql.user; {memberships}"
    );
    let sets: Result<[_; 6], _> = link.sets(sql).await?.try_into();
    let [databases, tables, columns, routines, everywhere, memberships] =
        sets.map_err(|_| Fault::new("the grant tables gave too few results"))?;

    let mut grants = BTreeMap::<String, BTreeSet<String>>::new();
    let listed = |row: &Row| {
        let on = |privilege: &str| format!("{} on {}.{}", privilege.to_lowercase(), row.text(1), row.text(2));
        row.text(3).split_terminator(',').map(on).collect::<Vec<_>>()
    };
    let by_pattern =
        databases.iter().filter(|row| catalog.databases.iter().any(|it| pattern::matches(&row.text(1), it)));
    let by_name = tables.iter().chain(&columns).chain(&routines).filter(|row| catalog.databases.contains(&row.text(1)));
    for row in by_pattern.chain(by_name).filter(|row| !row.bytes(3).is_empty()) {
        grants.entry(row.text(0)).or_default().extend(listed(row));
    }
    // On MariaDB the sidecar's account has each role that it has made, and may have another name in each region.
    let own = link.row("select substring_index(current_user(), '@', 1)").await?.text(0);
    let memberships = Vec::from_iter(memberships.into_iter().filter(|row| row.text(0) != own));
    let mut roles: Vec<_> = grants.keys().cloned().collect();
    while let Some(role) = roles.pop() {
        for member in memberships.iter().filter(|row| row.text(1) == role).map(|row| row.text(0)) {
            roles.extend((!grants.contains_key(&member)).then(|| member.clone()));
            grants.entry(member).or_default();
        }
    }
    for row in &everywhere {
        grants.get_mut(&row.text(0)).into_iter().for_each(|held| held.extend(listed(row)));
    }
    for row in &memberships {
        grants.get_mut(&row.text(0)).map(|held| held.insert(format!("role {}", row.text(1))));
    }
    let definition = |(name, held): (String, BTreeSet<_>)| (format!("grants {name}"), Vec::from_iter(held).join(", "));
    Ok(grants.into_iter().map(definition).collect())
}
