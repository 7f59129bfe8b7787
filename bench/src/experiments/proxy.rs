//! What the proxy costs a read: `pgbench -S` on one database, through its sidecar, through PgBouncer and directly.

use anyhow::Result;
use testbed::{APP, Postgres, Server, tool};

use super::{number_after, output};
use crate::ROUND_TRIP;
use crate::load::percentile;
use crate::report::Report;
use crate::systems::pgbouncer::PgBouncer;
use crate::systems::{rowhome, scratch};

const ROUNDS: usize = 3;

pub async fn run(report: &Report) -> Result<()> {
    let (folder, pgbench) = (scratch()?, tool("pgbench")?);
    let cluster = rowhome::start::<Postgres>(folder.path(), ROUND_TRIP).await?;
    let site = &cluster.sites[0];
    output(&pgbench, &["--initialize", &site.url(APP)]).await?;
    let bouncer = PgBouncer::start(&folder.path().join("pgbouncer"), &site.database).await?;
    let mut rows = Vec::new();
    for mode in ["simple", "prepared"] {
        let mut rates: [Vec<f64>; 3] = Default::default();
        for _ in 0..ROUNDS {
            for (port, rates) in [site.port, bouncer.port, site.database.port].into_iter().zip(&mut rates) {
                let url = site.database.url_at(APP, port);
                let printed = output(&pgbench, &["-n", "-S", "-c", "8", "-T", "3", "-M", mode, &url]).await?;
                rates.push(number_after(&printed, "tps =")?);
            }
        }
        let rates = rates.map(|rates| percentile(rates, 50));
        let cells = rates.map(|rate| format!("{rate:.0}"));
        rows.push([&[mode.into()], &cells[..], &[format!("{:.2}", rates[0] / rates[1])]].concat());
    }
    report.table(&["Protocol", "rowhome", "PgBouncer", "No proxy", "rowhome ÷ PgBouncer"], &rows)
}
