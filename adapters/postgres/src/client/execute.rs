//! Sends each statement down its path: straight through, as transaction control, or through the transaction path.

use std::sync::Arc;

use sidecar::engine::{Features, View};
use sidecar::transaction::Failure;
use sidecar::{control, status};

use super::attempt::{Attempts, Course, Manner};
use super::conduit::Conduit;
use super::drawing::Permit;
use super::errors::{as_server, notice};
use super::extended::Prepared;
use super::replies::{Owner, Status};
use super::session::Session;
use super::upload::Upload;
use super::wire::{self, Frame};
use crate::statement::{Hazards, Kind, Route, Statement};
use crate::{Scope, calls};

/// What makes the server run a statement.
pub enum Source<'a> {
    /// A Query, or an Execute of a portal that the proxy did not see bound.
    Text(Frame),
    /// The proxy's own, in the client's place.
    Call(calls::Call),
    /// What stands for a FunctionCall.
    Function(calls::Call),
    Portal {
        execute: Frame,
        bind: Frame,
        types: &'a [u32],
        rebindable: bool,
        /// It has given some rows already.
        resumed: bool,
    },
}

impl Source<'_> {
    fn is_resumed(&self) -> bool {
        matches!(self, Self::Portal { resumed: true, .. })
    }

    pub fn send(&self, conduit: &mut Conduit, owner: Owner) {
        match self {
            Self::Text(frame) | Self::Portal { execute: frame, .. } => conduit.server.send(frame, owner),
            Self::Call(call) => conduit.server.call(call, Owner::ProxyAloud),
            Self::Function(call) => conduit.server.call_for(call, owner),
        }
    }
}

impl Session<'_> {
    fn pass(&mut self, source: &Source) {
        // From PostgreSQL 18 a Query does not end the implicit transaction of the messages before it. The server would
        // report a block that the client never began, and its next writes would stay uncommitted.
        let is_implicit = self.conduit.server.replies.has_executed() && self.conduit.status() == Status::Idle;
        if is_implicit && matches!(source, Source::Text(_)) && !std::mem::replace(&mut self.block.wrapped, true) {
            self.conduit.server.call(&calls::BEGIN, Owner::Proxy);
        }
        source.send(&mut self.conduit, Owner::Client);
    }

    /// For a statement whose success the proxy must know before it goes on.
    pub async fn pass_and_wait(&mut self, source: &Source<'_>, sync: bool) -> Result<(), Failure> {
        self.pass(source);
        self.conduit.rows(sync).await.map(drop)
    }

    pub async fn execute(&mut self, statement: &Arc<Statement>, source: Source<'_>) -> Result<(), Failure> {
        let status = self.conduit.status();
        self.transaction.attribute(statement.clone());
        if let Some(view) = statement.view().filter(|_| status != Status::Failed && !source.is_resumed()) {
            if view == View::Statements {
                self.conduit.server.call(&calls::CHECK_PLACER, Owner::Proxy);
            }
            self.conduit.server.call(&calls::set_answer(&status::rows(view, &self.life.region)), Owner::Proxy);
        }
        if statement.reads_position() && status != Status::Failed {
            let position = self.transaction.position();
            self.conduit.server.call(&calls::set_position(&position), Owner::Proxy);
        }
        match &statement.kind {
            Kind::Begin
            | Kind::Commit { .. }
            | Kind::Rollback { .. }
            | Kind::Savepoint(_)
            | Kind::Release(_)
            | Kind::RollbackTo(_) => {
                return self.control(statement, &source).await;
            }
            // The server turns these down by itself.
            _ if status == Status::Failed => return self.pass_and_wait(&source, true).await,
            Kind::Lock if status == Status::Idle => return self.pass_and_wait(&source, false).await,
            Kind::Refused(refusal) => return Err(Failure::Refused(refusal.clone())),
            Kind::Database(_) => return Box::pin(self.on_server(statement, &source)).await,
            Kind::Roles if self.served.is_lobby() => return Box::pin(self.on_server(statement, &source)).await,
            // pg_dump locks what it reads.
            Kind::Lock if self.served.is_lobby() => self.pass(&source),
            Kind::Schema { concurrently: true } if status != Status::Idle => {
                let what = statement.concurrent_kind();
                return Err(as_server(
                    "25001",
                    &format!("{what} CONCURRENTLY cannot run inside a transaction block"),
                    "",
                ));
            }
            Kind::Local if statement.makes_tablespace() => {
                self.pass_and_wait(&source, false).await?;
                let words =
                    "rowhome: the tablespace is made in this region only; make one of that name in the others too";
                self.conduit.client.push(&notice(words));
            }
            Kind::Empty | Kind::Unreadable => self.pass(&source),
            Kind::Local => {
                // ANALYZE and its like put settings back, and keep the rows that their functions wrote.
                self.leave_pad();
                self.pass(&source);
            }
            Kind::Setting => {
                self.leave_pad();
                self.forget_settings();
                self.pass(&source);
            }
            Kind::DiscardAll => {
                self.forget_settings();
                self.pass_and_wait(&source, false).await?;
                self.definitions.forget_named();
                self.may_hide_reads = false;
                self.transaction.retain_locks(&[]);
            }
            Kind::Prepare(name) => {
                self.pass_and_wait(&source, false).await?;
                self.definitions
                    .set(name.clone(), Some(Arc::new(Prepared { statement: statement.clone(), types: Vec::new() })));
            }
            Kind::Deallocate(name) => {
                self.pass_and_wait(&source, false).await?;
                match name {
                    Some(name) => drop(self.definitions.set(name.clone(), None)),
                    None => self.definitions.forget_named(),
                }
            }
            Kind::Continuation => self.go_on(source).await?,
            Kind::Listen(channel) if self.known_catalog().relays(channel) => self.pass(&source),
            _ => self.route(statement, source).await?,
        }
        Ok(())
    }

    async fn route(&mut self, statement: &Statement, source: Source<'_>) -> Result<(), Failure> {
        let parameters = match &source {
            Source::Portal { bind, types, .. } => wire::parameters(bind, types)?,
            _ => Vec::new(),
        };
        let order = statement.order(&parameters).filter(|_| !source.is_resumed());
        // An order has no cap, or one could keep an operator from lifting it.
        let turn = if order.is_none() && !source.is_resumed() { self.transaction.take_turn().await? } else { None };
        // Only now, since the schema may have changed while it waited.
        let (catalog, keys) = (self.known_catalog(), self.life.database.keys());
        let prepared = if let Kind::Execute(name) = &statement.kind { self.definitions.statement(name) } else { None };
        let prepared = prepared.as_ref().map(|prepared| &*prepared.statement);
        let mut route = statement
            .route(Scope { catalog: &catalog, path: &self.search_path }, keys, &parameters, prepared)
            .map_err(Failure::Refused)?;
        let sequences = self.served.sequences();
        let mut draws = prepared.unwrap_or(statement).draws(route.hazards, &catalog, &sequences);
        let draws_in_arguments = prepared.is_some() && statement.calls_nextval();
        draws.is_open = draws_in_arguments || self.drawer().must_watch(&draws, &sequences);
        route.set_draws(draws);
        if catalog.is_lobby && !route.only_reads {
            return Err(Failure::Refused(self.lobby_refusal()));
        }
        if statement.kind == Kind::Roles {
            self.block.names_database |= statement.database_names().next().is_some();
            route.plan.keys.extend(Box::pin(self.check_databases_of(statement)).await?);
        }
        if let Some(name) = statement.needed_extension() {
            Box::pin(self.check_extension(name)).await?;
        }
        self.block.alters_roles |= statement.alters_roles() || route.hazards.intersects(Hazards::CHANGES_ROLES);
        // Undoing a statement does not take an open large object back to where it stood.
        let seeks = route.hazards.intersects(Hazards::SEEKS) && self.block.hazards.intersects(Hazards::OPENS_LARGE);
        self.block.hazards |= route.hazards;
        self.block.sequences.extend(&route.sequences);
        if route.hazards.intersects(Hazards::DRAWS) {
            self.block.drawn_ahead.extend(route.draws.named.iter().chain(&route.draws.possible));
        }
        self.may_hide_reads |= statement.may_hide_reads(route.hazards);
        if let Some((order, words)) = order {
            self.transaction.refuse_order_with_pins()?;
            // A Sync here would end the client's portal.
            self.conduit.server.call(&calls::CHECK_PLACER, Owner::Proxy);
            self.conduit.rows(false).await?;
            let answer = Box::pin(control::carry_out(self.life, order, &words)).await;
            let answer = answer.map_err(|fault| as_server("22023", &format!("rowhome: {fault}"), ""))?;
            self.conduit.server.call(&calls::set_answer(&answer), Owner::Proxy);
        }
        if route.hazards.intersects(Hazards::CHANGES_SETTINGS) {
            self.forget_settings();
        }
        if route.only_reads {
            self.life.region.metrics.statements.with_label_values(&["read"]).inc();
            let draws = !route.draws.named.is_empty() || !route.draws.possible.is_empty();
            let permit = if draws { Some(self.permit(&route.draws).await?) } else { None };
            if turn.is_some() || permit.as_ref().is_some_and(Permit::holds_keys) {
                return self.pass_and_wait(&source, false).await;
            }
            self.pass(&source);
            return Ok(());
        }
        let record = match &statement.kind {
            Kind::Roles => Some(self.token.record_statement(&statement.text())),
            Kind::Listen(channel) => Some(self.token.record_listen(channel)),
            _ => None,
        };
        route.plan.exact |= record.is_some();
        route.plan.sight = self.sight(statement, &catalog, &parameters);
        self.look_ahead(&route.plan);
        // LOCK may come before the snapshot, which letting it write would take.
        let opens = !(statement.kind == Kind::Lock && route.plan.exact);
        let repeatable =
            statement.can_run_again() && !seeks && !matches!(source, Source::Portal { rebindable: false, .. });
        let ends = self.is_last && (self.block.wrapped || self.conduit.status() == Status::Idle);
        route.plan.never_ventures = ends && !self.block.opened;
        if ends {
            self.block.told = self.served.untold.list();
        }
        let may_seal = ends && route.is_by_key() && self.block.seals_plainly(self.has_unlogged_draws);
        let ends_as = may_seal.then(|| self.transaction.marker()).transpose()?;
        self.run(
            &source,
            route,
            Manner { record, opens, repeatable, copies_in: statement.kind == Kind::CopyIn, ends_as },
        )
        .await
    }

    /// Runs what an earlier statement left for later. It can write or lock only if that one could.
    pub async fn go_on(&mut self, source: Source<'_>) -> Result<(), Failure> {
        if !self.block.opened || self.conduit.status() != Status::InTransaction {
            self.pass(&source);
            return Ok(());
        }
        let route = Route::of_hazards(self.block.hazards.difference(Hazards::NOWAIT), &self.known_catalog());
        self.run(&source, route, Manner::of_later_work(false)).await
    }

    pub async fn run(&mut self, source: &Source<'_>, route: Route, manner: Manner) -> Result<(), Failure> {
        self.block.keeps_first_form = !self.life.region.features().contains(Features::POSTGRES_2);
        if self.block.schema_time.is_none() {
            self.block.role_changes = self.life.database.databases.role_changes();
        }
        let mut course = Course::default();
        self.conduit.upload = Upload::new(manner.copies_in && manner.repeatable);
        self.conduit.client.begin_attempt();
        let outcome = loop {
            let sealer = self.sealer();
            let Self { conduit, block, life, served, token, .. } = self;
            let (route, manner) = (&route, &manner);
            let mut attempts =
                Attempts { conduit, block, life, served, token, sealer, source, route, manner, course: &mut course };
            // Large futures are boxed, or each statement would copy the room for them, a read too.
            let outcome = Box::pin(self.transaction.run(&mut attempts, route.plan.clone())).await;
            match course.hindrance.take().filter(|_| matches!(outcome, Err(Failure::Conflict))) {
                Some(hindrance) if !course.is_spoilt => course.awaited = Box::pin(self.clear_away(hindrance)).await?,
                hindrance => {
                    self.hindrance = hindrance.or(self.hindrance.take());
                    break outcome;
                }
            }
        };
        self.conduit.upload = Upload::default();
        if let Some(took) = course.schema_time {
            (self.block.schema_time, self.block.catalog) =
                (Some(self.block.schema_time.unwrap_or_default() + took), None);
        }
        if matches!(outcome, Err(Failure::Server(_))) && !self.conduit.client.has_spilled {
            // Its notices and rows come before its error, as on one server.
            self.conduit.client.release();
        }
        outcome
    }
}
