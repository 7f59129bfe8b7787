//! Reads clients' commands: arrays of strings, or lines as a person types them.

use bytes::{Buf, Bytes, BytesMut};
use futures_util::FutureExt;
use tokio::io::{AsyncRead, AsyncReadExt};

use crate::resp::number;
use crate::{Command, Kind};

/// Of a command or a transaction. An entry holds its keys a second time.
pub const COMMAND_BYTES_MAX: usize = 60 << 20;
/// What a word takes beside its text.
pub const WORD_BYTES: usize = 32;
const LINE_BYTES_MAX: usize = 64 << 10;
/// The server's own limits for a client that has not logged in.
const STRANGER_WORDS_MAX: i64 = 10;
const STRANGER_WORD_BYTES_MAX: i64 = 16 << 10;
const READ_BYTES: usize = 4 << 10;
const READ_AHEAD_BYTES_MAX: usize = 1 << 20;

/// It goes on where it stopped when more has come.
#[derive(Default)]
pub struct Parser {
    pub buffer: BytesMut,
    words: Vec<Bytes>,
    missing: usize,
    bytes: usize,
    /// What is left of a word that is too long to keep.
    skipped: usize,
}

/// After it, the connection is closed.
pub type Malformed = &'static str;

impl Parser {
    /// The number after the first byte, and the length of its line.
    fn header(&self, malformed: Malformed) -> Result<Option<(i64, usize)>, Malformed> {
        match self.buffer.iter().take(32).position(|byte| *byte == b'\n') {
            Some(end) => {
                let digits = self.buffer[1..end.max(1)].strip_suffix(b"\r");
                Ok(Some((digits.and_then(number).ok_or(malformed)?, end + 1)))
            }
            None if self.buffer.len() >= 32 => Err(malformed),
            None => Ok(None),
        }
    }

    pub fn next(&mut self, is_stranger: bool) -> Result<Option<Command>, Malformed> {
        loop {
            let skipped = self.skipped.min(self.buffer.len());
            self.buffer.advance(skipped);
            self.skipped -= skipped;
            if self.missing == 0 && self.skipped == 0 && (self.bytes > 0 || !self.words.is_empty()) {
                let mut command = Command::new(std::mem::take(&mut self.words));
                if std::mem::take(&mut self.bytes) > COMMAND_BYTES_MAX {
                    command = Command::new(vec![command.words.into_iter().next().unwrap_or_default()]);
                    command.kind = Kind::Refused("it is longer than 60 MB", "Split it.");
                }
                return Ok(Some(command));
            }
            let has_stepped = match self.buffer.first() {
                None => false,
                Some(b'*') if self.missing == 0 => self.array(is_stranger)?,
                Some(_) if self.missing == 0 => self.line()?,
                Some(b'$') => self.word(is_stranger)?,
                Some(_) => return Err("expected '$'"),
            };
            if !has_stepped {
                return Ok(None);
            }
        }
    }

    fn array(&mut self, is_stranger: bool) -> Result<bool, Malformed> {
        let Some((count, length)) = self.header("invalid multibulk length")? else { return Ok(false) };
        if count > i32::MAX.into() {
            return Err("invalid multibulk length");
        } else if is_stranger && count > STRANGER_WORDS_MAX {
            return Err("unauthenticated multibulk length");
        }
        self.buffer.advance(length);
        self.missing = count.max(0) as usize;
        Ok(true)
    }

    fn word(&mut self, is_stranger: bool) -> Result<bool, Malformed> {
        let Some((size, length)) = self.header("invalid bulk length")? else { return Ok(false) };
        if !(0..=u32::MAX.into()).contains(&size) {
            return Err("invalid bulk length");
        } else if is_stranger && size > STRANGER_WORD_BYTES_MAX {
            return Err("unauthenticated bulk length");
        }
        let (size, bytes) = (size as usize, self.bytes.saturating_add(size as usize + WORD_BYTES));
        if bytes > COMMAND_BYTES_MAX {
            self.skipped = length + size + 2;
        } else if self.buffer.len() < length + size + 2 {
            return Ok(false);
        } else {
            self.words.push(self.buffer.split_to(length + size + 2).freeze().slice(length..length + size));
        }
        (self.bytes, self.missing) = (bytes, self.missing - 1);
        Ok(true)
    }

    fn line(&mut self) -> Result<bool, Malformed> {
        let Some(end) = self.buffer.iter().take(LINE_BYTES_MAX).position(|byte| *byte == b'\n') else {
            return if self.buffer.len() >= LINE_BYTES_MAX { Err("too big inline request") } else { Ok(false) };
        };
        self.words = typed_words(&self.buffer.split_to(end + 1)).ok_or("unbalanced quotes in request")?;
        Ok(true)
    }
}

fn typed_words(mut line: &[u8]) -> Option<Vec<Bytes>> {
    let mut words = Vec::new();
    while let Some(start) = line.iter().position(|byte| !byte.is_ascii_whitespace()) {
        let (mut word, mut quote) = (Vec::new(), None);
        line = &line[start..];
        loop {
            let (byte, width) = match (quote, line) {
                (Some(b'"'), [b'\\', b'x', high, low, ..]) if high.is_ascii_hexdigit() && low.is_ascii_hexdigit() => {
                    (hex::decode([*high, *low]).ok()?.pop(), 4)
                }
                (Some(b'"'), [b'\\', byte, ..]) => {
                    (Some(b"nrtba".iter().position(|it| it == byte).map_or(*byte, |at| b"\n\r\t\x08\x07"[at])), 2)
                }
                (Some(b'\''), [b'\\', b'\'', ..]) => (Some(b'\''), 2),
                (Some(open), [byte, rest @ ..]) if *byte == open => {
                    rest.first().is_none_or(u8::is_ascii_whitespace).then_some(())?;
                    quote = None;
                    (None, 1)
                }
                (None, [byte @ (b'"' | b'\''), ..]) => {
                    quote = Some(*byte);
                    (None, 1)
                }
                (_, [byte, ..]) if quote.is_some() || !byte.is_ascii_whitespace() => (Some(*byte), 1),
                (None, _) => break,
                (Some(_), _) => return None,
            };
            word.extend(byte);
            line = &line[width..];
        }
        words.push(word.into());
    }
    Some(words)
}

pub struct Client<R> {
    stream: R,
    pub parser: Parser,
}

impl<R: AsyncRead + Unpin> Client<R> {
    pub fn new(stream: R) -> Self {
        Self { stream, parser: Parser::default() }
    }

    /// Takes all that has arrived, so that a pipeline makes few entries. Gives false when the client is done.
    pub async fn fill(&mut self) -> bool {
        let buffer = &mut self.parser.buffer;
        if buffer.is_empty() && buffer.try_reclaim(16 * READ_BYTES) {
            *buffer = BytesMut::new();
        }
        buffer.reserve(READ_BYTES);
        let is_open = self.stream.read_buf(buffer).await.is_ok_and(|length| length > 0);
        while is_open && buffer.len() == buffer.capacity() && buffer.len() < READ_AHEAD_BYTES_MAX {
            buffer.reserve(3 * buffer.len());
            let _ = self.stream.read_buf(buffer).now_or_never();
        }
        is_open
    }

    /// Returns when the client has gone, unless it has sent too much to tell.
    pub async fn gone(&mut self) {
        while self.parser.buffer.len() < READ_AHEAD_BYTES_MAX {
            if !self.fill().await {
                return;
            }
        }
        std::future::pending().await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(input: &[u8], step: usize) -> Result<Vec<Vec<Bytes>>, Malformed> {
        let (mut parser, mut commands) = (Parser::default(), Vec::new());
        for part in input.chunks(step) {
            parser.buffer.extend_from_slice(part);
            while let Some(command) = parser.next(false)? {
                commands.push(command.words);
            }
        }
        Ok(commands)
    }

    #[test]
    fn commands_are_the_same_however_they_arrive() {
        let input = b"*2\r\n$3\r\nget\r\n$2\r\n\r\n\r\n*0\r\n\r\nset \"a\\x41\\n\" 'it\\'s' ''\n*1\r\n$0\r\n\r\n";
        for step in [1, 5, 100] {
            assert_eq!(parse(input, step).unwrap(), [vec!["get", "\r\n"], vec!["set", "aA\n", "it's", ""], vec![""]]);
        }
        for malformed in ["*1\r\n*1\r\n", "*x\r\n", "*1\r\n$-1\r\n", "*1\n", "get \"a\n", "get 'a'b\n"] {
            assert!(parse(malformed.as_bytes(), 1).is_err(), "{malformed:?}");
        }
    }
}
