//! What follows from a statement's words alone. Statements that differ only in their values share it.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock, Weak};

use colorstore::Need;
use parking_lot::Mutex;
use sidecar::engine::{Keys, Outline};

use super::shape::Shape;
use super::{Class, Kind, Mentions, Reach, Rewrite, Statement, Tokens};
use crate::Catalog;

/// When there are more, all are forgotten.
const ANALYSES_MAX: usize = 2048;
const KEY_BYTES_MAX: usize = 4096;

#[derive(Debug)]
pub struct Analysis {
    pub kind: Kind,
    pub mentions: Mentions,
    pub rewrite: Rewrite,
    pub(super) outline: OnceLock<Outline>,
    shape: OnceLock<Option<Shape>>,
    footprint: Mutex<Option<Arc<Footprint>>>,
}

/// What a statement touches, under one catalog.
#[derive(Debug, Default)]
pub struct Footprint {
    catalog: Weak<Catalog>,
    pub reach: Reach,
    /// See [`Reach::shares`]. Nothing if it needs no freshness.
    pub shares: Option<Vec<Need>>,
    pub reads_schema: bool,
    pub names_indexes: bool,
    /// It can neither write nor lock, nor end its transaction.
    pub is_plain_read: bool,
    /// Some name in it is no table or view of the catalog.
    pub names_missing: bool,
}

impl Analysis {
    pub(super) fn new(kind: Kind, mentions: Mentions, rewrite: Rewrite) -> Self {
        Self { kind, mentions, rewrite, outline: OnceLock::new(), shape: OnceLock::new(), footprint: Mutex::default() }
    }
}

impl Statement {
    pub(super) fn shape(&self) -> Option<&Shape> {
        self.shape.get_or_init(|| Shape::of(&self.tokens, &self.database)).as_ref()
    }

    pub fn footprint(&self, catalog: &Arc<Catalog>, keys: Keys) -> Arc<Footprint> {
        let known = self.footprint.lock().clone();
        known.filter(|known| known.catalog.as_ptr() == Arc::as_ptr(catalog)).unwrap_or_else(|| {
            let (reach, tokens) = (Reach::of(&self.mentions, catalog), &self.tokens);
            let footprint = Arc::new(Footprint {
                catalog: Arc::downgrade(catalog),
                shares: self.needs_freshness().then(|| reach.shares(catalog, keys)),
                reads_schema: self.reads_schema(),
                names_indexes: tokens.has("force|use|ignore index|key") || tokens.has("match ("),
                is_plain_read: reach.only_reads() && self.is_understood() && !tokens.has("call"),
                names_missing: reach.tables.keys().any(|name| !catalog.has(name)),
                reach,
            });
            self.footprint.lock().insert(footprint).clone()
        })
    }
}

/// Those of one server's recent statements.
#[derive(Default)]
pub struct Analyses(Mutex<HashMap<Vec<u8>, Arc<Analysis>>>);

/// Its tokens without their values. Only the number 0 can be a keyword's part, as in `WAIT 0`.
fn key(tokens: &Tokens, database: &str) -> Option<Vec<u8>> {
    tokens.is(0, "select insert update delete replace").then_some(())?;
    let mut key = Vec::with_capacity(256);
    key.extend([tokens.dialect.encoding as u8, u8::from(tokens.dialect.ansi_quotes)]);
    let mut add = |class: Class, bytes: &[u8]| {
        (key.len() + bytes.len() <= KEY_BYTES_MAX).then_some(())?;
        key.push(class as u8);
        key.extend((bytes.len() as u16).to_be_bytes());
        key.extend_from_slice(bytes);
        Some(())
    };
    add(Class::Word, database.as_bytes())?;
    for (at, token) in tokens.list.iter().enumerate() {
        let is_value = token.class == Class::Text || token.class == Class::Number && tokens.bytes(at) != b"0";
        add(token.class, if is_value { &[] } else { tokens.bytes(at) })?;
    }
    Some(key)
}

impl Analyses {
    /// As [`Statement::read`].
    pub fn read(&self, tokens: Tokens, database: &str) -> Statement {
        let Some(key) = key(&tokens, database) else { return Statement::read(tokens, database) };
        if let Some(analysis) = self.0.lock().get(&key).cloned() {
            return Statement { tokens, database: database.into(), analysis };
        }
        let statement = Statement::read(tokens, database);
        // Edits go by places in the text, which values shift.
        if statement.kind == Kind::Query && statement.rewrite.edits.is_empty() {
            let mut known = self.0.lock();
            if known.len() >= ANALYSES_MAX {
                known.clear();
            }
            known.insert(key, statement.analysis.clone());
        }
        statement
    }
}
