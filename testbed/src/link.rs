//! A wide-area link on loopback: a TCP relay that delays each direction, and can be cut.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use anyhow::Result;

use crate::free_port;

const READ_BYTES: usize = 64 << 10;
const READS_IN_FLIGHT_MAX: usize = 4096;

#[derive(Default)]
struct Switches {
    cut: AtomicBool,
    lag_ms: AtomicU64,
    closed: AtomicBool,
    exchanges: AtomicU64,
}

/// It runs on threads of its own, whose sleep is more exact than an async runtime's.
pub struct Link {
    pub port: u16,
    address: SocketAddr,
    switches: Arc<Switches>,
}

impl Link {
    pub fn open(target: u16, round_trip: Duration) -> Result<Self> {
        let listener = TcpListener::bind(("127.0.0.1", free_port()))?;
        Self::over(listener, round_trip, move |_| TcpStream::connect(("127.0.0.1", target)))
    }

    /// `dial` makes the far end for a caller from this address.
    pub fn over(
        listener: TcpListener,
        round_trip: Duration,
        dial: impl Fn(SocketAddr) -> io::Result<TcpStream> + Send + 'static,
    ) -> Result<Self> {
        let (address, switches) = (listener.local_addr()?, Arc::new(Switches::default()));
        let shared = switches.clone();
        std::thread::spawn(move || {
            for near in listener.incoming().flatten().take_while(|_| !shared.closed.load(Relaxed)) {
                if let Ok(far) = near.peer_addr().and_then(&dial) {
                    let (near, far) = (Arc::new(near), Arc::new(far));
                    let asked = Arc::new(AtomicBool::new(false));
                    let (asks, counts) = (asked.clone(), shared.clone());
                    relay(near.clone(), far.clone(), round_trip / 2, shared.clone(), move || asks.store(true, Relaxed));
                    relay(far, near, round_trip / 2, shared.clone(), move || {
                        counts.exchanges.fetch_add(asked.swap(false, Relaxed).into(), Relaxed);
                    });
                }
            }
        });
        Ok(Self { port: address.port(), address, switches })
    }

    /// Adds to the delay in each direction.
    pub fn set_lag(&self, lag: Duration) {
        self.switches.lag_ms.store(lag.as_millis() as u64, Relaxed);
    }

    /// How often the far end has answered after a caller had sent something, on all connections.
    pub fn exchanges(&self) -> u64 {
        self.switches.exchanges.load(Relaxed)
    }

    /// A cut link is silent: it holds what it is given until it is healed.
    pub fn set_cut(&self, cut: bool) {
        self.switches.cut.store(cut, Relaxed);
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.switches.closed.store(true, Relaxed);
        self.set_cut(false);
        let _ = TcpStream::connect(self.address);
    }
}

fn relay(
    from: Arc<TcpStream>,
    to: Arc<TcpStream>,
    delay: Duration,
    switches: Arc<Switches>,
    on_read: impl Fn() + Send + 'static,
) {
    let (sent, in_flight) = mpsc::sync_channel::<(Instant, Vec<u8>)>(READS_IN_FLIGHT_MAX);
    let _ = to.set_nodelay(true);
    std::thread::spawn(move || {
        let mut buffer = vec![0; READ_BYTES];
        while let Ok(length @ 1..) = (&*from).read(&mut buffer) {
            on_read();
            if sent.send((Instant::now() + delay, buffer[..length].to_vec())).is_err() {
                break;
            }
        }
    });
    std::thread::spawn(move || {
        for (due, bytes) in in_flight {
            let due = due + Duration::from_millis(switches.lag_ms.load(Relaxed));
            std::thread::sleep(due.saturating_duration_since(Instant::now()));
            while switches.cut.load(Relaxed) {
                std::thread::sleep(Duration::from_millis(10));
            }
            if (&*to).write_all(&bytes).is_err() {
                break;
            }
        }
        let _ = to.shutdown(Shutdown::Both);
    });
}
