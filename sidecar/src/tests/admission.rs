//! What a statement waits for before the server may see it, and in which order.

use colorstore::{Need, Sight};
use testbed::wait_until;

use super::{Site, on_three_regions, row, session, write};
use crate::transaction::{Admission, Failure, Transaction, admit};

struct Applicant<'a> {
    site: &'a Site,
    transaction: Transaction,
    shares: Option<Vec<Need>>,
    /// How often a schema change comes while it waits.
    changes: usize,
    steps: Vec<String>,
}

impl<'a> Applicant<'a> {
    fn new(site: &'a Site, shares: Option<Vec<Need>>) -> Self {
        Self { site, transaction: session(site), shares, changes: 0, steps: Vec::new() }
    }

    async fn run(mut self) -> String {
        admit(&mut self).await.unwrap();
        self.steps.join(", ")
    }
}

impl Admission for Applicant<'_> {
    fn transaction(&mut self) -> &mut Transaction {
        &mut self.transaction
    }

    async fn shares(&mut self) -> Result<Option<Vec<Need>>, Failure> {
        self.steps.push("shares".into());
        Ok(self.shares.clone())
    }

    fn sight(&mut self) -> Sight {
        let has_pins = self.transaction.mark() != Default::default();
        self.steps.push(if has_pins { "sight with pins" } else { "sight" }.into());
        Sight::All
    }

    async fn still_holds(&mut self, _: &Sight) -> Result<bool, Failure> {
        self.steps.push(format!("sees {:?}", self.site.database.transactions()));
        let holds = self.changes == 0;
        self.changes = self.changes.saturating_sub(1);
        Ok(holds)
    }
}

#[test]
fn a_statement_takes_its_shares_and_then_waits_for_all_that_was_acknowledged() {
    on_three_regions(async |[eu, us, _]| {
        us.database.hold(true);
        write(eu, "new").await;
        wait_until("it waits", async || Ok(us.database.has_waiting_write().then_some(()))).await.unwrap();
        assert_eq!(Applicant::new(us, None).run().await, "shares, sees []");
        let mut local = Applicant::new(us, Some(vec![row(1)]));
        local.transaction.preferences.local_reads = true;
        assert_eq!(local.run().await, "shares, sight, sees []");

        let (fresh, ()) =
            tokio::join!(biased; Applicant::new(us, Some(Vec::new())).run(), async { us.database.hold(false) });
        assert_eq!(fresh, r#"shares, sight, sees ["new"]"#);
        let once = r#"shares, sight with pins, sees ["new"]"#;
        assert_eq!(
            Applicant { changes: 1, ..Applicant::new(us, Some(vec![row(1)])) }.run().await,
            [once; 2].join(", ")
        );
    });
}
