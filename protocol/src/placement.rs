//! Feeds placement what only the region knows.

use colorstore::{Recoloring, Report};
use consensus::{COLORS, Time, Vector};

use crate::{Core, Entry};

const REPORT_GAP: Time = Time::from_millis(500);

#[derive(Default)]
pub(crate) struct Pace {
    next_report: Time,
    /// What was committed at some moment, until that is applied.
    sample: Option<(Time, Vector)>,
    lag: Time,
}

impl Pace {
    pub fn is_timing(&self) -> bool {
        self.sample.is_some()
    }
}

impl Core {
    /// The caller pins the key that orders such entries. Gives nothing unless this region leads its color.
    pub fn propose_rules(&mut self, rules: Vec<Recoloring>, now: Time) -> Option<consensus::Position> {
        self.propose(self.me, &mut Entry { recolorings: rules, ..Entry::default() }, None, now)
    }

    /// How long committed entries have lately waited to be applied.
    pub fn apply_lag(&self) -> Time {
        self.pace.lag
    }

    pub(crate) fn inform_placement(&mut self, now: Time) {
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
            self.pace.next_report = now + if self.dozes(now) { 2 * REPORT_GAP } else { REPORT_GAP };
            let round_trips =
                (0..COLORS).map(|to| self.node.round_trip(to).map_or(0, |it| it.as_millis() as u32 + 1)).collect();
            self.store.report(Report { round_trips, lag: self.pace.lag.as_millis() as u32 }, now);
        }
    }
}
