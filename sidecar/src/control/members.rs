//! Changes who is in the cluster.

use std::time::{Duration, Instant};

use consensus::COLORS;
use consensus::proto::Roster;

use crate::region::Region;
use crate::status::members;

const CHANGE_TIME_MAX: Duration = Duration::from_secs(30);
/// Longer than an election.
const UNREST_TIME_MAX: Duration = Duration::from_secs(10);
const WISH_GAP: Duration = Duration::from_millis(100);

/// Tries until it works, or has failed for a while. Whenever one color elects, all regions are unready for a moment,
/// and that is no reason to refuse an operator.
pub async fn patiently<T, E>(mut attempt: impl FnMut() -> Result<T, E>) -> Result<T, E> {
    let end = Instant::now() + UNREST_TIME_MAX;
    loop {
        match attempt() {
            Err(_) if Instant::now() < end => {}
            outcome => return outcome,
        }
        tokio::time::sleep(WISH_GAP).await;
    }
}

async fn agree(region: &Region, wish: Roster) -> Result<(), String> {
    let agreed = async {
        while region.look(|core, _| core.node().roster().version < wish.version) {
            region.with(|core, now| core.wish(wish.clone(), now));
            tokio::time::sleep(WISH_GAP).await;
        }
    };
    tokio::time::timeout(CHANGE_TIME_MAX, agreed)
        .await
        .map_err(|_| "no majority has answered. The change may still happen: see `rowhome status`")?;
    let is_ours = region.look(|core, _| *core.node().roster() == wish);
    if is_ours { Ok(()) } else { Err("another change of members came first; see `rowhome status`".into()) }
}

pub async fn add(region: &Region, name: &str, address: &str) -> Result<(), String> {
    let wish = || {
        let roster = region.look(|core, _| core.node().roster().clone());
        match roster.region(name) {
            Some(_) => Err(format!("region {name} is in the cluster already")),
            None => roster.with(name, address).ok_or(format!("a cluster has at most {COLORS} regions")),
        }
    };
    wish()?;
    patiently(|| match members(region, false).iter().find(|member| !member.is_heard) {
        Some(away) => {
            Err(format!("a newcomer must hear from every region, and {} is away; start or remove it first", away.name))
        }
        None if region.look(|core, _| core.node().is_settled()) => Ok(()),
        None => Err("an earlier change of members is not finished".into()),
    })
    .await?;
    agree(region, wish()?).await
}

pub async fn remove(region: &Region, name: &str) -> Result<(), String> {
    let roster = region.look(|core, _| core.node().roster().clone());
    let number = roster.region(name).ok_or(format!("there is no region {name}"))?;
    if number == region.number {
        return Err("run this with the settings of a region that stays".into());
    }
    let wish = roster.without(number);
    patiently(|| {
        let rest: Vec<_> = members(region, false).into_iter().filter(|member| member.name != name).collect();
        if !rest.iter().any(|member| member.is_ready && !member.is_witness) {
            Err("no other region has a database that is ready")
        } else if rest.iter().filter(|member| member.is_heard).count() < wish.seated().majority() {
            Err("too few of the other regions are running to go on without it")
        } else {
            Ok(())
        }
    })
    .await?;
    agree(region, wish).await?;
    let has_left = region.until(|core| !core.node().peers().has(number));
    tokio::time::timeout(CHANGE_TIME_MAX, has_left)
        .await
        .map_err(|_| "its seat is vacated, but it still votes; keep it running and try `rowhome status`".into())
}
