//! A session's statements on the whole server: on its databases, and from a lobby on its roles.

use std::sync::Arc;
use std::time::{Duration, Instant};

use colorstore::{Need, STRIDE};
use futures_util::future::join_all;
use serde::de::DeserializeOwned;
use sidecar::engine::requirement::database_key;
use sidecar::engine::{Basis, Features, Refusal, Server};
use sidecar::transaction::Failure;

use super::errand::Errand;
use super::errors::{as_server, notice};
use super::execute::Source;
use super::replies::{Owner, Status};
use super::session::Session;
use super::wire;
use crate::calls;
use crate::changes::{self, Action, DatabaseChange, DatabaseId};
use crate::databases::making::{Objection, PATIENCE};
use crate::databases::{DATABASES_MAX, SchemaCommit, Served, read_catalog};
use crate::keys::{self, Users};
use crate::questions::Question;
use crate::statement::{self, DatabaseStatement, Kind, Statement};

const LOOK_GAP: Duration = Duration::from_millis(100);

/// Whether the role `$2` owns the database `$1`, whether that is a template, and whether the role may make databases.
const RIGHTS: &str = "select pg_has_role(r.oid, datdba, 'usage'), datistemplate, rolcreatedb or rolsuper
    from pg_database, pg_roles r where datname = $1 and rolname = $2";

fn not_replicated(name: &str) -> Objection {
    let reason = format!("the database \"{name}\" is not replicated, so this would act on one server only");
    Objection::refusal(&reason, "Run it on each region's server directly.")
}

/// What is to be logged, and what the client said of a new database.
struct Intent {
    change: DatabaseChange,
    /// That which must have no client, unless those are to be ended.
    vacated: Option<Arc<Served>>,
    is_forced: bool,
}

impl Session<'_> {
    /// Comes before a statement that is logged as one on roles. Gives the keys that it needs in the other databases.
    pub async fn check_databases_of(&self, statement: &Statement) -> Result<Vec<(Basis, Need)>, Failure> {
        let database = &self.life.database;
        for name in statement.database_names().filter(|name| database.databases.named(name).is_none()) {
            if database.has_database(&name).await.map_err(Objection::from)? {
                return Err(not_replicated(&name).into());
            }
        }
        let mut needs = Vec::new();
        for served in database.databases.all() {
            let catalog = served.catalog();
            // A large object is logged with the names of its owner and its grantees.
            if statement.alters_roles() {
                needs.extend(database.keys().table(&served.space(keys::LARGE_OBJECTS), Users::Writers, true));
            }
            needs.extend(
                catalog.tables_holding_names().flat_map(|it| database.keys().table(&it.space.0, Users::Writers, true)),
            );
        }
        Ok(needs)
    }

    /// Comes before a schema change that needs an extension's files. If this server lacks them, it says so itself.
    pub async fn check_extension(&self, name: String) -> Result<(), Failure> {
        if self.life.database.databases.require_extension(&name).await.is_ok() {
            self.ask_others::<()>(Question::Extension(name)).await?;
        }
        Ok(())
    }

    /// Runs it in the client's place, and answers as the server would.
    pub async fn on_server(&mut self, statement: &Statement, source: &Source<'_>) -> Result<(), Failure> {
        // An error earlier in the batch would make the server skip this.
        self.conduit.rows(false).await?;
        let tag = statement.command_tag();
        if self.conduit.status() != Status::Idle || self.block.wrapped {
            return Err(match statement.kind {
                Kind::Database(DatabaseStatement::Create { .. } | DatabaseStatement::Drop { .. }) => {
                    as_server("25001", &format!("{tag} cannot run inside a transaction block"), "")
                }
                _ => Failure::Refused(Refusal::new("this cannot run inside a transaction here", "Send it by itself.")),
            });
        }
        if let Source::Portal { bind, .. } = source {
            self.conduit.server.send(&wire::close_portal(bind.body().string()?), Owner::Proxy);
        }
        // The Sync ends this session's snapshot, which a new database's indexes or a drop might wait for.
        let rows = self.conduit.run(&[calls::DESCRIBE_SESSION]).await?;
        let columns = rows.first().ok_or(Failure::Disconnected)?.columns()?;
        let [role, settings] =
            [0, 1].map(|at| String::from_utf8_lossy(columns.get(at).copied().flatten().unwrap_or_default()));
        match &statement.kind {
            Kind::Database(it) => self.change_database(it, &role).await?,
            _ => self.change_roles(statement, role.into(), settings.into()).await?,
        }
        self.conduit.client.push(&wire::complete(&tag));
        Ok(())
    }

    async fn change_roles(&self, statement: &Statement, role: String, settings: String) -> Result<(), Failure> {
        let databases = &self.life.database.databases;
        let sql = statement.on_whole_server().ok_or_else(|| Failure::Refused(self.lobby_refusal()))?.into();
        let captured = changes::Statement { sql, role, settings, tag: "ROLES".into(), first_database: None };
        let logged = statement::to_log(captured, &databases.first.backend.database).map_err(Failure::Refused)?;
        let needs = self.check_databases_of(statement).await?.into_iter().chain([keys::catalog_key()]);
        let features = if logged.first_database.is_some() { Features::DATABASES } else { Features::empty() };
        let mut errand = self.errand(needs.map(|(_, need)| need).collect(), features).await?;
        let _turn = errand.wait(async { Ok(databases.errand.lock().await) }).await?;
        let (began_after, writer) = (databases.role_changes(), errand.begin(&databases.first).await?);
        let client = &writer.client;
        let run = async {
            client.batch_execute(&client.side.sql("select from pg_rowhome.schema_version for update")).await?;
            client.execute(&client.side.sql("select pg_rowhome.refuse_obstacles($1)"), &[&logged.role]).await?;
            let replay =
                client.side.sql("select pg_rowhome.run_as($1, $2, $3, $4), pg_rowhome.sync_replayed($4, $3, null)");
            client.execute(&replay, &[&logged.role, &logged.settings, &logged.sql, &logged.tag]).await?;
            Ok(read_catalog(client).await?)
        };
        let catalog = errand.wait(run).await?;
        let schema = SchemaCommit {
            began_after,
            alters_roles: statement.alters_roles(),
            is_ordered_within: true,
            ..Default::default()
        };
        let publish = async { Ok(databases.first.adopt(catalog, client).await?) };
        errand.commit(&writer, Action::Statement(logged), Some(schema), publish).await?;
        databases.keep(writer);
        Ok(())
    }

    pub fn lobby_refusal(&self) -> Refusal {
        let reason =
            format!("the database \"{}\" is not replicated, and can only be read here", self.served.backend.database);
        Refusal::new(reason, "Connect to a replicated one. CREATE DATABASE through the sidecar makes another.")
    }

    async fn change_database(&mut self, statement: &DatabaseStatement, role: &str) -> Result<(), Failure> {
        let databases = &self.life.database.databases;
        // The catalog key keeps the list as it is, but for the errands of this region.
        let mut errand = self.errand(vec![keys::catalog_key().1], Features::DATABASES).await?;
        let _turn = errand.wait(async { Ok(databases.errand.lock().await) }).await?;
        let began_after = databases.role_changes();
        let Some(Intent { mut change, vacated, is_forced }) = errand.wait(self.intent(statement, role)).await? else {
            let name = statement.name();
            self.conduit.client.push(&notice(&format!("database \"{name}\" does not exist, skipping")));
            return Ok(());
        };
        if let Some(served) = &vacated {
            if !is_forced {
                errand.wait(self.await_no_clients(served)).await?;
            }
            // With these, no region commits there, and this one has all that they did.
            errand.pin((0..STRIDE).map(|region| Need::borrow(database_key(region, served.id))).collect()).await?;
        }
        let outcome = self.carry_out(&mut errand, &mut change, statement, role, began_after).await;
        if outcome.is_err() {
            let writer = databases.writer(&databases.first).await.map_err(|_| Failure::Disconnected)?;
            databases.tidy(&writer.client, &change).await.map_err(|_| Failure::Disconnected)?;
        }
        outcome
    }

    async fn carry_out(
        &self,
        errand: &mut Errand<'_>,
        change: &mut DatabaseChange,
        statement: &DatabaseStatement,
        role: &str,
        began_after: u64,
    ) -> Result<(), Failure> {
        let databases = &self.life.database.databases;
        if let DatabaseStatement::Create { options, .. } = statement {
            change.options = Some(errand.wait(databases.try_draft(change, role, options)).await?);
        }
        let (change, writer) = (&*change, errand.begin(&databases.first).await?);
        // A region that is away is not asked. If it cannot follow, it stops with an alarm.
        let elsewhere = self.ask_others::<()>(Question::Name(change.clone()));
        errand.wait(async { tokio::try_join!(databases.change(&writer.client, change), elsewhere) }).await?;
        let schema = SchemaCommit { began_after, takes_name: change.options.is_none(), ..Default::default() };
        let publish = async { Ok(databases.tidy(&writer.client, change).await?) };
        errand.commit(&writer, Action::Database(change.clone()), Some(schema), publish).await?;
        databases.keep(writer);
        Ok(())
    }

    async fn ask_others<T: DeserializeOwned>(&self, question: Question) -> Result<Vec<T>, Objection> {
        let (region, roster) = (&self.life.region, self.life.region.log.roster());
        let others = Vec::from_iter(roster.seated().without(region.number).iter());
        let answers = join_all(others.iter().map(|other| question.ask(region, *other))).await;
        let named =
            |(other, answer): (_, Option<Result<T, Objection>>)| {
                Some(answer?.map_err(|it| Objection {
                    hint: format!("That is so in the region {}.", roster.name(other)),
                    ..it
                }))
            };
        others.into_iter().zip(answers).filter_map(named).collect()
    }

    async fn await_no_clients(&self, served: &Served) -> Result<(), Objection> {
        let (began, is_own) = (Instant::now(), std::ptr::eq(served, &*self.served));
        loop {
            let here = self.life.database.databases.clients(served.id).await?;
            let elsewhere = self.ask_others::<i64>(Question::Clients(served.id)).await?;
            if here + elsewhere.iter().sum::<i64>() == 0 {
                return Ok(());
            } else if is_own || began.elapsed() > PATIENCE {
                return Err(Objection::in_use(&served.backend.database));
            }
            tokio::time::sleep(LOOK_GAP).await;
        }
    }

    /// A replicated database other than the first. Nothing if the server has none of that name.
    async fn other(&self, name: &str) -> Result<Option<Arc<Served>>, Objection> {
        match self.life.database.databases.named(name) {
            Some(served) if served.id == 0 => {
                let reason = format!(
                    "the sidecar works from the database \"{name}\", which cannot be dropped, renamed or be a template"
                );
                Err(Objection::refusal(&reason, "Use pg_dump to copy it, and DROP SCHEMA to empty it."))
            }
            None if self.life.database.has_database(name).await? => Err(not_replicated(name)),
            served => Ok(served),
        }
    }

    async fn template(&self, name: Option<&str>) -> Result<Option<Arc<Served>>, Objection> {
        match name.unwrap_or("template1") {
            "template0" => Ok(None),
            "template1" => {
                match self.life.database.backend().beside("template1").inspect().await.ok().and_then(|it| it.sample) {
                    Some(sample) => Err(Objection::refusal(
                        &format!("template1 has {sample}, which other regions may lack"),
                        "Say TEMPLATE template0, or name a replicated database.",
                    )),
                    None => Ok(None),
                }
            }
            name => match self.other(name).await? {
                None => Err(Objection::new("3D000", format!("template database \"{name}\" does not exist"))),
                served => Ok(served),
            },
        }
    }

    /// Makes the server's checks that must come before any client is disturbed. Nothing if there is nothing to drop.
    async fn intent(&self, statement: &DatabaseStatement, role: &str) -> Result<Option<Intent>, Objection> {
        let (databases, name) = (&self.life.database.databases, statement.name());
        let (new_name, is_forced) = match statement {
            DatabaseStatement::Create { template, .. } => {
                if databases.all().len() > DATABASES_MAX {
                    let reason =
                        format!("rowhome: at most {DATABASES_MAX} databases can be replicated beside the first");
                    return Err(Objection {
                        hint: "Drop one, or use schemas.".into(),
                        ..Objection::new("54000", reason)
                    });
                }
                databases.free_name(name).await?;
                let vacated = self.template(template.as_deref()).await?;
                let database = rand::random_range(1..=i32::MAX as DatabaseId);
                let template = vacated.as_ref().map(|served| served.id);
                let change = DatabaseChange { database, name: Some(name.into()), options: None, template };
                return Ok(Some(Intent { change, vacated, is_forced: false }));
            }
            DatabaseStatement::Drop { force, .. } => (None, *force),
            DatabaseStatement::Rename { to, .. } => (Some(to.clone()), false),
        };
        let Some(served) = self.other(name).await? else {
            let may_lack = matches!(statement, DatabaseStatement::Drop { if_exists: true, .. });
            return if may_lack {
                Ok(None)
            } else {
                Err(Objection::new("3D000", format!("database \"{name}\" does not exist")))
            };
        };
        let writer = databases.writer(&databases.first).await?;
        let rights = writer.client.query_one(RIGHTS, &[&name, &role]).await?;
        databases.keep(writer);
        let is_own = Arc::ptr_eq(&served, &self.served);
        Err(match (rights.get(0), rights.get(1), rights.get(2), &new_name) {
            (false, ..) => Objection::new("42501", format!("must be owner of database {name}")),
            (_, true, _, None) => Objection::new("42809", "cannot drop a template database"),
            (_, _, false, Some(_)) => Objection::new("42501", "permission denied to rename database"),
            (.., None) if is_own => Objection::new("55006", "cannot drop the currently open database"),
            (.., Some(_)) if is_own => Objection::new("0A000", "current database cannot be renamed"),
            _ => {
                let change = DatabaseChange { database: served.id, name: new_name, options: None, template: None };
                return Ok(Some(Intent { change, vacated: Some(served), is_forced }));
            }
        })
    }
}
