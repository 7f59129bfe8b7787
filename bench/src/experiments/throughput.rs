//! YCSB+T and New-Order, as more transactions cross regions, and with so many clients that the cores are the limit.

use anyhow::Result;
use rand::Rng;

use super::comparison;
use crate::load::{Samples, Stint, drive};
use crate::report::Report;
use crate::systems::{Kind, REGIONS, System};
use crate::workloads::Partitioned;
use crate::workloads::new_order::NewOrder;
use crate::workloads::ycsb::Ycsb;
use crate::{ROUND_TRIP, chart};

const CROSSING_PERCENTS: [u32; 3] = [0, 10, 50];
const SECONDS: f64 = 8.0;

/// `loads` are clients in a region, and the percent of their transactions that cross.
async fn measure<W: Partitioned>(kind: Kind, loads: &[(usize, u32)], settling: f64) -> Result<Vec<Samples>> {
    let system = System::start(kind, ROUND_TRIP).await?;
    let most = loads.iter().map(|(clients, _)| *clients).max().unwrap_or(0);
    let (mut clients, mut results) = (system.clients(0..most * REGIONS).await?, Vec::new());
    W::load(&system, &mut clients).await?;
    system.analyze().await?;
    let mut settled = 0;
    for (count, percent) in loads {
        let start = if std::mem::replace(&mut settled, *count) == *count { 1.0 } else { settling };
        let stints = Stint::all(&mut clients[..count * REGIONS], start + SECONDS);
        let samples = drive(stints, async |client, user, dice| {
            W::transaction(client, user, dice.random_ratio(*percent, 100), dice).await
        });
        results.push(samples.await.during(start..start + SECONDS));
    }
    Ok(results)
}

async fn compare<W: Partitioned>(report: &Report, title: &str, [few, many]: [usize; 2], settling: f64) -> Result<()> {
    let loads = [&CROSSING_PERCENTS.map(|percent| (few, percent))[..], &[(many, 0)]].concat();
    let (mut results, mut lines) = (Vec::new(), Vec::new());
    for kind in report.among(&Kind::ALL) {
        let samples = measure::<W>(kind, &loads, settling).await?;
        lines
            .push((kind, CROSSING_PERCENTS.iter().zip(&samples).map(|(at, it)| (f64::from(*at), it.rate())).collect()));
        eprintln!("{}: {}", kind.name(), Vec::from_iter(samples.iter().map(Samples::cell)).join(", "));
        results.push((kind, samples));
    }
    let loads: Vec<_> =
        loads.iter().map(|(clients, percent)| format!("{clients} a region, {percent}% cross")).collect();
    let (head, rows) = comparison(&loads, &results);
    report.chart(&chart::draw(title, "Percent of transactions that cross regions", &lines, &[])?)?;
    report.table(&head, &rows)
}

pub async fn ycsb(report: &Report) -> Result<()> {
    compare::<Ycsb>(report, "YCSB+T", [2, 16], 3.0).await
}

pub async fn new_order(report: &Report) -> Result<()> {
    compare::<NewOrder>(report, "TPC-C New-Order", [1, 4], 10.0).await
}
