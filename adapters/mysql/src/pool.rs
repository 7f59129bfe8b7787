//! A fixed number of the sidecar's own connections, for one kind of work. They are opened ahead and kept, so that nobody
//! who fills the server can take their place.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{sleep, timeout};

use super::connect::{Backend, Fault, Link, PACKET_BYTES_MIN, TOO_LARGE, literal};

const RETRY_GAP: Duration = Duration::from_millis(20);
/// The server takes a moment to notice that a connection has gone.
const REOPENINGS_MAX: usize = 50;
const KEEPING_TIME_MAX: Duration = Duration::from_secs(3);
const ANSWER_TIME_MAX: Duration = Duration::from_secs(1);

/// Opens connections to the very server process that this life began with. A restarted one may have lost commits.
#[derive(Clone)]
pub(super) struct Dialer {
    pub backend: Backend,
    /// The lock that the life's first connection holds.
    pub life: String,
}

impl Dialer {
    pub fn life_check(&self) -> String {
        format!("is_used_lock({}) is not null", literal(&self.life))
    }

    async fn check(&self, link: &mut Link) -> Result<(), Fault> {
        match link.row(format!("select {}", self.life_check())).await?.bytes(0) {
            b"1" if link.packet_bytes_max >= PACKET_BYTES_MIN => Ok(()),
            b"1" => Err(Fault { code: Some(TOO_LARGE), message: "max_allowed_packet is under 4M; raise it".into() }),
            _ => Err(Fault::new("the server has restarted")),
        }
    }

    pub async fn open(&self) -> Result<Link, Fault> {
        let mut link = Link::open(&self.backend).await?;
        self.check(&mut link).await.map(|()| link)
    }
}

/// What becomes of a connection after a loan.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Afterwards {
    /// It sees what is not committed, and its users leave nothing behind.
    Reads,
    IsReset,
    /// Work that follows at once may have it as it is. Later work must see the server's present defaults.
    IsKept,
    /// For work that may be ended by its connection's id, which must then be nobody else's.
    IsReplaced,
}

struct Inner {
    dialer: Dialer,
    afterwards: Afterwards,
    size: usize,
    idle: Mutex<Vec<Link>>,
    turns: Arc<Semaphore>,
}

pub(super) struct Pool(Arc<Inner>);

pub(super) struct Loan {
    pool: Arc<Inner>,
    link: Vec<Link>,
    turn: Option<OwnedSemaphorePermit>,
}

impl Inner {
    async fn prepare(&self, mut link: Link) -> Result<Link, Fault> {
        if self.afterwards == Afterwards::Reads {
            link.run("set session transaction isolation level read uncommitted, read only; set lock_wait_timeout = 10")
                .await?;
        }
        Ok(link)
    }

    async fn open(&self) -> Result<Link, Fault> {
        self.prepare(self.dialer.open().await?).await
    }

    async fn reset(&self, mut link: Link) -> Option<Link> {
        (self.afterwards != Afterwards::IsReplaced && !link.connection.is_disconnected()).then_some(())?;
        timeout(ANSWER_TIME_MAX, link.reset()).await.ok()?.ok()?;
        self.dialer.check(&mut link).await.ok()?;
        self.prepare(link).await.ok()
    }

    /// If this fails, whoever next needs the connection opens it.
    async fn renew(&self, link: Link) -> Option<Link> {
        if let Some(link) = self.reset(link).await {
            return Some(link);
        }
        for _ in 0..REOPENINGS_MAX {
            match self.open().await {
                Err(fault) if fault.is_full() => sleep(RETRY_GAP).await,
                opened => return opened.ok(),
            }
        }
        None
    }
}

impl Pool {
    pub fn new(dialer: &Dialer, size: usize, afterwards: Afterwards) -> Self {
        let turns = Arc::new(Semaphore::new(size));
        Self(Arc::new(Inner { dialer: dialer.clone(), afterwards, size, idle: Mutex::default(), turns }))
    }

    pub fn size(&self) -> usize {
        self.0.size
    }

    /// Opens one more connection ahead, unless it has that many or the server is full.
    pub async fn stock(&self, count: usize) -> Result<(), Fault> {
        if count <= self.0.size {
            match self.0.open().await {
                Err(fault) if fault.is_full() => {}
                opened => self.0.idle.lock().push(opened?),
            }
        }
        Ok(())
    }

    /// Waits for its turn, and for room in the server.
    pub async fn lend(&self) -> Result<Loan, Fault> {
        self.lend_in(self.0.turns.clone().acquire_owned().await.ok()).await
    }

    /// For work that keeps its connection while it waits for others, and so must not queue. Nothing if all are in use.
    pub async fn try_lend(&self) -> Result<Option<Loan>, Fault> {
        match timeout(ANSWER_TIME_MAX, self.0.turns.clone().acquire_owned()).await {
            Ok(turn) if !self.0.idle.lock().is_empty() => self.lend_in(turn.ok()).await.map(Some),
            Ok(turn) => match self.0.open().await {
                Err(fault) if fault.is_full() => Ok(None),
                opened => Ok(Some(Loan { pool: self.0.clone(), link: vec![opened?], turn: turn.ok() })),
            },
            Err(_) => Ok(None),
        }
    }

    async fn lend_in(&self, turn: Option<OwnedSemaphorePermit>) -> Result<Loan, Fault> {
        let link = loop {
            let idle = self.0.idle.lock().pop();
            match idle {
                Some(link) if self.0.afterwards == Afterwards::Reads => break link,
                Some(link) if self.0.afterwards == Afterwards::IsKept => {
                    let is_recent = link.set_up_at.elapsed() < KEEPING_TIME_MAX;
                    if let Some(link) = if is_recent { Some(link) } else { self.0.reset(link).await } {
                        break link;
                    }
                }
                // It may have lain for days, and been ended meanwhile.
                Some(mut link) => {
                    if let Ok(Ok(())) = timeout(5 * ANSWER_TIME_MAX, link.run("do 0")).await {
                        break link;
                    }
                }
                None => match self.0.open().await {
                    Err(fault) if fault.is_full() => sleep(RETRY_GAP).await,
                    opened => break opened?,
                },
            }
        };
        Ok(Loan { pool: self.0.clone(), link: vec![link], turn })
    }
}

impl Deref for Loan {
    type Target = Link;

    fn deref(&self) -> &Link {
        &self.link[0]
    }
}

impl DerefMut for Loan {
    fn deref_mut(&mut self) -> &mut Link {
        &mut self.link[0]
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        let Some(link) = self.link.pop() else { return };
        if matches!(self.pool.afterwards, Afterwards::Reads | Afterwards::IsKept) && !link.is_spoiled {
            self.pool.idle.lock().push(link);
        } else if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            let (pool, turn) = (self.pool.clone(), self.turn.take());
            runtime.spawn(async move {
                let renewed = pool.renew(link).await;
                pool.idle.lock().extend(renewed);
                drop(turn);
            });
        }
    }
}
