//! The keys that only PostgreSQL has: advisory locks, and text as `sql/keys.sql` writes it.

use colorstore::{KeyRange, Need};
use sha2::{Digest, Sha256};
use sidecar::engine::Requirements;
use sidecar::engine::keys::INDEX_PREFIX_BYTES;
pub(super) use sidecar::engine::keys::{Keys, Users, catalog_key, int_part, stripe, table_id, whole_table};

const TEXT_PART_BYTES_MAX: usize = 64;
/// Large objects have keys as if they were this table's rows.
pub(super) const LARGE_OBJECTS: &str = "pg_catalog.pg_largeobject";

/// Adds one of the keys that a probe gave.
pub(crate) fn collect(keys: Keys, captured: &[u8], requirements: &mut Requirements) {
    match advisory(keys, captured) {
        Some(need) => requirements.advisory.get_or_insert_default().push(need),
        None => requirements.extend(keys.expand(captured)),
    }
}

pub(crate) fn advisory(keys: Keys, captured: &[u8]) -> Option<Need> {
    match captured {
        [b'a', key @ ..] => Some(Need::own(KeyRange::prefix(key.to_vec()))),
        [b'b', key @ ..] => Some(keys.share_of(key)),
        _ => None,
    }
}

/// The reverse of [`advisory`].
pub(super) fn advisory_key(need: &Need) -> Vec<u8> {
    let key = &need.range.start;
    match need.shared {
        true => [b"b", &key[..key.len().saturating_sub(1)]].concat(),
        false => [b"a", &key[..]].concat(),
    }
}

/// The argument of an advisory lock: whether it is a pair of integers, and its eight bytes.
pub(super) fn advisory_argument(need: &Need) -> Option<(bool, i64)> {
    let ([_, form], rest) = need.range.start.get(INDEX_PREFIX_BYTES..)?.split_first_chunk()?;
    Some((*form == 2, i64::from_be_bytes(*rest.first_chunk()?)))
}

pub(super) fn text_part(text: &str) -> Vec<u8> {
    match text.len() <= TEXT_PART_BYTES_MAX {
        true => [text.as_bytes(), &[0]].concat(),
        false => [&text.as_bytes()[..48], &Sha256::digest(text)[..16], &[0]].concat(),
    }
}
