//! Reads ahead in what a client has sent, so that one request can fetch the keys of a whole string or pipeline.

use std::collections::HashMap;
use std::sync::Arc;

use sidecar::engine::Plan;

use super::extended::Prepared;
use super::replies::{Status, request};
use super::session::Session;
use super::wire::{self, Fields, Frame};
use crate::Scope;
use crate::statement::{Kind, Parameter, Statement};

/// The whole messages at the start of a buffer.
fn frames(mut input: &[u8]) -> impl Iterator<Item = Frame> {
    std::iter::from_fn(move || {
        let [tag, length @ ..] = *input.first_chunk::<5>()?;
        let frame = input.split_off(..(u32::from_be_bytes(length) as usize).checked_add(1)?)?;
        Some(Frame::new(tag, &[frame.get(5..)?]))
    })
}

impl Session<'_> {
    pub fn look_ahead(&mut self, plan: &Plan) {
        if self.later_pieces.is_empty() && self.conduit.client.socket.input.len() <= wire::SYNC.len() {
            return;
        }
        let (catalog, database, dialect) = (self.known_catalog(), &self.life.database, self.conduit.server.dialect);
        let scope = Scope { catalog: &catalog, path: &self.search_path };
        let read = |text: &[u8]| Statement::read(text, dialect, &catalog, &database.backend().user);
        // Nothing for one that ends the transaction, or after which the catalog may be another.
        let plan_of = |statement: &Statement, parameters: &[Parameter]| match statement.kind {
            Kind::Query => Some(statement.route(scope, database.keys(), parameters, None).ok()?.plan),
            Kind::Begin | Kind::Savepoint(_) | Kind::Release(_) | Kind::Setting | Kind::Empty => Some(Plan::default()),
            _ => None,
        };
        let outlasts_sync = self.conduit.status() == Status::InTransaction && !self.block.wrapped;
        let mut parsed = HashMap::new();
        let of_message = |frame: Frame| {
            let mut body = frame.body();
            match frame.tag() {
                request::PARSE => {
                    let (name, text) = (body.string().ok()?, body.string().ok()?);
                    let (statement, types) = (Arc::new(read(text)), body.list(Fields::u32).ok()?);
                    parsed.insert(name.to_vec(), Arc::new(Prepared { statement, types }));
                }
                request::BIND => {
                    let name = body.string().and_then(|_portal| body.string()).ok()?;
                    let prepared = parsed.get(name).cloned().or_else(|| self.definitions.statement(name))?;
                    return plan_of(&prepared.statement, &wire::parameters(&frame, &prepared.types).ok()?).map(Some);
                }
                request::SYNC | request::QUERY if !outlasts_sync => return None,
                request::QUERY => return plan_of(&read(body.string().ok()?), &[]).map(Some),
                _ => {}
            }
            Some(None)
        };
        if self.later_pieces.is_empty() {
            let later = frames(&self.conduit.client.socket.input).map_while(of_message).flatten();
            self.transaction.look_ahead(plan, later);
        } else {
            let later = self.later_pieces.iter().map_while(|piece| plan_of(&read(&piece.text), &[]));
            self.transaction.look_ahead(plan, later);
        }
    }
}
