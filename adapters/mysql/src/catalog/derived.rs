//! What each write asks of a table's definition. It is worked out once, so only a table that is complete may be asked.

use std::sync::OnceLock;

use super::Table;
use crate::capture::keys::KeySpace;

#[derive(Debug)]
pub struct Derived {
    /// What its keys begin with.
    pub space: Vec<u8>,
    pub rows: KeySpace,
    /// Changes made for one layout mean nothing in another.
    pub layout: Vec<u8>,
    /// Its images, then how many of the values are null, and then what [`Table::scalars`] reads.
    pub selection: String,
    /// What follows FROM, to search it as `t` by its identity.
    pub source: String,
}

/// A copy of a table is made to be changed, and starts with none.
#[derive(Debug, Default)]
pub struct Derivation(OnceLock<Derived>);

impl Clone for Derivation {
    fn clone(&self) -> Self {
        Self::default()
    }
}

impl Table {
    pub fn derived(&self) -> &Derived {
        self.derivation.0.get_or_init(|| {
            let hint = self.index_hint(self.identity().unwrap_or_default().iter().map(|part| &part.column));
            Derived {
                space: self.name.space(),
                rows: KeySpace::rows_of(self),
                layout: self.layout(),
                selection: self.selection(),
                source: format!("{} t {hint}", self.name.quoted()),
            }
        })
    }
}
