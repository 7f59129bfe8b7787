//! Changes of members that seeds reach too rarely.

use consensus::COLORS;
use rowhome_simulator::Steady;

/// A leader proposes to remove a region and is cut off. If only that region has the entry, it is elected, and then
/// commits its own removal.
#[test]
fn a_region_that_is_removed_leads_no_longer() {
    let mut reached = 0;
    // A leader that dozes may take 200 ms to act on the wish.
    for (removed, cut_after_ms) in [1, 2].into_iter().flat_map(|it| (0..300).step_by(5).map(move |ms| (it, ms))) {
        let (mut steady, cut) = (Steady::start(), 3 - removed);
        let (wish, now) = (steady.cores[0].node().roster().without(removed), steady.now());
        steady.cores[0].wish(wish, now);
        steady.wait(cut_after_ms);
        steady.cut_off = [0].into();
        steady.wait(20);
        steady.cut_off = [cut].into();
        let mut has_led = false;
        for _ in 0..600 {
            steady.wait(10);
            let node = steady.cores[removed].node();
            for color in (0..COLORS).filter(|color| node.leader(*color) == Some(removed)) {
                assert!(node.voters(color).has(removed), "{removed} leads {color}, cut after {cut_after_ms} ms");
                has_led |= color == cut;
            }
        }
        reached += usize::from(has_led && !steady.cores[removed].node().voters(cut).has(removed));
    }
    assert!(reached > 0, "no removed region was elected");
}
