//! What lets a sidecar, or an operator's command, into the cluster: a certificate, and the secret.

use hmac::{Hmac, KeyInit, Mac};
use hyper_util::rt::TokioIo;
use sha2::Sha256;
use tls::{Acceptor, Connector, Files};
use tokio::net::TcpStream;
use tonic::Status;
use tonic::transport::{Channel, Endpoint};

use super::{SILENCE_MAX, WINDOW_BYTES};

#[derive(Clone)]
pub struct Security {
    secret: Vec<u8>,
    pub(super) acceptor: Acceptor,
    connector: Connector,
    is_derived: bool,
}

impl Security {
    /// With no files, the certificates follow from the secret.
    pub fn new(secret: &str, files: Option<&Files>) -> Result<Self, String> {
        let (acceptor, connector) = match files {
            Some(files) => (Acceptor::new(files)?, Connector::new(files)?),
            None => tls::derive(secret)?,
        };
        Ok(Self { secret: secret.into(), acceptor, connector, is_derived: files.is_none() })
    }

    pub(super) fn mac(&self, purpose: &str) -> Hmac<Sha256> {
        let mac = Hmac::<Sha256>::new_from_slice(&self.secret).expect("HMAC takes a key of any length");
        mac.chain_update(purpose).chain_update([0])
    }

    pub(super) async fn connect(&self, address: &str) -> Result<Channel, Status> {
        let silent = || Status::unavailable("it does not answer");
        let host = if self.is_derived {
            tls::DERIVED_NAME
        } else {
            address.rsplit_once(':').map_or(address, |(host, _)| host)
        };
        let secure = async {
            let socket = TcpStream::connect(address).await.map_err(|_| silent())?;
            let _ = socket.set_nodelay(true);
            self.connector.connect(host, socket).await.map_err(|error| match error.kind() {
                std::io::ErrorKind::InvalidData if self.is_derived => Status::unauthenticated(format!(
                    "`cluster_secret` differs, or that is no sidecar of this release: {error}"
                )),
                std::io::ErrorKind::InvalidData => {
                    Status::unauthenticated(format!("its certificate is not accepted: {error}"))
                }
                _ => silent(),
            })
        };
        let mut stream = Some(tokio::time::timeout(SILENCE_MAX, secure).await.map_err(|_| silent())??);
        // A channel would reconnect by itself, past the handshake that follows. So it gets this one connection.
        let once = tower::service_fn(move |_| {
            std::future::ready(stream.take().map(TokioIo::new).ok_or("the connection was closed"))
        });
        let endpoint = Endpoint::from_static("http://rowhome")
            .initial_stream_window_size(WINDOW_BYTES)
            .initial_connection_window_size(WINDOW_BYTES)
            .http2_keep_alive_interval(SILENCE_MAX / 2)
            .keep_alive_timeout(SILENCE_MAX);
        endpoint.connect_with_connector(once).await.map_err(|_| silent())
    }
}
