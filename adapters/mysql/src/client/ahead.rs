//! Reads ahead in a client's batch, so that one request can fetch the keys of a whole transaction.

use sidecar::engine::Plan;

use super::session::{Session, weighing};
use crate::statement::{Footing, Kind, Parameters, Tokens};

impl Session<'_> {
    pub fn look_ahead(&mut self, plan: &Plan) {
        // With autocommit, the next statement is another transaction.
        if self.later_text.is_empty() || self.conduit.reply.hides_transaction {
            return;
        }
        let (database, settings, mut text) = (&self.life.database, &self.settings, &self.later_text[..]);
        let (catalog, keys, parameters) = (database.catalog(), database.keys(), &Parameters::default());
        let footing = Footing { catalog: &catalog, keys, parameters, is_first: false, uses_temporary_tables: false };
        let next = || {
            let tokens;
            (tokens, text) = Tokens::first(Some(text).filter(|text| !text.is_empty())?, settings.dialect);
            let statement = database.analyses.read(tokens, &settings.database);
            match statement.kind {
                Kind::Query => Some(statement.route(&statement.footprint(&catalog, keys).reach, footing).ok()?.plan),
                Kind::Savepoint => Some(Plan::default()),
                _ => None,
            }
        };
        let (mut later, bytes) = (std::iter::from_fn(next), self.later_text.len());
        self.transaction.look_ahead(plan, std::iter::from_fn(|| weighing(bytes, || later.next())));
    }
}
