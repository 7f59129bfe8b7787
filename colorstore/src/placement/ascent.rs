//! Notices keys that count up, and asks for twice as many of the next ones each time.

use std::collections::BTreeMap;

use crate::{Color, KeyRange, Lane, SPACE_BYTES, STRIDE};

const ASCENTS_MAX: usize = 1024;
/// So many keys in a row begin an ascent.
const STEPS_MIN: u32 = 3;
const FIRST_EXTENT: u64 = 16;
const DOUBLINGS_MAX: u32 = 12;

#[derive(Debug, Default)]
struct Ascent {
    last: u64,
    /// The greatest number that would continue it.
    reach: u64,
    steps: u32,
}

/// By all of a key but its last eight bytes.
#[derive(Debug, Default)]
pub struct Ascents(BTreeMap<Vec<u8>, Ascent>);

impl Ascents {
    /// For a key that this region needs and lacks, and that nobody is known to have written.
    pub fn extent(&mut self, key: &[u8], me: Color) -> Option<KeyRange> {
        let (head, number) = key.split_last_chunk().filter(|(head, _)| head.len() >= SPACE_BYTES)?;
        if self.0.len() >= ASCENTS_MAX {
            self.0.clear();
        }
        let (number, ascent) = (u64::from_be_bytes(*number), self.0.entry(head.into()).or_default());
        let step = if key[0] == Lane::Plain.byte() { 1 } else { STRIDE as u64 };
        // Its own generated ids jump, as they follow the other regions'.
        let goes_on = number > ascent.last && (number <= ascent.reach || key[0] == Lane::Stripe(me).byte());
        let steps = if goes_on { ascent.steps.saturating_add(1) } else { 1 };
        let extent =
            steps.checked_sub(STEPS_MIN).map_or(0, |doublings| (step * FIRST_EXTENT) << doublings.min(DOUBLINGS_MAX));
        let end = number.checked_add(extent)?;
        *ascent = Ascent { last: number, reach: end.saturating_add(step + extent / 2), steps };
        (extent > 0).then(|| KeyRange { start: key.into(), end: [head, &end.to_be_bytes()].concat() })
    }
}
