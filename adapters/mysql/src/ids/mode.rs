//! Who generates a table's ids. The colors of two keys say it, so it is agreed and stored as labels are.

use colorstore::Color;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// The keys have their first colors.
    Unused,
    /// Only its home does, which has both keys. The ids count 1, 2, 3.
    Dense(Color),
    /// Each region draws from its own stripe.
    Striped,
}

impl Mode {
    pub fn of(colors: [Color; 2]) -> Self {
        match colors {
            [0, 1] => Self::Unused,
            [one, other] if one == other => Self::Dense(one),
            _ => Self::Striped,
        }
    }

    /// Which of the two keys a region takes from the home, so that the table is striped.
    pub fn key_to_stripe(home: Color, region: Color) -> usize {
        usize::from(Self::of([home, region]) == Self::Striped)
    }
}

#[test]
fn any_second_region_makes_a_table_striped() {
    let pairs = (0..colorstore::STRIDE).flat_map(|home| (0..colorstore::STRIDE).map(move |other| (home, other)));
    for (home, other) in pairs.filter(|(home, other)| home != other) {
        let mut colors = [home; 2];
        assert_eq!(Mode::of(colors), Mode::Dense(home));
        colors[Mode::key_to_stripe(home, other)] = other;
        assert_eq!(Mode::of(colors), Mode::Striped);
    }
}
