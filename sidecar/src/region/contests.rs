//! The keys that regions have lately taken from each other most often.

use std::collections::BTreeMap;

use colorstore::{Color, Reason, Recoloring, STRIDE, Time};

const KEYS_MAX: usize = 256;
const HALF_LIFE: Time = Time::from_secs(60);
/// A key that has travelled only once is not contested.
const WEIGHT_MIN: f32 = 1.5;

#[derive(Clone, Copy, Default)]
struct Contest {
    /// How often each region has asked for it, as of `at`.
    handovers: [f32; STRIDE],
    at: Time,
}

impl Contest {
    fn as_of(&self, now: Time) -> [f32; STRIDE] {
        let left = 0.5f32.powf(now.saturating_sub(self.at).div_duration_f32(HALF_LIFE));
        self.handovers.map(|count| count * left)
    }

    fn weight(&self, now: Time) -> f32 {
        self.as_of(now).iter().sum()
    }
}

#[derive(Default)]
pub struct Contests(BTreeMap<Vec<u8>, Contest>);

impl Contests {
    pub fn note(&mut self, recoloring: &Recoloring, now: Time) {
        let (key, to) = (&recoloring.range.start, recoloring.color as Color);
        if !matches!(recoloring.reason(), Reason::Loan | Reason::Heat) || !colorstore::is_row(key) || to >= STRIDE {
            return;
        }
        if self.0.len() >= KEYS_MAX && !self.0.contains_key(key) {
            // Half at once, so that a new key has time to prove itself.
            let lighter = self.ranked(now).split_off(KEYS_MAX / 2);
            lighter.iter().for_each(|(key, _)| _ = self.0.remove(key));
        }
        let contest = self.0.entry(key.clone()).or_default();
        *contest = Contest { handovers: contest.as_of(now), at: now };
        contest.handovers[to] += 1.0;
    }

    fn ranked(&self, now: Time) -> Vec<(Vec<u8>, [f32; STRIDE])> {
        let mut all: Vec<_> = self.0.iter().map(|(key, contest)| (contest.weight(now), key, contest)).collect();
        all.sort_by(|one, other| other.0.total_cmp(&one.0));
        all.into_iter().map(|(_, key, contest)| (key.clone(), contest.as_of(now))).collect()
    }

    /// Each with how often it went to each region. A handover counts half after a minute.
    pub fn hottest(&self, now: Time) -> impl Iterator<Item = (Vec<u8>, [f32; STRIDE])> + use<> {
        self.ranked(now).into_iter().take_while(|(_, handovers)| handovers.iter().sum::<f32>() >= WEIGHT_MIN)
    }
}

#[cfg(test)]
mod tests {
    use colorstore::Lane;

    use super::*;

    #[test]
    fn a_contested_key_stands_out_among_many_and_fades() {
        let (mut contests, range) =
            (Contests::default(), |id: u32| Lane::Plain.range(&[&[1; 12][..], &id.to_be_bytes()].concat()));
        for id in 1..5000 {
            for (id, color) in [(id, 0), (0, 1)].into_iter().take(if id % 50 == 0 { 2 } else { 1 }) {
                let loan = Recoloring { range: range(id), color, lender: Some(2), reason: Reason::Loan.into() };
                contests.note(&loan, Time::from_millis(id.into()));
            }
        }
        let hottest: Vec<_> = contests.hottest(Time::from_secs(5)).map(|(key, _)| key).collect();
        assert!(hottest == [range(0).start] && contests.0.len() <= KEYS_MAX);
        assert_eq!(contests.hottest(Time::from_secs(3600)).count(), 0);
    }
}
