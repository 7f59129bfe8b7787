//! Messages between sidecars, over gRPC inside mutual TLS: two streams for each direction of each pair, each in order,
//! and lossy. Beside them, conversations of the layer above.

mod dial;
mod handshake;
mod listen;
mod mesh;
mod security;
mod talk;

pub use listen::listen;
pub use mesh::Mesh;
pub use security::Security;
pub use talk::Talk;

/// The largest payload that may be proposed: a frame must carry it whole.
pub const PAYLOAD_BYTES_MAX: usize = 128 << 20;
const FRAME_BYTES_MAX: usize = PAYLOAD_BYTES_MAX + (8 << 20);
/// Enough to keep a long, fat link full.
const WINDOW_BYTES: u32 = 16 << 20;
/// A peer that is silent this long, in a handshake or to HTTP/2 pings, is dropped.
const SILENCE_MAX: std::time::Duration = std::time::Duration::from_secs(5);
