//! The statements that take an account from how it is to how it should be. What it keeps, it has all along.

use std::collections::{BTreeMap, BTreeSet};

use super::read::{ALL, OPTION};
use super::{Account, Edit, Grant};
use crate::Version;
use crate::statement::{Dialect, Encoding, Tokens};

/// Clauses that the server shows only if they say something, and what unsays each.
const RESETS: [(&str, &str); 10] = [
    ("require", "require none"),
    ("max_queries_per_hour", "with max_queries_per_hour 0"),
    ("max_updates_per_hour", "with max_updates_per_hour 0"),
    ("max_connections_per_hour", "with max_connections_per_hour 0"),
    ("max_user_connections", "with max_user_connections 0"),
    ("max_statement_time", "with max_statement_time 0"),
    ("failed_login_attempts", "failed_login_attempts 0"),
    ("password_lock_time", "password_lock_time 0"),
    ("account", "account unlock"),
    ("password expire", "password expire default"),
];
/// Revoking any one makes the server spell ALL PRIVILEGES out. Those that a table can have come first.
const PARTS_OF_ALL: &str =
    "DELETE,DROP,INSERT,UPDATE,ALTER,CREATE,INDEX,REFERENCES,TRIGGER,CREATE VIEW,SHOW VIEW,SELECT";

/// An account that a region had before keeps what the edit does not touch, such as a password of its own.
pub fn target(edit: &Edit, found: Option<&Account>) -> Option<Account> {
    let (after, nothing) = (edit.after.as_ref()?, Account::default());
    let Some(found) = found.filter(|_| !edit.is_whole) else { return Some(after.clone()) };
    let before = edit.before.as_ref().unwrap_or(&nothing);
    let kept = found.grants.iter().filter(|it| after.grants.contains(it) || !before.grants.contains(it));
    let added = after.grants.iter().filter(|it| !before.grants.contains(it));
    Some(Account {
        grants: BTreeSet::from_iter(kept.chain(added).cloned()).into_iter().collect(),
        password: if before.password == after.password { found } else { after }.password.clone(),
        login: if before.login == after.login { found } else { after }.login.clone(),
        default_roles: if before.default_roles == after.default_roles { found } else { after }.default_roles.clone(),
        ..after.clone()
    })
}

pub fn logins(found: Option<&Account>, target: Option<&Account>, version: Version) -> Vec<String> {
    let kind = |account: &Account| if account.is_role { "role" } else { "user" };
    let Some(target) = target else { return Vec::from_iter(found.map(|it| format!("drop {} {}", kind(it), it.name))) };
    let (name, mut clauses, mut statements) = (&target.name, target.login.clone(), Vec::new());
    match found {
        Some(found) if (&found.password, &found.login) == (&target.password, &target.login) => clauses.clear(),
        Some(found) => {
            let has = |account: &Account, word| {
                Tokens::all(account.login.join(" ").as_bytes(), Dialect::new(version, Encoding::Utf8, "")).has(word)
            };
            if found.password != target.password {
                let password = if target.password.is_empty() { "identified by ''" } else { &target.password };
                clauses.insert(0, password.into());
            }
            let resets = RESETS.into_iter();
            clauses.extend(resets.filter(|(word, _)| has(found, *word) && !has(target, *word)).map(|it| it.1.into()));
        }
        None => {
            let first = if clauses.is_empty() { String::new() } else { clauses.remove(0) };
            statements.push(format!("create {} {name} {} {first}", kind(target), target.password));
        }
    }
    statements.extend(clauses.iter().filter(|it| !it.is_empty()).map(|clause| format!("alter user {name} {clause}")));
    statements
}

fn by_object<'a>(grants: impl Iterator<Item = &'a Grant>) -> BTreeMap<(&'a str, bool), Vec<&'a str>> {
    let mut lists = BTreeMap::<_, Vec<_>>::new();
    // ALL PRIVILEGES must stand alone.
    grants.for_each(|it| lists.entry((&it.object[..], it.what == ALL)).or_default().push(&it.what[..]));
    lists
}

pub fn grants(found: Option<&Account>, target: Option<&Account>, version: Version) -> Vec<String> {
    let (Some(found), Some(target)) = (found, target) else { return Vec::new() };
    let (name, mut statements) = (&target.name, Vec::new());
    let has_all = |object: &str| target.grants.iter().any(|it| it.object == object && it.what == ALL);
    let is_covered =
        |it: &Grant| has_all(&it.object) && ![ALL, OPTION].contains(&&it.what[..]) && !it.what.contains('(');
    let new = target.grants.iter().filter(|it| !found.grants.contains(it) && !is_covered(it));
    let old = found.grants.iter().filter(|it| !target.grants.contains(it) && !is_covered(it));
    // MySQL cannot take only the option to pass a role on.
    statements.extend(old.clone().filter(|it| it.is_role()).map(|role| format!("revoke {} from {name}", role.what)));
    for role in new.clone().filter(|it| it.is_role()) {
        let option = if role.with_admin { " with admin option" } else { "" };
        statements.push(format!("create role if not exists {}", role.what));
        statements.push(format!("grant {} to {name}{option}", role.what));
    }
    for ((object, _), list) in by_object(new.filter(|it| !it.is_role())) {
        statements.push(format!("grant {} on {object} to {name}", list.join(", ")));
    }
    for ((object, is_all), mut list) in by_object(old.filter(|it| !it.is_role())) {
        let is_kept = |part: &str| target.grants.iter().any(|it| it.object == object && it.what == part);
        if is_all && target.grants.iter().any(|it| it.object == object && it.what != OPTION) {
            list = vec![PARTS_OF_ALL.split(',').find(|part| !is_kept(part)).unwrap_or(ALL)];
        }
        statements.push(format!("revoke {} on {object} from {name}", list.join(", ")));
    }
    if found.default_roles != target.default_roles {
        let roles = if target.default_roles.is_empty() { "none" } else { &target.default_roles };
        statements.push(format!("set default role {roles} {} {name}", version.pick("for", "to")));
    }
    statements
}

#[cfg(test)]
mod tests {
    use super::*;

    const MARIADB: Version = Version { flavor: crate::Flavor::MariaDb, number: 101_100, folds_names: false };

    fn account(login: &str, privileges: &[&str]) -> Option<Account> {
        let grant = |what: &&str| Grant { object: "a.*".into(), what: what.to_string(), with_admin: false };
        let grants = privileges.iter().map(grant).collect();
        Some(Account { name: "u".into(), login: vec![login.into()], grants, ..Account::default() })
    }

    fn plan(before: Option<Account>, after: Option<Account>, found: Option<Account>) -> Vec<String> {
        let target = target(&Edit { before, after, ..Edit::default() }, found.as_ref());
        [logins, grants].iter().flat_map(|step| step(found.as_ref(), target.as_ref(), MARIADB)).collect()
    }

    #[test]
    fn an_edit_changes_only_what_its_statement_changed() {
        let (before, after) = (account("A", &["INSERT", "SELECT"]), account("A", &["SELECT", "UPDATE"]));
        let found = account("B", &["DELETE", "INSERT", "SELECT"]);
        assert_eq!(
            plan(before.clone(), after.clone(), found),
            ["grant UPDATE on a.* to u", "revoke INSERT on a.* from u"]
        );
        assert_eq!(plan(before.clone(), after.clone(), after), [""; 0]);
        let all = account("A", &[ALL]);
        assert_eq!(plan(all.clone(), account("A", &["DELETE"]), all)[1], "revoke DROP on a.* from u");
        assert_eq!(plan(before.clone(), account("A", &[ALL]), before), ["grant ALL PRIVILEGES on a.* to u"]);
    }

    #[test]
    fn a_clause_that_is_no_longer_shown_is_unsaid() {
        let with = |password: &str, login| account(login, &[]).map(|it| Account { password: password.into(), ..it });
        let locked = with("IDENTIFIED BY PASSWORD 'x'", "ACCOUNT LOCK");
        let own = with("IDENTIFIED BY PASSWORD 'own'", "");
        assert_eq!(plan(with("IDENTIFIED BY PASSWORD 'x'", ""), locked.clone(), own), ["alter user u ACCOUNT LOCK"]);
        let right = ["alter user u identified by ''", "alter user u account unlock"];
        assert_eq!(plan(locked.clone(), account("", &[]), locked.clone()), right);
        assert_eq!(plan(locked.clone(), None, locked), ["drop user u"]);
    }
}
