//! Who is in the cluster, and how each is.

use consensus::COLORS;

use crate::region::Region;

/// It travels in answers on the peer port, so its field numbers are a released format.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Member {
    #[prost(string, tag = 1)]
    pub name: String,
    #[prost(string, tag = 2)]
    pub address: String,
    #[prost(string, tag = 3)]
    pub state: String,
    #[prost(bool, tag = 4)]
    pub is_witness: bool,
    #[prost(bool, tag = 5)]
    pub is_ready: bool,
    #[prost(bool, tag = 6)]
    pub is_heard: bool,
}

pub fn members(region: &Region, shows_rows: bool) -> Vec<Member> {
    let roster = region.look(|core, _| core.node().roster().clone());
    let member = |number: usize| {
        let votes = region.look(|core, _| (0..COLORS).all(|color| core.node().voters(color).has(number)));
        let (is_witness, is_heard, trouble) = match region.mesh.news(number) {
            _ if number == region.number => (region.is_witness, true, region.unreadiness(shows_rows)),
            Some((beacon, true)) => {
                (beacon.is_witness, true, (!beacon.is_ready).then(|| "not ready; its own status says why".into()))
            }
            news => (news.is_some_and(|(beacon, _)| beacon.is_witness), false, Some("not heard".into())),
        };
        let trouble = trouble.or_else(|| (!votes).then(|| "joining".into()));
        let (name, address, is_ready) = (roster.name(number).into(), region.mesh.address(number), trouble.is_none());
        Member { name, address, state: trouble.unwrap_or("ready".into()), is_witness, is_ready, is_heard }
    };
    roster.seated().iter().map(member).collect()
}
