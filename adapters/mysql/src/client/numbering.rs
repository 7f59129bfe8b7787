//! Decides which AUTO_INCREMENT ids a statement gets, and clears the way for them.
//!
//! A session's increment is 1. At a dense table's home that is all. On a striped table, a statement that adds one row runs
//! with its region's stripe. One that adds several borrows a block of every stripe, ahead of the counters. The other
//! regions move their counters past such a block, so that nobody waits for an open transaction.

use std::ops::Range;

use colorstore::{Need, Patience, STRIDE};
use sidecar::engine::requirement::numbering_keys;
use sidecar::engine::{Features, region_key};
use sidecar::transaction::{Failure, Hold};

use super::session::Session;
use crate::calls;
use crate::ids::{Ids, Mode};
use crate::statement::{Count, Draws};

/// After so many refusals, a statement waits for its ids.
const TRIES_MAX: usize = 5;
/// Each other region may have drawn an id or two that it has not claimed yet.
const LEAD_MIN: i64 = 2 * STRIDE as i64;
const LEAD_MAX: i64 = 1 << 20;
/// Ids that are further ahead of the counter are in nobody's way yet.
const NEAR: i64 = 1000;

/// It must be kept until its statement has run.
#[derive(Default)]
pub struct Numbering {
    /// The start of a block.
    pub first: Option<i64>,
    /// Other regions draw from one of its tables too.
    pub is_shared: bool,
    /// While these last, their tables stay dense.
    _homes: Vec<Hold>,
}

fn longer(lead: i64, ids: &Ids) -> i64 {
    (lead * 4 + rand::random_range(LEAD_MIN..4 * LEAD_MIN)).min(LEAD_MAX).min(ids.limit / 16)
}

impl Session<'_> {
    fn stripe(&self) -> (u16, u16) {
        (STRIDE as u16, self.life.region.number as u16 + 1)
    }

    /// A release that knows no dense tables counts on the others to keep to their stripes.
    pub fn first_steps(&self) -> (u16, u16) {
        if self.life.region.features().contains(Features::MYSQL_3) { (1, 1) } else { self.stripe() }
    }

    /// Queues what gives the server's session the stripe, or the client's own settings again. Tells whether it did.
    pub fn set_striped(&mut self, is_wanted: bool) -> bool {
        let changes = std::mem::replace(&mut self.is_striped, is_wanted) != is_wanted;
        if changes {
            self.conduit.server.send(calls::set_steps(if is_wanted { self.stripe() } else { self.settings.steps }));
        }
        changes
    }

    pub async fn unstripe(&mut self) -> Result<(), Failure> {
        if self.set_striped(false) { self.conduit.server.answers(drop).await } else { Ok(()) }
    }

    /// Tells too whether the statement is to run with the stripe.
    pub async fn number(&mut self, draws: &Draws) -> Result<(Numbering, bool), Failure> {
        let (mut numbering, mut striped, is_plain) = (Numbering::default(), Vec::new(), self.settings.steps.0 == 1);
        let is_announced = || self.life.region.features().contains(Features::MYSQL_3);
        if draws.tables.is_empty() || !is_plain && self.settings.steps != self.stripe() || !is_announced() {
            return Ok((numbering, is_plain && (draws.is_open || !draws.tables.is_empty())));
        }
        // With no unique index to claim them in, only stripes keep ids apart.
        let lacks_keys = draws.tables.iter().any(|(table, _)| Ids::of(table).is_none());
        let drawn = draws.tables.iter().filter(|(_, count)| *count != Count::None);
        for (ids, count) in drawn.filter_map(|(table, count)| Some((Ids::of(table)?, *count))) {
            match self.stay_home(&ids, is_plain).await? {
                Some(hold) => numbering._homes.push(hold),
                None => striped.push((ids, count)),
            }
        }
        numbering.is_shared = !striped.is_empty();
        let takes_blocks = is_plain && !lacks_keys && draws.must_be_consecutive();
        // MySQL cannot take a first id back from a statement that failed. The next would get it, in whatever table.
        let can_name_first = self.life.database.version().is_mariadb();
        for (ids, count) in &striped {
            match (takes_blocks, count) {
                (false, _) => self.clear_stripe(ids).await?,
                (true, Count::Rows(rows)) if can_name_first => {
                    numbering.first = Box::pin(self.borrow_block(ids, Some(*rows))).await?;
                }
                (true, _) => drop(Box::pin(self.borrow_block(ids, None)).await?),
            }
        }
        Ok((numbering, is_plain && !takes_blocks && (lacks_keys || draws.is_open || !striped.is_empty())))
    }

    /// Nothing if the table is not dense here. Then it is dense nowhere.
    async fn stay_home(&mut self, ids: &Ids<'_>, may_be_home: bool) -> Result<Option<Hold>, Failure> {
        let (life, keys) = (self.life, numbering_keys(&ids.table.name.space()));
        let (region, needs) = (&life.region, keys.clone().map(Need::share));
        let (me, mode) = (region.number, || Mode::of(keys.each_ref().map(|key| region.color(&key.start))));
        if may_be_home && !ids.table.counter.0.lock().has_applied {
            // The keys outlast a table that is dropped or emptied, and its ids begin again.
            let is_free = mode() == Mode::Unused || !life.database.has_ids(ids, 1..ids.limit).await?;
            if is_free {
                let counter = life.database.counter(ids).await?;
                let rest = (0..STRIDE).map(|stripe| Need::own(ids.keys(stripe, counter..ids.limit)));
                Box::pin(self.transaction.fetch(rest.chain(needs.clone()).collect(), Patience::Refuse)).await?;
            }
            ids.table.counter.0.lock().has_applied = true;
        }
        match mode() {
            Mode::Dense(home) if home != me => {
                let need = needs[Mode::key_to_stripe(home, me)].clone();
                Box::pin(self.transaction.await_keys(vec![need])).await.map(|()| None)
            }
            Mode::Dense(_) if may_be_home => {
                if !region.leads_own_color() {
                    Box::pin(self.transaction.await_keys(vec![region_key(me)])).await?;
                }
                // If they are not free, another region is making it striped.
                Ok(Hold::if_free(region, &self.conduit.presence, &needs))
            }
            _ => Ok(None),
        }
    }

    /// The first ids from `from` on that are of this region's stripe and not here, and whether they are only lent.
    fn absent(&self, ids: &Ids, from: i64) -> Option<(Range<i64>, bool)> {
        let region = &self.life.region;
        let (keys, is_lent) = region.first_absent(&ids.keys(region.number, from..ids.limit))?;
        Some((ids.within(&keys), is_lent))
    }

    /// Sees to it that the next ids of this region's stripe are here.
    async fn clear_stripe(&mut self, ids: &Ids<'_>) -> Result<(), Failure> {
        let floor = ids.table.counter.0.lock().floor;
        match self.absent(ids, floor) {
            Some(_) => Box::pin(self.pass_absent(ids)).await,
            None => Ok(()),
        }
    }

    async fn pass_absent(&mut self, ids: &Ids<'_>) -> Result<(), Failure> {
        let (database, me) = (&self.life.database, self.life.region.number);
        let (mut lead, mut refusals) = (0, 0);
        for _ in 0..4 * TRIES_MAX {
            let counter = database.counter(ids).await?;
            let is_near = |(absent, _): &(Range<i64>, bool)| !absent.is_empty() && absent.start - counter < NEAR;
            let Some((absent, is_lent)) = self.absent(ids, counter).filter(is_near) else { break };
            let wanted = |from| vec![Need::own(ids.keys(me, from..absent.end))];
            let from = if is_lent { absent.end } else { absent.start.saturating_add(lead).min(absent.end) };
            if from < absent.end && !self.transaction.fetch(wanted(from), Patience::Refuse).await? {
                (lead, refusals) = (longer(lead, ids), refusals + 1);
                if refusals < TRIES_MAX {
                    continue;
                }
            } else if from == absent.start || database.raise_counter(ids, from).await? {
                lead = 0;
                continue;
            }
            // A loan is waited for, and all of it must come back.
            self.transaction.fetch(wanted(absent.start), Patience::Wait).await?;
            (lead, refusals) = (0, 0);
        }
        Ok(())
    }

    /// Gives the first of so many ids. If they cannot be counted or had, it takes all from the counter on, and gives none.
    async fn borrow_block(&mut self, ids: &Ids<'_>, rows: Option<i64>) -> Result<Option<i64>, Failure> {
        let (database, known) = (&self.life.database, &ids.table.counter.0);
        let all = |block: Range<i64>| (0..STRIDE).map(|it| Need::borrow(ids.keys(it, block.clone()))).collect();
        for _ in 0..TRIES_MAX {
            let mut counter = database.counter(ids).await?;
            while let Some((lent, true)) = self.absent(ids, counter).filter(|(it, _)| it.end < ids.limit) {
                counter = lent.end.max(counter + 1);
            }
            let block = {
                let mut known = known.lock();
                let start = counter.saturating_add(known.lead.max(LEAD_MIN)).max(known.blocks_end);
                known.blocks_end = start.saturating_add(rows.unwrap_or(0)).min(ids.limit);
                start..rows.map_or(ids.limit, |_| known.blocks_end)
            };
            // This region's other sessions must draw behind it too.
            if !database.raise_counter(ids, rows.map_or(block.start, |_| block.end)).await? {
                break;
            }
            let mark = self.transaction.mark();
            if self.transaction.fetch(all(block.clone()), Patience::Refuse).await?
                && (rows.is_none() || !database.has_ids(ids, block.clone()).await?)
            {
                let mut known = known.lock();
                known.lead -= known.lead.min(1 + known.lead / 8);
                return Ok(rows.map(|_| block.start));
            }
            self.transaction.unpin(mark);
            let mut known = known.lock();
            known.lead = longer(known.lead, ids).max(rows.unwrap_or(0));
        }
        let counter = database.counter(ids).await?;
        self.transaction.fetch(all(counter..ids.limit), Patience::Wait).await.map(|_| None)
    }
}
