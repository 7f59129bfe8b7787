//! The tables that a read lease is on. A commit on other tables is acknowledged without waiting for its holder.
//!
//! A holder stops relying on a table as soon as it asks for less, and relies on more only once that is granted.

use crate::proto::{LeaseRequest, Scope};
use crate::{Tables, Time};

fn has(scope: &Option<Scope>, table: u64) -> bool {
    scope.as_ref().is_none_or(|scope| scope.tables.contains(&table))
}

/// The holder's side.
#[derive(Default)]
pub struct Asked {
    pub epoch: u64,
    pub wanted: Option<Scope>,
    /// What is in every scope that the leader may take for the newest.
    sure: Option<Scope>,
}

impl Asked {
    pub fn want(&mut self, tables: Tables) {
        if self.wanted.as_ref().map(|scope| &scope.tables[..]) != tables {
            (self.epoch, self.wanted) = (self.epoch + 1, tables.map(|tables| Scope { tables: tables.into() }));
            let common =
                |tables: &[u64]| Scope { tables: tables.iter().copied().filter(|it| has(&self.sure, *it)).collect() };
            self.sure = tables.map(common).or(self.sure.take());
        }
    }

    pub fn granted(&mut self, epoch: u64) {
        if epoch == self.epoch {
            self.sure.clone_from(&self.wanted);
        }
    }

    pub fn covers(&self, tables: Tables) -> bool {
        tables.map_or(self.sure.is_none(), |tables| tables.iter().all(|table| has(&self.sure, *table)))
    }
}

/// The leader's side.
#[derive(Clone, Default)]
pub struct Granted {
    boot: u64,
    epoch: u64,
    scope: Option<Scope>,
    /// Until then another process of that region may hold a lease, on who knows what.
    from: Time,
}

impl Granted {
    /// `lease_end` is when the leases that were granted before end.
    pub fn hear(&mut self, request: &mut LeaseRequest, lease_end: Time) {
        if request.boot != self.boot {
            *self = Self { boot: request.boot, from: lease_end, ..Self::default() };
        }
        if request.epoch >= self.epoch {
            (self.epoch, self.scope) = (request.epoch, request.scope.take());
        }
    }

    pub fn concerns(&self, tables: Tables, now: Time) -> bool {
        now < self.from || tables.is_none_or(|tables| tables.iter().any(|table| has(&self.scope, *table)))
    }
}
