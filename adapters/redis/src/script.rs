//! Clients' scripts: the cache that `EVALSHA` reads, and the wrapping that makes a script do the same everywhere.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock, OnceLock};

use bytes::Bytes;
use sidecar::engine::Refusal;

use super::commands::{Kind, names};
use super::reach;

const SOURCE_BYTES_MAX: usize = 1 << 20;
const CACHE_BYTES_MAX: usize = 64 << 20;
const STEP: &[u8] = b"rowhome_step";

const TIMED: &str = concat!(include_str!("lua/deadlines.lua"), include_str!("lua/timed.lua"));
const RUNNER: &str =
    concat!(include_str!("lua/chores.lua"), include_str!("lua/wide.lua"), include_str!("lua/script.lua"));

/// The first eleven are what lua/script.lua passes. The others would lead to the real library, or differ by server.
const HEAD: &str = "local body = function(redis, server, KEYS, ARGV, rowhome_step, tostring, pairs, next, \
    getmetatable, table, cjson, _G, load, loadstring, getfenv, setfenv, newproxy, collectgarbage, gcinfo, os, ...) ";

/// A script as the server gets it.
pub(super) struct Lua {
    pub text: Vec<u8>,
    pub sha: String,
}

impl Lua {
    pub fn new(text: impl Into<Vec<u8>>) -> Arc<Self> {
        let text = text.into();
        Arc::new(Self { sha: sha(&text), text })
    }
}

pub(super) fn sha(source: &[u8]) -> String {
    sha1_smol::Sha1::from(source).digest().to_string()
}

pub(super) static COMMAND: LazyLock<Arc<Lua>> =
    LazyLock::new(|| Lua::new([TIMED, include_str!("lua/command.lua")].concat()));

pub(super) fn callable(writes: bool) -> impl Iterator<Item = &'static str> {
    let is_wanted = move |kind| match kind {
        Kind::Write | Kind::Timed | Kind::Claim | Kind::Publish => writes,
        Kind::Read | Kind::Deadline => !writes,
        _ => false,
    };
    names(is_wanted).filter(|name| *name != "move").chain(["ping", "echo", "time"].into_iter().filter(move |_| !writes))
}

static TAIL: LazyLock<String> = LazyLock::new(|| {
    let [reads, writes] = [false, true].map(|writes| Vec::from_iter(callable(writes)).join(" "));
    format!("\nend\nlocal READS, WRITES = ' {reads} ', ' {writes} '\n{TIMED}{RUNNER}")
});

/// What goes around each script that the server is given.
pub fn wrapping_bytes() -> usize {
    HEAD.len() + TAIL.len()
}

/// Its first line, if that gives flags, and the rest.
fn split_flags(source: &[u8]) -> (&[u8], &[u8]) {
    let end = source.iter().position(|byte| *byte == b'\n').unwrap_or(source.len());
    source.split_at(if source.starts_with(b"#!") { end } else { 0 })
}

pub(super) fn is_read_only(source: &[u8]) -> bool {
    split_flags(source).0.windows(9).any(|flag| flag == b"no-writes")
}

/// The length of `[[...]]` or `[==[...]==]`, if the text begins with one.
fn long_bracket(text: &[u8]) -> Option<usize> {
    let level = text.strip_prefix(b"[")?.iter().take_while(|byte| **byte == b'=').count();
    let close = (text.get(level + 1) == Some(&b'[')).then(|| [b"]", &text[1..=level], b"]"].concat())?;
    let end = text[level + 2..].windows(close.len()).position(|window| window == close);
    Some(end.map_or(text.len(), |end| end + 2 * close.len()))
}

/// The length of the first token of Lua 5.1, as far as words are told from strings and comments.
fn token(text: &[u8]) -> usize {
    let run = |belongs: fn(&u8) -> bool| text.iter().take_while(|byte| belongs(byte)).count();
    match text {
        [b'-', b'-', rest @ ..] => long_bracket(rest).map_or_else(|| run(|byte| !b"\r\n".contains(byte)), |it| it + 2),
        [quote @ (b'"' | b'\''), ..] => {
            let mut at = 1;
            while text.get(at).is_some_and(|byte| byte != quote) {
                at += if text[at] == b'\\' { 2 } else { 1 };
            }
            text.len().min(at + 1)
        }
        _ => long_bracket(text).unwrap_or(run(|byte| byte.is_ascii_alphanumeric() || *byte == b'_').max(1)),
    }
}

fn tokens(mut text: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || if text.is_empty() { None } else { text.split_off(..token(text)) })
}

/// Without blanks and comments. An operator is one token, so that a lone `=` assigns, and a lone `.` takes a field.
pub(super) fn significant_tokens(source: &[u8]) -> Vec<&[u8]> {
    let (mut text, mut found) = (split_flags(source).1, Vec::new());
    while !text.is_empty() {
        let length = match text {
            [b'.', b'.', b'.', ..] => 3,
            [b'=' | b'~' | b'<' | b'>', b'=', ..] | [b'.', b'.', ..] => 2,
            _ => token(text),
        };
        let (token, rest) = text.split_at(length);
        if !token.starts_with(b"--") && !token[0].is_ascii_whitespace() {
            found.push(token);
        }
        text = rest;
    }
    found
}

/// Keywords are names too.
pub(super) fn is_name(token: &[u8]) -> bool {
    token.first().is_some_and(|byte| byte.is_ascii_alphabetic() || *byte == b'_')
}

pub(super) fn refusal(source: &[u8]) -> Option<Refusal> {
    if source.len() > SOURCE_BYTES_MAX {
        return Some(Refusal::new("this script is longer than 1 MB", "Pass its data as arguments."));
    }
    if source.windows(6).any(|word| word == b"__mode") {
        return Some(Refusal::new("each server would empty a weak table at its own time", "Leave out __mode."));
    }
    let is_own = tokens(split_flags(source).1).any(|token| token == STEP);
    is_own.then(|| Refusal::new("the name rowhome_step is the sidecar's", "Rename it."))
}

/// Every loop and function counts a step. Lines keep their numbers. The source must compile on its own, or it could
/// close the function around it.
pub(super) fn wrap(source: &[u8]) -> Vec<u8> {
    let (mut text, mut in_parameters) = (HEAD.as_bytes().to_vec(), false);
    for token in tokens(split_flags(source).1) {
        text.extend_from_slice(token);
        in_parameters |= token == b"function";
        if matches!(token, b"do" | b"repeat") || token == b")" && std::mem::take(&mut in_parameters) {
            text.extend([b" ", STEP, b"();"].concat());
        }
    }
    [&text, TAIL.as_bytes()].concat()
}

#[derive(Clone)]
pub(super) struct Script {
    pub source: Bytes,
    pub sha: String,
    pub wrapped: Arc<Lua>,
    is_wide: Arc<OnceLock<bool>>,
}

impl Script {
    /// Whether it may use keys that it does not declare. Only its origin asks.
    pub fn is_wide(&self) -> bool {
        *self.is_wide.get_or_init(|| reach::is_wide(&self.source))
    }
}

/// As a server's own, it is gone after a restart, and clients know to send the source again.
#[derive(Default)]
pub(super) struct Scripts {
    by_sha: HashMap<String, Script>,
    bytes: usize,
    /// The server still has those that were dropped here.
    pub was_emptied: bool,
}

impl Scripts {
    pub fn get(&self, sha: &[u8]) -> Option<&Script> {
        self.by_sha.get(&std::str::from_utf8(sha).ok()?.to_ascii_lowercase())
    }

    pub fn add(&mut self, source: &[u8]) -> Script {
        let sha = sha(source);
        if let Some(known) = self.by_sha.get(&sha) {
            return known.clone();
        } else if self.bytes > CACHE_BYTES_MAX {
            self.empty();
        }
        let (wrapped, is_wide) = (Lua::new(wrap(source)), Arc::default());
        let script = Script { source: Bytes::copy_from_slice(source), sha, wrapped, is_wide };
        self.bytes += source.len() + script.wrapped.text.len();
        self.by_sha.insert(script.sha.clone(), script.clone());
        script
    }

    pub fn empty(&mut self) {
        *self = Self { was_emptied: true, ..Self::default() };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn loops_and_functions_count_steps_and_text_is_let_be() {
        let source = "#!lua\nlocal function f(a --[[)]]) repeat until 'do\\'do' end -- do\rfor _ in f[ [=[do]]]=] ] do undo() end";
        let wrapped = String::from_utf8(wrap(source.as_bytes())).unwrap().replace(" rowhome_step();", "!");
        assert_eq!(
            wrapped.strip_prefix(HEAD).unwrap().strip_suffix(&*TAIL).unwrap(),
            "\nlocal function f(a --[[)]])! repeat! until 'do\\'do' end -- do\rfor _ in f[ [=[do]]]=] ] do! undo() end"
        );
        assert!(refusal(b"local rowhome_step").is_some() && refusal(b"return 'rowhome_step'").is_none());
    }
}
