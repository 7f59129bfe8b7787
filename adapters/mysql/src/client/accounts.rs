//! A client's change to accounts: make sure that every region could follow it, run it, try it as they will, and log it.

use std::collections::BTreeSet;

use colorstore::Sight;
use sidecar::control::{consult, other_databases};
use sidecar::engine::Features;
use sidecar::transaction::Failure;

use super::conduit::Request;
use super::errors::{as_server, refused};
use super::session::Session;
use crate::accounts::{self, Account, HASHES, Undo};
use crate::gate::Bars;
use crate::schema::{self, Stage, Verdict};
use crate::statement::{Class, Encoding, Statement, Tokens};

const ON_EACH_SERVER: &str = "Run it on each region's server directly.";
/// It must fit one entry, and the smallest packet that a region may have.
const BYTES_MAX: usize = 1_000_000;

/// The tokens that may name a user or a role. A password is not among them.
fn places(tokens: &Tokens) -> impl Iterator<Item = usize> {
    let is_secret = |at: usize| {
        tokens.is(at - 1, "by as using replace = ( comment attribute subject issuer cipher")
            || tokens.are(at - 1, "password") && tokens.is(at - 2, "by")
    };
    let to = tokens.find(0..tokens.count(), "to from");
    let first = if tokens.is(0, "grant revoke") && tokens.find(0..to, "on") < to { to } else { 1 };
    let is_word = |at: &usize| tokens.is_name(*at) || tokens.class(*at) == Some(Class::Text);
    (first..tokens.count()).filter(move |at| *at == 1 || !is_secret(*at)).filter(is_word)
}

fn is_readable(tokens: &Tokens, at: usize) -> bool {
    let bytes = tokens.bytes(at);
    (tokens.is_name(at) || !bytes.contains(&b'\\')) && (bytes.is_ascii() || tokens.dialect.encoding == Encoding::Utf8)
}

fn may_name(tokens: &Tokens, account: &str) -> bool {
    let host = |at| if tokens.bytes(at).starts_with(b"@") { tokens.variable(at) } else { "%".into() };
    places(tokens)
        .any(|at| schema::account(&format!("{}@{}", tokens.variable(at), host(at + 1))) == account.to_lowercase())
}

/// What a sidecar must be able to pass on, in order to make this change and to undo it.
fn needs(tokens: &Tokens, named: &[Account]) -> BTreeSet<String> {
    let is_role = |account: &&Account| account.is_role && account.user != "PUBLIC";
    let takes_all = tokens.is(0, "drop rename") || tokens.is(0, "revoke") && !tokens.has("on");
    let grants_roles = tokens.is(0, "grant revoke") && !tokens.has("on");
    let listed = if tokens.is(0, "grant revoke") { accounts::grants_in(tokens) } else { Vec::new() };
    let held = named.iter().filter(|_| takes_all).flat_map(|account| &account.grants);
    let mut needs = BTreeSet::from(["CREATE USER".to_string()]);
    needs.extend((!tokens.is(0, "grant revoke") || tokens.has("identified")).then(|| HASHES.into()));
    needs.extend(listed.iter().chain(held.clone()).filter(|it| it.is_global()).map(|it| it.what.clone()));
    if tokens.dialect.version.is_mariadb() {
        needs.extend(held.filter(|it| it.is_role()).map(|it| it.what.clone()));
        needs.extend(named.iter().filter(is_role).filter(|_| grants_roles).map(|role| role.name.clone()));
    } else if grants_roles || held.into_iter().any(|it| it.is_role()) {
        needs.insert("ROLE_ADMIN".into());
    }
    needs
}

fn lacking<'a>(needs: &'a BTreeSet<String>, held: &str) -> Option<&'a String> {
    let holds = |privilege: &str| held.lines().any(|line| line == privilege);
    // MySQL spells ALL out, and no account has more than one with SUPER and SHUTDOWN.
    let has_all = holds("ALL PRIVILEGES") || holds("SUPER") && holds("SHUTDOWN") && holds("SYSTEM_USER");
    needs.iter().find(|need| !holds(need) && (!has_all || need.starts_with('`') || *need == HASHES))
}

impl<'a> Session<'a> {
    pub async fn alter_accounts(&mut self, statement: &Statement, request: &Request) -> Result<(), Failure> {
        let (tokens, database) = (&statement.tokens, &self.life.database);
        if tokens.are(1, "proxy on") || tokens.has("current_role") {
            return Err(refused("PROXY grants and CURRENT_ROLE are each server's own", ON_EACH_SERVER));
        } else if tokens.has("retain current") || tokens.has("discard old") {
            return Err(refused("the server does not show an account's second password", ON_EACH_SERVER));
        } else if !places(tokens).all(|at| is_readable(tokens, at)) {
            return Err(refused("the proxy cannot read a name in this statement", "Use utf8mb4, and no backslash."));
        }
        self.commit().await?;
        self.check_read_lock()?;
        self.life.region.require(Features::MYSQL_3).map_err(Failure::Refused)?;
        self.transaction.preferences.local_reads = false;
        let locks = self.close_schema(Bars::new(), Verdict::needs(&Bars::new(), database.keys()), true).await?;
        self.transaction.refresh(&Sight::All).await?;
        let mut stage = self.transaction.wait_for_lock(database.stage()).await??;

        let mut users = Vec::from_iter(places(tokens).map(|at| tokens.variable(at)));
        let (own, _) = self.settings.account.rsplit_once('@').unwrap_or_default();
        let is_own = tokens.has("current_user") || tokens.has("user (") || tokens.is(0, "set") && !tokens.has("for|to");
        users.extend(is_own.then(|| own.to_string()));
        let named = accounts::read(stage.link(), &users).await?;
        self.check_sidecars(&mut stage, tokens, &named, is_own).await?;
        // MariaDB gives a new role to its maker, and a role that is dropped leaves all who had it.
        users.extend(
            tokens.is(0, "create").then(|| self.settings.account.rsplit_once('@').unwrap_or_default().0.into()),
        );
        if tokens.is(0, "drop rename") {
            users.extend(accounts::members(stage.link(), &named).await?);
        }
        let undo = Undo { accounts: accounts::read(stage.link(), &users).await?, users };
        undo.store(stage.link()).await?;

        let mut outcome = self.try_and_log(&mut stage, request, &undo).await;
        // After a lost connection the log may have it. The applier then makes it again.
        match accounts::undo(stage.link()).await {
            Ok(true) => {}
            Ok(false) => {
                let message = "rowhome: this change to accounts could be neither replicated nor undone, and stands in \
                    this region alone. Run it on the other regions' servers directly.";
                outcome = Err(as_server(1180, "HY000", message));
            }
            Err(_) => database.shared.broken.notify_one(),
        }
        self.transaction.end();
        drop((locks, stage));
        database.settled().await;
        self.settings_are_stale = true;
        outcome
    }

    /// Refuses what the sidecar's own account could not do in some region, or would suffer from.
    async fn check_sidecars(
        &mut self,
        stage: &mut Stage<'a>,
        tokens: &Tokens,
        named: &[Account],
        is_own: bool,
    ) -> Result<(), Failure> {
        let (region, own) = (&self.life.region, accounts::own_name(stage.link()).await?);
        if may_name(tokens, &own) || is_own && schema::account(&self.settings.account) == own {
            return Err(refused(&format!("this may change {own}, which is the sidecar's own account"), ON_EACH_SERVER));
        } else if stage.link().attempt("select @@partial_revokes").await?.is_some_and(|row| row.bytes(0) == b"1") {
            return Err(refused("accounts are not replicated while partial_revokes is on", ON_EACH_SERVER));
        }
        let needs = needs(tokens, named);
        let own = self.life.database.held_privileges().await?;
        let others = other_databases(region).into_iter().map(|other| consult(region, other, accounts::QUESTION));
        for held in
            self.transaction.wait(futures_util::future::join_all(others), None).await?.into_iter().chain([Some(own)])
        {
            return Err(match held.as_ref().map(|held| lacking(&needs, held)) {
                Some(None) => continue,
                None => refused(
                    "a region is away, and cannot say whether its sidecar may change accounts",
                    "Try again when it is back, or run it on each region's server directly.",
                ),
                Some(Some(lacking)) if lacking == HASHES => refused(
                    "a server checks new passwords, and so takes no hashes",
                    "Turn strict_password_validation off. Passwords that clients give are still checked.",
                ),
                Some(Some(lacking)) => refused(
                    &format!("the sidecars need {lacking} to make this change in every region, and one lacks it"),
                    "Grant that to the account in `backend` on each server, with the option to pass it on.",
                ),
            });
        }
        Ok(())
    }

    /// Leaves the server's reply. A statement that fails may have changed some of its accounts, as on one server.
    async fn try_and_log(&mut self, stage: &mut Stage<'a>, request: &Request, undo: &Undo) -> Result<(), Failure> {
        self.conduit.relay(request, true).await?;
        self.conduit.keep_warnings().await?;
        let after = accounts::read(stage.link(), &undo.users).await?;
        let edits = accounts::edits(&undo.accounts, &after);
        if edits.is_empty() {
            return Ok(());
        }
        let trial = async {
            undo.run(stage.link()).await?;
            accounts::apply(stage.link(), &edits).await?;
            accounts::read(stage.link(), &undo.users).await
        };
        let fault = match trial.await {
            Err(fault) if fault.is_fatal() => return Err(fault.into()),
            Err(fault) => fault.to_string(),
            Ok(tried) if tried != after => "it comes out otherwise when the sidecar makes it".into(),
            Ok(_) => match Verdict::of_accounts(edits) {
                verdict if verdict.changes().len() > BYTES_MAX => "it is too large".into(),
                verdict => return self.log_intent(stage, &verdict).await,
            },
        };
        Err(refused(&format!("other regions could not follow this change: {fault}"), ON_EACH_SERVER))
    }
}
