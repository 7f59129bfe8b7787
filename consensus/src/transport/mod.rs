//! Messages between sidecars, over gRPC inside mutual TLS: two streams for each direction of each pair, each in order,
//! and lossy. Beside them, conversations of the layer above.

mod dial;
mod handshake;
mod listen;
mod lobby;
mod mesh;
mod packing;
mod security;
mod talk;

use std::sync::LazyLock;

pub use listen::listen;
pub use lobby::{Lobby, Place};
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

/// The threads of all that keeps leases alive. Clients' work never runs on them, so none of it can be in the way.
pub fn runtime() -> &'static tokio::runtime::Runtime {
    static RUNTIME: LazyLock<tokio::runtime::Runtime> = LazyLock::new(|| {
        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(1).thread_name("peers").enable_all().build();
        runtime.expect("a starting process can make a thread")
    });
    &RUNTIME
}
