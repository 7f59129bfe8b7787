//! Makes all ready for the server to see a statement: its settings are known, and its tables are shared and fresh.

use std::sync::Arc;

use colorstore::{Need, Sight};
use sidecar::engine::Refusal;
use sidecar::transaction::{Admission, Failure, Transaction, admit};

use super::replies::{Owner, Status};
use super::session::Session;
use super::settings;
use super::wire::{self, Frame};
use crate::statement::{Kind, Parameter, Statement};
use crate::{Catalog, Scope};

fn takes_snapshot(kind: &Kind) -> bool {
    use Kind::*;
    matches!(kind, Query | Procedure | CopyIn | Lock | Schema { .. } | Roles | Prepare(_) | Execute(_) | Listen(_))
}

struct Applicant<'a, 's> {
    session: &'a mut Session<'s>,
    statement: &'a Statement,
    /// `None` at Parse.
    parameters: Option<&'a [Parameter<'a>]>,
    /// That by which its sight was worked out.
    catalog: Arc<Catalog>,
}

impl Admission for Applicant<'_, '_> {
    fn transaction(&mut self) -> &mut Transaction {
        &mut self.session.transaction
    }

    async fn shares(&mut self) -> Result<Option<Vec<Need>>, Failure> {
        let session = &mut *self.session;
        session.transaction.refresh(&Sight::SCHEMA).await?;
        // A schema change takes every region's share of its tables.
        if matches!(self.statement.kind, Kind::Schema { .. } | Kind::Roles) {
            return Ok(Some(Vec::new()));
        }
        let catalog = session.catalog().await?;
        let scope = Scope { catalog: &catalog, path: &session.search_path };
        Ok(Some(self.statement.table_needs(scope, session.life.database.keys())))
    }

    fn sight(&mut self) -> Sight {
        let Self { statement, parameters, .. } = *self;
        self.catalog = self.session.known_catalog();
        match self.session.sight(statement, &self.catalog, parameters.unwrap_or_default()) {
            // Parse reads no row. A write by key reads its rows once it has their keys, but Bind takes a SELECT's snapshot.
            Sight::Tables { rows, .. }
                if parameters.is_none() || rows.is_some() && statement.writes() && !statement.is_select() =>
            {
                Sight::SCHEMA
            }
            sight => sight,
        }
    }

    async fn still_holds(&mut self, sight: &Sight) -> Result<bool, Failure> {
        Ok(*sight == Sight::All || Arc::ptr_eq(&self.catalog, &self.session.known_catalog()))
    }
}

impl Session<'_> {
    /// The schema as this transaction sees it.
    pub async fn catalog(&mut self) -> Result<Arc<Catalog>, Failure> {
        if self.block.schema_time.is_some()
            && self.block.catalog.is_none()
            && self.conduit.status() == Status::InTransaction
        {
            let rows = self.conduit.run(&[self.token.catalog()]).await?;
            let json = rows.first().map(Frame::columns).transpose()?.and_then(|columns| *columns.first()?);
            self.block.catalog = Catalog::from_json(json.unwrap_or_default()).ok().map(Arc::new);
        }
        Ok(self.known_catalog())
    }

    pub fn known_catalog(&self) -> Arc<Catalog> {
        self.block.catalog.clone().unwrap_or_else(|| self.served.catalog())
    }

    /// Reads a statement, and makes all ready for the server to see it. See `admit`.
    pub async fn admit_text(
        &mut self,
        text: &[u8],
        parameters: Option<&[Parameter<'_>]>,
    ) -> Result<Arc<Statement>, Failure> {
        if !self.conduit.server.has_readable_encoding && !text.is_ascii() {
            let reason = "this client encoding hides quotes in its characters, so statements cannot be told apart";
            return Err(Failure::Refused(Refusal::new(
                reason,
                "Set client_encoding to UTF8, or pass such text as parameters.",
            )));
        }
        let (dialect, account) = (self.conduit.server.dialect, &self.life.database.backend().user);
        let catalog = self.known_catalog();
        let mut statement = Arc::new(Statement::read(text, dialect, &catalog, account));
        self.admit(&statement, parameters).await?;
        // What it waited for may have been a schema change.
        if !Arc::ptr_eq(&catalog, &self.known_catalog()) {
            statement = Arc::new(Statement::read(text, dialect, &self.known_catalog(), account));
        }
        if statement.kind == Kind::Unreadable {
            // Parse takes one statement at most and runs nothing, so it is safe, and gives the server's own error.
            let frames = wire::close_own()
                .into_iter()
                .chain([wire::parse_own(text, std::iter::empty())])
                .chain(wire::close_own());
            frames.for_each(|frame| self.conduit.server.send(&frame, Owner::Proxy));
            self.conduit.rows(false).await?;
            return Err(Failure::Refused(Refusal::new(
                "the proxy cannot read this statement",
                "Write it in standard syntax.",
            )));
        }
        Ok(statement)
    }

    /// Comes before Parse, Bind and Query alike, since each of them may take the snapshot and lock tables. Parse has
    /// no parameters.
    pub async fn admit(
        &mut self,
        statement: &Arc<Statement>,
        parameters: Option<&[Parameter<'_>]>,
    ) -> Result<(), Failure> {
        self.transaction.attribute(statement.clone());
        if !matches!(statement.kind, Kind::Rollback { .. } | Kind::Commit { .. } | Kind::Empty) {
            self.block.verdict.take().map_or(Ok(()), Err)?;
        }
        if let (Kind::Refused(refusal), false) = (&statement.kind, self.conduit.status() == Status::Failed) {
            return Err(Failure::Refused(refusal.clone()));
        }
        if self.conduit.status() == Status::Failed {
            return Ok(());
        }
        if statement.view().is_some() {
            // It reads no table, so a region that is cut off can answer, unless later statements keep its snapshot.
            self.follow_settings().await?;
            return if self.keeps_snapshot { self.transaction.refresh(&Sight::All).await } else { Ok(()) };
        }
        if matches!(statement.kind, Kind::Database(_)) {
            return self.follow_settings().await;
        }
        if !takes_snapshot(&statement.kind) {
            return if statement.looks_up_names() { self.transaction.refresh(&Sight::SCHEMA).await } else { Ok(()) };
        }
        self.follow_settings().await?;
        admit(&mut Applicant { catalog: self.known_catalog(), session: self, statement, parameters }).await
    }

    pub fn sight(&self, statement: &Statement, catalog: &Catalog, parameters: &[Parameter]) -> Sight {
        if self.keeps_snapshot || self.may_hide_reads || self.block.schema_time.is_some() {
            return Sight::All;
        }
        self.life.region.sight(|| statement.sight(catalog, self.life.database.keys(), parameters))
    }

    pub async fn admit_unknown(&mut self) -> Result<(), Failure> {
        if self.conduit.status() == Status::Failed {
            return Ok(());
        }
        self.follow_settings().await?;
        self.transaction.refresh(&Sight::All).await
    }

    async fn follow_settings(&mut self) -> Result<(), Failure> {
        if self.serializable.is_none() {
            let settings = Box::pin(settings::read(&mut self.conduit)).await?;
            (self.serializable, self.transaction.preferences) = (Some(settings.serializable), settings.preferences);
            self.may_hide_reads |= settings.search_path.iter().any(|schema| schema == "pg_temp");
            (self.search_path, self.keeps_snapshot) = (settings.search_path, settings.keeps_snapshot);
        }
        if self.serializable == Some(true) && !self.block.holds_serial_key {
            self.transaction.become_serializable().await?;
            self.block.holds_serial_key = true;
        }
        Ok(())
    }

    pub fn forget_settings(&mut self) {
        (self.serializable, self.block.changed_settings, self.block.is_open_plainly) = (None, true, false);
    }
}
