//! Takes a database up: fences off earlier lives, and reads what it has applied.

use std::collections::BTreeSet;
use std::time::Duration;

use colorstore::Labels;
use sidecar::engine::{Identity, OpenError, Stored};

use super::Row;
use super::capture::markers::{self, Notes};
use super::connect::{Fault, Link, OWN_LOCK, literal};

/// The version of the side tables.
const FORMAT: u32 = 1;
pub(super) const TABLES: &str = include_str!("tables.sql");
const FENCE_GAP: Duration = Duration::from_millis(20);

impl From<Fault> for OpenError {
    fn from(fault: Fault) -> Self {
        match fault.code {
            Some(1045 | 1698) => Self::Unusable(format!("correct the account in `backend`: {fault}")),
            Some(1044 | 1095 | 1142 | 1227) => Self::Unusable(format!("{NEEDS_PRIVILEGES}: {fault}")),
            _ => Self::Unavailable(fault.to_string()),
        }
    }
}

const NEEDS_PRIVILEGES: &str = "the account in `backend` lacks a privilege; `rowhome check` says which";

/// Gives the largest packet that the server takes.
pub(super) async fn check_server(link: &mut Link) -> Result<usize, OpenError> {
    match super::lifecycle::check_server(link).await?.into_iter().find(|finding| finding.is_blocker) {
        Some(finding) => Err(OpenError::Unusable(finding.to_string())),
        None => Ok(link.row("select @@max_allowed_packet").await?.number(0).unwrap_or(0)),
    }
}

/// Nothing if the side tables are not installed.
pub(super) async fn state(link: &mut Link) -> Result<Option<Row>, Fault> {
    match link.rows("select format, region, log_id from rowhome.state").await {
        Err(Fault { code: Some(1146 | 1049), .. }) => Ok(None),
        rows => Ok(rows?.pop()),
    }
}

pub(super) async fn check_identity(link: &mut Link, identity: Identity) -> Result<(), OpenError> {
    let state = state(link).await?.ok_or_else(|| OpenError::Unavailable("its side tables are gone".into()))?;
    identity.check(state.number(0).unwrap_or(0), FORMAT, state.number(1).unwrap_or(0), state.number(2).unwrap_or(0))
}

/// Until this one transaction commits, a crash leaves a database that is not yet the cluster's.
pub(super) async fn stamp(
    link: &mut Link,
    databases: &BTreeSet<String>,
    identity: Identity,
    stored: &Stored,
) -> Result<(), Fault> {
    link.run("begin").await?;
    let labels: Vec<_> = stored.labels.boundaries().collect();
    for some in labels.chunks(1000) {
        let rows: Vec<_> = some.iter().map(|(key, color)| format!("(x'{}', {color})", hex::encode(key))).collect();
        link.run(format!("insert into rowhome.clabel values {}", rows.join(", "))).await?;
    }
    for database in databases {
        link.run(format!("insert into rowhome.replicated values ({})", literal(database))).await?;
    }
    let (Identity { region, log_id }, applied) = (identity, position(&stored.applied));
    link.run_durably(&format!(
        "insert into rowhome.state values (1, {FORMAT}, {region}, {log_id}, '{applied}'); commit"
    ))
    .await
}

pub(super) fn position(applied: &[u64]) -> String {
    applied.iter().map(u64::to_string).collect::<Vec<_>>().join("-")
}

pub(super) async fn other_own_connections(link: &mut Link) -> Result<Vec<u32>, Fault> {
    let others: Vec<_> = link.states().await?.into_keys().filter(|id| *id != link.id()).map(|id| id as u32).collect();
    let mut own = Vec::new();
    for some in others.chunks(1000) {
        let tests: Vec<_> = some.iter().map(|id| format!("is_used_lock('{OWN_LOCK}{id}') = {id}")).collect();
        let row = link.row(format!("select {}", tests.join(", "))).await?;
        own.extend(some.iter().enumerate().filter(|(at, _)| row.bytes(*at) == b"1").map(|(_, id)| id));
    }
    Ok(own)
}

/// Ends the earlier lives' own connections, and every client's that has written and not yet committed.
pub(super) async fn fence(link: &mut Link) -> Result<(), Fault> {
    let notes = "select connection, count(*), max(n) from rowhome.capture group by 1";
    loop {
        let own = other_own_connections(link).await?;
        let sets = link.sets(format!("set transaction isolation level read uncommitted; {notes}; {notes}")).await?;
        let [open, committed] = &sets[..] else { return Err(Fault::new("the server gave too few results")) };
        let writing = open.iter().filter(|row| !committed.contains(row));
        let connections: BTreeSet<u32> = writing.filter_map(|row| row.number(0)).chain(own).collect();
        if connections.is_empty() {
            return Ok(());
        }
        // After a crash, the notes of a transaction that is being rolled back may bear an id that is now another's.
        for connection in
            connections.into_iter().filter(|connection| *connection != link.id() as u32).collect::<Vec<_>>()
        {
            link.attempt(format!("kill {connection}")).await?;
        }
        tokio::time::sleep(FENCE_GAP).await;
    }
}

pub(super) async fn stored(link: &mut Link) -> Result<Stored, Fault> {
    let applied = link.row("select applied from rowhome.state").await?.text(0);
    let applied = applied.split('-').map(str::parse).collect::<Result<_, _>>();
    let applied = applied.map_err(|_| Fault::new("the position in rowhome.state is damaged"))?;
    let mut labels = Labels::default();
    let mut last = Some(Vec::new());
    while let Some(after) = last.take() {
        let page = format!(
            "select boundary, color from rowhome.clabel where boundary > x'{}' order by 1 limit 10000",
            hex::encode(after)
        );
        for row in link.rows(page).await? {
            labels.edit(&(last.insert(row.bytes(0).to_vec()).clone(), row.number(1)));
        }
    }
    // Connection ids begin again when the server restarts, so the markers move out of their way.
    let markers: Vec<u64> = link
        .rows("select distinct marker from rowhome.capture")
        .await?
        .iter()
        .filter_map(|row| row.number(0))
        .collect();
    for some in markers.chunks(1000) {
        link.run(markers::insert_bare(some)).await?;
    }
    let ends = "select connection, min(n), max(n) from rowhome.capture where connection <> 0 group by 1";
    for row in link.rows(ends).await? {
        let mut notes = Notes::new(row.number(0).unwrap_or(u32::MAX), row.number(1).unwrap_or(0));
        notes.include(row.number(2).unwrap_or(0));
        markers::sweep(link, &[notes]).await?;
    }
    Ok(Stored { applied, markers, labels })
}
