//! Each table's keys in their colors, and the contested ones.

use colorstore::{Color, KeyRange, Lane, STRIDE, table_of};
use serde::Serialize;

use crate::engine::Legend;
use crate::region::Region;

const TABLES_MAX: usize = 50;
const BANDS_MAX: usize = 200;
/// Transactions wait while labels are read. So many are for one lane, and for one chart.
const LANE_LABELS_MAX: usize = 10_000;
const CHART_LABELS_MAX: usize = 100_000;
const CONTESTED_MAX: usize = 10;

#[derive(Default, Serialize)]
pub struct Chart {
    tables: Vec<Table>,
    /// How many more have such a name.
    tables_left_out: usize,
    contested: Vec<Contested>,
    shows_keys: bool,
}

#[derive(Serialize)]
struct Table {
    name: String,
    /// One, or one for each stripe of generated ids.
    lanes: Vec<Vec<Band>>,
    /// It has more ranges than are drawn.
    is_cut_short: bool,
}

/// Neighbouring ranges of keys.
#[derive(Serialize)]
struct Band {
    /// How many of them have each color.
    ranges: [usize; STRIDE],
    /// Its first key. The first band has none.
    from: Option<String>,
}

#[derive(Serialize)]
struct Contested {
    table: String,
    key: Option<String>,
    home: Color,
    handovers: [f32; STRIDE],
}

impl Chart {
    /// Draws the tables that have `wanted` in their names.
    pub(crate) fn of(region: &Region, mut legends: Vec<Legend>, wanted: &str, shows_keys: bool) -> Self {
        legends.sort_by(|one, other| one.name.cmp(&other.name));
        let describe = |legend: &Legend, key: &[u8]| shows_keys.then(|| legend.describe(key));
        let contested = |(key, handovers): (Vec<u8>, _)| {
            let legend = legends.iter().find(|legend| legend.table() == table_of(&key))?;
            let home = region.look(|core, _| core.store().labels().color(&key));
            Some(Contested { table: legend.name.clone(), key: describe(legend, &key), home, handovers })
        };
        let hottest = region.hottest_keys();
        let named: Vec<_> = legends.iter().filter(|legend| legend.name.contains(wanted)).collect();

        let mut budget = CHART_LABELS_MAX;
        let table = |legend: &&Legend| {
            let mut table = Table { name: legend.name.clone(), lanes: Vec::new(), is_cut_short: false };
            for lane in Lane::of_rows().filter(|lane| (*lane != Lane::Plain) == legend.is_striped) {
                let (whole, most) = (lane.range(&legend.space), budget.clamp(BANDS_MAX, LANE_LABELS_MAX));
                let pieces: Vec<(KeyRange, Color)> = region
                    .look(|core, _| core.store().labels().pieces(&core.store().labels().clip(&whole, most)).collect());
                budget = budget.saturating_sub(pieces.len());
                table.is_cut_short |= pieces.last().is_some_and(|(last, _)| last.end != whole.end);
                let band = |some: &[(KeyRange, Color)]| Band {
                    ranges: std::array::from_fn(|color| some.iter().filter(|(_, its)| *its == color).count()),
                    from: describe(legend, &some[0].0.start).filter(|_| some[0].0.start != whole.start),
                };
                table.lanes.push(pieces.chunks(pieces.len().div_ceil(BANDS_MAX).max(1)).map(band).collect());
            }
            table
        };
        Self {
            tables: named.iter().take(TABLES_MAX).map(table).collect(),
            tables_left_out: named.len().saturating_sub(TABLES_MAX),
            contested: hottest.filter_map(contested).take(CONTESTED_MAX).collect(),
            shows_keys,
        }
    }
}
