//! A client's schema change: rehearse it, close its tables everywhere, log it, and wait until it has run here.

use std::collections::BTreeSet;

use colorstore::{Need, Sight};
use sidecar::engine::Features;
use sidecar::transaction::Failure;

use super::conduit::Request;
use super::ending::Intent;
use super::errors;
use super::locks::TableLocks;
use super::session::Session;
use crate::gate::{Bar, Bars};
use crate::schema::{self, Context, NewTable, PlainIndex, Stage, Verdict};
use crate::statement::ddl::{Object, Verb, keeps_code};
use crate::statement::{Ddl, Parameters, Reach, Statement};
use crate::{Name, Row, calls};

/// The schema may change under it while it waits for its tables, and it then needs others.
const ROUNDS_MAX: usize = 10;
/// The server's own warning for that.
const USING_OTHER_ENGINE: u16 = 1266;

struct Change<'a> {
    statement: &'a Statement,
    ddl: &'a Ddl,
    context: Context,
}

impl<'a> Session<'a> {
    pub async fn alter_schema(&mut self, statement: &Statement, ddl: &Ddl, request: &Request) -> Result<(), Failure> {
        if self.is_on_temporary_tables(ddl).await? {
            self.commit().await?;
            return self.conduit.relay(request, false).await;
        }
        self.commit().await?;
        self.check_read_lock()?;
        let catalog = self.life.database.catalog();
        if Reach::of(&statement.mentions, &catalog).sequences(&catalog).any(|_| ddl.fills(&statement.tokens)) {
            return Err(errors::refused("CREATE TABLE … SELECT cannot draw from a sequence", "Use INSERT … SELECT."));
        }
        let (version, account) = (self.life.database.version(), self.settings.account.clone());
        self.conduit.save_found_rows();
        self.conduit.server.send(schema::SHOW_GRANTS);
        let mut grants = self.conduit.rows(schema::read_context(version)).await?;
        let settings = grants.pop().unwrap_or_default();
        let variables = match self.variables.take().filter(|known| known.is_recent()) {
            Some(known) => known,
            None => schema::Variables::new(self.conduit.rows(schema::SHOW_VARIABLES).await?).into(),
        };
        // A query may call a function that sets some.
        self.variables = (!ddl.fills(&statement.tokens)).then(|| variables.clone());
        let change = Change { statement, ddl, context: Context { account, grants, settings, variables } };
        self.transaction.preferences.local_reads = false;

        let mut wanted = Bars::from_iter(ddl.fills(&statement.tokens).then(|| (ddl.targets[0].clone(), Bar::All)));
        if let Some(table) = NewTable::of(statement, ddl, &catalog)
            && self.conduit.can_prepare(&statement.text()).await?
        {
            wanted = table.bars(&catalog);
        }
        let (mut known, _work) = (None, self.life.database.begin_schema_work().await?);
        for _ in 0..ROUNDS_MAX {
            let (needs, lasts) = (self.needs_of(&change, wanted.clone()), ddl.fills(&statement.tokens));
            let locks = if wanted.is_empty() { None } else { Some(self.close_schema(wanted, needs, lasts).await?) };
            self.admit(statement, |_, _| Sight::All).await?;
            self.transaction.refresh(&Sight::All).await?;
            // Whoever has the stage waits for no table, so it is never held up by one that waits for the stage.
            let mut stage = self.transaction.wait_for_lock(self.life.database.stage()).await??;
            let catalog = self.life.database.catalog();
            let verdict = match known.take().filter(|(then, _)| std::sync::Arc::ptr_eq(then, &catalog)) {
                Some((_, verdict)) => Ok(Some(verdict)),
                None => self.judge(&mut stage, &change, locks.is_some()).await,
            };
            let is_closed = |verdict: &Verdict| {
                locks.as_ref().is_some_and(|locks| verdict.bars.keys().all(|name| locks.bars.contains_key(name)))
            };
            match verdict {
                Ok(Some(verdict)) if !is_closed(&verdict) => {
                    wanted = verdict.bars.clone();
                    known = verdict.fill.is_none().then_some((catalog, verdict));
                    stage.clear().await;
                    self.transaction.end();
                    self.pass.leave();
                }
                Ok(Some(verdict)) => return self.carry_out(stage, &change, verdict, locks).await,
                ended => {
                    stage.clear().await;
                    return ended.map(drop);
                }
            }
        }
        Err(Failure::Conflict)
    }

    /// Nobody can be using a table that is yet to be made, so its shares can stay where they are. A region of the first
    /// release would roll back a transaction that has only named it.
    fn needs_of(&self, Change { statement, ddl, .. }: &Change<'_>, mut bars: Bars) -> Vec<Need> {
        let is_new = (ddl.verb, ddl.object) == (Verb::Create, Object::Table) && !ddl.fills(&statement.tokens);
        if is_new && self.life.region.features().contains(Features::MYSQL_3) {
            bars.remove(&ddl.targets[0]);
        }
        Verdict::needs(&bars, self.life.database.keys())
    }

    async fn is_on_temporary_tables(&mut self, ddl: &Ddl) -> Result<bool, Failure> {
        let mut count = 0;
        for name in ddl.existing_tables().iter().filter(|_| self.may_have_temporary_tables) {
            match self.conduit.row(calls::show_create_table(name)).await {
                Ok(row) => count += usize::from(row.bytes(1).starts_with(b"CREATE TEMPORARY")),
                Err(Failure::Server(_)) => {}
                Err(failure) => return Err(failure),
            }
        }
        match count {
            0 => Ok(false),
            _ if count == ddl.targets.len() => Ok(true),
            _ => Err(errors::refused("this names both temporary and ordinary tables", "Split it.")),
        }
    }

    /// Leaves the server's reply for the client. Gives nothing if that is all there is to do.
    async fn judge(
        &mut self,
        stage: &mut Stage<'a>,
        change: &Change<'_>,
        has_closed: bool,
    ) -> Result<Option<Verdict>, Failure> {
        let (Change { statement, ddl, context }, catalog) = (change, self.life.database.catalog());
        if let Some(index) = PlainIndex::of(&statement.tokens, &statement.database, &catalog)
            && stage.has_room_for(&index).await?
            && self.conduit.can_prepare(&statement.text()).await?
        {
            self.conduit.relay(&Request::query(index.stand_in()), true).await?;
            self.conduit.keep_warnings().await?;
            if self.conduit.reply.error_code().is_none() {
                return Ok(Some(Verdict::of_index(&index, statement, ddl, context, &catalog)));
            }
        }
        if let Some(table) = NewTable::of(statement, ddl, &catalog).filter(|_| has_closed)
            && let Some(trial) = stage.try_in_place(&table, context).await?
        {
            self.conduit.relay(&Request::query(table.stand_in()), true).await?;
            self.conduit.keep_warnings().await?;
            if self.conduit.reply.error_code().is_none() {
                return Ok(stage.judge(&trial).await?);
            }
            stage.take_back().await?;
        }
        self.rehearse(stage, change, &BTreeSet::new()).await
    }

    async fn rehearse(
        &mut self,
        stage: &mut Stage<'a>,
        change: &Change<'_>,
        filled: &BTreeSet<Name>,
    ) -> Result<Option<Verdict>, Failure> {
        let rehearsal = stage.prepare(change.statement, change.ddl, &change.context, filled).await?;
        let (conduit, scratch) = (&mut self.conduit, rehearsal.default_database());
        let restore = |failure| match failure {
            Failure::Server(error) => Failure::Server(rehearsal.restore_names(&error).into()),
            failure => failure,
        };
        if let Some(scratch) = &scratch {
            match conduit.server.run(calls::use_database(scratch)).await {
                // Its own database is gone, so a bare name means nothing either way.
                Err(Failure::Server(error)) if super::wire::error_code(&error) == Some(1049) => {}
                switched => switched.map_err(restore)?,
            }
        }
        // Rows are numbered as on one server, in the rehearsal and in every region.
        conduit.server.send(calls::set_steps((1, 1)));
        conduit.relay(&Request::query(rehearsal.text()), true).await?;
        conduit.keep_warnings().await?;
        conduit.server.send(calls::set_steps(self.settings.steps));
        scratch.iter().for_each(|_| conduit.server.send(calls::use_database(&self.settings.database)));
        // It may drop the session's database, or call a function that changes settings.
        self.settings_are_stale |= !keeps_code(&change.statement.tokens) || change.ddl.fills(&change.statement.tokens);
        match conduit.server.answers(drop).await {
            Err(Failure::Server(error)) if super::wire::error_code(&error) == Some(1049) => {
                self.settings_are_stale = true
            }
            switched => switched.map_err(|_| Failure::Disconnected)?,
        }
        let restore_row =
            |row: &Row| Row(row.0.iter().map(|value| value.as_deref().map(|it| rehearsal.restore_names(it))).collect());
        conduit.trace.warnings =
            conduit.trace.warnings.as_ref().map(|warnings| warnings.iter().map(restore_row).collect());
        if conduit.reply.error_code().is_some() {
            conduit.reply.last = conduit.reply.last.as_deref().map(|error| rehearsal.restore_names(error).into());
            return Ok(None);
        }
        if !schema::to_innodb(&change.statement.tokens, change.ddl).is_empty() {
            let table = &change.ddl.targets[0].name;
            let words =
                format!("rowhome: Using storage engine InnoDB for table '{table}', since no other can roll back");
            conduit.add_warning(USING_OTHER_ENGINE, &words);
        }
        Ok(stage.judge(&rehearsal).await?)
    }

    async fn carry_out(
        &mut self,
        mut stage: Stage<'a>,
        change: &Change<'_>,
        mut verdict: Verdict,
        locks: Option<TableLocks>,
    ) -> Result<(), Failure> {
        verdict.keep_to(self.life.region.features());
        let logged = self.log(&mut stage, change, &mut verdict).await;
        self.transaction.end();
        self.pass.leave();
        let Some([fill, drop_table]) = verdict.fill.as_ref().filter(|_| matches!(logged, Ok(true))) else {
            stage.take_back().await?;
            // From here on the entry itself keeps the tables closed, in every region, for as long as it runs there.
            drop(locks);
            stage.clear().await;
            drop(stage);
            if logged? {
                self.life.database.settled().await;
            }
            return Ok(());
        };
        self.life.database.settled().await;
        let (reply, warnings) = (self.conduit.reply.last.take(), self.conduit.trace.warnings.take());
        let filled = self.run_own(fill).await;
        stage.clear().await;
        drop(stage);
        if let Err(failure) = filled {
            self.roll_back().await?;
            return self.run_own(drop_table).await.and(Err(failure));
        }
        (self.conduit.reply.last, self.conduit.trace.warnings) = (reply, warnings);
        Ok(())
    }

    /// Tells whether it is logged. If not, the rehearsal with rows has failed, and its error is the reply.
    async fn log(
        &mut self,
        stage: &mut Stage<'a>,
        change: &Change<'_>,
        verdict: &mut Verdict,
    ) -> Result<bool, Failure> {
        stage.check_rows(verdict).await?;
        if stage.has_rows(&verdict.filled).await? && self.rehearse(stage, change, &verdict.filled).await?.is_none() {
            return Ok(false);
        }
        self.log_intent(stage, verdict).await.map(|()| true)
    }

    pub async fn log_intent(&mut self, stage: &mut Stage<'a>, verdict: &Verdict) -> Result<(), Failure> {
        self.transaction.commit(&mut Intent { conduit: &mut self.conduit, stage, verdict, marker: 0 }, false).await?;
        // An eviction that came too late to stop the rehearsal must not be reported for a logged change.
        self.conduit.interruption = None;
        Ok(())
    }

    /// Runs and commits a statement as if the client had sent it.
    async fn run_own(&mut self, sql: &str) -> Result<(), Failure> {
        let (statement, locks) = (self.read(sql.as_bytes(), false)?.0, self.table_locks.take());
        let outcome = Box::pin(self.execute(&statement, &Request::query(sql), &Parameters::default())).await;
        self.table_locks = locks;
        outcome?;
        match self.conduit.reply.last.take() {
            Some(error) if super::wire::error_code(&error).is_some() => Err(Failure::Server(error)),
            _ => self.commit().await,
        }
    }
}
