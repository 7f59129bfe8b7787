//! The receiving end: accepts peers that prove themselves, and hands on their messages.

use std::sync::Arc;

use tokio::net::TcpListener;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;
use tonic::{Request, Response, Status, Streaming};

use super::handshake::{Side, next_hello, nonce};
use super::{Credentials, FRAME_BYTES_MAX, SILENCE_MAX, WINDOW_BYTES};
use crate::proto::peer_server::{Peer, PeerServer};
use crate::{Region, proto};

const STREAMS_PER_CONNECTION_MAX: u32 = 4;

type Replies = mpsc::Sender<Result<proto::Frame, Status>>;

#[derive(Clone)]
struct Listener {
    credentials: Arc<Credentials>,
    receive: Arc<dyn Fn(Region, Vec<proto::Message>) + Send + Sync>,
}

/// Serves peers for ever, calling `receive` with each frame's messages.
pub async fn listen(
    socket: TcpListener,
    credentials: Arc<Credentials>,
    receive: impl Fn(Region, Vec<proto::Message>) + Send + Sync + 'static,
) -> Result<(), tonic::transport::Error> {
    let service = PeerServer::new(Listener { credentials, receive: Arc::new(receive) });
    Server::builder()
        .initial_stream_window_size(WINDOW_BYTES)
        .initial_connection_window_size(WINDOW_BYTES)
        .max_concurrent_streams(STREAMS_PER_CONNECTION_MAX)
        .http2_keepalive_interval(Some(SILENCE_MAX))
        .http2_keepalive_timeout(Some(SILENCE_MAX))
        .add_service(service.max_decoding_message_size(FRAME_BYTES_MAX))
        .serve_with_incoming(TcpIncoming::from(socket).with_nodelay(Some(true)))
        .await
}

impl Listener {
    async fn serve(&self, mut incoming: Streaming<proto::Frame>, replies: &Replies) -> Result<(), Status> {
        let challenge = nonce();
        let hello = proto::Hello { nonce: challenge.clone(), ..Default::default() };
        let _ = replies.send(Ok(proto::Frame { hello: Some(hello), messages: Vec::new() })).await;
        let hello = next_hello(&mut incoming).await?;
        let peer = self.credentials.verify(Side::Caller, &hello, &challenge)?;
        let _ = replies.send(Ok(self.credentials.prove(Side::Listener, peer, &hello.nonce, challenge))).await;
        while let Some(frame) = incoming.message().await? {
            (self.receive)(peer, frame.messages);
        }
        Ok(())
    }
}

#[tonic::async_trait]
impl Peer for Listener {
    type LinkStream = ReceiverStream<Result<proto::Frame, Status>>;

    async fn link(&self, request: Request<Streaming<proto::Frame>>) -> Result<Response<Self::LinkStream>, Status> {
        let (replies, stream) = mpsc::channel(2);
        let listener = self.clone();
        tokio::spawn(async move {
            if let Err(status) = listener.serve(request.into_inner(), &replies).await {
                let _ = replies.send(Err(status)).await;
            }
        });
        Ok(Response::new(ReceiverStream::new(stream)))
    }
}
