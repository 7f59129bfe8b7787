//! The locks that outlast transactions: LOCK TABLES, the read lock on all tables, and GET_LOCK.

use std::sync::Arc;
use std::time::Duration;

use colorstore::{Need, Sight};
use sidecar::transaction::{Failure, Hold};

use super::conduit::Request;
use super::errors;
use super::session::Session;
use crate::gate::{self, Bar, Bars, Closure};
use crate::schema::Verdict;
use crate::statement::{Hazards, Parameters, Statement, Use};
use crate::{Catalog, Name, calls};

const NAMED_LOCKS_MAX: usize = 1000;
/// Longer than any that the server takes.
const LOCK_NAME_BYTES_MAX: usize = 256;

/// Tables that are closed to other sessions, here and in the other regions.
pub struct TableLocks {
    pub bars: Bars,
    _here: Closure,
    /// Nothing if the transaction has the pins.
    _elsewhere: Option<Arc<Hold>>,
}

impl Session<'_> {
    pub async fn close_tables(&mut self, bars: Bars, needs: Vec<Need>) -> Result<TableLocks, Failure> {
        let elsewhere = self.transaction.hold(needs).await?;
        let here = self.transaction.wait_for_lock(self.pass.close(bars.clone())).await??;
        Ok(TableLocks { bars, _here: here, _elsewhere: Some(elsewhere) })
    }

    /// For a schema change, which also waits for a read lock on all tables. With `lasts`, it takes several transactions.
    pub async fn close_schema(&mut self, mut bars: Bars, needs: Vec<Need>, lasts: bool) -> Result<TableLocks, Failure> {
        bars.insert(Name::default(), Bar::All);
        if lasts {
            return self.close_tables(bars, needs).await;
        }
        self.transaction.keep(needs).await?;
        let here = self.transaction.wait_for_lock(self.pass.close(bars.clone())).await??;
        Ok(TableLocks { bars, _here: here, _elsewhere: None })
    }

    /// The server's own lock would stop the applier, and with it other regions' commits, in a way that nobody sees.
    pub async fn lock_all_tables(&mut self) -> Result<(), Failure> {
        if self.table_locks.is_some() {
            let message =
                "Can't execute the given command because you have active locked tables or an active transaction";
            return Err(errors::as_server(1192, "HY000", message));
        }
        self.commit().await?;
        self.conduit.server.run(calls::CHECK_FLUSHER).await?;
        let database = &self.life.database;
        self.await_schema().await?;
        while self.read_lock.is_none() {
            let catalog = database.catalog();
            let mut bars = Bars::from_iter(catalog.tables.keys().map(|name| (name.clone(), Bar::Writers)));
            let needs = Verdict::needs(&bars, database.keys());
            bars.insert(Name::default(), Bar::Writers);
            let locks = self.close_tables(bars, needs).await?;
            self.await_schema().await?;
            self.read_lock = Arc::ptr_eq(&catalog, &database.catalog()).then_some(locks);
        }
        self.acknowledge();
        Ok(())
    }

    /// Fails if this session may not write.
    pub fn check_read_lock(&self) -> Result<(), Failure> {
        let message = "Can't execute the query because you have a conflicting read lock";
        if self.read_lock.is_some() { Err(errors::as_server(1223, "HY000", message)) } else { Ok(()) }
    }

    pub async fn lock_tables(&mut self, statement: &Statement, locks: &[(Name, usize, bool)]) -> Result<(), Failure> {
        self.commit().await?;
        self.table_locks = None;
        if locks.iter().any(|(.., writes)| *writes) {
            self.check_read_lock()?;
        }
        let (_, catalog) = self.admit(statement, |_, _| Sight::SCHEMA).await?;
        let tokens = &statement.tokens;
        let names: Vec<_> =
            locks.iter().map(|(_, at, _)| tokens.text[tokens.place(*at..tokens.path(*at).1)].to_vec()).collect();
        self.conduit.server.send(calls::lock_for_reading(&names));
        self.conduit.server.run(calls::UNLOCK_TABLES).await?;
        // It must not wait for tables while it keeps others waiting for them.
        self.transaction.end();
        self.pass.leave();
        let bars = gate::bars(locks.iter().map(|(name, _, writes)| (name, *writes)), &catalog);
        let needs = gate::needs(&bars, self.life.database.keys());
        self.table_locks = Some(self.close_tables(bars, needs).await?);
        self.acknowledge();
        Ok(())
    }

    pub async fn unlock_tables(&mut self) -> Result<(), Failure> {
        if self.table_locks.is_some() {
            self.commit().await?;
        }
        (self.table_locks, self.read_lock) = (None, None);
        self.acknowledge();
        Ok(())
    }

    /// Under LOCK TABLES, a session may use only what it has locked.
    pub fn check_table_locks(&self, statement: &Statement, catalog: &Catalog) -> Result<(), Failure> {
        let Some(locks) = self.table_locks.as_ref().filter(|_| !self.may_have_temporary_tables) else { return Ok(()) };
        // A statement with several tables may only read some of those that it seems to write.
        let is_plain = statement.mentions.tables.values().filter(|how| how.intersects(Use::WRITE)).count() == 1;
        for (table, how) in statement.mentions.tables.iter().filter(|(name, _)| catalog.has(name)) {
            let (code, fault) = match locks.bars.get(table) {
                None => (1100, "was not locked with LOCK TABLES"),
                Some(Bar::Writers) if is_plain && how.intersects(Use::WRITE) => {
                    (1099, "was locked with a READ lock and can't be updated")
                }
                Some(_) => continue,
            };
            return Err(errors::as_server(code, "HY000", &format!("Table '{}' {fault}", table.name)));
        }
        Ok(())
    }

    /// A named lock's key comes here first. The server then decides between the sessions of this region.
    pub async fn query_with_locks(
        &mut self,
        statement: &Statement,
        request: &Request,
        parameters: &Parameters,
    ) -> Result<(), Failure> {
        if !statement.mentions.hazards.contains(Hazards::NAMED_LOCKS) {
            return self.query(statement, request, parameters).await;
        }
        let outcome = match self.fetch_named_locks(statement, parameters).await {
            Ok(()) => self.query(statement, request, parameters).await,
            failed => failed,
        };
        let database = &self.life.database;
        if !self.named_locks.is_empty() && !matches!(outcome, Err(Failure::Disconnected)) {
            let held = database
                .held_locks(self.conduit.connection, &self.named_locks)
                .await
                .map_err(|_| Failure::Disconnected)?;
            let mut held = held.into_iter();
            self.named_locks.retain(|_| held.next() == Some(true));
            self.transaction
                .retain_locks(&self.named_locks.iter().map(|name| database.lock_key(name)).collect::<Vec<_>>());
        }
        outcome
    }

    async fn fetch_named_locks(&mut self, statement: &Statement, parameters: &Parameters) -> Result<(), Failure> {
        let unknowable = || {
            errors::refused(
                "a lock's name must be known before its statement runs",
                "Give it as a literal, a parameter or a variable.",
            )
        };
        for (number, call) in statement.rewrite.lock_calls.iter().enumerate() {
            if !call.is_steady(&statement.tokens) || statement.is_compound() {
                return Err(unknowable());
            } else if self.named_locks.len() >= NAMED_LOCKS_MAX && call.timeout.is_some() {
                return Err(errors::refused(
                    &format!("a session may hold {NAMED_LOCKS_MAX} named locks"),
                    "Release some.",
                ));
            }
            let spans: Vec<_> = [call.name.clone()].into_iter().chain(call.timeout.clone()).collect();
            let values = match self.evaluate(statement, &spans, parameters, "utf8mb4").await {
                Err(Failure::Server(error)) if matches!(super::wire::error_code(&error), Some(1054 | 1109)) => {
                    return Err(unknowable());
                }
                values => values?,
            };
            let (name, mut is_free) = (values.text(0), true);
            if (1..LOCK_NAME_BYTES_MAX).contains(&name.len()) {
                // A negative time is none on MySQL. MariaDB takes it for an error, which is its to give.
                let patience = Duration::try_from_secs_f64(values.number(1).unwrap_or(0.0)).ok();
                let patience = patience.or(self.life.database.version().is_mariadb().then_some(Duration::ZERO));
                let patience = patience.filter(|patience| patience.as_secs() < u32::MAX.into());
                is_free = self.transaction.try_lock(&self.life.database.lock_key(&name), patience).await?;
                if is_free && !self.named_locks.contains(&name) {
                    self.named_locks.push(name);
                }
            }
            self.conduit.server.run(calls::set_lock_is_free(number, is_free)).await?;
        }
        Ok(())
    }
}
