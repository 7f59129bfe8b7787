//! What an entry holds for Redis. Field numbers are a released format: add, never reuse.

use bytes::Bytes;

const EVICTED: Bytes = Bytes::from_static(b"evicted");

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash, prost::Message)]
pub struct Key {
    #[prost(uint32, tag = 1)]
    pub database: u32,
    #[prost(bytes = "bytes", tag = 2)]
    pub name: Bytes,
}

/// How a step is run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
pub enum Form {
    /// As it is. A `DEL` with a hint is an eviction, which differs only in its keyspace events and in `INFO`.
    Plain = 0,
    /// With the block's time and chance in place of the server's. `hints` are the members that `SPOP` tries first.
    Timed = 1,
    /// `EVAL` with its source. `hints` are the commands that its user may not call.
    Script = 2,
    /// Empties its database.
    Flush = 3,
    /// `SWAPDB`.
    Swap = 4,
    /// `SCRIPT LOAD` or `SCRIPT FLUSH`.
    Cache = 5,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Step {
    #[prost(uint32, tag = 1)]
    pub database: u32,
    #[prost(bytes = "bytes", repeated, tag = 2)]
    pub words: Vec<Bytes>,
    #[prost(enumeration = "Form", tag = 3)]
    pub form: i32,
    #[prost(bytes = "bytes", repeated, tag = 4)]
    pub hints: Vec<Bytes>,
    /// It changes nothing, so it runs only where a client waits for its reply.
    #[prost(bool, tag = 5)]
    pub is_read: bool,
    /// It is a script that may use any key of its database. That needs [`sidecar::engine::Features::WIDE_SCRIPTS`].
    #[prost(bool, tag = 6)]
    pub is_wide: bool,
}

impl Step {
    pub fn new(database: u32, form: Form, words: Vec<Bytes>) -> Self {
        Self { database, words, form: form.into(), ..Self::default() }
    }

    /// `words` are those of a `DEL`.
    pub fn eviction(database: u32, words: Vec<Bytes>) -> Self {
        Self { hints: vec![EVICTED], ..Self::new(database, Form::Plain, words) }
    }

    pub(super) fn is_eviction(&self) -> bool {
        self.form() == Form::Plain && self.hints == [EVICTED]
    }

    /// Whether the first rules and the second may run it differently.
    pub fn has_two_results(&self) -> bool {
        matches!(self.form(), Form::Timed | Form::Script) || self.goes_by_lex()
    }

    /// Whether it writes what a range of members picks, which is well defined only if all have one score.
    pub(super) fn goes_by_lex(&self) -> bool {
        let is = |word: &Bytes, name: &[u8]| word.get(..name.len()).is_some_and(|it| it.eq_ignore_ascii_case(name));
        match &self.words[..] {
            [name, rest @ ..] if name.eq_ignore_ascii_case(b"zrangestore") => {
                rest.iter().skip(4).any(|it| is(it, b"bylex"))
            }
            [name, ..] => name.eq_ignore_ascii_case(b"zremrangebylex"),
            [] => false,
        }
    }

    /// A question of the sidecar's own.
    pub(super) fn look(database: u32, words: &[&[u8]]) -> Self {
        let words = words.iter().map(|word| Bytes::copy_from_slice(word)).collect();
        Self { is_read: true, ..Self::new(database, Form::Plain, words) }
    }
}

/// Commands that run together, at one moment.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Block {
    /// That moment, in milliseconds since 1970.
    #[prost(uint64, tag = 1)]
    pub now: u64,
    /// Random. It seeds whatever depends on chance, and tells its origin whose replies these are.
    #[prost(fixed64, tag = 2)]
    pub seed: u64,
    /// All that it may change, but for whole databases and what a wide script finds. Those whose deadline has come are removed first.
    #[prost(message, repeated, tag = 3)]
    pub keys: Vec<Key>,
    #[prost(message, repeated, tag = 4)]
    pub steps: Vec<Step>,
    /// It is run by the second rules, which need [`sidecar::engine::Features::REDIS_2`]. They differ only for the steps that
    /// [`Step::has_two_results`].
    #[prost(bool, tag = 5)]
    pub is_revised: bool,
}
