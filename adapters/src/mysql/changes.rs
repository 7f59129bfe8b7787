//! A transaction's changes in the log. Field numbers are a released format: add, never reuse.

use super::statement::{Dialect, Encoding, Tokens};
use super::{Name, Version};

#[derive(Clone, PartialEq, prost::Message)]
pub struct Changes {
    #[prost(message, repeated, tag = 1)]
    pub tables: Vec<TableChanges>,
    /// An entry that has this has nothing else.
    #[prost(message, optional, tag = 2)]
    pub schema: Option<SchemaChange>,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct TableChanges {
    #[prost(message, required, tag = 1)]
    pub table: Name,
    /// A digest of the columns that the images are of.
    #[prost(bytes = "vec", tag = 2)]
    pub layout: Vec<u8>,
    #[prost(message, repeated, tag = 3)]
    pub rows: Vec<RowChange>,
}

/// Locators and images are packed as `values.rs` says.
#[derive(Clone, PartialEq, prost::Message)]
pub struct RowChange {
    /// Its identity, byte for byte. In a table with none, its whole image.
    #[prost(bytes = "vec", tag = 1)]
    pub locator: Vec<u8>,
    /// The digest of the image that it had, if it was there.
    #[prost(bytes = "vec", optional, tag = 2)]
    pub old: Option<Vec<u8>>,
    #[prost(bytes = "vec", optional, tag = 3)]
    pub new: Option<Vec<u8>>,
    /// In a table with no identity: how many more such rows there are.
    #[prost(sint64, tag = 4)]
    pub copies: i64,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct SchemaChange {
    /// In the character set that `settings` name.
    #[prost(bytes = "vec", tag = 1)]
    pub statement: Vec<u8>,
    /// The default database, if there is one.
    #[prost(string, tag = 2)]
    pub database: String,
    #[prost(btree_map = "string, string", tag = 3)]
    pub settings: std::collections::BTreeMap<String, String>,
    /// All that it changes, and the tables whose capture changes with it. Nobody uses them while it runs.
    #[prost(message, repeated, tag = 4)]
    pub objects: Vec<Name>,
    /// Reading them does no harm meanwhile.
    #[prost(bool, tag = 5)]
    pub admits_readers: bool,
    /// Running it twice is the same as once. It may have been cut off half way.
    #[prost(bool, tag = 6)]
    pub is_repeatable: bool,
    /// The tables that must be empty afterwards.
    #[prost(message, repeated, tag = 7)]
    pub created: Vec<Name>,
}

impl SchemaChange {
    /// Names in another character set may be misread.
    pub(super) fn tokens(&self, version: Version) -> Tokens {
        let sql_mode = self.settings.get("sql_mode").map_or("", String::as_str);
        Tokens::all(&self.statement, Dialect::new(version, Encoding::Utf8, sql_mode))
    }
}
