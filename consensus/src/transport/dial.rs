//! The sending end: keeps a stream to one peer open, and packs what is waiting into frames.

use std::sync::Arc;
use std::time::Duration;

use prost::Message as _;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio_stream::wrappers::ReceiverStream;
use tonic::Status;
use tonic::transport::Endpoint;

use super::handshake::{Side, next_hello, nonce};
use super::{Credentials, FRAME_BYTES_MAX, SILENCE_MAX};
use crate::proto::peer_client::PeerClient;
use crate::{Region, proto};

/// Past this, messages to a slow peer are dropped, and Raft sends again later. A larger message queues alone.
const QUEUE_BYTES_MAX: usize = 32 << 20;
const FRAME_BYTES_GOAL: usize = 1 << 20;
const REDIAL_GAP: Duration = Duration::from_millis(100);

type Queued = (proto::Message, OwnedSemaphorePermit);

/// The way to one peer. Dropping it ends the connection.
pub struct Link {
    queue: mpsc::UnboundedSender<Queued>,
    room: Arc<Semaphore>,
}

impl Link {
    pub fn open(credentials: Arc<Credentials>, peer: Region, address: &str) -> Result<Self, tonic::transport::Error> {
        let endpoint = Endpoint::from_shared(format!("http://{address}"))?
            .tcp_nodelay(true)
            .connect_timeout(SILENCE_MAX)
            .http2_keep_alive_interval(SILENCE_MAX / 5)
            .keep_alive_timeout(SILENCE_MAX);
        let (queue, waiting) = mpsc::unbounded_channel();
        tokio::spawn(keep_connected(credentials, peer, endpoint, waiting));
        Ok(Self { queue, room: Arc::new(Semaphore::new(QUEUE_BYTES_MAX)) })
    }

    pub fn send(&self, message: proto::Message) {
        let weight = (message.encoded_len() + size_of::<Queued>()).min(QUEUE_BYTES_MAX - FRAME_BYTES_GOAL);
        if let Ok(permit) = self.room.clone().try_acquire_many_owned(weight as u32) {
            let _ = self.queue.send((message, permit));
        }
    }
}

async fn keep_connected(
    credentials: Arc<Credentials>,
    peer: Region,
    endpoint: Endpoint,
    mut waiting: mpsc::UnboundedReceiver<Queued>,
) {
    let mut reported = String::new();
    while let Err(status) = stream(&credentials, peer, &endpoint, &mut waiting, &mut reported).await {
        if status.message() != reported {
            reported = status.message().into();
            tracing::warn!("no link to region {} at {}: {reported}", credentials.name(peer), endpoint.uri());
        }
        tokio::time::sleep(REDIAL_GAP).await;
        while waiting.try_recv().is_ok() {}
        if waiting.is_closed() {
            return;
        }
    }
}

async fn stream(
    credentials: &Credentials,
    peer: Region,
    endpoint: &Endpoint,
    waiting: &mut mpsc::UnboundedReceiver<Queued>,
    reported: &mut String,
) -> Result<(), Status> {
    let closed = || Status::unavailable("the connection was closed");
    let channel = endpoint.connect().await.map_err(|_| Status::unavailable("it does not answer"))?;
    let (frames, outgoing) = mpsc::channel(1);
    let mut client = PeerClient::new(channel).max_encoding_message_size(FRAME_BYTES_MAX);
    let mut incoming = client.link(ReceiverStream::new(outgoing)).await?.into_inner();

    let (challenge, mine) = (next_hello(&mut incoming).await?.nonce, nonce());
    frames.send(credentials.prove(Side::Caller, peer, &challenge, mine.clone())).await.map_err(|_| closed())?;
    if credentials.verify(Side::Listener, &next_hello(&mut incoming).await?, &mine)? != peer {
        return Err(Status::failed_precondition("another region answers there; correct `[regions]`"));
    }
    tracing::info!("linked to region {}", credentials.name(peer));
    reported.clear();

    let send = async {
        while let Some((first, permit)) = waiting.recv().await {
            let slot = frames.reserve().await.map_err(|_| closed())?;
            let (mut messages, mut bytes) = (vec![first], permit.num_permits());
            while bytes < FRAME_BYTES_GOAL
                && let Ok((message, permit)) = waiting.try_recv()
            {
                bytes += permit.num_permits();
                messages.push(message);
            }
            slot.send(proto::Frame { hello: None, messages });
        }
        Ok(())
    };
    tokio::select! {
        ended = send => ended,
        answer = incoming.message() => Err(answer.err().unwrap_or_else(closed)),
    }
}
