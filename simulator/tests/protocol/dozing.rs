//! Regions with little to do tick and speak less, and give nothing up for it.

use rowhome_simulator::Steady;

#[test]
fn idle_regions_doze_and_keep_their_leases() {
    let mut steady = Steady::start();
    for _ in 0..10_000 {
        steady.wait(1);
        assert!(steady.cores.iter().all(|core| core.dozes(steady.now()) && core.is_ready(steady.now())));
    }
}

#[test]
fn a_dozing_region_that_is_cut_off_is_awake_before_its_lease_ends_and_is_replaced_in_time() {
    for phase in (0..200).step_by(20) {
        let mut steady = Steady::start();
        steady.wait(phase);
        steady.cut_off = [0].into();
        let mut waited = 0;
        while !steady.cores[1..].iter().any(|core| core.store().is_leading(0)) {
            let (old, now) = (&steady.cores[0], steady.now());
            assert!(waited < 700 || !old.dozes(now), "{waited} ms");
            assert!(waited < 1230 || !old.store().is_leading(0), "{waited} ms");
            assert!(waited < 1800, "nobody has taken over");
            steady.wait(10);
            waited += 10;
        }
    }
}
