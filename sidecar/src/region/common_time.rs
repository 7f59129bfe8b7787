//! A time of day that the regions share, for the expiry of keys: the median of their wall clocks. One wrong clock in
//! three has no effect.

use std::collections::VecDeque;

use consensus::{COLORS, Region};

/// A region keeps to its own clock while that is this near, since the others' are known less exactly.
const TOLERANCE_MS: i64 = 100;
/// A reading that was delayed is too early, so the latest of this many counts.
const READINGS_MAX: usize = 20;

/// Each clock is known by how many milliseconds it is ahead of this process's steady one.
#[derive(Default)]
pub struct CommonTime([VecDeque<i64>; COLORS]);

impl CommonTime {
    /// A region that is away keeps its last readings.
    pub fn hear(&mut self, region: Region, ahead: i64) {
        let readings = &mut self.0[region];
        readings.truncate(READINGS_MAX - 1);
        readings.push_front(ahead);
    }

    /// Of two in the middle, the earlier counts.
    pub fn ahead(&self, own: i64, others: impl Iterator<Item = Region>) -> i64 {
        let mut clocks = Vec::from_iter(others.filter_map(|region| self.0[region].iter().max().copied()).chain([own]));
        clocks.sort_unstable();
        let median = clocks[(clocks.len() - 1) / 2];
        if median.abs_diff(own) <= TOLERANCE_MS as u64 { own } else { median }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_wrong_clock_and_a_late_reading_change_nothing() {
        let mut time = CommonTime::default();
        assert_eq!(time.ahead(7, 1..3), 7);
        [(1, 1000), (1, -4000), (2, 1030)].into_iter().for_each(|(region, ahead)| time.hear(region, ahead));
        assert_eq!([9_000_000, -9_000_000, 1060].map(|own| time.ahead(own, 1..3)), [1030, 1000, 1060]);
        time.hear(2, 9_000_000);
        assert_eq!(time.ahead(1000, 1..3), 1000);
    }
}
