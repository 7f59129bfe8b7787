//! Between the Raft library's messages and ours, so that its decoder never meets bytes from the network.

use raft::eraftpb::{self, MessageType};

use crate::{Region, proto};

/// The kinds that peers may send. The others are local to a node, or belong to features that are not used.
const KINDS: [MessageType; 9] = [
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

pub fn entry_out(entry: &eraftpb::Entry) -> proto::Entry {
    proto::Entry { term: entry.term, index: entry.index, data: entry.data.clone() }
}

pub fn entry_in(entry: proto::Entry) -> eraftpb::Entry {
    eraftpb::Entry { term: entry.term, index: entry.index, data: entry.data, ..Default::default() }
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
        context: message.context,
    }
}

/// Gives nothing for a message that the library would panic on. `last_index` is that of the receiver's log.
pub fn message_in(message: proto::Raft, from: Region, to: Region, last_index: u64) -> Option<eraftpb::Message> {
    let kind = KINDS.into_iter().find(|kind| *kind as i32 == message.kind)?;
    let mut entries = message.entries.iter().zip(1..);
    let in_order = entries.all(|(entry, offset)| message.index.checked_add(offset) == Some(entry.index));
    let past_the_log = kind == MessageType::MsgHeartbeat && message.commit > last_index;
    (message.term != 0 && in_order && !past_the_log).then(|| eraftpb::Message {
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
