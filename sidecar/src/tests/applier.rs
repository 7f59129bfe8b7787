//! How entries are put into the database's transactions, and what happens when one will not go in.

use testbed::wait_until;

use super::{Site, applied, on_three_regions, write};

/// Makes these entries one batch, behind one that is called `first`.
async fn gather(origin: &Site, site: &Site, changes: &[&str]) {
    site.database.hold(true);
    write(origin, "first").await;
    wait_until("it waits", async || Ok(site.database.has_waiting_write().then_some(()))).await.unwrap();
    for change in changes {
        write(origin, change).await;
    }
    let last = origin.region.look(|core, _| core.node().committed(0));
    site.region.until(|core| core.node().committed(0) >= last).await;
    site.database.hold(false);
}

#[test]
fn entries_that_have_gathered_share_a_transaction_and_only_one_that_collides_takes_two_passes() {
    on_three_regions(async |[eu, us, _]| {
        gather(eu, us, &["a", "swap", "b"]).await;
        assert_eq!(applied(us).await, ["first", "a swap(in two passes) b"]);
    });
}

#[test]
fn an_entry_that_cannot_be_written_stops_its_region_until_that_is_mended() {
    on_three_regions(async |[eu, us, ap]| {
        ap.database.mend();
        gather(eu, us, &["a", "odd", "b"]).await;
        let alarm = wait_until("an alarm", async || Ok(us.region.health.alarm())).await.unwrap();
        let obstacle = us.region.health.obstacle().unwrap();
        assert!(alarm.ends_with(&format!("cannot apply the entry eu:{}: a row is odd", obstacle.index)), "{alarm}");
        assert_eq!(us.region.entry(0, obstacle.index).await.unwrap().changes, "odd");
        assert_eq!(us.database.transactions(), ["first"]);
        us.database.mend();
        wait_until("it is over", async || Ok(us.region.health.alarm().is_none().then_some(()))).await.unwrap();
        assert_eq!(us.database.transactions(), ["first", "a odd b"]);
    });
}
