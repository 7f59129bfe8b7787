//! When a statement's result stands, and when it is undone and run again.

use colorstore::Need;

use super::{Site, on_three_regions, row, session};
use crate::engine::{Basis, Plan, Requirements};
use crate::transaction::{Attempt, Avoid, Failure, Statement};

/// Each attempt turns out to need the row that `needs` gives for its number.
struct Scripted {
    basis: Basis,
    needs: fn(u8) -> u8,
    repeatable: bool,
    steps: Vec<&'static str>,
}

impl Statement for Scripted {
    async fn attempt(&mut self, _: bool, _: &Avoid) -> Result<Attempt, Failure> {
        let (mut requirements, number) = (Requirements::default(), self.steps.len() as u8 / 2);
        requirements.add(self.basis, row((self.needs)(number)));
        self.steps.push("attempt");
        Ok(Attempt::Ran { requirements, repeatable: self.repeatable })
    }

    async fn undo(&mut self, _: &[Need]) -> Result<(), Failure> {
        self.steps.push("undo");
        Ok(())
    }

    async fn keep(&mut self) -> Result<(), Failure> {
        self.steps.push("keep");
        Ok(())
    }
}

async fn run(site: &Site, plan: Plan, basis: Basis, repeatable: bool, needs: fn(u8) -> u8) -> String {
    let mut statement = Scripted { basis, needs, repeatable, steps: Vec::new() };
    let outcome = session(site).run(&mut statement, plan).await;
    statement.steps.extend(outcome.err().and_then(|failure| failure.cause()));
    statement.steps.join(" ")
}

#[test]
fn a_result_stands_only_if_no_other_region_could_have_changed_it() {
    on_three_regions(async |[eu, us, _]| {
        let (unknown, foreseen) = (Plan::default, Plan { keys: vec![(Basis::Row, row(60))], ..Plan::default() });
        assert_eq!(run(eu, unknown(), Basis::Row, true, |_| 10).await, "attempt keep");
        assert_eq!(run(us, unknown(), Basis::Row, true, |_| 20).await, "attempt undo attempt keep");
        assert_eq!(run(us, unknown(), Basis::Claim, true, |_| 30).await, "attempt keep");
        assert_eq!(run(us, unknown(), Basis::Row, false, |_| 40).await, "attempt keep");
        assert_eq!(run(us, unknown(), Basis::Check, false, |_| 50).await, "attempt conflict");
        assert_eq!(run(us, foreseen, Basis::Row, true, |_| 60).await, "attempt keep");
    });
}

#[test]
fn a_statement_whose_keys_keep_changing_takes_their_whole_space() {
    on_three_regions(async |[_, us, _]| {
        let steps = run(us, Plan::default(), Basis::Row, true, |attempt| 100 - attempt).await;
        assert_eq!(steps, "attempt undo attempt undo attempt undo attempt keep");
    });
}
