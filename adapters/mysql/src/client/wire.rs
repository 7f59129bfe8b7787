//! Packets and their fields. They are passed on as they are, so only what the proxy acts on is decoded.

use bytes::{Buf, BufMut, Bytes, BytesMut};
use mysql_async::consts::StatusFlags;
use sidecar::transaction::Failure;
use tls::Stream;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::errors;
use crate::Row;

/// A longer packet goes in several frames, the last of them shorter than this.
const FRAME_BYTES_MAX: usize = 0xff_ffff;
const READ_BYTES: usize = 16 << 10;
/// A buffer that has grown past this is given back once it is empty.
const IDLE_BYTES_MAX: usize = 256 << 10;

pub const OK: u8 = 0;
pub const LOCAL_FILE: u8 = 0xfb;
pub const EOF: u8 = 0xfe;
pub const ERROR: u8 = 0xff;
const NULL: u8 = 0xfb;

pub struct Wire {
    pub stream: Stream,
    inbox: BytesMut,
    /// The frames so far of a long packet.
    partial: BytesMut,
    outbox: BytesMut,
    sequence: u8,
    pub packet_bytes_max: usize,
}

impl Wire {
    pub fn new(stream: Stream, packet_bytes_max: usize) -> Self {
        let (inbox, partial, outbox) = Default::default();
        Self { stream, inbox, partial, outbox, sequence: 0, packet_bytes_max }
    }

    /// Dropping this loses nothing.
    pub async fn read(&mut self) -> Result<Bytes, Failure> {
        loop {
            if let Some(&[a, b, c, sequence]) = self.inbox.first_chunk() {
                let length = u32::from_le_bytes([a, b, c, 0]) as usize;
                if self.partial.len() + length > self.packet_bytes_max {
                    self.sequence = sequence.wrapping_add(1);
                    self.push(&errors::too_large());
                    return self.flush().await.and(Err(Failure::Disconnected));
                }
                if self.inbox.len() >= 4 + length {
                    self.inbox.advance(4);
                    self.sequence = sequence.wrapping_add(1);
                    self.partial.unsplit(self.inbox.split_to(length));
                    if length > IDLE_BYTES_MAX {
                        self.inbox = BytesMut::from(&self.inbox[..]);
                    }
                    if length < FRAME_BYTES_MAX {
                        return Ok(std::mem::take(&mut self.partial).freeze());
                    }
                    continue;
                }
            }
            self.fill().await?;
        }
    }

    /// As `read`, for a packet after which TLS may begin. It takes no byte beyond it.
    pub async fn read_alone(&mut self) -> Result<Bytes, Failure> {
        let header = self.stream.read_u32_le().await.map_err(|_| Failure::Disconnected)?;
        let length = Some((header & 0xff_ffff) as usize).filter(|length| *length <= self.packet_bytes_max);
        let mut packet = vec![0; length.ok_or(Failure::Disconnected)?];
        self.stream.read_exact(&mut packet).await.map_err(|_| Failure::Disconnected)?;
        self.sequence = ((header >> 24) as u8).wrapping_add(1);
        Ok(packet.into())
    }

    /// The exchange goes on inside TLS.
    pub async fn secured<F: Future<Output = std::io::Result<Stream>>>(
        self,
        shake: impl FnOnce(tokio::net::TcpStream) -> F,
    ) -> Result<Self, Failure> {
        let socket = self.stream.into_plain().map_err(|_| Failure::Disconnected)?;
        Ok(Self { stream: shake(socket).await.map_err(|_| Failure::Disconnected)?, ..self })
    }

    /// As `read`, but leaves alone a command that the client has sent ahead.
    pub async fn read_reply(&mut self) -> Result<Bytes, Failure> {
        while self.inbox.len() < 4 {
            self.fill().await?;
        }
        if self.inbox[3] == 0 { std::future::pending().await } else { self.read().await }
    }

    async fn fill(&mut self) -> Result<(), Failure> {
        // While a packet of it is in use, more room means a new buffer.
        if self.inbox.capacity() - self.inbox.len() < READ_BYTES / 4 {
            self.inbox.reserve(READ_BYTES);
        }
        if matches!(self.stream.read_buf(&mut self.inbox).await, Ok(1..)) { Ok(()) } else { Err(Failure::Disconnected) }
    }

    /// Queues the next packet of the exchange that is going on.
    pub fn push(&mut self, packet: &[u8]) {
        let ending: Option<&[u8]> = packet.len().is_multiple_of(FRAME_BYTES_MAX).then_some(&[]);
        for frame in packet.chunks(FRAME_BYTES_MAX).chain(ending) {
            self.outbox.put_uint_le(frame.len() as u64, 3);
            self.outbox.put_u8(self.sequence);
            self.outbox.put_slice(frame);
            self.sequence = self.sequence.wrapping_add(1);
        }
    }

    /// Queues a packet that begins an exchange.
    pub fn command(&mut self, packet: &[u8]) {
        self.sequence = 0;
        self.push(packet);
    }

    pub fn queued_bytes(&self) -> usize {
        self.outbox.len()
    }

    pub async fn flush(&mut self) -> Result<(), Failure> {
        let is_large = self.outbox.len() > IDLE_BYTES_MAX;
        self.stream.write_all_buf(&mut self.outbox).await.map_err(|_| Failure::Disconnected)?;
        if is_large {
            self.outbox = BytesMut::new();
        }
        Ok(())
    }
}

/// Reads a packet's fields. Each method gives nothing if the packet is too short.
#[derive(Clone, Copy)]
pub struct Fields<'a>(pub &'a [u8]);

impl<'a> Fields<'a> {
    pub fn take(&mut self, count: usize) -> Option<&'a [u8]> {
        let taken;
        (taken, self.0) = self.0.split_at_checked(count)?;
        Some(taken)
    }

    /// A little-endian number of up to eight bytes.
    pub fn int(&mut self, bytes: usize) -> Option<u64> {
        Some(self.take(bytes)?.iter().rev().fold(0, |number, byte| number << 8 | u64::from(*byte)))
    }

    pub fn length(&mut self) -> Option<u64> {
        match self.int(1)? {
            0xfc => self.int(2),
            0xfd => self.int(3),
            0xfe => self.int(8),
            short => Some(short),
        }
    }

    pub fn string(&mut self) -> Option<&'a [u8]> {
        let length = self.length()?;
        self.take(length.try_into().ok()?)
    }

    pub fn terminated(&mut self) -> Option<&'a [u8]> {
        let text = self.take(self.0.iter().position(|byte| *byte == 0)?);
        self.take(1).and(text)
    }
}

fn put_string(packet: &mut Vec<u8>, string: &[u8]) {
    let (mark, bytes): (&[u8], _) = match string.len() {
        ..0xfb => (&[], 1),
        0xfb..0x1_0000 => (&[0xfc], 2),
        0x1_0000..0x100_0000 => (&[0xfd], 3),
        _ => (&[0xfe], 8),
    };
    packet.put_slice(mark);
    packet.put_uint_le(string.len() as u64, bytes);
    packet.put_slice(string);
}

pub fn query(sql: &[u8]) -> Bytes {
    [&[mysql_async::consts::Command::COM_QUERY as u8], sql].concat().into()
}

pub fn is_eof(packet: &[u8]) -> bool {
    packet.first() == Some(&EOF) && packet.len() < 9
}

pub fn error_code(packet: &[u8]) -> Option<u16> {
    let [ERROR, low, high, ..] = packet else { return None };
    Some(u16::from_le_bytes([*low, *high]))
}

/// An OK packet, or an EOF packet that ends rows.
#[derive(Clone, Copy)]
pub struct Ending {
    /// What ROW_COUNT() gives after it.
    pub row_count: i64,
    pub status: StatusFlags,
    pub warnings: u16,
    status_at: usize,
}

impl Ending {
    pub fn of(packet: &[u8]) -> Option<Self> {
        let mut fields = Fields(packet);
        let (row_count, warnings) = match fields.int(1)? as u8 {
            OK => (fields.length()? as i64, fields.length().map(|_| None)?),
            EOF => (-1, fields.int(2)),
            _ => return None,
        };
        let (status_at, status) = (packet.len() - fields.0.len(), StatusFlags::from_bits_retain(fields.int(2)? as u16));
        Some(Self { row_count, status, warnings: warnings.or_else(|| fields.int(2))? as u16, status_at })
    }

    /// For an OK packet.
    pub fn with_another_warning(self, packet: &[u8]) -> Bytes {
        let (mut packet, at) = (packet.to_vec(), self.status_at + 2);
        packet[at..at + 2].copy_from_slice(&self.warnings.saturating_add(1).to_le_bytes());
        packet.into()
    }

    pub fn with_status(self, packet: Bytes, status: StatusFlags) -> Bytes {
        if status == self.status {
            return packet;
        }
        let mut packet = packet.to_vec();
        packet[self.status_at..self.status_at + 2].copy_from_slice(&status.bits().to_le_bytes());
        packet.into()
    }
}

/// With no status yet.
pub const PLAIN_OK: Bytes = Bytes::from_static(&[OK, 0, 0, 0, 0, 0, 0]);
pub const PLAIN_EOF: Bytes = Bytes::from_static(&[EOF, 0, 0, 0, 0]);

pub fn decode_row(packet: &[u8]) -> Option<Row> {
    let (mut fields, mut row) = (Fields(packet), Row::default());
    while let Some(first) = fields.0.first() {
        row.0.push(if *first == NULL { fields.take(1).map(|_| None)? } else { Some(fields.string()?.to_vec()) });
    }
    Some(row)
}

pub fn encode_row(row: &Row) -> Bytes {
    let mut packet = Vec::new();
    for value in &row.0 {
        match value {
            Some(value) => put_string(&mut packet, value),
            None => packet.push(NULL),
        }
    }
    packet.into()
}

/// A column's definition with another name.
pub fn renamed(definition: &[u8], rename: impl Fn(&[u8]) -> Vec<u8>) -> Option<Bytes> {
    let mut fields = Fields(definition);
    (0..4).try_for_each(|_| fields.string().map(drop))?;
    let mut packet = definition[..definition.len() - fields.0.len()].to_vec();
    put_string(&mut packet, &rename(fields.string()?));
    packet.extend(fields.0);
    Some(packet.into())
}
