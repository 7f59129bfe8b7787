//! A transaction's changes as the log stores them. Field numbers are a released format: add, never reuse.
//!
//! Names are schema-qualified and quoted, since oids differ between regions.

#[derive(Clone, PartialEq, prost::Message)]
pub struct Steps {
    #[prost(message, repeated, tag = 1)]
    pub steps: Vec<Step>,
    /// Zero for the first, which `backend` names.
    #[prost(uint32, tag = 2)]
    pub database: DatabaseId,
}

/// Names one of the server's databases in every region.
pub type DatabaseId = u32;

/// Changes that cannot be read count as the first database's, whose writer then says so.
pub fn database_of(changes: &[u8]) -> DatabaseId {
    #[derive(prost::Message)]
    struct Whose {
        #[prost(uint32, tag = 2)]
        database: DatabaseId,
    }
    <Whose as prost::Message>::decode(changes).map_or(0, |whose| whose.database)
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Step {
    #[prost(oneof = "Action", tags = "1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11")]
    pub action: Option<Action>,
}

#[derive(Clone, PartialEq, prost::Oneof)]
pub enum Action {
    #[prost(message, tag = 1)]
    Rows(Rows),
    #[prost(message, tag = 2)]
    Statement(Statement),
    #[prost(string, tag = 3)]
    Truncate(String),
    /// Deletes a table's rows, since the steps that follow hold them all.
    #[prost(string, tag = 4)]
    Clear(String),
    /// The sequence's next value is this, or the first after it in each region's stripe.
    #[prost(message, tag = 5)]
    SetSequence(Named),
    /// The sequence has given out this value.
    #[prost(message, tag = 6)]
    FollowSequence(Named),
    #[prost(string, tag = 7)]
    Listen(String),
    #[prost(message, tag = 8)]
    Notify(Named),
    #[prost(message, tag = 9)]
    Rehome(Rehoming),
    /// It is its transaction's only step.
    #[prost(message, tag = 10)]
    Database(DatabaseChange),
    /// Its number, and a record of `sql/large_objects.sql`.
    #[prost(message, tag = 11)]
    LargeObject(Named),
}

/// A dense sequence leaves its home. See `pg_rowhome.rehome`.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Rehoming {
    #[prost(int64, tag = 1)]
    pub sequence: i64,
    #[prost(int32, tag = 2)]
    pub from: i32,
    /// Nothing if it becomes striped.
    #[prost(int32, optional, tag = 3)]
    pub to: Option<i32>,
    #[prost(string, optional, tag = 4)]
    pub next: Option<String>,
}

#[derive(Clone, PartialEq, prost::Message, serde::Serialize, serde::Deserialize)]
pub struct DatabaseChange {
    #[prost(uint32, tag = 1)]
    pub database: DatabaseId,
    /// Its name from now on. Nothing if it is dropped.
    #[prost(string, optional, tag = 2)]
    pub name: Option<String>,
    /// If it is new, all that CREATE DATABASE would otherwise take from its server.
    #[prost(string, optional, tag = 3)]
    pub options: Option<String>,
    /// The replicated database that it is a copy of. Otherwise it begins empty.
    #[prost(uint32, optional, tag = 4)]
    pub template: Option<DatabaseId>,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Rows {
    #[prost(string, tag = 1)]
    pub table: String,
    #[prost(message, repeated, tag = 2)]
    pub rows: Vec<Row>,
}

/// The net change of one row. Images are the row's text under fixed settings.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Row {
    /// The text of its primary key. A table without one has only inserts and deletes.
    #[prost(string, optional, tag = 1)]
    pub id: Option<String>,
    #[prost(string, optional, tag = 2)]
    pub old: Option<String>,
    #[prost(string, optional, tag = 3)]
    pub new: Option<String>,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Statement {
    #[prost(string, tag = 1)]
    pub sql: String,
    #[prost(string, tag = 2)]
    pub role: String,
    /// A JSON object. Some of its keys are no settings: `made` has the digests of what the statement made, `sequences`
    /// what becomes of those that it touched, and `placed` its tablespaces. `piece` and `bounds` are for its origin.
    #[prost(string, tag = 3)]
    pub settings: String,
    /// Its command tag, or ROLES for a statement on roles.
    #[prost(string, tag = 4)]
    pub tag: String,
    /// If it names databases, what its origin calls the first. Another region may call that otherwise.
    #[prost(string, optional, tag = 5)]
    pub first_database: Option<String>,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Named {
    #[prost(string, tag = 1)]
    pub name: String,
    #[prost(string, tag = 2)]
    pub value: String,
}

impl From<Action> for Step {
    fn from(action: Action) -> Self {
        Self { action: Some(action) }
    }
}
