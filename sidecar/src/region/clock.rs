//! The clock that leases run on, and the one that only fairness and placement rest on.

use std::time::{Duration, SystemTime};

use consensus::Time;
use nix::time::ClockId;

/// It goes on while the machine is suspended, as the other regions' clocks do.
#[cfg(target_os = "linux")]
const CLOCK: ClockId = ClockId::CLOCK_BOOTTIME;
#[cfg(not(target_os = "linux"))]
const CLOCK: ClockId = ClockId::CLOCK_MONOTONIC;

pub struct Clock(Duration);

fn read() -> Duration {
    CLOCK.now().expect("every supported kernel has this clock").into()
}

pub fn wall_clock() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

impl Clock {
    pub fn start() -> Self {
        Self(read())
    }

    pub fn now(&self) -> Time {
        read().saturating_sub(self.0)
    }
}
