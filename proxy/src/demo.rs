//! `rowhome demo`: three regions on this machine, and a row that follows its user.

use std::convert::Infallible;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use mysql_async::prelude::Queryable;
use testbed::{APP, Cluster, Mysql, Postgres, Redis, Server, Site};

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum Engine {
    Postgres,
    /// MariaDB, or the server that $MYSQLD names
    Mysql,
    /// Redis, or the server that $REDIS_SERVER names
    Redis,
}

/// What the demo does with an engine.
trait Shown: Server {
    const NAME: &str;
    /// What makes cart 1, what adds an item to it, and what counts them.
    const SETUP: &[&str] = &["create table cart (id int primary key, items int)", "insert into cart values (1, 0)"];
    const UPDATE: &str = "update cart set items = items + 1 where id = 1";
    const READ: &str = "select items from cart where id = 1";

    fn client_command(site: &Site<Self>) -> String;

    /// A connection that runs a statement, and gives the number that it reads, if it reads one.
    async fn client(site: &Site<Self>) -> Result<impl AsyncFnMut(&str) -> Result<Option<i32>>>;
}

impl Shown for Postgres {
    const NAME: &str = "PostgreSQL";

    fn client_command(site: &Site<Self>) -> String {
        format!("psql {}", site.url(APP))
    }

    async fn client(site: &Site<Self>) -> Result<impl AsyncFnMut(&str) -> Result<Option<i32>>> {
        let client = site.connect(APP).await?;
        Ok(async move |sql: &str| Ok(client.query_typed(sql, &[]).await?.first().map(|row| row.get(0))))
    }
}

impl Shown for Mysql {
    const NAME: &str = "MySQL";

    fn client_command(site: &Site<Self>) -> String {
        let client = if site.database.is_mariadb { "mariadb" } else { "mysql" };
        format!("{client} -h 127.0.0.1 -P {} -u {APP} -p{} {APP}", site.port, site.database.password)
    }

    async fn client(site: &Site<Self>) -> Result<impl AsyncFnMut(&str) -> Result<Option<i32>>> {
        let mut client = site.connect(APP).await?;
        Ok(async move |sql: &str| Ok(client.query_first(sql).await?))
    }
}

impl Shown for Redis {
    const NAME: &str = "Redis";
    const SETUP: &[&str] = &["hset cart:1 items 0"];
    const UPDATE: &str = "hincrby cart:1 items 1";
    const READ: &str = "hget cart:1 items";

    fn client_command(site: &Site<Self>) -> String {
        format!("redis-cli -u {}", site.url(APP))
    }

    async fn client(site: &Site<Self>) -> Result<impl AsyncFnMut(&str) -> Result<Option<i32>>> {
        let mut client = site.connect(APP).await?;
        Ok(async move |words: &str| {
            let number = ::redis::Cmd::new().arg(Vec::from_iter(words.split(' '))).query_async(&mut client).await?;
            Ok(Some(number).filter(|_| words == Self::READ))
        })
    }
}

/// Runs until it is dropped, which ends every process that it started.
pub async fn run(engine: Engine, round_trip: Duration, folder: Option<PathBuf>) -> Result<Infallible> {
    // The servers run as another user when this is root, and must be able to pass through.
    let scratch =
        || tempfile::Builder::new().prefix("rowhome-demo-").permissions(PermissionsExt::from_mode(0o711)).tempdir();
    let scratch = folder.is_none().then(scratch).transpose()?;
    let folder = folder.or(scratch.as_ref().map(|scratch| scratch.path().into())).context("there is no folder")?;
    std::fs::create_dir_all(&folder)
        .with_context(|| format!("cannot make {}; choose another --dir", folder.display()))?;
    let folder = folder.canonicalize()?;
    ensure!(folder.read_dir()?.next().is_none(), "{} is not empty; give --dir a new or empty folder", folder.display());
    match engine {
        Engine::Postgres => show::<Postgres>(round_trip, &folder).await,
        Engine::Mysql => show::<Mysql>(round_trip, &folder).await,
        Engine::Redis => show::<Redis>(round_trip, &folder).await,
    }
}

async fn show<S: Shown>(round_trip: Duration, folder: &Path) -> Result<Infallible> {
    println!(
        "Starting three {} servers and their sidecars, {} ms apart, in {}",
        S::NAME,
        round_trip.as_millis(),
        folder.display()
    );
    let token = hex::encode(rand::random::<[u8; 16]>());
    let settings = format!("admin_token = \"{token}\"");
    let cluster = Cluster::<S>::start(&std::env::current_exe()?, folder, round_trip, &settings).await?;
    println!("\nEach region takes reads and writes:\n");
    cluster.sites.iter().for_each(|site| println!("  {}    # {}", S::client_command(site), site.name));
    show_a_row_moving(&cluster.sites).await?;
    println!("\nThe status page is at http://127.0.0.1:{}/#token={token}", cluster.sites[0].admin_port);
    println!("Metrics are at /metrics there. Ctrl-C stops everything.");
    std::future::pending().await
}

async fn show_a_row_moving<S: Shown>(sites: &[Site<S>]) -> Result<()> {
    let mut home = S::client(&sites[0]).await?;
    for statement in S::SETUP {
        home(statement).await?;
    }
    println!("\nA user fills cart 1 in {}, then travels to {}. The row follows:\n", sites[0].name, sites[1].name);
    for (site, sql, times) in [(&sites[0], S::UPDATE, 2), (&sites[1], S::UPDATE, 5), (&sites[2], S::READ, 2)] {
        let mut client = S::client(site).await?;
        for _ in 0..times {
            let (waits, moves) = (metric(site, KEY_WAITS).await?, metric(site, MOVES).await?);
            let began = Instant::now();
            let (number, took) = (client(sql).await?, began.elapsed());
            let remark = match number {
                Some(number) => format!("reads {number}, from its own database"),
                None if metric(site, KEY_WAITS).await? == waits => "the row is at home".into(),
                None if metric(site, MOVES).await? == moves => format!("{} borrows the row", site.name),
                None => format!("the row moves to {}", site.name),
            };
            println!("  {}  {sql:<48}{:>6.1} ms  {remark}", site.name, took.as_secs_f64() * 1000.0);
        }
    }
    Ok(())
}

const KEY_WAITS: &str = "rowhome_key_wait_seconds_count";
const MOVES: &str = "rowhome_handovers_total{reason=\"heat\"}";

async fn metric<S: Server>(site: &Site<S>, name: &str) -> Result<Option<String>> {
    let (_, metrics) = site.get("/metrics").await?;
    Ok(metrics.lines().find(|line| line.starts_with(name)).map(String::from))
}
