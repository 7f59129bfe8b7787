//! A region that has joined takes over its own stripe of ids and its own shares, which a founder starts with.

use std::convert::Infallible;
use std::sync::Arc;

use bytes::Bytes;
use colorstore::{Lane, Need};

use super::Life;
use crate::transaction::{Presence, Transaction};

/// Without this it would be just as right, but would pay a round trip for each new id.
pub(super) async fn take_lanes(life: &Life) -> Infallible {
    let (region, me) = (&life.region, life.region.number);
    let lanes = [Lane::Stripe(me), Lane::Share(me)];
    let mut transaction = Transaction::new(region.clone(), Arc::new(Presence::new(Bytes::new())), 0);
    while region.look(|core, _| lanes.iter().any(|lane| core.store().labels().color(&[lane.byte()]) != me)) {
        region.until(|core| core.store().is_leading(me)).await;
        let _ = transaction.hold(lanes.map(|lane| Need::own(lane.range(&[]))).into()).await;
    }
    std::future::pending().await
}
