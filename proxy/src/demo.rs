//! `rowhome demo`: three regions on this machine, and a row that follows its user.

use std::convert::Infallible;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use testbed::{APP, Cluster, Site};

/// Runs until it is dropped, which ends every process that it started.
pub async fn run(round_trip: Duration, folder: Option<PathBuf>) -> Result<Infallible> {
    // PostgreSQL runs as another user when this is root, and must be able to pass through.
    let scratch =
        || tempfile::Builder::new().prefix("rowhome-demo-").permissions(PermissionsExt::from_mode(0o711)).tempdir();
    let scratch = folder.is_none().then(scratch).transpose()?;
    let folder = folder.or(scratch.as_ref().map(|scratch| scratch.path().into())).context("there is no folder")?;
    std::fs::create_dir_all(&folder)
        .with_context(|| format!("cannot make {}; choose another --dir", folder.display()))?;
    let folder = folder.canonicalize()?;
    ensure!(folder.read_dir()?.next().is_none(), "{} is not empty; give --dir a new or empty folder", folder.display());

    println!(
        "Starting three PostgreSQL servers and their sidecars, {} ms apart, in {}",
        round_trip.as_millis(),
        folder.display()
    );
    let cluster = Cluster::start(&std::env::current_exe()?, &folder, round_trip, "").await?;
    println!("\nEach region takes reads and writes:\n");
    cluster.sites.iter().for_each(|site| println!("  psql {}    # {}", site.url(APP), site.name));
    show_a_row_moving(&cluster.sites).await?;
    println!("\nMetrics are at http://127.0.0.1:{}/metrics. Ctrl-C stops everything.", cluster.sites[0].admin_port);
    std::future::pending().await
}

async fn show_a_row_moving(sites: &[Site]) -> Result<()> {
    let home = sites[0].connect(APP).await?;
    home.batch_execute("create table cart (id int primary key, items int); insert into cart values (1, 0)").await?;
    println!("\nA user fills cart 1 in {}, then travels to {}. The row follows:\n", sites[0].name, sites[1].name);
    let (update, read) = ("update cart set items = items + 1 where id = 1", "select items from cart where id = 1");
    for (site, sql, times) in [(&sites[0], update, 2), (&sites[1], update, 3), (&sites[2], read, 2)] {
        let client = site.connect(APP).await?;
        for _ in 0..times {
            let (waits, began) = (key_waits(site).await?, Instant::now());
            let rows = client.query_typed(sql, &[]).await?;
            let took = began.elapsed().as_secs_f64() * 1000.0;
            let remark = match rows.first() {
                Some(row) => format!("reads {}, from its own database", row.get::<_, i32>(0)),
                None if key_waits(site).await? == waits => "the row is at home".into(),
                None => format!("the row moves to {}", site.name),
            };
            println!("  {}  {sql:<48}{took:>6.1} ms  {remark}", site.name);
        }
    }
    Ok(())
}

async fn key_waits(site: &Site) -> Result<Option<String>> {
    let (_, metrics) = site.get("/metrics").await?;
    Ok(metrics.lines().find(|line| line.starts_with("rowhome_key_wait_seconds_count")).map(String::from))
}
