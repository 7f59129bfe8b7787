//! In a busy region, transactions that commit at about the same time share the read of their forecasts.
//!
//! Only those on the same tables go together, so a table that is locked holds up nobody else.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::Cursor;
use super::forecast::{self, Forecast, Reading};
use crate::connect::Fault;
use crate::{Catalog, Mysql, Name};

/// If the sender is dropped, its transaction reads its notes and images by itself.
type Guest = ((Forecast, Cursor), oneshot::Sender<Reading>);

/// By their tables, the guests of those that are about to read.
#[derive(Default)]
pub struct Parties(Mutex<State>);

#[derive(Default)]
struct State {
    open: BTreeMap<Vec<Name>, Vec<Guest>>,
    /// Parties set out together, and so come to the log together.
    departure: Option<Instant>,
}

/// Closes its party, however the wait ends.
struct Host<'a> {
    parties: &'a Parties,
    tables: Option<Vec<Name>>,
}

impl Host<'_> {
    fn close(&mut self) -> Vec<Guest> {
        self.tables.take().and_then(|tables| self.parties.0.lock().open.remove(&tables)).unwrap_or_default()
    }
}

impl Drop for Host<'_> {
    fn drop(&mut self) {
        self.close();
    }
}

enum Role<'a> {
    Alone,
    Host(Host<'a>, Instant),
    Guest(oneshot::Receiver<Reading>),
}

impl Mysql {
    /// Nothing if there is no forecast, or it was of no use.
    pub(super) async fn read_forecast(
        &self,
        catalog: &Arc<Catalog>,
        forecast: Forecast,
        cursor: Cursor,
    ) -> Result<Option<Reading>, Fault> {
        let (room, patience, mut own) = (forecast.room(catalog), forecast.patience, vec![(forecast, cursor)]);
        let role = match room {
            0 => return Ok(None),
            _ if room == 1 || patience.is_zero() => Role::Alone,
            _ => {
                let (tables, state) = (Vec::from_iter(own[0].0.tables().cloned()), &mut *self.parties.0.lock());
                match state.open.get_mut(&tables) {
                    Some(guests) if guests.len() + 1 < room => {
                        let (sender, reading) = oneshot::channel();
                        guests.push((own.remove(0), sender));
                        Role::Guest(reading)
                    }
                    Some(_) => Role::Alone,
                    None => {
                        let now = Instant::now();
                        let next = |last: Instant| if last > now { last } else { now.max(last + patience) };
                        let departure = *state.departure.insert(state.departure.map_or(now, next));
                        state.open.insert(tables.clone(), Vec::new());
                        Role::Host(Host { parties: &self.parties, tables: Some(tables) }, departure)
                    }
                }
            }
        };
        let guests = match role {
            Role::Guest(reading) => return Ok(reading.await.ok()),
            Role::Alone => Vec::new(),
            Role::Host(mut host, departure) => {
                if departure > Instant::now() {
                    tokio::time::sleep_until(departure.into()).await;
                }
                host.close()
            }
        };
        let (others, senders): (Vec<_>, Vec<_>) = guests.into_iter().unzip();
        own.extend(others);
        let mut link = self.shared.reserve.readers.lend().await?;
        let mut readings = forecast::read(&mut link, catalog, &own).await?.unwrap_or_default().into_iter();
        let first = readings.next();
        senders.into_iter().zip(readings).for_each(|(sender, reading)| drop(sender.send(reading)));
        Ok(first)
    }
}
