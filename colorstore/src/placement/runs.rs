//! Follows generated ids. While one region alone inserts into a table, its ids count up through every stripe, so it asks
//! for the next ones of all. A region that is given an id of its own stripe takes the rest of that stripe back.

use std::collections::BTreeMap;

use crate::{Color, KeyRange, Lane, SPACE_BYTES, STRIDE};

const RUNS_MAX: usize = 1024;
/// Where others write the table too, so many ids in a row begin a run.
const STEPS_MIN: u32 = 3;
/// An extent is as long as the ids before it, within these bounds.
const EXTENT_MIN: u64 = 1024;
const EXTENT_MAX: u64 = 1 << 20;
/// How keys write the number zero.
const ZERO: u64 = 1 << 63;

#[derive(Debug, Default)]
struct Run {
    last: u64,
    /// The greatest id that would continue it.
    reach: u64,
    steps: u32,
}

/// By table and index.
#[derive(Debug, Default)]
pub struct Runs(BTreeMap<Vec<u8>, Run>);

impl Runs {
    /// What should come along with the key of a new row, which this region lacks.
    pub fn extents(&mut self, key: &[u8], me: Color, is_alone: bool) -> Vec<KeyRange> {
        let Some((&[stripe, ref space @ ..], rest)) = key.split_at_checked(SPACE_BYTES) else { return Vec::new() };
        let Some(id) = rest.first_chunk().map(|id| u64::from_be_bytes(*id)).filter(|_| usize::from(stripe) < STRIDE)
        else {
            return Vec::new();
        };
        let at = |stripe, id: u64| Lane::Stripe(stripe).range(&[space, &id.to_be_bytes()].concat()).start;
        if usize::from(stripe) == me {
            return vec![KeyRange { start: at(me, id), end: Lane::Stripe(me).range(space).end }];
        }
        if self.0.len() >= RUNS_MAX {
            self.0.clear();
        }
        let run = self.0.entry(space.into()).or_default();
        let steps = if id > run.last && id <= run.reach { run.steps.saturating_add(1) } else { 1 };
        let extent =
            if is_alone || steps >= STEPS_MIN { id.saturating_sub(ZERO).clamp(EXTENT_MIN, EXTENT_MAX) } else { 0 };
        let end = id.saturating_add(extent);
        // The next id may be of its own stripe, and then is not asked for.
        *run = Run { last: id, reach: end.saturating_add(2), steps };
        (0..STRIDE)
            .filter(|_| id < end)
            .map(|stripe| KeyRange { start: at(stripe, id), end: at(stripe, end) })
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(stripe: Color, id: u64) -> Vec<u8> {
        Lane::Stripe(stripe).range(&[&[7; 12][..], &(ZERO + id).to_be_bytes()].concat()).start
    }

    #[test]
    fn a_sole_inserter_gets_every_stripe_and_another_takes_its_own_back() {
        let all = |from, to| Vec::from_iter((0..STRIDE).map(|it| KeyRange { start: key(it, from), end: key(it, to) }));
        let mut runs = Runs::default();
        assert_eq!(runs.extents(&key(1, 2), 0, true), all(2, 1026));
        assert_eq!(runs.extents(&key(1, 1027), 0, false), []);
        assert_eq!(runs.extents(&key(2, 1028), 0, false), all(1028, 2056));
        let rest = KeyRange { start: key(1, 1032), end: Lane::Stripe(1).range(&[7; 12]).end };
        assert_eq!(Runs::default().extents(&key(1, 1032), 1, false), [rest]);
    }

    #[test]
    fn ids_that_skip_or_are_not_striped_begin_no_run() {
        let mut runs = Runs::default();
        assert!((0..9).all(|step| runs.extents(&key(1, 2 + 5 * step), 0, false).is_empty()));
        assert_eq!(runs.extents(&Lane::Plain.range(&[7; 20]).start, 0, true), []);
    }
}
