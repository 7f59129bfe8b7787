//! Turns what `rowhome.seal` gives into a transaction's net changes, a bounded part at a time.

use std::collections::{BTreeMap, BTreeSet};

use fallible_iterator::FallibleIterator as _;
use postgres_protocol::types::array_from_sql;
use prost::Message as _;
use sidecar::engine::{Features, Part, Refusal, Sealed};

use super::changes::{Action, DatabaseId, Named, Rehoming, Row, Rows, Statement, Steps};
use super::pad::{self, NOTE_FIELDS};
use super::{Catalog, Keys, statement};

const PART_BYTES_GOAL: usize = 256 << 10;

/// The versions of one row: +1 for each time that an image came, and -1 for each time that it went.
#[derive(Default)]
struct Versions {
    table: String,
    id: Option<String>,
    counts: BTreeMap<String, i64>,
}

pub struct Drain<'a> {
    keys: Keys,
    database: DatabaseId,
    /// The name of the server's first database.
    first_database: &'a str,
    versions: Versions,
    steps: Vec<Action>,
    captured_keys: BTreeSet<Vec<u8>>,
    bytes: usize,
    catalog: Option<Catalog>,
    sets_sequence: bool,
    features: Features,
}

fn malformed() -> Refusal {
    Refusal::new("the captured changes cannot be read", "Restart the sidecar, which installs its functions again.")
}

fn text(column: Option<&[u8]>) -> Result<Option<String>, Refusal> {
    column.map(|bytes| String::from_utf8(bytes.to_vec()).map_err(|_| malformed())).transpose()
}

/// Of a binary `bytea[]`.
fn elements(array: Option<&[u8]>) -> Result<Vec<Option<&[u8]>>, Refusal> {
    let Some(array) = array else { return Ok(Vec::new()) };
    array_from_sql(array).and_then(|it| it.values().collect()).map_err(|_| malformed())
}

impl<'a> Drain<'a> {
    pub fn new(keys: Keys, database: DatabaseId, first_database: &'a str) -> Self {
        let (steps, captured_keys) = (Vec::new(), BTreeSet::new());
        Self {
            keys,
            database,
            first_database,
            versions: Versions::default(),
            steps,
            captured_keys,
            bytes: 0,
            catalog: None,
            sets_sequence: false,
            features: Features::empty(),
        }
    }

    /// Takes the next row, and gives a part when one is full.
    pub fn push(&mut self, columns: &[Option<&[u8]>]) -> Result<Option<Part>, Refusal> {
        self.take(columns)?;
        Ok((self.bytes >= PART_BYTES_GOAL).then(|| self.take_part()))
    }

    /// Takes all that `rowhome.seal_plainly` or `rowhome.seal_pad` gives.
    pub fn push_all(&mut self, notes: &[u8]) -> Result<(), Refusal> {
        let values = elements(Some(notes))?;
        let (pad, values) = values.split_at(usize::from(values.len() % NOTE_FIELDS == 1));
        let padded = pad.iter().flatten().map(|pad| pad::notes(pad).ok_or_else(malformed)).next().transpose()?;
        let (notes, []) = values.as_chunks::<NOTE_FIELDS>() else { return Err(malformed()) };
        let padded = padded.iter().flatten().map(|note| note.each_ref().map(Option::as_deref));
        self.take_in_order(&Vec::from_iter(padded.chain(notes.iter().copied())))
    }

    /// In the order that `rowhome.seal` would have given them.
    fn take_in_order(&mut self, notes: &[[Option<&[u8]>; NOTE_FIELDS]]) -> Result<(), Refusal> {
        let time = |at: Option<&[u8]>| at.and_then(|at| at.try_into().ok()).map_or(i64::MAX, i64::from_be_bytes);
        // The versions of a row that was there before stand together, at the time of the first.
        let mut rows = BTreeMap::new();
        for &[_, name, id, old, new, _, at] in notes {
            let (first, was_there) = rows.entry((name, id.or(old).or(new))).or_insert((i64::MAX, false));
            (*first, *was_there) = (time(at).min(*first), *was_there || old.is_some());
        }
        let mut notes = Vec::from_iter(notes);
        notes.sort_by_key(|&&[kind, name, id, old, new, _, at]| {
            let row = id.or(old).or(new);
            let (first, was_there) = rows[&(name, row)];
            (kind != Some(b"r"), name, if was_there { first } else { time(at) }, row)
        });
        notes.into_iter().try_for_each(|note| self.take(&note[..6]))
    }

    fn take(&mut self, columns: &[Option<&[u8]>]) -> Result<(), Refusal> {
        let &[Some(&[kind]), name, id, old, new, keys] = columns else { return Err(malformed()) };
        for key in elements(keys)?.into_iter().flatten().filter(|key| !key.is_empty()) {
            self.bytes += if self.captured_keys.insert(key.to_vec()) { key.len() } else { 0 };
        }
        let name = text(name)?.unwrap_or_default();
        if kind == b'p' {
            return self.take_pack(name, [elements(id)?, elements(old)?, elements(new)?]);
        }
        let (id, old, new) = (text(id)?, text(old)?, text(new)?);
        // Without a primary key, equal images are all that can cancel out.
        let same_image = || self.versions.counts.keys().all(|image| Some(image) == old.as_ref().or(new.as_ref()));
        if kind != b'r' || self.versions.table != name || self.versions.id != id || (id.is_none() && !same_image()) {
            self.close_row();
        }
        let named = |name, value: Option<String>| Named { name, value: value.unwrap_or_default() };
        match kind {
            b'r' => {
                (self.versions.table, self.versions.id) = (name, id);
                self.count(old, -1);
                self.count(new, 1);
            }
            b'd' => {
                let [tag, settings, sql] = [id, old, new].map(Option::unwrap_or_default);
                let captured = Statement { sql, role: name, settings, tag, first_database: None };
                let logged = statement::to_log(captured, self.first_database)?;
                self.features |= if logged.first_database.is_some() { Features::DATABASES } else { Features::empty() };
                self.add(Action::Statement(logged))
            }
            b'H' => {
                let number = |text: Option<String>| text.and_then(|it| it.parse::<i64>().ok()).ok_or_else(malformed);
                let (sequence, from, to) = (number(id)?, number(old)? as i32, number(Some(name))? as i32);
                self.features |= Features::POSTGRES_2;
                self.add(Action::Rehome(Rehoming { sequence, from, to: (to >= 0).then_some(to), next: new }))
            }
            b't' => self.add(Action::Truncate(name)),
            b'c' => self.add(Action::Clear(name)),
            b'q' => {
                self.sets_sequence = true;
                self.add(Action::SetSequence(named(name, new)))
            }
            b'f' => self.add(Action::FollowSequence(named(name, new))),
            b'B' => {
                self.features |= Features::LARGE_OBJECTS;
                self.add(Action::LargeObject(named(name, new)))
            }
            b'L' => self.add(Action::Listen(name)),
            b'N' => self.features |= Features::POSTGRES_2,
            b'C' => {
                self.catalog = Some(Catalog::from_json(new.unwrap_or_default().as_bytes()).map_err(|_| malformed())?)
            }
            _ => return Err(malformed()),
        }
        Ok(())
    }

    /// Each of its rows is a net change already.
    fn take_pack(&mut self, table: String, columns: [Vec<Option<&[u8]>>; 3]) -> Result<(), Refusal> {
        self.close_row();
        let mut rows = Vec::new();
        for at in 0..columns.iter().map(Vec::len).max().unwrap_or(0) {
            let [id, old, new] = columns.each_ref().map(|column| column.get(at).copied().flatten());
            if old != new {
                rows.push(Row { id: text(id)?, old: text(old)?, new: text(new)? });
            }
        }
        self.add_rows(table, rows);
        Ok(())
    }

    fn count(&mut self, image: Option<String>, change: i64) {
        if let Some(image) = image {
            match self.versions.counts.remove(&image).unwrap_or(0) + change {
                0 => {}
                count => drop(self.versions.counts.insert(image, count)),
            }
        }
    }

    fn add(&mut self, action: Action) {
        self.bytes += action.encoded_len();
        self.steps.push(action);
    }

    fn close_row(&mut self) {
        let Versions { table, id, counts } = std::mem::take(&mut self.versions);
        if table.is_empty() {
            return;
        }
        let images = |sign: i64| {
            counts
                .iter()
                .flat_map(move |(image, count)| std::iter::repeat_n(image, (count * sign).max(0) as usize))
                .cloned()
        };
        let (mut olds, mut news) = (images(-1), images(1));
        let next = || Some((olds.next(), news.next())).filter(|(old, new)| old.is_some() || new.is_some());
        let rows: Vec<_> = std::iter::from_fn(next).map(|(old, new)| Row { id: id.clone(), old, new }).collect();
        self.add_rows(table, rows);
    }

    fn add_rows(&mut self, table: String, rows: Vec<Row>) {
        self.bytes += rows.iter().map(Row::encoded_len).sum::<usize>();
        // A step with no rows stays: the transaction has its marker, so it must have its entry.
        match self.steps.last_mut() {
            Some(Action::Rows(last)) if last.table == table => last.rows.extend(rows),
            _ => self.add(Action::Rows(Rows { table, rows })),
        }
    }

    fn take_part(&mut self) -> Part {
        self.bytes = 0;
        // A part with no steps has no bytes.
        let database = if self.steps.is_empty() { 0 } else { self.database };
        let steps = Steps { steps: self.steps.drain(..).map(Into::into).collect(), database };
        let keys = std::mem::take(&mut self.captured_keys).iter().flat_map(|key| self.keys.expand(key)).collect();
        Part { changes: steps.encode_to_vec().into(), keys, features: self.features }
    }

    /// The last part, which may be empty.
    pub fn finish(&mut self) -> (Part, Sealed) {
        self.close_row();
        (self.take_part(), Sealed { alters_schema: self.catalog.is_some(), sets_sequence: self.sets_sequence })
    }

    /// The catalog as the transaction leaves it, if it changed that.
    pub fn take_catalog(&mut self) -> Option<Catalog> {
        self.catalog.take()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    type Image = Option<&'static str>;

    fn net(versions: &[(Image, Image, Image)]) -> Vec<(Option<String>, Option<String>)> {
        let mut drain = Drain::new(Keys { region: 0 }, 0, "app");
        for (id, old, new) in versions {
            let [id, old, new] = [id, old, new].map(|text| text.map(str::as_bytes));
            assert!(drain.push(&[Some(b"r"), Some(b"t"), id, old, new, None]).unwrap().is_none());
        }
        let Some(Action::Rows(step)) = Steps::decode(drain.finish().0.changes).unwrap().steps.remove(0).action else {
            panic!("no rows")
        };
        step.rows.into_iter().map(|row| (row.old, row.new)).collect()
    }

    #[test]
    fn versions_net_out_in_any_order() {
        let id = Some("1");
        let out_of_order = [(id, Some("b"), Some("c")), (id, Some("a"), Some("b"))];
        assert_eq!(net(&out_of_order), [(Some("a".into()), Some("c".into()))]);
        assert_eq!(net(&[(id, None, Some("a")), (id, Some("a"), None)]), []);
    }

    #[test]
    fn equal_rows_of_a_table_with_no_key_are_counted() {
        let (insert, delete) = (|image| (None, None, Some(image)), |image| (None, Some(image), None));
        let versions = [insert("a"), insert("a"), delete("a"), insert("a"), delete("b"), insert("c")];
        let (a, b, c) = (Some("a".to_string()), Some("b".to_string()), Some("c".to_string()));
        assert_eq!(net(&versions), [(None, a.clone()), (None, a), (b, None), (None, c)]);
    }
}
