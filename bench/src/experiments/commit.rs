//! How long the commit of an own row takes, with many clients at half of the greatest load.

use anyhow::Result;
use futures_util::future::try_join_all;

use crate::ROUND_TRIP;
use crate::client::Client;
use crate::load::{Stint, drive};
use crate::report::Report;
use crate::systems::{Kind, REGIONS, System};

const CLIENTS: usize = 200 * REGIONS;
const WARMED_AT_ONCE: usize = 30;

pub async fn run(report: &Report) -> Result<()> {
    let mut rows = Vec::new();
    for kind in report.among(&[Kind::Postgres, Kind::Mariadb, Kind::Galera]) {
        let system = System::start(kind, ROUND_TRIP).await?;
        system.create(&[("counter", "id int primary key, n int")]).await?;
        let mut clients = system.clients(0..CLIENTS).await?;
        let load = async |(region, client): (usize, &mut Client)| {
            client.insert("counter", (region..CLIENTS).step_by(REGIONS).map(|id| format!("{id}, 0"))).await
        };
        try_join_all(clients[..REGIONS].iter_mut().enumerate().map(load)).await?;
        let work = async |client: &mut Client, user, _: &mut _| {
            client.run(&format!("update counter set n = n + 1 where id = {user}")).await.map(drop)
        };
        // A connection's first statements cost its server far more than the later ones.
        for (some, first) in clients.chunks_mut(WARMED_AT_ONCE).zip((0..).step_by(WARMED_AT_ONCE)) {
            drive(Stint::all(some, 0.5).map(|stint| Stint { user: first + stint.user, ..stint }), work).await;
        }
        let peak = drive(Stint::all(&mut clients, 10.0), work).await.during(4.0..10.0);
        let gap = Some(CLIENTS as f64 / (peak.rate() / 2.0));
        let half = drive(Stint::all(&mut clients, 12.0).map(|stint| Stint { gap, ..stint }), work).await;
        let half = half.during(2.0..12.0);
        let time = |percent| {
            let milliseconds = half.percentile(percent);
            format!("{milliseconds:.1} ms, {:.2} RTT", milliseconds / ROUND_TRIP.as_millis() as f64)
        };
        rows.push(vec![kind.name().into(), peak.cell(), half.cell(), time(50), time(99)]);
    }
    report.table(&["System", "Commits a second at the peak", "At half", "Median at half", "p99 at half"], &rows)
}
