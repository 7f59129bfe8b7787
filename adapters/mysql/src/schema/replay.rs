//! The regions run a schema change with its logged settings, and with the server's own for all others. If a session has
//! others of its own, the change is rehearsed once more in that way, and must make the same.

use std::collections::{BTreeMap, BTreeSet};

use super::rehearsal::{Rehearsal, Stage, refuse};
use super::text::{Context, Variables, setting_names};
use super::{definition, execute};
use crate::changes::SchemaChange;
use crate::connect::Fault;
use crate::{Name, Trouble};

/// What drivers and the proxy set, and what the server keeps for itself. None of it bears on a schema change.
const HARMLESS: &str = "autocommit auto_increment_increment auto_increment_offset character_set_connection \
    character_set_database character_set_results character_set_server collation_database sql_select_limit sql_notes \
    xa_detach_on_prepare max_user_connections max_allowed_packet";
const HARMLESS_BEGINNINGS: [&str; 5] = ["gtid_", "net_", "session_track_", "transaction_", "tx_"];
const NAMED_MAX: usize = 5;

impl Stage<'_> {
    pub(super) async fn unusual_settings(&mut self, context: &Context) -> Result<Vec<String>, Fault> {
        let Variables { rows, unusual, .. } = &*context.variables;
        if let Some(known) = unusual.get() {
            return Ok(known.clone());
        }
        let session: BTreeMap<_, _> = rows.iter().map(|row| (row.bytes(0), row.bytes(1))).collect();
        let version = self.link.version;
        let is_harmless = |name: &String| {
            name.ends_with("_timeout")
                || HARMLESS.split(' ').chain(setting_names(version)).any(|known| known == name)
                || HARMLESS_BEGINNINGS.iter().any(|beginning| name.starts_with(beginning))
        };
        let server = self.link.rows("show global variables").await?;
        let differing = server.iter().filter(|row| session.get(row.bytes(0)) != Some(&row.bytes(1)));
        Ok(unusual.get_or_init(|| differing.map(|row| row.text(0)).filter(|name| !is_harmless(name)).collect()).clone())
    }

    async fn fingerprints(&mut self, rehearsal: &Rehearsal<'_>, objects: &[Name]) -> Result<Vec<Vec<u8>>, Fault> {
        let mut all = Vec::new();
        for name in objects {
            all.push(definition::fingerprint(&mut self.link, &rehearsal.copy_of(name), false).await?);
        }
        Ok(all)
    }

    /// Call this while the scratch databases have what the client's rehearsal made.
    pub(super) async fn replay(&mut self, rehearsal: &Rehearsal<'_>, change: &SchemaChange) -> Result<(), Trouble> {
        let unusual = self.unusual_settings(rehearsal.context).await?;
        if unusual.is_empty() {
            return Ok(());
        }
        let made = self.fingerprints(rehearsal, &change.objects).await?;
        let again = self.prepare(rehearsal.statement, rehearsal.text.ddl, rehearsal.context, &BTreeSet::new()).await?;
        let database = again.default_database().filter(|_| !change.database.is_empty()).unwrap_or_default();
        let replayed = SchemaChange { statement: again.text(), database, ..change.clone() };
        let mut runner = self.database.shared.reserve.runner.lend().await?;
        match execute::run_statement(&mut runner, &replayed).await {
            Err(fault) if fault.is_fatal() => Err(fault.into()),
            Ok(()) if self.fingerprints(&again, &change.objects).await? == made => Ok(()),
            _ => refuse(
                format!(
                    "what this makes depends on a setting of this session that does not travel with it: {}",
                    unusual[..unusual.len().min(NAMED_MAX)].join(" or ")
                ),
                "Set it to DEFAULT, and spell out in the statement what it stood for.",
            ),
        }
    }
}
