//! Turns blocks into one `MULTI`, and its answer into each client's replies. It does no I/O.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use sidecar::engine::Progress;

use super::resp::{self, Protocol};
use super::script::{self, Lua, Scripts};
use super::{Block, Command, Form, Key, Step, shown, side};

static UPKEEP: LazyLock<Arc<Lua>> = LazyLock::new(|| Lua::new(side::UPKEEP));

/// No key has a deadline.
pub(super) const NEVER: u64 = u64::MAX;
/// These come of one server's state, so the others will not have given them.
const LOCAL_ERRORS: [&[u8]; 6] = [b"-OOM", b"-NOPERM", b"-NOSCRIPT", b"-MISCONF", b"-READONLY", b"-NOREPLICAS"];

/// What becomes of a command's reply.
enum Role {
    /// The sidecar's own, which must succeed.
    Own,
    Earliest,
    Evicted,
    Client {
        block: usize,
        is_write: bool,
        finish: Finish,
    },
}

enum Finish {
    AsIs,
    /// RESP3 has a type for it that a script cannot give.
    AsSet,
    /// It may give any error of its own.
    Script,
    Instead(Bytes),
    Info,
}

pub(super) struct Program<'a> {
    pub text: Vec<u8>,
    roles: Vec<Role>,
    side: u32,
    scripts: &'a parking_lot::Mutex<Scripts>,
    /// The sets of the snapshots that are open.
    snapshots: &'a [String],
    loaded: HashSet<String>,
    database: Option<u32>,
    protocol: Protocol,
    /// No deadline is before this, whatever the steps so far have done.
    earliest: u64,
    unindexed: BTreeSet<Key>,
    blocks: usize,
    /// The server's `notify-keyspace-events`.
    pub events: String,
    /// How many keys the log has evicted so far.
    pub evicted: u64,
}

pub(super) struct Outcome {
    /// For each block, those of the steps that ran.
    pub replies: Vec<Vec<Bytes>>,
    pub earliest: Option<u64>,
    /// How many keys it has evicted.
    pub evicted: u64,
    /// Why this server may now differ from the others.
    pub damage: Option<String>,
}

fn by_database<'a>(keys: impl IntoIterator<Item = &'a Key>) -> BTreeMap<u32, Vec<&'a [u8]>> {
    let mut names = BTreeMap::<_, Vec<_>>::new();
    keys.into_iter().for_each(|key| names.entry(key.database).or_default().push(&key.name[..]));
    names
}

impl<'a> Program<'a> {
    pub fn new(side: u32, earliest: u64, scripts: &'a parking_lot::Mutex<Scripts>, snapshots: &'a [String]) -> Self {
        let mut program = Self {
            text: b"*1\r\n$5\r\nmulti\r\n".into(),
            roles: Vec::new(),
            side,
            scripts,
            snapshots,
            loaded: HashSet::new(),
            database: None,
            protocol: Protocol::Two,
            earliest,
            unindexed: BTreeSet::new(),
            blocks: 0,
            events: String::new(),
            evicted: 0,
        };
        if std::mem::take(&mut scripts.lock().was_emptied) {
            program.put(Role::Own, &["script", "flush", "async"]);
        }
        program
    }

    fn put(&mut self, role: Role, words: &[impl AsRef<[u8]>]) {
        resp::put_words(&mut self.text, words);
        self.roles.push(role);
    }

    fn select(&mut self, database: u32) {
        if self.database.replace(database) != Some(database) {
            self.put(Role::Own, &["select", &database.to_string()]);
        }
    }

    fn speak(&mut self, protocol: Protocol) {
        if std::mem::replace(&mut self.protocol, protocol) != protocol {
            self.put(Role::Own, &["hello", if protocol == Protocol::Two { "2" } else { "3" }]);
        }
    }

    /// It is loaded in the same transaction, so that it cannot be missing.
    fn evaluate(&mut self, role: Role, lua: &Lua, arguments: &[&[u8]]) {
        if !self.loaded.contains(&lua.sha) {
            self.loaded.insert(lua.sha.clone());
            self.put(Role::Own, &[&b"script"[..], b"load", &lua.text]);
        }
        self.put(role, &[&[b"evalsha", lua.sha.as_bytes(), b"0"], arguments].concat());
    }

    fn upkeep(&mut self, verb: &str, value: impl ToString, database: u32, keys: &[&[u8]]) {
        let head = [verb.into(), self.side.to_string(), value.to_string(), database.to_string()];
        let role = match verb {
            "earliest" => Role::Earliest,
            "evict" => Role::Evicted,
            _ => Role::Own,
        };
        self.evaluate(role, &UPKEEP, &[&head.each_ref().map(String::as_bytes), keys].concat());
    }

    fn index(&mut self) {
        let keys = std::mem::take(&mut self.unindexed);
        for (database, names) in by_database(keys.iter().filter(|_| self.earliest != NEVER)) {
            self.upkeep("index", "", database, &names);
        }
    }

    /// With `heard`, a client waits for the replies in that protocol.
    pub fn add(&mut self, block: &Block, heard: Option<Protocol>) {
        for (database, names) in by_database(&block.keys) {
            self.snapshots.iter().for_each(|snapshot| self.upkeep("keep", snapshot, database, &names));
            if self.earliest <= block.now {
                self.upkeep("reap", format!("{} {}", block.now, self.events), database, &names);
            }
        }
        heard.into_iter().for_each(|protocol| self.speak(protocol));
        for (place, step) in block.steps.iter().enumerate().filter(|(_, step)| heard.is_some() || !step.is_read) {
            let hides = step.is_read && self.earliest <= block.now && self.hide(step, block.now);
            self.step(step, block, place);
            if hides {
                self.upkeep("show", "", step.database, &[]);
            }
        }
        self.unindexed.extend(block.keys.iter().cloned());
        self.blocks += 1;
    }

    /// Tells whether the read sees keys.
    fn hide(&mut self, step: &Step, now: u64) -> bool {
        let command = Command::new(step.words.clone());
        let sees_all = step.is_wide || command.sees_beyond_keys();
        let keys = if sees_all { Vec::new() } else { command.keys(step.database) };
        let sees = step.database != self.side && (sees_all || !keys.is_empty());
        if sees && sees_all {
            // It finds those that are due in the order of deadlines.
            self.index();
        }
        if sees {
            self.upkeep("hide", now, step.database, &Vec::from_iter(keys.iter().map(|key| &key.name[..])));
        }
        sees
    }

    fn step(&mut self, step: &Step, block: &Block, place: usize) {
        let (number, words) = (self.blocks, Vec::from_iter(step.words.iter().map(|word| &word[..])));
        let client = |finish| Role::Client { block: number, is_write: !step.is_read, finish };
        self.select(step.database);
        match (step.form(), &words[..]) {
            (Form::Timed, [name, ..]) => {
                let is_set = self.protocol == Protocol::Three && name.eq_ignore_ascii_case(b"spop");
                let role = client(if is_set { Finish::AsSet } else { Finish::AsIs });
                self.timed(role, &script::COMMAND, (block, place), &words);
            }
            (Form::Plain, [_, keys @ ..]) if step.is_eviction() => {
                self.upkeep("evict", self.events.clone(), step.database, keys);
            }
            (Form::Plain, [name, ..]) if name.eq_ignore_ascii_case(b"info") => self.put(client(Finish::Info), &words),
            (Form::Plain, _) if block.is_revised && step.goes_by_lex() => {
                self.timed(client(Finish::AsIs), &script::COMMAND, (block, place), &words);
            }
            (Form::Script, [_, source, rest @ ..]) => {
                let script = self.scripts.lock().add(source);
                let role = client(Finish::Script);
                let mode: &[u8] = if step.is_read { b"read" } else { b"write" };
                self.timed(role, &script.wrapped, (block, place), &[&[script.sha.as_bytes(), mode], rest].concat());
            }
            (Form::Flush, _) => {
                self.put(client(Finish::AsIs), &["flushdb", "async"]);
                self.select(self.side);
                self.put(Role::Own, &["unlink", &side::deadlines(step.database)]);
            }
            (Form::Swap, [_, one, other]) => {
                self.unindexed.extend(block.keys.iter().cloned());
                self.index();
                self.put(client(Finish::AsIs), &words);
                let [one, other] = [one, other].map(|word| resp::number(word).unwrap_or(0) as u32);
                self.upkeep("swap", other, one, &[]);
                // What the block did before now lies in the other database.
                let twin = |key: &Key| Some(Key { database: key.database ^ one ^ other, ..key.clone() });
                let moved = block.keys.iter().filter(|key| [one, other].contains(&key.database));
                self.unindexed.extend(moved.filter_map(twin));
            }
            (Form::Cache, words) => {
                let reply = match words {
                    [_, verb, source] if verb.eq_ignore_ascii_case(b"load") => {
                        resp::bulk(self.scripts.lock().add(source).sha.as_bytes())
                    }
                    _ => (self.scripts.lock().empty(), resp::OK).1,
                };
                self.put(client(Finish::Instead(reply)), &["ping"]);
            }
            _ => self.put(client(Finish::AsIs), &words),
        }
    }

    fn timed(&mut self, role: Role, lua: &Lua, (block, place): (&Block, usize), words: &[&[u8]]) {
        let step = &block.steps[place];
        let seed = block.seed.wrapping_add(place as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 33;
        // See lua/wide.lua.
        let mut own_hints = Vec::new();
        if step.is_wide {
            own_hints.push(format!("wide {} {} {}", step.database, self.side, self.events));
            own_hints.extend(self.snapshots.iter().map(|set| format!("snapshot {set}")));
        }
        let count = (step.hints.len() + own_hints.len()) as u64;
        let head = [block.now, seed, block.is_revised.into(), count].map(|number| number.to_string());
        let hints = step.hints.iter().map(|hint| &hint[..]).chain(own_hints.iter().map(String::as_bytes));
        self.evaluate(
            role,
            lua,
            &Vec::from_iter(head.iter().map(String::as_bytes).chain(hints).chain(words.iter().copied())),
        );
        if !step.is_read {
            // It removes at once what it leaves due.
            self.earliest = self.earliest.min(block.now + 1);
        }
    }

    /// Records the position and the labels with the blocks.
    pub fn record(&mut self, progress: Progress<'_>) {
        self.index();
        if self.earliest != NEVER {
            self.upkeep("earliest", "", 0, &[]);
        }
        self.select(self.side);
        for (key, color) in progress.labels {
            match color.map(|color| color.to_string()) {
                Some(color) => self.put(Role::Own, &[b"hset", side::LABELS.as_bytes(), key, color.as_bytes()]),
                None => self.put(Role::Own, &[b"hdel", side::LABELS.as_bytes(), key]),
            }
        }
        self.put(Role::Own, &["hset", side::STATE, "applied", &side::spell(progress.applied)]);
    }

    /// Records how many keys this run of the server has at that position. See [`side::lacks_keys`].
    pub fn count_keys(&mut self, run: &str, applied: &[u64]) {
        self.upkeep("census", format!("{run} {}", side::spell(applied)), 0, &[]);
    }

    /// Gives how many replies come before that of `EXEC`. The connection is left in RESP2 and the side database.
    pub fn close(&mut self) -> usize {
        self.speak(Protocol::Two);
        self.select(self.side);
        resp::put_words(&mut self.text, &["exec"]);
        self.roles.len() + 1
    }

    pub fn outcome(self, executed: &Bytes) -> Outcome {
        let (items, replies) = (resp::items(executed), vec![Vec::new(); self.blocks]);
        let damage = (items.len() != self.roles.len()).then(|| "replies were missing".into());
        let mut outcome = Outcome { replies, earliest: None, evicted: 0, damage };
        for (role, reply) in self.roles.into_iter().zip(items) {
            let is_damage = match &role {
                Role::Client { is_write, finish, .. } => {
                    *is_write
                        && !matches!(finish, Finish::Script)
                        && LOCAL_ERRORS.iter().any(|error| reply.starts_with(error))
                }
                _ => resp::is_error(&reply),
            };
            if is_damage {
                outcome.damage = Some(format!("a command failed with {}", String::from_utf8_lossy(&reply[1..]).trim()));
            }
            match role {
                Role::Own => {}
                Role::Earliest => outcome.earliest = resp::integer(&reply).map(|it| it.try_into().unwrap_or(NEVER)),
                Role::Evicted => outcome.evicted += resp::integer(&reply).unwrap_or(0) as u64,
                Role::Client { block, finish, .. } => {
                    outcome.replies[block].push(finish.of(reply, self.side, self.evicted + outcome.evicted));
                }
            }
        }
        outcome
    }
}

impl Finish {
    fn of(self, reply: Bytes, side: u32, evicted: u64) -> Bytes {
        match self {
            Self::AsSet if reply.starts_with(b"*") => [b"~", &reply[1..]].concat().into(),
            Self::Instead(reply) => reply,
            Self::Info => shown::info(reply, side, evicted),
            _ => reply,
        }
    }
}
