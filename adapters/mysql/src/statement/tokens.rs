//! Cuts statements into tokens, as the server would.
//!
//! It works on bytes, since a statement may be in any character set and hold binary strings, and parts of it are
//! sent on unchanged. The parsers on offer take UTF-8 only, and skip executable comments.

use std::ops::Range;

use super::compound::Nesting;
use crate::{Flavor, Version};

/// What decides how a session's text is read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dialect {
    pub version: Version,
    pub encoding: Encoding,
    pub backslash_escapes: bool,
    pub ansi_quotes: bool,
}

impl Dialect {
    pub fn new(version: Version, encoding: Encoding, sql_mode: &str) -> Self {
        Self {
            version,
            encoding,
            backslash_escapes: !sql_mode.contains("NO_BACKSLASH_ESCAPES"),
            ansi_quotes: sql_mode.contains("ANSI_QUOTES"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encoding {
    Utf8,
    Latin1,
    /// In these two, the second byte of a character may look like a backslash or a backtick.
    ShiftJis,
    DoubleByte,
    Other,
}

impl Encoding {
    pub fn of(charset: &str) -> Self {
        match charset {
            "utf8" | "utf8mb3" | "utf8mb4" | "binary" | "ascii" => Self::Utf8,
            "latin1" => Self::Latin1,
            "sjis" | "cp932" => Self::ShiftJis,
            "gbk" | "gb18030" | "big5" => Self::DoubleByte,
            _ => Self::Other,
        }
    }

    pub fn hides_quotes(self) -> bool {
        matches!(self, Self::ShiftJis | Self::DoubleByte)
    }

    /// The length of the first character, as far as it matters for finding quotes.
    fn step(self, text: &[u8]) -> usize {
        match (self, text) {
            (Self::ShiftJis, [0x81..=0x9f | 0xe0..=0xfc, 0x40..=0x7e | 0x80..=0xfc, ..]) => 2,
            (Self::DoubleByte, [0x81..=0xfe, 0x40..=0x7e | 0x80..=0xfe, ..]) => 2,
            _ => 1,
        }
    }

    fn decode(self, bytes: &[u8]) -> String {
        match self {
            Self::Latin1 => encoding_rs::WINDOWS_1252.decode_without_bom_handling(bytes).0.into(),
            _ => String::from_utf8_lossy(bytes).into(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Word,
    QuotedName,
    Text,
    Number,
    Variable,
    Setting,
    Parameter,
    Mark,
}

#[derive(Clone, Copy, Debug)]
pub struct Token {
    pub class: Class,
    pub start: u32,
    pub end: u32,
    /// How many parentheses are open around it.
    pub depth: u32,
    /// For an opening parenthesis, the number of the token that closes it. Otherwise 0.
    closer: u32,
}

/// A stretch of tokens, by their numbers.
pub type Span = Range<usize>;

/// Bytes of a statement's text, and what is to stand in their place.
pub type Edit = (Range<usize>, Vec<u8>);

#[derive(Clone, Debug)]
pub struct Tokens {
    /// Executable comments are opened up or blanked, so the server reads just what was read here.
    pub text: Vec<u8>,
    pub list: Vec<Token>,
    pub dialect: Dialect,
}

fn is_word_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'$' | 0x80..)
}

fn is_space(byte: u8) -> bool {
    matches!(byte, b' ' | 0x09..=0x0d)
}

struct Lexer<'a> {
    source: &'a [u8],
    dialect: Dialect,
    at: usize,
    in_executable_comment: bool,
    blanks: Vec<Range<usize>>,
}

impl Lexer<'_> {
    fn rest(&self) -> &[u8] {
        self.source.get(self.at..).unwrap_or_default()
    }

    fn skip_while(&mut self, wanted: impl Fn(u8) -> bool) {
        while self.rest().first().is_some_and(|byte| wanted(*byte)) {
            self.at += self.dialect.encoding.step(self.rest());
        }
    }

    fn skip_quoted(&mut self, quote: u8, escapes: bool) {
        self.at += 1;
        loop {
            self.at += match self.rest() {
                [] => return,
                [b'\\', _, ..] if escapes => 2,
                [first, second, ..] if *first == quote && *second == quote => 2,
                [first, ..] if *first == quote => return self.at += 1,
                rest => self.dialect.encoding.step(rest),
            };
        }
    }

    fn skip_comment(&mut self, may_nest: bool) {
        let mut open = 1;
        while open > 0 && !self.rest().is_empty() {
            match self.rest() {
                [b'*', b'/', ..] => (open, self.at) = (open - 1, self.at + 2),
                [b'/', b'*', ..] if may_nest && open == 1 => (open, self.at) = (2, self.at + 2),
                _ => self.at += 1,
            }
        }
    }

    fn comment(&mut self) {
        let (start, Version { flavor, number, .. }) = (self.at, self.dialect.version);
        self.at += 2;
        let only_mariadb = flavor == Flavor::MariaDb && self.rest().starts_with(b"M!");
        if !only_mariadb && !self.rest().starts_with(b"!") {
            return self.skip_comment(false);
        }
        self.at += 1 + usize::from(only_mariadb);
        let digits = self.rest().iter().take(6).take_while(|byte| byte.is_ascii_digit()).count();
        let digits = if digits < 5 { 0 } else { digits };
        let wanted = self.rest()[..digits].iter().fold(0, |sum, digit| sum * 10 + u32::from(digit - b'0'));
        self.at += digits;
        let is_mysqls = flavor == Flavor::MariaDb && !only_mariadb && (50_700..100_000).contains(&wanted);
        if wanted <= number && !is_mysqls {
            self.in_executable_comment = true;
            self.blanks.push(start..self.at);
        } else {
            self.skip_comment(true);
            let is_closed = self.source[..self.at].ends_with(b"*/");
            self.blanks.push(start + 2..self.at - if is_closed { 2 } else { 0 });
        }
    }

    fn skip_filler(&mut self) {
        loop {
            match self.rest() {
                [byte, ..] if is_space(*byte) => self.at += 1,
                [b'#', ..] | [b'-', b'-'] | [b'-', b'-', ..=b' ' | 0x7f, ..] => self.skip_while(|byte| byte != b'\n'),
                [b'/', b'*', ..] => self.comment(),
                [b'*', b'/', ..] if self.in_executable_comment => {
                    self.blanks.push(self.at..self.at + 2);
                    (self.at, self.in_executable_comment) = (self.at + 2, false);
                }
                _ => return,
            }
        }
    }

    /// A name may begin with digits.
    fn number_or_word(&mut self) -> Class {
        self.skip_while(|byte| byte.is_ascii_digit());
        let has_point = self.rest().starts_with(b".");
        if has_point {
            self.at += 1;
            self.skip_while(|byte| byte.is_ascii_digit());
        }
        match self.rest() {
            [b'e' | b'E', b'0'..=b'9', ..] | [b'e' | b'E', b'+' | b'-', b'0'..=b'9', ..] => {
                self.at += 2;
                self.skip_while(|byte| byte.is_ascii_digit());
            }
            [byte, ..] if !has_point && is_word_byte(*byte) => {
                self.skip_while(is_word_byte);
                return Class::Word;
            }
            _ => {}
        }
        Class::Number
    }

    fn variable(&mut self) -> Class {
        let is_setting = self.rest().starts_with(b"@@");
        self.at += 1 + usize::from(is_setting);
        self.skip_while(|byte| is_word_byte(byte) || byte == b'.');
        if let (b'@' | b'.', [quote @ (b'\'' | b'"' | b'`'), ..]) = (self.source[self.at - 1], self.rest()) {
            self.skip_quoted(*quote, *quote != b'`' && self.dialect.backslash_escapes);
        }
        if is_setting { Class::Setting } else { Class::Variable }
    }

    fn next(&mut self) -> Option<(Class, usize)> {
        self.skip_filler();
        let (start, first) = (self.at, *self.rest().first()?);
        let is_qualified =
            matches!(self.source[..start], [.., before, b'.'] if is_word_byte(before) || matches!(before, b'`' | b'"'));
        let class = match first {
            b'`' | b'\'' | b'"' => {
                let is_name = first == b'`' || (first == b'"' && self.dialect.ansi_quotes);
                self.skip_quoted(first, !is_name && self.dialect.backslash_escapes);
                if is_name { Class::QuotedName } else { Class::Text }
            }
            b'@' => self.variable(),
            b'0'..=b'9' if !is_qualified => self.number_or_word(),
            _ if is_word_byte(first) => {
                self.skip_while(is_word_byte);
                Class::Word
            }
            _ => {
                self.at += 1;
                if first == b'?' { Class::Parameter } else { Class::Mark }
            }
        };
        Some((class, start))
    }
}

impl Tokens {
    /// All of `source`, semicolons included.
    pub fn all(source: &[u8], dialect: Dialect) -> Self {
        Self::read(source, dialect, false).0
    }

    /// The first statement, and what follows its semicolon. `source` must be under 4 GB.
    pub fn first(source: &[u8], dialect: Dialect) -> (Self, &[u8]) {
        Self::read(source, dialect, true)
    }

    fn read(source: &[u8], dialect: Dialect, splits: bool) -> (Self, &[u8]) {
        let mut lexer = Lexer { source, dialect, at: 0, in_executable_comment: false, blanks: Vec::new() };
        let mut tokens = Self { text: Vec::new(), list: Vec::new(), dialect };
        let (mut open, mut nesting, mut end) = (Vec::<usize>::new(), Nesting::default(), source.len());
        while let Some((class, start)) = lexer.next() {
            let mark = (class == Class::Mark).then(|| source[start]);
            tokens.text.extend_from_slice(&source[tokens.text.len()..start]);
            if splits && mark == Some(b';') && !nesting.is_open(&tokens) {
                end = start;
                break;
            }
            tokens.text.extend_from_slice(&source[start..lexer.at]);
            let number = tokens.count();
            if let Some(opener) = open.pop_if(|_| mark == Some(b')')) {
                tokens.list[opener].closer = number as u32;
            }
            tokens.list.push(Token {
                class,
                start: start as u32,
                end: lexer.at as u32,
                depth: open.len() as u32,
                closer: 0,
            });
            open.extend((mark == Some(b'(')).then_some(number));
        }
        tokens.text.extend_from_slice(&source[tokens.text.len()..end]);
        for blank in lexer.blanks.iter().filter(|blank| blank.start < blank.end) {
            tokens.text[blank.clone()].fill(b' ');
        }
        lexer.skip_while(|byte| is_space(byte) || byte == b';');
        let is_last = lexer.rest().is_empty();
        (tokens, if is_last { &[] } else { &source[end + 1..] })
    }

    pub fn count(&self) -> usize {
        self.list.len()
    }

    pub fn class(&self, at: usize) -> Option<Class> {
        self.list.get(at).map(|token| token.class)
    }

    /// Where these tokens are in the text.
    pub fn place(&self, span: Span) -> Range<usize> {
        let start = self.list.get(span.start).map_or(self.text.len(), |token| token.start as usize);
        let last = self.list.get(span).and_then(<[Token]>::last);
        start..last.map_or(start, |token| token.end as usize)
    }

    pub fn bytes(&self, at: usize) -> &[u8] {
        self.list.get(at).map_or(&[], |token| &self.text[token.start as usize..token.end as usize])
    }

    /// A quick look, since most tokens of a long statement are values and commas.
    fn may_be(&self, at: usize, words: &str) -> bool {
        self.bytes(at).first().is_some_and(|first| words.as_bytes().contains(&first.to_ascii_lowercase()))
    }

    /// Whether this is one of the keywords or marks, which are given with spaces between. A word after a dot is a name.
    pub fn is(&self, at: usize, any_of: &str) -> bool {
        let bytes = self.bytes(at);
        self.may_be(at, any_of)
            && any_of.split_ascii_whitespace().any(|word| bytes.eq_ignore_ascii_case(word.as_bytes()))
            && (self.class(at) != Some(Class::Word) || self.bytes(at.wrapping_sub(1)) != b".")
    }

    /// Whether these words, or choices between words with `|`, come one after the other.
    pub fn are(&self, at: usize, phrase: &str) -> bool {
        self.may_be(at, phrase)
            && phrase
                .split(' ')
                .enumerate()
                .all(|(step, choices)| choices.split('|').any(|word| self.is(at + step, word)))
    }

    pub fn has(&self, phrase: &str) -> bool {
        (0..self.count()).any(|at| self.are(at, phrase))
    }

    /// The first token at or after `at` that is none of these.
    pub fn skip(&self, at: usize, any_of: &str) -> usize {
        (at..self.count()).find(|at| !self.is(*at, any_of)).unwrap_or(self.count().max(at))
    }

    /// The tokens of a span that are not in parentheses of their own.
    pub fn outer(&self, span: Span) -> impl Iterator<Item = usize> {
        let depth = self.list.get(span.start).map(|token| token.depth);
        let next = |at: &usize| Some((at + 1).max(self.list.get(*at)?.closer as usize));
        let within = std::iter::successors(Some(span.start), next).take_while(move |at| *at < span.end);
        within.filter(move |at| self.list.get(*at).is_some_and(|token| Some(token.depth) == depth))
    }

    /// The first of these outside parentheses, or the span's end.
    pub fn find(&self, span: Span, any_of: &str) -> usize {
        self.outer(span.clone()).find(|at| self.is(*at, any_of)).unwrap_or(span.end)
    }

    /// What the parenthesis at `open` holds.
    pub fn inside(&self, open: usize) -> Span {
        open + 1..self.outer(open..self.count()).nth(1).unwrap_or(self.count().max(open + 1))
    }

    pub fn items(&self, span: Span) -> Vec<Span> {
        let commas = self.outer(span.clone()).filter(|at| self.is(*at, ","));
        let mut start = span.start;
        commas
            .chain((!span.is_empty()).then_some(span.end))
            .map(|end| std::mem::replace(&mut start, end + 1)..end)
            .collect()
    }

    /// Takes the quotes off. Backslashes stay.
    fn unquoted(&self, bytes: &[u8]) -> String {
        match bytes {
            [quote @ (b'`' | b'"' | b'\''), inner @ .., _] => {
                let quote = char::from(*quote).to_string();
                self.dialect.encoding.decode(inner).replace(&quote.repeat(2), &quote)
            }
            _ => self.dialect.encoding.decode(bytes),
        }
    }

    pub fn is_name(&self, at: usize) -> bool {
        matches!(self.class(at), Some(Class::Word | Class::QuotedName))
    }

    pub fn name(&self, at: usize) -> Option<String> {
        self.is_name(at).then(|| self.unquoted(self.bytes(at)))
    }

    /// The parts of `a.b.c`, and the token after them.
    pub fn path(&self, mut at: usize) -> (Vec<String>, usize) {
        let mut parts = Vec::from_iter(self.name(at));
        while !parts.is_empty() && self.is(at + 1, ".") && self.is_name(at + 2) {
            at += 2;
            parts.extend(self.name(at));
        }
        let end = at + usize::from(!parts.is_empty());
        (parts, end)
    }

    /// The name of a variable or a setting, in lower case.
    pub fn variable(&self, at: usize) -> String {
        let bytes = self.bytes(at);
        self.unquoted(&bytes[bytes.iter().take_while(|byte| **byte == b'@').count()..]).to_lowercase()
    }

    /// A span's text with no comments, and with the values of its parameters, if these are known.
    pub fn render(&self, span: Span, parameters: &Parameters) -> Option<Vec<u8>> {
        let mut text = Vec::new();
        for at in span.clone() {
            let token = self.list.get(at)?;
            if at > span.start && self.list[at - 1].end != token.start {
                text.push(b' ');
            }
            match token.class {
                Class::Parameter => text.extend([b" ", parameters.at(at)?, b" "].concat()),
                _ => text.extend_from_slice(self.bytes(at)),
            }
        }
        Some(text)
    }

    /// The text with these edits, which must not overlap.
    pub fn edited(&self, mut edits: Vec<Edit>) -> Vec<u8> {
        edits.sort_by_key(|(place, _)| (place.start, place.end));
        let (mut text, mut done) = (Vec::with_capacity(self.text.len()), 0);
        for (place, bytes) in edits {
            text.extend_from_slice(self.text.get(done..place.start).unwrap_or_default());
            text.extend(bytes);
            done = done.max(place.end);
        }
        text.extend_from_slice(&self.text[done..]);
        text
    }
}

/// The values of a statement's parameters, as literals, by the number of their token.
#[derive(Debug, Default)]
pub struct Parameters(Vec<(usize, Vec<u8>)>);

impl Parameters {
    pub fn new(tokens: &Tokens, values: Vec<Option<Vec<u8>>>) -> Self {
        let places = (0..tokens.count()).filter(|at| tokens.class(*at) == Some(Class::Parameter));
        Self(places.zip(values).filter_map(|(at, value)| Some((at, value?))).collect())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn at(&self, token: usize) -> Option<&[u8]> {
        self.0.binary_search_by_key(&token, |(at, _)| *at).ok().map(|found| &self.0[found].1[..])
    }
}
