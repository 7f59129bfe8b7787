//! Finds rows that a cascade changed although no trigger noted them.
//!
//! Below REPEATABLE READ, another transaction can commit a child between the trigger's look and the cascade; and a temporary
//! table can hide the child's from the trigger. A
//! transaction that met one cannot be logged, and is rolled back.

use std::collections::{BTreeMap, BTreeSet};

use super::keys::KeySpace;
use super::page::{Page, both_views};
use super::{Cursor, Trouble, damaged};
use crate::catalog::digest;
use crate::connect::Link;
use crate::packing::pack;
use crate::statement::Use;
use crate::{Catalog, Mysql};

/// For each table: the places of the rows that have left a parent which this transaction took away.
#[derive(Default)]
pub struct Escapes(BTreeMap<Vec<u8>, BTreeSet<u64>>);

fn brief(place: &[u8]) -> u64 {
    digest(place).iter().take(8).fold(0, |brief, byte| brief << 8 | u64::from(*byte))
}

impl Escapes {
    pub async fn watch(&mut self, link: &mut Link, page: &Page, catalog: &Catalog) -> Result<(), Trouble> {
        for (child, key) in catalog.children(&page.table.name).filter(|(_, key)| !key.effect(Use::CHANGE).is_empty()) {
            let columns = key.parent_columns.iter().map(|name| page.table.column(name)).collect::<Option<Vec<_>>>();
            let (Some(columns), Some(parents)) = (columns, page.rows(|_| true)?) else { continue };
            let select = format!("select distinct {} from", pack(columns, "t"));
            // The values that are gone, and those that a cascade may have taken away for a time.
            let [now, mut values] = both_views(link, &format!("{select} {parents}")).await?;
            let kept: BTreeSet<_> = now.iter().map(|row| row.bytes(0)).collect();
            values.retain(|value| !kept.contains(value.bytes(0)));
            if let Some(cascaded) = page.rows(|noted| noted.cascaded)? {
                values.extend(
                    link.rows(format!("set transaction isolation level read committed; {select} {cascaded}")).await?,
                );
            }
            if values.is_empty() {
                continue;
            }
            let children = child.rows_with(&key.columns, values.iter().map(|row| row.bytes(0))).ok_or_else(damaged)?;
            let place = if child.identity().is_some() {
                KeySpace::rows_of(child).key_for("t")
            } else {
                child.noted_digest("t")
            };
            let [now, before] = both_views(link, &format!("select {place} from {children}")).await?;
            let stayed: BTreeSet<_> = now.iter().map(|row| row.bytes(0)).collect();
            let left = before.iter().map(|row| row.bytes(0)).filter(|place| !stayed.contains(place));
            self.0.entry(child.name.space()).or_default().extend(left.map(brief));
        }
        Ok(())
    }

    /// Each of them must have a note.
    pub async fn check(&mut self, database: &Mysql, cursor: Cursor) -> Result<(), Trouble> {
        let Cursor { connection, committed: mut after, .. } = cursor;
        while self.0.values().any(|places| !places.is_empty()) {
            let sql = format!(
                "select tbl, place, n from rowhome.capture where connection = {connection} and n > {after} order by n limit 10000"
            );
            let notes = database.shared.reserve.readers.lend().await?.rows(sql).await?;
            after = notes.last().and_then(|note| note.number(2)).ok_or(Trouble::Conflict)?;
            for note in &notes {
                self.0.get_mut(note.bytes(0)).map(|places| places.remove(&brief(note.bytes(1))));
            }
        }
        Ok(())
    }
}
