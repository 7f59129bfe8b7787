//! An operator's order to give up an entry that no region can apply.

use std::time::Duration;

use crate::engine::Features;
use crate::region::{EntryId, Region, VOIDS_MAX};

/// The applier tries a stuck entry about once a second, and an attempt at a large one takes its time.
const ANSWER_TIME_MAX: Duration = Duration::from_secs(600);
const LOOK_GAP: Duration = Duration::from_millis(50);

/// It must be the entry that has stopped this region. So at least one database lacks it, and can fill the others.
pub async fn order(region: &Region, name: &str) -> Result<String, String> {
    let obstacle = || region.health.obstacle();
    let entry = match obstacle() {
        Some(entry) if region.entry_name(entry) == name => entry,
        Some(other) => {
            return Err(format!("it is the entry {} that has stopped this region", region.entry_name(other)));
        }
        None => return Err("no entry has stopped this region; use the settings of one whose alarm names it".into()),
    };
    region.require(Features::VOID).map_err(|refusal| format!("{}. {}", refusal.reason, refusal.way_out))?;
    ensure_all_are_stopped(region, entry)?;
    region.health.hold_logs();
    if region.has_outrun_database() {
        let origin = region.log.roster().name(entry.color).to_string();
        return Err(format!("the logs no longer reach this region's database; run `rowhome repair --from {origin}`"));
    } else if region.log.notes().voids.len() >= VOIDS_MAX {
        return Err(format!("a cluster has at most {VOIDS_MAX} void entries; found a new one on this database"));
    }

    *region.voids.wish.lock() = Some(entry);
    let taken = async {
        while obstacle() == Some(entry) {
            region.health.hold_logs();
            tokio::time::sleep(LOOK_GAP).await;
        }
    };
    let _ = tokio::time::timeout(ANSWER_TIME_MAX, taken).await;
    *region.voids.wish.lock() = None;
    if !region.voids(true).contains(&entry) {
        return Err("the applier did not take the order; see `rowhome status`".into());
    }
    Ok(format!(
        "The entry {name} is void. What was in it is in {}.\n\
        A database that has it is being replaced by a copy; `rowhome status` shows when every region is ready.",
        region.void_file(entry).display()
    ))
}

/// Its origin does not count, since that never had to apply it. Nor does a region that is away and was not seen to.
fn ensure_all_are_stopped(region: &Region, entry: EntryId) -> Result<(), String> {
    let roster = region.log.roster();
    for peer in roster.seated().without(entry.color).iter() {
        let Some((beacon, is_heard)) = region.mesh.news(peer).filter(|(it, _)| !it.is_witness) else { continue };
        let (name, has_it) = (roster.name(peer), beacon.recorded.get(entry.color).is_some_and(|it| *it >= entry.index));
        if has_it || is_heard && beacon.is_ready {
            return Err(format!(
                "region {name} is not stopped by it, so nothing need be given up; mend this region's database, or run \
                `rowhome repair --from {name}`"
            ));
        } else if is_heard && !beacon.is_stopped {
            return Err(format!(
                "region {name} may yet apply it; wait until it is ready or stopped, or end its sidecar"
            ));
        }
    }
    Ok(())
}
