//! Takes a group's members toward the roster, one at a time: a newcomer learns first, and votes once it has caught up.

use prost::Message as _;
use raft::StateRole;
use raft::eraftpb::{ConfChange, ConfChangeType};

use super::Group;
use crate::convert::raft_id;
use crate::lease::VOTERS_SETTLE;
use crate::proto::message::Body;
use crate::proto::{Members, Roster};
use crate::{COLORS, Regions, Time};

impl Group {
    fn members(&self) -> Option<&Members> {
        self.log().state.members.as_ref()
    }

    pub fn voters(&self) -> Regions {
        Regions::from_bits(self.members().map_or(0, |members| members.voters))
    }

    pub fn learners(&self) -> Regions {
        Regions::from_bits(self.members().map_or(0, |members| members.learners & !members.voters))
    }

    pub fn roster(&self) -> Option<&Roster> {
        self.members()?.roster.as_ref()
    }

    /// Whether this leader and any one voter are a majority, and will be until an entry that is not yet logged.
    pub(super) fn commits_early(&self) -> bool {
        self.voters().count() <= 3 && !self.raft.raft.has_pending_conf()
    }

    pub(super) fn choose_commit_path(&mut self) {
        self.raft.skip_bcast_commit(self.voters().count() <= 3 && self.learners().count() == 0);
    }

    /// Raft has these members already.
    pub(super) fn adopt(&mut self, members: Members, now: Time) {
        let before = self.voters();
        self.raft.mut_store().state.members = Some(members);
        let voters = self.voters();
        if voters != before {
            self.settled_at = now + VOTERS_SETTLE;
        }
        // A new leader may commit its own removal, which the last one proposed. The library would let it go on.
        if !voters.has(self.settings.region) && self.raft.raft.state != StateRole::Follower {
            self.raft.raft.become_follower(self.term(), raft::INVALID_ID);
            self.follow_role(now);
        }
        if let Some(leadership) = &mut self.leadership {
            leadership.voters = voters;
            // One that has just left may hold a lease from the last leader, and will confirm no term.
            if before.iter().any(|region| !voters.has(region)) {
                leadership.settled_at = self.settled_at;
            }
        }
        self.choose_commit_path();
        self.is_unsaved = true;
    }

    /// The entry that names these members is committed.
    pub(super) fn change_members(&mut self, members: Members, now: Time) {
        let role = |voters: Regions, learners: Regions, region| match () {
            () if voters.has(region) => ConfChangeType::AddNode,
            () if learners.has(region) => ConfChangeType::AddLearnerNode,
            () => ConfChangeType::RemoveNode,
        };
        for region in 0..COLORS {
            let change_type = role(Regions::from_bits(members.voters), Regions::from_bits(members.learners), region);
            if change_type != role(self.voters(), self.learners(), region) {
                let _ = self.raft.apply_conf_change(&ConfChange {
                    change_type,
                    node_id: raft_id(region),
                    ..Default::default()
                });
            }
        }
        self.adopt(members, now);
    }

    /// Only a leader that knows the newest members may change them.
    fn may_change(&self, roster: &Roster, now: Time) -> bool {
        self.leads(now)
            && !self.raft.raft.has_pending_conf()
            && self.roster().is_none_or(|own| own.version <= roster.version)
    }

    fn propose_members(&mut self, voters: Regions, learners: Regions, roster: Roster) {
        let members = Members { voters: voters.bits(), learners: learners.bits(), roster: Some(roster) };
        let _ = self.raft.propose_conf_change(members.encode_to_vec(), ConfChange::default());
    }

    /// The log of color 0 orders the rosters.
    pub fn wish(&mut self, current: &Roster, wish: Roster, now: Time) {
        match self
            .leader()
            .filter(|_| self.color == 0 && wish.version == current.version + 1 && wish.seated().count() > 0)
        {
            Some(leader) if leader != self.settings.region => self.outbox.push((leader, Body::Roster(wish))),
            Some(_) if self.may_change(current, now) => self.propose_members(self.voters(), self.learners(), wish),
            _ => {}
        }
    }

    pub fn follow_roster(&mut self, roster: &Roster, now: Time) {
        let (voters, learners, seated) = (self.voters(), self.learners(), roster.seated());
        self.recall_from(seated);
        if voters == seated && learners.count() == 0 || !self.may_change(roster, now) {
            return;
        }
        // Leases rest on majorities of the voters. One change keeps those overlapping, and two might not.
        let is_settled = now >= self.settled_at;
        let has_caught_up = |region: &usize| {
            let recently = self.raft.raft.prs().get(raft_id(*region)).is_some_and(|progress| progress.recent_active);
            let keeps_lease = self.leadership.as_ref().is_some_and(|it| it.would_keep_lease(voters.with(*region), now));
            recently && keeps_lease && self.matched(*region) >= self.committed.saturating_sub(CAUGHT_UP_ENTRIES).max(1)
        };
        // A leader that is to leave hands the lead on first.
        let leaving = self.peers().find(|region| !seated.has(*region) && (is_settled || learners.has(*region)));
        let (voters, learners) = if let Some(region) = leaving {
            (voters.without(region), learners.without(region))
        } else if let Some(region) = seated.iter().find(|region| !voters.union(learners).has(*region)) {
            (voters, learners.with(region))
        } else if let Some(region) = learners.iter().filter(|_| is_settled).find(has_caught_up) {
            (voters.with(region), learners.without(region))
        } else {
            return;
        };
        self.propose_members(voters, learners, roster.clone());
    }
}

/// A learner this close behind would hold up no commit for long.
const CAUGHT_UP_ENTRIES: u64 = 1000;
