//! Many keys of one key space as one need. Its range changes hands in a few pieces, and yet only its own keys are pinned
//! or waited for. Without its picks it stands for the whole range, which is safe.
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

/// The keys whose places are in a run.
fn stretch(space: &[u8], (first, last): Run) -> KeyRange {
    let end = last.checked_add(1).map_or_else(|| KeyRange::prefix(space.into()).end, |end| first_key(space, end));
    KeyRange { start: first_key(space, first), end }
}

fn decode(run: &[u8; RUN_BYTES]) -> Run {
    let half = |from: usize| u128::from_be_bytes(std::array::from_fn(|at| run[from + at]));
    (half(0), half(PLACE_BYTES))
}

impl Need {
    /// These runs of a key space. They are sorted and apart, and there is at least one.
    pub(crate) fn of_runs(space: &[u8], runs: &[Run]) -> Self {
        let picks = runs.iter().flat_map(|(first, last)| [first.to_be_bytes(), last.to_be_bytes()]);
        let range = stretch(space, (runs[0].0, runs[runs.len() - 1].1));
        Self { picks: Vec::from_iter(picks).into_flattened().into(), ..Self::own(range) }
    }

    /// How many ranges it is worth, in the time that a walk of the queue takes.
    pub(crate) fn weight(&self) -> usize {
        1 + self.picks.len() / RUN_BYTES / 128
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

    /// Whether each of its keys is one of these sparse needs', or else in a stretch that `is_had` accepts.
    pub(crate) fn is_within(&self, others: &[&Self], is_had: impl Fn(&KeyRange) -> bool) -> bool {
        let (space, range) = (self.space(), &self.range);
        let others = Vec::from_iter(others.iter().filter(|other| other.space() == space));
        if others.is_empty() || !self.is_in_one_space() {
            return false;
        }
        let has_run = |(mut first, last): Run| {
            loop {
                let next = others.iter().filter_map(|other| other.run_from(first)).min().filter(|run| run.0 <= last);
                let gap_end = next.map_or(Some(last), |run| run.0.checked_sub(1)).filter(|end| first <= *end);
                let gap = gap_end.map(|end| stretch(space, (first, end)));
                let gap = gap.map(|it| KeyRange {
                    start: it.start.max(range.start.clone()),
                    end: it.end.min(range.end.clone()),
                });
                match next {
                    _ if gap.is_some_and(|gap| !is_had(&gap)) => return false,
                    Some((_, end)) if end < last => first = end + 1,
                    _ => return true,
                }
            }
        };
        self.is_sparse() && others.iter().any(|other| other.picks == self.picks) || self.runs().all(has_run)
    }
}
