//! A transaction's changes in the log. Field numbers are a released format: add, never reuse.

use super::accounts::Edit;
use super::sequences::Position;
use super::statement::{Dialect, Encoding, Tokens};
use super::{Name, Version};

#[derive(Clone, PartialEq, prost::Message)]
pub struct Changes {
    #[prost(message, repeated, tag = 1)]
    pub tables: Vec<TableChanges>,
    /// An entry that has this has nothing else.
    #[prost(message, optional, tag = 2)]
    pub schema: Option<SchemaChange>,
    /// Of the third form.
    #[prost(message, repeated, tag = 3)]
    pub positions: Vec<Position>,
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

/// Locators and images are packed as `packing.rs` says.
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
    /// Of the second form: what the text of its JSON leaves unsaid.
    #[prost(message, repeated, tag = 5)]
    pub scalars: Vec<Scalar>,
    /// Of the second form, and only if its origin tried it: the digest of its stored generated columns.
    #[prost(bytes = "vec", tag = 6)]
    pub computed: Vec<u8>,
}

#[derive(Clone, PartialEq, Eq, Hash, prost::Message)]
pub struct Scalar {
    /// Its place in the image.
    #[prost(uint32, tag = 1)]
    pub column: u32,
    #[prost(string, tag = 2)]
    pub path: String,
    /// As JSON_TYPE names it.
    #[prost(string, tag = 3)]
    pub kind: String,
    #[prost(string, tag = 4)]
    pub text: String,
    /// The server would read the document's text as another number.
    #[prost(bool, tag = 5)]
    pub is_misread: bool,
}

impl From<SchemaChange> for Changes {
    fn from(change: SchemaChange) -> Self {
        Self { schema: Some(change), ..Self::default() }
    }
}

impl Changes {
    /// Nothing if they hold anything that this release does not know.
    pub(super) fn read(bytes: &[u8]) -> Option<Self> {
        let changes = super::weighing(bytes.len(), || <Self as prost::Message>::decode(bytes));
        changes.ok().filter(|changes| prost::Message::encoded_len(changes) == bytes.len())
    }
}

impl RowChange {
    /// That of the row which it stores, if it stores one.
    pub(super) fn image(&self) -> Option<&[u8]> {
        self.new.as_deref().or((self.copies > 0).then_some(&self.locator))
    }

    /// About how long the SQL that stores it is, in bytes of values.
    pub(super) fn weight(&self) -> usize {
        let scalars = self.scalars.iter().map(|scalar| scalar.path.len() + scalar.text.len() + 64);
        self.image().map_or(0, <[u8]>::len) + scalars.sum::<usize>()
    }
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
    /// Of the second form: for each of `objects`, the shape that the rehearsal gave it, or nothing.
    #[prost(bytes = "vec", repeated, tag = 8)]
    pub shapes: Vec<Vec<u8>>,
    /// Of the third form: a table with no identity, whose rows are sorted before the statement numbers them.
    #[prost(message, optional, tag = 9)]
    pub sorted: Option<Name>,
    /// Of the third form. A change that has these has no objects, and its statement is only a comment.
    #[prost(message, repeated, tag = 10)]
    pub accounts: Vec<Edit>,
}

impl SchemaChange {
    /// Names in another character set may be misread.
    pub(super) fn tokens(&self, version: Version) -> Tokens {
        let sql_mode = self.settings.get("sql_mode").map_or("", String::as_str);
        Tokens::all(&self.statement, Dialect::new(version, Encoding::Utf8, sql_mode))
    }
}
