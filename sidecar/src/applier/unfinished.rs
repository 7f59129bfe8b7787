//! A schema change that a database counts as applied and cannot carry out keeps it from opening. Its entry is the
//! obstacle then, and can be made void like any other.

use consensus::COLORS;

use super::void::KeptFile;
use crate::engine::{OpenError, Server, Unfinished};
use crate::region::{EntryId, Region};

/// How many entries of each log are searched. A life ends as soon as such a change fails.
const SEARCHED_MAX: u64 = 1_000_000;

/// The latest entry that has these changes. Nothing if the logs no longer reach it.
async fn find(region: &Region, change: &Unfinished) -> Option<EntryId> {
    let last = |color| match color == region.number {
        true => region.look(|core, _| core.node().committed(color)).max(change.applied[color]),
        false => change.applied[color],
    };
    let mut logs: Vec<_> = (0..COLORS.min(change.applied.len())).map(|color| (color, last(color))).collect();
    for back in 0..SEARCHED_MAX {
        logs.retain(|(color, last)| last - back > region.look(|core, _| core.node().cut(*color)));
        for (color, last) in &logs {
            if region.entry(*color, last - back).await.is_ok_and(|entry| entry.changes == change.changes) {
                return Some(EntryId { color: *color, index: last - back });
            }
        }
        if logs.is_empty() {
            break;
        }
    }
    None
}

pub enum Settled {
    /// The database lacks the void entry now.
    Forgotten,
    /// It has part of the void entry.
    NeedsCopy,
}

/// Fails with the alarm, unless the entry is void or an operator wishes it so.
pub async fn settle(region: &Region, server: &impl Server, change: &Unfinished) -> Result<Settled, OpenError> {
    let stuck = |place: String| {
        OpenError::Stuck(format!("its database cannot run the logged schema change{place} {}", change.fault))
    };
    let Some(entry) = find(region, change).await else { return Err(stuck(String::new())) };
    region.health.record_lack_of(entry);
    let is_void = region.voids(false).contains(&entry) || region.voids(true).contains(&entry);
    if change.has_run {
        return if is_void { Ok(Settled::NeedsCopy) } else { Err(stuck(String::new())) };
    }
    region.health.set_obstacle(Some(entry));
    if !is_void && *region.voids.wish.lock() != Some(entry) {
        return Err(stuck(format!(" in the entry {}:", region.entry_name(entry))));
    }
    let unkept = |fault: String| OpenError::Stuck(format!("a void entry cannot be kept: {fault}"));
    let kept =
        KeptFile::begin(region, entry).and_then(|mut file| file.write(&change.words).and_then(|()| file.finish()));
    kept.map_err(|fault| unkept(fault.to_string()))?;
    // After a crash between these steps, the database counts as having a void entry, and is replaced.
    region.declare_void(entry).map_err(|fault| unkept(fault.to_string()))?;
    server.forget_unfinished().await?;
    region.heed(&[entry]).map_err(|fault| unkept(fault.to_string()))?;
    region.health.set_obstacle(None);
    Ok(Settled::Forgotten)
}
