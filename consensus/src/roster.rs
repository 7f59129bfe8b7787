//! Who is meant to be in the cluster, and sets of regions.

use crate::proto::{Roster, Seat};
use crate::{COLORS, Region};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Regions(u32);

impl Regions {
    pub fn from_bits(bits: u32) -> Self {
        Self(bits & ((1 << COLORS) - 1))
    }

    pub fn bits(self) -> u32 {
        self.0
    }

    pub fn has(self, region: Region) -> bool {
        region < COLORS && self.0 >> region & 1 == 1
    }

    pub fn with(self, region: Region) -> Self {
        Self::from_bits(self.0 | 1 << region)
    }

    pub fn without(self, region: Region) -> Self {
        Self(self.0 & !(1 << region))
    }

    pub fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub fn count(self) -> usize {
        self.0.count_ones() as usize
    }

    pub fn majority(self) -> usize {
        self.count() / 2 + 1
    }

    pub fn iter(self) -> impl Iterator<Item = Region> + Clone {
        (0..COLORS).filter(move |region| self.has(*region))
    }
}

impl FromIterator<Region> for Regions {
    fn from_iter<I: IntoIterator<Item = Region>>(regions: I) -> Self {
        regions.into_iter().fold(Self::default(), Self::with)
    }
}

impl Roster {
    /// From the names and the addresses of a new cluster, in the order of their numbers.
    pub fn founded(regions: &[(String, String)]) -> Self {
        let seat = |(name, address): &(String, String)| Seat {
            name: name.clone(),
            address: address.clone(),
            ..Seat::default()
        };
        Self {
            version: 0,
            founders: regions.iter().map(|(name, _)| name.clone()).collect(),
            seats: regions.iter().map(seat).collect(),
        }
    }

    pub fn seated(&self) -> Regions {
        (0..self.seats.len().min(COLORS)).filter(|region| !self.seats[*region].is_vacated).collect()
    }

    pub fn region(&self, name: &str) -> Option<Region> {
        self.seated().iter().find(|region| self.seats[*region].name == name)
    }

    pub fn name(&self, region: Region) -> &str {
        self.seats.get(region).map_or("", |seat| &seat.name)
    }

    /// The next roster, with one more region. Nothing if there is no seat for it.
    pub fn with(&self, name: &str, address: &str) -> Option<Self> {
        let (mut next, version) = (self.clone(), self.version + 1);
        let had = self.seats.iter().position(|seat| seat.name == name);
        let region = had
            .or_else(|| (0..COLORS).find(|region| !self.seated().has(*region)))
            .filter(|it| !self.seated().has(*it))?;
        next.seats.resize(next.seats.len().max(region + 1), Seat::default());
        next.seats[region] = Seat { name: name.into(), address: address.into(), since: version, is_vacated: false };
        Some(Self { version, ..next })
    }

    pub fn without(&self, region: Region) -> Self {
        let mut next = Self { version: self.version + 1, ..self.clone() };
        next.seats[region].is_vacated = true;
        next
    }
}
