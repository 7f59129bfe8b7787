//! The order in which a statement is let in, on which fresh reads rest. It is the same for every engine.

use colorstore::{Need, Patience, Sight};

use super::{Activity, Failure, Transaction};
use crate::engine::serial_key;

/// A statement that the server has yet to see.
#[allow(async_fn_in_trait, reason = "each session is compiled for one engine, whose futures are known to be Send")]
pub trait Admission {
    fn transaction(&mut self) -> &mut Transaction;

    /// Its region's shares of the tables that it uses, by the schema as it is now. `None` if it reads nothing that
    /// could be stale.
    async fn shares(&mut self) -> Result<Option<Vec<Need>>, Failure>;

    /// What it can see.
    fn sight(&mut self) -> Sight;

    /// Waits for whatever the engine itself keeps closed. Tells whether the last two answers are still right.
    async fn still_holds(&mut self, sight: &Sight) -> Result<bool, Failure>;
}

/// Returns when the server may see the statement.
///
/// 1. The shares come first. A schema change elsewhere may have them, and then they come back only behind its entry.
/// 2. Freshness comes after that wait, so that it covers all that was acknowledged meanwhile.
/// 3. A schema change may have come in meanwhile. Then the statement may see other tables than it waited for, as a view
///    does that was replaced, and it begins again.
pub async fn admit(statement: &mut impl Admission) -> Result<(), Failure> {
    loop {
        let mut sight = Sight::SCHEMA;
        if let Some(shares) = statement.shares().await? {
            statement.transaction().share_tables(shares).await?;
            sight = statement.sight();
            statement.transaction().refresh(&sight).await?;
        }
        if statement.still_holds(&sight).await? {
            return Ok(());
        }
    }
}

impl Transaction {
    /// The shares keep schema changes elsewhere waiting, as a lock would on one server.
    async fn share_tables(&mut self, needs: Vec<Need>) -> Result<(), Failure> {
        if self.preferences.local_reads || !self.region.leads_own_color() {
            return Ok(());
        }
        self.pin(needs, Patience::Wait, Activity::Waiting).await.map(drop)
    }

    /// Makes this the region where SERIALIZABLE transactions run. It comes before the snapshot, which must have all that
    /// the last such region committed, whatever the client prefers.
    pub async fn become_serializable(&mut self) -> Result<(), Failure> {
        self.rely_on_pins()?;
        self.pin(vec![serial_key()], Patience::Wait, Activity::Waiting).await?;
        self.refresh_fully(&Sight::All).await
    }
}
