//! Reads accounts from what the server shows of them.

use std::collections::BTreeSet;

use super::Account;
use crate::Version;
use crate::catalog::quote;
use crate::connect::{Fault, Link};
use crate::schema::account;
use crate::statement::{Dialect, Encoding, Span, Tokens};

pub const ALL: &str = "ALL PRIVILEGES";
pub const OPTION: &str = "GRANT OPTION";
/// Stands among the privileges of [`held`] for that the server takes a password's hash in its place.
pub const HASHES: &str = "hashes";
/// MariaDB's role of everyone. It is never made or dropped, and is listed only once it has had a grant.
const PUBLIC: &str = "PUBLIC";

/// One privilege on one object, or one role.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, prost::Message)]
pub struct Grant {
    /// Empty for a role.
    #[prost(string, tag = 1)]
    pub object: String,
    /// With its column, if it has one.
    #[prost(string, tag = 2)]
    pub what: String,
    #[prost(bool, tag = 3)]
    pub with_admin: bool,
}

impl Grant {
    pub fn is_global(&self) -> bool {
        // With no default database, so is a bare star.
        ["*.*", "*"].contains(&self.object.to_lowercase().replace(char::is_whitespace, "").trim_start_matches("table"))
    }

    pub fn is_role(&self) -> bool {
        self.object.is_empty()
    }
}

fn text(tokens: &Tokens, span: Span) -> String {
    if span.is_empty() { String::new() } else { String::from_utf8_lossy(&tokens.text[tokens.place(span)]).into() }
}

fn tokens_of(line: &[u8], version: Version) -> Tokens {
    Tokens::all(line, Dialect::new(version, Encoding::Utf8, ""))
}

/// Those that a GRANT or a REVOKE lists.
pub fn grants_in(tokens: &Tokens) -> Vec<Grant> {
    let to = tokens.find(0..tokens.count(), "to from");
    let on = tokens.find(0..to, "on");
    let (object, mut grants) = (text(tokens, on + 1..to), Vec::new());
    let with_admin = tokens.has("with admin option");
    for item in tokens.items(1..on) {
        let open = tokens.find(item.clone(), "(");
        let name = text(tokens, item.start..open);
        let name = if object.is_empty() { name } else { name.to_uppercase() };
        match open < item.end {
            true => grants.extend(
                tokens.items(tokens.inside(open)).into_iter().map(|it| format!("{name} ({})", text(tokens, it))),
            ),
            false if name == "ALL" => grants.push(ALL.into()),
            false => grants.extend(Some(name).filter(|name| name != "USAGE")),
        }
    }
    grants.extend((to..tokens.count()).any(|at| tokens.are(at, "grant option")).then(|| OPTION.into()));
    grants.into_iter().map(|what| Grant { object: object.clone(), what, with_admin }).collect()
}

/// The token after the name that begins here.
fn after_name(tokens: &Tokens, at: usize) -> usize {
    at + 1 + usize::from(tokens.bytes(at + 1).starts_with(b"@"))
}

fn is_limit(line: &Tokens, at: usize) -> bool {
    line.bytes(at).to_ascii_lowercase().starts_with(b"max_")
}

/// MySQL may show a limit of 0, which is none, until it next loads its accounts.
fn is_in_lifted_limit(line: &Tokens, at: usize) -> bool {
    let is_lifted = |at| is_limit(line, at) && line.bytes(at + 1) == b"0";
    let mut following = (at + 1..).step_by(2).take_while(|at| is_limit(line, *at));
    is_lifted(at) || is_lifted(at - 1) || line.is(at, "with") && is_lifted(at + 1) && following.all(is_lifted)
}

impl Account {
    fn add_login(&mut self, line: &Tokens) {
        let (mut start, end) = (after_name(line, 2), line.count());
        if line.is(start, "identified") {
            let ends_it = |at: &usize| {
                line.is(*at, "require account default") && !line.is(at - 1, "via with or")
                    || line.are(*at, "password expire")
                    || line.is(*at, "with") && is_limit(line, at + 1)
            };
            let rest = (start..end).find(ends_it).unwrap_or(end);
            (self.password, start) = (text(line, start..rest), rest);
        }
        let roles = (start..end).find(|at| line.are(*at, "default role")).unwrap_or(end);
        let rest = line.find(roles..end, "require");
        self.default_roles = text(line, roles + 2..rest);
        let kept = Vec::from_iter((start..roles).chain(rest..end).filter(|at| !is_in_lifted_limit(line, *at)));
        let runs = kept.chunk_by(|one, next| one + 1 == *next).map(|run| text(line, run[0]..run[0] + run.len()));
        self.login.push(Vec::from_iter(runs).join(" "));
    }

    /// Its clauses hold what its user chose. Whatever the server made of that, they must not reach another account.
    pub(super) fn is_plain(&self, version: Version) -> bool {
        self.login.iter().chain([&self.password]).all(|clause| {
            let tokens = tokens_of(clause.as_bytes(), version);
            let seen = (0..tokens.count()).flat_map(|at| tokens.bytes(at));
            let is_shown = |byte: &&u8| !byte.is_ascii_whitespace();
            !tokens.has(",|;") && seen.filter(is_shown).eq(clause.as_bytes().iter().filter(is_shown))
        })
    }

    /// MariaDB lists the grants of a role's own roles too. A proxy's are each server's own.
    fn add_grants(&mut self, line: &Tokens) {
        let grantee = line.find(0..line.count(), "to") + 1;
        if line.are(0, "set default role") {
            self.default_roles = text(line, 3..4);
        } else if line.is(0, "grant") && !line.is(1, "proxy") && line.name(grantee).as_ref() == Some(&self.user) {
            self.grants.extend(grants_in(line));
        }
    }
}

pub async fn own_name(link: &mut Link) -> Result<String, Fault> {
    Ok(account(&link.row("select current_user()").await?.text(0)))
}

async fn complete(link: &mut Link, mut account: Account) -> Result<Account, Fault> {
    if !account.is_role {
        let hex = link.version.pick("", "set print_identified_with_as_hex = 1;");
        for row in link.rows(format!("{hex} show create user {}", account.name)).await? {
            account.add_login(&tokens_of(row.bytes(0), link.version));
        }
    }
    for row in link.rows(format!("show grants for {}", account.name)).await? {
        account.add_grants(&tokens_of(row.bytes(0), link.version));
    }
    account.grants = BTreeSet::from_iter(account.grants).into_iter().collect();
    Ok(account)
}

/// The accounts and roles that have one of these names, in any case and at any host.
pub async fn read(link: &mut Link, users: &[String]) -> Result<Vec<Account>, Fault> {
    let plain = |user: &str| user.trim_end().to_lowercase();
    let (users, own) = (BTreeSet::from_iter(users.iter().map(|user| plain(user))), own_name(link).await?);
    let listed = format!("select user, host, {} from mysql.user order by 1, 2", link.version.pick("is_role", "'N'"));
    let (rows, mut accounts) = (link.rows(listed).await?, Vec::new());
    for row in rows.iter().filter(|row| users.contains(&plain(&row.text(0)))) {
        let (user, is_role) = (row.text(0), row.bytes(2) == b"Y");
        let name = if is_role { quote(&user) } else { format!("{}@{}", quote(&user), quote(&row.text(1))) };
        let mut account = complete(link, Account { name, user, is_role, ..Account::default() }).await?;
        // On MariaDB it gets each role that it makes.
        account.grants.retain(|grant| account.name != own || !grant.is_role());
        accounts.push(account);
    }
    if link.version.is_mariadb() && users.contains("public") && !accounts.iter().any(|it| it.name == quote(PUBLIC)) {
        accounts.push(Account { name: quote(PUBLIC), user: PUBLIC.into(), is_role: true, ..Account::default() });
    }
    Ok(accounts)
}

/// The users that have one of these as a role.
pub async fn members(link: &mut Link, roles: &[Account]) -> Result<Vec<String>, Fault> {
    let rows = link.rows(memberships(link.version)).await?;
    Ok(rows.iter().filter(|row| roles.iter().any(|role| role.user == row.text(1))).map(|row| row.text(0)).collect())
}

/// Gives each member, and its role.
pub fn memberships(version: Version) -> &'static str {
    version.pick("select user, role from mysql.roles_mapping", "select to_user, from_user from mysql.role_edges")
}

/// The global privileges and the roles that the sidecar's own account can pass on.
pub async fn held(link: &mut Link) -> Result<BTreeSet<String>, Fault> {
    let lines = link.rows("show grants").await?;
    let lines = lines.iter().map(|row| tokens_of(row.bytes(0), link.version)).filter(|line| line.is(0, "grant"));
    let grants = lines.flat_map(|line| grants_in(&line)).filter(|grant| grant.is_global() || grant.with_admin);
    let mut held = BTreeSet::from_iter(grants.map(|grant| grant.what));
    let is_strict = "select 1 from information_schema.plugins
        where plugin_type = 'PASSWORD VALIDATION' and plugin_status = 'ACTIVE' and @@strict_password_validation";
    if !link.version.is_mariadb() || link.rows(is_strict).await?.is_empty() {
        held.insert(HASHES.into());
    }
    Ok(held)
}

#[test]
fn lines_come_apart_into_single_grants() {
    let version = Version { flavor: crate::Flavor::MariaDb, number: 101_100, folds_names: false };
    let mut account = Account { user: "u".into(), ..Account::default() };
    let login =
        "CREATE USER `u`@`%` IDENTIFIED WITH 'x' AS 0x24 DEFAULT ROLE `r`@`%`,`s`@`%` REQUIRE NONE ACCOUNT LOCK";
    account.add_login(&tokens_of(login.as_bytes(), version));
    assert_eq!([&account.password, &account.login[0]], ["IDENTIFIED WITH 'x' AS 0x24", "REQUIRE NONE ACCOUNT LOCK"]);
    assert!(account.is_plain(version));
    for tail in ["; drop user root", ", root identified by ''", " /* */"] {
        assert!(
            !Account { password: format!("IDENTIFIED BY PASSWORD 'x'{tail}"), ..account.clone() }.is_plain(version)
        );
    }
    assert_eq!(account.default_roles, "`r`@`%`,`s`@`%`");
    for (limits, right) in [
        ("MAX_USER_CONNECTIONS 0", "REQUIRE NONE ACCOUNT LOCK"),
        ("MAX_QUERIES_PER_HOUR 0 MAX_USER_CONNECTIONS 3", "REQUIRE NONE WITH MAX_USER_CONNECTIONS 3 ACCOUNT LOCK"),
    ] {
        let (login, mut other) =
            (format!("CREATE USER `u`@`%` REQUIRE NONE WITH {limits} ACCOUNT LOCK"), Account::default());
        other.add_login(&tokens_of(login.as_bytes(), version));
        assert_eq!(other.login, [right]);
    }
    for line in [
        "GRANT `on` TO `u`@`%` WITH ADMIN OPTION",
        "GRANT USAGE ON *.* TO `u`@`%` IDENTIFIED BY PASSWORD '*B6' WITH MAX_USER_CONNECTIONS 3",
        "GRANT SELECT (`to`, `id`), CREATE VIEW ON `a`.`t` TO `u`@`%` WITH GRANT OPTION",
        "GRANT EXECUTE ON PROCEDURE `a`.`p` TO `u`@`%`",
        "GRANT SELECT ON `a`.* TO `other`",
    ] {
        account.add_grants(&tokens_of(line.as_bytes(), version));
    }
    let shown = Vec::from_iter(account.grants.iter().map(|it| format!("{} {} {}", it.what, it.object, it.with_admin)));
    let right = [
        "`on`  true",
        "SELECT (`to`) `a`.`t` false",
        "SELECT (`id`) `a`.`t` false",
        "CREATE VIEW `a`.`t` false",
        "GRANT OPTION `a`.`t` false",
        "EXECUTE PROCEDURE `a`.`p` false",
    ];
    assert_eq!(shown, right);
}
