//! What happens between sidecars outside the state machine: an operator's changes of members, beacons, and copies.

use consensus::Region;
use consensus::proto::Roster;
use rand::Rng;

use crate::World;
use crate::site::Site;

pub struct Operator {
    /// The newest that is agreed.
    pub roster: Roster,
    /// The change that is under way, and the region that it is about.
    change: Option<(Roster, Region)>,
}

impl Operator {
    pub fn new(roster: Roster) -> Self {
        Self { roster, change: None }
    }

    pub fn is_idle(&self) -> bool {
        self.change.is_none()
    }

    /// Removes this region if it has a seat, and else adds one.
    pub fn plan(&mut self, region: Region) {
        let (roster, seated) = (&self.roster, self.roster.seated());
        self.change = match seated.has(region) {
            true => (seated.count() > 1).then(|| (roster.without(region), region)),
            false => roster.with(&format!("new {}", roster.version), "").map(|next| {
                let taken = next.seated().iter().find(|region| !seated.has(*region)).unwrap();
                (next, taken)
            }),
        };
    }
}

pub fn tend(world: &mut World, sites: &mut [Site]) {
    world.recorded = sites.iter().map(Site::recorded).collect();
    let [one, other] = [0; 2].map(|_| world.dice.random_range(0..sites.len()));
    if !world.cut.contains(&(one, other))
        && sites[one].is_present
        && sites[one].roster.version > sites[other].roster.version
    {
        sites[other].roster = sites[one].roster.clone();
    }
    let snapshots: Vec<_> = if sites.iter().any(|site| site.needs_copy) {
        sites.iter().filter_map(Site::snapshot).collect()
    } else {
        Vec::new()
    };
    for (site, copy) in sites.iter_mut().filter(|site| site.needs_copy).zip(snapshots.iter().cycle().skip(one)) {
        site.take_copy(copy.clone(), world);
    }

    let Some((wish, region)) = world.operator.change.clone() else { return };
    if world.operator.roster != wish {
        // As `rowhome region remove` does, it keeps the last good database.
        let others_have_data = || (0..sites.len()).any(|other| other != region && sites[other].recorded().is_some());
        match sites.iter().find(|site| site.is_present && site.roster.version == wish.version) {
            Some(agreed) => assert_eq!(agreed.roster, wish, "invariant: a roster was agreed that nobody wished"),
            None if others_have_data() || wish.seated().has(region) => return sites[one].wish(wish, world.now),
            None => return,
        }
        if wish.seated().has(region) {
            sites[region].join(wish.clone(), world);
        }
        world.operator.roster = wish;
        world.oracle.tally.rosters += 1;
    } else {
        let is_done = |member: Region| {
            let is_settled = sites[member]
                .running(world.now)
                .is_some_and(|(_, core)| core.node().is_settled() && *core.node().roster() == wish);
            is_settled && sites[member].remembers() && !sites[member].needs_copy
        };
        if wish.seated().iter().all(is_done) {
            world.operator.change = None;
            if !wish.seated().has(region) {
                sites[region].leave();
            }
        }
    }
}
