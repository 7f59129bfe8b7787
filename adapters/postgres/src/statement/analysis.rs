//! What follows from a statement's words and the catalog. Statements that differ only in their literals share it.

use std::sync::{Arc, OnceLock};

use colorstore::Need;
use dashmap::DashMap;
use parking_lot::Mutex;
use sidecar::engine::Outline;

use super::shape::Shape;
use super::{Hazards, Kind, PARSED_TOKENS_MAX, Statement};
use crate::Catalog;

/// Past this many, a catalog's analyses start afresh.
const ANALYSES_MAX: usize = 10_000;
const KEY_BYTES_MAX: usize = 16 << 10;

/// Those that were made under one catalog.
pub type Analyses = DashMap<Vec<u8>, Arc<Analysis>>;

/// Each part is worked out when it is first asked for.
#[derive(Debug, Default)]
pub struct Analysis {
    catalog: u64,
    shape: OnceLock<Option<Shape>>,
    pub(super) hazards: OnceLock<Hazards>,
    pub(super) calls_user_code: OnceLock<bool>,
    /// The tables in its sight.
    pub(super) tables: OnceLock<Option<Vec<u64>>>,
    pub(super) outline: Arc<OnceLock<Outline>>,
    /// The needs of its tables, and the `search_path` that they were last worked out for.
    pub(super) shares: Mutex<Option<(Vec<String>, Vec<Need>)>>,
}

impl Analysis {
    pub(super) fn shape(&self, statement: &Statement) -> Option<&Shape> {
        self.shape.get_or_init(|| Shape::of(&statement.source, &statement.tokens)).as_ref()
    }
}

impl Statement {
    /// All that an analysis rests on, if that is no literal. No word has a zero byte.
    fn key(&self) -> Option<Vec<u8>> {
        (self.kind == Kind::Query && self.tokens.0.len() <= PARSED_TOKENS_MAX).then_some(())?;
        let mut key = Vec::with_capacity(256);
        key.extend([self.rewrite.misses_locks, self.rewrite.replaces_calls].map(u8::from));
        for token in &self.tokens.0 {
            (key.len() + token.word.len() <= KEY_BYTES_MAX).then_some(())?;
            key.push(token.class as u8);
            key.extend_from_slice(token.word.as_bytes());
            key.push(0);
        }
        Some(key)
    }

    pub(super) fn analysis(&self, catalog: &Catalog) -> Arc<Analysis> {
        let mut latest = self.analysis.lock();
        if let Some(analysis) = latest.as_ref().filter(|analysis| analysis.catalog == catalog.serial) {
            return analysis.clone();
        }
        let new = || Arc::new(Analysis { catalog: catalog.serial, ..Analysis::default() });
        let shared = |key: Vec<u8>| {
            let known = catalog.analyses.get(&key).map(|known| known.clone());
            known.unwrap_or_else(|| {
                if catalog.analyses.len() >= ANALYSES_MAX {
                    catalog.analyses.clear();
                }
                catalog.analyses.entry(key).or_insert_with(new).clone()
            })
        };
        latest.insert(self.key().map_or_else(new, shared)).clone()
    }
}
