//! Three nodes on steady links of unequal length, one of which dies.

use std::collections::BTreeMap;
use std::sync::Arc;

use consensus::proto::Roster;
use consensus::{Node, Output, Settings, Time};

use crate::disk::MemoryDisk;

const DEATH_MS: u64 = 4000;

/// How many terms the other two take to replace region 0 as its color's leader. They are 75 ms apart one way, and
/// `distances_ms` from it.
pub fn terms_to_replace_leader(seed: u64, distances_ms: [u64; 2]) -> u64 {
    let roster = Roster::founded(&["0", "1", "2"].map(|name| (name.to_string(), String::new())));
    let mut sites = [0, 1, 2].map(|region| {
        let (disk, settings) =
            (Arc::new(MemoryDisk::default()), Settings { region, generation: 0, seed: 3 * seed + region as u64 });
        let mut node = Node::new(settings, roster.clone(), disk.clone(), Time::ZERO).unwrap();
        node.set_fit(true);
        (node, disk)
    });
    let (mut in_transit, mut old_term) = (BTreeMap::<_, Vec<_>>::new(), 0);
    for ms in (0..4 * DEATH_MS).step_by(5) {
        let now = Time::from_millis(ms);
        for (region, (node, disk)) in sites.iter_mut().enumerate().skip(usize::from(ms >= DEATH_MS)) {
            for (from, message) in in_transit.remove(&(ms, region)).unwrap_or_default() {
                node.receive(from, message, now);
            }
            let mut output = Output::default();
            node.tick(now);
            node.flush(now, &mut output);
            for write in output.writes {
                let (color, number) = (write.color, write.number);
                disk.store(write);
                node.persisted(color, number);
            }
            for (to, message) in output.sends {
                let delay = if region.min(to) == 0 { distances_ms[region.max(to) - 1] } else { 75 };
                in_transit.entry((ms + delay, to)).or_default().push((region, message));
            }
        }
        let witness = &sites[2].0;
        if ms == DEATH_MS {
            assert_eq!(witness.leader(0), Some(0));
            old_term = witness.term(0);
        } else if ms > DEATH_MS && witness.leader(0).is_some_and(|leader| leader != 0) {
            return witness.term(0) - old_term;
        }
    }
    panic!("nobody took the lead");
}
