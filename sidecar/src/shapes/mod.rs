//! What each shape of statement has cost in round trips, since this sidecar started.

mod cap;
mod cause;

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

pub use cap::QUEUE_TIME_MAX;
pub use cause::Cause;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use self::cap::{Caps, MOST_MAX};
use crate::engine::{Database, Outline};

/// Past this many, the cheaper half is forgotten.
const SHAPES_MAX: usize = 2000;
const LISTED_MAX: usize = 100;

#[derive(Clone, Default)]
struct Costs {
    text: String,
    round_trips: BTreeMap<Cause, u64>,
    waited: Duration,
}

impl Costs {
    fn total(&self) -> u64 {
        self.round_trips.values().sum()
    }
}

/// A row of [`crate::engine::View::Statements`].
#[derive(Debug, Serialize, Deserialize)]
pub struct Shape {
    pub id: String,
    pub round_trips: u64,
    pub waited_ms: u64,
    pub cap: Option<usize>,
    pub reason: String,
    pub remedy: String,
    pub statement: String,
    pub causes: BTreeMap<String, u64>,
}

#[derive(Default)]
pub struct Shapes {
    costs: Mutex<HashMap<u64, Costs>>,
    pub caps: Caps,
}

impl Shapes {
    pub fn charge(&self, outline: &Outline, cause: Cause, waited: Duration) {
        let mut all = self.costs.lock();
        if all.len() >= SHAPES_MAX && !all.contains_key(&outline.id) {
            let mut ranks: Vec<_> = all.iter().map(|(id, costs)| (costs.total(), *id)).collect();
            ranks.select_nth_unstable(SHAPES_MAX / 2).0.iter().for_each(|(_, id)| drop(all.remove(id)));
        }
        let costs = all.entry(outline.id).or_insert_with(|| Costs { text: outline.text.clone(), ..Costs::default() });
        *costs.round_trips.entry(cause).or_default() += 1;
        costs.waited += waited;
    }

    /// The dearest first. Those with a cap are always among them.
    pub fn list(&self) -> Vec<Shape> {
        let (caps, all) = (self.caps.list(), self.costs.lock());
        let mut ranks: Vec<_> = all.iter().map(|(id, costs)| (std::cmp::Reverse(costs.total()), *id)).collect();
        ranks.sort_unstable();
        let mut listed: Vec<_> = ranks.iter().take(LISTED_MAX).map(|(_, id)| (*id, all[id].clone())).collect();
        for (Outline { id, text }, _) in &caps {
            if listed.iter().all(|(known, _)| known != id) {
                listed.push((*id, Costs { text: text.clone(), ..all.get(id).cloned().unwrap_or_default() }));
            }
        }
        let shape = |(id, costs): (u64, Costs)| {
            // Every write has its commit, so that is the reason only where it is most of the cost by far.
            let weight = |(cause, count): &(&Cause, &u64)| **count * if **cause == Cause::Commit { 1 } else { 10 };
            let chief = costs.round_trips.iter().max_by_key(weight);
            let (reason, remedy) = chief.map(|(cause, _)| cause.advice()).unwrap_or_default();
            Shape {
                id: format!("{id:016x}"),
                round_trips: costs.total(),
                waited_ms: costs.waited.as_millis() as u64,
                cap: caps.iter().find(|(outline, _)| outline.id == id).map(|(_, most)| *most),
                reason: reason.into(),
                remedy: remedy.into(),
                causes: costs.round_trips.iter().map(|(cause, count)| (cause.name().into(), *count)).collect(),
                statement: costs.text,
            }
        };
        listed.into_iter().map(shape).collect()
    }

    /// Carries out an operator's order, and gives its answer.
    pub fn cap(&self, database: &dyn Database, words: &[String]) -> Result<String, String> {
        let usage =
            || format!("give a number from 0 to {MOST_MAX} or off, and then a statement or the id of its shape");
        let [most, named] = words else { return Err(usage()) };
        let most = (most != "off").then(|| most.parse().ok().filter(|most| *most <= MOST_MAX).ok_or_else(usage));
        let outline = match u64::from_str_radix(named, 16) {
            Ok(id) => self.known(id).ok_or("this sidecar knows no shape with that id; give the statement itself")?,
            Err(_) => Some(database.outline(named)).filter(|it| !it.text.is_empty()).ok_or("that is no statement")?,
        };
        let (most, Outline { id, text }) = (most.transpose()?, &outline);
        let answer = match most {
            Some(most) => format!("{id:016x} is capped at {most}: {text}"),
            None if self.caps.has(*id) => format!("{id:016x} has no cap any more: {text}"),
            None => return Err(format!("this shape has no cap: {text}")),
        };
        self.caps.set(outline, most).map(|()| answer)
    }

    fn known(&self, id: u64) -> Option<Outline> {
        let charged = self.costs.lock().get(&id).map(|costs| Outline { id, text: costs.text.clone() });
        charged.or_else(|| self.caps.list().into_iter().map(|(outline, _)| outline).find(|outline| outline.id == id))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_dear_shape_outlasts_any_number_of_cheap_ones() {
        let (shapes, outline) = (Shapes::default(), |id: u64| Outline { id, text: id.to_string() });
        for cause in [Cause::Commit, Cause::Commit, Cause::Borrow] {
            shapes.charge(&outline(0), cause, Duration::from_millis(60));
        }
        (1..10 * SHAPES_MAX as u64).for_each(|id| shapes.charge(&outline(id), Cause::Commit, Duration::ZERO));
        let list = shapes.list();
        assert!(shapes.costs.lock().len() <= SHAPES_MAX && list.len() == LISTED_MAX);
        assert_eq!((&list[0].statement[..], list[0].round_trips, list[0].waited_ms), ("0", 3, 180));
        assert_eq!(list[0].reason, Cause::Borrow.advice().0);
    }
}
