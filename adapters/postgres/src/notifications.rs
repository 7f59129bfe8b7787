//! LISTEN and NOTIFY across regions: one connection hears every channel that any client listens to, and speaks for the
//! other regions.

use std::collections::BTreeSet;

use bytes::Bytes;
use prost::Message as _;
use tokio::sync::mpsc;
use tokio_postgres::Notification;
use tokio_postgres::types::Type;

use super::Backend;
use super::changes::{Action, DatabaseId, Named, Steps};
use super::connect::identifier;
use super::side::Connection;
use crate::Fault;

const NOTIFICATIONS_PER_ENTRY_MAX: usize = 1000;

pub(super) struct Notifications {
    listener: Connection,
    channels: BTreeSet<String>,
    /// A connection of its own, which the listener does not hear.
    speaker: Connection,
}

impl Notifications {
    /// What it hears goes to `relays`, as changes to that database.
    pub async fn connect(backend: &Backend, database: DatabaseId, relays: mpsc::Sender<Bytes>) -> Result<Self, Fault> {
        let speaker = backend.connect().await?;
        let speaker_id = speaker.query_one("select pg_backend_pid()", &[]).await?.get(0);
        let (listener, heard) = backend.connect_listening(speaker_id).await?;
        tokio::spawn(pass_on(heard, database, relays));
        Ok(Self { listener, channels: BTreeSet::new(), speaker })
    }

    pub fn is_closed(&self) -> bool {
        self.listener.is_closed() || self.speaker.is_closed()
    }

    pub async fn listen(&mut self, wanted: &[String]) -> Result<(), Fault> {
        for channel in wanted {
            if !self.channels.contains(channel) {
                self.listener.batch_execute(&format!("listen {}", identifier(channel))).await?;
                self.channels.insert(channel.clone());
            }
        }
        Ok(())
    }

    /// Each goes in a transaction of its own, or the server would fold equal ones into one.
    pub async fn speak(&self, notifications: &[Named]) -> Result<(), Fault> {
        for Named { name, value } in notifications {
            self.speaker.query_typed("select pg_notify($1, $2)", &[(name, Type::TEXT), (value, Type::TEXT)]).await?;
        }
        Ok(())
    }
}

async fn pass_on(mut heard: mpsc::Receiver<Notification>, database: DatabaseId, relays: mpsc::Sender<Bytes>) {
    let step =
        |it: Notification| Action::Notify(Named { name: it.channel().into(), value: it.payload().into() }).into();
    let mut batch = Vec::new();
    while heard.recv_many(&mut batch, NOTIFICATIONS_PER_ENTRY_MAX).await > 0 {
        let steps = Steps { steps: batch.drain(..).map(step).collect(), database };
        if relays.send(steps.encode_to_vec().into()).await.is_err() {
            return;
        }
    }
}
