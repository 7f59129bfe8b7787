//! Sends each statement down its path: straight through, as transaction control, or through the transaction path.

use colorstore::Sight;
use sidecar::engine::{Order, Plan, Refusal, View};
use sidecar::transaction::{Failure, Preferences, WrongSetting};
use sidecar::{control, status};

use super::attempt::{Attempts, Progress};
use super::conduit::Request;
use super::errors;
use super::session::{Session, weighing};
use crate::Catalog;
use crate::calls::{self, Frame};
use crate::statement::{Footing, Hazards, Kind, Parameters, Reach, Span, Statement, Use};

const RENUMBERINGS_MAX: usize = 3;

impl Session<'_> {
    pub async fn execute(
        &mut self,
        statement: &Statement,
        request: &Request,
        parameters: &Parameters,
    ) -> Result<(), Failure> {
        self.variables.take_if(|_| !matches!(statement.kind, Kind::Schema(_)));
        let is_exempt = matches!(statement.kind, Kind::Diagnostics(_) | Kind::End { commit: false, .. });
        if let Some(failure) =
            self.verdict.take_if(|_| !matches!(statement.kind, Kind::Diagnostics(_))).filter(|_| !is_exempt)
        {
            return Err(failure);
        } else if self.settings.has_foreign_grammar() && !matches!(statement.kind, Kind::Set { .. } | Kind::End { .. })
        {
            return Err(errors::refused(
                "the proxy cannot read statements in this sql_mode",
                "Leave out ORACLE and MSSQL.",
            ));
        }
        match self.preferences(statement) {
            Ok(preferences) => self.transaction.preferences = preferences,
            Err(failure) if !matches!(statement.kind, Kind::Set { .. }) && !is_exempt => return Err(failure),
            Err(_) => {}
        }
        if !matches!(statement.kind, Kind::Query | Kind::Begin { .. } | Kind::End { .. } | Kind::Diagnostics(_)) {
            self.unstripe().await?;
        }
        if let Some(view) = statement.view() {
            if view == View::Statements {
                self.conduit.server.run(calls::CHECK_PLACER).await?;
            }
            self.conduit.server.send(calls::set_shown(&status::rows(view, &self.life.region)));
            return self.conduit.relay(request, false).await;
        }
        match &statement.kind {
            Kind::Refused(refusal) => return Err(Failure::Refused(refusal.clone())),
            Kind::Begin { read_only, snapshot } => return self.begin(*read_only, *snapshot).await,
            Kind::End { commit, chain, release } => return self.finish(*commit, *chain, *release).await,
            Kind::LockTables(locks) => return Box::pin(self.lock_tables(statement, locks)).await,
            Kind::ReadLock => return Box::pin(self.lock_all_tables()).await,
            Kind::Accounts => return Box::pin(self.alter_accounts(statement, request)).await,
            Kind::UnlockTables => return self.unlock_tables().await,
            Kind::Schema(ddl) => return Box::pin(self.alter_schema(statement, ddl, request)).await,
            Kind::Use => return self.switch_database(&statement.tokens.name(1).unwrap_or_default(), request).await,
            Kind::Kill { target } => {
                let id = self.evaluate(statement, std::slice::from_ref(target), parameters, "ascii").await?;
                let verb = &statement.tokens.text[statement.tokens.place(0..target.start)];
                let only_query = (0..target.start).any(|at| statement.tokens.is(at, "query"));
                return Box::pin(self.kill(verb, only_query, id.number(0).unwrap_or(0))).await;
            }
            Kind::Diagnostics(asked) => {
                if let Some(warnings) = self.conduit.trace.warnings.take().filter(|_| !request.is_binary) {
                    let (sql, rows) = calls::show_warnings(asked, &warnings);
                    let rows = rows.into_iter().map(super::wire::encode_row).collect();
                    self.conduit.relay(&Request { rows, ..Request::query(sql) }, false).await?;
                    self.conduit.trace.warnings = Some(warnings);
                    return Ok(());
                }
            }
            Kind::Characteristics { serializable } => {
                self.conduit.relay(request, false).await?;
                if self.conduit.reply.error_code().is_none() {
                    // Only the last of each sort counts.
                    let (text, characteristics) = (statement.text(), &mut self.block.characteristics);
                    characteristics.retain(|known| *known != text);
                    characteristics.push(text);
                    self.block.is_serializable = serializable.or(self.block.is_serializable);
                }
                return Ok(());
            }
            Kind::Savepoint if !self.conduit.server.autocommits() || self.block.frame.is_some() => {
                self.block.ensure(&mut self.conduit).await?;
                self.block.has_run = true;
            }
            Kind::Maintenance => {
                self.commit().await?;
                self.admit(statement, |_, _| Sight::All).await?;
            }
            Kind::Show => drop(self.admit(statement, |_, _| Sight::All).await?),
            Kind::Set { autocommit } => {
                if let Some(value) = autocommit {
                    self.before_autocommit(statement, value, parameters).await?;
                }
                self.settings_are_stale |= statement.changes_settings();
                return self.query_with_locks(statement, request, parameters).await;
            }
            Kind::Query | Kind::Execute { .. } | Kind::ExecuteImmediate { .. } | Kind::Prepare { .. } => {
                return self.query_with_locks(statement, request, parameters).await;
            }
            Kind::Local if statement.tokens.is(0, "get") && self.conduit.has_taken_warnings() => {
                return Err(errors::refused(
                    "GET DIAGNOSTICS would miss the last statement's warnings, which the proxy has taken",
                    "Use SHOW WARNINGS.",
                ));
            }
            Kind::Local | Kind::Savepoint | Kind::Deallocate(_) => {}
        }
        self.conduit.relay(request, false).await
    }

    /// Waits begin as waits for tables. One for rows sets its own time.
    fn preferences(&self, statement: &Statement) -> Result<Preferences, Failure> {
        let own = [&self.settings.reads, &self.settings.after, &self.settings.writes].map(Option::as_deref);
        let own = Preferences::of_settings(own).map_err(|wrong @ WrongSetting { name, value }| {
            let fault = format!("rowhome: @rowhome_{name} can't be set to the value of '{value}'");
            errors::as_server(1231, "42000", &format!("{fault}; set it to {}, or to NULL", wrong.right()))
        })?;
        let is_timed = self.life.database.version().is_mariadb() || statement.tokens.is(0, "select");
        Ok(Preferences {
            lock_timeout: Some(self.settings.table_wait),
            statement_timeout: self.settings.statement_time.filter(|_| is_timed),
            ..own
        })
    }

    pub async fn query(
        &mut self,
        statement: &Statement,
        request: &Request,
        parameters: &Parameters,
    ) -> Result<(), Failure> {
        if let Some((order, arguments)) = statement.order() {
            return Box::pin(self.obey(statement, order, &arguments, parameters)).await;
        }
        let _turn = self.transaction.take_turn().await?;
        let (is_alone, keys) =
            (self.block.frame.is_none() && self.conduit.server.autocommits(), self.life.database.keys());
        let takes_snapshot = !is_alone && self.settings.locks_take_snapshot;
        let sight = |reach: &Reach, catalog: &Catalog| {
            if takes_snapshot {
                return Sight::All;
            }
            statement.sight(
                reach,
                Footing { catalog, keys, parameters, is_first: false, uses_temporary_tables: false },
                is_alone,
            )
        };
        // A write by key reads its rows once it has their keys.
        let before_keys = |reach: &Reach, catalog: &Catalog| match sight(reach, catalog) {
            Sight::Tables { rows: Some(_), .. } if !reach.only_reads() => Sight::SCHEMA,
            sight => sight,
        };
        let (footprint, catalog) = self.admit(statement, before_keys).await?;
        let reach = &footprint.reach;
        self.check_table_locks(statement, &catalog)?;
        if statement.rewrite.reads_row_count {
            self.conduit.server.send(calls::set_row_count(self.conduit.trace.row_count));
        }
        if statement.rewrite.reads_found_rows {
            self.conduit.save_found_rows();
        }
        if statement.rewrite.counts_warnings {
            self.conduit
                .server
                .send(calls::set_warning_counts(self.conduit.trace.warnings.as_deref().unwrap_or_default()));
        }
        if statement.reads_position() {
            self.conduit.server.send(calls::set_position(&self.transaction.position()));
        }
        self.may_have_temporary_tables |= reach.hazards.intersects(Hazards::TEMPORARY | Hazards::DYNAMIC);
        if footprint.is_plain_read {
            self.life.region.metrics.statements.with_label_values(&["read"]).inc();
            if self.is_striped && statement.may_read_settings() {
                self.unstripe().await?;
            }
            if is_alone && !reach.tables.is_empty() {
                self.block = Default::default();
            } else if !reach.tables.is_empty() {
                self.take_serial_key().await?;
                self.block.ensure(&mut self.conduit).await?;
                self.block.has_run = true;
            }
            return self.conduit.relay(request, false).await;
        }
        self.conduit.reply.hides_transaction = is_alone;
        let sight = self.life.region.sight(|| sight(reach, &catalog));
        self.write(statement, (reach, sight), &catalog, request, parameters).await?;
        if is_alone { self.commit().await } else { Ok(()) }
    }

    async fn obey(
        &mut self,
        statement: &Statement,
        order: Order,
        arguments: &[Span],
        parameters: &Parameters,
    ) -> Result<(), Failure> {
        self.transaction.refuse_order_with_pins()?;
        self.conduit.server.run(calls::CHECK_PLACER).await?;
        let row = if arguments.is_empty() {
            Default::default()
        } else {
            self.evaluate(statement, arguments, parameters, "utf8mb4").await?
        };
        let words: Vec<_> = (0..arguments.len()).map(|at| row.text(at)).collect();
        let answer = control::carry_out(self.life, order, &words).await;
        let answer = answer.map_err(|fault| errors::as_server(1210, "HY000", &format!("rowhome: {fault}")))?;
        self.conduit.relay(&Request::query(calls::answer(&answer)), false).await
    }

    /// Refuses a write that no trigger would see. Tells whether it may write to a temporary table.
    async fn check_targets(&mut self, reach: &Reach, catalog: &Catalog) -> Result<bool, Failure> {
        let unknown: Vec<_> =
            reach.tables.iter().filter(|(name, how)| how.intersects(Use::WRITE) && !catalog.has(name)).collect();
        let is_written = |(_, how): &(_, &Use)| how.intersects(Use::WRITE);
        for (name, _) in reach.tables.iter().filter(is_written).filter(|(name, _)| catalog.has(name)) {
            self.check_read_lock()?;
            if catalog.sequences.contains_key(name) {
                return Err(errors::refused(
                    "a sequence cannot be written as a table",
                    "Use ALTER SEQUENCE, or SETVAL.",
                ));
            }
        }
        for (name, _) in &unknown {
            if Box::pin(self.life.database.exists(name)).await? {
                let reason = format!("{name} was not created through the proxy, so it is not replicated");
                return Err(Failure::Refused(Refusal::new(reason, "Write to it on the server directly.")));
            }
        }
        Ok(self.may_have_temporary_tables && !unknown.is_empty())
    }

    async fn write(
        &mut self,
        statement: &Statement,
        (reach, sight): (&Reach, Sight),
        catalog: &Catalog,
        request: &Request,
        parameters: &Parameters,
    ) -> Result<(), Failure> {
        let runs_anything = reach.hazards.contains(Hazards::DYNAMIC) || !statement.is_understood();
        if self.block.frame == Some(Frame::Plain)
            && (runs_anything || reach.hazards.contains(Hazards::CALLS) && statement.tokens.has("call"))
        {
            return Err(errors::refused(
                "in a transaction WITH CONSISTENT SNAPSHOT, nothing could keep a procedure from committing",
                "Begin the transaction without that clause.",
            ));
        }
        reach.check_formulas(self.settings.sways, catalog).map_err(Failure::Refused)?;
        let uses_temporary_tables = self.check_targets(reach, catalog).await?;
        let keys = self.life.database.keys();
        let footing = Footing { catalog, keys, parameters, is_first: !self.block.has_run, uses_temporary_tables };
        let route =
            weighing(statement.tokens.text.len(), || statement.route(reach, footing)).map_err(Failure::Refused)?;
        self.settings_are_stale |= runs_anything || reach.hazards.contains(Hazards::CALLS);
        if runs_anything {
            self.definitions.forget_named();
        }
        self.take_serial_key().await?;
        self.look_ahead(&route.plan);
        self.transaction.preferences.lock_timeout = Some(route.lock_wait.unwrap_or(self.settings.row_wait));
        let draws = weighing(statement.tokens.text.len(), || statement.draws(reach, catalog, parameters));
        let is_temporary = uses_temporary_tables || reach.hazards.contains(Hazards::TEMPORARY);
        let may_tell = !draws.tables.is_empty() || draws.is_open || is_temporary || statement.may_read_settings();
        // The server would look for a deleted row's children before their keys are known.
        let is_parent = |name| catalog.children(name).next().is_some();
        let never_ventures = self.conduit.reply.hides_transaction
            || statement.tokens.is(0, "delete") && reach.tables.keys().any(is_parent);
        let (mark, is_first, mut renumberings) = (self.transaction.mark(), !self.block.has_run, 0);
        loop {
            let (numbering, takes_stripe) = self.number(&draws).await?;
            let sequences = self.take_sequences(reach, catalog, &route.plan).await?;
            let marker = self.transaction.marker()?;
            // Nothing may stay queued for the server if the statement fails before it runs.
            if may_tell && self.set_striped(takes_stripe) {
                self.conduit.server.answers(drop).await?;
            }
            let mut attempts = Attempts {
                marker,
                first_id: numbering.first,
                conduit: &mut self.conduit,
                block: &mut self.block,
                cursor: &mut self.cursor,
                settings: &self.settings,
                statement,
                reach,
                request,
                route: &route,
                progress: Progress::default(),
            };
            let plan = Plan { sight: sight.clone(), never_ventures, ..route.plan.clone() };
            let outcome = Box::pin(self.transaction.run(&mut attempts, plan)).await;
            // An id that another region drew too is no fault of the client's. A first statement gets others.
            let may_renumber =
                is_first && numbering.is_shared && sequences.is_none() && renumberings < RENUMBERINGS_MAX;
            let renumbers = may_renumber && outcome.is_ok() && attempts.has_met_taken_key();
            if renumbers {
                attempts.restart().await?;
            }
            // These end the statement and leave the transaction. The others end both.
            if let Err(
                Failure::LockTimeout
                | Failure::LockNotAvailable
                | Failure::StatementTimeout
                | Failure::Cancelled
                | Failure::Server(_),
            ) = outcome
            {
                attempts.abandon().await?;
                if !self.conduit.reply.hides_transaction {
                    self.block.ensure(&mut self.conduit).await?;
                }
            }
            // A statement that drew no id has left it for the next.
            if numbering.first.is_some() {
                self.conduit.server.run(calls::set_first_id(0)).await.map_err(|_| Failure::Disconnected)?;
            }
            drop(numbering);
            if !renumbers {
                if outcome.is_ok() && self.conduit.reply.error_code().is_some() {
                    self.transaction.settle().await?;
                }
                return match sequences.filter(|_| outcome.is_ok()) {
                    Some(sequences) => Box::pin(self.log_positions(sequences)).await,
                    None => outcome,
                };
            }
            self.transaction.unpin(mark);
            self.life.region.metrics.reruns.inc();
            renumberings += 1;
        }
    }
}
