//! A statement's tokens, by PostgreSQL's own scanner.

use std::borrow::Cow;
use std::ops::Range;

use pg_query::protobuf::Token as Scanned;

/// The settings that decide how a client's text is read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dialect {
    pub utf8: bool,
    pub standard_strings: bool,
}

/// Text in any encoding whose ASCII bytes are always ASCII. If it is not UTF-8, each byte stands as one character.
#[derive(Debug)]
pub(super) struct Source {
    pub text: String,
    pub is_utf8: bool,
    pub standard_strings: bool,
}

impl Source {
    pub fn new(bytes: &[u8], dialect: Dialect) -> Self {
        let utf8 = std::str::from_utf8(bytes).ok().filter(|text| dialect.utf8 || text.is_ascii());
        let text = utf8.map_or_else(|| bytes.iter().copied().map(char::from).collect(), str::to_string);
        Self { text, is_utf8: utf8.is_some(), standard_strings: dialect.standard_strings }
    }

    pub fn encode(&self, text: &str) -> Vec<u8> {
        if self.is_utf8 { text.into() } else { text.chars().map(|character| character as u8).collect() }
    }

    /// The text with the same tokens in the same places, under the standard rules that the scanner follows.
    pub fn scannable(&self) -> Cow<'_, str> {
        let text: Cow<str> = match self.standard_strings {
            true => self.text.as_str().into(),
            false => self.text.replace("\\\\", "\\_").replace("\\'", "\\_").into(),
        };
        super::comments::tame(&text).map_or(text, Cow::from)
    }

    pub fn tokens(&self) -> Option<Tokens> {
        let scanned = pg_query::scan_tokens(&self.scannable()).ok()?;
        let mut tokens = Vec::with_capacity(scanned.len());
        for token in scanned {
            let span = token.start as usize..token.end as usize;
            let text = self.text.get(span.clone())?;
            let (class, word) = match token.token() {
                Scanned::SqlComment | Scanned::CComment => continue,
                Scanned::Sconst | Scanned::Usconst | Scanned::Bconst | Scanned::Xconst => (Class::Text, String::new()),
                Scanned::Iconst | Scanned::Fconst => (Class::Number, String::new()),
                Scanned::Ident | Scanned::Uident if text.ends_with('"') => {
                    let quoted = text.split_once('"').map_or("", |(_, rest)| rest);
                    (Class::Quoted, quoted.strip_suffix('"').unwrap_or(quoted).replace("\"\"", "\""))
                }
                Scanned::Ident => (Class::Word, text.to_ascii_lowercase()),
                _ if token.keyword_kind != 0 => (Class::Word, text.to_ascii_lowercase()),
                _ => (Class::Mark, text.to_string()),
            };
            tokens.push(Token { span, class, word });
        }
        while tokens.pop_if(|last| last.is(";")).is_some() {}
        let leading = tokens.iter().take_while(|token| token.is(";")).count();
        tokens.drain(..leading);
        Some(Tokens(tokens))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Class {
    /// A keyword or a bare name, in lower case.
    Word,
    Quoted,
    Text,
    Number,
    /// Punctuation, an operator or a parameter.
    Mark,
}

#[derive(Debug)]
pub(super) struct Token {
    pub span: Range<usize>,
    pub class: Class,
    /// Empty for a literal.
    pub word: String,
}

impl Token {
    pub fn is(&self, word: &str) -> bool {
        self.class != Class::Quoted && self.word == word
    }

    pub fn name(&self) -> Option<&str> {
        matches!(self.class, Class::Word | Class::Quoted).then_some(&self.word)
    }
}

/// Without comments, and without semicolons at either end.
#[derive(Debug, Default)]
pub(super) struct Tokens(pub Vec<Token>);

impl Tokens {
    /// The keyword or mark at a place. Any other token, or none, is "".
    pub fn word(&self, at: usize) -> &str {
        self.0.get(at).filter(|token| token.class != Class::Quoted).map_or("", |token| &token.word)
    }

    pub fn before(&self, at: usize, steps: usize) -> &str {
        at.checked_sub(steps).map_or("", |at| self.word(at))
    }

    pub fn name(&self, at: usize) -> Option<&str> {
        self.0.get(at)?.name()
    }

    pub fn places(&self) -> Range<usize> {
        0..self.0.len()
    }

    pub fn matches(&self, at: usize, words: &[&str]) -> bool {
        words.iter().enumerate().all(|(offset, word)| self.word(at + offset) == *word)
    }

    pub fn find(&self, words: &[&str]) -> Option<usize> {
        self.places().find(|at| self.matches(*at, words))
    }

    pub fn has(&self, words: &[&str]) -> bool {
        self.find(words).is_some()
    }

    /// The name that ends at a place, with its schema if one is written.
    pub fn qualified(&self, at: usize) -> Option<(Option<&str>, &str)> {
        let schema = at.checked_sub(2).filter(|_| self.before(at, 1) == ".").and_then(|at| self.name(at));
        Some((schema, self.name(at)?))
    }

    /// The words in front of the name that ends at a place, past its schema and any ONLY.
    pub fn lead_in(&self, at: usize) -> [&str; 2] {
        let mut steps = 1;
        while self.before(at, steps) == "." {
            steps += 2;
        }
        steps += usize::from(self.before(at, steps) == "only");
        [self.before(at, steps + 1), self.before(at, steps)]
    }

    /// How many parentheses are open in front of each token.
    pub fn depths(&self) -> Vec<i32> {
        let step = |depth: &mut i32, token: &Token| {
            *depth -= i32::from(token.is(")"));
            let here = *depth;
            *depth += i32::from(token.is("("));
            Some(here)
        };
        self.0.iter().scan(0, step).collect()
    }

    /// The mode of the locking clause that begins at a place.
    pub fn locking_at(&self, at: usize) -> Option<&'static str> {
        let modes = ["update", "no key update", "share", "key share"];
        let written = |mode: &&str| mode.split(' ').zip(at + 1..).all(|(word, at)| self.word(at) == word);
        (self.word(at) == "for").then(|| modes.into_iter().find(written)).flatten()
    }
}
