//! Keeps a long read of the database to a rate.

use std::time::{Duration, Instant};

/// A row costs the server about this much, however small it is.
const ROW_BYTES_MIN: usize = 256;
/// Shorter rests are saved up.
const REST_MIN: Duration = Duration::from_millis(20);

pub struct Pace {
    /// Zero for no limit.
    bytes_per_second: u64,
    /// When what was read so far is paid for.
    due: Instant,
}

impl Pace {
    pub fn new(bytes_per_second: u64) -> Self {
        Self { bytes_per_second, due: Instant::now() }
    }

    /// Rests for as long as a row of this size takes at the rate.
    pub async fn after_row(&mut self, bytes: usize) {
        if let Some(rest) = self.charge(bytes, Instant::now()) {
            tokio::time::sleep(rest).await;
        }
    }

    fn charge(&mut self, bytes: usize, now: Instant) -> Option<Duration> {
        let nanos =
            (bytes.max(ROW_BYTES_MIN) as u64).saturating_mul(1_000_000_000).checked_div(self.bytes_per_second)?;
        self.due = self.due.max(now.checked_sub(REST_MIN).unwrap_or(now)) + Duration::from_nanos(nanos);
        Some(self.due.saturating_duration_since(now)).filter(|rest| *rest >= REST_MIN)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_take_as_long_as_the_rate_says() {
        let mut pace = Pace::new(1 << 20);
        let (began, mut now) = (pace.due, pace.due);
        for _ in 0..8192 {
            now += pace.charge(10, now).unwrap_or_default();
        }
        assert!((1970..=2000).contains(&(now - began).as_millis()), "{:?}", now - began);
        assert_eq!(Pace::new(0).charge(1 << 30, now), None);
    }
}
