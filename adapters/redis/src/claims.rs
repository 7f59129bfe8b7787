//! Decides in one region which messages have been idle long enough to be claimed. Each server times that by its own
//! clock, from when it applied their delivery.

use std::collections::HashSet;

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
        // A claim drops those, however long they have been idle.
        let deleted_among = async |ids: Vec<Bytes>| {
            let messages = look(ids.iter().map(|id| Step::look(database, &[b"xrange", key, id, id])).collect()).await?;
            let gone = ids.into_iter().zip(messages).filter(|(_, found)| resp::items(found).is_empty());
            Ok::<HashSet<_>, Fault>(gone.map(|(id, _)| id).collect())
        };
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
            let found = Vec::from_iter(look(ids.iter().map(ask).collect()).await?.iter().map(pending));
            let asked = Vec::from_iter(found.iter().flatten().map(|(id, _)| id.clone()));
            let (gone, mut seen) = (deleted_among(asked).await?, HashSet::new());
            let is_busy =
                |found: &[(Bytes, i64)]| found.iter().any(|(id, idle)| *idle < idle_min && !gone.contains(id));
            let free = ids
                .iter()
                .zip(&found)
                .filter(|(id, found)| !is_busy(found) && seen.insert(*id))
                .map(|(id, _)| id.clone());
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
        let found = Vec::from_iter(found.iter().flat_map(pending));
        let gone = deleted_among(found.iter().map(|(id, _)| id.clone()).collect()).await?;
        let mut found = found.into_iter();
        let due =
            found.by_ref().take(count * LOOKS_PER_CLAIM).filter(|(id, idle)| *idle >= idle_min || gone.contains(id));
        let ids: Vec<_> = due.take(count).map(|(id, _)| id).collect();
        let cursor = resp::bulk(&found.next().map_or(NONE, |(id, _)| id));
        let deleted = resp::array(&Vec::from_iter(ids.iter().filter(|id| gone.contains(*id)).map(|id| resp::bulk(id))));
        let just_ids = (6..command.words.len()).filter(|at| command.says(*at, "justid"));
        claim(ids, &Vec::from_iter(just_ids.map(|at| command.words[at].clone())), Some((cursor, deleted)))
    }
}
