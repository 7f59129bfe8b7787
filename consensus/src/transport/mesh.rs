//! This sidecar's links to all others. Where one is cut, a third region that hears both ends relays.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::watch;
use tonic::Status;

use super::dial::Link;
use super::{Security, Talk};
use crate::proto::message::Body;
use crate::proto::{Announcement, Base, Beacon, Identity, Message, Roster};
use crate::storage::{DurableLog, StorageError};
use crate::{COLORS, Region, Regions};

/// A link that has carried no beacon for this long counts as cut. It is well under a lease, so that none runs out.
const HEARING: Duration = Duration::from_millis(400);
/// A region that has not been heard in any way for this long counts as away.
const PRESENCE: Duration = Duration::from_secs(2);

#[derive(Default)]
struct Peer {
    /// With the version of the roster that gave it its seat.
    link: Option<(u64, Link)>,
    heard_directly: Option<Instant>,
    /// Its newest, however it came.
    beacon: Option<(Instant, Beacon)>,
    has_accepted_us: bool,
}

impl Peer {
    /// Whom it hears, if it is heard itself.
    fn hears(&self) -> Regions {
        let beacon = self.beacon.as_ref().filter(|_| self.heard_directly.is_some_and(|at| at.elapsed() < HEARING));
        Regions::from_bits(beacon.map_or(0, |(_, beacon)| beacon.hears))
    }
}

pub struct Mesh {
    pub(super) log: Arc<DurableLog>,
    pub(super) security: Security,
    /// Names this process.
    pub(super) boot: u64,
    pub(super) opened_writes: u64,
    /// By name. They come before those of the roster.
    addresses: BTreeMap<String, String>,
    peers: Mutex<[Peer; COLORS]>,
    restart: watch::Sender<Option<String>>,
}

impl Mesh {
    pub fn new(log: Arc<DurableLog>, security: Security, addresses: BTreeMap<String, String>) -> Arc<Self> {
        let (boot, opened_writes) = (rand::random(), log.writes());
        Arc::new(Self {
            log,
            security,
            boot,
            opened_writes,
            addresses,
            peers: Mutex::default(),
            restart: watch::Sender::new(None),
        })
    }

    fn me(&self) -> Region {
        self.log.identity().region as Region
    }

    pub fn address(&self, region: Region) -> String {
        let seat = self.log.roster().seats.get(region).cloned().unwrap_or_default();
        self.addresses.get(&seat.name).cloned().unwrap_or(seat.address)
    }

    pub fn note_roster(&self, roster: &Roster) -> Result<(), StorageError> {
        self.log.note(|notes| {
            if notes.roster.as_ref().is_none_or(|known| known.version < roster.version) {
                notes.roster = Some(roster.clone());
            }
        })
    }

    /// Keeps links to just these regions, and tells them how this one is. Call it about every 100 ms.
    pub fn beckon(self: &Arc<Self>, regions: Regions, beacon: Beacon) {
        let (roster, base) = (self.log.roster(), self.log.notes().base);
        let addresses: Vec<_> = (0..COLORS).map(|region| self.address(region)).collect();
        let mut peers = self.peers.lock();
        for (region, peer) in peers.iter_mut().enumerate() {
            let seat = roster.seats.get(region).filter(|_| regions.has(region));
            if seat.map(|seat| seat.since) != peer.link.as_ref().map(|(since, _)| *since) {
                let link =
                    seat.map(|seat| (seat.since, Link::open(self.clone(), region, &seat.name, &addresses[region])));
                *peer = Peer { link, ..Peer::default() };
            }
        }
        let hears: Regions = (0..COLORS)
            .filter(|region| peers[*region].heard_directly.is_some_and(|at| at.elapsed() < HEARING))
            .collect();
        let beacon = Beacon { hears: hears.bits(), writes: self.log.writes(), base, ..beacon };
        let message = Message { body: Some(Body::Beacon(beacon)), ..Message::default() };
        for to in regions.iter() {
            transmit(&peers, to, message.clone());
            if let Some(third) = self.relay_for(&peers, to) {
                transmit(&peers, third, Message { relay_to: Some(to as u32), ..message.clone() });
            }
        }
    }

    fn relay_for(&self, peers: &[Peer; COLORS], to: Region) -> Option<Region> {
        let joins = |third: &Region| peers[*third].hears().has(self.me()) && peers[*third].hears().has(to);
        (!peers[to].hears().has(self.me())).then(|| (0..COLORS).find(joins))?
    }

    pub fn send(&self, to: Region, message: Message) {
        let peers = self.peers.lock();
        match self.relay_for(&peers, to) {
            Some(third) => transmit(&peers, third, Message { relay_to: Some(to as u32), ..message }),
            None => transmit(&peers, to, message),
        }
    }

    /// Deals with what is the transport's own. Gives the rest, with the region that it is from.
    pub(super) fn sort(&self, peer: Region, message: Message) -> Option<(Region, Message)> {
        if let Some(to) = message.relay_to {
            transmit(
                &self.peers.lock(),
                to as Region,
                Message { relay_to: None, relayed_from: Some(peer as u32), ..message },
            );
            return None;
        }
        let from = Some(message.relayed_from.map_or(peer, |from| from as Region)).filter(|from| *from < COLORS)?;
        let Some(Body::Beacon(beacon)) = message.body else { return Some((from, message)) };
        if from == peer {
            self.log.note_lazily(|notes| {
                notes
                    .acquaintances
                    .entry(from as u32)
                    .and_modify(|known| known.writes = known.writes.max(beacon.writes));
                let since = notes.acquaintances.get(&(from as u32)).map_or(0, |known| known.since);
                notes.announcements.insert(from as u32, Announcement { since, features: beacon.features.clone() });
                if notes.base() == Base::Unknown {
                    notes.base = beacon.base;
                }
            });
        }
        let (sender, now) = (&mut self.peers.lock()[from], Instant::now());
        sender.heard_directly = if from == peer { Some(now) } else { sender.heard_directly };
        sender.beacon = Some((now, beacon));
        None
    }

    /// What a region last said, and whether it is still heard.
    pub fn news(&self, region: Region) -> Option<(Beacon, bool)> {
        self.peers.lock()[region].beacon.as_ref().map(|(at, beacon)| (beacon.clone(), at.elapsed() < PRESENCE))
    }

    /// The least that a region's wall clock can show now, in milliseconds, if it is heard and has said.
    pub fn wall_ms(&self, region: Region) -> Option<u64> {
        let peers = self.peers.lock();
        let (at, beacon) =
            peers[region].beacon.as_ref().filter(|(at, it)| at.elapsed() < PRESENCE && it.wall_ms > 0)?;
        beacon.wall_ms.checked_add(at.elapsed().as_millis() as u64)
    }

    pub(super) fn accepted_by(&self, region: Region) {
        self.peers.lock()[region].has_accepted_us = true;
    }

    /// Whether a majority has taken this log for the region's own.
    pub fn is_accepted(&self) -> bool {
        let majority = self.log.roster().seated().majority();
        1 + self.peers.lock().iter().filter(|peer| peer.has_accepted_us).count() >= majority
    }

    pub async fn talk(&self, region: Region) -> Result<Talk, String> {
        Talk::open(&self.security, &self.address(region)).await
    }

    /// Makes the log one that has forgotten, from the next start on.
    pub fn distrust_log(&self, reason: &str) {
        self.start_again(self.log.identity().clone(), None, reason);
    }

    /// The new generation is above that of `identity`, and above all earlier ones if the clock is about right.
    pub(super) fn start_again(&self, identity: Identity, roster: Option<Roster>, reason: &str) -> Status {
        let micros = std::time::SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64;
        match self.log.become_other(&Identity { generation: micros.max(identity.generation + 1), ..identity }, roster) {
            Ok(()) => {
                self.restart.send_replace(Some(reason.into()));
                Status::aborted(reason)
            }
            Err(error) => Status::internal(error.to_string()),
        }
    }

    /// Returns when this process must end and start again, with the reason.
    pub async fn restart(&self) -> String {
        let mut restart = self.restart.subscribe();
        restart.wait_for(Option::is_some).await.ok().and_then(|reason| reason.clone()).unwrap_or_default()
    }
}

fn transmit(peers: &[Peer; COLORS], to: Region, message: Message) {
    if let Some((_, link)) = peers.get(to).and_then(|peer| peer.link.as_ref()) {
        link.send(message);
    }
}
