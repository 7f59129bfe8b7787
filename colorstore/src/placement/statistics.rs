//! The heat of keys, prefixes and tenants, within a budget. Every region learns the same from the logs.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound::{Excluded, Included, Unbounded};

use super::forecast::Periods;
use super::heat::Heat;
use super::rules::Rules;
use crate::compact::Compact;
use crate::{Color, KeyRange, SPACE_BYTES, Usage};

/// About what one key takes, with its links and its place in the maps.
const KEY_BYTES: usize = 320;
/// The coldest of so many neighbours goes.
const EVICTION_SAMPLE: usize = 8;
/// A larger transaction says little about which rows belong together.
const LINKED_KEYS_MAX: usize = 16;
const CLIENTS_MAX: usize = 10_000;
/// Two transactions of a client count as being in turn within this time.
const TURN_MS_MAX: u64 = 10_000;

#[derive(Debug)]
pub struct Statistics {
    keys: BTreeMap<Compact, Heat>,
    keys_max: usize,
    hand: Compact,
    /// The last key that each client wrote, and when.
    clients: BTreeMap<(Color, u64), (Compact, u64)>,
    periods: Periods,
    expected: BTreeSet<(u64, Compact)>,
}

/// The tenant and the prefixes of a key, widest first. Keys do not say where their parts end, so this goes by their looks.
pub fn prefixes(key: &[u8], rules: Rules) -> Vec<Vec<u8>> {
    let parts = key.get(SPACE_BYTES..).unwrap_or_default();
    let text = parts.iter().position(|byte| *byte < b' ').filter(|end| *end > 0 && parts[*end] == 0);
    let widths = match (parts, text) {
        ([0x80, 0, ..] | [0x7f, 0xff, ..], _) => vec![8, 16],
        (_, Some(end)) => vec![end + 1],
        // Eight bytes tell one UUID or hash from all others. Sixteen in all are one UUID.
        _ => Vec::from_iter((parts.len() > 16).then_some(8)),
    };
    let prefixes =
        widths.into_iter().filter(|width| *width < parts.len()).map(|width| key[..SPACE_BYTES + width].into());
    rules.tenant(key).into_iter().chain(prefixes).collect()
}

impl Statistics {
    pub fn new(bytes_max: usize) -> Self {
        let (keys, clients, periods, expected) = Default::default();
        Self { keys, keys_max: bytes_max / KEY_BYTES, hand: [][..].into(), clients, periods, expected }
    }

    pub fn count(&self) -> usize {
        self.keys.len()
    }

    pub fn get(&self, key: &[u8]) -> Option<&Heat> {
        self.keys.get(key)
    }

    pub fn within<'a>(&'a self, range: &'a KeyRange) -> impl Iterator<Item = (&'a [u8], &'a Heat)> {
        let keys = self.keys.range::<[u8], _>((Included(&range.start[..]), Unbounded));
        keys.map(|(key, heat)| (&**key, heat)).take_while(|(key, _)| **key < *range.end)
    }

    pub fn within_mut<'a>(&'a mut self, range: &'a KeyRange) -> impl Iterator<Item = &'a mut Heat> {
        let keys = self.keys.range_mut::<[u8], _>((Included(&range.start[..]), Unbounded));
        keys.take_while(|(key, _)| ***key < *range.end).map(|(_, heat)| heat)
    }

    pub fn learn(&mut self, region: Color, usage: &Usage, rules: Rules) {
        let prefixes: BTreeSet<_> = usage.keys.iter().flat_map(|key| prefixes(key, rules)).collect();
        prefixes.iter().chain(&usage.keys).for_each(|key| self.write(key, region, usage.at));
        if let (Some(first), Some(last), true) =
            (usage.keys.first(), usage.keys.last(), usage.keys.len() <= LINKED_KEYS_MAX)
        {
            usage.keys.windows(2).for_each(|pair| self.link(&pair[0], &pair[1], true));
            if self.clients.len() >= CLIENTS_MAX {
                self.clients.clear();
            }
            let before = self.clients.insert((region, usage.client), (last[..].into(), usage.at));
            let is_in_turn = |(key, at): &(Compact, u64)| {
                usage.at.abs_diff(*at) < TURN_MS_MAX && usage.keys.iter().all(|it| **it != **key)
            };
            before.filter(is_in_turn).into_iter().for_each(|(key, _)| self.link(&key, first, false));
        }
        while self.keys.len() > self.keys_max {
            self.evict();
        }
    }

    fn write(&mut self, key: &[u8], region: Color, at: u64) {
        let heat = self.keys.entry(key.into()).or_default();
        let Some(began) = heat.write(region, at) else { return };
        let shifts = heat.shifts.get_or_insert_default();
        let before = shifts.next;
        if shifts.note(began, region, &mut self.periods) {
            if let Some((at, _)) = before {
                self.expected.remove(&(at, key.into()));
            }
            self.expected.extend(shifts.next.map(|(at, _)| (at, key.into())));
        }
    }

    fn link(&mut self, one: &[u8], other: &[u8], in_transaction: bool) {
        for (from, to) in [(one, other), (other, one)] {
            self.keys.get_mut(from).into_iter().for_each(|heat| heat.link(to, in_transaction));
        }
    }

    fn evict(&mut self) {
        let ahead = self.keys.range::<[u8], _>((Excluded(&*self.hand), Unbounded));
        let sample: Vec<_> = ahead.chain(&self.keys).take(EVICTION_SAMPLE).collect();
        let (Some((last, _)), Some((coldest, _))) =
            (sample.last(), sample.iter().min_by_key(|(_, heat)| heat.written_at))
        else {
            return;
        };
        let coldest = (*coldest).clone();
        self.hand = (*last).clone();
        if let Some((at, _)) = self.keys.remove(&coldest).and_then(|heat| heat.shifts?.next) {
            self.expected.remove(&(at, coldest));
        }
    }

    /// The next key, prefix or tenant whose use is expected to have shifted by now, with the moment and the region.
    pub fn next_shift(&mut self, now: u64) -> Option<(Compact, u64, Color)> {
        self.expected.first().filter(|(at, _)| *at <= now)?;
        let (_, key) = self.expected.pop_first()?;
        let (at, region) = self.keys.get_mut(&key)?.shifts.as_mut()?.next.take()?;
        Some((key, at, region))
    }
}
