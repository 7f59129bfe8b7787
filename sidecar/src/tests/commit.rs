//! Each way in which the driver of a commit can end.

use testbed::wait_until;

use super::{Ending, applied, on_three_regions, row, write};
use crate::engine::Basis;

#[test]
fn only_a_transaction_that_is_confirmed_reaches_the_log() {
    on_three_regions(async |[eu, us, _]| {
        let (large, elsewhere) = ("x".repeat(2 << 20), vec![(Basis::Check, row(1))]);
        for (site, ending, right) in [
            (eu, Ending::of(&[""]), "seal part commit => ok"),
            (eu, Ending { fails_at: "part", ..Ending::of(&["lost"]) }, "seal part => deadlock"),
            (eu, Ending { fails_at: "confirm", ..Ending::of(&["a", "b"]) }, "seal part part confirm => deadlock"),
            (eu, Ending::of(&["c", &large]), "seal part part => too_large"),
            (us, Ending { keys: elsewhere, ..Ending::of(&["unchecked"]) }, "seal part => conflict"),
            (eu, Ending::of(&["first", "second"]), "seal part part confirm commit => ok"),
        ] {
            assert_eq!(ending.run(site).await, right);
        }
        assert_eq!(applied(us).await, ["first second"]);
        // Its own connection has written them there.
        assert!(applied(eu).await.is_empty());
    });
}

#[test]
fn the_applier_writes_what_is_logged_and_fails_in_its_own_connection() {
    on_three_regions(async |[eu, us, _]| {
        let ending = Ending { fails_at: "commit", ..Ending::of(&["logged"]) };
        assert_eq!(ending.run(eu).await, "seal part confirm commit => disconnected");
        wait_until("its origin has it", async || Ok(eu.database.transactions().pop())).await.unwrap();
        write(us, "later").await;
        assert_eq!(applied(eu).await.join(" "), "logged later");
    });
}
