//! An operator's orders on placement, which come in the same words from SQL and from the command line.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use colorstore::placement::rules::{self, BOUNDARIES_MAX, GROUPS_MAX};
use colorstore::{Color, KeyRange, Lane, Need, Reason, Recoloring, Sight};
use consensus::{COLORS, Fate};
use protocol::Core;

use super::{Pair, Request, Verb, explain, members};
use crate::applier::Life;
use crate::engine::RowKeys;
use crate::region::Region;
use crate::status;
use crate::transaction::{Presence, Transaction};

pub const USAGE: &str = "\
show TABLE [KEY...]           where it lives, and why
move REGION TABLE [KEY...]    move it now
fix REGION TABLE [KEY...]     keep it there; other regions borrow
unfix TABLE [KEY...]
group TABLE TABLE...          their primary keys begin with a tenant, which moves whole
ungroup TABLE...
trust TABLE                   its new keys are random UUIDs, and need no claim
distrust TABLE
empty REGION                  move all rows out, and keep them out
refill REGION
KEY is the primary key's first values. The last may be a range of integers, FIRST..LAST.";

const ORDER_TIME_MAX: Duration = Duration::from_secs(60);
/// New transactions queue behind a request, so one that meets a long transaction steps back now and then.
const FETCH_TIME_MAX: Duration = Duration::from_secs(2);

fn transaction(region: &Arc<Region>) -> Transaction {
    Transaction::new(region.clone(), Arc::new(Presence::new(Bytes::new())), 0)
}

/// Gives lines for the operator, or why not.
pub async fn carry_out(life: &Life, words: &[String]) -> Result<String, String> {
    let late = |_| {
        format!(
            "it is not done after {ORDER_TIME_MAX:?}, as a region is away or a transaction holds the rows; try again"
        )
    };
    tokio::time::timeout(ORDER_TIME_MAX, Order { life, region: &life.region }.run(words)).await.map_err(late)?
}

/// Takes keys into this region, in their turn among transactions.
pub async fn fetch(region: &Arc<Region>, ranges: Vec<KeyRange>) -> Result<(), String> {
    let needs: Vec<_> = ranges.into_iter().map(|range| Need::own(range).because(Reason::Operator)).collect();
    for _ in 0..ORDER_TIME_MAX.as_secs() / FETCH_TIME_MAX.as_secs() / 2 {
        match tokio::time::timeout(FETCH_TIME_MAX, transaction(region).hold(needs.clone())).await {
            Ok(Ok(_)) => return Ok(()),
            _ => tokio::time::sleep(FETCH_TIME_MAX).await,
        }
    }
    Err("the rows did not come, as a region is away or a transaction holds them".into())
}

/// Drops the rules about regions that have left, which the next to take their seats would inherit.
pub async fn forget_leavers(life: &Life) -> Result<(), String> {
    let (order, seated) = (Order { life, region: &life.region }, life.region.log.roster().seated());
    let stale = |rules: rules::Rules| {
        let emptied = (0..COLORS).filter(|region| !seated.has(*region) && rules.is_emptied(*region));
        let fixed = rules.all_fixed().filter(|(_, region)| !seated.has(*region));
        emptied
            .map(|region| rules::empty(region, false))
            .chain(fixed.map(|(range, _)| rules::fix(&range, None)))
            .collect::<Vec<_>>()
    };
    if life.region.look(|core, _| stale(core.store().rules()).is_empty()) {
        Ok(())
    } else {
        order.log(|rules| Ok(stale(rules))).await
    }
}

struct Order<'a> {
    life: &'a Life,
    region: &'a Arc<Region>,
}

impl Order<'_> {
    async fn run(&self, words: &[String]) -> Result<String, String> {
        transaction(self.region).refresh_fully(&Sight::All).await.map_err(|_| "this region cannot serve")?;
        let (verb, rest) = words.split_first().map_or(("", words), |(verb, rest)| (&verb[..], rest));
        match (verb, rest) {
            ("show", [table, key @ ..]) => {
                let (keys, ranges) = self.ranges(table, key, false).await?;
                Ok(explain::show(self.region, &keys, &ranges))
            }
            ("move" | "fix", [name, table, key @ ..]) => {
                let (to, (_, ranges)) = (self.seat(name)?, self.ranges(table, key, true).await?);
                if self.region.look(|core, _| core.store().rules().is_emptied(to)) {
                    return Err(format!("{name} is emptied; refill it first"));
                } else if verb == "fix" {
                    self.log(|_| Ok(ranges.iter().map(|range| rules::fix(range, Some(to))).collect())).await?;
                } else if self
                    .region
                    .look(|core, _| ranges.iter().flat_map(|it| core.store().rules().fixed(it)).any(|(_, at)| at != to))
                {
                    return Err("some of these rows are fixed to another region; unfix them first".into());
                }
                self.bring(to, ranges)
                    .await
                    .map(|()| format!("{} {name}", if verb == "fix" { "fixed to" } else { "moved to" }))
            }
            ("unfix", [table, key @ ..]) => {
                let (_, ranges) = self.ranges(table, key, true).await?;
                self.log(|_| Ok(ranges.iter().map(|range| rules::fix(range, None)).collect()))
                    .await
                    .map(|()| "unfixed".into())
            }
            ("group", [_, _, ..]) | ("ungroup", [_, ..]) => {
                self.group(rest, verb == "group").await.map(|()| format!("{verb}ed"))
            }
            ("trust" | "distrust", [table]) => {
                let keys = self.life.database.row_keys(table, &[]).await?;
                if verb == "trust" && !keys.is_uuid {
                    return Err(format!(
                        "the primary key of {table} is not one UUID, so two regions could well insert the same"
                    ));
                }
                self.log(|_| Ok(vec![rules::trust(&keys.table.space, verb == "trust")]))
                    .await
                    .map(|()| format!("{verb}ed"))
            }
            ("empty", [name]) => self.empty(self.seat(name)?).await.map(|()| format!("{name} is empty")),
            ("refill", [name]) => {
                let region = self.seat(name)?;
                self.log(|_| Ok(vec![rules::empty(region, false)]))
                    .await
                    .map(|()| format!("rows may move to {name} again"))
            }
            _ => Err(format!("that is no order. These are:\n{USAGE}")),
        }
    }

    /// A region that has a database.
    fn seat(&self, name: &str) -> Result<Color, String> {
        let seat = self.region.log.roster().region(name).ok_or(format!("there is no region {name}"))?;
        let is_witness = self.region.mesh.news(seat).is_some_and(|(beacon, _)| beacon.is_witness);
        if is_witness { Err(format!("{name} is a witness, and has no rows")) } else { Ok(seat) }
    }

    /// With `whole_tenants`, tenants of a group stand for their rows in all its tables.
    async fn ranges(
        &self,
        table: &str,
        key: &[String],
        whole_tenants: bool,
    ) -> Result<(RowKeys, Vec<KeyRange>), String> {
        let is_integer = |text: &str| text.parse::<i64>().is_ok();
        let span = key
            .last()
            .and_then(|last| last.split_once(".."))
            .filter(|(first, last)| is_integer(first) && is_integer(last));
        let with = |last: &str| [&key[..key.len() - 1], &[last.into()]].concat();
        let (first, last) = span.map_or((key.to_vec(), key.to_vec()), |(first, last)| (with(first), with(last)));
        let (keys, end) =
            (self.life.database.row_keys(table, &first).await?, self.life.database.row_keys(table, &last).await?.parts);
        if keys.parts > end {
            return Err("the range ends before it begins".into());
        } else if key.is_empty() {
            let ranges = Lane::of_rows().map(|lane| lane.range(&keys.table.space[..8])).collect();
            return Ok((keys, ranges));
        }
        let mut tables = self.region.look(|core, _| {
            let rules = core.store().rules();
            let group = rules
                .members(&keys.table.space)
                .next()
                .filter(|_| whole_tenants && key.len() == 1)
                .map(|(_, group)| group);
            rules.members(&[]).filter(|(_, its)| Some(*its) == group).map(|(member, _)| member).collect::<Vec<_>>()
        });
        let lane = keys.lane.filter(|_| tables.is_empty() && span.is_none());
        tables.extend(tables.is_empty().then(|| keys.table.clone()));
        let ends = tables.iter().flat_map(|table| table.ranges(&keys.parts).zip(table.ranges(&end)));
        let ranges = ends.map(|(first, last)| KeyRange { start: first.start, end: last.end });
        let ranges = ranges.filter(|range| lane.is_none_or(|lane| range.start[0] == lane.byte())).collect();
        Ok((keys, ranges))
    }

    async fn bring(&self, to: Color, ranges: Vec<KeyRange>) -> Result<(), String> {
        if to == self.region.number {
            return fetch(self.region, ranges).await;
        }
        let pairs = ranges.into_iter().map(|KeyRange { start, end }| Pair { key: start, value: end }).collect();
        Request { pairs, ..Request::new(Verb::Fetch, "") }.ask(&mut self.region.mesh.talk(to).await?).await.map(drop)
    }

    async fn group(&self, tables: &[String], joins: bool) -> Result<(), String> {
        let mut members = Vec::new();
        for table in tables {
            members.push(self.life.database.row_keys(table, &[]).await?);
        }
        if joins && members.iter().any(|it| it.first_form != members[0].first_form || it.first_form.is_empty()) {
            return Err("the primary keys of a group must all begin with a column of one type".into());
        }
        self.log(|rules| {
            let known = members.iter().find_map(|it| rules.members(&it.table.space).next()).map(|(_, group)| group);
            let free = || (1..=GROUPS_MAX).find(|group| rules.members(&[]).all(|(_, used)| used != *group));
            let group =
                if joins { known.or_else(free).ok_or(format!("there are {GROUPS_MAX} groups already"))? } else { 0 };
            Ok(members.iter().flat_map(|it| rules::group(&it.table, group)).collect())
        })
        .await
    }

    async fn empty(&self, region: Color) -> Result<(), String> {
        let roster = self.region.log.roster();
        let ready = members::patiently(|| {
            let serving = status::members(self.region, false).into_iter().filter(|it| it.is_ready && !it.is_witness);
            let ready: Vec<_> = serving.filter_map(|it| roster.region(&it.name)).collect();
            if ready.iter().any(|other| *other != region) { Ok(ready) } else { Err(()) }
        });
        let ready = ready.await.unwrap_or_default();
        self.log(|rules| match ready.iter().any(|other| *other != region && !rules.is_emptied(*other)) {
            true => Ok(vec![rules::empty(region, true)]),
            false => Err("no other region is ready to take its rows".into()),
        })
        .await?;
        // Under load it always has some rows on loan, so each stretch need only be seen once without any.
        for lane in Lane::of_rows() {
            let mut rest = lane.tables();
            while rest.start < rest.end {
                let (labels, kept) = self.region.look(|core, _| {
                    let some = core.store().labels().clip(&rest, 1000);
                    (some.clone(), core.store().labels().pieces(&some).find(|(_, color)| *color == region))
                });
                tokio::time::sleep(Duration::from_millis(if kept.is_some() { 10 } else { 0 })).await;
                rest.start = kept.map_or(labels.end, |(range, _)| range.start);
            }
        }
        Ok(())
    }

    /// One region at a time changes the rules, so that all apply the changes in one order.
    async fn log(&self, make: impl FnOnce(rules::Rules) -> Result<Vec<Recoloring>, String>) -> Result<(), String> {
        let (lost, me) = (|| "this region lost its majority; try again".to_string(), self.region.number);
        let mut transaction = transaction(self.region);
        let turn = transaction.hold(vec![crate::engine::rules_key()]).await.map_err(|_| lost())?;
        let position = self.region.with(|core, now| {
            let (changes, rules) = (make(core.store().rules())?, core.store().rules());
            if changes.iter().any(|change| change.color != 0) && rules.count() + 2 * changes.len() > BOUNDARIES_MAX {
                return Err("there are too many rules; fix ranges or tables rather than single rows".into());
            }
            core.store()
                .covers(turn.id, &crate::engine::rules_key())
                .then(|| core.propose_rules(changes, now))
                .flatten()
                .ok_or_else(lost)
        })?;
        let is_applied = |core: &Core| core.applied().is_some_and(|applied| applied[me] >= position.index);
        self.region.until(|core| core.node().fate(me, position) == Fate::Lost || is_applied(core)).await;
        // The next statement of the client, in any region, goes by the new rule.
        let is_everywhere = || self.region.look(|core, now| core.node().acknowledgeable(None, now) >= position.index);
        if self.region.look(|core, _| core.node().fate(me, position) == Fate::Lost) {
            return Err(lost());
        }
        while !is_everywhere() {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
        Ok(())
    }
}
