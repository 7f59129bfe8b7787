//! Gathers a statement's needs, without duplicates and in bounded space.

use std::collections::BTreeMap;

use crate::sparse::Run;
use crate::{KeyRange, Need};

/// More keys of one key space become one need, which is borrowed.
const KEYS_MAX: usize = 1024;
/// For all key spaces together, which is under 4 MB. Past this, their needs also take the narrowest gaps between their keys.
const RUNS_MAX: usize = 120_000;

#[derive(Clone, Debug, Default)]
pub struct NeedSet {
    spaces: BTreeMap<Vec<u8>, Space>,
}

#[derive(Clone, Debug, Default)]
struct Space {
    keys: BTreeMap<KeyRange, Need>,
    /// In no order.
    runs: Vec<Run>,
    /// From the least to the greatest of their keys, which may be alike beyond their places.
    span: Option<KeyRange>,
    /// Some of the runs are not merely shared.
    changes: bool,
}

/// Sorts them, and joins those that touch or are nearest.
fn tidy(runs: &mut Vec<Run>, most: usize) {
    let join = |runs: &mut Vec<Run>, joins: &mut dyn FnMut(u128) -> bool| {
        runs.dedup_by(|next, run| {
            let is_joined = joins(next.0.saturating_sub(run.1));
            run.1 = if is_joined { run.1.max(next.1) } else { run.1 };
            is_joined
        });
    };
    runs.sort();
    join(runs, &mut |gap| gap <= 1);
    if let Some(excess) = runs.len().checked_sub(most).filter(|excess| *excess > 0) {
        let mut gaps = Vec::from_iter(runs.windows(2).map(|pair| pair[1].0 - pair[0].1));
        let (narrower, &mut widest, _) = gaps.select_nth_unstable(excess - 1);
        let mut ties = excess - narrower.iter().filter(|gap| **gap < widest).count();
        join(runs, &mut |gap| gap < widest || gap == widest && ties.checked_sub(1).map(|left| ties = left).is_some());
    }
}

impl Space {
    fn add_runs(&mut self, need: &Need) {
        self.changes |= !need.shared;
        let span = self.span.get_or_insert_with(|| need.range.clone());
        if need.range.start < span.start {
            span.start.clone_from(&need.range.start);
        }
        if need.range.end > span.end {
            span.end.clone_from(&need.range.end);
        }
        for (first, last) in need.runs() {
            match self.runs.last_mut() {
                Some(run) if (run.0..=run.1.saturating_add(1)).contains(&first) => run.1 = run.1.max(last),
                _ => self.runs.push((first, last)),
            }
        }
        if self.runs.len() >= 2 * RUNS_MAX {
            tidy(&mut self.runs, RUNS_MAX);
        }
    }

    fn crowd(&self, name: &[u8], runs_max: usize) -> Option<Need> {
        let (span, mut runs) = (self.span.as_ref()?, self.runs.clone());
        tidy(&mut runs, runs_max);
        let need = if runs.len() == 1 { Need::own(span.clone()) } else { Need::of_runs(name, &runs) };
        Some(Need { borrow: self.changes, shared: !self.changes, ..need })
    }

    fn insert(&mut self, need: Need) {
        let is_crowded = !self.runs.is_empty() || self.keys.len() >= KEYS_MAX || need.is_sparse();
        if !(is_crowded && need.is_in_one_space()) {
            self.keys.entry(need.range.clone()).and_modify(|known| known.shared &= need.shared).or_insert(need);
            return;
        }
        if self.runs.is_empty() {
            let keys = Vec::from_iter(self.keys.extract_if(.., |_, key| key.is_in_one_space()));
            keys.iter().for_each(|(_, key)| self.add_runs(key));
        }
        self.add_runs(&need);
    }
}

impl NeedSet {
    /// Keys of one key space as one need, however few they are.
    pub fn sparse(keys: &[KeyRange]) -> Option<Need> {
        let (mut space, name) = (Space::default(), Need::own(keys.first()?.clone()).space().to_vec());
        keys.iter().for_each(|key| space.add_runs(&Need::own(key.clone())));
        space.crowd(&name, RUNS_MAX)
    }

    pub fn insert(&mut self, need: Need) {
        match self.spaces.get_mut(need.space()) {
            Some(space) => space.insert(need),
            None => self.spaces.entry(need.space().to_vec()).or_default().insert(need),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.spaces.is_empty()
    }

    pub fn to_vec(&self) -> Vec<Need> {
        let (mut needs, all_runs) =
            (Vec::new(), self.spaces.values().map(|space| space.runs.len()).sum::<usize>().max(1));
        for (name, space) in &self.spaces {
            needs.extend(space.keys.values().cloned());
            needs.extend(space.crowd(name, (RUNS_MAX * space.runs.len() / all_runs).max(1)));
        }
        needs
    }
}

impl Extend<Need> for NeedSet {
    fn extend<I: IntoIterator<Item = Need>>(&mut self, needs: I) {
        needs.into_iter().for_each(|need| self.insert(need));
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};

    use super::*;
    use crate::Lane;

    fn key(space: u8, values: &[u8]) -> KeyRange {
        Lane::Plain.range(&[&[space; 12], values].concat())
    }

    fn gather(keys: impl IntoIterator<Item = KeyRange>) -> Vec<Need> {
        let mut set = NeedSet::default();
        set.extend(keys.into_iter().map(Need::own));
        set.to_vec()
    }

    #[test]
    fn many_neighbours_become_one_borrowed_range() {
        let row = |space, id: u32| key(space, &id.to_be_bytes());
        let needs = gather((10..5000).rev().chain([10]).map(|id| row(1, id)).chain([row(2, 7), row(2, 7)]));
        let span = KeyRange { start: row(1, 10).start, end: row(1, 4999).end };
        assert_eq!(needs, [Need::borrow(span), Need::own(row(2, 7))]);
    }

    #[test]
    fn scattered_keys_stand_for_no_other() {
        let row = |id: u32| key(1, &id.to_be_bytes());
        let [need] = &gather((0..30_000).step_by(3).map(row))[..] else { panic!() };
        for id in 0..30_010 {
            let is_picked = id % 3 == 0 && id < 30_000;
            assert_eq!(
                (need.touches(&row(id)), Need::own(row(id)).is_within(&[need], |_| false)),
                (is_picked, is_picked)
            );
        }
    }

    #[test]
    fn keys_that_are_alike_for_long_take_no_more_than_their_span() {
        let row = |id: u32| key(1, &[&[9; 16][..], &id.to_be_bytes()].concat());
        let span = KeyRange { start: row(10).start, end: row(4998).end };
        assert_eq!(gather((10..5000).step_by(2).map(row)), [Need::borrow(span)]);
    }

    #[test]
    fn several_pins_cover_a_need_together() {
        let row = |id: u32| key(1, &id.to_be_bytes());
        let third = |first| gather((first..9000).step_by(3).filter(|id| *id != 77).map(row)).remove(0);
        let (thirds, all) = ([0, 1, 2].map(third), gather((0..9000).map(row)).remove(0));
        assert!(all.is_within(&thirds.each_ref(), |gap| *gap == row(77)));
        assert!(!all.is_within(&thirds.each_ref(), |_| false));
        assert!(!all.is_within(&thirds.each_ref()[..2], |gap| *gap == row(77)));
    }

    /// Pins rest on both: a handover must see each key, and no key may count as pinned that a handover would not see.
    #[test]
    fn no_key_is_missed_whatever_its_length() {
        let mut dice = rand::rngs::StdRng::seed_from_u64(1);
        let mut any = || {
            let length = dice.random_range(6..20);
            key(1, &Vec::from_iter((0..length).map(|_| [0, 0, 1, 0xfe, 0xff][dice.random_range(0..5)])))
        };
        let keys = Vec::from_iter((0..3000).map(|_| any()));
        let [need] = &gather(keys.clone())[..] else { panic!() };
        let is_had = |key: &KeyRange| Need::own(key.clone()).is_within(&[need], |_| false);
        assert!(need.is_sparse() && keys.iter().all(|key| need.touches(key) && is_had(key)));
        let others = Vec::from_iter((0..20_000).map(|_| any()));
        assert!(others.iter().all(|key| need.touches(key) || !is_had(key)));
        assert!(others.iter().filter(|key| !need.touches(key)).count() > 5000);
    }

    #[test]
    fn past_its_limit_it_takes_the_narrowest_gaps() {
        let row = |id: u32| key(1, &id.to_be_bytes());
        let ids = || (0..3 * RUNS_MAX as u32).map(|n| 2 * n + n / 1000 * 100);
        let [need] = &gather(ids().map(row))[..] else { panic!() };
        assert!(need.runs().count() <= RUNS_MAX && ids().all(|id| need.touches(&row(id))));
        assert!(!need.touches(&row(2050)));
    }
}
