//! The shopping cart through a burst, a journey of all users, and the loss of a region.

use std::time::Duration;

use anyhow::Result;

use super::comparison;
use crate::load::{Samples, Stint, drive};
use crate::report::Report;
use crate::systems::{Kind, REGIONS, System};
use crate::workloads::cart;
use crate::{ROUND_TRIP, chart};

const REGULARS: usize = 24;
/// They live in one region, which would double the whole load there, so they are sent to all three.
const NEWCOMERS: usize = 24;
const PHASE: f64 = 12.0;
const PHASES: [&str; 4] = ["Start", "Burst", "All users travel", "A region is lost"];
const LOST: usize = 1;

async fn shop(kind: Kind) -> Result<Samples> {
    let mut system = System::start(kind, ROUND_TRIP).await?;
    cart::load(&system, REGULARS + NEWCOMERS).await?;
    // Who is connected to which region, from which phase until which.
    let mut stays = Vec::from_iter((REGULARS..REGULARS + NEWCOMERS).map(|user| (user, user % REGIONS, 1..2)));
    for (user, away) in (0..REGULARS).map(|user| (user, (user + 1) % REGIONS)) {
        stays.push((user, user % REGIONS, 0..2));
        match away == LOST {
            true => stays.extend([(user, away, 2..3), (user, away + 1, 3..4)]),
            false => stays.push((user, away, 2..4)),
        }
    }
    let mut clients = system.clients(stays.iter().map(|(_, region, _)| *region)).await?;
    let stints = stays.into_iter().zip(&mut clients).map(|((user, _, phases), client)| Stint {
        client,
        user,
        during: PHASE * f64::from(phases.start)..PHASE * f64::from(phases.end),
        gap: None,
    });
    let work =
        drive(stints, async |client, user, dice| cart::transaction(client, user, REGULARS + NEWCOMERS, dice).await);
    let loss = async {
        tokio::time::sleep(Duration::from_secs_f64(3.0 * PHASE)).await;
        System::lose(&mut system.servers, LOST).await
    };
    let (samples, lost) = tokio::join!(work, loss);
    lost.map(|()| samples)
}

pub async fn run(report: &Report) -> Result<()> {
    let starts = (0..PHASES.len()).map(|phase| PHASE * phase as f64);
    let (mut results, mut lines) = (Vec::new(), Vec::new());
    for kind in report.among(&Kind::ALL) {
        let samples = shop(kind).await?;
        let seconds = (0..PHASES.len() * PHASE as usize).map(|second| second as f64);
        lines.push((kind, seconds.map(|at| (at + 0.5, samples.during(at..at + 1.0).rate())).collect()));
        let halves = starts.clone().flat_map(|at| [at..at + PHASE / 2.0, at + PHASE / 2.0..at + PHASE]);
        results.push((kind, halves.map(|half| samples.during(half)).collect()));
    }
    let loads = PHASES.map(|phase| [format!("{phase}, first {} s", PHASE / 2.0), format!("{phase}, settled")]).concat();
    let (head, rows) = comparison(&loads, &results);
    report.chart(&chart::draw("Shopping cart", "Seconds", &lines, &Vec::from_iter(starts.zip(PHASES)))?)?;
    report.table(&head, &rows)
}
