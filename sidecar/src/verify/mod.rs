//! Compares the regions' databases, for an operator's command or in the background, and names what differs.
//!
//! A catalog is not wholly in a snapshot, so a schema change can make equal regions look different for a moment.
//! Whatever differs is therefore compared again, on new snapshots, before it is named.

mod background;
mod panel;

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::Result;

pub use self::background::in_background;
use self::panel::{Differences, Panel};
use crate::settings::Settings;
use crate::status::Member;

const ATTEMPTS: usize = 3;
/// Each attempt pauses every region's commits.
const ATTEMPT_GAP: Duration = Duration::from_secs(3);
/// A snapshot keeps old versions of rows. Past this age, the next table is read from a new one.
const SNAPSHOT_AGE_MAX: Duration = Duration::from_secs(300);
const LISTED_BUCKETS_MAX: usize = 64;
const SHOWN_MAX: usize = 100;

#[derive(Default)]
pub struct Verdict {
    pub is_audit: bool,
    pub tables: usize,
    pub differing_tables: usize,
    /// Beside those of the tables.
    pub definitions: usize,
    pub differing_definitions: usize,
    /// Tables that could not be read.
    pub skipped: usize,
}

impl Verdict {
    pub fn differences(&self) -> usize {
        self.differing_tables + self.differing_definitions
    }
}

pub struct Comparison<'a> {
    settings: &'a Settings,
    members: &'a [Member],
    /// Zero for no limit.
    bytes_per_second: u64,
    /// Takes a user's name for something, and what is to be said of it.
    say: &'a (dyn Fn(&[&str], &str) + Sync),
    panel: Option<Panel>,
    verdict: Verdict,
    /// Of tables, one after another.
    failures: usize,
}

/// Whether an entry of `verify_ignore` stands in the name, between blanks.
fn is_ignored(ignored: &[String], name: &str) -> bool {
    ignored.iter().any(|words| format!(" {name} ").contains(&format!(" {words} ")))
}

impl<'a> Comparison<'a> {
    pub fn new(
        settings: &'a Settings,
        members: &'a [Member],
        bytes_per_second: u64,
        say: &'a (dyn Fn(&[&str], &str) + Sync),
    ) -> Self {
        Self { settings, members, bytes_per_second, say, panel: None, verdict: Verdict::default(), failures: 0 }
    }

    /// A step that fails ends its snapshots, and is tried on new ones.
    async fn patiently<T>(&mut self, step: impl AsyncFn(&mut Panel) -> Result<T>) -> Result<T> {
        let mut attempts = 1;
        loop {
            let kept = self.panel.take().filter(|panel| panel.taken_at.elapsed() < SNAPSHOT_AGE_MAX);
            let attempt = async {
                let mut panel = match kept {
                    Some(panel) => panel,
                    None => Panel::stand_still(&self.settings.security, self.members, self.bytes_per_second).await?,
                };
                anyhow::Ok((step(&mut panel).await?, panel))
            };
            match attempt.await {
                Ok((outcome, panel)) => {
                    self.panel = Some(panel);
                    return Ok(outcome);
                }
                Err(error) if attempts == ATTEMPTS => return Err(error),
                Err(_) => attempts += 1,
            }
            tokio::time::sleep(ATTEMPT_GAP).await;
        }
    }

    /// The buckets that differ. A table that has been dropped has none, and one that cannot be read is passed over.
    async fn buckets(&mut self, table: &str) -> Result<Vec<u64>> {
        let read = async |it: &mut Panel| if it.all_have(table) { it.buckets(table).await } else { Ok(Vec::new()) };
        let buckets = self.patiently(read).await;
        self.failures = if buckets.is_ok() { 0 } else { self.failures + 1 };
        match buckets {
            Err(error) if self.failures < ATTEMPTS => {
                (self.say)(&[table], &format!(" could not be compared: {error}"));
                self.verdict.skipped += 1;
                Ok(Vec::new())
            }
            buckets => buckets,
        }
    }

    async fn name_rows(&mut self, table: &str, buckets: &[u64]) {
        let listed = &buckets[..buckets.len().min(LISTED_BUCKETS_MAX)];
        let Some(mut panel) = self.panel.take() else { return };
        match panel.rows(table, listed).await {
            Ok(rows) => {
                rows.iter().take(SHOWN_MAX).for_each(|(key, how)| (self.say)(&[table, key], &format!(": {how}")));
                if rows.len() > SHOWN_MAX || buckets.len() > listed.len() {
                    (self.say)(&[table], ": more rows differ");
                }
                self.panel = Some(panel);
            }
            Err(error) => (self.say)(&[table], &format!(": rows differ, and could not be listed: {error}")),
        }
    }

    /// Takes what differed at the first look.
    async fn look_again(
        &mut self,
        tables: &BTreeSet<String>,
        first: Differences,
        suspects: Vec<&String>,
    ) -> Result<()> {
        self.panel = None;
        let mut unlike = Differences::new();
        if !first.is_empty() {
            unlike = self.patiently(async |panel| panel.definitions().await).await?.1;
            unlike.retain(|name, _| first.contains_key(name));
        }
        let (own, others): (Vec<_>, Vec<_>) = unlike.iter().partition(|(name, _)| tables.contains(*name));
        for (name, how) in own.iter().chain(others.iter().take(SHOWN_MAX)) {
            (self.say)(&[name], &format!(" is defined {how}"));
        }
        if others.len() > SHOWN_MAX {
            (self.say)(&[], "More definitions differ.");
        }
        (self.verdict.differing_tables, self.verdict.differing_definitions) = (own.len(), others.len());
        for table in suspects.into_iter().filter(|table| !unlike.contains_key(*table)) {
            let buckets = self.buckets(table).await?;
            if !buckets.is_empty() {
                self.verdict.differing_tables += 1;
                self.name_rows(table, &buckets).await;
            }
        }
        Ok(())
    }

    pub async fn run(mut self) -> Result<Verdict> {
        let first_look = async |panel: &mut Panel| Ok((panel.audits, panel.tables(), panel.definitions().await?));
        let (is_audit, mut tables, (mut names, mut unlike)) = self.patiently(first_look).await?;
        let counts = |name: &str| !is_ignored(&self.settings.verify.ignored, name);
        tables.retain(|name| counts(name));
        names.retain(|name| counts(name) && !tables.contains(name));
        unlike.retain(|name, _| counts(name));
        self.verdict = Verdict { is_audit, tables: tables.len(), definitions: names.len(), ..Verdict::default() };

        let mut suspects = Vec::new();
        for table in &tables {
            if unlike.contains_key(table) || !self.buckets(table).await?.is_empty() {
                suspects.push(table);
            }
        }
        if !suspects.is_empty() || !unlike.is_empty() {
            self.look_again(&tables, unlike, suspects).await?;
        }
        let differences = self.verdict.differences();
        if differences > 0 || self.verdict.skipped == 0 {
            // The verdict stands even if no region hears of it.
            let _ = self.patiently(async |panel| panel.tell(differences).await).await;
        }
        Ok(self.verdict)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_whole_words_are_ignored() {
        let ignored = ["watcher".into(), "index public.by_name".into()];
        let names = ["role watcher", "membership of watcher in staff", "index public.by_name"];
        assert!(names.iter().all(|name| is_ignored(&ignored, name)));
        assert!(
            !["role watchers", "public.watcher", "index public.by_name_2"].iter().any(|it| is_ignored(&ignored, it))
        );
    }
}
