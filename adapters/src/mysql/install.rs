//! Takes a database up: installs what is missing, fences off earlier lives, and reads what it has applied.

use std::collections::BTreeSet;
use std::time::Duration;

use colorstore::Labels;

use super::capture::markers::{self, Notes};
use super::catalog::quote;
use super::connect::{Fault, Link, OWN_LOCK, literal};
use super::{Backend, Row};
use crate::{Identity, OpenError, Stored};

/// The version of the side tables.
const FORMAT: u32 = 1;
const TABLES: &str = include_str!("tables.sql");
const OLDEST_MARIADB: u32 = 101_100;
const OLDEST_MYSQL: u32 = 80_030;
/// The applier's statements are about 2 MB at most, apart from large values.
const PACKET_BYTES_MIN: usize = 4 << 20;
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

const NEEDS_PRIVILEGES: &str = "`backend` must name an account with ALL PRIVILEGES ON *.* WITH GRANT OPTION";

/// Gives the largest packet that the server takes.
pub(super) async fn check_server(link: &mut Link) -> Result<usize, OpenError> {
    let (version, oldest) = (link.version, link.version.pick(OLDEST_MARIADB, OLDEST_MYSQL));
    let about = link.row("select @@max_allowed_packet, version(), @@innodb_flush_log_at_trx_commit").await?;
    let grants = link.rows("show grants").await?;
    let is_enough = |grant: &Row| {
        let grant = grant.text(0);
        grant.contains(" ON *.* ")
            && grant.contains("WITH GRANT OPTION")
            && (grant.contains("ALL PRIVILEGES") || grant.contains("SUPER"))
    };
    let packet_bytes = about.number(0).unwrap_or(0);
    Err(OpenError::Unusable(match () {
        () if version.number < oldest => {
            format!("{} is too old; use MariaDB 10.11, MySQL 8.0.30 or later", about.text(1))
        }
        () if packet_bytes < PACKET_BYTES_MIN => {
            "set the server's max_allowed_packet to 4M or more, the same in every region".into()
        }
        () if !grants.iter().any(is_enough) => NEEDS_PRIVILEGES.into(),
        () => return Ok(packet_bytes),
    }))
}

/// Installs the side tables in an empty database, or checks whose they are.
pub(super) async fn claim(link: &mut Link, backend: &Backend, identity: Identity) -> Result<(), OpenError> {
    let Identity { region, regions, log_id } = identity;
    let state = match link.row("select format, region, regions, log_id from rowhome.state").await {
        Err(Fault { code: Some(1146 | 1049), .. }) => Row::default(),
        state => state?,
    };
    let fault = match state.number::<u32>(0) {
        None => return install(link, backend, identity).await,
        Some(format) if format > FORMAT => {
            format!("the side tables have format {format}, and this release reads up to {FORMAT}; run a newer rowhome")
        }
        _ if (state.number(1), state.number(2)) != (Some(region), Some(regions)) => {
            "this database belongs to another region or cluster; correct `backend`, `region` or [regions]".into()
        }
        _ if state.number(3) != Some(log_id) => {
            "this database was used with another `data_dir`, whose logs it needs; put that folder back".into()
        }
        _ => return Ok(()),
    };
    Err(OpenError::Unusable(fault))
}

async fn install(link: &mut Link, backend: &Backend, identity: Identity) -> Result<(), OpenError> {
    let database = if link.version.folds_names { backend.database.to_lowercase() } else { backend.database.clone() };
    if link.attempt(format!("show create database {}", quote(&database))).await?.is_none() {
        return Err(OpenError::Unavailable(format!("there is no database `{database}`; create it")));
    }
    let objects = format!(
        "select table_name from information_schema.tables where table_schema = {0} union all
        select routine_name from information_schema.routines where routine_schema = {0} union all
        select event_name from information_schema.events where event_schema = {0} limit 1",
        literal(&database)
    );
    if let Some(object) = link.rows(objects).await?.first() {
        return Err(OpenError::Unusable(format!(
            "the database `{database}` is not empty: it has `{}`. Start with an empty one, and load a dump through the proxy",
            object.text(0)
        )));
    }
    let Identity { region, regions, log_id } = identity;
    let labels = Labels::initial(regions);
    let labels: Vec<_> =
        labels.boundaries().map(|(key, color)| format!("(x'{}', {color})", hex::encode(key))).collect();
    // Until this one transaction commits, a crash leaves only empty tables behind.
    link.run(format!(
        "{TABLES} begin; insert into rowhome.clabel values {}; insert into rowhome.replicated values ({});
        insert into rowhome.state values (1, {FORMAT}, {region}, {regions}, {log_id}, '{}'); commit",
        labels.join(", "),
        literal(&database),
        position(&vec![0; regions])
    ))
    .await?;
    Ok(())
}

pub(super) fn position(applied: &[u64]) -> String {
    applied.iter().map(u64::to_string).collect::<Vec<_>>().join("-")
}

/// Ends the earlier lives' own connections, and every client's that has written and not yet committed.
pub(super) async fn fence(link: &mut Link) -> Result<(), Fault> {
    let notes = "select connection, count(*), max(n) from rowhome.capture group by 1";
    loop {
        let sets = link
            .sets(format!(
                "select id from information_schema.processlist where id <> connection_id() and is_used_lock(concat('{OWN_LOCK}', id)) = id;
                set transaction isolation level read uncommitted; {notes}; {notes}"
            ))
            .await?;
        let [own, open, committed] = &sets[..] else { return Err(Fault::new("the server gave too few results")) };
        let writing = open.iter().filter(|row| !committed.contains(row));
        let connections: BTreeSet<u32> = own.iter().chain(writing).filter_map(|row| row.number(0)).collect();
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
    for row in link.rows("select boundary, color from rowhome.clabel").await? {
        labels.edit(&(row.bytes(0).to_vec(), row.number(1)));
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
    for row in link.rows("select distinct connection from rowhome.capture where connection <> 0").await? {
        let mut notes = Notes::new(row.number(0).unwrap_or(u32::MAX), 0);
        notes.include(u64::MAX);
        markers::sweep(link, &[notes]).await?;
    }
    Ok(Stored { applied, markers, labels })
}
