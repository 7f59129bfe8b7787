//! The sending end: keeps a stream to one peer open, and packs what is waiting into frames.

use std::sync::Arc;
use std::time::Duration;

use prost::Message as _;
use raft::eraftpb::MessageType;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio_stream::wrappers::ReceiverStream;
use tonic::metadata::MetadataValue;
use tonic::{Request, Status};

use super::handshake::{CALLER, HELLO, LISTENER, nonce};
use super::packing::{READS_PACKED, pack};
use super::{FRAME_BYTES_MAX, Mesh, SILENCE_MAX};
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

struct Target {
    region: Region,
    name: String,
    address: String,
}

struct Lane {
    queue: mpsc::UnboundedSender<Queued>,
    room: Arc<Semaphore>,
}

impl Link {
    pub fn open(mesh: Arc<Mesh>, region: Region, name: &str, address: &str) -> Self {
        let lane = || {
            let (queue, waiting) = mpsc::unbounded_channel();
            tokio::spawn(keep_connected(
                mesh.clone(),
                Target { region, name: name.into(), address: address.into() },
                waiting,
            ));
            Lane { queue, room: Arc::new(Semaphore::new(QUEUE_BYTES_MAX)) }
        };
        Self { bulk: lane(), urgent: lane() }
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

async fn keep_connected(mesh: Arc<Mesh>, target: Target, mut waiting: mpsc::UnboundedReceiver<Queued>) {
    let mut reported = String::new();
    while let Err(status) = stream(&mesh, &target, &mut waiting, &mut reported).await {
        if status.message() != reported {
            reported = status.message().into();
            tracing::warn!("no link to region {} at {}: {reported}", target.name, target.address);
        }
        tokio::time::sleep(REDIAL_GAP).await;
        while waiting.try_recv().is_ok() {}
        if waiting.is_closed() {
            return;
        }
    }
}

async fn stream(
    mesh: &Mesh,
    target: &Target,
    waiting: &mut mpsc::UnboundedReceiver<Queued>,
    reported: &mut String,
) -> Result<(), Status> {
    let closed = || Status::unavailable("the connection was closed");
    let (channel, mine) = (mesh.security.connect(&target.address).await?, nonce());
    let greeting =
        proto::Hello { identity: Some(mesh.log.identity().clone()), nonce: mine.clone(), ..Default::default() };
    let greeted = tokio::time::timeout(SILENCE_MAX, GreeterClient::new(channel.clone()).greet(greeting)).await;
    let hello = greeted.map_err(|_| closed())??.into_inner();
    let (identity, standing) = mesh.verify(LISTENER, &hello, &mine)?;
    if identity.name != target.name {
        return Err(Status::failed_precondition("another region answers there; correct `[regions]`"));
    }
    mesh.heed(&standing)?;
    let (frames, outgoing) = mpsc::channel(1);
    let mut request = Request::new(ReceiverStream::new(outgoing));
    let proof = mesh.hello(CALLER, &target.name, &hello.nonce, hello.nonce.clone());
    request.metadata_mut().insert_bin(HELLO, MetadataValue::from_bytes(&proof.encode_to_vec()));
    let answer = PeerClient::new(channel).max_encoding_message_size(FRAME_BYTES_MAX).link(request).await?;
    let (may_pack, mut incoming) = (answer.metadata().contains_key(READS_PACKED), answer.into_inner());
    tracing::info!("linked to region {}", target.name);
    mesh.accepted_by(target.region);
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
            slot.send(pack(messages, may_pack));
        }
        Ok(())
    };
    tokio::select! {
        ended = send => ended,
        answer = incoming.message() => Err(answer.err().unwrap_or_else(closed)),
    }
}
