//! Compares the regions from time to time. Every region hears each verdict, so one comparison does for all sidecars.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use super::Comparison;
use crate::engine::Features;
use crate::region::Region;
use crate::settings::Settings;
use crate::status::members;

const LOOK_GAP: Duration = Duration::from_millis(250);
/// After a start, and after a comparison that did not finish, unless the interval is shorter.
const REST_MAX: Duration = Duration::from_secs(600);
/// Each seat waits this much longer than the one before it, so that two sidecars do not begin together.
const TURN: Duration = Duration::from_secs(2);
/// Commits would pause until this region had caught up.
const LAG_MAX: Duration = Duration::from_millis(250);

fn is_due(region: &Region, interval: Duration) -> bool {
    let (last, turn) = (region.metrics.verifying.last(), TURN * region.number as u32);
    last.rested() >= interval.min(REST_MAX) + turn
        && (last.differences.is_none() || last.at.elapsed() >= interval + turn)
}

pub async fn in_background(settings: &Settings, region: &Region) -> Infallible {
    let Some(interval) = settings.verify.interval else { return std::future::pending().await };
    let say = |names: &[&str], words: &str| {
        let names = Vec::from_iter(names.iter().map(|name| name.chars().take(200).collect::<String>()));
        tracing::warn!("verify: {}{words}", names.join(" ").escape_debug());
    };
    loop {
        region.pause(LOOK_GAP).await;
        // The first release would read at full speed.
        if !is_due(region, interval) || !region.features().contains(Features::AUDIT) {
            continue;
        }
        let members = Vec::from_iter(members(region, false).into_iter().filter(|member| !member.is_witness));
        if members.iter().any(|member| !member.is_ready) || region.look(|core, _| core.apply_lag()) > LAG_MAX {
            continue;
        }
        let (began, _part) = (Instant::now(), region.metrics.verifying.take_part());
        let fault = match Comparison::new(settings, &members, settings.verify.mb_per_second << 20, &say).run().await {
            Ok(verdict) if verdict.differences() > 0 => {
                tracing::error!("the regions differ in {} tables or other definitions", verdict.differences());
                region.metrics.verifying.note(verdict.differences() as u64);
                continue;
            }
            Ok(verdict) if verdict.skipped == 0 => {
                tracing::info!("the regions are the same, as a comparison of {:.0?} shows", began.elapsed());
                region.metrics.verifying.note(0);
                continue;
            }
            Ok(verdict) => format!("{} tables could not be read", verdict.skipped),
            Err(error) => error.to_string(),
        };
        tracing::warn!("a comparison of the regions did not finish, and will be tried again: {fault}");
        region.metrics.verify_failures.inc();
    }
}
