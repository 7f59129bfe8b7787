//! The receiving end: accepts peers that prove themselves, and hands on their messages and conversations.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use prost::Message as _;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpListener;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tokio_stream::{Stream, StreamExt};
use tonic::metadata::{MetadataMap, MetadataValue};
use tonic::transport::Server;
use tonic::transport::server::Connected;
use tonic::{Request, Response, Status, Streaming};

use super::handshake::{CALLER, HELLO, LISTENER, nonce};
use super::packing::{READS_PACKED, unpack};
use super::{FRAME_BYTES_MAX, Lobby, Mesh, SILENCE_MAX, Talk, WINDOW_BYTES, runtime};
use crate::proto::greeter_server::{Greeter, GreeterServer};
use crate::proto::peer_server::{Peer, PeerServer};
use crate::{Region, proto};

const STREAMS_PER_CONNECTION_MAX: u32 = 4;
const HANDSHAKES_MAX: usize = 64;
const CHALLENGES_MAX: usize = 1024;
const HELLO_BYTES_MAX: usize = 4096;
const ACCEPT_RETRY_GAP: Duration = Duration::from_millis(200);

/// Each message with the region that it is from.
type Messages = Vec<(Region, proto::Message)>;

#[derive(Clone)]
struct Listener {
    mesh: Arc<Mesh>,
    challenges: Arc<Mutex<VecDeque<Bytes>>>,
    receive: Arc<dyn Fn(Messages) + Send + Sync>,
    converse: Arc<dyn Fn(Talk) + Send + Sync>,
}

/// Serves peers for ever, calling `receive` with each frame's messages, and `converse` with each new conversation.
/// Tasks that `converse` spawns run on the caller's threads.
pub async fn listen(
    socket: TcpListener,
    mesh: Arc<Mesh>,
    receive: impl Fn(Messages) + Send + Sync + 'static,
    converse: impl Fn(Talk) + Send + Sync + 'static,
) -> std::io::Result<()> {
    let (socket, callers) = (socket.into_std()?, tokio::runtime::Handle::current());
    let converse = move |talk| {
        let _entered = callers.enter();
        converse(talk);
    };
    let listener =
        Listener { mesh, challenges: Arc::default(), receive: Arc::new(receive), converse: Arc::new(converse) };
    runtime().spawn(serve(socket, listener)).await?
}

async fn serve(socket: std::net::TcpListener, listener: Listener) -> std::io::Result<()> {
    let (secured, connections) = mpsc::channel(1);
    tokio::spawn(accept(TcpListener::from_std(socket)?, listener.mesh.security.acceptor.clone(), secured));
    Server::builder()
        .initial_stream_window_size(WINDOW_BYTES)
        .initial_connection_window_size(WINDOW_BYTES)
        .max_concurrent_streams(STREAMS_PER_CONNECTION_MAX)
        .http2_keepalive_interval(Some(SILENCE_MAX))
        .http2_keepalive_timeout(Some(SILENCE_MAX))
        .add_service(GreeterServer::new(listener.clone()).max_decoding_message_size(HELLO_BYTES_MAX))
        .add_service(PeerServer::new(listener).max_decoding_message_size(FRAME_BYTES_MAX))
        .serve_with_incoming(ReceiverStream::new(connections).map(Ok::<_, std::io::Error>))
        .await
        .map_err(std::io::Error::other)
}

async fn accept(socket: TcpListener, acceptor: tls::Acceptor, secured: mpsc::Sender<Connection>) {
    let mut lobby = Lobby::new(HANDSHAKES_MAX);
    loop {
        let Ok((stream, _)) = socket.accept().await else {
            tokio::time::sleep(ACCEPT_RETRY_GAP).await;
            continue;
        };
        let (mut place, acceptor, secured) = (lobby.enter().await, acceptor.clone(), secured.clone());
        tokio::spawn(async move {
            let _ = stream.set_nodelay(true);
            if let Some(Ok(Ok(stream))) = place.during(tokio::time::timeout(SILENCE_MAX, acceptor.accept(stream))).await
            {
                let _ = secured.send(Connection(stream)).await;
            }
        });
    }
}

/// The gRPC server takes only what has one of its own traits.
struct Connection(tls::Stream);

impl Connected for Connection {
    type ConnectInfo = ();

    fn connect_info(&self) {}
}

impl AsyncRead for Connection {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context, buffer: &mut ReadBuf) -> Poll<std::io::Result<()>> {
        Pin::new(&mut self.0).poll_read(context, buffer)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<std::io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<std::io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<std::io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(context)
    }
}

#[tonic::async_trait]
impl Greeter for Listener {
    async fn greet(&self, request: Request<proto::Hello>) -> Result<Response<proto::Hello>, Status> {
        let (hello, challenge) = (request.into_inner(), nonce());
        let mut open = self.challenges.lock();
        open.truncate(CHALLENGES_MAX - 1);
        open.push_front(challenge.clone());
        Ok(Response::new(self.mesh.hello(LISTENER, &hello.identity.unwrap_or_default().name, &hello.nonce, challenge)))
    }
}

impl Listener {
    /// Gives the caller's region and its process. Each challenge is good once.
    fn admit(&self, metadata: &MetadataMap) -> Result<(Region, u64), Status> {
        let hello = metadata.get_bin(HELLO).and_then(|value| proto::Hello::decode(value.to_bytes().ok()?).ok());
        let hello = hello.unwrap_or_default();
        let mut open = self.challenges.lock();
        let challenge = open.iter().position(|challenge| *challenge == hello.nonce).and_then(|at| open.remove(at));
        drop(open);
        let challenge = challenge.ok_or_else(|| Status::unauthenticated("the handshake is missing, or too old"))?;
        let (identity, standing) = self.mesh.verify(CALLER, &hello, &challenge)?;
        Ok((self.mesh.admit(&identity, &standing)?, standing.boot))
    }
}

#[tonic::async_trait]
impl Peer for Listener {
    type LinkStream = ReceiverStream<Result<proto::Frame, Status>>;
    type TalkStream = Pin<Box<dyn Stream<Item = Result<proto::Piece, Status>> + Send>>;

    async fn link(&self, request: Request<Streaming<proto::Frame>>) -> Result<Response<Self::LinkStream>, Status> {
        // A caller that is new is noted on disk.
        let (listener, metadata) = (self.clone(), request.metadata().clone());
        let admitted = tokio::task::spawn_blocking(move || listener.admit(&metadata)).await;
        let (peer, boot) = admitted.map_err(|error| Status::internal(error.to_string()))??;
        let Self { mesh, receive, .. } = self.clone();
        let (alive, stream) = mpsc::channel(1);
        tokio::spawn(async move {
            let mut incoming = request.into_inner();
            // Once a later process of that region has been heard, nothing more of this one counts.
            let is_latest = || {
                mesh.log.note_lazily(|notes| {
                    notes.acquaintances.get(&(peer as u32)).is_some_and(|known| known.boot == boot)
                })
            };
            while let Ok(Some(frame)) = incoming.message().await
                && is_latest()
                && let Some(messages) = unpack(frame)
            {
                receive(messages.into_iter().filter_map(|message| mesh.sort(peer, message)).collect());
            }
            drop(alive);
        });
        let mut answer = Response::new(ReceiverStream::new(stream));
        answer.metadata_mut().insert(READS_PACKED, MetadataValue::from_static("1"));
        Ok(answer)
    }

    async fn talk(&self, request: Request<Streaming<proto::Piece>>) -> Result<Response<Self::TalkStream>, Status> {
        let (talk, pieces) = Talk::accept(&self.mesh.security, request)?;
        (self.converse)(talk);
        Ok(Response::new(Box::pin(pieces.map(Ok))))
    }
}
