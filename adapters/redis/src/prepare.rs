//! Gives a client's command the form in which it is logged, or read.

use bytes::Bytes;
use sidecar::engine::Refusal;

use super::access::{may_read_all, may_write_all};
use super::connect::Fault;
use super::resp::{self, Protocol};
use super::{Command, Form, Kind, Redis, Step, script};

/// Beyond its count, since writes that are under way may take some first.
const SPARE_MEMBERS: i64 = 8;
const DRAWN_MEMBERS_MAX: i64 = 1000;
const DRAWN_BYTES_MAX: usize = 1 << 20;

pub enum Prepared {
    /// The last one's reply is the command's.
    Steps(Vec<Step>),
    /// Nothing need run.
    Reply(Bytes),
    Refused(Refusal),
}

fn error(message: &str) -> Result<Prepared, Fault> {
    Ok(Prepared::Reply(resp::error(message)))
}

impl Redis {
    /// For a command that the server has no objection to.
    pub async fn prepare(&self, mut command: Command, database: u32, user: &Bytes) -> Result<Prepared, Fault> {
        let is_mode = |at| {
            command.words.len() == at
                || command.words.len() == at + 1 && (command.says(at, "sync") || command.says(at, "async"))
        };
        let others = command.other_databases();
        let (form, is_read) = match command.kind {
            _ if others.iter().flatten().any(|other| *other >= self.databases()) => {
                return error("ERR DB index is out of range");
            }
            Kind::Read if command.has_patterns() && !may_read_all(&self.rules(user).await?) => {
                return error("ERR BY and GET options of SORT denied due to insufficient ACL permissions.");
            }
            Kind::Malformed => {
                let rehearsed = self.rehearse(&command).await?;
                return if rehearsed.starts_with(b"-ERR") {
                    Ok(Prepared::Reply(rehearsed))
                } else {
                    error("ERR syntax error")
                };
            }
            Kind::Swap if others.contains(&None) => return Ok(Prepared::Reply(self.rehearse(&command).await?)),
            Kind::Script | Kind::ReadScript => return self.prepare_script(command, database, user).await,
            Kind::Flush if !is_mode(1) => return error("ERR syntax error"),
            Kind::Flush => {
                let all = (0..self.databases()).filter(|it| *it == database || command.name() == "flushall");
                return Ok(Prepared::Steps(all.map(|it| Step::new(it, Form::Flush, Vec::new())).collect()));
            }
            Kind::Cache if command.says(1, "exists") => {
                let scripts = self.shared.scripts.lock();
                let has = |sha: &Bytes| Bytes::from(if scripts.get(sha).is_some() { ":1\r\n" } else { ":0\r\n" });
                return Ok(Prepared::Reply(resp::array(&Vec::from_iter(command.words.iter().skip(2).map(has)))));
            }
            Kind::Cache if command.says(1, "load") && command.words.len() == 3 => {
                match self.compile(&command.words[2]).await? {
                    Some(failure) => return Ok(failure),
                    None => (Form::Cache, false),
                }
            }
            Kind::Cache if command.says(1, "flush") && is_mode(2) => (Form::Cache, false),
            Kind::Cache if !command.says(1, "help") => return error("ERR syntax error"),
            Kind::Swap => (Form::Swap, false),
            Kind::Timed if command.name() == "restore" => match self.try_payload(&mut command).await? {
                Some(failure) => return Ok(failure),
                None => (Form::Timed, false),
            },
            Kind::Write if command.name() == "xgroup" && command.has_later_option() => {
                let reason = "this release does not know what that subcommand of XGROUP does";
                return Ok(Prepared::Refused(Refusal::new(reason, "Use those of Redis 7.0.")));
            }
            Kind::Timed => (Form::Timed, false),
            Kind::Deadline => (Form::Timed, true),
            Kind::Write | Kind::Blocking | Kind::Publish => (Form::Plain, false),
            Kind::Read | Kind::BlockingRead | Kind::Listing | Kind::Idle | Kind::Cache => (Form::Plain, true),
            Kind::Claim => {
                let reason = "how long a message has been idle cannot be decided inside a transaction";
                return Ok(Prepared::Refused(Refusal::new(reason, "Send the claim as a command of its own.")));
            }
            Kind::Control(_) | Kind::Local | Kind::Refused(..) | Kind::Unknown => {
                let reason = format!("{} concerns one server, and a transaction all", command.name().to_uppercase());
                let refusal = Refusal::new(reason, "Send it outside MULTI.");
                return Ok(Prepared::Refused(command.refusal().unwrap_or(refusal)));
            }
        };
        let hints = if command.name() == "spop" { self.draw(&command, database).await? } else { Vec::new() };
        Ok(Prepared::Steps(vec![Step { is_read, hints, ..Step::new(database, form, command.into_words()) }]))
    }

    /// Members for `SPOP` to try. They save every region from sorting the set, and need not be current.
    async fn draw(&self, command: &Command, database: u32) -> Result<Vec<Bytes>, Fault> {
        let count = (command.number(2).unwrap_or(1).clamp(0, DRAWN_MEMBERS_MAX) + SPARE_MEMBERS).to_string();
        let drawn = self.look(Step::look(database, &[b"srandmember", &command.words[1], count.as_bytes()])).await?;
        let mut members: Vec<_> = resp::items(&drawn).iter().filter_map(resp::text).collect();
        // A small set comes whole, and in its own order.
        let hasher = std::hash::RandomState::new();
        members.sort_by_cached_key(|member| std::hash::BuildHasher::hash_one(&hasher, member));
        Ok(if drawn.len() <= DRAWN_BYTES_MAX { members } else { Vec::new() })
    }

    /// Gives nothing if the script may run.
    async fn compile(&self, source: &[u8]) -> Result<Option<Prepared>, Fault> {
        if self.shared.scripts.lock().get(script::sha(source).as_bytes()).is_some() {
            return Ok(None);
        } else if let Some(refusal) = script::refusal(source) {
            return Ok(Some(Prepared::Refused(refusal)));
        }
        let loaded = self.look(Step::look(0, &[b"script", b"load", source])).await?;
        if resp::is_error(&loaded) {
            return Ok(Some(Prepared::Reply(loaded)));
        }
        // What goes around it takes some of the variables that Lua allows.
        let wrapped = script::wrap(source);
        if wrapped.len() > self.bulk_bytes_max {
            let reason = "this script is too near the server's proto-max-bulk-len";
            return Ok(Some(Prepared::Refused(Refusal::new(reason, "Pass its data as arguments."))));
        }
        let loaded = self.look(Step::look(0, &[b"script", b"load", &wrapped])).await?;
        if resp::is_error(&loaded) {
            let reason = "this script is too near the limits of Lua on variables or nesting";
            return Ok(Some(Prepared::Refused(Refusal::new(reason, "Keep some of its variables in a table."))));
        }
        self.shared.scripts.lock().add(source);
        Ok(None)
    }

    async fn prepare_script(&self, mut command: Command, database: u32, user: &Bytes) -> Result<Prepared, Fault> {
        match command.number(2) {
            None => return error("ERR value is not an integer or out of range"),
            Some(..0) => return error("ERR Number of keys can't be negative"),
            Some(keys) if keys as usize > command.words.len() - 3 => {
                return error("ERR Number of keys can't be greater than number of args");
            }
            Some(_) if command.name().starts_with("evalsha") => match self.shared.scripts.lock().get(&command.words[1])
            {
                Some(script) => command.words[1] = script.source.clone(),
                None => return error("NOSCRIPT No matching script. Please use EVAL."),
            },
            Some(_) => {
                if let Some(failure) = self.compile(&command.words[1]).await? {
                    return Ok(failure);
                }
            }
        }
        let is_read = command.kind == Kind::ReadScript || script::is_read_only(&command.words[1]);
        let script = self.shared.scripts.lock().add(&command.words[1]);
        let rules = self.rules(user).await?;
        let is_wide = script.is_wide() && if is_read { may_read_all(&rules) } else { may_write_all(&rules) };
        Ok(match self.denied_in_scripts(user, rules).await? {
            Ok(mut hints) => {
                hints.extend(self.try_arguments(&command).await?);
                Prepared::Steps(vec![Step {
                    is_read,
                    is_wide,
                    hints,
                    ..Step::new(database, Form::Script, command.words)
                }])
            }
            Err(refusal) => Prepared::Refused(refusal),
        })
    }

    async fn look(&self, step: Step) -> Result<Bytes, Fault> {
        Ok(self.shared.read(vec![step], 0, Protocol::Two).await?.pop().unwrap_or_default())
    }

    /// What a command gives where its keys are absent, and so it changes nothing. That shows its errors of syntax.
    pub async fn rehearse(&self, command: &Command) -> Result<Bytes, Fault> {
        let mut words = Vec::from_iter(command.words.iter().map(|word| &word[..]));
        command.positions().into_iter().for_each(|at| words[at] = b"rowhome:absent");
        self.look(Step::look(self.shared.side, &words)).await
    }
}
