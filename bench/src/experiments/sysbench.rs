//! What a write costs in processor time: `sysbench oltp_write_only` with no delay between the regions.

use std::time::Duration;

use anyhow::Result;
use futures_util::future::try_join_all;

use super::{number_after, output};
use crate::report::Report;
use crate::systems::{Kind, REGIONS, System};

const THREADS: usize = 24;
const SECONDS: f64 = 10.0;

async fn sysbench(system: &System, region: usize, words: &[&str]) -> Result<String> {
    let (port, password) =
        (format!("--mysql-port={}", system.ports[region]), format!("--mysql-password={}", system.password));
    let server = ["--mysql-host=127.0.0.1", "--mysql-user=app", "--mysql-db=app", &port, &password];
    let tables = ["oltp_write_only", "--tables=2", "--table-size=20000", "--rand-type=uniform"];
    output("sysbench", &[&tables[..], &server, words].concat()).await
}

/// Transactions a second, and those that failed.
async fn measure(system: &System, regions: usize) -> Result<(f64, f64)> {
    let (threads, time) = (format!("--threads={}", THREADS / regions), format!("--time={SECONDS}"));
    let (words, mut sums) = ([&threads, &time, "run"], (0.0, 0.0));
    for printed in try_join_all((0..regions).map(|region| sysbench(system, region, &words))).await? {
        sums.0 += number_after(&printed, "transactions:")? / SECONDS;
        sums.1 += number_after(&printed, "ignored errors:")?;
    }
    Ok(sums)
}

pub async fn run(report: &Report) -> Result<()> {
    let (mut head, mut rows) = (vec!["Writers"], vec![vec!["In one region".to_string()], vec!["In all three".into()]]);
    let mut rates: [Vec<f64>; 2] = Default::default();
    for kind in report.among(&[Kind::Mariadb, Kind::Galera]) {
        let system = System::start(kind, Duration::ZERO).await?;
        sysbench(&system, 0, &["prepare"]).await?;
        head.push(kind.name());
        for ((row, rates), regions) in rows.iter_mut().zip(&mut rates).zip([1, REGIONS]) {
            let (rate, failed) = measure(&system, regions).await?;
            row.push(if failed > 0.0 { format!("{rate:.0} ({failed} failed)") } else { format!("{rate:.0}") });
            rates.push(rate);
        }
    }
    for (row, rates) in rows.iter_mut().zip(rates) {
        row.push(if let [ours, peers] = rates[..] { format!("{:.2}", ours / peers) } else { String::new() });
    }
    head.push("rowhome ÷ galera");
    report.table(&head, &rows)
}
