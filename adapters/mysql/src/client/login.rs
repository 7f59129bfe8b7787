//! The handshake: capabilities, TLS on either side, and the way into a session.

use std::net::SocketAddr;

use bytes::Bytes;
use mysql_async::consts::CapabilityFlags as Flags;
use sidecar::applier::Life;
use sidecar::engine::ConnectionId;
use sidecar::host::Arrival;
use sidecar::settings::ClientTls;
use sidecar::transaction::Failure;
use tls::Stream;
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::authentication::{LOGIN_PACKET_BYTES_MAX, LOGIN_TIME_MAX};
use super::errors;
use super::session::Session;
use super::wire::{Fields, Wire};
use crate::{Backend, Mysql};

/// These change how packets are framed or shaped, so neither side is offered them. Those with no name here are
/// optional metadata, zstd, query attributes and progress reports. TLS is each side's own matter.
const WITHHELD: Flags = Flags::CLIENT_SSL
    .union(Flags::CLIENT_COMPRESS)
    .union(Flags::CLIENT_DEPRECATE_EOF)
    .union(Flags::from_bits_retain(0b10111 << 25));
/// Of MariaDB's own capabilities, only that which adds type names to a column's definition.
const EXTENDED_KEPT: u8 = 1 << 3;
/// The start of a client's answer. Alone, it asks for TLS.
pub(super) const HEAD_BYTES: usize = 32;

/// A client and its own connection to the server, which waits for its answer to the greeting.
pub struct Login {
    pub client: Wire,
    pub server: Wire,
    pub connection: ConnectionId,
    pub nonce: Vec<u8>,
    pub sends_batches: bool,
    database: Option<String>,
}

/// Gives the greeting for the client, the connection's id and the nonce.
pub(super) fn offer(greeting: &[u8], has_tls: bool) -> Option<(Vec<u8>, ConnectionId, Vec<u8>)> {
    let mut fields = Fields(greeting.strip_prefix(&[10])?);
    let connection = fields.terminated().and_then(|_| fields.int(4))? as ConnectionId;
    let (at, mut offered) = (greeting.len() - fields.0.len() + 9, greeting.to_vec());
    let nonce = [fields.take(8)?, fields.take(19).and_then(|_| fields.take(12))?].concat();
    let [a, b, c, d] = (!WITHHELD.bits()).to_le_bytes();
    for (offset, kept) in [(0, a), (1, b), (5, c), (6, d), (14, EXTENDED_KEPT), (15, 0), (16, 0), (17, 0)] {
        offered[at + offset] &= kept;
    }
    offered[at + 1] |= if has_tls { Flags::CLIENT_SSL.bits().to_le_bytes()[1] } else { 0 };
    Some((offered, connection, nonce))
}

fn capabilities(response: &[u8]) -> Flags {
    Flags::from_bits_retain(Fields(response).int(4).unwrap_or(0) as u32)
}

/// A client's answer as the server is to get it.
pub(super) fn passed_on(response: &[u8], has_tls: bool) -> Vec<u8> {
    let (asked, mut packet) = (capabilities(response), response.to_vec());
    // The proxy cuts a batch into statements. Should it cut wrongly, the server runs none of them.
    let mut granted = asked.difference(WITHHELD | Flags::CLIENT_MULTI_STATEMENTS);
    granted.set(
        Flags::CLIENT_MULTI_RESULTS,
        asked.intersects(Flags::CLIENT_MULTI_STATEMENTS | Flags::CLIENT_MULTI_RESULTS),
    );
    granted.set(Flags::CLIENT_SSL, has_tls);
    packet[..4].copy_from_slice(&granted.bits().to_le_bytes());
    packet[28..HEAD_BYTES].copy_from_slice(&[response[28] & EXTENDED_KEPT, 0, 0, 0]);
    packet
}

pub(super) fn database(response: &[u8]) -> Option<String> {
    let mut fields = Fields(&response[HEAD_BYTES..]);
    let name = fields.terminated().and_then(|_| fields.string()).and_then(|_| fields.terminated());
    let name = name.filter(|name| capabilities(response).contains(Flags::CLIENT_CONNECT_WITH_DB) && !name.is_empty());
    name.map(|name| String::from_utf8_lossy(name).into())
}

async fn turn_away<T>(mut client: Wire, error: Bytes) -> Result<T, Failure> {
    client.push(&error);
    client.flush().await.and(Err(Failure::Disconnected))
}

fn away() -> Bytes {
    errors::at_greeting(1053, "rowhome: this region's database is not available. Connect again, or use another region.")
}

pub async fn welcome(Arrival { socket, address, tls, life, has_room }: Arrival<Mysql>) -> Result<(), Failure> {
    let client = Wire::new(Stream::plain(socket), LOGIN_PACKET_BYTES_MAX);
    let life = match life {
        _ if !has_room => return turn_away(client, errors::at_greeting(1040, "Too many connections")).await,
        None => return turn_away(client, away()).await,
        Some(life) => life,
    };
    let login = timeout(LOGIN_TIME_MAX, greet(client, address, &tls, life.database.backend())).await;
    life.during(serve(login.map_err(|_| Failure::Disconnected)??, address, &life)).await.unwrap_or(Ok(()))
}

async fn greet(mut client: Wire, address: SocketAddr, tls: &ClientTls, backend: &Backend) -> Result<Login, Failure> {
    let Ok(socket) = TcpStream::connect((&backend.host[..], backend.port)).await else {
        return turn_away(client, away()).await;
    };
    let mut server = Wire::new(Stream::plain(socket), usize::MAX);
    let greeting = server.read_alone().await?;
    let Some((offered, connection, nonce)) = offer(&greeting, tls.acceptor.is_some()) else {
        return turn_away(client, greeting).await;
    };
    client.push(&offered);
    client.flush().await?;
    let mut response = client.read_alone().await?;
    if let Some(acceptor) = tls.acceptor.as_ref().filter(|_| capabilities(&response).contains(Flags::CLIENT_SSL)) {
        client = client.secured(|socket| acceptor.accept(socket)).await?;
        response = client.read().await?;
    }
    if response.len() <= HEAD_BYTES || !capabilities(&response).contains(Flags::CLIENT_PROTOCOL_41) {
        return turn_away(client, errors::packet(1043, "08S01", "Bad handshake")).await;
    } else if tls.is_required_of(address) && !client.stream.is_secure() {
        return turn_away(client, errors::packet(3159, "HY000", "rowhome: this sidecar requires TLS")).await;
    }
    let packet = passed_on(&response, backend.tls.is_some());
    if let Some(connector) = &backend.tls {
        server.push(&packet[..HEAD_BYTES]);
        server.flush().await?;
        server = server.secured(|socket| connector.connect(&backend.host, socket)).await?;
    }
    server.push(&packet);
    let sends_batches = capabilities(&response).contains(Flags::CLIENT_MULTI_STATEMENTS);
    Ok(Login { client, server, connection, nonce, sends_batches, database: database(&response) })
}

async fn serve(mut login: Login, address: SocketAddr, life: &Life<Mysql>) -> Result<(), Failure> {
    let database = login.database.take();
    let mut session = Session::new(life, login, address.ip());
    let _listing = life.presences.list(session.conduit.connection, session.conduit.presence.clone());
    // If this fails, the server says that the account or the database is unknown.
    let _ = timeout(LOGIN_TIME_MAX, session.await_database(&database.unwrap_or_default())).await;
    if session.log_in().await? {
        let _counted = life.region.metrics.count_connection();
        session.serve().await?;
    }
    Ok(())
}
