//! Spares commits InnoDB's flush. The log has each before it commits here, and gives it back after a crash.
//!
//! The setting is the whole server's. So it is changed only where it touches nothing but replicated databases, and it is
//! turned on again for the few commits that must be on disk.

use std::collections::BTreeSet;

use super::connect::{Fault, Link};
use super::{is_internal, is_system};

const SETTING: &str = "innodb_flush_log_at_trx_commit";

struct State {
    flushes: bool,
    /// By an option file or the command line. That is the operator's word.
    is_configured: bool,
    has_binary_log: bool,
}

async fn state(link: &mut Link) -> Result<State, Fault> {
    let source = link.version.pick(
        "global_value_origin not in ('COMPILE-TIME', 'SQL') from information_schema.system_variables",
        "variable_source not in ('COMPILED', 'DYNAMIC') from performance_schema.variables_info",
    );
    let source = link.attempt(format!("select {source} where lower(variable_name) = '{SETTING}'")).await?;
    let row = link.row(format!("select @@global.{SETTING} in (1, 3), @@log_bin + 0")).await?;
    Ok(State {
        flushes: row.bytes(0) == b"1",
        is_configured: source.is_none_or(|row| row.bytes(0) != b"0"),
        has_binary_log: row.bytes(1) != b"0",
    })
}

/// Tells whether the account may.
async fn set(link: &mut Link, value: &str) -> Result<bool, Fault> {
    Ok(link.attempt(format!("set global {SETTING} = {value}")).await?.is_some())
}

/// Comes before the first [`Link::run_durably`] on a server.
pub async fn survey(link: &mut Link) -> Result<(), Fault> {
    let is_lax = !state(link).await?.flushes && set(link, &format!("@@global.{SETTING}")).await?;
    *link.must_ask_for_flush.lock().await = is_lax;
    Ok(())
}

/// Turns the flush off, unless it has another use.
pub async fn relax(link: &mut Link, replicated: &BTreeSet<String>) -> Result<(), Fault> {
    let is_other = |name: &String| !replicated.contains(name) && !is_internal(name) && !is_system(name);
    let other = link.rows("show databases").await?.iter().map(|row| row.text(0)).find(is_other);
    let reason = match (state(link).await?, other) {
        (State { flushes: false, .. }, None) | (State { flushes: false, is_configured: true, .. }, _) => None,
        (State { is_configured: true, .. }, _) => Some(format!("the server's own options set {SETTING}")),
        (State { has_binary_log: true, .. }, _) => Some("the binary log must stay in step with it".into()),
        (_, Some(other)) => {
            give_back(link).await?;
            Some(format!("the database `{other}` is not replicated"))
        }
        (_, None) => (!set(link, "0").await?).then(|| "the sidecar's account may not SET GLOBAL".into()),
    };
    reason.iter().for_each(|reason| tracing::info!("commits may wait for InnoDB's flush too, since {reason}"));
    survey(link).await
}

/// For a server that the log no longer stands in for. The sidecar sets no other value than 0.
pub async fn give_back(link: &mut Link) -> Result<(), Fault> {
    if !state(link).await?.is_configured && link.row(format!("select @@global.{SETTING}")).await?.bytes(0) == b"0" {
        set(link, "1").await?;
    }
    survey(link).await
}

impl Link {
    /// Runs statements that end with a commit, and has that and all earlier ones on disk. They must wait for no row.
    pub async fn run_durably(&mut self, sql: &str) -> Result<(), Fault> {
        let turn = self.must_ask_for_flush.clone().lock_owned().await;
        if !*turn {
            drop(turn);
            return self.run(sql).await;
        }
        let (on, back) = (format!("set global {SETTING} = 1"), format!("set global {SETTING} = @rowhome_flush"));
        let outcome = self.run(format!("set @rowhome_flush = @@global.{SETTING}; {on}; {sql}; {back}")).await;
        if outcome.as_ref().is_err_and(|fault| !fault.is_fatal()) {
            self.attempt(back).await?;
        }
        outcome
    }
}
