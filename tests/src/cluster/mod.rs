//! Clusters of real servers for tests. Two tests run at a time, which keeps two cores busy.

pub mod either;
pub mod mysql;
mod raw;
pub mod redis;
mod scenario;

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;
use std::time::Duration;

pub use raw::{Raw, message};
pub use scenario::{play, play_on};
use testbed::{ADMIN, APP, Cluster, Postgres, Server, Site};
use tokio::runtime::Runtime;
use tokio::sync::{Mutex, Semaphore};
use tokio_postgres::{Client, SimpleQueryMessage};

/// The shared cluster's `admin_token`.
pub const TOKEN: &str = "a-token-for-the-tests";
const TESTS_AT_ONCE: u32 = 2;
const TEST_TIME_MAX: Duration = Duration::from_secs(900);
const SHARED_ROUND_TRIP: Duration = Duration::from_millis(10);

static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().unwrap());
static TURNS: Semaphore = Semaphore::const_new(TESTS_AT_ONCE as usize);
/// Empty at first, and after a test that failed and may have left it in any state.
static SHARED: Mutex<Option<Shared>> = Mutex::const_new(None);

/// A folder that is removed when this is dropped, or when the process ends in any way.
pub struct Scratch {
    pub path: PathBuf,
    sweeper: Child,
}

impl Scratch {
    pub fn create() -> Self {
        static TEMPLATES: LazyLock<Scratch> = LazyLock::new(Scratch::make);
        testbed::keep_templates_in(&TEMPLATES.path);
        Self::make()
    }

    fn make() -> Self {
        let folder =
            tempfile::Builder::new().prefix("rowhome-test-").permissions(PermissionsExt::from_mode(0o711)).tempdir();
        let path = folder.unwrap().keep();
        let script = if std::env::var_os("KEEP").is_some() {
            "echo kept $0"
        } else {
            "read _; rm -rf \"$0\" || { sleep 2; rm -rf \"$0\"; }"
        };
        let sweeper = Command::new("sh")
            .args(["-c", script])
            .arg(&path)
            .stdin(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        Self { path, sweeper }
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let logs = self.path.read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
            logs.filter(|path| path.to_string_lossy().ends_with("rowhome.log"))
                .for_each(|log| eprintln!("{}", testbed::last_lines(&log)));
        }
        let _ = self.sweeper.wait();
    }
}

pub struct Shared {
    pub cluster: Cluster,
    /// One server with no proxy: the source of every right answer.
    pub plain: Postgres,
    pub scratch: Scratch,
}

/// The sidecar that cargo built beside this test.
pub fn binary() -> PathBuf {
    let path = std::env::current_exe().unwrap().ancestors().nth(2).unwrap().join("rowhome");
    assert!(path.exists(), "{} is not built; run `make test`", path.display());
    path
}

async fn in_time(test: impl Future<Output = ()>) {
    tokio::time::timeout(TEST_TIME_MAX, test).await.expect("the test hangs");
}

/// Runs a test on the shared cluster and its plain server, whose schema `public` is empty.
pub fn on_shared_cluster(test: impl AsyncFnOnce(&Shared)) {
    RUNTIME.block_on(async {
        let (mut kept, _turn) = (SHARED.lock().await, TURNS.acquire().await);
        let shared = match kept.take() {
            Some(shared) => shared,
            None => {
                let scratch = Scratch::create();
                let settings = format!("admin_token = '{TOKEN}'");
                let cluster =
                    Cluster::<Postgres>::start(&binary(), &scratch.path, SHARED_ROUND_TRIP, &settings).await.unwrap();
                let plain =
                    Postgres::create(&scratch.path.join("plain"), &cluster.sites[0].database.password).await.unwrap();
                Shared { cluster, plain, scratch }
            }
        };
        in_time(async {
            test(&shared).await;
            assert_converged(&shared.cluster).await;
            if std::env::var_os("ROWHOME_LONG").is_some() {
                // Nothing that a test has made may raise a false alarm.
                shared.cluster.sites[0].command(&["verify"]).await.unwrap();
            }
            shared.empty().await;
        })
        .await;
        *kept = Some(shared);
    });
}

/// Runs a test on a cluster that it may break.
pub fn on_own_cluster(round_trip_ms: u64, settings: &str, test: impl AsyncFnOnce(&mut Cluster, &Path)) {
    on_own_servers(async |folder| {
        let mut cluster =
            Cluster::start(&binary(), folder, Duration::from_millis(round_trip_ms), settings).await.unwrap();
        test(&mut cluster, folder).await;
    });
}

/// Runs a test that starts what it needs, in this folder.
pub fn on_own_servers(test: impl AsyncFnOnce(&Path)) {
    in_own_folder(async |folder| in_time(test(folder)).await);
}

/// The same, with no other test beside it.
pub fn alone_on_own_servers(test: impl AsyncFnOnce(&Path)) {
    RUNTIME.block_on(async {
        let (_turns, scratch) = (TURNS.acquire_many(TESTS_AT_ONCE).await, Scratch::create());
        in_time(test(&scratch.path)).await;
    });
}

/// As [`on_own_servers`], with no limit on its time.
pub fn in_own_folder(test: impl AsyncFnOnce(&Path)) {
    RUNTIME.block_on(async {
        let (_turn, scratch) = (TURNS.acquire().await, Scratch::create());
        test(&scratch.path).await;
    });
}

impl Shared {
    async fn empty(&self) {
        for client in
            [self.cluster.sites[0].connect(ADMIN).await.unwrap(), self.plain.connect(ADMIN, APP).await.unwrap()]
        {
            let drops = "select format('drop schema %I cascade', nspname) from pg_namespace where nspname !~ '^(pg_|information_schema|rowhome$)'
                union all select format('drop owned by %1$I; drop role %1$I', rolname) from pg_roles where rolname !~ '^(pg_|admin$|app$)'
                union all select format('drop publication %I', pubname) from pg_publication
                union all select 'create schema public authorization app; grant usage on schema public to public'";
            for drop in rows(&client, drops).await {
                rows(&client, &drop).await;
            }
        }
    }

    /// An ordinary account's connection in each region.
    pub async fn clients(&self) -> [Client; 3] {
        clients(&self.cluster).await
    }
}

pub async fn clients(cluster: &Cluster) -> [Client; 3] {
    let connect = async |region: usize| cluster.sites[region].connect(APP).await.unwrap();
    [connect(0).await, connect(1).await, connect(2).await]
}

/// Each row as its values joined by `|`, with each statement's count after its rows; or the SQLSTATE and the message.
pub async fn outcome(client: &Client, sql: &str) -> Result<(Vec<String>, Vec<u64>), (String, String)> {
    let (mut rows, mut counts) = (Vec::new(), Vec::new());
    let failure = |error: tokio_postgres::Error| match error.as_db_error() {
        Some(error) => (error.code().code().to_string(), format!("{error} {}", error.where_().unwrap_or_default())),
        None => ("closed".into(), error.to_string()),
    };
    for message in client.simple_query(sql).await.map_err(failure)? {
        match message {
            SimpleQueryMessage::Row(row) => {
                rows.push((0..row.len()).map(|at| row.get(at).unwrap_or("null")).collect::<Vec<_>>().join("|"))
            }
            SimpleQueryMessage::CommandComplete(count) => counts.push(count),
            _ => {}
        }
    }
    Ok((rows, counts))
}

pub async fn rows(client: &Client, sql: &str) -> Vec<String> {
    outcome(client, sql).await.unwrap_or_else(|error| panic!("{sql}\nfailed: {error:?}")).0
}

pub async fn value(client: &Client, sql: &str) -> String {
    rows(client, sql).await.join(" ")
}

/// The SQLSTATE, or "ok".
pub async fn code(client: &Client, sql: &str) -> String {
    outcome(client, sql).await.map_or_else(|(code, _)| code, |_| "ok".into())
}

pub async fn metric<S: Server>(site: &Site<S>, name: &str) -> f64 {
    let (_, page) = site.get("/metrics").await.unwrap();
    page.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' ')?.parse().ok()).unwrap_or(0.0)
}

/// Returns once so many of a region's sessions wait in its sidecar.
pub async fn until_waiting<S: Server>(site: &Site<S>, sessions: u32) {
    let waiting = async || Ok((metric(site, "rowhome_waiting_sessions").await >= sessions.into()).then_some(()));
    testbed::wait_until("sessions wait in the sidecar", waiting).await.unwrap();
}

/// Runs a program to its end, and gives what it printed. It must succeed.
pub async fn run(program: impl AsRef<std::ffi::OsStr>, arguments: &[&str]) -> String {
    let output =
        tokio::process::Command::new(program.as_ref()).args(arguments).kill_on_drop(true).output().await.unwrap();
    let [out, errors] = [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    assert!(output.status.success(), "{:?} {arguments:?} failed:\n{out}\n{errors}", program.as_ref());
    out
}

/// For each of the users' tables: a digest of its rows, and the first of them.
pub async fn contents(database: &Postgres) -> Vec<String> {
    let client = database.connect(ADMIN, APP).await.unwrap();
    let tables =
        "select oid::regclass from pg_class where relkind in ('r', 'm') and relispopulated and relpersistence = 'p'
        and relnamespace::regnamespace::text !~ '^(pg_|information_schema|rowhome)' order by oid::regclass::text";
    let mut contents = Vec::new();
    for table in rows(&client, tables).await {
        let images = format!(
            "(select textin(record_out(whole_row.*)) collate \"C\" as image from only {table} whole_row) images"
        );
        let digest =
            value(&client, &format!("select count(*), sum(hashtextextended(image, 0)::numeric) from {images}")).await;
        let sample = rows(&client, &format!("select left(image, 200) from {images} order by image limit 30")).await;
        contents.push(format!("{table}: {digest} {}", sample.join(" ")));
    }
    contents
}

/// The schema as pg_dump writes it, without the increments that striping changes.
pub async fn schema(database: &Postgres) -> String {
    let dump = run(
        testbed::tool("pg_dump").unwrap(),
        &["--schema-only", "--exclude-schema=rowhome_private", &database.url(ADMIN)],
    )
    .await;
    let varies = |line: &&str| {
        ["--", "\\restrict", "\\unrestrict", "    INCREMENT BY"].iter().any(|start| line.starts_with(start))
            || line.contains("FUNCTION rowhome_private.capture_")
    };
    dump.lines().filter(|line| !line.is_empty() && !varies(line)).collect::<Vec<_>>().join("\n")
}

/// All three databases, read past their proxies, hold the same rows and the same schema.
pub async fn assert_converged(cluster: &Cluster) {
    let mut states = Vec::new();
    for site in &cluster.sites {
        // A fresh read returns once the database has every acknowledged commit.
        rows(&site.connect(ADMIN).await.unwrap(), "select").await;
        states.push(tokio::join!(contents(&site.database), schema(&site.database)));
    }
    for state in &states[1..] {
        assert_eq!(state.0, states[0].0, "the regions' rows differ");
        assert_same_text(&state.1, &states[0].1, "the regions' schemas differ");
    }
}

pub fn assert_same_text(ours: &str, right: &str, what: &str) {
    let only_in = |one: &str, other: &str| {
        one.lines().filter(|line| !other.lines().any(|it| it == *line)).collect::<Vec<_>>().join("\n")
    };
    assert!(ours == right, "{what}:\n+ {}\n- {}", only_in(ours, right), only_in(right, ours));
}
