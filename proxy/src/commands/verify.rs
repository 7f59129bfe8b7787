//! Compares the regions' databases at one position, and names what differs.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use consensus::COLORS;
use consensus::transport::Talk;
use futures_util::future::try_join_all;

use super::printable;
use crate::config::Config;
use crate::control::{Member, Reply, Request, Verb};

const ATTEMPTS: usize = 3;
/// Each attempt pauses every region's commits.
const ATTEMPT_GAP: Duration = Duration::from_secs(3);
const LISTED_BUCKETS_MAX: usize = 64;
const SHOWN_ROWS_MAX: usize = 100;

struct Panel(Vec<(String, Talk)>);

impl Panel {
    async fn ask(&mut self, request: Request) -> Result<Vec<Reply>> {
        let ask = async |(name, talk): &mut (String, Talk)| {
            request.ask(talk).await.map_err(|fault| anyhow!("region {name}: {fault}"))
        };
        try_join_all(self.0.iter_mut().map(ask)).await
    }

    /// Gives each region's tables too.
    async fn stand_still(config: &Config, members: &[Member]) -> Result<(Self, Vec<Reply>)> {
        let open = async |member: &Member| {
            anyhow::Ok((
                member.name.clone(),
                Talk::open(&config.security, &member.address).await.map_err(|fault| anyhow!(fault))?,
            ))
        };
        let mut panel = Self(try_join_all(members.iter().map(open)).await?);
        let own = panel.ask(Request::new(Verb::Pause, "")).await?;
        let numbers = (0..COLORS)
            .map(|color| own.iter().filter_map(|reply| reply.numbers.get(color).copied()).max().unwrap_or(0))
            .collect();
        panel.ask(Request { numbers, ..Request::new(Verb::Snapshot, "") }).await?;
        let tables = panel.ask(Request::new(Verb::Resume, "")).await?;
        Ok((panel, tables))
    }

    /// The keys that the regions disagree on, each with who has what.
    fn differences(&self, replies: &[Reply]) -> BTreeMap<String, String> {
        let mut values = BTreeMap::<_, Vec<Vec<&[u8]>>>::new();
        for (place, pair) in
            replies.iter().enumerate().flat_map(|(place, reply)| reply.pairs.iter().map(move |pair| (place, pair)))
        {
            values.entry(&pair.key).or_insert_with(|| vec![Vec::new(); replies.len()])[place].push(&pair.value);
        }
        let describe = |(key, mut values): (&Vec<u8>, Vec<Vec<&[u8]>>)| {
            let mut camps = BTreeMap::<_, Vec<&str>>::new();
            for (own, (name, _)) in values.iter_mut().zip(&self.0) {
                own.sort();
                camps.entry(own.clone()).or_default().push(name);
            }
            let mut camps: Vec<_> = camps.into_iter().collect();
            camps.sort_by_key(|(own, names)| (own.is_empty(), std::cmp::Reverse(names.len())));
            let camp = |(place, (own, names)): (usize, &(Vec<&[u8]>, Vec<&str>))| {
                format!(
                    "{} in {}",
                    if own.is_empty() {
                        "missing"
                    } else if place == 0 {
                        "one way"
                    } else {
                        "another way"
                    },
                    names.join(", ")
                )
            };
            let text: Vec<_> = camps.iter().enumerate().map(camp).collect();
            (text.len() > 1).then(|| (String::from_utf8_lossy(key).into_owned(), text.join("; ")))
        };
        values.into_iter().filter_map(describe).collect()
    }

    /// Tells whether the table's rows are the same.
    async fn compare(&mut self, table: &str) -> Result<bool> {
        let sums = self.ask(Request::new(Verb::Buckets, table)).await?;
        let differs =
            |bucket: &usize| sums.iter().any(|reply| reply.numbers.get(*bucket) != sums[0].numbers.get(*bucket));
        let buckets: Vec<_> = (0..sums[0].numbers.len()).filter(differs).map(|bucket| bucket as u64).collect();
        if !buckets.is_empty() {
            let rows = self
                .ask(Request {
                    numbers: buckets.iter().copied().take(LISTED_BUCKETS_MAX).collect(),
                    ..Request::new(Verb::Rows, table)
                })
                .await?;
            let differences = self.differences(&rows);
            differences
                .iter()
                .take(SHOWN_ROWS_MAX)
                .for_each(|(key, how)| println!("{} {}: {how}", printable(table), printable(key)));
            if differences.len() > SHOWN_ROWS_MAX || buckets.len() > LISTED_BUCKETS_MAX {
                println!("{}: more rows differ", printable(table));
            }
        }
        Ok(buckets.is_empty())
    }
}

pub async fn verify(config: &Config) -> Result<()> {
    let members: Vec<_> = super::members(config).await?.into_iter().filter(|member| !member.is_witness).collect();
    for member in members.iter().filter(|member| !member.is_ready) {
        println!(
            "Region {} is not ready. If an alarm has stopped it, what it has yet to apply differs too.",
            member.name
        );
    }
    let mut still = Panel::stand_still(config, &members).await;
    for _ in 1..ATTEMPTS {
        if still.is_err() {
            tokio::time::sleep(ATTEMPT_GAP).await;
            still = Panel::stand_still(config, &members).await;
        }
    }
    let (mut panel, tables) = still?;
    let unlike = panel.differences(&tables);
    unlike.iter().for_each(|(table, how)| println!("{} is defined {how}", printable(table)));
    let names: BTreeSet<_> = tables
        .iter()
        .flat_map(|reply| &reply.pairs)
        .map(|pair| String::from_utf8_lossy(&pair.key).into_owned())
        .collect();
    let mut differing = unlike.len();
    for table in names.iter().filter(|name| !unlike.contains_key(*name)) {
        differing += usize::from(!panel.compare(table).await?);
    }
    ensure!(
        differing == 0,
        "{differing} of {} tables differ; `rowhome repair` replaces one region's database with another's",
        names.len()
    );
    println!("All {} tables are the same in {} regions.", names.len(), members.len());
    Ok(())
}
