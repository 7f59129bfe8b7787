//! Statements on the server's databases.

use sidecar::engine::Refusal;

use super::Statement;
use super::kind::{Kind, ON_EACH_SERVER};
use super::tokens::{Class, Source, Tokens};

/// With these, the sidecar could not work in the database.
const FORBIDDEN_SETTINGS: [&str; 6] = [
    "role",
    "session_authorization",
    "session_preload_libraries",
    "local_preload_libraries",
    "event_triggers",
    "default_tablespace",
];

/// One that the sidecar runs in the client's place.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum DatabaseStatement {
    /// `options` are as the client wrote them, but for the template.
    Create {
        name: String,
        template: Option<String>,
        options: String,
    },
    Drop {
        name: String,
        if_exists: bool,
        force: bool,
    },
    Rename {
        name: String,
        to: String,
    },
}

impl DatabaseStatement {
    pub fn name(&self) -> &str {
        let (Self::Create { name, .. } | Self::Drop { name, .. } | Self::Rename { name, .. }) = self;
        name
    }
}

/// The server cuts a long name short.
fn name(tokens: &Tokens, at: usize) -> Option<String> {
    tokens.name(at).map(|name| name[..name.floor_char_boundary(63)].to_string())
}

fn create(source: &Source, tokens: &Tokens) -> Option<DatabaseStatement> {
    let written = |at: usize| &source.text[tokens.0[at].span.clone()];
    let (mut at, mut template, mut options) = (3 + usize::from(tokens.word(3) == "with"), None, Vec::new());
    while at < tokens.0.len() {
        let mut value = at + 1 + usize::from(tokens.word(at) == "connection");
        value += usize::from(tokens.word(value) == "=");
        value += usize::from(matches!(tokens.word(value), "-" | "+"));
        match (tokens.name(at)?, tokens.0.get(value)?.class) {
            ("template", Class::Text) => {
                template = Some(written(value).strip_prefix('\'')?.strip_suffix('\'')?.replace("''", "'"))
            }
            ("template", _) => template = name(tokens, value).filter(|_| tokens.word(value) != "default"),
            _ => options.extend((at..=value).map(written)),
        }
        at = value + 1;
    }
    Some(DatabaseStatement::Create { name: name(tokens, 2)?, template, options: options.join(" ") })
}

fn drop(tokens: &Tokens) -> Option<DatabaseStatement> {
    let if_exists = tokens.matches(2, &["if", "exists"]);
    let at = if if_exists { 4 } else { 2 };
    let force = match Vec::from_iter((at + 1..tokens.0.len()).map(|at| tokens.word(at)))[..] {
        [] => false,
        ["(", "force", ")"] | ["with", "(", "force", ")"] => true,
        _ => return None,
    };
    Some(DatabaseStatement::Drop { name: name(tokens, at)?, if_exists, force })
}

/// Of a statement whose object is a database. Most can be rolled back, and are logged as those on roles are.
pub(super) fn classify(source: &Source, tokens: &Tokens) -> Kind {
    let refused = |reason, way_out| Kind::Refused(Refusal::new(reason, way_out));
    let is_plain = source.is_utf8 && (source.standard_strings || !source.text.contains('\\'));
    let is_off = |at: usize| !(at + 1..at + 3).any(|at| matches!(tokens.word(at), "true" | "on"));
    let own = match [tokens.word(0), tokens.word(3), tokens.word(4)] {
        ["create", ..] => create(source, tokens),
        ["drop", ..] => drop(tokens),
        ["alter", "rename", "to"] if tokens.0.len() == 6 => {
            name(tokens, 2).zip(name(tokens, 5)).map(|(name, to)| DatabaseStatement::Rename { name, to })
        }
        ["alter", "refresh", _] => return Kind::Local,
        ["alter", "set", "tablespace"] | ["alter", "tablespace", _] | ["alter", "with", "tablespace"] => {
            return refused("this acts on one server, not on the replicated database", ON_EACH_SERVER);
        }
        ["alter", "set", _]
            if tokens.name(4).is_some_and(|it| FORBIDDEN_SETTINGS.contains(&&*it.to_ascii_lowercase())) =>
        {
            return refused("this setting would bind the sidecar's own connections too", "Set it for a role.");
        }
        ["alter", ..] if tokens.find(&["allow_connections"]).is_some_and(is_off) => {
            return refused("the sidecar needs connections to a replicated database", "Revoke CONNECT instead.");
        }
        _ => return Kind::Roles,
    };
    match own {
        Some(_) if !is_plain => refused("the proxy cannot read this statement", "Send it in UTF8, with no backslash."),
        Some(statement) => Kind::Database(statement),
        None => Kind::Unreadable,
    }
}

/// The places of the databases that a statement of [`Kind::Roles`] names.
pub(super) fn database_names(tokens: &Tokens) -> Vec<usize> {
    let word = match [tokens.word(0), tokens.word(1)] {
        ["alter", "database"] => Some(0),
        ["alter", "role" | "user"] => tokens.find(&["in", "database"]),
        ["grant" | "revoke" | "comment" | "security", _] => tokens.find(&["on"]),
        _ => None,
    };
    let first = word.filter(|at| tokens.word(at + 1) == "database").map(|at| at + 2);
    let first = first.filter(|at| !matches!(tokens.word(*at), "to" | "from" | "," | "."));
    std::iter::successors(first, |at| (tokens.word(at + 1) == ",").then_some(at + 2)).collect()
}

impl Statement {
    pub fn database_names(&self) -> impl Iterator<Item = String> {
        database_names(&self.tokens).into_iter().filter_map(|at| name(&self.tokens, at))
    }

    /// The extension that it creates, or whose library it makes a function from.
    pub fn needed_extension(&self) -> Option<String> {
        let tokens = &self.tokens;
        if tokens.matches(0, &["create", "extension"]) {
            return name(tokens, if tokens.matches(2, &["if", "not", "exists"]) { 5 } else { 2 });
        }
        let body = tokens.0.get(tokens.find(&["as"]).filter(|_| tokens.word(0) == "create")? + 1)?;
        let library = self.source.text[body.span.clone()].strip_prefix("'$libdir/")?.strip_suffix('\'')?;
        Some(library.trim_end_matches(".so").into())
    }

    /// What the server answers to one on roles or databases.
    pub fn command_tag(&self) -> String {
        let tag = match [self.tokens.word(0), self.tokens.word(1)] {
            [verb, "user" | "group" | "role"] => format!("{verb} role"),
            [verb @ ("grant" | "revoke"), _] if !self.tokens.has(&["on"]) => format!("{verb} role"),
            [verb, object @ ("database" | "label")] => format!("{verb} {object}"),
            [verb, _] => verb.into(),
        };
        tag.to_ascii_uppercase()
    }

    /// Whether it is one on roles that can change what another statement means.
    pub fn alters_roles(&self) -> bool {
        self.kind == Kind::Roles && self.tokens.word(0) != "create"
    }

    /// Its text, if it is one on roles that means the same in every database.
    pub fn on_whole_server(&self) -> Option<&str> {
        (self.kind == Kind::Roles && self.tokens.word(0) != "reassign" && self.source.is_utf8)
            .then_some(&self.source.text)
    }
}
