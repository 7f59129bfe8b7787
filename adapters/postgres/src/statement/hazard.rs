//! What a statement may do besides the rows that it names, followed through functions, views and triggers by name.
//!
//! Writes are always seen by triggers. This only says when to look for what fires none: locks, sequences, settings.

use std::collections::HashMap;

use sidecar::engine::Refusal;

use super::kind::is_catalog;
use crate::catalog::{Relation, Routine};

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Hazards: u32 {
        const WRITES = 1;
        const LOCKS_ROWS = 1 << 1;
        /// LOCK TABLE, or SQL that is put together as it runs.
        const LOCKS_OTHER = 1 << 2;
        const WAITS_FOR_ADVISORY = 1 << 3;
        const TRIES_ADVISORY = 1 << 4;
        const FREES_ADVISORY = 1 << 5;
        const DRAWS = 1 << 6;
        const SETS_SEQUENCE = 1 << 7;
        const CHANGES_SETTINGS = 1 << 8;
        /// It may write a large object.
        const LARGE_OBJECTS = 1 << 9;
        const LISTENS = 1 << 10;
        const NOWAIT = 1 << 11;
        /// An extension's C code.
        const NATIVE = 1 << 12;
        const EMITS_MESSAGE = 1 << 13;
        const BLINDS_CAPTURE = 1 << 14;
        const WRITES_CATALOG = 1 << 15;
        const EDITS_PAGES = 1 << 16;
        /// It draws otherwise than by the defaults of the table that it inserts into, or by a nextval in its own text.
        const DRAWS_UNSEEN = 1 << 17;
        const CHANGES_ROLES = 1 << 18;
        const REASSIGNS = 1 << 19;
        /// It may write a large object otherwise than by the functions that note it.
        const LARGE_UNSEEN = 1 << 20;
        const OPENS_LARGE = 1 << 21;
        /// It moves the position in an open large object.
        const SEEKS = 1 << 22;
        const TAKES_ADVISORY = Self::WAITS_FOR_ADVISORY.bits() | Self::TRIES_ADVISORY.bits();
        const ADVISORY = Self::TAKES_ADVISORY.bits() | Self::FREES_ADVISORY.bits();
    }
}

impl Hazards {
    pub(super) fn refusal(self) -> Option<Refusal> {
        let (reason, way_out) = if self.intersects(Self::WRITES_CATALOG) {
            return Some(catalog_writes());
        } else if self.intersects(Self::EMITS_MESSAGE) {
            (
                "pg_logical_emit_message would reach the slots of one region only",
                "Insert the message into a table, or emit it on the server that is decoded, directly.",
            )
        } else if self.intersects(Self::EDITS_PAGES) {
            (
                "pg_surgery changes rows in one region only, and leaves no trace of which",
                "Use DELETE, or `rowhome repair`.",
            )
        } else if self.intersects(Self::BLINDS_CAPTURE) {
            (
                "a function or a DO block that sets event_triggers or rowhome.applier would hide its work from other regions",
                "Leave that setting alone.",
            )
        } else if self.intersects(Self::SETS_SEQUENCE) {
            (
                "setval inside a function or a DO block would stay in one region",
                "Call rowhome.setval there, which takes the same arguments.",
            )
        } else if self.intersects(Self::REASSIGNS) {
            (
                "REASSIGN OWNED inside a function or a DO block would stay in one region",
                "Run it as a statement of its own.",
            )
        } else if self.intersects(Self::LISTENS) {
            (
                "LISTEN inside a function or a DO block would hear one region only",
                "Run LISTEN as a statement of its own.",
            )
        } else if self.intersects(Self::TAKES_ADVISORY) && self.intersects(Self::FREES_ADVISORY) {
            (
                "an advisory lock that one statement both takes and frees would hold in one region only",
                "Use pg_advisory_xact_lock, or unlock in a statement of its own.",
            )
        } else {
            return None;
        };
        Some(Refusal::new(reason, way_out))
    }

    /// Of calling a built-in function, or one of rowhome's.
    pub(super) fn of_builtin(name: &str) -> Self {
        match name {
            "nextval" => Self::DRAWS,
            "autoinc" => Self::DRAWS | Self::DRAWS_UNSEEN,
            "setval" => Self::SETS_SEQUENCE,
            "order_ids" => Self::WRITES | Self::LOCKS_OTHER,
            "pg_logical_emit_message" => Self::EMITS_MESSAGE,
            "heap_force_kill" | "heap_force_freeze" => Self::EDITS_PAGES,
            "pg_import_system_collations" => Self::WRITES_CATALOG,
            "set_config" => Self::CHANGES_SETTINGS,
            "lo_create" | "lo_creat" | "lo_import" | "lo_from_bytea" | "lo_put" | "lo_unlink" | "lo_truncate"
            | "lo_truncate64" => Self::LARGE_OBJECTS,
            "lo_open" => Self::LARGE_OBJECTS | Self::OPENS_LARGE,
            "lowrite" => Self::LARGE_OBJECTS | Self::SEEKS,
            "loread" | "lo_lseek" | "lo_lseek64" | "lo_close" => Self::SEEKS,
            _ if name.starts_with("pg_advisory_unlock") => Self::FREES_ADVISORY,
            _ if name.starts_with("pg_advisory_") => Self::WAITS_FOR_ADVISORY,
            _ if name.starts_with("pg_try_advisory_") => Self::TRIES_ADVISORY,
            _ => Self::empty(),
        }
    }
}

pub(super) fn catalog_writes() -> Refusal {
    Refusal::new("a direct write to a system catalog would stay in one region", super::kind::ON_EACH_SERVER)
}

/// Source in any language, read as words. Strings and comments count too, since EXECUTE may run them.
#[derive(Debug, Default)]
struct Body {
    own: Hazards,
    /// It is what runs when a table is written, and that table's facts name the sequences of its defaults.
    names_its_draws: bool,
    calls: Vec<String>,
    mentions: Vec<String>,
}

impl Body {
    fn read(source: &str) -> Self {
        let source = source.to_lowercase().replace('"', "").replace("rowhome.setval", "order_ids");
        let is_letter = |character: char| character.is_alphanumeric() || character == '_';
        let words: Vec<_> = source.split(|it| !is_letter(it)).filter(|word| !word.is_empty()).collect();
        let next_mark = |word: &str| {
            let end = word.as_ptr() as usize - source.as_ptr() as usize + word.len();
            source[end..].trim_start().chars().next()
        };
        let names_catalog = |at: usize| {
            words.iter().skip(at).take(2).find(|word| **word != "pg_catalog").is_some_and(|word| is_catalog(word))
        };
        // A privilege is granted ON something.
        let names_roles = |at: usize| {
            words[at..]
                .iter()
                .take(50)
                .find(|word| matches!(**word, "on" | "to" | "from"))
                .is_some_and(|it| *it != "on")
                && words.get(at + 1) != Some(&"option")
        };
        let mut body = Self::default();
        for (at, word) in words.iter().enumerate() {
            // As a privilege's name in quotes, a verb is followed by a mark.
            let (next, goes_on) = (words.get(at + 1).copied(), next_mark(word).is_some_and(is_letter));
            body.own |= match (*word, next) {
                ("for", Some("update" | "share" | "no" | "key")) => Hazards::LOCKS_ROWS,
                ("set" | "local" | "session" | "set_config", Some("event_triggers")) | ("rowhome", Some("applier")) => {
                    Hazards::BLINDS_CAPTURE
                }
                ("insert", Some("into")) | ("delete", Some("from")) if goes_on && names_catalog(at + 2) => {
                    Hazards::WRITES_CATALOG
                }
                ("update", _) if goes_on && names_catalog(at + 1) => Hazards::WRITES_CATALOG,
                ("nowait", _) => Hazards::NOWAIT,
                ("default_transaction_isolation" | "characteristics", _) => Hazards::CHANGES_SETTINGS,
                ("create" | "alter" | "drop", Some("role" | "user" | "group"))
                    if words.get(at + 2) != Some(&"mapping") =>
                {
                    Hazards::LOCKS_OTHER | Hazards::CHANGES_ROLES
                }
                ("comment", Some("on")) if words.get(at + 2) == Some(&"role") => {
                    Hazards::LOCKS_OTHER | Hazards::CHANGES_ROLES
                }
                ("grant" | "revoke", _) if names_roles(at) => Hazards::LOCKS_OTHER | Hazards::CHANGES_ROLES,
                ("reassign", Some("owned")) => Hazards::REASSIGNS,
                ("lock" | "execute" | "create" | "alter" | "drop" | "grant" | "revoke" | "explain", _) => {
                    Hazards::LOCKS_OTHER
                }
                ("listen", Some(channel)) if matches!(next_mark(channel), Some(';' | '\'') | None) => Hazards::LISTENS,
                _ => Hazards::empty(),
            };
            if next_mark(word) == Some('(') {
                body.own |= Hazards::of_builtin(word);
                body.calls.push(word.to_string());
            }
            body.mentions.push(word.to_string());
        }
        body.own.set(Hazards::LARGE_UNSEEN, body.own.intersects(Hazards::LARGE_OBJECTS));
        body
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Use {
    Call,
    Read,
    Write,
}

/// The hazards of using each name in each way. Schemas and overloads are not told apart.
#[derive(Debug, Default)]
pub struct HazardIndex(HashMap<String, [Hazards; 3]>);

/// A name as it appears among the words of a source.
fn last_word(name: &str) -> String {
    Body::read(name).mentions.pop().unwrap_or_default()
}

impl HazardIndex {
    pub(crate) fn new(routines: &[Routine], relations: &[Relation]) -> Self {
        let mut bodies = Vec::new();
        for routine in routines {
            let mut body = Body::read(&routine.source);
            body.own |= if routine.volatile { Hazards::WRITES } else { Hazards::empty() };
            body.own |= if routine.native { Hazards::NATIVE } else { Hazards::empty() };
            bodies.push((last_word(&routine.name), Use::Call, body));
        }
        for relation in relations {
            bodies.push((last_word(&relation.name), Use::Read, Body::read(&relation.on_read)));
            let on_write = Body::read(&relation.on_write);
            // A view or a rule writes other tables, with their defaults.
            let is_indirect = relation.facts.is_none() || on_write.calls.iter().any(|name| name == "regclass");
            bodies.push((last_word(&relation.name), Use::Write, Body { names_its_draws: !is_indirect, ..on_write }));
        }
        let (mut index, mut growing) = (Self::default(), true);
        while std::mem::take(&mut growing) {
            for (name, way, body) in &bodies {
                let found = index.of_body(body, *way == Use::Write || body.own.intersects(Hazards::WRITES));
                if !index.of_word(name, *way).contains(found) {
                    index.0.entry(name.clone()).or_default()[*way as usize] |= found;
                    growing = true;
                }
            }
        }
        index
    }

    fn of_word(&self, word: &str, way: Use) -> Hazards {
        self.0.get(word).map_or(Hazards::empty(), |ways| ways[way as usize])
    }

    pub(super) fn of(&self, name: &str, way: Use) -> Hazards {
        let is_plain = name.bytes().all(|byte| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'_');
        if is_plain { self.of_word(name, way) } else { self.of_word(&last_word(name), way) }
    }

    fn of_body(&self, body: &Body, writes: bool) -> Hazards {
        let calls = body.calls.iter().map(|name| self.of_word(name, Use::Call));
        let reads = body.mentions.iter().map(|name| self.of_word(name, Use::Read));
        let written = body.mentions.iter().filter(|_| writes).map(|name| self.of_word(name, Use::Write));
        let found = calls.chain(reads).chain(written).fold(body.own, Hazards::union);
        if found.intersects(Hazards::DRAWS) && !body.names_its_draws { found | Hazards::DRAWS_UNSEEN } else { found }
    }

    /// Of a DO block.
    pub(super) fn of_source(&self, source: &str) -> Hazards {
        self.of_body(&Body::read(source), true)
    }
}
