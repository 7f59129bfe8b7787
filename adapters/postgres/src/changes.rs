//! A transaction's changes as the log stores them. Field numbers are a released format: add, never reuse.
//!
//! Names are schema-qualified and quoted, since oids differ between regions.

#[derive(Clone, PartialEq, prost::Message)]
pub struct Steps {
    #[prost(message, repeated, tag = 1)]
    pub steps: Vec<Step>,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Step {
    #[prost(oneof = "Action", tags = "1, 2, 3, 4, 5, 6, 7, 8")]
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
    /// A JSON object. Its key `made` is no setting, but holds the digests of what the statement made.
    #[prost(string, tag = 3)]
    pub settings: String,
    /// Its command tag, or ROLES for a statement on roles.
    #[prost(string, tag = 4)]
    pub tag: String,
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
