//! What one region's engine asks another's before it logs a change.

use colorstore::Color;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use sidecar::control::consult;
use sidecar::region::Region;

use crate::changes::{DatabaseChange, DatabaseId};
use crate::databases::Databases;
use crate::databases::making::Objection;

#[derive(Serialize, Deserialize)]
pub enum Question {
    /// Gives a [`Standing`].
    Sequence { database: DatabaseId, id: i64 },
    /// Gives how many clients a database has.
    Clients(DatabaseId),
    /// Whether the name is free. For an empty database it also makes the draft, which tries the locale.
    Name(DatabaseChange),
    /// Whether its server has the files of an extension.
    Extension(String),
}

/// Of a dense sequence. See `pg_rowhome.standing`.
#[derive(Serialize, Deserialize)]
pub struct Standing {
    pub next: String,
    pub is_unused: bool,
}

impl Question {
    /// Nothing if that region does not answer in time.
    pub async fn ask<T: DeserializeOwned>(&self, region: &Region, other: Color) -> Option<Result<T, Objection>> {
        serde_json::from_str(&consult(region, other, &serde_json::to_string(self).ok()?).await?).ok()
    }
}

fn in_json(answer: Result<impl Serialize, Objection>) -> Result<String, String> {
    serde_json::to_string(&answer).map_err(|error| error.to_string())
}

impl Databases {
    pub async fn answer(&self, question: &str) -> Result<String, String> {
        match serde_json::from_str(question).map_err(|_| "this release does not know that question")? {
            Question::Sequence { database, id } => in_json(self.standing(database, id, false).await),
            Question::Clients(database) => in_json(self.clients(database).await),
            Question::Name(change) => in_json(self.try_name(&change).await),
            Question::Extension(name) => in_json(self.require_extension(&name).await),
        }
    }

    pub async fn require_extension(&self, name: &str) -> Result<(), Objection> {
        let writer = self.writer(&self.first).await?;
        let rows = writer.client.query("select from pg_available_extensions where name = $1::text", &[&name]).await?;
        self.keep(writer);
        let reason = format!("a region's server lacks the extension \"{name}\", which must be installed on all");
        if rows.is_empty() { Err(Objection::refusal(&reason, "")) } else { Ok(()) }
    }

    pub async fn standing(&self, database: DatabaseId, id: i64, is_blind: bool) -> Result<Option<Standing>, Objection> {
        let Some(served) = self.get(database) else { return Ok(None) };
        let writer = self.writer(&served).await?;
        let sql = writer.client.side.sql("select * from pg_rowhome.standing($1, $2)");
        let rows = writer.client.query(&sql, &[&id, &is_blind]).await?;
        self.keep(writer);
        Ok(rows.first().map(|row| Standing { next: row.get(0), is_unused: row.get(1) }))
    }

    pub async fn clients(&self, database: DatabaseId) -> Result<i64, Objection> {
        let writer = self.writer(&self.first).await?;
        let count = self.clients_of(&writer.client, database).await?;
        self.keep(writer);
        Ok(count)
    }

    async fn try_name(&self, change: &DatabaseChange) -> Result<(), Objection> {
        if let Some(name) = &change.name {
            self.free_name(name).await?;
        }
        match (&change.options, change.template) {
            (Some(options), None) => self.draft(change, options).await.map(drop),
            _ => Ok(()),
        }
    }
}
