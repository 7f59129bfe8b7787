//! RESP2 and RESP3 replies, cut at their ends and otherwise left as the server wrote them.
//!
//! A driver's values would not do for clients' replies: they lose the two kinds of null and the spelling of doubles,
//! and the driver drops its connection over an error that quotes a key which is not UTF-8.

use std::io::{self, Write as _};

use bytes::{Bytes, BytesMut};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

const READ_BYTES: usize = 8 << 10;

pub const OK: Bytes = Bytes::from_static(b"+OK\r\n");

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    #[default]
    Two,
    Three,
}

impl Protocol {
    pub fn null_array(self) -> Bytes {
        Bytes::from_static(if self == Self::Two { b"*-1\r\n" } else { b"_\r\n" })
    }
}

pub fn put_bulk(out: &mut Vec<u8>, word: &[u8]) {
    let _ = write!(out, "${}\r\n", word.len());
    out.extend_from_slice(word);
    out.extend_from_slice(b"\r\n");
}

/// A command, or an array of strings.
pub fn put_words(out: &mut Vec<u8>, words: &[impl AsRef<[u8]>]) {
    let _ = write!(out, "*{}\r\n", words.len());
    words.iter().for_each(|word| put_bulk(out, word.as_ref()));
}

pub fn bulk(word: &[u8]) -> Bytes {
    let mut out = Vec::new();
    put_bulk(&mut out, word);
    out.into()
}

pub fn array(items: &[Bytes]) -> Bytes {
    [format!("*{}\r\n", items.len()).as_bytes(), &items.concat()].concat().into()
}

/// A line break in a client's text would end the reply early.
pub fn error(message: impl AsRef<[u8]>) -> Bytes {
    let text = message.as_ref().iter().map(|byte| if b"\r\n".contains(byte) { b' ' } else { *byte });
    b"-".iter().copied().chain(text).chain(*b"\r\n").collect()
}

pub fn is_error(reply: &[u8]) -> bool {
    reply.starts_with(b"-")
}

pub fn is_null(reply: &[u8]) -> bool {
    matches!(reply, b"*-1\r\n" | b"$-1\r\n" | b"_\r\n")
}

/// An integer as Redis reads one: with no plus sign, blank or leading zero.
pub fn number(word: &[u8]) -> Option<i64> {
    let is_canonical = word == b"0" || matches!(word.strip_prefix(b"-").unwrap_or(word), [b'1'..=b'9', ..]);
    std::str::from_utf8(word).ok().filter(|_| is_canonical)?.parse().ok()
}

pub fn integer(reply: &[u8]) -> Option<i64> {
    number(reply.strip_prefix(b":")?.strip_suffix(b"\r\n")?)
}

/// What a bulk string holds.
pub fn text(reply: &Bytes) -> Option<Bytes> {
    let start = reply.iter().position(|byte| *byte == b'\n').filter(|_| reply.starts_with(b"$"))? + 1;
    (start + 2 <= reply.len()).then(|| reply.slice(start..reply.len() - 2))
}

/// The length of the first element without its children, and how many those are. Nothing if it is not all there.
fn head(bytes: &[u8]) -> io::Result<Option<(usize, usize)>> {
    let Some(end) = bytes.iter().position(|byte| *byte == b'\n') else { return Ok(None) };
    let garbled = || io::Error::other("the server's reply is not RESP");
    let count = || {
        let count = bytes.get(1..end.saturating_sub(1)).and_then(number).filter(|count| *count < 1 << 40);
        count.map(|count| usize::try_from(count).ok()).ok_or_else(garbled)
    };
    let (body, children) = match bytes[0] {
        b'+' | b'-' | b':' | b',' | b'#' | b'_' | b'(' => (0, 0),
        b'$' | b'=' | b'!' => (count()?.map_or(0, |length| length + 2), 0),
        b'*' | b'~' | b'>' => (0, count()?.unwrap_or(0)),
        b'%' => (0, 2 * count()?.unwrap_or(0)),
        b'|' => (0, 2 * count()?.unwrap_or(0) + 1),
        _ => return Err(garbled()),
    };
    Ok(Some((end + 1 + body, children)).filter(|(length, _)| *length <= bytes.len()))
}

/// Finds the end of a reply, and goes on where it stopped when more has come.
#[derive(Default)]
struct Scan {
    passed: usize,
    /// Elements that are announced and not yet passed, beside the reply itself.
    owed: usize,
}

impl Scan {
    fn end(&mut self, bytes: &[u8]) -> io::Result<Option<usize>> {
        while let Some((length, children)) = head(&bytes[self.passed..])? {
            self.passed += length;
            match self.owed.saturating_add(children).checked_sub(1) {
                Some(owed) => self.owed = owed,
                None => return Ok(Some(std::mem::take(self).passed)),
            }
        }
        Ok(None)
    }
}

/// The elements of an array, or none if it is anything else.
pub fn items(reply: &Bytes) -> Vec<Bytes> {
    let Ok(Some((mut at, count))) = head(reply) else { return Vec::new() };
    let mut next = || {
        let length = Scan::default().end(&reply[at..]).ok()??;
        at += length;
        Some(reply.slice(at - length..at))
    };
    (0..count).map_while(|_| next()).collect()
}

/// A connection that carries clients' commands.
pub struct Connection {
    stream: tls::Stream,
    buffer: BytesMut,
    scan: Scan,
}

impl Connection {
    pub fn new(stream: tls::Stream) -> Self {
        Self { stream, buffer: BytesMut::new(), scan: Scan::default() }
    }

    pub async fn send(&mut self, commands: &[u8]) -> io::Result<()> {
        self.stream.write_all(commands).await
    }

    /// It loses nothing if it is dropped.
    pub async fn reply(&mut self) -> io::Result<Bytes> {
        loop {
            if let Some(length) = self.scan.end(&self.buffer)? {
                let reply = self.buffer.split_to(length).freeze();
                if length > 8 * READ_BYTES && self.buffer.is_empty() {
                    self.buffer = BytesMut::new();
                }
                return Ok(reply);
            }
            self.buffer.reserve(READ_BYTES);
            if self.stream.read_buf(&mut self.buffer).await? == 0 {
                return Err(io::Error::other("the server closed the connection"));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reply_ends_in_the_same_place_however_it_arrives() {
        let parts: [&[u8]; 6] = [
            b"$4\r\na\r\n\n\r\n",
            b"*-1\r\n",
            b"%1\r\n+k\r\n~2\r\n,1.5\r\n_\r\n",
            b"|1\r\n+a\r\n:1\r\n#t\r\n",
            b"*0\r\n",
            b"-ERR \xff\r\n",
        ];
        let (parts, mut scan) = (parts.map(Bytes::from_static), Scan::default());
        let whole = array(&parts);
        assert!((0..whole.len()).all(|length| scan.end(&whole[..length]).unwrap().is_none()));
        assert_eq!(scan.end(&[&whole[..], &OK].concat()).unwrap(), Some(whole.len()));
        assert_eq!(items(&whole), parts);
        assert_eq!(text(&parts[0]).unwrap(), &b"a\r\n\n"[..]);
        assert!(Scan::default().end(b"\n").is_err() && Scan::default().end(b"$x\r\n").is_err());
    }
}
