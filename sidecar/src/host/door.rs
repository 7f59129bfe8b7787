//! Lets in as many clients as the sidecar's files and the server's connections allow, and tells the rest why not.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use consensus::transport::Lobby;
use nix::sys::resource::Resource::RLIMIT_NOFILE;
use nix::sys::resource::{getrlimit, setrlimit};
use prometheus::{IntCounter, IntGauge};
use tokio::net::TcpListener;
use tokio::sync::watch;

use super::{Arrival, Engine};
use crate::applier::Current;
use crate::engine::Database;
use crate::listen::accept;
use crate::metrics::Metrics;
use crate::settings::{ClientTls, Settings};

const FILES_MAX: u64 = 1 << 20;
/// For the log, the peers, the admin server and the sidecar's own connections to the database.
const OWN_FILES: usize = 384;
const LOBBY_MAX: usize = 4096;
const SILENCE_MAX: Duration = Duration::from_secs(60);

pub struct Door {
    /// Before the server's own room is counted.
    seats: usize,
    taken: AtomicUsize,
    /// For those who have not spoken yet, or are let in only to cancel or to be told why not.
    lobby: usize,
    tls: ClientTls,
    refused: IntCounter,
    limit: IntGauge,
}

struct Seat(Arc<Door>);

impl Drop for Seat {
    fn drop(&mut self) {
        self.0.taken.fetch_sub(1, Relaxed);
    }
}

/// Raises the limit on open files as far as it may go, and gives it.
fn raise_file_limit() -> usize {
    let (soft, hard) = getrlimit(RLIMIT_NOFILE).unwrap_or((1024, 1024));
    let wanted = soft.max(hard.min(FILES_MAX));
    setrlimit(RLIMIT_NOFILE, wanted, hard).map_or(soft, |()| wanted).min(FILES_MAX) as usize
}

/// The size of the lobby, and how many clients fit beside it. Each takes a second file, for its own connection.
fn share_out(files: usize) -> (usize, usize) {
    let lobby = (files / 8).clamp(1, LOBBY_MAX);
    (lobby, (files.saturating_sub(OWN_FILES + lobby) / 2).max(1))
}

impl Door {
    pub fn new(settings: &Settings, metrics: &Metrics) -> Self {
        let files = raise_file_limit();
        let (lobby, seats) = share_out(files);
        if seats < settings.max_connections.unwrap_or(LOBBY_MAX) {
            tracing::warn!(
                "the limit of {files} open files leaves room for {seats} clients at most; raise its hard limit"
            );
        }
        Self {
            seats: seats.min(settings.max_connections.unwrap_or(usize::MAX)),
            taken: AtomicUsize::new(0),
            lobby,
            tls: settings.client_tls.clone(),
            refused: metrics.refused_connections.clone(),
            limit: metrics.max_connections.clone(),
        }
    }

    fn limit<D: Database>(&self, life: &Current<D>) -> usize {
        let limit = life.as_ref().map_or(self.seats, |life| life.database.room().min(self.seats));
        self.limit.set(limit as i64);
        limit
    }

    fn seat(self: &Arc<Self>, limit: usize) -> Option<Seat> {
        let taken = self.taken.fetch_update(Relaxed, Relaxed, |taken| (taken < limit).then_some(taken + 1));
        self.refused.inc_by(taken.is_err().into());
        taken.ok().map(|_| Seat(self.clone()))
    }
}

pub async fn serve<E: Engine>(
    listener: TcpListener,
    mut lives: watch::Receiver<Current<E::Database>>,
    door: Door,
) -> Infallible {
    let (mut lobby, door) = (Lobby::new(door.lobby), Arc::new(door));
    lives.mark_changed();
    loop {
        let (socket, address) = tokio::select! {
            accepted = accept(&listener) => accepted,
            Ok(()) = lives.changed() => {
                door.limit(&lives.borrow());
                continue;
            }
        };
        let (mut place, door, lives) = (lobby.enter().await, door.clone(), lives.clone());
        tokio::spawn(async move {
            if E::CLIENTS_SPEAK_FIRST {
                let heard = place.during(tokio::time::timeout(SILENCE_MAX, socket.peek(&mut [0]))).await;
                let Some(Ok(Ok(1..))) = heard else { return };
            }
            let life = lives.borrow().clone().filter(|life| !life.region.is_draining());
            let seat = life.as_ref().and_then(|_| door.seat(door.limit(&life)));
            let has_room = seat.is_some() || life.is_none();
            let welcome = Box::pin(E::welcome(Arrival { socket, address, tls: door.tls.clone(), life, has_room }));
            if seat.is_some() {
                drop(place);
                welcome.await;
            } else {
                place.during(welcome).await;
            }
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn clients_never_take_the_sidecars_own_files() {
        for files in [512, 1024, 4096, 65_536, 1 << 20] {
            let (lobby, seats) = share_out(files);
            assert!(OWN_FILES + lobby + 2 * seats <= files && seats >= 32, "{files}");
        }
    }
}
