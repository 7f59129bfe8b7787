//! Who has written a key lately, and with which other keys.

use super::forecast::Shifts;
use crate::compact::Compact;
use crate::{Color, Reason, STRIDE};

/// What one write adds. Each write takes a sixteenth off every counter, so they stay under 256.
pub const WRITE: u8 = 15;
const HALF_LIFE_MS: u64 = 600_000;
/// So many writes in a row win a key, unless regions have been taking turns on it.
pub const STREAK: u8 = 3;
const CONTESTED_STREAK: u8 = 10;
const CONTESTED_TURNS: u8 = 5 * WRITE / 2;
const LINKS_MAX: usize = 4;
/// Meeting a partner adds 2 and each write takes 1, so this is meeting it twice running.
const TRUSTED_WEIGHT: u8 = 3;
const WEIGHT_MAX: u8 = 8;

#[derive(Clone, Debug)]
pub struct Link {
    pub key: Compact,
    /// Otherwise they were written in turn, by one client.
    pub in_transaction: bool,
    weight: u8,
}

#[derive(Clone, Debug, Default)]
pub struct Heat {
    counters: [u8; STRIDE],
    /// How often the writer has changed, decaying as the counters do.
    turns: u8,
    writer: u8,
    streak: u8,
    /// Writes since it was put somewhere on purpose, which an earlier streak must not undo.
    since_placed: u8,
    pub moved_for: Option<Reason>,
    pub written_at: u64,
    /// Halfway between the last writer's last write and this one's first.
    streak_began: u64,
    links: Vec<Link>,
    pub shifts: Option<Box<Shifts>>,
}

fn decay(counter: &mut u8) {
    *counter -= counter.div_ceil(16);
}

impl Heat {
    fn cooled(&self, counter: u8, now: u64) -> u8 {
        counter.checked_shr((now.saturating_sub(self.written_at) / HALF_LIFE_MS).min(8) as u32).unwrap_or(0)
    }

    pub fn counters(&self, now: u64) -> [u8; STRIDE] {
        self.counters.map(|counter| self.cooled(counter, now))
    }

    /// Gives the moment when the key's use shifted to this region, if this write shows that it has.
    pub fn write(&mut self, region: Color, at: u64) -> Option<u64> {
        let is_first = self.streak == 0;
        (self.counters, self.turns) = (self.counters(at), self.cooled(self.turns, at));
        self.counters.iter_mut().chain([&mut self.turns]).for_each(decay);
        self.counters[region] = self.counters[region].saturating_add(WRITE);
        if is_first || Color::from(self.writer) != region {
            self.turns += if is_first { 0 } else { WRITE };
            (self.writer, self.streak) = (region as u8, 0);
            self.streak_began = if is_first { 0 } else { self.written_at.midpoint(at) };
        }
        self.streak = self.streak.saturating_add(1);
        self.since_placed = self.since_placed.saturating_add(1);
        self.written_at = self.written_at.max(at);
        self.links.retain_mut(|link| {
            link.weight -= 1;
            link.weight > 0
        });
        Some(self.streak_began).filter(|began| self.streak == STREAK && *began > 0)
    }

    pub fn place(&mut self, region: Color) {
        let total = self.counters.iter().fold(0u8, |sum, counter| sum.saturating_add(*counter));
        self.counters = [0; STRIDE];
        (self.counters[region], self.since_placed) = (total, 0);
    }

    /// How many writes in a row are this region's.
    pub fn streak_of(&self, region: Color) -> u8 {
        if Color::from(self.writer) == region { self.streak.min(self.since_placed) } else { 0 }
    }

    /// Whether one more write makes it a streak that wins the key.
    pub fn is_won_by(&self, region: Color) -> bool {
        self.streak_of(region).saturating_add(1) >= if self.turns > CONTESTED_TURNS { CONTESTED_STREAK } else { STREAK }
    }

    /// The region that has three quarters of the heat, or has all but won the key.
    pub fn master(&self, now: u64) -> Option<Color> {
        let counters = self.counters(now).map(u32::from);
        let total: u32 = counters.iter().sum();
        let dominates = |region: &Color| 4 * counters[*region] >= 3 * total && total > 2 * u32::from(WRITE);
        (0..STRIDE).find(|region| self.is_won_by(*region) && total > 0).or_else(|| (0..STRIDE).find(dominates))
    }

    pub fn link(&mut self, key: &[u8], in_transaction: bool) {
        if let Some(link) = self.links.iter_mut().find(|link| *link.key == *key) {
            link.weight = (link.weight + 2).min(WEIGHT_MAX);
            link.in_transaction |= in_transaction;
        } else if self.links.len() < LINKS_MAX {
            self.links.reserve_exact(1);
            self.links.push(Link { key: key.into(), in_transaction, weight: 2 });
        }
    }

    pub fn partners(&self) -> impl Iterator<Item = &Link> {
        self.links.iter().filter(|link| link.weight >= TRUSTED_WEIGHT)
    }
}
