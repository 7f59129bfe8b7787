//! Looks at what a rehearsal made, and says what to log and to lock, or why not.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use colorstore::Need;
use prost::Message as _;
use sidecar::engine::{Features, Keys, keys};

use super::rehearsal::{Rehearsal, Stage, refuse};
use super::rows::Alteration;
use super::text::{Context, Text};
use super::{PlainIndex, definition, execute, grants, in_place, sorting};
use crate::accounts::{self, Edit};
use crate::capture::markers::{Notes, insert_bare};
use crate::capture::triggers::{self, PREFIX};
use crate::catalog::{Source, Table, quote};
use crate::changes::{Changes, SchemaChange};
use crate::connect::Fault;
use crate::gate::{self, Bar, Bars};
use crate::statement::ddl::{Object, Verb, keeps_code};
use crate::statement::{Ddl, Mentions, Reach, Statement};
use crate::{Catalog, Name, Trouble, is_system};

/// It must fit one entry, and the smallest packet that a region may have.
const STATEMENT_BYTES_MAX: usize = 2_000_000;

#[derive(Default)]
pub struct Verdict {
    change: SchemaChange,
    pub bars: Bars,
    /// It must be rehearsed again with the rows of these, once they stand still.
    pub filled: BTreeSet<Name>,
    /// For CREATE TABLE … SELECT: the statement that moves the rehearsal's rows into the new table, and the one that
    /// drops that table if this fails.
    pub fill: Option<[String; 2]>,
    /// It can be made the same everywhere only if this table has no row that meets this condition.
    unsteady: Option<(Name, String)>,
    has_sequences: bool,
    /// The new table, if the rehearsal was in place.
    made: Option<Arc<Table>>,
}

/// The session's, if every region has it.
pub(super) fn logged_database(Statement { database, .. }: &Statement, catalog: &Catalog) -> String {
    if catalog.databases.contains(database) || is_system(database) { database.clone() } else { String::new() }
}

impl Verdict {
    pub fn of_accounts(accounts: Vec<Edit>) -> Self {
        let names = Vec::from_iter(accounts.iter().map(|edit| format!("{:?}", edit.name)));
        let statement = format!("-- a change to the accounts {}", names.join(", ")).into();
        Self { change: SchemaChange { statement, accounts, ..SchemaChange::default() }, ..Self::default() }
    }

    pub fn of_index(
        index: &PlainIndex,
        statement: &Statement,
        ddl: &Ddl,
        context: &Context,
        catalog: &Catalog,
    ) -> Self {
        let change = SchemaChange {
            statement: Text { tokens: &statement.tokens, ddl }.logged(context),
            database: logged_database(statement, catalog),
            settings: context.logged_settings(statement.tokens.dialect.version, true),
            admits_readers: ddl.only_indexes,
            objects: vec![index.table.name.clone()],
            shapes: vec![index.table.shape()],
            ..SchemaChange::default()
        };
        Self { change, bars: [(index.table.name.clone(), Bar::All)].into(), ..Self::default() }
    }

    /// Leaves out what a member would not understand. Regions then compare no shapes.
    pub fn keep_to(&mut self, announced: Features) {
        if !announced.contains(Features::MYSQL_2) {
            self.change.shapes.clear();
        }
    }

    pub fn features(&self) -> Features {
        let (change, mut features) = (&self.change, Features::empty());
        features.set(Features::MYSQL_2, !change.shapes.is_empty());
        features.set(Features::MYSQL_3, self.has_sequences || change.sorted.is_some() || !change.accounts.is_empty());
        features
    }

    pub fn needs(bars: &Bars, keys: Keys) -> Vec<Need> {
        gate::needs(bars, keys).into_iter().chain([keys::catalog_key().1]).collect()
    }

    pub fn changes(&self) -> Bytes {
        Changes::from(self.change.clone()).encode_to_vec().into()
    }
}

impl Stage<'_> {
    /// The catalog as it will be, and the objects that the statement changed.
    async fn outcome(&mut self, rehearsal: &Rehearsal<'_>) -> Result<(Catalog, BTreeSet<Name>), Trouble> {
        let (mut made, mut changed, ddl) = (Catalog::default(), BTreeSet::new(), rehearsal.text.ddl);
        let keeps_code = keeps_code(rehearsal.text.tokens);
        for real in rehearsal.databases.iter().filter(|_| !keeps_code) {
            let source = Source { database: &rehearsal.scratch(real), stands_for: real, only: None, code_as_in: None };
            made.read(&mut self.link, source).await?;
        }
        let new = ddl.targets.iter().filter(|_| keeps_code);
        for name in made.names().chain(rehearsal.copies.keys()).chain(new).cloned().collect::<BTreeSet<_>>() {
            let (copy, had) = (rehearsal.copy_of(&name), rehearsal.copies.get(&name));
            // An ALTER counts even if it leaves the definition as it was.
            let is_altered = keeps_code && ddl.verb == Verb::Alter && ddl.targets.contains(&name);
            if !is_altered
                && had.is_some()
                && had == Some(&definition::fingerprint(&mut self.link, &copy, keeps_code).await?)
            {
                continue;
            } else if keeps_code {
                let (only, code_as_in) = (Some(&name.name[..]), Some(&*rehearsal.catalog));
                made.read(
                    &mut self.link,
                    Source { database: &copy.database, stands_for: &name.database, only, code_as_in },
                )
                .await?;
            }
            if !keeps_code || had.is_some() || made.has(&name) {
                changed.insert(name);
            }
        }
        if ddl.object == Object::Database {
            let database = &ddl.targets[0].database;
            if self.has_database(&rehearsal.scratch(database)).await? != rehearsal.catalog.databases.contains(database)
            {
                changed.extend(
                    rehearsal.catalog.names().filter(|name| name.database == *database).chain(&ddl.targets).cloned(),
                );
            }
        }
        // These may leave the definition as it was, and still change rows or code.
        if !matches!(ddl.verb, Verb::Create | Verb::Drop) && ddl.object != Object::Trigger {
            let target =
                |name: &Name| if ddl.object == Object::Routine { name.clone().of_routine() } else { name.clone() };
            changed.extend(ddl.targets.iter().map(target));
        }
        made.tables.retain(|name, _| changed.contains(name));
        made.sequences.retain(|name, _| changed.contains(name));
        made.views.retain(|name, _| changed.contains(name));
        made.routines.retain(|name, _| changed.contains(name));
        Ok((rehearsal.catalog.replaced(&changed, keeps_code, made), changed))
    }

    async fn check(
        &mut self,
        rehearsal: &Rehearsal<'_>,
        after: &Catalog,
        changed: &BTreeSet<Name>,
    ) -> Result<(), Trouble> {
        let (before, ddl, tokens) = (&rehearsal.catalog, rehearsal.text.ddl, rehearsal.text.tokens);
        if let Some(refusal) = changed.iter().find_map(|name| after.tables.get(name)?.zoned_formula.clone()) {
            return Err(Trouble::Refused(refusal));
        }
        let changes_kind = |name: &Name| {
            before.sequences.contains_key(name) && after.tables.contains_key(name)
                || after.sequences.contains_key(name) && before.tables.contains_key(name)
        };
        if ddl.verb == Verb::Alter && changed.iter().any(changes_kind) {
            return refuse("a table cannot become a sequence, nor a sequence a table", "Use CREATE SEQUENCE.");
        }
        let databases: BTreeSet<_> = changed.iter().map(|name| &name.database).collect();
        if databases.len() > 1 && ddl.verb != Verb::Drop {
            return refuse(
                "a table with triggers cannot move to another database",
                "Create it there, and use INSERT … SELECT.",
            );
        } else if ddl.object != Object::Database
            && databases.iter().any(|database| !before.databases.contains(*database))
        {
            return refuse(
                "this changes a database that is not replicated",
                "Use one that was created through the proxy.",
            );
        } else if ddl.object == Object::Trigger && ddl.targets[0].name.to_lowercase().starts_with(PREFIX) {
            return refuse(format!("triggers that begin with {PREFIX} are the sidecar's"), "Choose another name.");
        }
        let mut constraints = BTreeSet::new();
        for (table, link) in after.tables.values().flat_map(|table| table.parents.iter().map(move |link| (table, link)))
        {
            if !constraints.insert((&table.name.database, link.name.to_lowercase())) {
                return refuse(
                    format!("another table has a foreign key named `{}`", link.name),
                    "Give this one another name.",
                );
            }
        }
        let body = Mentions::of(tokens, &rehearsal.statement.database);
        let named = body.tables.keys().chain(&body.routines).map(|name| &name.database);
        for database in
            named.filter(|name| !before.databases.contains(*name) && !is_system(name)).collect::<BTreeSet<_>>()
        {
            if ddl.object != Object::Table && ddl.body < tokens.count() && self.has_database(database).await? {
                return refuse(
                    format!("this uses the database `{database}`, which is not replicated"),
                    "Use one that was created through the proxy.",
                );
            }
        }
        if changed
            .iter()
            .any(|name| after.views.get(name).is_some_and(|view| Reach::of(view, after).tables.contains_key(name)))
        {
            return refuse("this view would read itself", "Define it on tables, or on other views.");
        }
        Ok(())
    }

    /// Call this once the client's statement has succeeded. Gives nothing if it changed nothing.
    pub async fn judge(&mut self, rehearsal: &Rehearsal<'_>) -> Result<Option<Verdict>, Trouble> {
        let (after, changed) = self.outcome(rehearsal).await?;
        if changed.is_empty() {
            return Ok(None);
        }
        self.check(rehearsal, &after, &changed).await?;
        let (before, ddl, version) = (&rehearsal.catalog, rehearsal.text.ddl, self.link.version);
        let mut objects = changed.clone();
        let is_drawn_from = |table: &&Arc<Table>| table.sequences.iter().any(|name| changed.contains(name));
        let drawers = after.tables.values().filter(is_drawn_from).map(|table| &table.name);
        let watchers = [before, &after].into_iter().flat_map(|catalog| catalog.watchers(changed.iter()));
        for table in BTreeSet::from_iter(watchers.chain(drawers)).into_iter().filter_map(|name| after.tables.get(name))
        {
            let wanted = triggers::needed(table, &after, version.is_mariadb()).map_err(Trouble::Refused)?;
            let had = before.tables.get(&table.name).map(|it| triggers::needed(it, before, version.is_mariadb()));
            objects.extend((had != Some(Ok(wanted))).then(|| table.name.clone()));
        }
        let (target, tokens) = (&ddl.targets[0], rehearsal.text.tokens);
        let is_altered = ddl.verb == Verb::Alter || ddl.object == Object::Index;
        let result = after
            .tables
            .get(target)
            .or_else(|| changed.iter().find(|name| !before.has(name)).and_then(|name| after.tables.get(name)));
        let alteration = before
            .tables
            .get(target)
            .zip(result)
            .filter(|_| is_altered)
            .map(|(before, after)| Alteration { before, after, tokens });
        if alteration.as_ref().is_some_and(Alteration::may_convert_timestamps) && !rehearsal.context.has_firm_zone() {
            return refuse(
                "this converts times by the host's zone, which may differ between regions",
                "SET time_zone first.",
            );
        }
        let (checks_rows, mut filled) =
            (ddl.checks_rows || alteration.as_ref().is_some_and(Alteration::depends_on_rows), BTreeSet::new());
        if checks_rows {
            let parents = changed
                .iter()
                .filter_map(|name| after.tables.get(name))
                .flat_map(|table| &table.parents)
                .map(|link| &link.parent);
            let has_state = |name: &&Name| before.tables.contains_key(*name) || before.sequences.contains_key(*name);
            filled.extend(parents.chain(&ddl.targets).filter(has_state).cloned());
        }
        let sorted = alteration.as_ref().is_some_and(Alteration::numbers_unordered_rows).then(|| target.clone());
        let unsteady = alteration.and_then(|it| it.unsteady_rows()).map(|condition| (target.clone(), condition));
        let creates = ddl.object == Object::Table && matches!(ddl.verb, Verb::Create | Verb::Replace);
        if creates
            && !rehearsal.is_in_place
            && !ddl.fills(tokens)
            && self.has_rows([&rehearsal.copy_of(target)]).await?
        {
            return refuse("the proxy cannot tell where this table's rows come from", "Use CREATE TABLE … SELECT.");
        }
        let is_new = creates && !rehearsal.is_in_place && !before.has(target) && ddl.verb == Verb::Create;
        if is_new && self.is_stray(target).await? {
            return refuse(
                format!("{target} was made behind the proxy"),
                "Drop it on the server, or choose another name.",
            );
        }

        let shape = |name| after.tables.get(name).filter(|_| changed.contains(name)).map(|table| table.shape());
        let mut change = SchemaChange {
            statement: rehearsal.text.logged(rehearsal.context),
            database: logged_database(rehearsal.statement, before),
            settings: rehearsal.context.logged_settings(version, is_altered && !checks_rows),
            created: Vec::from_iter(creates.then(|| target.clone())),
            admits_readers: ddl.only_indexes,
            is_repeatable: matches!(ddl.verb, Verb::Replace | Verb::Truncate | Verb::Drop)
                && ddl.object != Object::Index,
            objects: objects.iter().cloned().collect(),
            shapes: objects.iter().map(|name| shape(name).unwrap_or_default()).collect(),
            sorted,
            accounts: Vec::new(),
        };
        if ddl.object == Object::Database && !ddl.target.is_empty() {
            change.database.clear();
        }
        let fill = match after.tables.get(&ddl.targets[0]).filter(|_| ddl.fills(rehearsal.text.tokens)) {
            Some(table) => Some(self.plan_fill(rehearsal, table, &mut change).await?),
            None => None,
        };
        if change.statement.len() > STATEMENT_BYTES_MAX {
            return refuse(format!("this schema change is over {} MB", STATEMENT_BYTES_MAX / 1_000_000), "Split it.");
        } else if fill.is_none()
            && !rehearsal.is_in_place
            && matches!(ddl.object, Object::Table | Object::Index)
            && ddl.verb != Verb::Drop
        {
            self.replay(rehearsal, &change).await?;
        }
        let bars = objects.union(&filled).map(|name| (name.clone(), Bar::All)).collect();
        let has_sequences = changed.iter().any(|name| after.sequences.contains_key(name));
        let made = after.tables.get(target).filter(|_| rehearsal.is_in_place).cloned();
        Ok(Some(Verdict { change, bars, filled, fill, unsteady, has_sequences, made }))
    }

    /// Whether the server has such a table, and no logged change has made it, as one may have since the rehearsal began.
    async fn is_stray(&mut self, name: &Name) -> Result<bool, Fault> {
        let _still = self.database.shared.changing.read().await;
        Ok(!self.database.catalog().has(name) && definition::creation(&mut self.link, name).await?.is_some())
    }

    /// The query has run once, in the rehearsal. So the log gets the bare table, and its rows follow as a transaction.
    async fn plan_fill(
        &mut self,
        rehearsal: &Rehearsal<'_>,
        table: &Table,
        change: &mut SchemaChange,
    ) -> Result<[String; 2], Fault> {
        let copy = rehearsal.copy_of(&table.name);
        let creation = definition::creation(&mut self.link, &copy).await?.unwrap_or_default();
        let verb: &[u8] = if change.is_repeatable { b"create or replace" } else { b"create" };
        change.statement = [verb, creation.get("create".len()..).unwrap_or_default()].concat();
        (change.database, change.settings) = (table.name.database.clone(), BTreeMap::new());
        self.link
            .run(format!("grant select on {} to {}", copy.quoted(), grants::account(&rehearsal.context.account)))
            .await?;
        let columns = table.stored_columns().map(|column| quote(&column.name)).collect::<Vec<_>>().join(", ");
        let name = table.name.quoted();
        Ok([
            format!("insert into {name} ({columns}) select {columns} from {}", copy.quoted()),
            format!("drop table {name}"),
        ])
    }

    pub async fn has_rows(&mut self, tables: impl IntoIterator<Item = &Name>) -> Result<bool, Fault> {
        let names: Vec<_> =
            tables.into_iter().map(|name| format!("exists (select 1 from {})", name.quoted())).collect();
        Ok(!names.is_empty() && self.link.row(format!("select {}", names.join(" or "))).await?.bytes(0) == b"1")
    }

    /// Call this once its tables stand still.
    pub async fn check_rows(&mut self, verdict: &mut Verdict) -> Result<(), Trouble> {
        if let Some(name) = verdict.change.sorted.clone() {
            match self.database.catalog().tables.get(&name) {
                // Any order is right for such a table, so the origin can try it on the table itself.
                Some(table) if self.has_rows([&name]).await? => sorting::sort(&mut self.link, table).await?,
                _ => verdict.change.sorted = None,
            }
        }
        let Some((name, condition)) = &verdict.unsteady else { return Ok(()) };
        if self.link.rows(format!("select 1 from {} where {condition} limit 1", name.quoted())).await?.is_empty() {
            return Ok(());
        }
        refuse(
            format!("each region would give the rows of {name} other values"),
            "Add the column with no default, fill it with UPDATE, then alter it; or copy the rows into a new table.",
        )
    }

    /// Commits a logged change as an intent, together with its marker, and sets it going.
    pub async fn commit(&mut self, verdict: &Verdict, marker: u64) -> Result<(), Fault> {
        let mut steps = vec![insert_bare(&[marker]), execute::recording(&mut self.link, &verdict.change).await?];
        steps.extend((!verdict.change.accounts.is_empty()).then(|| accounts::FORGET_UNDO.into()));
        let made =
            verdict.made.as_ref().filter(|_| self.unlogged.is_some()).map(|table| Catalog::of_table(table.clone()));
        match self.unlogged.take() {
            // Its parents' triggers change next, which a crash does not take back.
            Some(unlogged) => {
                let steps = [vec![in_place::FORGET_NOTE.into()], steps, vec![execute::mark_as_made()]].concat();
                self.link.run_durably(&format!("begin; {}; commit", steps.join("; "))).await?;
                unlogged.settle();
            }
            None => self.link.run(format!("begin; {}; commit", steps.join("; "))).await?,
        }
        self.database.shared.markers.add(Some(marker), Notes::new(0, marker));
        execute::start(&self.database.shared, verdict.change.clone(), made);
        Ok(())
    }
}
