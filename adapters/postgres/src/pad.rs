//! Reads the notes of a transaction's pad. `sql/pad.sql` writes them.

use super::calls::{self, BYTEA};

/// A note of `rowhome.seal_plainly` has its kind, table, id, old image, new image, keys and time.
pub const NOTE_FIELDS: usize = 7;

type Note = [Option<Vec<u8>>; NOTE_FIELDS];

/// Each as `rowhome.seal_plainly` would have given it, with its place for its time. Nothing if the pad is damaged.
pub fn notes(pad: &[u8]) -> Option<Vec<Note>> {
    let note = |(text, place): (&str, i64)| {
        let [table, id, old, new, keys] = Vec::from_iter(text.split(' '))[..] else { return None };
        let field = |text| hex::decode(text).ok().map(|bytes| Some(bytes).filter(|bytes| !bytes.is_empty()));
        let keys: Vec<_> =
            keys.split(',').map(|key| hex::decode(key.strip_prefix("\\x")?).ok()).collect::<Option<_>>()?;
        let (keys, at) = (calls::array(BYTEA, keys.into_iter()), place.to_be_bytes().into());
        Some([Some(b"r".into()), field(table)?, field(id)?, field(old)?, field(new)?, Some(keys), Some(at)])
    };
    std::str::from_utf8(pad).ok()?.strip_prefix("rowhome;")?.split_terminator(';').zip(0..).map(note).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_field_that_is_empty_is_null_and_any_damage_is_seen() {
        let read = notes(br"rowhome;74 31  2829 \x01,\x02;74 31 2829  \x01;").unwrap();
        let images = Vec::from_iter(read.iter().map(|note| [note[3].as_deref(), note[4].as_deref()]));
        assert_eq!(images, [[None, Some(&b"()"[..])], [Some(b"()"), None]]);
        for damaged in [
            "rowhome",
            r"74 31  2829 \x01;",
            r"rowhome;74 31 2829 \x01;",
            r"rowhome;74 31  2 \x01;",
            "rowhome;74 31  28 01;",
        ] {
            assert_eq!(notes(damaged.as_bytes()), None, "{damaged}");
        }
    }
}
