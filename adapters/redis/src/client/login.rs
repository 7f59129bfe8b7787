//! TLS, and the way into a session. Logging in is the server's matter.

use std::time::Duration;

use sidecar::host::Arrival;
use tls::Stream;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

use super::session;
use crate::{Redis, resp};

const GREETING_TIME_MAX: Duration = Duration::from_secs(10);
/// No command begins with it.
const TLS_HANDSHAKE: u8 = 0x16;

pub async fn welcome(Arrival { socket, address, tls, life, has_room }: Arrival<Redis>) -> std::io::Result<()> {
    let mut first = [0];
    let mut stream = match &tls.acceptor {
        Some(acceptor) => {
            // A client of TLS speaks at once. Another may take its time.
            let _ = timeout(GREETING_TIME_MAX, socket.peek(&mut first)).await;
            match first {
                [TLS_HANDSHAKE] => timeout(GREETING_TIME_MAX, acceptor.accept(socket)).await??,
                _ => Stream::plain(socket),
            }
        }
        None => Stream::plain(socket),
    };
    let is_remote = !address.ip().to_canonical().is_loopback();
    let refusal = match life {
        _ if !stream.is_secure() && tls.is_required_of(address) => {
            "ERR rowhome: this sidecar takes only TLS. Use rediss://."
        }
        _ if !has_room => "ERR max number of clients reached",
        None => "LOADING rowhome: this region is starting, stopping or waiting for its server. Try again.",
        Some(life)
            if is_remote && life.during(life.database.is_protected()).await.is_none_or(|it| it.unwrap_or(true)) =>
        {
            "DENIED Redis is in protected mode and its default user has no password, so rowhome lets in only clients \
            on loopback. Set a password."
        }
        Some(life) => {
            let _counted = life.region.metrics.count_connection();
            life.during(session::serve(stream, &life)).await;
            return Ok(());
        }
    };
    stream.write_all(&resp::error(refusal)).await?;
    // To close with its first command unread would reset the connection, and lose the error.
    timeout(Duration::from_secs(1), stream.read(&mut [0; 1024])).await?.map(drop)
}
