//! Carries out a logged schema change exactly once, and rebuilds capture before its tables open again.

use std::mem::ManuallyDrop;
use std::sync::Arc;
use std::time::{Duration, Instant};

use prost::Message as _;
use sidecar::engine::{OpenError, Unfinished};

use super::holders::clear_way;
use super::text::setting_names;
use super::{PlainIndex, definition, in_place, rehearsal, sorting};
use crate::capture::triggers;
use crate::catalog::{Memo, Source, Table, digest, quote};
use crate::changes::{Changes, SchemaChange};
use crate::connect::{Fault, Link, SQL_MODE, literal};
use crate::gate::{Bar, Bars, Closure};
use crate::pool::Dialer;
use crate::server::Shared;
use crate::statement::ddl::keeps_code;
use crate::{Catalog, Name, accounts};

const RETRY_GAP: Duration = Duration::from_millis(200);
const SHORT_ENTRY_BYTES_MAX: usize = 64 << 10;
/// A wait that timed out again and again would never look long.
const WAIT_FOR_EVER: &str = "set innodb_lock_wait_timeout = 31536000";

/// Gives the SQL that stores the intent, to be run on this link.
pub(crate) async fn recording(link: &mut Link, change: &SchemaChange) -> Result<String, Fault> {
    const INSERT: &str = "insert into rowhome.intent (id, entry) values";
    let entry = change.encode_to_vec();
    if entry.len() <= SHORT_ENTRY_BYTES_MAX {
        return Ok(format!("{INSERT} (1, x'{}')", hex::encode(entry)));
    }
    link.set_variable("@rowhome_intent", &entry).await?;
    Ok(format!("{INSERT} (1, @rowhome_intent); set @rowhome_intent = null"))
}

/// Notes in the intent that its one new table was not there before, so that it is not made again.
pub(super) fn mark_as_made() -> String {
    format!("update rowhome.intent set began = x'{}'", hex::encode(digest(&definition::fingerprint_of_nothing())))
}

fn bars(change: &SchemaChange, bar: Bar) -> Bars {
    change.objects.iter().map(|name| (name.clone(), bar)).collect()
}

/// Closes its objects at once, and carries out the committed intent aside. `made` is its table, if that was tried in place.
pub(crate) fn start(shared: &Arc<Shared>, change: SchemaChange, made: Option<Catalog>) {
    let bars = bars(&change, if change.admits_readers { Bar::Writers } else { Bar::All });
    let (shared, closure) = (shared.clone(), shared.gate.shut(bars.clone()));
    tokio::spawn(async move {
        while tokio::time::timeout(shared.patience, closure.drained()).await.is_err() {
            shared.gate.evict(&bars, Instant::now());
        }
        if let Err(fault) = run_aside(&shared, &change, made).await {
            tracing::warn!("a logged schema change did not finish: {fault}");
            shared.broken.notify_one();
            // Its tables stay closed for the rest of this life.
            std::mem::forget::<Closure>(closure);
        }
    });
}

async fn run_aside(shared: &Shared, change: &SchemaChange, made: Option<Catalog>) -> Result<(), Fault> {
    let _turn = shared.changing.write().await;
    let (mut link, mut runner) = (shared.reserve.changer.lend().await?, shared.reserve.runner.lend().await?);
    let (connections, before) = ([link.id(), runner.id()], shared.catalog());
    let version = link.version;
    *shared.changers.write() = connections;
    // If it fails, the catalog may be behind the server, and must not be kept.
    let work = ManuallyDrop::new(shared.memo.begin(&shared.reserve.errands).await?);
    let work_on = async {
        match made {
            Some(made) => guard(&mut link, change, before.with(made)).await,
            None => finish(&mut link, &mut runner, change, &before).await,
        }
    };
    let catalog = tokio::select! {
        catalog = work_on => catalog?,
        Err(fault) = clear_way(shared, connections, change, version) => return Err(fault),
    };
    *shared.catalog.write() = Arc::new(catalog);
    drop(ManuallyDrop::into_inner(work));
    Ok(())
}

pub(crate) async fn run_statement(runner: &mut Link, change: &SchemaChange) -> Result<(), Fault> {
    take_settings(runner, change).await?;
    persist(runner, &change.statement).await
}

pub(super) async fn take_settings(runner: &mut Link, change: &SchemaChange) -> Result<(), Fault> {
    let mut steps = vec![format!("{WAIT_FOR_EVER}, character_set_client = utf8mb4, sql_mode = '{SQL_MODE}'")];
    // A session remembers the collation of its current database, even past another USE of the same one.
    steps.push("use information_schema".into());
    steps.extend((!change.database.is_empty()).then(|| format!("use {}", quote(&change.database))));
    let assignment = |name| {
        let value = change.settings.get(name)?;
        let is_number = !value.is_empty() && value.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.');
        Some(format!("{name} = {}", if is_number { value.clone() } else { literal(value) }))
    };
    let assignments = Vec::from_iter(setting_names(runner.version).filter_map(assignment));
    steps.extend((!assignments.is_empty()).then(|| format!("set {}", assignments.join(", "))));
    runner.run(steps.join(";")).await
}

pub(super) async fn persist(link: &mut Link, statement: &[u8]) -> Result<(), Fault> {
    loop {
        match link.run(statement).await {
            Err(fault) if fault.is_transient() => tokio::time::sleep(RETRY_GAP).await,
            outcome => return outcome,
        }
    }
}

/// The server drops an index that it made for a foreign key once another covers it. It would not do so in a copy of the
/// table, as the rehearsal and a copied region have. Renaming an index to its own name makes it an ordinary one at once.
async fn keeping_indexes(link: &mut Link, table: &Name) -> Result<Vec<String>, Fault> {
    let plain = "Non_unique and Index_type = 'BTREE' and Seq_in_index = 1 and Sub_part is null";
    let indexes = link.rows(format!("show index from {} where {plain}", table.quoted())).await?;
    Ok(indexes.iter().map(|row| format!("rename index {0} to {0}", quote(&row.text(2)))).collect())
}

async fn alter(link: &mut Link, table: &Name, clauses: &[String]) -> Result<(), Fault> {
    persist(link, format!("alter table {} {}", table.quoted(), clauses.join(", ")).as_bytes()).await
}

async fn keep_indexes(link: &mut Link, table: &Name) -> Result<(), Fault> {
    let renames = keeping_indexes(link, table).await?;
    match if renames.is_empty() { Ok(()) } else { alter(link, table, &renames).await } {
        Err(fault) if !fault.is_fatal() => tracing::warn!("{table} may lose an index in this region alone: {fault}"),
        outcome => outcome?,
    }
    Ok(())
}

async fn run(
    link: &mut Link,
    runner: &mut Link,
    change: &SchemaChange,
    index: Option<&PlainIndex<'_>>,
) -> Result<(), Fault> {
    if let Some(index) = index {
        let clauses = [keeping_indexes(link, &index.table.name).await?, vec![index.clause()]].concat();
        return alter(link, &index.table.name, &clauses).await;
    }
    // It still has the settings of its last change.
    if !change.accounts.is_empty() || setting_names(runner.version).any(|name| !change.settings.contains_key(name)) {
        runner.reset().await?;
    }
    if change.accounts.is_empty() {
        return run_statement(runner, change).await;
    }
    runner.is_spoiled = true;
    accounts::replicate(runner, &change.accounts).await
}

/// Takes the intent from wherever it stands to its end. Gives the new catalog.
async fn finish(link: &mut Link, runner: &mut Link, change: &SchemaChange, before: &Catalog) -> Result<Catalog, Fault> {
    let intent = link.row(format!("{WAIT_FOR_EVER}; select began, has_run from rowhome.intent")).await?;
    let (has_run, tokens) = (intent.bytes(1) == b"1", change.tokens(link.version));
    let (keeps_code, index) = (keeps_code(&tokens), PlainIndex::of(&tokens, &change.database, before));
    // Those that have no shape only need other triggers.
    let is_changed = |at: &usize| {
        !keeps_code
            || change.shapes.get(*at).is_none_or(|shape| !shape.is_empty())
            || !before.tables.contains_key(&change.objects[*at])
            || change.shapes.iter().all(Vec::is_empty)
    };
    let changed = Vec::from_iter((0..change.objects.len()).filter(is_changed).map(|at| &change.objects[at]));
    if !has_run {
        if intent.get(0).is_none() {
            let may_add_index = tokens.has("alter|index") && index.is_none();
            for table in changed.iter().filter(|name| may_add_index && before.tables.contains_key(**name)) {
                keep_indexes(link, table).await?;
            }
            if let Some(table) = change.sorted.as_ref().and_then(|name| before.tables.get(name)) {
                sorting::sort(link, table).await?;
            }
        }
        let now = fingerprints(link, changed.iter().copied(), keeps_code).await?;
        // The server runs a statement whole or not at all. So objects that differ show that it ran before a crash.
        let is_as_before = match intent.get(0) {
            // The first release covered all objects, and their code.
            Some(began) => began == now || began == fingerprints(link, change.objects.iter(), false).await?,
            None => true,
        };
        if change.is_repeatable || is_as_before {
            // Views, triggers and accounts are in files of their own, which a crash does not take back with InnoDB's log.
            link.run_durably(&format!("update rowhome.intent set began = x'{}'", hex::encode(now))).await?;
            if let Err(fault) = run(link, runner, change, index.as_ref()).await {
                // It did not run, so whatever an operator mends now must not pass for its work.
                if !fault.is_fatal() {
                    link.run_durably("update rowhome.intent set began = null").await?;
                }
                return Err(fault);
            }
        }
    }
    let read = Vec::from_iter(changed.into_iter().filter(|name| !name.name.is_empty()));
    let found = match index.as_ref().and_then(PlainIndex::added) {
        Some(table) => Catalog::of_table(table.into()),
        None => read_objects(link, &read, keeps_code.then_some(before)).await?,
    };
    let catalog = before.replaced(read, keeps_code, found);
    if !has_run {
        compare_shapes(change, &catalog)?;
        // A new table or index shows in the fingerprints, whatever becomes of its triggers.
        if !(keeps_code && tokens.is(0, "create") || index.is_some()) {
            link.run_durably("update rowhome.intent set has_run = true").await?;
        }
    }
    guard(link, change, catalog).await
}

/// Gives the tables of a change that has run their triggers, and ends its intent.
async fn guard(link: &mut Link, change: &SchemaChange, catalog: Catalog) -> Result<Catalog, Fault> {
    let (databases, objects): (Vec<_>, Vec<_>) = change.objects.iter().partition(|name| name.name.is_empty());
    let mut guarded = Catalog::default();
    for table in objects.iter().filter_map(|name| catalog.tables.get(*name)) {
        // An entry has shapes only once no member runs the first release, which knows one form of triggers.
        let form = if change.shapes.is_empty() { triggers::needed } else { triggers::wanted };
        let wanted =
            form(table, &catalog, link.version.is_mariadb()).map_err(|refusal| Fault::unfit(refusal.reason))?;
        let capture_triggers = triggers::install(link, table, &wanted).await?;
        guarded.tables.insert(table.name.clone(), Arc::new(Table { capture_triggers, ..Table::clone(table) }));
        // For a moment a new table had no trigger to turn away a connection that bypasses the proxy.
        if change.created.contains(&table.name)
            && !link.rows(format!("select 1 from {} limit 1 for update", table.name.quoted())).await?.is_empty()
        {
            return Err(Fault::unfit(format!("rows were written to the new table {} behind the proxy", table.name)));
        }
    }
    let (mut catalog, mut steps) = (catalog.with(guarded), Vec::new());
    for Name { database, .. } in databases {
        let exists = !link
            .rows(format!("select 1 from information_schema.schemata where schema_name = {}", literal(database)))
            .await?
            .is_empty();
        let (sql, _) = match exists {
            true => (
                format!("replace into rowhome.replicated values ({})", literal(database)),
                catalog.databases.insert(database.clone()),
            ),
            false => (
                format!("delete from rowhome.replicated where name = {}", literal(database)),
                catalog.databases.remove(database),
            ),
        };
        steps.push(sql + ";");
    }
    const END: &str = "delete from rowhome.intent";
    link.run(if steps.is_empty() { END.into() } else { format!("begin; {} {END}; commit", steps.concat()) }).await?;
    Ok(catalog)
}

async fn fingerprints(link: &mut Link, names: impl Iterator<Item = &Name>, keeps_code: bool) -> Result<Vec<u8>, Fault> {
    let mut all = Vec::new();
    for name in names {
        all.extend(definition::fingerprint(link, name, keeps_code).await?);
    }
    Ok(digest(&all))
}

/// The same statement can make another table on a server with other settings.
fn compare_shapes(change: &SchemaChange, catalog: &Catalog) -> Result<(), Fault> {
    for (name, shape) in change.objects.iter().zip(&change.shapes).filter(|(_, shape)| !shape.is_empty()) {
        if catalog.tables.get(name).is_none_or(|table| table.shape() != *shape) {
            return Err(Fault::unfit(format!(
                "it leaves the table {name} with other columns, collations or unique keys than at its origin; make the \
                servers' settings alike, and then alter the table on this server or run `rowhome repair`"
            )));
        }
    }
    Ok(())
}

async fn read_objects(link: &mut Link, names: &[&Name], code_as_in: Option<&Catalog>) -> Result<Catalog, Fault> {
    let mut found = Catalog::default();
    for Name { database, name } in names {
        found.read(link, Source { database, stands_for: database, only: Some(name), code_as_in }).await?;
    }
    Ok(found)
}

async fn read_all(link: &mut Link) -> Result<Catalog, Fault> {
    let databases: Vec<_> =
        link.rows("select name from rowhome.replicated").await?.iter().map(|row| row.text(0)).collect();
    Catalog::of_databases(link, databases).await
}

/// Finishes what a crash cut off, and gives the catalog once capture is known to be whole.
pub(crate) async fn recover(
    link: &mut Link,
    dialer: &Dialer,
    applied: &[u64],
) -> Result<(Arc<Catalog>, Memo), OpenError> {
    rehearsal::clear(link).await?;
    accounts::undo(link).await?;
    in_place::undo(link).await?;
    let intents = link.rows("select entry from rowhome.intent where id = 1").await?;
    if let Some(intent) = intents.first() {
        let change = SchemaChange::decode(intent.bytes(0))
            .map_err(|_| OpenError::Unusable("rowhome.intent is damaged".into()))?;
        let before = read_all(link).await?;
        match finish(link, &mut dialer.open().await?, &change, &before).await {
            Err(fault) if !fault.is_fatal() => {
                let statement =
                    String::from_utf8_lossy(&change.statement[..change.statement.len().min(200)]).into_owned();
                let has_run =
                    link.row("select has_run or began is not null from rowhome.intent").await?.bytes(0) == b"1";
                let changes = Changes::from(change).encode_to_vec();
                return Err(OpenError::Unfinished(Box::new(Unfinished {
                    words: crate::describe::describe(&before, &changes),
                    changes: changes.into(),
                    fault: format!("`{statement}`: {fault}"),
                    applied: applied.to_vec(),
                    has_run,
                })));
            }
            finished => drop(finished?),
        }
    }
    let (memo, kept) = Memo::open(link, dialer.backend.data_dir.as_ref().map(|it| it.join("catalog"))).await?;
    if let Some(catalog) = kept.filter(|_| intents.is_empty()) {
        return Ok((Arc::new(catalog), memo));
    }
    tracing::info!("reading every table's definition");
    let catalog = Arc::new(read_all(link).await?);
    for table in catalog.tables.values() {
        let wanted = triggers::wanted(table, &catalog, link.version.is_mariadb());
        if !wanted.is_ok_and(|wanted| triggers::are_installed(table, &wanted)) {
            return Err(OpenError::Stuck(format!(
                "the table {} was created or changed behind the proxy; undo that on the server",
                table.name
            )));
        }
    }
    memo.write(catalog.clone()).await;
    Ok((catalog, memo))
}
