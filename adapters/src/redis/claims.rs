//! Decides in one region which messages have been idle long enough to be claimed. Each server times that by its own
//! clock, from when it applied their delivery.

use bytes::Bytes;

use super::connect::Fault;
use super::resp::{self, Protocol};
use super::{Command, Redis, Step};

/// `XAUTOCLAIM` gives a cursor to go on from.
const CLAIMS_MAX: usize = 1000;
const LOOKS_PER_CLAIM: usize = 10;
/// No message has this id.
const NONE: Bytes = Bytes::from_static(b"0-0");

/// An `XCLAIM` that asks for no idle time.
pub struct Claim {
    pub words: Vec<Bytes>,
    /// What `XAUTOCLAIM` gives beside the messages: its cursor, and the ids of those that were deleted.
    around: Option<(Bytes, Bytes)>,
}

impl Claim {
    pub fn reply(&self, claimed: Bytes) -> Bytes {
        match self.around.clone().filter(|_| !resp::is_error(&claimed)) {
            Some((cursor, deleted)) => resp::array(&[cursor, claimed, deleted]),
            None => claimed,
        }
    }
}

/// The ids and idle times in an answer to `XPENDING`.
fn pending(reply: &Bytes) -> Vec<(Bytes, i64)> {
    let read = |item: Bytes| {
        let fields = resp::items(&item);
        Some((resp::text(fields.first()?)?, resp::integer(fields.get(2)?)?))
    };
    resp::items(reply).into_iter().filter_map(read).collect()
}

impl Redis {
    /// No write to its stream may be under way. Gives the command's error if it has one.
    pub async fn decide_claim(
        &self,
        database: u32,
        command: &Command,
        now: u64,
    ) -> Result<Result<Claim, Bytes>, Fault> {
        let ([_, key, group, consumer, _, rest @ ..], Some(idle_min)) = (&command.words[..], command.number(4)) else {
            return Ok(Err(resp::error("ERR syntax error")));
        };
        let look = async |steps| self.shared.read(steps, now, Protocol::Two).await;
        let claim = |ids: Vec<Bytes>, options: &[Bytes], around| {
            let head = ["xclaim".into(), key.clone(), group.clone(), consumer.clone(), "0".into(), NONE];
            Ok(Ok(Claim { words: [&head, &ids[..], options].concat(), around }))
        };
        if command.name() == "xclaim" {
            let is_id = |word: &&Bytes| {
                word.split(|byte| *byte == b'-').all(|part| part.first().is_some_and(u8::is_ascii_digit))
            };
            let (ids, options) = rest.split_at(rest.iter().take_while(is_id).count());
            let ask = |id: &Bytes| {
                let id = [&id[..], if id.contains(&b'-') { &b""[..] } else { b"-0" }].concat();
                Step::look(database, &[b"xpending", key, group, &id, &id, b"1"])
            };
            let is_busy = |reply: &Bytes| pending(reply).iter().any(|(_, idle)| *idle < idle_min);
            let found = ids.iter().zip(look(ids.iter().map(ask).collect()).await?);
            let mut seen = std::collections::HashSet::new();
            let free = found.filter(|(id, reply)| !is_busy(reply) && seen.insert(*id)).map(|(id, _)| id.clone());
            return claim(free.collect(), options, None);
        }

        let rehearsed = self.rehearse(command).await?;
        let Some(start) = rest.first().filter(|_| rehearsed.starts_with(b"-NOGROUP")) else {
            return Ok(Err(rehearsed));
        };
        let count =
            (6..command.words.len()).rfind(|at| command.says(*at, "count")).and_then(|at| command.number(at + 1));
        let count = count.map_or(100, |count| count as usize).min(CLAIMS_MAX);
        let most = (count * LOOKS_PER_CLAIM + 1).to_string();
        let found = look(vec![Step::look(database, &[b"xpending", key, group, start, b"+", most.as_bytes()])]).await?;
        let mut found = found.iter().flat_map(pending);
        let idle = found.by_ref().take(count * LOOKS_PER_CLAIM).filter(|(_, idle)| *idle >= idle_min);
        let ids: Vec<_> = idle.take(count).map(|(id, _)| id).collect();
        let cursor = resp::bulk(&found.next().map_or(NONE, |(id, _)| id));
        let messages = look(ids.iter().map(|id| Step::look(database, &[b"xrange", key, id, id])).collect()).await?;
        let deleted = ids.iter().zip(messages).filter(|(_, found)| resp::items(found).is_empty());
        let deleted = resp::array(&Vec::from_iter(deleted.map(|(id, _)| resp::bulk(id))));
        let just_ids = (6..command.words.len()).filter(|at| command.says(*at, "justid"));
        claim(ids, &Vec::from_iter(just_ids.map(|at| command.words[at].clone())), Some((cursor, deleted)))
    }
}
