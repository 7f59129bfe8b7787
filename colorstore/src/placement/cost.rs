//! What it costs to keep a key in one region or another, for close calls.

use super::heat::WRITE;
use crate::{Color, Report, STRIDE, Time};

const REPORT_LIFE: Time = Time::from_secs(2);
const UNKNOWN_ROUND_TRIP_MS: u32 = 50;
/// A move must save this part of what all of the key's writes would pay if they all had to borrow it.
const SAVING_MIN: f32 = 0.45;
/// A partner in another region, and a region that logged every write, each count as this part of a borrowing.
const PARTNER_WEIGHT: f32 = 0.1;
const LOAD_WEIGHT: f32 = 0.1;
const LOAD_MEMORY: f32 = 1000.0;

#[derive(Debug, Default)]
pub struct Conditions {
    reports: [Option<(Time, Report)>; STRIDE],
    /// Each region's part of the newest transactions.
    load: [f32; STRIDE],
}

impl Conditions {
    pub fn hear(&mut self, region: Color, report: Report, now: Time) {
        self.reports[region] = Some((now, report));
    }

    pub fn count_write(&mut self, writer: Color) {
        for (region, load) in self.load.iter_mut().enumerate() {
            *load += (f32::from(region == writer) - *load) / LOAD_MEMORY;
        }
    }

    /// Only a region that serves has one.
    pub fn report(&self, region: Color, now: Time) -> Option<&Report> {
        self.reports.get(region)?.as_ref().filter(|(at, _)| now < *at + REPORT_LIFE).map(|(_, report)| report)
    }

    pub fn round_trip(&self, from: Color, to: Color) -> u32 {
        let known = self.reports[from].as_ref().and_then(|(_, report)| report.round_trips.get(to).copied());
        known.filter(|milliseconds| *milliseconds > 0).unwrap_or(UNKNOWN_ROUND_TRIP_MS)
    }

    /// The borrower can use a key only when it has applied the handover.
    fn borrowing(&self, borrower: Color, home: Color) -> f32 {
        let lag = self.reports[borrower].as_ref().map_or(0, |(_, report)| report.lag);
        if borrower == home { 0.0 } else { self.round_trip(borrower, home) as f32 + lag as f32 }
    }

    /// `partners` are the homes of the keys that it is written with.
    pub fn favors(&self, asker: Color, owner: Color, heat: [u8; STRIDE], partners: &[Color]) -> bool {
        let borrowing = self.borrowing(asker, owner).midpoint(self.borrowing(owner, asker));
        let all = borrowing * heat.iter().map(|heat| f32::from(*heat)).sum::<f32>();
        let cost = |home: Color| {
            let writes: f32 = (0..STRIDE).map(|region| f32::from(heat[region]) * self.borrowing(region, home)).sum();
            let apart = partners.iter().filter(|partner| **partner != home).count() as f32;
            writes + all * (PARTNER_WEIGHT * apart + LOAD_WEIGHT * self.load[home])
        };
        cost(owner) - cost(asker) > SAVING_MIN * all + borrowing * f32::from(WRITE)
    }
}
