//! `maxmemory` and `maxmemory-policy`, as clients set them and as the server has them.
//!
//! A server with an evicting policy keeps that policy, so it goes on recording how its keys are used. Its limit is
//! shifted out of reach, so it never acts on that.

use bytes::Bytes;

use crate::resp;

pub const LIMIT: &str = "maxmemory";
pub const POLICY: &str = "maxmemory-policy";
/// A released format, since `CONFIG REWRITE` stores it.
const SHIFT: u64 = 1_000_000_000_000_000_000;

/// Which keys go first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    Lru,
    Lfu,
    Random,
    Ttl,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Policy {
    /// Only keys with a deadline may go.
    pub is_volatile: bool,
    pub order: Order,
}

/// In the order in which the server lists them.
const POLICIES: [(&str, Option<Policy>); 8] = [
    ("volatile-lru", Some(Policy { is_volatile: true, order: Order::Lru })),
    ("volatile-lfu", Some(Policy { is_volatile: true, order: Order::Lfu })),
    ("volatile-random", Some(Policy { is_volatile: true, order: Order::Random })),
    ("volatile-ttl", Some(Policy { is_volatile: true, order: Order::Ttl })),
    ("allkeys-lru", Some(Policy { is_volatile: false, order: Order::Lru })),
    ("allkeys-lfu", Some(Policy { is_volatile: false, order: Order::Lfu })),
    ("allkeys-random", Some(Policy { is_volatile: false, order: Order::Random })),
    ("noeviction", None),
];

impl Policy {
    /// Nothing for a name that is not known, and `Some(None)` for `noeviction`.
    pub fn named(name: &[u8]) -> Option<Option<Self>> {
        POLICIES.iter().find(|(known, _)| name.eq_ignore_ascii_case(known.as_bytes())).map(|(_, policy)| *policy)
    }

    pub fn goes_by_use(self) -> bool {
        matches!(self.order, Order::Lru | Order::Lfu)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Budget {
    pub policy: Option<Policy>,
    /// In bytes. Zero is none.
    pub limit: u64,
}

/// The limit that a server's `maxmemory` stands for.
pub fn unshifted(maxmemory: u64) -> u64 {
    if (SHIFT..2 * SHIFT).contains(&maxmemory) { maxmemory - SHIFT } else { maxmemory }
}

/// A number of bytes, with the units that the server takes.
fn bytes(word: &[u8]) -> Option<u64> {
    let word = std::str::from_utf8(word).ok()?.to_ascii_lowercase();
    let (digits, unit) = word.split_at(word.bytes().take_while(u8::is_ascii_digit).count());
    let factor = match unit {
        "" | "b" => 1,
        "k" => 1_000,
        "m" => 1_000_000,
        "g" => 1_000_000_000,
        "kb" => 1 << 10,
        "mb" => 1 << 20,
        "gb" => 1 << 30,
        _ => return None,
    };
    digits.parse::<u64>().ok()?.checked_mul(factor)
}

/// Whether these words of `CONFIG SET` change a budget.
pub fn is_set_by(words: &[Bytes]) -> bool {
    let is_part = |name: &Bytes| [LIMIT, POLICY].iter().any(|it| name.eq_ignore_ascii_case(it.as_bytes()));
    words.iter().skip(2).step_by(2).any(is_part)
}

impl Budget {
    /// From the server's settings.
    pub fn of(maxmemory: u64, policy: &str) -> Self {
        Self { policy: Policy::named(policy.as_bytes()).flatten(), limit: unshifted(maxmemory) }
    }

    /// The policy, if there is a limit for it to keep.
    pub fn evicts(self) -> Option<Policy> {
        self.policy.filter(|_| self.limit > 0)
    }

    /// Whether it lets keys go that the other keeps, or has less than half its room.
    pub fn is_harsher_than(self, other: Self) -> bool {
        let reach = |budget: Self| budget.evicts().map(|policy| !policy.is_volatile);
        reach(self) > reach(other) || self.evicts().is_some() && self.limit < other.limit / 2
    }

    /// What the server must have.
    pub fn maxmemory(self) -> u64 {
        if self.evicts().is_some() && self.limit < SHIFT { self.limit + SHIFT } else { self.limit }
    }

    /// The words of a client's `CONFIG SET` as the server is to get them, or the server's error for a wrong value. One
    /// command changes both settings, so at no moment would the server evict.
    pub fn set(mut self, words: &[Bytes]) -> Result<Vec<Bytes>, Bytes> {
        let failed = |name: &str, why: &str| {
            resp::error(format!("ERR CONFIG SET failed (possibly related to argument '{name}') - {why}"))
        };
        let (mut words, mut place) = (words.to_vec(), None);
        for at in (3..words.len()).step_by(2) {
            if words[at - 1].eq_ignore_ascii_case(LIMIT.as_bytes()) {
                let limit = bytes(&words[at]).ok_or_else(|| failed(LIMIT, "argument must be a memory value"))?;
                (self.limit, place) = (unshifted(limit), Some(at));
            } else if words[at - 1].eq_ignore_ascii_case(POLICY.as_bytes()) {
                let names = POLICIES.map(|(name, _)| name).join(", ");
                self.policy = Policy::named(&words[at])
                    .ok_or_else(|| failed(POLICY, &format!("argument(s) must be one of the following: {names}")))?;
            }
        }
        let maxmemory = Bytes::from(self.maxmemory().to_string());
        match place {
            Some(at) => words[at] = maxmemory,
            None => words.extend([LIMIT.into(), maxmemory]),
        }
        Ok(words)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn set(budget: Budget, pairs: &str) -> Result<String, Bytes> {
        let words = Vec::from_iter(format!("config set {pairs}").split(' ').map(|it| Bytes::from(it.to_string())));
        assert!(is_set_by(&words));
        Ok(String::from_utf8_lossy(&budget.set(&words)?[2..].join(&b' ')).into())
    }

    #[test]
    fn a_joining_server_may_not_evict_what_the_cluster_keeps() {
        let is_harsher = |own: (u64, &str), other: (u64, &str)| {
            Budget::of(own.0, own.1).is_harsher_than(Budget::of(other.0, other.1))
        };
        assert!(is_harsher((10, "volatile-ttl"), (0, "")) && is_harsher((10, "allkeys-lru"), (10, "volatile-lru")));
        assert!(is_harsher((4, "allkeys-lru"), (SHIFT + 10, "allkeys-lru")));
        assert!(
            !is_harsher((5, "volatile-lru"), (10, "allkeys-lfu")) && !is_harsher((1, "noeviction"), (10, "noeviction"))
        );
    }

    #[test]
    fn a_server_never_gets_an_evicting_policy_with_a_limit_in_reach() {
        let (store, cache) = (Budget::of(5, "noeviction"), Budget::of(SHIFT + 5, "allkeys-lru"));
        for (budget, pairs, sent) in [
            (store, "maxmemory 2KB", "maxmemory 2048"),
            (store, "MAXMEMORY-POLICY Volatile-TTL", "MAXMEMORY-POLICY Volatile-TTL maxmemory 1000000000000000005"),
            (cache, "maxmemory 3m hz 10", "maxmemory 1000000000003000000 hz 10"),
            (cache, "maxmemory 1000000000000000007", "maxmemory 1000000000000000007"),
            (cache, "maxmemory 18446744073709551615", "maxmemory 18446744073709551615"),
            (cache, "maxmemory 0", "maxmemory 0"),
            (cache, "maxmemory-policy noeviction", "maxmemory-policy noeviction maxmemory 5"),
        ] {
            assert_eq!(set(budget, pairs).unwrap(), sent);
        }
        for wrong in ["maxmemory -1", "maxmemory 1\0", "maxmemory 99999999999gb", "maxmemory-policy allkeys-lru\0"] {
            assert!(set(cache, wrong).unwrap_err().starts_with(b"-ERR CONFIG SET failed"), "{wrong}");
        }
    }
}
