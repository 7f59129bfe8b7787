//! Spares commits InnoDB's flush. The log has each before it commits here, and gives it back after a crash.
//!
//! The setting is the whole server's. So it is changed only where it touches nothing but replicated databases, and it is
//! turned on again for the few commits that must be on disk.

use std::collections::BTreeSet;

use super::connect::{Fault, Link};
use super::{is_internal, is_system};

const SETTING: &str = "innodb_flush_log_at_trx_commit";

/// What is known of a server's setting. Whoever changes that holds this.
#[derive(Default)]
pub struct Flushing {
    /// The operator has chosen it, by an option or at run time.
    is_chosen: bool,
    /// It is off, and the sidecar may turn it on.
    is_off: bool,
    /// Why it was last left on.
    reason: Option<String>,
}

/// Tells whether the account may.
async fn set(link: &mut Link, value: &str) -> Result<bool, Fault> {
    Ok(link.attempt(format!("set global {SETTING} = {value}")).await?.is_some())
}

async fn value(link: &mut Link) -> Result<String, Fault> {
    Ok(link.row(format!("select @@global.{SETTING}")).await?.text(0))
}

/// Comes first on a server that may have restarted.
pub async fn survey(link: &mut Link) -> Result<(), Fault> {
    let mut state = link.flushing.clone().lock_owned().await;
    let sources = link.version.pick(
        "global_value_origin from information_schema.system_variables",
        "variable_source from performance_schema.variables_info",
    );
    let source = link.attempt(format!("select {sources} where lower(variable_name) = '{SETTING}'")).await?;
    let value = value(link).await?;
    state.is_chosen = match source.unwrap_or_default().bytes(0) {
        b"COMPILE-TIME" | b"COMPILED" => false,
        // The sidecar sets no other values than these.
        b"SQL" | b"DYNAMIC" => state.is_chosen || !matches!(&value[..], "0" | "1"),
        _ => true,
    };
    state.is_off = matches!(&value[..], "0" | "2") && set(link, &value).await?;
    Ok(())
}

/// Turns the flush off, or on again if it has another use. Call it from time to time.
pub async fn relax(link: &mut Link, replicated: &BTreeSet<String>) -> Result<(), Fault> {
    // A backup may be holding up a durable commit, and the caller must not wait for that.
    let Ok(mut state) = link.flushing.clone().try_lock_owned() else { return Ok(()) };
    let is_other = |name: &String| !replicated.contains(name) && !is_internal(name) && !is_system(name);
    let sets = link.sets(format!("select @@global.{SETTING}, @@log_bin + 0; show databases")).await?.concat();
    let [settings, databases @ ..] = &sets[..] else { return Ok(()) };
    let (value, other) = (settings.text(0), databases.iter().map(|row| row.text(0)).find(is_other));
    state.is_chosen |= value != if state.is_off { "0" } else { "1" };
    let reason = match other {
        _ if state.is_chosen => Some(format!("the operator has set {SETTING}")),
        _ if settings.bytes(1) != b"0" => Some("the binary log must stay in step with it".into()),
        Some(other) => Some(format!("the database `{other}` is not replicated")),
        None if value == "0" || set(link, "0").await? => None,
        None => Some("the sidecar's account may not SET GLOBAL".into()),
    };
    state.is_off = match state.is_chosen {
        true => matches!(&value[..], "0" | "2") && (state.is_off || set(link, &value).await?),
        false => reason.is_none() || value == "0" && !set(link, "1").await?,
    };
    if let Some(reason) = reason.as_ref().filter(|_| !state.is_off && state.reason != reason) {
        tracing::info!("commits wait for InnoDB's flush too, since {reason}");
    }
    state.reason = reason;
    Ok(())
}

/// For a server that this sidecar is leaving.
pub async fn give_back(link: &mut Link) -> Result<(), Fault> {
    let mut state = link.flushing.clone().lock_owned().await;
    if !std::mem::replace(&mut state.is_chosen, true) && state.is_off {
        state.is_off = !set(link, "1").await?;
    }
    Ok(())
}

impl Link {
    /// Runs statements that end with a commit, and has that and all earlier ones on disk. They must wait for no row.
    pub async fn run_durably(&mut self, sql: &str) -> Result<(), Fault> {
        // Held to the end, so that nobody turns the flush off meanwhile.
        let state = self.flushing.clone().lock_owned().await;
        if !state.is_off {
            return self.run(sql).await;
        }
        let back = format!("set global {SETTING} = @rowhome_flush");
        let on = format!("set @rowhome_flush = @@global.{SETTING}, @@global.{SETTING} = 1");
        let outcome = self.run(format!("{on}; {sql}; {back}")).await;
        if outcome.as_ref().is_err_and(|fault| !fault.is_fatal()) {
            self.attempt(back).await?;
        }
        outcome
    }
}
