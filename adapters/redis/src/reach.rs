//! Proves from a script's source that it uses only the keys in `KEYS`. One for which that fails is **wide**: its whole
//! database is pinned for it.
//!
//! Safety does not rest on this. A script that is not wide is refused any other key as it runs.

use std::cell::Cell;
use std::collections::HashSet;
use std::ops::Range;

use bytes::Bytes;

use super::script::{is_name, significant_tokens};
use super::{Command, Kind};

/// How many looks at tokens a proof may take. Past that, the script is wide.
const WORK_MAX: usize = 200_000;
const KEYWORDS: [&str; 21] = [
    "and", "break", "do", "else", "elseif", "end", "false", "for", "function", "if", "in", "local", "nil", "not", "or",
    "repeat", "return", "then", "true", "until", "while",
];

struct Source<'a> {
    tokens: Vec<&'a [u8]>,
    /// The variables that are never given anything but one of `KEYS`.
    keys: HashSet<&'a [u8]>,
    work_left: Cell<usize>,
}

pub(super) fn is_wide(source: &[u8]) -> bool {
    Source::read(source).and_then(|source| source.check_uses()).is_none()
}

impl<'a> Source<'a> {
    fn read(text: &'a [u8]) -> Option<Self> {
        let mut source = Self { tokens: significant_tokens(text), keys: HashSet::new(), work_left: WORK_MAX.into() };
        let mut bindings = Vec::new();
        for at in 0..source.tokens.len() {
            source.spend()?;
            bindings.extend(source.bindings(at)?);
        }
        source.keys.extend(bindings.iter().map(|(name, _)| *name));
        if source.keys.contains(&b"KEYS"[..]) {
            return None;
        }
        for (name, _) in bindings.iter().filter(|(_, is_key)| !is_key) {
            source.keys.remove(name);
        }
        Some(source)
    }

    fn spend(&self) -> Option<()> {
        self.work_left.set(self.work_left.get().checked_sub(1)?);
        Some(())
    }

    fn token(&self, at: usize) -> &'a [u8] {
        self.tokens.get(at).copied().unwrap_or_default()
    }

    /// Takes words between blanks, each of which may be alternatives between bars.
    fn are(&self, at: usize, phrase: &str) -> bool {
        let is = |(at, words): (usize, &str)| words.split('|').any(|word| word.as_bytes() == self.token(at));
        (at..).zip(phrase.split(' ')).all(is)
    }

    fn is_identifier(&self, at: usize) -> bool {
        is_name(self.token(at)) && !KEYWORDS.iter().any(|word| word.as_bytes() == self.token(at))
    }

    fn is_variable(&self, at: usize) -> bool {
        self.is_identifier(at) && (at == 0 || !self.are(at - 1, ".|:"))
    }

    fn depth_change(&self, at: usize) -> i32 {
        i32::from(self.are(at, "(|[|{")) - i32::from(self.are(at, ")|]|}"))
    }

    /// The items between the bracket here and its partner, and the place after that.
    fn items(&self, open: usize) -> Option<(Vec<Range<usize>>, usize)> {
        let (mut items, mut start, mut depth) = (Vec::new(), open + 1, 0);
        for at in open..self.tokens.len() {
            self.spend()?;
            depth += self.depth_change(at);
            if depth == 0 || depth == 1 && self.are(at, ",") {
                items.extend(Some(start..at).filter(|item| !item.is_empty()));
                start = at + 1;
            }
            if depth == 0 {
                return Some((items, at + 1));
            }
        }
        None
    }

    /// The place after `KEYS[…]`, if that stands here.
    fn after_key(&self, at: usize) -> Option<usize> {
        self.are(at, "KEYS [").then(|| Some(self.items(at + 1)?.1))?
    }

    /// Whether the expression before this place ends here.
    fn ends_value(&self, at: usize) -> bool {
        at >= self.tokens.len() || self.are(at, ";|,") || is_name(self.token(at)) && !self.are(at, "and|or")
    }

    /// The variables with which the targets before an `=` or an `in` begin.
    fn targets(&self, sign: usize) -> Option<Vec<usize>> {
        let (mut targets, mut depth) = (Vec::new(), 0);
        for at in (0..sign).rev() {
            self.spend()?;
            depth -= self.depth_change(at);
            if depth < 0 {
                break;
            } else if depth == 0 && self.is_variable(at) {
                targets.insert(0, at);
                if at == 0 || !self.are(at - 1, ",") {
                    break;
                }
            }
        }
        Some(targets)
    }

    /// The variables that the token here gives a value, and whether that is one of `KEYS`.
    fn bindings(&self, at: usize) -> Option<Vec<(&'a [u8], bool)>> {
        if self.are(at, "function") {
            let open = (at..self.tokens.len()).find(|at| self.spend().is_none() || self.are(*at, "("))?;
            let names = (at + 1..self.items(open)?.1).filter(|at| self.is_variable(*at));
            return Some(names.map(|at| (self.token(at), false)).collect());
        } else if !self.are(at, "=|in") {
            return Some(Vec::new());
        }
        let (targets, mut value) = (self.targets(at)?, Some(at + 1));
        let is_key = |(place, target): (usize, usize)| {
            let is_key = if self.are(at, "in") {
                place == 1 && self.are(at + 1, "ipairs|pairs ( KEYS ) do")
            } else if self.are(at + 1, "unpack ( KEYS )") {
                self.ends_value(at + 5) && !self.are(at + 5, ",")
            } else {
                let end = value.and_then(|value| self.after_key(value)).filter(|end| self.ends_value(*end));
                value = end.filter(|end| self.are(*end, ",")).map(|comma| comma + 1);
                end.is_some()
            };
            (self.token(target), is_key && self.are(target + 1, ",|=|in"))
        };
        Some(targets.into_iter().enumerate().map(is_key).collect())
    }

    /// Gives nothing if some use of `KEYS` or of the library is beyond the proof.
    fn check_uses(&self) -> Option<()> {
        for at in (0..self.tokens.len()).filter(|at| self.is_variable(*at)) {
            let is_fine = match self.token(at) {
                // Whatever else is given the table could change it.
                b"KEYS" => {
                    self.are(at + 1, "[")
                        || at >= 1 && self.are(at - 1, "#")
                        || at >= 2 && self.are(at - 2, "ipairs|pairs|unpack|getn|concat (")
                }
                b"redis" | b"server" if self.are(at + 1, ". call|pcall") => self.names_only_keys(at + 3)?,
                b"redis" | b"server" => self.are(at + 1, "."),
                _ => true,
            };
            is_fine.then_some(())?;
        }
        Some(())
    }

    fn is_key(&self, item: &Range<usize>) -> bool {
        item.len() == 1 && self.keys.contains(self.token(item.start)) || self.after_key(item.start) == Some(item.end)
    }

    /// The word that an argument certainly is.
    fn literal(&self, item: &Range<usize>) -> Option<&'a [u8]> {
        match self.token(item.start) {
            _ if item.len() != 1 => None,
            [b'"' | b'\'', word @ .., _] if !word.contains(&b'\\') => Some(word),
            word => word.iter().all(u8::is_ascii_digit).then_some(word),
        }
    }

    /// For the arguments of a call, which begin with the bracket here.
    fn names_only_keys(&self, open: usize) -> Option<bool> {
        let (items, _) = self.are(open, "(").then(|| self.items(open))??;
        self.literal(items.first()?)?;
        let word = |item| Bytes::copy_from_slice(self.literal(item).unwrap_or(b"?"));
        let command = Command::new(items.iter().map(word).collect());
        // A call, or `...`, gives any number of words if it comes last.
        let last = items.last()?;
        let is_open =
            self.are(last.end - 1, ")|}|...") || last.len() > 1 && self.literal(&(last.end - 1..last.end)).is_some();
        let is_all_keys = last.len() == 4 && self.are(last.start, "unpack ( KEYS )");
        let has_known_places = match command.last_key_place() {
            Some(place) => !is_open || is_all_keys || place < items.len() - 1,
            None if command.has_keys_by_place() => !is_open || is_all_keys,
            None => items.iter().all(|item| self.is_key(item) || self.literal(item).is_some()),
        };
        let is_key = |at: usize| self.is_key(&items[at]) || is_all_keys && at == items.len() - 1;
        Some(command.kind != Kind::Listing && has_known_places && command.positions().into_iter().all(is_key))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scripts_that_name_only_their_keys_are_narrow() {
        let narrow = r#"return 1
            if redis.call("get", KEYS[1]) == ARGV[1] then return redis.call('DEL', KEYS[1]) else return 0 end
            local key, other = KEYS[1], KEYS[2] redis.call('lmove', key, other, 'left', ARGV[1] .. 'x')
            local key = KEYS[1]; local n = tonumber(redis.pcall('incr', key)) if n >= 5 then return key end
            local a, b = unpack(KEYS) return redis.call('rename', a, b)
            for _, key in ipairs(KEYS) do redis.call('hset', key, unpack(ARGV)) end
            for i = 1, #KEYS, 2 do redis.call('mset', KEYS[i], ARGV[i], KEYS[i + 1], 1) end
            return redis.call('del', unpack(KEYS))
            return redis.call('zunionstore', KEYS[1], 2, KEYS[2], KEYS[3], 'weights', 1, 2)
            redis.call('publish', ARGV[1], redis.sha1hex(ARGV[2])) return redis.call('time') -- redis.call('get', 'x')
            return "redis.call('get', 'x')""#;
        narrow.lines().for_each(|source| assert!(!is_wide(source.as_bytes()), "{source}"));
    }

    #[test]
    fn any_doubt_makes_a_script_wide() {
        let wide = r#"return redis.call('get', 'other')
            return redis.call('get', ARGV[1])
            return redis.call('get', KEYS[1] .. ':' .. ARGV[1])
            return redis.call('get', KEYS[1] or KEYS[2])
            return redis.call(ARGV[1], KEYS[1])
            return redis.call('get', unpack(ARGV))
            return redis.call('rename', KEYS[1], unpack(ARGV))
            return redis.call('del', KEYS[1], unpack(ARGV))
            return redis.call('mset', KEYS[1], unpack(ARGV))
            return redis.call('mset', KEYS[1], ...)
            return redis.call('zunionstore', KEYS[1], ARGV[1], KEYS[2], ARGV[2])
            return redis.call('georadius', KEYS[1], 0, 0, 1, 'km', 'store', 'other')
            return 'n = ' .. redis.call('incr', 'other')
            return redis.call('keys', '*')
            return redis.call('scan', 0)
            local call = redis.call return call('get', ARGV[1])
            local r = redis return r.call('get', ARGV[1])
            return redis['call']('get', ARGV[1])
            return pcall(redis.call, 'get', ARGV[1])
            local key = KEYS[1] .. 'x' return redis.call('get', key)
            local key = KEYS[1]:upper() return redis.call('get', key)
            local key = KEYS[1] and ARGV[1] return redis.call('get', key)
            local key = KEYS[1] key = ARGV[1] return redis.call('get', key)
            local key, t = KEYS[1], {} key, t[1] = ARGV[1], 2 return redis.call('get', key)
            local a, b = ARGV[1], KEYS[1] return redis.call('get', a)
            local key = KEYS[1] local function f(key) return redis.call('get', key) end
            local key = KEYS[1] for _, key in ipairs(ARGV) do redis.call('get', key) end
            for key in ipairs(KEYS) do redis.call('get', key) end
            KEYS[1] = ARGV[1] return redis.call('get', KEYS[1])
            table.insert(KEYS, 'x') return redis.call('get', KEYS[1])
            local KEYS = ARGV return redis.call('get', KEYS[1])
            return redis.call('get', KEYS[1]"#;
        wide.lines().for_each(|source| assert!(is_wide(source.as_bytes()), "{source}"));
        assert!(is_wide(format!("local t = {{{}}}", "a = 1, ".repeat(100_000)).as_bytes()));
    }
}
