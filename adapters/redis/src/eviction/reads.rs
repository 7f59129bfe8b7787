//! The keys that this region's clients have read lately. Every server sees every write, but only its own reads.

use std::collections::BTreeSet;

use bytes::Bytes;

use crate::{Form, Key, Step};

/// Keys past these are left out. One that is read often is among the first.
const KEYS_MAX: usize = 5000;
const NAME_BYTES_MAX: usize = 256 << 10;

#[derive(Default)]
pub struct Reads {
    keys: BTreeSet<Key>,
    name_bytes: usize,
}

impl Reads {
    pub fn note(&mut self, key: &Key) {
        if self.keys.len() < KEYS_MAX && self.name_bytes + key.name.len() <= NAME_BYTES_MAX && !self.keys.contains(key)
        {
            self.name_bytes += key.name.len();
            // The name is part of a client's whole input.
            self.keys.insert(Key { database: key.database, name: Bytes::copy_from_slice(&key.name) });
        }
    }

    /// They tell a server that the keys were used. That changes no data, so it needs no pins.
    pub fn into_steps(self) -> Vec<Step> {
        super::for_each_database("touch", self.keys).map(|(at, words)| Step::new(at, Form::Plain, words)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_key_is_touched_once_and_only_so_many() {
        let mut reads = Reads::default();
        let mut note = |database, name: String| reads.note(&Key { database, name: name.into() });
        note(2, "x".repeat(NAME_BYTES_MAX + 1));
        (0..3).for_each(|_| note(1, "a".into()));
        (0..2 * KEYS_MAX).for_each(|number| note(0, number.to_string()));
        let steps = reads.into_steps();
        assert_eq!(Vec::from_iter(steps.iter().map(|it| (it.database, it.words.len()))), [(0, KEYS_MAX), (1, 2)]);
        assert_eq!(steps[1].words, ["touch", "a"]);
    }
}
