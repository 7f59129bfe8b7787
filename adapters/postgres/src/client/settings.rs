//! The session's settings that the proxy must act on. They are asked of the server whenever they may have changed.

use std::time::Duration;

use sidecar::transaction::{Failure, Preferences, WrongSetting};

use super::conduit::Conduit;
use super::errors::as_server;
use super::replies::{Owner, Status};
use crate::calls;

pub struct Settings {
    pub serializable: bool,
    /// A transaction's first snapshot serves all its statements.
    pub keeps_snapshot: bool,
    pub search_path: Vec<String>,
    pub preferences: Preferences,
}

fn duration(shown: &str) -> Option<Duration> {
    let (number, unit) = shown.split_at(shown.find(|it: char| !it.is_ascii_digit())?);
    let units = [("ms", 1), ("s", 1000), ("min", 60_000), ("h", 3_600_000), ("d", 86_400_000)];
    Some(Duration::from_millis(number.parse::<u64>().ok()? * units.iter().find(|(name, _)| *name == unit)?.1))
}

/// It only guides guesses, so a name with a comma in it may be misread.
fn schemas(path: &str, user: &str) -> Vec<String> {
    let name = |written: &str| match written.trim().strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) {
        Some(quoted) => quoted.replace("\"\"", "\""),
        None => written.trim().to_ascii_lowercase(),
    };
    path.split(',').map(name).map(|name| if name == "$user" { user.into() } else { name }).collect()
}

pub async fn read(conduit: &mut Conduit) -> Result<Settings, Failure> {
    let may_sync = conduit.status() != Status::Idle || !conduit.server.replies.is_unsynced();
    let questions = [
        calls::SHOW_ISOLATION,
        calls::SHOW_SEARCH_PATH,
        calls::SHOW_ROLE,
        calls::SHOW_LOGIN,
        calls::SHOW_READS,
        calls::SHOW_AFTER,
        calls::SHOW_WRITES,
        calls::SHOW_LOCK_TIMEOUT,
        calls::SHOW_STATEMENT_TIMEOUT,
    ];
    questions.iter().for_each(|call| conduit.server.call(call, Owner::Proxy));
    let mut answers = Vec::new();
    for row in conduit.rows(may_sync).await? {
        answers.extend(row.columns()?.into_iter().flatten().map(|value| String::from_utf8_lossy(value).into_owned()));
    }
    let [isolation, path, role, login, reads, after, writes, lock_timeout, statement_timeout] = &answers[..] else {
        return Err(Failure::Disconnected);
    };

    // Here a setting that is not set is empty, and words are read in any case.
    let word = ["fresh", "local"].into_iter().find(|word| reads.eq_ignore_ascii_case(word));
    let own = [word.unwrap_or(reads), after, writes].map(|value| Some(value).filter(|it| !it.is_empty()));
    let mut preferences = Preferences::of_settings(own).map_err(|wrong @ WrongSetting { name, value }| {
        let hint = format!("SET it to {}, or RESET it.", wrong.right());
        as_server("22023", &format!("invalid value for parameter \"rowhome.{name}\": \"{value}\""), &hint)
    })?;
    (preferences.lock_timeout, preferences.statement_timeout) = (duration(lock_timeout), duration(statement_timeout));
    Ok(Settings {
        serializable: isolation == "serializable",
        keeps_snapshot: !isolation.starts_with("read "),
        search_path: schemas(path, if role == "none" { login } else { role }),
        preferences,
    })
}
