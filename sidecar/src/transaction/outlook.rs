//! The keys of statements that a client has sent ahead, in one string or a pipeline. They come along with the
//! transaction's next request, as wishes. Those are never waited for or pinned, so no result and no wait depends on them.

use colorstore::Need;
use colorstore::placement::WISHES_MAX;

use super::Transaction;
use super::statement::to_claim;
use crate::engine::{Plan, Purpose};

/// How many statements are read ahead at a time.
const STATEMENTS_MAX: usize = 256;

#[derive(Default)]
pub(super) struct Outlook {
    needs: Vec<Need>,
    /// The client's present message has been read ahead.
    is_known: bool,
}

impl Outlook {
    pub fn take(&mut self) -> Vec<Need> {
        std::mem::take(&mut self.needs)
    }
}

impl Transaction {
    /// Comes before a statement runs. `later` gives the plans of those that follow it in this transaction, and is read
    /// only if the statement may have to ask for keys.
    pub fn look_ahead(&mut self, plan: &Plan, later: impl Iterator<Item = Plan>) {
        let lacks_keys = || !self.region.has_all(plan.keys.iter().map(|(_, need)| need));
        // Ventures carry no wishes, and travel side by side anyway.
        if self.may_venture(plan) || (plan.exact || self.outlook.is_known) && !lacks_keys() {
            return;
        }
        let claims = |plan: Plan| to_claim(plan.keys, plan.new_uuids.filter(|it| self.region.trusts(it)).as_slice());
        // Others would miss a whole table, or its schema, long before its statement has its turn.
        let needs = later.take(STATEMENTS_MAX).flat_map(claims).map(|(_, need)| need).filter(Purpose::is_narrow);
        let needs = needs.filter(|need| !self.region.has_all([need].into_iter())).take(WISHES_MAX).collect();
        self.outlook = Outlook { needs, is_known: true };
    }
}
