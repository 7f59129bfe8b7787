//! What an alteration may do to a table's rows, told from the table as it was and as the rehearsal left it.

use crate::catalog::{Table, quote};
use crate::statement::{Dialect, Encoding, Tokens, is_pure};
use crate::values::{Class, Column};

pub struct Alteration<'a> {
    pub before: &'a Table,
    pub after: &'a Table,
    pub tokens: &'a Tokens,
}

impl Alteration<'_> {
    /// A column that is dropped and added again counts.
    fn new_columns(&self) -> impl Iterator<Item = &Column> {
        let is_dropped = |name: &str| {
            let names = (0..self.tokens.count())
                .filter(|at| self.tokens.is(*at, "drop"))
                .map(|at| self.tokens.skip(at + 1, "column if exists"));
            names.filter_map(|at| self.tokens.name(at)).any(|dropped| dropped.to_lowercase() == name.to_lowercase())
        };
        let adds = self.tokens.has("add");
        self.after
            .columns
            .iter()
            .filter(move |column| adds && (self.before.column(&column.name).is_none() || is_dropped(&column.name)))
    }

    /// Whether some row could make it fail, although its text looks harmless.
    pub fn depends_on_rows(&self) -> bool {
        let is_computed = |column: &Column| {
            column.expression.as_ref().is_some_and(|it| !it.to_lowercase().starts_with("current_timestamp"))
        };
        self.after.columns.iter().any(|column| column.is_generated)
            || self.before.identity() != self.after.identity()
            || self.new_columns().any(is_computed)
    }

    pub fn may_convert_timestamps(&self) -> bool {
        let count = |table: &Table| table.columns.iter().filter(|column| column.class == Class::Timestamp).count();
        self.tokens.has("modify|change") && count(self.before) != count(self.after)
    }

    fn had_counter(&self) -> bool {
        self.before.columns.iter().any(|column| column.is_auto_increment)
    }

    /// Numbers follow the stored order, which only a primary key makes the same in every region.
    pub fn numbers_unordered_rows(&self) -> bool {
        !self.had_counter()
            && self.before.identity().is_none()
            && self.after.columns.iter().any(|column| column.is_auto_increment)
    }

    /// The condition on rows that would get other values in each region, if there can be any.
    pub fn unsteady_rows(&self) -> Option<String> {
        let dialect =
            Dialect { encoding: Encoding::Utf8, backslash_escapes: true, ansi_quotes: false, ..self.tokens.dialect };
        let varies = |expression: &String| {
            let tokens = Tokens::all(expression.as_bytes(), dialect);
            !is_pure(&tokens, 0..tokens.count())
        };
        if self.new_columns().any(|column| !column.is_generated && column.expression.as_ref().is_some_and(varies)) {
            return Some("true".into());
        }
        // Numbers go on from each region's own counter.
        let counter =
            self.after.columns.iter().find(|column| column.is_auto_increment).filter(|_| self.had_counter())?;
        if self.new_columns().any(|column| column.is_auto_increment) {
            return Some("true".into());
        }
        let old = self.before.column(&counter.name).filter(|column| !column.is_auto_increment)?;
        Some(format!("ifnull({}, 0) = 0", quote(&old.name)))
    }
}
