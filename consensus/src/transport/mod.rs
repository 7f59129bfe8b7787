//! Messages between sidecars, over gRPC: two streams for each direction of each pair, each in order, and lossy.

mod dial;
mod handshake;
mod listen;

pub use dial::Link;
pub use handshake::Credentials;
pub use listen::listen;

/// The largest payload that may be proposed: a frame must carry it whole.
pub const PAYLOAD_BYTES_MAX: usize = 128 << 20;
const FRAME_BYTES_MAX: usize = PAYLOAD_BYTES_MAX + (8 << 20);
/// Enough to keep a long, fat link full.
const WINDOW_BYTES: u32 = 16 << 20;
/// A peer that is silent this long, in a handshake or to HTTP/2 pings, is dropped.
const SILENCE_MAX: std::time::Duration = std::time::Duration::from_secs(5);
