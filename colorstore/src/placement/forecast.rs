//! Expects a key's use to shift again one period after it last did, once its shifts have kept a period.

use std::collections::VecDeque;

use crate::Color;

/// Enough for five regions in turn.
const SHIFTS_MAX: usize = 8;
/// So many periods must agree, each within this part of the newest.
const WITNESSES: usize = 3;
const TOLERANCE: u64 = 12;
const PERIODS_MAX: usize = 128;

/// When a key's use shifted, and where to.
#[derive(Clone, Debug, Default)]
pub struct Shifts {
    past: VecDeque<(u64, u8)>,
    pub next: Option<(u64, Color)>,
}

/// The newest periods of all keys. Together they tell a period more exactly than one key's own writes can.
#[derive(Debug, Default)]
pub struct Periods(VecDeque<u64>);

fn agree(period: u64, other: u64) -> bool {
    period.abs_diff(other) <= period / TOLERANCE
}

impl Periods {
    fn refine(&mut self, period: u64) -> u64 {
        self.0.truncate(PERIODS_MAX - 1);
        self.0.push_front(period);
        let alike = || self.0.iter().filter(|other| agree(period, **other));
        alike().sum::<u64>() / alike().count() as u64
    }
}

impl Shifts {
    /// Tells whether that changed what is expected.
    pub fn note(&mut self, at: u64, region: Color, periods: &mut Periods) -> bool {
        if self.past.front().is_some_and(|(_, last)| Color::from(*last) == region) {
            return false;
        }
        self.past.truncate(SHIFTS_MAX - 1);
        self.past.push_front((at, region as u8));
        self.next = self.foresee(periods);
        true
    }

    fn foresee(&self, periods: &mut Periods) -> Option<(u64, Color)> {
        let past = &self.past;
        let cycle = (1..past.len()).find(|back| past[*back].1 == past[0].1)?;
        let period = |back: usize| {
            let (later, earlier) = (past[back], past.get(back + cycle)?);
            later.0.checked_sub(earlier.0).filter(|_| later.1 == earlier.1)
        };
        let newest = period(0)?;
        (1..WITNESSES).try_for_each(|back| period(back).filter(|other| agree(newest, *other)).map(drop))?;
        let (at, region) = past[cycle - 1];
        Some((at.saturating_add(periods.refine(newest)), Color::from(region)))
    }
}
