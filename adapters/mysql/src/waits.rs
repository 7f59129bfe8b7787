//! Who waits for whose row locks, as InnoDB tells it.

use std::sync::Arc;
use std::time::Duration;

use sidecar::engine::ConnectionId;
use tokio::sync::{mpsc, oneshot};

use super::connect::{Fault, Link};
use super::gate::Gate;

/// InnoDB renews its view of the locks only when nobody has read it for 100 ms.
const READ_GAP: Duration = Duration::from_millis(110);
const ASKERS_MAX: usize = 64;

/// A transaction that has written nothing has the id 0, so for such a holder all of them are named. With the
/// table at its declared length, each read would make a table on disk.
const MARIADB: &str =
    "select distinct r.trx_mysql_thread_id, b.trx_mysql_thread_id, if(b.trx_id = 0, left(l.lock_table, 300), null)
    from information_schema.innodb_lock_waits w
    join information_schema.innodb_trx r on r.trx_requested_lock_id = w.requested_lock_id
    join information_schema.innodb_locks l on l.lock_id = w.requested_lock_id
    join information_schema.innodb_trx b on b.trx_id = w.blocking_trx_id and b.trx_lock_structs > 0
    where r.trx_mysql_thread_id <> b.trx_mysql_thread_id";
/// The lock on a row that was only written bears the thread of its first waiter, so the holder goes by its transaction.
const MYSQL: &str =
    "select distinct r.processlist_id, b.trx_mysql_thread_id, null from performance_schema.data_lock_waits w
    join performance_schema.threads r on r.thread_id = w.requesting_thread_id
    join information_schema.innodb_trx b on b.trx_id = w.blocking_engine_transaction_id";
/// From MySQL 9, `innodb_trx` cannot be read while a running statement holds bytes outside utf8mb3. A transaction's lock
/// on a table does bear its own thread. Earlier releases list all of a transaction's row locks to find it.
const MYSQL_BY_TABLE_LOCKS: &str =
    "select distinct r.processlist_id, b.processlist_id, null from performance_schema.data_lock_waits w
    join performance_schema.threads r on r.thread_id = w.requesting_thread_id
    join performance_schema.threads b on b.thread_id = (select l.thread_id from performance_schema.data_locks l
        where l.engine_transaction_id = w.blocking_engine_transaction_id and l.lock_type = 'TABLE' limit 1)";
const CANNOT_CONVERT: u16 = 3854;

type Answer = Result<Vec<(ConnectionId, ConnectionId)>, Fault>;

/// A task of its own does the reading, so that an asker may give up at any time.
pub(super) struct LockWaits(mpsc::Sender<oneshot::Sender<Answer>>);

impl LockWaits {
    pub fn start(mut link: Link, gate: Arc<Gate>) -> Self {
        let (sender, mut askers) = mpsc::channel::<oneshot::Sender<Answer>>(ASKERS_MAX);
        tokio::spawn(async move {
            let mut waiting = Vec::new();
            while askers.recv_many(&mut waiting, ASKERS_MAX).await > 0 {
                waiting.retain(|asker| !asker.is_closed());
                if !waiting.is_empty() {
                    let answer = read(&mut link, &gate).await;
                    waiting.drain(..).for_each(|asker| drop(asker.send(answer.clone())));
                    tokio::time::sleep(READ_GAP).await;
                }
            }
        });
        Self(sender)
    }

    /// As (waiter, holder), read after this call began.
    pub async fn ask(&self) -> Answer {
        let (sender, answer) = oneshot::channel();
        let _ = self.0.send(sender).await;
        answer.await.unwrap_or_else(|_| Err(Fault::new("the reader of lock waits has stopped")))
    }
}

async fn read(link: &mut Link, gate: &Gate) -> Answer {
    let rows = match link.rows(link.version.pick(MARIADB, MYSQL)).await {
        Err(Fault { code: Some(CANNOT_CONVERT), .. }) => link.rows(MYSQL_BY_TABLE_LOCKS).await?,
        rows => rows?,
    };
    let wait = |row: &super::Row| {
        let [waiter, holder] = [row.number::<u32>(0)?, row.number(1)?].map(|id| id as ConnectionId);
        (holder != 0 && (row.get(2).is_none() || gate.may_have_used(holder, &row.text(2)))).then_some((waiter, holder))
    };
    Ok(rows.iter().filter_map(wait).collect())
}
