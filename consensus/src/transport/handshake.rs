//! Both ends prove that they know `cluster_secret`, each over the other's fresh nonce. The secret is never sent.

use std::sync::Arc;

use bytes::Bytes;
use hmac::{Hmac, KeyInit, Mac};
use prost::Message as _;
use sha2::Sha256;
use tonic::Status;

use crate::storage::DurableLog;
use crate::{FORMAT, Region, proto};

/// The metadata that carries a caller's proof.
pub const HELLO: &str = "hello-bin";

/// Part of each proof, so that one end's proof cannot be played back as the other's.
#[derive(Clone, Copy)]
pub enum Side {
    Caller,
    Listener,
}

pub struct Credentials {
    secret: Vec<u8>,
    log: Arc<DurableLog>,
}

pub fn nonce() -> Bytes {
    rand::random::<[u8; 32]>().to_vec().into()
}

impl Credentials {
    pub fn new(secret: &str, log: Arc<DurableLog>) -> Self {
        Self { secret: secret.into(), log }
    }

    pub(super) fn name(&self, region: Region) -> &str {
        &self.log.identity().regions[region]
    }

    pub(super) fn greeting(&self, nonce: Bytes) -> proto::Hello {
        proto::Hello { identity: Some(self.log.identity().clone()), nonce, proof: Bytes::new() }
    }

    fn mac(&self, side: Side, identity: &proto::Identity, to: Region, challenge: &[u8]) -> Hmac<Sha256> {
        let mut mac = Hmac::<Sha256>::new_from_slice(&self.secret).expect("HMAC takes a key of any length");
        mac.update(&[side as u8, to as u8]);
        mac.update(&identity.encode_length_delimited_to_vec());
        mac.update(challenge);
        mac
    }

    pub(super) fn prove(&self, side: Side, to: Region, challenge: &[u8], nonce: Bytes) -> proto::Hello {
        let identity = self.log.identity().clone();
        let proof = self.mac(side, &identity, to, challenge).finalize().into_bytes().to_vec().into();
        proto::Hello { identity: Some(identity), nonce, proof }
    }

    /// Gives the region that a hello provably comes from.
    pub(super) fn verify(&self, side: Side, hello: &proto::Hello, challenge: &[u8]) -> Result<Region, Status> {
        let (mine, theirs) = (self.log.identity(), hello.identity.clone().unwrap_or_default());
        if self.mac(side, &theirs, mine.region as usize, challenge).verify_slice(&hello.proof).is_err() {
            return Err(Status::unauthenticated("`cluster_secret` differs, or `[regions]` leads to the wrong sidecar"));
        }
        let peer = theirs.region as usize;
        let refusal = if theirs.format != FORMAT {
            format!("the peer protocols differ: versions {} and {FORMAT}", theirs.format)
        } else if theirs.regions != mine.regions || peer >= mine.regions.len() || theirs.region == mine.region {
            "`bootstrap_region` and the names in `[regions]` must agree, and each `region` must differ".into()
        } else if !self.log.recognizes(peer, theirs.log_id).map_err(|error| Status::internal(error.to_string()))? {
            format!("region {} has lost its log and must not vote; put its `data_dir` back", self.name(peer))
        } else {
            return Ok(peer);
        };
        Err(Status::failed_precondition(refusal))
    }
}
