//! Between the Raft library's messages and ours, so that its decoder never meets bytes from the network.

use prost::Message as _;
use raft::eraftpb::{self, EntryType, MessageType};

use crate::{Region, Regions, proto};

/// The kinds that peers may send. The others are local to a node, or belong to features that are not used.
const KINDS: [MessageType; 10] = [
    MessageType::MsgSnapshot,
    MessageType::MsgAppend,
    MessageType::MsgAppendResponse,
    MessageType::MsgHeartbeat,
    MessageType::MsgHeartbeatResponse,
    MessageType::MsgRequestPreVote,
    MessageType::MsgRequestPreVoteResponse,
    MessageType::MsgRequestVote,
    MessageType::MsgRequestVoteResponse,
    MessageType::MsgTimeoutNow,
];

/// Raft keeps id 0 for "nobody".
pub fn raft_id(region: Region) -> u64 {
    region as u64 + 1
}

pub fn region_of(id: u64) -> Option<Region> {
    (id as usize).checked_sub(1)
}

/// The members that an entry changes its group to. They ride in a field that the library leaves alone.
pub fn members_of(entry: &eraftpb::Entry) -> Option<proto::Members> {
    (entry.entry_type != EntryType::EntryNormal)
        .then(|| proto::Members::decode(entry.context.clone()).unwrap_or_default())
}

pub fn entry_out(entry: &eraftpb::Entry) -> proto::Entry {
    proto::Entry { term: entry.term, index: entry.index, data: entry.data.clone(), members: members_of(entry) }
}

pub fn entry_in(proto::Entry { term, index, data, members }: proto::Entry) -> eraftpb::Entry {
    let entry_type = if members.is_some() { EntryType::EntryConfChange } else { EntryType::EntryNormal };
    let context = members.map(|members| members.encode_to_vec().into()).unwrap_or_default();
    eraftpb::Entry { term, index, data, entry_type, context, ..Default::default() }
}

pub fn members_in(members: &proto::Members) -> eraftpb::ConfState {
    let ids = |bits| Regions::from_bits(bits).iter().map(raft_id).collect();
    eraftpb::ConfState {
        voters: ids(members.voters),
        learners: ids(members.learners & !members.voters),
        ..Default::default()
    }
}

pub fn cut_out(snapshot: &eraftpb::Snapshot) -> proto::Cut {
    proto::Cut::decode(snapshot.data.clone()).unwrap_or_default()
}

pub fn cut_in(cut: proto::Cut) -> eraftpb::Snapshot {
    let (proto::Cut { index, term, .. }, conf_state) = (&cut, cut.members.as_ref().map(members_in).into());
    let metadata = eraftpb::SnapshotMetadata { index: *index, term: *term, conf_state, ..Default::default() };
    eraftpb::Snapshot { data: cut.encode_to_vec().into(), metadata: Some(metadata).into(), ..Default::default() }
}

pub fn message_out(message: eraftpb::Message) -> proto::Raft {
    proto::Raft {
        kind: message.msg_type as i32,
        term: message.term,
        log_term: message.log_term,
        index: message.index,
        entries: message.entries.iter().map(entry_out).collect(),
        commit: message.commit,
        commit_term: message.commit_term,
        reject: message.reject,
        reject_hint: message.reject_hint,
        cut: message.snapshot.as_ref().map(cut_out),
        context: message.context,
    }
}

/// Gives nothing for a message that the library would panic on. `last_index` is that of the receiver's log.
pub fn message_in(message: proto::Raft, from: Region, to: Region, last_index: u64) -> Option<eraftpb::Message> {
    let kind = KINDS.into_iter().find(|kind| *kind as i32 == message.kind)?;
    let mut entries = message.entries.iter().zip(1..);
    let in_order = entries.all(|(entry, offset)| message.index.checked_add(offset) == Some(entry.index));
    let past_the_log = kind == MessageType::MsgHeartbeat && message.commit > last_index;
    let has_voters = |members: &proto::Members| Regions::from_bits(members.voters).count() > 0;
    let is_whole = message.entries.iter().filter_map(|entry| entry.members.as_ref()).all(has_voters)
        && (kind != MessageType::MsgSnapshot
            || message.cut.as_ref().is_some_and(|cut| cut.members.as_ref().is_some_and(has_voters)));
    (message.term != 0 && in_order && is_whole && !past_the_log).then(|| eraftpb::Message {
        snapshot: message.cut.map(cut_in).into(),
        msg_type: kind,
        from: raft_id(from),
        to: raft_id(to),
        term: message.term,
        log_term: message.log_term,
        index: message.index,
        entries: message.entries.into_iter().map(entry_in).collect(),
        commit: message.commit,
        commit_term: message.commit_term,
        reject: message.reject,
        reject_hint: message.reject_hint,
        context: message.context,
        ..Default::default()
    })
}
