//! Which sequences a statement may draw from, as far as its text and the catalog tell.

use super::Statement;
use super::hazard::Hazards;
use super::kind::{Kind, is_target};
use super::tokens::Class;
use crate::Catalog;
use crate::sequences::Sequences;

#[derive(Clone, Debug, Default)]
pub struct Draws {
    /// The oids of those that it is taken to draw from.
    pub named: Vec<u32>,
    /// Those of which only its `search_path` knows.
    pub possible: Vec<u32>,
    /// It may draw from any other too.
    pub is_open: bool,
}

impl Draws {
    /// For work whose text is not at hand.
    pub fn of_hazards(hazards: Hazards) -> Self {
        Self { is_open: hazards.intersects(Hazards::DRAWS_UNSEEN | Hazards::LOCKS_OTHER), ..Self::default() }
    }

    fn add(&mut self, oids: impl IntoIterator<Item = u32>, is_sure: bool) {
        if is_sure { &mut self.named } else { &mut self.possible }.extend(oids);
    }
}

impl Statement {
    /// The sequence's own name, if the call of nextval at this place gives it as a plain literal.
    pub(super) fn sequence_at(&self, at: usize) -> Option<String> {
        let tokens = &self.tokens;
        let literal = tokens.0.get(at + 2).filter(|it| it.class == Class::Text && self.source.is_utf8)?;
        (tokens.word(at + 3) == ")" || tokens.matches(at + 3, &["::", "regclass", ")"])).then_some(())?;
        let text = self.source.text[literal.span.clone()].strip_prefix('\'')?.strip_suffix('\'')?;
        match text.strip_suffix('"') {
            Some(rest) => Some(rest.rsplit_once('"')?.1.into()),
            None => Some(text.rsplit('.').next()?.to_ascii_lowercase()),
        }
    }

    pub fn calls_nextval(&self) -> bool {
        self.tokens.places().any(|at| self.tokens.name(at) == Some("nextval"))
    }

    /// `hazards` are its own.
    pub fn draws(&self, hazards: Hazards, catalog: &Catalog, sequences: &Sequences) -> Draws {
        let (tokens, mut draws) = (&self.tokens, Draws::of_hazards(hazards));
        // The text of what EXPLAIN executes is not at hand.
        draws.is_open |= tokens.word(0) == "explain" && tokens.has(&["execute"]);
        if !matches!(self.kind, Kind::Query | Kind::Prepare(_) | Kind::CopyIn) {
            return draws;
        }
        for (at, name) in tokens.places().filter_map(|at| Some((at, tokens.name(at)?))) {
            if name == "nextval" && tokens.word(at + 1) == "(" {
                let oids = self.sequence_at(at).map_or(&[][..], |name| sequences.named(&name));
                draws.is_open |= oids.is_empty();
                draws.add(oids.iter().copied(), oids.len() == 1);
            } else if is_target(tokens, at) && (tokens.lead_in(at)[1] != "update" || tokens.has(&["default"])) {
                let inserts =
                    tokens.lead_in(at)[1] != "from" && (tokens.lead_in(at)[1] != "copy" || self.kind == Kind::CopyIn);
                let schema = tokens.qualified(at).and_then(|(schema, _)| schema);
                let tables = Vec::from_iter(catalog.candidates(schema, name).filter(|_| inserts));
                // A temporary table's default may name any sequence.
                draws.is_open |= inserts && tables.is_empty();
                let facts = tables.iter().filter_map(|table| table.facts.as_ref());
                draws.add(facts.flat_map(|facts| facts.sequences.iter().copied()), tables.len() == 1);
            }
        }
        draws
    }
}
