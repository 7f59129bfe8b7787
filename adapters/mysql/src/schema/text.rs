//! A schema change's text and settings, for the rehearsal and for the log.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use super::engines::to_innodb;
use super::grants::account;
use crate::calls::select_raw;
use crate::disguise::{TRIGGER_CLOSING, TRIGGER_OPENING};
use crate::statement::ddl::{Ddl, Object, Verb};
use crate::statement::{Edit, Tokens};
use crate::{Name, Row, Version};

const CACHED_VALUES_MIN: u64 = 100_000_000;
const VARIABLES_AGE_MAX: Duration = Duration::from_secs(10);

/// The settings that bear on what a schema change does.
const SETTINGS: [&str; 13] = [
    "character_set_client",
    "collation_connection",
    "collation_server",
    "sql_mode",
    "time_zone",
    "timestamp",
    "foreign_key_checks",
    "explicit_defaults_for_timestamp",
    "default_storage_engine",
    "innodb_strict_mode",
    "div_precision_increment",
    "lc_time_names",
    "default_week_format",
];

pub(super) fn setting_names(version: Version) -> impl Iterator<Item = &'static str> {
    let own = version.pick(
        &["check_constraint_checks", "old_mode", "sql_if_exists"],
        &["default_collation_for_utf8mb4", "sql_generate_invisible_primary_key", "sql_require_primary_key"],
    );
    let newer = (!version.is_mariadb() && version.number >= 80_400).then_some("restrict_fk_on_non_standard_key");
    let collations = (version.is_mariadb() && version.number >= 110_200).then_some("character_set_collations");
    SETTINGS.iter().chain(own).copied().chain(newer).chain(collations)
}

/// What [`Context::settings`] has before those.
const FACTS: [&str; 2] = [
    "timestampdiff(minute, utc_timestamp(), now())",
    "(@@time_zone <> 'SYSTEM' or @@system_time_zone in ('UTC', 'GMT'))",
];

pub const SHOW_VARIABLES: &str = "show session variables";

/// Gives [`Context::settings`].
pub fn read_context(version: Version) -> String {
    let settings: Vec<_> = setting_names(version).map(|name| format!("@@{name}")).collect();
    select_raw(FACTS.into_iter().chain(settings.iter().map(String::as_str)))
}

/// What the client's session brings to a schema change.
pub struct Context {
    /// As `user@host`.
    pub account: String,
    pub grants: Vec<Row>,
    pub settings: Row,
    pub variables: Arc<Variables>,
}

/// What [`SHOW_VARIABLES`] gave. That takes as long as a schema change, so those that follow each other at once share it.
pub struct Variables {
    pub(super) rows: Vec<Row>,
    /// Those that are not the server's own.
    pub(super) unusual: OnceLock<Vec<String>>,
    read_at: Instant,
}

impl Variables {
    pub fn new(rows: Vec<Row>) -> Self {
        Self { rows, unusual: OnceLock::new(), read_at: Instant::now() }
    }

    /// The server's own can change at any time.
    pub fn is_recent(&self) -> bool {
        self.read_at.elapsed() < VARIABLES_AGE_MAX
    }
}

impl Context {
    /// Whether the session's time zone is known to be the same in every region, on any date.
    pub(super) fn has_firm_zone(&self) -> bool {
        self.settings.bytes(1) == b"1"
    }

    /// With `lenient`, rows that an earlier session was allowed to store cannot make a rebuild of their table fail.
    pub(super) fn logged_settings(&self, version: Version, lenient: bool) -> BTreeMap<String, String> {
        let value = |(at, name): (usize, &str)| match name {
            "foreign_key_checks" | "check_constraint_checks" if lenient => "0".into(),
            "sql_mode" if lenient => {
                let mode = self.settings.text(at);
                let kept = mode
                    .split(',')
                    .filter(|it| !["STRICT_", "TRADITIONAL", "NO_ZERO_"].iter().any(|strict| it.starts_with(strict)));
                kept.filter(|it| !it.is_empty()).chain(["ALLOW_INVALID_DATES"]).collect::<Vec<_>>().join(",")
            }
            // Another region's host may be in another zone.
            "time_zone" if self.settings.bytes(at) == b"SYSTEM" => {
                let minutes: i32 = self.settings.number(0).unwrap_or(0);
                format!("{}{:02}:{:02}", if minutes < 0 { '-' } else { '+' }, minutes.abs() / 60, minutes.abs() % 60)
            }
            _ => self.settings.text(at),
        };
        (FACTS.len()..).zip(setting_names(version)).map(|setting| (setting.1.into(), value(setting))).collect()
    }
}

pub(super) struct Text<'a> {
    pub tokens: &'a Tokens,
    pub ddl: &'a Ddl,
}

impl Text<'_> {
    /// Its query must read the real tables, so it runs in the real database with only its target elsewhere.
    pub fn has_query(&self) -> bool {
        self.ddl.body < self.tokens.count() && matches!(self.ddl.object, Object::Table | Object::View)
    }

    /// The tokens before the body that name a database, with that name.
    pub fn qualifiers(&self) -> Vec<(usize, String)> {
        let tokens = self.tokens;
        let qualifies = |at: &usize| {
            tokens.bytes(at + 1) == b"." && tokens.bytes(at.wrapping_sub(1)) != b"." && tokens.is_name(at + 2)
        };
        let named =
            (self.ddl.object == Object::Database && !self.ddl.target.is_empty()).then_some(self.ddl.target.start);
        let database =
            |at| Some((at, Name::of(&[tokens.name(at)?, String::new()], "", tokens.dialect.version)?.database));
        // In a check or a formula, the table's own name may qualify a column.
        let is_own = |at: &usize| {
            tokens.list[*at].depth > 0
                && !tokens.is(at - 1, "references like")
                && tokens.name(*at).as_ref() == Some(&self.ddl.targets[0].name)
        };
        (0..self.ddl.body).filter(|at| qualifies(at) && !is_own(at)).chain(named).filter_map(database).collect()
    }

    /// Every name before the body, in lower case.
    pub fn words(&self) -> BTreeSet<String> {
        let word = |at| {
            self.tokens.name(at).unwrap_or_else(|| self.tokens.variable(at).replace(['\'', '"'], "")).to_lowercase()
        };
        (0..self.ddl.body).map(word).collect()
    }

    fn insert(&self, before: usize, text: impl Into<Vec<u8>>) -> Edit {
        let at = self.tokens.place(before..before).start;
        (at..at, text.into())
    }

    /// Each change of region skips a sequence's cache. One with few values would soon run out, or come round early.
    fn without_cache(&self) -> Vec<Edit> {
        let (tokens, options) = (self.tokens, self.ddl.target.end..self.tokens.count());
        let descends = tokens.has("increment -") || tokens.has("increment by|= -");
        let value = |at: usize| tokens.skip(at + 1, "= - +");
        let bound = options.clone().find(|at| tokens.is(*at, if descends { "minvalue" } else { "maxvalue" }));
        let bound = bound.and_then(|at| std::str::from_utf8(tokens.bytes(value(at))).ok()?.parse::<u64>().ok());
        let is_short =
            bound.is_some_and(|bound| bound < CACHED_VALUES_MIN) || tokens.has("as tinyint|smallint|mediumint");
        match options.clone().find(|at| tokens.is(*at, "cache nocache")) {
            _ if !is_short => Vec::new(),
            Some(at) if tokens.is(at, "cache") => vec![(tokens.place(at..value(at) + 1), " nocache ".into())],
            Some(_) => Vec::new(),
            None => vec![self.insert(options.start, " nocache ")],
        }
    }

    fn common_edits(&self) -> Vec<Edit> {
        let Self { tokens, ddl } = self;
        if ddl.object == Object::Sequence && ddl.verb != Verb::Drop {
            return [to_innodb(tokens, ddl), self.without_cache()].concat();
        } else if ddl.object != Object::Trigger || ddl.body >= tokens.count() {
            return to_innodb(tokens, ddl);
        }
        let end = tokens.place(0..tokens.count()).end;
        vec![self.insert(ddl.body, TRIGGER_OPENING), (end..tokens.text.len(), TRIGGER_CLOSING.into())]
    }

    pub fn rehearsed(&self, scratch: impl Fn(&str) -> String) -> Vec<u8> {
        let Self { tokens, ddl } = self;
        let mut edits = self.common_edits();
        edits.extend(
            self.qualifiers()
                .into_iter()
                .map(|(at, database)| (tokens.place(at..at + 1), format!(" {}", scratch(&database)).into())),
        );
        if self.has_query() && ddl.target.len() == 1 {
            edits.push(self.insert(ddl.target.start, format!(" {}.", scratch(&ddl.targets[0].database))));
        }
        tokens.edited(edits)
    }

    pub fn logged(&self, context: &Context) -> Vec<u8> {
        let Self { tokens, ddl } = self;
        let mut edits = self.common_edits();
        let definer = (0..ddl.keyword).find(|at| tokens.are(*at, "definer ="));
        let has_definer = matches!(ddl.object, Object::View | Object::Trigger | Object::Routine);
        match definer {
            Some(at) if tokens.is(at + 2, "current_user") => {
                let end = at + if tokens.is(at + 3, "(") { 5 } else { 3 };
                edits.push((tokens.place(at + 2..end), account(&context.account).into()));
            }
            None if has_definer && matches!(ddl.verb, Verb::Create | Verb::Replace) => {
                let before = tokens.find(0..ddl.keyword, "sql aggregate");
                edits.push(self.insert(before, format!(" definer = {} ", account(&context.account))));
            }
            _ => {}
        }
        if ddl.verb == Verb::Drop && ddl.object != Object::Index && !tokens.are(ddl.keyword + 1, "if exists") {
            edits.push(self.insert(ddl.keyword + 1, " if exists "));
        }
        // Whether an algorithm can be used depends on a table's history, which differs between regions.
        for at in (0..ddl.body)
            .filter(|at| tokens.is(*at, "algorithm lock") && matches!(ddl.object, Object::Table | Object::Index))
        {
            let value = tokens.skip(at + 1, "=");
            if tokens.is(value, "instant nocopy inplace none shared") {
                edits.push((tokens.place(value..value + 1), "default".into()));
            }
        }
        tokens.edited(edits)
    }
}
