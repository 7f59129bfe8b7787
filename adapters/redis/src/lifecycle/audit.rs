//! A second opinion on values. It reads them by ordinary commands, never by `DUMP`, and page by page, so that a large one
//! holds nobody up.

use std::collections::BTreeSet;

use redis::Value;
use sha2::{Digest, Sha256};
use sidecar::engine::Pace;

use super::super::connect::{Fault, Link, within};
use super::digest::{feed, field, items};

const PAGE_ITEMS: usize = 256;
const PAGE_BYTES: usize = 256 << 10;

/// One key, as far as it has been read.
struct Reading<'a> {
    key: &'a [u8],
    kind: String,
    digest: Sha256,
    /// Of a set or a hash, whose parts come in any order, and perhaps twice.
    parts: BTreeSet<[u8; 16]>,
    /// Bytes or items.
    passed: usize,
    cursor: Vec<u8>,
}

fn size(value: &Value) -> usize {
    match value {
        Value::BulkString(bytes) => bytes.len(),
        value => items(value).iter().map(|item| 16 + size(item)).sum(),
    }
}

fn text(value: &Value) -> &[u8] {
    if let Value::BulkString(bytes) = value { bytes } else { &[] }
}

/// Where the next page begins, after a page of items that each begin with an id.
fn after(page: &[Value]) -> Option<Vec<u8>> {
    let last = text(items(page.get(PAGE_ITEMS - 1)?).first()?);
    // No id comes after this, and the server would refuse to look.
    (last != format!("{0}-{0}", u64::MAX).as_bytes()).then(|| [b"(", last].concat())
}

/// A key that has changed its type or gone is read again from its copy, so such an error only ends the reading.
fn unless_changed(value: Value) -> Result<Value, Fault> {
    match value {
        Value::ServerError(error) if error.code() == "WRONGTYPE" || error.code() == "NOGROUP" => Ok(Value::Nil),
        Value::ServerError(error) if error.details() == Some("no such key") => Ok(Value::Nil),
        Value::ServerError(error) => Err(Fault(error.to_string())),
        value => Ok(value),
    }
}

impl Reading<'_> {
    fn ask(&self, pipeline: &mut redis::Pipeline) {
        let (key, first, last) = (self.key, self.passed, self.passed + PAGE_ITEMS - 1);
        match &self.kind[..] {
            "string" => pipeline.cmd("getrange").arg((key, first, first + PAGE_BYTES - 1)),
            "list" => pipeline.cmd("lrange").arg((key, first, last)),
            "zset" => pipeline.cmd("zrange").arg((key, first, last, "withscores")),
            "set" => pipeline.cmd("sscan").arg((key, &self.cursor, "count", PAGE_ITEMS)),
            "hash" => pipeline.cmd("hscan").arg((key, &self.cursor, "count", PAGE_ITEMS)),
            "stream" => pipeline.cmd("xrange").arg((key, &self.cursor, "+", "count", PAGE_ITEMS)),
            // A module's value has no other form.
            _ => pipeline.cmd("dump").arg(key),
        };
    }

    /// Tells whether there is more.
    fn take(&mut self, page: &Value) -> bool {
        match (&self.kind[..], items(page)) {
            ("set" | "hash", [cursor, parts]) => {
                for part in items(parts).chunks(if self.kind == "set" { 1 } else { 2 }) {
                    let mut digest = Sha256::new();
                    part.iter().for_each(|value| feed(&mut digest, value));
                    self.parts.extend(digest.finalize().first_chunk::<16>());
                }
                self.cursor = text(cursor).into();
                self.cursor != b"0"
            }
            ("zset", page) => {
                for [member, score] in page.as_chunks().0 {
                    // Releases and encodings spell a score differently.
                    let score = redis::from_redis_value_ref::<f64>(score).unwrap_or(f64::NAN) + 0.0;
                    feed(&mut self.digest, member);
                    self.digest.update(score.to_be_bytes());
                }
                self.passed += PAGE_ITEMS;
                page.len() == 2 * PAGE_ITEMS
            }
            ("list" | "stream", page) => {
                page.iter().for_each(|item| feed(&mut self.digest, item));
                self.passed += PAGE_ITEMS;
                match self.kind == "list" {
                    true => page.len() == PAGE_ITEMS,
                    false => after(page).map(|cursor| self.cursor = cursor).is_some(),
                }
            }
            (kind, _) => {
                self.digest.update(text(page));
                self.passed += PAGE_BYTES;
                kind == "string" && text(page).len() == PAGE_BYTES
            }
        }
    }
}

pub struct Auditor<'a> {
    pub link: &'a Link,
    pub database: u32,
    pub pace: &'a mut Pace,
}

impl Auditor<'_> {
    async fn run(&mut self, pipeline: &redis::Pipeline) -> Result<Vec<Value>, Fault> {
        let values = self.link.attempt(pipeline).await?.into_iter().skip(1);
        let values: Vec<_> = values.map(unless_changed).collect::<Result<_, _>>()?;
        for value in &values {
            self.pace.after_row(size(value)).await;
        }
        Ok(values)
    }

    async fn ask(&mut self, name: &str, words: impl redis::ToRedisArgs) -> Result<Value, Fault> {
        Ok(self.run(within(self.database).cmd(name).arg(words)).await?.pop().unwrap_or(Value::Nil))
    }

    /// All but its messages. Each server notes by its own clock when one was delivered, so those times are left out.
    async fn stream(&mut self, key: &[u8], digest: &mut Sha256) -> Result<(), Fault> {
        let stream = self.ask("xinfo", ("stream", key)).await?;
        ["last-generated-id", "max-deleted-entry-id", "entries-added"]
            .iter()
            .for_each(|it| feed(digest, field(&stream, it)));
        for group in items(&self.ask("xinfo", ("groups", key)).await?) {
            ["name", "last-delivered-id", "consumers", "pending"].iter().for_each(|it| feed(digest, field(group, it)));
            let (name, mut cursor) = (text(field(group, "name")), Some(b"-".to_vec()));
            for consumer in items(&self.ask("xinfo", ("consumers", key, name)).await?) {
                feed(digest, field(consumer, "name"));
            }
            while let Some(start) = cursor {
                let page = self.ask("xpending", (key, name, start, "+", PAGE_ITEMS)).await?;
                for pending in items(&page) {
                    [0, 1, 3].iter().filter_map(|at| items(pending).get(*at)).for_each(|value| feed(digest, value));
                }
                cursor = after(items(&page));
            }
        }
        Ok(())
    }

    /// Of each key's type, deadline and value. Nothing for one that is absent. That of one which changes is of no use.
    pub async fn digests(&mut self, keys: &[Vec<u8>]) -> Result<Vec<Option<Vec<u8>>>, Fault> {
        let mut pipeline = within(self.database);
        keys.iter().for_each(|key| _ = pipeline.cmd("type").arg(key).cmd("pexpiretime").arg(key));
        let heads: Vec<(String, i64)> = self.link.run(&pipeline).await?;
        let mut readings = Vec::new();
        for (key, (kind, expires_at)) in keys.iter().zip(heads) {
            let digest = Sha256::new_with_prefix([kind.as_bytes(), &expires_at.to_be_bytes()].concat());
            let cursor = if kind == "stream" { "-" } else { "0" }.into();
            readings.push(Reading { key, kind, digest, parts: BTreeSet::new(), passed: 0, cursor });
        }
        let mut open = Vec::from_iter(0..readings.len());
        while !open.is_empty() {
            let mut pipeline = within(self.database);
            open.iter().for_each(|at| readings[*at].ask(&mut pipeline));
            let mut pages = self.run(&pipeline).await?.into_iter();
            open.retain(|at| pages.next().is_some_and(|page| readings[*at].take(&page)));
        }
        let mut digests = Vec::new();
        for Reading { key, kind, mut digest, parts, .. } in readings {
            parts.iter().for_each(|part| digest.update(part));
            if kind == "stream" {
                self.stream(key, &mut digest).await?;
            }
            digests.push((kind != "none").then(|| digest.finalize()[..16].into()));
        }
        Ok(digests)
    }
}
