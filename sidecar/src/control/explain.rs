//! Says where rows live, and why.

use colorstore::{KeyRange, Lane, Reason, STRIDE};

use crate::engine::RowKeys;
use crate::region::{Region, wall_clock};

/// More labels than this are not counted.
const LABELS_MAX: usize = 100_000;

fn because(reason: Reason) -> &'static str {
    match reason {
        Reason::Heat => "that region writes it most",
        Reason::Correlation => "it goes with other rows that moved",
        Reason::Forecast => "its users were expected there",
        Reason::Operator => "an operator said so",
        Reason::Budget => "there were too many labels",
        _ => "that region needed it, and no other was using it",
    }
}

pub fn show(region: &Region, keys: &RowKeys, ranges: &[KeyRange]) -> String {
    let roster = region.log.roster();
    let list = |each: &dyn Fn(usize) -> Option<String>| {
        (0..roster.seats.len())
            .filter_map(|it| Some(format!("{} {}", roster.name(it), each(it)?)))
            .collect::<Vec<_>>()
            .join(", ")
    };
    region.look(|core, _| {
        let (store, mut counts, mut lines) = (core.store(), [0; STRIDE], Vec::new());
        // The lanes of stripes hold nothing unless its ids are generated.
        let ranges: Vec<_> =
            ranges.iter().filter(|it| (it.start[0] != Lane::Plain.byte()) == keys.table.is_striped).collect();
        for (_, color) in ranges.iter().flat_map(|range| store.labels().pieces(&store.labels().clip(range, LABELS_MAX)))
        {
            counts.get_mut(color).into_iter().for_each(|count| *count += 1);
        }
        lines.push(match (0..STRIDE).filter(|color| counts[*color] > 0).collect::<Vec<_>>()[..] {
            [home] => format!("home: {}", roster.name(home)),
            _ => format!("ranges by home: {}", list(&|it| (counts[it] > 0).then(|| counts[it].to_string()))),
        });
        let fixed: std::collections::BTreeSet<_> =
            ranges.iter().flat_map(|it| store.rules().fixed(it)).map(|(_, to)| roster.name(to)).collect();
        lines.extend(fixed.into_iter().map(|name| format!("fixed to: {name}")));
        if let ([range], false) = (&ranges[..], keys.parts.is_empty()) {
            let account = store.account(&range.start);
            lines.push(format!("why: {}", account.moved_for.map_or("no move of it is remembered", because)));
            let writes = list(&|it| (account.writes[it] > 0.0).then(|| format!("{:.1}", account.writes[it])));
            lines.push(format!("recent writes: {}", if writes.is_empty() { "none" } else { &writes }));
            let wait = |at: u64| at.saturating_sub(wall_clock().as_millis() as u64) / 1000;
            lines.extend(account.expected.map(|(at, to)| format!("forecast: {} in {} s", roster.name(to), wait(at))));
        }
        lines.extend(store.rules().members(&keys.table.space).map(|(_, group)| format!("group: {group}")));
        lines.extend(store.rules().trusts(&Lane::Plain.range(&keys.table.space).start).then(|| "keys: trusted".into()));
        lines.extend(
            roster
                .seated()
                .iter()
                .filter(|it| store.rules().is_emptied(*it))
                .map(|it| format!("emptied: {}", roster.name(it))),
        );
        lines.join("\n")
    })
}
