//! The color of every key, and the edits that keep a side table equal to it.

use std::collections::BTreeMap;

use crate::interval::IntervalMap;
use crate::{Color, KeyRange, Lane, Need, Recoloring};

/// A boundary to store with this color, or to delete.
pub type LabelEdit = (Vec<u8>, Option<Color>);

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Labels(IntervalMap<u8>);

impl Labels {
    /// The labels of a new cluster: each region has its own lanes, and region 0 all else.
    pub fn initial(regions: usize) -> Self {
        let mut map = IntervalMap::default();
        for region in 0..regions {
            for lane in [Lane::Stripe(region), Lane::Share(region)] {
                map.assign(&lane.range(&[]), region as u8);
            }
        }
        Self(map)
    }

    pub fn boundaries(&self) -> impl Iterator<Item = (&[u8], Color)> {
        self.0.boundaries().map(|(key, color)| (key, Color::from(*color)))
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    pub fn color(&self, key: &[u8]) -> Color {
        Color::from(*self.0.get(key))
    }

    pub fn is_all(&self, range: &KeyRange, color: Color) -> bool {
        self.0.values(range).all(|it| Color::from(*it) == color)
    }

    pub fn has_all(&self, need: &Need, color: Color) -> bool {
        self.0.touched(need).all(|it| Color::from(*it) == color)
    }

    pub fn pieces(&self, range: &KeyRange) -> impl Iterator<Item = (KeyRange, Color)> + use<> {
        self.0.pieces(range).into_iter().map(|(piece, color)| (piece, Color::from(color)))
    }

    /// The start of `range`, with at most this many labels.
    pub fn clip(&self, range: &KeyRange, labels: usize) -> KeyRange {
        self.0.clip(range, labels)
    }

    pub fn recolor(&mut self, recoloring: &Recoloring) {
        self.0.assign(&recoloring.range, recoloring.color as u8);
    }

    pub fn edit(&mut self, (key, color): &LabelEdit) {
        self.0.set_boundary(key, color.map(|color| color as u8));
    }

    /// What these recolorings would change. The labels stay as they are, since they change only with the database.
    pub fn preview<'a>(&mut self, recolorings: impl IntoIterator<Item = &'a Recoloring>) -> Vec<LabelEdit> {
        let mut before: BTreeMap<Vec<u8>, Option<u8>> = BTreeMap::new();
        for recoloring in recolorings {
            for (key, color) in self.0.boundaries_at(&recoloring.range) {
                before.entry(key.into()).or_insert(Some(*color));
            }
            before.entry(recoloring.range.start.clone()).or_insert(None);
            before.entry(recoloring.range.end.clone()).or_insert(None);
            self.recolor(recoloring);
        }
        let mut edits = Vec::new();
        for (key, old) in before {
            let point = KeyRange { start: key.clone(), end: key };
            let new = self.0.boundaries_at(&point).next().map(|(_, color)| *color);
            self.0.set_boundary(&point.start, old);
            if new != old {
                edits.push((point.start, new.map(Color::from)));
            }
        }
        edits
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn a_table_kept_by_previews_equals_the_map() {
        let mut dice = rand::rngs::StdRng::seed_from_u64(2);
        let (mut labels, mut table) = (Labels::initial(3), Labels::initial(3));
        for _ in 0..500 {
            let mut any = || {
                let start = dice.random_range(0..20u8);
                let range = KeyRange { start: vec![start], end: vec![start + dice.random_range(1..5)] };
                Recoloring { range, color: dice.random_range(0..3), ..Recoloring::default() }
            };
            let batch = [any(), any(), any()];
            let edits = labels.preview(&batch);
            assert_eq!(labels, table);
            edits.iter().for_each(|edit| table.edit(edit));
            batch.iter().for_each(|recoloring| labels.recolor(recoloring));
            assert_eq!(labels, table);
        }
    }
}
