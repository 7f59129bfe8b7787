//! Tries the payloads of `RESTORE` before they are logged. A server looks only at a payload's checksum, and one that is
//! damaged inside would crash each of them later.

use bytes::Bytes;
use sidecar::engine::Refusal;

use super::connect::Fault;
use super::resp::{self, Protocol};
use super::{Command, Prepared, Redis, Step};

/// Each region's server may have these its own way. What passes under these values passes under all.
const STRICTEST: [(&str, &str); 2] = [("sanitize-dump-payload", "yes"), ("rdb-version-check", "strict")];
const TRIAL: &[u8] = b"rowhome:trial";
/// A version and a checksum end a payload.
const FOOTER_BYTES: usize = 10;
/// Among the arguments of one script.
const PAYLOADS_MAX: usize = 1000;

/// The first byte tells the type. The others are modules', hashes whose fields expire, and those of later releases.
fn is_known(payload: &[u8]) -> bool {
    matches!(payload.first(), Some(0..=5 | 9..=21))
}

impl Redis {
    /// The server's error for each payload that it does not take.
    async fn trial(&self, payloads: &[&Bytes]) -> Result<Vec<Option<Bytes>>, Fault> {
        let usual: Vec<(String, String)> = self.shared.link.ask(("config", "get", &STRICTEST.map(|it| it.0))).await?;
        let step = |words: &[&[u8]]| Step::look(self.shared.side, words);
        let set = |name: &str, value: &str| step(&[b"config", b"set", name.as_bytes(), value.as_bytes()]);
        let present = STRICTEST.iter().filter(|(name, _)| usual.iter().any(|it| it.0 == *name));
        let mut steps = Vec::from_iter(present.map(|(name, value)| set(name, value)));
        let first = steps.len();
        for payload in payloads {
            let mut restore = step(&[b"restore", TRIAL, b"0"]);
            restore.words.extend([(*payload).clone(), "replace".into()]);
            steps.push(restore);
        }
        steps.push(step(&[b"unlink", TRIAL]));
        steps.extend(usual.iter().map(|(name, value)| set(name, value)));
        let replies = self.shared.read(steps, 0, Protocol::Two).await?.into_iter().skip(first).take(payloads.len());
        Ok(replies.map(|reply| resp::is_error(&reply).then_some(reply)).collect())
    }

    /// Gives nothing if the `RESTORE` may be logged.
    pub(super) async fn try_payload(&self, command: &mut Command) -> Result<Option<Prepared>, Fault> {
        let Some(payload) = command.words.get_mut(3) else { return Ok(None) };
        Ok(match self.trial(&[payload]).await?.pop().flatten() {
            // The server may have another objection first. Every server has this one to an empty payload.
            Some(error) if error.starts_with(b"-ERR DUMP payload version or checksum") => {
                payload.clear();
                None
            }
            Some(error) => Some(Prepared::Reply(error)),
            None if is_known(payload) => None,
            None => Some(Prepared::Refused(Refusal::new(
                "this payload is of a hash whose fields expire by each server's clock, or of a type that is not known",
                "Write the value with ordinary commands.",
            ))),
        })
    }

    /// Hints for lua/script.lua that name the arguments which a script may restore, by their places among its words.
    pub(super) async fn try_arguments(&self, script: &Command) -> Result<Vec<Bytes>, Fault> {
        let is_likely = |word: &Bytes| word.len() > FOOTER_BYTES && is_known(word) && word[word.len() - 9] == 0;
        let likely = script.words.iter().enumerate().skip(3).filter(|(_, word)| is_likely(word));
        let (places, payloads): (Vec<_>, Vec<_>) = likely.take(PAYLOADS_MAX).unzip();
        if places.is_empty() || !script.words[1].windows(7).any(|it| it.eq_ignore_ascii_case(b"restore")) {
            return Ok(Vec::new());
        }
        let sound = places.into_iter().zip(self.trial(&payloads).await?).filter(|(_, error)| error.is_none());
        Ok(sound.map(|(place, _)| format!("tried {}", place + 1).into()).collect())
    }
}
