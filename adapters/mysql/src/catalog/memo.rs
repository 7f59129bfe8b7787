//! Keeps the catalog in a file, so that a sidecar's restart need not read and check every table.
//!
//! The file counts only with its stamp: this program, this run of the server, and the server's own counts of schema
//! changes. If those move while the sidecar is making none, the stamp is not renewed, and the next start reads all.

use std::convert::Infallible;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use serde::{Deserialize, Serialize};
use tokio::sync::{Mutex, watch};

use super::{Catalog, digest};
use crate::connect::{Fault, Link, Row};
use crate::pool::Pool;
use crate::server::Shared;

/// Changes that follow each other more closely than this share one write.
const QUIET_TIME: Duration = Duration::from_millis(20);
/// Writing takes one part of the time in so many at most, however large the catalog is.
const REST_FACTOR: u32 = 50;
/// Another's change would pass for the sidecar's while that is at work. After a longer run, the next start reads all.
const WORK_TIME_MAX: Duration = Duration::from_secs(60);
const COUNTED_VERBS: [&str; 4] = ["Com_create_", "Com_alter_", "Com_drop_", "Com_rename_"];
const UNCOUNTED_OBJECTS: [&str; 3] = ["temporary_table", "user", "role"];

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Stamp {
    /// Its size and age. Another build may understand the same tables otherwise.
    program: (u64, SystemTime),
    host: String,
    /// When the server started, and when its counts were last cleared.
    starts: Vec<u64>,
    counts: Vec<(String, String)>,
}

const SHOW_COUNTS: &str = "show global status like 'Com%'";

fn counts(rows: &[Row]) -> Vec<(String, String)> {
    let is_counted = |name: &str| {
        let object = COUNTED_VERBS.iter().find_map(|verb| name.strip_prefix(verb));
        object.is_some_and(|object| !UNCOUNTED_OBJECTS.contains(&object))
    };
    rows.iter().map(|row| (row.text(0), row.text(1))).filter(|(name, _)| is_counted(name)).collect()
}

impl Stamp {
    /// Nothing if the server does not tell.
    async fn read(link: &mut Link) -> Result<Option<Self>, Fault> {
        const NOW: &str = "select unix_timestamp(), concat(@@hostname, ':', @@port)";
        let program = std::env::current_exe().and_then(std::fs::metadata);
        let Ok(program) = program.and_then(|it| Ok((it.len(), it.modified()?))) else { return Ok(None) };
        // A moment of starting is exact only if all is read within one second of the clock.
        for _ in 0..3 {
            let sets = link.sets(format!("{NOW}; show global status like 'Uptime%'; {NOW}; {SHOW_COUNTS}")).await?;
            let [before, uptimes, after, status] = &sets[..] else { break };
            let Some(clock) = before.first().filter(|_| before == after) else { continue };
            let start = |uptime: &Row| clock.number::<u64>(0)?.checked_sub(uptime.number(1)?);
            let (starts, counts) = (uptimes.iter().map(start).collect::<Option<Vec<_>>>(), counts(status));
            let starts = starts.filter(|starts| !starts.is_empty() && !counts.is_empty());
            return Ok(starts.map(|starts| Self { program, host: clock.text(1), starts, counts }));
        }
        Ok(None)
    }
}

struct State {
    /// Nothing once the catalog may lack a change.
    stamp: Option<Stamp>,
    /// When the sidecar first went to work after the stamp was taken.
    behind_since: Option<Instant>,
}

pub struct Memo {
    path: Option<PathBuf>,
    state: Mutex<State>,
    /// How many pieces of work are under way.
    working: watch::Sender<usize>,
}

/// While this lasts, the schema changes that the server counts are taken for the sidecar's.
pub struct Work(watch::Sender<usize>);

impl Drop for Work {
    fn drop(&mut self) {
        self.0.send_modify(|count| *count -= 1);
    }
}

fn load(path: &Path, stamp: &Stamp) -> Option<Catalog> {
    let file = std::fs::read(path).ok()?;
    let (sum, body) = file.split_at_checked(digest(b"").len())?;
    let (stored, catalog) = postcard::take_from_bytes::<Stamp>(body).ok()?;
    let catalog: Catalog = postcard::from_bytes((stored == *stamp && digest(body) == sum).then_some(catalog)?).ok()?;
    Some(Catalog { databases: catalog.databases.clone(), ..Catalog::default() }.with(catalog))
}

/// The digest shows a file that a crash left torn, so nothing waits for the disk.
fn store(path: &Path, stamp: &Stamp, catalog: &Catalog) -> std::io::Result<()> {
    let body = postcard::to_stdvec(&(stamp, catalog)).map_err(std::io::Error::other)?;
    std::fs::write(path, [digest(&body), body].concat())
}

impl Memo {
    /// Gives the catalog too, if the file is still true. If not, read the catalog after this.
    pub(crate) async fn open(link: &mut Link, path: Option<PathBuf>) -> Result<(Self, Option<Catalog>), Fault> {
        let stamp = Stamp::read(link).await?;
        let catalog = path.as_ref().zip(stamp.as_ref()).and_then(|(path, stamp)| load(path, stamp));
        let state = Mutex::new(State { stamp, behind_since: None });
        Ok((Self { path, state, working: watch::Sender::new(0) }, catalog))
    }

    /// Comes before the sidecar or one of its sessions runs a schema change. Work that may have left the catalog
    /// untrue must never end.
    pub(crate) async fn begin(&self, errands: &Pool) -> Result<Work, Fault> {
        let mut state = self.state.lock().await;
        if let Some(stamp) = state.stamp.as_ref().filter(|_| state.behind_since.is_none())
            && counts(&errands.lend().await?.rows(SHOW_COUNTS).await?) != stamp.counts
        {
            state.stamp = None;
        }
        state.behind_since.get_or_insert_with(Instant::now);
        self.working.send_modify(|count| *count += 1);
        Ok(Work(self.working.clone()))
    }

    /// Writes the catalog that was read and checked at the start.
    pub(crate) async fn write(&self, catalog: Arc<Catalog>) {
        let stamp = self.state.lock().await.stamp.clone();
        self.store(stamp, catalog).await;
    }

    async fn store(&self, stamp: Option<Stamp>, catalog: Arc<Catalog>) {
        let Some((path, stamp)) = self.path.clone().zip(stamp) else { return };
        if let Ok(Err(error)) = tokio::task::spawn_blocking(move || store(&path, &stamp, &catalog)).await {
            tracing::warn!(
                "the next start will read the whole catalog, since it cannot be kept in `data_dir`: {error}"
            );
        }
    }

    /// Renews the file after each run of changes.
    pub(crate) async fn keep(&self, shared: &Shared) -> Infallible {
        let mut working = self.working.subscribe();
        working.mark_changed();
        loop {
            let _ = working.changed().await;
            while tokio::time::timeout(QUIET_TIME, working.changed()).await.is_ok() {}
            let mut state = self.state.lock().await;
            let is_due = state.behind_since.is_some() && *working.borrow() == 0;
            let Some(stamp) = state.stamp.take_if(|_| is_due) else { continue };
            if state.behind_since.is_some_and(|since| since.elapsed() > WORK_TIME_MAX) {
                continue;
            }
            let read = async { shared.reserve.errands.lend().await?.rows(SHOW_COUNTS).await };
            let stamp = read.await.ok().map(|status| Stamp { counts: counts(&status), ..stamp });
            *state = State { stamp, behind_since: None };
            let (stamp, catalog, began) = (state.stamp.clone(), shared.catalog(), Instant::now());
            drop(state);
            self.store(stamp, catalog).await;
            tokio::time::sleep(began.elapsed() * REST_FACTOR).await;
        }
    }
}
