//! An engine whose database only notes what it is told to write. A change is a word, and two words misbehave: `swap`
//! collides unless it is written in two passes, and `odd` cannot be written until the notebook is mended.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use colorstore::Need;
use parking_lot::Mutex;
use tokio::sync::watch;

use super::Site;
use crate::applier::Life;
use crate::engine::*;
use crate::host::{Arrival, Engine};

#[derive(Default)]
struct Pages {
    /// The words of each transaction that had some.
    transactions: Mutex<Vec<String>>,
    is_mended: Mutex<bool>,
    is_held: watch::Sender<bool>,
    installed: Mutex<Option<Stored>>,
    life: Mutex<Option<Site>>,
}

#[derive(Default)]
pub struct Shelf(Arc<Pages>);

pub struct Notebook(Arc<Pages>);

struct Pen {
    pages: Arc<Pages>,
    words: Vec<String>,
}

impl Shelf {
    pub fn life(&self) -> Option<Site> {
        self.0.life.lock().clone()
    }
}

impl Notebook {
    pub fn transactions(&self) -> Vec<String> {
        self.0.transactions.lock().clone()
    }

    pub fn mend(&self) {
        *self.0.is_mended.lock() = true;
    }

    /// While it is held, no write returns.
    pub fn hold(&self, is_held: bool) {
        self.0.is_held.send_replace(is_held);
    }

    pub fn has_waiting_write(&self) -> bool {
        self.0.is_held.receiver_count() > 0
    }
}

#[async_trait]
impl Server for Shelf {
    async fn inspect(&self) -> Result<Found, OpenError> {
        let is_installed = self.0.installed.lock().is_some();
        Ok(Found { is_installed, sample: None, kind: "a notebook".into(), is_restricted: false })
    }

    async fn is_served(&self) -> Result<bool, OpenError> {
        Ok(false)
    }

    async fn check(&self) -> Result<Vec<Finding>, OpenError> {
        Ok(Vec::new())
    }

    async fn install(&self, _: Identity, Stored { applied, labels, .. }: &Stored) -> Result<(), OpenError> {
        *self.0.installed.lock() =
            Some(Stored { applied: applied.clone(), markers: Vec::new(), labels: labels.clone() });
        Ok(())
    }

    async fn restore(&self, _: Identity, _: &Stored, _: Pieces, _: GiveUp<'_>) -> Result<(), OpenError> {
        Err(OpenError::Unusable("a notebook takes no copy".into()))
    }

    async fn uninstall(&self) -> Result<(), OpenError> {
        Ok(())
    }
}

impl Engine for Shelf {
    type Database = Notebook;

    /// Each life begins with a blank notebook, which the log fills again.
    async fn open(&self, _: Identity, _: Duration) -> Result<(Notebook, Stored), OpenError> {
        self.0.transactions.lock().clear();
        Ok((Notebook(self.0.clone()), self.0.installed.lock().take().expect("it is installed first")))
    }

    async fn welcome(_: Arrival<Notebook>) {}

    async fn tend(life: &Arc<Life<Notebook>>) -> Infallible {
        *life.database.0.life.lock() = Some(life.clone());
        std::future::pending().await
    }
}

#[async_trait]
impl Database for Notebook {
    async fn writer(&self) -> Result<Box<dyn Writer>, ApplyError> {
        Ok(Box::new(Pen { pages: self.0.clone(), words: Vec::new() }))
    }

    async fn lock_waits(&self, _: &[ConnectionId]) -> Result<Vec<(ConnectionId, ConnectionId)>, ApplyError> {
        Ok(Vec::new())
    }

    async fn terminate(&self, _: ConnectionId) -> Result<(), ApplyError> {
        Ok(())
    }

    async fn row_keys(&self, _: &str, _: &[String]) -> Result<RowKeys, String> {
        Err("a notebook has no tables".into())
    }

    fn room(&self) -> usize {
        1
    }

    fn describe(&self, changes: &[u8]) -> String {
        String::from_utf8_lossy(changes).into()
    }

    fn legends(&self) -> Vec<Legend> {
        Vec::new()
    }

    fn outline(&self, statement: &str) -> Outline {
        Outline { id: 0, text: statement.into() }
    }

    async fn snapshot(&self) -> Result<Box<dyn Snapshot>, ApplyError> {
        Err(ApplyError::Stuck("a notebook gives no copy".into()))
    }

    async fn probe(&self) -> Result<bool, ApplyError> {
        Ok(true)
    }

    async fn lost(&self) {
        std::future::pending().await
    }
}

#[async_trait]
impl Writer for Pen {
    fn connection(&self) -> ConnectionId {
        1
    }

    fn watch(&self) -> Box<dyn Fn() -> Vec<Need> + Send + Sync> {
        Box::new(Vec::new)
    }

    async fn begin(&mut self) -> Result<(), ApplyError> {
        self.words.clear();
        Ok(())
    }

    async fn write(&mut self, changes: &[Changes], strategy: Strategy) -> Result<(), ApplyError> {
        for word in changes.iter().filter(|it| !it.bytes.is_empty()).map(|it| String::from_utf8_lossy(&it.bytes)) {
            let _ = self.pages.is_held.subscribe().wait_for(|is_held| !is_held).await;
            self.words.push(match (&*word, strategy) {
                ("swap", Strategy::InPlace) => return Err(ApplyError::Collision("a value is taken".into())),
                ("odd", _) if !*self.pages.is_mended.lock() => return Err(ApplyError::Stuck("a row is odd".into())),
                (_, Strategy::InPlace) => word.into(),
                (_, Strategy::TwoPasses) => format!("{word}(in two passes)"),
            });
        }
        Ok(())
    }

    async fn end_transaction(&mut self) -> Result<(), ApplyError> {
        Ok(())
    }

    async fn commit(&mut self, _: Progress<'_>) -> Result<(), ApplyError> {
        self.pages.transactions.lock().extend(Some(self.words.join(" ")).filter(|words| !words.is_empty()));
        Ok(())
    }
}
