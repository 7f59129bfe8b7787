//! How a member whose log was lost, or replaced by an older copy, comes back without voting against its own past.
//!
//! It stays silent until every other region has said how far it is. Each term that it ever voted in is known to one
//! of them, and each entry that it ever vouched for and that counts is in one of their logs, unless a majority has
//! forgotten. From then on it follows. It votes only in later terms, and only for logs as new as the newest of theirs,
//! and does not stand until its own is.

use std::collections::BTreeMap;

use raft::eraftpb;

use super::Group;
use crate::convert::raft_id;
use crate::proto::message::Body;
use crate::{Region, Regions, proto};

#[derive(Default)]
pub struct Recall {
    seated: Regions,
    answers: BTreeMap<Region, proto::Recalled>,
    /// The term and the index that the newest of their logs ended with.
    floor: Option<(u64, u64)>,
}

impl Recall {
    pub fn is_asking(&self) -> bool {
        self.floor.is_none()
    }
}

impl Group {
    pub fn is_forgetful(&self) -> bool {
        self.recall.is_some()
    }

    fn log_end(&self) -> (u64, u64) {
        (self.raft.raft.raft_log.last_term(), self.last_index())
    }

    pub(super) fn recall_from(&mut self, seated: Regions) {
        self.recall.iter_mut().for_each(|recall| recall.seated = seated);
    }

    pub(super) fn ask_to_recall(&mut self) {
        let Some(recall) = self.recall.as_ref().filter(|recall| recall.is_asking()) else { return };
        let question = Body::Recall(proto::Recall { boot: self.settings.seed });
        self.outbox.extend(recall.seated.without(self.settings.region).iter().map(|region| (region, question.clone())));
    }

    pub(super) fn answer_recall(&mut self, from: Region, proto::Recall { boot }: proto::Recall) {
        let (last_term, last_index) = self.log_end();
        if let Some(progress) = self.raft.raft.mut_prs().get_mut(raft_id(from)) {
            progress.matched = 0;
            progress.become_probe();
            progress.next_idx = last_index + 1;
        }
        let answer =
            proto::Recalled { boot, term: self.term(), last_term, last_index, is_forgetful: self.is_forgetful() };
        self.outbox.push((from, Body::Recalled(answer)));
    }

    pub(super) fn hear_recalled(&mut self, from: Region, answer: proto::Recalled) {
        let me = self.settings.region;
        let Some(recall) =
            self.recall.as_mut().filter(|recall| recall.is_asking() && answer.boot == self.settings.seed)
        else {
            return;
        };
        recall.answers.insert(from, answer);
        let answers: Option<Vec<_>> =
            recall.seated.without(me).iter().map(|region| recall.answers.get(&region)).collect();
        let Some(answers) =
            answers.filter(|all| 1 + all.iter().filter(|it| it.is_forgetful).count() < recall.seated.majority())
        else {
            return;
        };
        let term = answers.iter().map(|answer| answer.term).fold(self.raft.raft.term, u64::max);
        recall.floor = answers.iter().map(|answer| (answer.last_term, answer.last_index)).max();
        self.raft.raft.become_follower(term, raft::INVALID_ID);
        self.raft.raft.vote = raft_id(me);
    }

    pub(super) fn may_vote_for(&self, request: &eraftpb::Message) -> bool {
        self.recall
            .as_ref()
            .is_none_or(|recall| recall.floor.is_some_and(|floor| (request.log_term, request.index) >= floor))
    }

    /// A log that went back in time is noticed only by one who remembers it. If none ran, it may have elected a leader
    /// that lacks commits.
    pub(super) fn is_contradicted_by(&self, message: &proto::Raft) -> bool {
        let differs = |(index, term): (u64, u64)| {
            index <= self.committed && self.raft.raft.raft_log.term(index).is_ok_and(|own| own != 0 && own != term)
        };
        let cut = message.cut.iter().map(|cut| (cut.index, cut.term));
        let claims = message.entries.iter().map(|entry| (entry.index, entry.term)).chain(cut);
        [eraftpb::MessageType::MsgAppend as i32, eraftpb::MessageType::MsgSnapshot as i32].contains(&message.kind)
            && message.term >= self.term()
            && claims.chain([(message.index, message.log_term)]).any(differs)
    }

    pub(super) fn finish_recall(&mut self) {
        if self.recall.as_ref().and_then(|recall| recall.floor).is_some_and(|floor| self.log_end() >= floor) {
            (self.recall, self.is_unsaved) = (None, true);
            self.raft.mut_store().state.generation = self.settings.generation;
            self.raft.raft.election_elapsed = 0;
        }
    }
}
