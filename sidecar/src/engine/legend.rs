//! Reads keys back, for people.

use colorstore::{Lane, SPACE_BYTES, TableId, table_of};

/// How a column's value stands in a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    Integer,
    Uuid,
    /// It ends with a zero byte.
    Text,
    /// So many bytes, from which the value cannot be told.
    Digest(usize),
    /// An integer that is not negative, or else text.
    Either,
}

/// What a table's keys mean.
#[derive(Clone, Debug)]
pub struct Legend {
    pub name: String,
    /// What the keys of its rows begin with, after their lane.
    pub space: Vec<u8>,
    pub is_striped: bool,
    pub forms: Vec<Form>,
}

impl Legend {
    pub fn table(&self) -> Option<TableId> {
        table_of(&Lane::Plain.range(&self.space).start)
    }

    /// The values of one of this table's keys, or of the first part of one.
    pub fn describe(&self, key: &[u8]) -> String {
        let mut rest = key.get(SPACE_BYTES..).unwrap_or_default();
        if rest.is_empty() {
            return "all keys".into();
        } else if !key[1..].starts_with(&self.space) {
            return "a value of a unique index".into();
        }
        let mut values = Vec::new();
        for form in &self.forms {
            let is_integer = rest.first() == Some(&0x80);
            let form = if *form == Form::Either && is_integer { &Form::Integer } else { form };
            let width = match form {
                Form::Integer => 8,
                Form::Uuid => 16,
                Form::Text | Form::Either => rest.iter().position(|byte| *byte == 0).map_or(rest.len(), |end| end + 1),
                Form::Digest(width) => *width,
            };
            // The end of a range has lost the bytes that carried over.
            let (part, after) = rest.split_at(width.min(rest.len()));
            if part.is_empty() {
                break;
            }
            let number =
                |bytes: usize| (0..bytes).fold(0, |sum, at| sum << 8 | u128::from(*part.get(at).unwrap_or(&0)));
            values.push(match form {
                Form::Integer => (number(8) as i64 ^ i64::MIN).to_string(),
                Form::Uuid => {
                    let digits = format!("{:032x}", number(16));
                    [&digits[..8], &digits[8..12], &digits[12..16], &digits[16..20], &digits[20..]].join("-")
                }
                Form::Text | Form::Either => String::from_utf8_lossy(part).trim_end_matches(['\0', '\u{1}']).into(),
                Form::Digest(_) => format!("#{}", hex::encode(&part[..part.len().min(4)])),
            });
            rest = after;
        }
        values.join(", ")
    }
}

#[cfg(test)]
mod tests {
    use colorstore::KeyRange;

    use super::*;
    use crate::engine::keys::int_part;

    #[test]
    fn keys_and_the_ends_of_their_ranges_read_as_values() {
        let forms = vec![Form::Integer, Form::Text, Form::Uuid, Form::Digest(8)];
        let legend = Legend { name: "t".into(), space: vec![7; 12], is_striped: false, forms };
        let range = |parts: &[&[u8]]| Lane::Plain.range(&[&[7; 12][..], &parts.concat()].concat());
        let KeyRange { start, .. } = range(&[&int_part(-5), "né\0".as_bytes(), &[0xab; 16], &[1; 8]]);
        assert_eq!(legend.describe(&start), "-5, né, abababab-abab-abab-abab-abababababab, #01010101");
        assert_eq!(legend.describe(&range(&[&int_part(255)]).end), "256");
        assert_eq!(legend.describe(&range(&[]).start), "all keys");
        assert_eq!(legend.describe(&[]), "all keys");
        assert_eq!(legend.describe(&[8; 20]), "a value of a unique index");
    }
}
