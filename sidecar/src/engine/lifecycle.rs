//! What an engine offers for a database's life outside the log: to judge, adopt, copy, compare and give it back.

use std::fmt;
use std::path::Path;

use async_trait::async_trait;
use bytes::Bytes;
use tokio::sync::mpsc;

use crate::engine::{ApplyError, Identity, OpenError, Stored};

pub struct Found {
    /// It has the side tables.
    pub is_installed: bool,
    /// The name of something of its users', if it has anything.
    pub sample: Option<String>,
    /// What must be the same in every region, in words.
    pub kind: String,
    /// Only a copy tells whether it has the accounts that it needs.
    pub is_restricted: bool,
}

/// Something about a database that an operator should know before adopting it.
#[derive(Clone, Debug)]
pub struct Finding {
    pub is_blocker: bool,
    pub what: String,
    pub fix: String,
}

impl Finding {
    pub fn new(is_blocker: bool, what: impl Into<String>, fix: impl Into<String>) -> Self {
        Self { is_blocker, what: what.into(), fix: fix.into() }
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}. {}", self.what, self.fix)
    }
}

/// What [`Snapshot::export`] gave in another region, and then `None`. A channel that closes before that was cut off.
pub struct Pieces(pub mpsc::Receiver<Option<Bytes>>);

impl Pieces {
    pub async fn next<M: prost::Message + Default>(&mut self) -> Result<Option<M>, OpenError> {
        let piece = self.0.recv().await.ok_or_else(|| OpenError::Unavailable("the copy was cut off".into()))?;
        let unknown = |_| OpenError::Stuck("a copy is not understood; run the same release in every region".into());
        piece.map(M::decode).transpose().map_err(unknown)
    }
}

/// To be called just before the first thing in a database is destroyed.
pub type GiveUp<'a> = &'a (dyn Fn() -> Result<(), OpenError> + Sync);

/// A region's database, in whatever state it is.
#[async_trait]
pub trait Server: Send + Sync {
    async fn inspect(&self) -> Result<Found, OpenError>;

    /// Whether a running sidecar has taken this database up. It changes nothing, and ends nobody's connection.
    async fn is_served(&self) -> Result<bool, OpenError>;

    /// Changes nothing.
    async fn check(&self) -> Result<Vec<Finding>, OpenError>;

    /// Makes the database a region's, with all that it holds. No table is rewritten.
    async fn install(&self, identity: Identity, stored: &Stored) -> Result<(), OpenError>;

    /// Replaces all that it holds with a copy. If this fails after it has called `give_up`, what is left is worth nothing.
    async fn restore(
        &self,
        identity: Identity,
        stored: &Stored,
        pieces: Pieces,
        give_up: GiveUp<'_>,
    ) -> Result<(), OpenError>;

    /// Forgets the change of an [`OpenError::Unfinished`], which only an engine that runs changes aside has.
    async fn forget_unfinished(&self) -> Result<(), OpenError> {
        Ok(())
    }

    /// Takes out all that is rowhome's.
    async fn uninstall(&self) -> Result<(), OpenError>;
}

/// A database as it was at one moment.
#[async_trait]
pub trait Snapshot: Send {
    async fn export(&mut self, pieces: mpsc::Sender<Bytes>) -> Result<(), ApplyError>;

    /// Each table's name, and its definition in a form that is the same in every region.
    async fn tables(&mut self) -> Result<Vec<(String, String)>, ApplyError>;

    /// All but rows that regions must agree on: the kind and name of each thing, as in `index public.by_name`, and its
    /// definition in a form that is the same in every region. Each of [`Snapshot::tables`] is there under its own name.
    async fn definitions(&mut self) -> Result<Vec<(String, String)>, ApplyError>;

    /// As [`Snapshot::scan`], but it shares no encoder with capture, apply or copies, and so sees their faults too.
    async fn audit(
        &mut self,
        table: &str,
        pace: &mut crate::engine::Pace,
        visit: &mut (dyn for<'a> FnMut(&'a str, &'a [u8]) + Send),
    ) -> Result<(), ApplyError>;

    /// Returns, with the reason, when it must be dropped though nothing is asked of it.
    async fn must_end(&mut self) -> ApplyError {
        std::future::pending().await
    }

    /// Visits each row with its key as text, and a digest of its image. It is for comparing with a region that lacks
    /// [`crate::engine::Features::AUDIT`], so its digests never change.
    async fn scan(
        &mut self,
        table: &str,
        visit: &mut (dyn for<'a> FnMut(&'a str, &'a [u8]) + Send),
    ) -> Result<(), ApplyError>;
}

pub async fn send(pieces: &mpsc::Sender<Bytes>, piece: impl prost::Message) -> Result<(), ApplyError> {
    pieces.send(piece.encode_to_vec().into()).await.map_err(|_| ApplyError::Transient("the receiver has gone".into()))
}

pub fn connector(authority: Option<&Path>) -> Result<Option<tls::Connector>, String> {
    let connector = |path: &Path| tls::Connector::new(&tls::Files { identity: None, authority: Some(path.into()) });
    authority.map(connector).transpose().map_err(|fault| format!("`backend_tls_ca`: {fault}"))
}
