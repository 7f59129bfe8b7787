//! Listening sockets.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::net::{TcpListener, TcpSocket, TcpStream};

const RETRY_GAP: Duration = Duration::from_millis(200);
/// A burst of connections waits here. Past it the kernel drops them, and each tries again only a second later.
const BACKLOG: u32 = 4096;

/// `key` is the setting that gave the address.
pub async fn bind(key: &str, address: SocketAddr) -> Result<TcpListener> {
    let listen = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(BACKLOG)
    };
    listen().with_context(|| format!("`{key}`: cannot listen on {address}; choose a free address"))
}

/// A failure to accept, such as having no file descriptor left, passes.
pub async fn accept(listener: &TcpListener) -> (TcpStream, SocketAddr) {
    loop {
        match listener.accept().await {
            Ok(accepted) => return accepted,
            Err(error) => tracing::warn!("cannot accept a connection: {error}"),
        }
        tokio::time::sleep(RETRY_GAP).await;
    }
}
