//! Logs what the database reports outside any transaction, such as notifications. Each comes after the entry of the
//! transaction that caused it, so no region hears of rows that it cannot read yet.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::Life;
use crate::engine::{Part, Sealed};
use crate::transaction::{Commit, Failure, Presence, Transaction};

const RETRY_GAP: Duration = Duration::from_millis(200);

/// A transaction with nothing to commit in the database.
struct Relay(Bytes);

impl Commit for Relay {
    fn seal(&mut self, _: u64) {}

    async fn next_part(&mut self) -> Result<(Part, Option<Sealed>), Failure> {
        Ok((Part { changes: self.0.clone(), ..Part::default() }, Some(Sealed::default())))
    }

    async fn confirm(&mut self) -> Result<(), Failure> {
        Ok(())
    }

    async fn commit(&mut self) -> Result<(), Failure> {
        Ok(())
    }

    async fn disown(&mut self) {}
}

pub(super) async fn run(life: &Life) {
    let mut transaction = Transaction::new(life.region.clone(), Arc::new(Presence::new(Bytes::new())), u64::MAX);
    loop {
        let mut relay = Relay(life.database.next_relay().await);
        while transaction.commit(&mut relay, false).await.is_err() {
            transaction.end();
            tokio::time::sleep(RETRY_GAP).await;
        }
        transaction.end();
    }
}
