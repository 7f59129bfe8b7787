//! Turns the keys that a database's triggers make into needs, and makes the same keys from a statement's values.

use colorstore::{Color, KeyRange, Lane, Need, STRIDE, TableId};
use sha2::{Digest, Sha256};

use crate::engine::Basis;
use crate::engine::requirement::fixed_space;

pub const INDEX_PREFIX_BYTES: usize = colorstore::SPACE_BYTES;

/// Who must keep off a table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Users {
    Readers,
    Writers,
    All,
}

/// Makes needs for one region of a cluster.
#[derive(Clone, Copy, Debug)]
pub struct Keys {
    pub region: Color,
}

type Needs = Vec<(Basis, Need)>;

impl Keys {
    /// What a captured key asks for, by its first byte.
    pub fn expand(self, captured: &[u8]) -> Needs {
        let [kind, key @ ..] = captured else { return Vec::new() };
        let (range, laneless) = (KeyRange::prefix(key.to_vec()), key.get(1..).unwrap_or_default());
        match kind {
            // A row that was written, or locked.
            b'r' | b'l' => vec![(Basis::Row, Need::own(range))],
            b'h' => vec![(Basis::Row, self.share_of(key))],
            // A new unique value, checked at once or later.
            b'n' => vec![(Basis::Claim, Need { is_new: true, ..Need::own(range) })],
            b'c' => vec![(Basis::Check, Need::own(range))],
            // An ordered sequence, and the ids that it will give next.
            b'o' => vec![(Basis::Check, Need::share(range))],
            b't' => {
                let end = KeyRange::prefix(key[..key.len().min(INDEX_PREFIX_BYTES)].to_vec()).end;
                vec![(Basis::Claim, Need::share(KeyRange { start: range.start, end }))]
            }
            b's' => vec![(Basis::Share, Need::share(Lane::Share(self.region).range(laneless)))],
            // A parent locked FOR KEY SHARE, as its child would lock it.
            b'j' => vec![(Basis::Row, Need::share(Lane::Share(self.region).range(laneless)))],
            b'x' => self.all_shares(laneless).map(|range| (Basis::Check, Need::borrow(range))).collect(),
            // A parent locked FOR UPDATE. Its shares stay, as it is likely to be locked here again.
            b'y' => self.all_shares(laneless).map(|range| (Basis::Row, Need::own(range))).collect(),
            b'w' => whole_table(laneless).into_iter().map(|need| (Basis::Row, need)).collect(),
            // Some rows of a table that were locked, and nothing tells which. The table stays for the next who locks there.
            b'W' => Lane::of_rows().map(|lane| (Basis::Row, Need::share(lane.range(laneless)))).collect(),
            _ => Vec::new(),
        }
    }

    /// This region's part of a key. Whoever pins the key pins all parts, since they begin with it.
    pub fn share_of(self, key: &[u8]) -> Need {
        Need::share(KeyRange::prefix([key, &[self.region as u8]].concat()))
    }

    /// Those of empty seats too, which a region may take at any time.
    fn all_shares(self, key: &[u8]) -> impl Iterator<Item = KeyRange> {
        (0..STRIDE).map(move |region| Lane::Share(region).range(key))
    }

    /// The need of a table's reader or writer, or with `exclusive`, of one who keeps them all off.
    pub fn table(self, space: &[u8], users: Users, exclusive: bool) -> Needs {
        let users: &[u8] = match users {
            Users::Readers => b"r",
            Users::Writers => b"w",
            Users::All => b"",
        };
        self.expand(&[if exclusive { b"x\x80" } else { b"s\x80" }, space, &[0; 4], users].concat())
    }
}

/// What a key stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Row,
    WholeTable,
    /// A row, as the parent of others.
    Reference,
    Schema,
    Lock,
    Serializable,
    Housekeeping,
}

impl Purpose {
    pub fn of(need: &Need) -> Self {
        let key = &need.range.start;
        let is_in = |number| key.get(1..9) == Some(&fixed_space(number));
        match () {
            () if is_in(0) => Self::Schema,
            () if is_in(1) => Self::Serializable,
            () if is_in(2) => Self::Lock,
            () if colorstore::table_of(key).is_none() => Self::Housekeeping,
            () if colorstore::is_schema(key) => Self::Schema,
            () if Lane::is_share(key) => Self::Reference,
            () if key.len() <= INDEX_PREFIX_BYTES => Self::WholeTable,
            () => Self::Row,
        }
    }

    /// Whether a need is for some rows or values of a table, and keeps nobody from the others.
    pub fn is_narrow(need: &Need) -> bool {
        matches!(Self::of(need), Self::Row | Self::Reference) && !need.is_sparse()
    }
}

/// Schema changes happen in one region at a time, the one that has this.
pub fn catalog_key() -> (Basis, Need) {
    (Basis::Check, Need::own(Lane::Plain.range(&fixed_space(0))))
}

/// Every row and unique value of a table.
pub fn whole_table(space: &[u8]) -> Vec<Need> {
    Lane::of_rows().map(|lane| Need::borrow(lane.range(space))).collect()
}

pub fn space(qualified_name: &str) -> Vec<u8> {
    Sha256::digest(qualified_name)[..8].to_vec()
}

pub fn table_id(space: &[u8]) -> TableId {
    space.first_chunk().map_or(0, |bytes| TableId::from_be_bytes(*bytes))
}

/// Id 1 is the bootstrap region's.
pub fn stripe(id: i64) -> Lane {
    Lane::Stripe((id.rem_euclid(STRIDE as i64) as usize + STRIDE - 1) % STRIDE)
}

pub fn int_part(value: i64) -> Vec<u8> {
    (value ^ i64::MIN).to_be_bytes().to_vec()
}
