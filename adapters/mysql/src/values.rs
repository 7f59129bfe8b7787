//! Each column type's exact image: how SQL reads it, whatever the session's settings, and how it is written back.

use super::Flavor;
use super::catalog::quote;

#[derive(Clone, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Class {
    Integer,
    Decimal,
    /// BIT, ENUM, SET and YEAR, by their number.
    Ordinal,
    Float {
        /// MySQL cuts the text of a computed DOUBLE to 22 characters, but not that of its JSON.
        through_json: bool,
    },
    /// DATE, DATETIME and TIME.
    Temporal,
    Timestamp,
    Text {
        charset: String,
        collation: String,
        length: u64,
        flavor: Flavor,
    },
    #[default]
    Bytes,
    /// MySQL's, which is binary. MariaDB's is text.
    Json,
    /// MariaDB's UUID and addresses.
    Printed,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Column {
    pub name: String,
    pub class: Class,
    /// As in CREATE TABLE.
    pub declared: String,
    pub is_nullable: bool,
    pub is_generated: bool,
    pub is_stored: bool,
    pub is_invisible: bool,
    pub is_auto_increment: bool,
    /// It takes the time whenever the row changes.
    pub is_stamped: bool,
    /// Its default or its formula, unless that is a plain value.
    pub expression: Option<String>,
}

/// On MariaDB, text is weighed up to this length. Values that agree so far share a key.
const WEIGHED_CHARACTERS_MAX: u64 = 768;

impl Class {
    pub fn of(data_type: &str, charset: String, collation: String, length: u64, flavor: Flavor) -> Option<Self> {
        Some(match data_type {
            "tinyint" | "smallint" | "mediumint" | "int" | "bigint" => Self::Integer,
            "decimal" => Self::Decimal,
            "bit" | "enum" | "set" | "year" => Self::Ordinal,
            "float" | "double" => Self::Float { through_json: flavor == Flavor::MySql },
            "date" | "datetime" | "time" => Self::Temporal,
            "timestamp" => Self::Timestamp,
            "char" | "varchar" | "tinytext" | "text" | "mediumtext" | "longtext" => {
                Self::Text { charset, collation, length, flavor }
            }
            "binary" | "varbinary" | "tinyblob" | "blob" | "mediumblob" | "longblob" | "vector" => Self::Bytes,
            "geometry" | "point" | "linestring" | "polygon" | "multipoint" | "multilinestring" | "multipolygon" => {
                Self::Bytes
            }
            "geometrycollection" | "geomcollection" => Self::Bytes,
            "json" => Self::Json,
            "uuid" | "inet4" | "inet6" => Self::Printed,
            _ => return None,
        })
    }
}

impl Column {
    pub fn is_integer(&self) -> bool {
        self.class == Class::Integer
    }

    /// Whether one value can be larger than a page of ordinary rows.
    pub fn is_large(&self) -> bool {
        let is_bounded = ["char", "varchar", "binary", "varbinary"].iter().any(|name| self.declared.starts_with(name));
        matches!(self.class, Class::Text { .. } | Class::Bytes | Class::Json) && !is_bounded
    }

    /// This column of `row`, which is an alias, `old` or `new`.
    pub fn of(&self, row: &str) -> String {
        format!("{row}.{}", quote(&self.name))
    }

    /// SQL for the image of a value of any length.
    pub fn image(&self, value: &str) -> String {
        if self.is_large() { format!("convert({value} using binary)") } else { self.short_image(value) }
    }

    /// The same up to `max_allowed_packet`. Past that it fails in a trigger, and elsewhere it may be null.
    pub fn short_image(&self, value: &str) -> String {
        let exact = match self.class {
            // Adding takes off ZEROFILL's zeros.
            Class::Integer | Class::Decimal if self.declared.contains("zerofill") => format!("{value} + 0"),
            Class::Ordinal => format!("cast({value} as unsigned)"),
            // A FLOAT's own text is rounded, and MariaDB prints no sign before a zero.
            Class::Float { through_json } => {
                let double = format!("cast({value} as double)");
                let whole = if through_json { format!("cast({double} as json)") } else { double };
                format!("if({value} = 0 and atan2({value}, -1) < 0, x'2d30', cast({whole} as binary))")
            }
            // The zero date has no Unix time.
            Class::Timestamp => format!("if({value} is null, null, ifnull(unix_timestamp({value}), 0))"),
            Class::Printed => format!("cast({value} as char character set ascii)"),
            _ => value.into(),
        };
        format!("cast({exact} as binary)")
    }

    /// Nothing if these bytes are no image of this column.
    pub fn literal(&self, image: Option<&[u8]>) -> Option<String> {
        let Some(image) = image else { return Some("null".into()) };
        let number = || {
            let is_number = !image.is_empty() && image.iter().all(|byte| b"0123456789.e+-".contains(byte));
            is_number.then(|| String::from_utf8_lossy(image).into_owned())
        };
        Some(match &self.class {
            Class::Integer | Class::Decimal | Class::Ordinal => number()?,
            // Only an underflow makes MariaDB store a negative zero.
            Class::Float { .. } if image == b"-0" && self.declared.starts_with("float") => "-1e-50".into(),
            Class::Float { .. } if image.contains(&b'e') => number()?,
            Class::Float { .. } => number()? + "e0",
            Class::Timestamp if image.iter().all(|byte| b"0.".contains(byte)) => "'0000-00-00 00:00:00'".into(),
            Class::Timestamp => format!("from_unixtime({})", number()?),
            _ => format!("_{} x'{}'", self.charset(), hex::encode(image)),
        })
    }

    /// As `literal`, to find the value by.
    pub fn comparand(&self, image: Option<&[u8]>) -> Option<String> {
        let is_negative_zero = matches!(self.class, Class::Float { .. }) && image == Some(b"-0");
        self.literal(if is_negative_zero { Some(b"0") } else { image })
    }

    /// That of its image.
    pub fn charset(&self) -> &str {
        match &self.class {
            Class::Text { charset, .. } => charset,
            Class::Bytes => "binary",
            Class::Json => "utf8mb4",
            _ => "latin1",
        }
    }

    /// What this column would make of a client's expression, if SQL can say that.
    pub fn cast(&self, value: &str) -> Option<String> {
        Some(match &self.class {
            Class::Integer => format!("cast(({value}) as signed)"),
            Class::Text { charset, collation, .. } => {
                format!("(convert(({value}) using {charset}) collate {collation})")
            }
            Class::Bytes if !self.declared.starts_with("binary") => format!("cast(({value}) as binary)"),
            Class::Decimal | Class::Temporal | Class::Printed | Class::Bytes => {
                format!("cast(({value}) as {})", self.declared.split(' ').next()?)
            }
            _ => return None,
        })
    }

    /// Bytes of a fixed length that are equal whenever an index on the first `prefix` characters calls values equal.
    pub fn key_part(&self, value: &str, prefix: Option<u64>) -> (String, usize) {
        let cut = prefix.map_or(value.into(), |prefix| format!("left({value}, {prefix})"));
        let canonical = match &self.class {
            Class::Integer => return (format!("unhex(lpad(hex({value} ^ 9223372036854775808), 16, '0'))"), 8),
            Class::Text { charset, collation, length, flavor } => {
                weight(&cut, charset, collation, prefix.unwrap_or(*length), *flavor)
            }
            Class::Bytes => format!("cast({cut} as binary)"),
            Class::Float { .. } => self.short_image(&format!("({value} + 0e0)")),
            // A foreign key may join columns of unlike precision.
            Class::Temporal => format!("cast(cast({value} + 0 as decimal(30, 6)) as binary)"),
            Class::Timestamp => format!("cast(cast({} as decimal(30, 6)) as binary)", self.short_image(value)),
            _ => self.short_image(value),
        };
        (format!("unhex(left(sha2({canonical}, 256), 24))"), 12)
    }
}

/// SQL for bytes that are equal for all texts of up to `length` characters that the collation calls equal.
pub fn weight(text: &str, charset: &str, collation: &str, length: u64, flavor: Flavor) -> String {
    // In these, real spaces weigh unlike padding.
    let weighs_spaces =
        collation == "cp1250_czech_cs" || collation.starts_with("latin7") && !collation.contains("nopad");
    let text = if weighs_spaces { format!("rtrim({text})") } else { text.into() };
    if flavor == Flavor::MySql {
        // It pads by characters, of which `ß` has fewer than `ss`. So the weights of spaces are taken off instead.
        let space = format!("weight_string(convert(' ' using {charset}) collate {collation})");
        return format!("trim(trailing {space} from weight_string({text}))");
    }
    // A fixed number of weights makes up for padding.
    format!("weight_string({text} as char({}))", length.clamp(1, WEIGHED_CHARACTERS_MAX))
}
