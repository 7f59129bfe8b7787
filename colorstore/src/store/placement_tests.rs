//! Stories of where rows come to live.

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::tests::{World, txn};
use super::*;
use crate::placement::Interest;
use crate::placement::rules::{self, Member};
use crate::{Lane, Reason, Report};

fn row(table: u8, parts: &[u64]) -> KeyRange {
    let parts = parts.iter().flat_map(|part| (part ^ 1 << 63).to_be_bytes());
    Lane::Plain.range(&[table; 12].into_iter().chain(parts).collect::<Vec<_>>())
}

impl World {
    /// A transaction with a statement for each row. Gives how many of them had to wait for another region.
    fn write(&mut self, region: Color, rows: &[KeyRange]) -> usize {
        self.transact(region, rows.iter().cloned().map(Need::own))
    }

    fn insert(&mut self, region: Color, rows: &[KeyRange]) -> usize {
        self.transact(region, rows.iter().map(|row| Need { is_new: true, ..Need::own(row.clone()) }))
    }

    fn transact(&mut self, region: Color, needs: impl Iterator<Item = Need>) -> usize {
        let id = txn(region, self.entries as u64);
        let mut waits = 0;
        for need in needs {
            waits += usize::from(!self.stores[region].owns(&need.range));
            assert_eq!(self.ask(id, vec![need], Patience::Wait), [(id, Answer::Pinned)]);
        }
        let (usage, departures) = (self.stores[region].usage(id, 0, true), self.stores[region].departures(id));
        self.log(&departures);
        self.stores.iter_mut().for_each(|store| store.used(region, &usage));
        self.end(id);
        waits
    }

    fn writes(&mut self, region: Color, rows: &[KeyRange], count: usize) -> Vec<usize> {
        (0..count).map(|_| self.write(region, rows)).collect()
    }

    fn home(&self, row: &KeyRange) -> Color {
        self.stores[0].labels().color(&row.start)
    }

    fn moves(&self) -> usize {
        self.logged.iter().filter(|it| !matches!(it.reason(), Reason::Loan | Reason::Return)).count()
    }

    /// Lets time pass while every region says that it serves.
    fn serve(&mut self, milliseconds: u64) {
        let now = self.now;
        self.stores.iter_mut().for_each(|store| store.report(Report::default(), now));
        self.wait(milliseconds);
    }
}

fn world() -> World {
    World::with(Policy::default())
}

#[test]
fn a_row_settles_within_three_writes_and_a_contested_one_stays() {
    let (mut world, rows) = (world(), [row(1, &[7])]);
    assert_eq!(world.writes(1, &rows, 50)[..2], [1, 0]);
    assert_eq!(world.writes(2, &rows, 5), [1, 1, 1, 0, 0]);

    let (mut dice, moves) = (StdRng::seed_from_u64(1), world.moves());
    (0..1000).for_each(|_| _ = world.write(dice.random_range(1..3), &rows));
    assert!(world.moves() - moves <= 10, "{}", world.moves() - moves);
    assert_eq!(world.writes(0, &rows, 11).last(), Some(&0));
}

#[test]
fn a_close_call_goes_to_the_region_that_is_near_the_other_writers() {
    for (near, moves) in [(10, true), (200, false)] {
        let (mut world, rows) = (world(), [row(1, &[7])]);
        for (region, round_trips) in [[0, 200, 200], [200, 0, near], [200, near, 0]].into_iter().enumerate() {
            world.stores[region].report(Report { round_trips: round_trips.into(), lag: 0 }, Time::ZERO);
        }
        world.writes(0, &rows, 30);
        [0, 1, 2, 1, 2, 1].into_iter().cycle().take(120).for_each(|region| _ = world.write(region, &rows));
        assert_eq!(world.home(&rows[0]) != 0, moves);
    }
}

#[test]
fn rows_that_are_used_together_come_in_one_handover() {
    let (mut world, pair) = (world(), [row(1, &[7]), row(2, &[900])]);
    world.writes(0, &pair, 3);
    assert_eq!(world.writes(1, &pair, 4), [1, 1, 1, 0]);

    // One client writes these in turn.
    let turns = [row(1, &[20]), row(3, &[5])];
    (0..6).for_each(|turn| _ = world.write(0, &turns[turn % 2..][..1]));
    let waits: Vec<_> = (0..8).map(|turn| world.write(2, &turns[turn % 2..][..1])).collect();
    assert_eq!(waits, [1, 1, 1, 1, 1, 0, 0, 0]);
}

#[test]
fn a_wish_waits_for_nobody_and_takes_nothing_that_is_pinned() {
    let (mut world, pair) = (world(), [row(1, &[7]), row(2, &[900])]);
    world.writes(0, &pair, 3);
    world.ask(txn(0, 1), vec![Need::own(pair[1].clone())], Patience::Wait);
    assert_eq!((world.write(1, &pair[..1]), world.home(&pair[1])), (1, 0));
}

#[test]
fn a_sole_writer_stops_fetching_rows_one_by_one() {
    let (mut world, mut dice) = (world(), StdRng::seed_from_u64(1));
    let waits = Vec::from_iter((0..600).map(|_| world.write(1, &[row(1, &[dice.random_range(0..100_000)])])));
    assert_eq!(waits[..60].iter().sum::<usize>(), 60);
    assert!(waits[200..].iter().sum::<usize>() < 10, "{waits:?}");
}

#[test]
fn ranges_widen_for_ascending_keys_and_shared_prefixes() {
    let mut world = world();
    assert!((0..5000).map(|id| world.write(1, &[row(1, &[id])])).sum::<usize>() < 15);
    assert!((0..100).map(|item| world.write(2, &[row(2, &[4, item * 977])])).sum::<usize>() <= 3);
    // A visitor borrows a row of that prefix, although nobody has written it.
    assert_eq!(
        (world.write(1, &[row(2, &[4, 5])]), world.home(&row(2, &[4, 5])), world.home(&row(2, &[5, 5]))),
        (1, 2, 0)
    );
}

/// The foreign writes in the last six shifts of twelve.
fn foreign_writes(forecast: bool, mut stay: impl FnMut() -> usize) -> usize {
    let (mut world, rows) = (World::with(Policy { forecast, ..Policy::default() }), [row(1, &[7])]);
    let mut shift = |number: usize| {
        let mut write = |_| {
            world.serve(500);
            world.write(number % 3, &rows)
        };
        (0..stay()).map(&mut write).sum::<usize>()
    };
    (0..13).map(&mut shift).collect::<Vec<_>>()[7..].iter().sum()
}

#[test]
fn a_periodic_shift_is_foreseen_and_another_is_not() {
    assert_eq!([false, true].map(|forecast| foreign_writes(forecast, || 20)), [18, 0]);
    let by_chance = |forecast| {
        let mut dice = StdRng::seed_from_u64(3);
        foreign_writes(forecast, || dice.random_range(8..60))
    };
    assert_eq!(by_chance(true), by_chance(false));
}

#[test]
fn fixed_rows_stay_an_emptied_region_keeps_none_and_a_tenant_moves_whole() {
    let (mut world, [fixed, other]) = (world(), [row(1, &[7]), row(1, &[70])]);
    world.log(&[rules::fix(&fixed, Some(2))]);
    world.serve(600);
    assert_eq!((world.writes(1, std::slice::from_ref(&fixed), 20), world.home(&fixed)), (vec![1; 20], 2));

    world.write(1, std::slice::from_ref(&other));
    world.log(&[rules::empty(1, true)]);
    world.serve(200);
    assert_eq!((world.writes(1, std::slice::from_ref(&other), 5), world.home(&other)), (vec![1; 5], 0));

    let member = |table| Member { space: vec![table; 12], width: 8, is_striped: false };
    world.log(&[rules::group(&member(2), 1), rules::group(&member(3), 1)].concat());
    world.writes(0, &[row(2, &[9])], 5);
    assert_eq!(world.writes(2, &[row(2, &[9])], 3), [1; 3]);
    assert_eq!([row(3, &[9, 123]), row(3, &[10, 123])].map(|row| world.home(&row)), [2, 0]);
}

#[test]
fn labels_and_statistics_keep_their_budgets_and_the_warm_stay() {
    let mut world = World::with(Policy { labels_max: 300, statistics_bytes: 100_000, ..Policy::default() });
    let (mut dice, warm) = (StdRng::seed_from_u64(1), [row(1, &[u64::MAX / 4])]);
    world.write(1, &warm);
    for round in 0..3000 {
        world.write(round % 3, &[Lane::Plain.range(&[&[1; 12][..], &dice.random::<[u8; 16]>()].concat())]);
        if round % 10 == 0 {
            world.serve(50);
            assert_eq!(world.write(1, &warm), 0);
        }
        assert!(world.stores[0].labels().count() < 600 && world.stores[0].statistics() <= 100_000 / 320);
    }
}

#[test]
fn a_lease_that_was_missed_is_kept_longer() {
    let (mut interest, at) = (Interest::default(), Time::from_secs);
    assert!(interest.note(Some(&[7]), at(0)) && !interest.note(Some(&[7]), at(0)));
    assert_eq!([0, 2].map(|second| interest.scope(at(second))), [Some(vec![7]), Some(vec![])]);
    assert!(interest.note(Some(&[7]), at(3)) && interest.note(None, at(3)));
    assert_eq!([3, 6].map(|second| interest.scope(at(second))), [None, Some(vec![7])]);
}

#[test]
fn the_shares_under_a_tenants_prefix_come_at_once_and_one_that_is_fetched_back_stays() {
    let mut world = world();
    let share = |parts: &[u64]| Lane::Share(2).range(&row(1, parts).start[1..]);
    (0..4).for_each(|id| _ = world.write(1, &[row(1, &[5, id])]));
    let waits = Vec::from_iter([[5, 10], [5, 20], [6, 10], [6, 20]].map(|parts| world.write(1, &[share(&parts)])));
    assert_eq!(waits, [1, 0, 1, 1]);

    for id in [30, 40] {
        let child = txn(2, world.entries as u64);
        assert_eq!(world.ask(child, vec![Need::share(share(&[5, id]))], Patience::Wait), [(child, Answer::Pinned)]);
        world.end(child);
    }
    assert_eq!((world.write(1, &[share(&[5, 30])]), world.home(&share(&[5, 40]))), (1, 2));
}

/// The key of a row whose generated id is the nth of a region's stripe, and that id.
fn generated(table: u8, region: Color, nth: u64) -> (KeyRange, u64) {
    let id = 1 + region as u64 + 5 * nth;
    (Lane::Stripe(region).range(&row(table, &[id]).start[1..]), id)
}

#[test]
fn the_children_of_a_new_row_begin_at_home_in_its_transaction_or_after_it() {
    for together in [true, false] {
        let (mut world, mut waits) = (world(), [0; 3]);
        for nth in 0..900 {
            let region = nth as usize % 3;
            let (parent, id) = generated(1, region, nth);
            let rows = [parent, row(2, &[id, 1]), row(2, &[id, 7]), row(3, &[id])];
            let transactions = rows.chunks(if together { rows.len() } else { 1 });
            waits[region] += transactions.map(|rows| world.insert(region, rows)).sum::<usize>();
        }
        assert!(waits[0] == 0 && waits.iter().all(|waits| *waits <= 20), "{waits:?}");
    }
}

#[test]
fn a_region_that_alone_makes_new_keys_takes_the_index_but_for_what_others_have_written() {
    let (mut world, mut dice) = (world(), StdRng::seed_from_u64(1));
    let mut random = |table| [Lane::Plain.range(&[&[table; 12][..], &dice.random::<[u8; 16]>()].concat())];
    let theirs = random(1);
    world.insert(2, &theirs);
    assert_eq!((0..20).map(|_| world.insert(1, &random(1))).sum::<usize>(), 20);
    world.wait(60_000);
    // An update of a row that is known makes no new key.
    let waits = (0..100).map(|_| world.write(2, &theirs) + world.insert(1, &random(1)));
    assert_eq!(waits.sum::<usize>(), 8);

    (0..100).for_each(|turn| _ = world.insert(1 + turn % 2, &random(2)));
    assert!((0..20).all(|_| world.home(&random(2)[0]) == 0));
}

#[test]
fn the_keys_of_later_statements_come_with_the_first_and_are_not_waited_for() {
    let (mut world, id) = (world(), txn(1, 1000));
    let [first, cold, hot, held] = [1, 20, 300, 4000].map(|number| row(1, &[number]));
    world.writes(2, std::slice::from_ref(&hot), 5);
    world.ask(txn(0, 1), vec![Need::own(held.clone())], Patience::Wait);
    world.stores[1].request(id, vec![Need::own(first)], Patience::Wait, world.now);
    world.stores[1].expect(id, [&cold, &hot, &held].map(|row| Need::own(row.clone())).into());
    assert_eq!(world.wait(200), [(id, Answer::Pinned)]);
    assert_eq!([&cold, &hot, &held].map(|row| world.home(row)), [1, 1, 0]);
    world.end(id);
    world.wait(50);
    assert_eq!([&cold, &hot].map(|row| world.home(row)), [1, 2]);
}

#[test]
fn single_inserts_take_their_index_and_loads_do_not() {
    for (rows, home) in [(1, 1), (40, 0)] {
        let mut world = world();
        for number in 0..9 {
            let new = |at: u64| Need { is_new: true, ..Need::own(row(1, &[(40 * number + at) * 7919 % 1000])) };
            let id = txn(1, number);
            assert_eq!(world.ask(id, (0..rows).map(new).collect(), Patience::Wait), [(id, Answer::Pinned)]);
            world.end(id);
        }
        assert_eq!(world.home(&row(1, &[1 << 40])), home, "{rows} rows a request");
    }
}
