//! Digests of values that are the same wherever the values are, however a server has laid them out.

use redis::Value;
use sha2::{Digest, Sha256};

use super::super::connect::{Fault, Link, within};

pub fn items(value: &Value) -> &[Value] {
    value.as_sequence().unwrap_or_default()
}

pub fn field<'a>(record: &'a Value, name: &str) -> &'a Value {
    let mut fields = items(record).as_chunks().0.iter();
    fields.find(|[key, _]| *key == Value::BulkString(name.into())).map_or(&Value::Nil, |[_, value]| value)
}

pub fn feed(digest: &mut Sha256, value: &Value) {
    match value {
        Value::BulkString(bytes) => digest.update([&bytes.len().to_be_bytes(), &bytes[..]].concat()),
        Value::Int(number) => digest.update(number.to_be_bytes()),
        Value::Array(values) => {
            digest.update(values.len().to_be_bytes());
            values.iter().for_each(|value| feed(digest, value));
        }
        _ => digest.update([0]),
    }
}

/// Each server notes by its own clock when a message was delivered, so those times are left out.
fn feed_stream(digest: &mut Sha256, stream: &Value) {
    ["last-generated-id", "entries"].iter().for_each(|name| feed(digest, field(stream, name)));
    for group in items(field(stream, "groups")) {
        ["name", "last-delivered-id"].iter().for_each(|name| feed(digest, field(group, name)));
        for pending in items(field(group, "pending")) {
            [0, 1, 3].iter().filter_map(|at| items(pending).get(*at)).for_each(|value| feed(digest, value));
        }
    }
}

fn of(kind: &str, expires_at: i64, value: Value) -> Vec<u8> {
    let mut digest = Sha256::new_with_prefix([kind.as_bytes(), &expires_at.to_be_bytes()].concat());
    match kind {
        "set" | "hash" => {
            let of_part = |part: &[Value]| {
                let mut digest = Sha256::new();
                part.iter().for_each(|value| feed(&mut digest, value));
                digest.finalize()
            };
            let mut parts = Vec::from_iter(items(&value).chunks(if kind == "set" { 1 } else { 2 }).map(of_part));
            parts.sort();
            parts.iter().for_each(|part| digest.update(part));
        }
        // Releases spell a score differently.
        "zset" => {
            for [member, score] in items(&value).as_chunks().0 {
                feed(&mut digest, member);
                digest.update((redis::from_redis_value_ref::<f64>(score).unwrap_or(f64::NAN) + 0.0).to_be_bytes());
            }
        }
        "stream" => feed_stream(&mut digest, &value),
        _ => feed(&mut digest, &value),
    }
    digest.finalize()[..16].into()
}

/// Of each key's type, deadline and value. Nothing for one that is absent, or changed its type while it was read.
pub async fn digests(link: &Link, database: u32, keys: &[Vec<u8>]) -> Result<Vec<Option<Vec<u8>>>, Fault> {
    let mut pipeline = within(database);
    keys.iter().for_each(|key| _ = pipeline.cmd("type").arg(key).cmd("pexpiretime").arg(key));
    let heads: Vec<(String, i64)> = link.run(&pipeline).await?;
    let mut pipeline = within(database);
    for (key, (kind, _)) in keys.iter().zip(&heads) {
        match &kind[..] {
            "string" => pipeline.cmd("get").arg(key),
            "list" => pipeline.cmd("lrange").arg((key, 0, -1)),
            "set" => pipeline.cmd("smembers").arg(key),
            "hash" => pipeline.cmd("hgetall").arg(key),
            "zset" => pipeline.cmd("zrange").arg((key, 0, -1, "withscores")),
            "stream" => pipeline.cmd("xinfo").arg(("stream", key, "full", "count", 0)),
            _ => pipeline.cmd("dump").arg(key),
        };
    }
    let values = link.attempt(&pipeline).await?.into_iter().skip(1);
    let digest = |((kind, expires_at), value): ((String, i64), Value)| match value {
        Value::ServerError(error) if ["WRONGTYPE", "ERR"].contains(&error.code()) => Ok(None),
        Value::ServerError(error) => Err(Fault(error.to_string())),
        value => Ok((kind != "none").then(|| of(&kind, expires_at, value))),
    };
    heads.into_iter().zip(values).map(digest).collect()
}
