//! The data as it was at one moment. Redis keeps no old versions, so while a snapshot is open the applier copies each
//! key aside before it first changes it.

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use sidecar::engine::lifecycle::send;
use sidecar::engine::{ApplyError, Pace, Snapshot};
use tokio::sync::{OwnedSemaphorePermit, mpsc};

use super::super::connect::{Fault, Link, within};
use super::super::server::Shared;
use super::super::side::{self, State};
use super::audit::Auditor;
use super::digest::digests;
use super::facts::ALIKE;

const PIECE_BYTES: usize = 1 << 20;
/// Their values are in memory together.
const KEYS_AT_ONCE: usize = 64;

/// The first has no items.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Piece {
    #[prost(string, tag = 1)]
    pub kind: String,
    #[prost(uint32, tag = 2)]
    pub database: u32,
    #[prost(message, repeated, tag = 3)]
    pub items: Vec<Item>,
    /// In the first: the giver's settings. A release that does not tell them evicts nothing.
    #[prost(uint64, tag = 4)]
    pub maxmemory: u64,
    #[prost(string, tag = 5)]
    pub policy: String,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Item {
    #[prost(bytes = "vec", tag = 1)]
    pub name: Vec<u8>,
    /// As the server has it, or 0.
    #[prost(uint64, tag = 2)]
    pub expires_at: u64,
    /// What `DUMP` gives, or a part of that.
    #[prost(bytes = "vec", tag = 3)]
    pub value: Vec<u8>,
    #[prost(bool, tag = 4)]
    pub goes_on: bool,
}

pub struct RedisSnapshot {
    shared: Arc<Shared>,
    link: Link,
    /// The name of its set of changed keys.
    kept: String,
    _place: OwnedSemaphorePermit,
}

/// Goes through a database's keys: first those that are unchanged, then the copies. A key may come twice, alike.
struct Walk {
    database: u32,
    cursor: Option<u64>,
    is_in_copies: bool,
    names: Vec<Vec<u8>>,
}

/// Keys, and where to read them.
struct Lot {
    names: Vec<Vec<u8>>,
    database: u32,
    places: Vec<Vec<u8>>,
}

impl RedisSnapshot {
    pub async fn take(shared: Arc<Shared>, place: OwnedSemaphorePermit) -> Result<Self, Fault> {
        let (link, kept) = (shared.backend.link().await?, side::kept(&format!("{:016x}", shared.next_seed())));
        let between_transactions = shared.pen.lock().await;
        shared.snapshots.lock().push(kept.clone());
        drop(between_transactions);
        Ok(Self { shared, link, kept, _place: place })
    }

    /// Removes what was kept for the snapshots whose names begin so.
    pub async fn sweep(link: &Link, side: u32, snapshot: &str) -> Result<(), Fault> {
        let (mut cursor, start) = (Some(0), if snapshot.is_empty() { side::kept("") } else { snapshot.into() });
        while let Some(mut names) = link.page(side, "scan", &mut cursor).await? {
            names.retain(|name| name.starts_with(start.as_bytes()));
            if !names.is_empty() {
                link.ask_in::<()>(side, ("unlink", names)).await?;
            }
        }
        link.ask_in(side, ("hdel", side::KEPT_BYTES, snapshot)).await
    }

    async fn next(&self, walk: &mut Walk) -> Result<Option<Lot>, Fault> {
        let (side, mark) = (self.shared.side, format!("{}:", walk.database));
        while walk.names.is_empty() {
            let page = match walk.is_in_copies {
                false => self.link.page(walk.database, "scan", &mut walk.cursor).await?,
                true => self.link.page(side, ("sscan", &self.kept), &mut walk.cursor).await?.map(|members| {
                    members.iter().filter_map(|member| Some(member.strip_prefix(mark.as_bytes())?.to_vec())).collect()
                }),
            };
            match page {
                Some(names) => walk.names = names,
                None if walk.is_in_copies => return self.check().await.map(|()| None),
                None => (walk.is_in_copies, walk.cursor) = (true, Some(0)),
            }
        }
        let names = walk.names.split_off(walk.names.len().saturating_sub(KEYS_AT_ONCE));
        let copy = |name: &Vec<u8>| [self.kept.as_bytes(), b":", mark.as_bytes(), name].concat();
        Ok(Some(match walk.is_in_copies {
            false => Lot { database: walk.database, places: names.clone(), names },
            true => Lot { database: side, places: names.iter().map(copy).collect(), names },
        }))
    }

    /// Of what was just read of a lot, that which is the snapshot's, with its keys.
    async fn sift<T>(&self, lot: Lot, read: Vec<Option<T>>) -> Result<Vec<(Vec<u8>, T)>, Fault> {
        let member = |name: &Vec<u8>| [format!("{}:", lot.database).as_bytes(), name].concat();
        let members = Vec::from_iter(lot.names.iter().map(member));
        let has_changed: Vec<bool> = self.link.ask_in(self.shared.side, ("smismember", &self.kept, members)).await?;
        let found = lot.names.into_iter().zip(read).zip(has_changed);
        Ok(found.filter_map(|((name, read), has_changed)| Some((name, read.filter(|_| !has_changed)?))).collect())
    }

    /// With a pace, it audits.
    async fn visit(
        &self,
        table: &str,
        mut pace: Option<&mut Pace>,
        visit: &mut (dyn for<'a> FnMut(&'a str, &'a [u8]) + Send),
    ) -> Result<(), ApplyError> {
        let database = table.strip_prefix("db").and_then(|it| it.parse().ok()).filter(|it| *it < self.shared.side);
        let mut walk = Walk::of(database.ok_or_else(|| Fault(format!("there is no {table}")))?);
        let (hasher, mut seen) = (RandomState::new(), HashSet::new());
        while let Some(lot) = self.next(&mut walk).await? {
            let read = match pace.as_deref_mut() {
                Some(pace) => Auditor { link: &self.link, database: lot.database, pace }.digests(&lot.places).await?,
                None => digests(&self.link, lot.database, &lot.places).await?,
            };
            for (name, digest) in self.sift(lot, read).await? {
                if seen.insert(hasher.hash_one(&name)) {
                    visit(&name.escape_ascii().to_string(), &digest);
                }
            }
        }
        Ok(())
    }

    async fn check(&self) -> Result<(), Fault> {
        // Its own link could be to a server that has started since.
        self.shared.link.ask::<()>("ping").await?;
        let is_whole = self.shared.snapshots.lock().contains(&self.kept);
        is_whole.then_some(()).ok_or_else(|| Fault("a database was flushed or swapped meanwhile; try again".into()))
    }
}

impl Walk {
    fn of(database: u32) -> Self {
        Self { database, cursor: Some(0), is_in_copies: false, names: Vec::new() }
    }
}

impl Drop for RedisSnapshot {
    fn drop(&mut self) {
        let (shared, link, kept) = (self.shared.clone(), self.link.clone(), std::mem::take(&mut self.kept));
        shared.snapshots.lock().retain(|open| *open != kept);
        // What this leaves, the next life removes.
        tokio::spawn(async move {
            drop(shared.pen.lock().await);
            Self::sweep(&link, shared.side, &kept).await
        });
    }
}

#[async_trait]
impl Snapshot for RedisSnapshot {
    async fn export(&mut self, pieces: mpsc::Sender<Bytes>) -> Result<(), ApplyError> {
        let kind = State::read(&self.link, self.shared.side).await?.field("kind").into();
        let memory = self.link.info(&["memory"]).await?;
        let (maxmemory, policy) = (memory.number("maxmemory"), memory.text("maxmemory_policy").into());
        send(&pieces, Piece { kind, maxmemory, policy, ..Piece::default() }).await?;
        for database in 0..self.shared.side {
            let (mut walk, mut piece, mut bytes) = (Walk::of(database), Piece { database, ..Piece::default() }, 0);
            while let Some(lot) = self.next(&mut walk).await? {
                let mut pipeline = within(lot.database);
                lot.places.iter().for_each(|place| _ = pipeline.cmd("pexpiretime").arg(place).cmd("dump").arg(place));
                let read: Vec<(i64, Option<Vec<u8>>)> = self.link.run(&pipeline).await?;
                let read = read.into_iter().map(|(time, value)| Some((time.max(0) as u64, value?))).collect();
                for (name, (expires_at, value)) in self.sift(lot, read).await? {
                    for (number, part) in value.chunks(PIECE_BYTES).enumerate() {
                        let goes_on = (number + 1) * PIECE_BYTES < value.len();
                        bytes += name.len() + part.len();
                        piece.items.push(Item { name: name.clone(), expires_at, value: part.into(), goes_on });
                        if bytes >= PIECE_BYTES {
                            send(&pieces, Piece { items: std::mem::take(&mut piece.items), ..piece.clone() }).await?;
                            bytes = 0;
                        }
                    }
                }
            }
            send(&pieces, piece).await?;
        }
        Ok(())
    }

    async fn tables(&mut self) -> Result<Vec<(String, String)>, ApplyError> {
        Ok((0..self.shared.side).map(|database| (format!("db{database}"), String::new())).collect())
    }

    /// Accounts and functions are each server's own.
    async fn definitions(&mut self) -> Result<Vec<(String, String)>, ApplyError> {
        let settings: Vec<(String, String)> = self.link.ask(("config", "get", &ALIKE)).await?;
        let settings = settings.into_iter().map(|(name, value)| (format!("setting {name}"), value));
        Ok(self.tables().await?.into_iter().chain(settings).collect())
    }

    async fn audit(
        &mut self,
        table: &str,
        pace: &mut Pace,
        visit: &mut (dyn for<'a> FnMut(&'a str, &'a [u8]) + Send),
    ) -> Result<(), ApplyError> {
        self.visit(table, Some(pace), visit).await
    }

    async fn scan(
        &mut self,
        table: &str,
        visit: &mut (dyn for<'a> FnMut(&'a str, &'a [u8]) + Send),
    ) -> Result<(), ApplyError> {
        self.visit(table, None, visit).await
    }
}
