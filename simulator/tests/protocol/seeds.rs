//! `ROWHOME_SEEDS=N` runs the first N seeds, and `ROWHOME_SEEDS=A..B` those from A up to B.

use std::any::Any;
use std::panic::catch_unwind;
use std::sync::Mutex;

use rowhome_simulator::{Flaw, Tally, run, terms_to_replace_leader};

type Count = fn(&Tally) -> u64;

const SEEDS_IN_CI: u64 = 60;

fn seeds() -> Option<std::ops::Range<u64>> {
    let text = std::env::var("ROWHOME_SEEDS").ok()?;
    let (first, end) = text.split_once("..").unwrap_or(("0", &text));
    Some(first.parse().expect("ROWHOME_SEEDS is N or A..B")..end.parse().expect("ROWHOME_SEEDS is N or A..B"))
}

#[test]
fn the_invariants_hold_under_faults() {
    let replay = |seed: u64| format!("replay with: make simulate SEEDS={seed}..{}", seed + 1);
    let checked =
        |seed| catch_unwind(|| run(seed, None)).map_err(|_| replay(seed)).inspect_err(|hint| println!("{hint}"));
    let queue = Mutex::new(seeds().unwrap_or(0..SEEDS_IN_CI));
    let work = || std::iter::from_fn(|| queue.lock().unwrap().next()).map(checked).collect::<Vec<_>>();
    let tallies: Result<Vec<_>, _> = std::thread::scope(|scope| {
        let workers: Vec<_> =
            (0..std::thread::available_parallelism().unwrap().get()).map(|_| scope.spawn(work)).collect();
        workers.into_iter().flat_map(|worker| worker.join().unwrap()).collect()
    });
    let tallies = tallies.unwrap();
    let counts: [(&str, Count); 17] = [
        ("acknowledged", |tally| tally.acknowledged.iter().sum()),
        ("reads", |tally| tally.reads),
        ("recolorings", |tally| tally.recolorings),
        ("unasked", |tally| tally.unasked),
        ("dozed", |tally| tally.dozed),
        ("chunked", |tally| tally.chunked),
        ("ordered", |tally| tally.ordered),
        ("doomed", |tally| tally.doomed),
        ("lost", |tally| tally.lost),
        ("deadlocks", |tally| tally.deadlocks),
        ("refused", |tally| tally.refused),
        ("ventured", |tally| tally.ventured),
        ("overtaken", |tally| tally.overtaken),
        ("replayed", |tally| tally.replayed),
        ("copies", |tally| tally.copies),
        ("forgotten", |tally| tally.forgotten),
        ("rosters", |tally| tally.rosters),
    ];
    for (name, count) in counts {
        let total: u64 = tallies.iter().map(count).sum();
        println!("{name}: {total}");
        assert!(total > 0 || (tallies.len() as u64) < SEEDS_IN_CI, "no run reached the case `{name}`");
    }
}

#[test]
fn a_seed_replays_exactly() {
    assert_eq!(run(7, None), run(7, None));
    assert_ne!(run(7, None).fingerprint, run(8, None).fingerprint);
}

#[test]
fn deliberate_flaws_are_caught() {
    let flaws = [
        (Flaw::WriteWithoutPin, "invariant 3"),
        (Flaw::ReadWithoutBarrier, "promise 2"),
        (Flaw::ReadWithoutLease, "promise 2"),
        (Flaw::ForgetMarkers, "invariant 5"),
        (Flaw::NeverConfirm, "invariant"),
        (Flaw::WatchAfterWriting, "invariant"),
        (Flaw::DiskLosesSyncedWrites, "invariant"),
        (Flaw::VoteAfterForgetting, "invariant"),
    ];
    for (flaw, broken) in flaws {
        let mut panics = (0..200).filter_map(|seed| catch_unwind(|| run(seed, Some(flaw))).err());
        let text = |panic: Box<dyn Any + Send>| {
            panic.downcast_ref::<&str>().map(|text| text.to_string()).or_else(|| panic.downcast_ref().cloned())
        };
        assert!(panics.any(|panic| text(panic).is_some_and(|text| text.contains(broken))), "{flaw:?}");
    }
}

/// The follower whose turn is first hears of the death later, so that at some distances both stand at once.
#[test]
fn followers_on_long_links_do_not_split_the_vote() {
    for (seed, far_ms) in (40..300).step_by(5).enumerate() {
        assert_eq!(terms_to_replace_leader(seed as u64, [far_ms, 40]), 1, "at {far_ms} ms");
    }
}
