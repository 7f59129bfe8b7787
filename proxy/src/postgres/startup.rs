//! A connection's start: cancel requests, and the server's own authentication, passed through.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use adapters::ConnectionId;
use adapters::postgres::{Backend, Postgres};
use bytes::Bytes;
use consensus::Barrier;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::errors::fatal;
use super::session;
use super::wire::{Closed, Fields, Frame, LOGIN_MESSAGE_BYTES_MAX, Socket};
use crate::applier::Life;
use crate::region::core::Freshness;

const LOGIN_TIME_MAX: Duration = Duration::from_secs(60);
const LOGIN_FRESHNESS_WAIT_MAX: Duration = Duration::from_secs(2);
const CANCEL_TIME_MAX: Duration = Duration::from_secs(5);
const STARTUP_BYTES_MAX: usize = 10_000;
const CANCEL_REQUEST: u32 = 80_877_102;
const ENCRYPTION_REQUESTS: [u32; 2] = [80_877_103, 80_877_104];

/// A client that the server has let in. It has yet to hear that the server is ready.
pub struct Login {
    pub client: Socket,
    pub server: Socket,
    pub connection: ConnectionId,
    /// The body of the server's BackendKeyData.
    pub cancel_key: Bytes,
    /// Its ParameterStatus messages.
    pub parameters: Vec<Frame>,
}

pub async fn welcome(
    stream: TcpStream,
    address: SocketAddr,
    life: Option<Arc<Life<Postgres>>>,
    has_room: bool,
) -> Result<(), Closed> {
    let mut client = Socket::new(stream);
    let packet = timeout(LOGIN_TIME_MAX, read_startup(&mut client)).await.map_err(|_| Closed)??;
    let mut body = Fields(&packet[4..]);
    let (version, Some(life)) = (body.u32()?, life) else {
        return turn_away(client, fatal("57P03", "rowhome: this region's database is not available", "Connect again."))
            .await;
    };
    if version == CANCEL_REQUEST {
        let (key, connection) = (body.0, body.u32()? as ConnectionId);
        if let Some(presence) = life.presences.get(connection).filter(|presence| presence.cancel_key == key) {
            presence.cancel(cancel(life.database.backend(), key)).await;
        }
        return Ok(());
    }
    let refusal = match version >> 16 {
        3 if has_room => check_options(body, life.database.backend())?,
        3 => Some(fatal("53300", "rowhome: too many connections", "Raise max_connections in the sidecar's settings.")),
        _ => Some(fatal("0A000", "rowhome: only version 3 of the protocol is supported", "Use a newer client.")),
    };
    if let Some(refusal) = refusal {
        return turn_away(client, refusal).await;
    }
    // The role may be new. If the region is cut off, the client is let in all the same, for local reads.
    if let Some(fresh) =
        life.region.read(|now| Freshness::Acknowledged(Barrier::new(now))).filter(|_| !life.region.is_out())
    {
        let _ = timeout(LOGIN_FRESHNESS_WAIT_MAX, fresh).await;
    }
    let login = timeout(LOGIN_TIME_MAX, log_in(client, address, &packet, life.database.backend()))
        .await
        .map_err(|_| Closed)??;
    life.during(session::run(login, &life)).await.unwrap_or(Ok(()))
}

async fn turn_away<T>(mut client: Socket, error: Frame) -> Result<T, Closed> {
    client.push(&error);
    client.flush().await?;
    Err(Closed)
}

/// The first packet that is not a request for encryption, which is declined.
async fn read_startup(client: &mut Socket) -> Result<Vec<u8>, Closed> {
    for _ in 0..=ENCRYPTION_REQUESTS.len() {
        let length = client.stream.read_u32().await?;
        if !(8..=STARTUP_BYTES_MAX).contains(&(length as usize)) {
            break;
        }
        let mut packet = length.to_be_bytes().to_vec();
        packet.resize(length as usize, 0);
        client.stream.read_exact(&mut packet[4..]).await?;
        if !ENCRYPTION_REQUESTS.contains(&Fields(&packet[4..]).u32()?) {
            return Ok(packet);
        }
        client.stream.write_all(b"N").await?;
    }
    Err(Closed)
}

fn check_options(mut options: Fields, backend: &Backend) -> Result<Option<Frame>, Closed> {
    let (mut user, mut database) = (&[][..], &[][..]);
    while let name @ [_, ..] = options.string()? {
        match (name, options.string()?) {
            (b"user", value) => user = value,
            (b"database", value) => database = value,
            (b"replication", b"0" | b"false" | b"off" | b"no") => {}
            (b"replication", _) => {
                return Ok(Some(fatal(
                    "0A000",
                    "rowhome: replication connections are not proxied",
                    "Connect to the server directly.",
                )));
            }
            _ => {}
        }
    }
    let is_other = if database.is_empty() { user } else { database } != backend.database.as_bytes();
    let message = format!("rowhome: this sidecar serves only the database \"{}\"", backend.database);
    Ok(is_other.then(|| fatal("0A000", &message, "Connect to that one, or to the server directly.")))
}

async fn log_in(mut client: Socket, address: SocketAddr, packet: &[u8], backend: &Backend) -> Result<Login, Closed> {
    const AUTHENTICATED: u32 = 0;
    const SASL_FINAL: u32 = 12;
    let Ok(stream) = TcpStream::connect((backend.host.as_str(), backend.port)).await else {
        return turn_away(client, fatal("57P03", "rowhome: this region's database does not answer", "Connect again."))
            .await;
    };
    let mut server = Socket::new(stream);
    server.output.extend_from_slice(packet);
    let (mut challenged, mut cancel_key, mut parameters) = (false, Bytes::new(), Vec::new());
    loop {
        let frame = server.receive(usize::MAX).await?;
        match (frame.tag(), frame.body().u32().unwrap_or_default()) {
            // The server sees every client as local, so its trust in local clients must not reach remote ones.
            (b'R', AUTHENTICATED) if !challenged && !address.ip().to_canonical().is_loopback() => {
                let hint = "Make the server ask for a password on the sidecar's address, in pg_hba.conf.";
                return turn_away(client, fatal("28000", "rowhome: a remote client cannot log in by trust", hint))
                    .await;
            }
            (b'R', AUTHENTICATED | SASL_FINAL) => client.push(&frame),
            (b'R', _) => {
                client.push(&frame);
                let answer = client.receive(LOGIN_MESSAGE_BYTES_MAX).await?;
                server.push(&Some(answer).filter(|answer| answer.tag() == b'p').ok_or(Closed)?);
                challenged = true;
            }
            (b'E', _) => return turn_away(client, frame).await,
            (b'Z', _) => {
                let connection = Fields(&cancel_key).u32()? as ConnectionId;
                return Ok(Login { client, server, connection, cancel_key, parameters });
            }
            (tag, _) => {
                client.push(&frame);
                match tag {
                    b'K' => cancel_key = Bytes::copy_from_slice(frame.body().0),
                    b'S' => parameters.push(frame),
                    _ => {}
                }
            }
        }
    }
}

/// Returns once the server has passed the cancel on, which it shows by closing the connection.
pub async fn cancel(backend: &Backend, key: &[u8]) {
    let request = async {
        let mut stream = TcpStream::connect((backend.host.as_str(), backend.port)).await?;
        stream.write_all(&[&(8 + key.len() as u32).to_be_bytes(), &CANCEL_REQUEST.to_be_bytes(), key].concat()).await?;
        stream.read_u8().await
    };
    let _ = timeout(CANCEL_TIME_MAX, request).await;
}
