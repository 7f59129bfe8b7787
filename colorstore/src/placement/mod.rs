//! Where keys should live. It decides whether a key is moved or borrowed, and what comes along, and nothing else: so it
//! changes what a write costs, and never its result.

mod ascent;
mod cost;
mod families;
mod forecast;
mod heat;
mod interest;
mod makers;
pub mod rules;
mod runs;
mod solo;
mod statistics;

pub use interest::Interest;

use self::ascent::Ascents;
use self::cost::Conditions;
use self::families::Families;
pub(crate) use self::heat::Heat;
use self::heat::WRITE;
use self::makers::Makers;
use self::rules::Rules;
use self::runs::Runs;
use self::solo::Solos;
use self::statistics::{Statistics, prefixes};
use crate::key::is_row;
use crate::message::Ask;
use crate::{Color, KeyRange, Labels, Lane, Need, Reason, Recoloring, STRIDE, Usage};

const COMPANIONS_MAX: usize = 16;
/// A request for more keys is a load. Regions often load side by side, before any has seen another's entry.
const MAKER_KEYS_MAX: usize = 32;
pub const WISHES_MAX: usize = 256;
/// How many keys' heat one decision may look at.
const LOOKS_MAX: usize = 10_000;

#[derive(Clone, Copy, Debug)]
pub struct Policy {
    /// Without it, a key moves to whoever writes it.
    pub heat: bool,
    pub correlation: bool,
    pub forecast: bool,
    /// Without it, every region holds read leases on all tables.
    pub leases: bool,
    pub labels_max: usize,
    pub statistics_bytes: usize,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            heat: true,
            correlation: true,
            forecast: true,
            leases: true,
            labels_max: 1_000_000,
            statistics_bytes: 32 << 20,
        }
    }
}

/// Why a key is where it is.
#[derive(Debug, Default)]
pub struct Account {
    /// Each region's weight of recent writes, of which a new write has 1.
    pub writes: [f32; STRIDE],
    pub moved_for: Option<Reason>,
    /// When it is expected to move, by the wall clock in milliseconds, and where to.
    pub expected: Option<(u64, Color)>,
}

#[derive(Debug)]
pub(crate) struct Placement {
    me: Color,
    pub policy: Policy,
    pub statistics: Statistics,
    pub conditions: Conditions,
    ascents: Ascents,
    families: Families,
    makers: Makers,
    runs: Runs,
    solos: Solos,
    /// Milliseconds by the wall clock.
    pub now: u64,
}

impl Placement {
    pub fn new(me: Color, policy: Policy) -> Self {
        let statistics = Statistics::new(policy.statistics_bytes);
        Self {
            me,
            policy,
            statistics,
            conditions: Conditions::default(),
            ascents: Ascents::default(),
            families: Families::default(),
            makers: Makers::default(),
            runs: Runs::default(),
            solos: Solos::default(),
            now: 0,
        }
    }

    pub fn learn(&mut self, region: Color, usage: &Usage, labels: &Labels) {
        self.conditions.count_write(region);
        usage.keys.iter().filter(|_| region != self.me).for_each(|key| self.solos.share(key, self.now));
        for key in usage.keys.iter().filter(|key| self.statistics.get(key).is_none()) {
            if region == self.me { self.families.note(key, region) } else { self.makers.share(key, self.now) }
        }
        self.statistics.learn(region, usage, Rules(labels));
    }

    pub fn follow(&mut self, recoloring: &Recoloring) {
        let (reason, to) = (recoloring.reason(), recoloring.color as Color);
        if to < STRIDE && recoloring.lender.is_none() && !matches!(reason, Reason::Return | Reason::Rule) {
            for heat in self.statistics.within_mut(&recoloring.range).take(LOOKS_MAX) {
                heat.moved_for = Some(reason);
                if matches!(reason, Reason::Forecast | Reason::Operator) {
                    heat.place(to);
                }
            }
        }
    }

    pub fn account(&self, key: &[u8], labels: &Labels) -> Account {
        let prefixes = prefixes(key, Rules(labels));
        let known =
            [key].into_iter().chain(prefixes.iter().rev().map(Vec::as_slice)).find_map(|it| self.statistics.get(it));
        let account = |heat: &Heat| Account {
            writes: heat.counters(self.now).map(|counter| f32::from(counter) / f32::from(WRITE)),
            moved_for: heat.moved_for,
            expected: heat.shifts.as_ref().and_then(|shifts| shifts.next),
        };
        known.map(account).unwrap_or_default()
    }

    /// Decides about a request that is about to go to other regions, and gives what else should come along. Its
    /// transaction has `pins`, and `owner` tells whom a key belongs to when it is not lent.
    pub fn decide(
        &mut self,
        ask: &mut Ask,
        pins: &[Need],
        owner: impl Fn(&[u8]) -> Color,
        labels: &Labels,
    ) -> Vec<Need> {
        let newest = pins.iter().rev().take(WISHES_MAX).rev();
        for made in newest.chain(&ask.needs).filter(|need| need.is_new) {
            self.families.note(&made.range.start, self.me);
        }
        let (mut wishes, request) = (Vec::new(), (ask.needs.len() <= MAKER_KEYS_MAX).then_some(ask.number));
        for need in ask.needs.iter_mut().chain(&mut ask.wishes) {
            self.decide_need(need, (request, owner(&need.range.start)), labels, &mut wishes);
        }
        wishes
    }

    fn decide_need(
        &mut self,
        need: &mut Need,
        (request, owner): (Option<u64>, Color),
        labels: &Labels,
        wishes: &mut Vec<Need>,
    ) {
        let (key, rules, is_new) = (&need.range.start.clone(), Rules(labels), need.is_new);
        if need.borrow || need.shared || need.reason() != Reason::Need || owner >= STRIDE {
            return;
        } else if !is_row(key) {
            let wanted =
                self.neighbouring_shares(key, labels).filter(|_| owner != self.me && wishes.len() < WISHES_MAX);
            return wishes.extend(wanted.map(|range| Need::own(range).because(Reason::Correlation)));
        }
        let fixed = rules.fixed(&need.range).next().map(|(_, region)| region);
        if fixed.is_some() || rules.is_emptied(self.me) {
            need.borrow = fixed != Some(self.me);
            return need.set_reason(Reason::Operator);
        }
        let prefixes = prefixes(key, rules).into_iter().take(if self.policy.correlation {
            3
        } else {
            rules.tenant(key).iter().len()
        });
        let mastered: Vec<_> =
            prefixes.filter_map(|it| Some((self.statistics.get(&it)?.master(self.now)?, it))).collect();
        let reason = self.claim_to(key, owner, mastered.last().map(|(master, _)| *master), labels);
        need.borrow = reason.is_none();
        need.set_reason(reason.unwrap_or(Reason::Loan));
        if owner == self.me || wishes.len() >= WISHES_MAX || wishes.iter().any(|wish| wish.range.overlaps(&need.range))
        {
            return;
        }

        let mut wanted = Vec::new();
        if is_new && !need.borrow && self.statistics.get(key).is_none() {
            let mut extents = self.runs.extents(key, self.me, self.solos.is_alone(key, self.now));
            if self.policy.correlation {
                extents.extend(self.families.extents(key));
                let index = request.and_then(|request| self.makers.extent(key, request, self.now));
                wanted.extend(index.into_iter().flat_map(|index| self.unclaimed_around(key, index)));
            }
            wanted.extend(extents.into_iter().filter_map(|extent| self.unclaimed(extent, 1).into_iter().next()));
        }
        if let Some((_, prefix)) = mastered.iter().find(|(master, _)| *master == self.me && !need.borrow) {
            let is_tenant = !is_row(prefix);
            wanted.extend(
                rules
                    .ranges(prefix)
                    .into_iter()
                    .flat_map(|it| if is_tenant { vec![it] } else { self.unclaimed(it, 2) }),
            );
        } else if self.policy.correlation && self.statistics.get(key).is_none() && !need.borrow {
            match self.ascents.extent(key, self.me) {
                Some(extent) => wanted.extend(self.unclaimed(extent, 1).into_iter().next()),
                None => wanted.extend(self.solos.extent(key, self.now).and_then(|it| self.unclaimed(it, 1).pop())),
            }
        }
        if self.policy.correlation {
            wanted.extend(self.companions(key, need.borrow).into_iter().map(|key| KeyRange::prefix(key.into())));
        }
        wanted.retain(|range| rules.fixed(range).all(|(_, region)| region == self.me));
        let wish = |range| Need { borrow: need.borrow, ..Need::own(range).because(Reason::Correlation) };
        wishes.extend(wanted.into_iter().take(WISHES_MAX).map(wish));
    }

    /// Locking a parent takes every region's share of it. Under a prefix that is written here, the next rows will be
    /// locked here too. Only the share's own label comes along, so a share that was fetched back stays.
    fn neighbouring_shares(&self, share: &[u8], labels: &Labels) -> Option<KeyRange> {
        let is_mastered = |prefix: &Vec<u8>| {
            let master = |lane: Lane| self.statistics.get(&[&[lane.byte()], &prefix[1..]].concat())?.master(self.now);
            prefix[0] == share[0] && Lane::of_rows().any(|lane| master(lane) == Some(self.me))
        };
        let mut prefixes =
            (Lane::is_share(share) && self.policy.correlation).then(|| prefixes(share, Rules(labels)))?.into_iter();
        let range = labels.clip(&KeyRange::prefix(prefixes.find(is_mastered)?), LOOKS_MAX);
        labels.pieces(&range).map(|(piece, _)| piece).find(|piece| *piece.start <= *share && *share < *piece.end)
    }

    /// Why the key should move here, or nothing if it should be borrowed. `master` is that of its nearest prefix.
    fn claim_to(&self, key: &[u8], owner: Color, master: Option<Color>, labels: &Labels) -> Option<Reason> {
        let (me, unknown) = (self.me, Heat::default());
        let heat = self.statistics.get(key).unwrap_or(&unknown);
        let mut counters = heat.counters(self.now);
        // A key that is still labelled as ours is on its way to someone who asked first.
        let hottest_other = (0..STRIDE).filter(|region| *region != me).max_by_key(|region| counters[*region]);
        let owner = hottest_other.filter(|_| owner == me).unwrap_or(owner);
        counters[me] = counters[me].saturating_add(WRITE);
        let partners = heat.partners().filter(|link| link.in_transaction).map(|link| labels.color(&link.key));
        let partners: Vec<_> = partners.collect();
        match master {
            _ if !self.policy.heat => Some(Reason::Need),
            _ if heat.is_won_by(me) => Some(Reason::Heat),
            Some(master) if master == me && heat.master(self.now).is_none_or(|it| it == me) => {
                Some(Reason::Correlation)
            }
            Some(master) if master != me => None,
            _ if counters[owner] == 0 && counters.iter().all(|other| *other <= counters[me]) => Some(Reason::Need),
            _ => self.conditions.favors(me, owner, counters, &partners).then_some(Reason::Heat),
        }
    }

    /// The parts of a range between the keys that another region has written so many times in a row.
    fn unclaimed(&self, range: KeyRange, writes: u8) -> Vec<KeyRange> {
        let is_others = |heat: &Heat| (0..STRIDE).any(|region| region != self.me && heat.streak_of(region) >= writes);
        let (mut parts, mut start) = (Vec::new(), range.start.clone());
        let inner = self.statistics.within(&range).filter(|(key, _)| *key != range.start).take(LOOKS_MAX);
        for taken in inner.filter(|(_, heat)| is_others(heat)).map(|(key, _)| KeyRange::prefix(key.into())) {
            let next = taken.end.max(start.clone());
            parts.push(KeyRange { start: std::mem::replace(&mut start, next), end: taken.start });
        }
        parts.push(KeyRange { start, end: range.end.clone() });
        parts.retain(|part| part.start < part.end);
        parts
    }

    /// As many unclaimed parts of an index as one request may wish for, from this key on and then from its start.
    fn unclaimed_around(&self, key: &[u8], KeyRange { start, end }: KeyRange) -> impl Iterator<Item = KeyRange> {
        let halves = [KeyRange { start: key.into(), end }, KeyRange { start, end: key.into() }];
        halves.into_iter().flat_map(|half| self.unclaimed(half, 1)).take(WISHES_MAX)
    }

    /// The keys that are used with this one. A loan is for one transaction. A key that is used with many, such as a
    /// product in every cart, follows none of them for good.
    fn companions<'a>(&'a self, key: &'a [u8], is_loan: bool) -> Vec<&'a [u8]> {
        let (mut found, mut visited) = (vec![key], 0);
        let partners = |key: &[u8]| self.statistics.get(key).into_iter().flat_map(Heat::partners);
        while let Some(&from) = found.get(visited) {
            visited += 1;
            for link in partners(from) {
                let follows =
                    if is_loan { link.in_transaction } else { partners(&link.key).any(|back| *back.key == *from) };
                if follows && found.len() <= COMPANIONS_MAX && !found.contains(&&*link.key) {
                    found.push(&link.key);
                }
            }
        }
        found.split_off(1)
    }
}
