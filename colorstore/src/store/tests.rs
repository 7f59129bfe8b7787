//! Stories of three stores joined by an instant, perfect log.

use super::*;
use crate::Lane;

pub struct World {
    pub stores: Vec<Store>,
    answers: Vec<(TxnId, Answer)>,
    pub entries: usize,
    pub logged: Vec<Recoloring>,
    pub now: Time,
}

fn key(id: u8) -> KeyRange {
    Lane::Plain.range(&[id])
}

pub fn txn(region: Color, born: u64) -> TxnId {
    TxnId { born, region: region as u32 }
}

impl World {
    fn new() -> Self {
        Self::with(Policy::default())
    }

    pub fn with(policy: Policy) -> Self {
        let mut stores: Vec<_> = (0..3).map(|region| Store::new(region, 3, policy)).collect();
        stores.iter_mut().enumerate().for_each(|(region, store)| store.start_leading(region));
        Self { stores, answers: Vec::new(), entries: 0, logged: Vec::new(), now: Time::from_secs(1) }
    }

    pub fn log(&mut self, recolorings: &[Recoloring]) {
        self.entries += 1;
        self.logged.extend_from_slice(recolorings);
        self.stores.iter_mut().for_each(|store| recolorings.iter().for_each(|it| store.applied(it)));
    }

    fn settle(&mut self) -> Vec<(TxnId, Answer)> {
        for from in (0..3).cycle().take(30) {
            for action in self.stores[from].poll(self.now) {
                match action {
                    Action::Answer(txn, answer) => self.answers.push((txn, answer)),
                    Action::Settled { .. } => unreachable!("the simulator's transcripts have the ventures"),
                    Action::Propose(_, recolorings) => self.log(&recolorings),
                    Action::Send(to, note) => self.stores[to].receive(from, note, self.now),
                    Action::Broadcast(note) => {
                        (0..3)
                            .filter(|to| *to != from)
                            .for_each(|to| self.stores[to].receive(from, note.clone(), self.now));
                    }
                }
            }
        }
        std::mem::take(&mut self.answers)
    }

    pub fn ask(&mut self, txn: TxnId, needs: Vec<Need>, patience: Patience) -> Vec<(TxnId, Answer)> {
        self.stores[txn.color()].request(txn, needs, patience, self.now);
        self.settle()
    }

    fn pin(&mut self, txn: TxnId, ids: &[u8]) -> Vec<(TxnId, Answer)> {
        self.ask(txn, ids.iter().map(|id| Need::own(key(*id))).collect(), Patience::Wait)
    }

    pub fn end(&mut self, txn: TxnId) -> Vec<(TxnId, Answer)> {
        self.stores[txn.color()].unpin(txn, PinMark::default());
        self.settle()
    }

    pub fn wait(&mut self, milliseconds: u64) -> Vec<(TxnId, Answer)> {
        let step = |_| {
            self.now += Duration::from_millis(50);
            self.stores.iter_mut().for_each(|store| store.tick(self.now, self.now.as_millis() as u64));
            self.settle()
        };
        (0..milliseconds / 50).flat_map(step).collect()
    }

    fn color(&self, id: u8) -> Color {
        self.stores[2].labels().color(&key(id).start)
    }
}

#[test]
fn keys_of_one_owner_move_in_one_entry() {
    let mut world = World::new();
    assert_eq!(world.pin(txn(1, 1), &[1, 5, 9]), [(txn(1, 1), Answer::Pinned)]);
    assert_eq!((world.entries, world.color(5), world.color(6)), (1, 1, 0));
}

#[test]
fn a_handover_waits_for_old_pins_and_stops_new_ones() {
    let (mut world, holder, asker, latecomer) = (World::new(), txn(0, 1), txn(1, 2), txn(0, 3));
    world.pin(holder, &[1]);
    assert_eq!(world.pin(asker, &[1]), []);
    assert_eq!(world.pin(latecomer, &[1]), []);
    assert_eq!(world.wait(5000), [], "a long wait is no deadlock");
    assert_eq!(world.end(holder), [(asker, Answer::Pinned)]);
    assert_eq!(world.end(asker), [(latecomer, Answer::Pinned)]);
}

#[test]
fn a_loan_goes_back_with_the_commit_or_the_last_unpin() {
    let (mut world, first, second) = (World::new(), txn(1, 1), txn(1, 2));
    world.ask(first, vec![Need::borrow(key(1)), Need::borrow(key(3))], Patience::Wait);
    world.pin(second, &[3]);
    let departures = world.stores[1].departures(first);
    assert_eq!(
        departures,
        [Recoloring { range: key(1), color: 0, lender: None, reason: crate::Reason::Return.into() }]
    );
    world.log(&departures);
    world.end(first);
    assert_eq!(world.color(3), 1);
    world.end(second);
    assert_eq!(world.color(3), 0);
}

#[test]
fn an_impatient_request_is_refused_only_what_is_pinned() {
    let mut world = World::new();
    world.pin(txn(0, 1), &[1]);
    let needs = vec![Need::own(key(1)), Need::own(key(2))];
    assert_eq!(world.ask(txn(1, 2), needs.clone(), Patience::Refuse), [(txn(1, 2), Answer::Refused(vec![key(1)]))]);
    world.end(txn(0, 1));
    assert_eq!(world.ask(txn(1, 2), needs, Patience::Refuse), [(txn(1, 2), Answer::Pinned)]);
}

#[test]
fn a_cycle_through_three_regions_and_a_database_loses_its_youngest() {
    let (mut world, a, b, c, blocked) = (World::new(), txn(0, 1), txn(1, 3), txn(2, 2), txn(0, 4));
    world.pin(blocked, &[1]);
    world.pin(b, &[2]);
    world.pin(c, &[3]);
    for (txn, id) in [(a, 2), (b, 3), (c, 1)] {
        assert_eq!(world.pin(txn, &[id]), []);
    }
    assert_eq!(world.wait(2000), []);
    world.stores[0].set_database_waits(vec![(blocked, a)]);
    assert_eq!(world.wait(1500), [(b, Answer::Deadlock)]);
}

#[test]
fn a_cycle_of_queue_order_lets_a_waiter_pass() {
    let (mut world, older, holder) = (World::new(), txn(1, 1), txn(0, 2));
    world.pin(holder, &[1]);
    assert_eq!(world.pin(older, &[1, 3]), []);
    assert_eq!(world.pin(holder, &[3]), []);
    assert_eq!(world.wait(2000), [(holder, Answer::Pinned)]);
    assert_eq!(world.end(holder), [(older, Answer::Pinned)]);
}

#[test]
fn a_key_that_left_and_came_back_is_not_owned_since_before() {
    let mut world = World::new();
    let before = world.stores[0].stamp();
    for visitor in [txn(1, 1), txn(0, 2)] {
        world.pin(visitor, &[1]);
        world.end(visitor);
    }
    assert_eq!([1, 2].map(|id| world.stores[0].owned_since(&Need::own(key(id)), before)), [false, true]);
}

#[test]
fn a_key_is_pinned_with_no_turn_only_while_it_is_here_and_unasked() {
    let (mut world, needs) = (World::new(), [Need::own(key(1))]);
    assert!(!world.stores[1].pin_if_free(txn(1, 1), &needs));
    assert!(world.stores[0].pin_if_free(txn(0, 2), &needs));
    assert_eq!(world.pin(txn(1, 3), &[1]), []);
    assert!(!world.stores[0].pin_if_free(txn(0, 4), &needs));
    assert!(world.stores[0].pin_if_free(txn(0, 4), &[Need::own(key(2))]));
    assert_eq!(world.end(txn(0, 2)), [(txn(1, 3), Answer::Pinned)]);
}

/// Walking such a queue after every event once kept a region from its leases.
#[test]
fn a_long_queue_rests_between_walks() {
    let mut world = World::new();
    let many = Vec::from_iter((0..1000u16).map(|id| Need::own(Lane::Plain.range(&id.to_be_bytes()))));
    assert!(world.stores[0].pin_if_free(txn(0, 1), &many[..1]));
    assert_eq!(world.ask(txn(1, 2), many, Patience::Wait), []);
    let entries = world.entries;
    assert_eq!((world.end(txn(0, 1)), world.entries), (Vec::new(), entries));
    let mut answers = Vec::new();
    for _ in 0..3 {
        world.now += 1000 * REST_PER_RANGE;
        answers.extend(world.settle());
    }
    assert_eq!(answers, [(txn(1, 2), Answer::Pinned)]);
}

fn row(id: u32) -> Need {
    Need::own(Lane::Plain.range(&[&[1; 12][..], &id.to_be_bytes()].concat()))
}

fn even_rows() -> Vec<Need> {
    let mut set = crate::NeedSet::default();
    set.extend((0..10_000).step_by(2).map(row));
    set.to_vec()
}

#[test]
fn a_bulk_write_goes_around_pins_on_other_rows_and_holds_only_its_own() {
    let (mut world, idle, bulk) = (World::new(), txn(0, 1), txn(1, 2));
    world.ask(idle, vec![row(5001)], Patience::Wait);
    assert_eq!(world.ask(bulk, even_rows(), Patience::Wait), [(bulk, Answer::Pinned)]);
    assert_eq!(world.logged.len(), 2, "one piece on each side of the pin");
    assert!(world.stores[0].has(&row(5001)));
    assert_eq!([3000, 3001].map(|id| world.stores[1].covers(bulk, &row(id))), [true, false]);

    assert_eq!(world.ask(txn(2, 3), vec![row(3001)], Patience::Wait), [(txn(2, 3), Answer::Pinned)]);
    assert_eq!(world.ask(txn(2, 4), vec![row(3002)], Patience::Wait), []);
    world.ask(txn(1, 5), vec![row(3004)], Patience::Wait);
    world.ask(txn(1, 6), vec![row(3005)], Patience::Wait);
    assert_eq!(world.stores[1].rivals(bulk), [txn(1, 5)].into());
    assert_eq!(world.end(bulk), [(txn(2, 4), Answer::Pinned)]);
    assert!(world.stores[0].has(&row(8000)), "the loan goes back");
}

#[test]
fn a_bulk_write_that_waits_keeps_only_those_who_need_its_rows_behind_it() {
    let (mut world, holder, bulk) = (World::new(), txn(0, 1), txn(1, 2));
    world.ask(holder, vec![row(5000)], Patience::Wait);
    assert_eq!(world.ask(bulk, even_rows(), Patience::Wait), []);
    assert_eq!(world.wait(3000), [], "its repeats keep their picks, sent or not");
    for (region, id) in [(0, 3001), (1, 3003), (2, 3005)] {
        let small = txn(region, 3);
        assert_eq!(world.ask(small, vec![row(id)], Patience::Wait), [(small, Answer::Pinned)]);
    }
    assert_eq!(world.ask(txn(0, 4), vec![row(3002)], Patience::Wait), []);
    assert_eq!(world.end(holder), [(bulk, Answer::Pinned)]);
}

#[test]
fn a_cycle_through_a_bulk_writes_row_is_a_deadlock_and_one_through_its_range_is_none() {
    for (id, is_deadlock) in [(3000, true), (3001, false)] {
        let (mut world, small, bulk) = (World::new(), txn(0, 1), txn(1, 2));
        world.ask(small, vec![row(20_000)], Patience::Wait);
        world.ask(bulk, even_rows(), Patience::Wait);
        assert_eq!(world.ask(bulk, vec![row(20_000)], Patience::Wait), []);
        let answers = [world.ask(small, vec![row(id)], Patience::Wait), world.wait(2000)].concat();
        assert_eq!(answers, [if is_deadlock { (bulk, Answer::Deadlock) } else { (small, Answer::Pinned) }]);
    }
}
