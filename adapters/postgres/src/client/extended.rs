//! The extended protocol: follows the client's prepared statements and portals, which live in the server.

use std::collections::HashMap;
use std::sync::Arc;

use sidecar::transaction::Failure;

use super::execute::Source;
use super::replies::Owner;
use super::session::Session;
use super::wire::{self, Fields, Frame};
use crate::calls;
use crate::statement::{Kind, Statement};

type Name = Vec<u8>;

pub struct Prepared {
    pub statement: Arc<Statement>,
    pub types: Vec<u32>,
}

struct Portal {
    name: Name,
    prepared: Arc<Prepared>,
    bind: Frame,
    started: bool,
    /// How many statements had written when it was bound.
    bound_after: i32,
}

/// It holds no more than the server does, which frees its own at the same moments.
#[derive(Default)]
pub struct Definitions {
    statements: HashMap<Name, Arc<Prepared>>,
    portals: HashMap<Name, Portal>,
    /// For each Parse and Close since the last Sync, what to put back if the server did not carry it out.
    pending: Vec<Option<(Name, Option<Arc<Prepared>>)>>,
}

impl Definitions {
    pub fn statement(&self, name: &[u8]) -> Option<Arc<Prepared>> {
        self.statements.get(name).cloned()
    }

    pub fn set(&mut self, name: Name, prepared: Option<Arc<Prepared>>) -> Option<Arc<Prepared>> {
        match prepared {
            Some(prepared) => self.statements.insert(name, prepared),
            None => self.statements.remove(&name),
        }
    }

    fn set_pending(&mut self, name: &[u8], prepared: Option<Arc<Prepared>>) {
        let previous = self.set(name.into(), prepared);
        self.pending.push(Some((name.into(), previous)));
    }

    /// The server carried out the first `done` of the pending messages.
    pub fn reconcile(&mut self, done: usize) {
        for (name, previous) in std::mem::take(&mut self.pending).into_iter().skip(done).rev().flatten() {
            self.set(name, previous);
        }
    }

    pub fn forget_named(&mut self) {
        self.statements.retain(|name, _| name.is_empty());
    }

    pub fn forget_unnamed(&mut self) {
        self.statements.remove(&[][..]);
        self.portals.remove(&[][..]);
    }

    pub fn forget_portals(&mut self) {
        self.portals.clear();
    }
}

impl Session<'_> {
    pub async fn parse(&mut self, frame: &Frame) -> Result<(), Failure> {
        let mut body = frame.body();
        let (name, text) = (body.string()?, body.string()?);
        let (rest, types) = (body.0, body.list(Fields::u32)?);
        let statement = self.admit_text(text, None).await?;
        // The server never holds a COMMIT that SQL's EXECUTE could run behind the proxy's back.
        let text = match statement.kind {
            Kind::Commit { chain: true } => calls::ROLLBACK_AND_CHAIN.sql.as_bytes().into(),
            Kind::Commit { chain: false } => calls::ROLLBACK.sql.as_bytes().into(),
            _ => statement.text(),
        };
        self.conduit.server.send(&Frame::new(b'P', &[name, &[0], &text, &[0], rest]), Owner::Client);
        self.definitions.set_pending(name, Some(Arc::new(Prepared { statement, types })));
        Ok(())
    }

    pub async fn bind(&mut self, frame: Frame) -> Result<(), Failure> {
        let mut body = frame.body();
        let (portal, name) = (body.string()?.to_vec(), body.string()?.to_vec());
        let prepared = self.definitions.statement(&name);
        match &prepared {
            Some(prepared) => {
                self.admit(&prepared.statement, Some(&wire::parameters(&frame, &prepared.types)?)).await?
            }
            None => self.admit_unknown().await?,
        }
        self.conduit.server.send(&frame, Owner::Client);
        match prepared {
            Some(prepared) => self.definitions.portals.insert(
                portal,
                Portal { name, prepared, bind: frame, started: false, bound_after: self.block.statements },
            ),
            None => self.definitions.portals.remove(&portal),
        };
        Ok(())
    }

    pub async fn execute_portal(&mut self, execute: &Frame) -> Result<(), Failure> {
        let name = execute.body().string()?;
        let Definitions { portals, statements, .. } = &mut self.definitions;
        match portals.get_mut(name) {
            Some(portal) => {
                let (prepared, bind) = (portal.prepared.clone(), portal.bind.clone());
                let is_current = statements.get(&portal.name).is_some_and(|it| Arc::ptr_eq(it, &prepared));
                let same_view = portal.bound_after == self.block.statements || !prepared.statement.is_select();
                let resumed = std::mem::replace(&mut portal.started, true);
                let rebindable = !resumed && is_current && same_view;
                let source =
                    Source::Portal { execute: execute.clone(), bind, types: &prepared.types, rebindable, resumed };
                self.execute(&prepared.statement, source).await?;
            }
            // A cursor, or nothing at all.
            None => self.go_on(Source::Text(execute.clone())).await?,
        }
        self.conduit.client.complete();
        Ok(())
    }

    pub fn forget(&mut self, close: &Frame) -> Result<(), Failure> {
        let mut body = close.body();
        match (body.u8()?, body.string()?) {
            (b'S', name) => self.definitions.set_pending(name, None),
            (_, name) => {
                self.definitions.portals.remove(name);
                self.definitions.pending.push(None);
            }
        }
        self.conduit.server.send(close, Owner::Client);
        Ok(())
    }
}
