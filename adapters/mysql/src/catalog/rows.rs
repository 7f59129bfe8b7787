//! SQL that finds a table's rows by their locators, and reads their images.

use std::collections::BTreeSet;

use super::{Part, Table};
use crate::changes::Scalar;
use crate::connect::Fault;
use crate::packing::{brief, long_digest, pack, pack_briefly, packed, unpacked};
use crate::values::{Class, Column};
use crate::{Row, Version, json};

/// Stands for an image that is only compared.
pub fn digest(image: &[u8]) -> Vec<u8> {
    long_digest(image)[..16].to_vec()
}

/// A DELETE that goes by an index, so that it waits for no other row. With FORCE INDEX both servers would scan a small
/// table all the same. On MariaDB the LIMIT allows a scan where no index serves, and on MySQL the table is called `t`.
pub fn deletion(table: &str, condition: &str, version: Version) -> String {
    match version.is_mariadb() {
        true => {
            format!("set statement sql_safe_updates = 1 for delete from {table} where {condition} limit {}", i64::MAX)
        }
        false => format!("delete /*+ INDEX(t) */ from {table} t where {condition}"),
    }
}

/// A condition on `row`: these columns have one of these sets of images. Nothing if one is damaged.
fn matching<'a>(row: &str, columns: &[&Column], sets: impl Iterator<Item = &'a [u8]>) -> Option<String> {
    let literals = |set| -> Option<Vec<_>> {
        columns.iter().zip(unpacked(set, columns.len())?).map(|(column, image)| column.comparand(image)).collect()
    };
    let sets: Vec<_> = sets.map(literals).collect::<Option<_>>()?;
    if let [column] = columns {
        return Some(format!("{} in ({})", column.of(row), sets.concat().join(", ")));
    }
    let equal = |set: &Vec<String>| {
        let terms = columns.iter().zip(set).map(|(column, literal)| format!("{} = {literal}", column.of(row)));
        format!("({})", terms.collect::<Vec<_>>().join(" and "))
    };
    Some(sets.iter().map(equal).collect::<Vec<_>>().join(" or "))
}

impl Table {
    pub(super) fn layout(&self) -> Vec<u8> {
        let columns = self.stored_columns().map(|column| format!("{} {}", column.name, column.charset()));
        let locator = self.locator_columns().into_iter().map(|column| column.name.clone());
        digest(columns.chain(locator).collect::<Vec<_>>().join("\n").as_bytes())[..8].to_vec()
    }

    /// A digest of what decides which rows it takes, in words that every version of the server shares.
    pub fn shape(&self) -> Vec<u8> {
        let column = |column: &Column| {
            let kind = column.declared.split(|it: char| !it.is_ascii_alphanumeric()).next().unwrap_or_default();
            let collation = if let Class::Text { collation, .. } = &column.class { collation } else { "" };
            format!("{} {kind} {}", column.name, collation.replace("utf8mb3_", "utf8_"))
        };
        let unique = |parts: &Vec<Part>| {
            String::from_iter(parts.iter().map(|part| format!("{} {};", part.column, part.prefix.unwrap_or(0))))
        };
        let uniques = BTreeSet::from_iter(self.uniques.iter().map(unique));
        digest(Vec::from_iter(self.columns.iter().map(column).chain(uniques)).join("\n").as_bytes())[..8].to_vec()
    }

    /// What follows FROM, to find these rows as `t`.
    pub fn rows_at<'a>(&self, locators: impl Iterator<Item = &'a [u8]> + Clone) -> Option<String> {
        if self.identity().is_none() {
            return self.rows_like(locators);
        }
        Some(format!("{} where ({})", self.derived().source, matching("t", &self.locator_columns(), locators)?))
    }

    /// Deletes these rows of a table with an identity.
    pub fn deletion<'a>(&self, locators: impl Iterator<Item = &'a [u8]>, version: Version) -> Option<String> {
        let name = self.identity().map(|_| self.name.quoted())?;
        Some(deletion(&name, &matching(version.pick(&name, "t"), &self.locator_columns(), locators)?, version))
    }

    /// What follows FROM, to find as `t` the rows whose foreign key has one of these values.
    pub fn rows_with<'a>(&self, names: &[String], values: impl Iterator<Item = &'a [u8]>) -> Option<String> {
        let columns: Vec<_> = names.iter().map(|name| self.column(name)).collect::<Option<_>>()?;
        Some(format!("{} t where ({})", self.name.quoted(), matching("t", &columns, values)?))
    }

    /// With no identity, whole images are compared. An index narrows the search where one can.
    fn rows_like<'a>(&self, images: impl Iterator<Item = &'a [u8]> + Clone) -> Option<String> {
        let columns = self.locator_columns();
        let fields: Vec<_> = images.clone().map(|image| unpacked(image, columns.len())).collect::<Option<_>>()?;
        let leads = |column: &Column| {
            !column.is_large() && self.indexes.iter().any(|(_, parts)| parts[0].column == column.name)
        };
        let narrowed =
            match (0..columns.len()).find(|at| leads(columns[*at]) && fields.iter().all(|row| row[*at].is_some())) {
                Some(at) => {
                    let values: Vec<_> = fields.iter().map(|row| packed([row[at]])).collect();
                    matching("t", &columns[at..=at], values.iter().map(Vec::as_slice))?
                }
                None => "true".into(),
            };
        let digests: Vec<_> = images.map(|image| format!("x'{}'", hex::encode(self.digest_of(image)))).collect();
        Some(format!(
            "{} t where {narrowed} and {} in ({})",
            self.name.quoted(),
            self.image_digest("t"),
            digests.join(", ")
        ))
    }

    /// SQL for the digest by which a trigger's note stands for a whole row.
    pub fn noted_digest(&self, row: &str) -> String {
        format!("unhex(left(sha2({}, 256), 32))", pack(self.stored_columns(), row))
    }

    /// SQL for [`Table::digest_of`] a row's image.
    pub fn image_digest(&self, row: &str) -> String {
        format!("unhex(left(sha2({}, 256), 32))", pack_briefly(self.stored_columns(), row))
    }

    pub fn digest_of(&self, image: &[u8]) -> Vec<u8> {
        digest(&brief(&Vec::from_iter(self.stored_columns()), image))
    }

    /// Each region computes and stores these for itself, so they are in no image.
    pub fn computed_columns(&self) -> impl Iterator<Item = &Column> {
        self.columns.iter().filter(|column| column.is_generated && column.is_stored)
    }

    /// SQL for their digest, which is empty if there are none.
    pub fn computed_digest(&self, row: &str) -> String {
        match self.computed_columns().next() {
            Some(_) => format!("unhex(left(sha2({}, 256), 32))", pack_briefly(self.computed_columns(), row)),
            None => "x''".into(),
        }
    }

    /// The columns of MySQL's JSON, with their places in an image.
    pub fn documents(&self) -> impl Iterator<Item = (usize, &Column)> {
        self.stored_columns().enumerate().filter(|(_, column)| column.class == Class::Json)
    }

    pub(super) fn selection(&self) -> String {
        let nullable = self.stored_columns().filter(|column| column.is_nullable);
        let nulls: String = nullable.map(|column| format!(", {} is null", column.of("t"))).collect();
        let documents = self.documents().map(|(_, column)| format!(", {}", json::selection(&column.of("t"))));
        format!("{}, concat(x''{nulls}){}", self.images(), documents.collect::<String>())
    }

    /// [`Table::split`] for a row of its selection. It fails if the server gave null for a value.
    pub fn exactly(&self, row: &Row) -> Result<(Vec<u8>, Vec<u8>), Fault> {
        let (count, split) = (self.stored_columns().count(), self.split(row));
        let nulls = row.bytes(count).iter().filter(|byte| **byte == b'1').count();
        if (0..count).filter(|at| row.get(*at).is_none()).count() == nulls {
            return Ok(split);
        }
        Err(Fault::unfit(format!("a value in the row {} of {} has no image", self.show(&split.0), self.name)))
    }

    /// Of a row of its selection. Nothing if its JSON holds what no SQL can set again.
    pub fn scalars(&self, row: &Row) -> Option<Vec<Scalar>> {
        let (mut all, first) = (Vec::new(), self.stored_columns().count() + 1);
        for ((place, _), at) in self.documents().zip((first..).step_by(json::SELECTED)) {
            if let Some(text) = row.get(place) {
                let selected = std::array::from_fn(|offset| row.get(at + offset));
                all.extend(crate::weighing(text.len() * 8, || json::scalars(place, text, selected))?);
            }
        }
        Some(all)
    }

    /// A select list of `t`'s images, which [`Table::split`] reads.
    pub fn images(&self) -> String {
        self.stored_columns().map(|column| column.image(&column.of("t"))).collect::<Vec<_>>().join(", ")
    }

    /// A locator, for a person to read.
    pub fn show(&self, locator: &[u8]) -> String {
        let shown = |image: Option<&[u8]>| match image.map(|bytes| (std::str::from_utf8(bytes), bytes)) {
            None => "null".into(),
            Some((Ok(text), _)) => text.chars().take(200).collect(),
            Some((_, bytes)) => format!("0x{}", hex::encode(&bytes[..bytes.len().min(100)])),
        };
        let values: Vec<String> =
            unpacked(locator, self.locator_columns().len()).unwrap_or_default().into_iter().map(shown).collect();
        format!("({})", values.join(", "))
    }

    /// A row's locator and its image.
    pub fn split(&self, row: &Row) -> (Vec<u8>, Vec<u8>) {
        let place = |wanted: &Column| self.stored_columns().position(|column| column.name == wanted.name);
        let locator = packed(self.locator_columns().into_iter().map(|column| row.get(place(column)?)));
        (locator, packed((0..self.stored_columns().count()).map(|at| row.get(at))))
    }
}
