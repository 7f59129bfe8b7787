//! A value for every key, stored as boundaries: a key has the value of the greatest boundary at or before it.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included, Unbounded};

use crate::compact::Compact;
use crate::{KeyRange, Need};

/// Keys before the first boundary have the default value, and no boundary repeats the value before it.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct IntervalMap<V> {
    boundaries: BTreeMap<Compact, V>,
    before_all: V,
}

impl<V: Clone + Default + PartialEq> IntervalMap<V> {
    pub fn len(&self) -> usize {
        self.boundaries.len()
    }

    pub fn is_empty(&self) -> bool {
        self.boundaries.is_empty()
    }

    pub fn get(&self, key: &[u8]) -> &V {
        self.boundaries.range::<[u8], _>((Unbounded, Included(key))).next_back().map_or(&self.before_all, |it| it.1)
    }

    pub fn boundaries(&self) -> impl Iterator<Item = (&[u8], &V)> {
        self.boundaries.iter().map(|(key, value)| (&**key, value))
    }

    /// The boundaries that an update of `range` may change.
    pub fn boundaries_at(&self, range: &KeyRange) -> impl Iterator<Item = (&[u8], &V)> {
        let bounds = (Included(&range.start[..]), Included(range.end.as_slice().max(&range.start)));
        self.boundaries.range::<[u8], _>(bounds).map(|(key, value)| (&**key, value))
    }

    pub fn set_boundary(&mut self, key: &[u8], value: Option<V>) {
        match value {
            Some(value) => self.boundaries.insert(key.into(), value),
            None => self.boundaries.remove(key),
        };
    }

    /// Where each stretch of one value begins within `range`.
    fn starts<'a>(&'a self, range: &'a KeyRange) -> impl Iterator<Item = (&'a [u8], &'a V)> {
        let stretches = (range.start < range.end).then(|| {
            // Nearly always there is one stretch, and one search finds it.
            let last = self.boundaries.range::<[u8], _>((Unbounded, Excluded(&range.end[..]))).next_back();
            let inner = last
                .filter(|(key, _)| ***key > *range.start)
                .map(|_| self.boundaries.range::<[u8], _>((Excluded(&range.start[..]), Excluded(&range.end[..]))));
            let first = if inner.is_some() { self.get(&range.start) } else { last.map_or(&self.before_all, |it| it.1) };
            [(&range.start[..], first)]
                .into_iter()
                .chain(inner.into_iter().flatten().map(|(key, value)| (&**key, value)))
        });
        stretches.into_iter().flatten()
    }

    pub fn values<'a>(&'a self, range: &'a KeyRange) -> impl Iterator<Item = &'a V> {
        self.starts(range).map(|(_, value)| value)
    }

    /// The values at a need's keys, which are not all of its range if it is sparse.
    pub fn touched<'a>(&'a self, need: &'a Need) -> impl Iterator<Item = &'a V> {
        let mut starts = self.starts(&need.range).peekable();
        std::iter::from_fn(move || {
            loop {
                let (start, value) = starts.next()?;
                if !need.is_sparse() || need.picks_from(start, starts.peek().map_or(&need.range.end, |next| next.0)) {
                    return Some(value);
                }
            }
        })
    }

    /// The start of `range`, with at most this many stretches.
    pub fn clip(&self, range: &KeyRange, stretches: usize) -> KeyRange {
        let end = self.starts(range).nth(stretches).map_or(&range.end[..], |(key, _)| key);
        KeyRange { start: range.start.clone(), end: end.into() }
    }

    /// `range`, cut wherever the value changes.
    pub fn pieces(&self, range: &KeyRange) -> Vec<(KeyRange, V)> {
        let ends = self.starts(range).skip(1).map(|(key, _)| key).chain([&range.end[..]]);
        let piece = |((start, value), end): ((&[u8], &V), &[u8])| {
            (KeyRange { start: start.into(), end: end.into() }, value.clone())
        };
        self.starts(range).zip(ends).map(piece).collect()
    }

    pub fn update(&mut self, range: &KeyRange, mut change: impl FnMut(&mut V)) {
        let (start, end) = (&range.start[..], &range.end[..]);
        if start >= end || self.update_stretch(start, end, &mut change) {
            return;
        }
        for key in [end, start] {
            if !self.boundaries.contains_key(key) {
                self.boundaries.insert(key.into(), self.get(key).clone());
            }
        }
        self.boundaries.range_mut::<[u8], _>((Included(start), Excluded(end))).for_each(|(_, value)| change(value));

        let before = self.boundaries.range::<[u8], _>((Unbounded, Excluded(start))).next_back();
        let mut previous = before.map_or(&self.before_all, |it| it.1);
        let repeats = self.boundaries_at(range).filter(|(_, value)| std::mem::replace(&mut previous, value) == *value);
        for key in repeats.map(|(key, _)| key.to_vec()).collect::<Vec<_>>() {
            self.boundaries.remove(&key[..]);
        }
    }

    /// The usual case of an update, with few searches. Does nothing, and says so, if a boundary lies inside.
    fn update_stretch(&mut self, start: &[u8], end: &[u8], change: &mut impl FnMut(&mut V)) -> bool {
        let mut backwards = self.boundaries.range_mut::<[u8], _>((Unbounded, Included(end))).rev().peekable();
        let at_end = backwards.next_if(|(key, _)| ***key == *end).map(|(_, value)| &*value);
        if backwards.peek().is_some_and(|(key, _)| ***key > *start) {
            return false;
        }
        let at_start = backwards.next_if(|(key, _)| ***key == *start).map(|(_, value)| value);
        let (before, mut new_start) = (backwards.next().map_or(&self.before_all, |it| &*it.1), None);
        let value = at_start.unwrap_or_else(|| new_start.insert(before.clone()));
        let new_end = at_end.is_none().then(|| value.clone());
        change(value);
        let repeats = [value == before, Some(&*value) == at_end.or(new_end.as_ref())];
        for ((key, new), repeats) in [(start, new_start), (end, new_end)].into_iter().zip(repeats) {
            if new.is_some() != repeats {
                self.set_boundary(key, new);
            }
        }
        true
    }

    pub fn assign(&mut self, range: &KeyRange, value: V) {
        self.update(range, |old| old.clone_from(&value));
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn agrees_with_an_array_and_keeps_no_needless_boundary() {
        let mut dice = rand::rngs::StdRng::seed_from_u64(1);
        let (mut map, mut array) = (IntervalMap::<u8>::default(), [0u8; 33]);
        for _ in 0..3000 {
            let (start, end, value) = (dice.random_range(0..32u8), dice.random_range(0..32u8), dice.random_range(0..3));
            let range = KeyRange { start: vec![start], end: vec![end] };
            let spread = |(piece, value): (KeyRange, u8)| (piece.start[0]..piece.end[0]).map(move |_| value);
            let seen: Vec<u8> = map.pieces(&range).into_iter().flat_map(spread).collect();
            assert_eq!(seen, (start..end).map(|key| array[key as usize]).collect::<Vec<_>>());

            map.assign(&range, value);
            (start..end).for_each(|key| array[key as usize] = value);
            assert!((0..33u8).all(|key| *map.get(&[key]) == array[key as usize]));
            assert_eq!(map.len(), usize::from(array[0] != 0) + array.windows(2).filter(|it| it[0] != it[1]).count());
        }
    }
}
