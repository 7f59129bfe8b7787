//! What the applier computes anew from an image, in UTC and with the server's own settings: generated columns, and on
//! MySQL, checks and the expressions of indexes. The writer must have come to the same.

use bitflags::bitflags;
use sidecar::engine::Refusal;

use super::{Table, quote};
use crate::values::{Class, Column};

bitflags! {
    /// Settings of a session that change what a formula gives, by their names on the server.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
    pub struct Sways: u8 {
        const DIV_PRECISION_INCREMENT = 1;
        const LC_TIME_NAMES = 1 << 1;
        const PAD_CHAR_TO_FULL_LENGTH = 1 << 2;
        const NO_UNSIGNED_SUBTRACTION = 1 << 3;
        const TIME_TRUNCATE_FRACTIONAL = 1 << 4;
    }
}

impl Sways {
    /// SQL for the names of those that the session has otherwise than the applier, among other names.
    pub(crate) const OF_SESSION: &str = "concat_ws(',', @@sql_mode,
        if(@@div_precision_increment = @@global.div_precision_increment, null, 'DIV_PRECISION_INCREMENT'),
        if(@@lc_time_names = @@global.lc_time_names, null, 'LC_TIME_NAMES'))";

    pub(crate) fn among(names: &str) -> Self {
        names.split(',').filter_map(Self::from_name).collect()
    }

    /// Refuses a write to this table by a session that has these.
    pub fn check(self, table: &Table) -> Result<(), Refusal> {
        let Some((name, _)) = (self & table.sways).iter_names().next() else { return Ok(()) };
        let reason =
            format!("with this session's {name}, other regions would compute a formula of {} otherwise", table.name);
        Err(Refusal::new(reason, "Write to that table without that setting."))
    }
}

/// Functions whose results follow from small, valid values alone; and words that may stand before a bracket.
const STEADY: &str = "abs and ascii between bit_length case cast ceiling char char_length charset coalesce concat concat_ws \
    convert crc32 date dayofmonth decimal else floor greatest hex if ifnull in is isnull json_contains json_extract \
    json_length json_unquote json_valid json_value lcase least left length like locate lower ltrim md5 mod month not nullif \
    octet_length or regexp_like reverse right round rtrim sha sha1 sha2 sign substr substring substring_index then trim \
    ucase unhex upper when year";

/// An expression as the server prints it, in lower case, since it keeps the spelling of columns.
struct Formula(String);

fn spelled(column: &Column) -> String {
    quote(&column.name).to_lowercase()
}

impl Formula {
    fn has(&self, words: &[&str]) -> bool {
        words.iter().any(|word| self.0.contains(word))
    }

    /// Each word before a bracket. One inside a string only makes it look less safe.
    fn calls(&self) -> impl Iterator<Item = &str> {
        let before = self.0.rsplit('(').skip(1);
        before
            .filter_map(|text| text.rsplit(|it: char| !it.is_alphanumeric() && it != '_').next())
            .filter(|it| !it.is_empty())
    }

    fn columns<'a>(&self, table: &'a Table) -> impl Iterator<Item = &'a Column> {
        table.columns.iter().filter(|column| self.0.contains(&spelled(column)))
    }

    fn is_zoned(&self, table: &Table) -> bool {
        self.has(&["unix_timestamp(", "from_unixtime("]) || self.columns(table).any(|it| it.class == Class::Timestamp)
    }

    /// Without its tests of whether instants are null and of their order, which hold in any zone.
    fn without_comparisons(&self, table: &Table) -> Self {
        let instants: Vec<_> = self.columns(table).filter(|it| it.class == Class::Timestamp).map(spelled).collect();
        let mut text = self.0.clone();
        for one in &instants {
            let signs = ["=", "<>", "<", "<=", ">", ">="];
            let comparisons = instants.iter().flat_map(|other| signs.map(|sign| format!("{sign} {other}")));
            for test in comparisons.chain(["is null".into(), "is not null".into()]) {
                text = text.replace(&format!("({one} {test})"), "");
            }
        }
        Self(text)
    }

    fn sways(&self, table: &Table) -> Sways {
        let reads = |is_so: fn(&str) -> bool| self.columns(table).any(|column| is_so(&column.declared));
        let found = [
            (Sways::DIV_PRECISION_INCREMENT, self.has(&[" / "])),
            (Sways::LC_TIME_NAMES, self.has(&["monthname(", "dayname(", "date_format("])),
            (Sways::PAD_CHAR_TO_FULL_LENGTH, reads(|declared| declared.starts_with("char"))),
            (
                Sways::NO_UNSIGNED_SUBTRACTION,
                self.has(&[" - "]) && (self.has(&["unsigned"]) || reads(|declared| declared.contains("unsigned"))),
            ),
            (Sways::TIME_TRUNCATE_FRACTIONAL, self.has(&["time"]) || reads(|declared| declared.contains("time"))),
        ];
        found.into_iter().filter_map(|(sway, is_so)| is_so.then_some(sway)).collect()
    }

    /// With the formulas of the generated columns that it reads, and of theirs.
    fn of(expression: &str, table: &Table) -> Self {
        let mut formula = Self(expression.to_lowercase());
        // A generated column reads only those before it.
        for column in table.columns.iter().rev().filter(|column| column.is_generated) {
            if formula.0.contains(&spelled(column)) {
                formula.0 += &format!(" {}", column.expression.as_deref().unwrap_or_default().to_lowercase());
            }
        }
        formula
    }
}

impl Table {
    fn add_formula(&mut self, what: &str, formula: &Formula) {
        self.sways |= formula.sways(self);
        self.has_formulas |= !formula.0.is_empty();
        self.needs_trial |=
            formula.is_zoned(self) || formula.calls().any(|name| !STEADY.split(' ').any(|it| it == name));
        if formula.is_zoned(self) {
            let reason = format!("the {what} of {} depends on the writer's time zone", self.name);
            self.zoned_formula = Some(Refusal::new(reason, "Use DATETIME."));
        }
    }

    pub(super) fn add_check(&mut self, name: &str, clause: &str) {
        self.add_formula(&format!("check `{name}`"), &Formula::of(clause, self).without_comparisons(self));
    }

    pub(super) fn add_index_expression(&mut self, index: &str, expression: &str) {
        self.add_formula(&format!("index `{index}`"), &Formula::of(expression, self));
    }

    /// Those that are neither stored nor indexed are computed by each reader.
    pub(super) fn add_generated_columns(&mut self) {
        let is_indexed = |name: &str| self.indexes.iter().flat_map(|(_, parts)| parts).any(|part| part.column == name);
        let kept = self.columns.iter().filter(|it| it.is_generated && (it.is_stored || is_indexed(&it.name)));
        for column in kept.cloned().collect::<Vec<_>>() {
            let formula = Formula::of(column.expression.as_deref().unwrap_or_default(), self);
            self.add_formula(&format!("generated column `{}`", column.name), &formula);
            self.sways |=
                if column.declared.contains("time") { Sways::TIME_TRUNCATE_FRACTIONAL } else { Sways::empty() };
        }
    }
}
