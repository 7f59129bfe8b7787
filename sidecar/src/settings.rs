//! What a sidecar is told when it starts. The `rowhome` command reads these from a file and the environment.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use colorstore::placement::Policy;
use consensus::transport::Security;

pub struct Settings {
    pub region: String,
    /// Names and addresses. The order numbers the regions: the bootstrap region first, then the others by name.
    pub regions: Vec<(String, String)>,
    pub data_dir: PathBuf,
    /// The engine's name, or `witness`.
    pub engine: &'static str,
    /// Where the database is, without its password.
    pub backend_name: String,
    /// `None` for a witness, which votes and keeps logs, and has neither a database nor clients.
    pub listen: Option<SocketAddr>,
    pub peer_listen: SocketAddr,
    pub admin_listen: SocketAddr,
    pub admin_token: Option<String>,
    pub security: Security,
    pub client_tls: ClientTls,
    /// `None` means as many as the server has room for.
    pub max_connections: Option<usize>,
    pub max_transaction_mb: u64,
    pub applier_patience: Duration,
    pub log_retention_mb: u64,
    pub drain_time: Duration,
    pub placement: Policy,
    pub writes: Writes,
    pub verify: Verify,
}

/// What a statement does about keys that are in another region.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Writes {
    #[default]
    Wait,
    /// It runs while they travel, and its transaction fails if another region has used them meanwhile.
    Optimistic,
}

impl Writes {
    pub const NAMES: [&str; 2] = ["wait", "optimistic"];

    pub fn named(name: &str) -> Option<Self> {
        [Self::Wait, Self::Optimistic].into_iter().find(|mode| mode.name().eq_ignore_ascii_case(name))
    }

    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize]
    }
}

/// For comparisons of the regions.
pub struct Verify {
    /// `None` if this sidecar begins none.
    pub interval: Option<Duration>,
    pub mb_per_second: u64,
    pub ignored: Vec<String>,
}

#[derive(Clone)]
pub struct ClientTls {
    pub acceptor: Option<tls::Acceptor>,
    pub is_required: Option<bool>,
    pub backend_has_it: bool,
}

impl ClientTls {
    /// A server that sees TLS from the sidecar would take a remote client for one that has it.
    pub fn is_required_of(&self, client: SocketAddr) -> bool {
        self.is_required.unwrap_or(self.backend_has_it && !client.ip().to_canonical().is_loopback())
    }
}
