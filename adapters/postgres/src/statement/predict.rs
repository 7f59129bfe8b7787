//! The keys of a statement with a known shape, from its literals and parameters. It gives a key only where it is sure
//! of it, since a read relies on that. A write's commit checks what the triggers saw.

use colorstore::{KeyRange, Lane, Need};
use sidecar::engine::Basis;

use super::Statement;
use super::shape::{Operand, Shape, Verb};
use super::tokens::Class;
use crate::catalog::{Facts, PrimaryKey};
use crate::{Keys, keys};

const PREDICTED_KEYS_MAX: usize = 1000;
const TEXT_TYPES: [u32; 3] = [0, 25, 1043];
const INTEGER_TYPES: [u32; 4] = [0, 20, 21, 23];

/// A value that a client bound.
#[derive(Clone, Copy, Debug)]
pub struct Parameter<'a> {
    pub value: Option<&'a [u8]>,
    pub binary: bool,
    /// Zero if the client left it to the server.
    pub type_oid: u32,
}

pub(super) struct Predictor<'a> {
    pub statement: &'a Statement,
    pub parameters: &'a [Parameter<'a>],
    pub keys: Keys,
}

enum Value<'a> {
    Text(String),
    Binary(&'a [u8], u32),
}

impl Predictor<'_> {
    /// The needs that can be told, and whether they are all.
    pub fn needs(&self, shape: &Shape, facts: &Facts) -> (Vec<(Basis, Need)>, bool) {
        let (mut needs, tokens) = (Vec::new(), &self.statement.tokens);
        // What it needs of the row, and of the key that the row shares with its children.
        let (kind, of_shared, complete) = match &shape.verb {
            Verb::Insert { .. } => {
                let parents = self.parents(shape, facts);
                let shares = parents.iter().flatten().map(|(_, key)| [b"s\x80", &key[..]].concat());
                needs.extend(shares.flat_map(|key| self.keys.expand(&key)));
                (b'n', None, parents.is_some() && facts.ordered.is_empty())
            }
            Verb::Update { set } => (b'r', None, !set.iter().any(|column| facts.guarded.contains(column))),
            Verb::Delete => (b'r', Some(b'x'), !facts.referenced),
            Verb::Read => return (Vec::new(), false),
            Verb::Lock { shared: true } => (b'h', None, true),
            Verb::Lock { .. } if !tokens.has(&["for", "update"]) => (b'l', None, true),
            Verb::Lock { .. } => (b'l', Some(b'y'), facts.referenced_by_key_only),
        };
        let Some(key) = &facts.key else { return (needs, shape.simple && complete && kind == b'n') };
        let Some(rows) = self.rows(shape, facts, key) else { return (needs, false) };
        for (lane, parts) in rows {
            needs.extend(self.keys.expand(&[&[kind, lane.byte()], &key.prefix.0[..], &parts].concat()));
            if let Some((kind, prefix)) = of_shared.zip(key.shared_prefix.as_ref()) {
                needs.extend(self.keys.expand(&[&[kind, 0x80], &prefix.0[..], &parts].concat()));
            }
        }
        (needs, shape.simple && complete)
    }

    /// For each parent of the new rows: its key, and the one that it shares with them. Nothing unless those are all
    /// that an insert needs besides its primary key.
    pub fn parents(&self, shape: &Shape, facts: &Facts) -> Option<Vec<(KeyRange, Vec<u8>)>> {
        let mut keys = Vec::new();
        for parent in &facts.parents {
            let (rows, shared) = (self.rows(shape, facts, parent)?, parent.shared_prefix.as_ref()?);
            keys.extend(
                rows.into_iter().map(|(lane, parts)| (parent.range(lane, &parts), [&shared.0[..], &parts].concat())),
            );
        }
        (facts.only_parents || !facts.other_keys).then_some(keys)
    }

    pub fn rows(&self, shape: &Shape, facts: &Facts, key: &PrimaryKey) -> Option<Vec<(Lane, Vec<u8>)>> {
        let mut rows: Vec<Vec<Operand>> = Vec::new();
        if let Verb::Insert { columns, rows: values } = &shape.verb {
            let columns = if columns.is_empty() { &facts.columns } else { columns };
            let place = |(name, _): &(String, String)| columns.iter().position(|column| column == name);
            let places = key.parts.iter().map(place).collect::<Option<Vec<_>>>()?;
            for row in values {
                rows.push(places.iter().map(|place| row.get(*place).copied()).collect::<Option<_>>()?);
            }
        } else {
            rows.push(Vec::new());
            for (name, _) in &key.parts {
                let (_, choices) = shape.conditions.iter().find(|(column, _)| column == name)?;
                if rows.len() * choices.len() > PREDICTED_KEYS_MAX {
                    return None;
                }
                rows = rows
                    .iter()
                    .flat_map(|row| choices.iter().map(move |choice| [row, &[*choice][..]].concat()))
                    .collect();
            }
        }
        rows.iter().map(|row| self.encode(key, row)).collect()
    }

    fn encode(&self, key: &PrimaryKey, row: &[Operand]) -> Option<(Lane, Vec<u8>)> {
        let (mut lane, mut bytes) = (Lane::Plain, Vec::new());
        for ((_, form), operand) in key.parts.iter().zip(row) {
            let part = match (form.as_str(), self.value(*operand)?) {
                ("int", value) => {
                    let number = integer(value)?;
                    if key.striped && bytes.is_empty() {
                        lane = keys::stripe(number);
                    }
                    keys::int_part(number)
                }
                ("uuid", Value::Text(text)) => hex::decode(text.replace(['-', '{', '}'], "")).ok()?,
                ("uuid", Value::Binary(bytes, _)) if bytes.len() == 16 => bytes.to_vec(),
                ("text" | "bpchar", value) if self.is_text(*operand) => {
                    let text = match value {
                        Value::Text(text) => text,
                        Value::Binary(bytes, _) => self.text(bytes)?,
                    };
                    keys::text_part(if form == "bpchar" { text.trim_end_matches(' ') } else { &text })
                }
                _ => return None,
            };
            bytes.extend(part);
        }
        Some((lane, bytes))
    }

    /// A value of another type would be compared, or cast, by rules of its own.
    fn is_text(&self, operand: Operand) -> bool {
        match operand {
            Operand::Parameter(number) => {
                self.parameters.get(number).is_some_and(|it| TEXT_TYPES.contains(&it.type_oid))
            }
            Operand::Literal { token, .. } => {
                self.statement.tokens.0.get(token).is_some_and(|it| it.class == Class::Text)
            }
            Operand::Unknown => false,
        }
    }

    fn text(&self, bytes: &[u8]) -> Option<String> {
        String::from_utf8(bytes.to_vec()).ok().filter(|text| self.statement.dialect.utf8 || text.is_ascii())
    }

    fn value(&self, operand: Operand) -> Option<Value<'_>> {
        match operand {
            Operand::Unknown => None,
            Operand::Parameter(number) => {
                let parameter = self.parameters.get(number)?;
                match parameter.binary {
                    true => Some(Value::Binary(parameter.value?, parameter.type_oid)),
                    false => self.text(parameter.value?).map(Value::Text),
                }
            }
            Operand::Literal { token, negated } => {
                let source = &self.statement.source;
                let written = &source.text[self.statement.tokens.0.get(token)?.span.clone()];
                let is_plain =
                    source.is_utf8 && !written.contains('\n') && (source.standard_strings || !written.contains('\\'));
                let text = match written.strip_prefix('\'').and_then(|rest| rest.strip_suffix('\'')) {
                    Some(quoted) if is_plain => quoted.replace("''", "'"),
                    None if written.bytes().all(|byte| byte.is_ascii_digit()) => written.into(),
                    _ => return None,
                };
                Some(Value::Text(if negated { format!("-{text}") } else { text }))
            }
        }
    }
}

fn integer(value: Value) -> Option<i64> {
    match value {
        Value::Text(text) => text.trim().parse().ok(),
        Value::Binary(_, type_oid) if !INTEGER_TYPES.contains(&type_oid) => None,
        Value::Binary(bytes, _) => match *bytes {
            [a, b] => Some(i16::from_be_bytes([a, b]).into()),
            [a, b, c, d] => Some(i32::from_be_bytes([a, b, c, d]).into()),
            _ => Some(i64::from_be_bytes(bytes.try_into().ok()?)),
        },
    }
}
