//! A connection's start: cancel requests, and the server's own authentication, passed through.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use colorstore::Sight;
use sidecar::applier::Life;
use sidecar::engine::ConnectionId;
use sidecar::host::Arrival;
use sidecar::region::Read;
use sidecar::settings::ClientTls;
use tls::Stream;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::errors::fatal;
use super::wire::{Closed, Fields, Frame, LOGIN_MESSAGE_BYTES_MAX, Socket};
use super::{scram, session};
use crate::databases::Served;
use crate::{Backend, Postgres};

const LOGIN_TIME_MAX: Duration = Duration::from_secs(60);
const LOGIN_FRESHNESS_WAIT_MAX: Duration = Duration::from_secs(2);
const CLOSED_LOOK_GAP: Duration = Duration::from_millis(20);
const CANCEL_TIME_MAX: Duration = Duration::from_secs(5);
const STARTUP_BYTES_MAX: usize = 10_000;
const CANCEL_REQUEST: u32 = 80_877_102;
const TLS_REQUEST: u32 = 80_877_103;
const GSS_REQUEST: u32 = 80_877_104;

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

pub async fn welcome(Arrival { socket, address, tls, life, has_room }: Arrival<Postgres>) -> Result<(), Closed> {
    let (client, packet) = timeout(LOGIN_TIME_MAX, read_startup(socket, &tls)).await.map_err(|_| Closed)??;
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
        3 if tls.is_required_of(address) && !client.stream.is_secure() => {
            Some(fatal("28000", "rowhome: this sidecar requires TLS", "Connect with sslmode=require or stricter."))
        }
        3 if has_room => check_options(body)?,
        3 => {
            let hint = "Raise max_connections on the server, and in the sidecar's settings if it is set there.";
            Some(fatal("53300", "rowhome: too many connections", hint))
        }
        _ => Some(fatal("0A000", "rowhome: only version 3 of the protocol is supported", "Use a newer client.")),
    };
    if let Some(refusal) = refusal {
        return turn_away(client, refusal).await;
    }
    // The role or the database may be new. If the region is cut off, the client is let in all the same, for local reads.
    if let Some(fresh) = life.region.read(Read::Fresh(&Sight::SCHEMA)).filter(|_| !life.region.is_out()) {
        let _ = timeout(LOGIN_FRESHNESS_WAIT_MAX, fresh).await;
    }
    let session = async {
        let served = match timeout(LOGIN_TIME_MAX, find_database(&packet, &life)).await.map_err(|_| Closed)?? {
            Ok(served) => served,
            Err(refusal) => return turn_away(client, refusal).await,
        };
        let packet = if served.is_lobby() { read_only(&packet) } else { packet };
        let login = timeout(LOGIN_TIME_MAX, log_in(client, address, &packet, &life)).await.map_err(|_| Closed)??;
        // It may have been dropped meanwhile, and another made under its name.
        if served.is_closed() {
            return turn_away(
                login.client,
                fatal("57P03", "rowhome: this database has just changed", "Connect again."),
            )
            .await;
        }
        session::run(login, &life, served).await
    };
    life.during(session).await.unwrap_or(Ok(()))
}

async fn turn_away<T>(mut client: Socket, error: Frame) -> Result<T, Closed> {
    client.push(&error);
    client.flush().await?;
    Err(Closed)
}

/// Begins TLS if the client asks for it, and gives the first packet that is no such request.
async fn read_startup(socket: TcpStream, tls: &ClientTls) -> Result<(Socket, Vec<u8>), Closed> {
    let mut stream = Stream::plain(socket);
    for _ in 0..3 {
        // Nothing is read ahead, so no byte that came in the clear can pass for an encrypted one.
        let length = stream.read_u32().await?;
        if !(8..=STARTUP_BYTES_MAX).contains(&(length as usize)) {
            break;
        }
        let mut packet = length.to_be_bytes().to_vec();
        packet.resize(length as usize, 0);
        stream.read_exact(&mut packet[4..]).await?;
        match (Fields(&packet[4..]).u32()?, &tls.acceptor) {
            (TLS_REQUEST, Some(acceptor)) => {
                stream.write_all(b"S").await?;
                stream = acceptor.accept(stream.into_plain()?).await?;
            }
            (TLS_REQUEST | GSS_REQUEST, _) => stream.write_all(b"N").await?,
            _ => return Ok((Socket::new(stream), packet)),
        }
    }
    Err(Closed)
}

async fn dial(backend: &Backend) -> std::io::Result<Stream> {
    let mut socket = TcpStream::connect((backend.host.as_str(), backend.port)).await?;
    let Some(connector) = &backend.tls else { return Ok(Stream::plain(socket)) };
    socket.write_all(&[8u32.to_be_bytes(), TLS_REQUEST.to_be_bytes()].concat()).await?;
    match socket.read_u8().await? {
        b'S' => connector.connect(&backend.host, socket).await,
        _ => Err(std::io::Error::other("the server offers no TLS")),
    }
}

/// The last value that a startup packet gives an option, or an empty one.
fn option<'a>(mut options: Fields<'a>, wanted: &[u8]) -> Result<&'a [u8], Closed> {
    let mut found = &[][..];
    while let name @ [_, ..] = options.string()? {
        let value = options.string()?;
        found = if name == wanted { value } else { found };
    }
    Ok(found)
}

fn check_options(options: Fields) -> Result<Option<Frame>, Closed> {
    let replicates = !matches!(option(options, b"replication")?, b"" | b"0" | b"false" | b"off" | b"no");
    Ok(replicates
        .then(|| fatal("0A000", "rowhome: replication connections are not proxied", "Connect to the server directly.")))
}

fn user_of(packet: &[u8]) -> Result<&[u8], Closed> {
    option(Fields(&packet[8..]), b"user")
}

/// Waits while the database is being dropped, renamed or copied.
async fn find_database(packet: &[u8], life: &Life<Postgres>) -> Result<Result<Arc<Served>, Frame>, Closed> {
    let named = option(Fields(&packet[8..]), b"database")?;
    let name = String::from_utf8_lossy(if named.is_empty() { user_of(packet)? } else { named });
    let name = &name[..name.floor_char_boundary(63)];
    loop {
        match life.database.databases.for_login(name) {
            Some(served) if served.is_closed() => tokio::time::sleep(CLOSED_LOOK_GAP).await,
            Some(served) => return Ok(Ok(served)),
            // Whether the server has one that is not replicated is not for a stranger to learn.
            None => {
                let hint = "rowhome serves the databases that were made through it, or named for adoption.";
                return Ok(Err(fatal("3D000", &format!("database \"{name}\" does not exist"), hint)));
            }
        }
    }
}

/// The same startup packet, for a session whose functions cannot write either.
fn read_only(packet: &[u8]) -> Vec<u8> {
    let body = [&packet[4..packet.len() - 1], b"default_transaction_read_only\0on\0\0"].concat();
    [&(4 + body.len() as u32).to_be_bytes()[..], &body].concat()
}

async fn log_in(
    mut client: Socket,
    address: SocketAddr,
    packet: &[u8],
    life: &Life<Postgres>,
) -> Result<Login, Closed> {
    const AUTHENTICATED: u32 = 0;
    const SASL: u32 = 10;
    const SASL_FINAL: u32 = 12;
    let database = &life.database;
    let first_word = async {
        let mut server = Socket::new(dial(database.backend()).await?);
        server.output.extend_from_slice(packet);
        server.receive(usize::MAX).await.map(|frame| (server, Some(frame)))
    };
    let Ok((mut server, mut first)) = life.region.logins.next().await.during(first_word).await else {
        return turn_away(client, fatal("57P03", "rowhome: this region's database does not answer", "Connect again."))
            .await;
    };
    let (mut challenged, mut cancel_key, mut parameters) = (false, Bytes::new(), Vec::new());
    loop {
        let frame = match first.take() {
            Some(frame) => frame,
            None => server.receive(usize::MAX).await?,
        };
        match (frame.tag(), frame.body().u32().unwrap_or_default()) {
            // The server sees every client as local, so its trust in local clients must not reach remote ones.
            (b'R', AUTHENTICATED) if !challenged && !address.ip().to_canonical().is_loopback() => {
                let hint = "Make the server ask for a password on the sidecar's address, in pg_hba.conf.";
                return turn_away(client, fatal("28000", "rowhome: a remote client cannot log in by trust", hint))
                    .await;
            }
            (b'R', AUTHENTICATED | SASL_FINAL) => client.push(&frame),
            (b'R', SASL) if server.stream.is_secure() => {
                let verifier =
                    database.verifier(&String::from_utf8_lossy(user_of(packet)?)).await.map_err(|_| Closed)?;
                if let Some(error) = scram::relay(&mut client, &mut server, verifier).await? {
                    return turn_away(client, error).await;
                }
                challenged = true;
            }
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
        let mut stream = dial(backend).await?;
        stream.write_all(&[&(8 + key.len() as u32).to_be_bytes(), &CANCEL_REQUEST.to_be_bytes(), key].concat()).await?;
        stream.read_u8().await
    };
    let _ = timeout(CANCEL_TIME_MAX, request).await;
}
