//! The handshake. The server authenticates the client itself: its exchange passes through, whatever the method.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use adapters::ConnectionId;
use adapters::mysql::Mysql;
use bytes::Bytes;
use mysql_async::consts::CapabilityFlags as Flags;
use tokio::net::TcpStream;

use super::errors;
use super::session::Session;
use super::wire::{ERROR, Fields, OK, Wire};
use crate::applier::Life;
use crate::engine::Current;
use crate::transaction::Failure;

const LOGIN_TIME_MAX: Duration = Duration::from_secs(60);
pub const LOGIN_PACKET_BYTES_MAX: usize = 128 << 10;

/// These change how packets are framed or shaped, so neither side is offered them. Those with no name here are
/// optional metadata, zstd, query attributes and progress reports.
const WITHHELD: Flags = Flags::CLIENT_SSL
    .union(Flags::CLIENT_COMPRESS)
    .union(Flags::CLIENT_DEPRECATE_EOF)
    .union(Flags::from_bits_retain(0b10111 << 25));
/// Of MariaDB's own capabilities, only that which adds type names to a column's definition.
const EXTENDED_KEPT: u8 = 1 << 3;

/// Gives the greeting for the client, and the connection's id.
fn offer(greeting: &[u8]) -> Option<(Vec<u8>, ConnectionId)> {
    let mut fields = Fields(greeting.strip_prefix(&[10])?);
    let connection = fields.terminated().and_then(|_| fields.int(4))? as ConnectionId;
    let (at, mut greeting) = (greeting.len() - fields.0.len() + 9, greeting.to_vec());
    let [a, b, c, d] = (!WITHHELD.bits()).to_le_bytes();
    for (offset, kept) in [(0, a), (1, b), (5, c), (6, d), (14, EXTENDED_KEPT), (15, 0), (16, 0), (17, 0)] {
        *greeting.get_mut(at + offset)? &= kept;
    }
    Some((greeting, connection))
}

/// What a client answers to the greeting.
struct Response {
    /// As the server is to get it.
    packet: Vec<u8>,
    sends_batches: bool,
    database: Option<String>,
}

fn accept(response: &[u8]) -> Result<Response, &'static str> {
    let mut fields = Fields(response);
    let asked = Flags::from_bits_retain(fields.int(4).unwrap_or(0) as u32);
    if !asked.contains(Flags::CLIENT_PROTOCOL_41) || fields.take(28).is_none() {
        return Err("Bad handshake");
    } else if asked.contains(Flags::CLIENT_SSL) {
        return Err("rowhome: this sidecar offers no TLS. Connect without it.");
    }
    // The proxy cuts a batch into statements. Should it cut wrongly, the server runs none of them.
    let mut granted = asked.difference(WITHHELD | Flags::CLIENT_MULTI_STATEMENTS);
    let sends_batches = asked.contains(Flags::CLIENT_MULTI_STATEMENTS);
    granted |= if sends_batches { Flags::CLIENT_MULTI_RESULTS } else { Flags::empty() };
    let mut packet = response.to_vec();
    packet[..4].copy_from_slice(&granted.bits().to_le_bytes());
    packet[28..32].copy_from_slice(&[response[28] & EXTENDED_KEPT, 0, 0, 0]);
    let database = fields.terminated().and_then(|_| fields.string()).and_then(|_| fields.terminated());
    let database = database.filter(|name| asked.contains(Flags::CLIENT_CONNECT_WITH_DB) && !name.is_empty());
    Ok(Response { packet, sends_batches, database: database.map(|name| String::from_utf8_lossy(name).into()) })
}

/// Passes packets both ways, and gives the server's last, which the client has not had yet.
pub async fn authenticate(client: &mut Wire, server: &mut Wire) -> Result<Bytes, Failure> {
    let exchange = async {
        loop {
            server.flush().await?;
            client.flush().await?;
            tokio::select! {
                packet = server.read() => match packet? {
                    verdict if matches!(verdict.first(), Some(&OK | &ERROR)) => return Ok(verdict),
                    challenge => client.push(&challenge),
                },
                packet = client.read_reply() => server.push(&packet?),
            }
        }
    };
    tokio::time::timeout(LOGIN_TIME_MAX, exchange).await.unwrap_or(Err(Failure::Disconnected))
}

pub async fn welcome(
    socket: TcpStream,
    address: SocketAddr,
    life: Current<Mysql>,
    has_room: bool,
) -> Result<(), Failure> {
    let mut client = Wire::new(socket, LOGIN_PACKET_BYTES_MAX);
    let refusal = match life {
        _ if !has_room => errors::at_greeting(1040, "Too many connections"),
        Some(life) => match life.during(greet(&mut client, &life)).await {
            Some(Ok((server, connection, response))) => {
                return serve(client, server, connection, response, address, &life).await;
            }
            Some(Err(Failure::Server(error))) => error,
            _ => return Ok(()),
        },
        None => away(),
    };
    client.push(&refusal);
    client.flush().await
}

fn away() -> Bytes {
    errors::at_greeting(1053, "rowhome: this region's database is not available. Connect again, or use another region.")
}

async fn greet(client: &mut Wire, life: &Life<Mysql>) -> Result<(Wire, ConnectionId, Response), Failure> {
    let backend = life.database.backend();
    let greeting = async {
        let socket =
            TcpStream::connect((&backend.host[..], backend.port)).await.map_err(|_| Failure::Server(away()))?;
        let mut server = Wire::new(socket, usize::MAX);
        let greeting = server.read().await?;
        let (greeting, connection) = offer(&greeting).ok_or(Failure::Server(greeting))?;
        client.push(&greeting);
        client.flush().await?;
        let response = accept(&client.read().await?).map_err(|fault| errors::as_server(1043, "08S01", fault))?;
        Ok((server, connection, response))
    };
    tokio::time::timeout(LOGIN_TIME_MAX, greeting).await.unwrap_or(Err(Failure::Disconnected))
}

async fn serve(
    client: Wire,
    server: Wire,
    connection: ConnectionId,
    response: Response,
    address: SocketAddr,
    life: &Arc<Life<Mysql>>,
) -> Result<(), Failure> {
    let work = async {
        let mut session = Session::new(life, client, server, connection, address.ip());
        let _listing = life.presences.list(connection, session.conduit.presence.clone());
        session.sends_batches = response.sends_batches;
        if response.database.is_some_and(|database| !life.database.catalog().databases.contains(&database)) {
            // Another region may just have created it. If this fails, the server says that it is unknown.
            let _ = tokio::time::timeout(LOGIN_TIME_MAX, session.await_schema()).await;
        }
        session.conduit.server.push(&response.packet);
        if session.log_in().await? {
            life.region.metrics.connections.inc();
            let _counted = Counted(life);
            session.serve().await?;
        }
        Ok(())
    };
    life.during(work).await.unwrap_or(Ok(()))
}

struct Counted<'a>(&'a Life<Mysql>);

impl Drop for Counted<'_> {
    fn drop(&mut self) {
        self.0.region.metrics.connections.dec();
    }
}

#[cfg(test)]
mod tests {
    use tokio::net::TcpListener;

    use super::*;

    async fn pair() -> (Wire, Wire) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let near = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        (Wire::new(near, 1000), Wire::new(listener.accept().await.unwrap().0, 1000))
    }

    /// MariaDB cannot play `caching_sha2_password`, so these are its exchanges as MySQL documents them.
    #[tokio::test]
    async fn every_exchange_of_caching_sha2_password_passes() {
        let (warm, key): (&[u8], &[u8]) = (b"\x01\x03", b"\x01-----BEGIN PUBLIC KEY-----");
        let switch: &[u8] = b"\xfecaching_sha2_password\0nonce";
        let exchanges: [&[(bool, &[u8])]; 3] = [
            &[(true, warm)],
            &[(true, b"\x01\x04"), (false, b"\x02"), (true, key), (false, b"\0encrypted")],
            &[(true, switch), (false, b"\xffscramble"), (true, warm)],
        ];
        for (exchange, verdict) in exchanges.into_iter().zip([&b"\0\0\0\x02\0\0\0"[..], b"\xff\x15\x04#28000", b"\0"]) {
            let ((mut client, mut to_client), (mut to_server, mut server)) = (pair().await, pair().await);
            let ends = async {
                for (from_server, packet) in exchange {
                    let (from, to) = if *from_server { (&mut server, &mut client) } else { (&mut client, &mut server) };
                    from.push(packet);
                    from.flush().await.unwrap();
                    assert_eq!(to.read().await.unwrap(), packet);
                }
                server.push(verdict);
                server.flush().await.unwrap();
            };
            assert_eq!(tokio::join!(authenticate(&mut to_client, &mut to_server), ends).0.unwrap(), verdict);
        }
    }
}
