//! The sidecar's own errors, as Redis would word them.

use bytes::Bytes;
use sidecar::engine::Refusal;
use sidecar::region::Region;
use sidecar::transaction::Failure;

use crate::{Fault, resp};

impl From<Fault> for Failure {
    fn from(_: Fault) -> Self {
        Self::Disconnected
    }
}

/// Counts it too.
pub fn of(failure: &Failure, region: &Region) -> Bytes {
    failure.cause().iter().for_each(|cause| region.metrics.failures.with_label_values(&[cause]).inc());
    let again = |why: &str| format!("TRYAGAIN rowhome: {why}. Nothing was changed; try again.");
    resp::error(match failure {
        Failure::Server(reply) => return reply.clone(),
        Failure::Refused(Refusal { reason, way_out })
        | Failure::TooLarge(Refusal { reason, way_out })
        | Failure::Capped(Refusal { reason, way_out }) => format!("ERR rowhome: {reason}. {way_out}"),
        Failure::Unavailable(Some(alarm)) => again(alarm),
        Failure::Unavailable(None) => again("this region cannot reach a majority of regions"),
        Failure::LostPins => again("this region lost its lead before the command was logged"),
        _ => again("the command's keys did not come"),
    })
}
