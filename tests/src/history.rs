//! Checks what clients saw of lists that they only append to. Each value is appended once, so a list that was read
//! shows the order of its writes, and who read from whom.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outcome {
    Committed,
    RolledBack,
    Unknown,
}

#[derive(Clone, Debug)]
pub struct Transaction {
    pub began: Instant,
    pub ended: Instant,
    pub outcome: Outcome,
    pub is_serializable: bool,
    /// By key. It reads no key after appending to it.
    pub reads: Vec<(u32, Vec<u32>)>,
    pub appends: Vec<(u32, u32)>,
}

/// Gives the first anomaly. `finals` has each list as it was in the end.
pub fn check(history: &[Transaction], finals: &BTreeMap<u32, Vec<u32>>) -> Result<(), String> {
    let appends =
        history.iter().enumerate().flat_map(|(number, it)| it.appends.iter().map(move |(_, value)| (*value, number)));
    let writers: BTreeMap<_, _> = appends.collect();
    for (key, list) in finals {
        if list.iter().collect::<BTreeSet<_>>().len() != list.len() {
            return Err(format!("a write was applied twice to {key}: {list:?}"));
        }
    }
    for it in history {
        let kept = it.appends.iter().filter(|(key, value)| finals[key].contains(value)).count();
        match it.outcome {
            Outcome::Committed if kept < it.appends.len() => return Err(format!("lost update: {it:?}")),
            Outcome::RolledBack if kept > 0 => return Err(format!("a rolled-back write stayed: {it:?}")),
            Outcome::Unknown if kept > 0 && kept < it.appends.len() => {
                return Err(format!("half a transaction stayed: {it:?}"));
            }
            _ => {}
        }
        for (key, list) in &it.reads {
            if !finals[key].starts_with(list) {
                return Err(format!("dirty read of {key}: {list:?} is no start of {:?}", finals[key]));
            }
            let was_acknowledged = |value: &&u32| {
                history[writers[*value]].outcome == Outcome::Committed && history[writers[*value]].ended < it.began
            };
            if let Some(missed) = finals[key][list.len()..].iter().find(was_acknowledged) {
                return Err(format!("stale read of {key}: {list:?} lacks {missed}"));
            }
        }
    }
    // Each must come after those whose writes it saw or followed, and before those whose writes it missed.
    let mut edges = BTreeSet::new();
    edges.extend(finals.values().flat_map(|list| list.windows(2)).map(|pair| (writers[&pair[0]], writers[&pair[1]])));
    for (reader, it) in history.iter().enumerate().filter(|(_, it)| it.outcome == Outcome::Committed) {
        for (key, list) in &it.reads {
            edges.extend(list.last().map(|seen| (writers[seen], reader)));
            edges.extend(finals[key].get(list.len()).map(|missed| (reader, writers[missed])));
        }
    }
    edges.retain(|(before, after)| {
        before != after && history[*before].is_serializable && history[*after].is_serializable
    });
    loop {
        let (followers, count): (BTreeSet<_>, _) = (edges.iter().map(|(_, after)| *after).collect(), edges.len());
        edges.retain(|(before, _)| followers.contains(before));
        if edges.len() == count {
            return edges.first().map_or(Ok(()), |(one, _)| {
                Err(format!("a cycle under SERIALIZABLE, at or before {:?}", history[*one]))
            });
        }
    }
}

#[test]
fn each_anomaly_is_named() {
    let (start, finals) = (Instant::now(), BTreeMap::from([(0, vec![1]), (1, vec![2])]));
    let transaction = |outcome, reads: &[(u32, &[u32])], appends: &[(u32, u32)]| Transaction {
        began: start,
        ended: start,
        outcome,
        is_serializable: true,
        reads: reads.iter().map(|(key, list)| (*key, list.to_vec())).collect(),
        appends: appends.to_vec(),
    };
    let first = transaction(Outcome::Committed, &[(1, &[])], &[(0, 1)]);
    let twice = check(std::slice::from_ref(&first), &BTreeMap::from([(0, vec![1, 1]), (1, Vec::new())]));
    assert!(twice.unwrap_err().starts_with("a write was applied twice"));
    let later = start + std::time::Duration::from_secs(1);
    for (second, anomaly) in [
        (transaction(Outcome::Committed, &[(0, &[1])], &[(1, 2)]), ""),
        (transaction(Outcome::Committed, &[(0, &[])], &[(1, 2)]), "a cycle"),
        (transaction(Outcome::Committed, &[(0, &[9])], &[(1, 2)]), "dirty read"),
        (transaction(Outcome::Committed, &[], &[(1, 2), (0, 3)]), "lost update"),
        (transaction(Outcome::RolledBack, &[], &[(1, 2)]), "a rolled-back"),
        (transaction(Outcome::Unknown, &[], &[(1, 2)]), ""),
        (transaction(Outcome::Unknown, &[], &[(1, 2), (0, 3)]), "half a transaction"),
        (Transaction { began: later, ..transaction(Outcome::Committed, &[(0, &[])], &[(1, 2)]) }, "stale read"),
        (Transaction { is_serializable: false, ..transaction(Outcome::Committed, &[(0, &[])], &[(1, 2)]) }, ""),
    ] {
        let found = check(&[first.clone(), second], &finals).err().unwrap_or_default();
        assert!(found.starts_with(anomaly) && found.is_empty() == anomaly.is_empty(), "{found}");
    }
}
