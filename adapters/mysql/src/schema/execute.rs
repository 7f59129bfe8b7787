//! Carries out a logged schema change exactly once, and rebuilds capture before its tables open again.

use std::sync::Arc;
use std::time::{Duration, Instant};

use prost::Message as _;
use sidecar::engine::{OpenError, Unfinished};

use super::holders::clear_way;
use super::text::setting_names;
use super::{definition, rehearsal, sorting};
use crate::capture::triggers;
use crate::catalog::{Source, Table, digest, quote};
use crate::changes::{Changes, SchemaChange};
use crate::connect::{Fault, Link, literal};
use crate::gate::{Bar, Bars, Closure};
use crate::pool::Dialer;
use crate::server::Shared;
use crate::statement::ddl::keeps_code;
use crate::{Catalog, Name, Row, accounts};

const RETRY_GAP: Duration = Duration::from_millis(200);

/// Stores the intent in the link's open transaction.
pub(crate) async fn record(link: &mut Link, change: &SchemaChange) -> Result<(), Fault> {
    link.set_variable("@rowhome_intent", &change.encode_to_vec()).await?;
    link.run("insert into rowhome.intent (id, entry) values (1, @rowhome_intent); set @rowhome_intent = null").await
}

fn bars(change: &SchemaChange, bar: Bar) -> Bars {
    change.objects.iter().map(|name| (name.clone(), bar)).collect()
}

/// Closes its objects at once, and carries out the committed intent aside.
pub(crate) fn start(shared: &Arc<Shared>, change: SchemaChange) {
    let bars = bars(&change, if change.admits_readers { Bar::Writers } else { Bar::All });
    let (shared, closure) = (shared.clone(), shared.gate.shut(bars.clone()));
    tokio::spawn(async move {
        while tokio::time::timeout(shared.patience, closure.drained()).await.is_err() {
            shared.gate.evict(&bars, Instant::now());
        }
        if let Err(fault) = run_aside(&shared, &change).await {
            tracing::warn!("a logged schema change did not finish: {fault}");
            shared.broken.notify_one();
            // Its tables stay closed for the rest of this life.
            std::mem::forget::<Closure>(closure);
        }
    });
}

async fn run_aside(shared: &Shared, change: &SchemaChange) -> Result<(), Fault> {
    let (mut link, mut runner) = (shared.reserve.changer.lend().await?, shared.reserve.runner.lend().await?);
    let (connections, before) = ([link.id(), runner.id()], shared.catalog());
    let version = link.version;
    *shared.changers.write() = connections;
    // A wait that timed out again and again would never look long.
    for link in [&mut link, &mut runner] {
        link.run("set innodb_lock_wait_timeout = 31536000").await?;
    }
    let catalog = tokio::select! {
        catalog = finish(&mut link, &mut runner, change, &before) => catalog?,
        Err(fault) = clear_way(shared, connections, change, version) => return Err(fault),
    };
    *shared.catalog.write() = Arc::new(catalog);
    Ok(())
}

pub(crate) async fn run_statement(runner: &mut Link, change: &SchemaChange) -> Result<(), Fault> {
    // A session remembers the collation of its current database, even past another USE of the same one.
    let mut steps = vec!["use information_schema".to_string()];
    steps.extend((!change.database.is_empty()).then(|| format!("use {}", quote(&change.database))));
    let assignment = |name| {
        let value = change.settings.get(name)?;
        let is_number = !value.is_empty() && value.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.');
        Some(format!("set {name} = {}", if is_number { value.clone() } else { literal(value) }))
    };
    steps.extend(setting_names(runner.version).filter_map(assignment));
    runner.run(steps.join(";")).await?;
    persist(runner, &change.statement).await
}

async fn persist(link: &mut Link, statement: &[u8]) -> Result<(), Fault> {
    loop {
        match link.run(statement).await {
            Err(fault) if fault.is_transient() => tokio::time::sleep(RETRY_GAP).await,
            outcome => return outcome,
        }
    }
}

/// The server drops an index that it made for a foreign key once another covers it. It would not do so in a copy of the
/// table, as the rehearsal and a copied region have. Renaming an index to its own name makes it an ordinary one at once.
async fn keep_indexes(
    link: &mut Link,
    change: &SchemaChange,
    objects: &[&Name],
    before: &Catalog,
) -> Result<(), Fault> {
    let may_add_index = change.tokens(link.version).has("alter|index");
    for table in objects.iter().copied().filter(|name| may_add_index && before.tables.contains_key(*name)) {
        let plain = "Non_unique and Index_type = 'BTREE' and Seq_in_index = 1 and Sub_part is null";
        let indexes = link.rows(format!("show index from {} where {plain}", table.quoted())).await?;
        let rename = |row: &Row| format!("rename index {0} to {0}", quote(&row.text(2)));
        let renames: Vec<_> = indexes.iter().map(rename).collect();
        if !renames.is_empty() {
            match persist(link, format!("alter table {} {}", table.quoted(), renames.join(", ")).as_bytes()).await {
                Err(fault) if !fault.is_fatal() => {
                    tracing::warn!("{table} may lose an index in this region alone: {fault}")
                }
                outcome => outcome?,
            }
        }
    }
    Ok(())
}

/// Takes the intent from wherever it stands to its end. Gives the new catalog.
async fn finish(link: &mut Link, runner: &mut Link, change: &SchemaChange, before: &Catalog) -> Result<Catalog, Fault> {
    let intent = link.row("select began, has_run from rowhome.intent").await?;
    let has_run = intent.bytes(1) == b"1";
    let keeps_code = keeps_code(&change.tokens(link.version));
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
            keep_indexes(link, change, &changed, before).await?;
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
            link.run(format!("update rowhome.intent set began = x'{}'", hex::encode(now))).await?;
            let outcome = match change.accounts.is_empty() {
                true => run_statement(runner, change).await,
                false => accounts::replicate(runner, &change.accounts).await,
            };
            if let Err(fault) = outcome {
                // It did not run, so whatever an operator mends now must not pass for its work.
                if !fault.is_fatal() {
                    link.run("update rowhome.intent set began = null").await?;
                }
                return Err(fault);
            }
        }
    }
    let (databases, objects): (Vec<_>, Vec<_>) = change.objects.iter().partition(|name| name.name.is_empty());
    let read = Vec::from_iter(changed.into_iter().filter(|name| !name.name.is_empty()));
    let found = read_objects(link, &read, keeps_code.then_some(before)).await?;
    let (catalog, mut guarded) =
        (before.replaced(read, found).with_routines_of(keeps_code.then_some(before)), Catalog::default());
    if !has_run {
        compare_shapes(change, &catalog)?;
        link.run("update rowhome.intent set has_run = true").await?;
    }
    for table in objects.iter().filter_map(|name| catalog.tables.get(*name)) {
        let wanted = triggers::wanted(table, &catalog, link.version.is_mariadb())
            .map_err(|refusal| Fault::unfit(refusal.reason))?;
        let capture_triggers = triggers::install(link, table, &wanted).await?;
        guarded.tables.insert(table.name.clone(), Arc::new(Table { capture_triggers, ..Table::clone(table) }));
        // For a moment a new table had no trigger to turn away a connection that bypasses the proxy.
        if change.created.contains(&table.name)
            && !link.rows(format!("select 1 from {} limit 1 for update", table.name.quoted())).await?.is_empty()
        {
            return Err(Fault::unfit(format!("rows were written to the new table {} behind the proxy", table.name)));
        }
    }
    let (mut catalog, mut steps) = (catalog.replaced([], guarded), Vec::new());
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
    link.run(format!("begin; {} delete from rowhome.intent; commit", steps.concat())).await?;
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
pub(crate) async fn recover(link: &mut Link, dialer: &Dialer, applied: &[u64]) -> Result<Catalog, OpenError> {
    rehearsal::clear(link).await?;
    accounts::undo(link).await?;
    if let Some(intent) = link.rows("select entry from rowhome.intent where id = 1").await?.first() {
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
    let catalog = read_all(link).await?;
    for table in catalog.tables.values() {
        let wanted = triggers::wanted(table, &catalog, link.version.is_mariadb());
        if !wanted.is_ok_and(|wanted| triggers::are_installed(table, &wanted)) {
            return Err(OpenError::Stuck(format!(
                "the table {} was created or changed behind the proxy; undo that on the server",
                table.name
            )));
        }
    }
    Ok(catalog)
}
