//! What a fresh read waits for.

use crate::group::Group;
use crate::{Position, Time};

/// Opens when everything acknowledged before it began is applied. See [`crate::Node::is_open`].
#[derive(Debug)]
pub struct Barrier {
    began: Time,
    targets: Vec<Option<Position>>,
}

impl Barrier {
    pub fn new(began: Time) -> Self {
        Self { began, targets: Vec::new() }
    }

    pub(crate) fn poll(&mut self, groups: &mut [Group], applied: &[u64], now: Time) -> bool {
        self.targets.resize(groups.len(), None);
        let mut open = true;
        for ((target, group), applied) in self.targets.iter_mut().zip(groups).zip(applied) {
            // A new leader may drop the entries that an older target counted on.
            if target.is_none_or(|target| target.index > *applied && target.term != group.term()) {
                *target = group.read_position(self.began, now);
            }
            open &= target.is_some_and(|target| target.index <= *applied);
        }
        open
    }
}
