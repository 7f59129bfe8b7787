//! Frames on a socket, and the few messages that the proxy reads or writes itself. The rest pass through as bytes.

use std::pin::pin;
use std::task::Poll;

use bytes::{Buf, BufMut, Bytes, BytesMut};
use futures_util::FutureExt;
use sidecar::transaction::Failure;
use tls::Stream;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::calls::{Call, DirectCall};
use crate::statement::Parameter;

pub const CLIENT_MESSAGE_BYTES_MAX: usize = 256 << 20;
pub const LOGIN_MESSAGE_BYTES_MAX: usize = 64 << 10;
const READ_BYTES: usize = 8 << 10;
/// A buffer that grew past this is given back once it is empty.
const KEPT_BUFFER_BYTES_MAX: usize = 256 << 10;

/// The name of the proxy's own statement and portal, which leave the client's unnamed ones alone.
const OWN: &[u8] = b"rowhome\0";
pub const SYNC: &[u8] = b"S\0\0\0\x04";
const ALL_BINARY: &[u8] = &[0, 1, 0, 1];

/// The connection cannot go on.
#[derive(Debug)]
pub struct Closed;

impl From<std::io::Error> for Closed {
    fn from(_: std::io::Error) -> Self {
        Self
    }
}

impl From<Closed> for Failure {
    fn from(Closed: Closed) -> Self {
        Self::Disconnected
    }
}

/// A whole message: its tag, its length and its body.
#[derive(Clone, Debug)]
pub struct Frame(pub Bytes);

impl Frame {
    pub fn new(tag: u8, parts: &[&[u8]]) -> Self {
        let length = 4 + parts.iter().map(|part| part.len()).sum::<usize>();
        let mut bytes = BytesMut::with_capacity(1 + length);
        bytes.put_u8(tag);
        bytes.put_u32(length as u32);
        parts.iter().for_each(|part| bytes.put_slice(part));
        Self(bytes.freeze())
    }

    pub fn tag(&self) -> u8 {
        self.0[0]
    }

    pub fn body(&self) -> Fields<'_> {
        Fields(&self.0[5..])
    }

    /// The values of a DataRow.
    pub fn columns(&self) -> Result<Vec<Option<&[u8]>>, Closed> {
        self.body().list(Fields::value)
    }

    /// The fields of an ErrorResponse or a NoticeResponse.
    pub fn fields(&self) -> impl Iterator<Item = (u8, &[u8])> {
        self.body()
            .0
            .split(|byte| *byte == 0)
            .filter_map(|field| field.split_first())
            .map(|(code, value)| (*code, value))
    }

    pub fn field(&self, code: u8) -> &[u8] {
        self.fields().find(|field| field.0 == code).map_or(&[], |field| field.1)
    }

    pub fn from_fields<'a>(tag: u8, fields: impl IntoIterator<Item = (u8, &'a [u8])>) -> Self {
        let mut body = Vec::new();
        for (code, value) in fields {
            body.push(code);
            body.extend(value.iter().filter(|byte| **byte != 0));
            body.push(0);
        }
        Self::new(tag, &[&body, &[0]])
    }
}

/// Reads a message's body. Running past its end closes the connection.
pub struct Fields<'a>(pub &'a [u8]);

impl<'a> Fields<'a> {
    pub fn take(&mut self, length: usize) -> Result<&'a [u8], Closed> {
        self.0.split_off(..length).ok_or(Closed)
    }

    pub fn u8(&mut self) -> Result<u8, Closed> {
        self.0.try_get_u8().map_err(|_| Closed)
    }

    pub fn u16(&mut self) -> Result<u16, Closed> {
        self.0.try_get_u16().map_err(|_| Closed)
    }

    pub fn u32(&mut self) -> Result<u32, Closed> {
        self.0.try_get_u32().map_err(|_| Closed)
    }

    pub fn string(&mut self) -> Result<&'a [u8], Closed> {
        let string = self.take(self.0.iter().position(|byte| *byte == 0).ok_or(Closed)?)?;
        self.u8().map(|_| string)
    }

    pub fn value(&mut self) -> Result<Option<&'a [u8]>, Closed> {
        match self.u32()? {
            u32::MAX => Ok(None),
            length => self.take(length as usize).map(Some),
        }
    }

    pub fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Result<T, Closed>) -> Result<Vec<T>, Closed> {
        (0..self.u16()?).map(|_| item(self)).collect()
    }
}

/// The parameters of a Bind, given the types that its Parse named.
pub fn parameters<'a>(bind: &'a Frame, types: &[u32]) -> Result<Vec<Parameter<'a>>, Closed> {
    let mut body = bind.body();
    let (_portal, _statement) = (body.string()?, body.string()?);
    let (formats, values) = (body.list(Fields::u16)?, body.list(Fields::value)?);
    let parameter = |(at, value)| Parameter {
        value,
        binary: formats.get(if formats.len() == 1 { 0 } else { at }) == Some(&1),
        type_oid: types.get(at).copied().unwrap_or(0),
    };
    Ok(values.into_iter().enumerate().map(parameter).collect())
}

pub fn query(text: &[u8]) -> Frame {
    Frame::new(b'Q', &[text, &[0]])
}

pub fn close_portal(name: &[u8]) -> Frame {
    Frame::new(b'C', &[b"P", name, &[0]])
}

pub fn complete(tag: &str) -> Frame {
    Frame::new(b'C', &[tag.as_bytes(), &[0]])
}

/// Closes the proxy's own portal and statement.
pub fn close_own() -> [Frame; 2] {
    [b"C\0\0\0\x0dProwhome\0", b"C\0\0\0\x0dSrowhome\0"].map(|bytes| Frame(Bytes::from_static(bytes)))
}

pub fn parse_own(text: &[u8], types: impl ExactSizeIterator<Item = u32>) -> Frame {
    let count = (types.len() as u16).to_be_bytes();
    Frame::new(b'P', &[OWN, text, &[0], &count, &types.flat_map(u32::to_be_bytes).collect::<Vec<_>>()])
}

fn values<'a>(all: impl ExactSizeIterator<Item = &'a Vec<u8>>) -> Vec<u8> {
    let mut values = (all.len() as u16).to_be_bytes().to_vec();
    for value in all {
        values.put_u32(value.len() as u32);
        values.put_slice(value);
    }
    values
}

/// A FunctionCall, with arguments and result in binary.
pub fn direct_call(call: &DirectCall) -> Frame {
    Frame::new(b'F', &[&call.function.to_be_bytes(), ALL_BINARY, &values(call.arguments.iter()), &[0, 1]])
}

/// Parse, Bind and Execute, with arguments and results in binary.
pub fn call(call: &Call) -> [Frame; 3] {
    let values = values(call.arguments.iter().map(|(_, value)| value));
    [
        parse_own(call.sql.as_bytes(), call.arguments.iter().map(|(type_oid, _)| *type_oid)),
        Frame::new(b'B', &[OWN, OWN, ALL_BINARY, &values, ALL_BINARY]),
        Frame::new(b'E', &[OWN, &[0; 4]]),
    ]
}

/// A connection with its buffers. Buffers grow only as bytes arrive, whatever length a message claims.
pub struct Socket {
    pub stream: Stream,
    pub input: BytesMut,
    pub output: BytesMut,
    /// Counts reads, to tell whether the peer has spoken since some moment.
    pub reads: u64,
}

impl Socket {
    pub fn new(stream: Stream) -> Self {
        Self { stream, input: BytesMut::new(), output: BytesMut::new(), reads: 0 }
    }

    pub fn push(&mut self, frame: &Frame) {
        self.output.extend_from_slice(&frame.0);
    }

    /// The next frame, if all of it has arrived.
    pub fn buffered(&mut self, bytes_max: usize) -> Result<Option<Frame>, Closed> {
        let Some([_, length @ ..]) = self.input.first_chunk::<5>() else { return Ok(None) };
        let length = u32::from_be_bytes(*length) as usize;
        if !(4..=bytes_max).contains(&length) {
            return Err(Closed);
        }
        Ok((self.input.len() > length).then(|| Frame(self.input.split_to(1 + length).freeze())))
    }

    /// Reads some, or if `writes` and there is output, writes some. Safe to cancel.
    pub async fn transfer(&mut self, reads: bool, writes: bool) -> Result<(), Closed> {
        for buffer in [&mut self.input, &mut self.output] {
            if buffer.is_empty() && buffer.try_reclaim(KEPT_BUFFER_BYTES_MAX) {
                *buffer = BytesMut::new();
            }
        }
        if self.input.capacity() - self.input.len() < READ_BYTES / 4 {
            self.input.reserve(READ_BYTES);
        }
        let attempt = std::future::poll_fn(|context| {
            if writes
                && !self.output.is_empty()
                && let written @ Poll::Ready(_) = pin!(self.stream.write_buf(&mut self.output)).poll(context)
            {
                return written;
            }
            let read = if reads { pin!(self.stream.read_buf(&mut self.input)).poll(context) } else { Poll::Pending };
            self.reads += u64::from(read.is_ready());
            read
        });
        let moved = attempt.await?;
        if moved == 0 { Err(Closed) } else { Ok(()) }
    }

    pub async fn flush(&mut self) -> Result<(), Closed> {
        Ok(self.stream.write_all_buf(&mut self.output).await?)
    }

    /// Sends as much of the last words as fits at once.
    pub fn part(&mut self) {
        let _ = self.stream.write(&std::mem::take(&mut self.output)).now_or_never();
    }

    pub async fn receive(&mut self, bytes_max: usize) -> Result<Frame, Closed> {
        loop {
            match self.buffered(bytes_max)? {
                Some(frame) => return Ok(frame),
                None => self.transfer(true, true).await?,
            }
        }
    }
}
