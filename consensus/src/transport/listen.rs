//! The receiving end: accepts peers that prove themselves, and hands on their messages.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, PoisonError};

use bytes::Bytes;
use prost::Message as _;
use tokio::net::TcpListener;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::metadata::MetadataMap;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;
use tonic::{Request, Response, Status, Streaming};

use super::handshake::{HELLO, Side, nonce};
use super::{Credentials, FRAME_BYTES_MAX, SILENCE_MAX, WINDOW_BYTES};
use crate::proto::greeter_server::{Greeter, GreeterServer};
use crate::proto::peer_server::{Peer, PeerServer};
use crate::{Region, proto};

const STREAMS_PER_CONNECTION_MAX: u32 = 4;
const CHALLENGES_MAX: usize = 1024;
const HELLO_BYTES_MAX: usize = 4096;

#[derive(Clone)]
struct Listener {
    credentials: Arc<Credentials>,
    challenges: Arc<Mutex<VecDeque<Bytes>>>,
    receive: Arc<dyn Fn(Region, Vec<proto::Message>) + Send + Sync>,
}

/// Serves peers for ever, calling `receive` with each frame's messages.
pub async fn listen(
    socket: TcpListener,
    credentials: Arc<Credentials>,
    receive: impl Fn(Region, Vec<proto::Message>) + Send + Sync + 'static,
) -> Result<(), tonic::transport::Error> {
    let listener = Listener { credentials, challenges: Arc::default(), receive: Arc::new(receive) };
    Server::builder()
        .initial_stream_window_size(WINDOW_BYTES)
        .initial_connection_window_size(WINDOW_BYTES)
        .max_concurrent_streams(STREAMS_PER_CONNECTION_MAX)
        .http2_keepalive_interval(Some(SILENCE_MAX))
        .http2_keepalive_timeout(Some(SILENCE_MAX))
        .add_service(GreeterServer::new(listener.clone()).max_decoding_message_size(HELLO_BYTES_MAX))
        .add_service(PeerServer::new(listener).max_decoding_message_size(FRAME_BYTES_MAX))
        .serve_with_incoming(TcpIncoming::from(socket).with_nodelay(Some(true)))
        .await
}

#[tonic::async_trait]
impl Greeter for Listener {
    async fn greet(&self, request: Request<proto::Hello>) -> Result<Response<proto::Hello>, Status> {
        let (hello, challenge) = (request.into_inner(), nonce());
        let mut open = self.challenges.lock().unwrap_or_else(PoisonError::into_inner);
        open.truncate(CHALLENGES_MAX - 1);
        open.push_front(challenge.clone());
        let caller = hello.identity.unwrap_or_default().region as Region;
        Ok(Response::new(self.credentials.prove(Side::Listener, caller, &hello.nonce, challenge)))
    }
}

impl Listener {
    /// Each challenge is good once, so a proof that was overheard is of no use.
    fn admit(&self, metadata: &MetadataMap) -> Result<Region, Status> {
        let hello = metadata.get_bin(HELLO).and_then(|value| proto::Hello::decode(value.to_bytes().ok()?).ok());
        let hello = hello.unwrap_or_default();
        let mut open = self.challenges.lock().unwrap_or_else(PoisonError::into_inner);
        let challenge = open.iter().position(|challenge| *challenge == hello.nonce).and_then(|at| open.remove(at));
        drop(open);
        let challenge = challenge.ok_or_else(|| Status::unauthenticated("the handshake is missing, or too old"))?;
        self.credentials.verify(Side::Caller, &hello, &challenge)
    }
}

#[tonic::async_trait]
impl Peer for Listener {
    type LinkStream = ReceiverStream<Result<proto::Frame, Status>>;

    async fn link(&self, request: Request<Streaming<proto::Frame>>) -> Result<Response<Self::LinkStream>, Status> {
        let (peer, receive) = (self.admit(request.metadata())?, self.receive.clone());
        let (alive, stream) = mpsc::channel(1);
        tokio::spawn(async move {
            let mut incoming = request.into_inner();
            while let Ok(Some(frame)) = incoming.message().await {
                receive(peer, frame.messages);
            }
            drop(alive);
        });
        Ok(Response::new(ReceiverStream::new(stream)))
    }
}
