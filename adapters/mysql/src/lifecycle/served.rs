//! Tells whether a running sidecar, of any release, has a database.
//!
//! Its connections hold a lock each. So may those of one that is dead: until their statements end, or for hours if its
//! host went with it. But only a running one keeps using a connection, which it does four times a second.

use std::time::{Duration, Instant};

use crate::connect::{Fault, Link};
use crate::{Row, install};

const LOOK_GAP: Duration = Duration::from_millis(100);
const SILENCE_MAX: Duration = Duration::from_secs(10);
const WORK_TIME_MAX: Duration = Duration::from_secs(3);

pub async fn is_served(link: &mut Link) -> Result<bool, Fault> {
    let (own, began) = (install::other_own_connections(link).await?, Instant::now());
    loop {
        let (watched, all) = (began.elapsed(), link.rows("show processlist").await?);
        let is_own = |row: &Row| row.number(0).is_some_and(|id| own.contains(&id));
        let is_resting = |row: &&Row| is_own(row) && row.bytes(4) == b"Sleep";
        match all.iter().filter(is_resting).filter_map(|row| row.number(5)).min().map(Duration::from_secs) {
            // The server counts whole seconds, and MySQL may count one too many.
            Some(rested) if rested + Duration::from_secs(1) < watched => return Ok(true),
            Some(rested) if rested < SILENCE_MAX => tokio::time::sleep(LOOK_GAP).await,
            // The one that is in use may be at work just now.
            _ if watched < WORK_TIME_MAX && all.iter().any(is_own) => tokio::time::sleep(LOOK_GAP).await,
            _ => return Ok(false),
        }
    }
}
