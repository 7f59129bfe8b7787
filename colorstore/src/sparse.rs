//! Many keys of one key space as one need. Its range changes hands in a few pieces, and yet only its own keys are pinned
//! or waited for. A region that knows nothing of this takes it for the whole range, which is safe.
//!
//! A key has a place: the first 16 bytes of its values, padded with zeros. A sparse need stands for all keys whose places
//! are in one of its runs, so keys that are alike for longer go together.

use crate::{KeyRange, Need, SPACE_BYTES};

const PLACE_BYTES: usize = size_of::<u128>();
const RUN_BYTES: usize = 2 * PLACE_BYTES;

/// The first and the last of some places.
pub(crate) type Run = (u128, u128);

/// A greater key has no smaller place, outside the key space too.
fn place(space: &[u8], key: &[u8]) -> u128 {
    let Some(values) = key.strip_prefix(space) else { return if key < space { 0 } else { u128::MAX } };
    u128::from_be_bytes(std::array::from_fn(|at| values.get(at).copied().unwrap_or(0)))
}

/// Covers the places of all keys from `start` up to `end`.
fn run_of(space: &[u8], start: &[u8], end: &[u8]) -> Run {
    let begins_place = |values: &[u8]| values.len() <= PLACE_BYTES && values.last().is_some_and(|last| *last > 0);
    (place(space, start), place(space, end) - u128::from(end.strip_prefix(space).is_some_and(begins_place)))
}

fn first_key(space: &[u8], place: u128) -> Vec<u8> {
    [space, &place.to_be_bytes()[..PLACE_BYTES - place.trailing_zeros() as usize / 8]].concat()
}

fn decode(run: &[u8; RUN_BYTES]) -> Run {
    let half = |from: usize| u128::from_be_bytes(std::array::from_fn(|at| run[from + at]));
    (half(0), half(PLACE_BYTES))
}

impl Need {
    /// These runs of a key space. They are sorted and apart, and there is at least one.
    pub(crate) fn of_runs(space: &[u8], runs: &[Run]) -> Self {
        let (first, last) = (runs[0].0, runs[runs.len() - 1].1);
        let end = last.checked_add(1).map_or_else(|| KeyRange::prefix(space.into()).end, |end| first_key(space, end));
        let mut picks = Vec::new();
        for (first, last) in runs.iter().filter(|_| runs.len() > 1) {
            picks.extend(first.to_be_bytes());
            picks.extend(last.to_be_bytes());
        }
        Self { picks: picks.into(), ..Self::own(KeyRange { start: first_key(space, first), end }) }
    }

    pub fn is_sparse(&self) -> bool {
        !self.picks.is_empty()
    }

    /// Whether runs can stand for it.
    pub(crate) fn is_in_one_space(&self) -> bool {
        let KeyRange { start, end } = &self.range;
        let ends_inside = || end.starts_with(self.space()) || *end == KeyRange::prefix(self.space().into()).end;
        start.len() >= SPACE_BYTES && start < end && ends_inside()
    }

    pub(crate) fn runs(&self) -> impl Iterator<Item = Run> {
        let whole = (!self.is_sparse()).then(|| run_of(self.space(), &self.range.start, &self.range.end));
        self.picks.as_chunks().0.iter().map(decode).chain(whole)
    }

    /// The first of its runs that is not wholly before this place.
    fn run_from(&self, place: u128) -> Option<Run> {
        let runs = self.picks.as_chunks().0;
        runs.get(runs.partition_point(|run| decode(run).1 < place)).map(decode)
    }

    /// Whether it may have a key in this stretch, which overlaps its range.
    pub(crate) fn picks_from(&self, start: &[u8], end: &[u8]) -> bool {
        !self.is_sparse() || {
            let (first, last) = run_of(self.space(), start, end);
            self.run_from(first).is_some_and(|run| run.0 <= last)
        }
    }

    /// Whether it may have a key in this range.
    pub(crate) fn touches(&self, range: &KeyRange) -> bool {
        self.range.overlaps(range) && self.picks_from(&range.start, &range.end)
    }

    /// Whether the two may share a key. Two sparse ones that are interleaved count as if they did.
    pub(crate) fn meets(&self, other: &Self) -> bool {
        self.touches(&other.range) && other.touches(&self.range)
    }

    /// What is left of it without the keys of these sparse needs, or more than that.
    pub(crate) fn without(&self, others: &[&Self]) -> Option<Self> {
        let others = Vec::from_iter(others.iter().filter(|other| other.space() == self.space()));
        if others.is_empty() || !self.is_in_one_space() {
            return Some(self.clone());
        } else if self.is_sparse() && others.iter().any(|other| other.picks == self.picks) {
            return None;
        }
        let has =
            |other: &Self, (first, last): Run| other.run_from(first).is_some_and(|it| it.0 <= first && last <= it.1);
        let left = Vec::from_iter(self.runs().filter(|run| !others.iter().any(|other| has(other, *run))));
        (!left.is_empty()).then(|| if self.is_sparse() { Self::of_runs(self.space(), &left) } else { self.clone() })
    }
}
