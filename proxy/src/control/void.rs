//! An operator's order to give up an entry that no region can apply.

use std::time::Duration;

use adapters::Features;

use crate::region::{EntryId, Region, VOIDS_MAX};

/// The applier tries a stuck entry about once a second, and an attempt at a large one takes its time.
const ANSWER_TIME_MAX: Duration = Duration::from_secs(600);
const LOOK_GAP: Duration = Duration::from_millis(50);

/// It must be the entry that has stopped this region. So at least one database lacks it, and can fill the others.
pub async fn order(region: &Region, name: &str) -> Result<String, String> {
    let obstacle = || *region.voids.obstacle.lock();
    let entry = match obstacle() {
        Some(entry) if region.entry_name(entry) == name => entry,
        Some(other) => {
            return Err(format!("it is the entry {} that has stopped this region", region.entry_name(other)));
        }
        None => return Err("no entry has stopped this region; use the settings of one whose alarm names it".into()),
    };
    region.require(Features::VOID).map_err(|refusal| format!("{}. {}", refusal.reason, refusal.way_out))?;
    if let Some(able) = able_region(region, entry) {
        return Err(format!(
            "region {able} is not stopped by it, so nothing need be given up; mend this region's database, or run \
            `rowhome repair --from {able}`"
        ));
    } else if region.log.notes().voids.len() >= VOIDS_MAX {
        return Err(format!("a cluster has at most {VOIDS_MAX} void entries; found a new one on this database"));
    }

    *region.voids.wish.lock() = Some(entry);
    let taken = async {
        while obstacle() == Some(entry) {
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

/// One that has got past the entry, other than its origin, which never had to apply it.
fn able_region(region: &Region, entry: EntryId) -> Option<String> {
    let roster = region.log.roster();
    let is_able = |peer: &usize| {
        region.mesh.news(*peer).is_some_and(|(it, is_heard)| {
            let has_it = it.recorded.get(entry.color).is_some_and(|index| *index >= entry.index);
            is_heard && !it.is_witness && (it.is_ready || has_it)
        })
    };
    roster.seated().without(entry.color).iter().find(is_able).map(|peer| roster.name(peer).into())
}
