//! The sequences from which a transaction with no entry has drawn. Its client may use those ids on any connection of
//! its pool, so the region's next entry tells the others how far these sequences have come.

use std::collections::BTreeMap;

use parking_lot::Mutex;

/// A sequence's oid, and the number of its latest draw.
pub type Draw = (u32, u64);

/// It has at most one place for each sequence.
#[derive(Default)]
pub struct Untold(Mutex<(BTreeMap<u32, u64>, u64)>);

impl Untold {
    pub fn add(&self, sequences: impl IntoIterator<Item = u32>) {
        for sequence in sequences {
            let (draws, count) = &mut *self.0.lock();
            *count += 1;
            draws.insert(sequence, *count);
        }
    }

    pub fn list(&self) -> Vec<Draw> {
        Vec::from_iter(self.0.lock().0.clone())
    }

    /// An entry has told of these. A later draw from the same sequence stays.
    pub fn remove(&self, told: &[Draw]) {
        if !told.is_empty() {
            self.0.lock().0.retain(|sequence, number| !told.contains(&(*sequence, *number)));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_draw_during_a_commit_is_left_for_the_next() {
        let untold = Untold::default();
        untold.add([7, 8]);
        let told = untold.list();
        untold.add([8]);
        untold.remove(&told);
        assert_eq!(untold.list(), [(8, 3)]);
    }
}
