//! Decides whether to evict, how much, and which keys. It does no I/O.

use std::collections::HashSet;

use super::budget::{Budget, Policy};
use crate::Key;

/// Of one entry. With more, whole ranges would be borrowed.
const VICTIMS_MAX: u64 = 1000;
const VICTIMS_NAME_BYTES_MAX: usize = 512 << 10;
/// A few keys are still chosen from a fair sample.
const SAMPLED_VICTIMS_MIN: u64 = 16;
const SAMPLED_MAX: u64 = 10_000;

/// An eviction takes round trips, so it begins before the limit is reached. These are hundredths of that.
const FLOOR: u64 = 95;
const OWN_KEYS_MARK: u64 = 96;
const ANY_KEYS_MARK: u64 = 98;
/// Keys are told apart by their use only when they may soon have to go.
const SHARING_MARK: u64 = 50;

/// A server's memory at one moment.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Gauge {
    pub budget: Budget,
    pub used: u64,
    /// Of all the clients' databases.
    pub keys: u64,
    /// For each database that has any, how many keys the policy lets go.
    pub eligible: Vec<(u32, u64)>,
    /// `maxmemory-samples`.
    pub samples: u64,
    /// Removed values are still being freed, and count as used.
    pub is_freeing: bool,
}

/// What a command that takes memory must do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Admission {
    Run,
    Wait,
    Fail,
}

/// One eviction.
#[derive(Clone, Debug, PartialEq)]
pub struct Plan {
    pub policy: Policy,
    /// Whether it takes other regions' keys too.
    pub borrows: bool,
    /// How many keys to look at in each database.
    pub draws: Vec<(u32, u64)>,
    bytes: u64,
    samples: u64,
    /// What was used above the floor.
    excess: u64,
}

#[derive(Clone, Debug)]
pub struct Candidate {
    pub key: Key,
    /// The lowest goes first.
    pub worth: i64,
    pub bytes: u64,
}

/// What counts against the limit, of all that is `used`. No eviction frees what snapshots have `kept`, or the `labels`,
/// which outlive their keys. A small cache would be emptied for them.
pub fn counted(used: u64, kept: u64, labels: u64, limit: u64) -> u64 {
    used.saturating_sub(kept).saturating_sub(labels.saturating_sub(limit / 4))
}

impl Gauge {
    /// What is used above so many hundredths of the limit.
    fn above(&self, mark: u64) -> u64 {
        self.used.saturating_sub((u128::from(self.budget.limit) * u128::from(mark) / 100) as u64)
    }

    /// Nothing if the policy does not evict.
    pub fn admission(&self) -> Option<Admission> {
        self.budget.evicts().map(|_| match self.above(100) {
            0 => Admission::Run,
            _ if self.eligible.is_empty() => Admission::Fail,
            _ => Admission::Wait,
        })
    }

    pub fn shares_reads(&self) -> bool {
        self.budget.evicts().is_some_and(Policy::goes_by_use) && self.above(SHARING_MARK) > 0
    }

    /// Regions hold the same keys, so they are full together, and what all of them evict must add up to one excess. At
    /// first each chooses for the whole, and evicts those that it owns. If that is not enough, each takes a share.
    pub fn plan(&self, regions: u64) -> Option<Plan> {
        let policy = self.budget.evicts().filter(|_| self.above(OWN_KEYS_MARK) > 0 && !self.eligible.is_empty())?;
        let (excess, borrows) = (self.above(FLOOR), self.above(ANY_KEYS_MARK) > 0);
        let bytes = if borrows { excess.div_ceil(regions.max(1)) } else { excess };
        let samples = if policy.goes_by_use() { self.samples.max(1) } else { 1 };
        // Not all that is used is keys, so they are smaller than this.
        let key_bytes = (self.used / self.keys.max(1)).max(1);
        let victims = (bytes / key_bytes).saturating_mul(2).clamp(SAMPLED_VICTIMS_MIN, VICTIMS_MAX);
        let sampled = victims.saturating_mul(samples).min(SAMPLED_MAX);
        let all = self.eligible.iter().map(|(_, count)| count).sum::<u64>().max(1);
        let draw = |count: u64| match policy.order {
            // The nearest deadlines may all be in one database.
            super::Order::Ttl => sampled.min(count),
            _ => (sampled * count).div_ceil(all),
        };
        let draws = self.eligible.iter().map(|(database, count)| (*database, draw(*count))).collect();
        Some(Plan { policy, borrows, draws, bytes, samples, excess })
    }
}

impl Plan {
    /// The victims, first to go first. Among equals that is the sample's order.
    pub fn choose(&self, mut sample: Vec<Candidate>) -> Vec<Key> {
        let mut seen = HashSet::new();
        sample.retain(|candidate| seen.insert(candidate.key.clone()));
        sample.sort_by_key(|candidate| candidate.worth);
        // As on the server, each is the worst of so many.
        sample.truncate((sample.len() as u64).div_ceil(self.samples).min(VICTIMS_MAX) as usize);
        let (mut victims, mut freed, mut name_bytes) = (Vec::new(), 0, 0);
        for Candidate { key, bytes, .. } in sample {
            if freed >= self.bytes || name_bytes >= VICTIMS_NAME_BYTES_MAX {
                break;
            }
            (freed, name_bytes) = (freed + bytes, name_bytes + key.name.len());
            victims.push(key);
        }
        victims
    }

    /// How many of so many victims must still go. While their keys came, others may have evicted, or the budget changed.
    pub fn still_needed(&self, victims: usize, now: &Gauge) -> usize {
        let excess = if now.budget.evicts() == Some(self.policy) { now.above(FLOOR).min(self.excess) } else { 0 };
        (victims as u128 * u128::from(excess)).div_ceil(self.excess.max(1).into()) as usize
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// With a limit of a million bytes, in keys of a thousand.
    fn gauge(policy: &str, used: u64) -> Gauge {
        let (budget, keys) = (Budget::of(1_000_000, policy), used / 1000);
        Gauge { budget, used, keys, eligible: vec![(0, keys)], samples: 5, is_freeing: false }
    }

    fn sample(worths: impl IntoIterator<Item = i64>) -> Vec<Candidate> {
        let key = |worth: i64| Key { database: 0, name: worth.to_string().into() };
        worths.into_iter().map(|worth| Candidate { key: key(worth), worth, bytes: 1000 }).collect()
    }

    #[test]
    fn writes_wait_past_the_limit_and_fail_if_no_key_may_go() {
        let bare = Gauge { eligible: Vec::new(), ..gauge("volatile-lru", 1_000_001) };
        assert_eq!(gauge("allkeys-lru", 1_000_000).admission(), Some(Admission::Run));
        assert_eq!(gauge("allkeys-lru", 1_000_001).admission(), Some(Admission::Wait));
        assert_eq!((bare.admission(), bare.plan(3)), (Some(Admission::Fail), None));
        let store = gauge("noeviction", 2_000_000);
        assert_eq!((store.admission(), store.plan(3)), (None, None));
    }

    #[test]
    fn side_tables_take_at_most_a_quarter_of_the_limit_from_keys() {
        assert_eq!(
            [(0, 250), (0, 650), (300, 0)].map(|(kept, labels)| counted(1000, kept, labels, 1000)),
            [1000, 600, 700]
        );
    }

    #[test]
    fn regions_that_are_full_together_evict_one_excess() {
        let victims = |used| {
            let plan = gauge("allkeys-random", used).plan(3)?;
            Some((plan.borrows, plan.choose(sample(0..1000)).len()))
        };
        assert_eq!([960_000, 970_000, 1_250_000].map(victims), [None, Some((false, 20)), Some((true, 100))]);

        let plan = gauge("allkeys-random", 1_250_000).plan(3).unwrap();
        let needed = |used| plan.still_needed(100, &gauge("allkeys-random", used));
        assert_eq!([2_000_000, 1_100_000, 950_000].map(needed), [100, 50, 0]);
        for changed in ["noeviction", "volatile-random"] {
            assert_eq!(plan.still_needed(100, &gauge(changed, 1_250_000)), 0);
        }
    }

    #[test]
    fn only_the_worst_of_a_sample_go_however_much_is_needed() {
        let plan = gauge("allkeys-lru", 9_000_000).plan(1).unwrap();
        let victims = plan.choose(sample([9, 1, 1, 8, 7, 6, 0, 5, 4, 3, 2]));
        assert_eq!(Vec::from_iter(victims.into_iter().map(|key| key.name)), ["0", "1"]);
        assert_eq!(plan.choose(sample(0..10_000)).len(), 1000);
    }

    #[test]
    fn databases_are_sampled_by_their_size_but_deadlines_are_compared_across_them() {
        let draws =
            |policy| Gauge { eligible: vec![(0, 8000), (3, 2000)], ..gauge(policy, 10_000_000) }.plan(1).unwrap().draws;
        assert_eq!(draws("volatile-lfu"), [(0, 4000), (3, 1000)]);
        assert_eq!(draws("volatile-ttl"), [(0, 1000), (3, 1000)]);
    }
}
