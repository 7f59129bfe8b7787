//! Takes the sidecar's traces out of what the server tells clients. It does no I/O.

use bytes::Bytes;

use super::eviction::budget::{LIMIT, unshifted};
use super::resp;

/// Whether a message is a keyspace event of the side tables' database.
pub fn is_side_event(message: &Bytes, side: u32) -> bool {
    let items = resp::items(message);
    let channel = match items.first().and_then(resp::text).as_deref() {
        Some(b"message") => items.get(1),
        Some(b"pmessage") => items.get(2),
        _ => None,
    };
    channel.and_then(resp::text).is_some_and(|channel| {
        let rest = channel.strip_prefix(b"__keyspace@").or(channel.strip_prefix(b"__keyevent@"));
        rest.is_some_and(|rest| rest.starts_with(format!("{side}__:").as_bytes()))
    })
}

/// A reply to `CONFIG GET`.
pub fn settings(reply: Bytes) -> Bytes {
    let mut items = resp::items(&reply);
    let head = reply.slice(..reply.len() - items.iter().map(Bytes::len).sum::<usize>());
    for [name, value] in items.as_chunks_mut().0 {
        if resp::text(name).is_some_and(|name| name.eq_ignore_ascii_case(LIMIT.as_bytes()))
            && let Some(number) = resp::text(value).as_deref().and_then(resp::number)
        {
            *value = resp::bulk(unshifted(number as u64).to_string().as_bytes());
        }
    }
    [head, items.concat().into()].concat().into()
}

/// As the server spells a size.
fn human(bytes: u64) -> String {
    match (1..=5).rfind(|power| bytes >> (10 * power) > 0) {
        Some(power) => format!("{:.2}{}", bytes as f64 / (1u64 << (10 * power)) as f64, b" KMGTP"[power] as char),
        None => format!("{bytes}B"),
    }
}

/// A reply to `INFO`. The log has `evicted` so many keys.
pub fn info(reply: Bytes, side: u32, evicted: u64) -> Bytes {
    // RESP3 has a type of its own for it.
    let (Some(kind @ (b'$' | b'=')), Some(start)) = (reply.first(), reply.iter().position(|it| *it == b'\n')) else {
        return reply;
    };
    let Some(text) = reply[start + 1..].strip_suffix(b"\r\n") else { return reply };
    let (mut shown, mut limit, side) = (Vec::new(), None, format!("db{side}"));
    for line in text.split_inclusive(|byte| *byte == b'\n') {
        let (name, value) = str::from_utf8(line).ok().and_then(|it| it.trim_end().split_once(':')).unwrap_or_default();
        let value = match (name, value.parse::<u64>()) {
            _ if name == side => continue,
            ("maxmemory", Ok(number)) if unshifted(number) != number => {
                Some(limit.insert(unshifted(number)).to_string())
            }
            ("maxmemory_human", _) => limit.map(human),
            ("evicted_keys", Ok(number)) => Some(number.saturating_add(evicted).to_string()),
            _ => None,
        };
        match value {
            Some(value) => shown.extend(format!("{name}:{value}\r\n").bytes()),
            None => shown.extend(line),
        }
    }
    [&[*kind], &resp::bulk(&shown)[1..]].concat().into()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn array(words: &str) -> Bytes {
        resp::array(&Vec::from_iter(words.split(' ').map(|word| resp::bulk(word.as_bytes()))))
    }

    #[test]
    fn only_events_of_the_side_database_are_its() {
        for event in ["message __keyevent@1__:hset k", "pmessage * __keyspace@1__:k hset"] {
            assert!(is_side_event(&array(event), 1) && !is_side_event(&array(event), 15), "{event}");
        }
        for other in
            ["message __keyspace@15__:k set", "message c __keyspace@1__:k", "subscribe __keyspace@1__:k", "message"]
        {
            assert!(!is_side_event(&array(other), 1), "{other}");
        }
    }

    #[test]
    fn clients_see_their_own_limit_and_the_evictions_of_the_log() {
        assert_eq!(settings(array("hz 10 maxmemory 1000000000000000005")), array("hz 10 maxmemory 5"));
        let text = "txt:# Memory\r\nmaxmemory:1000000000001572864\r\nmaxmemory_human:888.18P\r\nevicted_keys:2\r\n\
            db1:keys=7\r\ndb15:keys=2\r\n";
        let right = "txt:# Memory\r\nmaxmemory:1572864\r\nmaxmemory_human:1.50M\r\nevicted_keys:42\r\ndb1:keys=7\r\n";
        let verbatim = |text: &str| Bytes::from(format!("={}\r\n{text}\r\n", text.len()));
        assert_eq!(info(verbatim(text), 15, 40), verbatim(right));
        for other in ["-NOPERM no\r\n", "$-1\r\n", "$0\r\n\r\n", "*0\r\n"].map(Bytes::from) {
            assert_eq!([info(other.clone(), 15, 1), settings(other.clone())], [other.clone(), other]);
        }
    }
}
