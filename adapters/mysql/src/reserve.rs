//! All the connections that a life may need, and the room that they leave for clients.
//!
//! Nothing can wait in a circle. Work that holds a reader, a scout or an errand waits for no other connection and for no
//! key, and work that may wait for anything gets a writer or a snapshot at once or not at all.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::future::try_join_all;
use tokio::sync::Semaphore;

use super::connect::{Fault, Link};
use super::pool::{Afterwards, Dialer, Pool};

/// The monitor, the prober and the reader of lock waits.
const SINGLES: usize = 3;
/// Left to an operator, and to connections that are closing.
const SPARE: usize = 3;
/// What a life has where the server allows few.
pub(super) const CONNECTIONS_MIN: usize = 15;
/// A session's `max_user_connections` is that of its account, if that has one.
pub(super) const ALLOWED: &str =
    "least(@@max_connections, if(@@max_user_connections > 0, @@max_user_connections, 100000))";

pub(super) struct Reserve {
    /// For reading what transactions wrote.
    pub readers: Pool,
    /// Large transactions' notes take long to sort, and must leave readers to the others.
    pub sorters: Semaphore,
    /// They take on each client's settings, so they are kept apart from the readers.
    pub scouts: Pool,
    pub shadows: Pool,
    /// For what waits for no lock, and may be needed to end such a wait.
    pub errands: Pool,
    /// The applier's, and the stages'.
    pub writers: Pool,
    pub snapshots: Pool,
    pub rehearser: Pool,
    /// One keeps the books of a logged schema change, and the other takes on its settings and runs it.
    pub changer: Pool,
    pub runner: Pool,
    server_max: AtomicUsize,
}

impl Reserve {
    pub async fn open(dialer: &Dialer, link: &mut Link) -> Result<Self, Fault> {
        let allowed: usize = link.row(format!("select {ALLOWED}")).await?.number(0).unwrap_or(0);
        let share = |part: usize, least, most| (allowed / part).clamp(least, most);
        let pool = |size, afterwards| Pool::new(dialer, size, afterwards);
        let reserve = Self {
            readers: pool(share(25, 2, 8), Afterwards::Reads),
            sorters: Semaphore::new(share(75, 1, 3)),
            scouts: pool(share(50, 1, 4), Afterwards::Reads),
            shadows: pool(share(40, 1, 8), Afterwards::IsReset),
            errands: pool(share(75, 1, 2), Afterwards::Reads),
            writers: pool(1 + share(50, 1, 8), Afterwards::IsReplaced),
            snapshots: pool(share(50, 2, 3), Afterwards::IsReset),
            rehearser: pool(1, Afterwards::IsKept),
            changer: pool(1, Afterwards::IsKept),
            runner: pool(1, Afterwards::IsKept),
            server_max: AtomicUsize::new(0),
        };
        // In rounds, so that each has one even if the server fills up.
        for count in 1..=reserve.pools().map(Pool::size).into_iter().max().unwrap_or(0) {
            try_join_all(reserve.pools().map(|pool| pool.stock(count))).await?;
        }
        reserve.measure(link).await.map(|()| reserve)
    }

    fn pools(&self) -> [&Pool; 9] {
        let Self { readers, scouts, shadows, errands, writers, snapshots, rehearser, changer, runner, .. } = self;
        [writers, readers, errands, changer, runner, rehearser, scouts, shadows, snapshots]
    }

    /// The server's limit can change while it runs.
    pub async fn measure(&self, link: &mut Link) -> Result<(), Fault> {
        self.server_max.store(link.row("select @@max_connections").await?.number(0).unwrap_or(0), Relaxed);
        Ok(())
    }

    /// A limit on a client's own account is the server's to enforce. It cannot touch connections that are open.
    pub fn room(&self) -> usize {
        let own = SINGLES + self.pools().map(Pool::size).iter().sum::<usize>();
        self.server_max.load(Relaxed).saturating_sub(own + SPARE).max(1)
    }
}
