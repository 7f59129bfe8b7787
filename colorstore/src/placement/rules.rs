//! What an operator has decided. Rules are stored as labels, in lanes that hold no keys, so they are logged, kept in the
//! side table and copied as labels are. There a label's color is the rule's value, and 0 is no rule.

use crate::{Color, KeyRange, Labels, Lane, Reason, Recoloring, SPACE_BYTES, STRIDE};

/// Then the keys. The value is their region, plus one.
const FIXED: u8 = 0xa0;
/// Then a [`Member`]. The value is its group.
const GROUPED: u8 = 0xa1;
/// Then a region.
const EMPTIED: u8 = 0xa2;
/// Then a table and an index.
const TRUSTED: u8 = 0xa3;

/// A color must fit a signed byte in the side table.
pub const GROUPS_MAX: usize = 127;
/// Of all rules together.
pub const BOUNDARIES_MAX: usize = 20_000;

/// A table in a group, whose primary key begins with the tenant.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Member {
    /// The table and the index.
    pub space: Vec<u8>,
    /// The bytes of the tenant, or 0 if it ends with a zero.
    pub width: u8,
    pub is_striped: bool,
}

impl Member {
    /// The keys that begin with these parts.
    pub fn ranges(&self, parts: &[u8]) -> impl Iterator<Item = KeyRange> {
        let prefix = [&self.space, parts].concat();
        Lane::of_rows().filter(|lane| (*lane != Lane::Plain) == self.is_striped).map(move |lane| lane.range(&prefix))
    }

    fn read(key: &[u8]) -> Option<Self> {
        let [GROUPED, space @ .., width, is_striped] = key else { return None };
        Some(Self { space: space.into(), width: *width, is_striped: *is_striped == 1 })
    }
}

fn under(lane: u8, key: &[u8]) -> KeyRange {
    KeyRange::prefix([&[lane], key].concat())
}

fn shifted(range: &KeyRange) -> KeyRange {
    KeyRange { start: [&[FIXED], &range.start[..]].concat(), end: [&[FIXED], &range.end[..]].concat() }
}

fn rule(range: KeyRange, value: usize) -> Recoloring {
    Recoloring { range, color: value as u32, lender: None, reason: Reason::Rule.into() }
}

pub fn fix(range: &KeyRange, region: Option<Color>) -> Recoloring {
    rule(shifted(range), region.map_or(0, |region| region + 1))
}

/// It leaves any other group. Group 0 is none.
pub fn group(member: &Member, group: usize) -> [Recoloring; 2] {
    let key = [&member.space[..], &[member.width, member.is_striped.into()]].concat();
    [rule(under(GROUPED, &member.space), 0), rule(under(GROUPED, &key), group)]
}

pub fn empty(region: Color, is_emptied: bool) -> Recoloring {
    rule(under(EMPTIED, &[region as u8]), is_emptied.into())
}

pub fn trust(space: &[u8], is_trusted: bool) -> Recoloring {
    rule(under(TRUSTED, space), is_trusted.into())
}

#[derive(Clone, Copy)]
pub struct Rules<'a>(pub &'a Labels);

impl Rules<'_> {
    pub fn count(self) -> usize {
        self.0.pieces(&KeyRange { start: vec![FIXED], end: vec![TRUSTED + 1] }).count()
    }

    fn fixed_in(self, shifted: &KeyRange) -> impl Iterator<Item = (KeyRange, Color)> + use<> {
        let fixed = self.0.pieces(shifted).filter(|(_, value)| (1..=STRIDE).contains(value));
        fixed.map(|(range, value)| (KeyRange { start: range.start[1..].into(), end: range.end[1..].into() }, value - 1))
    }

    pub fn fixed(self, range: &KeyRange) -> impl Iterator<Item = (KeyRange, Color)> + use<> {
        self.fixed_in(&shifted(range))
    }

    pub fn all_fixed(self) -> impl Iterator<Item = (KeyRange, Color)> + use<> {
        self.fixed_in(&under(FIXED, &[]))
    }

    pub fn is_emptied(self, region: Color) -> bool {
        self.0.color(&[EMPTIED, region as u8]) != 0
    }

    pub fn trusts(self, key: &[u8]) -> bool {
        key.get(1..SPACE_BYTES).is_some_and(|space| self.0.color(&[&[TRUSTED], space].concat()) != 0)
    }

    /// Of the tables whose keys begin like this.
    pub fn members(self, space: &[u8]) -> impl Iterator<Item = (Member, usize)> + use<> {
        let grouped = self.0.pieces(&under(GROUPED, space)).filter(|(_, group)| *group != 0);
        grouped.filter_map(|(range, group)| Some((Member::read(&range.start)?, group)))
    }

    /// What stands for the tenant of a key in all tables of its group.
    pub fn tenant(self, key: &[u8]) -> Option<Vec<u8>> {
        let ((member, group), parts) = (self.members(key.get(1..SPACE_BYTES)?).next()?, &key[SPACE_BYTES..]);
        let width = if member.width > 0 { member.width.into() } else { parts.iter().position(|byte| *byte == 0)? + 1 };
        Some([&[GROUPED, group as u8], parts.get(..width)?].concat())
    }

    /// The keys that a tenant, a key or a prefix stands for.
    pub fn ranges(self, subject: &[u8]) -> Vec<KeyRange> {
        let [GROUPED, group, tenant @ ..] = subject else { return vec![KeyRange::prefix(subject.into())] };
        let members = self.members(&[]).filter(|(_, its)| *its == usize::from(*group));
        members.flat_map(|(member, _)| member.ranges(tenant).collect::<Vec<_>>()).collect()
    }
}
