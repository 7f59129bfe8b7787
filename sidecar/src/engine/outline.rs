//! A statement's shape: its words without its values.

use sha2::{Digest, Sha256};

/// Statements that agree in this much have one shape.
const BYTES_MAX: usize = 4096;
pub const TOKENS_MAX: usize = 10_000;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Outline {
    pub id: u64,
    pub text: String,
}

/// A statement whose outline is worked out when it is first asked for.
pub trait Outlined: Send + Sync {
    fn outline(&self) -> &Outline;
}

/// Takes a statement's tokens in turn. Lists of values, and of rows of them, shrink to their first.
#[derive(Default)]
pub struct Outliner(String);

impl Outliner {
    pub fn is_full(&self) -> bool {
        self.0.len() >= BYTES_MAX
    }

    pub fn value(&mut self) {
        // A sign is part of the value, unless something stands before it to subtract from.
        if ["(-", ", -", "= -", "< -", "> -", "[-"].iter().any(|end| self.0.ends_with(end)) {
            self.0.pop();
            self.0.truncate(self.0.trim_end().len());
        }
        if self.0.ends_with("?,") {
            self.0.pop();
        } else if !self.0.ends_with('?') {
            self.word("?");
        }
    }

    pub fn word(&mut self, word: &str) {
        let joins_operator = word.starts_with(['=', '>']) && self.0.ends_with(['<', '>', '!', ':']);
        let joins = matches!(word, "," | ")" | "]" | "." | "::") || self.0.ends_with(['(', '[', '.', ':']);
        if !self.0.is_empty() && !joins && !joins_operator {
            self.0.push(' ');
        }
        self.0.push_str(&word[..word.floor_char_boundary(BYTES_MAX)]);
        if word == ")" {
            self.drop_repeated_row();
        }
    }

    fn drop_repeated_row(&mut self) {
        let mut depth = 0;
        let opens = |byte: u8| {
            depth += i32::from(byte == b')') - i32::from(byte == b'(');
            depth == 0
        };
        let Some((before, row)) = self.0.bytes().rposition(opens).map(|start| self.0.split_at(start)) else { return };
        if let Some(first) = before.strip_suffix(", ").filter(|first| first.ends_with(row)) {
            self.0.truncate(first.len());
        }
    }

    pub fn finish(mut self) -> Outline {
        self.0.truncate(self.0.floor_char_boundary(BYTES_MAX));
        let id = Sha256::digest(&self.0).first_chunk().map_or(0, |bytes| u64::from_be_bytes(*bytes));
        Outline { id, text: self.0 }
    }
}
