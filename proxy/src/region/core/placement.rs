//! Feeds placement what only the region knows, and turns what a statement can see into what it must wait for.

use colorstore::{Recoloring, Report, Sight};
use consensus::{Barrier, COLORS, Time, Vector};

use super::{Core, Freshness};
use crate::region::entry::Entry;

const REPORT_GAP: Time = Time::from_millis(500);

#[derive(Default)]
pub(super) struct Pace {
    next_report: Time,
    /// What was committed at some moment, until that is applied.
    sample: Option<(Time, Vector)>,
    lag: Time,
}

impl Core {
    /// Whether its read leases follow what its statements can see.
    pub fn narrows_leases(&self) -> bool {
        self.store.policy().leases && self.node.is_far()
    }

    /// Whether a read of all tables would now wait for entries that another read might skip.
    pub fn has_backlog(&self) -> bool {
        let lacks = |applied: &Vector| (0..COLORS).any(|it| it != self.me && applied[it] < self.node.last_index(it));
        self.store.policy().leases && self.applied().is_some_and(lacks)
    }

    /// For a read that takes the database as it is, but for `after`. It never sees less than an earlier one did.
    pub fn local_freshness(&self, after: Option<&Vector>) -> Freshness {
        let part = |vector: Option<&Vector>, color: usize| vector.and_then(|it| it.get(color)).copied().unwrap_or(0);
        let shown = Some(&self.shown).filter(|_| !self.is_stuck);
        Freshness::Position((0..COLORS).map(|color| part(after, color).max(part(shown, color))).collect())
    }

    pub fn freshness(&mut self, sight: &Sight, now: Time) -> Freshness {
        // The database has the newest version of a row that is here, and under the leader lease it is nowhere else.
        let is_here = |row| self.store.owns(row) && self.node.leading(self.me, now).is_some();
        let tables = match sight {
            Sight::All => None,
            Sight::Tables { rows: Some(rows), .. } if rows.iter().all(is_here) => Some(&[][..]),
            Sight::Tables { tables, .. } => Some(&tables[..]),
        };
        if self.narrows_leases() && self.interest.note(tables, now) {
            self.node.set_scope(self.interest.scope(now).as_deref());
        }
        Freshness::Acknowledged(Barrier::new(now, tables))
    }

    /// The caller pins the key that orders such entries. Gives nothing unless this region leads its color.
    pub fn propose_rules(&mut self, rules: Vec<Recoloring>, now: Time) -> Option<consensus::Position> {
        self.propose(self.me, &mut Entry { recolorings: rules, ..Entry::default() }, None, now)
    }

    /// How long committed entries have lately waited to be applied.
    pub fn apply_lag(&self) -> Time {
        self.pace.lag
    }

    pub(super) fn inform_placement(&mut self, now: Time) {
        let scope = self.interest.scope(now).filter(|_| self.store.policy().leases);
        self.node.set_scope(scope.as_deref());

        let (since, committed) = self
            .pace
            .sample
            .take()
            .unwrap_or_else(|| (now, (0..COLORS).map(|color| self.node.committed(color)).collect()));
        if self
            .applied()
            .is_some_and(|applied| committed.iter().zip(applied).any(|(committed, applied)| applied < committed))
        {
            (self.pace.lag, self.pace.sample) = (self.pace.lag.max(now - since), Some((since, committed)));
        } else {
            self.pace.lag = (7 * self.pace.lag + (now - since)) / 8;
        }
        if now >= self.pace.next_report {
            self.pace.next_report = now + REPORT_GAP;
            let round_trips =
                (0..COLORS).map(|to| self.node.round_trip(to).map_or(0, |it| it.as_millis() as u32 + 1)).collect();
            self.store.report(Report { round_trips, lag: self.pace.lag.as_millis() as u32 }, now);
        }
    }
}
