//! Connections that sessions share for reading what their transactions wrote.

use std::ops::{Deref, DerefMut};

use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::connect::{Backend, Fault, Link, literal};

const LINKS_MAX: usize = 8;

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

    pub async fn open(&self) -> Result<Link, Fault> {
        let mut link = Link::open(&self.backend).await?;
        match link.row(format!("select {}", self.life_check())).await?.bytes(0) {
            b"1" => Ok(link),
            _ => Err(Fault::new("the server has restarted")),
        }
    }

    /// It sees what is not committed.
    pub async fn open_reader(&self) -> Result<Link, Fault> {
        let mut link = self.open().await?;
        link.run("set session transaction isolation level read uncommitted, read only; set lock_wait_timeout = 10")
            .await?;
        Ok(link)
    }
}

pub(super) struct Pool {
    dialer: Dialer,
    idle: Mutex<Vec<Link>>,
    room: Semaphore,
}

pub(super) struct Loan<'a> {
    pool: &'a Pool,
    link: Vec<Link>,
    _room: Option<SemaphorePermit<'a>>,
}

impl Pool {
    pub fn new(dialer: Dialer) -> Self {
        Self { dialer, idle: Mutex::default(), room: Semaphore::new(LINKS_MAX) }
    }

    pub async fn lend(&self) -> Result<Loan<'_>, Fault> {
        let room = self.room.acquire().await.ok();
        let idle = self.idle.lock().pop();
        let link = match idle {
            Some(link) => link,
            None => self.dialer.open_reader().await?,
        };
        Ok(Loan { pool: self, link: vec![link], _room: room })
    }
}

impl Deref for Loan<'_> {
    type Target = Link;

    fn deref(&self) -> &Link {
        &self.link[0]
    }
}

impl DerefMut for Loan<'_> {
    fn deref_mut(&mut self) -> &mut Link {
        &mut self.link[0]
    }
}

impl Drop for Loan<'_> {
    fn drop(&mut self) {
        self.pool.idle.lock().extend(self.link.pop().filter(|link| !link.is_spoiled));
    }
}
