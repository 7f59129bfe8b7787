//! The sending end: keeps a stream to one peer open, and packs what is waiting into frames.

use std::sync::Arc;
use std::time::Duration;

use prost::Message as _;
use raft::eraftpb::MessageType;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio_stream::wrappers::ReceiverStream;
use tonic::metadata::MetadataValue;
use tonic::transport::Endpoint;
use tonic::{Request, Status};

use super::handshake::{HELLO, Side, nonce};
use super::{Credentials, FRAME_BYTES_MAX, SILENCE_MAX};
use crate::proto::greeter_client::GreeterClient;
use crate::proto::message::Body;
use crate::proto::peer_client::PeerClient;
use crate::{Region, proto};

/// Past this, messages to a slow peer are dropped, and Raft sends again later. A larger message queues alone.
const QUEUE_BYTES_MAX: usize = 32 << 20;
const FRAME_BYTES_GOAL: usize = 1 << 20;
const REDIAL_GAP: Duration = Duration::from_millis(100);

type Queued = (proto::Message, OwnedSemaphorePermit);

/// The way to one peer. Dropping it ends its connections.
pub struct Link {
    bulk: Lane,
    /// For what keeps leaders and leases alive, which must not queue behind a large entry.
    urgent: Lane,
}

struct Lane {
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
        let lane = || {
            let (queue, waiting) = mpsc::unbounded_channel();
            tokio::spawn(keep_connected(credentials.clone(), peer, endpoint.clone(), waiting));
            Lane { queue, room: Arc::new(Semaphore::new(QUEUE_BYTES_MAX)) }
        };
        Ok(Self { bulk: lane(), urgent: lane() })
    }

    pub fn send(&self, message: proto::Message) {
        let lane = match &message.body {
            Some(Body::Raft(raft)) if raft.kind == MessageType::MsgAppend as i32 => &self.bulk,
            Some(Body::Note(_) | Body::Persisted(_)) => &self.bulk,
            _ => &self.urgent,
        };
        let weight = (message.encoded_len() + size_of::<Queued>()).min(QUEUE_BYTES_MAX - FRAME_BYTES_GOAL);
        if let Ok(permit) = lane.room.clone().try_acquire_many_owned(weight as u32) {
            let _ = lane.queue.send((message, permit));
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
    let mine = nonce();
    let mut greeter = GreeterClient::new(channel.clone());
    let greeted = tokio::time::timeout(SILENCE_MAX, greeter.greet(credentials.greeting(mine.clone()))).await;
    let hello = greeted.map_err(|_| closed())??.into_inner();
    if credentials.verify(Side::Listener, &hello, &mine)? != peer {
        return Err(Status::failed_precondition("another region answers there; correct `[regions]`"));
    }
    let (frames, outgoing) = mpsc::channel(1);
    let mut request = Request::new(ReceiverStream::new(outgoing));
    let proof = credentials.prove(Side::Caller, peer, &hello.nonce, hello.nonce.clone());
    request.metadata_mut().insert_bin(HELLO, MetadataValue::from_bytes(&proof.encode_to_vec()));
    let mut incoming =
        PeerClient::new(channel).max_encoding_message_size(FRAME_BYTES_MAX).link(request).await?.into_inner();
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
            slot.send(proto::Frame { messages });
        }
        Ok(())
    };
    tokio::select! {
        ended = send => ended,
        answer = incoming.message() => Err(answer.err().unwrap_or_else(closed)),
    }
}
