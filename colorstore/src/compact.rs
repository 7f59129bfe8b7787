//! A key as maps store it. One of eight bytes, after its lane and its key space, takes no allocation.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::ops::Deref;

const INLINE_BYTES: usize = 22;

#[derive(Clone, Debug)]
pub enum Compact {
    Inline(u8, [u8; INLINE_BYTES]),
    Boxed(Box<[u8]>),
}

impl From<&[u8]> for Compact {
    fn from(key: &[u8]) -> Self {
        let mut bytes = [0; INLINE_BYTES];
        let Some(start) = bytes.get_mut(..key.len()) else { return Self::Boxed(key.into()) };
        start.copy_from_slice(key);
        Self::Inline(key.len() as u8, bytes)
    }
}

impl Deref for Compact {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Inline(length, bytes) => &bytes[..usize::from(*length)],
            Self::Boxed(bytes) => bytes,
        }
    }
}

impl Borrow<[u8]> for Compact {
    fn borrow(&self) -> &[u8] {
        self
    }
}

impl Ord for Compact {
    fn cmp(&self, other: &Self) -> Ordering {
        (**self).cmp(other)
    }
}

impl PartialOrd for Compact {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Compact {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl Eq for Compact {}
