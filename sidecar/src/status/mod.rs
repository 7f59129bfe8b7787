//! The cluster as this region sees it. The page, the command line and SQL all show this, and its fields are released.

mod chart;
mod members;

use std::collections::BTreeMap;

pub use chart::Chart;
pub use members::{Member, members};
use serde::{Deserialize, Serialize};

use crate::engine::View;
use crate::metrics::Path;
use crate::region::Region;

#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    pub region: String,
    pub version: String,
    pub regions: Vec<Seat>,
    /// This region's, by path, since its sidecar started.
    pub commits: BTreeMap<String, u64>,
    pub connections: i64,
    pub labels: usize,
}

/// A row of [`View::Status`].
#[derive(Debug, Serialize, Deserialize)]
pub struct Seat {
    pub region: String,
    pub color: usize,
    pub address: String,
    pub role: String,
    pub state: String,
    pub is_ready: bool,
    pub is_heard: bool,
    /// Of its color.
    pub leader: Option<String>,
    /// From the region that is asked.
    pub round_trip_ms: Option<u32>,
    /// From this one to the others, as it last reported them.
    pub links_ms: BTreeMap<String, u32>,
    pub apply_lag_ms: Option<u32>,
}

impl Status {
    pub(crate) fn of(region: &Region, shows_rows: bool) -> Self {
        let members = members(region, shows_rows);
        region.look(|core, now| {
            let roster = core.node().roster();
            let seat = |member: Member| {
                let color = roster.region(&member.name)?;
                let (is_here, report) = (color == region.number, core.store().last_report(color, now));
                let link = |to: usize| Some((roster.name(to).into(), report?.round_trips.get(to)?.checked_sub(1)?));
                let measured = core.node().round_trip(color).filter(|_| member.is_heard && !is_here);
                Some(Seat {
                    color,
                    role: if member.is_witness { "witness" } else { "database" }.into(),
                    state: member.state,
                    leader: core.node().leader(color).map(|leader| roster.name(leader).into()),
                    round_trip_ms: measured.map(|time| time.as_millis() as u32),
                    links_ms: roster.seated().iter().filter(|to| *to != color).filter_map(link).collect(),
                    apply_lag_ms: report.map(|report| report.lag),
                    region: member.name,
                    address: member.address,
                    is_ready: member.is_ready,
                    is_heard: member.is_heard,
                })
            };
            Self {
                region: roster.name(region.number).into(),
                version: env!("CARGO_PKG_VERSION").into(),
                regions: members.into_iter().filter_map(seat).collect(),
                commits: Path::ALL.map(|path| (path.name().into(), region.metrics.commits(path))).into(),
                connections: region.metrics.connections(),
                labels: core.store().labels().count(),
            }
        })
    }
}

/// A view's rows as JSON, with its columns and nothing else.
pub fn rows(view: View, region: &Region) -> String {
    let rows = match view {
        View::Status => serde_json::to_value(Status::of(region, false).regions),
        View::Statements => serde_json::to_value(region.shapes.list()),
    };
    let mut rows = rows.unwrap_or_default();
    for row in rows.as_array_mut().into_iter().flatten().filter_map(serde_json::Value::as_object_mut) {
        // MariaDB reads a JSON null as 0, and only a missing field as NULL.
        row.retain(|name, value| !value.is_null() && view.columns().iter().any(|(column, _)| column == name));
    }
    rows.to_string()
}
