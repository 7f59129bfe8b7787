//! Judges, adopts, refills and gives back a MariaDB or MySQL database.

mod audit;
mod check;
mod code;
mod definitions;
mod fragments;
mod losses;
mod privileges;
mod served;
mod snapshot;

use std::collections::BTreeSet;

use async_trait::async_trait;
pub(super) use check::check_server;
use sidecar::engine::{ApplyError, Finding, Found, GiveUp, Identity, OpenError, Pieces, Server, Stored};
pub(super) use snapshot::MysqlSnapshot;

use super::capture::triggers;
use super::catalog::{Source, quote};
use super::changes::{Changes, SchemaChange};
use super::connect::{Fault, Link, literal};
use super::{Backend, Catalog, Name, SIDE_DATABASE, accounts, flushing, install, schema, writer};

impl Backend {
    /// The databases that are replicated, or will be.
    async fn databases(&self, link: &mut Link) -> Result<Vec<String>, Fault> {
        Ok(match install::state(link).await? {
            Some(_) => link.rows("select name from rowhome.replicated").await?.iter().map(|row| row.text(0)).collect(),
            None => vec![if link.version.folds_names { self.database.to_lowercase() } else { self.database.clone() }],
        })
    }
}

/// Tells whether any table was in another engine than InnoDB.
async fn convert(link: &mut Link, catalog: &Catalog) -> Result<bool, OpenError> {
    let mut has_converted = false;
    for (name, conversion) in catalog.tables.iter().filter_map(|(name, table)| Some((name, table.conversion()?))) {
        tracing::warn!("making {name} an InnoDB table, since no other can roll back");
        link.run(conversion).await.map_err(|fault| match fault.is_fatal() || fault.is_transient() {
            true => fault.into(),
            false => OpenError::Unusable(format!("{name} cannot become an InnoDB table as it is; alter it: {fault}")),
        })?;
        has_converted = true;
    }
    Ok(has_converted)
}

/// Every step can be done again, and the last makes the whole count. The tables in `later` get the later form of triggers.
async fn adopt(
    backend: &Backend,
    databases: Vec<String>,
    later: &BTreeSet<Name>,
    identity: Identity,
    stored: &Stored,
) -> Result<(), OpenError> {
    let link = &mut Link::open(backend).await?;
    flushing::survey(link).await?;
    link.run(install::TABLES).await?;
    code::finish_rewrapping(backend, link).await?;
    let mut catalog = Catalog::of_databases(link, databases.clone()).await?;
    if convert(link, &catalog).await? {
        catalog = Catalog::of_databases(link, databases).await?;
    }
    for table in catalog.tables.values() {
        code::rewrap_triggers(backend, link, table, true).await?;
        let form = if later.contains(&table.name) { triggers::wanted } else { triggers::needed };
        let wanted =
            form(table, &catalog, link.version.is_mariadb()).map_err(|refusal| OpenError::Unusable(refusal.reason))?;
        triggers::install(link, table, &wanted).await?;
    }
    Ok(install::stamp(link, &catalog.databases, identity, stored).await?)
}

#[async_trait]
impl Server for Backend {
    async fn inspect(&self) -> Result<Found, OpenError> {
        let link = &mut Link::open(self).await?;
        install::check_server(link).await?;
        let is_installed = install::state(link).await?.is_some();
        if !is_installed && link.attempt(format!("show create database {}", quote(&self.database))).await?.is_none() {
            return Err(OpenError::Unavailable(format!("there is no database `{}`; create it", self.database)));
        }
        let objects = format!(
            "select table_name from information_schema.tables where table_schema = {0} union all
            select routine_name from information_schema.routines where routine_schema = {0} union all
            select event_name from information_schema.events where event_schema = {0} limit 1",
            literal(&self.database)
        );
        Ok(Found {
            is_installed,
            sample: link.rows(objects).await?.first().map(|row| format!("{}.{}", self.database, row.text(0))),
            is_restricted: false,
            kind: format!(
                "{:?}, with table names that {} their case",
                link.version.flavor,
                if link.version.folds_names { "lose" } else { "keep" }
            ),
        })
    }

    async fn is_served(&self) -> Result<bool, OpenError> {
        Ok(served::is_served(&mut Link::open(self).await?).await?)
    }

    async fn check(&self) -> Result<Vec<Finding>, OpenError> {
        let link = &mut Link::open(self).await?;
        let mut findings = check_server(link).await?;
        // An account that may not read the side tables has been told so by now.
        let databases = self.databases(link).await.unwrap_or_else(|_| vec![self.database.clone()]);
        findings.extend(check::check_contents(link, databases).await?);
        Ok(findings)
    }

    async fn install(&self, identity: Identity, stored: &Stored) -> Result<(), OpenError> {
        adopt(self, self.databases(&mut Link::open(self).await?).await?, &BTreeSet::new(), identity, stored).await
    }

    async fn restore(
        &self,
        identity: Identity,
        stored: &Stored,
        mut pieces: Pieces,
        give_up: GiveUp<'_>,
    ) -> Result<(), OpenError> {
        let stuck = |fault: ApplyError| OpenError::Stuck(format!("its database cannot take a copy: {fault}"));
        let (link, mut catalog) = (&mut Link::open(self).await?, Catalog::default());
        let mut first = fragments::next_piece(&mut pieces).await?;
        give_up()?;
        link.run(install::TABLES).await?;
        install::fence(link).await?;
        // Those that are replicated stay listed, so that a copy which is cut off is known for what it is next time.
        let mut ours: BTreeSet<_> =
            link.rows("select name from rowhome.replicated").await?.iter().map(|row| row.text(0)).collect();
        ours.insert(self.database.clone());
        for database in &ours {
            link.run(format!("drop database if exists {}", quote(database))).await?;
        }
        link.run("truncate rowhome.state; truncate rowhome.clabel; truncate rowhome.capture; truncate rowhome.intent")
            .await?;
        let (mut databases, mut later) = (Vec::new(), BTreeSet::new());
        while let Some(Changes { tables, schema: definition, positions }) =
            if first.is_some() { first.take() } else { fragments::next_piece(&mut pieces).await? }
        {
            if let Some(SchemaChange { accounts, .. }) = definition.as_ref().filter(|it| !it.accounts.is_empty()) {
                accounts::replicate(link, accounts).await.map_err(|fault| stuck(fault.into()))?;
            } else if let Some(definition) = definition {
                code::define(&mut Link::open(self).await?, definition.clone())
                    .await
                    .map_err(|fault| stuck(fault.into()))?;
                later.extend(definition.created.iter().filter(|_| !definition.shapes.is_empty()).cloned());
                for name in &definition.created {
                    if name.name.is_empty() {
                        link.run(format!("replace into rowhome.replicated values ({})", literal(&name.database)))
                            .await?;
                        databases.push(name.database.clone());
                    } else {
                        catalog
                            .read(
                                link,
                                Source {
                                    database: &name.database,
                                    stands_for: &name.database,
                                    only: Some(&name.name),
                                    code_as_in: None,
                                },
                            )
                            .await?;
                    }
                }
            }
            for position in positions {
                link.run(position.sql()).await.map_err(|fault| stuck(fault.into()))?;
            }
            for changes in tables {
                let table = catalog.tables.get(&changes.table).filter(|table| table.derived().layout == changes.layout);
                let table = table.ok_or_else(|| {
                    stuck(ApplyError::Stuck(format!("the table {} came out otherwise here", changes.table)))
                })?;
                writer::apply_rows(link, table, &changes.rows).await.map_err(|failure| stuck(failure.into()))?;
            }
        }
        link.run("truncate rowhome.replicated").await?;
        adopt(self, databases, &later, identity, stored).await
    }

    async fn forget_unfinished(&self) -> Result<(), OpenError> {
        Ok(Link::open(self).await?.run_durably("delete from rowhome.intent where id = 1 and not has_run").await?)
    }

    async fn uninstall(&self) -> Result<(), OpenError> {
        let link = &mut Link::open(self).await?;
        install::fence(link).await?;
        flushing::survey(link).await?;
        flushing::give_back(link).await?;
        code::finish_rewrapping(self, link).await?;
        if install::state(link).await?.is_some() {
            schema::undo_new_table(link).await?;
        }
        let databases = self.databases(link).await?;
        for table in Catalog::of_databases(link, databases).await?.tables.values() {
            triggers::install(link, table, &Default::default()).await?;
            code::rewrap_triggers(self, link, table, false).await?;
        }
        Ok(link.run(format!("drop database {SIDE_DATABASE}")).await?)
    }
}
