//! Which values are known to come back from their images as they were. The origin tries all others.

use super::catalog::Table;
use super::packing::unpacked;
use super::values::{Class, Column};

const POINT_BYTES: usize = 25;

fn number(image: &[u8]) -> Option<f64> {
    std::str::from_utf8(image).ok()?.parse().ok()
}

impl Table {
    /// Whether some value of this image passes the test.
    pub(super) fn has_value(&self, image: &[u8], test: impl Fn(&Column, &[u8]) -> bool) -> bool {
        let values = unpacked(image, self.stored_columns().count()).unwrap_or_default();
        self.stored_columns().zip(values).any(|(column, value)| value.is_some_and(|value| test(column, value)))
    }

    pub(super) fn has_empty_shape(&self, image: &[u8]) -> bool {
        self.columns.iter().any(Column::is_shape) && self.has_value(image, Column::is_empty_shape)
    }
}

impl Column {
    fn is_shape(&self) -> bool {
        let kinds = ["geom", "point", "linestring", "polygon", "multi"];
        kinds.iter().any(|kind| self.declared.starts_with(kind))
    }

    /// What MariaDB leaves in a spatial column that is not null and was given nothing. No literal stands for it.
    pub(super) fn is_empty_shape(&self, image: &[u8]) -> bool {
        image.is_empty() && self.is_shape()
    }

    /// A date that only some `sql_mode` allows, and that functions treat by that mode. Leap days count too.
    pub(super) fn is_odd_date(&self, image: &[u8]) -> bool {
        let part = |at: usize| image.get(at..at + 2).and_then(number).unwrap_or(0.0) as u8;
        match self.class {
            Class::Temporal if self.declared.starts_with("date") => {
                let days = [0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31];
                !(1..=days.get(usize::from(part(5))).copied().unwrap_or(0)).contains(&part(8))
            }
            Class::Timestamp => number(image) == Some(0.0),
            _ => false,
        }
    }

    pub(super) fn is_known_safe(&self, image: &[u8]) -> bool {
        match &self.class {
            Class::Integer | Class::Temporal | Class::Printed | Class::Json => true,
            Class::Decimal => !image.starts_with(b"-") || number(image) != Some(0.0),
            Class::Ordinal => image != b"0" || !self.declared.starts_with("enum"),
            // One with a number of digits is rounded again when it is stored.
            Class::Float { .. } => {
                !self.declared.contains('(')
                    && (image == b"0" || image == b"0.0" || number(image).is_some_and(f64::is_normal))
            }
            Class::Timestamp => number(image).is_some_and(|it| it == 0.0 || (1.0..f64::from(i32::MAX)).contains(&it)),
            Class::Text { charset, .. } => match &charset[..] {
                "utf8mb4" | "utf8mb3" | "utf8" => std::str::from_utf8(image).is_ok(),
                "latin1" => true,
                "ucs2" | "utf16" | "utf16le" | "utf32" | "swe7" => false,
                _ => image.is_ascii(),
            },
            Class::Bytes if self.is_shape() => {
                let is_finite =
                    |at: usize| image[at..].first_chunk().is_some_and(|it| f64::from_le_bytes(*it).is_finite());
                image.len() == POINT_BYTES && image[4..9] == [1, 1, 0, 0, 0] && is_finite(9) && is_finite(17)
            }
            Class::Bytes => !self.declared.starts_with("vector"),
        }
    }
}
