//! Sets up the scratch databases in which a client runs its schema change first, and takes them down again.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use sidecar::engine::Refusal;
use tokio::sync::MutexGuard;

use super::in_place::Unlogged;
use super::text::{Context, Text};
use super::{definition, grants};
use crate::catalog::{Table, Work, quote};
use crate::connect::{Fault, Link, literal};
use crate::pool::Loan;
use crate::sequences::Position;
use crate::statement::ddl::{Ddl, Object, keeps_code};
use crate::statement::{Class, Encoding, Statement, Use};
use crate::{Catalog, Mysql, Name, SCRATCH_PREFIX, Trouble, disguise, is_internal};

const DATABASES_MAX: usize = 16;

/// The right to rehearse, which one session has at a time.
pub struct Stage<'a> {
    pub(super) database: &'a Mysql,
    pub(super) link: Loan,
    /// Whether no scratch database is left.
    is_clear: MutexGuard<'a, bool>,
    /// The statements that clear all away, if they are known without a search.
    clearing: Option<Vec<String>>,
    pub(super) unlogged: Option<Unlogged>,
}

pub struct Rehearsal<'a> {
    pub(super) text: Text<'a>,
    pub(super) statement: &'a Statement,
    pub(super) context: &'a Context,
    pub catalog: Arc<Catalog>,
    /// The real databases, in the order of their scratch ones.
    pub(super) databases: Vec<String>,
    /// What was copied, by its real name, with the copy's fingerprint.
    pub(super) copies: BTreeMap<Name, Vec<u8>>,
    /// There are no scratch databases, and the real one stands for itself.
    pub(super) is_in_place: bool,
}

impl Mysql {
    /// See [`crate::catalog::Memo::begin`].
    pub async fn begin_schema_work(&self) -> Result<Work, Fault> {
        self.shared.memo.begin(&self.shared.reserve.errands).await
    }

    /// Returns when no other schema change is being rehearsed or run here.
    pub async fn stage(&self) -> Result<Stage<'_>, Fault> {
        let turn = self.stage.lock().await;
        self.settled().await;
        let link = self.shared.reserve.rehearser.lend().await?;
        Ok(Stage { database: self, link, is_clear: turn, clearing: None, unlogged: None })
    }

    /// Returns when every schema change that is applied here has run.
    pub async fn settled(&self) {
        self.shared.gate.settled(None).await;
    }
}

pub(super) async fn clear(link: &mut Link) -> Result<(), Fault> {
    grants::revoke_all(link).await?;
    for row in link.rows("show databases").await?.iter().filter(|row| row.text(0).starts_with(SCRATCH_PREFIX)) {
        link.run(format!("drop database if exists {}", quote(&row.text(0)))).await?;
    }
    Ok(())
}

pub(super) fn refuse<T>(reason: impl Into<String>, way_out: &str) -> Result<T, Trouble> {
    Err(Trouble::Refused(Refusal::new(reason, way_out)))
}

impl Rehearsal<'_> {
    pub(super) fn scratch(&self, database: &str) -> String {
        if self.is_in_place {
            return database.into();
        }
        format!(
            "{SCRATCH_PREFIX}{:02}",
            self.databases.iter().position(|known| known == database).unwrap_or(DATABASES_MAX)
        )
    }

    pub(super) fn copy_of(&self, name: &Name) -> Name {
        Name::new(&self.scratch(&name.database), &name.name)
    }

    /// The database that the client must switch to first. So no name that the proxy overlooked can be a real one.
    pub fn default_database(&self) -> Option<String> {
        (!self.text.has_query() && !self.statement.database.is_empty()).then(|| self.scratch(&self.statement.database))
    }

    pub fn text(&self) -> Vec<u8> {
        self.text.rehearsed(|database| self.scratch(database))
    }

    /// An error or a warning, with the real databases' names in it.
    pub fn restore_names(&self, message: &[u8]) -> Vec<u8> {
        let restore = |message: Vec<u8>, real: &String| {
            disguise::replaced(&message, self.scratch(real).as_bytes(), real.as_bytes())
        };
        self.databases.iter().fold(message.to_vec(), restore)
    }

    /// All that the statement may mean by any of its names, and the tables that foreign keys tie to those.
    fn cast(&self) -> BTreeSet<Name> {
        let (words, catalog) = (self.text.words(), &self.catalog);
        let is_named = |name: &String| words.contains(&name.to_lowercase());
        let owns_name = |table: &&Arc<Table>| {
            table.triggers.iter().any(|it| is_named(&it.name)) || table.parents.iter().any(|it| is_named(&it.name))
        };
        let named = catalog
            .names()
            .filter(|name| is_named(&name.name))
            .chain(catalog.tables.values().filter(owns_name).map(|table| &table.name));
        // The server takes routines' names for the same whatever their accents.
        let may_clash = |name: &&Name| {
            self.text.ddl.object == Object::Routine
                && !(name.name.is_ascii() && self.text.ddl.targets[0].name.is_ascii())
        };
        let mut cast: BTreeSet<_> = named
            .chain(catalog.routines.keys().filter(may_clash))
            .filter(|name| self.databases.contains(&name.database))
            .cloned()
            .collect();
        // An ordinary index is nothing to the tables at the other end of a foreign key.
        let is_alone = self.text.tokens.are(0, "create index") && !self.text.tokens.has("algorithm");
        if matches!(self.text.ddl.object, Object::Table | Object::Index) && !is_alone {
            let is_changed = |name: &&Name| !keeps_code(self.text.tokens) || self.text.ddl.targets.contains(name);
            let parents = cast
                .iter()
                .filter(is_changed)
                .filter_map(|name| catalog.tables.get(name))
                .flat_map(|table| &table.parents)
                .map(|link| &link.parent);
            // A table that does not exist yet may have children, which a dump creates first.
            let orphans = catalog.tables.values().filter(|table| {
                table.parents.iter().any(|link| is_named(&link.parent.name) && !catalog.has(&link.parent))
            });
            let children =
                self.text.ddl.targets.iter().flat_map(|name| catalog.children(name)).map(|(child, _)| &child.name);
            let tied = parents.chain(children).chain(orphans.map(|table| &table.name));
            cast.extend(
                tied.filter(|name| catalog.has(name) && self.databases.contains(&name.database))
                    .cloned()
                    .collect::<Vec<_>>(),
            );
        }
        cast
    }
}

impl Stage<'_> {
    pub(crate) fn link(&mut self) -> &mut Link {
        // Its users may leave anything in the session.
        self.link.is_spoiled = true;
        &mut self.link
    }

    /// Copies what the statement concerns, with the rows of the tables in `filled`.
    pub async fn prepare<'r>(
        &mut self,
        statement: &'r Statement,
        ddl: &'r Ddl,
        context: &'r Context,
        filled: &BTreeSet<Name>,
    ) -> Result<Rehearsal<'r>, Trouble> {
        let (tokens, catalog) = (&statement.tokens, self.database.catalog());
        let text = Text { tokens, ddl };
        let named = text.qualifiers().into_iter().map(|(_, database)| database).chain([statement.database.clone()]);
        let databases = Vec::from_iter(named.filter(|database| !database.is_empty()).collect::<BTreeSet<_>>());
        let is_exotic = |at| tokens.class(at) != Some(Class::Text) && !tokens.bytes(at).is_ascii();
        if !matches!(tokens.dialect.encoding, Encoding::Utf8 | Encoding::Latin1) && (0..ddl.body).any(is_exotic) {
            return refuse("the proxy cannot read names in this character set", "Run SET NAMES utf8mb4 first.");
        } else if databases.len() > DATABASES_MAX {
            return refuse(format!("this names more than {DATABASES_MAX} databases"), "Split it.");
        } else if tokens.has("definer = current_role") {
            return refuse("CURRENT_ROLE means nothing in the other regions", "Name the role.");
        }
        for database in ddl.targets.iter().map(|name| &name.database).filter(|name| !catalog.databases.contains(*name))
        {
            if is_internal(database) || self.has_database(database).await? {
                let reason =
                    format!("the database `{database}` was not created through the proxy, so it is not replicated");
                return refuse(reason, "Change it on the server directly, or create a database through the proxy.");
            }
        }
        let mut rehearsal =
            Rehearsal { text, statement, context, catalog, databases, copies: BTreeMap::new(), is_in_place: false };
        self.clearing = None;
        if !std::mem::take(&mut *self.is_clear) {
            clear(&mut self.link).await?;
        }
        for real in &rehearsal.databases {
            let about = format!(
                "select default_collation_name from information_schema.schemata where schema_name = {}",
                literal(real)
            );
            if let Some(row) = self.link.rows(about).await?.first() {
                self.link
                    .run(format!("create database {} collate {}", quote(&rehearsal.scratch(real)), row.text(0)))
                    .await?;
            }
        }
        let mut cast = rehearsal.cast();
        let names_checks = !self.link.version.is_mariadb() && tokens.has("check");
        for real in rehearsal.databases.iter().filter(|_| names_checks) {
            // MySQL's checks are named within their database.
            let sql = format!(
                "select table_name, constraint_name from information_schema.table_constraints where constraint_type = 'CHECK' and table_schema = {}",
                literal(real)
            );
            let (checks, words) = (self.link.rows(sql).await?, rehearsal.text.words());
            cast.extend(
                checks
                    .iter()
                    .filter(|row| words.contains(&row.text(1).to_lowercase()))
                    .map(|row| Name::new(real, &row.text(0))),
            );
        }
        let is_parent = |name: &Name| ddl.fills(tokens) && tokens.has("references") && *name != ddl.targets[0];
        for name in cast {
            let copy = rehearsal.copy_of(&name);
            self.copy(&rehearsal.catalog, &name, &copy, filled.contains(&name) || is_parent(&name)).await?;
            rehearsal.copies.insert(name, definition::fingerprint(&mut self.link, &copy, keeps_code(tokens)).await?);
        }
        // A new routine brings its maker grants of its own.
        let mut clearing = (keeps_code(tokens) && !ddl.fills(tokens)).then(Vec::new);
        for real in &rehearsal.databases {
            let scratch = rehearsal.scratch(real);
            let revoking = grants::mirror(&mut self.link, &context.grants, real, &scratch, &context.account).await?;
            let dropping = vec![format!("drop database if exists {}", quote(&scratch))];
            clearing = clearing.zip(revoking).map(|(earlier, revoking)| [earlier, revoking, dropping].concat());
        }
        self.clearing = clearing;
        Ok(rehearsal)
    }

    pub(super) async fn has_database(&mut self, database: &str) -> Result<bool, Fault> {
        Ok(self.link.attempt(format!("show create database {}", quote(database))).await?.is_some())
    }

    /// Of code, only the name and the owner matter.
    async fn copy(&mut self, catalog: &Catalog, name: &Name, copy: &Name, with_rows: bool) -> Result<(), Fault> {
        let link = &mut self.link;
        let enter = format!("use {}", quote(&copy.database));
        if let Some(table) = catalog.tables.get(name) {
            let creation = definition::creation(link, name)
                .await?
                .ok_or_else(|| Fault::new(format!("the table {name} is gone")))?;
            link.run([enter.as_bytes(), b"; ", &creation].concat()).await?;
            if with_rows {
                let columns = table.stored_columns().map(|column| quote(&column.name)).collect::<Vec<_>>().join(", ");
                link.run(format!("insert into {} ({columns}) select {columns} from {}", copy.quoted(), name.quoted()))
                    .await?;
            }
            for trigger in &table.triggers {
                let timing = if trigger.is_before { "before" } else { "after" };
                let events = [(Use::INSERT, "insert"), (Use::UPDATE, "update"), (Use::DELETE, "delete")];
                let event = events
                    .iter()
                    .filter(|(event, _)| trigger.event.contains(*event))
                    .map(|(_, word)| *word)
                    .collect::<Vec<_>>()
                    .join(" or ");
                link.run(format!(
                    "create trigger {} {timing} {event} on {} for each row begin end",
                    quote(&trigger.name),
                    copy.quoted()
                ))
                .await?;
            }
        }
        if catalog.sequences.contains_key(name) {
            let creation = definition::creation_of_sequence(link, name).await?;
            link.run([enter.as_bytes(), b"; ", &creation].concat()).await?;
            let position = Position { sequence: copy.clone(), ..Position::read(link, name).await? };
            link.run(position.sql()).await?;
        }
        if !catalog.views.contains_key(name) && !catalog.routines.contains_key(name) {
            return Ok(());
        }
        let (database, object) = (literal(&name.database), literal(&name.name));
        let code = format!(
            "select definer, 'VIEW' from information_schema.views where table_schema = {database} and table_name = {object};
            select definer, routine_type from information_schema.routines where routine_schema = {database} and routine_name = {object}"
        );
        for row in link.sets(code).await?.concat() {
            let (kind, body) = (row.text(1), row.bytes(1));
            let body = match body {
                b"VIEW" if catalog.views.contains_key(name) => "as select 1",
                b"FUNCTION" if catalog.routines.contains_key(name) => "() returns int deterministic return 1",
                b"PROCEDURE" if catalog.routines.contains_key(name) => "() begin end",
                _ => continue,
            };
            link.run(format!(
                "{enter}; create definer = {} {kind} {} {body}",
                grants::account(&row.text(0)),
                copy.quoted()
            ))
            .await?;
        }
        Ok(())
    }

    /// If this fails, the next rehearsal or recovery does it.
    pub async fn clear(&mut self) {
        if let Err(fault) = self.take_back().await {
            tracing::warn!("a table that did not commit is left for a recovery: {fault}");
        }
        if *self.is_clear {
            return;
        }
        if let Some(steps) = self.clearing.take()
            && self.link.run(steps.join("; ")).await.is_ok()
        {
            *self.is_clear = true;
            return;
        }
        match clear(&mut self.link).await {
            Ok(()) => *self.is_clear = true,
            Err(fault) => tracing::warn!("a rehearsal's scratch database is left for now: {fault}"),
        }
    }
}
