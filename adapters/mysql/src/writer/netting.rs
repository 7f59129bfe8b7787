//! The net effect of several transactions on one table.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use sidecar::engine::ApplyError;

use crate::catalog::digest;
use crate::changes::{RowChange, TableChanges};

#[derive(Default)]
pub struct Net(BTreeMap<Vec<u8>, RowChange>);

impl Net {
    /// In the order of the log.
    pub fn add(&mut self, rows: Vec<RowChange>) -> Result<(), ApplyError> {
        for mut row in rows {
            match self.0.entry(std::mem::take(&mut row.locator)) {
                Entry::Vacant(place) => drop(place.insert(row)),
                Entry::Occupied(known) => {
                    let known = known.into_mut();
                    // Applied one by one, the later change then names its row in the alarm.
                    if known.new.as_deref().map(digest) != row.old || row.copies != 0 && known.scalars != row.scalars {
                        return Err(ApplyError::Collision("a change does not follow from the one before it".into()));
                    }
                    (known.new, known.copies) = (row.new, known.copies + row.copies);
                    (known.scalars, known.computed) = (row.scalars, row.computed);
                }
            }
        }
        Ok(())
    }

    pub fn into_rows(self) -> Vec<RowChange> {
        self.0.into_iter().map(|(locator, row)| RowChange { locator, ..row }).collect()
    }
}

/// Leaves deletes in the place of all changes, and gives the inserts that make up for them.
pub fn take_new_rows(changes: &mut TableChanges) -> TableChanges {
    let take = |row: &mut RowChange| {
        let copies = row.copies.max(0);
        row.copies -= copies;
        let new = row.new.take();
        RowChange { old: None, new, copies, ..row.clone() }
    };
    let rows = changes.rows.iter_mut().map(take).collect();
    TableChanges { table: changes.table.clone(), layout: changes.layout.clone(), rows }
}
