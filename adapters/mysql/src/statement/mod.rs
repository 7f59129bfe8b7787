//! Reads a client's statement: its kind, what it can reach, and the keys that it is likely to need.

mod analysis;
mod compound;
pub(super) mod ddl;
mod draws;
mod kind;
mod mentions;
mod order;
mod pure;
mod reach;
mod rewrite;
mod route;
mod scout;
mod shape;
mod sight;
#[cfg(test)]
mod tests;
mod tokens;

use std::sync::Arc;

use analysis::Analysis;
pub use analysis::{Analyses, Footprint};
pub(super) use compound::body_start;
pub use ddl::Ddl;
pub use draws::{Count, Draws};
pub use kind::{Diagnostics, Kind};
pub use mentions::{Hazards, Mentions, Use};
pub(super) use order::SHOWN;
pub(super) use pure::is_pure;
pub use reach::Reach;
pub use rewrite::{ERROR_COUNT, FOUND_ROWS, ROW_COUNT, Rewrite, WARNING_COUNT, lock_variable};
pub use route::{Footing, Route};
pub use scout::Scout;
use sidecar::engine::Refusal;
pub(super) use tokens::{Class, Edit};
pub use tokens::{Dialect, Encoding, Parameters, Span, Tokens};

use super::SIDE_DATABASE;

/// The variables with the sidecar's prefix that are there for clients.
const PUBLIC_VARIABLES: [&str; 4] = ["rowhome_reads", "rowhome_after", "rowhome_writes", "rowhome_position"];

#[derive(Debug)]
pub struct Statement {
    pub tokens: Tokens,
    /// The session's database when the statement was read, or nothing.
    pub database: String,
    analysis: Arc<Analysis>,
}

impl std::ops::Deref for Statement {
    type Target = Analysis;

    fn deref(&self) -> &Analysis {
        &self.analysis
    }
}

impl Statement {
    pub fn read(tokens: Tokens, database: &str) -> Self {
        let mut kind = Kind::of(&tokens, database);
        let evaluates = matches!(kind, Kind::Query | Kind::Set { .. });
        let (mentions, rewrite) = match &kind {
            _ if evaluates => (Mentions::of(&tokens, database), Rewrite::of(&tokens)),
            Kind::Schema(ddl) if !ddl.fills(&tokens) => Default::default(),
            _ => (Mentions::of(&tokens, database), Rewrite::default()),
        };
        if let Some(refusal) = trespass(&tokens, &kind, &mentions, database) {
            kind = Kind::Refused(refusal);
        }
        Self { tokens, database: database.into(), analysis: Arc::new(Analysis::new(kind, mentions, rewrite)) }
    }

    /// What the server is given.
    pub fn text(&self) -> Vec<u8> {
        self.view().map_or_else(|| self.tokens.edited(self.rewrite.edits.clone()), |view| order::select(view).into())
    }

    /// Whether its answer depends on the schema in ways that its tables do not tell.
    pub fn reads_schema(&self) -> bool {
        self.kind == Kind::Show
            || self.mentions.tables.keys().any(|name| name.database.eq_ignore_ascii_case("information_schema"))
    }

    /// Whether its rows may list the sidecar's triggers or its database.
    pub fn lists_internals(&self) -> bool {
        let names_them = |at| {
            self.tokens.name(at).is_some_and(|name| {
                ["trigger", "triggers", "databases", "schemas", "schemata"].contains(&&name.to_lowercase()[..])
            })
        };
        self.reads_schema() && (0..self.tokens.count()).any(names_them)
    }

    /// Whether anything that another region commits can bear on it.
    pub fn needs_freshness(&self) -> bool {
        let may_be_stored = |at| self.tokens.bytes(at + 1) == b"(" && !pure::is_pure_call(&self.tokens, at);
        let calls = || self.tokens.has("call") || (0..self.tokens.count()).any(may_be_stored);
        self.view().is_none()
            && (!self.mentions.tables.is_empty() || self.kind == Kind::Show || !self.is_understood() || calls())
    }

    pub fn is_compound(&self) -> bool {
        compound::body_start(&self.tokens) == Some(0)
    }

    /// Whether it is one of the statements that are known not to commit. Any other must run inside XA.
    pub fn is_understood(&self) -> bool {
        let (tokens, at) = (&self.tokens, kind::start(&self.tokens));
        let is_on_temporary = tokens.is(at, "create drop") && self.mentions.hazards.contains(Hazards::TEMPORARY);
        is_on_temporary
            || tokens.is(
                at,
                "select insert update delete replace load call do with ( values table set explain analyze checksum",
            )
    }

    /// Whether it is a SET of anything but the client's own variables.
    pub fn changes_settings(&self) -> bool {
        let tokens = &self.tokens;
        let is_plain = |item: &Span| {
            tokens.class(item.start) == Some(Class::Variable) && !tokens.variable(item.start).starts_with("rowhome_")
        };
        matches!(self.kind, Kind::Set { .. }) && !tokens.items(1..tokens.count()).iter().all(is_plain)
    }

    pub fn may_read_settings(&self) -> bool {
        let is_system = |name: &super::Name| super::is_system(&name.database);
        (0..self.tokens.count()).any(|at| self.tokens.class(at) == Some(Class::Setting))
            || self.mentions.tables.keys().any(is_system)
    }

    pub fn reads_position(&self) -> bool {
        self.mentions.variables.iter().any(|name| name.eq_ignore_ascii_case(b"@rowhome_position"))
    }
}

/// Capture rests on the sidecar's variables and on its database, which a temporary table could stand in for.
fn trespass(tokens: &Tokens, kind: &Kind, mentions: &Mentions, database: &str) -> Option<Refusal> {
    let is_private = |name: String| name.starts_with("rowhome_") && !PUBLIC_VARIABLES.contains(&&name[..]);
    if (0..tokens.count()).any(|at| tokens.class(at) == Some(Class::Variable) && is_private(tokens.variable(at))) {
        return Some(Refusal::new("variables that begin with @rowhome_ are the sidecar's", "Choose another name."));
    }
    let is_ours = |name: &str| name.starts_with(SIDE_DATABASE) && super::is_internal(name);
    let names_it = || {
        let qualifies =
            |at| tokens.bytes(at + 1) == b"." && tokens.name(at).is_some_and(|name| is_ours(&name.to_lowercase()));
        is_ours(database) || (0..tokens.count()).any(qualifies)
    };
    let alters = matches!(kind, Kind::Schema(_) | Kind::LockTables(_)) || mentions.hazards.contains(Hazards::TEMPORARY);
    (alters && names_it()).then(|| Refusal::new("the database `rowhome` is the sidecar's", "Use another database."))
}
