//! Accounts, roles and grants.
//!
//! Only the server can tell what a client may do to them, and it cannot roll that back. So the client's statement runs on
//! the real accounts, with a note of how to undo it. What is logged is how the accounts were and how they are now. It has
//! passwords only as the server's hashes, and every region can apply it any number of times.

mod plan;
mod read;

use std::collections::BTreeSet;

use prost::Message as _;
pub use read::{Grant, HASHES, grants_in, held, members, memberships, own_name, read};

use crate::connect::{Fault, Link, literal};

/// What one sidecar asks another, to learn what [`held`] gives there.
pub const QUESTION: &str = "privileges";
pub const FORGET_UNDO: &str = "delete from rowhome.intent where id = 3";
/// Those that a copy takes along. It is made when the first comes.
const LIST: &str = "create table if not exists rowhome.accounts (
    name varbinary(1024) primary key, user varbinary(512) not null, is_made boolean not null) engine = InnoDB";
/// A grant outlives its table, column or routine, and a default role its grant. Neither can be made then.
const MISSING_OBJECT: [u16; 5] = [1146, 1054, 1305, 1959, 3530];

#[derive(Clone, PartialEq, prost::Message)]
pub struct Account {
    /// As SQL has it. A role of MariaDB's has no host.
    #[prost(string, tag = 1)]
    pub name: String,
    #[prost(string, tag = 2)]
    pub user: String,
    #[prost(bool, tag = 3)]
    pub is_role: bool,
    /// What follows `password` in CREATE USER, and then the name in each ALTER USER that completes it.
    #[prost(string, repeated, tag = 4)]
    pub login: Vec<String>,
    #[prost(message, repeated, tag = 5)]
    pub grants: Vec<Grant>,
    #[prost(string, tag = 6)]
    pub default_roles: String,
    /// The clause that begins with IDENTIFIED.
    #[prost(string, tag = 7)]
    pub password: String,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Edit {
    #[prost(string, tag = 1)]
    pub name: String,
    #[prost(string, tag = 2)]
    pub user: String,
    #[prost(message, optional, tag = 3)]
    pub before: Option<Account>,
    #[prost(message, optional, tag = 4)]
    pub after: Option<Account>,
    /// Whatever a region has counts as `before`.
    #[prost(bool, tag = 5)]
    pub is_whole: bool,
}

/// How the accounts of these users were.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Undo {
    #[prost(string, repeated, tag = 1)]
    pub users: Vec<String>,
    #[prost(message, repeated, tag = 2)]
    pub accounts: Vec<Account>,
}

impl Edit {
    /// What makes its account, if it makes one, with no grants.
    pub fn bare(&self) -> Option<Self> {
        let after = self.after.clone().filter(|_| self.is_whole)?;
        let after = Some(Account { grants: Vec::new(), default_roles: String::new(), ..after });
        Some(Self { after, is_whole: false, ..self.clone() })
    }
}

pub fn edits(before: &[Account], after: &[Account]) -> Vec<Edit> {
    let names = BTreeSet::from_iter(before.iter().chain(after).map(|account| (&account.name, &account.user)));
    let edit = |(name, user): (&String, &String)| {
        let [before, after] = [before, after].map(|all| all.iter().find(|account| account.name == *name).cloned());
        Edit { name: name.clone(), user: user.clone(), before, after, is_whole: false }
    };
    names.into_iter().map(edit).filter(|edit| edit.before != edit.after).collect()
}

/// Makes the server's accounts as the edits say, from wherever an earlier try has left them.
pub async fn apply(link: &mut Link, edits: &[Edit]) -> Result<(), Fault> {
    let (users, own) = (Vec::from_iter(edits.iter().map(|edit| edit.user.clone())), read::own_name(link).await?);
    let found = read(link, &users).await?;
    let mut targets = Vec::new();
    for edit in edits {
        let found = found.iter().find(|account| account.name == edit.name);
        if edit.name == own {
            tracing::warn!("{own} was changed in another region, and stays as it is here, since it is the sidecar's");
        } else if found.is_none() && edit.before.is_some() && edit.after.is_some() {
            tracing::warn!("{} was changed in another region, and this server has no such account", edit.name);
        } else if edit.after.as_ref().is_some_and(|after| !after.is_plain(link.version)) {
            return Err(Fault::unfit(format!("the server shows {} in a way that cannot be run", edit.name)));
        } else {
            targets.push((&edit.name, plan::target(edit, found)));
        }
    }
    // Grants need their roles. ALL PRIVILEGES comes apart in two steps, and a table's privilege takes its columns' along.
    for step in [plan::logins, plan::grants, plan::grants, plan::grants] {
        let found = read(link, &users).await?;
        for (name, target) in &targets {
            for sql in step(found.iter().find(|account| account.name == **name), target.as_ref(), link.version) {
                match link.run(sql).await {
                    Err(fault) if fault.code.is_some_and(|code| MISSING_OBJECT.contains(&code)) => {
                        tracing::warn!("{name} lacks a grant that it has in another region: {fault}");
                    }
                    outcome => outcome?,
                }
            }
        }
    }
    Ok(())
}

/// Applies logged edits, and lists their accounts for copies.
pub async fn replicate(link: &mut Link, edits: &[Edit]) -> Result<(), Fault> {
    link.run(LIST).await?;
    for Edit { name, user, before, after, .. } in edits {
        let (name, user, is_made) = (literal(name), literal(user), before.is_none() || after.is_none());
        let row = format!("({name}, {user}, {is_made}) on duplicate key update is_made = is_made or {is_made}");
        link.run(format!("insert into rowhome.accounts values {row}")).await?;
    }
    apply(link, edits).await
}

/// For a copy: all of each account that was made or dropped through a sidecar. Of one that was only changed, its roles
/// and its grants in databases.
pub async fn listed(link: &mut Link) -> Result<Vec<Edit>, Fault> {
    let rows = match link.rows("select name, user, is_made from rowhome.accounts").await {
        Err(Fault { code: Some(1146), .. }) => return Ok(Vec::new()),
        rows => rows?,
    };
    let found = read(link, &Vec::from_iter(rows.iter().map(|row| row.text(1)))).await?;
    let edit = |row: &crate::Row| {
        let (name, is_whole) = (row.text(0), row.bytes(2) == b"1");
        let (mut before, mut after) = (None, found.iter().find(|account| account.name == name).cloned());
        if !is_whole {
            after.as_mut()?.grants.retain(|grant| !grant.is_global());
            before = after.clone().map(|it| Account { grants: Vec::new(), default_roles: String::new(), ..it });
        }
        Some(Edit { name, user: row.text(1), before, after, is_whole })
    };
    Ok(rows.iter().filter_map(edit).collect())
}

impl Undo {
    pub(crate) async fn store(&self, link: &mut Link) -> Result<(), Fault> {
        let entry = hex::encode(self.encode_to_vec());
        link.run_durably(&format!("replace into rowhome.intent (id, entry) values (3, x'{entry}')")).await
    }

    pub(crate) async fn run(&self, link: &mut Link) -> Result<(), Fault> {
        let found = read(link, &self.users).await?;
        apply(link, &edits(&found, &self.accounts)).await
    }
}

/// Takes back a change that did not commit, and tells whether that worked. If the log has it all the same, the applier
/// makes it again.
pub async fn undo(link: &mut Link) -> Result<bool, Fault> {
    let Some(row) = link.rows("select entry from rowhome.intent where id = 3").await?.pop() else { return Ok(true) };
    let outcome = Undo::decode(row.bytes(0)).unwrap_or_default().run(link).await;
    match &outcome {
        Err(fault) if fault.is_fatal() => return Err(fault.clone()),
        Err(fault) => tracing::error!("a change to accounts that did not commit is left on this server alone: {fault}"),
        Ok(()) => {}
    }
    link.run(FORGET_UNDO).await.map(|()| outcome.is_ok())
}
