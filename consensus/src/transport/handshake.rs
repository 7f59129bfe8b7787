//! Inside TLS, both ends prove that they know `cluster_secret`, and tell each other who they are and what they
//! remember. So a log that was lost or rolled back is noticed before it sends a vote.

use bytes::Bytes;
use hmac::{Hmac, Mac};
use prost::Message as _;
use sha2::Sha256;
use tonic::Status;

use super::Mesh;
use crate::proto::{Acquaintance, Hello, Identity, Roster, Standing};
use crate::storage::StorageError;
use crate::{COLORS, FORMAT, Region};

/// The metadata that carries a caller's proof.
pub const HELLO: &str = "hello-bin";

/// Part of each proof, so that one end's proof cannot be played back as the other's.
pub const CALLER: &str = "caller";
pub const LISTENER: &str = "listener";

pub fn nonce() -> Bytes {
    rand::random::<[u8; 32]>().to_vec().into()
}

fn refusal(reason: impl Into<String>) -> Status {
    Status::failed_precondition(reason)
}

fn internal(error: StorageError) -> Status {
    Status::internal(error.to_string())
}

/// Whether a log lacks writes that it was seen to have.
fn has_forgotten(identity: &Identity, standing: &Standing, known: &Acquaintance) -> bool {
    let is_older_copy = standing.boot != known.boot && standing.opened_writes < known.writes;
    identity.generation < known.generation || identity.generation == known.generation && is_older_copy
}

impl Mesh {
    fn standing(&self, to: &str) -> Standing {
        let (notes, roster) = (self.log.notes(), self.log.roster());
        let known = |region: Region| {
            notes.acquaintances.get(&(region as u32)).filter(|it| it.since == roster.seats[region].since)
        };
        let receiver = roster.region(to).and_then(known).copied();
        Standing {
            roster: Some(roster),
            is_blank: notes.is_blank,
            boot: self.boot,
            opened_writes: self.opened_writes,
            receiver,
        }
    }

    fn proof(&self, side: &str, hello: &Hello, to: &str, challenge: &[u8]) -> Hmac<Sha256> {
        let signed = Hello { proof: Bytes::new(), ..hello.clone() }.encode_length_delimited_to_vec();
        self.security.mac(side).chain_update(signed).chain_update(to).chain_update([0]).chain_update(challenge)
    }

    pub(super) fn hello(&self, side: &str, to: &str, challenge: &[u8], nonce: Bytes) -> Hello {
        let mut hello = Hello {
            identity: Some(self.log.identity().clone()),
            nonce,
            proof: Bytes::new(),
            standing: Some(self.standing(to)),
        };
        hello.proof = self.proof(side, &hello, to, challenge).finalize().into_bytes().to_vec().into();
        hello
    }

    pub(super) fn verify(&self, side: &str, hello: &Hello, challenge: &[u8]) -> Result<(Identity, Standing), Status> {
        let identity = hello.identity.clone().unwrap_or_default();
        if identity.format != FORMAT {
            return Err(refusal(format!(
                "the peer protocols differ: versions {} and {FORMAT}; run the same release",
                identity.format
            )));
        }
        let proof = self.proof(side, hello, &self.log.identity().name, challenge).verify_slice(&hello.proof);
        proof.map_err(|_| Status::unauthenticated("`cluster_secret` differs"))?;
        Ok((identity, hello.standing.clone().unwrap_or_default()))
    }

    fn learn(&self, roster: &Roster) -> Result<(), Status> {
        if roster.founders != self.log.roster().founders {
            return Err(refusal(
                "it is of another cluster. At a first start, `bootstrap_region` and the names in `[regions]` must agree; \
                a later region needs `rowhome region add`",
            ));
        }
        self.note_roster(roster).map_err(internal)
    }

    /// Acts on what another region remembers of this region. That may call for a new start as another log.
    pub(super) fn heed(&self, theirs: &Standing) -> Result<(), Status> {
        let (mine, own, roster) = (self.log.identity(), self.standing(""), theirs.roster.clone().unwrap_or_default());
        let renewed = Identity {
            generation: mine.generation.max(theirs.receiver.map_or(0, |known| known.generation)),
            ..mine.clone()
        };
        let is_replaced = theirs.receiver.is_some_and(|known| known.log_id != mine.log_id);
        if let Some(region) = roster.region(&mine.name).filter(|_| own.is_blank) {
            let (since, log_id) =
                (roster.seats[region].since, theirs.receiver.map_or(mine.log_id, |known| known.log_id));
            let is_newcomer = !theirs.is_blank && (since > mine.since || roster.founders != self.log.roster().founders);
            if is_replaced || is_newcomer {
                let identity = Identity { region: region as u32, since, log_id, ..renewed };
                return Err(self.start_again(identity, Some(roster), "its log is new to a cluster that is not"));
            }
        }
        self.learn(&roster)?;
        match theirs.receiver.filter(|known| known.since == mine.since) {
            Some(known) if !is_replaced && has_forgotten(mine, &own, &known) => {
                Err(self.start_again(renewed, None, "its log is older than another region remembers it"))
            }
            _ => Ok(()),
        }
    }

    /// Gives the number of a caller that may take part.
    pub(super) fn admit(&self, theirs: &Identity, standing: &Standing) -> Result<Region, Status> {
        self.heed(standing)?;
        let (Identity { name, since, log_id, generation, .. }, peer) = (theirs, theirs.region as Region);
        let is_seat = |seat: &crate::proto::Seat| seat.name == *name && seat.since == *since;
        if peer >= COLORS
            || theirs.region == self.log.identity().region
            || !self.log.roster().seats.get(peer).is_some_and(is_seat)
        {
            return Err(refusal(format!(
                "this log of region {name} has no seat in the cluster; to join again, empty its `data_dir`"
            )));
        }
        let known = self.log.notes().acquaintances.get(&theirs.region).copied().filter(|known| known.since == *since);
        match known {
            Some(known) if known.log_id != *log_id => {
                return Err(refusal(format!(
                    "region {name} has another log than it had; put its `data_dir` back, or empty it"
                )));
            }
            Some(known) if has_forgotten(theirs, standing, &known) => {
                return Err(refusal(format!("region {name} has an older log than it had")));
            }
            Some(known) if known.boot == standing.boot => return Ok(peer),
            _ => {}
        }
        let met = Acquaintance {
            log_id: *log_id,
            generation: *generation,
            since: *since,
            boot: standing.boot,
            writes: standing.opened_writes,
        };
        self.log.note(|notes| notes.acquaintances.extend([(theirs.region, met)])).map_err(internal)?;
        Ok(peer)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::storage::DurableLog;
    use crate::transport::Security;

    /// A listener's greeting in each version, for the challenge `challenge`.
    const VERSION_1: &[u8] = b"\x0a\x0e\x08\x01\x12\x02eu\x12\x02us\x18\x01\x20\x07";
    const VERSION_2: &[u8] = include_bytes!("../../../tests/fixtures/peer-2.hello");

    #[test]
    fn a_greeting_of_this_version_is_understood_and_others_are_refused_by_name() {
        let (folder, roster) =
            (tempfile::tempdir().unwrap(), Roster::founded(&["eu", "us"].map(|name| (name.into(), String::new()))));
        let log = Arc::new(DurableLog::open(folder.path(), "eu", &roster).unwrap());
        let mesh = Mesh::new(log, Security::new("secret", None).unwrap(), Default::default());
        let verify =
            |hello: &Hello| mesh.verify(LISTENER, hello, b"challenge").map_err(|status| status.message().to_string());
        let mut hello = Hello::decode(VERSION_2).unwrap();
        assert_eq!(verify(&hello).unwrap().1.roster, Some(roster));
        assert!(verify(&Hello::decode(VERSION_1).unwrap()).unwrap_err().contains("versions 1 and 2"));
        hello.identity.as_mut().unwrap().format = 3;
        assert!(verify(&hello).unwrap_err().contains("versions 3 and 2"));
    }
}
