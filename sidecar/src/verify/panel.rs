//! The regions of a comparison, each with a snapshot at one position.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use anyhow::{Result, anyhow};
use consensus::COLORS;
use consensus::transport::{Security, Talk};
use futures_util::future::try_join_all;

use crate::control::{AUDIT, DEFINITIONS, Reply, Request, VERDICT, Verb};
use crate::status::Member;

/// Each name that the regions disagree on, with who has what.
pub type Differences = BTreeMap<String, String>;

pub struct Panel {
    talks: Vec<(String, Talk)>,
    /// Every region gives a second opinion. Otherwise they read rows as capture does, and know only tables.
    pub audits: bool,
    /// Each region's, with their definitions unless it audits.
    tables: Vec<Reply>,
    pub taken_at: Instant,
}

fn names(replies: &[Reply]) -> BTreeSet<String> {
    replies.iter().flat_map(|reply| &reply.pairs).map(|pair| String::from_utf8_lossy(&pair.key).into()).collect()
}

fn worded(verb: Verb, word: &str, number: u64) -> Request {
    Request { words: vec![word.into()], numbers: vec![number], ..Request::new(verb, "") }
}

impl Panel {
    /// Pauses every region's commits until all have their snapshots.
    pub async fn stand_still(security: &Security, members: &[Member], bytes_per_second: u64) -> Result<Self> {
        let open = async |member: &Member| {
            let talk = Talk::open(security, &member.address).await.map_err(|fault| anyhow!(fault))?;
            anyhow::Ok((member.name.clone(), talk))
        };
        let talks = try_join_all(members.iter().map(open)).await?;
        let mut panel = Self { talks, audits: false, tables: Vec::new(), taken_at: Instant::now() };
        let own = panel.ask(Request::new(Verb::Pause, "")).await?;
        let numbers = (0..COLORS)
            .map(|color| own.iter().filter_map(|reply| reply.numbers.get(color).copied()).max().unwrap_or(0))
            .collect();
        panel.ask(Request { numbers, ..Request::new(Verb::Snapshot, "") }).await?;
        panel.audits = own.iter().all(|reply| reply.text == AUDIT);
        let resume =
            if panel.audits { worded(Verb::Resume, AUDIT, bytes_per_second) } else { Request::new(Verb::Resume, "") };
        panel.tables = panel.ask(resume).await?;
        Ok(panel)
    }

    async fn ask(&mut self, request: Request) -> Result<Vec<Reply>> {
        let ask = async |(name, talk): &mut (String, Talk)| {
            request.ask(talk).await.map_err(|fault| anyhow!("region {name}: {fault}"))
        };
        try_join_all(self.talks.iter_mut().map(ask)).await
    }

    /// Those that any region has.
    pub fn tables(&self) -> BTreeSet<String> {
        names(&self.tables)
    }

    pub fn all_have(&self, table: &str) -> bool {
        self.tables.iter().all(|reply| reply.pairs.iter().any(|pair| pair.key == table.as_bytes()))
    }

    /// The names of all, and those that differ.
    pub async fn definitions(&mut self) -> Result<(BTreeSet<String>, Differences)> {
        let replies =
            if self.audits { self.ask(worded(Verb::Buckets, DEFINITIONS, 0)).await? } else { self.tables.clone() };
        Ok((names(&replies), self.differences(&replies)))
    }

    /// Those of a table's buckets that differ.
    pub async fn buckets(&mut self, table: &str) -> Result<Vec<u64>> {
        let sums = self.ask(Request::new(Verb::Buckets, table)).await?;
        let first = sums.first().map_or(&[][..], |reply| &reply.numbers);
        let differs = |bucket: &usize| sums.iter().any(|reply| reply.numbers.get(*bucket) != first.get(*bucket));
        Ok((0..first.len()).filter(differs).map(|bucket| bucket as u64).collect())
    }

    pub async fn rows(&mut self, table: &str, buckets: &[u64]) -> Result<Differences> {
        let rows = self.ask(Request { numbers: buckets.into(), ..Request::new(Verb::Rows, table) }).await?;
        Ok(self.differences(&rows))
    }

    /// Each region's metrics then show it.
    pub async fn tell(&mut self, differences: usize) -> Result<()> {
        if self.audits {
            self.ask(worded(Verb::Buckets, VERDICT, differences as u64)).await?;
        }
        Ok(())
    }

    fn differences(&self, replies: &[Reply]) -> Differences {
        let mut values = BTreeMap::<_, Vec<Vec<&[u8]>>>::new();
        for (place, pair) in
            replies.iter().enumerate().flat_map(|(place, reply)| reply.pairs.iter().map(move |pair| (place, pair)))
        {
            values.entry(&pair.key).or_insert_with(|| vec![Vec::new(); replies.len()])[place].push(&pair.value);
        }
        let describe = |(key, mut values): (&Vec<u8>, Vec<Vec<&[u8]>>)| {
            let mut camps = BTreeMap::<_, Vec<&str>>::new();
            for (own, (name, _)) in values.iter_mut().zip(&self.talks) {
                own.sort();
                camps.entry(own.clone()).or_default().push(name);
            }
            let mut camps: Vec<_> = camps.into_iter().collect();
            camps.sort_by_key(|(own, names)| (own.is_empty(), std::cmp::Reverse(names.len())));
            let camp = |(place, (own, names)): (usize, &(Vec<&[u8]>, Vec<&str>))| {
                let way = match place {
                    _ if own.is_empty() => "missing",
                    0 => "one way",
                    _ => "another way",
                };
                format!("{way} in {}", names.join(", "))
            };
            let text: Vec<_> = camps.iter().enumerate().map(camp).collect();
            (text.len() > 1).then(|| (String::from_utf8_lossy(key).into_owned(), text.join("; ")))
        };
        values.into_iter().filter_map(describe).collect()
    }
}
