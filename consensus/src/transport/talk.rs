//! A conversation with a sidecar, in which nothing is lost and the listener's pace holds the speaker back.

use hmac::Mac;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::metadata::MetadataValue;
use tonic::{Request, Status, Streaming};

use super::{FRAME_BYTES_MAX, Security};
use crate::proto::Piece;
use crate::proto::peer_client::PeerClient;

const TOKEN: &str = "token-bin";

pub struct Talk {
    outgoing: mpsc::Sender<Piece>,
    incoming: Streaming<Piece>,
}

impl Talk {
    pub async fn open(security: &Security, address: &str) -> Result<Self, String> {
        let describe = |status: Status| format!("the sidecar at {address} cannot be reached: {}", status.message());
        let (outgoing, pieces) = mpsc::channel(2);
        let mut request = Request::new(ReceiverStream::new(pieces));
        request
            .metadata_mut()
            .insert_bin(TOKEN, MetadataValue::from_bytes(&security.mac(TOKEN).finalize().into_bytes()));
        let mut client = PeerClient::new(security.connect(address).await.map_err(describe)?)
            .max_decoding_message_size(FRAME_BYTES_MAX);
        Ok(Self { outgoing, incoming: client.talk(request).await.map_err(describe)?.into_inner() })
    }

    pub(super) fn accept(
        security: &Security,
        request: Request<Streaming<Piece>>,
    ) -> Result<(Self, ReceiverStream<Piece>), Status> {
        let token = request.metadata().get_bin(TOKEN).and_then(|token| token.to_bytes().ok()).unwrap_or_default();
        security.mac(TOKEN).verify_slice(&token).map_err(|_| Status::unauthenticated("`cluster_secret` differs"))?;
        let (outgoing, pieces) = mpsc::channel(2);
        Ok((Self { outgoing, incoming: request.into_inner() }, ReceiverStream::new(pieces)))
    }

    pub async fn say(&mut self, message: &impl prost::Message) -> Result<(), String> {
        let piece = Piece { bytes: message.encode_to_vec().into() };
        self.outgoing.send(piece).await.map_err(|_| "the other end has gone".into())
    }

    pub async fn hear<M: prost::Message + Default>(&mut self) -> Result<M, String> {
        let piece = self.incoming.message().await.ok().flatten().ok_or("the other end has gone")?;
        M::decode(piece.bytes).map_err(|_| "the other end is not understood; run the same release on both".into())
    }
}
