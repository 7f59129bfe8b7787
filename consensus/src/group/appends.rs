//! Joins the appends that proposals of one flush have made, so that a peer takes and answers them once.
//! The library's own joining has no limit, and would put all that a lagging peer lacks into one message.

use raft::eraftpb::{Message, MessageType};

use super::APPEND_BYTES_MAX;

fn bytes(message: &Message) -> u64 {
    // With some room for each entry's header.
    message.entries.iter().map(|entry| entry.data.len() as u64 + 32).sum()
}

fn continues(earlier: &Message, later: &Message) -> bool {
    [earlier, later].iter().all(|message| message.msg_type == MessageType::MsgAppend)
        && earlier.term == later.term
        && earlier.entries.last().is_some_and(|last| (last.index, last.term) == (later.index, later.log_term))
}

pub(super) fn joined(messages: Vec<Message>) -> Vec<Message> {
    let mut all: Vec<(Message, u64)> = Vec::with_capacity(messages.len());
    for mut message in messages {
        let more = bytes(&message);
        match all.iter_mut().rfind(|(earlier, _)| earlier.to == message.to) {
            Some((earlier, size)) if continues(earlier, &message) && *size + more <= APPEND_BYTES_MAX => {
                message.take_entries().into_iter().for_each(|entry| earlier.entries.push(entry));
                (earlier.commit, *size) = (message.commit, *size + more);
            }
            _ => all.push((message, more)),
        }
    }
    all.into_iter().map(|(message, _)| message).collect()
}

#[cfg(test)]
mod tests {
    use raft::eraftpb::Entry;

    use super::*;

    #[test]
    fn only_appends_that_follow_each_other_are_joined_and_only_up_to_the_limit() {
        let append = |to, index: u64, size| {
            let entry = Entry { term: 1, index, data: vec![0; size].into(), ..Default::default() };
            let (msg_type, entries) = (MessageType::MsgAppend, vec![entry].into());
            Message { msg_type, to, term: 1, log_term: 1, index: index - 1, entries, ..Default::default() }
        };
        let sent = [(1, 5, 9), (2, 5, 9), (1, 6, 9), (2, 7, 9), (1, 7, APPEND_BYTES_MAX as usize), (1, 8, 9)];
        let found = joined(sent.map(|(to, index, size)| append(to, index, size)).into());
        let shape = Vec::from_iter(found.iter().map(|message| (message.to, message.index, message.entries.len())));
        assert_eq!(shape, [(1, 4, 2), (2, 4, 1), (2, 6, 1), (1, 6, 1), (1, 7, 1)]);
    }
}
