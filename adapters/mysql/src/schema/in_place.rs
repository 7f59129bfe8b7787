//! An ordinary CREATE TABLE on MariaDB is tried in place, since DROP TABLE takes it back whole. That spares it a
//! scratch database with copies of its parents, and a second run.
//!
//! The sidecar makes the table just as the other regions will, after a note of how to undo that is on disk. The note goes
//! when the change commits. Whatever gives an error or a warning is undone, and left to the rehearsal.

use std::collections::BTreeMap;
use std::sync::Arc;

use prost::Message as _;
use tokio::sync::OwnedRwLockWriteGuard;

use super::holders::{clear_way, named_parents};
use super::rehearsal::{Rehearsal, Stage};
use super::text::{Context, Text};
use super::{definition, execute, to_innodb, verdict};
use crate::changes::SchemaChange;
use crate::connect::{Fault, Link};
use crate::gate::{Bar, Bars};
use crate::server::Shared;
use crate::statement::ddl::{Object, Verb};
use crate::statement::{Ddl, Statement};
use crate::{Catalog, Name};

pub(super) const FORGET_NOTE: &str = "delete from rowhome.intent where id = 4";
/// A definition with one of these rests on other objects than parents, and on the client's right to use those.
const ODD_WORDS: &str = "like nextval lastval setval currval next previous union";
/// No client could cancel such a wait.
const BRIEF_WAITS: &str = "set statement lock_wait_timeout = 1, innodb_lock_wait_timeout = 1 for ";

pub struct NewTable<'a> {
    statement: &'a Statement,
    ddl: &'a Ddl,
}

/// A table that is made and not yet logged. No logged change runs meanwhile, so none can take it for its own.
pub(super) struct Unlogged {
    shared: Arc<Shared>,
    change: SchemaChange,
    turn: Option<OwnedRwLockWriteGuard<()>>,
}

impl Unlogged {
    /// The server has committed the change, or undone it.
    pub(super) fn settle(mut self) {
        self.turn = None;
    }
}

impl Drop for Unlogged {
    /// Only a recovery can tell what became of it.
    fn drop(&mut self) {
        if let Some(turn) = self.turn.take() {
            std::mem::forget(turn);
            self.shared.broken.notify_one();
        }
    }
}

impl<'a> NewTable<'a> {
    pub fn of(statement: &'a Statement, ddl: &'a Ddl, catalog: &Catalog) -> Option<Self> {
        let (tokens, name) = (&statement.tokens, &ddl.targets[0]);
        let is_plain = tokens.dialect.version.is_mariadb()
            && (ddl.verb, ddl.object, ddl.keyword) == (Verb::Create, Object::Table, 1)
            && tokens.is(ddl.target.end, "(")
            && !ddl.fills(tokens)
            && !(0..tokens.count()).any(|at| tokens.is(at, ODD_WORDS))
            && tokens.text.is_ascii()
            && to_innodb(tokens, ddl).is_empty()
            && name.database == statement.database
            && Text { tokens, ddl }.qualifiers().iter().all(|(_, database)| *database == name.database)
            && catalog.databases.contains(&name.database)
            && !catalog.has(name)
            && catalog.children(name).next().is_none();
        // This server alone may have a parent that the catalog lacks.
        let has_known_parents = |it: &Self| it.parents().all(|parent| parent == *name || catalog.has(&parent));
        is_plain.then_some(Self { statement, ddl }).filter(has_known_parents)
    }

    fn parents(&self) -> impl Iterator<Item = Name> {
        named_parents(&self.statement.tokens, &self.name().database).map(Option::unwrap_or_default)
    }

    fn name(&self) -> &Name {
        &self.ddl.targets[0]
    }

    /// The tables whose triggers it is likely to change.
    pub fn bars(&self, catalog: &Catalog) -> Bars {
        let cascades = self.statement.tokens.has("on delete|update cascade|set");
        let changes = |name: &Name| catalog.has(name) && (cascades || catalog.children(name).next().is_none());
        self.parents().filter(changes).chain([self.name().clone()]).map(|name| (name, Bar::All)).collect()
    }

    /// Once the table is there, this changes nothing. It takes the same privileges, and gives the same reply.
    pub fn stand_in(&self) -> Vec<u8> {
        let tokens = &self.statement.tokens;
        let rest = &tokens.text[tokens.place(self.ddl.target.start..tokens.count()).start..];
        [b"set statement sql_notes = 0 for create table if not exists ", rest].concat()
    }
}

/// Takes back a table that did not commit. If the log has it all the same, the applier makes it again.
pub(crate) async fn undo(link: &mut Link) -> Result<(), Fault> {
    let Some(note) = link.rows("select entry from rowhome.intent where id = 4").await?.pop() else { return Ok(()) };
    let name = Name::decode(note.bytes(0)).map_err(|_| Fault::unfit("rowhome.intent is damaged".into()))?;
    execute::persist(link, format!("drop table if exists {}", name.quoted()).as_bytes()).await?;
    link.run_durably(FORGET_NOTE).await
}

impl Stage<'_> {
    /// Makes the table. Gives nothing, and leaves nothing, unless that goes without a hitch.
    pub async fn try_in_place<'r>(
        &mut self,
        table: &NewTable<'r>,
        context: &'r Context,
    ) -> Result<Option<Rehearsal<'r>>, Fault> {
        let (NewTable { statement, ddl }, shared) = (table, &self.database.shared);
        let turn = shared.changing.clone().write_owned().await;
        let (text, catalog) = (Text { tokens: &statement.tokens, ddl }, shared.catalog());
        if !self.unusual_settings(context).await?.is_empty()
            || definition::creation(&mut self.link, table.name()).await?.is_some()
        {
            return Ok(None);
        }
        let change = SchemaChange {
            statement: [BRIEF_WAITS.as_bytes(), &text.logged(context)].concat(),
            database: verdict::logged_database(statement, &catalog),
            settings: context.logged_settings(self.link.version, false),
            objects: vec![table.name().clone()],
            ..SchemaChange::default()
        };
        let mut runner = shared.reserve.runner.lend().await?;
        execute::take_settings(&mut runner, &change).await?;
        let unlogged = Unlogged { shared: shared.clone(), change, turn: Some(turn) };
        let note = hex::encode(table.name().encode_to_vec());
        self.link.run_durably(&format!("insert into rowhome.intent (id, entry) values (4, x'{note}')")).await?;
        match runner.run(&unlogged.change.statement[..]).await {
            Err(fault) if fault.is_fatal() => return Err(fault),
            // A table of that name is not its own.
            Err(_) => return self.link.run_durably(FORGET_NOTE).await.map(|()| unlogged.settle()).map(|()| None),
            Ok(()) => self.unlogged = Some(unlogged),
        }
        if runner.has_warned {
            return self.take_back().await.map(|()| None);
        }
        let (databases, copies) = (vec![statement.database.clone()], BTreeMap::new());
        Ok(Some(Rehearsal { text, statement, context, catalog, databases, copies, is_in_place: true }))
    }

    /// Drops the table that was tried in place, unless it has been committed.
    pub async fn take_back(&mut self) -> Result<(), Fault> {
        let Some(unlogged) = self.unlogged.take() else { return Ok(()) };
        // A transaction that writes to a parent locks the child too.
        let (connection, version) = (self.link.id(), self.link.version);
        tokio::select! {
            undone = undo(&mut self.link) => undone?,
            Err(fault) = clear_way(&unlogged.shared, [connection; 2], &unlogged.change, version) => return Err(fault),
        }
        // A snapshot may have seen it, and gives way to a new catalog.
        let catalog = &self.database.shared.catalog;
        let same = Arc::new(Catalog::clone(&catalog.read()));
        *catalog.write() = same;
        unlogged.settle();
        Ok(())
    }
}
