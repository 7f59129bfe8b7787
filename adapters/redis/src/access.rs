//! Asks the server what a user may do. Writes run under the sidecar's account, so this comes before they are logged.

use std::collections::HashMap;
use std::sync::atomic::Ordering::SeqCst;

use bytes::Bytes;
use redis::Value;
use sidecar::engine::Refusal;

use super::connect::Fault;
use super::limit::MARGIN_BYTES;
use super::script::callable;
use super::{Command, Kind, Redis, resp};

const USERS_MAX: usize = 1000;
const SUBCOMMANDS: [(&str, &str); 3] = [
    ("xgroup", "create createconsumer delconsumer destroy setid"),
    ("xinfo", "consumers groups stream"),
    ("object", "encoding freq idletime refcount"),
];

type Rules = HashMap<String, Value>;

/// For each user, its rules as they were, and the commands that they deny to a script.
#[derive(Default)]
pub(super) struct Denials(parking_lot::Mutex<HashMap<Bytes, (Rules, Vec<Bytes>)>>);

fn has_key_rule(rules: &Rules, wanted: &[&[u8]]) -> bool {
    let Some(Value::BulkString(keys)) = rules.get("keys") else { return false };
    keys.split(|byte| *byte == b' ').any(|rule| wanted.contains(&rule))
}

/// The server asks this of `SORT` with patterns only as it runs it.
pub(super) fn may_read_all(rules: &Rules) -> bool {
    has_key_rule(rules, &[b"~*", b"%R~*"])
}

/// Nothing checks the keys that a wide script comes to.
pub(super) fn may_write_all(rules: &Rules) -> bool {
    has_key_rule(rules, &[b"~*"])
}

fn quoted(word: &[u8], most: usize) -> Vec<u8> {
    [b"'", &word[..word.len().min(most)], b"'"].concat()
}

/// The server's own words for it.
fn unknown(command: &Command, has_subcommands: bool) -> Bytes {
    let (name, rest) = (&command.words[0], &command.words[1..]);
    if let Some(subcommand) = rest.first().filter(|_| has_subcommands) {
        let help = format!(". Try {} HELP.", command.name().to_uppercase());
        return resp::error([b"ERR unknown subcommand ", &quoted(subcommand, 128)[..], help.as_bytes()].concat());
    }
    let mut shown = Vec::new();
    for word in rest {
        if shown.len() < 128 {
            shown.extend([quoted(word, 128 - shown.len()), b" ".into()].concat());
        }
    }
    resp::error([b"ERR unknown command ", &quoted(name, 128)[..], b", with args beginning with: ", &shown].concat())
}

impl Redis {
    /// For each command, the error that the server would give this user instead of running it.
    pub async fn objections(&self, user: &[u8], commands: &[&Command]) -> Result<Vec<Option<Bytes>>, Fault> {
        let mut pipeline = redis::pipe();
        for command in commands {
            let mut words = Vec::from_iter(command.words.iter().map(|word| &word[..]));
            // The server quotes a name that it does not know, and the driver takes only UTF-8 in an error.
            if !words[0].is_ascii() {
                words[0] = b"?";
            }
            pipeline.cmd("acl").arg("dryrun").arg(user).arg(words);
        }
        let objection = |(command, verdict): (&&Command, Value)| match verdict {
            Value::Okay => self.lack_of_memory(command),
            Value::BulkString(why) => Some(resp::error([b"NOPERM ", &why[..]].concat())),
            Value::ServerError(error) => Some(match error.details().unwrap_or_default() {
                why if why.starts_with("Command '") => {
                    unknown(command, !matches!(command.kind, Kind::Unknown | Kind::Refused(..)))
                }
                why => resp::error(format!("{} {why}", error.code())),
            }),
            _ => Some(resp::error("ERR rowhome: the server's answer to ACL DRYRUN is not understood")),
        };
        Ok(commands.iter().zip(self.shared.link.attempt(&pipeline).await?).map(objection).collect())
    }

    /// Why the server would close a connection over this command. That must not be one of the sidecar's.
    pub fn excess(&self, command: &Command) -> Option<&'static str> {
        if command.words.iter().any(|word| word.len() > self.bulk_bytes_max) {
            return Some("invalid bulk length");
        }
        let bytes = command.bytes() + 16 * command.words.len() + MARGIN_BYTES;
        (bytes > self.shared.query_bytes_max.load(SeqCst)).then_some("the command is past client-query-buffer-limit")
    }

    /// For a command that would change the account under which all writes are applied.
    pub fn guard_account(&self, command: &Command) -> Option<Refusal> {
        let most = if command.says(1, "deluser") { usize::MAX } else { usize::from(command.says(1, "setuser")) };
        let is_own = |user: &Bytes| *user == self.shared.backend.user;
        (command.name() == "acl" && command.words.iter().skip(2).take(most).any(is_own))
            .then(|| Refusal::new("that account is the sidecar's", "Change it on the server itself."))
    }

    /// Whether it needs room in the server's memory.
    pub fn grows(&self, command: &Command) -> bool {
        command.kind == Kind::Script || self.growing.contains(command.name())
    }

    fn lack_of_memory(&self, command: &Command) -> Option<Bytes> {
        let why = "OOM command not allowed when used memory > 'maxmemory'.";
        (self.is_full() && self.grows(command)).then(|| resp::error(why))
    }

    pub(super) async fn rules(&self, user: &[u8]) -> Result<Rules, Fault> {
        Ok(self.shared.link.ask::<Option<Rules>>(("acl", "getuser", user)).await?.unwrap_or_default())
    }

    /// The commands that a script of this user may not call. The keys that it declares are checked with it.
    pub(super) async fn denied_in_scripts(
        &self,
        user: &Bytes,
        rules: Rules,
    ) -> Result<Result<Vec<Bytes>, Refusal>, Fault> {
        let is = |name: &str, text: &str| rules.get(name) == Some(&Value::BulkString(text.into()));
        if rules.get("selectors") != Some(&Value::Array(Vec::new())) {
            let reason = "a script's calls cannot be checked against the selectors of its user";
            return Ok(Err(Refusal::new(reason, "Run it as a user with one set of rules.")));
        } else if let Some((_, denied)) = self.denials.0.lock().get(user).filter(|(known, _)| *known == rules) {
            return Ok(Ok(denied.clone()));
        }
        let mut names = Vec::new();
        for name in callable(false).chain(callable(true)).chain(["scan"]) {
            match SUBCOMMANDS.iter().find(|(container, _)| *container == name) {
                Some((_, verbs)) => names.extend(verbs.split(' ').map(|verb| format!("{name}|{verb}"))),
                None => names.push(name.into()),
            }
        }
        let mut pipeline = redis::pipe();
        for (name, (arity, _)) in names.iter().zip(describe(&self.shared.link, &names).await?) {
            let words = name.split('|').chain(std::iter::repeat("1")).take(arity.unsigned_abs() as usize);
            pipeline.cmd("acl").arg("dryrun").arg(&user[..]).arg(Vec::from_iter(words));
        }
        // It may be renamed, and then it is denied.
        names.push("keys".into());
        pipeline.cmd("acl").arg("dryrun").arg(&user[..]).arg(&["keys", "*"]);
        // The server checks the command before its keys, which here are made up.
        let is_denied = |name: &str, verdict: &Value| match verdict {
            _ if name.ends_with("publish") && !is("channels", "&*") => true,
            Value::BulkString(why) => !why.ends_with(b" key"),
            verdict => *verdict != Value::Okay,
        };
        let verdicts = names.into_iter().zip(self.shared.link.attempt(&pipeline).await?);
        let denied: Vec<Bytes> =
            verdicts.filter(|(name, it)| is_denied(name, it)).map(|(name, _)| name.into()).collect();
        let mut known = self.denials.0.lock();
        if known.len() >= USERS_MAX {
            known.clear();
        }
        known.insert(Bytes::copy_from_slice(user), (rules, denied.clone()));
        Ok(Ok(denied))
    }

    /// Whether the server would turn away a client that is not on loopback. To it, every client here is the sidecar.
    pub async fn is_protected(&self) -> Result<bool, Fault> {
        let (_, mode): (String, String) = self.shared.link.ask(("config", "get", "protected-mode")).await?;
        let rules = self.rules(b"default").await?;
        let flags = rules.get("flags").and_then(Value::as_sequence).unwrap_or_default();
        Ok(mode == "yes" && flags.contains(&Value::BulkString("nopass".into())))
    }
}

/// The arity of each command, and whether the server refuses it when it is out of memory.
pub(super) async fn describe(link: &super::connect::Link, names: &[String]) -> Result<Vec<(i64, bool)>, Fault> {
    let described: Vec<Vec<Value>> = link.ask(("command", "info", names)).await?;
    let read = |(name, facts): (&String, Vec<Value>)| match &facts[..] {
        [_, Value::Int(arity), Value::Array(flags), ..] => {
            Ok((*arity, flags.contains(&Value::SimpleString("denyoom".into()))))
        }
        _ => Err(Fault(format!("it lacks the command {name}; take out `rename-command`"))),
    };
    names.iter().zip(described).map(read).collect()
}
