//! LISTEN and NOTIFY across regions: one connection hears every channel that any client listens to, and speaks for the
//! other regions.

use std::collections::BTreeSet;

use bytes::Bytes;
use prost::Message as _;
use tokio::sync::{Mutex, mpsc};
use tokio_postgres::Notification;
use tokio_postgres::types::Type;

use super::Backend;
use super::changes::{Action, Named, Steps};
use super::side::Connection;
use crate::Fault;

const NOTIFICATIONS_PER_ENTRY_MAX: usize = 1000;

pub(super) struct Notifications {
    listener: Connection,
    heard: Mutex<mpsc::Receiver<Notification>>,
    channels: Mutex<BTreeSet<String>>,
    /// A connection of its own, which the listener does not hear.
    speaker: Connection,
}

impl Notifications {
    pub async fn connect(backend: &Backend) -> Result<Self, Fault> {
        let speaker = backend.connect().await?;
        let speaker_id = speaker.query_one("select pg_backend_pid()", &[]).await?.get(0);
        let (listener, heard) = backend.connect_listening(speaker_id).await?;
        Ok(Self { listener, heard: Mutex::new(heard), channels: Mutex::default(), speaker })
    }

    pub fn is_closed(&self) -> bool {
        self.listener.is_closed() || self.speaker.is_closed()
    }

    pub async fn listen(&self, wanted: &[String]) -> Result<(), Fault> {
        let mut channels = self.channels.lock().await;
        for channel in wanted {
            if !channels.contains(channel) {
                self.listener.batch_execute(&format!("listen \"{}\"", channel.replace('"', "\"\""))).await?;
                channels.insert(channel.clone());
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

    pub async fn next(&self) -> Bytes {
        let (mut heard, mut batch) = (self.heard.lock().await, Vec::new());
        if heard.recv_many(&mut batch, NOTIFICATIONS_PER_ENTRY_MAX).await == 0 {
            return std::future::pending().await;
        }
        let step =
            |it: &Notification| Action::Notify(Named { name: it.channel().into(), value: it.payload().into() }).into();
        Steps { steps: batch.iter().map(step).collect() }.encode_to_vec().into()
    }
}
