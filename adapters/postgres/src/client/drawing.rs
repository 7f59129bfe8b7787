//! Lets a statement draw from a dense sequence only at its home.
//!
//! At home, a statement holds the sequence's drawing key while it runs, and no longer. Another region that needs the
//! sequence borrows that key, asks the home how far it has drawn, and logs that the sequence is striped from there on. So
//! it waits for no open transaction, and gives no value that the home has given, committed or not. A sequence that has
//! given none moves there instead, once.
//!
//! Where a statement's text does not tell its sequences, it is undone if it turns out to have drawn away from home.

use std::sync::Arc;
use std::time::{Duration, Instant};

use colorstore::{Color, Need};
use sidecar::applier::Life;
use sidecar::control::is_serving;
use sidecar::engine::Features;
use sidecar::engine::requirement::drawing_key;
use sidecar::region::Region;
use sidecar::transaction::{Failure, Hold, Presence};

use super::replies::Owner;
use super::session::Session;
use super::wire::{Closed, Frame};
use crate::changes::{Action, Rehoming};
use crate::databases::Served;
use crate::databases::making::Objection;
use crate::questions::{Question, Standing};
use crate::sequences::{Dense, Sequences};
use crate::statement::Draws;
use crate::{Postgres, calls};

/// Past this many, a statement holds the keys of all its database's sequences as one.
const KEYS_MAX: usize = 4;
const ASKING_GAP: Duration = Duration::from_millis(100);

/// What must be cleared away before a statement runs.
pub enum Hindrance {
    /// These sequences are dense elsewhere, or unknown. With `has_drawn`, an attempt that was undone has drawn from them.
    Elsewhere { oids: Vec<u32>, has_drawn: bool },
    /// Another region has asked for these drawing keys.
    Lent(Vec<Need>),
}

/// Lets one attempt draw.
pub struct Permit {
    pub sequences: Arc<Sequences>,
    hold: Option<Arc<Hold>>,
}

/// Drawing keys that a session has queued for. It keeps them for its next attempt: its turn may have come ahead of another
/// region's, and then they would not be free for it a second time.
pub struct Awaited {
    needs: Vec<Need>,
    hold: Arc<Hold>,
}

impl Permit {
    /// If so, it must be kept until the statement has ended.
    pub fn holds_keys(&self) -> bool {
        self.hold.is_some()
    }
}

/// All that decides whether a session's statement may draw.
#[derive(Clone, Copy)]
pub struct Drawer<'a> {
    pub region: &'a Arc<Region>,
    pub served: &'a Served,
    /// The oids of those that its open transaction has taken from their home.
    pub rehomed: &'a [u32],
}

fn key(served: &Served, home: Color, sequence: Option<i64>) -> colorstore::KeyRange {
    let sequence = sequence.map(i64::to_be_bytes);
    drawing_key(home, &[&served.id.to_be_bytes()[..], sequence.as_ref().map_or(&[], |it| it)].concat())
}

impl Drawer<'_> {
    fn is_elsewhere(self, dense: &Dense) -> bool {
        dense.home != self.region.number && !self.rehomed.contains(&dense.oid)
    }

    /// Whether only running the statement can tell that it keeps to what it may draw from.
    pub fn must_watch(self, draws: &Draws, sequences: &Sequences) -> bool {
        draws.is_open || draws.possible.iter().filter_map(|oid| sequences.dense(*oid)).any(|it| self.is_elsewhere(&it))
    }

    pub fn permit(
        self,
        draws: &Draws,
        presence: &Arc<Presence>,
        awaited: Option<Awaited>,
    ) -> Result<Permit, Hindrance> {
        let (sequences, me) = (self.served.sequences(), self.region.number);
        // A possible one that has left since the statement was routed is not watched for.
        let doubtful = draws.possible.iter().filter(|_| !draws.is_open);
        let elsewhere = draws.named.iter().chain(doubtful).filter_map(|oid| sequences.dense(*oid));
        let oids = Vec::from_iter(elsewhere.filter(|dense| self.is_elsewhere(dense)).map(|dense| dense.oid));
        if !oids.is_empty() {
            return Err(Hindrance::Elsewhere { oids, has_drawn: false });
        }
        let here = draws.named.iter().chain(&draws.possible).filter_map(|oid| sequences.dense(*oid));
        let mut ids = Vec::from_iter(here.filter(|dense| dense.home == me).map(|dense| Some(dense.id)));
        if draws.is_open || ids.len() > KEYS_MAX {
            ids = vec![None];
        }
        if ids.is_empty() {
            return Ok(Permit { sequences, hold: None });
        }
        let needs = Vec::from_iter(ids.into_iter().map(|id| Need::share(key(self.served, me, id))));
        let hold = awaited.filter(|awaited| awaited.needs == needs).map(|awaited| awaited.hold);
        let hold = hold.or_else(|| Hold::if_free(self.region, presence, &needs).map(Arc::new));
        // The key may have just come back with the news that the sequence is striped.
        match hold.filter(|_| Arc::ptr_eq(&sequences, &self.served.sequences())) {
            None => Err(Hindrance::Lent(needs)),
            hold => Ok(Permit { sequences, hold }),
        }
    }

    /// Whether a stray draw could leave values in the session's hand.
    pub fn may_cache_strays(self, permit: &Permit) -> bool {
        permit.sequences.all_dense().any(|dense| dense.is_cached && self.is_elsewhere(&dense))
    }

    /// Those among the rows of `rowhome.drawn` that the permit did not cover.
    pub fn strays(self, permit: &Permit, drawn: &[Frame]) -> Result<Vec<u32>, Closed> {
        let mut strays = Vec::new();
        for row in drawn {
            let [Some(oid), Some(is_elsewhere)] = row.columns()?[..] else { return Err(Closed) };
            let oid = i64::from_be_bytes(oid.try_into().map_err(|_| Closed)?) as u32;
            let is_new_elsewhere = !permit.sequences.knows(oid) && is_elsewhere == [1];
            if is_new_elsewhere || permit.sequences.dense(oid).is_some_and(|dense| self.is_elsewhere(&dense)) {
                strays.push(oid);
            }
        }
        Ok(strays)
    }
}

impl Session<'_> {
    pub fn drawer(&self) -> Drawer<'_> {
        Drawer { region: &self.life.region, served: &self.served, rehomed: &self.block.rehomed }
    }

    pub async fn permit(&mut self, draws: &Draws) -> Result<Permit, Failure> {
        let mut awaited = None;
        loop {
            match self.drawer().permit(draws, &self.conduit.presence, awaited) {
                Ok(permit) => {
                    self.block.heed(&permit, &mut self.conduit);
                    return Ok(permit);
                }
                Err(hindrance) => awaited = Box::pin(self.clear_away(hindrance)).await?,
            }
        }
    }

    pub async fn clear_away(&mut self, hindrance: Hindrance) -> Result<Option<Awaited>, Failure> {
        let (oids, has_drawn) = match hindrance {
            Hindrance::Lent(needs) => {
                return Ok(Some(Awaited { hold: self.transaction.hold(needs.clone()).await?, needs }));
            }
            Hindrance::Elsewhere { oids, has_drawn } => (oids, has_drawn),
        };
        if oids.iter().any(|oid| !self.served.sequences().knows(*oid)) {
            self.life.database.databases.adopt(&self.served, None).await.map_err(Objection::from)?;
        }
        for oid in oids {
            if has_drawn && self.served.sequences().dense(oid).is_none_or(|dense| dense.is_cached) {
                self.conduit.server.call(&calls::DISCARD_SEQUENCES, Owner::Proxy);
            }
            while let Some(dense) = self.served.sequences().dense(oid).filter(|it| self.drawer().is_elsewhere(it)) {
                match self.block.schema_time {
                    Some(_) => self.rehome_in_transaction(dense).await?,
                    None => self.rehome(dense).await?,
                }
            }
        }
        Ok(None)
    }

    fn is_still_at_home(&self, dense: Dense) -> bool {
        self.served.sequences().dense(dense.oid).is_some_and(|now| now.home == dense.home)
    }

    /// Its drawing key is here. Only of a home that does not serve is it guessed how far it has drawn.
    async fn plan_rehoming(life: &Life<Postgres>, served: &Served, dense: Dense) -> Result<Rehoming, Objection> {
        let (region, database) = (&life.region, served.id);
        let standing = loop {
            match (Question::Sequence { database, id: dense.id }).ask::<Option<Standing>>(region, dense.home).await {
                Some(Ok(Some(standing))) => break Some(standing),
                Some(Err(objection)) if is_serving(region, dense.home) => return Err(objection),
                None if is_serving(region, dense.home) => tokio::time::sleep(ASKING_GAP).await,
                _ => break life.database.databases.standing(database, dense.id, true).await?,
            }
        };
        let to = standing.as_ref().filter(|standing| standing.is_unused).map(|_| region.number as i32);
        Ok(Rehoming { sequence: dense.id, from: dense.home as i32, to, next: standing.map(|standing| standing.next) })
    }

    async fn rehome(&self, dense: Dense) -> Result<(), Failure> {
        let (served, databases) = (&self.served, &self.life.database.databases);
        let need = Need::borrow(key(served, dense.home, Some(dense.id)));
        let mut errand = self.errand(vec![need], Features::POSTGRES_2).await?;
        let _turn = errand.wait(async { Ok(served.rehoming.lock().await) }).await?;
        if !self.is_still_at_home(dense) {
            return Ok(());
        }
        let rehoming = errand.wait(Self::plan_rehoming(self.life, served, dense)).await?;
        let writer = errand.begin(served).await?;
        let publish = async { Ok(served.read_sequences(&writer.client).await?) };
        if errand.wait(async { Ok(writer.rehome(&rehoming).await?) }).await? {
            errand.commit(&writer, Action::Rehome(rehoming), None, publish).await?;
        } else {
            writer.client.batch_execute("rollback").await.map_err(Objection::from)?;
            publish.await?;
        }
        databases.keep(writer);
        Ok(())
    }

    /// The transaction's own schema change may have the sequence locked, and an errand would wait for that for ever. The
    /// home then waits for this transaction, as it might for any schema change.
    async fn rehome_in_transaction(&mut self, dense: Dense) -> Result<(), Failure> {
        self.transaction.pin_all(vec![Need::borrow(key(&self.served, dense.home, Some(dense.id)))]).await?;
        if self.is_still_at_home(dense) {
            let mut rehoming =
                self.transaction.wait(Self::plan_rehoming(self.life, &self.served, dense), None::<Instant>).await??;
            // The transaction may have restarted it.
            rehoming.next.take_if(|_| rehoming.to.is_some());
            // Under an attempt's savepoint, a rerun would undo it.
            if std::mem::take(&mut self.block.attempting) {
                self.conduit.server.call(&calls::RELEASE, Owner::Proxy);
            }
            self.conduit.server.call(&self.token.rehome(&rehoming), Owner::Proxy);
            self.block.rehomed.push(dense.oid);
        }
        Ok(())
    }
}
