//! Reads a client's SQL, to pin keys early and to see what fires no trigger.

mod analysis;
mod comments;
mod draws;
mod hazard;
mod kind;
mod logged;
mod order;
mod portable;
mod predict;
mod rewrite;
mod route;
mod server;
mod shape;
mod sight;
#[cfg(test)]
mod tests;
mod tokens;

use std::sync::{Arc, OnceLock};

pub(super) use analysis::Analyses;
use analysis::Analysis;
pub use draws::Draws;
pub(super) use hazard::HazardIndex;
pub use hazard::Hazards;
pub use kind::Kind;
pub(super) use logged::{to_log, with_database};
use parking_lot::Mutex;
use pg_query::NodeEnum;
pub use predict::Parameter;
use rewrite::Rewrite;
pub use route::{Route, Search, alters_schema};
pub use server::DatabaseStatement;
pub use tokens::Dialect;
use tokens::{Source, Tokens};

use super::Catalog;

/// Building a parse tree recurses, so longer text is only scanned, and takes the safe path.
const PARSED_TOKENS_MAX: usize = 1000;

#[derive(Debug)]
pub struct Statement {
    pub kind: Kind,
    dialect: Dialect,
    source: Source,
    tokens: Tokens,
    rewrite: Rewrite,
    /// That of its shape, under the catalog that it was last used with.
    analysis: Mutex<Option<Arc<Analysis>>>,
    outline: Arc<OnceLock<sidecar::engine::Outline>>,
}

/// One of the statements in a client's string.
#[derive(Debug, PartialEq, Eq)]
pub struct Piece {
    pub text: Vec<u8>,
    /// How many characters come before it, for the positions in errors.
    pub offset: usize,
}

impl Statement {
    pub fn read(text: &[u8], dialect: Dialect, catalog: &Catalog, sidecar_account: &str) -> Self {
        let source = Source::new(text, dialect);
        let tokens = source.tokens().filter(|tokens| is_alone(&source, tokens));
        let kind = tokens.as_ref().map_or(Kind::Unreadable, |tokens| kind::classify(&source, tokens, sidecar_account));
        let tokens = tokens.unwrap_or_default();
        let rewrite = Rewrite::new(&source, &tokens, &kind, catalog);
        let mut statement =
            Self { kind, dialect, source, tokens, rewrite, analysis: Mutex::default(), outline: Arc::default() };
        statement.outline = statement.analysis(catalog).outline.clone();
        statement
    }

    /// What the server is given.
    pub fn text(&self) -> Vec<u8> {
        self.source.encode(&self.view().map_or_else(|| self.rewrite.apply(&self.source.text), order::select))
    }

    /// Whether it reads `rowhome.position`, which the proxy must then set first.
    pub fn reads_position(&self) -> bool {
        self.tokens.has(&["rowhome", ".", "position"]) || self.source.text.contains("'rowhome.position'")
    }

    /// Whether it looks up roles or relations, though it takes no snapshot.
    pub fn looks_up_names(&self) -> bool {
        match self.kind {
            Kind::Setting => {
                (1..4).any(|at| matches!(self.tokens.word(at), "role" | "authorization" | "default_text_search_config"))
            }
            Kind::Local => {
                matches!(self.tokens.word(0), "vacuum" | "analyze" | "analyse" | "cluster" | "reindex")
                    || self.tokens.has(&["tablespace"])
            }
            _ => false,
        }
    }

    /// Whether Bind takes its snapshot. That of a write is taken at Execute.
    pub fn is_select(&self) -> bool {
        matches!(self.tokens.word(0), "select" | "table" | "(")
    }

    /// COPY FREEZE works only outside a savepoint, and a file or a program may give other rows next time.
    pub fn can_run_again(&self) -> bool {
        self.kind != Kind::CopyIn || self.tokens.has(&["from", "stdin"]) && !self.tokens.has(&["freeze"])
    }

    pub fn makes_tablespace(&self) -> bool {
        self.tokens.matches(0, &["create", "tablespace"])
    }

    /// What the server calls one that runs CONCURRENTLY.
    pub fn concurrent_kind(&self) -> &'static str {
        match self.tokens.word(0) {
            "create" => "CREATE INDEX",
            "drop" => "DROP INDEX",
            _ => "ALTER TABLE ... DETACH",
        }
    }

    /// Whether it is a BEGIN that sets anything.
    pub fn has_options(&self) -> bool {
        self.tokens.has(&["isolation"])
    }
}

/// Splits a string of statements. One that the grammar rejects stays whole, and reads as [`Kind::Unreadable`].
pub fn split(text: &[u8], dialect: Dialect) -> Vec<Piece> {
    let whole = || vec![Piece { text: text.to_vec(), offset: 0 }];
    if !text.trim_ascii_end().split_last().is_some_and(|(_, rest)| rest.contains(&b';')) {
        return whole();
    }
    let source = Source::new(text, dialect);
    let scannable = source.scannable();
    let Some(parts) = pg_query::split_with_parser(&scannable).ok().filter(|parts| parts.len() > 1) else {
        return whole();
    };
    let (mut offset, mut counted) = (0, 0);
    let piece = |part: &str| {
        let start = part.as_ptr() as usize - scannable.as_ptr() as usize;
        offset += source.text[std::mem::replace(&mut counted, start)..start].chars().count();
        Piece { text: source.encode(&source.text[start..start + part.len()]), offset }
    };
    parts.into_iter().map(piece).collect()
}

/// A second statement, such as a COMMIT, must never reach the server unseen.
fn is_alone(source: &Source, tokens: &Tokens) -> bool {
    !tokens.has(&[";"]) || pg_query::split_with_parser(&source.scannable()).is_ok_and(|parts| parts.len() == 1)
}

fn parse(text: &str, tokens: usize) -> Option<NodeEnum> {
    let parsed = (tokens <= PARSED_TOKENS_MAX).then(|| pg_query::parse(text, pg_query::ParserOptions::DEFAULT))?;
    parsed.ok()?.protobuf.stmts.pop()?.stmt?.node
}
